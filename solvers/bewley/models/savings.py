"""What economies with a market for savings share: the rates that are possible, and why none clears the market."""

from collections.abc import Mapping

from bewley.blocks.block import Block, BlockState
from bewley.blocks.report import BINDING
from bewley.blocks.savers.saver import Saver
from bewley.errors import SolveError
from bewley.models.built_in import BuiltIn
from bewley.specs.markets import MarketSpec
from bewley.specs.savers import SaverSpec

# The search has reached an end of the market if it is within these shares of rho, and of the interest at the limit.
_AT_HIGHEST, _AT_NATURAL_LIMIT = 1e-6, 1e-4


def leaves_estates(spec: SaverSpec) -> bool:
    return spec.death is not None and not spec.death.annuities


def estates(demand: str) -> str:
    """The formula of what the dead leave. It is taken as if the market were clear, or handing it out would snowball."""
    return f"mean._estates - mean._deaths*(mean.assets - {demand})"


class SavingsMarket(BuiltIn):
    spec: MarketSpec

    def borrowing_rate(self, rate: str) -> dict[str, str]:
        has_spread = self.spec.borrowing_spread or self.moves("borrowing_spread")
        return {"r_borrow": f"{rate} + borrowing_spread"} if has_spread else {}

    @staticmethod
    def households(blocks: Mapping[str, Block]) -> Saver:
        households = blocks[""].agent
        assert isinstance(households, Saver)
        return households

    def is_always_affordable(self, households: Saver) -> bool:
        """Whether the poorest have wages and no debt, and so can consume at any rate of interest."""
        has_only_wages = households.spec.has_only_wages and "lump_sum" not in self.members[""].fields
        return has_only_wages and households.budget.z.min() > 0

    def unaffordable(self, blocks: Mapping[str, Block]) -> SolveError:
        message = (
            f"at {self.households(blocks).spec.limit:g}, households in the lowest income state have nothing to "
            "consume at any interest rate. Raise the limit or the lowest income."
        )
        return SolveError.at("borrowing_limit", message, "no_solution")


def why_uncleared(state: BlockState, r: float, demand: float, is_too_low: bool) -> SolveError:
    spec, agent = state.block.spec, state.block.agent
    facts = f"at r = {r:.6g} households hold {state.mean('assets'):.6g} against a demand of {demand:.6g}"
    highest = agent.highest_return if isinstance(agent, Saver) else spec.discount_rate
    if is_too_low and state.inputs["r"] > highest - _AT_HIGHEST * spec.discount_rate:
        named = (
            f"rho = {highest:g}" if highest == spec.discount_rate else f"{highest:g}, where wealth explodes"
        )
        opening = f"the market does not clear at any return below {named}: {facts}."
        if state.mass[-1].sum() > BINDING:
            message = (
                f"{opening} Their wealth is held down by the top of the grid: raise it, or leave it out."
            )
            return SolveError.at("grid.a", message, "no_solution")
        return SolveError(
            "not_converged",
            f"{opening} Either the grid's steps are too long for them to save across, or income risk is so "
            "small that the equilibrium return cannot be told from rho.",
        )
    if isinstance(agent, Saver) and (limit := agent.spec.limit):
        interest = -state.inputs["r_borrow"] * limit
        if agent.budget.most_consumption(state.inputs, limit).min() < _AT_NATURAL_LIMIT * abs(interest):
            message = (
                f"the market would clear only where {limit:g} is beyond the natural limit: {facts}, and at that "
                f"rate the lowest income, {interest:.6g}, just covers the interest at the limit."
            )
            return SolveError.at("borrowing_limit", message, "no_solution")
    return SolveError("no_solution", f"no interest rate clears the market: even {facts}.")
