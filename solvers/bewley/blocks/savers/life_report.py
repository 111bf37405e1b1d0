"""What is reported of a population with one cohort at each age."""

import math
from collections.abc import Callable
from typing import ClassVar

import numpy as np
import scipy

from bewley.blocks.agent import Behaviour, utility_of
from bewley.blocks.report import Report, Warnings
from bewley.blocks.savers.life import Age, Life, LifePolicy
from bewley.blocks.savers.saver import typical_labor
from bewley.blocks.stages import Stage
from bewley.blocks.statistics import UNDEFINED, concentration, curves
from bewley.numerics.arrays import Array
from bewley.numerics.grids.axes import spread
from bewley.numerics.grids.richardson import with_neighbours
from bewley.numerics.grids.values import interpolated
from bewley.numerics.inequality import gini
from bewley.result import Tree, warning
from bewley.specs import HouseholdSpec
from bewley.specs.base import evaluate

# The error in consumption, as a share of it, that is warned of.
_COARSE = 0.05
_POLICIES = ("consumption", "saving", "labor", "risky")


def _ages(state: Behaviour) -> list[Age]:
    assert isinstance(state.policy, LifePolicy)
    return state.policy.ages


def _totals(ages: list[Age]) -> dict[str, Array]:
    """Each aggregate's total over the cohort of each age, and the mass that is `alive`."""

    def total(read: Callable[[Age], Array]) -> Array:
        return np.array([np.vdot(read(age), age.mass) for age in ages])

    def column(name: str) -> Array:
        return total(lambda age: age.columns[name])

    names, ones = ages[0].columns, np.ones(ages[0].mass.shape[1])
    by_wealth = np.array([age.mass.dot(ones) for age in ages])
    totals = {
        "alive": by_wealth.sum(axis=1),
        "assets": (np.array([age.wealth for age in ages]) * by_wealth).sum(axis=1),
        "consumption": column("consumption"),
    }
    if "labor" in names:
        totals |= {
            "hours": column("labor"),
            "labor": total(lambda age: age.columns["labor"] * age.columns["efficiency"]),
        }
    totals |= {name: column(name) for name in ("risky", "tax", "income") if name in names}
    return totals | {"constrained_share": by_wealth[:, 0]}


class LifeReport(Report):
    agent: Life
    spec: HouseholdSpec

    undefined: ClassVar = UNDEFINED | {
        "mean_welfare": "people are born with no wealth and may have no income, which is worth minus infinity"
    }

    @classmethod
    def spans(cls, spec: HouseholdSpec) -> dict[str, tuple[float, float]]:
        """Long enough to see where a bequest starts to pay, or nobody would know to save for it."""
        assert spec.life is not None
        profile, pension = spec.life.profile(100, spec.parameters)
        debt = max(-spec.borrowing_limit, 0)
        pay = spec.w * typical_labor(spec, spec.chain(), spec.w)
        earned = float((pay * profile + pension).mean()) * spec.life.length or 1.0
        prize = 1.5 * min(spec.bequest_bend() or 0, 3 * earned)
        return {"a": (debt + max(0.05 * earned, prize), debt + max(earned, prize))}

    def grids(self) -> dict[str, Array]:
        return {
            "age": np.arange(self.agent.steps) * self.agent.life.length / self.agent.steps
        } | super().grids()

    def _on_grid(self, ages: list[Age], name: str) -> Array:
        """A column by age, moved to the fixed nodes. Below an age's lowest wealth it is NaN."""
        a, rows = self.mesh.first_axis, np.array([age.columns[name] for age in ages])
        for row, age in zip(rows, ages, strict=True):
            is_lost = name == "value" and utility_of(self.spec.utility).aversion >= 1
            if age.wealth[0] != a[0]:
                row[:] = interpolated(row.T, [age.wealth], [a]).T
                row[a < age.wealth[0]] = math.nan
            elif name != "value" or is_lost:
                row[0, age.has_nothing] = math.nan if is_lost else 0
        return rows

    def policies(self, state: Behaviour) -> dict[str, Array]:
        return {
            name: self._on_grid(_ages(state), name) for name in _POLICIES if name in _ages(state)[0].columns
        }

    def arrays(self, state: Behaviour) -> Tree:
        mass = np.array([spread(age.mass, age.wealth, self.mesh.first_axis) for age in _ages(state)])
        mass /= mass.sum()
        density = mass * self.density(np.full(self.mesh.shape, len(mass) / self.agent.life.length))
        return {
            "value": self._on_grid(_ages(state), "value"),
            "policies": self.policies(state),
            "distribution": {"mass": mass, "density": density},
        }

    def stages(self, state: Behaviour) -> list[Stage]:
        assert isinstance(state.policy, LifePolicy)
        return [
            Stage(
                time,
                age.mass,
                {"age": np.array(time), "a": age.wealth[:, None], "z": self.mesh.chain.levels}
                | {name: age.columns[name] for name in _POLICIES if name in age.columns},
                moves,
            )
            for time, age, moves in zip(self.grids()["age"], _ages(state), state.policy.moves, strict=True)
        ]

    def warnings(self, state: Behaviour) -> Warnings:
        is_lost = utility_of(self.spec.utility).aversion >= 1
        if not any(
            age.wealth[0] > self.spec.limit or (is_lost and age.has_nothing.any()) for age in _ages(state)
        ):
            return []
        message = (
            "The value is null with neither wealth nor income, where it is minus infinity; and with the policies, "
            "where debt is more than the lowest income could still repay."
        )
        return [warning("undefined_statistic", message)]

    def residuals(self, state: Behaviour) -> dict[str, float]:
        return {"forward": abs(float(state.mass.sum()) - 1)}

    def mean_value(self, born: Age) -> float:
        """The value summed over a cohort.

        With enough risk aversion, even a chance of having nothing makes it minus infinity.
        """
        gamma, at_risk = utility_of(self.spec.utility).aversion, born.has_nothing
        if gamma >= 2:
            at_risk = at_risk | (self.mesh.chain.rates @ at_risk > 0)
        return (
            math.nan
            if gamma >= 1 and born.mass[0, at_risk].any()
            else float(np.vdot(born.columns["value"], born.mass))
        )

    def scalars(self, state: Behaviour) -> Tree:
        ages, by_wealth = _ages(state), self.mesh.marginal(state.mass, "a")
        mass, totals = np.array([age.mass for age in ages]), _totals(ages)
        everyone = totals.pop("alive").sum()
        means = {name: float(x.sum() / everyone) for name, x in totals.items() if name != "income"}
        mass *= 1 / everyone
        # The few who are far out in the tail would only stretch the range over which amounts are pooled.
        mass[mass < 1e-16] = 0
        ginis = {
            f"{name}_gini": gini(np.array([age.columns[name] for age in ages]), mass)
            for name in ("income", "consumption")
        }
        statistics = {
            "constrained_share": means.pop("constrained_share"),
            **concentration(self.mesh.first_axis, by_wealth),
            **ginis,
            "mean_welfare": self.mean_value(ages[0]),
        }
        return {"prices": {}, "aggregates": means, "statistics": statistics}

    def mean(self, name: str, state: Behaviour) -> float:
        return float(
            (self.means(state) if name in (self.spec.means or ()) else self.scalars(state)["aggregates"])[
                name
            ]
        )

    def means(self, state: Behaviour) -> dict[str, float]:
        ages, mass = _ages(state), np.array([age.mass for age in _ages(state)])
        known = {
            name: np.array([age.columns[name] for age in ages])
            for name in _POLICIES
            if name in ages[0].columns
        }
        known |= {"a": np.array([age.wealth for age in ages])[..., None], "z": self.mesh.chain.levels}
        known["age"] = self.grids()["age"][:, None, None]
        return {
            name: float(
                np.vdot(evaluate(source, f"means.{name}", self.spec.parameters, **known), mass) / mass.sum()
            )
            for name, source in (self.spec.means or {}).items()
        }

    def stationary_statistics(self, state: Behaviour) -> Tree:
        totals = _totals(_ages(state))
        alive = totals.pop("alive")
        profiles = {name: x / alive for name, x in totals.items()}
        return {
            "by_age": {"age": self.grids()["age"], **profiles}
            | ({"survival": alive} if self.spec.death else {}),
            **curves(
                self.mesh.first_axis, self.mesh.marginal(state.mass, "a"), self.spec.statistics.quantiles
            ),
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
            # It grows fastest toward death, so it is carried on in a line beyond the last shared age.
            line = scipy.interpolate.make_interp_spline(shared, gaps, k=min(len(shared) - 1, 1))(ages)
            errors[name] = factor * np.maximum(line, np.interp(ages, shared, with_neighbours(gaps)))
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
            * max(abs(scalars["aggregates.assets"]), 0.02 * spent * self.agent.life.length)
        }
