"""The chances of moving between equal groups of wealth. Whoever dies is followed by the newborn in their place."""

import math

import numpy as np

from bewley.blocks.block import BlockState
from bewley.blocks.stages import Stage
from bewley.numerics.arrays import Array
from bewley.numerics.markov.forward import expected_total
from bewley.runtime.progress import Monitor
from bewley.specs.options import Mobility
from bewley.specs.spec import Expense

# The error in time is then far below the grid's.
_STEPS = {Expense.LOW: 60, Expense.HIGH: 12}


def mobility(state: BlockState, options: Mobility, monitor: Monitor) -> Array:
    report = state.block.report
    if stages := report.stages(state):
        return _over_ages(stages, options, monitor)
    shares = _shares(np.broadcast_to(report.wealth(), state.mass.shape), state.mass, options.groups)
    generator, steps, later = report.motion(state), _STEPS[state.block.spec.expense], []
    for share in shares[:-1]:
        monitor.count("mobility")
        later.append(expected_total(generator, 0 * share, options.period, steps, share))
    return _chances(shares * state.mass, np.array([*later, 1 - np.sum(later, axis=0)]))


def _shares(wealth: Array, mass: Array, groups: int) -> Array:
    """The share of each node that belongs to each group. Those with the same wealth are split alike."""
    level = np.unique(wealth.ravel(), return_inverse=True)[1]
    edges = np.r_[0, np.bincount(level, mass.ravel()).cumsum()]
    edges *= groups / edges[-1]
    low, width = np.minimum(edges[:-1], groups - 1e-9), np.maximum(np.diff(edges), 1e-10)
    below = ((np.arange(groups + 1)[:, None] - low) / width).clip(0, 1)
    below[-1] = 1
    return np.reshape(np.diff(below, axis=0)[:, level], (groups, *mass.shape))


def _chances(masses: Array, shares: Array) -> Array:
    flows = np.maximum(masses.reshape(len(masses), -1) @ shares.reshape(len(shares), -1).T, 0)
    return np.asarray(flows / flows.sum(axis=1, keepdims=True))


def _over_ages(stages: list[Stage], options: Mobility, monitor: Monitor) -> Array:
    """Mobility over a finite life. Between whole steps of age, the chances are interpolated."""
    mass = np.array([each.mass for each in stages])
    wealth = np.array([each.columns["a"] for each in stages])
    shares = _shares(np.broadcast_to(wealth, mass.shape), mass, options.groups)
    steps = options.period / stages[1].time if len(stages) > 1 else 0.0
    masses = shares * mass
    found = [_chances(masses, shares)] * 2
    for _ in range(math.ceil(steps - 1e-9)):
        for group in masses:
            monitor.count("mobility")
            total = group.sum()
            for age in reversed(range(len(stages) - 1)):
                group[age + 1] = group[age]
                for move in stages[age].moves:
                    group[age + 1] = move(group[age + 1])
            group[0] = (total - group[1:].sum()) * mass[0]
        found = [found[1], _chances(masses, shares)]
    return found[1] + (math.ceil(steps - 1e-9) - steps) * (found[0] - found[1])
