"""Tasks: each is written once, for any model."""

import math
from collections.abc import Callable
from importlib import import_module

from solvers.numerics.hjb.solver import within_range
from solvers.progress import Monitor, Progress, Share, Stopped
from solvers.result import FORMAT, Result, Tree, nest
from solvers.specs import EconomySpec, Request, Spec
from solvers.specs.paths import lookup
from solvers.threads import own_threads
from solvers.version import __version__


def _task(spec: Spec, monitor: Monitor) -> Tree:
    """Each is the function of its name in the module of its name, which is loaded only now."""
    name = "cohort_transition" if spec.has_finite_life and spec.task.type == "transition" else spec.task.type
    tree: Tree = getattr(import_module(f"solvers.tasks.{name}"), name)(spec, monitor)
    return tree


def _calibrated_first(spec: Spec, monitor: Monitor) -> Tree:
    from solvers.tasks.calibrate import calibrate, with_values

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
        from solvers.tasks.general import solve_economy

        return solve_economy(spec, monitor)
    assert isinstance(spec, Spec)
    return (_calibrated_first if spec.calibration else _task)(spec, monitor)


def run(
    spec: Request,
    listener: Callable[[Progress], object] | None,
    share: Share | None = None,
    most_bytes: float = math.inf,
) -> Result:
    solver = spec.solver
    monitor = Monitor(
        listener,
        tolerance=solver.tolerance,
        max_iterations=solver.iteration_limit,
        time_limit=solver.time_limit,
        share=share,
        most_bytes=most_bytes,
    )
    try:
        with within_range(), own_threads():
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
