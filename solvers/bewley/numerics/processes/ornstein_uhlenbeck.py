"""Discretisation of the Ornstein-Uhlenbeck process, in levels or in logs, and of the AR(1) that it stands for."""

import math
from typing import Literal, NamedTuple

import numpy as np

from bewley.numerics.arrays import Array
from bewley.numerics.markov.chains import Chain, balanced_rates, diffusion_chain, diffusion_rates

Differences = Literal["upwind", "central", "rouwenhorst", "balanced"]

# An automatic axis spans this many stationary standard deviations each way, which leaves out a mass of 6e-7.
SPAN = 5.0
# On n points it spans at most this times sqrt(n - 1): Rouwenhorst's own range, and more where the density is exact.
_SPAN_BY_POINTS = {"rouwenhorst": 1.0, "balanced": 1.3}
# In reversions a period. Independent draws then keep their long-run variance, which an endless speed would remove.
_FASTEST = 2.0


class OrnsteinUhlenbeck(NamedTuple):
    """dx = reversion (mean - x) dt + volatility dW. Its stationary distribution is N(mean, deviation^2)."""

    mean: float
    reversion: float
    deviation: float


def from_ar1(persistence: float, deviation: float, period: float, mean: float) -> OrnsteinUhlenbeck:
    """The process of log z that has an AR(1)'s autocorrelation over a `period`, and its stationary `deviation`.

    The reversion is -ln(persistence)/period, up to a cap. `mean` is that of z, not of its log.
    """
    reversion = -math.log(max(persistence, math.exp(-_FASTEST))) / period
    return OrnsteinUhlenbeck(math.log(mean) - deviation * deviation / 2, reversion, deviation)


def span(points: int, differences: Differences) -> float:
    """How many deviations an automatic axis reaches each way. It narrows with few points, which it would waste."""
    if differences not in _SPAN_BY_POINTS:
        return SPAN
    return min(SPAN, _SPAN_BY_POINTS[differences] * math.sqrt(points - 1))


def mass_below(process: OrnsteinUhlenbeck, x: float) -> float:
    return math.erfc((process.mean - x) / process.deviation / math.sqrt(2)) / 2


def lognormal_bounds(logs: OrnsteinUhlenbeck, reach: float, differences: Differences) -> tuple[float, float]:
    """The lowest and the highest level of z, where log z is to `reach` that many deviations each way.

    Weighted by z, as aggregates are, the distribution lies one variance higher. So does the top, except on
    Rouwenhorst's narrow range, whose chain has the right variance only if it is symmetric.
    """
    centre, half_width = math.exp(logs.mean), reach * logs.deviation
    shift = logs.deviation * logs.deviation if reach == SPAN or differences == "balanced" else 0.0
    return centre * math.exp(-half_width), centre * math.exp(half_width + shift)


def normal_chain(z: Array, process: OrnsteinUhlenbeck, volatility: float, differences: Differences) -> Chain:
    """The chain on the increasing nodes `z`, of shape (states,), that moves between neighbours as the process does.

    `upwind` is the finite-difference scheme of Achdou, Han, Lasry, Lions and Moll (2022), and is first order.
    `central` is second order; on sqrt(states - 1) deviations each way it is the continuous-time form of
    Rouwenhorst's (1995) chain. `balanced` takes its rates from detailed balance with the normal density, so that the
    drift and the stationary distribution are exact. All of them reflect at both ends.
    """
    if differences == "balanced":
        return diffusion_chain(z, *balanced_rates(z, *process))
    drift = process.reversion * (process.mean - z)
    rates = diffusion_rates(z, drift, np.full_like(z, volatility), central=differences != "upwind")
    return diffusion_chain(z, *rates)


def lognormal_chain(z: Array, logs: OrnsteinUhlenbeck, differences: Differences) -> Chain:
    """Like `normal_chain`, for positive levels `z` whose log is the process.

    `upwind` differences z itself, with the drift and the volatility of Ito's lemma. The others difference log z.
    """
    x, volatility = np.log(z), logs.deviation * math.sqrt(2 * logs.reversion)
    if differences != "upwind":
        return Chain(z, normal_chain(x, logs, volatility, differences).rates)
    growth = volatility**2 / 2 + logs.reversion * (logs.mean - x)
    return diffusion_chain(z, *diffusion_rates(z, growth * z, volatility * z))
