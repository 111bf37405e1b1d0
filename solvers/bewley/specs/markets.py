"""Economies of savers in which a market sets the rate of interest."""

from typing import Annotated, ClassVar, Literal, Self

from pydantic import Field, model_validator

from bewley.errors import SolveError
from bewley.numerics.markov.chains import Chain
from bewley.numerics.theory.budget import Budget
from bewley.specs.base import NonNegative, NotBoolean, Number, Part, Positive, Share, fault
from bewley.specs.savers import SaverSpec
from bewley.specs.spec import AT_REST, Spec

_SET_BY_MARKET = "In this model the market sets it; the model 'household' takes prices as given."


class MarketSpec(SaverSpec):
    tasks: ClassVar = (*AT_REST, "transition", "aggregate_shocks", "estimate")
    misplaced: ClassVar = Spec.misplaced | {
        **dict.fromkeys(["r", "w"], _SET_BY_MARKET),
        "r_borrow": "The market sets r, so give what debt costs beyond it, as 'borrowing_spread'.",
    }

    borrowing_spread: NonNegative | None = None
    """What debt costs beyond r. It is lost in goods."""

    @property
    def typical_wage(self) -> float:
        return 1.0

    def typical_prices(self) -> dict[str, float]:
        r, spread = self.discount_rate, self.borrowing_spread or 0.0
        return {"r": r, "w": self.typical_wage, "r_borrow": r + spread, "lump_sum": 0.0}


class HuggettSpec(MarketSpec):
    """Households who lend to one another: r makes their mean wealth equal to the bond supply."""

    stocks: ClassVar = ("bond_supply",)

    model: Literal["huggett"]
    bond_supply: Number = 0.0
    """The net supply of bonds. Their interest is paid from outside the economy."""

    def typical_assets(self, labor: float) -> float:
        return self.bond_supply

    def _check_saving(self, chain: Chain, budget: Budget) -> None:
        super()._check_saving(chain, budget)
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

    def capital_per_worker(self, r: float) -> float:
        """The capital per worker at which the marginal product of capital is r + delta."""
        return float((self.alpha * self.tfp / (r + self.delta)) ** (1 / (1 - self.alpha)))

    def wage(self, r: float) -> float:
        return float((1 - self.alpha) * self.tfp * self.capital_per_worker(r) ** self.alpha)


class Taxes(Part):
    """Flat taxes, whose revenue is returned to all households in equal amounts."""

    capital: Annotated[float, Field(lt=1), NotBoolean] = 0.0
    """On interest, net of depreciation. Interest paid on debt is deductible."""
    labor: Annotated[float, Field(lt=1), NotBoolean] = 0.0


class AiyagariSpec(MarketSpec):
    """Households who rent their savings to a competitive firm: r and w are its marginal products."""

    model: Literal["aiyagari"]
    firm: Firm
    taxes: Taxes = Taxes()

    @model_validator(mode="after")
    def _has_one_labor(self) -> Self:
        if self.labor and self.firm.labor:
            raise fault(
                "is not supported together with 'labor', where households choose it.", "firm", "labor"
            )
        if self.tax and self.taxes.labor:
            raise fault("and 'tax' would both tax earnings. Put the whole rate in 'tax'.", "taxes", "labor")
        return self

    @property
    def typical_wage(self) -> float:
        return self.firm.wage(self.discount_rate / (1 - self.taxes.capital))

    @property
    def has_only_wages(self) -> bool:
        return super().has_only_wages and not (self.taxes.capital or self.taxes.labor)

    def filled(self) -> Self:
        if self.labor or self.death or self.firm.labor:
            return self
        return self.model_copy(update={"firm": self.firm.model_copy(update={"labor": self.chain().mean})})

    def typical_assets(self, labor: float) -> float:
        per_worker = self.firm.capital_per_worker(self.discount_rate / (1 - self.taxes.capital))
        return per_worker * (self.firm.labor or labor)
