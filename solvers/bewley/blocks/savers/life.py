"""A household's step of age: its budget, the lowest wealth that it may hold, and its choices."""

import math
from dataclasses import dataclass

import numpy as np

from bewley.blocks.agent import Ahead, Inputs, start_of, utility_of
from bewley.blocks.ages import Mortal, steps_of_age
from bewley.blocks.landing import require_solvent
from bewley.blocks.savers.flow import Flow, steady_hours
from bewley.blocks.savers.life_schemes import EndogenousGrid, Scheme, Substep, Upwind
from bewley.blocks.stages import Stage
from bewley.errors import SolveError
from bewley.numerics.arrays import Array
from bewley.numerics.grids.axes import spread
from bewley.numerics.grids.mesh import Mesh
from bewley.numerics.hjb.problem import Problem
from bewley.numerics.theory.budget import Budget
from bewley.runtime.progress import Monitor
from bewley.specs import HouseholdSpec
from bewley.specs.distributions import Point
from bewley.specs.utility import EpsteinZin, recursive_aversion

# Debts must be repaid by working at most this many times the hours of those who live on their wages.
_OVERTIME = 4.0
# The secant method finds the natural limit to this share of itself: in one step where income is linear in wealth.
_SECANT_TOLERANCE, _SECANT_STEPS = 1e-14, 20


@dataclass(slots=True)
class LifeStage(Stage):
    """Its `controls` are the `Flow.choices` of its first substep, with the mean earnings of the whole step."""

    flow: Flow
    """Of its first substep."""
    enjoyed: Array
    """The argument of utility."""
    efficiency: Array
    """Of an hour, by state."""

    @property
    def shown_value(self) -> Array:
        return self.flow.shown_value(self.value)

    def mean_value(self, mass: Array) -> float:
        """Over a cohort. With a risk aversion of 2 or more, even a chance of having nothing makes it minus infinity."""
        aversion, at_risk = self.flow.utility.aversion, self.flow.destitute
        if aversion >= 2:
            at_risk = at_risk | (self.mesh.chain.rates @ at_risk > 0)
        if aversion >= 1 and mass[0, at_risk].any():
            return math.nan
        return float(np.vdot(self.shown_value, mass) / mass.sum())


class Life(Mortal[HouseholdSpec, LifeStage]):
    """Equal steps of age. The nodes of each are shifted up to its natural borrowing limit, where that is tighter."""

    def __init__(self, spec: HouseholdSpec, mesh: Mesh, ahead: "Ahead[Life] | None" = None) -> None:
        assert spec.life is not None
        rest = ahead.rest[0] if ahead else None
        self._above: Array = rest._above if rest else mesh.first_axis - mesh.first_axis[0]
        if rest and mesh.first_axis is not rest.mesh.first_axis:
            # A cohort's nodes move together with the borrowing limit.
            mesh = Mesh({"a": self._above + spec.limit}, mesh.chain, rest.mesh.pace)
        super().__init__(spec, mesh)
        self.life = spec.life
        self.ages, self.spans = steps_of_age(spec.life.length, spec.life.steps * mesh.pace)
        count = len(self.ages)
        # A path keeps the scheme and the substeps of its end.
        self._scheme: Scheme = Upwind() if (rest.spec if rest else spec).order("a") == 1 else EndogenousGrid()
        self._shares: list[Array] = rest._shares if rest else self._scheme.substeps(spec, mesh.chain, count)
        self._profiles: dict[int, tuple[Array, Array]] = {}
        # Dates that differ in prices alone share their budgets. Any other date would use its own just once.
        self._budgets: dict[tuple[float, int], Budget] | None = {}
        if rest:
            self._budgets = rest._budgets if spec is rest.spec else None

    @property
    def prices(self) -> frozenset[str]:
        """None where the spec's own rates decide whether there is a kink, or a risky asset worth holding."""
        return frozenset() if self.spec.asset or self.spec.r_borrow is not None else frozenset(["r", "w"])

    def priced(self, given: Inputs) -> Inputs:
        return super().priced({"r_borrow": given["r"], **given} if "r" in given else given)

    def problem(self, inputs: Inputs, age: int = 0) -> Problem:
        flow = Flow(self.spec, self.mesh, self._whole_budget(age), inputs)
        return flow.problem(flow.income(), is_renewed=False)

    def step_back(self, age: int, later: LifeStage | None, inputs: Inputs, monitor: Monitor) -> LifeStage:
        if later:
            limit, value, following = float(later.mesh.first_axis[0]), later.value, later.flow
        else:
            limit = self.spec.limit if self.life.bequest is not None else max(self.spec.limit, 0.0)
            value, following = self._at_death(self._above + limit)[None], None
        moves, error = [], 0.0
        for part in reversed(range(len(self._shares[age]))):
            monitor.count("ages")
            substep = self._substep(age, part, limit, following, inputs)
            chosen = self._scheme.back(substep, value, monitor)
            value, following = chosen.value, substep.flow
            limit = float(following.mesh.first_axis[0])
            moves.append(chosen.move)
            error = max(error, chosen.residual)
        first = substep.flow
        whole = Flow(self.spec, first.mesh, self._whole_budget(age), inputs) if len(moves) > 1 else first
        return LifeStage(
            first.mesh,
            value,
            whole.choices(chosen.controls),
            moves[::-1],
            error,
            flow=first,
            enjoyed=chosen.controls["consumption"],
            efficiency=whole.budget.efficiency,
        )

    def newborn(self, first: LifeStage) -> Array:
        wealth = self.mesh.first_axis
        given = self.life.initial_distribution or Point(type="point", at={"a": max(wealth[0], 0.0)})
        mass = start_of(given, self.spec, self.mesh)
        require_solvent(mass, wealth, first.mesh.first_axis[0], "life_cycle.initial_distribution")
        return spread(mass, wealth, first.mesh.first_axis)

    def _budget(self, age: float, index: int, count: int) -> Budget:
        """The budget at an `age`, with the mean earnings of one of `count` equal stretches of life."""
        if self._budgets and (age, count) in self._budgets:
            return self._budgets[age, count]
        if count not in self._profiles:
            each = count // len(self.ages)
            edges = (self.ages[:, None] + self.spans[:, None] * np.arange(each) / each).ravel()
            working, earnings = self.life.profile(np.append(edges, self.life.length), self.spec.parameters)
            self._profiles[count] = working * earnings, (1 - working) * self.life.pension
        profile, pension = (float(x[index]) for x in self._profiles[count])
        budget = self.spec.budget(self.mesh.chain.levels, age=age, profile=profile, pension=pension)
        if self._budgets is not None:
            self._budgets[age, count] = budget
        return budget

    def _whole_budget(self, step: int) -> Budget:
        count = len(self.ages)
        return self._budget(self.ages[step] + self.spans[step] / 2, step, count)

    def _substep(
        self, step: int, part: int, later_limit: float, following: Flow | None, inputs: Inputs
    ) -> Substep:
        shares, span = self._shares[step], float(self.spans[step])
        length = span * float(shares[part])
        each = len(shares) if self._scheme.has_equal_substeps else 1
        age = self.ages[step] + span * sum(shares[:part].tolist()) + length / 2
        budget = self._budget(age, step * each + part % each, len(self.ages) * each)
        limit = self._natural_limit(budget, self._scheme.accrual(inputs["r"], length), later_limit, inputs)
        is_same = limit == self.mesh.first_axis[0]
        mesh = self.mesh if is_same else Mesh({"a": self._above + limit}, self.mesh.chain)
        horizon = None
        if recursive_aversion(self.spec.utility):
            # A bequest counts as a future of its own.
            left = following.recursion.horizon if following and following.recursion else 0.0
            left = 1 / budget.discounts if following is None and self.life.bequest is not None else left
            horizon = self._scheme.horizon(left, budget.discounts, length)
        flow = Flow(self.spec, mesh, budget, inputs, horizon=horizon)
        return Substep(flow, length, later_limit - limit, following)

    def _natural_limit(self, budget: Budget, accrual: float, later: float, inputs: Inputs) -> float:
        """The spec's limit, or else the least wealth from which the poorest can reach the `later` limit."""
        limit = self.spec.limit
        if later == 0 and self.spec.has_only_wages:
            return limit
        hours = _OVERTIME * steady_hours(self.spec, budget, inputs["w"]) if later > limit else np.inf
        earned = budget.most_earnings(inputs["w"], hours)

        def surplus(a: float) -> float:
            return a + accrual * float((earned + budget.unearned(inputs, np.array(a))).min()) - later

        if (short := surplus(limit)) >= 0:
            return limit
        low, guess = limit, limit - short
        for _ in range(_SECANT_STEPS):
            gap = surplus(guess)
            if abs(gap) <= _SECANT_TOLERANCE * abs(guess - limit) or gap == short:
                break
            low, short, guess = guess, gap, guess - gap * (guess - low) / (gap - short)
        return guess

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
