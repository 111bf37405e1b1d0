"""Households with a liquid and an illiquid asset."""

from typing import Annotated, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from bewley.errors import SolveError
from bewley.numerics.arrays import Array
from bewley.numerics.formulas.parser import parse_formula
from bewley.numerics.theory.illiquid import convenience_yield, fastest_withdrawal
from bewley.specs.base import FormulaSource, NonNegative, NotBoolean, Number, Part, Positive, evaluate, fault
from bewley.specs.distributions import DistributionSpec
from bewley.specs.earners import EarnerSpec
from bewley.specs.grid import Axis, Crowd, wealth_axis
from bewley.specs.options import Solver, Statistics
from bewley.specs.paths import replaced
from bewley.specs.utility import curvature

# As shares of human wealth: where the nodes of each axis turn from a power of 2 to geometric.
_SCALES = {"b": 0.01, "a": 0.1}
# Wealth counts as far from any limit at this multiple of the highest earnings, capitalised.
_FAR = 1e3
# The multiples of that wealth between which a formula's marginal return is read: there, and much further out.
_FAR_SPANS = np.array([[1.0, 1.001], [1e3, 1.001e3]])
# A return within this share of its bound is at the bound, so that rounding does not decide.
_ROUNDING = 1e-9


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


class TwoAssetSpec(EarnerSpec):
    """Households at given prices who pay chi0 |d| + (chi1/chi2) |d/m|^chi2 m to move d into their illiquid asset."""

    interest_field: ClassVar = "r_b"
    savings: ClassVar = ("assets", "liquid")
    policy_names: ClassVar = ("consumption", "labor", "deposit", "drift_a", "drift_b", "inaction")

    model: Literal["two_asset"]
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
    chi2: Annotated[float, Field(ge=1.05, le=10), NotBoolean] = 2.0
    chi_floor: NonNegative = 0.0
    """In the cost, m is the illiquid wealth a, or this if it is more. Above 0, people can start from no a."""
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
        if self.labor and self.xi:
            raise fault("must be 0 with 'labor', whose pay all goes to the liquid account.", "xi")
        return self

    def axes(self) -> dict[str, Axis]:
        return {"b": self.grid.b.completed(min=self.borrowing_limit), "a": self.grid.a.completed(min=0.0)}

    @property
    def transfer_names(self) -> frozenset[str]:
        return parse_formula(self.transfer or 0).names

    @property
    def human_wealth(self) -> float:
        """Typical income, capitalised. It sets the scale of the grids."""
        chain = self.chain()
        budget, weights = self.budget(chain.levels), chain.stationary
        earnings = budget.most_earnings(self.w, 1.0)
        transfers = budget.transfers(np.array(0.0), b=np.array(max(self.limit, 0.0)))
        return float((abs(weights @ (earnings + transfers)) or self.w) / (weights @ budget.discounts))

    def automatic_axis(self, name: str, high: float, points: int, crowd: list[Crowd] | None) -> Axis:
        """Nodes crowd at a = 0 and on both sides of b = 0, where there are point masses, and then stretch."""
        given = self.given_axis(name)
        if given.is_shaped:
            return super().automatic_axis(name, high, points, crowd)
        low, top = self.axes()[name].low or 0.0, given.max or high
        scale = _SCALES[name] * self.human_wealth
        return wealth_axis(low, top, given.points or points, scale, crowd, has_zero=low < 0 < top)

    @property
    def outputs(self) -> dict[str, bool]:
        stocks = dict.fromkeys(["liquid", "illiquid", "assets"], True)
        flows = dict.fromkeys(["consumption", "deposit", "adjustment_cost"], False)
        return stocks | flows | self._block_outputs | super().outputs

    def without_derivative(self) -> str:
        compared = parse_formula(self.transfer or 0).compared | parse_formula(self.r_a).compared
        return "policies jump at a threshold in wealth" if compared & {"a", "b"} else ""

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
        chain, limit = self.chain(), self.limit
        levels, budget = chain.levels, self.checked_budget(chain)
        deaths = float(chain.stationary @ budget.deaths)
        annuity = 0.0 if budget.annuities is None else deaths
        # The return at which the wealth of the rich grows as fast as they die. Under CARA it grows only in a line.
        highest = float(chain.stationary @ budget.discounts) - annuity + curvature(self.utility) * deaths
        if deaths and self.utility.type == "cara":
            highest = np.inf
        far = _FAR * self.w * float(np.abs(levels).max()) / self.discount_rate
        self._require_bounded(far, highest, deaths, annuity)
        if self.r_b >= highest:
            most = f"rho = {self.discount_rate:g}" + (", and what deaths make up for" if deaths else "")
            message = f"r_b = {self.r_b:g} is not below {most}, so liquid wealth would grow without bound."
            raise SolveError.at("r_b", message, "no_solution")
        if self.xi * levels.min() < 0:
            message = "with xi above 0 no level may be negative, or a would fall below 0."
            raise SolveError.at("income", message, "no_solution")
        rates = budget.with_annuities(self.liquid_returns(np.array(limit)))
        transfers = budget.transfers(np.array(0.0), b=np.array(limit))
        spare = (1 - self.xi) * budget.most_earnings(self.w) + transfers + rates * limit
        self._require_affordable(spare, rates, may_be_zero=False)
        if spare.min() == limit == 0:
            best = max(self.r_b, float(self.illiquid_returns(np.array([self.w]))[0]))
            self._require_survival(chain, budget, spare == 0, best + annuity)

    def _require_bounded(self, far: float, highest: float, deaths: float, annuity: float) -> None:
        """Mean wealth is finite if the rich withdraw faster than their return exceeds the rate of death.

        Holding more also eases the cost of withdrawing, which adds to the return.
        """
        top, costs = self.grid.a.high or far, (self.chi0, self.chi1, self.chi2)
        most, bonus = fastest_withdrawal(*costs), annuity - deaths
        r_a = self.illiquid_returns(np.array([top]))[0]
        where = f" at a = {top:g}" if isinstance(self.r_a, str) else ""
        if r_a + bonus >= most:
            message = (
                f"r_a = {r_a:.6g}{where} is not below {most - bonus:.6g}, which follows from the fastest rate at which "
                "it pays to withdraw, so illiquid wealth would grow without bound. Lower r_a or chi1."
            )
            raise SolveError.at("r_a", message, "no_solution")
        # A formula may turn down beyond the top of a given grid, or have no value there.
        a = max(top, far) * _FAR_SPANS
        rates = parse_formula(self.r_a).raw(self.parameters | {"a": a})
        marginal = (np.diff(rates * a) / np.diff(a))[:, 0]
        withdrawal = np.maximum(rates[:, 0] + bonus, 0)
        gain = convenience_yield(withdrawal, *costs)
        full = np.where(gain < np.inf, marginal + gain, np.inf)
        if highest < np.inf and (full >= highest * (1 - _ROUNDING)).all():
            named = (
                f"{highest:.6g}, what impatience and deaths make up for" if deaths else f"rho = {highest:g}"
            )
            message = (
                f"to the rich, illiquid wealth returns {full[0]:.6g}, since more of it also makes withdrawing cheaper. "
                f"That is not below {named}, so it grows for ever. Lower r_a or chi1."
            )
            raise SolveError.at("r_a", message, "no_solution")
