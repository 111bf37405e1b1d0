"""What economies with a market for savings share: the rates that are possible, and why none clears the market."""

from bewley.blocks.savers.saver import Saver
from bewley.errors import SolveError
from bewley.models.economy import Economy, Mean, Outcome
from bewley.models.market import Market
from bewley.numerics.arrays import Array
from bewley.specs.one_asset import WealthSpec
from bewley.specs.savers import SaverSpec


def leaves_estates(spec: SaverSpec) -> bool:
    return spec.death is not None and not spec.death.annuities


def estates(mean: Mean, demand: float) -> float:
    """What the dead leave. It is taken as if the market were clear, or handing it out would snowball."""
    return mean("estates") - mean("deaths") * (mean("assets") - demand)


def affordable(market: Market, economy: Economy, households: Saver) -> Market:
    """The part of `market` on which the poorest can pay their interest and still consume."""
    spec = households.spec
    if len(economy.unknowns) == 1 and spec.has_only_wages and households.budget.z.min() > 0:
        return market

    def spare(rates: Array) -> Array:
        return households.spare(economy.inputs([rates[..., None], 0.0]))

    narrowed = market.narrowed(spare)
    if narrowed is None:
        message = (
            f"at {households.spec.limit:g}, households in the lowest income state have nothing to consume "
            "at any interest rate. Raise the limit or the lowest income."
        )
        raise SolveError.at("borrowing_limit", message, "no_solution")
    return narrowed


def why_uncleared(
    spec: WealthSpec, households: Saver | None, state: Outcome, is_too_low: bool, demand: float
) -> SolveError:
    r, limit = state.unknowns[0], spec.limit
    facts = f"at r = {r:.6g} households hold {state.mean('assets'):.6g} against a demand of {demand:.6g}"
    highest = households.spec.highest_return() if households else spec.discount_rate
    if is_too_low and state.inputs["r"] > highest - 1e-6 * spec.discount_rate:
        named = (
            f"rho = {highest:g}" if highest == spec.discount_rate else f"{highest:g}, where wealth explodes"
        )
        opening = f"the market does not clear at any return below {named}: {facts}."
        if state.mass[-1].sum() > 1e-6:
            message = (
                f"{opening} Their wealth is held down by the top of the grid: raise it, or leave it out."
            )
            return SolveError.at("grid.a", message, "no_solution")
        return SolveError(
            "not_converged",
            f"{opening} Either the grid's steps are too long for them to save across, or income risk is so "
            "small that the equilibrium return cannot be told from rho.",
        )
    if households and limit:
        spare = households.budget.spare(state.inputs, limit).min()
        interest = -state.inputs["r_borrow"] * limit
        if spare < 1e-4 * abs(interest):
            message = (
                f"the market would clear only where {limit:g} is beyond the natural limit: {facts}, and at that "
                f"rate the lowest income, {interest:.6g}, just covers the interest at the limit."
            )
            return SolveError.at("borrowing_limit", message, "no_solution")
    return SolveError("no_solution", f"no interest rate clears the market: even {facts}.")
