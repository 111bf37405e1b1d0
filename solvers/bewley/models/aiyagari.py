"""Aiyagari's production economy: households' wealth is the capital of a competitive firm."""

from bewley.blocks.block import Ahead, Inputs
from bewley.blocks.report import Warnings
from bewley.blocks.savers.saver import Saver
from bewley.errors import SolveError
from bewley.models.economy import Mean, Outcome, Unknowns
from bewley.models.market import Market
from bewley.models.savings import affordable, estates, leaves_estates, why_uncleared
from bewley.numerics.arrays import Array
from bewley.result import Tree, warning
from bewley.specs import AiyagariSpec


class Aiyagari:
    """The unknowns are r and, where it depends on what households do, the `handout` beyond a first guess, in wages."""

    def __init__(self, spec: AiyagariSpec, households: Saver, ahead: Ahead | None = None) -> None:
        self.spec, self.firm, self.taxes, self.households = spec, spec.firm, spec.taxes, households
        self.floor = -spec.firm.delta
        self.is_labor_known = not (spec.labor or spec.death)
        has_handout = spec.tax or not self.is_labor_known
        self._hands_out = bool(spec.tax or spec.taxes.capital or spec.taxes.labor or spec.death)
        self.unknowns = ("r", "handout") if has_handout else ("r",)

    def supplied(self, mean: Mean) -> float:
        return self.households.expected("labor") if self.is_labor_known else mean("labor")

    def capital(self, r: float, mean: Mean) -> float:
        return self.firm.capital_per_worker(r) * (self.firm.labor or self.supplied(mean))

    def rebate(self, r: float, mean: Mean) -> float:
        on_capital = self.taxes.capital * r * self.capital(r, mean) if self.taxes.capital else 0.0
        on_labor = self.taxes.labor * self.firm.wage(r) * self.supplied(mean) if self.taxes.labor else 0.0
        return on_capital + (mean("tax") if self.spec.tax else on_labor)

    def handout(self, r: float, mean: Mean) -> float:
        left = estates(mean, self.capital(r, mean)) if leaves_estates(self.spec) else 0.0
        return self.rebate(r, mean) + left

    def inputs(self, x: Unknowns) -> Inputs:
        r, w = x[0], self.firm.wage(x[0])
        guess = self.handout(r, lambda name: self.households.expected(name, w)) if self._hands_out else 0.0
        lump_sum = guess + w * x[1] if len(self.unknowns) > 1 else guess
        return self.spec.prices_at((1 - self.taxes.capital) * r, (1 - self.taxes.labor) * w, lump_sum)

    def equations(self, x: Unknowns, mean: Mean) -> list[float]:
        capital = self.capital(x[0], mean)
        market = (mean("assets") - capital) / (capital - min(self.spec.borrowing_limit, 0))
        if len(self.unknowns) == 1:
            return [market]
        return [market, (self.inputs(x)["lump_sum"] - self.handout(x[0], mean)) / self.firm.wage(x[0])]

    def figures(self, x: Unknowns, mean: Mean) -> Tree:
        r, firm = x[0], self.firm
        capital, labor = self.capital(r, mean), firm.labor or self.supplied(mean)
        output = firm.tfp * capital**firm.alpha * labor ** (1 - firm.alpha)
        net_saving = mean("saving") - (mean("estates") if self.spec.death else 0.0)
        aggregates = {
            "capital": capital,
            "labor": labor,
            "output": output,
            "investment": net_saving + firm.delta * capital,
            "transfer": self.rebate(r, mean),
            "capital_output_ratio": capital / output,
        }
        return {"prices": {"r": r, "w": firm.wage(r)}, "aggregates": aggregates}

    def market(self) -> Market:
        highest, usual = (
            x / (1 - self.taxes.capital) for x in (self.spec.highest_return(), self.spec.discount_rate)
        )
        return affordable(Market(self.floor, highest, usual / 5), self, self.households)

    def uncleared(self, state: Outcome, is_too_low: bool) -> SolveError:
        demand = self.capital(state.unknowns[0], state.mean)
        return why_uncleared(self.spec, self.households, state, is_too_low, demand)

    def revalued(self, wealth: Array, mass: Array, before: AiyagariSpec) -> Array:
        if (capital := float(wealth @ mass.sum(axis=1))) <= 0:
            message = f"its mean wealth is {capital:.6g}, so the firm would start with no capital."
            raise SolveError.at("task.initial_distribution", message, "no_solution")
        return wealth

    def check(self, state: Outcome) -> Warnings:
        given, supplied = self.firm.labor, self.supplied(state.mean)
        if given is None or abs(given - supplied) <= 1e-4 * supplied:
            return []
        message = (
            f"firm.labor is {given:.6g}, but households supply {supplied:.6g}, the mean of their income process. "
            "So wages paid and received differ, and output is not consumption plus investment."
        )
        return [warning("labor_mismatch", message)]
