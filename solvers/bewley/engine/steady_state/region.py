"""Where to look for an unknown's other equilibria: in its range, or else around its guess and the value found."""

from typing import NamedTuple

import numpy as np

from bewley.engine.steady_state.diagnosis import ON_THE_END
from bewley.engine.steady_state.residuals import SteadyState
from bewley.numerics.arrays import Array

# Below this size a variable may be a rate or a gap, which can have either sign. A larger one is a level.
_RATE = 0.25
# Searches start up to this many times nearer to zero, or further from it. A root may lie three times further still.
_FACTOR, _BEYOND = 10.0, 3.0


class Region(NamedTuple):
    low: float
    high: float
    bounds: tuple[float, float]
    """Between which a root counts."""
    is_given: bool
    """Whether it is the user's own range."""

    @classmethod
    def of(cls, steady: SteadyState, name: str) -> "Region":
        system, x = steady.problem.system, float(steady.point[steady.problem.columns[name]])
        if name in system.ranges:
            low, high = system.ranges[name]
            slack = ON_THE_END * (high - low)
            return cls(low, high, (low - slack, high + slack), True)
        least, most = sorted([abs(x), abs(system.guess[name])])
        top = max(_FACTOR * most, 1.0)
        if x * system.guess[name] <= 0:
            return cls(-top, top, (-_BEYOND * top, _BEYOND * top), False)
        near = least / _FACTOR if abs(x) >= _RATE else -_RATE
        if x > 0:
            return cls(near, top, (min(near, 0), _BEYOND * top), False)
        return cls(-top, -near, (-_BEYOND * top, -min(near, 0)), False)

    def holds(self, x: float) -> bool:
        return self.bounds[0] <= x <= self.bounds[1]

    def spread(self, shares: Array) -> Array:
        """Points from one end, at a share of 0, to the other. They crowd toward zero unless the range is narrow."""
        if self.low * self.high > 0:
            return np.asarray(self.low * (self.high / self.low) ** shares)
        # Even up to a tenth of a given range, and geometric beyond.
        unit = (self.high - self.low) / (_FACTOR if self.is_given else _FACTOR**2.5)
        low, high = np.arcsinh([self.low / unit, self.high / unit])
        return np.asarray(unit * np.sinh(low + shares * (high - low)))

    def outward(self, x: float, count: int) -> tuple[Array, Array]:
        """So many points on each side of `x`, from near it to the ends."""
        if not self.is_given and self.low * self.high > 0:
            powers = np.geomspace(0.35, 1, count)
            return x * (self.low / x) ** powers, x * (self.high / x) ** powers
        shares = np.linspace(0, 1, count + 1)[1:] if self.is_given else np.geomspace(0.15, 1, count)
        return x + (self.low - x) * shares, x + (self.high - x) * shares
