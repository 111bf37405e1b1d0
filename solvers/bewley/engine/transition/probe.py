"""A path's steps tried on a tiny shock, whose response is known exactly.

Steps can agree with one another and still be wrong. Long ones damp a cycle. And where an input moves a market only
by way of other stocks, they can add a fast root on the wrong side, which leaves the path one motion too many.
"""

import math

import numpy as np

from bewley.engine.transition.given import Given
from bewley.engine.transition.newton import Bordering, Newton
from bewley.engine.transition.stacked import Stacked
from bewley.numerics.arrays import Array

# The shock's size: its second order is then 0.01% of it, and rounding less.
_TINY = 1e-4
# The share of the shock's own push that may be left in the equations, where a surplus motion is pinned.
_SLACK = 0.01
# A variable is judged as if it moved by at least this share of the one that moves most.
_LEAST_PEAK = 0.03


class Probe:
    """The first order of the `stacked` equations, in the exact second experiment, with their surplus motions pinned."""

    def __init__(self, stacked: Stacked) -> None:
        linear, self._dates = stacked.linear, stacked.dates
        assert linear.exact
        self._motion = linear.exact.motion
        given = Given.like(stacked.transition, linear.exact.forcing, stacked.timeline, _TINY)
        self._stacked = own = stacked.given(given)
        self._newton = newton = Newton(own)
        self._correction = _TINY * own.unforced(linear.exact.moments)
        still = stacked.given(Given.like(stacked.transition, linear.exact.forcing, stacked.timeline, 0.0))
        self._left = still.residual(still.at_rest, 0 * still.at_rest)
        """What the steady state's own tolerance leaves in the equations. It would swamp a tiny shock."""
        self._exact = self._motion.at(self._dates)[1] / own.sizes
        self._point = newton.first_order(self._correction, self._left)
        for _ in range(linear.surplus):
            pin = _roughness(self._found - self._exact)
            newton.border = newton.bordered(pin[None], _TINY * pin @ self._exact.ravel())
            self._point = newton.first_order(self._correction, self._left)

    @property
    def _found(self) -> Array:
        own = self._stacked
        return np.asarray(np.nan_to_num((self._point - own.at_rest) / own.sizes / _TINY, nan=1e100))

    def border(self, share: float) -> Bordering:
        """The same pins for that `share` of the task, each held where the exact first order has it."""
        like_task = self._motion.passing.at(self._dates)[0] / self._stacked.sizes
        border = self._newton.border
        return border._replace(targets=share * border.pins @ like_task.ravel())

    def miss(self) -> float:
        """The largest share of a variable's peak by which the steps miss the exact response."""
        own, exact, found = self._stacked, self._exact, self._found[:, :-1]
        if own.linear.surplus:
            left, push = (
                self._newton.scales * (own.residual(x, self._correction) - self._left)
                for x in (self._point, own.at_rest)
            )
            if not np.abs(left).sum() <= _SLACK * np.abs(push).sum():
                return math.inf
        # A step's value belongs to some date within it.
        gaps = np.abs(found - found.clip(*np.sort([exact[:, :-1], exact[:, 1:]], axis=0)))
        peaks = np.abs(exact).max(axis=1)
        return float((gaps.max(axis=1) / (peaks + _LEAST_PEAK * peaks.max() + _TINY)).max())


def _roughness(motion: Array) -> Array:
    """The unit pin that measures how much of a `motion` a path has, by their second differences."""
    bends = np.diff(motion[:, :-1] / np.abs(motion).max(), 2)
    pin = np.pad(np.diff(np.pad(bends, ((0, 0), (2, 2))), 2), ((0, 0), (0, 1))).ravel()
    return np.asarray(pin / (np.linalg.norm(pin) + 1e-300))
