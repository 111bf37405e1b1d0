"""Households with a finite life: the value backward from death, and a cohort forward from birth."""

import math
from collections.abc import Callable
from typing import ClassVar

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.ndimage import maximum_filter1d

from solvers.errors import SolveError
from solvers.models.ages import Ages, EndogenousGrid, Upwind
from solvers.models.household import Household
from solvers.models.model import State, Warnings
from solvers.models.statistics import UNDEFINED, concentration, curves
from solvers.models.traps import start_of
from solvers.numerics.arrays import Array
from solvers.numerics.grids.axes import spread
from solvers.numerics.grids.values import exact, interpolated
from solvers.numerics.hjb.solver import Policy
from solvers.numerics.inequality import gini
from solvers.numerics.markov.generators import LineGenerator
from solvers.progress import Monitor
from solvers.result import Tree, warning
from solvers.specs import HouseholdSpec
from solvers.specs.blocks import LifeCycle
from solvers.specs.distributions import Point

# The error in consumption, as a share of it, that is warned of.
_COARSE = 0.05


class LifeCycleHousehold(Household):
    spec: HouseholdSpec

    by_age: dict[str, Array]
    """The value, policies and mass, with age as first axis."""
    has_speed_at_limit: ClassVar = False
    undefined: ClassVar = UNDEFINED | {
        "mean_welfare": "people are born with no wealth and may have no income, which is worth minus infinity"
    }

    @classmethod
    def spans(cls, spec: HouseholdSpec) -> dict[str, tuple[float, float]]:  # type: ignore[override]
        """Long enough to see where a bequest starts to pay, or nobody would know to save for it."""
        earned, debt = spec.lifetime_earnings(), max(-spec.borrowing_limit, 0)
        prize = 1.5 * min(spec.bequest_bend() or 0, 3 * earned)
        return {"a": (debt + max(0.05 * earned, prize), debt + max(earned, prize))}

    @property
    def _life(self) -> LifeCycle:
        assert self.spec.life_cycle is not None
        return self.spec.life_cycle

    def _steps(self) -> int:
        """A coarser rung has fewer steps too, so that `grid_error` counts both."""
        return max(round(self._life.steps * self.mesh.pace), 1)

    def _at_death(self, wealth: Array) -> Array:
        value = self._life.at_death(wealth, self.spec.parameters)
        if (np.diff(value) < 0).any():
            raise SolveError.at(
                "life_cycle.bequest",
                f"must not fall with a, but does at {wealth[np.diff(value).argmin()]:g}.",
            )
        return value.repeat(self.mesh.shape[1]).reshape(self.mesh.shape)

    def own_solution(self, monitor: Monitor) -> State:
        ages = (Upwind if self.spec.order("a") == 1 else EndogenousGrid)(self.spec, self.mesh, self._steps())
        value, residual = self._at_death(ages.above + ages.floors[-1]), 0.0
        moves, shown = [], dict[int, Array]()
        for n in reversed(range(len(ages.ticks))):
            monitor.count("ages")
            stage = ages.back(n, value, monitor)
            value, residual = stage.value, max(residual, stage.residual)
            moves.append(stage.move)
            if n == 0 or ages.reported[n] > ages.reported[n - 1]:
                shown[n] = np.array([stage.value, stage.consumption])
        self._has_nothing = (ages.incomes + self.spec.r * np.array(ages.floors[:-1])[:, None] == 0)[
            sorted(shown)
        ]
        self._has_nothing &= not self.utility.is_absolute
        self._follow(ages, moves[::-1], shown, monitor)
        still = np.zeros(self.mesh.shape)
        policy = Policy({}, LineGenerator(still, still, self.mesh.chain), still, still, residual, True)
        return State(
            self, math.nan, exact(np.ascontiguousarray(value)), policy, self.by_age["mass"].sum(axis=0)
        )

    def _at_birth(self, floor: float) -> Array:
        a = self.wealth
        start = self._life.initial_distribution or Point(type="point", at={"a": max(a[0], 0.0)})
        birth = start_of(start, self.spec, self.mesh)
        if birth[:-1][a[1:] < floor].any():
            message = f"some start with more debt than the lowest income could repay, which is {-floor:.6g}."
            raise SolveError.at("life_cycle.initial_distribution", message, "no_solution")
        return spread(birth, a, a - a[0] + floor)

    def _follow(
        self, ages: Ages, moves: list[Callable[[Array], Array]], shown: dict[int, Array], monitor: Monitor
    ) -> None:
        """Move the cohort through life, and put the value and consumption at each `shown` tick on the fixed grid."""
        a, mass, incomes, rows, cohort = (
            self.wealth,
            self._at_birth(ages.floors[0]),
            ages.earnings(ages.steps),
            [],
            [],
        )
        for n, move in enumerate(moves):
            monitor.count("ages")
            if n in shown:
                row, nodes = np.array([*shown.pop(n), mass / ages.steps]), ages.above + ages.floors[n]
                cohort.append((mass[0].sum(), np.vdot(row[1], mass), np.vdot(row[0], mass)))
                if nodes[0] > a[0]:
                    row[:2] = interpolated(row[:2].swapaxes(1, 2), [nodes], [a]).swapaxes(1, 2)
                    row[2] = spread(row[2], nodes, a)
                    row[:2, a < nodes[0]] = math.nan
                rows.append(row)
            mass = move(mass)
        # By age, from the moving grid, where every node is feasible: the mass at its floor, mean consumption and value.
        self._cohort = np.array(cohort)
        value, consumption, mass = np.ascontiguousarray(np.swapaxes(rows, 0, 1))
        income = incomes[:, None] + self.spec.r * a[:, None]
        consumption[:, 0][self._has_nothing] = 0
        value[:, 0][self._has_nothing & (self.utility.aversion >= 1)] = math.nan
        self.by_age = {"value": value, "consumption": consumption, "income": income, "mass": mass}

    def grids(self) -> dict[str, Array]:
        return {"age": np.arange(self._steps()) * self._life.length / self._steps()} | super().grids()

    def arrays(self, state: State) -> Tree:
        c, mass = self.by_age["consumption"], self.by_age["mass"]
        return {
            "value": self.by_age["value"],
            "policies": {"consumption": c, "saving": self.by_age["income"] - c},
            "distribution": {
                "mass": mass,
                "density": mass * self.density(np.ones(self.mesh.shape)) * len(mass) / self._life.length,
            },
        }

    def warnings(self, state: State) -> Warnings:
        if not np.isnan(self.by_age["value"]).any():
            return []
        message = (
            "The value is null with neither wealth nor income, where it is minus infinity; and with the policies, "
            "where debt is more than the lowest income could still repay."
        )
        return [warning("undefined_statistic", message)]

    def residuals(self, state: State) -> dict[str, float]:
        return {"forward": abs(float(state.mass.sum()) - 1)}

    def _welfare(self) -> float:
        """At birth. With enough risk aversion, even those who may only soon have nothing are worth minus infinity."""
        gamma, at_risk, poor = self.utility.aversion, self._has_nothing[0], self.by_age["mass"][0, 0]
        if gamma >= 2:
            at_risk = at_risk | (self.mesh.chain.rates @ at_risk > 0)
        return math.nan if gamma >= 1 and poor[at_risk].any() else float(self._cohort[0, 2])

    def scalars(self, state: State) -> Tree:
        mass, by_wealth = self.by_age["mass"], self.mesh.marginal(state.mass, "a")
        statistics = {
            "constrained_share": float(self._cohort[:, 0].mean()),
            **concentration(self.wealth, by_wealth),
            "income_gini": gini(self.by_age["income"], mass),
            "consumption_gini": gini(np.nan_to_num(self.by_age["consumption"]), mass),
            "mean_welfare": self._welfare(),
        }
        aggregates = {
            "assets": float(self.wealth @ by_wealth),
            "consumption": float(self._cohort[:, 1].mean()),
        }
        return {"prices": self.prices(state.price), "aggregates": aggregates, "statistics": statistics}

    def stationary_statistics(self, state: State) -> Tree:
        mass = self.by_age["mass"] * len(self.by_age["mass"])
        profiles = {
            "age": self.grids()["age"],
            "assets": mass.sum(axis=2) @ self.wealth,
            "consumption": self._cohort[:, 1],
            "income": (mass * self.by_age["income"]).sum(axis=(1, 2)),
            "constrained_share": self._cohort[:, 0],
        }
        return {
            "by_age": profiles,
            **curves(self.wealth, self.mesh.marginal(state.mass, "a"), self.spec.statistics.quantiles),
        }

    def array_errors(self, own: Tree, other: Tree | None, factor: float) -> Tree:
        profiles = dict(own["by_age"])
        ages = profiles.pop("age")
        if other is None:
            return {"by_age": dict.fromkeys(profiles, ages * math.nan)}
        shared, errors = min(ages, other["by_age"]["age"], key=len), {}
        for name, values in profiles.items():
            gaps = np.abs(
                np.interp(shared, ages, values)
                - np.interp(shared, other["by_age"]["age"], other["by_age"][name])
            )
            # A gap can pass through zero by chance, so each counts as no less than its neighbours. It grows fastest
            # toward death, so it is carried on in a line beyond the last shared age.
            line = make_interp_spline(shared, gaps, k=min(len(shared) - 1, 1))(ages)
            errors[name] = factor * np.maximum(line, np.interp(ages, shared, maximum_filter1d(gaps, 3)))
        return {"by_age": errors}

    def error_warnings(self, statistics: Tree, errors: Tree) -> Warnings:
        profile = statistics["by_age"]
        ages = profile["age"][errors["by_age"]["consumption"] > _COARSE * np.abs(profile["consumption"])]
        if not ages.size:
            return []
        message = (
            f"statistics.by_age.consumption may be off by more than {_COARSE:.0%} at {ages.size} of its "
            f"{profile['age'].size} ages, from {ages[0]:g} to {ages[-1]:g}. More grid.a.points and life_cycle.steps "
            "narrow that band."
        )
        return [warning("coarse_steps", message)]

    def allowances(self, scalars: dict[str, float]) -> dict[str, float]:
        spent = scalars["aggregates.consumption"]
        share = 0.03 if self.spec.order("a") == 1 else 0.01
        return {
            "aggregates.assets": share
            * max(abs(scalars["aggregates.assets"]), 0.02 * spent * self._life.length)
        }
