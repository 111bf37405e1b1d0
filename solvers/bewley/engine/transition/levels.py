"""An economy's transition under one plan of horizon and steps, and the plan that would mend it.

A level here is a length of time step, on the same grid. The levels of a grid are in `engine/refinement/levels.py`.
"""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy

from bewley.blocks.report import BINDING
from bewley.engine.dynamics.ends import Ends
from bewley.engine.transition.calendar import Calendar
from bewley.engine.transition.defect import Defect
from bewley.engine.transition.held_plan import is_rough_trial
from bewley.engine.transition.jumps import (
    growing_spike,
    impulse,
    jumps_at_the_news,
    jumps_under_d,
    no_path_with_spike,
)
from bewley.engine.transition.problem import TransitionProblem
from bewley.engine.transition.readout import Extrapolation, Series
from bewley.engine.transition.series import PathSeries
from bewley.engine.transition.solver import PathSolver, solve_path
from bewley.engine.transition.steps import Plan, refined
from bewley.engine.transition.time_grid import BEYOND_SETTLING, TimeGrid
from bewley.errors import SolveError
from bewley.numerics.arrays import Array
from bewley.specs.checks import MAX_NODE_DATES
from bewley.specs.dynamics import MAX_STEPS
from bewley.specs.spec import Expense

# The tolerance of a path that is only extrapolated with, or compared.
COMPARISON = {Expense.NONE: 0.0, Expense.LOW: 1e-7, Expense.HIGH: 2e-6}
# The share of a series' movement that may be left near the horizon without a warning.
SETTLED = 0.01
# The error of the steps, as a share of a path's movement, that is warned of. No `solver.accuracy` aims above it.
COARSE = 0.05
# On a plane, a search of more rounds means that the steps are already short enough to feel single nodes.
_FEW_ROUNDS = 8
# With agents, steps are judged by this quantile of their errors, which leaves out a kink's or the first steps'.
_LASTING = 0.85
# A series is judged as if it moved by at least this share of the largest relative movement, and this share of its size.
_LEAST_MOVEMENT, _STILL = 1e-2, 1e-5
# A kink's error is so many steps wide at any length of step, so it should not call for ever more of them.
_KINK_STEPS = 12
# Steps are refined for this multiple of the gain that the goal needs, so that once is enough. They
# are not refined again after a gain of less than this.
_MARGIN = 2.0
# Beyond so many nodes times dates times rounds a path takes seconds, and by default aims at this error.
_DEAR, _DEAR_GOAL = 1e7, 0.03
# Refinement stops at so many variables times steps.
_MOST_UNKNOWNS = 300_000
# A path whose own steps are off by this share of its movement, and can be made no shorter, is no answer.
_USELESS = 0.3


def _require_room(dates: Array, nodes: int, most: int) -> None:
    if len(dates) - 1 > most or (len(dates) - 1) * nodes > MAX_NODE_DATES:
        message = (
            f"{len(dates) - 1:,} steps on {nodes:,} nodes are needed; the limits are {most:,} "
            f"steps and {MAX_NODE_DATES:,} for their product. Give fewer steps or a smaller grid."
        )
        raise SolveError.at("task.steps", message, "too_large")


class PathLevels:
    """The path with steps that halve each time, as far as its errors or an extrapolation need them.

    `solver` has the path on the `plan`'s own dates, and `records` the series of up to three levels, finest first. They
    are solved coarsest first, each from the one before, and the first from a `near` path if there is one.
    """

    def __init__(
        self, transition: TransitionProblem, time_grid: TimeGrid, plan: Plan, near: PathSolver | None
    ) -> None:
        self.transition, self.time_grid, self.plan = transition, time_grid, plan
        task, monitor, spec = transition.task, transition.monitor, transition.system.spec
        self._steps, self._dates = time_grid.steps, time_grid.dates(plan)
        levels = 3 if spec.solver.estimate_error or not task.step_count else 2 if task.is_read_out else 1
        if is_rough_trial() and not spec.solver.estimate_error:
            levels = min(levels, 2)  # the third only judges the steps
        timelines = plan.timelines(self._dates, levels, self._steps.instant)
        # A variable's rows of the stacked equations take about as much room as ten nodes.
        self._nodes = 10 * len(transition.system.stated.variables)
        self._nodes += sum(state.population.size for state in transition.after.states.values())
        _require_room(timelines[0].shown, self._nodes, max(MAX_STEPS, 2 * self._steps.most))
        solvers = list[PathSolver]()
        # Shorter steps are not worth a search from afar.
        moments = None if near and plan.dates and time_grid.expense else time_grid.moments
        for timeline in reversed(timelines[1:]):
            span = len(timeline.dates) / len(timelines[0].dates)
            tolerance = COMPARISON[time_grid.expense]
            with monitor.part(span / 2, span), monitor.optional(), monitor.roughly(tolerance):
                # If these steps fail, longer ones are dropped too, since extrapolation needs each to be half the next.
                longer, solvers = solvers, []
                # The middle level is extrapolated with, and the last only measures the error.
                is_compared = timeline is not timelines[1]
                near = solve_path(
                    transition, time_grid.linear, timeline, near, moments, is_compared=is_compared
                )
                solvers = [near, *longer]
        with monitor.part(0.5, 1.0):
            self.solver = solve_path(
                transition, time_grid.linear, timelines[0], near, moments, is_compared=is_rough_trial()
            )
        self.records = [PathSeries(self.solver)]
        self.records += [PathSeries(solver, self.records[0]) for solver in solvers]
        self._limit = Extrapolation([record.main for record in self.records])
        first = plan if plan.dates is None else replace(time_grid.plan, horizon=plan.horizon)
        self.first_dates = time_grid.dates(first)
        """Before any refinement. Errors are judged on them, so that more steps at a kink do not make it count more."""
        self._ramps = [] if transition.is_on_calendar else jumps_under_d(self.records)
        is_given = transition.is_on_calendar and not transition.dynamics.variables
        self.spike = None if self._ramps or is_given else growing_spike(self.records)
        """A series that may be infinite for an instant. Only far shorter steps can tell."""
        if not self._ramps and (name := impulse(self.records[0])):
            raise no_path_with_spike(name, transition.dynamics)
        if not (self._ramps or self.spike):
            self.require_sound()

    def require_sound(self) -> None:
        for block_path in self.solver.block_paths.values():
            block_path.require_sound()

    @cached_property
    def _movements(self) -> Series:
        """By shown date, how far the limit of each main series is from the final rest."""
        limit, rest = self._limit.at(self.solver.timeline.shown[:-1]), self.transition.final
        return {name: np.abs(x - rest[name]) for name, x in limit.items()}

    def _size(self, name: str) -> float:
        return self.transition.size(name)

    def _worst(self, amounts: dict[str, float]) -> tuple[str, float]:
        """The series with the largest amount as a share of its movement, and that share.

        A series that hardly moves is judged as if it moved a little.
        """
        peaks, size = {name: float(self._movements[name].max()) for name in amounts}, self._size
        if self.transition.is_on_calendar:
            # Shorter steps are dear there, and a series that jumps to its final rest at once has moved too.
            old, new = (end.states for end in (self.transition.before, self.transition.after))
            for term, (agent, name) in self.transition.followed.items():
                if term in peaks:
                    peaks[term] = max(peaks[term], abs(new[agent].mean(name) - old[agent].mean(name)))
        most = max((peak / (size(name) or math.inf) for name, peak in peaks.items()), default=0.0)
        least = _LEAST_MOVEMENT * most + _STILL
        shares = {name: x / (peaks[name] + least * size(name) + 1e-300) for name, x in amounts.items()}
        return max(shares.items(), key=lambda item: np.nan_to_num(item[1]), default=("", 0.0))

    @cached_property
    def unsettled(self) -> tuple[str, float]:
        """What is furthest from rest near the horizon, where that could distort the path."""
        if not self.time_grid.needs_rest:
            return "", 0.0
        dates = self.solver.timeline.shown
        late = slice(min(dates.searchsorted(self.time_grid.late * dates[-1]), len(dates) - 2), None)
        return self._worst({name: float(x[late].max()) for name, x in self._movements.items()})

    @property
    def settled_date(self) -> float:
        """A late one, but not so late that agents feel the horizon."""
        return self.plan.horizon / BEYOND_SETTLING if self.time_grid.expense else float(self.solver.dates[-2])

    def final_stocks(self) -> dict[str, float] | None:
        """Where the stocks with a unit root end, unless the final rest has them there already."""
        late = self._limit.at(np.array([self.settled_date]))
        stocks = {name: float(late[name][0]) for name in self.time_grid.lasting}
        gaps = {name: abs(x - self.transition.after.values[name]) for name, x in stocks.items()}
        return stocks if self._worst(gaps)[1] > self._steps.goal / 10 else None

    def revised(self, ends: Ends) -> tuple[TransitionProblem, Ends] | None:
        """The problem and the ends with which to solve again, if the path shows that these were not the right ones."""
        jumps = jumps_at_the_news(self.solver)
        return (replace(self.transition, known_jumps=jumps), ends) if jumps else None

    def final_masses(self) -> dict[str, Array]:
        """Where the path leaves agents who have several stationary distributions, if not at the final rest."""
        found: dict[str, Array] = {}
        for name, rest in self.transition.after.states.items():
            spec, mass = rest.block.spec, self.solver.block_paths[name].path.final_mass
            if "initial_distribution" in vars(spec) and not spec.age_grid:
                resting = rest.policy.generator.long_run(mass, spec.discount_rate)
                found |= {name: resting} if np.abs(resting - rest.mass).sum() > BINDING else {}
        return found

    @cached_property
    def defect(self) -> Defect | None:
        """None also where an equation reads a rate that comes in lumps, since that has no value within a step.

        Nor is there one where cohorts overlap, since each length of step has a rest of its own.
        """
        if len(self.records) < 2 or self.transition.dynamics.suspects.lumps or self.transition.is_on_calendar:
            return None
        return Defect(self.solver, self.records[1].solver)

    @cached_property
    def time_error(self) -> tuple[str, float]:
        """The main series with the largest error as a share of its movement, and that share."""
        runs, task = [record.main for record in self.records], self.transition.task
        dates = self.first_dates[:-1:2]
        if task.step_count and not task.times:
            limit = self._limit.at(dates)
            errors = {name: np.abs(x - limit[name]) for name, x in runs[0].at(dates).items()}
        else:
            errors = self._limit.errors_at(dates)
        if self.defect:
            names = errors.keys() - self.transition.followed
            left = self.defect.errors(names).at(dates)
            errors = {name: np.maximum(x, left.get(name, 0.0)) for name, x in errors.items()}
        return self._worst({name: self._typical(x) for name, x in errors.items()})

    def _typical(self, errors: Array) -> float:
        """The largest error that lasts. Agents' responses start with a square root, which no steps follow at once."""
        if self.time_grid.expense:
            return float(np.quantile(errors, _LASTING))
        return float(scipy.ndimage.median_filter(errors, 2 * _KINK_STEPS + 1, mode="mirror").max())

    def better_plan(self) -> Plan:
        """With ramps, or else a longer horizon, or else shorter steps, if the path calls for any."""
        plan, task, spec = self.plan, self.transition.task, self.transition.system.spec
        if self._ramps:
            return replace(plan, ramps=tuple(sorted({*plan.ramps, *self._ramps})))
        if is_rough_trial():
            return plan
        if isinstance(self.time_grid, Calendar):
            return self._better_calendar(self.time_grid)
        goal = self._steps.goal
        if task.horizon is None and self.unsettled[1] > min(SETTLED / 3, 10 * goal):
            return replace(plan, horizon=2 * plan.horizon, dates=None, excess=math.inf)
        if self._nodes * len(self._dates) * self.solver.rounds > _DEAR and not spec.solver.accuracy:
            goal = max(goal, _DEAR_GOAL)
        excess = self.time_error[1] / min(goal * spec.accuracy / spec.default_accuracy, COARSE)
        is_stiff = self.time_grid.expense is Expense.HIGH and self.solver.rounds > _FEW_ROUNDS
        is_stalled = excess > plan.excess / _MARGIN and self.time_error[1] < _DEAR_GOAL
        count = len(self._dates) - 1
        variables = len(self.transition.system.stated.variables)
        most = min(self._steps.most, MAX_NODE_DATES // (self._nodes + 1), _MOST_UNKNOWNS // (variables + 1))
        # A refinement triples the cost of a path with agents. By default, a goal that is nearly met is not worth that.
        is_lenient = self.time_grid.expense is Expense.LOW and not spec.solver.accuracy
        is_near = excess <= (_MARGIN if is_lenient else 1)
        if task.step_count or is_near or is_stiff or most < 1.2 * count or is_stalled:
            return plan
        roughness = np.ones(count)
        if self.defect and math.isfinite(excess) and self.defect.roughness.any():
            coarse = self.records[1].solver.timeline
            within = coarse.shown.searchsorted(self._dates[:-1], "right") - 1
            roughness = self.defect.roughness[coarse.is_shown[:-1]][within]
        gain = _MARGIN * excess if math.isfinite(excess) else 4.0
        dates = refined(self._dates, roughness, gain, most, [*self.transition.breaks, *task.snapshots])
        steps = min(math.ceil(plan.steps * math.sqrt(gain)), self._steps.most)
        return replace(plan, steps=steps, dates=tuple(dates.tolist()), excess=excess)

    def _better_calendar(self, calendar: Calendar) -> Plan:
        """Halving the steps doubles the ages too, so by default it is done only for an error that is warned of."""
        plan, task, spec = self.plan, self.transition.task, self.transition.system.spec
        if task.horizon is None and self.unsettled[1] > SETTLED and (longer := calendar.longer(plan)) != plan:
            return longer
        goal = self._steps.goal * spec.accuracy / spec.default_accuracy if spec.solver.accuracy else COARSE
        if (
            task.step_count
            or len(self.records) < 2
            or not (excess := self.time_error[1] / min(goal, COARSE)) > 1
        ):
            return plan
        is_stalled = excess > plan.excess / _MARGIN
        return (
            plan if is_stalled or (finer := calendar.finer(plan)) == plan else replace(finer, excess=excess)
        )

    def require_useful(self) -> None:
        """Refuse a path that the solver's own steps, at their shortest, do not follow."""
        name, share = self.time_error if len(self.records) > 1 else ("", 0.0)
        if self.transition.task.step_count or not (self.time_grid.miss > 1 or share > _USELESS):
            return
        cause = f"with {len(self._dates) - 1:,} of them, {name} is still off by {share:.0%} of its movement"
        if self.time_grid.miss > 1:
            cause = f"on a tiny shock they miss the exact response by {self.time_grid.miss:.0%}"
        message = f"no steps that the solver can take follow this path: {cause}."
        raise SolveError("not_converged", f"{message} 'aggregate_shocks' needs no steps.")
