"""Aiyagari's production economy: households' wealth is the capital of a competitive firm."""

from collections.abc import Mapping

from bewley.blocks.block import LONG_RUN_Z, Block, BlockState
from bewley.blocks.report import Warnings
from bewley.errors import SolveError
from bewley.models.built_in import Recipe
from bewley.models.savings import SavingsMarket, estates, leaves_estates, why_uncleared
from bewley.specs import AiyagariSpec
from bewley.system.market import Market
from bewley_client.results.tree import warning

_PARAMETERS = ("firm.alpha", "firm.delta", "firm.tfp", "firm.labor", "taxes.capital", "taxes.labor")
_AGGREGATES = ("capital", "labor", "output", "investment", "transfer", "capital_output_ratio")
# A smaller gap between the labour that the firm hires and that which households supply is rounding in the spec.
_SAME_LABOR = 1e-4


class Aiyagari(SavingsMarket):
    spec: AiyagariSpec
    closing_fields = ("firm", "taxes", "borrowing_spread")

    def recipe(self) -> Recipe:
        spec = self.spec
        revenues = ["mean.tax"] if spec.tax else []
        inputs = {"r": "r", "w": "w"}
        if spec.taxes.capital or self.moves("taxes.capital"):
            revenues.append("taxes.capital*r*capital")
            inputs["r"] = "kept_r"
        if spec.taxes.labor or self.moves("taxes.labor"):
            revenues.append("taxes.labor*w*supplied")
            inputs["w"] = "kept_w"
        z = "z" if spec.death or self.is_dynamic else LONG_RUN_Z
        definitions = {
            "capital_per_worker": "(firm.alpha*firm.tfp/(r + firm.delta))^(1/(1 - firm.alpha))",
            "w": "(1 - firm.alpha)*firm.tfp*capital_per_worker^firm.alpha",
            "supplied": "mean.labor" if spec.labor else f"mean.{z}",
            "labor": "firm.labor" if spec.firm.labor else "supplied",
            "capital": "capital_per_worker*labor",
            "output": "w*labor/(1 - firm.alpha)",
            "investment": "mean._saving + firm.delta*capital" + (" - mean._estates" if spec.death else ""),
            "capital_output_ratio": "capital/output",
            "transfer": " + ".join(revenues) or "0",
            "kept_r": "(1 - taxes.capital)*r",
            "kept_w": "(1 - taxes.labor)*w",
            "handout": f"transfer + {estates('capital')}" if leaves_estates(spec) else "transfer",
        }
        inputs |= self.borrowing_rate(inputs["r"])
        if revenues or leaves_estates(spec):
            inputs["lump_sum"] = "handout"
        results = ("prices.r", "prices.w", *(f"aggregates.{name}" for name in _AGGREGATES))
        return Recipe(
            "r",
            "mean.assets = capital",
            (*_PARAMETERS, "borrowing_spread"),
            tuple(definitions.items()),
            tuple(inputs.items()),
            results,
        )

    def market(self, values: Mapping[str, float], blocks: Mapping[str, Block]) -> Market:
        households, kept = self.households(blocks), 1 - values["taxes.capital"]
        spec, debt = households.spec, max(-households.spec.limit, 0.0)
        highest, usual = households.highest_return / kept, spec.discount_rate / kept
        is_admitted = self.is_always_affordable(households)
        return Market(-values["firm.delta"], highest, usual / 5, lambda at: at["capital"] + debt, is_admitted)

    def uncleared(
        self, values: Mapping[str, float], states: Mapping[str, BlockState], is_too_low: bool
    ) -> SolveError:
        return why_uncleared(states[""], values["r"], values["capital"], is_too_low)

    def check_start(self, values: Mapping[str, float], start: BlockState) -> None:
        if (capital := start.mean("assets")) <= 0:
            message = f"its mean wealth is {capital:.6g}, so the firm would start with no capital."
            raise SolveError.at("task.initial_distribution", message, "no_solution")

    def check(self, values: Mapping[str, float]) -> Warnings:
        given, supplied = values["labor"], values["supplied"]
        if abs(given - supplied) <= _SAME_LABOR * supplied:
            return []
        message = (
            f"firm.labor is {given:.6g}, but households supply {supplied:.6g}, the mean of their income process. "
            "So wages paid and received differ, and output is not consumption plus investment."
        )
        return [warning("labor_mismatch", message)]
