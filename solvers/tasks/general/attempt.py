"""An economy's transition under one plan of horizon and steps, and the plan that would mend it."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from solvers.numerics.arrays import Array
from solvers.specs.checks import MAX_NODE_DATES
from solvers.tasks.general.course import Course, solve_course
from solvers.tasks.general.journey import Journey
from solvers.tasks.general.linearised import Linearised
from solvers.tasks.general.record import Record
from solvers.tasks.general.stacked import Guide
from solvers.tasks.linear.closure import jump_needed
from solvers.tasks.linear.expansion import Resolution
from solvers.tasks.paths.attempt import SETTLED, require_room
from solvers.tasks.paths.dates import halved, settling_time
from solvers.tasks.paths.readout import Limit
from solvers.tasks.paths.shocks import dates_for

# By the most axes that an agent has: the first steps, the most, and the error aimed for as a share of a movement.
_STEPS = {0: (512, 4096, 1e-4), 1: (96, 768, 5e-3), 2: (40, 160, 2e-2)}
# Of a path that is only extrapolated with, or compared.
COMPARISON = 1e-7


@dataclass(frozen=True)
class Plan:
    horizon: float
    steps: int


class Outlook:
    """The journey to first order: whether it has one bounded path, how long that takes, and a guide to finding it."""

    def __init__(self, journey: Journey) -> None:
        dynamics, task, forcing = journey.dynamics, journey.task, journey.forcing()
        outputs: dict[str, list[str]] = {}
        for agent, name in dynamics.means.values():
            outputs.setdefault(agent, []).append(name)
        # The other aggregates come last, for the decomposition.
        everything = {
            agent: [*dict.fromkeys([*names, *dynamics.system.agents[agent].outputs])]
            for agent, names in outputs.items()
        }
        fastest = max(20 * forcing.reversions[-1], 300 * journey.rate)
        linearised = Linearised(dynamics, everything, lambda spec: Resolution.suiting(spec, fastest))
        solved, forms = linearised.solve(forcing)
        self.wholes = {
            name: (everything[name], joined.agent) for name, joined in solved.closure.agents.items()
        }
        agents = {name: agent.first(len(outputs[name])) for name, (_, agent) in self.wholes.items()}
        shifts = {
            name: np.transpose([each.shifted_by(axis, 1.0) for axis in range(len(each.rest.mesh.axes))])
            for name, each in linearised.expansions.items()
        }
        self.guide = Guide(
            agents, outputs, linearised.landings, shifts, linearised.expansions, solved.saddle.idle
        )
        self.moments = {
            name: each.moments.basis
            @ (
                journey.landing(name, each.rest.model, journey.after.values).moved(journey.masses[name])
                - each.rest.mass
            ).ravel()
            for name, each in linearised.expansions.items()
        }
        moving = np.stack(
            [*(forms[name] for name in dynamics.variables), *solved.closure.shocks.swapaxes(0, 1)[1:2]],
            axis=1,
        )
        lasts = solved.motion(moving).lifetime(3e-4 if agents else 1e-6, 1e-5 * forcing.reversions[1])
        lasts = max([lasts, *(settling_time(state, []) for state in journey.after.states.values())])
        horizon = max(max(journey.breaks, default=0) + lasts, 1.5 * task.last_date)
        self.axes = max((len(state.mesh.axes) for state in journey.after.states.values()), default=0)
        self.plan = Plan(task.horizon or float(f"{horizon:.2g}"), _STEPS[self.axes][0])
        rates = np.abs(np.linalg.eigvals(solved.saddle.matrix))
        # Agents have fast motions without end, but those of formulas alone must each be followed.
        self.rate = (
            journey.rate if agents else max(journey.rate, min(float(rates.max()) / 7, 100 * journey.rate))
        )


class Attempt:
    """The path with steps that halve each time, as far as its errors or an extrapolation need them."""

    def __init__(self, journey: Journey, outlook: Outlook, plan: Plan, near: Course | None) -> None:
        self.journey, self.outlook, self.plan = journey, outlook, plan
        task, monitor, spec = journey.task, journey.after.rest.monitor, journey.dynamics.system.spec
        ladder = [self._dates()]
        require_room(
            ladder[0],
            sum(state.mass.size for state in journey.after.states.values()) + 10 * len(spec.variables),
        )
        levels = 3 if spec.solver.estimate_error or not task.step_count else 2 if task.is_read_out else 1
        while len(ladder) < levels and len(ladder[-1]) > 4:
            ladder.append(halved(ladder[-1]))
        courses = list[Course]()
        for dates in reversed(ladder[1:]):
            span = len(dates) / len(ladder[0])
            with monitor.part(span / 2, span), monitor.optional(), monitor.roughly(COMPARISON):
                found = courses
                courses = []  # a ladder has no gaps
                courses = [near := solve_course(journey, outlook.guide, dates, near, outlook.moments), *found]
        with monitor.part(0.5, 1.0):
            self.course = solve_course(journey, outlook.guide, ladder[0], near, outlook.moments)
        self.records = [Record(self.course, outlook.wholes)]
        self.records += [Record(course, outlook.wholes, self.records[0]) for course in courses]
        self._require_no_spike()
        for follower in self.course.followers.values():
            follower.require_sound()

    def _dates(self) -> Array:
        journey, plan = self.journey, self.plan
        resting = journey.resting[1]._replace(rate=self.outlook.rate)
        dates = dates_for(journey.task, resting, plan.horizon, plan.steps, journey.breaks)
        if journey.task.step_count or not self.outlook.guide.idle:
            return dates
        # A long implicit step would make the growth of an idle motion look like decay.
        cuts = np.ceil(np.diff(dates[::4]) * 2 * journey.rate).astype(int).repeat(4)[: len(dates) - 1]
        cuts = np.pad(cuts, (0, len(dates) - 1 - len(cuts)), constant_values=1)
        return np.interp(np.arange(cuts.sum() + 1), np.cumsum([0, *cuts]), dates)

    def _movement(self, name: str, record: Record) -> Array:
        return np.asarray(np.abs(record.main.series[name] - self.journey.after.values[name]))

    def _size(self, name: str) -> float:
        return self.journey.dynamics.sizes.get(name, abs(self.journey.after.values[name]))

    def _require_no_spike(self) -> None:
        """What doubles each time that the step is halved is standing in for a jump."""
        for name in self.records[0].main.series if len(self.records) == 3 else ():
            fine, middle, coarse = (self._movement(name, record).max() for record in self.records)
            if fine > 1.8 * middle > 3.2 * coarse > 1e-3 * self._size(name):
                raise jump_needed(f"{name} has a spike that grows as the steps shrink, so what it drives")

    def _worst(self, amounts: dict[str, float]) -> tuple[str, float]:
        """As a share of its largest movement. A series that hardly moves is judged as if it moved a little."""
        peaks = {name: float(self._movement(name, self.records[0]).max()) for name in amounts}
        most = max((peak / (self._size(name) or math.inf) for name, peak in peaks.items()), default=0.0)
        shares = {
            name: x / (peaks[name] + (1e-2 * most + 1e-5) * self._size(name) + 1e-300)
            for name, x in amounts.items()
        }
        return max(shares.items(), key=lambda item: np.nan_to_num(item[1]), default=("", 0.0))

    @cached_property
    def unsettled(self) -> tuple[str, float]:
        """What is furthest from rest near the horizon."""
        dates, first = self.course.dates, self.records[0]
        late = slice(min(dates.searchsorted(0.8 * dates[-1]), len(dates) - 2), None)
        return self._worst(
            {name: float(self._movement(name, first)[late].max()) for name in first.main.series}
        )

    @cached_property
    def time_error(self) -> tuple[str, float]:
        runs, dates = [record.main for record in self.records], self.course.dates[:-1]
        if self.journey.task.step_count and not self.journey.task.times:
            limit = Limit(runs).at(dates)
            errors = {name: np.abs(x - limit[name]) for name, x in runs[0].series.items()}
        else:
            errors = Limit(runs).errors_at(dates)
        # A kink is a few steps wide at any length of step, so it should not call for ever more of them.
        return self._worst({name: float(np.quantile(x, 0.85)) for name, x in errors.items()})

    def better_plan(self) -> Plan:
        plan, task, spec = self.plan, self.journey.task, self.journey.dynamics.system.spec
        _, most, goal = _STEPS[self.outlook.axes]
        if task.horizon is None and self.unsettled[1] > min(SETTLED / 3, 10 * goal):
            return replace(plan, horizon=2 * plan.horizon)
        excess = self.time_error[1] / (goal * spec.accuracy / spec.default_accuracy)
        if task.step_count is None and not excess <= 1:
            nodes = (
                sum(state.mass.size for state in self.journey.after.states.values())
                + 10 * len(spec.variables)
                + 1
            )
            room = min(most, plan.steps * min(MAX_NODE_DATES // nodes, 4500) // len(self.course.dates))
            wanted = (
                math.ceil(1.3 * math.sqrt(excess) * plan.steps) if math.isfinite(excess) else 2 * plan.steps
            )
            return replace(plan, steps=min(wanted, room)) if room > 1.2 * plan.steps else plan
        return plan
