"""Households with a liquid asset, and an illiquid one that is costly to adjust."""

from functools import cached_property, lru_cache

import numpy as np

from bewley.blocks.agent import Ahead, Behaviour, Flags, Inputs, start_of
from bewley.blocks.savers.earner import Earner
from bewley.blocks.savers.flow import Earnings
from bewley.blocks.traps import long_run_within_edges
from bewley.numerics.arrays import Array
from bewley.numerics.grids.axes import spread
from bewley.numerics.grids.mesh import Mesh
from bewley.numerics.hjb.problem import Policy
from bewley.numerics.hjb.two_asset import Cost, Turnover, TwoAssetProblem
from bewley.specs.two_asset import TwoAssetSpec

# A marginal return that rises by less than this share of rho is constant but for rounding.
_ROUNDING = 1e-6


@lru_cache(maxsize=2)
def _holdings(mesh: Mesh) -> dict[str, Array]:
    illiquid = np.full(mesh.shape, mesh.variables()["a"])
    return {"liquid": mesh.first_by_node, "illiquid": illiquid, "assets": mesh.first_by_node + illiquid}


@lru_cache(maxsize=2)
def _newborn(mesh: Mesh) -> Array:
    """They have neither asset."""
    births = np.zeros(mesh.shape)
    births[:, 0] = spread(mesh.chain.stationary[None], np.zeros(1), mesh.first_axis)
    return births


class TwoAsset(Earner[TwoAssetSpec]):
    def __init__(self, spec: TwoAssetSpec, mesh: Mesh, ahead: "Ahead[TwoAsset] | None" = None) -> None:
        super().__init__(spec, mesh, ahead)
        self._earnings: Earnings = Earnings(spec, mesh, self.budget, spec.w, self.horizon)
        self._resting: TwoAsset | None = ahead.rest[0] if ahead else None
        self._later = ahead.agent._earnings.recursion if ahead else None

    def earnings(self, inputs: Inputs) -> Earnings:
        return self._earnings

    def destitute(self, inputs: Inputs) -> Flags:
        is_at_zero = self.mesh.axes["a"][0] == 0 and self.spec.utility.type != "cara"
        return np.asarray((self.incomes[0][0, 0] == 0) & is_at_zero & self._earnings.work.is_unpaid)

    @cached_property
    def incomes(self) -> tuple[Array, Array]:
        """What flows into each account by itself, beside the pay for hours that depend on wealth."""
        spec, budget, (b, a, _) = self.spec, self.budget, self.mesh.variables().values()
        earnings = budget.sure_earnings(spec.w)
        annuities = 0.0 if budget.annuities is None else budget.annuities
        # Most transfers read neither asset, so they are not worth evaluating at every node.
        read = spec.transfer_names
        given = budget.transfers(a if "a" in read else a[:, :1], b=b if "b" in read else b[:1])
        return (
            (1 - spec.xi) * earnings + (spec.liquid_returns(b) + annuities) * b + given,
            spec.xi * earnings + self._returns + annuities * a[0],
        )

    def _by_node(self, liquid: Array) -> Array:
        """NumPy is slow to broadcast over the middle axis."""
        return liquid.repeat(self.mesh.shape[1] // liquid.shape[1], axis=1)

    def problem(self, inputs: Inputs) -> TwoAssetProblem:
        spec, (liquid, illiquid), earnings = self.spec, self.incomes, self._earnings
        windfall = self._returns - (self._resting or self)._returns
        has_deaths = self.budget.deaths @ self.mesh.chain.stationary > 0
        return TwoAssetProblem(
            self.budget.discounts,
            earnings.utility,
            earnings.work,
            Cost(spec.chi0, spec.chi1, spec.chi2, spec.chi_floor),
            self.mesh,
            self._by_node(liquid if self.repaid is None else liquid - self.repaid[:, None, None]),
            illiquid,
            spec.solver.scheme == "split",
            Turnover(self.budget.deaths, _newborn(self.mesh)) if has_deaths else None,
            earnings.recursion,
            self._later,
            windfall if windfall.any() else None,
        )

    @cached_property
    def _returns(self) -> Array:
        a = self.mesh.axes["a"][:, None]
        return self.spec.illiquid_returns(a) * a

    def _choices(self, controls: dict[str, Array], inputs: Inputs) -> dict[str, Array]:
        found = self._earnings.with_work(controls, self._by_node(self.incomes[0]) + self.incomes[1])
        if self.repaid is not None:
            found["drift_b"] = found["drift_b"] + self.repaid[:, None, None]
        return found

    def output(self, name: str, state: Behaviour) -> Array:
        controls = state.policy.controls
        if name in ("liquid", "illiquid", "assets"):
            return _holdings(state.mesh)[name]
        if name == "deposit" or (name == "consumption" and ("labor" in controls or not self.spec.labor)):
            return controls[name]
        if name == "adjustment_cost":
            found = self.choices(state)
            return found["income"] - found["consumption"] - found["drift_b"] - found["drift_a"]
        return super().output(name, state)

    @cached_property
    def is_concave(self) -> bool:
        """Then there is one stationary distribution above a = 0. Others are nodes too far apart to be left."""
        a = self.mesh.axes["a"]
        returns = np.diff(self.spec.illiquid_returns(a) * a) / np.diff(a)
        return (
            bool((np.diff(returns) <= _ROUNDING * self.spec.discount_rate).all())
            and "a" not in self.spec.transfer_names
        )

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
