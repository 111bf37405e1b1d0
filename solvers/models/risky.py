"""Households who also hold a risky asset, so that wealth has a Pareto tail (Benhabib, Bisin and Zhu)."""

import math
from functools import cached_property
from typing import ClassVar

import numpy as np

from solvers.models.household import Household
from solvers.models.model import State
from solvers.models.statistics import concentration, curves
from solvers.numerics.arrays import Array
from solvers.numerics.hjb.risky import RiskyProblem
from solvers.numerics.inequality import gini
from solvers.result import Tree
from solvers.specs import HouseholdSpec

_NO_MEAN = "the tail exponent of wealth is at most 1, so its mean does not exist"
# For statistics the tail is cut into slices: the share of it that lies beyond each.
_BEYOND = np.append(np.geomspace(1, 1e-12, 400), 0)


class RiskyHousehold(Household):
    spec: HouseholdSpec

    has_speed_at_limit: ClassVar = False

    @cached_property
    def _exponent(self) -> float:
        return self.spec.tail_exponent()

    def why_undefined(self, name: str) -> str:
        return _NO_MEAN if self._exponent <= 1 else super().why_undefined(name)

    def problem(self, price: float) -> RiskyProblem:  # type: ignore[override]
        spec, asset = self.spec, self.spec.risky_asset
        assert asset is not None
        terms = (
            asset.mean_return - spec.r,
            asset.volatility**2,
            spec.human_wealth(),
            self._exponent,
        )
        return RiskyProblem(spec.discount_rate, self.mesh, super().problem(price), *terms)

    def total_income(self, state: State) -> Array:
        assert self.spec.risky_asset is not None
        return (
            self.income(state.price)
            + (self.spec.risky_asset.mean_return - self.spec.r) * state.policy.controls["risky"]
        )

    def widest(self, state: State) -> Array:
        """The last node stands for the tail, which is no fault once it is high enough for Merton's solution to hold."""
        mass = state.mass.copy()
        mass[-1] *= self.wealth[-1] < 10 * self.spec.human_wealth()
        return mass

    def _with_tail(self, state: State, by_node: Array) -> tuple[Array, Array]:
        """A quantity and the mass, with the last node spread over the tail, in proportion to total wealth."""
        exponent, shares = self._exponent, -np.diff(_BEYOND)
        # The mean of each slice, or its start where there are no means.
        growth = (
            -np.diff(_BEYOND ** (1 - 1 / exponent)) / (1 - 1 / exponent) / shares
            if exponent > 1
            else _BEYOND[:-1] ** (-1 / exponent)
        )
        return np.vstack([by_node[:-1], np.outer(growth, by_node[-1])]), np.vstack(
            [state.mass[:-1], np.outer(shares, state.mass[-1])]
        )

    def _wealth_with_tail(self, state: State) -> tuple[Array, Array]:
        human = self.spec.human_wealth()
        total, mass = self._with_tail(state, self.wealth[:, None] + human)
        return total[:, 0] - human, mass.sum(axis=1)

    def scalars(self, state: State) -> Tree:
        groups, controls = super().scalars(state), state.policy.controls
        (wealth, by_wealth), income = (
            self._wealth_with_tail(state),
            self._with_tail(state, self.total_income(state)),
        )
        consumption, risky = (self._with_tail(state, controls[name]) for name in ("consumption", "risky"))
        means = {"assets": wealth @ by_wealth, "consumption": np.vdot(*consumption), "risky": np.vdot(*risky)}
        shares = concentration(wealth, by_wealth) | {
            "income_gini": gini(*income),
            "consumption_gini": gini(*consumption),
        }
        exists = 1 if self._exponent > 1 else math.nan
        groups["aggregates"] = {name: float(mean) * exists for name, mean in means.items()}
        groups["statistics"] |= {name: share * exists for name, share in shares.items()}
        gamma, exponent = self.utility.aversion, self._exponent
        # In the tail the value is a power of total wealth, or its log.
        top = state.value[0, -1] @ state.mass[-1]
        extra = (
            state.mass[-1].sum() / (self.spec.discount_rate * exponent)
            if gamma == 1
            else top * (1 - gamma) / (exponent - 1 + gamma)
        )
        groups["statistics"]["mean_welfare"] += float(extra) if exponent > 1 - gamma + 1e-9 else math.nan
        groups["statistics"] |= {"tail_exponent": exponent, "tail_mass": float(state.mass[-1].sum())}
        return groups

    def stationary_statistics(self, state: State) -> Tree:
        statistics = super().stationary_statistics(state) | curves(
            *self._wealth_with_tail(state), self.spec.statistics.quantiles
        )
        statistics["lorenz"]["wealth"] *= 1 if self._exponent > 1 else math.nan
        return statistics

    def allowances(self, scalars: dict[str, float]) -> dict[str, float]:
        above_limit = scalars["aggregates.assets"] - self.spec.borrowing_limit
        return {
            "aggregates.assets": 5 * self.relative_allowance * above_limit,
            "statistics.constrained_share": 1e-3,
        }
