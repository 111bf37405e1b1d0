"""Which panels a result has, and their places in a figure."""

import math
import textwrap
from functools import partial
from itertools import islice

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bewley_client.results.plots import NotDrawnError, PlotOptions
from bewley_client.results.plots.aggregates import value_panel
from bewley_client.results.plots.estimates import estimate_panels
from bewley_client.results.plots.histories import history_panels, horizon_panels
from bewley_client.results.plots.lifetimes import lifetime_panels
from bewley_client.results.plots.responses import jacobian_panels, response_panels
from bewley_client.results.plots.searches import search_panels
from bewley_client.results.plots.space import AgentSpace, agents_of, find, snapshot_dates
from bewley_client.results.plots.states import state_panels
from bewley_client.results.plots.style import Panel, own_style, render
from bewley_client.results.plots.sweeps import sweep_panels
from bewley_client.results.plots.transitions import transition_panels
from bewley_client.results.tree import DottedTree, name_of

_PANEL_INCHES = (4.0, 3.0)
_AGENT_PANELS, _WITH_A_SEARCH = 8, 6
_LETTERS_A_PANEL = 48


class _NotebookFigure(Figure):
    def _repr_png_(self) -> bytes:
        """A notebook shows it even if pyplot was never loaded."""
        return render(self, "png")


def draw(result: DottedTree, options: PlotOptions, other: DottedTree | None = None) -> Figure:
    """The panels that suit `result`, with the curves of `other` dashed. Raises NotDrawnError."""
    if "spec" not in result:
        raise NotDrawnError("a picture needs the whole result, and this one has only some `fields`.")
    count = len(snapshot_dates(result))
    if options.snapshot is not None and not 0 <= options.snapshot < count:
        held = f"its snapshots are 0 to {count - 1}" if count else "it has none. Set task.snapshots"
        raise NotDrawnError(f"snapshot: the result has no snapshot {options.snapshot}: {held}.")
    with own_style():
        panels = _panels(result, options.snapshot)
        if options.panel is not None:
            titles = [axes.get_title("left") for axes in _drawn_offscreen(panels)]
            panels = [panels[_panel_number(options.panel, titles)]]
        columns = min(2 if len(panels) == 4 else max(len(panels), 1), options.columns)
        rows, (width, height) = max(math.ceil(len(panels) / columns), 1), _PANEL_INCHES
        figure = _NotebookFigure((width * columns, height * rows + 0.4), layout="constrained")
        drawn = [figure.add_subplot(rows, columns, place + 1) for place in range(len(panels))]
        for panel, axes in zip(panels, drawn, strict=True):
            panel(axes)
        title = _title(result, options.snapshot)
        if other is not None:
            snapshot = options.snapshot if (options.snapshot or 0) < len(snapshot_dates(other)) else None
            if _overlay(drawn, _drawn_offscreen(_panels(other, snapshot))):
                title += f". Dashed: {_title(other, snapshot)}"
            else:
                title += ". The other result has no like curves"
        figure.suptitle(textwrap.fill(title, _LETTERS_A_PANEL * columns, max_lines=4), fontsize=11)
    return figure


def _drawn_offscreen(panels: list[Panel]) -> list[Axes]:
    drawn = [Figure().add_subplot() for _ in panels]
    for panel, axes in zip(panels, drawn, strict=True):
        panel(axes)
    return drawn


def _panel_number(wanted: int | str, titles: list[str]) -> int:
    """The one panel that has this number or title, or else whose title has this word."""
    text, numbered = str(wanted).strip(), list(enumerate(titles))
    for found in (
        [k for k, title in numbered if text in (title, str(k))],
        [k for k, title in numbered if text.lower() == title.lower()],
        [k for k, title in numbered if f" {text.lower()} " in f" {title.lower().replace(',', '')} "],
    ):
        if len(found) == 1:
            return found[0]
    known = ", ".join(f"{k} {title!r}" for k, title in numbered)
    raise NotDrawnError(f"panel: {text[:60]!r} does not name one panel. They are {known}.")


def _overlay(drawn: list[Axes], others: list[Axes]) -> bool:
    """Copy the curves of `others`, dashed, to the panels with the same labels. Says whether there were any."""

    def kind(axes: Axes) -> tuple[str, ...]:
        return axes.get_title("left"), axes.get_xlabel(), axes.get_ylabel()

    by_kind, is_overlaid = {kind(axes): axes for axes in others}, False
    for axes in drawn:
        if (other := by_kind.get(kind(axes))) is None:
            continue
        in_data = [line for line in other.lines if line.get_transform() is other.transData]
        curves = [line for line in in_data if np.size(line.get_xdata()) > 2]
        limits = axes.get_xlim(), axes.get_ylim()
        for line in curves:
            colour, steps = line.get_color(), line.get_drawstyle()
            axes.plot(*line.get_data(), "--", color=colour, linewidth=1.2, alpha=0.75, drawstyle=steps)
        if curves:
            pairs = zip(limits, (other.get_xlim(), other.get_ylim()), strict=True)
            x, y = ((min(*own, *theirs), max(*own, *theirs)) for own, theirs in pairs)
            axes.set(xlim=x, ylim=y)
            is_overlaid = True
    return is_overlaid


def _panels(result: DottedTree, snapshot: int | None) -> list[Panel]:
    """A search's come first. An optimum's are followed by the first of its inner task's."""
    if not find(result, "trials") or snapshot is not None:
        return _task_panels(result, snapshot)
    panels = list(search_panels(result))
    return (
        panels + _task_panels(result, None)[: _WITH_A_SEARCH - len(panels)] if "optimal" in result else panels
    )


def _task_panels(result: DottedTree, snapshot: int | None) -> list[Panel]:
    """Those of the task, or else those of the steady state or of one `snapshot`."""
    for group, panels_of in (
        ("sweep", sweep_panels),
        ("responses", response_panels),
        ("jacobians", jacobian_panels),
        ("fit.data", estimate_panels),
    ):
        if find(result, group):
            return list(panels_of(result))
    agents = agents_of(result)
    if result["spec.task.type"] == "transition" and snapshot is None:
        return list(transition_panels(result, [AgentSpace(each) for each in agents.values()]))
    if result["spec.model"] != "economy":
        return _agent_panels(result, snapshot)
    panels: list[Panel] = (
        [partial(value_panel, result=result)] if snapshot is None and result["aggregates"] else []
    )
    for name, agent in list(agents.items())[:3]:
        own = islice(_agent_panels(agent, snapshot), _AGENT_PANELS // min(len(agents), 3))
        panels += [partial(_titled_by_agent, panel=panel, name=name) for panel in own]
    return panels


def _agent_panels(result: DottedTree, snapshot: int | None) -> list[Panel]:
    if find(result, "panel"):
        return list(history_panels(result))
    if result["dims"][0] == "t":
        return list(horizon_panels(result))
    if find(result, "spec.lifetime"):
        return lifetime_panels(AgentSpace(result), snapshot)
    return state_panels(AgentSpace(result), snapshot)


def _titled_by_agent(axes: Axes, panel: Panel, name: str) -> None:
    panel(axes)
    axes.set_title(f"{axes.get_title('left')} ({name[:20]})")


def _title(result: DottedTree, snapshot: int | None) -> str:
    title = name_of(result).rstrip(".")
    if not find(result, "spec.description"):
        title += f", {result['spec.task.type'].replace('_', ' ')}"
    if snapshot is not None:
        return f"{title}: t = {snapshot_dates(result)[snapshot]:.4g}"
    prices = {} if find(result, "paths") else find(result, "prices", {})
    known = ", ".join(f"{name} = {price:.4g}" for name, price in prices.items() if price is not None)
    return f"{title}: {known}" if known else title
