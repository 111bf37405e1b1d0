"""The sweep task: one stationary equilibrium after another, each starting from the last."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from solvers.agents.report import Warnings
from solvers.errors import SolveError
from solvers.numerics.hjb.solver import within_range
from solvers.progress import Monitor
from solvers.result import Tree, nest, warning
from solvers.specs import Request, Spec
from solvers.specs.checks import varied
from solvers.specs.tasks import Sweep
from solvers.tasks.accuracy.automatic import solve_on_chosen_grid
from solvers.tasks.accuracy.ladder import Climbed
from solvers.tasks.stationary import summarise


def sweep(spec: Spec, monitor: Monitor) -> Tree:
    task, near = spec.task, None
    assert isinstance(task, Sweep)

    def solve(value: float) -> tuple[Climbed[Any], Tree]:
        nonlocal near
        point = varied(spec, {task.parameter: value})
        solution, _ = solve_on_chosen_grid(point, near, monitor)
        summary, near = summarise(point, solution, monitor), solution.coarse
        return solution, summary

    return swept(spec, task, solve, monitor)


def swept(
    spec: Request, task: Sweep, solve: Callable[[float], tuple[Climbed[Any], Tree]], monitor: Monitor
) -> Tree:
    """`solve` gives the equilibrium at a value, and a tree with its `diagnostics` and `warnings`."""
    count = len(task.values)
    columns: dict[str, np.ndarray] = {}
    failures: dict[int, SolveError] = {}
    residuals: dict[str, float] = {}
    notes: dict[str, dict[float, str]] = {}
    for index, value in enumerate(task.values):
        try:
            with monitor.part(index / count, (index + 1) / count), within_range():
                solution, summary = solve(value)
        except SolveError as error:
            monitor.tolerate(error)
            failures[index] = error.with_traceback(None)
            continue
        figures = dict(solution.equilibrium.scalars)
        if spec.solver.estimate_error:
            figures |= {f"grid_error.{path}": error for path, error in solution.errors().items()}
            figures |= {f"extrapolated.{path}": limit for path, limit in solution.limits().items()}
        for path, number in figures.items():
            columns.setdefault(path, np.full(count, math.nan))[index] = number
        for name, residual in summary["diagnostics"]["residuals"].items():
            residuals[name] = max(residual, residuals.get(name, 0.0))
        for note in summary["warnings"]:
            notes.setdefault(note["code"], {}).setdefault(value, note["message"])
    if len(failures) == count:
        first = failures[0]
        detail = f"no point of the sweep has a solution. At {task.parameter} = {task.values[0]:g}: {first}"
        raise SolveError(first.code, detail, first.errors)
    errors = [
        {"index": index, "value": task.values[index], "code": error.code, "detail": error.detail}
        for index, error in failures.items()
    ]
    if failures:
        notes["point_failed"] = {
            task.values[index]: f"its results are null, and sweep.errors has each cause. {error}"
            for index, error in failures.items()
        }
    group = {
        "parameter": task.parameter,
        "values": np.array(task.values),
        **nest(columns.items()),
        "errors": errors,
    }
    return {
        "spec": spec,
        "sweep": group,
        "diagnostics": {"residuals": residuals},
        "warnings": _merged(task, notes),
    }


def _merged(task: Sweep, notes: dict[str, dict[float, str]]) -> Warnings:
    """One warning a code: the first point's message, and the other points that have it."""
    warnings = []
    for code, by_value in notes.items():
        first, *others = by_value
        listed = ", ".join(f"{value:g}" for value in others[:20]) + (", ..." if len(others) > 20 else "")
        also = f" Likewise at {len(others)} more: {listed}." if others else ""
        warnings.append(warning(code, f"At {task.parameter} = {first:g}: {by_value[first]}{also}"))
    return warnings
