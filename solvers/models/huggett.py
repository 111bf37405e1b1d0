"""Huggett's bond economy: households' mean wealth equals the supply of bonds."""

import math
from typing import Self

from solvers.errors import SolveError
from solvers.models.earners import Earners
from solvers.models.market import Market
from solvers.models.model import State
from solvers.numerics.arrays import Array
from solvers.numerics.grids.mesh import Mesh
from solvers.numerics.hjb.solver import Policy
from solvers.specs import HuggettSpec


class Huggett(Earners):
    spec: HuggettSpec

    has_spot_price = False

    def __init__(self, spec: HuggettSpec, mesh: Mesh) -> None:
        super().__init__(spec, mesh)
        # Along a path: the supply to clear, and the proceeds of new bonds, which households get in equal amounts.
        self._bonds, self._transfer = spec.bond_supply, 0.0

    @classmethod
    def spans(cls, spec: HuggettSpec) -> dict[str, tuple[float, float]]:
        least, first = cls.spans_for(spec, cls.typical_labor(spec, 1.0), spec.bond_supply)["a"]
        # With little debt allowed there is little wealth to hold.
        return {"a": (min(least, 4 * (spec.bond_supply - spec.borrowing_limit)), first)}

    def terms(self, price: float) -> tuple[float, float, float]:
        return 1.0, price, self._transfer

    def prices(self, price: float) -> dict[str, float]:
        return {"r": price, "w": 1.0}

    def market(self) -> Market:
        spec, lowest = self.spec, self.mesh.chain.levels.min()
        market = self.survivable(Market(-math.inf, spec.discount_rate, spec.discount_rate / 2))
        return (
            market
            if self.can_always_pay
            else self.affordable(market, lambda r: lowest + r * spec.borrowing_limit)
        )

    def excess_by_node(self, price: float, policy: Policy) -> Array:
        return self.excess_of(self._bonds, self._bonds - self.spec.borrowing_limit)

    def precede(self, following: Self, step: float) -> None:
        self._bonds = following.spec.bond_supply
        self._transfer = (self._bonds - self.spec.bond_supply) / step

    def relocated(self, before: Self, mass: Array, levy: float) -> Array:
        """A jump in the supply of bonds is handed out equally, or taken in proportion to wealth above the limit."""
        limit, held, supply = self.spec.borrowing_limit, self.assets(mass), before.spec.bond_supply
        if abs(held - supply) > 1e-6 * (supply - limit):
            message = f"its mean wealth is {held:.8g}, but households must hold the bond supply, {supply:g}."
            raise SolveError.at("task.initial_distribution", message, "no_solution")
        wealth, jump = super().relocated(before, mass, levy), self.spec.bond_supply - held
        return wealth + jump * (1 if jump > 0 else (wealth - limit) / (held - limit))

    def require_determinate(self, constrained_share: float, when: str) -> None:
        """Over a short time, all that r does to saving is to pay interest to those who are free to save it.

        If they are in debt on the whole, a higher r lowers saving at first and raises it later. The two can cancel
        for ever, along a path of r that dies out, and any multiple of that path can be added to a solution.
        """
        supply, limit = self._bonds, self.spec.borrowing_limit
        if (held := supply - constrained_share * limit) < 0:
            message = (
                f"many paths of r clear the market. {when}, those who are not at the borrowing limit hold "
                f"bond_supply - constrained_share borrowing_limit = {held:.3g} in all, so a rise in r lowers saving "
                "on impact, and expectations of r can fulfil themselves. The stationary equilibrium is sound. For "
                "one path, raise bond_supply toward 0."
            )
            raise SolveError.at("bond_supply", message, "indeterminate")

    def uncleared(self, state: State, is_too_low: bool) -> SolveError:
        return self.explain_uncleared(state, is_too_low, self.spec.bond_supply)
