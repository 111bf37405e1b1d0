"""Which function runs each task."""

from pkgutil import resolve_name

from bewley.economy_tasks import solve_economy
from bewley.result import Tree
from bewley.runtime.progress import Monitor
from bewley.specs import EconomySpec, Request, Spec
from bewley.studies.calibrate import calibrate, calibrated_first

_BUILT_IN = {
    "stationary": "engine.steady_state.block_result:stationary",
    "sweep": "studies.sweep:sweep",
    "calibrate": "studies.calibrate:calibrate",
    "transition": "engine.transition.built_in:transition",
    "cohort_transition": "engine.transition.cohort_transition:cohort_transition",
    "aggregate_shocks": "engine.linear.built_in_task:aggregate_shocks",
    "jacobians": "engine.linear.jacobians:jacobians",
    "estimate": "studies.estimate:estimate",
    "panel": "engine.panel:panel",
}


def _task(spec: Spec, monitor: Monitor) -> Tree:
    name = "cohort_transition" if spec.has_finite_life and spec.task.type == "transition" else spec.task.type
    tree: Tree = resolve_name(f"bewley.{_BUILT_IN[name]}")(spec, monitor)
    return tree


def solve_task(spec: Request, monitor: Monitor) -> Tree:
    if isinstance(spec, EconomySpec):
        return solve_economy(spec, monitor)
    assert isinstance(spec, Spec)
    if not spec.calibration:
        return _task(spec, monitor)
    if spec.task.type in ("stationary", "calibrate"):
        return calibrate(spec, monitor)
    return calibrated_first(spec, _task, monitor)
