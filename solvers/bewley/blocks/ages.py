"""The block of agents with a finite life, whose arrays have age as their first axis.

A model supplies one step of age, as a `Mortal`. The block marches it: back from the end of life and forward from birth
at rest, and along each cohort's life on a path (Auerbach and Kotlikoff 1987).
"""

import math
from abc import abstractmethod
from collections.abc import Iterator, Mapping
from enum import Enum, auto
from functools import cached_property
from types import MappingProxyType
from typing import ClassVar, Generic, NamedTuple, TypeVar, cast

import numpy as np

from bewley.blocks.agent import Agent, Behaviour, Inputs
from bewley.blocks.block import AGE, Block, BlockState, Stepping, overlaps
from bewley.blocks.landing import Landing, LandingByAge, Staying
from bewley.blocks.stages import AgedPolicy, AnyStage
from bewley.numerics.arrays import Array
from bewley.numerics.grids.values import Value
from bewley.numerics.hjb.problem import Problem
from bewley.runtime.progress import Monitor, pulse
from bewley.specs import Spec

_Spec = TypeVar("_Spec", bound=Spec, covariant=True)
# A count of steps that is this near to a whole number is one.
_ROUNDING = 1e-6


class Renewal(Enum):
    """How many are born."""

    PER_HEAD = auto()
    """As many at every date. The mass is scaled to 1, so that means are per head."""
    REPLACED = auto()
    """As many as leave, so that the mass stays 1."""
    AT_RATE = auto()
    """At the agent's `birth_rate`. The mass moves, and means are totals."""


class Timing(NamedTuple):
    """How an agent's steps of age err, for whoever extrapolates from two lengths of them."""

    order: int = 1
    parts: int = 1
    """The equal substeps in each."""


def steps_of_age(length: float, count: float) -> tuple[Array, Array]:
    """The `ages` and `spans` of a life of `count` equal steps. If that is not a whole number, the last is cut short.

    So lives of any lengths can share one calendar.
    """
    whole = max(math.ceil(count - _ROUNDING), 1)
    if abs(count - whole) <= _ROUNDING:
        return np.arange(whole) * length / whole, np.full(whole, length / whole)
    ages = np.arange(whole) * length / count
    return ages, np.diff(ages, append=length)


class Mortal(Agent[_Spec], Generic[_Spec, AnyStage]):
    """An agent whose problem changes with age, and ends: what a model with a finite life writes.

    It sets its `ages` and `spans`, both of the shape (ages,), whose number `mesh.pace` scales. An `age` that is passed
    to a method is an index into them. A cohort's mass has the shape of the mesh. Where cohorts overlap, the two are
    `steps_of_age`, and a stage's distribution is that with which its cohort enters it.
    """

    ages: Array
    """At which its stages are solved, from 0. For a problem with a horizon they are dates."""
    spans: Array
    """The time for which each stage holds."""

    @property
    def renewal(self) -> Renewal:
        return Renewal.PER_HEAD

    @property
    def timing(self) -> Timing:
        return Timing()

    def birth_rate(self, inputs: Inputs) -> float:
        """Per unit of time. Only `Renewal.AT_RATE` reads it."""
        return 1.0

    @abstractmethod
    def problem(self, inputs: Inputs, age: int = 0) -> Problem:
        """The HJB equation at that `age`, which `step_back` may solve by a scheme of its own."""

    def step_back(self, age: int, later: AnyStage | None, inputs: Inputs, monitor: Monitor) -> AnyStage:
        """The stage of that `age`, at the prices `inputs`.

        `later` is the stage of the next age, which on a path is the next date's. It is None at the end of life.
        A model that solves all ages at once writes `plan` and `date_back` in place of this.
        """
        raise NotImplementedError

    @abstractmethod
    def newborn(self, first: AnyStage) -> Array:
        """The distribution at birth, on the nodes of the `first` stage."""

    def step_forward(self, stages: list[AnyStage], age: int, mass: Array) -> tuple[Array, Array]:
        """For a cohort that enters a stage as `mass`: the distribution that stands for the stage, and its survivors."""
        survivors = mass
        for move in stages[age].moves:
            survivors = move(survivors)
        return mass, survivors

    def step_expected(self, stages: list[AnyStage], age: int, functions: Array) -> Array:
        """The transpose of `step_forward`: from each node, the expectation at the next age of each of the `functions`.

        They are stacked along a first axis, and count as 0 for those who leave.
        """
        for move in reversed(stages[age].moves):
            functions = move.expected(functions)
        return functions

    def lifetime(self, inputs: Inputs, monitor: Monitor) -> list[AnyStage]:
        """The stages of a whole life at those prices, by backward induction."""
        stages, later = list[AnyStage](), None
        for age in reversed(range(len(self.ages))):
            later = self.step_back(age, later, inputs, monitor)
            stages.append(later)
        return stages[::-1]

    # All ages at once. A model overrides these where that is faster than one by one.

    def plan(self, inputs: Inputs, monitor: Monitor) -> AgedPolicy[AnyStage]:
        """At rest."""
        return AgedPolicy(self.lifetime(inputs, monitor), is_stationary=True)

    def date_back(
        self, later: AgedPolicy[AnyStage], inputs: Inputs, monitor: Monitor
    ) -> AgedPolicy[AnyStage]:
        """On a path, each age steps back from the next age of the `later` date."""
        following = [*later.stages[1:], None]
        return AgedPolicy([self.step_back(age, x, inputs, monitor) for age, x in enumerate(following)])

    def one_cohort(self, policy: AgedPolicy[AnyStage], born: Array) -> tuple[Array, Array]:
        """At rest, for those who are `born`: the distribution of each stage, and those who reach the end of life."""
        cohorts, mass = np.empty((len(self.ages), *born.shape)), born
        for age in range(len(cohorts)):
            pulse()
            cohorts[age], mass = self.step_forward(policy.stages, age, mass)
        return cohorts, mass

    def cohorts_forward(self, policy: AgedPolicy[AnyStage], mass: Array) -> Array:
        """The survivors of each age of the `mass` but the last."""
        survivors = np.empty(mass[:-1].shape)
        for age in range(len(survivors)):
            survivors[age] = self.step_forward(policy.stages, age, mass[age])[1]
        return survivors


class AgedState(BlockState, Generic[AnyStage]):
    """One cohort at each age.

    The `mass` has the shape (ages, *mesh.shape), with each age on the nodes of its own stage, and sums to 1 unless
    births come at a rate. Outputs have that shape too. The `population` pools all ages on the block's mesh.
    """

    block: "AgedBlock[AnyStage]"
    policy: AgedPolicy[AnyStage]  # type: ignore[assignment]  # No one generator moves all ages.
    cohorts: Array
    """At rest: the mass for each person born, so that each age's sums to the share that is still alive."""
    leavers: Array
    """At rest, in that unit: those who reach the end of life."""
    _means: Mapping[str, float] = MappingProxyType({})
    """Once it is shed."""

    def __init__(self, block: "AgedBlock[AnyStage]", policy: AgedPolicy[AnyStage], born: Array) -> None:
        self.block, self.policy, self.later, self.margin = block, policy, None, math.inf
        self.born = born
        """The distribution of its own newborn."""
        self.next_born = born
        """That of the next date's."""
        self._figures: dict[str, float] = {}
        self.sums: dict[str, Array] = {}
        """What its report has worked out by age."""
        self.profiles: dict[str, Array] = {}

    def __copy__(self) -> "AgedState[AnyStage]":
        """Another date with the choices of a steady state. What was worked out from the mass is not shared."""
        return self.under(self.block)

    @property
    def stages(self) -> list[AnyStage]:
        return self.policy.stages

    @cached_property
    def value(self) -> Value:  # type: ignore[override]
        return self.policy.value

    @property
    def nodes(self) -> dict[str, Array]:
        return super().nodes | {name: self.policy.nodes(name) for name in self.mesh.axes}

    @property
    def footprint(self) -> int:
        return super().footprint + math.prod(self.mesh.shape) * self.policy.move_count

    def landing_from(self, before: BlockState, places: Mapping[str, Array]) -> Landing:
        assert isinstance(before, AgedState)
        if all(np.array_equal(places[name], x) for name, x in self.nodes.items()):
            return Staying()
        return LandingByAge(before.policy.meshes, self.policy.meshes, places)

    def under(self, block: "AgedBlock[AnyStage]") -> "AgedState[AnyStage]":
        """The same choices, to be read at the inputs of that `block`. It has no mass yet."""
        return AgedState(block, self.policy, self.born)

    def ending(self, mass: Array, later: BlockState) -> BlockState:
        """The survivors of a step are of another age, so it is the `later` date's choices that are theirs."""
        assert isinstance(later, AgedState)
        state = later.under(self.block)
        state.mass = mass
        if getattr(later, "mass", None) is mass:
            state.moments = later.moments
        return state

    def figures(self) -> dict[str, float]:
        self._figures = self._figures or super().figures()
        return self._figures

    def mean(self, name: str) -> float:
        known = self._figures if name in self._figures else self._means
        return known[name] if name in known else super().mean(name)

    def shed(self, *, keeps_figures: bool = True) -> None:
        """Its outputs' means, in all and by age, and its population are worked out now, and are all that is left."""
        self._figures = self.figures() if keeps_figures else {}
        names = {*self.block.spec.outputs, "z"} - self._figures.keys()
        self._means = {name: self.mean(name) for name in names}
        vars(self).update(population=self.population, by_age=self.by_age, value=None)
        del self.policy, self.mass

    def lighten(self) -> None:
        if not self.policy.is_stationary and self.policy.lighten():
            vars(self).pop("value", None)

    @cached_property
    def by_age(self) -> dict[str, Array]:
        return self.block.report.by_age(cast("Behaviour", self))

    @cached_property
    def moments(self) -> dict[str, Array]:
        """What its report has worked out from its mass and its choices alone."""
        return {}

    @cached_property
    def alive(self) -> Array:
        """The mass of each age."""
        return np.asarray(self.mass.reshape(len(self.mass), -1).sum(axis=1))

    def profile(self, name: str) -> Array:
        """By age, the mean of an output among the living."""
        if name not in self.profiles:
            rows = self.mass.reshape(len(self.mass), -1)
            self.profiles[name] = (
                np.vecdot(self.block.output(name, self).reshape(rows.shape), rows) / self.alive
            )
        return self.profiles[name]

    def on_mesh(self) -> Iterator[Array]:
        """The mass of each age, moved to the block's own nodes."""
        for mesh, mass in zip(self.policy.meshes, self.mass, strict=True):
            yield mass if mesh is self.mesh else self.mesh.received(mass, mesh)

    @cached_property
    def population(self) -> Array:
        if self.policy.is_on(self.mesh):
            return np.asarray(self.mass.sum(axis=0))
        return sum(self.on_mesh(), np.zeros(self.mesh.shape))


def aged(state: Behaviour, kind: type[AnyStage]) -> AgedState[AnyStage]:
    """A report's view of a state whose stages are of that `kind`."""
    assert isinstance(state, AgedState) and isinstance(state.policy.first, kind)
    return state


class AgedBlock(Block, Generic[AnyStage]):
    """A `Mortal` agent on one grid of ages and nodes. On a path, a step in time is one step of age."""

    agent: Mortal[Spec, AnyStage]
    leading_axes: ClassVar = (AGE,)

    def warm_start(self, near: BlockState) -> None:
        """Backward induction needs no guess."""

    def steady_state(self, warm: Value | None, monitor: Monitor) -> AgedState[AnyStage]:
        """The value back from the end of life, and then one cohort forward from birth."""
        agent = self.agent
        policy = agent.plan(self.inputs, monitor)
        state = AgedState(self, policy, agent.newborn(policy.first))
        state.cohorts, state.leavers = agent.one_cohort(policy, state.born)
        state.mass = np.einsum("k,k...->k...", agent.spans, state.cohorts)
        state.mass *= (
            agent.birth_rate(self.inputs) if agent.renewal is Renewal.AT_RATE else 1 / state.mass.sum()
        )
        return state

    def backward(self, later: BlockState, step: float, guesses: list[Value], how: Stepping) -> BlockState:
        """Each age steps back from the next age of the `later` date. The `step` must be that of age.

        This follows the characteristics of rho v = max(u + A v) + dv/dt + dv/d(age), so ageing adds no error.
        """
        assert isinstance(later, AgedState)
        is_same = self.spec is later.block.spec and self.inputs == later.block.inputs
        if is_same and later.policy.is_stationary:
            return later.under(later.block)
        policy = self.agent.date_back(later.policy, self.inputs, how.monitor)
        state = AgedState(self, policy, self.agent.newborn(policy.first))
        state.next_born = later.born
        return state

    def forward(self, state: BlockState, step: float, tolerance: float) -> Array:
        """Each cohort ages by a step, less its deaths; the oldest leaves, and a new one is born."""
        assert isinstance(state, AgedState)
        mass = self.with_births(state)
        if self.agent.renewal is Renewal.REPLACED:
            mass[0] *= (1 - mass[1:].sum()) / mass[0].sum()
        elif self.agent.renewal is Renewal.PER_HEAD:
            mass /= mass.sum()
        return mass

    def with_births(self, state: AgedState[AnyStage]) -> Array:
        """The mass a step later, before it is brought back to 1: births are at the step's rate, or else as the last."""
        agent, mass = self.agent, self.aged(state.policy, state.mass)
        if agent.renewal is Renewal.AT_RATE:
            mass[0] = agent.birth_rate(self.inputs) * agent.spans[0] * state.next_born
        else:
            mass[0] = state.mass[0].sum() / state.next_born.sum() * state.next_born
        return mass

    def aged(self, policy: AgedPolicy[AnyStage], mass: Array) -> Array:
        """The `mass` a step of age later, with nobody yet at the first age."""
        later, spans = np.zeros(mass.shape), self.agent.spans
        later[1:] = self.agent.cohorts_forward(policy, mass)
        later[-1] *= spans[-1] / spans[0]
        return later

    def wealth(self, state: BlockState) -> Array:
        return next(iter(state.nodes.values()))

    def flows_between(self, state: BlockState, groups: Array, period: float, monitor: Monitor) -> Array:
        """Those of whole steps of age, interpolated."""
        assert isinstance(state, AgedState)
        steps = period / self.agent.spans[0]
        count, masses = math.ceil(round(steps, 9)), groups * state.mass
        earlier = latest = overlaps(masses, groups)
        for _ in range(count):
            for group, mass in enumerate(masses):
                monitor.count("mobility")
                survivors = self.aged(state.policy, mass)
                survivors[0] = (mass.sum() - survivors.sum()) * state.born
                masses[group] = survivors
            earlier, latest = latest, overlaps(masses, groups)
        return np.asarray(latest + (count - steps) * (earlier - latest))
