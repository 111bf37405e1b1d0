"""Which cohorts gain from a path, in the consumption that is left to them."""

import math

import numpy as np

from bewley.blocks.ages import AgedState
from bewley.blocks.landing import Landing
from bewley.blocks.savers.life import LifeStage
from bewley.blocks.welfare import NO_GAIN
from bewley.numerics.arrays import Array
from bewley.runtime.progress import pulse
from bewley_client.results.tree import Tree


def cohort_welfare(
    before: AgedState[LifeStage], first: AgedState[LifeStage], landing: Landing, newborn: Array
) -> Tree:
    """The compensating rise in consumption, by date of birth and over those alive at t = 0.

    These were in the steady state `before`, and the `landing` took them to the path's `first` date. `newborn` is the
    mean value of the cohort born at each date. Gains are measured against the old equilibrium, at the same age.
    """
    stage, spans = before.stages[0], before.block.agent.spans
    alive = before.mass.sum(axis=(1, 2))
    old, new = (mean_values(state) for state in (before, first))
    prospects = _prospects(before)
    living = _gain(stage, prospects, old, new)
    unborn = _gain(stage, prospects[:, :1], old[:1], newborn[1:])
    pooled = _gain(stage, prospects @ alive[:, None], old @ alive[:, None], new @ alive[:, None])
    was, becomes = (np.array([each.shown_value for each in state.stages]) for state in (before, first))
    becomes = landing.read(becomes)
    return {
        "mean_gain": float(living @ alive),
        "utilitarian_gain": float(pooled[0]),
        "share_gaining": float(before.mass[becomes - was > NO_GAIN * np.abs(becomes)].sum()),
        "by_cohort": {
            "birth": spans[0] * np.arange(1 - len(spans), len(newborn)),
            "gain": np.append(living[::-1], unborn),
        },
    }


def mean_values(state: AgedState[LifeStage]) -> Array:
    return np.array([stage.mean_value(mass) for stage, mass in zip(state.stages, state.mass, strict=True)])


def _prospects(rest: AgedState[LifeStage]) -> Array:
    """By age (columns), a person's expected discounted time, utility and consumption to come (rows)."""
    span, flows, patience = rest.block.agent.spans[0], [], []
    for stage in rest.stages:
        budget, enjoyed = stage.flow.budget, stage.controls["consumption"]
        # A step's flows are discounted from its middle. The moves see to deaths, so `patience` leaves them out.
        weights = span * np.exp(-budget.discounts * span / 2)
        flows.append(weights * np.array([np.ones(enjoyed.shape), stage.flow.utility(enjoyed), enjoyed]))
        patience.append(np.exp((budget.deaths - budget.discounts) * span))
    found = np.zeros((3, len(flows)))
    for start, cohort in enumerate(rest.mass):
        pulse()
        mass = cohort / cohort.sum()
        for age in range(start, len(flows)):
            is_held = mass > 0
            found[:, start] += flows[age][:, is_held] @ mass[is_held]
            mass = rest.block.agent.step_forward(rest.stages, age, mass * patience[age])[1]
    return found


def _gain(stage: LifeStage, prospects: Array, old: Array, new: Array) -> Array:
    """The rise in consumption, as a share, that takes those with these `prospects` from an `old` value to a `new`."""
    flow, (time, utility, consumption) = stage.flow, prospects
    if flow.recursion:
        # The value is in units of consumption, unless part of it is a bequest's.
        has_bequest = flow.spec.life is not None and flow.spec.life.bequest is not None
        return new / old - (math.nan if has_bequest else 1)
    return flow.utility.equivalent(utility / time, (utility + new - old) / time, consumption / time)
