"""Households with wages, a transfer and interest, who may choose their hours."""

from abc import abstractmethod
from typing import ClassVar

import numpy as np

from solvers.models.model import State, utility_of
from solvers.models.savers import Savers
from solvers.numerics.arrays import Array
from solvers.numerics.grids.mesh import Mesh
from solvers.numerics.hjb.saving import SavingProblem
from solvers.numerics.hjb.utility import Utility
from solvers.numerics.hjb.work import NO_WORK, Work
from solvers.specs.one_asset import SaverSpec


class Earners(Savers):
    spec: SaverSpec

    tastes: ClassVar = (*Savers.tastes, "labor")

    def __init__(self, spec: SaverSpec, mesh: Mesh) -> None:
        super().__init__(spec, mesh)
        self.hours = spec.chosen_hours

    @abstractmethod
    def terms(self, price: float) -> tuple[float, float, float]:
        """The wage and the rate of interest that households keep, and the transfer that they get."""

    @classmethod
    def typical_labor(cls, spec: SaverSpec, wage: float) -> float:
        """Mean z times hours, among people who live on their wages."""
        chain, hours = spec.chain(), spec.chosen_hours
        if hours is None:
            return float(chain.stationary @ np.abs(chain.levels))
        work = Work(wage * chain.levels, hours.frisch, hours.weight)
        return (
            float(chain.stationary @ work.steady_consumption(utility_of(spec.utility), 0 * chain.levels))
            / wage
        )

    @property
    def can_always_pay(self) -> bool:
        """Whether more hours can cover any interest."""
        return self.hours is not None and self.mesh.chain.levels.min() > 0

    def budget(self, price: float) -> tuple[Array, float]:
        wage, interest, transfer = self.terms(price)
        earnings = (0.0 if self.hours else wage) * self.mesh.chain.levels
        return earnings + transfer if transfer else earnings, interest

    def problem(self, price: float) -> SavingProblem:
        work = NO_WORK
        if self.hours:
            work = Work(self.terms(price)[0] * self.mesh.chain.levels, self.hours.frisch, self.hours.weight)
        return SavingProblem(self.spec.discount_rate, self.utility, self.mesh, self.income(price), work)

    def total_income(self, state: State) -> Array:
        if not self.hours:
            return self.income(state.price)
        return self.income(state.price) + self.terms(state.price)[0] * self.effective_hours(
            state.policy.controls
        )

    def effective_hours(self, controls: dict[str, Array]) -> Array:
        return controls["labor"] * self.mesh.chain.levels

    def aggregates(self, state: State) -> dict[str, float]:
        controls, totals = state.policy.controls, super().aggregates(state)
        if self.hours:
            totals["hours"] = float(np.vdot(controls["labor"], state.mass))
            totals["labor"] = float(np.vdot(self.effective_hours(controls), state.mass))
        return totals

    @property
    def has_speed_at_limit(self) -> bool:
        return super().has_speed_at_limit and not self.hours

    def consumption_value(self, state: State) -> tuple[Utility, Array]:
        if not self.hours:
            return super().consumption_value(state)
        enjoyed = self.utility(state.policy.controls["consumption"])
        return self.utility, state.policy.factorise(self.spec.discount_rate).solve(enjoyed)
