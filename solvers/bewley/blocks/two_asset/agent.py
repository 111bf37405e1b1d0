"""Households with a liquid asset, and an illiquid one that is costly to adjust."""

from functools import cached_property, lru_cache

import numpy as np

from bewley.blocks.agent import Agent, Ahead, Behaviour, Inputs, start_of
from bewley.blocks.savers.flow import Earnings, LatestChoices, horizon_of, is_unit_of_value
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


class TwoAsset(Agent[TwoAssetSpec]):
    dated = ("borrowing_limit",)

    def __init__(self, spec: TwoAssetSpec, mesh: Mesh, ahead: "Ahead[TwoAsset] | None" = None) -> None:
        super().__init__(spec, mesh)
        self.budget = spec.budget(mesh.chain.levels)
        self.horizon = horizon_of(spec, self.budget, ahead)
        self.earnings = Earnings(spec, mesh, self.budget, spec.w, self.horizon)
        self._resting: TwoAsset | None = ahead.rest[0] if ahead else None
        self._latest: LatestChoices = ahead.rest[0]._latest if ahead else LatestChoices()
        self._later = ahead.agent.earnings.recursion if ahead else None
        # The nodes move with the borrowing limit, so staying at one takes that much saving.
        self._repaid = (
            (ahead.agent.mesh.first_axis - mesh.first_axis)[:, None, None] / ahead.step
            if ahead and ahead.agent.mesh.first_axis is not mesh.first_axis
            else None
        )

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

    def reads_future(self, name: str) -> bool:
        return name in self.dated or is_unit_of_value(self.spec, name)

    def _by_node(self, liquid: Array) -> Array:
        """NumPy is slow to broadcast over the middle axis."""
        return liquid.repeat(self.mesh.shape[1] // liquid.shape[1], axis=1)

    def problem(self, inputs: Inputs) -> TwoAssetProblem:
        spec, (liquid, illiquid), earnings = self.spec, self.incomes, self.earnings
        return TwoAssetProblem(
            self.budget.discounts,
            earnings.utility,
            earnings.work,
            Cost(spec.chi0, spec.chi1, spec.chi2, spec.chi_floor),
            self.mesh,
            self._by_node(liquid if self._repaid is None else liquid - self._repaid),
            illiquid,
            spec.solver.scheme == "split",
            self._turnover(),
            earnings.recursion,
            self._later,
            self._windfall(),
        )

    @cached_property
    def _returns(self) -> Array:
        a = self.mesh.axes["a"][:, None]
        return self.spec.illiquid_returns(a) * a

    def _windfall(self) -> Array | None:
        windfall = self._returns - (self._resting or self)._returns
        return windfall if windfall.any() else None

    def _turnover(self) -> Turnover | None:
        has_deaths = self.budget.deaths @ self.mesh.chain.stationary > 0
        return Turnover(self.budget.deaths, _newborn(self.mesh)) if has_deaths else None

    def choices(self, state: Behaviour) -> dict[str, Array]:
        """By node: the policies and the `income`; and with their blocks, `labor` and `tax`."""
        return self._latest.of(self.earnings, state.policy.controls, self._choices)

    def _choices(self, controls: dict[str, Array]) -> dict[str, Array]:
        found = self.earnings.with_work(controls, self._by_node(self.incomes[0]) + self.incomes[1])
        return found if self._repaid is None else found | {"drift_b": found["drift_b"] + self._repaid}

    def output(self, name: str, state: Behaviour) -> Array:
        z, controls = state.mesh.chain.levels, state.policy.controls
        if name in ("liquid", "illiquid", "assets"):
            return _holdings(state.mesh)[name]
        if name in ("hours", "labor"):
            return self.earnings.hours(controls) * z if name == "labor" else self.earnings.hours(controls)
        if name == "deposit" or (name == "consumption" and ("labor" in controls or not self.spec.labor)):
            return controls[name]
        found = self.choices(state)
        if name == "adjustment_cost":
            return found["income"] - found["consumption"] - found["drift_b"] - found["drift_a"]
        return found[name]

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
