"""Newton's method for an economy's steady state, from a rough guess and on cheap grids."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from itertools import chain, islice

import numpy as np

from bewley.blocks.block import Block
from bewley.engine.refinement.choice import SIZES
from bewley.engine.refinement.extent import first_spans, open_ended, pilot, widened
from bewley.engine.steady_state.bracketing import bracketed
from bewley.engine.steady_state.branches import Formulas
from bewley.engine.steady_state.diagnosis import continuum, failure, null_direction
from bewley.engine.steady_state.indifference import STAIR, jump_within
from bewley.engine.steady_state.problem import SteadyStateProblem
from bewley.engine.steady_state.residuals import SteadyState
from bewley.engine.steady_state.trivial import zero_factor
from bewley.engine.steady_state.unit_roots import SINGULAR, with_stock_held
from bewley.errors import SolveError
from bewley.numerics.arrays import Array
from bewley.numerics.formulas.derivatives import dual
from bewley.numerics.formulas.parser import Formula
from bewley.numerics.roots.newton import Deflation, Scaled, newton
from bewley.specs import Spec
from bewley.specs.spec import Expense

# So many starts are drawn, and a search is made from so many.
_DRAWS, _SEARCHES = 600, {Expense.NONE: 60, Expense.LOW: 24, Expense.HIGH: 4}
# Newton's method takes at most so many steps from a start, by whether it has agents to solve at each.
_ITERATIONS, _WITHOUT_AGENTS = 60, 200
# However rough the solve, a root is found to this tolerance; and without agents to rounding, which costs nothing.
_ROUGHEST, _ROUNDING = 1e-3, 1e-12
# Noise in agents' solves can stall the search. It has still found a root within ten tolerances, or within this.
_NOISE = 1e-9
# To test for a line of roots, the search starts this share away along it, and must stay a quarter as far.
_ALONG_LINE = 0.02
# A coarse grid can put a root this share of a range's width outside it, where the fine one's is inside.
_OUTSIDE = 0.05
# On pilot grids, whose own errors are near 1%, a root needs no more than this.
PILOT_TOLERANCE = 1e-5
# A distribution that is as concentrated as an even one on fewer nodes than this has no shape on its grid.
_FEW_NODES = 3
# An equation that a held stock stands in for must hold to this share of its terms, or to ten times the tolerance.
_IMPLIED = 1e-7


def descend(
    steady: SteadyState, deflation: Deflation[SteadyState] | None = None, most: int = _ITERATIONS
) -> tuple[SteadyState, bool]:
    """Where Newton's method ends, in at `most` so many steps from a trial point, and whether that is a root."""
    monitor = steady.problem.monitor
    tolerance = min(monitor.tolerance, _ROUGHEST if steady.states else _ROUNDING)
    iterations = min(monitor.max_iterations, most if steady.states else _WITHOUT_AGENTS)
    steady, is_root = newton(steady, tolerance, iterations, partial(monitor.step, "market"), deflation)
    allowed = max(10 * tolerance, _NOISE) if steady.is_smooth else STAIR
    is_root = is_root or max(misses(steady).max(), np.abs(remaining(steady) / steady.sizes).max()) <= allowed
    is_root = is_root and all(gap <= max(allowed, _IMPLIED) for gap in steady.implied_misses().values())
    return steady, bool(is_root)


def misses(steady: SteadyState) -> Array:
    """Each equation's residual, in proportion to its terms."""
    return np.asarray(np.abs(steady.residual / Scaled.of(steady).rows))


def remaining(steady: SteadyState) -> Array:
    """Newton's next step."""
    return np.asarray(-Scaled.of(steady).inverse() @ steady.residual * steady.sizes)


def solve_on_grids(
    problem: SteadyStateProblem,
    blocks: dict[str, Block],
    near: SteadyState | None,
    point: Array | None = None,
) -> SteadyState:
    """The root on these grids, from a `near` one on others, and perhaps a better guess of its `point`.

    Stocks that are held in the `near` one are held here too. Where a price's range was only inferred, and bracketing
    finds no root in it, Newton's method goes on.
    """
    problem = problem.like(near.problem) if near else problem
    if problem.is_bracketed:
        if near is None or problem.system.states_market:
            return bracketed(problem, blocks, near, point)
        with problem.monitor.optional():
            return bracketed(problem, blocks, near, point)
    assert near is not None
    problem = problem.for_newton()
    own = near.point_for(problem)
    try:
        start = SteadyState.at(problem, own if point is None else point, blocks, near)
    except SolveError as error:
        if point is None or error.code == "timeout":
            raise
        start = SteadyState.at(problem, own, blocks, near)
    steady, is_root = descend(start)
    if not is_root:
        raise failure(steady)
    return steady


@dataclass
class _End:
    steady: SteadyState
    is_root: bool
    trivial: Formula | None = None
    """What is zero, if that is all that makes an equation hold."""

    @property
    def rank(self) -> tuple[bool, bool, float]:
        """The least is the best."""
        miss = _outside(self.steady) if self.is_root else misses(self.steady).max()
        return not self.is_root, bool(self.trivial), miss


def search(problem: SteadyStateProblem, first: Mapping[str, float] | None = None) -> SteadyState:
    """A root on pilot grids that hold the mass. Of several, one that is in its ranges and is not trivial.

    The search starts from the values that are `first`, if any. Where a stock has a unit root, the result's own
    `problem` is a copy that holds the stock.
    """
    best = _best_end(problem.for_newton(), first)
    with problem.monitor.roughly(PILOT_TOLERANCE):
        is_line = _is_continuum(best)
    if not is_line:
        best.steady.found_here()
        return best.steady
    if not (held := with_stock_held(best.steady)):
        raise continuum(best.steady)
    return search(held, first)


def _best_end(problem: SteadyStateProblem, first: Mapping[str, float] | None) -> _End:
    monitor, ends, obstacle = problem.monitor, list[_End](), None
    expense = problem.system.expense
    slack = _OUTSIDE if expense else 0.0
    starts = [] if first is None else [np.array([first.get(name, 1.0) for name in problem.unknowns])]
    with monitor.roughly(PILOT_TOLERANCE):
        for point in chain(starts, islice(problem.starts(), _DRAWS)):
            monitor.pulse()
            try:
                ends.append(_from(problem, point))
                if len(ends) == 1 and not ends[0].is_root and _is_crowded(ends[0].steady):
                    ends.append(_from(problem, point, is_fine=True))
                if ends[-1].trivial:
                    ends.append(_from(problem, point, ends[-1].trivial))
            except SolveError as error:
                monitor.tolerate(error)
                obstacle = obstacle or error
            if not ends:
                continue
            best = min(ends, key=lambda end: end.rank)
            is_good = best.is_root and not best.trivial and best.rank[2] <= slack
            is_enough = len(ends) >= _SEARCHES[expense] // (3 if best.is_root else 1)
            if is_good or is_enough or _is_continuum(best):
                break
        if not ends:
            assert obstacle is not None
            where = "at the guess, and at every other start that was tried, " if problem.own else ""
            raise SolveError(obstacle.code, where + obstacle.detail, obstacle.errors)
        best = min(ends, key=lambda end: end.rank)
        if best.rank > (False, False, slack):
            # Newton's method can stall on one branch of a kink, wherever it starts.
            for point in Formulas(best.steady).roots()[: _SEARCHES[expense] // 4]:
                with monitor.optional():
                    best = min(best, _from(problem, point), key=lambda end: end.rank)
        # A pilot grid can lack a root that a finer one has.
        for point in (best.steady.point, next(problem.starts())) if expense else ():
            if not best.is_root:
                with monitor.optional():
                    best = min(best, _from(problem, point, is_fine=True), key=lambda end: end.rank)
    if not best.is_root:
        raise jump_within(best.steady, remaining(best.steady)) or failure(best.steady)
    return best


def _is_crowded(steady: SteadyState) -> bool:
    """Whether a pilot grid, between bounds that the user gave, has the mass on a few nodes, and so may lack a root."""
    for state in steady.states.values():
        if state.block.spec.expense is Expense.LOW and not open_ended(state.block.spec):
            shares = state.mesh.marginal(state.population, next(iter(state.mesh.axes)))
            if shares.sum() ** 2 < _FEW_NODES * (shares @ shares):
                return True
    return False


def _from(
    problem: SteadyStateProblem, point: Array, avoided: Formula | None = None, *, is_fine: bool = False
) -> _End:
    """Newton's method from one start."""
    specs = problem.specs(point)
    for name, spec in specs.items():
        try:
            spec.check_economics()
        except SolveError as error:
            raise problem.system.members[name].blamed(error) from None
    spans = {name: first_spans(spec) for name, spec in specs.items()}
    blocks = {name: pilot(spec, spans[name], 0, is_fine=is_fine) for name, spec in specs.items()}
    return _widening(SteadyState.at(problem, point, blocks, None), specs, spans, avoided, is_fine=is_fine)


def on_own_grids(near: SteadyState, *, is_fine: bool) -> SteadyState | None:
    """The root at a point that was reached on another's pilot grids, on ones that hold its own mass."""
    specs, spans, blocks = near.problem.specs(near.point), {}, near.blocks
    for name, spec in specs.items():
        spans[name] = {axis: float(np.ptp(blocks[name].mesh.axes[axis])) for axis in open_ended(spec)}
        blocks[name] = pilot(spec, spans[name], 0, is_fine=True) if is_fine else blocks[name]
    start = SteadyState.at(near.problem, near.point, blocks, near) if is_fine else near
    end = _widening(start, specs, spans, None, is_fine=is_fine)
    return end.steady if end.is_root else None


def _widening(
    steady: SteadyState,
    specs: dict[str, Spec],
    spans: dict[str, dict[str, float]],
    avoided: Formula | None,
    *,
    is_fine: bool,
) -> _End:
    """Newton's method, again on longer grids while their tops hold mass."""
    widenings = dict.fromkeys(specs, 0)
    deflation = partial(_factor, avoided) if avoided else None
    while True:
        steady, is_root = descend(steady, deflation)
        blocks = steady.blocks
        # A search that avoids a root often has no other to find, and drifts to where no grid holds the mass.
        for name, spec in specs.items() if is_root or not avoided else ():
            wider = widened(spec, spans[name], steady.states[name], 4)
            if wider and widenings[name] < SIZES[spec.expense].widenings - 1:
                spans[name], widenings[name] = spans[name] | wider, widenings[name] + 1
                blocks[name] = pilot(spec, spans[name], widenings[name], is_fine=is_fine)
        if blocks == steady.blocks:
            return _End(steady, is_root, zero_factor(steady) if is_root else None)
        steady = SteadyState.at(steady.problem, steady.point, blocks, steady)


def _factor(formula: Formula, steady: SteadyState) -> tuple[float, Array]:
    value, slopes = dual(formula, steady.scope)
    return value, steady.problem.gradient(slopes)


def _outside(steady: SteadyState) -> float:
    """The furthest that any unknown is outside its range, in widths of it."""
    ranges, gaps = steady.problem.system.ranges, [0.0]
    for name, x in zip(steady.problem.own, steady.point.tolist(), strict=False):
        if name in ranges:
            low, high = ranges[name]
            gaps.append(max(low - x, x - high) / (high - low))
    return max(gaps)


def _is_continuum(end: _End) -> bool:
    """Whether a root has others beside it: where the Jacobian looks singular, a search from next to it stays there."""
    steady = end.steady
    if not (end.is_root and steady.point.size):
        return False
    if not steady.is_exact:
        steady.refresh()
    least, _, direction = null_direction(steady)
    for way in (1, -1) if least < SINGULAR else ():
        if moved := steady.moved(way * _ALONG_LINE * direction * steady.sizes):
            moved.refresh()
            other, is_root = newton(moved, 1e-7, 12, lambda miss: None)
            distance = np.abs((other.point - steady.point) / steady.sizes).max()
            return is_root and bool(distance > _ALONG_LINE / 4)
    return False
