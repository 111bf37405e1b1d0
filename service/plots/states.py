"""Which panels show a solution over its state space."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from matplotlib.axes import Axes

from service.plots.curves import curves
from service.plots.distributions import distribution, lorenz, tail
from service.plots.maps import Plane
from service.plots.space import Array, Axis, Space, Span, find
from service.plots.style import COLOURS, SHADE, Panel, label, words

# Shown as regions, or told by another policy.
_NOT_CURVES = ("stop", "inaction", "entrepreneur", "composite", "hired_labor")
_DEPOSITS = {"withdraws": "#f0b48a", "inaction": SHADE, "deposits": "#8fc1e3"}
_STOPS = {"continues": "#8fc1e3", "stops": SHADE}
_MANY_LEVELS = 6


def state_panels(space: Space, snapshot: int | None = None) -> Iterator[Panel]:
    prefix, date = ("", 0) if snapshot is None else ("snapshots.", snapshot)
    policies, mass = space.policies(prefix), space.array(f"{prefix}distribution.mass")
    if find(space.result, "statistics.by_age") is not None and mass is not None:
        yield from _life_cycle(space, policies, mass)
    elif len(space.states) == 2:
        yield from _two_states(space, policies, mass, date)
    else:
        yield from _one_state(space, policies, mass, date, whole=snapshot is None)
    if snapshot is None and np.isfinite(find(space.result, "statistics.lorenz.wealth", np.nan)).all():
        yield partial(lorenz, result=space.result)


def _one_state(
    space: Space, policies: dict[str, Array], mass: Array | None, date: int, *, whole: bool
) -> Iterator[Panel]:
    has_tail = 0 < find(space.result, "statistics.tail_exponent", 0) < np.inf
    classes = space.array("distribution.classes.mass")
    span = space.window(0, mass, classes, share=0.97 if has_tail else 0.995)
    curve = partial(curves, space=space, span=span, date=date)
    if "stop" in policies or (whole and find(space.result, "statistics.lorenz") is None):
        yield partial(curve, title="value function", y="value", values=space.shaped(space.result["value"]))
    for name, values in policies.items():
        if name not in _NOT_CURVES or find(space.result, "spec.controls", {}).get(name):
            yield partial(curve, title=words(name), y=words(name), values=values)
    waits = space.array("statistics.time_to_stop")
    if waits is not None and np.nanmax(waits, initial=0) > 0:
        yield partial(curve, title="time to stop", y="expected time", values=waits)
    if mass is not None:
        yield partial(distribution, space=space, index=0, mass=mass, span=span, date=date)
    if len(space.levels) > 1:
        levels = Axis("z", "exogenous state z", space.levels)
        plane = Plane(space.states[0], levels, span, (levels.edges.min(), levels.edges.max()), date)
        ordered = bool((np.diff(space.levels) > 0).all())
        if "stop" in policies and ordered:
            yield partial(plane.regions, title="stopping region", codes=policies["stop"], colours=_STOPS)
        if mass is not None and ordered and len(space.levels) >= _MANY_LEVELS:
            yield partial(plane.density, title="joint density", mass=mass)
    if whole and has_tail and mass is not None:
        yield partial(tail, space=space, mass=mass)
    if whole and (mpc := space.array("statistics.mpc_by_node")) is not None:
        yield partial(curve, title="marginal propensity to consume", y="MPC", values=mpc)


def plane_of(space: Space, *masses: Array | None, date: int = 0) -> Plane:
    return Plane(space.states[0], space.states[1], space.window(0, *masses), space.window(1, *masses), date)


def at_level(space: Space, title: str, level: int) -> str:
    return ", ".join(filter(None, [title, space.level_label(level)]))


def _two_states(space: Space, policies: dict[str, Array], mass: Array | None, date: int) -> Iterator[Panel]:
    plane, levels = plane_of(space, mass, date=date), space.shown_levels()
    middle = levels[len(levels) // 2]
    has_inaction = "inaction" in policies and "deposit" in policies
    for name, values in policies.items():
        if not has_inaction or name in ("consumption", "deposit", "drift_b"):
            yield partial(plane.heat, title=at_level(space, words(name), middle), values=values[..., middle])
    if has_inaction:
        codes = np.where(policies["inaction"] > 0, 1, 1 + np.sign(policies["deposit"]))
        for level in sorted({levels[0], levels[-1]}):
            title = at_level(space, "inaction region", level)
            yield partial(plane.regions, title=title, codes=codes[..., level], colours=_DEPOSITS)
    if mass is not None:
        yield partial(plane.density, title="joint density", mass=mass.sum(axis=-1))
        for index in (0, 1):
            span = space.window(index, mass)
            yield partial(distribution, space=space, index=index, mass=mass, span=span, date=date)


def _life_cycle(space: Space, policies: dict[str, Array], mass: Array) -> Iterator[Panel]:
    by_age = space.result["statistics.by_age"]

    def profile(axes: Axes, title: str, y: str, names: list[str]) -> None:
        for name, colour in zip(names, COLOURS, strict=False):
            axes.plot(by_age["age"], by_age[name], color=colour, label=name if len(names) > 1 else "")
        label(axes, title, "age", y)

    ages, span = space.states[0].nodes, space.window(1, mass)
    yield partial(profile, title="consumption and income", y="mean", names=["consumption", "income"])
    yield partial(_wealth_by_age, space=space, mass=mass[0].sum(axis=-1), means=by_age["assets"])
    yield partial(
        profile, title="at the borrowing limit", y="share of the cohort", names=["constrained_share"]
    )
    life: Span = (ages[0], ages[-1])
    plane, level = Plane(space.states[0], space.states[1], life, span), space.shown_levels()[-1]
    # With little time left, the rich consume so fast that they would take the whole scale.
    reached = np.cumsum(mass.sum(axis=-1)[..., ::-1], axis=-1)[..., ::-1] > 1e-4 / len(ages)
    saving = np.where(reached, policies["saving"][..., level], np.nan)
    yield partial(plane.heat, title=at_level(space, "saving", level), values=saving)
    yield partial(distribution, space=space, index=1, mass=mass, span=span)


def _wealth_by_age(axes: Axes, space: Space, mass: Array, means: Array) -> None:
    ages, wealth = space.states
    low, high = wealth.nodes[np.array([wealth.quantiles(cohort, [0.1, 0.9]) for cohort in mass])].T
    axes.plot(ages.nodes, means, color=COLOURS[0], label="mean")
    axes.fill_between(ages.nodes, low, high, color=COLOURS[0], alpha=0.15, linewidth=0, label="10% to 90%")
    label(axes, "wealth by age", "age", wealth.label)
