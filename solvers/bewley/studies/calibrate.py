"""The calibrate task, and a `calibration` beside another: the values that meet the targets, and their errors."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bewley.engine.steady_state.result import described, filled, laid_out, stationary
from bewley.models.compiler import compiled
from bewley.numerics.overflow import within_range
from bewley.runtime.progress import Monitor
from bewley.specs import Spec
from bewley.specs.checks import checked, retyped, varied
from bewley.specs.data import Estimate
from bewley.specs.paths import lookup, replaced
from bewley.specs.repeats import Sweep
from bewley.studies.calibration_errors import Limit, widened, with_limits
from bewley.studies.calibration_search import Search, listed
from bewley.studies.sweep import sweep
from bewley_client.results.tree import Tree, nest, warning

# The error of a calibrated value is felt in a task if it is more than this share of the value. The default accuracy
# allows as much in the main figures at rest.
FELT = 1e-3
_DYNAMIC = ("transition", "aggregate_shocks", "jacobians", "estimate")

Task = Callable[[Spec, Monitor], Tree]


class _Found(NamedTuple):
    tree: Tree
    """The result at rest."""
    limits: dict[str, Limit]
    """Those of the calibrated values, where errors are asked for."""
    is_smooth: bool


def calibrated(spec: Spec, task: Task, monitor: Monitor) -> Tree:
    """The result of the spec's `task`, at values that meet the targets of its `calibration` and of that task.

    A search over whole solves finds the values. A dynamic task then has the targets among its equations, so that each
    of its grids, and each trial of an estimate, meets them, and its errors count theirs. Otherwise the values are
    held, and their errors are counted by one more solve.
    """
    if spec.task.type in ("stationary", "calibrate"):
        found = _met(spec, monitor)
        return _with_errors(spec, found.tree, found.limits, _at_rest, monitor)
    assert spec.calibration is not None
    with monitor.part(0.0, 0.4):
        found = _met(spec, monitor)
    values = {path: lookup(found.tree["spec"], path) for path in spec.calibration.unknowns}
    far = {path: limit.far for path, limit in found.limits.items()}
    is_felt = any(abs(x - values[path]) > FELT * abs(x) for path, x in far.items())
    is_met_again = _is_met_again(spec, found)
    at_values = _with_values(spec if is_met_again else replaced(spec, "calibration", None), values)
    with monitor.part(0.4, 0.85):
        if isinstance(spec.task, Sweep):
            tree = sweep(compiled(at_values), spec.task, monitor, far if is_felt else {})
        else:
            tree = task(at_values, monitor)
    others = [note for note in found.tree["warnings"] if note["code"] == "multiple_equilibria"]
    tree |= {
        "spec": replaced(tree["spec"], "calibration", None),
        "calibrated": nest((path, lookup(tree["spec"], path)) for path in values),
        "warnings": tree["warnings"] + [note for note in others if note not in tree["warnings"]],
    }
    if is_met_again:
        return tree
    with monitor.part(0.85, 1.0):
        again = task if is_felt and spec.task.type in _DYNAMIC else _at_rest
        return _with_errors(spec, tree, found.limits, again, monitor)


def _is_met_again(spec: Spec, found: _Found) -> bool:
    """Not where results move in stairs, which Newton's method cannot climb, nor where the limit is what is meant."""
    if isinstance(spec.task, Estimate) and spec.task.structural:
        return True
    targets = spec.calibration.targets if spec.calibration else ()
    is_limit = all(path.startswith("extrapolated.") for path in targets)
    return spec.task.type in _DYNAMIC and found.is_smooth and not is_limit


def _with_values(spec: Spec, values: dict[str, float]) -> Spec:
    """The spec with other `values`. It keeps its calibration, and its task, which is checked again."""
    kept = {"task": spec.task, "calibration": spec.calibration}
    return checked(retyped(spec, values).model_copy(update=kept))


def _at_rest(spec: Spec, monitor: Monitor) -> Tree:
    return laid_out(stationary(compiled(varied(spec, {})), monitor))


def _with_errors(given: Spec, tree: Tree, limits: dict[str, Limit], task: Task, monitor: Monitor) -> Tree:
    """The errors count those of the calibrated values, by a solve of the `task` at other values."""
    if not limits:
        return tree
    tree = with_limits(tree, limits)
    if "sweep" in tree:  # Its points see to their own errors.
        return tree
    spec = replaced(_on_grid_of(tree["spec"], given), "solver.estimate_error", False)

    def solve(values: dict[str, float]) -> Tree | None:
        with monitor.optional(), within_range():
            return task(_with_values(spec, values), monitor)
        return None

    return widened(tree, limits, solve)


def _on_grid_of(solved: Spec, given: Spec) -> Spec:
    """The `given` spec on a result's nodes and horizon. The result's own spec fixes what follows from the unknowns."""
    spec = given.with_grid(solved.axes(), given.process and given.process.sized())
    for path, diffusion in spec.diffusions().items():
        spec = replaced(spec, path, diffusion.with_points(solved.diffusions()[path].states))
    return spec.model_copy(update={"task": solved.task, "calibration": None})


def _met(spec: Spec, monitor: Monitor) -> _Found:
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
    limits = search.limits(point, solution) if spec.solver.estimate_error else {}
    tree = {"spec": tree["spec"], "calibrated": nest(values.items()), **tree}
    return _Found(tree, limits, search.is_smooth)
