"""Panels of first-order responses, simulations and Jacobians."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from matplotlib.axes import Axes

from bewley_client.results.plots.series import (
    MOST_PANELS,
    dates_until_settled,
    decomposition,
    effects_by_price,
    label_series,
    level_of,
    most_informative,
    without,
)
from bewley_client.results.plots.space import Array, find
from bewley_client.results.plots.style import COLOURS, Panel, label, words, zero_line
from bewley_client.results.tree import DottedTree, numeric_leaves


def response_panels(result: DottedTree) -> Iterator[Panel]:
    responses, simulation, dates = result["responses"], find(result, "simulation", {}), result["responses.t"]
    names = list(find(result, "spec.task.shocks", ()))[: len(COLOURS)]
    by_shock = {name: responses[name] for name in names} or {"": without(responses, "t")}
    # End to end, so that a series counts as moving if any shock moves it.
    joined = {
        name: np.concatenate([each[name] for each in by_shock.values()])
        for name in next(iter(by_shock.values()))
    }
    parts = dict(list(effects_by_price(result).items())[:2])
    most = 7 if parts else 5
    chosen = most_informative(without(joined, "shock"), np.tile(dates, len(by_shock)), most)
    shown = [name for name, _ in chosen]
    order = np.argsort(dates)
    if find(result, "spec.task.times") is None:
        order = order[
            : dates_until_settled(dates, [each[name] for each in by_shock.values() for name in shown])
        ]

    def response(axes: Axes, name: str) -> None:
        factor, unit = _unit(result, name)
        for colour, (shock, each) in zip(COLOURS, by_shock.items(), strict=False):
            marker = "o" if len(dates) < 20 else ""
            axes.plot(dates[order], factor * each[name][order], color=colour, marker=marker, label=shock)
        zero_line(axes)
        label_series(axes, result, name, "time t", unit)

    def simulated(axes: Axes, name: str) -> None:
        axes.plot(simulation["t"], simulation[name], color=COLOURS[2], linewidth=0.9)
        label(axes, f"simulated {words(name)}", "time t", "level")

    if "shock" in joined:
        yield partial(response, name="shock")
    for name in shown:
        yield partial(response, name=name)
    for title, effects in parts.items():
        yield partial(decomposition, title=title, dates=dates, effects=effects, shown=order)
    for name in [name for name in shown if name in simulation][:3]:
        yield partial(simulated, name=name)


def _unit(result: DottedTree, name: str) -> tuple[float, str]:
    """The factor that puts a response in percent, where that means something, and the unit's name."""
    level, task = level_of(result, name), result["spec.task"]
    if name == "shock" and level is None:
        shock = next(iter(task.get("shocks", {}).values()), task)
        is_log = shock.get("form", "log") == "log"
        return (
            (100, f"% change in {shock['parameter']}") if is_log else (1, f"change in {shock['parameter']}")
        )
    # An economy's aggregates have rates among them.
    least = 0.15 if result["spec.model"] == "economy" else 1e-6
    if level is not None and level > least and name in (*result["aggregates"], "w"):
        return 100 / level, "% change"
    return 1, "change in level"


def jacobian_panels(result: DottedTree) -> Iterator[Panel]:
    def panel(axes: Axes, path: str, matrix: Array) -> None:
        dates = result["spec.task.step"] * np.arange(len(matrix))
        for colour, column in zip(COLOURS, np.unique(np.arange(4) * len(matrix) // 4), strict=False):
            axes.plot(dates, matrix[:, column], color=colour, label=f"at t = {dates[column]:g}")
        zero_line(axes)
        label(axes, path.replace(".", " after a rise in ", 1), "time t", "derivative")

    for path, matrix in list(numeric_leaves(result["jacobians"]))[:MOST_PANELS]:
        yield partial(panel, path=path, matrix=matrix)
