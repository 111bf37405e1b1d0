"""Buera and Shin's economy: a corporate sector uses the capital and labour that entrepreneurs leave."""

from collections.abc import Mapping

import numpy as np

from bewley.blocks.block import Block, BlockState
from bewley.blocks.report import Warnings
from bewley.errors import SolveError
from bewley.models.built_in import BuiltIn, Recipe
from bewley.models.savings import why_uncleared
from bewley.specs import EntrepreneursSpec
from bewley.system.market import Market

_RECIPE = Recipe(
    "r",
    "mean.assets = demand",
    ("capital_share", "corporate_tfp", "delta"),
    (
        ("capital_per_worker", "(capital_share*corporate_tfp/(r + delta))^(1/(1 - capital_share))"),
        ("w", "(1 - capital_share)*corporate_tfp*capital_per_worker^capital_share"),
        ("corporate_labor", "-mean._net_labor"),
        ("demand", "mean.capital + capital_per_worker*corporate_labor"),
    ),
    (("r", "r"), ("w", "w")),
    ("prices.r", "prices.w"),
)


class Entrepreneurs(BuiltIn):
    spec: EntrepreneursSpec
    closing_fields = ("corporate_tfp",)

    def recipe(self) -> Recipe:
        return _RECIPE

    def market(self, values: Mapping[str, float], blocks: Mapping[str, Block]) -> Market:
        chain, rho = blocks[""].mesh.chain, self.spec.discount_rate
        hours = float(chain.levels**self.spec.wage_elasticity @ chain.stationary)
        return Market(-values["delta"], rho, rho / 3, lambda found: found["capital_per_worker"] * hours)

    def uncleared(
        self, values: Mapping[str, float], states: Mapping[str, BlockState], is_too_low: bool
    ) -> SolveError:
        state = states[""]
        has_risk = np.ptp(state.mesh.chain.levels**self.spec.wage_elasticity) > 0
        if np.isclose(state.mass[0].sum(), 1, rtol=1e-9, atol=0) and not has_risk:
            message = (
                "nobody saves at any interest rate below rho: workers face no risk, and from no wealth a firm is "
                "not worth saving for. Raise wage_elasticity, or make entry easier."
            )
            return SolveError.at("wage_elasticity", message, "no_solution")
        return why_uncleared(state, values["r"], values["demand"], is_too_low)

    def check(self, values: Mapping[str, float]) -> Warnings:
        if (left := values["corporate_labor"]) < 0:
            message = (
                f"at the prices that the corporate sector would set (r = {values['r']:.6g}), entrepreneurs hire "
                f"{-left:.4g} more labour than workers supply, so that sector would have a negative size. "
                "Raise corporate_tfp, or lower the technologies' tfp."
            )
            raise SolveError.at("corporate_tfp", message, "no_solution")
        return []
