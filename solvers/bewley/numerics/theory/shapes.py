"""The shape of a function that a user wrote, read from its values."""

from collections.abc import Callable

import numpy as np

from bewley.numerics.arrays import Array

# A difference is rounding if it is below this share of the values, or a change of slope below that of the slope.
_ROUNDING, _SLOPE_ROUNDING = 1e-12, 1e-9
# Stocks in any unit, 1.2% apart.
_STOCKS = np.geomspace(1e-24, 1e24, 9601)
# Below this stock, rounding can make a formula such as log(1 + k) a staircase.
_STAIRCASE = 1e-9


def last_nonconcavity(x: Array, values: Array) -> float | None:
    """The largest `x` at which the slope of the `values` rises. The first axis of both goes with `x`."""
    steps = np.diff(x, axis=0)
    slopes = np.diff(values, axis=0) / steps
    rounding = _ROUNDING * np.abs(values).max(axis=0) / steps
    rises = np.diff(slopes, axis=0) > rounding[1:] + _SLOPE_ROUNDING * np.abs(slopes[1:])
    is_convex = rises.reshape(len(x) - 2, -1).any(axis=1)
    return float(x.ravel()[2:][is_convex][-1]) if is_convex.any() else None


def golden_rule_stocks(production: Callable[[Array], Array], cost: float) -> list[float]:
    """The stocks at which the marginal product falls through the `cost`, in increasing order, each within 1.2%.

    At a cost of rho + delta this is the modified golden rule: the stable steady states of the growth model. With
    increasing returns there can be several (Skiba, 1978).
    """
    output = production(_STOCKS)
    gains = np.diff(output) - cost * np.diff(_STOCKS)
    is_clear = np.abs(gains) > _ROUNDING * np.abs(output[1:])
    stocks, gains = _STOCKS[1:][is_clear], gains[is_clear]
    is_peak = (gains[:-1] > 0) & (gains[1:] < 0)
    # A staircase never gains twice and then loses twice.
    is_true = ((np.roll(gains, 1) > 0) & (np.roll(gains, -2) < 0)) | (stocks > _STAIRCASE)
    peaks: list[float] = stocks[:-1][is_peak & is_true[:-1]].tolist()
    return peaks
