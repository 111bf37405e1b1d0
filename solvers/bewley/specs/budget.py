"""What a saver's blocks come to: income, the return to work, and discounting.

Everything broadcasts with the exogenous state as the last axis, so inputs may be arrays of trial prices.
"""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from bewley.errors import SolveError
from bewley.numerics.arrays import Array
from bewley.specs.base import evaluate

if TYPE_CHECKING:
    from bewley.specs.earners import EarnerSpec

# `r` and `r_borrow` as households keep and pay them, the wage `w` that they keep, and a `lump_sum`.
Prices = Mapping[str, Any]


class Budget:
    """For the levels `z`. In a life cycle, at an `age` at which the wage is scaled by `profile`."""

    def __init__(
        self,
        spec: "EarnerSpec",
        z: Array,
        *,
        age: float | None = None,
        profile: float = 1.0,
        pension: float = 0.0,
    ) -> None:
        self.spec, self.z, self.pension = spec, z, pension
        self._scope = {"z": z} if age is None else {"z": z, "age": np.array(age)}
        self.efficiency = z if profile == 1 else z * profile
        self.power = 1 - spec.tax.progressivity if spec.tax else 1.0
        """What is kept of earnings rises with this power of them."""
        self.deaths = self._rate(spec.death.rate, "death.rate") if spec.death else np.zeros(z.shape)
        self.annuities = self.deaths if spec.death and spec.death.annuities else None
        self.discounts = self.deaths + (
            evaluate(spec.rho, "rho", spec.parameters, z=z)
            if isinstance(spec.rho, str)
            else spec.discount_rate
        )
        self.least_discount: float = min(self.discounts.tolist())

    def _rate(self, source: float | str, path: str) -> Array:
        rates = evaluate(source, path, self.spec.parameters, **self._scope)
        if rates.min() < 0:
            raise SolveError.at(
                path, f"cannot be negative, but is {rates.min():g} at z = {self.z[rates.argmin()]:g}."
            )
        return rates

    def kept(self, w: Any) -> Array:
        """What is left of the earnings of one hour."""
        pay: Array = w * self.efficiency
        return (1 - self.spec.tax.rate) * pay**self.power if self.spec.tax else pay

    def set_hours(self, w: Any) -> Array | float | None:
        """The hours that the wage alone decides: 1 where they are not chosen, and None where wealth matters."""
        labor = self.spec.labor
        if labor is None or labor.type == "separable":
            return None if labor else 1.0
        hours: Array = (self.power * self.kept(w) / labor.weight) ** (1 / (1 + 1 / labor.frisch - self.power))
        return np.minimum(hours, labor.max_hours or np.inf)

    def toil(self, hours: Array | float) -> Array | float:
        """What those hours cost in consumption."""
        labor = self.spec.labor
        return labor.weight * hours ** (1 + 1 / labor.frisch) / (1 + 1 / labor.frisch) if labor else 0.0

    def sure_earnings(self, w: Any) -> Array:
        """Net of tax and of toil, from hours that do not depend on wealth."""
        hours = self.set_hours(w)
        if hours is None:
            return 0 * self.kept(w)
        return self.kept(w) * hours**self.power - self.toil(hours) if self.spec.labor else self.kept(w)

    def most_earnings(self, w: Any, hours: Array | float = np.inf) -> Array:
        """What is earned by working as long as is allowed, and at most those `hours`."""
        labor = self.spec.labor
        if labor is None or labor.type == "ghh":
            return self.sure_earnings(w)
        kept = self.kept(w)
        return np.where(kept > 0, kept, 0.0) * np.minimum(hours, labor.max_hours or 1e100) ** self.power

    def transfers(self, a: Array, **others: Array) -> Array | float:
        if self.spec.transfer is None:
            return self.pension
        return self.pension + evaluate(
            self.spec.transfer, "transfer", self.spec.parameters, a=a, **others, **self._scope
        )

    def unearned(self, prices: Prices, a: Array) -> Array:
        """Interest, annuities, transfers and pensions at the wealth `a`."""
        rate = np.where(a < 0, prices["r_borrow"], prices["r"])
        interest = (rate if self.annuities is None else rate + self.annuities) * a
        return np.asarray(interest + (self.transfers(a) + prices["lump_sum"]))

    def spare(self, prices: Prices, a: float) -> Array:
        """By state, the most that can be consumed while staying at the wealth `a`."""
        spare: Array = self.unearned(prices, np.array(a)) + self.most_earnings(prices["w"])
        return spare

    def returns(self, r: float, a: float, step: float) -> Array:
        """By state, what one more unit of wealth brings in between `a` and a `step` more."""
        rise = self.transfers(np.array(a + step)) - self.transfers(np.array(a))
        return r + (0 * self.z if self.annuities is None else self.annuities) + rise / step
