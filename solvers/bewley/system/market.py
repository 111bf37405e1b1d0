"""The range in which a market's price must lie, and the scale on which it is searched for."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Self, TypeVar

import numpy as np

from bewley.numerics.arrays import Array

_Factor = TypeVar("_Factor", float, Array)

# The search goes this far, on its own scale: to within about 1e-8 of the range's ends.
REACH = 18.0
# Distances from 1e-8 to 1e8 times a typical one, each 28% further than the last.
DISTANCES: Array = np.exp(np.linspace(-REACH, REACH, 145))
# The middle of a search's scale is kept from an end of the range by this share of the price's size, or of the range.
_CLEARANCE = 0.2


@dataclass(frozen=True, slots=True)
class Market:
    """A price strictly between `low` and `high`, of which one may be infinite.

    Supply or demand tends to explode at those ends, so the price is searched for by its position: the log of its
    distances from them. Excess supply is then close to a straight line.
    """

    low: float
    high: float
    unit: float
    """A typical distance from `high`; or from `low`, where there is no highest price."""
    scale: Callable[[Mapping[str, float]], float] | None = None
    """At the economy's values, what divides its equation to give an excess supply that rises and is above -1.

    Without it, the search finds the equation's size and direction for itself.
    """
    is_admitted: bool = False
    """Whether agents are known to have a steady state at every such price. Otherwise they are asked."""

    @classmethod
    def around(cls, guess: float, size: float, low: float, high: float) -> Self:
        """The market whose position 0 is at the `guess`, or a little inside an end. `size` is a typical price."""
        above, below = (
            _CLEARANCE * min(max(abs(end), size), high - low) if math.isfinite(end) else 0.0
            for end in (low, high)
        )
        middle = min(max(guess, low + above), high - below)
        unit = middle - low if high == math.inf else 1 / (1 / (high - middle) - 1 / (high - low))
        return cls(low, high, unit)

    def price(self, position: float) -> float:
        return self.price_by(math.exp(position))

    def price_by(self, factor: _Factor) -> _Factor:
        """The price whose position is the log of that `factor`."""
        if self.high == math.inf:
            return self.low + self.unit * factor
        return self.high - 1 / (factor / self.unit + 1 / (self.high - self.low))

    def position(self, price: float) -> float:
        if not self.low < price < self.high:
            return 0.0
        if self.high == math.inf:
            return math.log((price - self.low) / self.unit)
        return math.log(self.unit * (1 / (self.high - price) - 1 / (self.high - self.low)) or 1.0)

    def straightened(self, excess: float) -> float:
        """A logarithm straightens supply's explosion. The factor 0.99 keeps it finite when nobody saves."""
        return math.log1p(0.99 * max(excess, -1)) / 0.99 if self.scale else math.asinh(excess)
