"""Functions of one state, as a curve for each exogenous level."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from bewley_client.results.plots.space import AgentSpace, Array, Span
from bewley_client.results.plots.style import COLOURS, GREY, SHADE, extent, label, padded, zero_line

_MOST_NODES = 1500
_MARK_STYLES = {"steady state": ":", "reset": ":"}


def curves(
    axes: Axes, space: AgentSpace, title: str, y: str, values: Array, span: Span, date: int = 0
) -> None:
    """The limits fit every date of `values`."""
    state, levels = space.states[0], space.shown_levels()
    shown = state.within(span, _MOST_NODES)
    for level, style in zip(levels, _styles(space), strict=False):
        own = values[date, shown, level]
        if is_defined := np.isfinite(own).sum():
            marker = "o" if is_defined == 1 else ""  # a regime may fix the state
            axes.plot(state.nodes[shown], own, marker=marker, label=space.level_label(level), **style)
    low, high = extent(values[:, shown][..., levels])
    if low < 0 < high:
        zero_line(axes)
    axes.set(xlim=padded(span), ylim=(low, high))
    mark(axes, space)
    label(axes, title, state.label, y)


def _styles(space: AgentSpace) -> list[dict[str, Any]]:
    """For the shown levels. A regime has one colour, which is paler at the lower of two exogenous states."""
    if not space.regimes:
        return [{"color": colour} for colour in COLOURS]
    shades = (0.4, 1) if len(space.shown_levels()) > len(space.shown_regimes()) else (1,)
    return [{"color": colour, "alpha": shade} for colour in COLOURS for shade in shades]


def mark(axes: Axes, space: AgentSpace) -> None:
    """The notable points, and the stopping region where it is the same at all levels."""
    stop = space.stop
    if stop is not None and stop.shape[-1] == 1:
        ends = space.states[0].edges[np.flatnonzero(np.diff(stop.ravel(), prepend=0, append=0))]
        for start, end in ends.reshape(-1, 2):
            axes.axvspan(start, end, color=SHADE, linewidth=0, zorder=0, label="stopping region")
    for name, point in space.marks():
        axes.axvline(point, color=GREY, linewidth=0.9, linestyle=_MARK_STYLES.get(name, "--"), label=name)
