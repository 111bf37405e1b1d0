"""The range in which a market's price must lie, and the scale on which it is searched for."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import scipy

from bewley.numerics.arrays import Array

# The search goes this far, on its own scale: to within about 1e-8 of the range's ends.
REACH = 18.0


@dataclass(frozen=True, slots=True)
class Market:
    """A price strictly between `low` and `high`.

    Supply or demand tends to explode at those ends, so the price is searched for by its position: the log of its
    distances from them. Excess supply is then close to a straight line.
    """

    low: float
    high: float
    unit: float
    """A typical distance from `high`; or from `low`, where there is no highest price."""
    scale: Callable[[Mapping[str, float]], float]
    """At the economy's values, what divides its equation to give an excess supply that rises and is above -1."""

    def price(self, position: float) -> float:
        if self.high == math.inf:
            return self.low + self.unit * math.exp(position)
        return self.high - 1 / (math.exp(position) / self.unit + 1 / (self.high - self.low))

    def position(self, price: float) -> float:
        if not self.low < price < self.high:
            return 0.0
        if self.high == math.inf:
            return math.log((price - self.low) / self.unit)
        return math.log(self.unit * (1 / (self.high - price) - 1 / (self.high - self.low)) or 1.0)

    def narrowed(self, margin: Callable[[Array], Array]) -> Self | None:
        """The highest stretch of prices on which `margin` is not negative, or None if there is none."""
        prices = self.high - 1 / (_SCAN / self.unit + 1 / (self.high - self.low))
        allowed = margin(prices) >= 0
        if allowed.all():
            return self
        if not allowed.any():
            return None

        def edge(k: int) -> float:
            return float(
                scipy.optimize.brentq(
                    lambda p: float(margin(np.array(p))), prices[k], prices[k + 1], xtol=1e-300
                )
            )

        last = np.flatnonzero(allowed)[-1]
        barred = np.flatnonzero(~allowed[:last])
        low = edge(barred[-1]) if barred.size else self.low
        high = edge(last) if last < len(prices) - 1 else self.high
        return replace(self, low=low, high=high, unit=min(self.unit, high - low))


_SCAN = np.exp(np.linspace(-REACH, REACH, 145))


def straightened(excess: float) -> float:
    """The logarithm straightens supply's explosion; the factor keeps it finite when nobody saves."""
    return math.log1p(0.99 * max(excess, -1)) / 0.99
