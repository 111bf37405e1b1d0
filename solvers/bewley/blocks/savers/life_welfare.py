"""Who gains from a path, by cohort and by node, in the consumption that is left to them."""

import math

import numpy as np

from bewley.blocks.ages import AgedState
from bewley.blocks.landing import Landing
from bewley.blocks.savers.life import LifeStage, policy_of
from bewley.blocks.welfare import NO_GAIN
from bewley.numerics.arrays import Array
from bewley.runtime.progress import pulse
from bewley_client.results.tree import Tree

# Those who have nothing are taken to live on this share of what the first cell of wealth would buy in a life.
_FLOOR_SHARE = 0.3


def cohort_welfare(
    before: AgedState[LifeStage], first: AgedState[LifeStage], landing: Landing, newborn: Array
) -> Tree:
    """The compensating rise in consumption: by date of birth, and for those alive at t = 0 by age and node.

    These were in the steady state `before`, and the `landing` took them to the path's `first` date. `newborn` is the
    mean value of the cohort born at each date. Gains are measured against the old equilibrium, at the same age.
    """
    stage, agent, alive = before.policy.first, before.block.agent, before.alive
    old, new = (mean_values(state) for state in (before, first))
    by_node = _prospects(before)
    prospects = np.einsum("pkij,kij->pk", by_node, before.mass) / alive
    living = _gain(stage, prospects, old, new)
    unborn = _gain(stage, prospects[:, :1], old[:1], newborn[1:])
    pooled = _gain(stage, prospects @ alive[:, None], old @ alive[:, None], new @ alive[:, None])
    was, becomes = policy_of(before.policy).shown_value, landing.read(policy_of(first.policy).shown_value)
    gain = _gain(stage, by_node, was, becomes)
    if stage.flow.utility.aversion >= 1 and not stage.flow.utility.is_absolute:
        is_lost = np.zeros(gain.shape)
        is_lost[:, 0] = policy_of(first.policy).flow.destitute
        gain[landing.read(is_lost) == 1] = -1.0
    return {
        "gain": gain,
        "mean_gain": float(living @ alive),
        "utilitarian_gain": float(pooled[0]),
        "share_gaining": float(
            np.vdot(before.mass, _shares_above(becomes - was - NO_GAIN * np.abs(becomes)))
        ),
        "by_cohort": {
            "birth": np.append(0 - agent.ages[::-1], agent.spans[0] * np.arange(1, len(newborn))),
            "gain": np.append(living[::-1], unborn),
        },
    }


def mean_values(state: AgedState[LifeStage]) -> Array:
    return np.array([stage.mean_value(mass) for stage, mass in zip(state.stages, state.mass, strict=True)])


def _shares_above(levels: Array) -> Array:
    """The share of each step of age in which the `levels` are above 0, taking them as straight up to the next."""
    later = np.concatenate([levels[1:], levels[-1:]])
    is_split = (levels > 0) != (later > 0)
    shares: Array = np.divide(
        np.maximum(levels, later), np.abs(later - levels), out=1.0 * (levels > 0), where=is_split
    )
    return shares


def _prospects(rest: AgedState[LifeStage]) -> Array:
    """By age and node, a person's expected discounted time, utility and consumption to come (first axis)."""
    agent, found = rest.block.agent, np.zeros((3, *rest.mass.shape))
    floor = policy_of(rest.policy).problem.consumption_floor(_FLOOR_SHARE)
    for age, (stage, span) in reversed(list(enumerate(zip(rest.stages, agent.spans, strict=True)))):
        pulse()
        budget, utility, enjoyed = stage.flow.budget, stage.flow.utility, stage.controls["consumption"]
        felt = utility(enjoyed if utility.is_absolute else np.maximum(enjoyed, floor))
        # A step's flows are discounted from its middle. The moves see to deaths, so the later ones leave them out.
        found[:, age] = span * np.exp(-budget.discounts * span / 2) * np.array([0 * felt + 1, felt, enjoyed])
        if age + 1 < len(agent.spans):
            later = agent.step_expected(rest.stages, age, found[:, age + 1])
            found[:, age] += np.exp((budget.deaths - budget.discounts) * span) * later
    return found


def _gain(stage: LifeStage, prospects: Array, old: Array, new: Array) -> Array:
    """The rise in consumption, as a share, that takes those with these `prospects` from an `old` value to a `new`."""
    flow, (time, utility, consumption) = stage.flow, prospects
    if flow.recursion:
        # The value is in units of consumption, unless part of it is a bequest's.
        has_bequest = flow.spec.life is not None and flow.spec.life.bequest is not None
        return new / old - (math.nan if has_bequest else 1)
    return flow.utility.equivalent(utility / time, (utility + new - old) / time, consumption / time)
