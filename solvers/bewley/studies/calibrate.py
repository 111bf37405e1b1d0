"""The calibrate task, and a `calibration` beside another: the values that meet the targets, and their errors."""

from collections.abc import Callable
from functools import partial

import numpy as np

from bewley.engine.steady_state.result import described, filled, laid_out, stationary
from bewley.models.compiler import compiled
from bewley.numerics.hjb.solver import within_range
from bewley.result import Tree, nest, warning
from bewley.runtime.progress import Monitor
from bewley.specs import Spec
from bewley.specs.checks import checked, retyped, varied
from bewley.specs.data import Estimate
from bewley.specs.paths import lookup, replaced
from bewley.specs.tasks import Sweep
from bewley.studies.calibration_errors import Limit, widened, with_limits
from bewley.studies.calibration_search import Search, listed
from bewley.studies.sweep import sweep

# A sweep, a path or a response is found again, to count the error of a calibrated value, if that is more than
# this share of it. The default accuracy allows as much in the main figures at rest.
_FELT = 1e-3
_DYNAMIC = ("transition", "aggregate_shocks", "jacobians")

Task = Callable[[Spec, Monitor], Tree]


def calibrated(spec: Spec, task: Task, monitor: Monitor) -> Tree:
    """The result of the spec's `task`, at values that meet the targets of its `calibration` and of that task."""
    if spec.task.type not in ("stationary", "calibrate"):
        return calibrated_first(spec, task, monitor)
    tree, found = _met(spec, monitor)
    return _with_errors(spec, tree, found, None, monitor)


def _sweep(spec: Spec, monitor: Monitor, doubted: dict[str, float]) -> Tree:
    assert isinstance(spec.task, Sweep)
    return sweep(compiled(spec), spec.task, monitor, doubted)


def calibrated_first(spec: Spec, task: Task, monitor: Monitor) -> Tree:
    """The result of the spec's `task`, at values that meet its `calibration` on the grid that the task uses."""
    assert spec.calibration is not None
    paths = spec.calibration.unknowns
    with monitor.part(0.0, 0.4):
        start, found = _met(spec, monitor)
    values = {path: lookup(start["spec"], path) for path in paths}
    if spec.task.type == "sweep":
        moved = {path: limit.far for path, limit in found.items()}
        task = partial(_sweep, doubted=moved if _is_felt(moved, start["spec"]) else {})
    with monitor.part(0.4, 0.85):
        tree = task(with_values(spec, values), monitor)
    others = [note for note in start["warnings"] if note["code"] == "multiple_equilibria"]
    tree |= {
        "spec": tree["spec"].model_copy(update={"calibration": None}),
        "calibrated": nest((path, lookup(tree["spec"], path)) for path in paths),
        "warnings": tree["warnings"] + [note for note in others if note not in tree["warnings"]],
    }
    with monitor.part(0.85, 1.0):
        if found and isinstance(spec.task, Estimate) and spec.task.structural:
            # The targets were met again at the estimates.
            estimated = {path: lookup(tree["spec"], path) for path in [*paths, *spec.task.structural]}
            spec = with_values(spec, estimated)
            found = _met(spec, monitor)[1]
        return _with_errors(spec, tree, found, task if spec.task.type in _DYNAMIC else None, monitor)


def _with_errors(
    given: Spec, tree: Tree, found: dict[str, Limit], task: Task | None, monitor: Monitor
) -> Tree:
    """The errors at rest count those of the calibrated values. So do a dynamic `task`'s, at the cost of a solve."""
    if not found:
        return tree
    tree = with_limits(tree, found)
    if "sweep" in tree:  # Its points see to their own errors.
        return tree
    spec = replaced(_on_grid_of(tree["spec"], given), "solver.estimate_error", False)

    def solve(values: dict[str, float]) -> Tree | None:
        with monitor.optional(), within_range():
            if task and _is_felt(values, tree["spec"]):
                return task(with_values(spec, values), monitor)
            return laid_out(stationary(compiled(varied(spec, values)), monitor))
        return None

    return widened(tree, found, solve)


def _on_grid_of(solved: Spec, given: Spec) -> Spec:
    """The `given` spec on a result's nodes and horizon. The result's own spec fixes what follows from the unknowns."""
    spec = given.with_grid(solved.axes(), given.process and given.process.sized())
    for path, diffusion in spec.diffusions().items():
        spec = replaced(spec, path, diffusion.with_points(solved.diffusions()[path].states))
    return spec.model_copy(update={"task": solved.task, "calibration": None})


def _is_felt(values: dict[str, float], spec: Spec) -> bool:
    return any(abs(x - lookup(spec, path)) > _FELT * abs(x) for path, x in values.items())


def _met(spec: Spec, monitor: Monitor) -> tuple[Tree, dict[str, Limit]]:
    """The result at rest, and where errors are asked for, the limits of its calibrated values."""
    search = Search(spec, monitor)
    with monitor.part(0.0, 0.4):
        starts = search.sample()
    with monitor.part(0.4, 0.7):
        ends = [(*search.descend_on(point, grid), grid) for point, grid in starts]
    # Hits first, and of those the nearest to the spec's own values. A near miss may hit on a better grid.
    ends.sort(key=lambda end: (end[1], float(np.abs(end[0] - search.origin).sum())))
    best, shortfall, grid = ends[0]
    with monitor.part(0.7, 1.0):
        others = search.distinct(best, [point for point, miss, _ in ends[1:] if not miss], grid)
        point, solution = search.polish(best, shortfall, grid)
    values = search.box.values(point)
    # The spec is that of the calibrated economy, so solving it again gives this result without the search.
    tree = laid_out({"spec": filled(solution), **described(solution)})
    tree["diagnostics"]["residuals"]["targets"] = float(np.abs(search.misses(search.read(solution))).max())
    if others:
        places = "; ".join(listed(search.box.values(other)) for other in others)
        message = (
            f"The targets are also met near {places}. The values nearest to the spec's own are returned."
        )
        tree["warnings"].append(warning("multiple_equilibria", message))
    found = search.limits(point, solution) if spec.solver.estimate_error else {}
    return {"spec": tree["spec"], "calibrated": nest(values.items()), **tree}, found


def with_values(spec: Spec, values: dict[str, float]) -> Spec:
    """The spec with other `values`. It keeps its calibration, and its task, which is checked again."""
    other = checked(retyped(spec, values).model_copy(update={"task": spec.task}))
    return other.model_copy(update={"calibration": spec.calibration})
