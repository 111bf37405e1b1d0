"""Households with a finite life: the value backward from death, and a cohort forward from birth."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from bewley.blocks.agent import Agent, Ahead, Inputs, start_of, utility_of
from bewley.blocks.savers.ages import EndogenousGrid, Scheme, Stage, Tick, Upwind
from bewley.blocks.savers.flow import Flow, steady_hours
from bewley.errors import SolveError
from bewley.numerics.arrays import Array
from bewley.numerics.grids.axes import spread
from bewley.numerics.grids.mesh import Mesh
from bewley.numerics.grids.values import Value, exact
from bewley.numerics.hjb.solver import Policy, Problem
from bewley.numerics.markov.lines import LineGenerator
from bewley.numerics.markov.moves import Move
from bewley.runtime.progress import Monitor
from bewley.specs import HouseholdSpec
from bewley.specs.budget import Budget
from bewley.specs.distributions import Point
from bewley.specs.utility import EpsteinZin, recursive_aversion

# Debts must be repaid by working at most this many times the hours of those who live on their wages.
_OVERTIME = 4.0


class Age(NamedTuple):
    """A cohort at a reported age, on nodes that start at the lowest wealth that it may then have."""

    wealth: Array
    columns: dict[str, Array]
    """Its choices, its `value`, and the `efficiency` of an hour."""
    mass: Array
    """It sums to the share that is still alive."""
    has_nothing: np.ndarray
    """By state: whether the first node has neither wealth nor income."""


class Step(NamedTuple):
    """What is chosen from one reported age to the next."""

    flow: Flow
    value: Value
    enjoyed: Array
    """The argument of utility."""
    moves: list[Move]
    residual: float
    age: Age
    """Still without its mass."""


def follow(steps: list[Step], mass: Array, monitor: Monitor) -> list[Age]:
    ages = []
    for step in steps:
        monitor.count("ages")
        ages.append(step.age._replace(mass=mass))
        for move in step.moves:
            mass = move(mass)
    return ages


@dataclass(slots=True)
class LifePolicy(Policy):
    ages: list[Age] = field(default_factory=list)
    moves: list[list[Move]] = field(default_factory=list)


class Life(Agent[HouseholdSpec]):
    def __init__(self, spec: HouseholdSpec, mesh: Mesh, ahead: "Ahead[Life] | None" = None) -> None:
        assert spec.life is not None
        super().__init__(spec, mesh)
        self.life = spec.life
        self.steps = max(round(spec.life.steps * mesh.pace), 1)
        """A coarser rung has fewer steps too, so that `grid_error` counts both."""
        self._scheme: Scheme = Upwind() if spec.order("a") == 1 else EndogenousGrid()
        self._shares = self._scheme.ticks(spec, mesh.chain, self.steps)
        self._profiles: dict[int, tuple[Array, Array]] = {}
        self._above = mesh.first_axis - mesh.first_axis[0]

    def problem(self, inputs: Inputs) -> Problem:
        raise NotImplementedError

    def live(self, inputs: Inputs, monitor: Monitor) -> tuple[Value, Policy, Array]:
        steps = self.plan(monitor)
        ages = follow(steps, self.placed(None, steps[0]), monitor)
        value, policy, mass = self.population(ages, max(each.residual for each in steps))
        if self.spec.follows_agents:  # the moves take much memory
            policy.moves = [each.moves for each in steps]
        return value, policy, mass

    def plan(self, monitor: Monitor) -> list[Step]:
        """The steps of a whole life under this spec, from birth."""
        steps: list[Step] = []
        for index in reversed(range(self.steps)):
            steps.append(self.back(index, steps[-1] if steps else None, monitor))
        return steps[::-1]

    def back(self, index: int, later: Step | None, monitor: Monitor) -> Step:
        """One step of life, before a `later` one, which may be under another spec, or before death."""
        if later:
            floor, value, following = float(later.age.wealth[0]), later.value, later.flow
        else:
            floor = self.spec.limit if self.life.bequest is not None else max(self.spec.limit, 0.0)
            value, following = self._at_death(self._above + floor)[None], None
        moves, residual = [], 0.0
        for part in reversed(range(len(self._shares[index]))):
            monitor.count("ages")
            tick = self._tick(index, part, floor, following)
            stage = self._scheme.back(tick, value, monitor)
            value = stage.value
            following = tick.flow
            floor = float(tick.flow.mesh.first_axis[0])
            moves.append(stage.move)
            residual = max(residual, stage.residual)
        return Step(
            tick.flow,
            value,
            stage.controls["consumption"],
            moves[::-1],
            residual,
            self._age(index, tick.flow, stage),
        )

    def population(self, ages: list[Age], residual: float = 0.0) -> tuple[Value, LifePolicy, Array]:
        """The population that has one cohort at each age."""
        still = np.zeros(self.mesh.shape)
        mass = sum((spread(age.mass, age.wealth, self.mesh.first_axis) for age in ages), still)
        policy = LifePolicy(
            {}, LineGenerator(still, still, self.mesh.chain), still, still, residual, True, ages=ages
        )
        return exact(still), policy, mass / mass.sum()

    def _budget(self, age: float, index: int, count: int) -> Budget:
        """The budget at an `age`, with the mean earnings of one of `count` equal stretches of life."""
        if count not in self._profiles:
            self._profiles[count] = self.life.profile(count, self.spec.parameters)
        profile, pension = self._profiles[count]
        return Budget(
            self.spec, self.mesh.chain.levels, age=age, profile=profile[index], pension=pension[index]
        )

    def _tick(self, step: int, part: int, later_floor: float, following: Flow | None) -> Tick:
        shares = self._shares[step]
        span = self.life.length / self.steps
        prices = self.spec.typical_prices()
        length = span * float(shares[part])
        each = len(shares) if isinstance(self._scheme, EndogenousGrid) else 1
        age = span * (step + sum(shares[:part].tolist())) + length / 2
        budget = self._budget(age, step * each + part % each, self.steps * each)
        floor = self._floor(budget, self._scheme.accrual(prices["r"], length), later_floor)
        mesh = (
            self.mesh
            if floor == self.mesh.first_axis[0]
            else Mesh({"a": self._above + floor}, self.mesh.chain)
        )
        horizon = None
        if recursive_aversion(self.spec.utility):
            # A bequest counts as a future of its own.
            left = following.recursion.horizon if following and following.recursion else 0.0
            left = 1 / budget.discounts if following is None and self.life.bequest is not None else left
            horizon = self._scheme.horizon(left, budget.discounts, length)
        return Tick(
            Flow(self.spec, mesh, budget, prices, horizon=horizon), length, later_floor - floor, following
        )

    def _floor(self, budget: Budget, accrual: float, later: float) -> float:
        """The limit, or else the least wealth from which the poorest can reach the `later` floor."""
        prices, limit = self.spec.typical_prices(), self.spec.limit
        if later == 0 and self.spec.has_only_wages:
            return limit
        hours = _OVERTIME * steady_hours(self.spec, budget, prices["w"]) if later > limit else np.inf
        earned = budget.most_earnings(prices["w"], hours)

        def surplus(a: float) -> float:
            return a + accrual * float((earned + budget.unearned(prices, np.array(a))).min()) - later

        if (short := surplus(limit)) >= 0:
            return limit
        low, floor = limit, limit - short
        for _ in range(20):
            if abs(gap := surplus(floor)) <= 1e-14 * abs(floor - limit) or gap == short:
                break
            low, short, floor = floor, gap, floor - gap * (floor - low) / (gap - short)
        return floor

    def _at_death(self, wealth: Array) -> Array:
        value, utility = self.life.at_death(wealth, self.spec.parameters), self.spec.utility
        if (np.diff(value) < 0).any():
            message = f"must not fall with a, but does at {wealth[np.diff(value).argmin()]:g}."
            raise SolveError.at("life_cycle.bequest", message)
        if isinstance(utility, EpsteinZin) and ((1 - utility_of(utility).aversion) * value < 0).any():
            message = "is added to the utility c^(1 - 1/ies)/(1 - 1/ies), so it must have that sign at every wealth."
            raise SolveError.at("life_cycle.bequest", message)
        if recursive_aversion(utility) not in (None, 1) and utility_of(utility).aversion == 1 and value.any():
            message = (
                "has no scale by which to judge its risk where ies is exactly 1. Give an ies near 1, and the bequest "
                "as a multiple of a^(1 - 1/ies)/(1 - 1/ies)."
            )
            raise SolveError.at("life_cycle.bequest", message)
        return value.repeat(self.mesh.shape[1]).reshape(self.mesh.shape)

    def placed(self, start: Age | None, step: Step) -> Array:
        """The mass of those who `start`, or else of the newborn, moved to the nodes of a `step`."""
        floor = step.age.wealth[0]
        a, given = self.mesh.first_axis, self.life.initial_distribution
        mass = (
            start.mass
            if start
            else start_of(given or Point(type="point", at={"a": max(a[0], 0.0)}), self.spec, self.mesh)
        )
        a = start.wealth if start else a
        if mass[:-1][a[1:] < floor].sum() > 1e-9:
            message = f"some start with less wealth than {floor:.6g}, from which the lowest income could not get by."
            raise SolveError.at(
                "task" if start else "life_cycle.initial_distribution", message, "no_solution"
            )
        return spread(mass, a, step.age.wealth)

    def _age(self, step: int, first: Flow, stage: Stage) -> Age:
        """What is reported of a step: the choices of its `first` tick, and the mean earnings of the whole step."""
        whole, value = first, stage.value[0]
        if len(self._shares[step]) > 1:
            budget = self._budget((step + 0.5) * self.life.length / self.steps, step, self.steps)
            whole = Flow(self.spec, first.mesh, budget, first.inputs)
        columns = whole.choices(stage.controls)
        if first.recursion:
            value = np.exp(first.recursion.logs(value))
        columns |= {"value": value, "efficiency": whole.budget.efficiency}
        return Age(first.mesh.first_axis, columns, np.empty(0), first.destitute)
