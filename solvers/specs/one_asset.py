"""Economies of households who save in one asset."""

from typing import Annotated, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from solvers.errors import SolveError
from solvers.numerics.markov.chains import Chain
from solvers.specs.base import NonNegative, NotBoolean, Number, Part, Positive, Share, fault
from solvers.specs.blocks import Labor
from solvers.specs.grid import Axis, WealthGrid
from solvers.specs.options import Statistics
from solvers.specs.paths import replaced
from solvers.specs.processes import ProcessSpec
from solvers.specs.spec import Spec
from solvers.specs.utility import Cara, Crra, UtilitySpec


class WealthSpec(Spec):
    """People with uninsured risk who save in one asset."""

    tasks: ClassVar[tuple[str, ...]] = (*Spec.tasks, "transition", "aggregate_shocks")

    utility: UtilitySpec
    grid: WealthGrid = WealthGrid()
    statistics: Statistics = Statistics()

    @property
    def limit(self) -> float:
        """The lowest wealth."""
        return 0.0

    @model_validator(mode="after")
    def _grid_starts_at_limit(self) -> Self:
        self.grid.a.require_start(self.limit, "a")
        return self

    def axes(self) -> dict[str, Axis]:
        return {"a": self.grid.a.completed(min=self.limit)}

    def editable(self) -> Self:
        return replaced(super().editable(), "grid.a.min", None)

    def require_risk(self, chain: Chain) -> None:
        """In equilibrium, r stays below rho only because income is risky."""
        if len({chain.levels[state] for state in chain.classes[0]}) == 1:
            raise SolveError.at(
                self.process_field,
                f"without lasting income risk the return on saving must equal rho = {self.discount_rate:g}, and "
                "then every distribution of wealth is stationary. Give two or more different levels that recur, or "
                "use the model 'growth'.",
                "no_solution",
            )
        if chain.levels.min() <= 0 and chain.mean <= 0:
            message = f"its mean is {chain.mean:g}; it must be positive."
            raise SolveError.at(self.process_field, message, "no_solution")


class SaverSpec(WealthSpec):
    """Households with an income process and a borrowing limit."""

    process_field: ClassVar = "income"

    income: ProcessSpec
    borrowing_limit: Number = 0.0
    """The lowest wealth, so a negative limit allows debt."""

    @property
    def limit(self) -> float:
        return self.borrowing_limit

    @property
    def chosen_hours(self) -> Labor | None:
        labor: Labor | None = getattr(self, "labor", None)
        return labor

    def check_economics(self) -> None:
        super().check_economics()
        chain = self.chain()
        if self.chosen_hours and (chain.levels.min() < 0 or chain.levels.max() == 0):
            raise SolveError.at(
                "income", "with 'labor' its levels are productivities: none negative, and some positive."
            )
        self._check_saving(chain)

    def _check_saving(self, chain: Chain) -> None:
        self.require_risk(chain)


class GivenPricesSpec(SaverSpec):
    r: Number
    """The interest rate. It must be below rho."""
    w: Positive = 1.0
    """The wage, which multiplies the income process."""

    def sure_income(self) -> float:
        """What everyone gets beside wages and interest."""
        return 0.0

    def _check_saving(self, chain: Chain) -> None:
        if self.r >= self.discount_rate:
            raise SolveError.at(
                "r",
                f"r = {self.r:g} is not below rho = {self.discount_rate:g}, so households never run their wealth down "
                "and it has no single stationary distribution.",
                "no_solution",
            )
        lowest = self.w * chain.levels.min() + self.sure_income()
        if self.chosen_hours and lowest > 0:
            return
        require_affordable(lowest, self.r, self.borrowing_limit, may_be_zero=self.utility.type == "cara")
        if lowest == self.borrowing_limit == 0:
            require_survival(chain, self.utility, self.discount_rate, self.r)


def escape_rate(chain: Chain) -> float:
    """The rate at which a long spell in the states of the lowest level ends."""
    lowest = chain.levels == chain.levels.min()
    return max(-float(np.linalg.eigvals(chain.generator[lowest][:, lowest]).real.max()), 0.0)


def require_survival(chain: Chain, utility: Crra | Cara, rho: float, r: float) -> None:
    """Refuse spells without income that no wealth could see a household through."""
    if isinstance(utility, Cara):
        return
    if chain.mean <= 0:
        message = (
            "everyone ends with no income, and so with nothing to consume. Give a positive level that recurs."
        )
        raise SolveError.at("income", message, "no_solution")
    if rho + escape_rate(chain) + (utility.gamma - 1) * r <= 0:
        message = (
            f"spells without income end at the rate {escape_rate(chain):.4g}, while wealth melts at {-r:.4g}. "
            "Expected utility is then minus infinity at any wealth. Raise the lowest income above 0."
        )
        raise SolveError.at("income", message, "no_solution")


def require_affordable(lowest: float, r: float, limit: float, *, may_be_zero: bool) -> None:
    """Refuse a borrowing limit at which the `lowest` income leaves nothing to consume."""
    left = lowest + r * limit
    if left > 0 or (left == 0 and (may_be_zero or limit == 0)):
        return
    if r > 0:
        message = (
            f"{limit:g} is not above the natural limit, -(lowest income)/r = {0 - lowest / r:.6g}: "
            "the poorest could not pay their interest and still consume."
        )
    else:
        message = f"at this limit the lowest income, with interest, is {left:.6g}; it cannot be negative."
    raise SolveError.at("borrowing_limit", message, "no_solution")


_SET_BY_MARKET = "In this model the market sets it; the model 'household' takes prices as given."


class HuggettSpec(SaverSpec):
    """Households who lend to one another: r makes their mean wealth equal to the bond supply."""

    misplaced: ClassVar = Spec.misplaced | {"r": _SET_BY_MARKET}
    stocks: ClassVar = ("bond_supply",)

    model: Literal["huggett"]
    labor: Labor | None = None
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

    alpha: Share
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

    misplaced: ClassVar = Spec.misplaced | {"r": _SET_BY_MARKET, "w": _SET_BY_MARKET}

    model: Literal["aiyagari"]
    firm: Firm
    taxes: Taxes = Taxes()
    labor: Labor | None = None

    @model_validator(mode="after")
    def _has_one_labor(self) -> Self:
        if self.labor and self.firm.labor:
            raise fault(
                "is not supported together with 'labor', where households choose it.", "firm", "labor"
            )
        return self
