"""The calibrate task, and a `calibration` beside another: the values that meet the targets, and their errors."""

from collections.abc import Callable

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

# The error of a calibrated value is felt in a task if it is more than this share of the value. The default accuracy
# allows as much in the main figures at rest.
_FELT = 1e-3
_DYNAMIC = ("transition", "aggregate_shocks", "jacobians", "estimate")

Task = Callable[[Spec, Monitor], Tree]


def calibrated(spec: Spec, task: Task, monitor: Monitor) -> Tree:
    """The result of the spec's `task`, at values that meet the targets of its `calibration` and of that task.

    A search over whole solves finds the values. A dynamic task then has the targets among its equations, so that each
    of its grids, and each trial of an estimate, meets them, and its errors count theirs.
    """
    if spec.task.type in ("stationary", "calibrate"):
        tree, limits = _met(spec, monitor)
        return _with_errors(spec, tree, limits, monitor)
    assert spec.calibration is not None
    paths = spec.calibration.unknowns
    with monitor.part(0.0, 0.4):
        start, limits = _met(spec, monitor)
    values = {path: lookup(start["spec"], path) for path in paths}
    far = {path: limit.far for path, limit in limits.items()}
    is_felt = any(not abs(x - values[path]) <= _FELT * abs(x) for path, x in far.items())
    is_met_again = spec.task.type in _DYNAMIC and (is_felt or not _suits_any_grid(spec))
    kept = {"task": spec.task, "calibration": spec.calibration if is_met_again else None}
    at_values = checked(retyped(spec, values).model_copy(update=kept))
    with monitor.part(0.4, 0.95):
        if isinstance(spec.task, Sweep):
            tree = sweep(compiled(at_values), spec.task, monitor, far if is_felt else {})
        else:
            tree = task(at_values, monitor)
    others = [note for note in start["warnings"] if note["code"] == "multiple_equilibria"]
    tree |= {
        "spec": tree["spec"].model_copy(update={"calibration": None}),
        "calibrated": nest((path, lookup(tree["spec"], path)) for path in paths),
        "warnings": tree["warnings"] + [note for note in others if note not in tree["warnings"]],
    }
    with monitor.part(0.95, 1.0):
        return tree if is_met_again else _with_errors(spec, tree, limits, monitor)


def _suits_any_grid(spec: Spec) -> bool:
    """Whether the values are those of the continuum limit, in an economy that no estimate changes."""
    is_estimated = isinstance(spec.task, Estimate) and bool(spec.task.structural)
    targets = spec.calibration.targets if spec.calibration else ()
    return not is_estimated and all(path.startswith("extrapolated.") for path in targets)


def _with_errors(given: Spec, tree: Tree, limits: dict[str, Limit], monitor: Monitor) -> Tree:
    """The errors at rest count those of the calibrated values, at the cost of one more solve."""
    if not limits:
        return tree
    tree = with_limits(tree, limits)
    if "sweep" in tree:  # Its points see to their own errors.
        return tree
    spec = replaced(_on_grid_of(tree["spec"], given), "solver.estimate_error", False)

    def solve(values: dict[str, float]) -> Tree | None:
        with monitor.optional(), within_range():
            return laid_out(stationary(compiled(varied(spec, values)), monitor))
        return None

    return widened(tree, limits, solve)


def _on_grid_of(solved: Spec, given: Spec) -> Spec:
    """The `given` spec on a result's nodes. The result's own spec fixes what follows from the unknowns."""
    spec = given.with_grid(solved.axes(), given.process and given.process.sized())
    for path, diffusion in spec.diffusions().items():
        spec = replaced(spec, path, diffusion.with_points(solved.diffusions()[path].states))
    return spec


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
