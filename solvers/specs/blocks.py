"""Optional blocks of the household."""

from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from solvers.errors import SolveError
from solvers.numerics.arrays import Array
from solvers.specs.base import FormulaSource, NonNegative, NotBoolean, Number, Part, Positive, evaluate, fault
from solvers.specs.distributions import DistributionSpec


class Labor(Part):
    """Hours l are chosen, earn the wage times z, and cost weight l^(1 + 1/frisch)/(1 + 1/frisch) in utility."""

    frisch: Annotated[float, Field(gt=0, le=100), NotBoolean]
    weight: Positive = 1.0


class RiskyAsset(Part):
    """A second asset, with a return whose risk is the holder's own. It is held out of wealth above the limit."""

    mean_return: Number
    volatility: Positive

    def tail_exponent(self, rho: float, r: float, gamma: float) -> float:
        """From Merton's solution, which holds where wealth dwarfs income."""
        premium, variance = self.mean_return - r, np.float64(self.volatility) ** 2
        if premium <= 0:
            message = f"is not above r = {r:g}, so nobody would hold the asset. Leave the block out."
            raise SolveError.at("risky_asset.mean_return", message)
        share = min(premium / (gamma * variance), 1.0)
        earned = r + share * premium
        rate = (rho - (1 - gamma) * (earned - gamma * share**2 * variance / 2)) / gamma
        exponent = 1 - 2 * (earned - rate) / (share**2 * variance)
        if not (rate > 0 and exponent > 0):
            message = (
                f"the rich would earn {earned:.6g} and consume {rate:.6g} of their wealth, which gives a tail exponent "
                f"of {exponent:.4g}. Both of the last must be positive, or wealth has no stationary distribution."
            )
            raise SolveError.at("risky_asset", message, "no_solution")
        return float(exponent)


class Retirement(Part):
    age: NonNegative
    pension: NonNegative = 0.0
    """What everyone gets from then on, instead of earnings."""


class LifeCycle(Part):
    """A life of known length. Age counts from 0, in the model's unit of time."""

    length: Positive
    steps: Annotated[int, Field(ge=2, le=20_000), NotBoolean] = 400
    bequest: FormulaSource | None = None
    """The value of dying with `a`. Without it, that is 0 and debts must have been repaid."""
    earnings: FormulaSource = 1.0
    """A formula in `age`, which multiplies w z."""
    retirement: Retirement | None = None
    initial_distribution: DistributionSpec | None = None
    """At birth. By default nobody has wealth, and income has its stationary distribution."""

    @model_validator(mode="after")
    def _retires_while_alive(self) -> Self:
        if self.retirement and self.retirement.age > self.length:
            raise fault(f"is beyond the length of life, {self.length:g}.", "retirement", "age")
        return self

    def incomes(self, steps: int, pay: Array, parameters: dict[str, float]) -> Array:
        """By step and state. A step in which retirement falls has its share of both."""
        ages = np.arange(steps) * self.length / steps
        profile = evaluate(self.earnings, "life_cycle.earnings", parameters, age=ages)
        if profile.min() < 0:
            raise SolveError.at("life_cycle.earnings", f"is negative at age {ages[profile.argmin()]:g}.")
        retirement = self.retirement or Retirement(age=self.length)
        working = ((retirement.age - ages) * steps / self.length).clip(0, 1)[:, None]
        incomes: Array = working * profile[:, None] * pay + (1 - working) * retirement.pension
        return incomes
