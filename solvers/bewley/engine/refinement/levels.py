"""Richardson extrapolation over grids: one economy is solved on ever finer levels, and three of them give its error.

A level is the economy with a share of the reported grid's cells, its `fineness`, on every axis of every agent. The
levels 1/4 and 1/2 are solved first, and each starts the next (nested iteration; Brandt, 1977), so they cost little. If
a figure is y(h) = y(0) + c h^p at the step h, its three values give the order p, the limit y(0) and the error
(Richardson, 1911). `numerics.grids.richardson` has that arithmetic. This module chooses the levels:

- Where results depend on where nodes fall, three more levels show how far they scatter.
- With three axes a quarter of the cells would be too few, so the levels are 1/2 and its root.
- With several axes each is also refined alone, since their errors can cancel.
- Each exogenous diffusion's grid has three levels of its own, and its error adds to that of the axes.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from itertools import count
from typing import Generic

import numpy as np

from bewley.blocks.block import Block
from bewley.blocks.registry import block_of
from bewley.engine.refinement.choice import RICHARDSON_POINTS
from bewley.engine.refinement.other_grids import blocks_with, source_of
from bewley.engine.refinement.series import at_least, check_by_other_means, overall, path_estimates, series_of
from bewley.engine.refinement.solution import AnyLevel, Estimates, Level, Refined
from bewley.numerics.arrays import Array, Numeric
from bewley.numerics.grids.richardson import (
    ErrorEstimate,
    regression_estimate,
    richardson_estimate,
    superconvergent_estimate,
)
from bewley.runtime.progress import Monitor
from bewley.specs import Spec
from bewley.specs.spec import Expense

# With three axes: the cells of the finest of the three levels over those of the coarsest, and the fewest points that
# leave each level with fewer than the last.
_SPAN_ON_THREE_AXES = 2.0, 5
# Further levels for erratic results, whose nodes fall differently from those of the halved grids.
# They are by the span of the three main levels: the root of a half is such a level already.
_SCATTERED = {4.0: (0.37, 0.61, 0.83), 2.0: (0.37, 0.53)}
# The fewest nodes, beside the exogenous states, of a level that only starts another; and the same where policies jump.
_START_NODES, _START_NODES_WITH_KINKS = {Expense.LOW: 50, Expense.HIGH: 100}, 33
# With less work than this a solve is mostly Python, and a coarser one takes nearly as long.
_WORTH_A_START = 8000
# Levels that only start others are this many times coarser than the next.
_JUMP = 8
# The tolerance of a solve that only starts another.
ROUGH = 1e-2
# Where solves are dear the grid's errors are far above this tolerance, which is then enough to measure them.
_MEASURING_TOLERANCE = {Expense.LOW: 0.0, Expense.HIGH: 3e-5}
_UNKNOWN = ErrorEstimate(math.nan, 0.0, None, math.nan)
_UNCOUNTED = ErrorEstimate(0.0, 0.0, None, 0.0)


# From the agents on their grids, a nearby equilibrium, and a better guess of the point.
Solve = Callable[[dict[str, Block], AnyLevel | None, Array | None], AnyLevel]


def solve_on_levels(
    specs: Mapping[str, Spec],
    solve: Solve[AnyLevel],
    near: AnyLevel | None,
    monitor: Monitor,
    *,
    with_error: bool,
) -> Refined[AnyLevel]:
    """Solve an economy on its own grids and on coarser ones. All its agents are coarsened together.

    Args:
        specs: the agents, with complete grids.
        solve: finds the equilibrium on one level.
        near: an equilibrium on any grids, from which the coarsest level starts.
        with_error: whether to estimate errors. Without it, coarser levels are solved only where they save time.

    Returns:
        The equilibrium on the agents' own grids, with each scalar's error and limit by source.
    """
    expense = max(spec.expense for spec in specs.values())
    sizes = [[axis.size or 0 for axis in spec.axes().values()] for spec in specs.values()]
    span, fewest = _SPAN_ON_THREE_AXES if max(map(len, sizes)) == 3 else (4.0, RICHARDSON_POINTS)
    levels = _trio(1 / span, span)[::-1] if with_error and min(map(min, sizes)) >= fewest else [1.0]
    levels += _starting_levels(specs, sizes, levels[-1], near, expense)
    slack = _MEASURING_TOLERANCE[expense]
    grids = _Levels(partial(_blocks_of, specs), solve, near, monitor)
    for fineness in reversed(levels[1:]):
        is_only_a_start = fineness < 1 / span or not with_error
        tolerance = ROUGH if is_only_a_start else slack
        with monitor.part(0.4 * fineness, 0.8 * fineness), monitor.roughly(tolerance):
            grids.attempt(fineness)
    with monitor.part(0.4, 0.8):
        equilibrium = grids.solve(1.0)
    equilibrium.check()
    found = Refined(equilibrium, grids.solved.get(1 / span, equilibrium))
    if not with_error:
        return found
    with monitor.part(0.8, 1.0), monitor.roughly(slack):
        order = max(spec.order(axis) for spec in specs.values() for axis in spec.axes())
        estimates = grids.estimates(span, (1, order), _cells)
        found.neighbour = grids.solved.get(0.5) or grids.solved.get(2.0)
        if is_erratic := has_erratic_results(equilibrium):
            estimates = grids.scattered(estimates, order, span)
            if expense is Expense.HIGH and found.neighbour:
                estimates = _at_least_twice_the_change(estimates, equilibrium, found.neighbour)
        paths = path_estimates(equilibrium, grids.three(span), math.sqrt(span))
        found.by_source["grid"] = estimates | paths
        with_axes = [state.block for state in equilibrium.states.values() if len(state.block.axes) > 1]
        if with_axes and 0.5 in grids.solved:
            with monitor.optional():
                alone = _refined_alone(specs, with_axes[0], solve, equilibrium)
                _split_by_axis(found, grids.solved[0.5], alone)
        check_by_other_means(found)
        # A diffusion's error hardly depends on the other axes, so a cheaper grid measures it as well.
        base = grids.solved.get(0.5 if with_axes else 0.25, equilibrium)
        base = equilibrium if is_erratic or expense is Expense.HIGH else base
        for name, spec in specs.items():
            for path in spec.diffusions():
                own = dict.fromkeys(estimates, _UNKNOWN) | dict.fromkeys(paths, _UNCOUNTED)
                own |= _diffusion_estimates(base, name, path, solve, monitor)
                found.by_source[source_of(name, path)] = _at_least_a_stair(own, equilibrium, name, path)
    return found


def _blocks_of(specs: Mapping[str, Spec], fineness: float) -> dict[str, Block]:
    return {name: block_of(spec, fineness) for name, spec in specs.items()}


def _trio(coarsest: float, span: float) -> list[float]:
    """Three levels in a constant ratio."""
    return [coarsest, coarsest * math.sqrt(span), coarsest * span]


def _starting_levels(
    specs: Mapping[str, Spec], sizes: list[list[int]], fineness: float, near: Level | None, expense: Expense
) -> list[float]:
    """Ever coarser levels below that `fineness`, which only start the next."""
    fewest, jump = _START_NODES[expense], _JUMP
    if not all(spec.is_smooth for spec in specs.values()):
        # A kink moves about one node an iteration, so it must be placed on coarse grids and in small jumps.
        fewest, jump = _START_NODES_WITH_KINKS, _JUMP // 2
    elif fineness == 1 and sum(map(_work, specs.values())) < _WORTH_A_START:
        return []
    if near:
        fewest = max(fewest, 2 * min(math.prod(each.mesh.shape[:-1]) for each in near.states.values()))
    levels = [fineness]
    while min(math.prod(levels[-1] * size / jump for size in each) for each in sizes) >= fewest:
        levels.append(levels[-1] / jump)
    return levels[1:]


def _work(spec: Spec) -> int:
    """A node costs in proportion to the exogenous states, but two cost no more than one."""
    return spec.nodes * max(spec.process.states if spec.process else 1, 2)


def has_erratic_results(level: Level) -> bool:
    """Whether they depend on where nodes fall."""
    return any(state.block.report.is_erratic(state) for state in level.states.values())


def _cells(level: Level) -> int:
    return len(next(iter(level.states.values())).mesh.first_axis) - 1


def _at_least_twice_the_change(estimates: Estimates, own: Level, other: Level) -> Estimates:
    """Where convergence is irregular. Dear levels are so coarse that a line through them can be flat."""
    changes = {path: 2 * abs(x - other.scalars.get(path, math.nan)) for path, x in own.scalars.items()}
    return {path: at_least(x, changes[path]) if x.order is None else x for path, x in estimates.items()}


def _at_least_a_stair(estimates: Estimates, level: Level, name: str, path: str) -> Estimates:
    state, last = level.states[name], path.rpartition(".")[2]
    stairs = state.block.report.stairs(state, int(last) if last.isdigit() else 0)
    floors = {source_of(name, scalar): least for scalar, least in stairs.items()}
    return estimates | {
        scalar: ErrorEstimate(least, 0.0, estimates[scalar].order, least)
        for scalar, least in floors.items()
        if least > estimates[scalar].error
    }


def _refined_alone(
    specs: Mapping[str, Spec], block: Block, solve: Solve[AnyLevel], near: AnyLevel
) -> dict[str, AnyLevel | None]:
    """For each axis of the `block`, the equilibrium with half the cells on all the others. The second is left out."""
    first, second, *others = block.axes

    def alone(but: str) -> AnyLevel:
        blocks = {name: block_of(spec, 0.5, but or next(iter(spec.axes()))) for name, spec in specs.items()}
        return solve(blocks, near, None)

    return {first: alone(""), second: None} | {name: alone(name) for name in others}


def _split_by_axis(found: Refined[AnyLevel], half: AnyLevel, alone: dict[str, AnyLevel | None]) -> None:
    """Refine one axis at a time: refined together, the errors from two can hide each other.

    The axis that was not refined `alone` has the rest of the change from `half` the cells.
    """
    own, base = (each.scalars | series_of(each) for each in (found.equilibrium, half))
    refined = {name: each.scalars | series_of(each) for name, each in alone.items() if each}
    found.by_axis = {name: {} for name in alone}
    for path, steady in found.by_source["grid"].items():
        start = base.get(path, math.nan)
        changes = {name: each.get(path, math.nan) - start for name, each in refined.items()}
        rest = own[path] - start - sum(changes.values())
        gaps: dict[str, Numeric] = {name: np.abs(changes.get(name, rest)) for name in alone}
        for name, gap in gaps.items():
            found.by_axis[name][path] = overall(gap)
        found.by_source["grid"][path] = at_least(steady, sum(gaps.values()))


def _diffusion_estimates(
    base: AnyLevel, name: str, path: str, solve: Solve[AnyLevel], monitor: Monitor
) -> Estimates:
    """The error from one diffusion's grid, which adds to that of the other axes."""
    blocks = {name: state.block for name, state in base.states.items()}
    diffusion = blocks[name].spec.diffusions()[path]
    grids = _Levels(lambda fineness: blocks_with(blocks, name, path, fineness), solve, base, monitor)
    grids.solved[1.0] = base
    # Central differences stay second order only down to about half the automatic grid's points.
    span, fewest = (2.0, 3) if diffusion.is_central else (4.0, 5)
    for fineness in _trio(1 / span, span)[1::-1]:
        if diffusion.points_for(fineness) >= fewest:
            grids.attempt(fineness)
    return grids.estimates(
        span,
        (diffusion.order, diffusion.order),
        lambda level: diffusion.resolution(level.states[name].block.spec.diffusions()[path].states),
        superconvergent_estimate if diffusion.is_balanced else richardson_estimate,
    )


@dataclass
class _Levels(Generic[AnyLevel]):
    """Equilibria by fineness, where 1 is the grid that is reported."""

    blocks: Callable[[float], dict[str, Block]]
    solver: Solve[AnyLevel]
    near: AnyLevel | None
    monitor: Monitor
    solved: dict[float, AnyLevel] = field(default_factory=dict)

    def solve(self, fineness: float) -> AnyLevel:
        nearest = sorted(self.solved, key=lambda other: abs(math.log(other / fineness)))
        near, point = self.solved[nearest[0]] if nearest else self.near, None
        if len(nearest) > 1:
            (h0, p0), (h1, p1) = ((1 / level, self.solved[level].point) for level in nearest[:2])
            point = p0 + (p1 - p0) * (1 / fineness - h0) / (h1 - h0)
        self.solved[fineness] = self.solver(self.blocks(fineness), near, point)
        return self.solved[fineness]

    def attempt(self, fineness: float) -> None:
        """A level that only helps may fail: a coarse grid can lack an equilibrium that a fine one has."""
        with self.monitor.optional():
            self.solve(fineness)

    def estimates(
        self,
        span: float,
        orders: tuple[int, int],
        cells: Callable[[AnyLevel], float],
        rule: Callable[..., ErrorEstimate] = richardson_estimate,
    ) -> Estimates:
        """Each scalar's error, from two coarser levels, or from finer ones where those are missing."""
        paths = self.solved[1.0].scalars
        for place, levels in ((2, _trio(1 / span, span)), (0, _trio(1.0, span))):
            for fineness in levels[place + 1 :]:
                self.attempt(fineness)
            with suppress(KeyError):
                three = [self.solved[fineness] for fineness in levels]
                steps = [1 / cells(each) for each in three]
                if steps[0] > steps[1] > steps[2]:
                    return {path: rule(steps, _by_level(three, path), orders, place) for path in paths}
        return dict.fromkeys(paths, _UNKNOWN)

    def three(self, span: float) -> list[AnyLevel]:
        """The coarser or finer levels from which the `estimates` came, coarsest first, if they all solved."""
        trios = ([self.solved.get(each) for each in _trio(coarsest, span)] for coarsest in (1 / span, 1.0))
        return next(([each for each in trio if each] for trio in trios if all(trio)), [])

    def scattered(self, estimates: Estimates, order: int, span: float) -> Estimates:
        """`estimates`, made cautious by how far more levels stray from a steady convergence."""
        # With no factor in common, two grids share no inner node.
        cells = _cells(self.solved[1.0])
        others = [
            next(n for n in count(math.ceil(fineness * cells)) if math.gcd(n, cells) == 1) / cells
            for fineness in _SCATTERED[span]
        ]
        for fineness in others:
            if fineness not in self.solved:
                self.attempt(fineness)
        levels = [
            self.solved[fineness]
            for fineness in (1.0, *others, *_trio(1 / span, span)[1::-1])
            if fineness in self.solved
        ]
        steps = [1 / _cells(each) for each in levels]
        return {
            path: regression_estimate(estimate, steps, _by_level(levels, path), order)
            for path, estimate in estimates.items()
        }


def _by_level(levels: Sequence[Level], path: str) -> list[float]:
    return [level.scalars.get(path, math.nan) for level in levels]
