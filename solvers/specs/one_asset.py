"""Economies of households who save in one asset."""

from typing import Annotated, ClassVar, Literal, Self

from pydantic import Field, model_validator

from solvers.errors import SolveError
from solvers.numerics.chains import Chain
from solvers.specs.base import NonNegative, NotBoolean, Number, Part, Positive, fault
from solvers.specs.grid import Axis, WealthGrid
from solvers.specs.options import Statistics
from solvers.specs.paths import replaced
from solvers.specs.processes import ProcessSpec
from solvers.specs.spec import Spec
from solvers.specs.utility import UtilitySpec


class SaverSpec(Spec):
    """Households with uninsured income risk and a borrowing limit."""

    process_field: ClassVar = "income"
    tasks: ClassVar = (*Spec.tasks, "transition", "aggregate_shocks")

    utility: UtilitySpec
    income: ProcessSpec
    borrowing_limit: Number = 0.0
    """The lowest wealth, so a negative limit allows debt."""
    grid: WealthGrid = WealthGrid()
    statistics: Statistics = Statistics()

    @model_validator(mode="after")
    def _grid_starts_at_limit(self) -> Self:
        axis, limit = self.grid.a, self.borrowing_limit
        if axis.low is not None and axis.low != limit:
            message = f"the wealth axis starts at borrowing_limit, which is {limit:g}, not at {axis.low:g}."
            raise fault(message, "grid", "a", *(("nodes", 0) if axis.nodes else ("min",)))
        if axis.high is not None and axis.high <= limit:
            raise fault(f"must be above borrowing_limit, which is {limit:g}.", "grid", "a", "max")
        return self

    def axes(self) -> dict[str, Axis]:
        return {"a": self.grid.a.completed(min=self.borrowing_limit)}

    def editable(self) -> Self:
        return replaced(super().editable(), "grid.a.min", None)

    def check_economics(self) -> None:
        chain = self.chain()
        if len(chain.classes) > 1:
            first, second = (list(states) for states in chain.classes[:2])
            raise SolveError.at(
                "income",
                f"the states {first} and {second} (counted from 0) never lead to one another, so the process has "
                "no single stationary distribution. Link them by a positive rate, or solve each group alone.",
                "no_solution",
            )
        self._check_saving(chain)

    def _check_saving(self, chain: Chain) -> None:
        """In equilibrium, r stays below rho only because income is risky."""
        if len({chain.levels[state] for state in chain.classes[0]}) == 1:
            raise SolveError.at(
                "income",
                f"without lasting income risk the return on saving must equal rho = {self.rho:g}, and then every "
                "distribution of wealth is stationary. Give two or more different levels that recur.",
                "no_solution",
            )
        if chain.levels.min() <= 0 and chain.mean <= 0:
            raise SolveError.at(
                "income", f"mean income is {chain.mean:g}; it must be positive.", "no_solution"
            )


class HouseholdSpec(SaverSpec):
    """Households at given prices: da/dt = w z + r a - c."""

    model: Literal["household"]
    r: Number
    """The interest rate. It must be below rho."""
    w: Positive = 1.0
    """The wage, which multiplies the income process."""

    def _check_saving(self, chain: Chain) -> None:
        if self.r >= self.rho:
            raise SolveError.at(
                "r",
                f"r = {self.r:g} is not below rho = {self.rho:g}, so households never run their wealth down "
                "and it has no single stationary distribution.",
                "no_solution",
            )
        lowest = self.w * chain.levels.min()
        left = lowest + self.r * self.borrowing_limit
        if left > 0 or (left == 0 and self.utility.type == "cara"):
            return
        if self.r > 0:
            message = (
                f"{self.borrowing_limit:g} is not above the natural limit, -(lowest income)/r = "
                f"{0 - lowest / self.r:.6g}: the poorest could not pay their interest and still consume."
            )
        else:
            message = f"at this limit the lowest income, with interest, is {left:.6g}; it must be positive."
        raise SolveError.at("borrowing_limit", message, "no_solution")


_SET_BY_MARKET = "In this model the market sets it; the model 'household' takes prices as given."


class HuggettSpec(SaverSpec):
    """Households who lend to one another: r makes their mean wealth equal to the bond supply."""

    misplaced: ClassVar = {"r": _SET_BY_MARKET}

    model: Literal["huggett"]
    bond_supply: Number = 0.0
    """The net supply of bonds. Their interest is paid from outside the economy."""

    def _check_saving(self, chain: Chain) -> None:
        super()._check_saving(chain)
        if self.bond_supply <= self.borrowing_limit:
            raise SolveError.at(
                "borrowing_limit",
                f"the limit, {self.borrowing_limit:g}, must be below bond_supply = {self.bond_supply:g}: "
                "otherwise nobody can borrow what another saves, and no single r clears the market. "
                "A negative limit allows debt.",
                "no_solution",
            )


class Firm(Part):
    """Output is tfp K^alpha L^(1 - alpha)."""

    alpha: Annotated[float, Field(gt=0, lt=1), NotBoolean]
    """Capital's share of output."""
    delta: NonNegative
    """The rate of depreciation."""
    tfp: Positive = 1.0
    labor: Positive | None = None
    """L. By default the mean of the income process, which is what households supply."""


class Taxes(Part):
    """Flat taxes, whose revenue is returned to all households in equal amounts."""

    capital: Annotated[float, Field(lt=1), NotBoolean] = 0.0
    """On interest, net of depreciation. Interest paid on debt is deductible."""
    labor: Annotated[float, Field(lt=1), NotBoolean] = 0.0


class AiyagariSpec(SaverSpec):
    """Households who rent their savings to a competitive firm: r and w are its marginal products."""

    misplaced: ClassVar = {"r": _SET_BY_MARKET, "w": _SET_BY_MARKET}

    model: Literal["aiyagari"]
    firm: Firm
    taxes: Taxes = Taxes()
