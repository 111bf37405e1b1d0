"""Households with a liquid asset, and an illiquid one that is costly to adjust."""

from functools import cached_property
from typing import ClassVar

import numpy as np

from solvers.agents.agent import Ahead, Behaviour, Inputs, start_of, utility_of
from solvers.agents.report import Warnings
from solvers.agents.savers.destitution import null_value, with_nothing
from solvers.agents.statistics import UNDEFINED, concentration, curves, propensities
from solvers.agents.traps import TrapReport, long_run_within_edges
from solvers.numerics.arrays import Array
from solvers.numerics.grids.mesh import Mesh
from solvers.numerics.hjb.portfolio import PortfolioProblem
from solvers.numerics.hjb.solver import Policy
from solvers.numerics.inequality import gini
from solvers.result import Tree, warning
from solvers.specs.two_asset import TwoAssetSpec


class TwoAsset:
    def __init__(self, spec: TwoAssetSpec, mesh: Mesh, ahead: Ahead | None = None) -> None:
        self.spec, self.mesh = spec, mesh

    @cached_property
    def incomes(self) -> tuple[Array, Array]:
        """What flows into each account by itself: by b and z, and by a and z."""
        spec, (b, a) = self.spec, self.mesh.axes.values()
        earnings = spec.w * self.mesh.chain.levels
        return (
            (1 - spec.xi) * earnings + (spec.liquid_returns(b) * b)[:, None],
            spec.xi * earnings + (spec.illiquid_returns(a) * a)[:, None],
        )

    def problem(self, inputs: Inputs) -> PortfolioProblem:
        spec, (liquid, illiquid) = self.spec, self.incomes
        utility, is_split = utility_of(spec.utility), spec.solver.scheme == "split"
        return PortfolioProblem(
            spec.discount_rate, utility, self.mesh, liquid.copy(), illiquid, spec.chi0, spec.chi1, is_split
        )

    def output(self, name: str, state: Behaviour) -> Array:
        (b, a, _), controls = self.mesh.variables().values(), state.policy.controls
        if name == "adjustment_cost":
            spent = controls["consumption"] + controls["drift_b"] + controls["drift_a"]
            return self.incomes[0][:, None] + self.incomes[1] - spent
        stocks = {"liquid": b, "illiquid": a, "assets": b + a}
        return np.full(self.mesh.shape, stocks[name]) if name in stocks else controls[name]

    @cached_property
    def is_concave(self) -> bool:
        """Then there is one stationary distribution above a = 0. Others are nodes too far apart to be left."""
        a = self.mesh.axes["a"]
        returns = np.diff(self.spec.illiquid_returns(a) * a) / np.diff(a)
        return bool((np.diff(returns) <= 1e-6 * self.spec.discount_rate).all())

    def _start(self) -> Array:
        start = start_of(self.spec.initial_distribution, self.spec, self.mesh)
        if not self.is_concave:
            return start if self.spec.initial_distribution else start[:, ::-1]
        lowest = np.zeros_like(start)
        lowest[:, 0], lowest[:, 1] = start[:, 0], start[:, 1:].sum(axis=1)
        return lowest

    def long_run(self, policy: Policy) -> Array:
        drift = policy.controls["drift_a"]
        return long_run_within_edges(
            self.spec, self.mesh, policy, self._start(), lambda _: (drift, 0 * drift)
        )


class TwoAssetReport(TrapReport):
    agent: TwoAsset
    spec: TwoAssetSpec

    undefined: ClassVar = UNDEFINED | {
        "liquid_gini": "mean liquid wealth is zero or negative",
        "illiquid_gini": "nobody has illiquid wealth",
    }
    stock: ClassVar = "illiquid"

    @classmethod
    def spans(cls, spec: TwoAssetSpec) -> dict[str, tuple[float, float]]:
        scale = spec.w * spec.chain().mean / spec.discount_rate
        debt = max(-spec.borrowing_limit, 0)
        return {"b": (debt + 0.05 * scale, debt + 0.5 * scale), "a": (0.1 * scale, 2 * scale)}

    def from_anywhere(self, state: Behaviour) -> Array:
        return state.mass if self.agent.is_concave else super().from_anywhere(state)

    @property
    def _destitute(self) -> np.ndarray:
        is_at_zero = self.mesh.axes["a"][0] == 0 and self.spec.utility.type == "crra"
        nothing: np.ndarray = (self.agent.incomes[0][0] == 0) & is_at_zero
        return nothing

    def arrays(self, state: Behaviour) -> Tree:
        return with_nothing(super().arrays(state), self._destitute, utility_of(self.spec.utility))

    def warnings(self, state: Behaviour) -> Warnings:
        return null_value(self._destitute, utility_of(self.spec.utility))

    def policies(self, state: Behaviour) -> dict[str, Array]:
        return state.policy.controls | {"inaction": (state.policy.controls["deposit"] == 0).astype(int)}

    def _net_worth(self, mass: Array) -> tuple[Array, Array]:
        """Each level of b + a, rising, and its mass."""
        worth = np.add.outer(*self.mesh.axes.values()).ravel()
        order = worth.argsort(kind="stable")
        return worth[order], (mass @ np.ones(mass.shape[-1])).ravel()[order]

    def _hand_to_mouth(self, mass: Array) -> dict[str, float]:
        """Kaplan, Violante and Weidner's measure. The poor among them have as little illiquid wealth as liquid."""
        b, a = self.mesh.axes.values()
        pay = self.spec.w * self.mesh.chain.levels * self.spec.statistics.pay_period / 2
        # The point mass at b = 0 lies on the two nodes around it, where there is no node at 0.
        at_zero = (np.r_[b[1:], np.inf] > 0) & (np.r_[-np.inf, b[:-1]] < 0) & (b[0] <= 0)
        is_short = (b[:, None] <= b[0] + pay) | ((b[:, None] >= 0) & (b[:, None] <= pay)) | at_zero[:, None]
        short = np.einsum("ijk,ik->jk", mass, is_short)
        poor = float(short[a[:, None] <= a[0] + pay].sum())
        return {"poor_hand_to_mouth_share": poor, "wealthy_hand_to_mouth_share": float(short.sum()) - poor}

    def scalars(self, state: Behaviour) -> Tree:
        spec, mass, controls = self.spec, state.mass, state.policy.controls
        (b, a), (by_b, by_a) = self.mesh.axes.values(), (self.mesh.marginal(mass, name) for name in "ba")
        income = self.agent.incomes[0][:, None] + self.agent.incomes[1]
        aggregates = {name: self.mean(name, state) for name in spec.outputs if name not in (spec.means or ())}
        statistics = {
            "constrained_share": float(by_b[0]),
            **self._hand_to_mouth(mass),
            "inaction_share": float(mass[controls["deposit"] == 0].sum()),
            **concentration(*self._net_worth(mass)),
            "liquid_gini": gini(b, by_b),
            "illiquid_gini": gini(a, by_a),
            "income_gini": gini(income, mass),
            "consumption_gini": gini(controls["consumption"], mass),
            "mean_welfare": float(np.vdot(state.value[0], mass)),
        }
        return {"prices": {"w": spec.w, "r_b": spec.r_b}, "aggregates": aggregates, "statistics": statistics}

    def stationary_statistics(self, state: Behaviour) -> Tree:
        liquid, illiquid = propensities(
            state, state.policy.controls["consumption"], self.mesh, self.spec.statistics
        )
        return {
            "mpc": float(np.vdot(liquid, state.mass)),
            "mpc_illiquid": float(np.vdot(illiquid, state.mass)),
            "mpc_by_node": liquid,
            **curves(*self._net_worth(state.mass), self.spec.statistics.quantiles),
        }

    def details(self, state: Behaviour) -> tuple[Tree, Warnings]:
        tree, warnings = super().details(state)
        if self.spec.xi == 0 and (stuck := state.mass[:, 0].sum()) > 1e-6:
            message = (
                f"With xi = 0 nobody can leave a = 0, since any deposit there costs too much. {stuck:.1%} of the mass "
                "starts there, or runs its illiquid wealth down for ever."
            )
            warnings.append(warning("absorbing_state", message))
        return tree | {"marginals": {name: self.mesh.marginal(state.mass, name) for name in "baz"}}, warnings

    def allowances(self, scalars: dict[str, float]) -> dict[str, float]:
        held = scalars["aggregates.assets"] - self.spec.borrowing_limit
        allowed = 0.02 * max(held, self.spec.w * self.mesh.chain.mean * 0.05 / self.spec.discount_rate)
        return {
            "aggregates.illiquid": allowed,
            "aggregates.liquid": max(0.1 * abs(scalars["aggregates.liquid"]), allowed / 10),
        }
