"""One economy solved on a ladder of grids: each rung starts the next, and three give the error."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import count

from solvers.agents.report import Warnings
from solvers.economies import build
from solvers.economies.model import Model
from solvers.numerics.grids.extrapolation import Estimate, estimate, with_scatter
from solvers.numerics.grids.mesh import Mesh
from solvers.numerics.markov.chains import Chain
from solvers.progress import Monitor
from solvers.result import Tree
from solvers.specs import Spec
from solvers.specs.paths import replaced
from solvers.tasks.equilibrium import Equilibrium, equilibrate

Estimates = dict[str, Estimate]

# A grid with fewer points says little about the limit, and starts no solve well.
_FEWEST_POINTS = 9
_FEWEST_STATES = {1: 5, 2: 3}  # by the order of the differences
# Further rungs for erratic results, whose nodes fall differently from those of the halved grids.
_SCATTERED = (0.37, 0.61, 0.83)
_START_POINTS = 100
# Rungs that only start others are this many times coarser than the next.
_JUMP = 8
# The tolerance of a solve that only starts another.
ROUGH = 1e-2
AGE = "age"


@dataclass
class Solution:
    """An equilibrium on the grid that `spec` gives, and how its scalars converge."""

    spec: Spec
    equilibrium: Equilibrium
    coarse: Equilibrium
    """The same on a cheaper grid, where there is one."""
    by_source: dict[str, Estimates] = field(default_factory=dict)
    """The error from the controlled states' axes (`grid`), and from each exogenous diffusion's, by its path."""
    neighbour: Equilibrium | None = None
    """The same on half the cells or else on twice as many, where errors were estimated."""
    by_axis: dict[str, dict[str, float]] = field(default_factory=dict)
    """With two axes: each scalar's error from each of them, roughly."""
    setback: str = ""
    """Why a better grid could not be had."""

    @cached_property
    def details(self) -> tuple[Tree, Warnings]:
        return self.equilibrium.state.model.report.details(self.equilibrium.state)

    def errors(self) -> dict[str, float]:
        return {
            path: sum(each[path].error for each in self.by_source.values())
            for path in self.equilibrium.scalars
        }

    def limits(self) -> dict[str, float]:
        """The estimate of each scalar's continuum limit."""
        sources = self.by_source.values()
        return {
            path: x + sum(each[path].correction for each in sources)
            for path, x in self.equilibrium.scalars.items()
        }

    @cached_property
    def allowances(self) -> dict[str, float]:
        """The error that `solver.accuracy` allows in each of the scalars that it bounds."""
        values, scale = self.equilibrium.scalars, self.spec.accuracy / self.spec.default_accuracy
        allowed = self.equilibrium.state.model.report.allowances(values)
        return {path: scale * error for path, error in allowed.items() if not math.isnan(values[path])}

    def excess(self, source: str) -> float:
        """The worst error from `source`, as a multiple of what is allowed."""
        errors = (self.by_source[source][path].error / allowed for path, allowed in self.allowances.items())
        return max((error for error in errors if not math.isnan(error)), default=math.nan)

    def share(self, axis: str, path: str) -> float:
        """The part of a scalar's error from the `grid` that is due to one axis."""
        total = sum(errors[path] for errors in self.by_axis.values())
        return self.by_axis[axis][path] / total if total > 0 else 1 / len(self.spec.axes())

    def doubt(self, source: str) -> float:
        """The same for the extrapolation of the main scalar, which is allowed a tenth as much."""
        path, allowed = next(iter(self.allowances.items()))
        return self.by_source[source][path].doubt / (allowed / 10)


def model_at(spec: Spec, fineness: float, chain: Chain, but: str = "") -> Model:
    """The model on `spec`'s complete grid, with `fineness` times the cells on each axis, and in age, `but` one."""
    axes = {
        name: axis.build(
            f"grid.{name}", max(round(((axis.size or 0) - 1) * (1 if name == but else fineness)), 1) + 1
        )
        for name, axis in spec.axes().items()
    }
    return build(spec, Mesh(axes, chain, 1.0 if but == AGE else fineness))


def climb(spec: Spec, near: Equilibrium | None, monitor: Monitor, *, with_error: bool) -> Solution:
    """Solve `spec`, whose grid is complete."""
    points = min(axis.size or 0 for axis in spec.axes().values())
    rungs = [1.0, 0.5, 0.25] if with_error and points >= 4 * _FEWEST_POINTS else [1.0]
    # A kink moves about one node an iteration, so it must be placed on coarse grids and in small jumps.
    is_smooth = spec.is_smooth
    fewest, jump = (_START_POINTS, _JUMP) if is_smooth else (_START_POINTS / 3, _JUMP / 2)
    fewest = max(fewest, 2 * math.prod(near.state.mass.shape[:-1]) if near else 0)
    while math.prod(rungs[-1] * (axis.size or 0) / jump for axis in spec.axes().values()) >= fewest:
        rungs.append(rungs[-1] / jump)
    chain = spec.chain()
    ladder = _Ladder(lambda fineness: model_at(spec, fineness, chain), near, monitor)
    for fineness in reversed(rungs[1:]):
        is_only_a_start = fineness < 0.25 or not with_error
        with monitor.part(0.4 * fineness, 0.8 * fineness), monitor.roughly(ROUGH if is_only_a_start else 0):
            ladder.attempt(fineness)
    with monitor.part(0.4, 0.8):
        equilibrium = ladder.solve(1.0)
    equilibrium.state.check()
    solution = Solution(spec, equilibrium, ladder.solved.get(0.25, equilibrium))
    if with_error:
        with monitor.part(0.8, 1.0):
            order = max(map(spec.order, spec.axes()))
            estimates = ladder.estimates(2.0, (1, order), lambda model: model.mesh.shape[0] - 1)
            solution.neighbour = ladder.solved.get(0.5) or ladder.solved.get(2.0)
            if equilibrium.state.model.report.is_erratic(equilibrium.state):
                estimates = ladder.scattered(estimates, order)
            solution.by_source["grid"] = estimates
            if (len(spec.axes()) > 1 or spec.has_finite_life) and 0.5 in ladder.solved:
                _split_by_axis(solution, ladder.solved[0.5], monitor)
            for path in spec.diffusions():
                solution.by_source[path] = _diffusion_estimates(solution, path, monitor)
    return solution


def _split_by_axis(solution: Solution, half: Equilibrium, monitor: Monitor) -> None:
    """Refine one axis at a time: on the ladder, the errors from the two can hide each other."""
    spec, full = solution.spec, solution.equilibrium
    first, second = [*spec.axes(), AGE][:2]
    with monitor.optional():
        between = equilibrate(model_at(spec, 0.5, full.state.model.mesh.chain, but=first), full, monitor)
        for name, (coarse, fine) in {first: (half, between), second: (between, full)}.items():
            gaps = {
                path: fine.scalars.get(path, math.nan) - coarse.scalars.get(path, math.nan)
                for path in full.scalars
            }
            solution.by_axis[name] = {path: abs(gap) for path, gap in gaps.items()}
        for path, joint in solution.by_source["grid"].items():
            apart = sum(errors[path] for errors in solution.by_axis.values())
            solution.by_source["grid"][path] = replace(joint, error=apart) if apart > joint.error else joint


def with_diffusion(spec: Spec, path: str, fineness: float) -> Spec:
    """`spec` with a step `fineness` times shorter for the diffusion at `path`."""
    diffusion = spec.diffusions()[path]
    return replaced(spec, path, diffusion.with_points(diffusion.points_for(fineness)))


def _diffusion_estimates(solution: Solution, path: str, monitor: Monitor) -> Estimates:
    """The error from one diffusion's grid, which adds to that of the other axes."""
    spec, base, diffusion = solution.spec, solution.equilibrium, solution.spec.diffusions()[path]

    def model(fineness: float) -> Model:
        other = with_diffusion(spec, path, fineness)
        return build(other, Mesh(base.state.model.mesh.axes, other.chain()))

    ladder = _Ladder(model, base, monitor)
    ladder.solved[1.0] = base
    # Central differences stay second order only down to about half the automatic grid's points.
    ratio, order = (math.sqrt(2), 2) if diffusion.is_central else (2.0, 1)
    for fineness in (1 / ratio, 1 / ratio**2):
        if diffusion.points_for(fineness) >= _FEWEST_STATES[order]:
            ladder.attempt(fineness)
    return ladder.estimates(
        ratio, (order, order), lambda model: diffusion.resolution(model.spec.diffusions()[path].states)
    )


class _Ladder:
    """Equilibria by fineness, where 1 is the grid that is reported."""

    def __init__(self, model: Callable[[float], Model], near: Equilibrium | None, monitor: Monitor) -> None:
        self._model, self._near, self._monitor = model, near, monitor
        self.solved: dict[float, Equilibrium] = {}

    def solve(self, fineness: float) -> Equilibrium:
        nearest = sorted(self.solved, key=lambda other: abs(math.log(other / fineness)))
        near, price = self.solved[nearest[0]] if nearest else self._near, None
        if len(nearest) > 1:
            # The price is close to linear in the step.
            (h0, p0), (h1, p1) = ((1 / rung, self.solved[rung].state.price) for rung in nearest[:2])
            price = p0 + (p1 - p0) * (1 / fineness - h0) / (h1 - h0)
        self.solved[fineness] = equilibrate(self._model(fineness), near, self._monitor, price)
        return self.solved[fineness]

    def attempt(self, fineness: float) -> None:
        """A rung that only helps may fail: a coarse grid can lack an equilibrium that a fine one has."""
        with self._monitor.optional():
            self.solve(fineness)

    def estimates(self, ratio: float, orders: tuple[int, int], cells: Callable[[Model], float]) -> Estimates:
        """Each scalar's error, from two coarser rungs, or from finer ones where those are missing."""
        paths = self.solved[1.0].scalars
        for place, rungs in ((2, [1 / ratio**2, 1 / ratio, 1.0]), (0, [1.0, ratio, ratio**2])):
            for fineness in rungs[place + 1 :]:
                self.attempt(fineness)
            with suppress(KeyError):
                three = [self.solved[fineness] for fineness in rungs]
                steps = [1 / cells(each.state.model) for each in three]
                if steps[0] > steps[1] > steps[2]:
                    return {
                        path: estimate(
                            steps, [each.scalars.get(path, math.nan) for each in three], orders, place
                        )
                        for path in paths
                    }
        return dict.fromkeys(paths, Estimate(math.nan, 0.0, None, math.nan))

    def scattered(self, estimates: Estimates, order: int) -> Estimates:
        """`estimates`, made cautious by how far more rungs stray from a steady convergence."""
        cells = len(self.solved[1.0].state.mass) - 1
        # With no factor in common, two numbers of cells share no inner node.
        others = [
            next(n for n in count(math.ceil(fineness * cells)) if math.gcd(n, cells) == 1) / cells
            for fineness in _SCATTERED
        ]
        for fineness in others:
            self.attempt(fineness)
        rungs = [self.solved[fineness] for fineness in (1.0, *others, 0.5, 0.25) if fineness in self.solved]
        steps = [1 / (each.state.mass.shape[0] - 1) for each in rungs]
        return {
            path: with_scatter(
                estimates[path], steps, [each.scalars.get(path, math.nan) for each in rungs], order
            )
            for path in estimates
        }
