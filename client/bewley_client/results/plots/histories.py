"""Panels of drawn histories, and of a problem with a horizon."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from matplotlib.axes import Axes

from bewley_client.results.plots.moves import regions_over_time
from bewley_client.results.plots.space import AgentSpace, Array, find
from bewley_client.results.plots.states import state_panels
from bewley_client.results.plots.style import COLOURS, GREY, Panel, label, words
from bewley_client.results.tree import DottedTree

_MOST_PANELS = 6
_HISTORIES = 3


def history_panels(result: DottedTree) -> Iterator[Panel]:
    t = result["panel.t"]

    def panel(axes: Axes, name: str, values: Array) -> None:
        band = np.quantile(values[:5000], [0.1, 0.9], axis=0)
        axes.fill_between(t, *band, color=GREY, alpha=0.15, linewidth=0, label="10% to 90%")
        for history, colour in zip(values[:_HISTORIES], COLOURS, strict=False):
            axes.plot(t, history, color=colour, linewidth=0.9)
        axes.plot(t, values.mean(axis=0), color="black", linewidth=1.2, label="mean")
        if name == "regime" and (regimes := find(result, "spec.regimes")):
            axes.set_yticks(range(len(regimes)), [each[:20] for each in regimes])
        label(axes, f"histories of {words(name)}", "time t", words(name))

    for name in [name for name in result["panel"] if name not in ("t", "born", "stop")][:_MOST_PANELS]:
        yield partial(panel, name=name, values=result["panel"][name])


def horizon_panels(result: DottedTree) -> Iterator[Panel]:
    """The means over time, and the choices at the first date."""

    def path(axes: Axes, name: str) -> None:
        axes.plot(result["paths.t"], result["paths"][name], color=COLOURS[0])
        label(axes, f"mean of {name}", "time t", "level")

    def first(axes: Axes, panel: Panel) -> None:
        panel(axes)
        axes.set_title(f"{axes.get_title('left')}, at t = 0")

    paths = find(result, "paths", {})
    for name in [name for name, x in paths.items() if name != "t" and np.ptp(x) > 1e-9 * np.abs(x).max()][:3]:
        yield partial(path, name=name)
    space = AgentSpace(result)
    if space.has_moves and len(space.states) == 2:
        yield from regions_over_time(space)
    start = {name: group for name, group in result.items() if name != "distribution"} | {
        "dims": result["dims"][1:],
        "value": result["value"][0],
        "policies": {name: x[0] for name, x in result["policies"].items()},
    }
    for panel in state_panels(AgentSpace(DottedTree(start)))[:_MOST_PANELS]:
        yield partial(first, panel=panel)
