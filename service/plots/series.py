"""Panels for what a task adds: sweeps, paths with their welfare and snapshots, responses and simulations."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from service.plots.curves import curves
from service.plots.distributions import densities
from service.plots.space import Array, Space, find, marginal
from service.plots.states import at_level, plane_of
from service.plots.style import COLOURS, GREY, Panel, extent, label, words, zero_line
from solvers import Result
from solvers.result import leaves

# The series that are shown first. The others follow in the result's order.
_FIRST = ("r", "p", "capital", "assets", "liquid", "illiquid", "consumption", "output", "w", "wealth_gini")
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


def sweep_panels(result: Result) -> Iterator[Panel]:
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


def transition_panels(space: Space) -> Iterator[Panel]:
    result = space.result
    paths, dates = result["paths"], result["paths.t"]
    shocks = list(leaves(paths.get("parameters", {})))
    shocks = [(name, values) for name, values in shocks if np.shape(values) == dates.shape][:2]
    closing = [*_welfare(space), *_distributions(space)]
    others = _without(paths, "t", *(name for name, _ in shocks))
    # From the level before, so that a series which only jumps at t = 0 counts as moving.
    from_rest = {
        name: np.r_[_level(result, name, "before.") or values[0], values]
        for name, values in others.items()
        if np.shape(values) == dates.shape
    }
    varied = _varied(from_rest, np.r_[0, dates], _MOST_PANELS - len(closing) - len(shocks))
    series = shocks + [(name, values[1:]) for name, values in varied]
    until = _settled(dates, [values for _, values in series])
    is_at_rest = find(result, "spec.task.initial_distribution") is None

    def panel(axes: Axes, name: str, values: Array) -> None:
        axes.plot(dates[:until], values[:until], color=COLOURS[0])
        before, after = (_level(result, name, f"{end}.") for end in ("before", "after"))
        if before is not None and after is not None:
            if is_at_rest and not np.isclose(before, after):
                axes.axhline(before, color=GREY, linewidth=0.9, linestyle=":", label="before")
            axes.axhline(after, color=GREY, linewidth=0.9, linestyle="--", label="long run")
        axes.set_ylim(extent(np.concatenate([line.get_ydata() for line in axes.lines])))
        label(axes, words(name), "time t", "level")

    for name, values in series:
        yield partial(panel, name=name, values=values)
    yield from closing


def _level(result: Result, name: str, prefix: str = "") -> float | None:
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


def response_panels(result: Result) -> Iterator[Panel]:
    responses, simulation = result["responses"], find(result, "simulation", {})
    dates = responses["t"]
    series = _varied(_without(responses, "t", "shock"), dates, 5)
    order = np.argsort(dates)
    if find(result, "spec.task.times") is None:
        order = order[: _settled(dates, [values for _, values in series])]

    def response(axes: Axes, name: str, values: Array) -> None:
        level = _level(result, name)
        if name == "shock":
            values, unit = 100 * values, f"% change in {result['spec.task.parameter']}"
        elif level is not None and level > 1e-6 and name in (*result["aggregates"], "w"):
            values, unit = 100 * values / level, "% change"
        else:
            unit = "change in level"
        axes.plot(dates[order], values[order], color=COLOURS[0], marker="o" if len(dates) < 20 else "")
        zero_line(axes)
        label(axes, words(name), "time t", unit)

    def simulated(axes: Axes, name: str) -> None:
        axes.plot(simulation["t"], simulation[name], color=COLOURS[2], linewidth=0.9)
        label(axes, f"simulated {words(name)}", "time t", "level")

    for name, values in [("shock", responses["shock"]), *series]:
        yield partial(response, name=name, values=values)
    for name in [name for name, _ in series if name in simulation][:3]:
        yield partial(simulated, name=name)
