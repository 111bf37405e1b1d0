"""The dates of a path. There is one more than there are steps: the last is the horizon."""

import math
from collections.abc import Iterable
from itertools import groupby, pairwise

import numpy as np
import scipy

from bewley.blocks.block import BlockState
from bewley.numerics.arrays import Array

# An automatic horizon lets the slowest motion shrink by e to this power.
_DECAYS = 8.0


def graded(
    horizon: float, steps: int, scale: float, breaks: Iterable[float] = (), stops: Iterable[float] = ()
) -> Array:
    """About `steps` steps, each in proportion to `scale` plus the time since 0 or the last of the `breaks`.

    Breaks and `stops` are among the dates, and stay so when every second, or fourth, date is taken.
    """
    restarts = {0.0, *breaks}
    cuts = sorted({t for t in (*restarts, *stops) if t < horizon} | {horizon})
    pieces, origin = [], 0.0
    for start, end in pairwise(cuts):
        origin = start if start in restarts else origin
        low, high = (math.log1p((t - origin) / scale) for t in (start, end))
        pieces.append((start, origin, low, high))
    density = steps / math.log1p(horizon / scale)
    # Many breaks may add steps, but only so many.
    density *= min(1, 2 * steps / (density * sum(high - low for *_, low, high in pieces)))
    dates = []
    for origin, group in groupby(pieces, key=lambda piece: piece[1]):
        starts, _, lows, highs = np.array(list(group)).T
        knots = np.cumsum([0, *(4 * np.maximum(np.round(density * (highs - lows) / 4), 1))]).astype(int)
        # Steps change smoothly through a stop: a sudden change would show as a blip in a bond market's rate.
        logs = scipy.interpolate.PchipInterpolator(knots, [*lows, highs[-1]])(np.arange(knots[-1]))
        stretch = origin + scale * np.expm1(logs)
        stretch[knots[:-1]] = starts
        dates += stretch.tolist()
    return np.array([*dates, horizon])


def halved(dates: Array) -> Array:
    return np.append(dates[:-1:2], dates[-1])


def settling_time(state: BlockState) -> float:
    """How long the distribution at fixed prices takes to settle.

    Its rate is held between rho/20 and 4 rho: a unit root would ask for no end, and values need 2/rho to settle.
    """
    rho = state.block.spec.discount_rate
    factors = state.policy.generator.factorise(rho / 4)
    wealth = sum(np.ix_(*state.block.mesh.axes.values()))
    function, shrinkage = np.expand_dims(wealth, -1) + 0 * state.mass, 0.0
    keeps_mass = not state.block.spec.has_own_entry
    # Inverse iteration for the slowest rate at which expected wealth forgets where it began.
    for _ in range(12):
        # Unless entrants come at a rate of their own, a constant never dies out.
        function = function - np.vdot(function, state.mass) * keeps_mass
        spread = math.sqrt(np.vdot(function * function, state.mass))
        if not spread > 1e-12 * np.abs(function).max():
            break
        function, shrinkage = factors.solve(function * state.policy.waiting / spread) * rho / 4, spread
    slowest = rho / 4 * (1 / shrinkage - 1) if 0 < shrinkage < 1 else rho
    return float(_DECAYS / min(max(slowest, rho / 20), 4 * rho))
