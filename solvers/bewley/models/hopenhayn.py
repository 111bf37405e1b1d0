"""Hopenhayn's industry: the price makes entry break even."""

import math
from collections.abc import Mapping

from bewley.blocks.block import Block, BlockState
from bewley.errors import SolveError
from bewley.models.built_in import BuiltIn, Recipe
from bewley.specs.stopping import HopenhaynSpec
from bewley.system.market import Market


class Hopenhayn(BuiltIn):
    spec: HopenhaynSpec

    def recipe(self) -> Recipe:
        return Recipe("p", "mean._entry_value = entry_cost", ("entry_cost",), inputs=(("p", "p"),))

    def market(self, values: Mapping[str, float], blocks: Mapping[str, Block]) -> Market:
        """The search starts at the price at which the mean entrant would just cover its costs."""
        spec, nu = self.spec, self.spec.returns_to_scale
        labor = (spec.fixed_cost + (spec.discount_rate + spec.death_rate) * spec.entry_cost) / (1 / nu - 1)
        usual = labor ** (1 - nu) / nu * math.exp(-spec.entrants.mean)
        return Market(0.0, math.inf, usual, lambda _: spec.entry_cost)

    def uncleared(
        self, values: Mapping[str, float], states: Mapping[str, BlockState], is_too_low: bool
    ) -> SolveError:
        gap = states[""].mean("_entry_value") / self.spec.entry_cost - 1
        message = (
            f"no price was found at which entry breaks even: at {values['p']:.6g} it is off by "
            f"{gap:.3g} of its cost. Long steps make firms grow too fast, so give the grid more points."
        )
        return SolveError.at("grid.x", message, "not_converged")
