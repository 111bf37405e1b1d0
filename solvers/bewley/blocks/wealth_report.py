"""What is reported of any agent who has wealth and consumes."""

import math
from collections.abc import Mapping
from typing import ClassVar

import numpy as np

from bewley.blocks.agent import Behaviour, Consumer, utility_of
from bewley.blocks.grid_advice import Spans
from bewley.blocks.report import BINDING, Report
from bewley.blocks.statistics import UNDEFINED, concentration, curves, propensities
from bewley.numerics.arrays import Array
from bewley.numerics.inequality import gini
from bewley.numerics.markov.one_axis import count_held
from bewley.specs.one_asset import WealthSpec
from bewley_client.results.tree import Tree

# Of the last income state that stays at the limit, from none to twice this share of the mass is there wrongly.
_STAIR_SHARE = 0.4
# An automatic axis is at least this share of human wealth long.
LEAST_SPAN = 0.1
# It is at least so many times mean wealth long, and starts with so many.
_LEAST_MEANS, _FIRST_MEANS = 2, 10
# The error allowed in the Gini coefficient, the constrained share and the MPC.
_ALLOWED = 1e-2


def spans_for(spec: WealthSpec, earnings: float, assets: float = 0.0) -> Spans:
    """Axis lengths in proportion to the present value of typical `earnings`, and to expected `assets`."""
    scale, held = earnings / spec.discount_rate, max(assets - spec.limit, 0)
    return {"a": (max(LEAST_SPAN * scale, _LEAST_MEANS * held), scale + _FIRST_MEANS * held)}


class WealthReport(Report):
    """Inequality, the constrained share and the MPC, from the `choices` of an agent with one asset."""

    agent: Consumer[WealthSpec]
    spec: WealthSpec

    undefined: ClassVar = UNDEFINED | {
        "mpc": "some who stay at the limit would start saving on the smallest gift, so the slope there is infinite",
    }

    def policies(self, state: Behaviour) -> dict[str, Array]:
        return {name: x for name, x in self.agent.choices(state).items() if name not in ("income", "tax")}

    def columns(self, state: Behaviour) -> tuple[dict[str, Array], Array]:
        """Wealth `a` as a column, the choices and the `value`; and the mass. Rows that nobody reaches are left out."""
        held = slice(count_held(state.mass))
        found = self.agent.choices(state) | {"a": self.mesh.first_axis[:, None], "value": self.values(state)}
        return {name: x[held] for name, x in found.items()}, state.mass[held]

    def values(self, state: Behaviour) -> Array:
        value: Array = state.value[0]
        return value

    def scalars(self, state: Behaviour) -> Tree:
        (columns, mass), levels = self.columns(state), self.mesh.chain.levels
        wealth, by_wealth = columns["a"][:, 0], mass @ np.ones(len(levels))
        aggregates = {
            "assets": float(wealth @ by_wealth),
            "consumption": float(np.vdot(columns["consumption"], mass)),
        }
        if "labor" in columns:
            aggregates["hours"] = float(np.vdot(columns["labor"], mass))
            aggregates["labor"] = float(np.vdot(columns["labor"] * levels, mass))
        aggregates |= {
            name: float(np.vdot(columns[name], mass)) for name in ("risky", "tax") if name in columns
        }
        statistics = {
            "constrained_share": float(by_wealth[0]),
            **concentration(wealth, by_wealth),
            "income_gini": gini(columns["income"], mass),
            "consumption_gini": gini(columns["consumption"], mass),
            "mean_welfare": float(np.vdot(columns["value"], mass)),
        }
        return {"prices": {}, "aggregates": aggregates, "statistics": statistics}

    def stationary_statistics(self, state: Behaviour) -> Tree:
        choices, options = self.agent.choices(state), self.spec.statistics
        spent = choices.get("composite", choices["consumption"])
        (mpc,) = propensities(state, spent, self.mesh, options, bridges=self.spec.is_smooth)
        statistics: Tree = {"mpc": float(np.vdot(mpc, state.mass)), "mpc_by_node": mpc}
        if not (self.spec.is_smooth or options.mpc_gift):
            is_saving = choices["saving"] > 0
            if state.mass[0] @ (is_saving[1] > is_saving[0]) > BINDING:
                statistics["mpc"] = math.nan
        return statistics | curves(*self.distribution(state), options.quantiles)

    def distribution(self, state: Behaviour) -> tuple[Array, Array]:
        return self.mesh.first_axis, self.mesh.marginal(state.mass, "a")

    def stairs(self, state: Behaviour, factor: int) -> dict[str, float]:
        """A whole income state stays at the limit, or leaves it. In a product, these steps fall independently."""
        mass, stays = (
            self.mesh.by_factor(x[0]).swapaxes(0, factor)
            for x in (state.mass, state.policy.generator.moves(0)[1] == 0)
        )
        in_doubt = np.where(stays[:-1], mass[:-1], mass[1:])[stays[:-1] != stays[1:]]
        error = _STAIR_SHARE * float(np.linalg.norm(in_doubt))
        return {"statistics.constrained_share": error, "statistics.mpc": error / 2}

    def speed_at_limit(self, state: Behaviour, impatience: Array) -> float:
        """The nu in saving = -sqrt(2 nu (a - limit)), which holds near the limit in the lowest income state."""
        lowest = self.mesh.chain.levels.argmin()
        tolerance = utility_of(self.spec.utility).tolerance(state.policy.controls["consumption"][0, lowest])
        return float(self.euler_gaps(state, impatience)[lowest] * tolerance)

    def euler_gaps(self, state: Behaviour, impatience: Array) -> Array:
        """How far the Euler equation fails at the limit, by state: positive where the limit binds.

        `impatience` is the discount rate less the return.
        """
        marginal = utility_of(self.spec.utility).marginal(state.policy.controls["consumption"][0])
        return impatience - self.mesh.chain.generator @ marginal / marginal

    def allowances(self, state: Behaviour, scalars: Mapping[str, float]) -> dict[str, float]:
        # Where r is close to rho it is accurate long before the distribution is.
        gini = _ALLOWED * max(1.0, scalars["statistics.wealth_gini"])
        allowed = {"prices.r": self.spec.default_accuracy, "statistics.wealth_gini": gini}
        if self.spec.is_smooth:
            mpc = _ALLOWED * max(1.0, scalars["statistics.mpc"])
            allowed |= {"statistics.constrained_share": _ALLOWED, "statistics.mpc": mpc}
        return allowed
