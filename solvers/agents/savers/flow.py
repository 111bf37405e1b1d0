"""A saver's choices at one date and age: consumption, hours and the risky holding, within one budget."""

import numpy as np

from solvers.agents.agent import Inputs, utility_of
from solvers.numerics.arrays import Array
from solvers.numerics.grids.mesh import Mesh
from solvers.numerics.hjb.central import CentralProblem
from solvers.numerics.hjb.recursive import Recursion
from solvers.numerics.hjb.saver import Beyond, Risk, SaverProblem
from solvers.numerics.hjb.saving import SavingProblem, linear_income
from solvers.numerics.hjb.solver import Problem
from solvers.numerics.hjb.work import NO_WORK, Work
from solvers.specs.budget import Budget
from solvers.specs.savers import SaverSpec
from solvers.specs.utility import recursive_aversion


def work_of(spec: SaverSpec, budget: Budget, wage: float) -> Work:
    """Under a progressive tax, pay is linear in a power of hours, and their cost is another power of that."""
    labor = spec.labor
    if labor is None or labor.type == "ghh":
        return NO_WORK
    frisch = 1 / ((1 + 1 / labor.frisch) / budget.power - 1) if spec.tax else labor.frisch
    return Work(
        budget.kept(wage), frisch, labor.weight / budget.power, (labor.max_hours or np.inf) ** budget.power
    )


def steady_hours(spec: SaverSpec, budget: Budget, wage: float) -> Array | float:
    """By state, the hours of those who live on their wages."""
    if (hours := budget.set_hours(wage)) is not None:
        return hours
    work = work_of(spec, budget, wage)
    paid = work.steady_consumption(utility_of(spec.utility), 0 * budget.z) / np.maximum(work.wages, 1e-300)
    return np.asarray(np.maximum(paid, 0) ** (1 / budget.power))


class Flow:
    """At the `inputs` r, r_borrow, w and lump_sum. `other` is any further income, by node.

    The `horizon` is the discounted time that is left, by state, unless discounting stays as it is for ever.
    """

    def __init__(
        self,
        spec: SaverSpec,
        mesh: Mesh,
        budget: Budget,
        inputs: Inputs,
        other: Array | None = None,
        horizon: Array | None = None,
    ) -> None:
        self.spec, self.mesh, self.budget, self.inputs, self._other = spec, mesh, budget, inputs, other
        self.utility, self.work = utility_of(spec.utility), work_of(spec, budget, inputs["w"])
        self.recursion = None
        if gamma := recursive_aversion(spec.utility):
            self.recursion = Recursion(
                gamma, self.utility.aversion, 1 / budget.discounts if horizon is None else horizon
            )

    def income(self) -> Array:
        """What can be consumed with wealth held still, beside what depends on choices. GHH hours are netted out."""
        budget, inputs, wealth = self.budget, self.inputs, self.mesh.first_axis
        earnings = budget.sure_earnings(inputs["w"])
        if self.spec.transfer is None and budget.annuities is None and inputs["r_borrow"] == inputs["r"]:
            given = inputs["lump_sum"] + budget.pension
            income = linear_income(earnings + given if given else earnings, float(inputs["r"]), wealth)
        else:
            income = earnings + budget.unearned(inputs, wealth[:, None])
        return income if self._other is None else income + self._other

    def problem(
        self,
        income: Array,
        beyond: Beyond | None = None,
        later: Recursion | None = None,
        *,
        is_renewed: bool = True,
    ) -> Problem:
        """With that `income`. Unless the population `is_renewed`, death only discounts."""
        spec, discounts = self.spec, self.budget.discounts
        saving = SavingProblem(min(discounts.tolist()), self.utility, self.mesh, income, self.work)
        is_plain = not (spec.asset or spec.death or self.recursion or isinstance(spec.rho, str))
        problem = (
            saving
            if is_plain
            else SaverProblem(
                saving,
                discounts,
                self.budget.deaths
                if is_renewed and self.budget.deaths @ self.mesh.chain.stationary > 0
                else None,
                Risk(spec.asset.mean_return - self.inputs["r"], spec.asset.volatility**2)
                if spec.asset
                else None,
                beyond,
                self.recursion,
                later,
            )
        )
        return CentralProblem(problem, saving) if spec.differences == "central" else problem

    def hours(self, controls: dict[str, Array]) -> Array:
        hours = self.budget.set_hours(self.inputs["w"])
        if hours is not None:
            return np.full(
                self.mesh.shape, hours * (self.budget.efficiency != 0) if self.spec.labor else hours
            )
        return controls["labor"] ** (1 / self.budget.power) if self.spec.tax else controls["labor"]

    def choices(self, controls: dict[str, Array]) -> dict[str, Array]:
        """By node: `consumption`, `income` and `saving`; and with their blocks, `labor`, `risky` and `tax`."""
        spec, budget, w = self.spec, self.budget, self.inputs["w"]
        found = controls | {"income": self.income()}
        if spec.labor:
            hours = found["labor"] = self.hours(controls)
            if spec.labor.type == "ghh":
                found["consumption"] = controls["consumption"] + budget.toil(hours)
                found["income"] += budget.toil(hours)
            else:
                found["income"] += self.work.wages * controls["labor"]
        if spec.tax:
            hours = self.hours(controls)
            found["tax"] = w * budget.efficiency * hours - budget.kept(w) * hours**budget.power
        if spec.asset:
            found["income"] += (spec.asset.mean_return - self.inputs["r"]) * controls["risky"]
        return found | {"saving": found["income"] - found["consumption"]}
