"""A search as a `Study`: its rounds, the solve of each trial on its anchor's grids, and the solve at the optimum."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bewley.engine.warm_start import Lent, WarmStart
from bewley.errors import SolveError
from bewley.models.compiler import compiled
from bewley.models.cost import cost_seconds, typical_trials
from bewley.models.repeated import own_value
from bewley.numerics.arrays import Array
from bewley.numerics.roots.box import UnitBox
from bewley.runtime.progress import Monitor
from bewley.specs import Request
from bewley.specs.repeats import MAX_TRIALS, MinimumDistance, Optimize
from bewley.studies.search.course import Course, Effort, Ending
from bewley.studies.search.goals import Distance, Objective, Reading
from bewley.studies.search.record import Point, TrialKey, TrialRecord, UnsolvedError
from bewley.studies.search.result import SearchReport
from bewley.studies.search.surface import Smoothness
from bewley.studies.study import Outcome, Trial, encode
from bewley.studies.sweep_table import listed
from bewley.studies.trials import Solvers, Trials, failure, with_calibration
from bewley_client.results.tree import Tree

# Equations alone are solved to rounding, and their paths nearly so. Agents are solved to the spec's tolerance, and
# where their policies jump, results move in small stairs.
_EQUATIONS, _PATHS = Smoothness(1e-12, 1e-3, 1e-5, 1e-5, 1e-4), Smoothness(1e-10, 3e-3, 1e-4, 1e-4, 1e-3)
_AGENTS, _STAIRS = Smoothness(1e-8, 1e-2, 1e-3, 5e-3, 3e-3), Smoothness(1e-6, 3e-2, 3e-3, 3e-3, 1e-2)
# A solve that should take less than this is cheap. Its scan has more points, and more of them start a climb.
_CHEAP_SECONDS = 0.03
_CHEAP, _DEAR = (16, 5), (4, 3)
# A range whose top is more than this multiple of its bottom is searched in logs.
_IN_LOGS = 20
# The solve at the optimum confirms its trial within so many of its errors, and this share of a figure's typical range.
_ERRORS, _OF_RANGE = 3.0, 1e-3
# Where a whole solve refuses the edge that the trials found, it is tried these shares of the box inside.
_INSIDE = (3e-3, 1e-2, 3e-2)
_WITH_ERRORS = {"extrapolated", "grid_error", "time_error"}


class UnconfirmedError(Exception):
    """Warm starts led the trials to another equilibrium or path than the spec at the optimum has."""


class _Anchor(NamedTuple):
    """A solve from cold, whose grids, steady states and Jacobians other trials use."""

    lent: Lent
    outcome: Outcome


# A worker builds a study afresh for each batch of trials. So that it need not solve the anchor again for each, the
# process keeps the latest one, until a search ends in it or another takes its place.
_LATEST: dict[bytes, _Anchor] = {}


class SearchStudy:
    """The `state` has the calibration that is `held`, the trials that were `asked` for last, and those `solved`.

    If it `is_warm`, a trial is solved from an anchor and on its grids. An anchor depends on the spec and its point
    alone, so each process can solve it for itself.
    """

    def __init__(self, spec: Request, solvers: Solvers, monitor: Monitor, *, is_warm: bool) -> None:
        task = spec.task
        assert isinstance(task, Optimize | MinimumDistance)
        self._spec, self._task, self._monitor, self._is_warm = spec, task, monitor, is_warm
        self._goal = Objective(task) if isinstance(task, Optimize) else Distance(task)
        self._trials = Trials(spec, solvers, monitor)
        self._box = UnitBox(task.unknowns, lambda low, high: 0 < _IN_LOGS * low < high)
        self._reads_errors = any(_WITH_ERRORS & {*path.split(".")} for path in self._goal.paths)
        self._record, self._anchors = TrialRecord(), dict[Point, _Anchor]()
        self.state: Tree = {"held": None if self._trials.holds_calibration else {}, "asked": [], "solved": []}

    @cached_property
    def _course(self) -> Course:
        spec, inner = self._spec, self._trials.inner
        agents, is_path = compiled(spec).agents.values(), inner.task.type == "transition"
        has_grids = bool(agents) or is_path
        is_cheap = cost_seconds(inner) < _CHEAP_SECONDS or not has_grids
        smoothness = _PATHS if is_path else _EQUATIONS
        if agents:
            smoothness = _AGENTS if all(each.is_smooth for each in agents) else _STAIRS
            smoothness = smoothness._replace(noise=max(smoothness.noise, spec.solver.tolerance))
            smoothness = smoothness._replace(last_step=smoothness.tolerance) if is_cheap else smoothness
        elif inner.task.type == "estimate":
            smoothness = _STAIRS
        effort = Effort(
            *(_CHEAP if is_cheap else _DEAR),
            has_grids and self._is_warm,
            has_grids and spec.solver.estimate_error,
        )
        middle = self._box.values(np.full(len(self._box.paths), 0.5))
        own = {path: middle[path] if (x := own_value(inner, path)) is None else x for path in middle}
        return Course(self._goal, self._record, self._box, self._box.point(own), smoothness, effort)

    def _ending(self) -> Ending:
        for trial, outcome in self.state["solved"][len(self._record.solved) :]:
            self._record.solved[TrialKey.of(trial)] = outcome
        return self._course.run()

    def ask(self) -> list[Trial]:
        if self.state["held"] is None:
            return [{}]
        try:
            self._ending()
        except UnsolvedError as unsolved:
            self.state["asked"] = [probe._asdict() for probe in unsolved.probes]
        else:
            return []
        if len(self.state["solved"]) + len(self.state["asked"]) > MAX_TRIALS:
            message = f"the search had not ended after {MAX_TRIALS:,} trials. Narrow the ranges, or fix some unknowns."
            raise SolveError.at("task.unknowns", message, "not_converged")
        return [trial | {"held": self.state["held"]} for trial in self.state["asked"]]

    def expected_progress(self) -> float:
        count = len(self.state["solved"]) + len(self.state["asked"])
        return count / (count + typical_trials(len(self._box.paths)) / 4)

    def tell(self, outcomes: list[Outcome]) -> None:
        if self.state["held"] is None:
            (self.state["held"],) = outcomes
        else:
            self.state["solved"] += zip(self.state["asked"], outcomes, strict=True)

    def solve(self, trial: Trial) -> Outcome:
        if not trial:
            return self._trials.held_calibration()
        probe, held = TrialKey.of(trial), trial["held"]
        anchor = self._anchor(probe.anchor, held)
        self._monitor.step("trial")
        if probe.point == probe.anchor and not probe.with_errors:
            return anchor.outcome
        warm = WarmStart(anchor.lent, self._goal.paths)
        outcome = self._outcome(probe, held, warm)
        if "code" in outcome and anchor.lent and outcome["code"] != "invalid_spec":
            # It may be the start or the grids that failed.
            return self._outcome(probe, held, WarmStart()) | {"has_own_grids": True}
        return outcome | {"has_own_grids": warm.has_own_grids}

    def _outcome(self, probe: TrialKey, held: Tree, warm: WarmStart) -> Outcome:
        values = self._box.values(np.array(probe.point))
        try:
            tree = self._trials.solve(values, held, warm, with_errors=probe.with_errors or self._reads_errors)
        except SolveError as error:
            self._monitor.tolerate(error)
            return failure(error)
        reading = Reading(tree, values)
        if not np.isfinite(figures := self._goal.figures(reading)).all():
            notes = "".join(
                f" {x['message']}" for x in tree["warnings"] if x["code"] == "undefined_statistic"
            )
            return failure(SolveError("no_solution", f"what the task reads of the result is null.{notes}"))
        return {"figures": figures} | ({"changes": self._goal.errors(reading)} if probe.with_errors else {})

    def _anchor(self, point: Point | None, held: Tree) -> _Anchor:
        if point is None:
            return _Anchor({}, {})
        if point not in self._anchors:
            key = encode([self._spec.to_dict(), point])
            if (anchor := _LATEST.get(key)) is None:
                warm = WarmStart(reads=self._goal.paths)
                with self._uncounted():
                    anchor = _Anchor(warm.kept, self._outcome(TrialKey(point, None), held, warm))
            # Only one is kept, since a path's holds every date's distribution.
            self._anchors = {point: anchor}
            _LATEST.clear()
            _LATEST[key] = anchor
        return self._anchors[point]

    @contextmanager
    def _uncounted(self) -> Iterator[None]:
        """How often an anchor is solved depends on the workers, and a result must not."""
        counts = self._monitor.iterations.copy()
        try:
            yield
        finally:
            self._monitor.iterations.clear()
            self._monitor.iterations.update(counts)

    def result(self) -> Tree:
        ending, held = self._ending(), self.state["held"]
        try:
            point, tree = self._at_optimum(ending, held)
        finally:
            _LATEST.clear()
        report = SearchReport(self._task, self._box, ending, point, tree)
        around = ending.peaks[0].around
        allowed = _ERRORS * np.abs(report.errors).sum(axis=0) + _OF_RANGE * around.surface.sizes
        is_tried = (point != ending.peaks[0].point).any()
        expected = around.surface.at(point[None])[0] if is_tried else around.predicted(point)
        gaps = np.abs(report.figures - expected)
        if around.surface.anchor and (np.isnan(gaps).any() or (gaps > allowed).any()):
            raise UnconfirmedError
        return with_calibration(report.tree(), held)

    def _at_optimum(self, ending: Ending, held: Tree) -> tuple[Array, Tree]:
        """The whole solve, with its errors and its tests on other grids, which may refuse what a trial let pass."""
        around, refusals = ending.peaks[0].around, []
        surface, points = around.surface, [ending.peaks[0].point]
        points += [around.point] if (around.point != points[0]).any() else []
        tried = [np.array(x.point) for x in self._record.solved if x[1:] == (surface.anchor, False)]
        for gap in _INSIDE if around.is_barred.any() else ():
            inside = [x for x in tried if np.abs(x - around.point).max() > gap and not surface.rank(x)[0]]
            points += sorted(inside, key=surface.rank)[:1]
        for point in points:
            values, warm = self._box.values(point), WarmStart(self._anchor(surface.anchor, held).lent)
            try:
                with_errors = self._spec.solver.estimate_error or self._reads_errors
                return point, self._trials.solve(values, held, warm, with_errors=with_errors)
            except SolveError as error:
                self._monitor.tolerate(error)
                refusals.append(failure(error))
        if surface.anchor:
            raise UnconfirmedError
        where = f"at the best values that were found, {listed(self._box.values(around.point))}"
        raise SolveError(refusals[0]["code"], f"{where}: {refusals[0]['detail']}", refusals[0]["errors"])
