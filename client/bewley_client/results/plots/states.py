"""Which panels show a solution over its state space."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from matplotlib.axes import Axes

from bewley_client.results.plots.curves import curves
from bewley_client.results.plots.distributions import distribution, lorenz, tail
from bewley_client.results.plots.maps import HeatMap
from bewley_client.results.plots.moves import move_panels
from bewley_client.results.plots.space import AgentSpace, Array, Span, StateAxis, find, marginal
from bewley_client.results.plots.style import COLOURS, SHADE, Panel, label, words

# Shown as regions, or told by another policy.
_NOT_CURVES = ("stop", "inaction", "entrepreneur", "hired_labor")
_DEPOSITS = {"withdraws": "#f0b48a", "inaction": SHADE, "deposits": "#8fc1e3"}
_STOPS = {"continues": "#8fc1e3", "stops": SHADE}
_MANY_LEVELS = 6
_FULL_FIGURE = 6


def state_panels(space: AgentSpace, snapshot: int | None = None) -> list[Panel]:
    if space.has_moves:
        return move_panels(space, snapshot)
    result = space.result
    prefix, date = ("", 0) if snapshot is None else ("snapshots.", snapshot)
    policies, mass = space.policies(prefix), space.array(f"{prefix}distribution.mass")
    closing: list[Panel] = []
    if snapshot is None and _has_tail(space) and mass is not None:
        closing.append(partial(tail, space=space, mass=mass))
    if snapshot is None and np.isfinite(find(result, "statistics.lorenz.wealth", np.nan)).all():
        closing.append(partial(lorenz, result=result))
    if find(result, "statistics.by_age") is not None and mass is not None:
        panels = [*_life_cycle(space, policies, mass), *closing]
        # The profiles by age are those at rest.
        return panels if snapshot is None else panels[-2:]
    if len(space.states) == 3:
        return list(_three_states(space, policies, mass, date))
    if len(space.states) == 2:
        return [*_two_states(space, policies, mass, date), *closing]
    share = 0.97 if _has_tail(space) else 0.995
    span = space.window(0, mass, space.array("distribution.classes.mass"), share=share)
    panels = [*_one_state(space, policies, mass, span, date), *closing]
    if snapshot is not None:
        return panels
    # The value and the MPC are added while there is room. Where one stops, the value says most.
    curve = partial(curves, space=space, span=span)
    if len(panels) < _FULL_FIGURE:
        place = 0 if space.stop is not None else len(panels) - len(closing)
        value = space.shaped(result["value"])
        panels.insert(place, partial(curve, title="value function", y="value", values=value))
    if len(panels) < _FULL_FIGURE and (mpc := space.array("statistics.mpc_by_node")) is not None:
        smooth = np.where(np.abs(mpc) < 2, mpc, np.nan)  # it has no slope where consumption jumps
        panels.append(partial(curve, title="marginal propensity to consume", y="MPC", values=smooth))
    return panels


def _has_tail(space: AgentSpace) -> bool:
    return bool(0 < find(space.result, "statistics.tail_exponent", 0) < np.inf)


def _one_state(
    space: AgentSpace, policies: dict[str, Array], mass: Array | None, span: Span, date: int
) -> Iterator[Panel]:
    curve = partial(curves, space=space, span=span, date=date)
    controls = find(space.result, "spec.controls", {})
    for name, values in policies.items():
        if name in controls:
            yield partial(curve, title=f"control {words(name)}", y=words(name), values=values)
        elif name not in _NOT_CURVES and (values.any() or not name.startswith("drift_")):
            yield partial(curve, title=words(name), y=words(name), values=values)
    waits = space.array("statistics.time_to_stop")
    if waits is not None and np.nanmax(waits, initial=0) > 0:
        yield partial(curve, title="time to stop", y="expected time", values=waits)
    if mass is not None:
        yield partial(distribution, space=space, index=0, mass=mass, span=span, date=date)
    if len(space.levels) > 1 and (np.diff(space.levels) > 0).all():
        levels = StateAxis("z", "exogenous state z", space.levels)
        heat_map = HeatMap(space.states[0], levels, span, (space.levels[0], space.levels[-1]), date)
        if space.stop is not None:
            yield partial(heat_map.regions, title="stopping region", codes=policies["stop"], colours=_STOPS)
        if mass is not None and len(space.levels) >= _MANY_LEVELS:
            yield partial(heat_map.density, title="joint density", mass=mass)


def heat_map_of(space: AgentSpace, *masses: Array | None, date: int = 0) -> HeatMap:
    return HeatMap(space.states[0], space.states[1], space.window(0, *masses), space.window(1, *masses), date)


def at_level(space: AgentSpace, title: str, level: int) -> str:
    return ", ".join(filter(None, [title, space.level_label(level)]))


def _two_states(
    space: AgentSpace, policies: dict[str, Array], mass: Array | None, date: int
) -> Iterator[Panel]:
    heat_map, levels = heat_map_of(space, mass, date=date), space.shown_levels()
    middle = space.middle_level()
    has_inaction = "inaction" in policies and "deposit" in policies
    for name, values in policies.items():
        if not has_inaction or name in ("consumption", "deposit", "drift_b"):
            title = at_level(space, words(name), middle)
            yield partial(heat_map.draw, title=title, values=values[..., middle])
    if has_inaction:
        codes = np.where(policies["inaction"] > 0, 1, 1 + np.sign(policies["deposit"]))
        spans = _window_past_inaction(space, codes, mass), space.window(1, mass)
        wide = HeatMap(space.states[0], space.states[1], *spans, date)
        for level in sorted({levels[0], levels[-1]}):
            title = at_level(space, "inaction region", level)
            yield partial(wide.regions, title=title, codes=codes[..., level], colours=_DEPOSITS)
    if mass is not None:
        yield partial(heat_map.density, title="joint density", mass=mass.sum(axis=-1))
        for index in (0, 1):
            span = space.window(index, mass)
            yield partial(distribution, space=space, index=index, mass=mass, span=span, date=date)


def _three_states(
    space: AgentSpace, policies: dict[str, Array], mass: Array | None, date: int
) -> Iterator[Panel]:
    """Slices of the policies, then the joint density of each pair of states, and each one's own."""
    heat_map = heat_map_of(space, mass, date=date)
    for name, values in policies.items():
        title, shown = space.sliced(words(name), values, space.middle_level())
        if name != f"drift_{space.states[2].name}" or np.ptp(np.nan_to_num(shown)):
            yield partial(heat_map.draw, title=title, values=shown)
    if mass is None:
        return
    spans = [space.window(index, mass) for index in range(3)]
    for x, y, other in ((0, 1, 2), (0, 2, 1), (1, 2, 0)):
        pair = HeatMap(space.states[x], space.states[y], spans[x], spans[y], date)
        yield partial(pair.density, title="joint density", mass=mass.sum(axis=(1 + other, -1)))
    for index, span in enumerate(spans):
        yield partial(distribution, space=space, index=index, mass=mass, span=span, date=date)


def _window_past_inaction(space: AgentSpace, codes: Array, mass: Array | None) -> Span:
    """The first state's window, widened to where deposits begin: that may be beyond all of the mass."""
    nodes, (low, high) = space.states[0].nodes, space.window(0, mass)
    rows = space.states[1].within(space.window(1, mass), 50)
    deposits = np.flatnonzero((codes[:, :, rows] == 2).mean(axis=(0, 2, 3)) > 0.25)
    reach = low + 1.3 * (nodes[deposits[0]] - low) if deposits.size else nodes[-1]
    return low, float(min(max(high, reach), nodes[-1]))


def profiles_by_age(axes: Axes, space: AgentSpace, title: str, y: str, names: list[str]) -> None:
    by_age = space.result["statistics.by_age"]
    for name, colour in zip(names, COLOURS, strict=False):
        axes.plot(by_age["age"], by_age[name], color=colour, label=words(name) if len(names) > 1 else "")
        if (error := find(space.result, f"grid_error.statistics.by_age.{name}")) is not None:
            band = by_age[name] - error, by_age[name] + error
            axes.fill_between(by_age["age"], *band, color=colour, alpha=0.25, linewidth=0)
    label(axes, title, "age", y)


def _life_cycle(space: AgentSpace, policies: dict[str, Array], mass: Array) -> Iterator[Panel]:
    by_age = space.result["statistics.by_age"]

    profile = partial(profiles_by_age, space=space)
    ages, span = space.states[0].nodes, space.window(1, mass)
    yield partial(
        profile, title="consumption and income", y="mean, with its error", names=["consumption", "income"]
    )
    yield partial(
        spread_by_age, space=space, index=1, mass=mass, means=by_age["assets"], title="wealth by age"
    )
    yield partial(
        profile, title="at the borrowing limit", y="share of the cohort", names=["constrained_share"]
    )
    life: Span = (ages[0], ages[-1])
    heat_map, level = HeatMap(space.states[0], space.states[1], life, span), space.shown_levels()[-1]
    # With little time left, the rich consume so fast that they would take the whole scale.
    reached = np.cumsum(mass.sum(axis=-1)[..., ::-1], axis=-1)[..., ::-1] > 1e-4 / len(ages)
    saving = np.where(reached, policies["saving"][..., level], np.nan)
    yield partial(heat_map.draw, title=at_level(space, "saving", level), values=saving)
    yield partial(distribution, space=space, index=1, mass=mass, span=span)


def spread_by_age(axes: Axes, space: AgentSpace, index: int, mass: Array, means: Array, title: str) -> None:
    """The mean of one state at each age, and the range that holds most of the cohort."""
    ages, state = space.states[0], space.states[index]
    cohorts = [marginal(cohort, index - 1) for cohort in mass[0]]
    low, high = state.nodes[np.array([state.quantiles(cohort, [0.1, 0.9]) for cohort in cohorts])].T
    axes.plot(ages.nodes, means, color=COLOURS[0], label="mean")
    is_alive = np.isfinite(means)
    axes.fill_between(
        ages.nodes, low, high, is_alive, color=COLOURS[0], alpha=0.15, linewidth=0, label="10% to 90%"
    )
    label(axes, title, "age", state.label)
