"""The search for a calibration: sample the box of unknowns, then solve for the targets from the best samples."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy

from bewley.engine.refinement.choice import Choice
from bewley.engine.refinement.levels import has_erratic_results
from bewley.engine.steady_state.accuracy import SteadyStateSolution
from bewley.engine.steady_state.problem import SteadyStateProblem
from bewley.engine.steady_state.residuals import SteadyState
from bewley.engine.steady_state.solve import (
    FULL_BUDGET,
    solve_accurately,
    solve_on_choices,
    solve_steady_state,
)
from bewley.errors import SolveError
from bewley.models.compiler import compiled
from bewley.numerics.arrays import Array
from bewley.numerics.overflow import within_range
from bewley.numerics.roots.box import UnitBox
from bewley.runtime.progress import Monitor
from bewley.specs import Spec
from bewley.specs.checks import varied
from bewley.specs.paths import lookup, replaced
from bewley.studies.calibration_errors import Limit, limits
from bewley_client.text import suggest

_STARTS = 3
_GRID_ROUNDS = 5
# Of the unit box: the step of a finite difference, and the least distance between two different solutions.
_STEP, _DISTINCT = 1e-5, 1e-3
# A result that depends on which node a kink falls on is a staircase, whose slope shows only over a long step.
_STAIR_STEP = 1e-2
# Solutions this close may be one solution on two grids.
_NEARBY = 0.2
# Targets are hit to this multiple of solver.tolerance, since each is computed only to about that tolerance.
_LOOSER = 30
# Of the unit box: the steps over which a target's slope is taken. The first does for a smooth result. To span the
# stairs of another, the step grows until it moves a target by more than its error.
_SECANTS = (1e-3, 1e-2, 4e-2, 0.16)


def listed(values: dict[str, float]) -> str:
    return ", ".join(f"{path} = {value:.6g}" for path, value in values.items())


def _given(spec: Spec, path: str, low: float, high: float) -> float:
    """NaN unless the spec has a value in the range."""
    value = lookup(spec, path)
    return value if isinstance(value, int | float) and low <= value <= high else math.nan


def _design(origin: Array) -> list[Array]:
    """Points to sample: a line of them for one unknown, else corners and seeded random ones."""
    if (size := len(origin)) == 1:
        return [np.array([t]) for t in sorted({*np.linspace(0, 1, 13), origin[0]})]
    corners = itertools.product((0.0, 1.0), repeat=size) if size <= 4 else ()
    return [origin, *map(np.array, corners), *np.random.default_rng(0).uniform(size=(4 * size, size))]


def _neighbour(
    function: Callable[[Array], Array], point: Array, index: int, length: float
) -> tuple[float, Array] | None:
    """A step of that `length` along one axis, and the `function` there.

    It goes backward if forward leaves the box or has no value. None if neither way will do.
    """
    for step in (length, -length):
        moved = point + step * np.eye(len(point))[index]
        if 0 <= moved[index] <= 1 and np.isfinite(found := function(moved)).all():
            return step, found
    return None


@dataclass
class _HitError(Exception):
    """Ends SciPy's search as soon as the targets are met."""

    point: Array


class Search:
    def __init__(self, spec: Spec, monitor: Monitor) -> None:
        self._spec, self._monitor = spec, monitor
        parts = spec.calibrations
        self._groups = {name: group for group, part in parts.items() for name in part.targets}
        self._names, self._field = list(self._groups), f"{next(iter(parts))}.targets"
        self._targets = np.array([parts[group].targets[name] for name, group in self._groups.items()])
        self._scales = np.abs(self._targets) + (self._targets == 0)
        self._is_extrapolated = any(name.startswith("extrapolated.") for name in self._names)
        if self._is_extrapolated and not spec.solver.estimate_error:
            raise SolveError.at("solver.estimate_error", "must be true to target an extrapolated value.")
        self.is_smooth = True
        ranges = {path: ends for part in parts.values() for path, ends in part.unknowns.items()}
        self.box = UnitBox(ranges, lambda low, high: 0 < 10 * low <= high)
        given = {path: _given(spec, path, *ends) for path, ends in ranges.items()}
        self.origin: Array = np.nan_to_num(self.box.point(given), nan=0.5)
        self._near: SteadyState | None = None
        self._undefined = ""
        self._seen: list[tuple[Array, Array]] = []
        self._failures: list[tuple[Array, SolveError]] = []

    def read(self, solution: SteadyStateSolution) -> Array:
        results, state = dict(solution.steady.scalars), solution.steady.states[""]
        if self._is_extrapolated:
            results |= {f"extrapolated.{path}": value for path, value in solution.whole.limits().items()}
        for name in self._names:
            is_listed = name.rpartition(".")[0].rpartition(".")[2] in state.block.report.tracked
            if name not in results and not is_listed:
                message = f"no such scalar. {suggest(name, results)}"
                raise SolveError.at((self._groups[name], "targets", name), message)
            if name not in results:
                self._undefined = f"Null for {name}: there are fewer of them."
            elif math.isnan(results[name]):
                reason = state.block.report.why_undefined(name.rpartition(".")[2], state)
                self._undefined = f"Null for {name}: {reason}."
        return np.array([results.get(name, math.nan) for name in self._names])

    def misses(self, results: Array) -> Array:
        misses: Array = (results - self._targets) / self._scales
        return misses

    def _solve(
        self, point: Array, grid: Choice | None, *, is_frozen: bool, is_sample: bool = False
    ) -> tuple[SteadyStateSolution | None, Array]:
        """The equilibrium at `point` and its results, which are NaN where there is none."""
        try:
            with within_range():
                spec = varied(self._spec, self.box.values(point))
                if is_sample:
                    # A sample need only be roughly right, so its grid is not refined.
                    spec = replaced(spec, "solver.accuracy", 1e3 * spec.accuracy)
                problem, near = SteadyStateProblem(compiled(spec), self._monitor), self._near
                if grid is None:
                    solution = solve_steady_state(problem, near)
                elif is_frozen:
                    with_error = self._is_extrapolated
                    solution = solve_on_choices(problem, {"": spec}, {"": grid}, near, with_error=with_error)
                else:
                    solution = solve_accurately(problem, problem.specs(None), {"": grid}, near, FULL_BUDGET)
        except SolveError as error:
            self._monitor.tolerate(error)
            if not is_frozen:
                self._failures.append((point.copy(), error.with_traceback(None)))
            return None, np.full(len(point), math.nan)
        self._near = solution.steady if is_frozen else solution.whole.coarse
        results = self.read(solution)
        # A frozen grid may not suit the point, so it is no witness to what can be reached.
        if np.isfinite(results).all() and not is_frozen:
            self._seen.append((point.copy(), results))
        return solution, results

    def sample(self) -> list[tuple[Array, Choice]]:
        """Where to start local searches, and on which grids."""
        design, samples = _design(self.origin), []
        for index, point in enumerate(design):
            with self._monitor.part(index / len(design), (index + 1) / len(design)):
                solution, results = self._solve(point, None, is_frozen=False, is_sample=True)
            if solution and np.isfinite(results).all():
                samples.append((point, solution.choices[""], results))
                self.is_smooth &= not has_erratic_results(solution.steady)
        if not samples:
            raise self.out_of_reach()
        table = np.array([results for *_, results in samples])
        # A target at or near zero is measured against how much its result varies.
        typical = np.maximum(0.1 * np.median(np.abs(table), axis=0), 1e-300)
        self._scales = np.maximum(np.abs(self._targets), typical)
        misses = self.misses(table)
        distance = np.linalg.norm(misses, axis=1)
        chosen = list(distance.argsort()[:_STARTS])
        if len(self._names) == 1:
            crossings = np.flatnonzero(misses[:-1, 0] * misses[1:, 0] <= 0)
            chosen = sorted({k + (distance[k + 1] < distance[k]) for k in crossings}) or chosen[:1]
        return [samples[k][:2] for k in chosen]

    def distinct(self, best: Array, hits: list[Array], grid: Choice) -> list[Array]:
        """The other `hits` that remain other solutions on the grid of the `best`."""
        found = [best]
        for hit in hits:
            point = self.descend_on(hit, grid)[0] if np.abs(hit - best).max() < _NEARBY else hit
            if all(np.abs(point - other).max() > _DISTINCT for other in found):
                found.append(point)
        return found[1:]

    def polish(self, point: Array, shortfall: float, grid: Choice) -> tuple[Array, SteadyStateSolution]:
        """Refine the grid to the accuracy asked and search again, until neither changes the other."""
        for attempt in range(_GRID_ROUNDS):
            solution, results = self._solve(point, grid if attempt else None, is_frozen=False)
            if solution is None:
                break
            if np.abs(self.misses(results)).max() <= 2 * _LOOSER * self._monitor.tolerance:
                return point, solution
            # A miss is final once a better grid no longer changes it much.
            change = abs(np.linalg.norm(self.misses(results)) - shortfall)
            if 3 * change < shortfall and (attempt or self.is_smooth):
                if self._is_on_stair(solution, results):
                    return point, solution
                break
            grid = solution.choices[""]
            point, shortfall = self.descend_on(point, grid)
        raise self.out_of_reach()

    def _is_on_stair(self, solution: SteadyStateSolution, results: Array) -> bool:
        """Whether results that move in jumps are as near their targets as the grid can tell."""
        errors = solution.whole.errors() if solution.whole.by_source and not self.is_smooth else {}
        allowed = [errors.get(name.removeprefix("extrapolated."), 0.0) for name in self._names]
        return bool((np.abs(results - self._targets) <= allowed).all())

    def descend_on(self, start: Array, grid: Choice) -> tuple[Array, float]:
        """Where a local search ends, and its miss: 0 for a hit. The grid is frozen, as its moves would be noise."""
        latest: dict[bytes, Array] = {}

        def misses(point: Array) -> Array:
            if point.tobytes() not in latest:
                latest[point.tobytes()] = self.misses(self._solve(point, grid, is_frozen=True)[1])
            worst = float(np.abs(latest[point.tobytes()]).max())
            self._monitor.step("calibration", worst)
            if worst <= _LOOSER * self._monitor.tolerance:
                raise _HitError(point.copy())
            return latest[point.tobytes()]

        def jacobian(point: Array) -> Array:
            columns = np.zeros((len(point), len(point)))
            length = _STEP if self.is_smooth else _STAIR_STEP
            for index in range(len(point)):
                if beside := _neighbour(misses, point, index, length):
                    step, moved = beside
                    columns[index] = (moved - misses(point)) / step
            return columns.T

        try:
            start = start.clip(1e-4, 1 - 1e-4)
            if not np.isfinite(misses(start)).all():
                return start, math.inf
            fit = scipy.optimize.least_squares(
                misses, start, jacobian, (0, 1), xtol=1e-12, ftol=1e-4, gtol=None, max_nfev=60
            )
        except _HitError as hit:
            return hit.point, 0.0
        return fit.x, float(np.linalg.norm(fit.fun))

    def limits(self, point: Array, solution: SteadyStateSolution) -> dict[str, Limit]:
        """Where the values that meet the targets tend as the grid is refined."""
        paths = [name.removeprefix("extrapolated.") for name in self._names]
        own, values = solution.steady, self.box.values(point)
        errors = [solution.whole.error(path) for path in paths]
        lengths = _SECANTS[1:] if has_erratic_results(own) else _SECANTS[:1]

        def changes(others: dict[str, float]) -> Array:
            """How far the targets' results move on the solution's grid. NaN where there is no solution."""
            moved: dict[str, float] = {}
            with self._monitor.optional(), within_range():
                spec = varied(self._spec, others)
                problem = SteadyStateProblem(compiled(spec), self._monitor)
                other = solve_on_choices(problem, {"": spec}, solution.choices, own, with_error=False)
                moved = other.steady.scalars
            return np.array([moved.get(path, math.nan) - own.scalars[path] for path in paths])

        slopes = np.full((len(point), len(point)), math.nan)
        for index, (unknown, unit) in enumerate(zip(values, np.eye(len(point)), strict=True)):
            for length in lengths:
                if not (beside := _neighbour(lambda x: changes(self.box.values(x)), point, index, length)):
                    break
                step, rise = beside
                slopes[:, index] = rise / (self.box.values(point + step * unit)[unknown] - values[unknown])
                if (np.abs(rise) > errors).any():
                    break
        targets = dict(zip(self._names, self._targets.tolist(), strict=True))
        return limits(solution.whole, values, targets, slopes, changes)

    def out_of_reach(self) -> SolveError:
        if not self._seen:
            if not self._failures:
                message = f"a target is undefined everywhere in the ranges. {self._undefined}"
                return SolveError.at(self._field, message, "no_solution")
            point, error = self._failures[0]
            where = f"no values tried in the ranges have a solution. At {listed(self.box.values(point))}"
            return SolveError(error.code, f"{where}: {error}", error.errors)
        table = np.array([results for _, results in self._seen])
        point, results = self._seen[np.linalg.norm(self.misses(table), axis=1).argmin()]
        ranges = ", and ".join(
            f"{name} runs from {low:.6g} to {high:.6g} (target {target:g})"
            for name, low, high, target in zip(
                self._names, table.min(0), table.max(0), self._targets, strict=True
            )
        )
        nearest = listed(dict(zip(self._names, results, strict=True)))
        is_passed = len(self._names) == 1 and table.min() < self._targets[0] < table.max()
        verdict = "the result jumps past it" if is_passed else "out of reach"
        message = (
            f"{verdict}. Over the unknowns' ranges {ranges}. The nearest is {nearest}, at "
            f"{listed(self.box.values(point))}."
        )
        if self._failures:
            point, error = self._failures[0]
            message += f" Some values have no solution, such as {listed(self.box.values(point))} ({error})"
        return SolveError.at(self._field, message, "no_solution")
