"""The horizon and the equal steps of a path on which cohorts overlap."""

import math
from dataclasses import replace

import numpy as np

from bewley.engine.linear.economy import jumping
from bewley.engine.transition.cohorts import MOST_LIVES, CohortTransition, last_shock, require_room
from bewley.engine.transition.jacobians import LinearBlock, LinearCohorts, LinearModel
from bewley.engine.transition.solver import PathSolver
from bewley.engine.transition.steps import LATE, Plan
from bewley.engine.transition.time_grid import TimeGrid, first_order
from bewley.engine.transition.timeline import Timeline
from bewley.errors import SolveError
from bewley.numerics.arrays import Array
from bewley.specs.dynamics import MAX_STEPS

# At first there are about so many steps in the longest life, in the shortest, and in the time in which a shock decays.
# Then the longest of three lengths of step still follows each.
_IN_THE_LONGEST, _IN_THE_SHORTEST, _IN_A_SHOCK = 48, 16, 3
# Times a power of ten, these are the steps. Whole years and multiples of five then mostly fall on dates.
_ROUND_STEPS = np.array([1.0, 1.25, 2.0, 2.5, 4.0, 5.0, 10.0])
# To put the dates of so many breaks on dates of the path, to within this share of a step, the step may be changed by
# a factor between the last two.
_MOST_ALIGNED, _ON_A_DATE, _SHORTEST, _LONGEST = 8, 1e-5, 0.55, 1.1
# By itself the solver takes no more nodes times ages times dates, which take about half a minute, nor more dates.
_MOST_WORK, _MOST_DATES = 6e7, 1200
# Nodes times ages squared. The Jacobians then take about 200 MB for each input.
_MOST_IN_A_JACOBIAN = 1e8
# The first order is followed for so many lives after the last shock, to see where it has died away.
_SCOUTED_LIVES = 4
# The share of its peak that it may have left late in the path: well below what is warned of.
_LEFT = 4e-3
# A variable is judged as if it moved by at least this share of the one that moves most, and this share of its size.
_LEAST_PEAK, _STILL = 1e-2, 1e-5
# A horizon that proves too short is lengthened by this factor.
_LONGER = 1.5


class Calendar(TimeGrid):
    """A `TimeGrid` whose steps are equal, since each is a step of age. Their number is the plan's `steps`.

    Determinacy is tested as on any path. The horizon is where the path has died away on the longest steps, with agents
    taken to first order.
    """

    def __init__(self, transition: CohortTransition) -> None:
        self._transition, self._cohorts, task = transition, transition, transition.task
        dynamics, self.moments = transition.dynamics, {}
        _, economy, solved, forms = first_order(transition)
        if solved.saddle.switched_off:
            message = "many paths solve the economy, and with cohorts only 'aggregate_shocks' can select one."
            raise SolveError.at("task.selection", message, "indeterminate")
        jumped = jumping(solved, forms, dynamics.differentiated)
        self.warnings = transition.warnings + economy.surprises.warnings(jumped)
        agents: dict[str, LinearBlock | LinearCohorts] = {}
        for name, read in dynamics.read.items():
            if name in transition.lives:
                agents[name], self.moments[name] = LinearCohorts(name, read), np.ones(1)
            else:
                agents[name] = self._linear_block(economy, name, solved.space.agents[name].agent)
        self.linear = LinearModel(agents, idle=solved.saddle.idle)
        self.expense, self.miss, self.lasting = transition.expense, 0.0, []
        self.needs_rest = bool(dynamics.variables)
        self._life = max(transition.lives.values())
        if task.horizon and task.step_count:
            self.plan = Plan(task.horizon, task.step_count)
        else:
            self.plan = self._first_plan()
        require_room(self._work(self.plan), self.plan.steps)
        ages = round(self._life * self.plan.steps / self.plan.horizon)
        if agents and self._work(self.plan) * ages / self.plan.steps > _MOST_IN_A_JACOBIAN:
            message = (
                f"{ages:,} steps in a life are too many for the agents' Jacobians on this grid. Give fewer."
            )
            raise SolveError.at("task.steps", message, "too_large")

    def dates(self, plan: Plan) -> Array:
        return np.arange(plan.steps + 1) * plan.horizon / plan.steps

    def _first_plan(self) -> Plan:
        transition, task = self._cohorts, self._cohorts.task
        rates = [shock.reversion for shock in task.shocks if shock.reversion]
        wanted = min(
            self._life / _IN_THE_LONGEST,
            min(transition.lives.values()) / _IN_THE_SHORTEST,
            *(1 / (_IN_A_SHOCK * rate) for rate in rates),
        )
        shocks_end = 0.0 if task.horizon else last_shock(transition.shocks, self._life)
        horizon = task.horizon or max(shocks_end + self._life, task.last_date)
        step = self._affordable(horizon, _rounded(wanted))
        if self.needs_rest:
            settled = 0.0 if task.horizon else self._settling(shocks_end, step)
            horizon = task.horizon or max(horizon, task.last_date + 4 * step, settled / LATE)
        return self._planned(horizon, self._aligned(self._affordable(horizon, step)))

    def _aligned(self, step: float) -> float:
        """One near that `step` with which most jumps and kinks of the shocks are on dates of the longest steps,
        and most lives are a whole number of those.

        Between dates they add an error that changes erratically with the step, and so is not extrapolated away.
        """
        horizon = self._cohorts.task.horizon
        breaks = np.array([*self._cohorts.lives.values(), *(t for t in self._cohorts.breaks if t > 0)])
        steps = [] if horizon else [step]
        for end in [horizon] if horizon else breaks[:_MOST_ALIGNED]:
            counts = np.arange(math.ceil(end / (4 * step * _LONGEST)), end / (4 * step * _SHORTEST))
            steps += (end / (4 * counts)).tolist()

        def faults(each: float) -> tuple[int, float]:
            places = breaks / (4 * each)
            return int((np.abs(places - places.round()) > _ON_A_DATE).sum()), abs(math.log(each / step))

        return min(steps, key=faults, default=step)

    def _planned(self, horizon: float, step: float) -> Plan:
        """With steps that can be doubled twice. What the task gives is kept."""
        task, count = self._cohorts.task, 4 * math.ceil(round(horizon / step / 4, 6))
        if task.step_count:
            return Plan(horizon, task.step_count)
        return Plan(task.horizon or count * step, count)

    def _affordable(self, horizon: float, step: float) -> float:
        """That `step`, or as much longer a one as the work calls for."""
        while step < self._life / _IN_THE_SHORTEST and not self._can_afford(
            Plan(horizon, round(horizon / step))
        ):
            step *= 2
        return step

    def _work(self, plan: Plan) -> float:
        lives, step = self._cohorts.lives, plan.horizon / max(plan.steps, 1)
        states = self._cohorts.after.states.items()
        return plan.steps * sum(
            x.block.effort * math.prod(x.mesh.shape) * lives.get(name, step) / step for name, x in states
        )

    def _can_afford(self, plan: Plan) -> bool:
        return self._work(plan) <= _MOST_WORK and plan.steps <= min(_MOST_DATES, MAX_STEPS)

    def _settling(self, shocks_end: float, step: float) -> float:
        """The date from which the economy is nearly at rest."""
        step, horizon = 4 * step, shocks_end + _SCOUTED_LIVES * self._life
        while True:
            timeline = Timeline(step * np.arange(math.ceil(horizon / step) + 1.0))
            solver = PathSolver(self._cohorts.on(timeline), self.linear, timeline)
            if (point := solver.first_guess(self.moments)) is None:
                return horizon * LATE
            gaps = np.abs(point - solver.stacked.at_rest)[:, :-1] / solver.stacked.sizes
            peaks = gaps.max(axis=1, keepdims=True)
            is_moving = (gaps > _LEFT * (peaks + _LEAST_PEAK * peaks.max() + _STILL)).any(axis=0)
            settled = float(timeline.dates[1:][is_moving].max(initial=0))
            if settled <= LATE * horizon or 2 * horizon > MOST_LIVES * self._life:
                return min(settled, LATE * horizon)
            horizon *= 2

    def longer(self, plan: Plan) -> Plan:
        """With a later horizon, if that can be afforded."""
        longer = self._planned(_LONGER * plan.horizon, plan.horizon / plan.steps)
        return longer if self._can_afford(longer) and longer.horizon <= MOST_LIVES * self._life else plan

    def finer(self, plan: Plan) -> Plan:
        """With steps half as long, if that can be afforded."""
        finer = replace(plan, steps=2 * plan.steps)
        return finer if self._can_afford(finer) else plan


def _rounded(step: float) -> float:
    steps = _ROUND_STEPS * 10.0 ** math.floor(math.log10(step))
    return float(steps[np.abs(np.log(steps / step)).argmin()])
