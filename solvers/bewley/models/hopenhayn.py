"""Hopenhayn's industry: the price makes entry break even."""

import math

from bewley.blocks.block import Ahead, Inputs
from bewley.blocks.firms import Firms
from bewley.errors import SolveError
from bewley.models.economy import Mean, Outcome, Unknowns
from bewley.models.market import Market
from bewley.result import Tree
from bewley.specs.stopping import HopenhaynSpec


class Hopenhayn:
    unknowns, floor = ("p",), 0.0

    def __init__(self, spec: HopenhaynSpec, firms: Firms, ahead: Ahead | None = None) -> None:
        self.spec = spec

    def inputs(self, x: Unknowns) -> Inputs:
        return {"p": x[0]}

    def equations(self, x: Unknowns, mean: Mean) -> list[float]:
        return [mean("entry_value") / self.spec.entry_cost - 1]

    def figures(self, x: Unknowns, mean: Mean) -> Tree:
        return {"prices": {"p": x[0]}}

    def market(self) -> Market:
        """The search starts at the price at which the mean entrant would just cover its costs."""
        spec, nu = self.spec, self.spec.returns_to_scale
        labor = (spec.fixed_cost + (spec.discount_rate + spec.death_rate) * spec.entry_cost) / (1 / nu - 1)
        return Market(self.floor, math.inf, labor ** (1 - nu) / nu * math.exp(-spec.entrants.mean))

    def uncleared(self, state: Outcome, is_too_low: bool) -> SolveError:
        gap = self.equations(state.unknowns, state.mean)[0]
        message = (
            f"no price was found at which entry breaks even: at {state.unknowns[0]:.6g} it is off by "
            f"{gap:.3g} of its cost. Long steps make firms grow too fast, so give the grid more points."
        )
        return SolveError.at("grid.x", message, "not_converged")
