"""The sweep task: one stationary equilibrium after another, each starting from the last."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from bewley.blocks.report import Warnings
from bewley.engine.refinement.automatic import solve_on_chosen_grid
from bewley.engine.refinement.levels import solve_levels
from bewley.engine.refinement.solution import Refined
from bewley.engine.steady_state.block_result import summarise
from bewley.errors import SolveError
from bewley.numerics.hjb.solver import within_range
from bewley.result import Tree, nest, warning
from bewley.runtime.progress import Monitor, Share
from bewley.specs import Request, Spec
from bewley.specs.checks import varied
from bewley.specs.tasks import Sweep
from bewley.studies.calibration_errors import with_move

# From a value and the last equilibrium: the next one, and a tree with its `diagnostics`, its `warnings`,
# and any `errors` that replace the equilibrium's own.
Solve = Callable[[float, Any], tuple[Refined[Any], Tree]]


def sweep(spec: Spec, monitor: Monitor, doubted: dict[str, float] | None = None) -> Tree:
    """Calibrated values may as well be the `doubted` ones. What those would change at a point counts in its errors."""
    task = spec.task
    assert isinstance(task, Sweep)

    def solve(value: float, near: Any) -> tuple[Refined[Any], Tree]:
        point = varied(spec, {task.parameter: value})
        solution, grid = solve_on_chosen_grid(point, near, monitor)
        summary = summarise(point, solution, monitor)
        if doubted:
            with monitor.optional():
                other = grid.applied(varied(spec, doubted | {task.parameter: value}))
                moved = solve_levels(
                    other, solution.equilibrium, monitor, with_error=False
                ).equilibrium.scalars
                limits = solution.limits()
                summary["errors"] = {
                    path: with_move(solution.error(path), limits[path] - x, moved.get(path, x) - x)
                    for path, x in solution.equilibrium.scalars.items()
                }
        return solution, summary

    return swept(spec, task, solve, monitor)


def swept(spec: Request, task: Sweep, solve: Solve, monitor: Monitor, start: Any = None) -> Tree:
    """The whole sweep, or the `points` of the monitor's share of it."""

    def points(values: list[float]) -> Iterator[Tree]:
        near = start
        for index, value in enumerate(values):
            try:
                with monitor.part(index / len(values), (index + 1) / len(values)), within_range():
                    solution, summary = solve(value, near)
            except SolveError as error:
                monitor.tolerate(error)
                yield {"code": error.code, "detail": error.detail, "errors": error.errors}
                continue
            near, figures = solution.coarse, dict(solution.equilibrium.scalars)
            if spec.solver.estimate_error:
                errors = summary.get("errors") or solution.errors()
                figures |= {f"grid_error.{path}": error for path, error in errors.items()}
                figures |= {f"extrapolated.{path}": limit for path, limit in solution.limits().items()}
            residuals = summary["diagnostics"]["residuals"]
            yield {"figures": figures, "residuals": residuals, "warnings": summary["warnings"]}

    # One process takes the same parts as many, so the results are the same.
    share = monitor.share or Share(spec.parts, spec.parts, {})
    edges = [len(task.values) * part // share.parts for part in range(share.parts + 1)]

    def solved(part: int) -> list[Tree]:
        return list(points(task.values[edges[part] : edges[part + 1] + spec.follows_a_branch]))

    if share.index < share.parts:
        return {"spec": spec, "sweep": {}, "diagnostics": {}, "warnings": [], "points": solved(share.index)}
    joined: list[Tree] = []
    for part in range(share.parts):
        with monitor.part(part / share.parts, (part + 1) / share.parts):
            found = share.solved.get(part) or solved(part)
        # Parts overlap by a point. One that began on another branch gives way to its forerunner's continuation.
        if len(joined) > edges[part] and not _agree(joined.pop(), found[0], spec.accuracy):
            joined[edges[part - 1] :] = points(task.values[edges[part - 1] :])
            break
        joined += found
    return {"spec": spec} | _tabled(task, joined)


def _agree(one: Tree, other: Tree, share: float) -> bool:
    if "figures" not in one or "figures" not in other:
        return one.get("code") == other.get("code")
    paths = [path for path in one["figures"] if path.startswith("aggregates.")]
    first, second = (np.array([each["figures"][path] for path in paths], float) for each in (one, other))
    return np.allclose(first, second, rtol=share, atol=1e-7, equal_nan=True)


def _tabled(task: Sweep, points: list[Tree]) -> Tree:
    columns: dict[str, np.ndarray] = {}
    residuals: dict[str, float] = {}
    notes: dict[str, dict[float, str]] = {}
    errors = []
    for index, (value, point) in enumerate(zip(task.values, points, strict=True)):
        if "code" in point:
            errors.append({"index": index, "value": value, "code": point["code"], "detail": point["detail"]})
            continue
        for path, number in point["figures"].items():
            if path not in columns:
                columns[path] = np.full(len(points), math.nan)
            columns[path][index] = number
        for name, residual in point["residuals"].items():
            residuals[name] = max(math.nan if residual is None else residual, residuals.get(name, 0.0))
        for note in point["warnings"]:
            notes.setdefault(note["code"], {}).setdefault(value, note["message"])
    if len(errors) == len(points):
        where = f"no point of the sweep has a solution. At {task.parameter} = {task.values[0]:g}"
        raise SolveError(points[0]["code"], f"{where}: {points[0]['detail']}", points[0]["errors"])
    if errors:
        notes["point_failed"] = {
            each["value"]: f"its results are null, and sweep.errors has each cause. {each['detail']}"
            for each in errors
        }
    group = {"parameter": task.parameter, "values": np.array(task.values), **nest(columns.items())}
    return {
        "sweep": group | {"errors": errors},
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
