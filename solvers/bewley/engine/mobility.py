"""The chances of moving between equal groups of wealth. Whoever dies is followed by the newborn in their place."""

import numpy as np

from bewley.blocks.block import BlockState
from bewley.numerics.arrays import Array
from bewley.runtime.progress import Monitor
from bewley.specs.options import Mobility


def mobility(state: BlockState, options: Mobility, monitor: Monitor) -> Array:
    """The chance of being in each group after the period (columns), for those in each group now (rows)."""
    wealth = np.broadcast_to(state.block.wealth(state), state.mass.shape)
    groups = _shares(wealth, state.mass, options.groups)
    flows = np.maximum(state.block.flows_between(state, groups, options.period, monitor), 0)
    return np.asarray(flows / flows.sum(axis=1, keepdims=True))


def _shares(wealth: Array, mass: Array, groups: int) -> Array:
    """The share of each node that belongs to each group. Those with the same wealth are split alike."""
    level = np.unique(wealth.ravel(), return_inverse=True)[1]
    edges = np.r_[0, np.bincount(level, mass.ravel()).cumsum()]
    edges *= groups / edges[-1]
    low, width = np.minimum(edges[:-1], groups - 1e-9), np.maximum(np.diff(edges), 1e-10)
    below = ((np.arange(groups + 1)[:, None] - low) / width).clip(0, 1)
    below[-1] = 1
    return np.reshape(np.diff(below, axis=0)[:, level], (groups, *mass.shape))
