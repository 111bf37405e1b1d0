"""The rich, to whom income is nothing beside wealth: Merton's policies, and the Pareto tail that they make."""

import math
from typing import NamedTuple

import numpy as np
import scipy

from bewley.numerics.arrays import Array
from bewley.numerics.markov.chains import Chain

# A tail that is thinner than this is left to the grid.
_THINNEST = 50.0
# The exponents that are searched. One below them counts as 0, and one above as infinite.
_EXPONENTS = (1e-4, 1e4)
# Exponents are rounded to these decimals: means exist only above 1, and rounding must not decide that.
_DECIMALS = 9
# As shares of the discount rate: the largest residual of a root, and the least consumption that is not 0.
_ROOT_TOLERANCE = 1e-7


class Preferences(NamedTuple):
    aversion: float
    """Relative risk aversion."""
    curvature: float
    """One over the intertemporal elasticity of substitution."""
    is_recursive: bool


class Tail(NamedTuple):
    exponent: float
    """The share of people above a wealth falls as that wealth to minus this power."""
    consumption: Array
    """By state, as a share of wealth and human wealth together."""
    returns: Array
    """By state, the expected return on the portfolio."""


def pareto_tail(
    chain: Chain,
    preferences: Preferences,
    discounts: Array,
    deaths: Array,
    returns: Array,
    premium: float = 0.0,
    volatility: float = 0.0,
) -> Tail | None:
    """The tail of the stationary distribution of wealth, or None where it is thin.

    `discounts` (with deaths), `deaths` and the safe `returns` are rates by state, of shape (states,). A risky asset
    pays a `premium` and has a `volatility`. The rich hold Merton's (1969) share of it, but cannot borrow to buy it,
    and consume in proportion to wealth, so wealth is a process of random growth. Where it has no stationary
    distribution, the exponent is not above 0, or is NaN.
    """
    if not volatility and (returns < discounts).all():
        return None
    share = premium / max(preferences.aversion * volatility**2, premium) if premium else 0.0
    earned, variance = returns + share * premium, share * share * volatility**2
    sure_returns = earned - preferences.aversion * variance / 2
    consumption = _consumption_shares(chain, preferences, discounts, sure_returns)
    if not (consumption > 0).all():
        nobody_stays_rich = (earned < discounts).all() and preferences.curvature > 1
        return None if nobody_stays_rich else Tail(math.nan, consumption, earned)
    exponent = round(_switching_exponent(chain, earned - consumption, variance, deaths), _DECIMALS)
    return None if exponent >= _THINNEST and not volatility else Tail(exponent, consumption, earned)


def merton_consumption(discounts: Array | float, curvature: float, sure_returns: Array) -> Array:
    """The share of wealth that is consumed at a constant return. Where it is not positive, value is not finite."""
    return (discounts - (1 - curvature) * sure_returns) / curvature


def brownian_exponent(drift: float, variance: float, death: float) -> float:
    """The Pareto exponent of a size whose log has this `drift` and `variance`, and which ends at the rate `death`.

    It is the positive root of variance x^2/2 + drift x = death (Gabaix, 2009).
    """
    if variance == 0:
        return death / drift if drift > 0 else math.inf
    return (math.sqrt(drift * drift + 2 * variance * death) - drift) / variance


def _switching_exponent(chain: Chain, growth: Array, variance: float, deaths: Array) -> float:
    """The power of wealth whose mean, among a cohort of the rich, neither grows nor shrinks.

    That mean grows at the dominant eigenvalue of the generator, tilted by state (Beare, Seo and Toda, 2022).
    """
    if np.ptp(growth) + np.ptp(deaths) == 0:
        return brownian_exponent(float(growth[0]) - variance / 2, variance, float(deaths[0]))

    def eigenvalue(power: float) -> float:
        tilt = power * growth + power * (power - 1) * variance / 2 - deaths
        return float(np.linalg.eigvals(chain.generator + np.diag(tilt)).real.max())

    low, high = _EXPONENTS
    if eigenvalue(low) >= 0:
        return 0.0
    return scipy.optimize.brentq(eigenvalue, low, high) if eigenvalue(high) > 0 else math.inf


def _consumption_shares(chain: Chain, preferences: Preferences, discounts: Array, returns: Array) -> Array:
    """Merton's rule where the discount rate or the sure return switches with the state: a root of the HJB equation."""
    aversion, curvature, is_recursive = preferences
    unswitched = merton_consumption(discounts, curvature, returns)
    if np.ptp(unswitched) + np.ptp(discounts) == 0 or (is_recursive and curvature == 1):
        return unswitched
    power = (1 - aversion) / (1 - curvature) if is_recursive else 1.0
    log_weights = np.log(discounts) if is_recursive else 0.0

    def residuals(log_shares: Array) -> Array:
        log_values = log_weights - curvature * log_shares
        rises = log_values - log_values[:, None]
        gains = np.expm1(power * rises) / power if power else rises
        gaps: Array = curvature * (np.exp(log_shares) - unswitched) + (chain.rates * gains).sum(axis=1)
        return gaps / discounts

    found = scipy.optimize.root(residuals, np.log(np.maximum(unswitched, discounts / 10)))
    shares: Array = np.exp(found.x)
    if np.abs(found.fun).max() < _ROOT_TOLERANCE and shares.min() > _ROOT_TOLERANCE * discounts.min():
        return shares
    return np.minimum(unswitched, 0)


def escape_rate(chain: Chain, states: np.ndarray) -> float:
    """The rate at which a long spell in those `states` ends: the decay rate of the quasi-stationary distribution."""
    return max(-float(np.linalg.eigvals(chain.generator[states][:, states]).real.max()), 0.0)
