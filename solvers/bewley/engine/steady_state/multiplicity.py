"""An economy's other stationary equilibria, and the warning that names them. Close pairs and far ones can be missed."""

from collections.abc import Iterator, Sequence
from itertools import chain, islice

import numpy as np

from bewley.blocks.report import Warnings
from bewley.engine.steady_state.branches import Formulas, has_kinks, is_near
from bewley.engine.steady_state.curves import crossings
from bewley.engine.steady_state.diagnosis import null_direction
from bewley.engine.steady_state.indifference import STAIR
from bewley.engine.steady_state.problem import SteadyStateProblem
from bewley.engine.steady_state.region import Region
from bewley.engine.steady_state.residuals import SteadyState
from bewley.engine.steady_state.scan import Scan
from bewley.engine.steady_state.search import (
    PILOT_TOLERANCE,
    descend,
    misses,
    on_own_grids,
    remaining,
    search,
)
from bewley.engine.steady_state.trivial import ZERO, zero_factor
from bewley.engine.steady_state.unit_roots import SINGULAR
from bewley.numerics.arrays import Array
from bewley.numerics.formulas.derivatives import dual
from bewley.numerics.roots.multistart import SAME
from bewley.specs.spec import Expense
from bewley_client.results.tree import warning

# So many of the formulas' roots are tried on the whole economy.
_TRIED = {Expense.NONE: 12, Expense.LOW: 3, Expense.HIGH: 1}
# A check fails if its sides differ by this share of their terms: far more than a coarse grid explains.
_FAILS = 1e-2
# Newton's method is worth starting where its first step is below this share of each unknown.
_ROUGHLY = 0.5
# From so near, it needs few steps to a sound root, and many to creep up on a zero factor.
_ITERATIONS = 12
# Where agents crowd on a few nodes, a coarse grid has kinks. A search that ends this near goes on with a finer one.
_STALLED = 0.05
# Roots that differ by less than this share are compared again on a finer grid.
_BESIDE = 0.25
# The warning gives so many unknowns' values.
_SHOWN = 8


def other_roots(root: SteadyState, hints: Sequence[Array] = ()) -> list[SteadyState]:
    """Those of the same equations in the unknowns' regions, on coarse grids.

    The `root` is one that `search` found. Newton's method starts from the `hints`, from the other roots of the
    formulas, and from where a curve through the root crosses zero again.
    """
    if not root.point.size:
        return []
    seen, others = [root], list[SteadyState]()
    formulas, monitor = Formulas(root), root.problem.monitor
    with monitor.roughly(PILOT_TOLERANCE):
        wanted = (point for point in formulas.roots() if _is_wanted(point, root, formulas))
        tried = islice(wanted, _TRIED[root.problem.system.expense])
        likely = filter(None, (_borne_out(point, root, formulas) for point in tried))
        hinted = filter(None, (root.moved(point - root.point) for point in hints))
        for start in chain(hinted, likely, crossings(root) if root.states else ()):
            if any(_is_same(start, each) for each in seen):
                continue
            with monitor.optional():
                start.refresh()
                other, is_root = descend(start, most=_ITERATIONS)
                is_stalled = bool(root.states) and not is_root and misses(other).max() < _STALLED
                if not (is_root or is_stalled) or any(_is_same(other, each) for each in seen):
                    continue
                seen.append(other)
                if _is_wanted(other.point, root, formulas) and not _is_spurious(other, root):
                    others += _confirmed(other, root, is_fine=is_stalled) if root.states else [other]
    return [other for other in others if _is_wanted(other.point, root, formulas)]


def _is_same(one: SteadyState, other: SteadyState) -> bool:
    # On a staircase, searches from two sides end on different stairs.
    return is_near(one.point, other.point, other, SAME if other.is_smooth else 10 * STAIR)


def _confirmed(other: SteadyState, root: SteadyState, *, is_fine: bool) -> list[SteadyState]:
    """The `other` root, unless the grid made it: by a top that holds mass, or by a wrinkle beside the `root`."""
    own = on_own_grids(other, is_fine=is_fine)
    if own and is_near(own.point, root.point, root, _BESIDE):
        fine, own = (on_own_grids(each, is_fine=True) for each in (root, own))
        if fine and own and is_near(own.point, fine.point, root, 10 * STAIR):
            return []
    return [own] if own else []


def _borne_out(point: Array, root: SteadyState, formulas: Formulas) -> SteadyState | None:
    """The economy there, if agents do roughly what their slopes at the `root` foretold, and lead to no zero."""
    if not (steady := root.moved(point - root.point)):
        return None
    step = remaining(steady)
    is_near_root = np.abs(step / steady.sizes).max() < _ROUGHLY
    return steady if is_near_root and _is_wanted(point + 2 * step, root, formulas) else None


def _is_wanted(point: Array, root: SteadyState, formulas: Formulas) -> bool:
    """Whether it is in the ranges. On the root's own branch it must also be near the guesses, and lose no variable."""
    regions = {name: Region.of(root, name) for name in root.problem.own}
    values = dict(zip(root.problem.own, point.tolist(), strict=False))
    if not all(region.holds(values[name]) for name, region in regions.items() if region.is_given):
        return False
    if formulas.sides(point) != formulas.sides(root.point):
        return True
    guess = root.problem.system.guess
    return all(
        region.holds(values[name])
        and not (guess[name] * x > 0 and abs(values[name]) < ZERO * min(abs(x), abs(guess[name])))
        for (name, region), x in zip(regions.items(), root.point.tolist(), strict=False)
    )


def _is_spurious(other: SteadyState, root: SteadyState) -> bool:
    return bool(zero_factor(other) not in (None, zero_factor(root)) or _failed(other) - _failed(root))


def _failed(steady: SteadyState) -> set[str]:
    found = {name: dual(each, steady.everything) for name, each in steady.problem.system.names.checks.items()}
    return {
        name
        for name, (gap, slopes) in found.items()
        if not abs(gap) <= _FAILS * steady.size_of(slopes) + 1e-9
    }


def _uncalibrated(root: SteadyState) -> Iterator[SteadyState]:
    """The same root with its calibrated values as given, unless it is then one of a line."""
    problem = root.problem
    if problem.calibrated and problem.system.stated.variables:
        fixed = {**problem.fixed, **{name: root.values[name] for name in problem.calibrated}}
        given = SteadyStateProblem(problem.system, problem.monitor, fixed, calibrates=False).like(problem)
        steady = SteadyState.at(given, root.point_for(given), root.blocks, root)
        if null_direction(steady)[0] > SINGULAR:
            yield steady


def multiple_equilibria(steady: SteadyState, coarse: SteadyState) -> Warnings:
    """For a `steady` state on any grid, and the same on a `coarse` one.

    With a calibration: other values that meet it, and other equilibria at these.
    """
    problem = steady.problem
    if not problem.is_bracketed:
        return [] if problem.system.states_market else _named(steady, steady.pilot)
    if not problem.clearing.price:
        return []
    scan = Scan(steady, coarse)
    if problem.system.states_market:
        return _scanned(steady, scan.prices())
    if scan.rises_throughout() and not has_kinks([*problem.order.values(), *problem.equations.values()]):
        return []
    with problem.monitor.optional():
        root = search(problem, steady.values)
        return _named(steady, root, scan.roots(root.blocks))
    return []


def _scanned(steady: SteadyState, roots: list[float]) -> Warnings:
    if len(roots) < 2:
        return []
    prices = ", ".join(f"{root:.3g}" for root in roots)
    message = (
        f"On a coarse grid the market clears near each of the prices {prices}. "
        f"The result is the equilibrium at {steady.point[0]:.6g}."
    )
    return [warning("multiple_equilibria", message)]


def _named(steady: SteadyState, root: SteadyState, hints: Sequence[Array] = ()) -> Warnings:
    others = other_roots(root, hints)
    with root.problem.monitor.optional():
        others += [other for given in _uncalibrated(root) for other in other_roots(given)]
    if not others:
        return []
    own, *listed = values_of(steady, others)
    count = "is another stationary equilibrium" if len(others) == 1 else "are other stationary equilibria"
    message = (
        f"There {count} at {'; and at '.join(listed)}. The result is the one at {own}. "
        "Choose one by a narrow range around it."
    )
    return [warning("multiple_equilibria", message)]


def values_of(steady: SteadyState, others: Sequence[SteadyState]) -> list[str]:
    """For the `steady` and each of the `others`, the values of the unknowns in which they differ most."""
    problem, root = steady.problem, steady.pilot
    names = problem.own or problem.unknowns
    sizes = {
        name: max(abs(root.values[name]), 0.1 * problem.typical[problem.columns[name]]) for name in names
    }
    gaps = {x: max(abs(other.values[x] - root.values[x]) for other in others) / sizes[x] for x in names}
    furthest = sorted(names, key=lambda name: -gaps[name])[:_SHOWN]
    shown = [name for name in names if name in furthest and (gaps[name] > SAME or name == furthest[0])]

    def listed(each: SteadyState) -> str:
        is_rough = bool(each.states) and each is not steady
        digits, pairs = 3 if each.states else 6, []
        for name in shown:
            x = each.values[name] if abs(each.values[name]) > 1e-7 * sizes[name] else 0
            pairs.append(f"{problem.calibrated.get(name, name)} = {x:.{digits}g}")
        return ", ".join(pairs) + " (on a coarse grid)" * is_rough

    return [listed(each) for each in (steady, *others)]
