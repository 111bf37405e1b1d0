"""Bracketing: the steady state of an economy with one unknown price.

This is the algorithm of Huggett (1993) and Aiyagari (1994), with interpolation in place of their bisection. At a trial
price agents are solved, and their excess supply is read from the market's equation. The price is moved toward an end
of its range until that changes sign, and the root is then closed in on. If the sign never changes, "no solution" is a
finding and not a failure. Inputs that depend on what agents do, such as a rebate, are solved at each trial price.
"""

import math
from collections.abc import Mapping

import numpy as np
import scipy

from bewley.blocks.block import Block, BlockState
from bewley.blocks.mixtures import mixed_masses, mixed_policies
from bewley.engine.refinement.levels import ROUGH
from bewley.engine.refinement.solution import UnclearedError
from bewley.engine.steady_state.price_range import UnknownRangeError, market_of
from bewley.engine.steady_state.problem import SteadyStateProblem
from bewley.engine.steady_state.residuals import SteadyState, read_means
from bewley.errors import SolveError
from bewley.numerics.arrays import Array
from bewley.numerics.formulas.derivatives import dual
from bewley.numerics.grids.values import Value, carried_along
from bewley.numerics.roots.bracketing import find_root
from bewley.numerics.roots.broyden import broyden
from bewley.system.equations import computed, defined
from bewley.system.market import REACH, Market

Starts = dict[str, Value | None]

# On a very fine grid, what is left of the HJB equation's error can flip the sign of a small excess supply, and so
# close the bracket on the wrong side. A jump below this size is searched again, from values that have since settled.
# Where the cells are tiny it is rounding, and stays. Then its two sides are mixed.
_NOISE = 1e-4
_SEARCHES = 4
# The tolerance of a solve that follows an excess supply of 1.
_HASTE = 1e-2
# Inputs that feed back are solved this much tighter than the market, whose excess supply they move.
_INNER = 1 / 30
# From good slopes they converge in three or four steps, so slopes that need more than this are dropped.
_QUICKLY = 8
# Such an input may be near zero, so its size is taken to be at least this share of the agent's largest.
_LEAST_SIZE = 0.1
# An equation's direction is read over this step in position, from solves to this tolerance. One that changes by less
# than that share of its terms has none: it may follow from the agents' budgets.
_PROBE, _PROBE_TOLERANCE = 0.02, 1e-6
# The log of the odds with which two policies are mixed stays within this bound, where either has all the weight.
_ODDS = 80.0


class Supply:
    """The economy on some grids as a function of its price. With no price, it is just the agents.

    A `near` equilibrium, on any grids, lends its values as first guesses.
    """

    def __init__(
        self,
        problem: SteadyStateProblem,
        blocks: Mapping[str, Block],
        near: SteadyState | None,
        market: Market | None = None,
    ) -> None:
        self.problem, self._near, self._clearing = problem, near, problem.clearing
        self.blocks = {name: block.at(problem.fixed_levels(name)) for name, block in blocks.items()}
        self.market = market or market_of(problem, self.blocks)
        self.is_smooth = all(block.spec.is_smooth for block in blocks.values())
        self._moving = {name: problem.system.members[name].moved_by(problem.inputs[name]) for name in blocks}
        self.scale = 1.0
        """What divides the equation to give the excess supply, where the market has no `scale` of its own."""
        self._inverse: Array | None = None
        self._means: dict[str, float] = {}
        for term in problem.means if problem.fed else ():
            agent, output = problem.system.names.aggregates[term]
            guess = near.values[term] if near and term in near.values else blocks[agent].expected(output, {})
            self._means[term] = np.float64(guess)

    def _inputs(self, price: float) -> dict[str, float]:
        known = self.problem.given | self._means
        known[self._clearing.price] = np.float64(price)
        return computed(self._clearing.before, known)

    def _at(self, values: Mapping[str, float]) -> dict[str, Block]:
        blocks = {}
        for name, fields in self._moving.items():
            blocks[name] = self.blocks[name].at({path: each.value(values) for path, each in fields.items()})
        return blocks

    def starts(self, price: float) -> Starts:
        """The values of the equilibrium that is near, as first guesses on these grids."""
        if self._near is None:
            return dict.fromkeys(self.blocks)
        blocks = self._at(self._inputs(price))
        return {name: block.warm_start(self._near.states[name]) for name, block in blocks.items()}

    def with_states(
        self, price: float, states: dict[str, BlockState], inputs: dict[str, float] | None = None
    ) -> SteadyState:
        """The economy at that `price`, with agents in those `states`. Its values are added to the price's `inputs`."""
        problem, values = self.problem, inputs or self._inputs(price)
        for name, state in states.items():
            values |= read_means(problem, name, state)
        computed(self._clearing.after, values)
        point = np.array([values[name] for name in problem.unknowns])
        steady = SteadyState(problem, point, states, self._near)
        if self.market:
            gap = problem.system.names.equations[self._clearing.equation].value(values)
            steady.excess = float(gap / (self.market.scale(values) if self.market.scale else self.scale))
            steady.direction = math.copysign(1.0, self.scale)
            if math.isnan(steady.excess):
                message = f"the market's equation has no value at a price of {price:.6g}."
                raise SolveError("not_converged", message)
        return steady

    def _solved(self, price: float, inputs: dict[str, float], starts: Starts) -> SteadyState:
        monitor = self.problem.monitor
        states = {name: block.steady_state(starts[name], monitor) for name, block in self._at(inputs).items()}
        return self.with_states(price, states, inputs)

    def respond(self, price: float, starts: Starts) -> SteadyState:
        """What agents do, and where they end up, at that `price`."""
        problem, values = self.problem, self._inputs(price)
        if not problem.fed:
            return self._solved(price, values, starts)
        largest = max(abs(values[name]) for names in problem.inputs.values() for name in names)
        first = np.array([values[name] for name in problem.fed])
        sizes, trials = np.maximum(np.abs(first), _LEAST_SIZE * largest), list[SteadyState]()

        def gaps(inputs: Array) -> Array:
            warm = values_in(trials.pop()) if trials else starts
            values.update(zip(problem.fed, inputs * sizes, strict=True))
            # The solve leaves in `values` the inputs that agents' choices imply.
            trials.append(self._solved(price, values, warm))
            self._means = {term: values[term] for term in problem.means}
            return np.asarray(inputs - [values[name] for name in problem.fed] / sizes)

        # The slopes from the last price save a solve or two, but those of a far one can mislead.
        start, tolerance = first / sizes, _INNER * problem.monitor.tolerance
        if self._inverse is not None and broyden(gaps, start, self._inverse, tolerance, _QUICKLY):
            return trials[0]
        self._inverse = np.eye(len(first))
        if not broyden(gaps, start, self._inverse, tolerance, problem.monitor.max_iterations):
            where = "".join(f"at {name} = {price:.6g}, " for name in problem.own)
            message = f"{where}no {' and '.join(problem.fed)} was found that choices bear out."
            raise SolveError("not_converged", message)
        return trials[0]


def price_of(steady: SteadyState) -> float:
    return float(steady.point[steady.problem.columns[steady.problem.clearing.price]])


def size_of_terms(steady: SteadyState) -> float:
    """The size of the terms of the market's equation. A mean counts without its signs, since net bonds may be 0."""
    problem, clearing = steady.problem, steady.problem.clearing
    at = dict(zip(problem.unknowns, steady.point, strict=True))
    sizes = {clearing.price: abs(at[clearing.price])}
    for term in problem.means:
        agent, output = problem.system.names.aggregates[term]
        state = steady.states[agent]
        sizes[term] = np.nansum(np.abs(state.block.output(output, state)) * state.mass)
    scope = defined(clearing.before | clearing.after, problem.still | {x: (at[x], {x: 1.0}) for x in sizes})
    _, slopes = dual(problem.system.names.equations[clearing.equation], scope)
    size = float(sum(abs(slope) * sizes[name] for name, slope in slopes.items()))
    return size if 0 < size < math.inf else 1.0


def values_in(steady: SteadyState) -> Starts:
    """The agents' value functions, to start another solve."""
    return {name: state.value for name, state in steady.states.items()}


def bracketed(
    problem: SteadyStateProblem,
    blocks: Mapping[str, Block],
    near: SteadyState | None,
    point: Array | None = None,
) -> SteadyState:
    """The equilibrium on those grids, from a `near` one on any others and, if given, a better guess of its `point`."""
    supply, monitor = Supply(problem, blocks, near), problem.monitor
    if supply.market is None:
        steady = supply.respond(math.nan, supply.starts(math.nan))
        monitor.step("agents", max(state.policy.error for state in steady.states.values()))
    else:
        name = problem.clearing.price
        if point is not None:
            price = float(point[problem.columns[name]])
        elif near:
            price = float(near.point[near.problem.columns[name]])
        else:
            price = math.nan if supply.market.scale else problem.system.guess[name]
        steady = _cleared(supply, supply.market, supply.market.position(price), near)
    if near is None or near.problem is not problem:
        steady.found_here()
    return steady


def _probed(supply: Supply, market: Market, guess: float, starts: Starts) -> tuple[float, Starts]:
    """The size of the equation's terms at the `guess`, with the sign of its slope; and the agents' values there."""
    with supply.problem.monitor.roughly(_PROBE_TOLERANCE):
        beside = supply.respond(market.price(guess + _PROBE), starts)
        at_guess = supply.respond(market.price(guess), values_in(beside))
    size, rise = size_of_terms(at_guess), beside.excess - at_guess.excess
    if not abs(rise) > _PROBE_TOLERANCE * size:
        raise UnknownRangeError
    return math.copysign(size, rise), values_in(at_guess)


def _cleared(supply: Supply, market: Market, guess: float, near: SteadyState | None) -> SteadyState:
    problem, monitor = supply.problem, supply.problem.monitor
    starts, slope = supply.starts(market.price(guess)), near.slope if near else 1.0
    if market.scale is None and near and near.direction:
        supply.scale = near.direction * size_of_terms(near)
    elif market.scale is None:
        supply.scale, starts = _probed(supply, market, guess, starts)
    limits = monitor.tolerance, monitor.max_iterations
    if near is None and supply.is_smooth and monitor.tolerance < _HASTE:
        # A rough solve can mislead the search, so only a root is believed, and it is solved in full.
        search = _ExcessSupply(supply, market, starts, _HASTE)
        root = find_root(search, guess, slope, (-REACH, REACH), *limits)
        if root.outcome == "found":
            search.steady.slope = root.slope
            return search.steady
    search = _ExcessSupply(supply, market, starts)
    for _ in range(_SEARCHES):
        root = find_root(search, guess, slope, (-REACH, REACH), *limits)
        if root.outcome != "jump" or not supply.is_smooth or abs(search.steady.excess) > _NOISE:
            break
        guess, search.keeps_sides = market.position(search.price), True
    if root.outcome == "below" and (dip := search.dip()) is not None:
        root = find_root(search, dip, 1.0, (dip, REACH), *limits)
    steady = search.steady
    if root.outcome == "found":
        steady.slope = root.slope
        return steady
    if root.outcome in ("above", "below"):
        reason = problem.system.uncleared(steady.values, steady.states, root.outcome == "above")
        raise UnclearedError(reason, steady.states, steady.excess)
    if root.outcome == "jump" and (mixture := _mixture(supply, market, search.sides)):
        return mixture
    facts = (
        f"the market is still off by {steady.excess:.2g} of demand at a price of "
        f"{search.price:.10g}, against solver.tolerance = {monitor.tolerance:g}"
    )
    if root.outcome == "jump":
        message = f"{facts}: excess supply jumps there, as it can on a coarse grid."
        raise UnclearedError(SolveError("not_converged", message), steady.states, steady.excess)
    raise SolveError("not_converged", f"{facts}: solver.max_iterations ran out.")


class _ExcessSupply:
    """By position in the market. Each solve starts from the line through the last two.

    With `haste`, solves are rough while the market is far from clearing.
    """

    steady: SteadyState
    price: float

    def __init__(self, supply: Supply, market: Market, starts: Starts, haste: float = 0.0) -> None:
        self._supply, self._market, self._starts = supply, market, starts
        self._monitor = supply.problem.monitor
        self._haste = self._slack = haste
        self.keeps_sides = not supply.is_smooth
        self.sides: dict[bool, SteadyState] = {}
        """The latest trial with a surplus, and with none."""
        self._curve: dict[float, float] = {}
        self._seen: list[tuple[float, Starts]] = []

    def __call__(self, position: float) -> float:
        self.price = price = self._market.price(position)
        if self._seen:
            del self.steady  # on a large grid it is a fifth of the memory
        with self._monitor.roughly(self._slack):
            self.steady = self._supply.respond(price, self._predict(price))
        # A rough solve is good enough while its error is a digit below the excess.
        if self._slack > max(self._monitor.tolerance, abs(self.steady.excess) / 10):
            self.steady = self._supply.respond(price, values_in(self.steady))
        excess = self._curve[position] = self.steady.excess
        # The search converges with an order near 2, so the next excess but one is about the cube of this.
        self._slack = self._haste * min(abs(excess), 1) ** 3
        self._seen = [*self._seen[-1:], (price, values_in(self.steady))]
        if self.keeps_sides:
            self.sides[excess > 0] = self.steady
        self._monitor.step("market", abs(excess))
        return self._market.straightened(excess)

    def dip(self) -> float | None:
        """Where supply falls short, if the search stepped over such a stretch. Supply need not rise with the price."""
        positions = sorted(self._curve)
        excesses = [self._curve[position] for position in positions]
        least = min(range(len(positions)), key=excesses.__getitem__)
        if least == len(positions) - 1 or not excesses[least] < excesses[0] - _NOISE:
            return None
        bounds = positions[least - 1], positions[least + 1]
        found = scipy.optimize.minimize_scalar(self, bounds=bounds, options={"xatol": ROUGH})
        return float(found.x) if found.fun < 0 else None

    def _predict(self, price: float) -> Starts:
        if len(self._seen) < 2:
            return self._seen[0][1] if self._seen else self._starts
        (older_price, older), (newer_price, newer) = self._seen
        if not 0 < abs(price - newer_price) < abs(newer_price - older_price):
            return newer
        share, predicted = (price - newer_price) / (newer_price - older_price), Starts.fromkeys(newer)
        for name, value in newer.items():
            if value is not None and (old := older[name]) is not None:
                predicted[name] = carried_along(value, old, value, share)
        return predicted


def _mixture(supply: Supply, market: Market, sides: Mapping[bool, SteadyState]) -> SteadyState | None:
    """Where supply jumps at one price, agents are indifferent between the policies on its two sides.

    Either the jump opens a trap, and the two distributions can be mixed; or agents must mix the two policies.
    """
    if len(sides) < 2:
        return None
    low, high, monitor = sides[False], sides[True], supply.problem.monitor
    share = low.excess / (low.excess - high.excess)
    for own, other, weight in ((low, high, share), (high, low, 1 - share)):
        mixed = {name: mixed_masses(state, other.states[name], weight) for name, state in own.states.items()}
        steady = supply.with_states(price_of(own), {name: state for name, (state, _) in mixed.items()})
        if max(abs(steady.excess), *(drift for _, drift in mixed.values())) <= monitor.tolerance:
            return steady
    tried = [low]

    def excess(odds: float) -> float:
        states = {name: mixed_policies(state, high.states[name], odds) for name, state in low.states.items()}
        tried[0] = supply.with_states(price_of(low), states)
        monitor.count("mixing")
        return market.straightened(tried[0].excess)

    # A weight's slope in its log odds is at most 1/4.
    root = find_root(excess, 0.0, 0.3, (-_ODDS, _ODDS), monitor.tolerance, monitor.max_iterations)
    return tried[0] if root.outcome == "found" else None
