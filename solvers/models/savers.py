"""What economies of households with one asset have in common."""

import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import ClassVar

import numpy as np

from solvers.errors import SolveError
from solvers.models.destitution import NO_MEAN_WELFARE, has_mean_welfare, null_value, with_nothing
from solvers.models.market import Market
from solvers.models.model import BINDING, Model, State, Unresolved, Warnings, utility_of
from solvers.models.statistics import UNDEFINED, concentration, curves, propensities
from solvers.numerics.arrays import Array
from solvers.numerics.grids.mesh import Mesh
from solvers.numerics.hjb.saving import SavingProblem, linear_income
from solvers.numerics.inequality import gini
from solvers.result import Tree
from solvers.specs.one_asset import WealthSpec, escape_rate

_PILE = 5e-3


class Savers(Model):
    """Households whose income is `earnings(z) + interest * a`."""

    spec: WealthSpec

    undefined: ClassVar = UNDEFINED | {
        "mean_welfare": NO_MEAN_WELFARE,
        "mpc": "some who stay at the limit would start saving on the smallest gift, so the slope there is infinite",
    }

    def __init__(self, spec: WealthSpec, mesh: Mesh) -> None:
        super().__init__(spec, mesh)
        self.wealth = mesh.axes["a"]
        self.utility = utility_of(spec.utility)

    @abstractmethod
    def budget(self, price: float) -> tuple[Array, float]:
        """Earnings by state, and the rate of interest that households keep."""

    @abstractmethod
    def prices(self, price: float) -> dict[str, float]: ...

    @classmethod
    def spans_for(
        cls, spec: WealthSpec, earnings: float, assets: float = 0.0
    ) -> dict[str, tuple[float, float]]:
        """Axis lengths in proportion to the present value of typical `earnings`, and to expected `assets`."""
        scale, held = earnings / spec.discount_rate, max(assets - spec.limit, 0)
        return {"a": (max(0.1 * scale, 2 * held), scale + 10 * held)}

    def income(self, price: float) -> Array:
        return linear_income(*self.budget(price), self.wealth)

    def total_income(self, state: State) -> Array:
        """With what the agent's own choices bring in."""
        return self.income(state.price)

    @property
    def has_speed_at_limit(self) -> bool:
        return not self.spec.diffusions()

    def problem(self, price: float) -> SavingProblem:
        return SavingProblem(self.spec.discount_rate, self.utility, self.mesh, self.income(price))

    def destitute(self, state: State) -> np.ndarray:
        """By income state: whether there is nothing to consume at the limit."""
        nothing: np.ndarray = (self.total_income(state)[0] == 0) & (not self.utility.is_absolute)
        return nothing

    def arrays(self, state: State) -> Tree:
        return with_nothing(super().arrays(state), self.destitute(state), self.utility)

    def warnings(self, state: State) -> Warnings:
        return null_value(self.destitute(state), self.utility)

    def survivable(self, market: Market) -> Market:
        """The part of `market` on which wealth melts slowly enough to see households through spells without income."""
        gamma, chain = self.utility.aversion, self.mesh.chain
        if self.utility.is_absolute or gamma <= 1 or self.spec.limit or chain.levels.min():
            return market
        return replace(
            market, low=max(market.low, -(self.spec.discount_rate + escape_rate(chain)) / (gamma - 1))
        )

    def excess_of(self, demand: float, unit: float) -> Array:
        """Each node's wealth beyond `demand`, over `unit`."""
        return linear_income(np.array([-demand / unit] * self.mesh.shape[1]), 1 / unit, self.wealth)

    def assets(self, mass: Array) -> float:
        return sum((self.wealth @ mass).tolist())

    def affordable(self, market: Market, lowest_income: Callable[[Array], Array]) -> Market:
        """The part of `market` on which the poorest can pay their interest and still consume."""
        narrowed = market.narrowed(lowest_income)
        if narrowed is None:
            message = (
                f"at {self.spec.limit:g}, households in the lowest income state have nothing to consume "
                "at any interest rate. Raise the limit or the lowest income."
            )
            raise SolveError.at("borrowing_limit", message, "no_solution")
        return narrowed

    def explain_uncleared(self, state: State, is_too_low: bool, demand: float) -> SolveError:
        rho, limit = self.spec.discount_rate, self.spec.limit
        earnings, interest = self.budget(state.price)
        held = self.assets(state.mass)
        facts = f"at r = {state.price:.6g} households hold {held:.6g} against a demand of {demand:.6g}"
        if is_too_low and interest > rho * (1 - 1e-6):
            opening = f"the market does not clear at any return below rho = {rho:g}: {facts}."
            if state.mass[-1].sum() > 1e-6:
                message = (
                    f"{opening} Their wealth is held down by the top of the grid, {self.wealth[-1]:g}: "
                    "raise it, or leave the grid to the solver."
                )
                return SolveError.at("grid.a", message, "no_solution")
            return SolveError(
                "not_converged",
                f"{opening} Either the grid's steps are too long for them to save across, or income risk is so "
                "small that the equilibrium return cannot be told from rho.",
            )
        if limit and self.problem(state.price).margin() < 1e-4 * np.abs(earnings).max():
            message = (
                f"the market would clear only where {limit:g} is beyond the natural limit: {facts}, and at that "
                f"rate the lowest income, {earnings.min():.6g}, just covers the interest at the limit."
            )
            return SolveError.at("borrowing_limit", message, "no_solution")
        return SolveError("no_solution", f"no interest rate clears the market: even {facts}.")

    def is_erratic(self, state: State) -> bool:
        """Where the richest reach their target before their income changes, they pile up between two nodes."""
        by_wealth = self.mesh.marginal(state.mass, "a")
        last = int(by_wealth.nonzero()[0][-1])
        is_piled = 1 < last < len(by_wealth) - 1 and by_wealth[last - 1 : last + 1].sum() > _PILE
        return bool(is_piled) or super().is_erratic(state)

    def allowances(self, scalars: dict[str, float]) -> dict[str, float]:
        # Where r is close to rho it is accurate long before the distribution is.
        gini = 1e-2 * max(1.0, scalars["statistics.wealth_gini"])
        allowed = {"prices.r": self.spec.default_accuracy, "statistics.wealth_gini": gini}
        if self.is_smooth:
            allowed |= {
                "statistics.constrained_share": 1e-2,
                "statistics.mpc": 1e-2 * max(1.0, scalars["statistics.mpc"]),
            }
        return allowed

    def policies(self, state: State) -> dict[str, Array]:
        controls = state.policy.controls
        return controls | {"saving": self.total_income(state) - controls["consumption"]}

    def aggregates(self, state: State) -> dict[str, float]:
        consumption = float(np.vdot(state.policy.controls["consumption"], state.mass))
        return {"assets": self.assets(state.mass), "consumption": consumption}

    def scalars(self, state: State) -> Tree:
        by_wealth = self.mesh.marginal(state.mass, "a")
        held = slice(by_wealth.nonzero()[0][-1] + 1)
        wealth, by_wealth, mass = self.wealth[held], by_wealth[held], state.mass[held]
        statistics = {
            "constrained_share": float(by_wealth[0]),
            **concentration(wealth, by_wealth),
            "income_gini": gini(self.total_income(state)[held], mass),
            "consumption_gini": gini(state.policy.controls["consumption"][held], mass),
            "mean_welfare": float(np.vdot(state.value[0], state.mass)),
        }
        return {
            "prices": self.prices(state.price),
            "aggregates": self.aggregates(state),
            "statistics": statistics,
        }

    def stationary_statistics(self, state: State) -> Tree:
        (mpc,) = propensities(state, self.spec.statistics.mpc_period)
        statistics: Tree = {"mpc": float(np.vdot(mpc, state.mass)), "mpc_by_node": mpc}
        if not self.is_smooth:
            is_saving = self.policies(state)["saving"] > 0
            statistics["mpc"] *= math.nan if state.mass[0] @ (is_saving[1] > is_saving[0]) > BINDING else 1
        statistics |= curves(self.wealth, self.mesh.marginal(state.mass, "a"), self.spec.statistics.quantiles)
        if self.has_speed_at_limit:
            statistics["nu"] = 0.0 if self.destitute(state).any() else self._speed_at_limit(state)
        rates = self.spec.discount_rate, self.budget(state.price)[1]
        if self.destitute(state).any() and not has_mean_welfare(self.mesh.chain, self.utility, *rates):
            statistics["mean_welfare"] = math.nan
        return statistics

    def _impatience(self, state: State) -> Array:
        """By income state: the gap in the Euler equation at the limit, which is positive where the limit binds."""
        marginal = self.utility.marginal(state.policy.controls["consumption"][0])
        return (
            self.spec.discount_rate
            - self.budget(state.price)[1]
            - self.mesh.chain.generator @ marginal / marginal
        )

    def _speed_at_limit(self, state: State) -> float:
        """The nu in saving = -sqrt(2 nu (a - limit)), which holds near the limit in the lowest income state."""
        lowest = self.mesh.chain.levels.argmin()
        tolerance = self.utility.tolerance(state.policy.controls["consumption"][0, lowest])
        return float(self._impatience(state)[lowest] * tolerance)

    def unresolved(self, state: State) -> Unresolved | None:
        if not (self.has_speed_at_limit and self.is_smooth):
            return None
        is_stuck = (
            (self.policies(state)["saving"][0] <= 0) & (self._impatience(state) < 0) & ~self.destitute(state)
        )
        if (stuck := float(state.mass[0] @ is_stuck)) < _PILE:
            return None
        message = (
            f"A mass of {stuck:.3g} counts as constrained, but wants to save less than the grid's first step. "
            "Give the grid more points, or a higher power."
        )
        return Unresolved(4.0, message)
