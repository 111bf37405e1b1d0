"""The range of an economy's one unknown price: where its formulas have values, and its agents have a steady state.

Nothing is solved here. Formulas are evaluated, and blocks are asked, for whole arrays of trial prices.
"""

import math
import operator
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from bewley.blocks.agent import Flags
from bewley.blocks.block import Block
from bewley.engine.steady_state.problem import SteadyStateProblem
from bewley.errors import SolveError
from bewley.numerics.arrays import Array
from bewley.system.equations import computed
from bewley.system.market import DISTANCES, Market

# An edge lies between two trials. That gap is cut into 256 parts four times over, which leaves 2e-10 of it.
_SHARES, _CUTS = np.linspace(0, 1, 257), 4

Admitted = Callable[[Array], Flags]


class UnknownRangeError(SolveError):
    """The price cannot be bracketed, and is left to Newton's method."""

    def __init__(self) -> None:
        super().__init__("no_solution", "the range of the price is not known.")


def market_of(problem: SteadyStateProblem, blocks: Mapping[str, Block]) -> Market | None:
    """The range of the price, or None if there is no price. The last one found is kept in the `problem`."""
    system, price = problem.system, problem.clearing.price
    if not price:
        return None
    specs = [block.spec for block in blocks.values()]
    if not system.states_market:
        # Another grid hardly moves it, and where that matters Newton's method takes over.
        bounds = system.ranges.get(price, [-math.inf, math.inf])
        problem.last_market = problem.last_market or (specs, inferred(problem, blocks, *bounds))
    elif problem.last_market is None or not all(map(operator.is_, specs, problem.last_market[0])):
        stated = system.market({name: float(x) for name, x in problem.given.items()}, blocks)
        problem.last_market = specs, _narrowed(stated, problem, blocks)
    return problem.last_market[1]


def _narrowed(market: Market, problem: SteadyStateProblem, blocks: Mapping[str, Block]) -> Market:
    """The highest stretch of the model's own `market` that its agents admit."""
    if market.is_admitted:
        return market
    admitted, prices = partial(_admitted, problem, blocks), market.price_by(DISTANCES)
    try:
        stretches = _stretches(admitted(prices))
    except UnknownRangeError:
        return market
    if not stretches:
        raise problem.system.unaffordable(blocks)
    low, high = _edges(admitted, prices, stretches[-1], (market.low, market.high))
    if (low, high) == (market.low, market.high):
        return market
    return replace(market, low=low, high=high, unit=min(market.unit, high - low))


def inferred(problem: SteadyStateProblem, blocks: Mapping[str, Block], low: float, high: float) -> Market:
    """The prices between `low` and `high` that agents admit, if they are one stretch with at least one end."""
    price = problem.clearing.price
    guess, size = problem.system.guess[price], problem.typical[problem.columns[price]]
    offsets = size * np.concatenate([-DISTANCES, DISTANCES])
    prices = np.sort(np.concatenate([offsets, guess + offsets]))
    prices = prices[(prices > low) & (prices < high)]
    if math.isfinite(high - low):
        prices = np.union1d(prices, Market(low, high, high - low).price_by(DISTANCES))
    admitted = partial(_admitted, problem, blocks)
    stretches = _stretches(admitted(prices))
    if len(stretches) != 1:
        raise UnknownRangeError
    low, high = _edges(admitted, prices, stretches[0], (low, high))
    if not low < high or (math.isinf(low) and math.isinf(high)):
        raise UnknownRangeError
    return Market.around(guess, float(size), low, high)


def _admitted(problem: SteadyStateProblem, blocks: Mapping[str, Block], prices: Array) -> Flags:
    """Where the formulas have values, and every agent a steady state. A mean that feeds back is guessed at."""
    clearing, members, aggregates = problem.clearing, problem.system.members, problem.system.names.aggregates
    known: dict[str, Array | float] = {**problem.given, clearing.price: prices[:, None]}
    trials: dict[str, dict[str, Array | float]] = {name: {} for name in blocks}
    # The second guess, as at a tax's revenue, can use the inputs that the first gave, such as the wage.
    for _ in range(2 if clearing.feeds_back else 1):
        for term in problem.means if clearing.feeds_back else ():
            agent, output = aggregates[term]
            known[term] = np.asarray(blocks[agent].expected(output, trials[agent]))
        values = computed(clearing.before, known)
        trials = {name: members[name].levels(values, problem.inputs[name]) for name in blocks}
    total = sum((values[name] for name in clearing.before), prices[:, None])
    admitted: Flags = np.isfinite(total)[:, 0]
    for name, block in blocks.items():
        if trials[name]:
            if (own := block.admits(trials[name])) is None:
                raise UnknownRangeError
            admitted &= own
    return admitted


def _stretches(flags: Flags) -> list[list[int]]:
    """The first index of each run of True, and the one after its last."""
    changes = np.flatnonzero(np.diff(flags, prepend=False, append=False))
    stretches: list[list[int]] = changes.reshape(-1, 2).tolist()
    return stretches


def _edges(
    admitted: Admitted, prices: Array, stretch: list[int], bounds: tuple[float, float]
) -> tuple[float, float]:
    """The ends of a `stretch` of the `prices`. Where it reaches the first or the last, they are the `bounds`."""
    first, stop = stretch
    low = _edge(admitted, prices[first], prices[first - 1]) if first else bounds[0]
    high = _edge(admitted, prices[stop - 1], prices[stop]) if stop < len(prices) else bounds[1]
    return low, high


def _edge(admitted: Admitted, inside: float, outside: float) -> float:
    """The last price that is admitted, on the way from one that is to one that is not."""
    for _ in range(_CUTS):
        prices = inside + _SHARES * (outside - inside)
        flags = admitted(prices)
        flags[0], flags[-1] = True, False
        first_out = int(flags.argmin())
        inside, outside = prices[first_out - 1], prices[first_out]
    return float(inside)
