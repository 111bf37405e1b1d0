"""A household's budget: earnings after tax, the cost of work, interest and transfers.

Everything broadcasts with the exogenous state as the last axis, so prices may be arrays of trial values.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from bewley.numerics.arrays import Array

# `r` and `r_borrow` as households keep and pay them, the wage `w` that they keep, and a `lump_sum`.
Prices = Mapping[str, Array | float]
# Stands for no limit on hours, and gives 0, not NaN, at a wage of 0.
_ENDLESS_HOURS = 1e100


class LaborSupply(NamedTuple):
    """Hours l cost weight l^(1 + 1/frisch)/(1 + 1/frisch): in consumption with GHH preferences, or else in utility."""

    is_ghh: bool
    frisch: float
    weight: float
    max_hours: float | None


class Budget:
    """What a household has to spend, in each state of income.

    `z` holds the levels of income, `rho` the discount rates and `deaths` the rates of death, each of shape (states,).
    Gross earnings y = w z profile hours become (1 - tax_rate) y^(1 - progressivity), as in Heathcote, Storesletten
    and Violante (2017). With annuities, survivors earn the rate of death on their wealth, as in Blanchard (1985).
    `transfer` takes the assets by name. Over a step of age, work and its pay last for the share `working` of the time.
    For many steps at once, these and the `profile` and `pension` have the axes (step, 1, 1).
    """

    def __init__(
        self,
        z: Array,
        rho: Array | float,
        deaths: Array,
        *,
        has_annuities: bool = False,
        labor: LaborSupply | None = None,
        tax_rate: float = 0.0,
        progressivity: float = 0.0,
        transfer: Callable[..., Array] | None = None,
        profile: Array | float = 1.0,
        working: Array | float = 1.0,
        pension: Array | float = 0.0,
    ) -> None:
        self.z, self.deaths, self.pension = z, deaths, pension
        self._labor, self._tax_rate, self._transfer = labor, tax_rate, transfer
        self.efficiency, self.working = z * profile, working
        # Those who do not work at all keep the whole weight, so that ratios to it stay finite.
        self.toil: Any = labor.weight * (working + (working == 0)) if labor else 0.0
        """The weight of the cost of hours."""
        self.power = 1 - progressivity
        """What is kept of earnings rises with this power of them."""
        self.annuities = deaths if has_annuities else None
        self.discounts = deaths + rho
        self.least_discount: float = min(self.discounts.ravel().tolist())

    def net_wage(self, w: Array | float) -> Array:
        """What is left of the earnings of one hour."""
        pay: Array = w * self.efficiency
        return ((1 - self._tax_rate) * self.working) * (pay if self.power == 1 else pay**self.power)

    def fixed_hours(self, w: Array | float) -> Array | float | None:
        """The hours that the wage alone decides: 1 where they are not chosen, and None where wealth matters."""
        labor = self._labor
        if labor is None or not labor.is_ghh:
            return None if labor else 1.0
        elasticity = 1 / (1 + 1 / labor.frisch - self.power)
        hours: Array = (self.power * self.net_wage(w) / self.toil) ** elasticity
        return np.minimum(hours, labor.max_hours or np.inf)

    def disutility(self, hours: Array | float) -> Array | float:
        """The disutility of those hours, in consumption."""
        labor = self._labor
        return self.toil * hours ** (1 + 1 / labor.frisch) / (1 + 1 / labor.frisch) if labor else 0.0

    def sure_earnings(self, w: Array | float) -> Array:
        """Net of tax and of disutility, from hours that do not depend on wealth."""
        hours = self.fixed_hours(w)
        if hours is None:
            return 0 * self.net_wage(w)
        kept = self.net_wage(w)
        return kept * hours**self.power - self.disutility(hours) if self._labor else kept

    def most_earnings(self, w: Array | float, hours: Array | float = np.inf) -> Array:
        """What is earned by working as long as is allowed, and at most those `hours`."""
        labor = self._labor
        if labor is None or labor.is_ghh:
            return self.sure_earnings(w)
        kept, hours = self.net_wage(w), np.minimum(hours, labor.max_hours or _ENDLESS_HOURS)
        return np.where(kept > 0, kept, 0.0) * hours**self.power

    def transfers(self, a: Array, **others: Array) -> Array | float:
        return self.pension + self._transfer(a=a, **others) if self._transfer else self.pension

    def with_annuities(self, rate: Array | float) -> Array:
        """By state, what a survivor earns where the market pays that `rate`."""
        return rate + (0 * self.z if self.annuities is None else self.annuities)

    def unearned(self, prices: Prices, a: Array) -> Array:
        """Interest, annuities, transfers and pensions at the wealth `a`."""
        rate = np.where(a < 0, prices["r_borrow"], prices["r"])
        interest = (rate if self.annuities is None else rate + self.annuities) * a
        return np.asarray(interest + (self.transfers(a) + prices["lump_sum"]))

    def most_consumption(self, prices: Prices, a: float) -> Array:
        """By state, the most that can be consumed while staying at the wealth `a`."""
        return self.unearned(prices, np.array(a)) + self.most_earnings(prices["w"])

    def returns(self, r: float, a: float, step: float) -> Array:
        """By state, what one more unit of wealth brings in between `a` and a `step` more."""
        rise = self.transfers(np.array(a + step)) - self.transfers(np.array(a))
        return self.with_annuities(r) + rise / step
