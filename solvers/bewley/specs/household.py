"""Households at given prices, with their optional blocks."""

from collections.abc import Collection, Mapping
from typing import ClassVar, Literal, Self

import numpy as np

from bewley.errors import SolveError
from bewley.numerics.formulas.parser import parse_formula
from bewley.numerics.markov.chains import Chain
from bewley.numerics.theory.budget import Budget
from bewley.numerics.theory.shapes import last_nonconcavity
from bewley.specs.base import evaluate
from bewley.specs.blocks import LifeCycle, RiskyAsset
from bewley.specs.distributions import DistributionSpec, Uniform
from bewley.specs.grid import Axis
from bewley.specs.paths import replaced
from bewley.specs.processes import Process
from bewley.specs.savers import GivenPricesSpec
from bewley.specs.spec import AgeGrid

MAX_NODE_AGES = 5_000_000
# The wealth above the limit, in multiples of a life's earnings, at which a bequest is tested for concavity.
_TESTED_WEALTH = np.geomspace(1e-4, 30, 2000)
# An implicit step divides by 1 + rate dt, so a negative rate needs this many steps for each e-fold that it makes.
_STEPS_PER_E_FOLD = 8


class HouseholdSpec(GivenPricesSpec):
    """Households at given prices: da/dt = w z + r a - c."""

    life_field: ClassVar = "life_cycle"
    tastes: ClassVar = (*GivenPricesSpec.tastes, "life_cycle.bequest")

    model: Literal["household"]
    risky_asset: RiskyAsset | None = None
    life_cycle: LifeCycle | None = None

    @classmethod
    def own_names(cls, data: Mapping[str, object], path: str, defined: Collection[str]) -> set[str]:
        age = {"age"} if data.get("life_cycle") else set()
        return super().own_names(data, path, defined) | age

    @property
    def asset(self) -> RiskyAsset | None:
        return self.risky_asset

    @property
    def life(self) -> LifeCycle | None:
        return self.life_cycle

    @property
    def age_grid(self) -> AgeGrid | None:
        return AgeGrid(self.life_cycle.length, self.life_cycle.steps) if self.life_cycle else None

    @property
    def outputs(self) -> dict[str, bool]:
        """Age is a state too, so a mean that reads it can be a stock."""
        states = {"a", "z", "age", *self.parameters}
        means = self.means if self.means and self.life_cycle else {}
        return super().outputs | {name: parse_formula(x).names <= states for name, x in means.items()}

    @property
    def exogenous_states(self) -> set[str]:
        return {"z", "age"} if self.life_cycle else {"z"}

    @property
    def node_limit(self) -> int:
        return MAX_NODE_AGES // self.life_cycle.steps if self.life_cycle else self.most_nodes

    def bequest_nonconcavity(self) -> float | None:
        """The most wealth, within reach, at which the bequest is not concave."""
        life = self.life_cycle
        if life is None or life.bequest is None:
            return None
        a = self.limit + self.w * (abs(self.chain().mean) or 1) * life.length * _TESTED_WEALTH
        evaluate(life.bequest, "life_cycle.bequest", self.parameters, a=a[:0])
        values = parse_formula(life.bequest).raw(self.parameters | {"a": a})
        is_finite = np.isfinite(values)
        return last_nonconcavity(a[is_finite], values[is_finite]) if is_finite.sum() > 2 else None

    def order(self, name: str) -> int:
        if self.life_cycle is None or self.risky_asset:
            return 1
        if self.life_cycle.scheme:
            return 1 if self.life_cycle.scheme == "upwind" else 2
        return 2 if self.grid.a.size is None and self.is_smooth and self.bequest_nonconcavity() is None else 1

    def with_grid(self, axes: dict[str, Axis], process: Process | None) -> Self:
        # Once it has points, a grid no longer shows that they were the solver's.
        is_settled = self.order("a") == 2 and "a" in axes and axes["a"].size
        spec = super().with_grid(axes, process)
        return replaced(spec, "life_cycle.scheme", "endogenous_grid") if is_settled else spec

    @property
    def first_points(self) -> int:
        if not self.life_cycle:
            return super().first_points
        # Every node is returned for each age. With many states, their own error is the larger one anyway.
        states = self.income.states
        return min(201 if states <= 8 else 101, max(self.node_limit // states, 2))

    @property
    def start(self) -> DistributionSpec | None:
        return self.life_cycle.initial_distribution if self.life_cycle else None

    def advice_on_error(self, field: str, is_free: bool) -> str:
        if self.life_cycle and field == "grid":
            return "Give more life_cycle.steps, and then more grid.a.points."
        return super().advice_on_error(field, is_free)

    def _check_saving(self, chain: Chain, budget: Budget) -> None:
        life = self.life_cycle
        if self.risky_asset and self.risky_asset.mean_return <= self.r:
            message = f"is not above r = {self.r:g}, so nobody would hold the asset. Leave the block out."
            raise SolveError.at("risky_asset.mean_return", message)
        if life is None:
            super()._check_saving(chain, budget)
            return
        if self.risky_asset and life.scheme == "endogenous_grid":
            raise SolveError.at(
                "life_cycle.scheme", "follows wealth without risk. A risky asset needs 'upwind'."
            )
        life.at_death(self.limit + np.array([0, 1e-3 * (abs(self.limit) or self.w or 1)]), self.parameters)
        if life.profile(np.array([0, life.length]), self.parameters)[1].any() and chain.levels.min() < 0:
            raise SolveError.at("income", "with 'life_cycle', no level may be negative.")
        lowest = min(self.r, self.discount_rate)
        needed = -_STEPS_PER_E_FOLD * lowest * life.length
        if needed >= life.steps and self.order("a") == 1:
            message = f"are too few for a rate of {lowest:g}: give {needed:.0f} or more."
            raise SolveError.at("life_cycle.steps", message)
        if isinstance(life.initial_distribution, Uniform):
            life.initial_distribution.require_ends("life_cycle.initial_distribution", self.axes())
