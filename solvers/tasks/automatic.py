"""Grids that the solver chooses: long enough to hold the mass, and fine enough for the accuracy asked."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from solvers.models import economy
from solvers.models.model import State
from solvers.progress import Monitor
from solvers.specs import Spec
from solvers.specs.distributions import Point
from solvers.specs.processes import Diffusive
from solvers.tasks.equilibrium import Equilibrium, UnclearedError, equilibrate
from solvers.tasks.ladder import ROUGH, Solution, climb, model_at

_PILOT_STATES = 21
_MAX_WIDENINGS = 10
MAX_STATES = 121
MAX_POINTS = 400_001
# Beyond this, a grid that is accurate enough is not refined for the sake of its extrapolation.
_DOUBT_POINTS = 200_000


class _Sizes(NamedTuple):
    pilot_points: int
    first_points: int
    empty: float
    """The top of an automatic axis holds less mass than this."""
    budget: int
    """Refinement stops where the factors would hold more numbers than this."""
    most_nodes: int


_BY_DIMENSION = {1: _Sizes(101, 401, 1e-9, 25_000_000, 10**9), 2: _Sizes(33, 65, 1e-7, 8_000_000, 160_000)}


def _sizes(spec: Spec) -> _Sizes:
    return _BY_DIMENSION[len(spec.axes())]


@dataclass(frozen=True)
class Choice:
    """The solver's side of a grid. Whatever the spec gives overrides it."""

    spans: dict[str, float]
    points: int
    states: int | None = None

    @classmethod
    def of(cls, spec: Spec) -> Self:
        """The choice that gives `spec`'s complete grid."""
        spans = {name: (axis.high or 0) - (axis.low or 0) for name, axis in spec.axes().items()}
        points = max(axis.size or 0 for axis in spec.axes().values())
        return cls(spans, points, spec.process.states if spec.process else None)

    def applied(self, spec: Spec) -> Spec:
        """`spec` with a grid that is complete, but that still follows the borrowing limit and the process."""
        axes = {
            name: spec.automatic_axis(name, float((axis.low or 0) + self.spans.get(name, 0)), self.points)
            for name, axis in spec.axes().items()
        }
        process = spec.process
        if isinstance(process, Diffusive) and process.grid.size is None:
            process = process.with_points(self.states or process.states)
        return spec.with_grid(axes, process)


def solve_on_chosen_grid(
    spec: Spec,
    near: Equilibrium | None,
    monitor: Monitor,
    choice: Choice | None = None,
    most_points: int = MAX_POINTS,
) -> Solution:
    """Solve `spec`, choosing whatever its grid leaves out. A given `choice` is kept if it is good enough."""
    open_ended = [name for name, axis in spec.axes().items() if axis.high is None]
    may_refine = bool(free_sources(spec))
    with_error = spec.solver.estimate_error or may_refine
    if not open_ended and not may_refine:
        return climb(Choice({}, 0).applied(spec), near, monitor, with_error=with_error)
    is_contained = True
    if choice is None:
        with monitor.part(0.0, 0.1):
            spans, near, is_contained = _survey(spec, open_ended, near, monitor)
        choice = Choice(spans, min(_sizes(spec).first_points, most_points))
    settled: Solution | None = None  # to fall back on, should a finer grid drown in rounding
    for attempt in range(_MAX_WIDENINGS):
        try:
            with monitor.part(1 - 0.9 / (attempt + 1), 1 - 0.9 / (attempt + 2)):
                solution = climb(choice.applied(spec), near, monitor, with_error=with_error)
        except UnclearedError as error:
            if settled is not None and error.code == "not_converged":
                return settled
            remedy = _remedied(spec, choice, error, open_ended)
            if remedy == choice or attempt == _MAX_WIDENINGS - 1:
                raise
            choice, near = remedy, None
            continue
        state, near = solution.equilibrium.state, solution.coarse
        wider = _widened(choice.spans, state, open_ended, 2)
        if wider and not is_contained and len(spec.axes()) > 1:
            break  # the mass follows the top wherever it goes, so no grid is right, and refining one would say nothing
        settled = None if wider else solution
        better = replace(choice, spans=choice.spans | wider) if wider else _refined(spec, choice, solution)
        if better.points > most_points:
            better = replace(better, points=max(most_points, choice.points))
        if better.applied(spec) == solution.spec:
            break
        # A coarse grid smears the tail, so a finer one may need less room.
        is_contained = is_contained or not wider
        choice = better if wider or attempt else replace(better, spans=_trimmed(spec, state, open_ended))
    return solution


def free_sources(spec: Spec) -> list[str]:
    """The sources of error whose number of points is the solver's to choose."""
    is_free = {
        "grid": any(axis.size is None for axis in spec.axes().values()),
        "process": isinstance(spec.process, Diffusive) and spec.process.grid.size is None,
    }
    return [source for source in is_free if is_free[source]]


def _scales(spec: Spec) -> dict[str, tuple[float, float]]:
    """The model's least and first lengths for each axis, stretched to hold the point where agents start."""
    scales = economy(spec).spans(spec)
    if isinstance(start := getattr(spec, "initial_distribution", None), Point):
        for name, axis in spec.axes().items():
            needed = 1.5 * (start.at[name] - (axis.low or 0))
            scales[name] = max(scales[name][0], needed), max(scales[name][1], needed)
    return scales


def _survey(
    spec: Spec, open_ended: list[str], near: Equilibrium | None, monitor: Monitor
) -> tuple[dict[str, float], Equilibrium | None, bool]:
    """On a cheap grid, widen each open axis until its top is empty; then trim it to where the mass is."""
    if not open_ended:
        return {}, near, True
    scales = _scales(spec)
    spans = {name: scales[name][1] for name in open_ended}
    for widenings in range(_MAX_WIDENINGS if len(scales) == 1 else 4):
        # Ever longer cells would fatten the tail, and so call for ever more room.
        cells = (_sizes(spec).pilot_points - 1) * (2 ** min(widenings, 6) if len(scales) == 1 else 1)
        pilot = Choice(spans, cells + 1, _PILOT_STATES).applied(spec)
        fineness = cells / max((axis.size or 0) - 1 for axis in pilot.axes().values())
        try:
            with monitor.roughly(ROUGH / 10):
                near = equilibrate(model_at(pilot, fineness, pilot.chain()), near, monitor)
            state = near.state
        except UnclearedError as error:
            state = error.state
        if not (wider := _widened(spans, state, open_ended, 4)):
            break
        spans |= wider
        near = near if len(scales) == 1 else None
    return _trimmed(spec, state, open_ended), near, not wider


def _remedied(spec: Spec, choice: Choice, error: UnclearedError, open_ended: list[str]) -> Choice:
    """A grid on which the market may clear: a longer one if the top binds, else a finer one."""
    if wider := _widened(choice.spans, error.state, open_ended, 4):
        return replace(choice, spans=choice.spans | wider)
    # With kinks, a jump in supply that outlasts one refinement is the economy's own.
    is_worth_it = error.state.model.is_smooth or choice.points <= _sizes(spec).first_points
    if error.code == "not_converged" and "grid" in free_sources(spec) and is_worth_it:
        return replace(
            choice, points=affordable_points(spec, 8 * (choice.points - 1), error.state.mass.shape[-1])
        )
    return choice


def _widened(spans: dict[str, float], state: State, names: list[str], factor: float) -> dict[str, float]:
    """New spans for the axes whose top holds mass."""
    mesh, mass = state.model.mesh, state.model.widest(state)
    return {
        name: factor * spans[name]
        for name in names
        if mesh.top_mass(mass, name) > _BY_DIMENSION[len(state.model.mesh.axes)].empty
    }


def _trimmed(spec: Spec, state: State, names: list[str]) -> dict[str, float]:
    scales = _scales(spec) if names else {}
    return {name: max(scales[name][0], 1.25 * _occupied_span(state, name)) for name in names}


def _occupied_span(state: State, axis: str) -> float:
    nodes = state.model.mesh.axes[axis]
    beyond = state.model.mesh.marginal(state.model.widest(state), axis)[::-1].cumsum()[::-1]
    return float(
        nodes[
            min(
                int(np.count_nonzero(beyond > _BY_DIMENSION[len(state.model.mesh.axes)].empty)),
                len(nodes) - 1,
            )
        ]
        - nodes[0]
    )


def _refined(spec: Spec, choice: Choice, solution: Solution) -> Choice:
    """The sizes at which the free axes should be accurate enough, as far as they fit in memory."""
    excess = {source: solution.excess(source) for source in free_sources(spec)}
    # The margin covers the error of the estimates themselves.
    is_accurate = not sum(excess.values()) > 0.9
    goal, cells, states = 0.75, float(choice.points - 1), solution.equilibrium.state.model.mesh.shape[-1]
    if "process" in excess and not is_accurate:
        allowed = max(goal / 3, goal - excess.get("grid", 0))
        order = 2 if isinstance(spec.process, Diffusive) and spec.process.is_central else 1
        if excess["process"] > allowed:
            factor = (excess["process"] / allowed) ** (1 / order)
            states = min(2 * math.ceil((states - 1) * factor / 2) + 1, MAX_STATES)
        goal -= min(excess["process"], allowed)
    if "grid" in excess and not is_accurate and excess["grid"] > goal:
        # At most 16 times at once, so that a rough estimate cannot call for a huge grid.
        cells *= min(excess["grid"] / goal, 16)
    elif (
        "grid" in excess
        and solution.equilibrium.state.model.is_smooth
        and cells < _DOUBT_POINTS
        and solution.doubt("grid") > 0.5
    ):
        cells *= 2
    state = solution.equilibrium.state
    if "grid" in excess and (unresolved := state.model.unresolved(state)):
        cells = max(cells, (choice.points - 1) * min(1.5 * unresolved.factor, 16))
    return replace(choice, points=affordable_points(spec, cells, states), states=states)


def affordable_points(spec: Spec, cells: float, states: int, share: float = 1.0) -> int:
    """The points on each free axis for that many `cells`, within a `share` of the budget."""
    sizes, axes = _sizes(spec), spec.axes().values()
    lines = (
        share
        * min(sizes.budget / states, sizes.most_nodes, 0.9 * spec.node_limit)
        / states
        / math.prod(axis.size or 1 for axis in axes)
    )
    room = lines ** (1 / max(sum(axis.size is None for axis in axes), 1))
    cells = min(cells, MAX_POINTS - 1, max(room, (sizes.first_points - 1) * (1 if share == 1 else 0.5)))
    # A multiple of four, so that the coarser rungs' nodes are among these.
    return 4 * math.ceil(cells / 4) + 1
