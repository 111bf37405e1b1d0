"""A sweep of any task: each point is the whole solve that its own spec would give, on dates that all share."""

from itertools import pairwise

import numpy as np

from bewley.engine.linear.kept_fits import FITS
from bewley.engine.warm_start import WarmStart
from bewley.errors import SolveError
from bewley.runtime.progress import Monitor
from bewley.specs import Request
from bewley.specs.dynamics import Transition
from bewley.specs.linear import AggregateShocks
from bewley.specs.repeats import Sweep
from bewley.studies.continuation import stretch_count
from bewley.studies.study import Outcome, Trial
from bewley.studies.sweep_table import tabled
from bewley.studies.trials import Solvers, Trials, failure, with_calibration
from bewley_client.results.tree import Tree, leaves

# A sweep has no more numbers than this, which as JSON is about 400 MB.
MAX_NUMBERS = 20_000_000
# A sweep has the arrays under the first of these groups, and nothing of the second.
_WITH_ARRAYS = {"paths", "deviations", "responses", "averages", "average_deviations", "decomposition"}
_WITH_ARRAYS |= {"moments", "jacobians", "by_cohort", "time_error"}
_LEFT_OUT = {"spec", "diagnostics", "snapshots", "panel", "simulation", "by_age"}
# The dates that the solver chooses for a path are thinned to no more than this.
_MOST_DATES = 200
# The shares of the work that are done with the calibration, and with the dates.
_CALIBRATED, _DATED = 0.05, 0.1


class TaskSweep:
    """The `Study`. Its rounds meet a calibration, choose the dates, and then solve stretches of the points.

    Within a stretch, agents' Jacobians pass from point to point while they serve. The `state` has the `held`
    calibration, the `dates` as fields of the inner task, and the `points`: each None until it is known.
    """

    def __init__(self, spec: Request, solvers: Solvers, monitor: Monitor) -> None:
        assert isinstance(spec.task, Sweep)
        self._spec, self._task, self._monitor = spec, spec.task, monitor
        self._trials, self._points = Trials(spec, solvers, monitor), spec.task.points()
        self._inner, inner = self._trials.inner, spec.task.inner
        chooses_dates = isinstance(inner, AggregateShocks | Transition) and not inner.times
        if isinstance(inner, Transition) and inner.horizon and inner.step_count:
            chooses_dates &= not {"task.of.horizon", "task.of.steps"}.isdisjoint(spec.task.axes)
        self.state: Tree = {
            "held": None if self._trials.holds_calibration else {},
            "dates": None if chooses_dates else {},
            "points": None,
            "pilots": 0,
        }

    def ask(self) -> list[Trial]:
        state, count = self.state, len(self._points)
        if state["held"] is None:
            return [{}]
        if state["dates"] is None:
            # The two ends, and if neither has an answer, twice as many others each time.
            order = list(dict.fromkeys([0, count - 1, *np.random.default_rng(0).permutation(count).tolist()]))
            return [
                {"held": state["held"], "pilot": k} for k in order[state["pilots"] : 2 * state["pilots"] + 2]
            ]
        if state["points"] is not None:
            return []
        stretches = stretch_count(self._spec, self._task)
        edges = [count * index // stretches for index in range(stretches + 1)]
        return [{"held": state["held"], "dates": state["dates"], "span": span} for span in pairwise(edges)]

    def expected_progress(self) -> float:
        return _CALIBRATED if self.state["held"] is None else _DATED if self.state["dates"] is None else 1.0

    def solve(self, trial: Trial) -> Outcome:
        if not trial:
            return self._trials.held_calibration()
        task = self._inner.task.model_copy(update=trial.get("dates", {}))
        self._trials.inner = self._inner.model_copy(update={"task": task})
        if "pilot" in trial:
            with self._monitor.optional():
                values = self._points[trial["pilot"]]
                return _dates_of(self._trials.solve(values, trial["held"], WarmStart(), with_errors=False))
            return {}
        stretch, points, warm = self._points[slice(*trial["span"])], list[Tree](), WarmStart()
        for index, values in enumerate(stretch):
            warm = WarmStart(FITS.only(warm.kept) or warm.earlier)
            try:
                with self._monitor.part(index / len(stretch), (index + 1) / len(stretch)):
                    with_errors = self._spec.solver.estimate_error
                    tree = self._trials.solve(values, trial["held"], warm, with_errors=with_errors)
            except SolveError as error:
                self._monitor.tolerate(error)
                points.append(failure(error))
            else:
                points.append(self._point(tree))
        return {"points": points}

    def _point(self, tree: Tree) -> Tree:
        figures = {path: x for path, x in leaves(tree) if _is_shown(path, x)}
        if (size := sum(map(np.size, figures.values()))) * len(self._points) > MAX_NUMBERS:
            message = (
                f"each of {len(self._points):,} points has {size:,} numbers; the limit is {MAX_NUMBERS:,} in all. "
                "Give fewer values, or the inner task fewer 'times'."
            )
            raise SolveError.at("task", message, "too_large")
        return {
            "figures": figures,
            "residuals": tree["diagnostics"]["residuals"],
            "warnings": tree["warnings"],
        }

    def tell(self, outcomes: list[Outcome]) -> None:
        state = self.state
        if state["held"] is None:
            (state["held"],) = outcomes
        elif state["dates"] is None:
            state["pilots"] += len(outcomes)
            if found := sorted(filter(None, outcomes), key=lambda dates: dates["times"][-1]):
                # The slowest path is shown to its end, unless the horizons are given.
                state["dates"] = found[0 if "task.of.horizon" in self._task.axes else -1]
            elif state["pilots"] == len(self._points):
                state["dates"] = {}
        else:
            state["points"] = [point for outcome in outcomes for point in outcome["points"]]

    def result(self) -> Tree:
        return with_calibration(
            {"spec": self._spec, **tabled(self._task, self.state["points"])}, self.state["held"]
        )


def _is_shown(path: str, x: object) -> bool:
    keys = path.split(".")
    # What follows a group that has arrays is the user's name, and so is an agent's.
    keys = keys[2:] if keys[0] == "agents" else keys
    first = next((key for key in keys if key in _WITH_ARRAYS | _LEFT_OUT or key == "aggregates"), "")
    if first in _LEFT_OUT or (first == "time_error" and not _LEFT_OUT.isdisjoint(keys[1:-1])):
        return False
    return isinstance(x, int | float) or (isinstance(x, np.ndarray) and first in _WITH_ARRAYS)


def _dates_of(tree: Tree) -> Tree:
    """Those of a result, as the fields of a task that ask for them."""

    def thinned(dates: np.ndarray) -> list[float]:
        kept: list[float] = dates[:: -(-len(dates) // _MOST_DATES)].tolist()
        return kept

    dates = {"times": thinned(tree["paths" if "paths" in tree else "responses"]["t"])}
    births = [x for path, x in leaves(tree) if path.endswith("welfare.by_cohort.birth")]
    return dates | {"cohorts": thinned(births[0])} if births and not tree["spec"].task.cohorts else dates
