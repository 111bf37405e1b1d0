"""One point of a sweep or a search: the inner task at other values, with its calibration and its warm start."""

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import NamedTuple

from bewley.engine.warm_start import Slot, WarmStart, starting_from
from bewley.errors import SolveError
from bewley.models.repeated import IN_TASK, alone, at_values, in_inner_task
from bewley.models.validation import checked_spec
from bewley.numerics.overflow import within_range
from bewley.runtime.progress import Monitor
from bewley.specs import Request, Spec
from bewley.specs.dynamics import Transition
from bewley.specs.paths import replaced
from bewley.specs.repeats import Repeat
from bewley.specs.tasks import Calibration, Stationary
from bewley.studies.calibrate import FELT
from bewley.studies.calibration_errors import Limit, widened
from bewley_client.results.tree import Tree, leaves, warning

Values = Mapping[str, float]
_Solve = Callable[[Request, Monitor], Tree]
# A calibrated value has not moved if it is within this share of its grid error, or this share of itself.
_OF_ERROR, _OF_VALUE = 0.1, 1e-7
# Each parameter is probed at another share of its range, so that their effects do not cancel.
_GOLDEN = 0.618
# A built-in model's calibrated values, from which Newton's method meets its targets at a point nearby.
_CALIBRATED = Slot[Values]()


class Solvers(NamedTuple):
    whole: _Solve
    """Solves any spec."""
    compiled: _Solve
    """Has a calibration among the equations, so a built-in model's own values must nearly meet it."""


def failure(error: SolveError) -> Tree:
    """Why a trial has no answer, as plain data."""
    error = in_inner_task(error)
    return {"code": error.code, "detail": error.detail, "errors": error.errors}


class Trials:
    """Solves the inner task of a `spec`.

    Unless a calibration is met again at each point, a first trial finds `held_calibration`. The others carry that.
    """

    def __init__(self, spec: Request, solvers: Solvers, monitor: Monitor) -> None:
        assert isinstance(spec.task, Repeat)
        self._task, self._solvers, self._monitor = spec.task, solvers, monitor
        self.holds_calibration = bool(spec.calibration) and not spec.task.recalibrate
        self.inner = alone(spec)

    def _at_rest(self, inner: Request, values: Values, *, with_errors: bool) -> Tree:
        at_rest = replaced(replaced(inner, "task", Stationary()), "solver.estimate_error", with_errors)
        own = {path: x for path, x in values.items() if not path.startswith(IN_TASK)}
        return self._solvers.whole(checked_spec(at_values(at_rest, own)), self._monitor)

    def held_calibration(self) -> Tree:
        """The calibration at the spec's own values, as the groups of a result.

        It is empty if the parameters leave it alone, as a Taylor rule's do. Meeting it again at each point then means
        the same, and has the smaller errors, since each grid meets the targets.
        """
        ranges = {path: ends for path, ends in self._task.ranges.items() if not path.startswith(IN_TASK)}
        if not ranges:
            return {}
        tree = self._at_rest(self.inner, {}, with_errors=self.inner.solver.estimate_error)
        held = {"calibrated": tree["calibrated"]}
        held |= {
            group: {"calibrated": tree[group]["calibrated"]}
            for group in ("grid_error", "extrapolated")
            if group in tree
        }
        if self._is_left_alone(dict(leaves(held)), ranges):
            return {}
        notes = [note for note in tree["warnings"] if note["code"] == "multiple_equilibria"]
        return held | {"warnings": [warning(x["code"], f"In the calibration: {x['message']}") for x in notes]}

    def _is_left_alone(self, held: Tree, ranges: dict[str, list[float]]) -> bool:
        assert self.inner.calibration
        if not ranges.keys().isdisjoint(self.inner.calibration.unknowns):
            return False
        probes = [{path: ends[end] for path, ends in ranges.items()} for end in (0, 1)]
        shares = [_GOLDEN * (k + 1) % 1 for k in range(len(ranges))]
        probes += [{path: a + x * (b - a) for (path, (a, b)), x in zip(ranges.items(), shares, strict=True)}]
        solved = 0
        for values in probes:
            with self._monitor.optional(), within_range():
                found = self._at_rest(self.inner, values, with_errors=False)["calibrated"]
                for path, x in leaves(found, "calibrated."):
                    error = held.get(f"grid_error.{path}", 0.0)
                    if not abs(x - held[path]) <= _OF_ERROR * error + _OF_VALUE * abs(x):
                        return False
                solved += 1
        # One of them may be the spec's own point.
        return solved > 1

    def solve(self, values: Values, held: Tree, warm: WarmStart, *, with_errors: bool) -> Tree:
        """The inner result. Raises SolveError where the economy has no answer."""
        inner = replaced(self.inner, "solver.estimate_error", with_errors)
        if not held:
            with within_range():
                return self._solved(inner, values, warm)
        inner, fixed = replaced(inner, "calibration", None), dict(leaves(held["calibrated"]))
        with within_range():
            tree = self._solved(inner, {**fixed, **values}, warm)
        limits = _limits(held) if with_errors else {}
        if not any(abs(limit.far - fixed[path]) > FELT * abs(fixed[path]) for path, limit in limits.items()):
            return tree

        def moved(others: dict[str, float]) -> Tree | None:
            with self._monitor.optional(), within_range():
                rough = replaced(inner, "solver.estimate_error", False)
                return self._solved(rough, {**others, **values}, WarmStart(warm.kept))
            return None

        wider = widened(tree | {"calibrated": held["calibrated"]}, limits, moved)
        return {name: wider[name] for name in tree}

    def _solved(self, inner: Request, values: Values, warm: WarmStart) -> Tree:
        spec = checked_spec(at_values(inner, values))
        if not (isinstance(spec, Spec) and spec.calibrations):
            with starting_from(warm):
                return self._solvers.whole(spec, self._monitor)
        # A search over whole solves, as a built-in model's calibration is, would choose other grids each time.
        is_on_calendar = isinstance(spec.task, Transition) and spec.age_grid
        if (warm.reads is not None or _CALIBRATED in warm.earlier) and not is_on_calendar:
            with self._monitor.optional():
                return self._with_targets(spec, warm)
            if warm.earlier:
                warm.has_own_grids = True
        return self._solvers.whole(spec, self._monitor)

    def _with_targets(self, spec: Spec, warm: WarmStart) -> Tree:
        parts = spec.calibrations.values()
        both = Calibration(
            unknowns={path: ends for each in parts for path, ends in each.unknowns.items()},
            targets={path: level for each in parts for path, level in each.targets.items()},
        )
        task = Stationary() if isinstance(spec.task, Calibration) else spec.task
        joint = spec.model_copy(update={"task": task, "calibration": both})
        start = warm.earlier.get(_CALIBRATED)
        start = start or dict(leaves(self._at_rest(joint, {}, with_errors=False)["calibrated"]))
        with starting_from(warm):
            tree = self._solvers.compiled(checked_spec(at_values(joint, start)), self._monitor)
            _CALIBRATED.keep(start)
        return tree


def _limits(held: Tree) -> dict[str, Limit]:
    """Each calibrated value's, whose `far` side is a whole error away, toward its extrapolation."""
    flat, limits = dict(leaves(held)), {}
    for path, x in leaves(held["calibrated"]):
        with suppress(KeyError):
            limit, error = (flat[f"{group}.calibrated.{path}"] for group in ("extrapolated", "grid_error"))
            limits[path] = Limit(limit, error - abs(limit - x), x + math.copysign(error, limit - x))
    return limits


def with_calibration(tree: Tree, held: Tree) -> Tree:
    """The result of a study, with the calibration that it `held`."""
    groups = {name: tree.get(name, {}) | group for name, group in held.items() if name != "warnings"}
    return tree | groups | {"warnings": tree["warnings"] + held.get("warnings", [])}
