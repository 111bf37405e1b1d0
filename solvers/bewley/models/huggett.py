"""Huggett's bond economy: households' mean wealth equals the supply of bonds."""

import math
from collections.abc import Mapping

from bewley.blocks.block import Block, BlockState
from bewley.errors import SolveError
from bewley.models.built_in import Recipe
from bewley.models.savings import SavingsMarket, estates, leaves_estates, why_uncleared
from bewley.specs import HuggettSpec
from bewley.system.market import Market

# A jump in the supply of bonds is handed out equally, or taken in proportion to wealth above the limit.
_JUMP = (
    "a + (bond_supply - rest(bond_supply))*where(bond_supply >= rest(bond_supply), 1, "
    "(a - rest(borrowing_limit))/(rest(bond_supply) - rest(borrowing_limit)))"
)
# The share of wealth above the limit by which a given start may miss the supply. A Pareto tail's mean is approximate.
_HELD, _HELD_WITH_TAIL = 1e-6, 1e-2


class Huggett(SavingsMarket):
    spec: HuggettSpec
    closing_fields = ("bond_supply", "borrowing_spread")

    def recipe(self) -> Recipe:
        handouts = [estates("bond_supply")] if leaves_estates(self.spec) else []
        if self.moves("bond_supply"):
            handouts.append("d(bond_supply)")
        inputs = {"r": "r"} | self.borrowing_rate("r") | ({"lump_sum": "handout"} if handouts else {})
        return Recipe(
            "r",
            "mean.assets = bond_supply",
            ("bond_supply", "borrowing_limit", "borrowing_spread"),
            (("handout", " + ".join(handouts) or "0"),),
            tuple(inputs.items()),
            ("prices.r",),
            (("a", _JUMP),) if self.moves("bond_supply") else (),
        )

    def market(self, values: Mapping[str, float], blocks: Mapping[str, Block]) -> Market:
        households = self.households(blocks)
        spec, room = households.spec, values["bond_supply"] - households.spec.limit
        is_admitted = self.is_always_affordable(households)
        return Market(
            -math.inf, households.highest_return, spec.discount_rate / 2, lambda _: room, is_admitted
        )

    def uncleared(
        self, values: Mapping[str, float], states: Mapping[str, BlockState], is_too_low: bool
    ) -> SolveError:
        return why_uncleared(states[""], values["r"], values["bond_supply"], is_too_low)

    def check_start(self, values: Mapping[str, float], start: BlockState) -> None:
        held, supply = start.mean("assets"), values["bond_supply"]
        share = _HELD_WITH_TAIL if self.spec.may_have_tail else _HELD
        if abs(held - supply) > share * (supply - values["borrowing_limit"]):
            message = f"its mean wealth is {held:.8g}, but households must hold the bond supply, {supply:g}."
            raise SolveError.at("task.initial_distribution", message, "no_solution")

    def check_one_path(self, values: Mapping[str, float], share_at_limit: float, when: str) -> None:
        """Over a short time, all that r does to saving is to pay interest to those who are free to save it.

        If they are in debt on the whole, a higher r lowers saving at first and raises it later. The two can cancel
        for ever, along a path of r that dies out, and any multiple of that path can be added to a solution.
        """
        if (held := values["bond_supply"] - share_at_limit * values["borrowing_limit"]) < 0:
            message = (
                f"many paths of r clear the market. {when}, those who are not at the borrowing limit hold "
                f"bond_supply - constrained_share borrowing_limit = {held:.3g} in all, so a rise in r lowers saving "
                "on impact, and expectations of r can fulfil themselves. The stationary equilibrium is sound. For "
                "one path, raise bond_supply toward 0."
            )
            raise SolveError.at("bond_supply", message, "indeterminate")
