"""A saver's choices at one date and age: consumption, hours and the risky holding, within one budget."""

from functools import cached_property

import numpy as np

from bewley.blocks.agent import Inputs, utility_of
from bewley.numerics.arrays import Array
from bewley.numerics.formulas.parser import parse_formula
from bewley.numerics.grids.mesh import Mesh
from bewley.numerics.grids.values import Value
from bewley.numerics.hjb.central_differences import CentralProblem
from bewley.numerics.hjb.epstein_zin import RecursiveUtility
from bewley.numerics.hjb.extended_saving import ExtendedSavingProblem, ParetoTail, Risk
from bewley.numerics.hjb.labor_supply import NO_WORK, Work
from bewley.numerics.hjb.problem import Problem
from bewley.numerics.hjb.upwind_saving import SavingProblem, linear_income
from bewley.numerics.theory.budget import Budget
from bewley.specs.earners import EarnerSpec
from bewley.specs.savers import SaverSpec
from bewley.specs.utility import recursive_aversion

_NOTHING = np.zeros(1)


def work_of(spec: EarnerSpec, budget: Budget, wage: float) -> Work:
    """Under a progressive tax, pay is linear in a power of hours, and their cost is another power of that."""
    labor = spec.labor
    if labor is None or labor.type == "ghh":
        return NO_WORK
    frisch = 1 / ((1 + 1 / labor.frisch) / budget.power - 1) if spec.tax else labor.frisch
    return Work(
        budget.net_wage(wage),
        frisch,
        budget.toil / budget.power,
        (labor.max_hours or np.inf) ** budget.power,
    )


def steady_hours(spec: EarnerSpec, budget: Budget, wage: float) -> Array | float:
    """By state, the hours of those who live on their wages."""
    if (hours := budget.fixed_hours(wage)) is not None:
        return hours
    work = work_of(spec, budget, wage)
    paid = work.steady_consumption(utility_of(spec.utility), 0 * budget.z) / np.maximum(work.wages, 1e-300)
    return np.asarray(np.maximum(paid, 0) ** (1 / budget.power))


class Earnings:
    """Work and its pay at the `wage`, for savers with any assets.

    The `horizon` is the discounted time that is left, by state, unless discounting stays as it is for ever.
    """

    def __init__(
        self, spec: EarnerSpec, mesh: Mesh, budget: Budget, wage: float, horizon: Array | None
    ) -> None:
        self._earner, self.mesh, self.budget, self._wage = spec, mesh, budget, wage
        self.utility, self.work = utility_of(spec.utility), work_of(spec, budget, wage)
        self.recursion = None
        if gamma := recursive_aversion(spec.utility):
            self.recursion = RecursiveUtility(
                gamma, self.utility.aversion, 1 / budget.discounts if horizon is None else horizon
            )

    def shown_value(self, value: Value) -> Array:
        """By node. Under recursive utility, in units of consumption."""
        return np.exp(self.recursion.logs(value[0])) if self.recursion else value[0]

    def hours(self, controls: dict[str, Array]) -> Array:
        """While at work."""
        spec, hours = self._earner, self.budget.fixed_hours(self._wage)
        if hours is not None:
            hours = hours * (self.budget.efficiency != 0) if spec.labor else hours
            return np.full(np.broadcast_shapes(self.mesh.shape, np.shape(hours)), hours)
        return controls["labor"] ** (1 / self.budget.power) if spec.tax else controls["labor"]

    def time_worked(self, controls: dict[str, Array]) -> Array:
        """The mean of hours over a step of age, which may end in retirement."""
        return self.hours(controls) * self.budget.working

    def with_work(self, controls: dict[str, Array], income: Array) -> dict[str, Array]:
        """The controls and the `income`, in goods and hours; and with their blocks, `labor` and `tax`."""
        spec, budget, w = self._earner, self.budget, self._wage
        found = controls | {"income": income}
        if spec.labor:
            hours = self.hours(controls)
            found["labor"] = hours * budget.working
            if spec.labor.type == "ghh":
                found["consumption"] = controls["consumption"] + budget.disutility(hours)
                found["income"] = income + budget.disutility(hours)
            else:
                found["income"] = income + self.work.wages * controls["labor"]
        if spec.tax:
            hours = self.hours(controls)
            found["tax"] = (w * budget.working) * budget.efficiency * hours - budget.net_wage(
                w
            ) * hours**budget.power
        return found


class Flow(Earnings):
    """The budget of a saver with one asset, at the `inputs` r, r_borrow, w and lump_sum.

    `other` is any further income, by node. A budget for many steps of age comes with their nodes of `wealth`, of the
    shape (step, node, 1).
    """

    def __init__(
        self,
        spec: SaverSpec,
        mesh: Mesh,
        budget: Budget,
        inputs: Inputs,
        other: Array | None = None,
        horizon: Array | None = None,
        wealth: Array | None = None,
    ) -> None:
        super().__init__(spec, mesh, budget, inputs["w"], horizon)
        self.spec, self.inputs, self._other, self._wealth = spec, inputs, other, wealth
        self._income: Array | None = None

    def income(self) -> Array:
        """What can be consumed with wealth held still, beside what depends on choices. GHH hours are netted out."""
        if self._income is not None:
            return self._income.copy()
        budget, inputs, wealth = self.budget, self.inputs, self.mesh.first_axis
        earnings = budget.sure_earnings(inputs["w"])
        if self._wealth is not None:
            if "a" in parse_formula(self.spec.transfer or 0).names or inputs["r_borrow"] != inputs["r"]:
                return earnings + budget.unearned(inputs, self._wealth)
            # As a product of matrices, since NumPy is slow to broadcast over a short last axis.
            steps, nodes, _ = self._wealth.shape
            terms, factors = np.empty((steps, 2, len(budget.z))), np.ones((steps, nodes, 2))
            terms[:, :1], terms[:, 1:] = (
                budget.with_annuities(inputs["r"]),
                earnings + budget.unearned(inputs, _NOTHING),
            )
            factors[..., :1] = self._wealth
            return factors @ terms
        if self.spec.transfer is None and budget.annuities is None and inputs["r_borrow"] == inputs["r"]:
            given = inputs["lump_sum"] + budget.pension
            income = linear_income(earnings + given if given else earnings, float(inputs["r"]), wealth)
        else:
            income = earnings + budget.unearned(inputs, wealth[:, None])
        income = income if self._other is None else income + self._other
        # A formula is slow enough to be worth the memory.
        self._income = None if self.spec.transfer is None else income.copy()
        return income

    @cached_property
    def destitute(self) -> np.ndarray:
        """By state: whether there is nothing to consume at the lowest wealth."""
        nothing: np.ndarray = (
            (self.income()[..., :1, :] == 0) & self.work.is_unpaid & (not self.utility.is_absolute)
        )
        return nothing[..., 0, :]

    def problem(
        self,
        income: Array,
        beyond: ParetoTail | None = None,
        later: RecursiveUtility | None = None,
        *,
        is_renewed: bool = True,
    ) -> Problem:
        """The saving problem with that `income`. Unless the population `is_renewed`, death only discounts."""
        spec, budget, asset = self.spec, self.budget, self.spec.asset
        saving = SavingProblem(budget.least_discount, self.utility, self.mesh, income, self.work)
        problem: Problem = saving
        if asset or spec.death or self.recursion or isinstance(spec.rho, str):
            deaths = budget.deaths if is_renewed and budget.deaths @ self.mesh.chain.stationary > 0 else None
            risk = Risk(asset.mean_return - self.inputs["r"], asset.volatility**2) if asset else None
            problem = ExtendedSavingProblem(
                saving, budget.discounts, deaths, risk, beyond, self.recursion, later
            )
        return CentralProblem(problem, saving) if spec.differences == "central" else problem

    def choices(self, controls: dict[str, Array]) -> dict[str, Array]:
        """By node: `consumption`, `income` and `saving`; and with their blocks, `labor`, `risky` and `tax`."""
        spec, found = self.spec, self.with_work(controls, self.income())
        if spec.asset:
            found["income"] += (spec.asset.mean_return - self.inputs["r"]) * controls["risky"]
        return found | {"saving": found["income"] - found["consumption"]}
