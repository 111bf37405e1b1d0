"""The calibrate task: sample the box of unknowns, then solve for the targets from the most promising samples."""

import itertools
import math
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares

from solvers.errors import SolveError, suggest
from solvers.numerics.arrays import Array
from solvers.progress import Monitor
from solvers.result import Tree, nest, warning
from solvers.specs import Spec, varied
from solvers.specs.paths import lookup, replaced
from solvers.specs.tasks import Calibrate
from solvers.tasks.automatic import Choice, solve_on_chosen_grid
from solvers.tasks.equilibrium import Equilibrium
from solvers.tasks.ladder import Solution, climb
from solvers.tasks.stationary import describe, with_complete_grid

_STARTS = 3
_GRID_ROUNDS = 5
# Of the unit box: the step of a finite difference, and the least distance between two different solutions.
_STEP, _DISTINCT = 1e-5, 1e-3
# Targets are hit to this multiple of solver.tolerance, since each is computed only to about that tolerance.
_LOOSER = 30


def calibrate(spec: Spec, monitor: Monitor) -> Tree:
    task = spec.task
    assert isinstance(task, Calibrate)
    search = _Search(spec, task, monitor)
    with monitor.part(0.0, 0.4):
        starts = search.sample()
    found: list[tuple[Array, Solution]] = []
    for index, start in enumerate(starts):
        with monitor.part(0.4 + 0.6 * index / len(starts), 0.4 + 0.6 * (index + 1) / len(starts)):
            answer = search.descend(*start)
        if answer and all(np.abs(answer[0] - other).max() > _DISTINCT for other, _ in found):
            found.append(answer)
    if not found:
        raise search.out_of_reach()
    found.sort(key=lambda answer: float(np.abs(answer[0] - search.box.origin).sum()))
    point, solution = found[0]
    values = search.box.values(point)
    tree = describe(varied(spec, values), solution, monitor)
    tree["diagnostics"]["residuals"]["targets"] = float(np.abs(search.misses(search.read(solution))).max())
    if len(found) > 1:
        others = "; ".join(_listed(search.box.values(other)) for other, _ in found[1:])
        message = f"The targets are also met at {others}. The values nearest to the spec's own are returned."
        tree["warnings"].append(warning("multiple_equilibria", message))
    # The spec is that of the calibrated economy, so solving it again gives this result without the search.
    filled = solution.equilibrium.state.model.filled_spec(with_complete_grid(solution.spec))
    return {"spec": filled, "calibrated": nest(values.items()), **tree}


def _listed(values: dict[str, float]) -> str:
    return ", ".join(f"{path} = {value:.6g}" for path, value in values.items())


class _Box:
    """The unknowns' ranges as a unit cube. A positive range that spans a factor of ten or more is in logs."""

    def __init__(self, spec: Spec, ranges: dict[str, list[float]]) -> None:
        self._ranges = ranges
        given = [lookup(spec, path) for path in ranges]
        self.origin = np.array(
            [self._place(value, *ends) for value, ends in zip(given, ranges.values(), strict=True)]
        )

    @staticmethod
    def _place(value: object, low: float, high: float) -> float:
        if not isinstance(value, int | float) or not low <= value <= high:
            return 0.5
        return (
            math.log(value / low) / math.log(high / low)
            if 0 < 10 * low <= high
            else (value - low) / (high - low)
        )

    def values(self, point: Array) -> dict[str, float]:
        return {
            path: low * (high / low) ** t if 0 < 10 * low <= high else low + t * (high - low)
            for t, (path, (low, high)) in zip(point.tolist(), self._ranges.items(), strict=True)
        }

    def design(self) -> list[Array]:
        """Points to sample: a line of them for one unknown, else corners and seeded random ones."""
        size = len(self.origin)
        if size == 1:
            return [np.array([t]) for t in sorted({*np.linspace(0, 1, 13), self.origin[0]})]
        corners = itertools.product((0.0, 1.0), repeat=size) if size <= 4 else ()
        return [
            self.origin,
            *map(np.array, corners),
            *np.random.default_rng(0).uniform(size=(4 * size, size)),
        ]


@dataclass
class _HitError(Exception):
    """Ends SciPy's search as soon as the targets are met."""

    point: Array


class _Search:
    def __init__(self, spec: Spec, task: Calibrate, monitor: Monitor) -> None:
        self._spec, self._monitor = spec, monitor
        self._names, self._targets = list(task.targets), np.array(list(task.targets.values()))
        self._scales = np.abs(self._targets)
        self._is_extrapolated = any(name.startswith("extrapolated.") for name in self._names)
        if self._is_extrapolated and not spec.solver.estimate_error:
            raise SolveError.at("solver.estimate_error", "must be true to target an extrapolated value.")
        self.box = _Box(spec, task.unknowns)
        self._near: Equilibrium | None = None
        self._seen: list[tuple[Array, Array]] = []
        self._failures: list[tuple[Array, SolveError]] = []

    def read(self, solution: Solution) -> Array:
        results = solution.equilibrium.scalars
        if self._is_extrapolated:
            results = results | {f"extrapolated.{path}": value for path, value in solution.limits().items()}
        for name in self._names:
            if name not in results:
                raise SolveError.at(("task", "targets", name), f"no such scalar. {suggest(name, results)}")
        return np.array([results[name] for name in self._names])

    def misses(self, results: Array) -> Array:
        return (results - self._targets) / self._scales

    def _solve(self, point: Array, grid: Choice | None, *, is_frozen: bool) -> tuple[Solution | None, Array]:
        """The equilibrium at `point` and its results, which are NaN where there is none."""
        try:
            spec = varied(self._spec, self.box.values(point))
            if grid is None:
                # A sample need only be roughly right.
                spec = replaced(spec, "solver.accuracy", 10 * spec.accuracy)
            if grid and is_frozen:
                solution = climb(
                    grid.applied(spec), self._near, self._monitor, with_error=self._is_extrapolated
                )
            else:
                solution = solve_on_chosen_grid(spec, self._near, self._monitor, grid)
        except SolveError as error:
            self._monitor.tolerate(error)
            self._failures.append((point.copy(), error.with_traceback(None)))
            return None, np.full(len(point), math.nan)
        self._near, results = solution.equilibrium if is_frozen else solution.coarse, self.read(solution)
        if np.isfinite(results).all():
            self._seen.append((point.copy(), results))
        return solution, results

    def sample(self) -> list[tuple[Array, Choice]]:
        """Where to start local searches, and on which grids."""
        design, samples = self.box.design(), []
        for index, point in enumerate(design):
            with self._monitor.part(index / len(design), (index + 1) / len(design)):
                solution, results = self._solve(point, None, is_frozen=False)
            if solution and np.isfinite(results).all():
                samples.append((point, Choice.of(solution.spec), results))
        if not samples:
            raise self.out_of_reach()
        table = np.array([results for *_, results in samples])
        # A target at or near zero is measured against how much its result varies.
        self._scales = np.maximum(self._scales, np.maximum(0.1 * np.median(np.abs(table), axis=0), 1e-300))
        misses = self.misses(table)
        distance = np.linalg.norm(misses, axis=1)
        chosen = list(distance.argsort()[:_STARTS])
        if len(self._names) == 1:
            crossings = np.flatnonzero(misses[:-1, 0] * misses[1:, 0] <= 0)
            chosen = sorted({k + (distance[k + 1] < distance[k]) for k in crossings}) or chosen[:1]
        return [samples[k][:2] for k in chosen]

    def descend(self, point: Array, grid: Choice) -> tuple[Array, Solution] | None:
        """Search on a frozen grid, as one that moved would be noise to the search; then see if the grid still suits."""
        for _ in range(_GRID_ROUNDS):
            point = self._descend_on(point, grid)
            solution, results = self._solve(point, grid, is_frozen=False)
            if solution is None:
                return None
            if np.abs(self.misses(results)).max() <= 2 * _LOOSER * self._monitor.tolerance:
                return point, solution
            if Choice.of(solution.spec) == grid:
                return None
            grid = Choice.of(solution.spec)
        return None

    def _descend_on(self, start: Array, grid: Choice) -> Array:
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
            for index, unit in enumerate(np.eye(len(point))):
                for step in (_STEP, -_STEP):
                    if (
                        0 <= point[index] + step <= 1
                        and np.isfinite(moved := misses(point + step * unit)).all()
                    ):
                        columns[index] = (moved - misses(point)) / step
                        break
            return columns.T

        try:
            # SciPy refuses a start at which the economy has no solution on this grid.
            with suppress(ValueError):
                options = {"xtol": 1e-12, "ftol": 1e-6, "gtol": None, "max_nfev": 60}
                return least_squares(misses, start.clip(1e-4, 1 - 1e-4), jacobian, (0, 1), **options).x  # type: ignore[call-overload,no-any-return]
        except _HitError as hit:
            return hit.point
        return start

    def out_of_reach(self) -> SolveError:
        if not self._seen:
            if not self._failures:
                return SolveError.at(
                    "task.targets", "a target is undefined everywhere in the ranges.", "no_solution"
                )
            point, error = self._failures[0]
            detail = f"no values tried in the ranges have a solution. At {_listed(self.box.values(point))}: {error}"
            return SolveError(error.code, detail, error.errors)
        table = np.array([results for _, results in self._seen])
        point, results = self._seen[np.linalg.norm(self.misses(table), axis=1).argmin()]
        ranges = ", and ".join(
            f"{name} runs from {low:.6g} to {high:.6g} (target {target:g})"
            for name, low, high, target in zip(
                self._names, table.min(0), table.max(0), self._targets, strict=True
            )
        )
        nearest = _listed(dict(zip(self._names, results, strict=True)))
        message = (
            f"out of reach. Over the unknowns' ranges {ranges}. The nearest is {nearest}, at "
            f"{_listed(self.box.values(point))}."
        )
        if self._failures:
            point, error = self._failures[0]
            message += f" Some values have no solution, such as {_listed(self.box.values(point))} ({error})"
        return SolveError.at("task.targets", message, "no_solution")
