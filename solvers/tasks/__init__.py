"""Tasks: each is written once, for any model."""

from collections.abc import Callable

from solvers.numerics.hjb.solver import within_range
from solvers.progress import Monitor, Progress, Stopped
from solvers.result import FORMAT, Result, Tree
from solvers.specs import Spec
from solvers.tasks.aggregate_shocks import aggregate_shocks
from solvers.tasks.calibrate import calibrate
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
}


def run(spec: Spec, listener: Callable[[Progress], object] | None) -> Result:
    solver = spec.solver
    monitor = Monitor(
        listener,
        tolerance=solver.tolerance,
        max_iterations=solver.iteration_limit,
        time_limit=solver.time_limit,
    )
    try:
        with within_range():
            tree = _TASKS[spec.task.type](spec, monitor)
    except Stopped as stopped:
        raise stopped.reason from None
    solved: Spec = tree.pop("spec")
    filled: Tree = solved.to_dict()
    filled["solver"]["max_iterations"] = solver.iteration_limit
    if solved.task.type != "sweep":  # each of whose points has its own default
        filled["solver"]["accuracy"] = solved.accuracy
    tree["diagnostics"] |= {"iterations": dict(monitor.iterations), "seconds": monitor.seconds}
    return Result({"format": FORMAT, "version": __version__, "spec": filled, **tree})
