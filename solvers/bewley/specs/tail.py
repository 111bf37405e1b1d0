"""The rich, to whom income is nothing beside wealth: Merton's policies, and the Pareto tail that they make."""

import math
from dataclasses import dataclass

import numpy as np
import scipy

from bewley.errors import SolveError
from bewley.numerics.arrays import Array
from bewley.numerics.markov.chains import Chain
from bewley.specs.blocks import RiskyAsset
from bewley.specs.utility import Crra, EpsteinZin, curvature

# A tail that is thinner than this is left to the grid.
_THINNEST = 50.0


@dataclass(frozen=True)
class Tail:
    exponent: float
    """The share of people above a wealth falls as that wealth to minus this power."""
    consumption: Array
    """By state, as a share of wealth and human wealth together."""


@dataclass(frozen=True)
class Rich:
    """The arrays are by state."""

    chain: Chain
    utility: Crra | EpsteinZin
    discounts: Array
    deaths: Array
    returns: Array
    premium: float = 0.0
    asset: RiskyAsset | None = None

    def tail(self, field: str) -> Tail | None:
        """The Pareto tail, or None where it is thin.

        Raises SolveError, at `field`, where wealth has no distribution.
        """
        if not self.asset and (self.returns < self.discounts).all():
            return None
        variance, gamma = (self.asset.volatility**2 if self.asset else 1.0), self.utility.gamma
        share = self.premium / max(gamma * variance, self.premium)
        earned, risk = self.returns + share * self.premium, share * share * variance
        consumption = self._consumption(earned - gamma * risk / 2)
        if not (consumption > 0).all() and (earned < self.discounts).all() and curvature(self.utility) > 1:
            return None  # wealth melts so fast that nobody stays rich
        exponent = self._exponent(earned - consumption, risk) if (consumption > 0).all() else math.nan
        if not exponent > 0:
            weights = self.chain.stationary
            message = (
                f"the rich would earn {weights @ earned:.6g} and consume {weights @ consumption:.6g} of their wealth, "
                f"which gives a tail exponent of {exponent:.4g}. Both of the last must be positive, or wealth has no "
                "stationary distribution."
            )
            raise SolveError.at(field, message, "no_solution")
        return Tail(exponent, consumption) if self.asset or exponent < _THINNEST else None

    def _consumption(self, sure_returns: Array) -> Array:
        eta, is_recursive = curvature(self.utility), isinstance(self.utility, EpsteinZin)
        alone: Array = (self.discounts - (1 - eta) * sure_returns) / eta
        if np.ptp(alone) + np.ptp(self.discounts) == 0 or (is_recursive and eta == 1):
            return alone

        def gaps(logs: Array) -> Array:
            # The value's level by state, in logs, and what each jump between states is worth.
            levels = is_recursive * np.log(self.discounts) - eta * logs
            power = (1 - self.utility.gamma) / (1 - eta) if is_recursive else 1.0
            rises = levels - levels[:, None]
            worth = np.expm1(power * rises) / power if power else rises
            gap: Array = (
                eta * (np.exp(logs) - alone) + (self.chain.rates * worth).sum(axis=1)
            ) / self.discounts
            return gap

        found = scipy.optimize.root(gaps, np.log(np.maximum(alone, self.discounts / 10)))
        is_found = np.abs(found.fun).max() < 1e-7 and found.x.min() > math.log(1e-7 * self.discounts.min())
        return np.exp(found.x) if is_found else np.minimum(alone, 0)

    def _exponent(self, growth: Array, risk: float) -> float:
        """The power of wealth whose mean, among a cohort of the rich, neither grows nor shrinks."""
        if np.ptp(growth) + np.ptp(self.deaths) == 0:
            slope, death = float(growth[0]) - risk / 2, float(self.deaths[0])
            if risk == 0:
                return round(death / slope, 9) if slope > 0 else math.inf
            # Means exist only above 1, and rounding must not decide that.
            return round((math.sqrt(slope * slope + 2 * risk * death) - slope) / risk, 9)

        def rate(power: float) -> float:
            own = power * growth + power * (power - 1) * risk / 2 - self.deaths
            return float(np.linalg.eigvals(self.chain.generator + np.diag(own)).real.max())

        if rate(1e-4) >= 0:
            return 0.0
        return round(scipy.optimize.brentq(rate, 1e-4, 1e4), 9) if rate(1e4) > 0 else math.inf
