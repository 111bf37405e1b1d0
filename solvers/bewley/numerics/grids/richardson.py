"""Richardson extrapolation that checks the order of convergence before it trusts it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import scipy

from bewley.numerics.arrays import Array

# Between these multiples of the scheme's own order, the observed order is taken to be it.
_NOMINAL = (0.7, 1.6)
# A first-order scheme is also clean down to this order: a point mass on a uniform grid converges at 1/2.
SLOWEST = 0.4
# Where it is not clean, the error is this many times the largest change between grids.
_CAUTION = 2.0
_DRIFTING = 4.0


@dataclass(frozen=True, slots=True)
class Estimate:
    error: float
    """How far the value is from the limit."""
    correction: float
    """What to add to the value to reach the limit. Zero unless convergence is clean."""
    order: float | None
    """The observed order of convergence, if it is clean."""
    doubt: float
    """How far the corrected value may still be from the limit."""


def estimate(
    steps: Sequence[float], values: Sequence[float], orders: tuple[int, int], of: int = 2
) -> Estimate:
    """The error of `values[of]`, from three solves at steps that shrink in a nearly constant ratio.

    The scheme's `orders` are its lowest and its highest, which differ where only some of its terms are upwinded.
    """
    order, highest = orders
    first, second = values[1] - values[0], values[2] - values[1]
    ratio, rest = steps[1] / steps[2], values[2] - values[of]
    observed = _observed_order(steps, first / second) if first * second > 0 else math.nan
    if (
        not (SLOWEST if order == 1 else _NOMINAL[0] * order)
        <= observed
        <= (_NOMINAL[1] * order if highest == order else highest + 0.5)
    ):
        error = abs(rest) + _CAUTION * max(abs(first), abs(second)) / (ratio**order - 1)
        return Estimate(error, 0.0, None, error)
    if observed < _NOMINAL[0] * order:
        remaining = second / (ratio**observed - 1)
    else:
        # The scheme's own order holds, so the third solve can cancel the next term too.
        (a, b), (c, d) = ([steps[k + 1] ** p - steps[k] ** p for p in (order, order + 1)] for k in (0, 1))
        leading = (first * d - second * b) / (a * d - b * c)
        following = (second * a - first * c) / (a * d - b * c)
        remaining = -leading * steps[2] ** order - following * steps[2] ** (order + 1)
    richardson = second / (ratio ** min(max(observed, order), highest) - 1)
    # An order above the scheme's is luck, so the error does not rely on it.
    error = abs(rest) + max(abs(remaining), abs(richardson))
    return Estimate(error, rest + remaining, observed, abs(remaining - richardson))


def swift(steps: Sequence[float], values: Sequence[float], orders: tuple[int, int], of: int = 2) -> Estimate:
    """Like `estimate`, for a scheme that often converges faster than its order, and then has nothing to extrapolate."""
    steady = estimate(steps, values, orders, of)
    if steady.order is not None:
        return steady
    error = abs(values[2] - values[of]) + max(
        1.5 * abs(values[2] - values[1]), abs(values[1] - values[0]) / 2
    )
    return Estimate(error + 0 * steady.error, 0.0, orders[0], error)


def with_scatter(
    smooth: Estimate, steps: Sequence[float], values: Sequence[float], highest: int = 1
) -> Estimate:
    """The error of `values[0]` where kinks add noise, in proportion to the step, to convergence of up to that order.

    Three nested grids can agree by chance. A line through more, with the scatter about it, cannot so easily.
    """
    h, y = np.array(steps) / steps[0], np.array(values) - values[0]
    h, y = h[np.isfinite(y)], y[np.isfinite(y)]
    if len(set(h)) < 4:
        return Estimate(smooth.error, 0.0, None, smooth.error)
    rising = h.argsort()
    changes, half = np.diff(y[rising]), abs(float(np.interp(2, h[rising], y[rising])))
    # A steady drift that hardly slows as the grid is refined is far from its limit, and no line finds that.
    if (changes * changes[0] > 0).all() and h.max() > 3 and abs(y[rising[-1]]) < (1 + 2**SLOWEST) * half:
        return Estimate(_DRIFTING * half, 0.0, None, _DRIFTING * half)
    doubt, correction, order = min(
        _fit(h, y, powers) for powers in ([(1,)] if highest == 1 else [(1,), (2,), (1, 2)])
    )
    if doubt < abs(correction) / 3:
        error = max(abs(correction) + doubt, smooth.error if smooth.order else 0)
        disagreement = abs(correction - smooth.correction) if smooth.order else 0.0
        return Estimate(error, correction, order, doubt + disagreement)
    return Estimate(abs(correction) + doubt, 0.0, None, abs(correction) + doubt)


def _fit(h: Array, y: Array, powers: tuple[int, ...]) -> tuple[float, float, float]:
    """Least squares on those `powers` of the step: the doubt about the limit, the limit, and the leading order."""
    (terms, weights), scaled = _regressors(tuple(h.tolist()), powers), y / h ** powers[0]
    left = scaled - terms @ (weights @ scaled)
    variance = float(left @ left) / max(len(h) - len(powers) - 1, 1e-9) * float(weights[0] @ weights[0])
    return _CAUTION * math.sqrt(variance), float(weights[0] @ scaled), float(powers[0])


@lru_cache(maxsize=8)
def _regressors(steps: tuple[float, ...], powers: tuple[int, ...]) -> tuple[Array, Array]:
    """With their pseudo-inverse. They are the same for every scalar of a ladder."""
    terms = np.array(steps)[:, None] ** (np.array([0, *powers]) - powers[0])
    return terms, np.linalg.pinv(terms)


def against(own: Estimate, gap: float, better: Estimate) -> Estimate:
    """`own`, unless a value on a far better grid, which lies `gap` away and has its own estimate, belies it."""
    distance = gap + better.correction
    if abs(distance) <= own.error and abs(distance - own.correction) <= own.doubt + better.error:
        return own
    error, is_clear = abs(distance) + better.doubt, better.doubt < abs(distance) / 3
    return Estimate(error, distance * is_clear, None, better.doubt if is_clear else error)


def with_neighbours(gaps: Array, axes: tuple[int, ...] = (0,)) -> Array:
    """A gap between two solutions can pass through zero by chance, so each counts as no less than its neighbours."""
    return np.asarray(scipy.ndimage.maximum_filter(gaps, 3, axes=axes))


def _observed_order(steps: Sequence[float], shrinkage: float) -> float:
    """The p at which (h0^p - h1^p)/(h1^p - h2^p) is the `shrinkage`. A fixed point allows for unequal ratios."""
    coarse, fine = steps[0] / steps[1], steps[1] / steps[2]
    order = math.log(shrinkage) / math.log(fine)
    for _ in range(0 if coarse == fine else 4):
        if not 0.01 < order < 20:
            break
        order = math.log(shrinkage * (1 - fine**-order) / (1 - coarse**-order)) / math.log(coarse)
    return order
