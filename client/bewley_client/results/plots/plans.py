"""What a planner adds to the panels of a path or a response: its instruments, and the rule alone."""

from matplotlib.axes import Axes

from bewley_client.results.plots.space import Array, find
from bewley_client.results.plots.style import COLOURS
from bewley_client.results.tree import DottedTree


def planned_names(result: DottedTree) -> tuple[list[str], list[str]]:
    """The dotted paths of the planner's instruments, and the words in its constraints and its loss."""
    planner = find(result, "spec.task.planner", {})
    text = " ".join([*planner.get("subject_to", ()), str(planner.get("loss", ""))])
    words = "".join(x if x.isalnum() or x in "_." else " " for x in text).split()
    return list(planner.get("instruments", ())), list(dict.fromkeys(words))


def rule_alone(axes: Axes, dates: Array, values: Array, colour: str = COLOURS[1], shock: str = "") -> None:
    """The series where the instruments are held still. Draw it just after the plan's own."""
    if not shock:
        axes.lines[-1].set_label("optimal")
    axes.plot(dates, values, "-.", color=colour, linewidth=1.2, label=f"{shock}, rule alone".lstrip(", "))
