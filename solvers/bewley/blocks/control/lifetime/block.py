"""The overlapping cohorts of a control agent with a lifetime, and their passage through one step in time."""

import math
from dataclasses import dataclass
from functools import cache, cached_property
from typing import ClassVar, cast

import numpy as np

from bewley.blocks.agent import Behaviour
from bewley.blocks.ages import AgedBlock, AgedState, Renewal
from bewley.blocks.block import BlockState, Start, Stepping
from bewley.blocks.control.flows import Lump, tally
from bewley.blocks.control.lifetime.agent import LifePlan, Lifetime, LifetimeStage
from bewley.blocks.control.lifetime.sheets import Crossed, KnotSheet
from bewley.blocks.landing import Landing, LandingByAge
from bewley.blocks.stages import AgedPolicy
from bewley.errors import SolveError
from bewley.numerics.arrays import Array, Indices
from bewley.numerics.grids.values import Value
from bewley.numerics.hjb.policy_iteration import TIGHTER
from bewley.runtime.progress import Monitor

# A date holds about so many arrays for each node of each age: its policy, its moves and its passage.
_ARRAYS_A_NODE = 28


@dataclass
class CohortStep:
    """What becomes of all cohorts in one step. Arrays are by stage, from birth."""

    crossed: list[Crossed]
    """For each sheet of the plan."""
    leaving: Array
    sizes: Array
    """The factor on each stage's masses, which for the newborn are those of one entrant."""

    @cached_property
    def later(self) -> Array:
        """The mass at the next date."""
        return np.asarray((self.leaving[:-1].T * self.sizes[:-1]).T)


def _crossing(plan: LifePlan, cohorts: Array, *, is_one_life: bool = False) -> list[Crossed]:
    """Take the `cohorts`, by stage, through theirs in place. If it `is_one_life`, each is the last one's survivors."""
    found, stage = [], 0
    for sheet in reversed(plan.sheets):
        rows = sheet.layout.stages
        if is_one_life and rows[0] > stage:
            cohorts[stage + 1], stage = cohorts[stage], stage + 1
        found.append(crossed := sheet.crossed(cohorts[rows]))
        cohorts[rows] = crossed.leaving
    return found[::-1]


class LifetimeState(AgedState[LifetimeStage]):
    """Its `mass` is that of the cohorts as a step begins. All means are read off their `turnover` in that step."""

    block: "LifetimeBlock"
    policy: LifePlan

    def __init__(self, block: "LifetimeBlock", plan: LifePlan) -> None:
        self.block, self.policy, self.later, self.margin, self.passage = block, plan, None, np.inf, None
        self._figures, self.profiles = {}, {}
        self._turned: tuple[Array, CohortStep] | None = None
        self.is_at_rest = False
        self.totals: dict[str, Array] = {}
        """What the report has read of its turnover."""

    @cached_property
    def entrants(self) -> Array:
        return self.block.agent.entrants(self.policy.values[:, 0])

    @property
    def born(self) -> Array:  # type: ignore[override]
        """The distribution of those who are born in its step, once that is over."""
        first = self.turnover.leaving[0]
        return np.asarray(first / (first.sum() or 1.0))

    @property
    def turnover(self) -> CohortStep:
        if self._turned is None or self._turned[0] is not self.mass:
            cohorts = np.concatenate([self.entrants[None], self.mass])
            crossed, sizes = _crossing(self.policy, cohorts), np.ones(len(cohorts))
            sizes[0] = self.block.births(cohorts[0], self.mass.sum() - cohorts[1:-1].sum())
            self.settle(self.mass, CohortStep(crossed, cohorts, sizes), is_at_rest=False)
        assert self._turned
        return self._turned[1]

    def settle(self, mass: Array, turnover: CohortStep, *, is_at_rest: bool) -> None:
        self.mass, self._turned, self.is_at_rest = mass, (mass, turnover), is_at_rest
        self._figures, self.totals = {}, {}

    @property
    def nodes(self) -> dict[str, Array]:
        return self.mesh.variables()

    @property
    def footprint(self) -> int:
        return _ARRAYS_A_NODE * self.mass.size

    @cached_property
    def population(self) -> Array:
        return np.asarray(self.mass.sum(axis=0))

    def landing_from(self, before: BlockState, places: "dict[str, Array]") -> Landing:  # type: ignore[override]
        return LandingByAge(
            [before.mesh] * len(self.policy.values[0, 1:]), [self.mesh] * len(before.mass), places
        )

    def under(self, block: AgedBlock[LifetimeStage]) -> "LifetimeState":
        assert isinstance(block, LifetimeBlock)
        return LifetimeState(block, self.policy)

    def ending(self, mass: Array, later: BlockState) -> BlockState:
        """The `later` date has that mass's turnover already, and its stocks too unless its `means` differ."""
        following = lives(later)
        if following._turned is None or following._turned[0] is not mass or following.is_at_rest:
            return super().ending(mass, later)
        if self.block.agent.reads_as(following.block.agent.spec):
            return later
        state = following.under(self.block)
        state.settle(mass, following.turnover, is_at_rest=False)
        return state

    def shed(self, *, keeps_figures: bool = True) -> None:
        self.block.report.verify(cast(BlockState, self))
        super().shed(keeps_figures=keeps_figures)
        self._turned, self.mass = None, np.zeros(0)


def lives(state: Behaviour | BlockState) -> LifetimeState:
    assert isinstance(state, LifetimeState)
    return state


class LifetimeBlock(AgedBlock[LifetimeStage]):
    agent: Lifetime
    effort: ClassVar = 8.0  # an implicit step iterates, where the endogenous grid method does not

    def births(self, survivors: Array, lost: float) -> float:
        """In a step in which the mass `lost` leaves, and each entrant leaves those `survivors`."""
        if self.agent.renewal is Renewal.AT_RATE:
            return self.agent.birth_rate(self.inputs) * self.agent.step
        if not survivors.sum() > 0:
            message = "every entrant exits at once, and so would each replacement."
            raise SolveError.at("entry", message, "no_solution")
        return float(lost / survivors.sum())

    def warm_start(self, near: BlockState) -> Value | None:  # type: ignore[override]
        """Each knot's `surprise`, if the knots and the nodes are as many."""
        sheets, shape = lives(near).policy.sheets, (1 + len(self.agent.spec.claims), *self.mesh.shape)
        if near.mesh.shape != self.mesh.shape or len(sheets) != sum(map(len, self.agent.layouts.knots)):
            return None
        return np.array([np.zeros(shape) if sheet.surprise is None else sheet.surprise for sheet in sheets])

    def steady_state(self, warm: Value | None, monitor: Monitor) -> LifetimeState:
        state = LifetimeState(self, self.agent.plan_at_rest(iter(() if warm is None else warm), monitor))
        cohorts = np.empty(state.policy.values.shape[1:])
        cohorts[0] = state.entrants
        crossed = _crossing(state.policy, cohorts, is_one_life=True)
        turnover = CohortStep(crossed, cohorts, np.full(len(cohorts), self.births(cohorts[:-1], 1.0)))
        state.settle(turnover.later, turnover, is_at_rest=True)
        return state

    def backward(self, later: BlockState, step: float, guesses: list[Value], how: Stepping) -> BlockState:
        plan, monitor = lives(later).policy, how.monitor
        if plan.is_stationary and self.agent.plans_as(plan.sheets[0].agent.spec):
            return LifetimeState(self, self.agent.unchanged(plan, monitor))
        with monitor.roughly(how.tolerance / TIGHTER):
            return LifetimeState(self, self.agent.plan_before(plan, monitor))

    def forward(self, state: BlockState, step: float, tolerance: float) -> Array:
        return lives(state).turnover.later

    def with_births(self, state: AgedState[LifetimeStage]) -> Array:
        mass = lives(state).turnover.later.copy()
        if self.agent.renewal is Renewal.REPLACED:
            mass[0] = state.mass[0].sum() * state.born
        return mass

    def aged(self, policy: AgedPolicy[LifetimeStage], mass: Array) -> Array:
        assert isinstance(policy, LifePlan)
        cohorts = np.concatenate([0 * mass[:1], mass])
        _crossing(policy, cohorts)
        return cohorts[:-1]

    def aggregate(self, name: str, state: BlockState) -> float:
        return self.report.mean(name, state) if name == "z" else super().aggregate(name, state)

    def output(self, name: str, state: BlockState) -> Array:
        return self.report.output(name, state)

    def begun(self, first: BlockState, mass: Array, before: BlockState | None, landing: Landing) -> Start:
        """Each cohort meets the new policy of the age that it has just passed, so that without news nobody acts."""
        landed = landing.moved(mass)
        if not self.agent.spec.has_instant_moves:
            return Start(landed)
        waited, lumps, settled = np.ones(mass.shape), list[Lump](), landed.copy()
        if before:
            waits = np.ones(mass.shape)
            for sheet, rows, own in _passed(lives(before).policy):
                waits[rows] = sheet.waits[own]
            if_full = landing.moved(np.divide(mass, waits, out=mass.copy(), where=waits > 0))
            np.divide(landed, if_full, out=waited, where=if_full > 0)
        for sheet, rows, own in _passed(lives(first).policy):
            given = np.zeros((2, sheet.stack.count, *self.mesh.shape))
            given[0, own], given[1, own] = landed[rows], waited[rows]
            lumps.append(Lump(sheet.policy, *sheet.stack.joined(given)))
            settled[rows] = sheet.stack.split(lumps[-1].mass)[own]
        if self.agent.renewal is Renewal.REPLACED and (lost := landed.sum() - settled.sum()) > 0:
            first.mass = landed
            settled[0] += lost * lives(first).born

        def impact(name: str) -> float:
            whole = sum(each.total(self.agent.spec, name) for each in lumps)
            return whole + (_parts_of_cohorts(lives(before), lives(first), name) if before else 0.0)

        return Start(settled, cache(impact))


def _parts_of_cohorts(before: LifetimeState, first: LifetimeState, name: str) -> float:
    """What a lump of whole cohorts misses of the rate `name`, where the age for a move falls.

    A cohort stands for a whole step of ages, and only those of them that lie between the old age and the new one move.
    """

    def beyond(state: LifetimeState, age: float) -> float:
        """The part of the nearest cohort that is past that age while the cohort is not; or minus the reverse."""
        agent, turnover = state.block.agent, state.turnover
        for sheet, crossed in zip(state.policy.sheets, turnover.crossed, strict=True):
            for row, knot in enumerate(sheet.layout.knots):
                if knot.span and knot.stage and math.isclose(knot.low, age):
                    made = sheet.sums(tally(agent.spec, name, sheet.policy).on_arrival, crossed.entering)[row]
                    return float(made * turnover.sizes[knot.stage] * (knot.stage - age / agent.step))
        return 0.0

    old, new = before.block.agent.move_ages, first.block.agent.move_ages
    pairs = zip(old, new, strict=True) if len(old) == len(new) else ()
    return sum(beyond(first, now) - beyond(before, was) for was, now in pairs if now < was)


def _passed(plan: LifePlan) -> list[tuple[KnotSheet, Indices, Indices]]:
    """The sheets whose policies end a stage, each with the cohorts that have just left it, and their knots in it."""
    found, is_left = [], np.arange(len(plan.values[0])) < len(plan.values[0]) - 1
    for sheet in (sheet for sheet in plan.sheets if sheet.layout.holds):
        if len(own := np.flatnonzero(is_left[sheet.layout.stages])):
            found.append((sheet, sheet.layout.stages[own], own))
        is_left[sheet.layout.stages] = False
    return found
