"""A sweep at rest: one stationary equilibrium after another, each starting from the last."""

from collections.abc import Mapping

from bewley.engine.steady_state.accuracy import SteadyStateSolution
from bewley.engine.steady_state.block_result import summarise
from bewley.engine.steady_state.problem import SteadyStateProblem
from bewley.engine.steady_state.residuals import SteadyState
from bewley.engine.steady_state.result import described, laid_out
from bewley.engine.steady_state.solve import solve_on_choices, solve_steady_state
from bewley.numerics.formulas.derivatives import FIXED
from bewley.runtime.progress import Monitor
from bewley.specs.repeats import Sweep
from bewley.studies.calibration_errors import with_move
from bewley.studies.continuation import Continuation
from bewley.studies.study import run_study
from bewley.system.system import System
from bewley_client.results.tree import Tree, warning

# In an `economy`, looking for other equilibria can be dear. It is done at so many points, evenly spread.
_SCANNED = 12


def sweep(system: System, task: Sweep, monitor: Monitor, doubted: Mapping[str, float] = FIXED) -> Tree:
    """A calibration is met once, at the spec's own values.

    Calibrated values may as well be the `doubted` ones, by path. What those would change counts in the errors.
    """
    tree, near, fixed, notes = Tree(), None, dict[str, float](), list[dict[str, str]]()
    ordered = sorted(tuple(values.values()) for values in task.points())
    scanned = {ordered[round(k * (len(ordered) - 1) / (_SCANNED - 1))] for k in range(_SCANNED)}
    if system.calibrated:
        with monitor.part(0.0, 0.1):
            start = solve_steady_state(SteadyStateProblem(system, monitor))
        near, own = start.steady, described(start, summarise)
        tree, notes = {"calibrated": own["calibrated"]}, own["warnings"]
        for group in (each for each in ("grid_error", "extrapolated") if each in own):
            tree[group] = {"calibrated": own[group]["calibrated"]}
        fixed = {name: near.values[name] for name in system.calibrated}
    stocks = near.values if near else FIXED

    def problem_at(values: Mapping[str, float]) -> SteadyStateProblem:
        point = system.varied(values)
        given = fixed | point.values
        return SteadyStateProblem(point.system, monitor, given, calibrates=False, stocks=stocks)

    def errors_at(values: dict[str, float], solution: SteadyStateSolution) -> dict[str, float]:
        whole = solution.whole
        if doubted:
            with monitor.optional():
                other, limits = problem_at({**doubted, **values}), whole.limits()
                specs, choices = other.specs(None), solution.choices
                moved = solve_on_choices(other, specs, choices, solution.steady, with_error=False)
                moves = {path: moved.steady.scalars.get(path, x) - x for path, x in whole.scalars.items()}
                return {
                    path: float(with_move(whole.error(path), limits[path] - x, moves[path]))
                    for path, x in whole.scalars.items()
                }
        return whole.errors()

    def solve(values: dict[str, float], last: SteadyState | None) -> tuple[SteadyState, Tree]:
        solution = solve_steady_state(problem_at(values), last)
        scans = system.states_market or tuple(values.values()) in scanned
        summary = laid_out(described(solution, summarise, scans=scans))
        figures, residuals = dict(solution.steady.scalars), summary["diagnostics"]["residuals"]
        if system.spec.solver.estimate_error:
            figures |= {f"grid_error.{path}": error for path, error in errors_at(values, solution).items()}
            figures |= {f"extrapolated.{path}": limit for path, limit in solution.whole.limits().items()}
        point = {"figures": figures, "residuals": residuals, "warnings": summary["warnings"]}
        return solution.whole.coarse, point

    with monitor.part(0.1 * bool(fixed), 1.0):
        tree["spec"] = system.spec
        tree |= run_study(Continuation(system.spec, task, solve, monitor, near), monitor)
    tree["warnings"] += [
        warning(note["code"], f"In the calibration: {note['message']}")
        for note in notes
        if note["code"] == "multiple_equilibria"
    ]
    # A check's residual is among the diagnostics.
    for group in (tree["sweep"], tree["sweep"].get("grid_error", {}), tree["sweep"].get("extrapolated", {})):
        group.pop("residuals", None)
    return tree
