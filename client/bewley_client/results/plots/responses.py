"""Panels of first-order responses, simulations and Jacobians."""

from collections.abc import Iterable, Iterator
from functools import partial

import numpy as np
from matplotlib.axes import Axes

from bewley_client.results.plots.ages import age_panels
from bewley_client.results.plots.plans import planned_names, rule_alone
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
from bewley_client.results.tree import DottedTree, Tree, numeric_leaves


def response_panels(result: DottedTree) -> Iterator[Panel]:
    simulation, dates = find(result, "simulation", {}), result["responses.t"]
    shocks = list(find(result, "spec.task.shocks", ()))[: len(COLOURS)] or [""]

    def curves(prefix: str, name: str) -> list[Array]:
        """A series' response to each shock."""
        return [result[".".join(filter(None, (f"{prefix}responses", shock, name)))] for shock in shocks]

    def chosen(prefix: str, names: Iterable[str], most: int) -> list[str]:
        # End to end, so that a series counts as moving if any shock moves it.
        joined = {name: np.concatenate(curves(prefix, name)) for name in names}
        return [name for name, _ in most_informative(joined, np.tile(dates, len(shocks)), most)]

    def names_in(prefix: str) -> list[str]:
        own = without(find(result, f"{prefix}responses.{shocks[0]}".rstrip("."), {}), "t")
        return [name for name, curve in own.items() if not isinstance(curve, dict)]

    # One statistic, as a rule the Gini of wealth, for each of the first two agents.
    statistics = []
    for prefix in [f"agents.{name}." for name in find(result, "agents", ())][:2]:
        own = [name for name in names_in(prefix) if name in find(result, f"{prefix}statistics", ())]
        statistics += [(prefix, name) for name in chosen(prefix, own, 1)]
    parts = dict(list(effects_by_price(result).items())[:2])
    most = 7 - len(statistics) if parts else 5
    shown = chosen("", [name for name in names_in("") if name != "shock"], most)
    instruments, aims = planned_names(result)
    first = [f"parameters.{path}" for path in instruments[:3]] + [x for x in aims if x in names_in("")]
    shown = list(dict.fromkeys(first + shown))[: most + bool(first)]
    order = np.argsort(dates)
    if find(result, "spec.task.times") is None:
        order = order[: dates_until_settled(dates, [each for name in shown for each in curves("", name)])]

    def response(axes: Axes, name: str, prefix: str = "") -> None:
        factor, unit = (1, "change in level") if prefix else _unit(result, name)
        for colour, shock, curve in zip(COLOURS, shocks, curves(prefix, name), strict=False):
            marker = "o" if len(dates) < 20 else ""
            axes.plot(dates[order], factor * curve[order], color=colour, marker=marker, label=shock)
            alone = find(result, ".".join(filter(None, ("without.responses", shock, name))))
            if alone is not None and not prefix:
                rule_alone(axes, dates[order], factor * alone[order], colour if shock else COLOURS[1], shock)
        zero_line(axes)
        label_series(axes, result, prefix.removeprefix("agents.") + name.removeprefix("parameters."), unit)

    def simulated(axes: Axes, name: str) -> None:
        axes.plot(simulation["t"], simulation[name], color=COLOURS[2], linewidth=0.9)
        label(axes, f"simulated {words(name)}", "time t", "level")

    if "shock" in names_in(""):
        yield partial(response, name="shock")
    for name in shown:
        yield partial(response, name=name)
    for prefix, name in statistics:
        yield partial(response, name=name, prefix=prefix)
    for title, effects in parts.items():
        yield partial(decomposition, title=title, dates=dates, effects=effects, shown=order)
    for agent in [agent for agent in _agents(result) if "by_age" in agent][:1]:
        by_age = dict(agent["by_age"])
        if shocks[0]:
            by_age |= {
                group: by_age[group][shocks[0]] for group in ("responses", "decomposition") if group in by_age
            }
        yield from age_panels(by_age, "responses")
    for name in [name for name in shown if name in simulation][:3]:
        yield partial(simulated, name=name)


def _agents(result: DottedTree) -> list[Tree]:
    return list(find(result, "agents", {}).values()) or [dict(result)]


def _unit(result: DottedTree, name: str) -> tuple[float, str]:
    """The factor that puts a response in percent, where that means something, and the unit's name."""
    level, task = level_of(result, name), result["spec.task"]
    if name == "shock" and level is None:
        shock = next(iter(task.get("shocks", {}).values()), task)
        change = f"change in {shock['parameter']}"
        return (100, f"% {change}") if shock.get("form", "log") == "log" else (1, change)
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
