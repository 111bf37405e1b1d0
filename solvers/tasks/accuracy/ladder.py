"""One economy solved on a ladder of grids: each rung starts the next, and three give the error."""

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from copy import copy
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import count
from typing import Any, Generic, Protocol, TypeVar

from solvers.agents.report import Warnings
from solvers.economies import build
from solvers.economies.model import Model, State
from solvers.numerics.grids.extrapolation import Estimate, estimate, swift, with_scatter
from solvers.numerics.grids.mesh import Mesh
from solvers.numerics.markov.chains import Chain
from solvers.progress import Monitor
from solvers.result import Tree
from solvers.specs import Spec
from solvers.specs.paths import replaced
from solvers.tasks.equilibrium import Equilibrium, equilibrate
from solvers.threads import together

Estimates = dict[str, Estimate]

# A grid with fewer points says little about the limit, and starts no solve well.
_FEWEST_POINTS = 9
# Further rungs for erratic results, whose nodes fall differently from those of the halved grids.
_SCATTERED = (0.37, 0.61, 0.83)
_START_POINTS = 100
# Rungs that only start others are this many times coarser than the next.
_JUMP = 8
# The tolerance of a solve that only starts another.
ROUGH = 1e-2
# With two axes, errors are far above this, which is then enough for a solve that only measures them.
_PLANE_TOLERANCE = 3e-5
AGE = "age"
_UNKNOWN = Estimate(math.nan, 0.0, None, math.nan)


class Rung(Protocol):
    """An equilibrium on one grid for each kind of agent."""

    @property
    def states(self) -> Mapping[str, State]: ...

    @property
    def scalars(self) -> dict[str, float]: ...

    @property
    def point(self) -> Any:
        """Its unknowns, which are close to linear in the grid's step."""


_Rung = TypeVar("_Rung", bound=Rung)
# From the agents on their grids, a nearby equilibrium, and a better guess of the point.
Solve = Callable[[dict[str, Model], _Rung | None, Any], _Rung]


@dataclass
class Climbed(Generic[_Rung]):
    """An equilibrium, and how its scalars converge."""

    equilibrium: _Rung
    coarse: _Rung
    """The same on a cheaper grid, where there is one."""
    by_source: dict[str, Estimates] = field(default_factory=dict)
    """The error from the controlled states' axes (`grid`), and from each exogenous diffusion's, by its `source`."""
    neighbour: _Rung | None = None
    """The same on half the cells or else on twice as many, where errors were estimated."""
    by_axis: dict[str, dict[str, float]] = field(default_factory=dict)
    """With two axes: each scalar's error from each of them, roughly."""
    setback: str = ""
    """Why a better grid could not be had."""

    def error(self, path: str) -> float:
        return sum((each[path].error for each in self.by_source.values()), 0.0)

    def errors(self) -> dict[str, float]:
        return {path: self.error(path) for path in self.equilibrium.scalars}

    def limits(self) -> dict[str, float]:
        """The estimate of each scalar's continuum limit."""
        sources = self.by_source.values()
        return {
            path: x + sum(each[path].correction for each in sources)
            for path, x in self.equilibrium.scalars.items()
        }


@dataclass
class Solution(Climbed[Equilibrium]):
    """That of one kind of agent, on the grid that `spec` gives."""

    spec: Spec = field(kw_only=True)

    @cached_property
    def details(self) -> tuple[Tree, Warnings]:
        return self.equilibrium.state.model.report.details(self.equilibrium.state)

    @cached_property
    def allowances(self) -> dict[str, float]:
        """The error that `solver.accuracy` allows in each of the scalars that it bounds."""
        return self._allowances()

    def _allowances(self) -> dict[str, float]:
        values, scale = self.equilibrium.scalars, self.spec.accuracy / self.spec.default_accuracy
        allowed = self.equilibrium.state.model.report.allowances(values)
        return {path: scale * error for path, error in allowed.items() if not math.isnan(values[path])}

    def excess(self, weights: Mapping[str, float]) -> float:
        """The worst error from those sources together, each with its weight, as a multiple of what is allowed."""
        errors = (
            sum(weight * self.by_source[source][path].error for source, weight in weights.items()) / allowed
            for path, allowed in self.allowances.items()
        )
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


def models_at(specs: Mapping[str, Spec], fineness: float, chains: Mapping[str, Chain]) -> dict[str, Model]:
    return {name: model_at(spec, fineness, chains[name]) for name, spec in specs.items()}


def models_with(models: Mapping[str, Model], name: str, path: str, fineness: float) -> dict[str, Model]:
    """With a step `fineness` times shorter for the diffusion at `path` of the agent `name`."""
    diffusion = models[name].spec.diffusions()[path]
    spec = replaced(models[name].spec, path, diffusion.with_points(diffusion.points_for(fineness)))
    return {**models, name: build(spec, Mesh(models[name].mesh.axes, spec.chain(), models[name].mesh.pace))}


def source_of(agent: str, path: str) -> str:
    return f"agents.{agent}.{path}" if agent else path


def climb(spec: Spec, near: Equilibrium | None, monitor: Monitor, *, with_error: bool) -> Solution:
    """Solve a built-in economy, whose grid is complete."""

    def solve(models: dict[str, Model], near: Equilibrium | None, price: float | None) -> Equilibrium:
        return equilibrate(models[""], near, monitor, price)

    return Solution(**vars(climbed({"": spec}, solve, near, monitor, with_error=with_error)), spec=spec)


def climbed(
    specs: Mapping[str, Spec], solve: Solve[_Rung], near: _Rung | None, monitor: Monitor, *, with_error: bool
) -> Climbed[_Rung]:
    """Solve an economy of agents whose grids are complete. All of them are coarsened together."""
    sizes = [[axis.size or 0 for axis in spec.axes().values()] for spec in specs.values()]
    rungs = [1.0, 0.5, 0.25] if with_error and min(map(min, sizes)) >= 4 * _FEWEST_POINTS else [1.0]
    # A kink moves about one node an iteration, so it must be placed on coarse grids and in small jumps.
    is_smooth = all(spec.is_smooth for spec in specs.values())
    fewest, jump = (_START_POINTS, _JUMP) if is_smooth else (_START_POINTS / 3, _JUMP / 2)
    fewest = max(
        fewest, 2 * min(math.prod(each.mass.shape[:-1]) for each in near.states.values()) if near else 0
    )
    while min(math.prod(rungs[-1] * size / jump for size in each) for each in sizes) >= fewest:
        rungs.append(rungs[-1] / jump)
    chains = {name: spec.chain() for name, spec in specs.items()}
    slack = _PLANE_TOLERANCE if max(map(len, sizes)) > 1 else 0.0
    ladder = _Ladder(lambda fineness: models_at(specs, fineness, chains), solve, near, monitor)
    for fineness in reversed(rungs[1:]):
        is_only_a_start = fineness < 0.25 or not with_error
        with (
            monitor.part(0.4 * fineness, 0.8 * fineness),
            monitor.roughly(ROUGH if is_only_a_start else slack),
        ):
            ladder.attempt(fineness)
    planes = [spec for spec in specs.values() if len(spec.axes()) > 1 or spec.has_finite_life]
    between = list[_Rung]()

    def measure_axes(start: _Rung) -> None:
        if with_error and planes and 0.5 in ladder.solved:
            models = {
                name: model_at(spec, 0.5, chains[name], but=next(iter(spec.axes())))
                for name, spec in specs.items()
            }
            with monitor.optional(), monitor.roughly(slack):
                between.append(_measured(solve(models, start, None)))

    def reported() -> None:
        with monitor.part(0.4, 0.8):
            measure_axes(_measured(ladder.solve(1.0)) if with_error and planes else ladder.solve(1.0))

    def scattered() -> None:
        with monitor.roughly(slack):
            side.scatter(max(sizes[0][0] - 1, 1))

    # A plane's further rungs need not wait for it, where it is plain that they will be wanted.
    side, half = ladder.branch(), ladder.solved.get(0.5)
    is_early = bool(with_error and slack and half and _is_erratic(half))
    together([reported, scattered][: 1 + is_early], sum(spec.nodes for spec in specs.values()), monitor)
    ladder.solved |= side.solved
    equilibrium = ladder.solved[1.0]
    for state in equilibrium.states.values():
        state.check()
    found = Climbed(equilibrium, ladder.solved.get(0.25, equilibrium))
    if not with_error:
        return found
    with monitor.part(0.8, 1.0), monitor.roughly(slack):
        order = max(spec.order(axis) for spec in specs.values() for axis in spec.axes())
        estimates = ladder.estimates(2.0, (1, order), _cells)
        found.neighbour = ladder.solved.get(0.5) or ladder.solved.get(2.0)
        if is_erratic := _is_erratic(equilibrium):
            estimates = ladder.scattered(estimates, order)
            if slack and found.neighbour:
                estimates = _at_least_twice_the_change(estimates, equilibrium, found.neighbour)
        found.by_source["grid"] = estimates
        for each in between:
            first, second = [*planes[0].axes(), AGE][:2]
            _split_by_axis(found, {first: ladder.solved[0.5], second: equilibrium}, each)
        # A diffusion's error hardly depends on the other axes, so a cheaper grid measures it as well.
        base = equilibrium if is_erratic or slack else ladder.solved.get(0.5 if planes else 0.25, equilibrium)
        for name, spec in specs.items():
            for path in spec.diffusions():
                own = _diffusion_estimates(base, name, path, solve, monitor)
                found.by_source[source_of(name, path)] = dict.fromkeys(estimates, _UNKNOWN) | own
    return found


def _is_erratic(rung: Rung) -> bool:
    return any(state.model.report.is_erratic(state) for state in rung.states.values())


def _measured(rung: _Rung) -> _Rung:
    """With its scalars worked out, by the thread that solved it."""
    assert rung.scalars is not None
    return rung


def _cells(rung: Rung) -> int:
    return len(next(iter(rung.states.values())).mass) - 1


def _at_least_twice_the_change(estimates: Estimates, own: Rung, other: Rung) -> Estimates:
    """Where convergence is irregular. With two axes the rungs are so coarse that a line through them can be flat."""
    changes = {path: 2 * abs(x - other.scalars.get(path, math.nan)) for path, x in own.scalars.items()}
    return {
        path: replace(each, error=changes[path])
        if each.order is None and changes[path] > each.error
        else each
        for path, each in estimates.items()
    }


def _split_by_axis(found: Climbed[_Rung], ends: dict[str, _Rung], between: _Rung) -> None:
    """Refine one axis at a time: on the ladder, the errors from the two can hide each other."""
    for name, end in ends.items():
        found.by_axis[name] = {
            path: abs(end.scalars.get(path, math.nan) - between.scalars.get(path, math.nan))
            for path in found.equilibrium.scalars
        }
    for path, joint in found.by_source["grid"].items():
        apart = sum(errors[path] for errors in found.by_axis.values())
        found.by_source["grid"][path] = replace(joint, error=apart) if apart > joint.error else joint


def _diffusion_estimates(
    base: _Rung, name: str, path: str, solve: Solve[_Rung], monitor: Monitor
) -> Estimates:
    """The error from one diffusion's grid, which adds to that of the other axes."""
    models = {name: state.model for name, state in base.states.items()}
    diffusion = models[name].spec.diffusions()[path]
    ladder = _Ladder(lambda fineness: models_with(models, name, path, fineness), solve, base, monitor)
    ladder.solved[1.0] = base
    # Central differences stay second order only down to about half the automatic grid's points.
    ratio, fewest = (math.sqrt(2), 3) if diffusion.is_central else (2.0, 5)
    for fineness in (1 / ratio, 1 / ratio**2):
        if diffusion.points_for(fineness) >= fewest:
            ladder.attempt(fineness)
    return ladder.estimates(
        ratio,
        (diffusion.order, diffusion.order),
        lambda rung: diffusion.resolution(rung.states[name].model.spec.diffusions()[path].states),
        swift if diffusion.is_balanced else estimate,
    )


class _Ladder(Generic[_Rung]):
    """Equilibria by fineness, where 1 is the grid that is reported."""

    def __init__(
        self,
        models: Callable[[float], dict[str, Model]],
        solve: Solve[_Rung],
        near: _Rung | None,
        monitor: Monitor,
    ) -> None:
        self._models, self._solve, self._near, self._monitor = models, solve, near, monitor
        self.solved: dict[float, _Rung] = {}

    def solve(self, fineness: float) -> _Rung:
        nearest = sorted(self.solved, key=lambda other: abs(math.log(other / fineness)))
        near, point = self.solved[nearest[0]] if nearest else self._near, None
        if len(nearest) > 1:
            (h0, p0), (h1, p1) = ((1 / rung, self.solved[rung].point) for rung in nearest[:2])
            point = p0 + (p1 - p0) * (1 / fineness - h0) / (h1 - h0)
        self.solved[fineness] = self._solve(self._models(fineness), near, point)
        return self.solved[fineness]

    def attempt(self, fineness: float) -> None:
        """A rung that only helps may fail: a coarse grid can lack an equilibrium that a fine one has."""
        with self._monitor.optional():
            self.solve(fineness)

    def estimates(
        self,
        ratio: float,
        orders: tuple[int, int],
        cells: Callable[[_Rung], float],
        rule: Callable[..., Estimate] = estimate,
    ) -> Estimates:
        """Each scalar's error, from two coarser rungs, or from finer ones where those are missing."""
        paths = self.solved[1.0].scalars
        for place, rungs in ((2, [1 / ratio**2, 1 / ratio, 1.0]), (0, [1.0, ratio, ratio**2])):
            for fineness in rungs[place + 1 :]:
                self.attempt(fineness)
            with suppress(KeyError):
                three = [self.solved[fineness] for fineness in rungs]
                steps = [1 / cells(each) for each in three]
                if steps[0] > steps[1] > steps[2]:
                    return {
                        path: rule(steps, [each.scalars.get(path, math.nan) for each in three], orders, place)
                        for path in paths
                    }
        return dict.fromkeys(paths, _UNKNOWN)

    def branch(self) -> "_Ladder[_Rung]":
        other = copy(self)
        other.solved = dict(self.solved)
        return other

    def scatter(self, cells: int) -> list[float]:
        """Solve rungs between the others, and name them. With no factor in common, two grids share no inner node."""
        others = [
            next(n for n in count(math.ceil(fineness * cells)) if math.gcd(n, cells) == 1) / cells
            for fineness in _SCATTERED
        ]
        for fineness in others:
            if fineness not in self.solved:
                with self._monitor.optional():
                    _measured(self.solve(fineness))
        return others

    def scattered(self, estimates: Estimates, order: int) -> Estimates:
        """`estimates`, made cautious by how far more rungs stray from a steady convergence."""
        others = self.scatter(_cells(self.solved[1.0]))
        rungs = [self.solved[fineness] for fineness in (1.0, *others, 0.5, 0.25) if fineness in self.solved]
        steps = [1 / _cells(each) for each in rungs]
        return {
            path: with_scatter(
                estimates[path], steps, [each.scalars.get(path, math.nan) for each in rungs], order
            )
            for path in estimates
        }
