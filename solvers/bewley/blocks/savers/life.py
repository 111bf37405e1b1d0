"""A household with a life cycle: its choices at all ages of one date."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bewley.blocks.agent import Ahead, Inputs, start_of, utility_of
from bewley.blocks.ages import Mortal, Timing, steps_of_age
from bewley.blocks.landing import require_solvent
from bewley.blocks.savers.flow import Flow
from bewley.blocks.savers.life_budgets import Budgets, NaturalLimits, Substeps
from bewley.blocks.savers.life_schemes import Chosen, EndogenousGrid, LifeProblem, Scheme, Upwind
from bewley.blocks.stages import AgedPolicy, Stage
from bewley.errors import SolveError
from bewley.numerics.arrays import Array
from bewley.numerics.grids.axes import spread
from bewley.numerics.grids.mesh import Mesh
from bewley.numerics.grids.values import Value
from bewley.numerics.hjb.problem import Problem
from bewley.numerics.markov.forward_steps import Lotteries
from bewley.runtime.progress import Monitor
from bewley.specs import HouseholdSpec
from bewley.specs.distributions import Point
from bewley.specs.utility import EpsteinZin, recursive_aversion


@dataclass(slots=True)
class LifeStage(Stage):
    """One age of a `LifePolicy`. Its `controls` are only what the scheme chose: consumption is utility's argument."""

    flow: Flow
    """Of its first substep."""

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


class LifePolicy(AgedPolicy[LifeStage]):
    """What is `chosen` at all ages in one `problem`, in stacked arrays. Stages are made only if asked for.

    Its controls are the `Flow.choices` of each step's first substep, with the mean earnings of the whole step.
    """

    def __init__(self, problem: LifeProblem, chosen: Chosen, whole: Budgets, *, is_stationary: bool) -> None:
        self.problem, self.chosen, self.whole = problem, chosen, whole
        self.limits = problem.limits.starts[problem.substeps.firsts[:-1]]
        self.is_stationary, self.error, self._stacked = is_stationary, chosen.residual, {}

    @cached_property
    def stages(self) -> list[LifeStage]:  # type: ignore[override]
        return [self._stage(age) for age in range(len(self.limits))]

    @cached_property
    def first(self) -> LifeStage:
        return self._stage(0)

    def _stage(self, age: int) -> LifeStage:
        chosen = self.chosen
        horizon = chosen.recursion.horizon[age, 0] if chosen.recursion else None
        flow = self.problem.flow(int(self.problem.substeps.firsts[age]), horizon)
        controls = {name: x[age] for name, x in chosen.controls.items()}
        return LifeStage(flow.mesh, chosen.values[age], controls, chosen.moves[age], self.error, flow)

    @cached_property
    def value(self) -> Value:
        values = self.chosen.values
        return (values[:, 0] if isinstance(values, np.ndarray) else np.array([x[0] for x in values]))[None]

    @property
    def shown_value(self) -> Array:
        recursion = self.chosen.recursion
        return np.exp(recursion.logs(self.value[0])) if recursion else self.value[0]

    @cached_property
    def flow(self) -> Flow:
        """Of all the whole steps."""
        problem = self.problem
        return Flow(problem.spec, problem.mesh, self.whole.all, problem.inputs, wealth=self.nodes("a"))

    def control(self, name: str) -> Array:
        """Those that follow from the choices are quickly worked out, and are not kept."""
        chosen, labor = self.chosen.controls, self.problem.spec.labor
        if name == "consumption" and not (labor and labor.type == "ghh"):
            return chosen[name]
        return self.flow.time_worked(chosen) if name == "labor" else self.flow.choices(chosen)[name]

    def lighten(self) -> bool:
        self.chosen = self.chosen._replace(values=[self.chosen.values[0].copy()], moves=[[]])
        for name in ("value", "first", "stages"):
            vars(self).pop(name, None)
        return True

    def nodes(self, axis: str) -> Array:
        if axis not in self._stacked:
            self._stacked[axis] = self.problem.nodes(self.limits)
        return self._stacked[axis]

    @property
    def meshes(self) -> list[Mesh]:
        return [self.problem.mesh_at(limit) for limit in self.limits.tolist()]

    def is_on(self, mesh: Mesh) -> bool:
        return bool((self.limits == mesh.first_axis[0]).all())

    @property
    def move_count(self) -> int:
        """A lottery is among the arrays that any date has."""
        count = len(self.problem.substeps.lengths)
        return count - 2 * len(self.limits) if isinstance(self.chosen.moves, Lotteries) else count


def policy_of(policy: AgedPolicy[LifeStage]) -> LifePolicy:
    assert isinstance(policy, LifePolicy)
    return policy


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
        # A path keeps the scheme and the substeps of its end.
        self._scheme: Scheme
        self._substeps: Substeps
        if rest:
            self.ages, self.spans, self._scheme, self._substeps = (
                rest.ages,
                rest.spans,
                rest._scheme,
                rest._substeps,
            )
        else:
            self.ages, self.spans = steps_of_age(spec.life.length, spec.life.steps * mesh.pace)
            self._scheme = Upwind() if spec.order("a") == 1 else EndogenousGrid()
            self._substeps = Substeps(self.spans, self._scheme.substeps(spec, mesh.chain, len(self.ages)))
        # Dates that differ in prices alone share what does not depend on them.
        if rest and spec is rest.spec:
            self._budgets = rest._budgets
        if rest and mesh is rest.mesh and self.life.initial_distribution is rest.life.initial_distribution:
            self._born = rest._born

    @cached_property
    def _budgets(self) -> tuple[Budgets, Budgets]:
        """Of the substeps, and of the whole steps."""
        substeps, z = self._substeps, self.mesh.chain.levels
        own = Budgets(self.spec, z, substeps.edges)
        return own, own if substeps.each == 1 else Budgets(self.spec, z, substeps.edges[substeps.firsts])

    @property
    def timing(self) -> Timing:
        return Timing(parts=self._substeps.each) if isinstance(self._scheme, EndogenousGrid) else Timing()

    @property
    def prices(self) -> frozenset[str]:
        """None where the spec's own rates decide whether there is a kink, or a risky asset worth holding."""
        return frozenset() if self.spec.asset or self.spec.r_borrow is not None else frozenset(["r", "w"])

    def priced(self, given: Inputs) -> Inputs:
        return super().priced({"r_borrow": given["r"], **given} if "r" in given else given)

    def problem(self, inputs: Inputs, age: int = 0) -> Problem:
        flow = Flow(self.spec, self.mesh, self._budgets[1][age], inputs)
        return flow.problem(flow.income(), is_renewed=False)

    def plan(self, inputs: Inputs, monitor: Monitor) -> LifePolicy:
        return self._solved(None, inputs, monitor)

    def date_back(self, later: AgedPolicy[LifeStage], inputs: Inputs, monitor: Monitor) -> LifePolicy:
        return self._solved(policy_of(later), inputs, monitor)

    def _solved(self, later: LifePolicy | None, inputs: Inputs, monitor: Monitor) -> LifePolicy:
        spec, substeps, (budgets, whole) = self.spec, self._substeps, self._budgets
        accruals = self._scheme.accruals(inputs["r"], substeps.lengths)
        limits = NaturalLimits(spec, substeps, budgets, accruals, inputs, later.limits if later else None)
        at_death = self._at_death(self._above + limits.ends[-1])
        problem = LifeProblem(spec, self.mesh, self._above, inputs, substeps, budgets, limits, at_death)
        chosen = self._scheme.back(problem, later.chosen if later else None, monitor)
        return LifePolicy(problem, chosen, whole, is_stationary=later is None)

    def one_cohort(self, policy: AgedPolicy[LifeStage], born: Array) -> tuple[Array, Array]:
        moves = policy_of(policy).chosen.moves
        return moves.of_one_cohort(born) if isinstance(moves, Lotteries) else super().one_cohort(policy, born)

    def cohorts_forward(self, policy: AgedPolicy[LifeStage], mass: Array) -> Array:
        moves = policy_of(policy).chosen.moves
        return moves.moved(mass) if isinstance(moves, Lotteries) else super().cohorts_forward(policy, mass)

    def newborn(self, first: LifeStage) -> Array:
        mass, wealth = self._born, self.mesh.first_axis
        if first.mesh.first_axis[0] == wealth[0]:
            return mass
        require_solvent(mass, wealth, first.mesh.first_axis[0], "life_cycle.initial_distribution")
        return spread(mass, wealth, first.mesh.first_axis)

    @cached_property
    def _born(self) -> Array:
        given = self.life.initial_distribution
        return start_of(
            given or Point(type="point", at={"a": max(self.mesh.first_axis[0], 0.0)}), self.spec, self.mesh
        )

    def _at_death(self, wealth: Array) -> Array:
        if self.life.bequest is None:
            return np.zeros(self.mesh.shape)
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
