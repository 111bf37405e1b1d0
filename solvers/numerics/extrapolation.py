"""Richardson extrapolation that checks the order of convergence before it trusts it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

# The observed order counts as clean between these multiples of the scheme's own. A point mass on a uniform
# grid converges at half the order.
_CLEAN = (0.4, 1.6)
# Where it is not clean, the error is this many times the largest change between grids, scaled to first order.
_CAUTION = 2.0


@dataclass(frozen=True, slots=True)
class Estimate:
    error: float
    """How far the value is from the limit."""
    correction: float
    """What to add to the value to reach the limit. Zero unless convergence is clean."""
    order: float | None
    """The observed order of convergence, if it is clean."""


def estimate(steps: Sequence[float], values: Sequence[float], order: float, of: int = 2) -> Estimate:
    """The error of `values[of]`, from three solves at steps that shrink in a nearly constant ratio."""
    first, second = values[1] - values[0], values[2] - values[1]
    ratio, rest = steps[1] / steps[2], values[2] - values[of]
    if first * second > 0:
        observed = _observed_order(steps, first / second)
        if _CLEAN[0] * order <= observed <= _CLEAN[1] * order:
            correction = rest + second / (ratio**observed - 1)
            # An order above the scheme's is luck, so the error does not rely on it.
            return Estimate(
                abs(rest) + abs(second) / (ratio ** min(observed, order) - 1), correction, observed
            )
    return Estimate(abs(rest) + _CAUTION * max(abs(first), abs(second)) / (ratio - 1), 0.0, None)


def _observed_order(steps: Sequence[float], shrinkage: float) -> float:
    """The p at which (h0^p - h1^p)/(h1^p - h2^p) is the `shrinkage`. A fixed point allows for unequal ratios."""
    coarse, fine = steps[0] / steps[1], steps[1] / steps[2]
    order = math.log(shrinkage) / math.log(fine)
    for _ in range(0 if coarse == fine else 4):
        if not 0.01 < order < 20:
            break
        order = math.log(shrinkage * (1 - fine**-order) / (1 - coarse**-order)) / math.log(coarse)
    return order
