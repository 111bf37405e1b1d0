"""Occupational choice under a collateral constraint."""

from typing import Annotated, ClassVar, Literal

import numpy as np
from pydantic import Field

from bewley.errors import SolveError
from bewley.numerics.arrays import Array
from bewley.specs.base import FormulaSource, Listed, NonNegative, NotBoolean, Part, Positive, Share, evaluate
from bewley.specs.markets import Firm
from bewley.specs.one_asset import WealthSpec
from bewley.specs.processes import ProcessSpec
from bewley.specs.spec import Spec
from bewley.specs.utility import UtilitySpec


class Technology(Part):
    """Output is z tfp (k - fixed_capital)^(alpha nu) (l - fixed_labor)^((1 - alpha) nu) - fixed_output."""

    tfp: Positive
    fixed_capital: NonNegative = 0.0
    fixed_labor: NonNegative = 0.0
    fixed_output: NonNegative = 0.0


class EntrepreneursSpec(WealthSpec):
    """People who work or run a firm, beside a corporate sector that has no financial friction."""

    process_field: ClassVar = "ability"
    effort: ClassVar = 3.0
    tasks: ClassVar = (*Spec.tasks, "transition")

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
    corporate_tfp: Positive
    technologies: Annotated[Listed[Technology], Field(min_length=1, max_length=20)]
    spread: FormulaSource = 0.0
    """The premium over r on capital beyond the owner's wealth, as a formula in `a` and `z`. It is a real cost."""

    @property
    def corporate(self) -> Firm:
        return Firm.model_construct(alpha=self.capital_share, delta=self.delta, tfp=self.corporate_tfp)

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
            raise SolveError.at(
                "ability", f"must be positive, but its lowest level is {chain.levels.min():g}."
            )
        self.require_risk(chain)
        self.spreads(np.zeros(1), chain.levels)
