"""Occupational choice under a collateral constraint."""

from abc import abstractmethod
from typing import Annotated, ClassVar, Literal

import numpy as np
from pydantic import Field

from bewley.errors import SolveError
from bewley.numerics.arrays import Array
from bewley.specs.base import (
    FormulaSource,
    Listed,
    NonNegative,
    NotBoolean,
    Number,
    Part,
    Positive,
    Share,
    evaluate,
)
from bewley.specs.markets import Firm
from bewley.specs.one_asset import WealthSpec
from bewley.specs.processes import ProcessSpec
from bewley.specs.spec import AT_REST, Spec
from bewley.specs.utility import UtilitySpec


class Technology(Part):
    """Output is z tfp (k - fixed_capital)^(alpha nu) (l - fixed_labor)^((1 - alpha) nu) - fixed_output."""

    tfp: Positive
    fixed_capital: NonNegative = 0.0
    fixed_labor: NonNegative = 0.0
    fixed_output: NonNegative = 0.0


class OccupationSpec(WealthSpec):
    """People who work, or run a firm whose capital is limited by their wealth."""

    process_field: ClassVar = "ability"
    tasks: ClassVar = (*AT_REST, "transition")
    policy_names: ClassVar = (
        *WealthSpec.policy_names,
        "occupation",
        "entrepreneur",
        "capital",
        "hired_labor",
    )

    model: Literal["entrepreneurs"]
    utility: UtilitySpec
    ability: ProcessSpec
    delta: NonNegative
    leverage: Annotated[float, Field(ge=1), NotBoolean]
    """A firm's capital is at most this many times its owner's wealth."""
    capital_share: Share
    """alpha, in every sector."""
    returns_to_scale: Share
    """nu, in entrepreneurs' firms."""
    wage_elasticity: NonNegative = 0.0
    """A worker of ability z supplies z to this power."""
    technologies: Annotated[Listed[Technology], Field(min_length=1, max_length=20)]
    spread: FormulaSource = 0.0
    """The premium over r on capital beyond the owner's wealth, as a formula in `a` and `z`. It is a real cost."""

    @property
    @abstractmethod
    def typical_wage(self) -> float:
        """It sets the scale of the grid."""

    def without_derivative(self) -> str:
        return "the demands for capital and labour jump where people change occupation"

    def spreads(self, wealth: Array, ability: Array) -> Array:
        spreads = evaluate(self.spread, "spread", self.parameters, a=wealth[:, None], z=ability[None, :])
        if spreads.size and spreads.min() < 0:
            i, j = np.unravel_index(spreads.argmin(), spreads.shape)
            message = f"cannot be negative, but is {spreads.min():.6g} at a = {wealth[i]:.6g}, z = {ability[j]:.6g}."
            raise SolveError.at("spread", message)
        return spreads

    def check_economics(self) -> None:
        super().check_economics()
        chain = self.chain()
        if chain.levels.min() <= 0:
            message = f"must be positive, but its lowest level is {chain.levels.min():g}."
            raise SolveError.at("ability", message)
        self.spreads(np.zeros(1), chain.levels)


class EntrepreneursSpec(OccupationSpec):
    """People who work or run a firm, beside a corporate sector that has no financial friction."""

    misplaced: ClassVar = Spec.misplaced | dict.fromkeys(
        ["r", "w"],
        "In this model the market sets it. As an agent of an 'economy', it takes r and w as given.",
    )

    corporate_tfp: Positive

    @property
    def typical_wage(self) -> float:
        corporate = Firm.model_construct(alpha=self.capital_share, delta=self.delta, tfp=self.corporate_tfp)
        return corporate.wage(self.discount_rate)

    def check_economics(self) -> None:
        super().check_economics()
        self.require_risk(self.chain())


class EntrepreneursAgentSpec(OccupationSpec):
    """The same people at given prices, as an agent of an `economy`."""

    misplaced: ClassVar = Spec.misplaced | {
        "corporate_tfp": "An agent takes 'r' and 'w' as given. Write any corporate sector in the economy's equations."
    }

    r: Number
    """The interest rate. A firm rents capital at r + delta."""
    w: Positive
    """The wage."""

    @property
    def typical_wage(self) -> float:
        return self.w

    def typical_prices(self) -> dict[str, float]:
        return {"r": self.r, "w": self.w}

    @property
    def outputs(self) -> dict[str, bool]:
        flows = ["capital", "hired_labor", "labor", "output", "credit", "intermediation", "entrepreneur"]
        return super().outputs | dict.fromkeys(flows, False)

    def check_economics(self) -> None:
        super().check_economics()
        if self.r >= self.discount_rate:
            message = (
                f"r = {self.r:g} is not below rho = {self.discount_rate:g}, so people never run their wealth down "
                "and it has no single stationary distribution."
            )
            raise SolveError.at("r", message, "no_solution")
        if self.r + self.delta <= 0:
            message = f"r + delta = {self.r + self.delta:g} is the rent of capital, so it must be above 0."
            raise SolveError.at("r", message, "no_solution")
