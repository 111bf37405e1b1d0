"""Richardson extrapolation, which checks the order of convergence before it trusts it.

A scheme of order p has the value y(h) = y(0) + c h^p + ... at the step h. Solves at three steps give the observed
order, the limit y(0) and the error (Richardson, 1911; Roache, Verification and Validation in Computational Science and
Engineering, 1998). `python -m benchmarks honesty` measures how often these errors cover the truth.

This is the arithmetic for a steady state's grids, which `engine/refinement/levels.py` chooses and solves. A path's time
steps are extrapolated apart from it, by `Extrapolation` in `engine/transition/readout.py`.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import scipy

from bewley.numerics.arrays import Array

# Between these multiples of the scheme's own order, the observed order is taken to be it.
_NOMINAL = (0.7, 1.6)
# A scheme that mixes orders may show up to this much more than its highest.
_ABOVE_HIGHEST = 0.5
# A first-order scheme is also clean down to this order: a point mass on a uniform grid converges at 1/2.
SLOWEST = 0.4
# Where it is not clean, the error is this many times the largest change between grids.
_CAUTION = 2.0
# Convergence at the `SLOWEST` order leaves 1/(2^0.4 - 1) = 3.1 times the last change. Slower drift is given this.
_DRIFTING = 4.0
# The factors of safety on the last change and on the one before, for a scheme that beats its order.
_LAST_CHANGE, _EARLIER_CHANGE = 1.5, 0.5
# A correction is applied only if it is this many times its own doubt.
_CLEAR = 3
# A fitted line needs so many different steps, and a drift shows only if the longest is so many times the value's own.
_FEWEST_STEPS, _WIDE_RANGE = 4, 3
# No observed order outside this range can be clean, so it is not refined.
_PLAUSIBLE_ORDERS = (0.01, 20)


@dataclass(frozen=True, slots=True)
class ErrorEstimate:
    """The discretisation error of one figure."""

    error: float
    """How far the value is from the limit."""
    correction: float
    """What to add to the value to reach the limit. Zero unless convergence is clean."""
    order: float | None
    """The observed order of convergence, if it is clean."""
    doubt: float
    """How far the corrected value may still be from the limit."""


def richardson_estimate(
    steps: Sequence[float], values: Sequence[float], orders: tuple[int, int], of: int = 2
) -> ErrorEstimate:
    """Richardson's estimate of the error of `values[of]`.

    The observed order p solves (h0^p - h1^p)/(h1^p - h2^p) = (y1 - y0)/(y2 - y1). Convergence is clean if p is near the
    scheme's order, and the limit is then about y2 + (y2 - y1)/((h1/h2)^p - 1). Otherwise nothing is corrected, and the
    error is a multiple of the larger change.

    Args:
        steps: h0 > h1 > h2, in a nearly constant ratio.
        values: y0, y1 and y2, the figure at those steps.
        orders: the scheme's lowest and highest, which differ where only some of its terms are upwinded.
    """
    order, highest = orders
    first, second = values[1] - values[0], values[2] - values[1]
    ratio, rest = steps[1] / steps[2], values[2] - values[of]
    observed = _observed_order(steps, first / second) if first * second > 0 else math.nan
    slowest = SLOWEST if order == 1 else _NOMINAL[0] * order
    fastest = _NOMINAL[1] * order if highest == order else highest + _ABOVE_HIGHEST
    if not slowest <= observed <= fastest:
        error = abs(rest) + _CAUTION * max(abs(first), abs(second)) / (ratio**order - 1)
        return ErrorEstimate(error, 0.0, None, error)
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
    return ErrorEstimate(error, rest + remaining, observed, abs(remaining - richardson))


def superconvergent_estimate(
    steps: Sequence[float], values: Sequence[float], orders: tuple[int, int], of: int = 2
) -> ErrorEstimate:
    """Like `richardson_estimate`, for a scheme that often beats its order, and then has nothing to extrapolate."""
    steady = richardson_estimate(steps, values, orders, of)
    if steady.order is not None:
        return steady
    last, earlier = abs(values[2] - values[1]), abs(values[1] - values[0])
    error = abs(values[2] - values[of]) + max(_LAST_CHANGE * last, _EARLIER_CHANGE * earlier)
    # The error is NaN if any value is.
    return ErrorEstimate(error + 0 * steady.error, 0.0, orders[0], error)


def regression_estimate(
    smooth: ErrorEstimate, steps: Sequence[float], values: Sequence[float], highest: int = 1
) -> ErrorEstimate:
    """The error of `values[0]` by regression on the step, for convergence that kinks make noisy.

    Three nested grids can agree by chance. So the values at four or more `steps` are fitted by powers of the step up to
    the `highest`, with noise in proportion to the step. The intercept is the limit, and twice its standard error is the
    doubt (after Eça and Hoekstra, 2014). `smooth` is the `richardson_estimate` from three of the grids.
    """
    h, y = np.array(steps) / steps[0], np.array(values) - values[0]
    h, y = h[np.isfinite(y)], y[np.isfinite(y)]
    if len(set(h)) < _FEWEST_STEPS:
        return ErrorEstimate(smooth.error, 0.0, None, smooth.error)
    rising = h.argsort()
    changes, half = np.diff(y[rising]), abs(float(np.interp(2, h[rising], y[rising])))
    # A steady drift that hardly slows as the grid is refined is far from its limit, and no line finds that.
    is_monotone = (changes * changes[0] > 0).all()
    if is_monotone and h.max() > _WIDE_RANGE and abs(y[rising[-1]]) < (1 + 2**SLOWEST) * half:
        return ErrorEstimate(_DRIFTING * half, 0.0, None, _DRIFTING * half)
    models = [(1,)] if highest == 1 else [(1,), (2,), (1, 2)]
    doubt, correction, order = min(_fit(h, y, powers) for powers in models)
    if doubt < abs(correction) / _CLEAR:
        error = max(abs(correction) + doubt, smooth.error if smooth.order else 0)
        disagreement = abs(correction - smooth.correction) if smooth.order else 0.0
        return ErrorEstimate(error, correction, order, doubt + disagreement)
    return ErrorEstimate(abs(correction) + doubt, 0.0, None, abs(correction) + doubt)


def _fit(h: Array, y: Array, powers: tuple[int, ...]) -> tuple[float, float, float]:
    """Least squares on those `powers` of the step: the doubt about the limit, the limit, and the leading order."""
    (terms, weights), scaled = _regressors(tuple(h.tolist()), powers), y / h ** powers[0]
    left = scaled - terms @ (weights @ scaled)
    variance = float(left @ left) / max(len(h) - len(powers) - 1, 1e-9) * float(weights[0] @ weights[0])
    return _CAUTION * math.sqrt(variance), float(weights[0] @ scaled), float(powers[0])


@lru_cache(maxsize=8)
def _regressors(steps: tuple[float, ...], powers: tuple[int, ...]) -> tuple[Array, Array]:
    """With their pseudo-inverse. They are the same for every figure of a solve."""
    terms = np.array(steps)[:, None] ** (np.array([0, *powers]) - powers[0])
    return terms, np.linalg.pinv(terms)


def checked_against(own: ErrorEstimate, gap: float, better: ErrorEstimate) -> ErrorEstimate:
    """`own`, unless the value on a far better grid, which lies `gap` away and has its own estimate, contradicts it."""
    distance = gap + better.correction
    if abs(distance) <= own.error and abs(distance - own.correction) <= own.doubt + better.error:
        return own
    error, is_clear = abs(distance) + better.doubt, better.doubt < abs(distance) / _CLEAR
    return ErrorEstimate(error, distance * is_clear, None, better.doubt if is_clear else error)


def with_neighbours(gaps: Array, axes: tuple[int, ...] = (0,)) -> Array:
    """A gap between two solutions can pass through zero by chance, so each counts as no less than its neighbours."""
    return np.asarray(scipy.ndimage.maximum_filter(gaps, 3, axes=axes))


def _observed_order(steps: Sequence[float], shrinkage: float) -> float:
    """The p at which (h0^p - h1^p)/(h1^p - h2^p) is the `shrinkage`. A fixed point allows for unequal ratios."""
    coarse, fine = steps[0] / steps[1], steps[1] / steps[2]
    order = math.log(shrinkage) / math.log(fine)
    for _ in range(0 if coarse == fine else 4):
        if not _PLAUSIBLE_ORDERS[0] < order < _PLAUSIBLE_ORDERS[1]:
            break
        order = math.log(shrinkage * (1 - fine**-order) / (1 - coarse**-order)) / math.log(coarse)
    return order
