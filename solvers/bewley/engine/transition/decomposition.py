"""Direct and indirect effects along a path: the change in an agent's aggregates if only one of its inputs moved."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy

from bewley.blocks.block import BlockState
from bewley.engine.linear.economy import part_name
from bewley.engine.linear.fake_news import by_input, unforced
from bewley.engine.transition.block_path import BlockPath
from bewley.engine.transition.readout import Series
from bewley.engine.transition.solver import PathSolver
from bewley.errors import SolveError
from bewley.numerics.arrays import Array
from bewley.numerics.hjb.policy_iteration import solve_hjb
from bewley.specs.spec import Expense

# The parts are taken to first order if their sum misses the path by less than this share.
_NEARLY = {Expense.LOW: 0.01, Expense.HIGH: 0.1}
# Of the HJB equation, whose error no market magnifies here.
_LOOSE = 1e-8


@dataclass
class Decomposition:
    """Its parts are by `<aggregate>.<input>`."""

    solver: PathSolver
    agent: str
    by_step: Mapping[str, Any]
    by_date: Mapping[str, Any]
    means: Mapping[str, Array]

    def __post_init__(self) -> None:
        self._transition = transition = self.solver.transition
        self._member = transition.dynamics.system.members[self.agent]
        self._inputs = transition.dynamics.inputs[self.agent]
        self._outputs = transition.dynamics.system.agents[self.agent].outputs
        before = transition.before.states[self.agent]
        self._old = transition.after.values | transition.before.values
        self._resting = {name: before.block.report.mean(name, before) for name in self._outputs}
        is_reformed = transition.before.problem.system is not transition.after.problem.system
        self._has_other = bool(
            is_reformed or transition.task.initial_distribution or transition.task.redistribution
        )

    @cached_property
    def linear(self) -> Series:
        block_path = self.solver.stacked.linear.agents[self.agent]
        steps = np.diff(self.solver.dates)
        old = self._old
        names, reduced = block_path.outputs, block_path.reduced
        paths = np.reshape(
            [self.by_step[name] - old[name] + 0 * steps for name in self._inputs], (-1, len(steps))
        )
        news = [
            np.ravel(self.by_date[name])[0] - old[name] for name in self._transition.dynamics.news[self.agent]
        ]
        landed = (block_path.landings @ np.array(news))[:, None]
        by_step = np.concatenate([by_input(reduced, paths, steps), unforced(reduced, landed, steps)], axis=2)
        first = np.hstack([0 * reduced.direct, reduced.reads @ landed])
        parts = [part_name(name, self._inputs) for name in self._inputs] + ["revaluation"] * bool(
            self._member.revaluation
        )
        return {
            f"{name}.{part}": np.append(start[k], x[:-1, k]) if self._outputs[name] else x[:, k]
            for k, part in enumerate(parts)
            for name, start, x in zip(names, first, by_step, strict=True)
            if name in self._outputs
        }

    def _linear_parts(self, name: str) -> Array:
        parts = [x for path, x in self.linear.items() if path.partition(".")[0] == name]
        return np.reshape(parts, (len(parts), len(self.solver.dates) - 1))

    @cached_property
    def second_order(self) -> Series:
        """By aggregate, how far the sum of the first-order parts misses it. A gap can pass through zero by chance."""
        gaps = {
            name: self.means[f"{self.agent}.{name}"][:-1] - rest - self._linear_parts(name).sum(axis=0)
            for name, rest in self._resting.items()
        }
        return {
            name: scipy.ndimage.maximum_filter1d(np.abs(gap), len(gap) // 8 + 1) for name, gap in gaps.items()
        }

    @cached_property
    def is_nearly_linear(self) -> bool:
        """Whether first-order parts will do, judged by consumption or else by the agent's own aggregates.

        Each exact part would cost a sweep.
        """
        spec = self._transition.after.states[self.agent].block.spec
        if (
            self.agent not in self.solver.stacked.linear.agents
            or self._has_other
            or self._transition.after is not self._transition.before
        ):
            return False
        return all(
            gaps.max() <= _NEARLY[spec.expense] * np.abs(self._linear_parts(name)).max(initial=0) + 1e-12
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
        with self._transition.after.problem.monitor.optional():
            block_path = BlockPath(
                self._transition, self.agent, self.solver.dates, terminal=self._terminal(moving)
            )
            block_path.floor = min(block_path.floor, self.solver.block_paths[self.agent].floor)
            if (
                block_path.sweep(by_step, by_date, moving, news, _LOOSE)
                and block_path.path.margins.min() >= 0
            ):
                return np.array([block_path.means(name)[:-1] for name in self._outputs])
        return np.full((len(self._outputs), len(self.solver.dates) - 1), np.nan)

    def _terminal(self, moving: list[str]) -> BlockState:
        transition, after = self._transition, self._transition.after.states[self.agent]
        if transition.after is transition.before:
            return after
        values = self._old | {name: transition.after.values[name] for name in moving}
        block = after.block.at(self._member.levels(values))
        if block.problem().margin() < 0:
            raise SolveError("no_solution", "with this input alone, the poorest could not consume.")
        value, policy = solve_hjb(block.problem(), after.value, transition.after.problem.monitor)
        return replace(after, block=block, value=value, policy=policy)
