"""What a sample of the controls says of a control problem's reward and noise."""

from typing import NamedTuple

import numpy as np

from bewley.numerics.arrays import Array
from bewley.numerics.hjb.hamiltonian_maximum import HAMILTONIAN, REWARD, power_of, varying_part
from bewley.numerics.hjb.residuals import SLACK
from bewley.numerics.jit import kernel

# The typical reward is a median over about so many nodes.
_MEDIAN_OF = 64


class SampleSummary(NamedTuple):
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
def closed_form_samples(terms: Array, powers: Array, bounds: Array) -> Array:
    """Samples for `summary`, from those fields of `ControlTables`.

    The controls are all at their lower bounds, halfway, at their upper bounds, and as near zero as they can be.
    """
    formulas, nodes = terms.shape[1:]
    count = 3
    for k in range(nodes):
        for j in range(len(powers)):
            count = 4 if bounds[k, j, 0] < 0 < bounds[k, j, 1] else count
    samples, u, raised = np.empty((formulas, count, nodes)), np.empty(nodes), np.empty(nodes)
    for n in range(count):
        for formula in range(formulas):
            for k in range(nodes):
                samples[formula, n, k] = terms[0, formula, k]
        for j in range(len(powers)):
            last, power = np.nan, np.nan
            for k in range(nodes):
                low, high = bounds[k, j, 0], bounds[k, j, 1]
                u[k] = (1 - n / 2) * low + n / 2 * high if n < 3 else min(max(0.0, low), high)
                if u[k] != last:  # bounds are often the same at every node, and powers are dear
                    last, power = u[k], power_of(u[k], powers[j])
                raised[k] = power
            for formula in range(formulas):
                for k in range(nodes):
                    samples[formula, n, k] += varying_part(terms, j, formula, k, u[k], raised[k])
    return samples


@kernel
def are_finite(terms: Array) -> bool:
    flat, others = terms.reshape(-1), 0
    for k in range(len(flat)):
        others += not abs(flat[k]) < np.inf
    return others == 0


@kernel
def summary(samples: Array) -> tuple[np.ndarray, bool, float, float, int, int]:
    """The fields of `SampleSummary`, from the reward, drifts and variances as (formula, sample, flat node).

    A sample in which one of them is not finite becomes NaN in all.
    """
    formulas, count, nodes = samples.shape
    axes, unbounded, unusable = formulas // 2, -1, -1
    is_noisy, has_noise, largest = np.ones((axes, nodes), np.bool_), False, 0.0
    total, smallest, best = np.empty(nodes), np.full(nodes, np.inf), np.full(nodes, -np.inf)
    sizes = np.zeros(nodes)
    for n in range(count):
        reward = samples[0, n]
        for k in range(nodes):
            total[k] = 0.0
        for formula in range(formulas):
            row = samples[formula, n]
            for k in range(nodes):
                total[k] += row[k]
        lost = 0
        for k in range(nodes):
            is_finite, size = abs(total[k]) < np.inf, abs(reward[k])
            smallest[k] = size if is_finite & (size < smallest[k]) else smallest[k]
            best[k] = reward[k] if is_finite & (reward[k] > best[k]) else best[k]
            sizes[k] = size if is_finite & (size > sizes[k]) else sizes[k]
            lost += not is_finite
        for k in range(nodes if lost else 0):
            if abs(total[k]) < np.inf:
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
        largest = sizes[k] if sizes[k] > largest else largest
    return is_noisy, has_noise, largest, _middle(smallest) + abs(_middle(best)), unbounded, unusable


@kernel
def flow_sizes(outcomes: Array, typical: float) -> tuple[Array, bool, float]:
    """From the best `outcomes`: the size of each node's flows, whether any node has no outcome, and the best reward."""
    sizes, has_stuck, largest = np.empty(outcomes.shape[1]), False, -np.inf
    for k in range(len(sizes)):
        reward, total = outcomes[REWARD, k], outcomes[HAMILTONIAN, k]
        is_stuck = total == -np.inf
        sizes[k] = 1.0 if is_stuck else abs(reward) + abs(total - reward) + SLACK * typical
        has_stuck |= is_stuck
        largest = reward if (reward > largest) & (not is_stuck) else largest
    return sizes, has_stuck, largest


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
