"""Agents who are indifferent between two steady states at one price, and are split between them."""

from dataclasses import replace

import numpy as np
import scipy

from bewley.blocks.block import BlockState
from bewley.numerics.markov.one_axis import OneAxisGenerator


def mixed_masses(own: BlockState, other: BlockState, weight: float) -> tuple[BlockState, float]:
    """`own` with that `weight` on the `other`'s distribution; and how much of the mass would then move on."""
    mass = own.mass + weight * (other.mass - own.mass)
    moved = own.policy.generator.long_run(mass, own.block.spec.discount_rate) - mass
    return replace(own, mass=mass), float(np.abs(moved).sum())


def mixed_policies(own: BlockState, other: BlockState, odds: float) -> BlockState:
    """The steady state where agents follow the `other`'s policy with those log `odds`.

    Only moves along one axis are mixed. Other agents keep their `own`.
    """
    first, second = own.policy.generator, other.policy.generator
    if not (isinstance(first, OneAxisGenerator) and isinstance(second, OneAxisGenerator)):
        return own
    weights = scipy.special.expit([-odds, odds])
    down = np.tensordot(weights, (first.down, second.down), 1)
    up = np.tensordot(weights, (first.up, second.up), 1)
    controls = {
        name: np.tensordot(weights, (x, other.policy.controls[name]), 1)
        for name, x in own.policy.controls.items()
    }
    policy = replace(own.policy, generator=replace(first, down=down, up=up), controls=controls)
    return replace(own, policy=policy, mass=own.block.agent.long_run(policy))
