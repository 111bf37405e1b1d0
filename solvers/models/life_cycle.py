"""Households with a finite life: the HJB equation backward from death, and a cohort forward from birth."""

import math
from dataclasses import replace
from typing import ClassVar, NamedTuple

import numpy as np

from solvers.errors import SolveError
from solvers.models.household import Household
from solvers.models.model import State, Warnings
from solvers.models.statistics import concentration, curves
from solvers.models.traps import start_of
from solvers.numerics.arrays import Array
from solvers.numerics.generators import advance
from solvers.numerics.grids import spread
from solvers.numerics.hjb import Policy, hjb_tolerance, implicit_step
from solvers.numerics.inequality import gini
from solvers.numerics.saving import SavingProblem, linear_income
from solvers.numerics.values import Value, exact, interpolated, shifted
from solvers.progress import Monitor
from solvers.result import Tree, warning
from solvers.specs import HouseholdSpec
from solvers.specs.blocks import LifeCycle
from solvers.specs.distributions import Point

# Someone with no income at the lowest wealth consumes this share of what one cell of wealth would buy in a life.
_STARVING = 1e-3
# Near death a step is at most this many times the time left, over the number of steps.
_FINAL_SHARE = 8.0


class _Stage(NamedTuple):
    length: float
    floor: float
    is_reported: bool
    value: Array
    policy: Policy


class LifeCycleHousehold(Household):
    """The lowest wealth rises toward the end of life, as far as debts must be repaid, and the grid moves up with it."""

    spec: HouseholdSpec

    by_age: dict[str, Array]
    """The value, policies and mass, with age as first axis."""
    has_speed_at_limit: ClassVar = False

    @classmethod
    def spans(cls, spec: HouseholdSpec) -> dict[str, tuple[float, float]]:  # type: ignore[override]
        life = spec.life_cycle
        assert life is not None
        earned = life.incomes(100, spec.w * spec.chain().levels, spec.parameters).mean() * life.length or 1.0
        debt = max(-spec.borrowing_limit, 0)
        return {"a": (debt + 0.05 * earned, debt + earned)}

    @property
    def _life(self) -> LifeCycle:
        assert self.spec.life_cycle is not None
        return self.spec.life_cycle

    @property
    def _caution(self) -> float:
        return 1.0 if self.utility.is_absolute else max(self.utility.aversion, 1.0)

    def _steps(self) -> int:
        """A coarser rung has fewer steps too, so that `grid_error` counts both."""
        return max(round(self._life.steps * (len(self.wealth) - 1) / ((self.spec.grid.a.size or 2) - 1)), 1)

    def _ticks(self) -> tuple[Array, np.ndarray]:
        """The lengths of the solver's own steps, and the reported step that each lies in.

        Policies change as one over the time that is left, so toward death a step is a fixed small share of that.
        """
        steps = self._steps()
        share = min(_FINAL_SHARE / steps, 0.5)
        parts = [
            np.full(count, 1 / count) for count in np.ceil(1 / (share * np.arange(steps, 1, -1))).astype(int)
        ]
        parts.append(-np.diff(np.append((1 - share) ** np.arange(round(3 / share)), 0)))
        return np.concatenate(parts) * self._life.length / steps, np.repeat(
            np.arange(steps), list(map(len, parts))
        )

    def _floors(self, incomes: Array, ticks: Array) -> Array:
        """The lowest wealth at each tick: the limit, or what the lowest income could still repay."""
        limit = self.spec.borrowing_limit
        floors = [limit if self._life.bequest is not None else max(limit, 0.0)]
        for lowest, tick in zip(incomes.min(axis=1)[::-1].tolist(), ticks[::-1].tolist(), strict=True):
            floors.append(max(limit, (floors[-1] - tick * lowest) / (1 + self.spec.r * tick)))
        return np.array(floors[::-1])

    def _at_death(self, wealth: Array) -> Value:
        value = self._life.at_death(wealth, self.spec.parameters)
        if (np.diff(value) < 0).any():
            raise SolveError.at(
                "life_cycle.bequest",
                f"must not fall with a, but does at {wealth[np.diff(value).argmin()]:g}.",
            )
        return exact(value.repeat(self.mesh.shape[1]).reshape(self.mesh.shape))

    def own_solution(self, monitor: Monitor) -> State:
        spec, (ticks, ages) = self.spec, self._ticks()
        incomes = self._life.incomes(self._steps(), spec.w * self.mesh.chain.levels, spec.parameters)
        floors, above = self._floors(incomes[ages], ticks), self.wealth - self.wealth[0]
        value, stages = self._at_death(above + floors[-1]), list[_Stage]()
        for n, tick in reversed(list(enumerate(ticks.tolist()))):
            monitor.count("ages")
            earnings = incomes[ages[n]] - (floors[n + 1] - floors[n]) / tick
            problem = SavingProblem(
                spec.discount_rate, self.utility, self.mesh, linear_income(earnings, spec.r, above + floors[n])
            )
            problem.margin(_STARVING * above[1] / self._life.length)
            start = value
            if not stages:
                # The value at death may be flat, so the last step starts from eating a cake within it.
                start = shifted(replace(problem, rho=1 / (tick * self._caution)).first_guess(), value[0])
            stepped = implicit_step(
                problem, value, tick, [start], hjb_tolerance(monitor), monitor.max_iterations
            )
            if stepped is None:
                message = f"the HJB equation did not converge at age {ticks[:n].sum():g}. Use more steps."
                raise SolveError("not_converged", message)
            value, policy = stepped
            stages.append(_Stage(tick, floors[n], n == 0 or ages[n] > ages[n - 1], value[0], policy))
        self._follow(stages[::-1], incomes, monitor)
        policy = replace(policy, error=max(stage.policy.error for stage in stages))
        return State(self, math.nan, value, policy, self.by_age["mass"].sum(axis=0))

    def _at_birth(self, floor: float) -> Array:
        a = self.wealth
        start = self._life.initial_distribution or Point(type="point", at={"a": max(a[0], 0.0)})
        birth = start_of(start, self.spec, self.mesh)
        if birth[:-1][a[1:] < floor].any():
            message = f"some start with more debt than the lowest income could repay, which is {-floor:.6g}."
            raise SolveError.at("life_cycle.initial_distribution", message, "no_solution")
        return spread(birth, a, a - a[0] + floor)

    def _follow(self, stages: list[_Stage], incomes: Array, monitor: Monitor) -> None:
        """Move the cohort through life, and put each reported age back on the fixed grid."""
        a, mass, rows, cohort = self.wealth, self._at_birth(stages[0].floor), [], []
        self._welfare = float(np.vdot(stages[0].value, mass))
        for stage in stages:
            monitor.count("ages")
            if stage.is_reported:
                c, nodes = stage.policy.controls["consumption"], a - a[0] + stage.floor
                row = np.array([stage.value, c, mass / len(incomes)])
                if stage.floor > a[0]:
                    row[:2] = interpolated(row[:2].swapaxes(1, 2), [nodes], [a]).swapaxes(1, 2)
                    row[2] = spread(row[2], nodes, a)
                    row[:2, a < stage.floor] = math.nan
                rows.append(row)
                cohort.append((mass[0].sum(), np.vdot(c, mass)))
            mass = advance(stage.policy.generator, mass, stage.length)
        # By age, from the moving grid, where every node is feasible: the mass at its floor, and mean consumption.
        self._cohort = np.array(cohort)
        value, consumption, mass = np.swapaxes(rows, 0, 1)
        income = incomes[:, None] + self.spec.r * a[:, None]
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
            "The value and policies are null where debt is more than the lowest income could still repay."
        )
        return [warning("undefined_statistic", message)]

    def residuals(self, state: State) -> dict[str, float]:
        return {"forward": abs(float(state.mass.sum()) - 1)}

    def scalars(self, state: State) -> Tree:
        mass, by_wealth = self.by_age["mass"], self.mesh.marginal(state.mass, "a")
        statistics = {
            "constrained_share": float(self._cohort[:, 0].mean()),
            **concentration(self.wealth, by_wealth),
            "income_gini": gini(self.by_age["income"], mass),
            "consumption_gini": gini(np.nan_to_num(self.by_age["consumption"]), mass),
            "mean_welfare": self._welfare,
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

    def allowances(self, scalars: dict[str, float]) -> dict[str, float]:
        return {
            "aggregates.assets": 0.03
            * max(
                abs(scalars["aggregates.assets"]),
                0.02 * scalars["aggregates.consumption"] * self._life.length,
            )
        }
