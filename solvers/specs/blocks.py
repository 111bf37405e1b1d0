"""Optional blocks of the household."""

import math
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from solvers.errors import SolveError
from solvers.numerics.arrays import Array
from solvers.specs.base import FormulaSource, NonNegative, NotBoolean, Number, Part, Positive, evaluate, fault
from solvers.specs.distributions import DistributionSpec

_INSTANTS = 100_000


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
        if not (rate > 0 and exponent > 1e-9):
            message = (
                f"the rich would earn {earned:.6g} and consume {rate:.6g} of their wealth, which gives a tail exponent "
                f"of {exponent:.4g}. Both of the last must be positive, or wealth has no stationary distribution."
            )
            raise SolveError.at("risky_asset", message, "no_solution")
        # Means exist only above 1, and rounding must not decide that.
        return round(float(exponent), 9)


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
    scheme: Literal["endogenous_grid", "upwind"] | None = None
    """`upwind`, the lectures' scheme, where `grid.a` has its points or the bequest is not concave."""

    @model_validator(mode="after")
    def _retires_while_alive(self) -> Self:
        if self.retirement and self.retirement.age > self.length:
            raise fault(f"is beyond the length of life, {self.length:g}.", "retirement", "age")
        return self

    def at_death(self, wealth: Array, parameters: dict[str, float]) -> Array:
        """A warm glow such as log(a) is minus infinity at the lowest wealth, so there it is read just above."""
        source = 0.0 if self.bequest is None else self.bequest
        try:
            return evaluate(source, "life_cycle.bequest", parameters, a=wealth)
        except SolveError:
            lifted = np.r_[wealth[0] + (wealth[1] - wealth[0]) / 10, wealth[1:]]
            return evaluate(source, "life_cycle.bequest", parameters, a=lifted)

    def incomes(self, steps: int, pay: Array, parameters: dict[str, float]) -> Array:
        """By step and state: the mean over the step, so that an episode shorter than a step still counts in full."""
        ages, count = np.arange(steps) * self.length / steps, steps * math.ceil(_INSTANTS / steps)
        instants = (np.arange(count) + 0.5) * self.length / count
        profile = evaluate(self.earnings, "life_cycle.earnings", parameters, age=instants)
        if profile.min() < 0:
            raise SolveError.at(
                "life_cycle.earnings", f"is negative at age {instants[profile.argmin()]:.4g}."
            )
        profile = profile.reshape(steps, -1).mean(axis=1)
        retirement = self.retirement or Retirement(age=self.length)
        working = ((retirement.age - ages) * steps / self.length).clip(0, 1)[:, None]
        incomes: Array = working * profile[:, None] * pay + (1 - working) * retirement.pension
        return incomes
