"""What a planner adds to the rounds of a transition: a longer horizon, its own long run, and the check of its plan."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from bewley.engine.dynamics.ends import Ends
from bewley.engine.dynamics.equations import Dynamics
from bewley.engine.planner.commitment import AT_REST, HANDOVER
from bewley.engine.planner.optimality import Optimality
from bewley.engine.planner.verdicts import NoPlanError, failures_explained, infeasible, with_drift
from bewley.engine.planner.worth import Worth
from bewley.engine.transition.levels import SETTLED, PathLevels
from bewley.engine.transition.problem import TransitionProblem
from bewley.engine.transition.series import PathSeries
from bewley.engine.transition.solver import PathSolver
from bewley.engine.transition.steps import STEPS, Plan, Steps
from bewley.engine.transition.time_grid import TimeGrid
from bewley.errors import SolveError
from bewley.numerics.arrays import Array
from bewley.numerics.formulas.derivatives import dual
from bewley.numerics.roots.anderson import Anderson
from bewley.specs.spec import Expense
from bewley.system.mandate import PLANNER
from bewley.system.system import Variant

# The planner's matrices are dense, so with formulas alone it takes fewer steps than another path, and aims lower.
_WITHOUT_AGENTS = STEPS[Expense.NONE]._replace(first=256, most=1400, goal=1e-3)
# The horizon is this multiple of the rule's own, so that a plan as quick as the rule rests before it is handed back.
_LONGER = 2.0
# A plan may leave a stock to grow at the discount rate, which implicit steps follow only if they are well below 1/rate.
# So none is longer than this share of that, unless that would more than double their number.
_LONGEST_STEP = 0.08
# A plan that is not at rest after so many times the first horizon, or so many long runs, never comes to rest.
_MOST_LENGTHENING, _MOST_LONG_RUNS = 16, 12
# An instrument has a long run of its own if it stays this many times nearer to one level than to the final rest.
_STEADIER = 3.0
# An instrument may stay still on the best path, and yet have the errors of all that it steers. So it is judged as if it
# moved this many times the least that another series is.
_AS_IF_MOVED = 30.0
# A rest keeps to a constraint if it misses by less than this share of the terms. Slopes span the second of a size.
_MET, _NUDGE = 1e-6, 1e-4
# Shifts are revised at most so often. Each revision cuts the error by about the relative size of the shock.
_MOST_CORRECTIONS = 6
# A change is judged by this quantile over the dates, which leaves out the step in which a bound stops binding.
_LASTING = 0.95
# A plan whose first-order conditions still call for a change of this share of its movement is no answer.
_USELESS = 0.05


def _ending_with(ends: Ends, levels: Array) -> Ends:
    """With the instruments at those `levels` in the final rest."""
    system, values = ends.reform or Variant(ends.after.steady.problem.system, {})
    assert system.objective
    values = values | dict(zip(system.objective.instruments, levels.tolist(), strict=True))
    return replace(ends, reform=Variant(system, values)).on(ends.before.choices)


def within_constraints(ends: Ends, dynamics: Dynamics) -> Ends:
    """With the nearest final rest that keeps to the planner's constraints, by Newton's method in the instruments."""
    objective = dynamics.system.objective
    assert objective
    sizes = np.array([dynamics.sizes[name] for name in objective.instruments])

    def slacks(ends: Ends) -> Array:
        return np.array(
            [each.fold(ends.after.steady.values) for each in objective.constraints.values()], float
        )

    steady = ends.after.steady
    allowed = _MET * np.array(
        [steady.size_of(dual(x, steady.everything)[1]) for x in objective.constraints.values()]
    )
    for _ in range(_MOST_LONG_RUNS):
        if not (is_broken := (here := slacks(ends)) < -allowed).any():
            return ends
        levels = np.array([ends.after.steady.values[name] for name in objective.instruments])
        with steady.problem.monitor.optional():
            slopes = np.transpose(
                [slacks(_ending_with(ends, levels + x)) - here for x in np.diag(_NUDGE * sizes)]
            )
            ends = _ending_with(
                ends, levels - _NUDGE * sizes * np.linalg.lstsq(slopes[is_broken], here[is_broken])[0]
            )
            continue
        break
    raise infeasible([text for text, x in zip(objective.constraints, is_broken, strict=True) if x], math.inf)


class PlannerGrid(TimeGrid):
    stretch, late = _LONGER, AT_REST

    def __init__(self, transition: TransitionProblem) -> None:
        super().__init__(transition)
        assert transition.commitment
        transition.commitment.worth = Worth.of(transition.dynamics, self._space, self._forms)

    def dates(self, plan: Plan) -> Array:
        objective = self._transition.system.objective
        assert objective
        if objective.discount:
            longest = max(plan.steps * _LONGEST_STEP / objective.discount, plan.horizon)
            plan = replace(plan, longest=min(plan.longest, longest))
        return super().dates(plan)

    @property
    def steps(self) -> Steps:
        steps, count = (
            super().steps if self.expense else _WITHOUT_AGENTS,
            len(self._transition.dynamics.instruments),
        )
        return steps._replace(
            most=max(min(steps.most, 2 * _WITHOUT_AGENTS.most // (count + 1)), 2 * steps.first)
        )


class PlannerLevels(PathLevels):
    def __init__(
        self, transition: TransitionProblem, time_grid: TimeGrid, plan: Plan, near: PathSolver | None
    ) -> None:
        super().__init__(transition, time_grid, plan, near)
        if self.spike and not transition.task.horizon and plan.horizon > time_grid.plan.horizon:
            # A plan that is further from rest on every longer horizon is pulled back ever more sharply at its end.
            main = self.records[0].main
            peak = np.abs(main.series[self.spike] - transition.final[self.spike]).argmax()
            if main.dates[peak] > self.settled_date:
                raise self._drift(self.spike)

    @cached_property
    def optimality(self) -> Optimality:
        """It is measured on the middle length of step."""
        return Optimality.of(self.checked.solver)

    @property
    def checked(self) -> PathSeries:
        return self.records[:2][-1]

    @cached_property
    def suboptimality(self) -> float:
        """The change that the first-order conditions still call for, as a share of a variable's movement."""
        changes = zip(self.transition.dynamics.variables, np.abs(self.optimality.remaining), strict=True)
        return self._worst({name: float(np.quantile(x, _LASTING)) for name, x in changes})[1]

    def _size(self, name: str) -> float:
        return self.transition.size(name) * (
            _AS_IF_MOVED if name in self.transition.dynamics.instruments else 1
        )

    @property
    def settled_date(self) -> float:
        return AT_REST * self.plan.horizon

    def revised(self, ends: Ends) -> tuple[TransitionProblem, Ends] | None:
        transition, commitment = self.transition, self.transition.commitment
        assert commitment
        if revised := super().revised(ends):
            return revised
        if (levels := self._long_run()) is not None:
            return transition, _ending_with(ends, levels)
        if (
            self.unsettled[1] > SETTLED
            and self.plan.horizon >= _MOST_LENGTHENING * self.time_grid.plan.horizon
        ):
            raise self._drift(self.unsettled[0])
        if self.suboptimality > self._goal / 2 and commitment.corrections < _MOST_CORRECTIONS:
            commitment.shifts, commitment.corrections = self.optimality.shifts, commitment.corrections + 1
            return transition, ends
        return None

    @property
    def _goal(self) -> float:
        spec = self.transition.system.spec
        return self._steps.goal * spec.accuracy / spec.default_accuracy

    def _long_run(self) -> Array | None:
        """The instruments' next final rest, by Anderson's method, if the plan has come to rest elsewhere."""
        transition, names, horizon = (
            self.transition,
            list(self.transition.dynamics.instruments),
            self.plan.horizon,
        )
        assert transition.commitment
        dates = horizon * np.linspace(2 * AT_REST - HANDOVER, AT_REST, 5)
        paths, errors = (
            np.array([x[name] for name in names])
            for x in (self._limit.at(dates), self._limit.errors_at(dates))
        )
        rest = np.array([transition.final[name] for name in names])
        gaps = np.abs(paths[:, -1] - rest)
        gaps *= gaps > np.maximum(_STEADIER * np.ptp(paths, axis=1), np.nan_to_num(errors[:, -1]) / _STEADIER)
        if self._worst(dict(zip(names, gaps.tolist(), strict=True)))[1] <= self._goal / 10:
            return None
        tried = transition.commitment.long_runs
        tried.append((horizon, rest, paths[:, -1]))
        if len(tried) > _MOST_LONG_RUNS:
            raise self._drift(names[gaps.argmax()])
        mixer = Anderson(rest)
        return [mixer.propose(old, new - old) for length, old, new in tried if length == horizon][-1]

    def _drift(self, name: str) -> SolveError:
        dynamics = self.transition.dynamics
        return with_drift(
            name=dynamics.instruments.get(name, name.lstrip(".")), has_agents=bool(dynamics.means)
        )

    def require_useful(self) -> None:
        if self.unsettled[1] > SETTLED and not self.transition.task.horizon:
            raise self._drift(self.unsettled[0])
        with failures_explained(self.transition.dynamics):
            super().require_useful()
        if not self.suboptimality <= _USELESS:
            message = (
                "the first-order conditions fail on the nonlinear path, and call for a change of "
                f"{self.suboptimality:.0%} of its movement. The loss may have too little curvature beside the "
                "agents' own, or the shock may be too large."
            )
            raise NoPlanError.at(PLANNER, message, "not_converged")
