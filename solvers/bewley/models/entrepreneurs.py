"""Buera and Shin's economy: a corporate sector uses the capital and labour that entrepreneurs leave."""

import numpy as np

from bewley.blocks.block import Ahead, Inputs
from bewley.blocks.entrepreneurs import Entrepreneur
from bewley.blocks.report import Warnings
from bewley.errors import SolveError
from bewley.models.economy import Mean, Outcome, Unknowns
from bewley.models.market import Market
from bewley.models.savings import why_uncleared
from bewley.result import Tree
from bewley.specs import EntrepreneursSpec


class Entrepreneurs:
    unknowns = ("r",)

    def __init__(self, spec: EntrepreneursSpec, people: Entrepreneur, ahead: Ahead | None = None) -> None:
        self.spec, self.corporate, self.people = spec, spec.corporate, people
        self.floor = -spec.delta

    def inputs(self, x: Unknowns) -> Inputs:
        return {"r": x[0], "w": self.corporate.wage(x[0])}

    def demand(self, r: float, mean: Mean) -> float:
        """The demand for capital: by entrepreneurs, and by the corporate sector for the labour that is left."""
        return mean("capital") - self.corporate.capital_per_worker(r) * mean("labor")

    def equations(self, x: Unknowns, mean: Mean) -> list[float]:
        scale = self.corporate.capital_per_worker(x[0]) * float(
            self.people.hours @ self.people.mesh.chain.stationary
        )
        return [(mean("assets") - self.demand(x[0], mean)) / scale]

    def figures(self, x: Unknowns, mean: Mean) -> Tree:
        return {"prices": dict(self.inputs(x))}

    def market(self) -> Market:
        return Market(self.floor, self.spec.discount_rate, self.spec.discount_rate / 3)

    def uncleared(self, state: Outcome, is_too_low: bool) -> SolveError:
        if state.mass[0].sum() > 1 - 1e-9 and np.ptp(self.people.hours) == 0:
            message = (
                "nobody saves at any interest rate below rho: workers face no risk, and from no wealth a firm is "
                "not worth saving for. Raise wage_elasticity, or make entry easier."
            )
            return SolveError.at("wage_elasticity", message, "no_solution")
        return why_uncleared(self.spec, None, state, is_too_low, self.demand(state.unknowns[0], state.mean))

    def check(self, state: Outcome) -> Warnings:
        if (left := -state.mean("labor")) < 0:
            message = (
                f"at the prices that the corporate sector would set (r = {state.unknowns[0]:.6g}), entrepreneurs hire "
                f"{-left:.4g} more labour than workers supply, so that sector would have a negative size. "
                "Raise corporate_tfp, or lower the technologies' tfp."
            )
            raise SolveError.at("corporate_tfp", message, "no_solution")
        return []
