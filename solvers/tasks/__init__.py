"""Tasks: each is written once, for any model."""

from collections.abc import Callable

import numpy as np

from solvers.numerics.hjb import out_of_range
from solvers.progress import Monitor, Progress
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
        # Trial points may overflow. Every answer is checked by its residuals, which NaN fails.
        with np.errstate(all="ignore"):
            tree = _TASKS[spec.task.type](spec, monitor)
    except (OverflowError, ZeroDivisionError, FloatingPointError) as error:
        raise out_of_range() from error
    filled: Tree = tree.pop("spec").to_dict()
    filled["solver"] |= {"max_iterations": solver.iteration_limit, "accuracy": spec.accuracy}
    tree["diagnostics"] |= {"iterations": dict(monitor.iterations), "seconds": monitor.seconds}
    return Result({"format": FORMAT, "version": __version__, "spec": filled, **tree})
