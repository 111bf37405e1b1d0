"""Huggett's bond economy: households' mean wealth equals the supply of bonds."""

import math

from bewley.blocks.block import Ahead, Inputs
from bewley.blocks.savers.saver import Saver
from bewley.errors import SolveError
from bewley.models.economy import Mean, Outcome, Unknowns
from bewley.models.market import Market
from bewley.models.savings import affordable, estates, leaves_estates, why_uncleared
from bewley.numerics.arrays import Array
from bewley.result import Tree
from bewley.specs import HuggettSpec


class Huggett:
    """The unknowns are r and, where the dead leave estates, the `handout` of them beyond a first guess."""

    floor = -math.inf

    def __init__(self, spec: HuggettSpec, households: Saver, ahead: Ahead | None = None) -> None:
        self.spec, self.households = spec, households
        self.unknowns = ("r", "handout") if leaves_estates(spec) else ("r",)
        # Along a path: the supply to clear, and the proceeds of new bonds, which households get in equal amounts.
        self.bonds: float = ahead.agent.spec.bond_supply if ahead else spec.bond_supply
        self.proceeds = (self.bonds - spec.bond_supply) / ahead.step if ahead else 0.0

    def handout(self, mean: Mean) -> float:
        return self.proceeds + (estates(mean, self.bonds) if leaves_estates(self.spec) else 0.0)

    def inputs(self, x: Unknowns) -> Inputs:
        beyond = x[1] * self.households.expected("labor") if len(self.unknowns) > 1 else 0.0
        return self.spec.prices_at(x[0], 1.0, self.handout(self.households.expected) + beyond)

    def equations(self, x: Unknowns, mean: Mean) -> list[float]:
        market = (mean("assets") - self.bonds) / (self.bonds - self.spec.borrowing_limit)
        if len(self.unknowns) == 1:
            return [market]
        return [market, (self.inputs(x)["lump_sum"] - self.handout(mean)) / self.households.expected("labor")]

    def figures(self, x: Unknowns, mean: Mean) -> Tree:
        return {"prices": {"r": x[0], "w": 1.0}}

    def market(self) -> Market:
        market = Market(self.floor, self.spec.highest_return(), self.spec.discount_rate / 2)
        return affordable(market, self, self.households)

    def uncleared(self, state: Outcome, is_too_low: bool) -> SolveError:
        return why_uncleared(self.spec, self.households, state, is_too_low, self.spec.bond_supply)

    def revalued(self, wealth: Array, mass: Array, before: HuggettSpec) -> Array:
        """A jump in the supply of bonds is handed out equally, or taken in proportion to wealth above the limit."""
        limit = before.borrowing_limit
        supply = before.bond_supply
        jump = self.spec.bond_supply - before.bond_supply
        if abs((held := float(wealth @ mass.sum(axis=1))) - supply) > (
            1e-2 if self.spec.may_have_tail else 1e-6
        ) * (supply - limit):
            message = f"its mean wealth is {held:.8g}, but households must hold the bond supply, {supply:g}."
            raise SolveError.at("task.initial_distribution", message, "no_solution")
        return wealth + jump * (1 if jump > 0 else (wealth - limit) / (held - limit))

    def require_determinate(self, constrained_share: float, when: str) -> None:
        """Over a short time, all that r does to saving is to pay interest to those who are free to save it.

        If they are in debt on the whole, a higher r lowers saving at first and raises it later. The two can cancel
        for ever, along a path of r that dies out, and any multiple of that path can be added to a solution.
        """
        supply, limit = self.bonds, self.spec.borrowing_limit
        if (held := supply - constrained_share * limit) < 0:
            message = (
                f"many paths of r clear the market. {when}, those who are not at the borrowing limit hold "
                f"bond_supply - constrained_share borrowing_limit = {held:.3g} in all, so a rise in r lowers saving "
                "on impact, and expectations of r can fulfil themselves. The stationary equilibrium is sound. For "
                "one path, raise bond_supply toward 0."
            )
            raise SolveError.at("bond_supply", message, "indeterminate")
