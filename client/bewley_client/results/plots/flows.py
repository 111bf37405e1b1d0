"""The flows between regimes at rest, as a chart of boxes and arrows."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import FancyArrowPatch

from bewley_client.results.plots.space import AgentSpace, find
from bewley_client.results.plots.style import COLOURS, GREY, label
from bewley_client.results.tree import DottedTree

_OUTSIDE = "entry\nand exit"
# A flow below this share of the largest is rounding.
_LEAST = 1e-6
# An arrow's middle leaves the straight line by half this share of its length.
_BEND = 0.25


def flows_between(result: DottedTree) -> dict[tuple[str, str], dict[str, float]]:
    """By origin and destination, the flow of each move."""
    spec, regimes = result["spec"], result["grids.regime"]
    jumps = {jump.get("name", f"jump {k}"): jump for k, jump in enumerate(spec.get("jumps", ()))}
    moves, flows = jumps | spec.get("options", {}), result["statistics.flows"]
    largest = max(each.max() for each in flows.values())
    found: dict[tuple[str, str], dict[str, float]] = {}
    for name, by_regime in flows.items():
        for regime, flow in zip(regimes, by_regime, strict=True):
            if name == "entry" and "entry" in spec:
                pair = _OUTSIDE, regime
            else:
                pair = regime, _OUTSIDE if moves[name].get("exit") else moves[name]["to"]["regime"]
            if pair[0] != pair[1] and flow > _LEAST * largest:
                found.setdefault(pair, {})[name] = float(flow)
    return found


def flow_chart(axes: Axes, result: DottedTree) -> None:
    """The fullest regimes stand on a circle, with their masses. An arrow's width grows with its flow."""
    space, flows = AgentSpace(result), flows_between(result)
    names = [space.regimes[k] for k in space.shown_regimes()]
    colours = dict(zip(names, COLOURS, strict=False))
    names += [_OUTSIDE] if any(_OUTSIDE in pair for pair in flows) else []
    angles = np.pi * (1.5 + (2 * np.arange(len(names)) - 1) / len(names))  # the first two side by side
    places = dict(zip(names, np.stack([np.cos(angles), np.sin(angles)], axis=1), strict=True))
    boxes = {}
    for name, (x, y) in places.items():
        mass = find(result, f"aggregates.{name}")
        text = name if mass is None else f"{name[:16]}\n{mass:.3g}"
        box = {"boxstyle": "round,pad=0.4", "color": colours.get(name, GREY)}
        own = axes.text(
            x, y, text, ha="center", va="center", color="white", weight="bold", bbox=box, zorder=1
        )
        boxes[name] = own.get_bbox_patch()
    largest = max((sum(each.values()) for each in flows.values()), default=1)
    for (origin, end), each in flows.items():
        if origin not in places or end not in places:
            continue
        colour, start, stop = colours.get(origin, GREY), tuple(places[origin]), tuple(places[end])
        arrow = FancyArrowPatch(start, stop, patchA=boxes[origin], patchB=boxes[end], color=colour, zorder=2)
        arrow.set(arrowstyle="-|>", connectionstyle=f"arc3,rad={_BEND}", mutation_scale=12)
        arrow.set_linewidth(0.6 + 2.4 * sum(each.values()) / largest)
        axes.add_patch(arrow)
        across, up = places[end] - places[origin]
        along = 0.5 if abs(up) < abs(across) / 2 else 0.38  # so that those of a steep pair stand apart
        aside = 2 * along * (1 - along) * _BEND * np.array([up, -across])
        x, y = (1 - along) * places[origin] + along * places[end] + aside
        text = "\n".join(f"{name[:16]} {flow:.3g}" for name, flow in list(each.items())[:3])
        side = "center" if along < 0.5 else "top" if across > 0 else "bottom"
        box = {"boxstyle": "square,pad=0.1", "facecolor": "#ffffffd9", "edgecolor": "none"}
        axes.text(x, y, text, ha="center", va=side, color=colour, fontsize=8, bbox=box, zorder=3)
    heights = [y for _, y in places.values()]
    margin = 0.9 if len(names) < 3 else 0.4
    axes.set(xlim=(-1.4, 1.4), ylim=(min(heights) - margin, max(heights) + margin))
    axes.set_axis_off()
    label(axes, "masses, and flows per unit of time", "", "")
