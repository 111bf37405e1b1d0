"""Panels of a control agent with a lifetime: profiles by age, and where it acts at each age."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from bewley_client.results.plots.distributions import distribution
from bewley_client.results.plots.maps import HeatMap
from bewley_client.results.plots.moves import regions_over_time
from bewley_client.results.plots.space import AgentSpace, Array, find
from bewley_client.results.plots.states import profiles_by_age, spread_by_age
from bewley_client.results.plots.style import Panel, words

_MOST_PANELS = 9
# A map leaves out the places beyond all but this share of a cohort, whose policies may be extreme.
_UNREACHED = 1e-4


def lifetime_panels(space: AgentSpace, snapshot: int | None) -> list[Panel]:
    """The most telling come first. The profiles are those at rest, so a `snapshot` has none."""
    prefix, date = ("", 0) if snapshot is None else ("snapshots.", snapshot)
    mass = space.array(f"{prefix}distribution.mass")
    assert mass is not None
    is_flat = len(space.states) == 2
    regions = list(regions_over_time(space, prefix, date)) if is_flat and space.has_moves else []
    profiles = list(_profiles(space, mass)) if snapshot is None else []
    panels = [
        *profiles[:2],
        *regions,
        *profiles[2:],
        *(_controls(space, prefix, mass, date) if is_flat else ()),
    ]
    for index in range(1, len(space.states)):
        span = space.window(index, mass)
        panels.append(partial(distribution, space=space, index=index, mass=mass, span=span, date=date))
    return panels[:_MOST_PANELS]


def _profiles(space: AgentSpace, mass: Array) -> Iterator[Panel]:
    spec, by_age = space.result["spec"], space.result["statistics.by_age"]
    profile = partial(profiles_by_age, space=space)
    for index, state in enumerate(space.states[1:], 1):
        title = f"{words(state.name)} by age"
        yield partial(
            spread_by_age, space=space, index=index, mass=mass, means=by_age[state.name], title=title
        )
    if space.regimes:
        yield partial(profile, title="regimes by age", y="share of the living", names=space.regimes)
    for name in spec.get("controls", ()):
        yield partial(profile, title=f"control {words(name)} by age", y="mean, with its error", names=[name])
    if np.nanmin(by_age["mass"]) < 0.99 * by_age["mass"][0]:
        yield partial(profile, title="population by age", y="mass per unit of age", names=["mass"])
    # One that is made at one age is a spike, which the regimes show better.
    moves = [
        *spec.get("options", ()),
        *(x["name"] for x in spec.get("jumps", ()) if {"name", "rate"} <= {*x}),
    ]
    if moves:
        yield partial(
            profile, title=f"{'moves' if moves[1:] else words(moves[0])} by age", y="rate", names=moves
        )
    for name in spec.get("claims", ()):
        yield partial(profile, title=f"claim {words(name)} by age", y="mean, with its error", names=[name])


def _controls(space: AgentSpace, prefix: str, mass: Array, date: int) -> Iterator[Panel]:
    ages, state = space.states
    heat_map = HeatMap(ages, state, (ages.nodes[0], ages.nodes[-1]), space.window(1, mass), date)
    cohorts, policies = mass.sum(axis=-1), space.policies(prefix)
    is_reached = np.cumsum(cohorts[..., ::-1], axis=-1)[..., ::-1] > _UNREACHED * cohorts.sum(
        -1, keepdims=True
    )
    for name in find(space.result, "spec.controls", ()):
        title, values = space.sliced(f"control {words(name)}", policies[name], space.middle_level())
        if np.isfinite(shown := np.where(is_reached, values, np.nan)).any():
            yield partial(heat_map.draw, title=title, values=shown)
