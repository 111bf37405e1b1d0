"""Tasks: each is written once, for any model."""

from collections.abc import Callable

from solvers.numerics.hjb.solver import within_range
from solvers.progress import Monitor, Progress, Stopped
from solvers.result import FORMAT, Result, Tree, nest
from solvers.specs import EconomySpec, Request, Spec
from solvers.specs.paths import lookup
from solvers.tasks.aggregate_shocks import aggregate_shocks
from solvers.tasks.calibrate import calibrate, with_values
from solvers.tasks.cohort_transition import cohort_transition
from solvers.tasks.general import solve_economy
from solvers.tasks.jacobians import jacobians
from solvers.tasks.stationary import stationary
from solvers.tasks.sweep import sweep
from solvers.tasks.transition import transition
from solvers.version import __version__

_TASKS: dict[str, Callable[[Spec, Monitor], Tree]] = {
    "stationary": stationary,
    "sweep": sweep,
    "calibrate": calibrate,
    "transition": transition,
    "aggregate_shocks": aggregate_shocks,
    "jacobians": jacobians,
}


def _task(spec: Spec, monitor: Monitor) -> Tree:
    is_by_cohort = spec.has_finite_life and spec.task.type == "transition"
    return (cohort_transition if is_by_cohort else _TASKS[spec.task.type])(spec, monitor)


def _calibrated_first(spec: Spec, monitor: Monitor) -> Tree:
    if spec.task.type in ("stationary", "calibrate"):
        return calibrate(spec, monitor)
    with monitor.part(0.0, 0.4):
        start = calibrate(spec, monitor)
    assert spec.calibration is not None
    paths = spec.calibration.unknowns
    with monitor.part(0.4, 1.0):
        tree = _task(with_values(spec, {path: lookup(start["spec"], path) for path in paths}), monitor)
    others = [note for note in start["warnings"] if note["code"] == "multiple_equilibria"]
    return tree | {
        "spec": tree["spec"].model_copy(update={"calibration": None}),
        "calibrated": nest((path, lookup(tree["spec"], path)) for path in paths),
        "warnings": tree["warnings"] + [note for note in others if note not in tree["warnings"]],
    }


def _solved(spec: Request, monitor: Monitor) -> Tree:
    if isinstance(spec, EconomySpec):
        return solve_economy(spec, monitor)
    assert isinstance(spec, Spec)
    return (_calibrated_first if spec.calibration else _task)(spec, monitor)


def run(spec: Request, listener: Callable[[Progress], object] | None) -> Result:
    solver = spec.solver
    monitor = Monitor(
        listener,
        tolerance=solver.tolerance,
        max_iterations=solver.iteration_limit,
        time_limit=solver.time_limit,
    )
    try:
        with within_range():
            tree = _solved(spec, monitor)
    except Stopped as stopped:
        raise stopped.reason from None
    solved: Request = tree.pop("spec")
    filled: Tree = solved.to_dict()
    filled["solver"]["max_iterations"] = solver.iteration_limit
    # Each point of a sweep, and each agent of an economy, has its own default.
    if solved.task.type != "sweep" and isinstance(solved, Spec):
        filled["solver"]["accuracy"] = solved.accuracy
    tree["diagnostics"] |= {"iterations": dict(monitor.iterations), "seconds": monitor.seconds}
    return Result({"format": FORMAT, "version": __version__, "spec": filled, **tree})
