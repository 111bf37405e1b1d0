"""Direct and indirect effects along a path: the change in an agent's aggregates if only one of its inputs moved."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy

from solvers.economies.model import State
from solvers.errors import SolveError
from solvers.numerics.arrays import Array
from solvers.numerics.hjb.solver import solve_hjb
from solvers.numerics.remembered import remembered
from solvers.tasks.general.course import Course
from solvers.tasks.general.followers import Follower
from solvers.tasks.general.joint import model_with
from solvers.tasks.general.responses import part_name
from solvers.tasks.linear.sequence import by_input, unforced
from solvers.tasks.paths.readout import Series

# By the number of axes: the parts are taken to first order if their sum misses the path by less than this share.
_NEARLY = {1: 0.01, 2: 0.1}
# Of the HJB equation, whose error no market magnifies here.
_LOOSE = 1e-8


@dataclass
class Decomposition:
    """Its parts are by `<aggregate>.<input>`."""

    course: Course
    agent: str
    by_step: Mapping[str, Any]
    by_date: Mapping[str, Any]
    means: Mapping[str, Array]

    def __post_init__(self) -> None:
        self._journey = journey = self.course.journey
        self._member = journey.dynamics.system.members[self.agent]
        self._inputs = journey.dynamics.inputs[self.agent]
        self._outputs = journey.dynamics.system.agents[self.agent].outputs
        before = journey.before.states[self.agent]
        self._old = journey.after.values | journey.before.values
        self._resting = {name: before.model.report.mean(name, before) for name in self._outputs}
        is_reformed = journey.before.rest.system is not journey.after.rest.system
        self._has_other = bool(
            is_reformed or journey.task.initial_distribution or journey.task.redistribution
        )

    @remembered
    def linear(self) -> Series:
        guided = self.course.stacked.guide.agents[self.agent]
        steps = np.diff(self.course.dates)
        old = self._old
        names, reduced = guided.outputs, guided.reduced
        paths = np.reshape(
            [self.by_step[name] - old[name] + 0 * steps for name in self._inputs], (-1, len(steps))
        )
        news = [
            np.ravel(self.by_date[name])[0] - old[name] for name in self._journey.dynamics.news[self.agent]
        ]
        landed = (guided.landings @ np.array(news))[:, None]
        by_step = np.concatenate([by_input(reduced, paths, steps), unforced(reduced, landed, steps)], axis=2)
        first = np.hstack([0 * reduced.direct, reduced.reads @ landed])
        parts = [part_name(name, self._inputs) for name in self._inputs] + ["revaluation"] * bool(
            self._member.revaluation
        )
        return {
            f"{name}.{part}": np.append(start[k], x[:-1, k]) if self._outputs[name] else x[:, k]
            for k, part in enumerate(parts)
            for name, start, x in zip(names, first, by_step, strict=True)
        }

    def _linear_parts(self, name: str) -> Array:
        parts = [x for path, x in self.linear.items() if path.partition(".")[0] == name]
        return np.reshape(parts, (len(parts), len(self.course.dates) - 1))

    @remembered
    def second_order(self) -> Series:
        """By aggregate, how far the sum of the first-order parts misses it. A gap can pass through zero by chance."""
        gaps = {
            name: self.means[f"{self.agent}.{name}"][:-1] - rest - self._linear_parts(name).sum(axis=0)
            for name, rest in self._resting.items()
        }
        return {
            name: scipy.ndimage.maximum_filter1d(np.abs(gap), len(gap) // 8 + 1) for name, gap in gaps.items()
        }

    @remembered
    def is_nearly_linear(self) -> bool:
        """Whether first-order parts will do, judged by consumption or else by the agent's own aggregates.

        Each exact part would cost a sweep.
        """
        spec = self._journey.after.states[self.agent].model.spec
        if (
            self.agent not in self.course.stacked.guide.agents
            or self._has_other
            or self._journey.after is not self._journey.before
        ):
            return False
        return all(
            gaps.max() <= _NEARLY[len(spec.axes())] * np.abs(self._linear_parts(name)).max(initial=0) + 1e-12
            for name, gaps in self.second_order.items()
            if name == "consumption" or not ("consumption" in self._outputs or name in (spec.means or ()))
        )

    def exact(self) -> Series:
        """What no input explains, such as a levy, is `other`."""
        resting = np.array(list(self._resting.values()))[:, None]
        base = self._alone([], None) if self._has_other else resting
        parts = {"other": base - resting} if self._has_other else {}
        parts |= {part_name(name, self._inputs): self._alone([name], None) - base for name in self._inputs}
        if self._member.revaluation:
            news = self._old | {name: np.ravel(x)[0] for name, x in self.by_date.items()}
            parts["revaluation"] = self._alone([], news) - base
        return {
            f"{name}.{part}": x
            for part, rows in parts.items()
            for name, x in zip(self._outputs, rows, strict=True)
        }

    def _alone(self, moving: list[str], news: dict[str, Any] | None) -> Array:
        """The aggregates by date, where all but the names that are `moving` stay as they were before."""
        by_step, by_date = (
            self._old | {name: each[name] for name in moving} for each in (self.by_step, self.by_date)
        )
        with self._journey.after.rest.monitor.optional():
            follower = Follower(self._journey, self.agent, self.course.dates, terminal=self._terminal(moving))
            follower.floor = min(follower.floor, self.course.followers[self.agent].floor)
            if follower.sweep(by_step, by_date, moving, news, _LOOSE) and follower.path.margins.min() >= 0:
                return np.array([follower.means(name)[:-1] for name in self._outputs])
        return np.full((len(self._outputs), len(self.course.dates) - 1), np.nan)

    def _terminal(self, moving: list[str]) -> State:
        journey, after = self._journey, self._journey.after.states[self.agent]
        if journey.after is journey.before:
            return after
        values = self._old | {name: journey.after.values[name] for name in moving}
        model = model_with(self._member, after.model, self._member.levels(values))
        if model.problem(()).margin() < 0:
            raise SolveError("no_solution", "with this input alone, the poorest could not consume.")
        value, policy = solve_hjb(model.problem(()), after.value, journey.after.rest.monitor)
        return replace(after, model=model, value=value, policy=policy)
