"""Aiyagari's production economy: households' wealth is the capital of a competitive firm."""

import math
from typing import Self, TypeVar

import numpy as np

from solvers.errors import SolveError
from solvers.models.earners import Earners
from solvers.models.market import Market
from solvers.models.model import State, Warnings
from solvers.numerics.arrays import Array
from solvers.numerics.grids.mesh import Mesh
from solvers.numerics.hjb.solver import Policy
from solvers.result import warning
from solvers.specs import AiyagariSpec, Spec
from solvers.specs.one_asset import Firm

_Rate = TypeVar("_Rate", float, Array)


def factor_demand(firm: Firm, r: _Rate) -> tuple[_Rate, _Rate]:
    """Capital per worker and the wage, at which the marginal product of capital is r + delta."""
    intensity = (firm.alpha * firm.tfp / (r + firm.delta)) ** (1 / (1 - firm.alpha))
    return intensity, (1 - firm.alpha) * firm.tfp * intensity**firm.alpha


class Aiyagari(Earners):
    spec: AiyagariSpec

    @classmethod
    def spans(cls, spec: AiyagariSpec) -> dict[str, tuple[float, float]]:
        intensity, wage = factor_demand(spec.firm, spec.discount_rate / (1 - spec.taxes.capital))
        mean = cls.typical_labor(spec, wage)
        return cls.spans_for(spec, wage * mean, intensity * (spec.firm.labor or mean))

    def __init__(self, spec: AiyagariSpec, mesh: Mesh) -> None:
        super().__init__(spec, mesh)
        self.labor = spec.firm.labor or mesh.mean_z
        """Where hours are chosen, this is only a yardstick."""
        if self.hours:
            self.labor = self.typical_labor(spec, factor_demand(spec.firm, spec.discount_rate)[1])
            # The transfer depends on how much is worked, and that on the transfer.
            self.belief = math.log(self.labor) if spec.taxes.capital or spec.taxes.labor else None

    def _capital(self, r: float) -> float:
        return factor_demand(self.spec.firm, r)[0] * self.labor

    def terms(self, r: _Rate) -> tuple[_Rate, _Rate, _Rate]:
        taxes = self.spec.taxes
        intensity, wage = factor_demand(self.spec.firm, r)
        supplied, used = (
            (self.mesh.mean_z, self.labor) if self.belief is None else (math.exp(self.belief),) * 2
        )
        transfer = taxes.labor * wage * supplied + taxes.capital * r * intensity * used
        return (1 - taxes.labor) * wage, (1 - taxes.capital) * r, transfer

    def prices(self, price: float) -> dict[str, float]:
        return {"r": price, "w": factor_demand(self.spec.firm, price)[1]}

    def market(self) -> Market:
        spec, lowest = self.spec, float(self.mesh.chain.levels.min())

        def lowest_income(r: Array) -> Array:
            wage, interest, transfer = self.terms(r)
            return wage * lowest + transfer + interest * spec.borrowing_limit

        highest = spec.discount_rate / (1 - spec.taxes.capital)
        market = Market(-spec.firm.delta, highest, highest / 5)
        has_only_wages = not (spec.borrowing_limit or spec.taxes.capital or spec.taxes.labor)
        return (
            (self.survivable(market) if has_only_wages else market)
            if self.can_always_pay or (has_only_wages and lowest >= 0)
            else self.affordable(market, lowest_income)
        )

    def excess_by_node(self, price: float, policy: Policy) -> Array:
        capital = self._capital(price)
        unit = capital - min(self.spec.borrowing_limit, 0)
        if not self.hours:
            return self.excess_of(capital, unit)
        return self.excess_of(0, unit) - self.effective_hours(policy.controls) * (capital / self.labor / unit)

    def outcome(self, policy: Policy, mass: Array) -> float:
        return math.log(np.vdot(self.effective_hours(policy.controls), mass))

    def unknown(self, price: float) -> float:
        """Minus the log of capital, which moves slowly and never takes r below -delta."""
        return -math.log(self._capital(price))

    def price(self, unknown: float) -> float:
        firm = self.spec.firm
        return (
            firm.alpha * firm.tfp * math.exp((1 - firm.alpha) * (unknown + math.log(self.labor))) - firm.delta
        )

    def relocated(self, before: Self, mass: Array, levy: float) -> Array:
        if (capital := self.assets(mass)) <= 0:
            message = f"its mean wealth is {capital:.6g}, so the firm would start with no capital."
            raise SolveError.at("task.initial_distribution", message, "no_solution")
        return super().relocated(before, mass, levy)

    def uncleared(self, state: State, is_too_low: bool) -> SolveError:
        return self.explain_uncleared(state, is_too_low, self.aggregates(state)["capital"])

    def aggregates(self, state: State) -> dict[str, float]:
        firm, households = self.spec.firm, super().aggregates(state)
        labor = households.get("labor", self.labor)
        capital = factor_demand(firm, state.price)[0] * labor
        output = firm.tfp * capital**firm.alpha * labor ** (1 - firm.alpha)
        saving = float(np.vdot(self.total_income(state), state.mass)) - households["consumption"]
        return households | {
            "capital": capital,
            "labor": labor,
            "output": output,
            "investment": saving + firm.delta * capital,
            "transfer": self.terms(state.price)[2],
            "capital_output_ratio": capital / output,
        }

    def warnings(self, state: State) -> Warnings:
        supplied = self.mesh.mean_z
        if self.hours or abs(self.labor - supplied) <= 1e-4 * supplied:
            return super().warnings(state)
        message = (
            f"firm.labor is {self.labor:.6g}, but households supply {supplied:.6g}, the mean of their income process. "
            "So wages paid and received differ, and output is not consumption plus investment."
        )
        return [*super().warnings(state), warning("labor_mismatch", message)]

    def filled_spec(self, spec: Spec) -> Spec:
        if self.hours:
            return spec
        return spec.model_copy(update={"firm": self.spec.firm.model_copy(update={"labor": self.labor})})
