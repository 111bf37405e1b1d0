"""What a sample of the controls says of a control problem's reward and noise."""

from typing import NamedTuple

import numpy as np

from bewley.numerics.arrays import Array
from bewley.numerics.jit import kernel

# The typical reward is a median over about so many nodes.
_MEDIAN_OF = 64


class Sampled(NamedTuple):
    is_noisy: np.ndarray
    """By axis and flat node, whether there is noise whatever the controls."""
    has_noise: bool
    """Whether there is any at all."""
    largest: float
    """The largest reward, in size."""
    typical: float
    """A typical one, in size."""
    unbounded: int
    """The first flat node with a reward of plus infinity, or -1."""
    unusable: int
    """The first flat node at which no sample is finite, or -1."""


@kernel
def summary(samples: Array) -> tuple[np.ndarray, bool, float, float, int, int]:
    """The fields of `Sampled`, from the reward, drifts and variances as (formula, sample, flat node).

    A sample in which one of them is not finite becomes NaN in all.
    """
    formulas, count, nodes = samples.shape
    axes, unbounded, unusable = formulas // 2, -1, -1
    is_noisy, has_noise, largest = np.ones((axes, nodes), np.bool_), False, 0.0
    total, smallest, best = np.empty(nodes), np.full(nodes, np.inf), np.full(nodes, -np.inf)
    for n in range(count):
        reward = samples[0, n]
        for k in range(nodes):
            total[k] = 0.0
        for formula in range(formulas):
            row = samples[formula, n]
            for k in range(nodes):
                total[k] += row[k]
        for k in range(nodes):
            if abs(total[k]) < np.inf:
                smallest[k], best[k] = min(smallest[k], abs(reward[k])), max(best[k], reward[k])
                largest = max(largest, abs(reward[k]))
                continue
            if reward[k] == np.inf and not 0 <= unbounded < k:
                unbounded = k
            for formula in range(formulas):
                samples[formula, n, k] = np.nan
        for axis in range(axes):
            variance, noisy = samples[1 + axes + axis, n], is_noisy[axis]
            for k in range(nodes):
                noisy[k] &= variance[k] != 0
                has_noise |= variance[k] > 0
    for k in range(nodes - 1, -1, -1):
        unusable = k if best[k] == -np.inf else unusable
    return is_noisy, has_noise, largest, _middle(smallest) + abs(_middle(best)), unbounded, unusable


@kernel
def _middle(x: Array) -> float:
    """The median of a sample of `x`."""
    step = len(x) // _MEDIAN_OF + 1
    some = np.empty((len(x) - 1) // step + 1)
    # Sorted by insertion, since numba's own sort takes seconds to compile.
    for k in range(len(some)):
        place, new = k, x[k * step]
        while place and some[place - 1] > new:
            some[place] = some[place - 1]
            place -= 1
        some[place] = new
    return float(some[len(some) // 2])
