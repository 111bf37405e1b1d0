"""The sweep task: one stationary equilibrium after another, each starting from the last."""

from typing import Any

from bewley.engine.refinement.automatic import solve_on_chosen_grid
from bewley.engine.refinement.levels import solve_levels
from bewley.engine.refinement.solution import Refined
from bewley.engine.steady_state.block_result import summarise
from bewley.result import Tree
from bewley.runtime.progress import Monitor
from bewley.specs import Spec
from bewley.specs.checks import varied
from bewley.specs.tasks import Sweep
from bewley.studies.calibration_errors import with_move
from bewley.studies.continuation import swept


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
