"""What is reported of households with two assets."""

import math
from collections.abc import Mapping
from functools import lru_cache
from typing import ClassVar

import numpy as np

from bewley.blocks.agent import Behaviour
from bewley.blocks.grid_advice import Spans
from bewley.blocks.report import BINDING, Warnings
from bewley.blocks.savers.earner import EarnerReport
from bewley.blocks.statistics import UNDEFINED, concentration, curves, propensities
from bewley.blocks.traps import TrapReport
from bewley.blocks.two_asset.agent import TwoAsset
from bewley.numerics.arrays import Array
from bewley.numerics.grids.mesh import Mesh
from bewley.numerics.inequality import gini
from bewley.specs import Spec
from bewley.specs.two_asset import TwoAssetSpec
from bewley_client.results.tree import Tree, warning

# A top is empty if its share of the people is negligible, and so is this part of its share of the asset.
_WEALTH_WEIGHT = 1e-3
# Shares of less illiquid wealth than this, over consumption, would tell only of the first few nodes.
_NOTHING = 1e-3
# As shares of human wealth, the least length of each axis and the first. With deaths, illiquid wealth has a fat tail.
_LIQUID_SPANS, _ILLIQUID_SPANS, _FIRST_WITH_TAIL = (0.05, 0.5), (0.1, 2), 20
# Illiquid wealth may be off by this share of all wealth, which counts as at least this share of human wealth.
_ALLOWED, _LEAST_HELD = 0.02, 0.05
# Liquid wealth may be off by this share of itself, or of the error allowed in illiquid wealth.
_LIQUID_ALLOWED = 0.1
_BY_ASSET = ("gini", "top_1_share", "top_10_share", "bottom_50_share")


@lru_cache(maxsize=2)
def _ranked(mesh: Mesh) -> tuple[Array, np.ndarray]:
    worth = np.add.outer(*mesh.axes.values()).ravel()
    order = worth.argsort()
    return worth[order], order


class TwoAssetReport(EarnerReport, TrapReport):
    agent: TwoAsset
    spec: TwoAssetSpec

    undefined: ClassVar = UNDEFINED | {
        **{f"liquid_{name}": "mean liquid wealth is zero or negative" for name in _BY_ASSET},
        **{f"illiquid_{name}": "next to nobody has illiquid wealth" for name in _BY_ASSET},
    }
    stock: ClassVar = "illiquid"

    @classmethod
    def spans(cls, spec: Spec) -> Spans:
        assert isinstance(spec, TwoAssetSpec)
        scale, debt = spec.human_wealth, max(-spec.borrowing_limit, 0)
        (least_b, first_b), (least_a, first_a) = _LIQUID_SPANS, _ILLIQUID_SPANS
        return {
            "b": (debt + least_b * scale, debt + first_b * scale),
            "a": (least_a * scale, (_FIRST_WITH_TAIL if spec.death else first_a) * scale),
        }

    def widest(self, state: Behaviour) -> Array:
        """The mass, weighted up where it is rich: in a fat tail, few people hold much of the wealth."""
        mass = super().widest(state)
        if not (self.spec.death or isinstance(self.spec.rho, str)):
            return mass
        b, a, _ = self.mesh.variables().values()
        worth = b - b.min() + a
        return np.asarray(mass * np.maximum(_WEALTH_WEIGHT * worth / ((worth * mass).sum() or 1.0), 1))

    def from_anywhere(self, state: Behaviour) -> Array:
        return state.mass if self.agent.is_concave else super().from_anywhere(state)

    def policies(self, state: Behaviour) -> dict[str, Array]:
        found = {name: x for name, x in self.agent.choices(state).items() if name not in ("income", "tax")}
        return found | {"inaction": (found["deposit"] == 0).astype(int)}

    def wealth(self) -> Array:
        return np.add.outer(*self.mesh.axes.values())[..., None]

    def _net_worth(self, mass: Array) -> tuple[Array, Array]:
        """Each level of b + a, rising, and its mass."""
        worth, order = _ranked(self.mesh)
        return worth, (mass @ np.ones(mass.shape[-1])).ravel()[order]

    def _hand_to_mouth(self, mass: Array) -> dict[str, float]:
        """Kaplan, Violante and Weidner's measure. The poor among them have as little illiquid wealth as liquid."""
        b, a = self.mesh.axes.values()
        pay = self.spec.w * self.mesh.chain.levels * self.spec.statistics.pay_period / 2
        # The point mass at b = 0 lies on the two nodes around it, where there is no node at 0.
        below, above = (b.searchsorted(0, "right") - 1, b.searchsorted(0) + 1) if b[0] <= 0 else (0, 0)
        is_short = (b[:, None] <= b[0] + pay) | ((b[:, None] >= 0) & (b[:, None] <= pay))
        is_short[below:above] = True
        short = (is_short.T[:, None] @ mass.transpose(2, 0, 1))[:, 0].T
        poor = float(short[a[:, None] <= a[0] + pay].sum())
        return {"poor_hand_to_mouth_share": poor, "wealthy_hand_to_mouth_share": float(short.sum()) - poor}

    def scalars(self, state: Behaviour) -> Tree:
        spec, mass, choices = self.spec, state.mass, self.agent.choices(state)
        b, a = self.mesh.axes.values()
        by_b, by_a = (self.mesh.marginal(mass, name) for name in "ba")
        by_asset = {"liquid": concentration(b, by_b), "illiquid": concentration(a, by_a)}
        if a @ by_a < _NOTHING * np.vdot(np.abs(choices["consumption"]), mass):
            by_asset["illiquid"] = dict.fromkeys(by_asset["illiquid"], math.nan)
        is_lost = spec.death and self.has_null_value(state)
        statistics = {
            "constrained_share": float(by_b[0]),
            **self._hand_to_mouth(mass),
            "inaction_share": float(np.vdot(mass, choices["deposit"] == 0)),
            **concentration(*self._net_worth(mass)),
            **{
                f"{asset}_{name.removeprefix('wealth_')}": x
                for asset, each in by_asset.items()
                for name, x in each.items()
            },
            "income_gini": gini(choices["income"], mass),
            "consumption_gini": gini(choices["consumption"], mass),
            "mean_welfare": math.nan if is_lost else float(np.vdot(self.values(state), mass)),
        }
        return super().scalars(state) | {"prices": {"w": spec.w, "r_b": spec.r_b}, "statistics": statistics}

    def stationary_statistics(self, state: Behaviour) -> Tree:
        liquid, illiquid = propensities(
            state, self.agent.choices(state)["consumption"], self.mesh, self.spec.statistics
        )
        return {
            "mpc": float(np.vdot(liquid, state.mass)),
            "mpc_illiquid": float(np.vdot(illiquid, state.mass)),
            "mpc_by_node": liquid,
            **curves(*self._net_worth(state.mass), self.spec.statistics.quantiles),
        }

    def details(self, state: Behaviour) -> tuple[Tree, Warnings]:
        tree, warnings = super().details(state)
        if self.spec.xi == self.spec.chi_floor == 0 and (stuck := state.mass[:, 0].sum()) > BINDING:
            message = (
                "With xi and chi_floor at 0 nobody can leave a = 0, since any deposit there costs too much. "
                f"{stuck:.1%} of the mass starts there, or runs its illiquid wealth down for ever."
            )
            warnings.append(warning("absorbing_state", message))
        return tree | {"marginals": {name: self.mesh.marginal(state.mass, name) for name in "baz"}}, warnings

    def allowances(self, state: Behaviour, scalars: Mapping[str, float]) -> dict[str, float]:
        held = scalars["aggregates.assets"] - self.spec.borrowing_limit
        allowed = _ALLOWED * max(held, _LEAST_HELD * self.spec.human_wealth)
        return {
            "aggregates.illiquid": allowed,
            "aggregates.liquid": _LIQUID_ALLOWED * max(abs(scalars["aggregates.liquid"]), allowed),
        }
