"""A sweep as a study: natural-parameter continuation along stretches of its values, joined into one table."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from bewley.engine.steady_state.residuals import SteadyState
from bewley.errors import SolveError
from bewley.models.cost import cost_seconds
from bewley.numerics.overflow import within_range
from bewley.runtime.progress import Monitor
from bewley.specs import Request
from bewley.specs.repeats import Sweep
from bewley.studies.study import Outcome, Trial
from bewley.studies.sweep_table import tabled
from bewley_client.results.tree import Tree

# From a point's values and the last equilibrium: the next one, and its `figures`, `residuals` and `warnings`.
Solve = Callable[[dict[str, float], SteadyState | None], tuple[SteadyState, Tree]]

# Each stretch starts cold, so a sweep that should take less than this is not cut.
_LEAST_SECONDS_TO_CUT = 1.0
# Stretches are short until there are enough to keep 8 workers evenly busy. A kill repeats one, so none is long.
_SHORT_SECONDS, _ENOUGH_STRETCHES, _LONG_SECONDS, _MOST_STRETCHES = 1 / 3, 24, 4.0, 200
# The fewest values that repay a stretch's extra work: on a worker the calibration, and on a branch the shared value.
_CALIBRATED_VALUES, _BRANCH_VALUES = 100, 10
# Aggregates that are nearer than this agree, even where they are 0 but for the solver's tolerance.
_NEGLIGIBLE = 1e-7


def stretch_count(spec: Request, task: Sweep) -> int:
    """It depends on the spec alone, so the result is the same in one process and on any number of workers."""
    seconds = cost_seconds(spec)
    if seconds < _LEAST_SECONDS_TO_CUT:
        return 1
    short = min(seconds / _SHORT_SECONDS, _ENOUGH_STRETCHES)
    wanted = int(max(short, seconds / _LONG_SECONDS))
    fewest_values = _BRANCH_VALUES if spec.follows_a_branch and task.is_continued else 1
    if spec.calibration and task.is_continued:
        fewest_values = _CALIBRATED_VALUES
    return max(1, min(wanted, _MOST_STRETCHES, task.count // fewest_values))


class Continuation:
    """The `Study` of a sweep. A trial is a stretch of its values, in which each point starts from the one before.

    The first round solves all the stretches. Where the equilibrium found can depend on the start, each stretch also
    solves the first value of the next. If the two disagree there, the later one began on another branch, and a second
    round follows the earlier one's branch to the end of the sweep.

    A stretch's first point is near the `start`. The `state` has the `points` that are final, and the `stretches` still
    to solve, as indices [first, stop).
    """

    def __init__(
        self, spec: Request, task: Sweep, solve: Solve, monitor: Monitor, start: SteadyState | None
    ) -> None:
        self._spec, self._task, self._solve, self._monitor, self._start = spec, task, solve, monitor, start
        count, overlap = stretch_count(spec, task), int(spec.follows_a_branch)
        edges = [task.count * index // count for index in range(count + 1)]
        stretches = [{"first": first, "stop": stop + overlap} for first, stop in pairwise(edges)]
        self.state: Tree = {"points": [], "stretches": stretches}

    def ask(self) -> list[Trial]:
        return list(self.state["stretches"])

    def expected_progress(self) -> float:
        return 1.0

    def solve(self, trial: Trial) -> Outcome:
        stretch, row = (
            self._task.points()[trial["first"] : trial["stop"]],
            len([*self._task.axes.values()][-1]),
        )
        near, points = self._start, list[Tree]()
        row_start = None
        for index, values in enumerate(stretch):
            # With several parameters, a row starts from the first point of the row before.
            if is_first := (trial["first"] + index) % row == 0:
                near = row_start or near
            try:
                with self._monitor.part(index / len(stretch), (index + 1) / len(stretch)), within_range():
                    near, point = self._solve(values, near)
            except SolveError as error:
                self._monitor.tolerate(error)
                point = {"code": error.code, "detail": error.detail, "errors": error.errors}
            row_start = near if is_first else row_start
            points.append(point)
        return {"points": points}

    def tell(self, outcomes: list[Outcome]) -> None:
        points, stretches = self.state["points"], self.state["stretches"]
        self.state["stretches"] = []
        for index, outcome in enumerate(outcomes):
            overlaps = len(points) > stretches[index]["first"]
            if overlaps and not _agree(points.pop(), outcome["points"][0], self._spec.accuracy):
                # An equilibrium is not plain data, so the earlier stretch is solved again to reach its last one.
                first = stretches[index - 1]["first"]
                del points[first:]
                self.state["stretches"] = [{"first": first, "stop": self._task.count}]
                return
            points += outcome["points"]

    def result(self) -> Tree:
        return tabled(self._task, self.state["points"])


def _agree(one: Tree, other: Tree, accuracy: float) -> bool:
    """Whether two solves of one value found the same equilibrium, or failed alike."""
    if "figures" not in one or "figures" not in other:
        return one.get("code") == other.get("code")
    paths = [path for path in one["figures"] if path.startswith("aggregates.")]
    first = np.array([one["figures"][path] for path in paths], float)
    second = np.array([other["figures"][path] for path in paths], float)
    return np.allclose(first, second, rtol=accuracy, atol=_NEGLIGIBLE, equal_nan=True)
