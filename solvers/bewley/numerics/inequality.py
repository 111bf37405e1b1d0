"""The Gini coefficient, the Lorenz curve and quantiles of a distribution on nodes."""

import numpy as np

from bewley.numerics.arrays import Array
from bewley.numerics.jit import inlined, kernel
from bewley.numerics.simd import LANES, load, store, vector_of

# A mean below this share of the mean absolute value is zero, as far as market clearing can tell.
ZERO_MEAN = 1e-5
# Beyond so many nodes, amounts are put in bins and not sorted, if that lowers the Gini by less than the last figure.
_MOST_SORTED, _BINS, _HARMLESS = 30_000, 16_384, 3e-7
# Half the mean absolute difference is at most 1/sqrt(3) of the standard deviation (Glasser, 1962). Rounded up.
_GLASSER = 0.6
_BATCH = 1024
# A key to sort by has three digits of 11 bits, above the bits of its index.
_DIGIT, _INDEX = 2**11, np.uint64(2**30 - 1)


@kernel
def _ranked(amounts: Array, mass: Array) -> tuple[Array, Array]:
    """The amounts that have mass, in rising order, and their mass.

    It is a radix sort on the leading 33 bits of each amount less the least. Amounts that share seven digits are tied.
    """
    count, least = 0, np.inf
    keys = np.empty(len(amounts), np.uint64)
    for k in range(len(amounts)):
        keys[count] = k
        count += mass[k] != 0
        least = min(least, amounts[k])
    moved = np.empty(count, np.uint64)
    starts = np.zeros((3, _DIGIT), np.uint32)
    for k in range(count):
        keys[k] |= np.float64(amounts[keys[k]] - least).view(np.uint64) & ~_INDEX
        for place in range(3):
            starts[place, _digit(keys[k], place)] += 1
    for place in range(3):
        total = 0
        for digit in range(_DIGIT):
            starts[place, digit], total = total, total + starts[place, digit]
        for k in range(count):
            moved[starts[place, _digit(keys[k], place)]] = keys[k]
            starts[place, _digit(keys[k], place)] += 1
        keys, moved = moved, keys
    rising, held = np.empty(count), np.empty(count)
    for k in range(count):
        rising[k], held[k] = amounts[keys[k] & _INDEX], mass[keys[k] & _INDEX]
    return rising, held


@inlined
def _digit(key: np.uint64, place: int) -> np.uint64:
    return (key >> np.uint64(30 + 11 * place)) & np.uint64(_DIGIT - 1)


@kernel
def rising_gini(amounts: Array, mass: Array) -> float:
    """The `gini` of `amounts` that are already in rising order."""
    held = area = absolute = 0.0
    for k in range(len(mass)):
        share = mass[k] * amounts[k]
        area += mass[k] * (2 * held + share)
        held += share
        absolute += abs(share)
    return 1 - area / held if held > ZERO_MEAN * absolute else np.nan


@kernel
def _pooled(amounts: Array, mass: Array) -> tuple[Array, Array, float]:
    """The mean and the mass in each bin, and a bound on what binning takes off the Gini. Bins widen with the amount."""
    low, high = _span(amounts, mass)
    # Each bin's mass, and its sums of amounts and of their squares.
    sums, per_width = np.zeros((_BINS, LANES)), 1 / (high - low + 1e-300)
    places = np.empty(_BATCH, np.int32)
    for start in range(0, len(mass), _BATCH):
        own, held = amounts[start : start + _BATCH], mass[start : start + _BATCH]
        for k in range(len(own)):
            share = (own[k] - low) * per_width
            places[k] = np.int32(np.sqrt(np.sqrt(min(share, 1.0) if share > 0 else 0.0)) * (_BINS - 1))
        for k in range(len(own)):
            at = places[k] * LANES
            store(sums, at, load(sums, at) + vector_of(1.0, own[k], own[k] * own[k], 0.0) * held[k])
    loss, total = 0.0, 1e-300
    for k in range(_BINS):
        loss += sums[k, 0] * np.sqrt(max(sums[k, 0] * sums[k, 2] - sums[k, 1] ** 2, 0.0))
        total += sums[k, 1]
    return sums[:, 1] / (sums[:, 0] + 1e-300), sums[:, 0].copy(), _GLASSER * loss / abs(total)


@kernel
def _span(amounts: Array, mass: Array) -> tuple[float, float]:
    """The least and the greatest amount that has mass."""
    low, high = np.inf, -np.inf
    for k in range(len(mass)):
        if mass[k] > 0 and not low <= amounts[k] <= high:
            low, high = min(low, amounts[k]), max(high, amounts[k])
    return low, high


def gini(amounts: Array, mass: Array) -> float:
    """The Gini coefficient, E|x - x'| / (2 E x), of `amounts` with a `mass` of the same shape that sums to 1.

    Debt can take it above 1. It is NaN unless the mean is positive.
    """
    if amounts.size > _MOST_SORTED:
        means, people, loss = _pooled(amounts.ravel(), mass.ravel())
        if loss < _HARMLESS:
            return rising_gini(means, people)
    return rising_gini(*_ranked(amounts.ravel(), mass.ravel()))


@kernel
def lorenz(amounts: Array, mass: Array, population: Array) -> Array:
    """The share of the total held by each poorest share of the `population`. Both it and `amounts` rise.

    A node that straddles a share is split in proportion. NaN unless the mean is positive.
    """
    everyone = total = absolute = 0.0
    for k in range(len(mass)):
        everyone += mass[k]
        total += amounts[k] * mass[k]
        absolute += abs(amounts[k]) * mass[k]
    shares = np.full(len(population), np.nan)
    if total > ZERO_MEAN * absolute:
        k, people, held = 0, 0.0, 0.0
        for point in range(len(population)):
            while k < len(mass) - 1 and people + mass[k] <= population[point] * everyone:
                k, people, held = k + 1, people + mass[k], held + amounts[k] * mass[k]
            shares[point] = (held + amounts[k] * (population[point] * everyone - people)) / total
    return shares


def quantiles(amounts: Array, mass: Array, probabilities: Array) -> Array:
    """The least of the rising `amounts` at which the distribution function reaches each probability."""
    return amounts[np.maximum.accumulate(mass.cumsum()[:-1]).searchsorted(probabilities)]
