"""A control agent with a lifetime: its plan for all ages, at rest and at one date of a path."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache
from itertools import pairwise

import numpy as np

from bewley.blocks.agent import Ahead, Inputs
from bewley.blocks.ages import Mortal, Renewal, Timing
from bewley.blocks.control.agent import Control
from bewley.blocks.control.entry import entrants_of
from bewley.blocks.control.formulation import Formulation
from bewley.blocks.control.horizon import terminal_value
from bewley.blocks.control.lifetime.schedule import Knot, Outline, cohort_ages, schedule
from bewley.blocks.control.lifetime.sheets import KnotSheet, Layout
from bewley.blocks.stages import AgedPolicy, Stage
from bewley.errors import SolveError
from bewley.numerics.arrays import Array, Numeric
from bewley.numerics.formulas.breaks import distinct
from bewley.numerics.formulas.memo import Memo
from bewley.numerics.formulas.over_ages import age_thresholds
from bewley.numerics.formulas.parser import Formula
from bewley.numerics.grids.mesh import Mesh, node_velocities
from bewley.numerics.grids.values import Value
from bewley.numerics.hjb.problem import Problem
from bewley.numerics.hjb.stacked import Stack, most_copies, stack_of
from bewley.runtime.progress import Monitor
from bewley.specs.control import AGE, ControlSpec

# Each age at which a formula jumps adds up to three solves to every life.
_MOST_BREAKS = 200
# The fields that no plan depends on.
_PASSIVE = ("means", "entry")
# The errors that a stage's own problem causes.
_OF_A_STAGE = ("invalid_spec", "no_solution", "not_converged")


@dataclass(slots=True)
class LifetimeStage(Stage):
    """Its `value` is that at its youngest knot, and its `controls` those under which it ends."""

    before: Value
    """The value at the knot above that."""
    sheets: list[KnotSheet]
    """From the oldest knot on. On a path they have other stages' knots too."""


class LifePlan(AgedPolicy[LifetimeStage]):
    """The policies of all ages at one date. Its `stages` are those of the living, without that of the newborn.

    Attributes:
        sheets: in the order in which they were solved.
        values, befores: (rows of a value, stage from birth, *mesh.shape), as in a `LifetimeStage`.
    """

    def __init__(
        self, sheets: list[KnotSheet], values: Array, befores: Array, *, is_stationary: bool = False
    ) -> None:
        self.sheets, self.values, self.befores, self.is_stationary = sheets, values, befores, is_stationary
        self.error = max(sheet.policy.error for sheet in sheets)
        self._stacked = {}
        self.restacked: LifePlan | None = None
        """At rest: the same plan in stacks, through which the cohorts of a date pass far sooner."""

    @cached_property
    def stages(self) -> list[LifetimeStage]:  # type: ignore[override]
        own: list[list[KnotSheet]] = [[] for _ in self.values[0]]
        for sheet in self.sheets:
            for stage in sheet.layout.stages:
                own[stage].append(sheet)
        return [_stage(k, own[k], self.values[:, k], self.befores[:, k]) for k in range(1, len(own))]

    @cached_property
    def value(self) -> Value:
        return np.ascontiguousarray(self.values[:, 1:])


def _stage(index: int, sheets: list[KnotSheet], value: Value, before: Value) -> LifetimeStage:
    last = next(sheet for sheet in sheets if sheet.layout.holds)
    stack, row = last.stack, last.layout.stages.tolist().index(index)
    controls = {name: stack.split(x)[row] for name, x in last.policy.controls.items()}
    return LifetimeStage(
        stack.single, value, controls, (), max(x.policy.error for x in sheets), before, sheets
    )


class _AtAges(Control):
    def __init__(
        self, spec: ControlSpec, mesh: Mesh, age: Numeric, velocities: dict[str, Array | float], memo: Memo
    ) -> None:
        super().__init__(spec, mesh, time={AGE: age})
        self._velocities = velocities
        self._formulation = Formulation(spec, self.parameters, velocities, memo)


class Layouts:
    """Those of one `schedule`."""

    def __init__(self, knots: list[list[Knot]]) -> None:
        self.knots, self._together = knots, dict[int, list[Layout]]()

    @cached_property
    def alone(self) -> list[list[Layout]]:
        """By stage, one for each knot."""
        return [[Layout([knot]) for knot in stage] for stage in self.knots]

    def together(self, most: int) -> list[Layout]:
        """For one date, with up to so many knots in each: the first of every stage, then the second, and so on."""
        if most not in self._together:
            found = self._together[most] = []
            for depth in range(max(map(len, self.knots))):
                knots = [stage[depth] for stage in self.knots if len(stage) > depth]
                found += [Layout([knot]) for knot in knots if knot.is_moment]
                others = [knot for knot in knots if not knot.is_moment]
                count = -(-len(others) // most)
                ends = [k * len(others) // max(count, 1) for k in range(count + 1)]
                found += [Layout(others[low:high]) for low, high in pairwise(ends)]
        return self._together[most]


@lru_cache(maxsize=32)
def _layouts(life: Outline) -> Layouts:
    return Layouts(schedule(life))


class Lifetime(Mortal[ControlSpec, LifetimeStage]):
    """Its `ages` are those of the cohorts at one date, each half a step from a whole one: see `schedule`.

    So the stage of the `age` -1 takes the newborn to the first of them.
    """

    def __init__(self, spec: ControlSpec, mesh: Mesh, ahead: "Ahead[Lifetime] | None" = None) -> None:
        super().__init__(spec, mesh)
        assert spec.age_grid
        self.length, self.step = (
            spec.age_grid.length,
            spec.age_grid.length / max(spec.age_grid.steps * mesh.pace, 1),
        )
        self.ages = cohort_ages(self.length, self.step)
        self.spans = np.full(len(self.ages), self.step)
        moving = node_velocities(mesh, ahead.agent.mesh, ahead.step) if ahead else ()
        self._velocities = {name: x for name, x in zip(mesh.axes, moving, strict=False) if np.ndim(x)}
        is_alike = ahead and ahead.agent.spec.definitions == spec.definitions
        self._formulas: dict[str, Formula] = ahead.agent._formulas if ahead and is_alike else spec.formulas()
        self._memos: dict[int, Memo] = ahead.agent._memos if ahead else {}
        self._ageless: Control | None = None
        self.rates: list[str] = ahead.agent.rates if ahead else spec.rates
        self.is_stock: Callable[[str], bool] = ahead.agent.is_stock if ahead else cache(spec.is_stock)

    @property
    def renewal(self) -> Renewal:
        return Renewal.AT_RATE if self.spec.has_own_entry else Renewal.REPLACED

    @property
    def timing(self) -> Timing:
        return Timing(order=2)

    def birth_rate(self, inputs: Inputs) -> float:
        assert self.spec.entry and self.spec.entry.rate is not None
        return self.spec.number(self.spec.entry.rate)

    def breaks_of(self, formulas: list[Formula]) -> tuple[float, ...]:
        """The ages at which any of them jumps, for all who have one z and regime."""
        by_state = {name: x for name, x in self.mesh.variables().items() if name not in self.mesh.axes}
        known: dict[str, Numeric] = {**self.spec.parameters, **by_state}
        found = distinct(
            (x for each in formulas for x in age_thresholds(each, known, self.length)), self.length
        )
        if len(found) > _MOST_BREAKS:
            message = f"formulas jump at {len(found)} different ages; the limit is {_MOST_BREAKS}."
            raise SolveError.at("lifetime", message, "too_large")
        return found

    def breaks_in_mean(self, name: str) -> tuple[float, ...]:
        formula = self.spec.formula(self.spec.means[name])
        return self.breaks_of([formula]) if AGE in formula.compared else ()

    @cached_property
    def _steering(self) -> list[Formula]:
        """The formulas in age that its HJB equation reads."""
        own = self._formulas.items()
        return [x for path, x in own if AGE in x.names and not path.startswith((*_PASSIVE, "terminal"))]

    def plans_as(self, other: ControlSpec) -> bool:
        """Whether that spec differs from its own only in what no plan depends on, such as the rate of births."""
        own = self.spec
        if any(
            x is not vars(other)[name]
            for name, x in vars(own).items()
            if name not in ("parameters", *_PASSIVE)
        ):
            return False
        changed = {name for name, x in own.parameters.items() if x != other.parameters[name]}
        return all(
            path.startswith(_PASSIVE) or changed.isdisjoint(x.names) for path, x in self._formulas.items()
        )

    def reads_as(self, other: ControlSpec) -> bool:
        """Whether that spec has the same `means`, at the same parameters."""
        own = self.spec
        read = (name for x in own.means.values() for name in own.formula(x).names & own.parameters.keys())
        is_alike = own.means == other.means and own.definitions == other.definitions
        return is_alike and all(own.parameters[name] == other.parameters[name] for name in read)

    @cached_property
    def breaks(self) -> tuple[float, ...]:
        return self.breaks_of(self._steering)

    @cached_property
    def move_ages(self) -> tuple[float, ...]:
        """The `breaks` at which an instant move becomes possible or ceases to be."""
        instant = (x.move for x in self.spec.moves if x.move.rate is None) if self.breaks else ()
        return self.breaks_of([self.spec.formula(move.when) for move in instant if move.when is not None])

    @cached_property
    def layouts(self) -> Layouts:
        spec, valued = self.spec, self.spec.formula(self.spec.terminal or 0.0).names
        has_deadlines = any(option.rate is None for option in spec.options.values())
        steered = (
            name for name, x in spec.states.items() if spec.formula(x.drift).names & spec.controls.keys()
        )
        runs_out = not valued.issuperset(steered)
        return _layouts(
            Outline(self.length, self.step, self.breaks, spec.has_instant_moves, has_deadlines, runs_out)
        )

    def at_ages(self, ages: Numeric, mesh: Mesh, slot: int = -1) -> Control:
        """The agent on the `mesh` of a stack. Those with one `slot` share what has not changed."""
        return _AtAges(self.spec, mesh, ages, self._velocities, self._memos.setdefault(slot, Memo()))

    def problem(self, inputs: Inputs, age: int = 0) -> Problem:
        return self.at_ages(float(self.ages[age]), self.mesh).problem(inputs)

    @cached_property
    def terminal(self) -> Value:
        """The end of life is an exit, after which no claim pays."""
        spec, nothing = self.spec, dict.fromkeys(self.spec.claims, 0.0)

        def worked_out() -> Value:
            value = terminal_value(spec, self.mesh, {AGE: self.length, **nothing})
            return np.concatenate([value, np.zeros((len(nothing), *self.mesh.shape))])

        formula, memo = spec.formula(spec.terminal or 0.0), self._memos.setdefault(-1, Memo())
        return memo.reused("terminal", (self.mesh, formula), formula.names, spec.parameters, worked_out)

    def _solved(
        self,
        layout: Layout,
        stack: Stack,
        above: tuple[Value, Value],
        surprise: Array | None,
        slot: int,
        monitor: Monitor,
    ) -> KnotSheet:
        monitor.count("ages")
        is_alone = stack.count == 1
        agent = (is_alone and self._ageless) or self.at_ages(layout.ages_on(stack), stack.mesh, slot)
        try:
            sheet = KnotSheet.solved(layout, stack, agent, above, surprise, monitor)
        except SolveError as error:
            if not is_alone or error.code not in _OF_A_STAGE:
                raise
            where = f" This is at age {layout.ages[0]:.4g}."
            raise SolveError(error.code, error.detail + where, error.errors) from None
        # A search is checked once in each problem, so only a closed form may serve other ages.
        if is_alone and not self._steering and agent.tabulated.has_closed_form:
            self._ageless = agent
        return sheet

    def step_back(
        self, age: int, later: LifetimeStage | None, inputs: Inputs, monitor: Monitor
    ) -> LifetimeStage:
        return self._stage_before(age + 1, later, iter(()), monitor)

    def _stage_before(
        self, index: int, later: LifetimeStage | None, surprises: Iterator[Array], monitor: Monitor
    ) -> LifetimeStage:
        value, before = (later.value, later.before) if later else (self.terminal, self.terminal)
        sheets, stack = list[KnotSheet](), stack_of(self.mesh, 1)
        for layout in self.layouts.alone[index]:
            is_alike = later and math.isclose(layout.growth[0], later.sheets[-1].layout.growth[0])
            surprise = next(surprises, later.sheets[-1].surprise if later and is_alike else None)
            sheets.append(self._solved(layout, stack, (value, before), surprise, -1, monitor))
            value, before = sheets[-1].value, value
        _tell_moments(sheets)
        return _stage(index, sheets, value, before)

    def plan_at_rest(self, surprises: Iterator[Array], monitor: Monitor) -> LifePlan:
        """The `surprises` of a plan at nearby prices, if there is one, start each knot's iteration."""
        stages = list[LifetimeStage]()
        for index in reversed(range(len(self.ages) + 1)):
            stages.append(self._stage_before(index, stages[-1] if stages else None, surprises, monitor))
        values = np.stack([stage.value for stage in stages[::-1]], axis=1)
        befores = np.stack([stage.before for stage in stages[::-1]], axis=1)
        return LifePlan(
            [sheet for stage in stages for sheet in stage.sheets], values, befores, is_stationary=True
        )

    def plan_before(self, later: LifePlan, monitor: Monitor) -> LifePlan:
        """Each stage steps back from the next stage of the `later` date. They are solved in stacks."""
        last, sheets = self.terminal[:, None], list[KnotSheet]()
        values, befores = (np.concatenate([x[:, 1:], last], axis=1) for x in (later.values, later.befores))

        def solve(layout: Layout, slot: int) -> None:
            stack, rows = stack_of(self.mesh, len(layout.knots)), layout.stages
            above = values[:, rows]
            given = stack.joined(above), stack.joined(befores[:, rows])
            near = later.sheets[slot] if 0 <= slot < len(later.sheets) else None
            near = near if near and np.array_equal(near.layout.stages, rows) else None
            sheets.append(
                sheet := self._solved(layout, stack, given, near.foreseen if near else None, slot, monitor)
            )
            if near and near.surprise is not None and sheet.surprise is not None:
                sheet.trend = sheet.surprise - near.surprise
            values[:, rows], befores[:, rows] = stack.split(sheets[-1].value), above

        most = 1 if self.spec.claims else most_copies(self.mesh)
        for slot, layout in enumerate(self.layouts.together(most)):
            try:
                solve(layout, slot)
            except SolveError as error:
                if len(layout.knots) == 1 or error.code not in _OF_A_STAGE:
                    raise
                for knot in layout.knots:  # alone, the one that fails can say where
                    solve(Layout([knot]), -1)
        _tell_moments(sheets)
        return LifePlan(sheets, values, befores)

    def unchanged(self, rest: LifePlan, monitor: Monitor) -> LifePlan:
        """The plan of a date from which all is as at `rest`."""
        if rest.restacked is None:
            plan = self.plan_before(rest, monitor)
            plan.values, plan.befores, plan.is_stationary = rest.values, rest.befores, True
            plan.restacked = rest.restacked = plan
            for sheet in plan.sheets:
                sheet.keeps_factors = True
        return rest.restacked

    def entrants(self, value: Value) -> Array:
        """Their distribution before any move, where they have that `value`."""
        known: dict[str, Numeric] = {**self.spec.parameters, **self.mesh.variables(), AGE: 0.0}
        known.update(zip(self.spec.claims, value[2:], strict=True))
        found = entrants_of(self.spec, self.mesh, known, self._memos.setdefault(-1, Memo()))
        assert found
        return found.births

    def newborn(self, first: LifetimeStage) -> Array:
        """The `first` stage is that of the `age` -1."""
        return self.entrants(first.value)

    def step_forward(self, stages: list[LifetimeStage], age: int, mass: Array) -> tuple[Array, Array]:
        """At rest."""
        survivors = mass[None]
        for sheet in reversed(stages[age].sheets):
            survivors = sheet.crossed(survivors).leaving
        return mass, survivors[0]

    def step_expected(self, stages: list[LifetimeStage], age: int, functions: Array) -> Array:
        """At rest."""
        for sheet in stages[age].sheets:
            functions = sheet.expected_of_each(functions)
        return functions


def _tell_moments(sheets: list[KnotSheet]) -> None:
    """Give each the cells that the knot before it in its stage has left occupied."""
    for index, moment in enumerate(sheets):
        for sheet in sheets[index + 1 :] if moment.layout.is_moment else ():
            if (
                len(rows := np.flatnonzero(sheet.layout.stages == moment.layout.stages[0]))
                and sheet.layout.holds
            ):
                moment.waited = sheet.waits[rows[0]]
                break
