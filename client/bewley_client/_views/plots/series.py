"""Panels for what a task adds: sweeps, paths with their welfare and snapshots, responses and simulations."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from bewley_client._views.groups import Groups, leaves
from bewley_client._views.plots.curves import curves
from bewley_client._views.plots.distributions import densities
from bewley_client._views.plots.space import Array, Space, find, marginal
from bewley_client._views.plots.states import at_level, plane_of
from bewley_client._views.plots.style import COLOURS, GREY, Panel, extent, label, words, zero_line

# The series that are shown first. The others follow in the result's order.
_FIRST = (
    "Y",
    "C",
    "I",
    "pi",
    "r",
    "p",
    "capital",
    "assets",
    "liquid",
    "illiquid",
    "consumption",
    "output",
    "w",
    "wealth_gini",
)
_SCALAR_GROUPS = ("prices", "aggregates", "statistics")
_MOST_PANELS = 9
# A series that clears a market moves by this share of its level, through the tolerance alone.
_NOISE = 1e-5


def _moving(series: dict[str, Array]) -> dict[str, Array]:
    """The series that move, the main ones first, without those that repeat another."""
    kept: dict[str, Array] = {}
    for name in dict.fromkeys([*_FIRST, *series]):
        values = series.get(name, np.empty(0))
        defined = values[np.isfinite(values)]
        moves = defined.size and np.ptp(defined) > _NOISE * max(np.abs(defined).max(), 0.01)
        near = 1e-3 * np.ptp(defined) if moves else 0
        if moves and not any(np.allclose(values, other, 0, near, True) for other in kept.values()):
            kept[name] = values
    return kept


def _varied(series: dict[str, Any], along: Array, most: int) -> list[tuple[str, Array]]:
    """Those that move, with the fewest gaps first. Where none does, a few that show just that."""
    defined = {
        name: values
        for name, values in series.items()
        if isinstance(values, np.ndarray) and values.shape == along.shape and np.isfinite(values).any()
    }
    moving = sorted(_moving(defined).items(), key=lambda item: np.isnan(item[1]).mean())
    return moving[:most] or list(defined.items())[: min(most, 3)]


def _without(series: dict[str, Any], *names: str) -> dict[str, Any]:
    return {name: values for name, values in series.items() if name not in names}


def sweep_panels(result: Groups) -> Iterator[Panel]:
    sweep = result["sweep"]
    parameter, along = sweep["parameter"], np.asarray(sweep["values"], float)
    order = np.argsort(along)

    def by_name(tree: dict[str, Any]) -> dict[str, Any]:
        return {name: values for group in _SCALAR_GROUPS for name, values in tree.get(group, {}).items()}

    errors = by_name(sweep.get("grid_error", {}))

    def panel(axes: Axes, name: str, values: Array) -> None:
        axes.plot(along[order], values[order], color=COLOURS[0], marker="o", markersize=3)
        if name in errors and np.isfinite(errors[name]).any():
            bars = np.abs(errors[name])
            axes.errorbar(along, values, bars, fmt="none", color=COLOURS[1], capsize=3, label="grid error")
        if np.nanmin(values) < 0 < np.nanmax(values):
            zero_line(axes)
        for failure in sweep.get("errors", ()):
            axes.axvline(failure["value"], color=COLOURS[1], linewidth=0.9, linestyle=":", label="no result")
        title = "asset supply" if (parameter, name) == ("r", "assets") else words(name)
        label(axes, title, words(parameter), words(name))

    for name, values in _varied(_without(by_name(sweep), parameter), along, 6):
        yield partial(panel, name=name, values=values)


def transition_panels(result: Groups, spaces: list[Space]) -> Iterator[Panel]:
    """With the welfare and the distribution of the first of the agents that have those `spaces`."""
    paths, dates = result["paths"], result["paths.t"]
    shocks = list(leaves(paths.get("parameters", {})))
    shocks = [(name, values) for name, values in shocks if np.shape(values) == dates.shape][:2]
    closing = [panel for space in spaces[:1] for panel in (*_welfare(space), *_distributions(space))]
    parts = dict(list(_decomposed(result).items())[:1])
    others = _without(paths, "t", *(name for name, _ in shocks))
    # From the level before, so that a series which only jumps at t = 0 counts as moving.
    from_rest = {
        name: np.r_[_level(result, name, "before.") or values[0], values]
        for name, values in others.items()
        if np.shape(values) == dates.shape
    }
    varied = _varied(from_rest, np.r_[0, dates], _MOST_PANELS - len(closing) - len(shocks) - len(parts))
    series = shocks + [(name, values[1:]) for name, values in varied]
    until = (
        len(dates) if find(result, "spec.task.times") else _settled(dates, [values for _, values in series])
    )
    is_at_rest = find(result, "spec.task.initial_distribution") is None

    def panel(axes: Axes, name: str, values: Array) -> None:
        axes.plot(dates[:until], values[:until], color=COLOURS[0], marker="o" if len(dates) < 20 else "")
        before, after = (_level(result, name, f"{end}.") for end in ("before", "after"))
        if before is not None and after is not None:
            if is_at_rest and not np.isclose(before, after):
                axes.axhline(before, color=GREY, linewidth=0.9, linestyle=":", label="before")
            axes.axhline(after, color=GREY, linewidth=0.9, linestyle="--", label="long run")
        axes.set_ylim(extent(np.concatenate([line.get_ydata() for line in axes.lines])))
        _label(axes, result, name, "time t", "level")

    for name, values in series:
        yield partial(panel, name=name, values=values)
    for title, effects in parts.items():
        yield partial(
            _decomposition, title=title, dates=dates, effects=effects, shown=np.arange(len(dates))[:until]
        )
    yield from closing


def _label(axes: Axes, result: Groups, name: str, x: str, y: str) -> None:
    """The names in an economy are the user's own, and are shown as they are."""
    label(axes, words(name), x, y)
    if result["spec.model"] == "economy":
        axes.set_title(name[:40])


def _decomposed(result: Groups) -> dict[str, dict[str, Array]]:
    """For each shock and agent, the parts of consumption, or else of the first aggregate."""
    found: dict[str, dict[str, Array]] = {}
    for path, values in leaves(find(result, "decomposition", {})):
        group, _, part = path.rpartition(".")
        found.setdefault(group, {})[part] = values
    owners = {group.rpartition(".")[0]: group for group in reversed(found)}
    chosen = [
        own if (own := f"{owner}.consumption") in found else first
        for owner, first in reversed(owners.items())
    ]
    return {group: found[group] for group in chosen}


def _decomposition(axes: Axes, title: str, dates: Array, effects: dict[str, Array], shown: Array) -> None:
    largest = sorted(effects, key=lambda name: -np.abs(np.nan_to_num(effects[name])).max())[
        : 2 * len(COLOURS)
    ]
    for index, name in enumerate(largest):
        style = "-" if index < len(COLOURS) else ":"
        axes.plot(
            dates[shown],
            effects[name][shown],
            style,
            color=COLOURS[index % len(COLOURS)],
            label=f"from {name}",
        )
    axes.plot(
        dates[shown],
        np.sum(list(effects.values()), axis=0)[shown],
        "--",
        color="black",
        linewidth=1,
        label="sum",
    )
    zero_line(axes)
    label(axes, title, "time t", "change in level")
    axes.set_title(title[:40])


def _level(result: Groups, name: str, prefix: str = "") -> float | None:
    found = (find(result, f"{prefix}{group}.{name}") for group in _SCALAR_GROUPS)
    return next((level for level in found if isinstance(level, float)), None)


def _settled(dates: Array, series: list[Array]) -> int:
    """How many dates to show: a quarter longer than any series takes to come within 3% of its end."""
    last = 0
    for values in series:
        gaps = np.nan_to_num(np.abs(values - values[-1]))
        last = max(last, int(np.flatnonzero(gaps >= 0.03 * gaps.max())[-1]))
    return max(int(np.searchsorted(dates, 1.25 * dates[last])) + 1, 5)


def _welfare(space: Space) -> Iterator[Panel]:
    cohorts = find(space.result, "welfare.by_cohort")

    def by_cohort(axes: Axes) -> None:
        axes.plot(cohorts["birth"], 100 * cohorts["gain"], color=COLOURS[0])
        label(axes, "welfare gain by cohort", "date of birth", "% of consumption")

    if cohorts is not None and np.isfinite(cohorts["gain"]).any():
        yield by_cohort
    gain = space.array("welfare.gain")
    if gain is None or not np.isfinite(gain).any():
        return
    if len(space.states) == 2:
        level = space.shown_levels()[0]
        title = at_level(space, "welfare gain, %", level)
        yield partial(plane_of(space, space.mass).heat, title=title, values=100 * gain[..., level])
    elif np.nanmax(np.abs(gain)) > 1e-9:
        span = space.window(0, space.mass)
        yield partial(
            curves, space=space, title="welfare gain", y="% of consumption", values=100 * gain, span=span
        )


def _distributions(space: Space) -> Iterator[Panel]:
    """At the snapshots' dates, or else at the two ends if they differ."""
    masses, after = space.array("snapshots.distribution.mass"), space.array("after.distribution.mass")
    if masses is not None and len(masses):
        chosen = np.unique(np.linspace(0, len(masses) - 1, len(COLOURS)).round().astype(int))
        masses, names = masses[chosen], [f"t = {date:.3g}" for date in space.result["snapshots.t"][chosen]]
    elif space.mass is not None and after is not None and not np.allclose(space.mass, after):
        masses, names = np.concatenate([space.mass, after]), ["before", "long run"]
    else:
        return

    def panel(axes: Axes, index: int) -> None:
        state = space.states[index]
        by_date = np.stack([marginal(mass, index) for mass in masses], axis=-1)
        densities(axes, state, by_date[None], names, space.window(index, masses))
        label(axes, f"distribution of {state.label}", state.label, "density")

    for index, state in enumerate(space.states):
        if state.name != "age":
            yield partial(panel, index=index)


def response_panels(result: Groups) -> Iterator[Panel]:
    responses, simulation, dates = result["responses"], find(result, "simulation", {}), result["responses.t"]
    names = list(find(result, "spec.task.shocks", ()))[: len(COLOURS)]
    by_shock = {name: responses[name] for name in names} or {"": _without(responses, "t")}
    # End to end, so that a series counts as moving if any shock moves it.
    joined = {
        name: np.concatenate([each[name] for each in by_shock.values()])
        for name in next(iter(by_shock.values()))
    }
    parts = dict(list(_decomposed(result).items())[:2])
    shown = [
        name
        for name, _ in _varied(_without(joined, "shock"), np.tile(dates, len(by_shock)), 5 + 2 * bool(parts))
    ]
    order = np.argsort(dates)
    if find(result, "spec.task.times") is None:
        order = order[: _settled(dates, [each[name] for each in by_shock.values() for name in shown])]

    def response(axes: Axes, name: str) -> None:
        factor, unit = _unit(result, name)
        for colour, (shock, each) in zip(COLOURS, by_shock.items(), strict=False):
            marker = "o" if len(dates) < 20 else ""
            axes.plot(dates[order], factor * each[name][order], color=colour, marker=marker, label=shock)
        zero_line(axes)
        _label(axes, result, name, "time t", unit)

    def simulated(axes: Axes, name: str) -> None:
        axes.plot(simulation["t"], simulation[name], color=COLOURS[2], linewidth=0.9)
        label(axes, f"simulated {words(name)}", "time t", "level")

    for name in ["shock"] * ("shock" in joined) + shown:
        yield partial(response, name=name)
    for title, effects in parts.items():
        yield partial(_decomposition, title=title, dates=dates, effects=effects, shown=order)
    for name in [name for name in shown if name in simulation][:3]:
        yield partial(simulated, name=name)


def _unit(result: Groups, name: str) -> tuple[float, str]:
    """The factor that puts a response in percent, where that means something, and the unit's name."""
    level, task = _level(result, name), result["spec.task"]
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


def jacobian_panels(result: Groups) -> Iterator[Panel]:
    def panel(axes: Axes, path: str, matrix: Array) -> None:
        dates = result["spec.task.step"] * np.arange(len(matrix))
        for colour, column in zip(COLOURS, np.unique(np.arange(4) * len(matrix) // 4), strict=False):
            axes.plot(dates, matrix[:, column], color=colour, label=f"at t = {dates[column]:g}")
        zero_line(axes)
        label(axes, path.replace(".", " after a rise in ", 1), "time t", "derivative")

    for path, matrix in list(leaves(result["jacobians"]))[:_MOST_PANELS]:
        yield partial(panel, path=path, matrix=matrix)


def value_panel(axes: Axes, result: Groups) -> None:
    """For an economy at rest that has nothing but numbers to show."""
    values = {
        name: x for name, x in list(result["aggregates"].items())[:15] if x is not None and np.isfinite(x)
    }
    bars = axes.barh([name[:20] for name in values], list(values.values()), color=COLOURS[0])
    axes.bar_label(bars, fmt="%.4g", padding=2)
    axes.invert_yaxis()
    axes.margins(x=0.2)
    label(axes, "at rest", "level", "")
