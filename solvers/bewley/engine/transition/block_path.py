"""An agent of an economy along a path: its inputs from the economy's values, and its means in return."""

from collections.abc import Callable, Collection, Sequence
from copy import copy
from functools import cache

import numpy as np

from bewley.blocks.block import AGE, Block, BlockState, Start, Stepping
from bewley.blocks.landing import Landing
from bewley.engine.transition.checkpoints import sweep_for
from bewley.engine.transition.groups import nearest
from bewley.engine.transition.problem import TransitionProblem
from bewley.engine.transition.sweep import AgentSweep
from bewley.errors import SolveError
from bewley.numerics.arrays import Array
from bewley.numerics.hjb.policy_iteration import hjb_tolerance, implicit_step
from bewley.system.members import Values

# The first floor under income at the borrowing limit, as a share of that income at rest.
_FLOOR = 0.05
# A finite difference in an input is this share of it, or of the least size, which is that of an interest rate.
_NUDGE, _LEAST_SIZE = 1e-6, 1e-2
# A revaluation may stop so small a mass at a bound, such as a tail's end. Its effect on any mean is off by that share.
_NOBODY = 1e-4


class BlockPath:
    """An agent who starts with that `share` of the departure from rest at t = 0, and ends in `terminal`."""

    path: AgentSweep
    landing: Landing
    refusal: SolveError | None = None
    """Why the agent last had no solution at a trial."""
    start: Start

    def __init__(
        self,
        transition: TransitionProblem,
        name: str,
        dates: Array,
        share: float = 1.0,
        terminal: BlockState | None = None,
    ) -> None:
        self.name, self._transition, self._dates, self._share = name, transition, dates, share
        self._steps: list[float] = np.diff(dates).tolist()
        self._member, self._monitor = transition.system.members[name], transition.monitor
        self._terminal, self._is_own = terminal or transition.after.states[name], terminal is None
        self._problem = self._terminal.block.problem()
        self._is_stock = cache(self._terminal.block.spec.is_stock)
        first_floor = min(_FLOOR * self._problem.margin(), np.finfo(float).max)
        self.floor = self._problem.consumption_floor or first_floor

    def sweep(
        self,
        by_step: Values,
        by_date: Values,
        moving: Collection[str],
        news: Values | None,
        tolerance: float = 0.0,
    ) -> bool:
        """Whether the agent has a solution where the names that are `moving` have those values."""
        transition, inputs = self._transition, self._inputs(by_step, by_date, moving)
        if not all(np.isfinite(x).all() for x in inputs.values()):
            return False
        mass = transition.masses[self.name]
        if self._share < 1:
            mass = self._share * mass + (1 - self._share) * self._terminal.mass
        scheme, monitor = transition.backward or implicit_step, self._monitor
        how = Stepping(scheme, self.floor, max(tolerance, hjb_tolerance(monitor)), monitor)
        near, shown = vars(self).get("path"), [0, *nearest(self._dates[:-1], transition.task.snapshots)]
        try:
            is_final = self._is_own and self.name not in transition.dynamics.read
            self.path = sweep_for(self._terminal, self._steps, inputs, shown, is_final=is_final)
            if not self.path.backward(how, near):
                return False
            self.landing = transition.landing(self.name, self.path.states[0], news, self._share)
            before = None if transition.task.initial_distribution else transition.before.states[self.name]
            self.start = self.path.blocks[0].begun(self.path.states[0], mass, before, self.landing)
            self.path.forward(self.start.mass, how)
        except ArithmeticError:
            return False
        except SolveError as error:
            # Other prices may mend it, but only if the agent has a say in them.
            if self.name not in transition.dynamics.read:
                raise self._member.blamed(error) from None
            monitor.tolerate(error)
            self.refusal = self._member.blamed(error)
            return False
        return True

    def apart(self) -> "BlockPath":
        """A copy whose sweeps start from this one's, and leave it as it is."""
        other = copy(self)
        other.path = copy(self.path)
        other.path.states = list(self.path.states)
        return other

    def _inputs(self, by_step: Values, by_date: Values, moving: Collection[str]) -> dict[str, Array]:
        levels, agent = self._member.levels(by_step, moving), self._terminal.block.agent
        dated = (*agent.dated, *agent.spec.bound_fields)
        levels |= {path: self._member.fields[path].fold(by_date) for path in dated if path in levels}
        return {path: np.full(len(self._steps), x) for path, x in levels.items()}

    @property
    def has_moving_nodes(self) -> bool:
        return self._terminal.block.spec.moves_bounds(self.path.inputs)

    @property
    def is_steered(self) -> bool:
        """Whether any input that moves may have `incomes`."""
        return any(map(self._terminal.block.agent.steers, self.path.inputs))

    def incomes(self, by_step: Values, by_date: Values, moving: Collection[str]) -> Array:
        """By input, asset and step: what one more unit of the input adds at once to the mean drift, along the path."""
        # Both sides of the difference are best responses. A date's own policy is one only to the HJB's tolerance.
        still, found = self._mean_drifts(self.path.blocks), []
        for name in moving:
            nudge = _NUDGE * max(float(np.abs(by_step[name]).max()), _LEAST_SIZE)
            inputs = self._inputs({**by_step, name: by_step[name] + nudge}, by_date, moving)
            found.append((self._mean_drifts(self._terminal.block.along(self._steps, inputs)) - still) / nudge)
        return np.array(found)

    def _mean_drifts(self, blocks: Sequence[Block]) -> Array:
        """By asset and step, if those `blocks` had the path's values and distributions."""
        found = []
        for n, block in enumerate(blocks):
            problem, state = block.problem(), self.path.ending(n)
            problem.margin(self.floor)
            flow = problem.response_near(state.value, state.policy).drifting.inflow(state.mass)
            found.append([block.mesh.marginal(flow, axis) @ nodes for axis, nodes in block.mesh.axes.items()])
        return np.transpose(found)

    def flowing(self, n: int) -> BlockState:
        """The state whose flows step `n` reads."""
        is_early = self._transition.reads_early or self._terminal.block.leading_axes
        return self.path.states[n] if is_early else self.path.ending(n)

    def _read(self, name: str, n: int) -> float:
        """A stock at date `n`, as the step before left it; a flow over step `n`, and then at rest."""
        if self._is_stock(name):
            return (self.path.ending(n - 1) if n else self.path.states[0]).mean(name)
        return (self._terminal if n == len(self._steps) else self.flowing(n)).mean(name)

    def means(self, name: str) -> Array:
        """An aggregate, with one value for each date. A lump at t = 0 is spread over the first step."""
        means = np.array([self._read(name, n) for n in range(len(self._dates))])
        means[0] += self.impact(name) / self._steps[0]
        return means

    def by_age(self) -> dict[str, Array]:
        """By step and age, each output's mean among the living. Empty unless cohorts overlap."""
        rows = [state.by_age for state in self.path.states]
        return {name: np.array([row[name] for row in rows]) for name in rows[0] if name != AGE}

    def impact(self, name: str) -> float:
        """What those who act at t = 0 add to an output that counts moves."""
        return self.start.impact(name) if name in self._terminal.block.spec.lumps else 0.0

    def dated(self, by_date: Values, moving: Collection[str]) -> Callable[[int], BlockState]:
        """By date, the agent with that date's own inputs, in place of those of the step that it begins.

        An input that the step's value is bound up with, as tastes are with its unit, stays the step's. All inputs of
        cohorts do, since their choices are for a whole step.
        """
        if self._terminal.block.leading_axes:
            return lambda n: self.path.states[n]
        kept = {
            path: x for path, x in self.path.inputs.items() if self._terminal.block.agent.reads_future(path)
        }
        blocks = self._terminal.block.along(self._steps, self._inputs(by_date, by_date, moving) | kept)

        def state_at(n: int) -> BlockState:
            state = self.path.states[n]
            if self._problem.has_memory:
                return BlockState(blocks[n], state.value, state.policy, state.mass, passage=state.passage)
            problem = blocks[n].problem()
            problem.margin(self.floor)
            return BlockState(blocks[n], state.value, problem.best_response(state.value), state.mass)

        return state_at

    @property
    def moves_parameters(self) -> bool:
        """Whether any input moves that is not a price."""
        return not self._terminal.block.agent.prices.issuperset(self.path.inputs)

    def observed(
        self,
        names: Collection[str],
        state_at: Callable[[int], BlockState] | None,
        *,
        with_figures: bool = True,
    ) -> tuple[dict[str, Array], dict[str, Array]]:
        """Those aggregates and, `with_figures`, each price, aggregate and statistic, at the start of each step.

        They are of the `dated` states, if given. Otherwise a flow is that of the step. One pass finds all, since they
        share a date's choices.
        """
        means, figures = [], []
        self.path.with_figures()
        for n in range(len(self._steps)):
            self._monitor.count("dates")
            state = state_at(n) if state_at else self.path.states[n]
            figures.append(state.figures() if with_figures else {})
            state.block.report.verify(state)
            flowing = state if state_at else self.flowing(n)
            means.append([(state if self._is_stock(name) else flowing).mean(name) for name in names])
        series = {name: np.array([row[name] for row in figures]) for name in figures[0]}
        return dict(zip(names, np.transpose(means), strict=True)), series

    def lower_floor(self) -> bool:
        """Whether the floor under income bound, and can go lower."""
        least = float(self.path.margins.min())
        if not 0 < least < self.floor or self._problem.consumption_floor:
            return False
        self.floor = least / 2
        return True

    def require_sound(self) -> None:
        """Refuse a path on which the poorest cannot consume, or a number is one that the agent cannot have."""
        path, mass, spec = self.path, self._transition.masses[self.name], self._terminal.block.spec
        try:
            if path.margins.min() < 0 or (path.margins.min() == 0 and not self._problem.consumption_floor):
                raise self.starved()
            self.landing.require_repayable(mass, spec.limit_of)
            if (caught := self.landing.below(mass)) > _NOBODY and self._member.revaluation:
                message = f"it takes a mass of {caught:.3g} below the lowest wealth that is allowed."
                raise SolveError.at("revaluation", message, "no_solution")
        except SolveError as error:
            raise self._member.blamed(error) from None
        for field, levels in path.inputs.items():
            for level in (levels.min(), levels.max()) if field not in spec.free_on_paths else ():
                try:
                    self._member.moved(spec, {field: level})
                except SolveError as error:
                    raise SolveError("no_solution", f"along the path, {error}", error.errors) from None

    def starved(self) -> SolveError:
        margins = self.path.margins
        dates = self._dates[:-1][margins <= 0]
        when = f"t = {dates[0]:.6g}"
        if len(dates) > 1:
            when += f" to t = {dates[-1]:.6g} ({len(dates)} dates)"
        cause = "the lowest income does not cover the interest at this limit"
        advice = "Tighten the limit, or make the shock smaller."
        if self.has_moving_nodes:
            cause, advice = (
                "those at the limit cannot repay as fast as it tightens",
                "Tighten it more slowly.",
            )
        message = f"at {when}, {cause}: what is left to consume falls to {margins.min():.3g}. {advice}"
        return SolveError.at(next(iter(self._terminal.block.spec.bound_fields), ()), message, "no_solution")
