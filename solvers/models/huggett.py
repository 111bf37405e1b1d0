"""Huggett's bond economy: households' mean wealth equals the supply of bonds."""

import math

from solvers.errors import SolveError
from solvers.models.market import Market
from solvers.models.model import State
from solvers.models.savers import Savers
from solvers.numerics.arrays import Array
from solvers.specs import HuggettSpec


class Huggett(Savers):
    spec: HuggettSpec

    @classmethod
    def spans(cls, spec: HuggettSpec) -> dict[str, tuple[float, float]]:
        return cls.spans_for(spec, spec.chain().mean, spec.bond_supply)

    def budget(self, price: float) -> tuple[Array, float]:
        return self.mesh.chain.levels, price

    def prices(self, price: float) -> dict[str, float]:
        return {"r": price, "w": 1.0}

    def market(self) -> Market:
        spec, lowest = self.spec, self.mesh.chain.levels.min()
        return self.affordable(
            Market(-math.inf, spec.rho, spec.rho / 2), lambda r: lowest + r * spec.borrowing_limit
        )

    def excess_supply(self, state: State) -> float:
        spec = self.spec
        return (self.assets(state.mass) - spec.bond_supply) / (spec.bond_supply - spec.borrowing_limit)

    def uncleared(self, state: State, is_too_low: bool) -> SolveError:
        return self.explain_uncleared(state, is_too_low, self.spec.bond_supply)
