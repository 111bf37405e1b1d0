"""Households at given prices, with their optional blocks."""

from typing import Literal, Self

import numpy as np
from pydantic import model_validator

from solvers.errors import SolveError
from solvers.numerics.formulas.parser import parse_formula
from solvers.numerics.markov.chains import Chain
from solvers.specs.base import evaluate, fault
from solvers.specs.blocks import Labor, LifeCycle, RiskyAsset
from solvers.specs.distributions import DistributionSpec, Uniform
from solvers.specs.grid import Axis, Crowd, with_crowd
from solvers.specs.one_asset import GivenPricesSpec
from solvers.specs.paths import replaced
from solvers.specs.processes import Process
from solvers.specs.utility import Crra

MAX_NODE_AGES = 5_000_000
# With a risky asset, an automatic grid reaches this multiple of human wealth.
_TAIL_START = 200


class HouseholdSpec(GivenPricesSpec):
    """Households at given prices: da/dt = w z + r a - c."""

    model: Literal["household"]
    labor: Labor | None = None
    risky_asset: RiskyAsset | None = None
    life_cycle: LifeCycle | None = None

    @model_validator(mode="after")
    def _blocks_go_together(self) -> Self:
        blocks = [name for name in ("labor", "risky_asset", "life_cycle") if getattr(self, name)]
        if len(blocks) > 1:
            raise fault(f"is not supported together with '{blocks[0]}'.", blocks[1])
        if self.risky_asset and not isinstance(self.utility, Crra):
            raise fault("is not supported together with the utility 'cara'.", "risky_asset")
        if self.variant != self.model and self.solver.method != "implicit":
            raise fault(f"'explicit' is not supported together with '{self.variant}'.", "solver", "method")
        return self

    @property
    def variant(self) -> str:
        return "risky_asset" if self.risky_asset else "life_cycle" if self.life_cycle else self.model

    @property
    def has_finite_life(self) -> bool:
        return self.life_cycle is not None

    @property
    def node_limit(self) -> int:
        return MAX_NODE_AGES // self.life_cycle.steps if self.life_cycle else self.most_nodes

    def lifetime_earnings(self) -> float:
        assert self.life_cycle is not None
        life, pay = self.life_cycle, self.w * self.chain().levels
        return float(life.incomes(100, pay, self.parameters).mean()) * life.length or 1.0

    def bequest_bend(self) -> float | None:
        """The most wealth, within reach, at which the bequest is not concave."""
        if self.life_cycle is None or self.life_cycle.bequest is None:
            return None
        a = self.limit + (self.w * (abs(self.chain().mean) or 1) * self.life_cycle.length) * np.geomspace(
            1e-4, 30, 2000
        )
        evaluate(self.life_cycle.bequest, "life_cycle.bequest", self.parameters, a=a[:0])
        value = parse_formula(self.life_cycle.bequest).raw(self.parameters | {"a": a})
        slopes, rounding = np.diff(value) / np.diff(a), 1e-12 * np.abs(value[1:]) / np.diff(a)
        bends = a[2:][np.diff(slopes) > rounding[1:] + 1e-9 * np.abs(slopes[1:])]
        return float(bends[-1]) if bends.size else None

    def order(self, name: str) -> int:
        if self.life_cycle is None:
            return 1
        if self.life_cycle.scheme:
            return 1 if self.life_cycle.scheme == "upwind" else 2
        return 2 if self.grid.a.size is None and self.bequest_bend() is None else 1

    def with_grid(self, axes: dict[str, Axis], process: Process | None) -> Self:
        # Once it has points, a grid no longer shows that they were the solver's.
        is_settled = self.order("a") == 2 and "a" in axes and axes["a"].size
        spec = super().with_grid(axes, process)
        return replaced(spec, "life_cycle.scheme", "endogenous_grid") if is_settled else spec

    @property
    def first_points(self) -> int:
        # In a life cycle every node is returned for each age.
        return (
            min(201, max(self.node_limit // self.income.states, 2))
            if self.life_cycle
            else super().first_points
        )

    @property
    def initial_distribution(self) -> DistributionSpec | None:
        return self.life_cycle.initial_distribution if self.life_cycle else None

    def tail_exponent(self) -> float:
        assert self.risky_asset is not None and isinstance(self.utility, Crra)
        return self.risky_asset.tail_exponent(self.discount_rate, self.r, self.utility.gamma)

    def human_wealth(self) -> float:
        """Mean earnings, capitalised. It only speeds the approach to Merton's solution, so it may be rough."""
        return self.w * abs(self.chain().mean) / max(self.r, self.discount_rate / 5)

    def axes(self) -> dict[str, Axis]:
        axis = super().axes()["a"]
        return {
            "a": axis.completed(max=self.limit + _TAIL_START * self.human_wealth())
            if self.risky_asset
            else axis
        }

    def automatic_axis(self, name: str, high: float, points: int, crowd: list[Crowd] | None) -> Axis:
        """For a Pareto tail, nodes are squares near the limit and geometric far from it."""
        given = self.grid.a
        if not self.risky_asset or given.nodes or given.power or given.crowd or (given.max and given.points):
            return super().automatic_axis(name, high, points, crowd)
        span, unit = (self.axes()["a"].high or high) - self.limit, self.human_wealth() / 5
        stretched = np.sinh(np.linspace(0, np.arcsinh(np.sqrt(span / unit)), given.points or points)) ** 2
        return Axis(nodes=with_crowd(self.limit + span * stretched / stretched[-1], crowd).tolist())

    def advice_on_error(self, field: str, is_free: bool) -> str:
        if self.life_cycle and field == "grid":
            return "Give more life_cycle.steps, and then more grid.a.points."
        return super().advice_on_error(field, is_free)

    def _check_saving(self, chain: Chain) -> None:
        if self.life_cycle is None:
            super()._check_saving(chain)
            if self.risky_asset:
                self.tail_exponent()
            return
        life = self.life_cycle
        life.at_death(self.limit + np.array([0, 1e-3 * (abs(self.limit) or self.w or 1)]), self.parameters)
        if life.incomes(life.steps, self.w * chain.levels, self.parameters).min() < 0:
            raise SolveError.at("income", "with 'life_cycle', no level may be negative.")
        if (fastest := -min(self.r, self.discount_rate)) * life.length >= life.steps / 8 and self.order(
            "a"
        ) == 1:
            message = f"are too few for a rate of {-fastest:g}: give {8 * fastest * life.length:.0f} or more."
            raise SolveError.at("life_cycle.steps", message)
        if isinstance(life.initial_distribution, Uniform):
            life.initial_distribution.require_ends("life_cycle.initial_distribution", self.axes())
