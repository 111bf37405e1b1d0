"""One solve from start to end: its limits, its threads, and what every result records."""

import math
from collections.abc import Callable

from bewley.numerics.overflow import within_range
from bewley.numerics.threads import own_threads
from bewley.runtime.progress import Monitor, Stopped
from bewley.specs import Request, Spec
from bewley.studies.idle_cores import IdleCores
from bewley.studies.study import shared_through
from bewley.tasks import solve_task
from bewley.version import __version__
from bewley_client.progress import Progress
from bewley_client.results import Result
from bewley_client.results.formats import FORMAT
from bewley_client.results.tree import Tree


def run(
    spec: Request,
    listener: Callable[[Progress], object] | None,
    most_bytes: float = math.inf,
) -> Result:
    """Solve a checked spec's task, or raise `SolveError`. `Monitor` describes the other two arguments."""
    solver = spec.solver
    monitor = Monitor(
        listener,
        tolerance=solver.tolerance,
        max_iterations=solver.iteration_limit,
        time_limit=solver.time_limit,
        most_bytes=most_bytes,
    )
    try:
        with monitor.running(), within_range(), own_threads(), shared_through(IdleCores(spec)):
            tree = solve_task(spec, monitor)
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
