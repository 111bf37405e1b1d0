"""Knots of a lifetime that are solved in one call, and the cohorts' passage through them."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bewley.blocks.control import flows
from bewley.blocks.control.agent import Control
from bewley.blocks.control.horizon import PARTS, open_edged
from bewley.blocks.control.last_moment import last_moment
from bewley.blocks.control.lifetime.schedule import Knot
from bewley.errors import SolveError
from bewley.numerics.arrays import Array, Indices, Numeric
from bewley.numerics.grids.values import Value, difference, shifted
from bewley.numerics.hjb.bdf2 import unsupported
from bewley.numerics.hjb.moves_policy import MovesPolicy
from bewley.numerics.hjb.policy_iteration import hjb_tolerance, implicit_step
from bewley.numerics.hjb.problem import Policy
from bewley.numerics.hjb.stacked import Stack, StackedProblem, repeated
from bewley.numerics.markov.generators import Factors
from bewley.runtime.progress import Monitor


class Layout:
    """Some `knots`, each of another stage, as arrays. A moment is always alone."""

    def __init__(self, knots: list[Knot]) -> None:
        self.knots, self.is_moment = knots, knots[0].is_moment
        self.stages: Indices = np.array([knot.stage for knot in knots])
        columns: Array = np.array(knots, float).T
        _, self.ages, self.lows, self.highs, self.steps, _, self.growth, self.carried, self.kept = columns
        self.spans: Array = self.highs - self.lows
        self.holds = not self.is_moment
        """Whether cohorts spend any time under its policies."""
        self._by_state = dict[int, Numeric]()

    def ages_on(self, stack: Stack) -> Numeric:
        """It is the same array at every date, so that what reads nothing else is not worked out again."""
        if (states := stack.mesh.shape[-1]) not in self._by_state:
            self._by_state[states] = stack.by_state(self.ages)
        return self._by_state[states]


class Crossed(NamedTuple):
    """Cohorts in a sheet. Each array is by copy."""

    entering: Array
    spent: Array
    """The time that they spend at each node."""
    leaving: Array


def _changes(value: Value, other: Value) -> Array:
    """value - other, with a row for the level and one for each claim."""
    level = difference(value, other)[None]
    return np.concatenate([level, value[2:] - other[2:]]) if len(value) > 2 else level


@dataclass(eq=False)
class KnotSheet:
    """The solution at the knots of a `layout`. The `agent`, its `value` and its `policy` are on the `stack`'s mesh."""

    layout: Layout
    stack: Stack
    agent: Control
    value: Value
    policy: MovesPolicy
    surprise: Array | None = None
    """How far the value is from where its last change pointed. That of the next date makes a good guess."""
    trend: Array | None = None
    """On a path, that surprise less the next date's."""
    waited: Array | float = 1.0
    """For a moment, the share of each node's cell that is occupied as it comes."""
    keeps_factors: bool = False
    """Whether many dates pass through it."""
    _kept: Factors | None = None

    @classmethod
    def solved(
        cls,
        layout: Layout,
        stack: Stack,
        agent: Control,
        above: tuple[Value, Value],
        surprise: Array | None,
        monitor: Monitor,
    ) -> "KnotSheet":
        """One step of BDF2 back from the values at the two knots `above`, the nearer first.

        Where the value has suddenly stopped changing, the step is taken again with less of the last change, or it
        would overshoot. That is decided node by node, so a knot's solution does not depend on what it is stacked with.
        """
        problem, (later, before) = agent.problem({}), above
        if layout.is_moment:
            return cls._of(layout, stack, agent, *last_moment(problem, later, layout.steps[0], monitor))
        problem = StackedProblem(problem, stack, layout.steps) if stack.count > 1 else problem
        growth, carried, steps = map(stack.by_state, (layout.growth, layout.carried, layout.steps))
        change, shortest = growth * _changes(later, before), float(layout.steps.min())

        def stepped(start: Value, guesses: list[Value]) -> tuple[Value, Policy]:
            given = shortest, guesses, hjb_tolerance(monitor), monitor.max_iterations
            found = implicit_step(problem, start, *given)
            if found := found or implicit_step(problem, start, shortest, [problem.first_guess()], *given[2:]):
                return found
            raise SolveError("not_converged", "the HJB equation did not converge. Give grid.age more points.")

        start = shifted(later, carried * change)
        pointed = shifted(later, np.minimum(carried * 3, 1) * change)
        value, policy = stepped(start, [pointed if surprise is None else shifted(pointed, surprise), later])
        following = difference(value, start) / (1 - carried)
        excess = carried * unsupported(change[0], following, steps * policy.scale)
        if np.count_nonzero(excess):
            start[:2] = shifted(start[:2], -excess)
            value, policy = stepped(start, [value])
        if layout.kept.min() < 1:
            value = shifted(start, stack.by_state(layout.kept) * _changes(value, start))
        return cls._of(layout, stack, agent, value, policy, _changes(value, pointed))

    @classmethod
    def _of(
        cls,
        layout: Layout,
        stack: Stack,
        agent: Control,
        value: Value,
        policy: Policy,
        surprise: Array | None = None,
    ) -> "KnotSheet":
        policy = open_edged(policy)
        assert isinstance(policy, MovesPolicy)
        return cls(layout, stack, agent, value, policy, surprise)

    @property
    def foreseen(self) -> Array | None:
        """The surprise of the date before."""
        return self.surprise if self.trend is None or self.surprise is None else self.surprise + self.trend

    @property
    def parts(self) -> int:
        return PARTS[len(self.stack.single.axes)]

    def _factors(self) -> tuple[Factors, Array]:
        """Those of one of the `parts` of its spans, and one over that part's length, by copy."""
        rates = self.parts / self.layout.spans
        factors = self._kept or self.stack.factors(self.policy.moving, rates)
        self._kept = factors if self.keeps_factors else None
        return factors, rates.reshape(-1, *[1] * len(self.stack.mesh.shape))

    def crossed(self, mass: Array) -> Crossed:
        """The Kolmogorov forward equation, by implicit steps."""
        if self.layout.is_moment:
            return Crossed(mass, 0 * mass, flows.Lump(self.policy, mass[0], self.waited).mass[None])
        (factors, rates), spent, leaving = self._factors(), np.zeros(mass.shape), mass
        for _ in range(self.parts):
            leaving = factors.solve_transposed(leaving * rates)
            spent += leaving
        return Crossed(mass, spent / rates, leaving)

    def expected(self, function: Array, flow: Array | float = 0.0, counted: str | None = None) -> Array:
        """The transpose of `crossed`, by copy: the `function` where agents leave, plus what they collect on the way.

        That is a `flow`, and what their moves add to the rate that is `counted`.
        """
        spec, split = self.agent.spec, self.stack.split
        if self.layout.is_moment:
            lump = flows.Lump(self.policy, np.ones(function.shape[1:]), self.waited)
            return lump.expected(function[0], spec, counted)[None]
        at_once: Array | float = 0.0
        if counted:
            flow, at_once = map(split, flows.tally(spec, counted, self.policy))
        (factors, rates), waits = self._factors(), split(np.full(self.stack.mesh.shape, self.policy.waiting))
        for _ in range(self.parts):
            function = factors.solve((function * rates + flow) * waits)
        return function + at_once

    def expected_of_each(self, functions: Array) -> Array:
        """The same for one knot, and any number of `functions` alone."""
        if len(self.stack.mesh.axes) > 1 or not self.layout.holds or not len(functions):
            return np.reshape([self.expected(each[None]) for each in functions], functions.shape)
        rate = self.parts / float(self.layout.spans[0])
        factors, weights = repeated(self.policy.moving, len(functions), rate), rate * self.policy.waiting
        for _ in range(self.parts):
            functions = factors.solve(functions * weights)
        return functions

    def counted(self, name: str, crossed: Crossed) -> Array:
        """For each knot, what the moves of those who have `crossed` add to one of the spec's `rates`."""
        spec = self.agent.spec
        if self.layout.is_moment:
            return np.array([flows.Lump(self.policy, crossed.entering[0], self.waited).total(spec, name)])
        own = flows.tally(spec, name, self.policy)
        return self.sums(own.while_waiting, crossed.spent) + self.sums(own.on_arrival, crossed.entering)

    def sums(self, array: Array, weights: Array) -> Array:
        """For each knot, that of an `array` on the mesh under those `weights`, which are by copy."""
        if self.stack.count == 1:
            return np.array([np.vdot(array, weights)])
        return np.asarray(np.einsum("kij,kij->k", self.stack.split(array), weights))

    @property
    def waits(self) -> Array:
        """By copy, the share of each node's cell in which agents wait."""
        return self.stack.split(self.policy.waits)
