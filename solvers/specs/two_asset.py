"""Households with a liquid and an illiquid asset."""

from typing import Annotated, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from solvers.errors import SolveError
from solvers.numerics.arrays import Array
from solvers.numerics.formulas.parser import parse_formula
from solvers.numerics.grids.axes import power_nodes
from solvers.specs.base import FormulaSource, NonNegative, NotBoolean, Number, Part, Positive, evaluate, fault
from solvers.specs.distributions import DistributionSpec
from solvers.specs.grid import Axis, Crowd, around_zero
from solvers.specs.one_asset import require_affordable, require_survival
from solvers.specs.options import Solver, Statistics
from solvers.specs.paths import replaced
from solvers.specs.processes import ProcessSpec
from solvers.specs.spec import Spec
from solvers.specs.utility import UtilitySpec


class PortfolioGrid(Part):
    b: Axis = Axis()
    """Liquid wealth. Its `min` is the borrowing limit."""
    a: Axis = Axis()
    """Illiquid wealth, from 0."""


class PortfolioSolver(Solver):
    scheme: Literal["nested", "split"] = "nested"
    """`nested` maximises the upwind Hamiltonian exactly. `split` reproduces Kaplan, Moll and Violante's note."""


class PortfolioStatistics(Statistics):
    pay_period: NonNegative = 1 / 12
    """A household lives hand to mouth if its liquid wealth is within half a period's pay of 0 or of the limit."""


class TwoAssetSpec(Spec):
    """Households at given prices who pay chi0 |d| + chi1 d^2/(2 a) to move d into their illiquid asset."""

    process_field: ClassVar = "income"
    effort: ClassVar = 15.0
    tasks: ClassVar = (*Spec.tasks, "transition", "aggregate_shocks", "jacobians")

    model: Literal["two_asset"]
    utility: UtilitySpec
    income: ProcessSpec
    w: Positive = 1.0
    xi: Annotated[float, Field(ge=0, lt=1), NotBoolean] = 0.0
    """The share of earnings that goes into the illiquid asset by itself."""
    r_a: FormulaSource
    """The illiquid return, as a number or a formula in `a`."""
    r_b: Number
    r_borrow: Number | None = None
    """The rate on debt. By default r_b."""
    chi0: NonNegative
    chi1: Positive
    borrowing_limit: Number = 0.0
    initial_distribution: DistributionSpec | None = None
    """It matters where xi is 0, or r_a a is not concave. By default, the last node of a and the first of b."""
    grid: PortfolioGrid = PortfolioGrid()
    solver: PortfolioSolver = PortfolioSolver()
    statistics: PortfolioStatistics = PortfolioStatistics()

    @model_validator(mode="after")
    def _grid_starts_at_limits(self) -> Self:
        self.grid.b.require_start(self.borrowing_limit, "b")
        if min(self.grid.a.low or 0, self.grid.a.high or 1) < 0 or self.grid.a.high == 0:
            raise fault("illiquid wealth cannot be negative.", "grid", "a")
        return self

    def axes(self) -> dict[str, Axis]:
        return {"b": self.grid.b.completed(min=self.borrowing_limit), "a": self.grid.a.completed(min=0.0)}

    def automatic_axis(self, name: str, high: float, points: int, crowd: list[Crowd] | None) -> Axis:
        """With debt, nodes crowd on both sides of b = 0 too, where the wedge holds a point mass."""
        given, top = self.grid.b, self.grid.b.max or high
        if name == "a" or given.is_shaped or not self.borrowing_limit < 0 < top:
            return super().automatic_axis(name, high, points, crowd)
        return around_zero(
            self.borrowing_limit,
            lambda low, count: power_nodes(low, top, count, 2),
            given.points or points,
            crowd,
        )

    @property
    def outputs(self) -> dict[str, bool]:
        stocks = dict.fromkeys(["liquid", "illiquid", "assets"], True)
        return stocks | dict.fromkeys(["consumption", "deposit", "adjustment_cost"], False) | super().outputs

    def editable(self) -> Self:
        return replaced(super().editable(), "grid.b.min", None)

    def illiquid_returns(self, a: Array) -> Array:
        return evaluate(self.r_a, "r_a", self.parameters, a=a)

    def liquid_returns(self, b: Array) -> Array:
        return np.where(b < 0, self.r_b if self.r_borrow is None else self.r_borrow, self.r_b)

    def check_economics(self) -> None:
        super().check_economics()
        if self.chi0 >= 1:
            message = f"chi0 = {self.chi0:g} is not below 1, so a withdrawal would cost more than it yields."
            raise SolveError.at("chi0", message, "no_solution")
        levels = self.chain().levels
        self._require_bounded(1e3 * self.w * float(np.abs(levels).max()) / self.discount_rate)
        if self.r_b >= self.discount_rate:
            rho = self.discount_rate
            message = (
                f"r_b = {self.r_b:g} is not below rho = {rho:g}, so liquid wealth would grow without bound."
            )
            raise SolveError.at("r_b", message, "no_solution")
        if self.xi * levels.min() < 0:
            raise SolveError.at(
                "income", "with xi above 0 no level may be negative, or a would fall below 0.", "no_solution"
            )
        rate = float(self.liquid_returns(np.array(self.borrowing_limit)))
        require_affordable(
            (1 - self.xi) * self.w * levels.min(), rate, self.borrowing_limit, may_be_zero=False
        )
        if levels.min() == self.borrowing_limit == 0:
            best = max(self.r_b, float(self.illiquid_returns(np.array([self.w]))[0]))
            require_survival(self.chain(), levels == 0, self.utility, self.discount_rate, best)

    def _require_bounded(self, far: float) -> None:
        """Whoever holds a steady withdraws its return. That eases the cost of withdrawing, which adds to the return."""
        top, most = self.grid.a.high or far, (1 - self.chi0) / self.chi1
        r_a = self.illiquid_returns(np.array([top]))[0]
        where = f" at a = {top:g}" if isinstance(self.r_a, str) else ""
        if r_a >= most:
            message = (
                f"r_a = {r_a:.6g}{where} is not below (1 - chi0)/chi1 = {most:.6g}, the fastest rate at which it pays "
                "to withdraw, so illiquid wealth would grow without bound."
            )
            raise SolveError.at("r_a", message, "no_solution")
        # A formula may turn down beyond the top of a given grid, or have no value there.
        a = max(top, far) * np.array([[1.0, 1.001], [1e3, 1.001e3]])
        rates = parse_formula(self.r_a).raw(self.parameters | {"a": a})
        x, marginal = np.maximum(rates[:, 0], 0), (np.diff(rates * a) / np.diff(a))[:, 0]
        full = np.where(x < most, marginal + x * x / (2 * (most - x)), np.inf)
        if (full >= self.discount_rate * (1 - 1e-9)).all():
            message = (
                f"to the rich, illiquid wealth returns r_a + chi1 r_a^2/(2 (1 - chi0 - chi1 r_a)) = {full[0]:.6g}, "
                f"since more of it also makes withdrawing cheaper. That is not below rho = {self.discount_rate:g}, "
                "so it grows for ever. Lower r_a or chi1."
            )
            raise SolveError.at("r_a", message, "no_solution")
