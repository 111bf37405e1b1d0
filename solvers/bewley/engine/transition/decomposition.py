"""Direct and indirect effects along a path: the change in an agent's aggregates if only one of its inputs moved."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy

from bewley.blocks.block import BlockState
from bewley.engine.linear.economy import part_name
from bewley.engine.linear.fake_news import by_input, unforced
from bewley.engine.transition.block_path import BlockPath
from bewley.engine.transition.jacobians import LinearBlock
from bewley.engine.transition.readout import Series
from bewley.engine.transition.solver import PathSolver
from bewley.errors import SolveError
from bewley.numerics.arrays import Array
from bewley.numerics.hjb.policy_iteration import solve_hjb
from bewley.specs.spec import Expense
from bewley.system.members import Level, Values

# The parts are taken to first order if their sum misses the path by less than this share.
_NEARLY = {Expense.LOW: 0.01, Expense.HIGH: 0.1}
# Of the HJB equation, whose error no market magnifies here.
_LOOSE = 1e-8
# Before the name of an aggregate's profile.
_BY_AGE = "by age: "


@dataclass
class Decomposition:
    """The effects on one `agent`, as in Kaplan, Moll and Violante (2018), "Monetary policy according to HANK".

    `by_step` and `by_date` have the path of every name, and `means` the agents' aggregates by date. Parts are series
    by step, named `<aggregate>.<input>`: `exact` ones, at a sweep each, or `linear` ones from the agent's first order.
    """

    solver: PathSolver
    agent: str
    by_step: Values
    by_date: Values
    means: Mapping[str, Array]

    def __post_init__(self) -> None:
        self._transition = transition = self.solver.transition
        self._member = transition.system.members[self.agent]
        self._inputs = transition.dynamics.inputs[self.agent]
        self._outputs = transition.system.agents[self.agent].outputs
        before = transition.before.states[self.agent]
        self._old = transition.old
        self._resting = {name: before.block.report.mean(name, before) for name in self._outputs}
        is_reformed = transition.before.problem.system is not transition.after.problem.system
        task = transition.task
        self._has_other = bool(is_reformed or task.initial_distribution or task.redistribution)

    @cached_property
    def linear(self) -> Series:
        block, steps = self.solver.stacked.linear.agents[self.agent], self.solver.timeline.steps
        assert isinstance(block, LinearBlock)
        names, reduced, old = block.outputs, block.reduced, self._old
        paths = np.zeros((len(self._inputs), len(steps)))
        for row, name in zip(paths, self._inputs, strict=True):
            row += self.by_step[name] - old[name]
        revalued_by = self._transition.dynamics.news[self.agent]
        news = np.array([np.ravel(self.by_date[name])[0] - old[name] for name in revalued_by])
        landed = (block.landings @ news)[:, None]
        by_step = np.concatenate([by_input(reduced, paths, steps), unforced(reduced, landed, steps)], axis=2)
        first = np.hstack([0 * reduced.direct, reduced.reads @ landed])
        parts = [part_name(name, self._inputs) for name in self._inputs]
        parts += ["revaluation"] if self._member.revaluation else []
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
        found = {}
        for name, rest in self._resting.items():
            gap = self.means[f"{self.agent}.{name}"][:-1] - rest - self._linear_parts(name).sum(axis=0)
            found[name] = scipy.ndimage.maximum_filter1d(np.abs(gap), len(gap) // 8 + 1)
        return found

    @cached_property
    def is_nearly_linear(self) -> bool:
        """Whether first-order parts will do, judged by the agent's spending or else by its own aggregates.

        Each exact part would cost a sweep.
        """
        transition = self._transition
        has_moved = self._has_other or transition.after is not transition.before
        if has_moved or not isinstance(self.solver.stacked.linear.agents.get(self.agent), LinearBlock):
            return False
        block = transition.after.states[self.agent].block
        own = self._outputs.keys() - (block.spec.means or {})
        nearly = _NEARLY[block.spec.expense]
        return all(
            self.second_order[name].max() <= nearly * np.abs(self._linear_parts(name)).max(initial=0) + 1e-12
            for name in ({block.report.flow} if block.report.flow in self._outputs else own)
        )

    @cached_property
    def _exact(self) -> dict[str, Series]:
        """By part, the aggregates by step, and any `_BY_AGE`. What no input explains, such as a levy, is `other`."""
        before = self._transition.before.states[self.agent]
        resting: dict[str, Level] = dict(self._resting)
        # The user's own means are left out, since they are many and mostly weigh these by age.
        own = before.by_age.keys() & self._outputs.keys() - (before.block.spec.means or {}).keys()
        resting |= {_BY_AGE + name: x for name, x in before.by_age.items() if name in own}
        runs = {part_name(name, self._inputs): self._alone([name], None) for name in self._inputs}
        if self._member.revaluation:
            news = self._old | {name: np.ravel(x)[0] for name, x in self.by_date.items()}
            runs["revaluation"] = self._alone([], news)

        def less(run: Values, base: Values) -> Series:
            nothing = np.full(len(self.solver.dates) - 1, np.nan)
            return {
                name: np.subtract(run.get(name, np.multiply.outer(nothing, x)), base.get(name, np.nan))
                for name, x in resting.items()
            }

        base = self._alone([], None) if self._has_other else resting
        parts = {"other": less(base, resting)} if self._has_other else {}
        return parts | {part: less(run, base) for part, run in runs.items()}

    def exact(self) -> Series:
        return {f"{name}.{part}": own[name] for part, own in self._exact.items() for name in self._outputs}

    def by_age(self) -> Series:
        """The exact parts by step and age, among the living."""
        return {
            f"{name.removeprefix(_BY_AGE)}.{part}": x
            for part, own in self._exact.items()
            for name, x in own.items()
            if name.startswith(_BY_AGE)
        }

    def _alone(self, moving: list[str], news: Values | None) -> Series:
        """The aggregates, where all but the names that are `moving` stay as they were. Empty if there is no path."""
        by_step = self._old | {name: self.by_step[name] for name in moving}
        by_date = self._old | {name: self.by_date[name] for name in moving}
        with self._transition.monitor.optional():
            alone = BlockPath(
                self._transition, self.agent, self.solver.dates, terminal=self._terminal(moving)
            )
            alone.floor = min(alone.floor, self.solver.block_paths[self.agent].floor)
            if alone.sweep(by_step, by_date, moving, news, _LOOSE) and alone.path.margins.min() >= 0:
                by_age = {_BY_AGE + name: x for name, x in alone.by_age().items()}
                return {name: alone.means(name)[:-1] for name in self._outputs} | by_age
        return {}

    def _terminal(self, moving: list[str]) -> BlockState:
        transition, after = self._transition, self._transition.after.states[self.agent]
        if transition.after is transition.before:
            return after
        values = self._old | {name: transition.after.values[name] for name in moving}
        block = after.block.at(self._member.levels(values))
        if block.leading_axes:
            return block.steady_state(None, transition.monitor)
        if block.problem().margin() < 0:
            raise SolveError("no_solution", "with this input alone, the poorest could not consume.")
        value, policy = solve_hjb(block.problem(), after.value, transition.monitor)
        return replace(after, block=block, value=value, policy=policy)
