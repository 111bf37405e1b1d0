"""What is reported of a population with one cohort at each age."""

import math
from collections.abc import Mapping
from functools import cached_property, partial
from typing import ClassVar

import numpy as np

from bewley.blocks.agent import Behaviour, utility_of
from bewley.blocks.ages import AgedState, aged
from bewley.blocks.grid_advice import Spans
from bewley.blocks.histories import draw_lives
from bewley.blocks.landing import Landing
from bewley.blocks.profiles import profile_errors
from bewley.blocks.report import Histories, Report, Summarised, Warnings
from bewley.blocks.savers.life import Life, LifePolicy, LifeStage, policy_of
from bewley.blocks.savers.life_means import LifeMeans
from bewley.blocks.savers.life_welfare import cohort_welfare
from bewley.blocks.savers.saver import typical_labor
from bewley.blocks.statistics import UNDEFINED, concentration, curves
from bewley.numerics.arrays import Array
from bewley.numerics.grids.values import interpolated
from bewley.numerics.inequality import gini
from bewley.specs import HouseholdSpec, Spec
from bewley.specs.distributions import Point
from bewley_client.results.tree import Tree, warning

# The error in consumption, as a share of it, that is warned of.
_COARSE = 0.05
# An automatic grid is at least this share of a life's earnings long.
_LEAST_SPAN = 0.05
# It reaches this multiple of the wealth at which a bequest starts to pay, if so many lives' earnings get there.
_BEYOND_BEND, _MOST_LIVES = 1.5, 3
# By the scheme's order: the share by which mean assets may be off. They count as at least a share of a life's spending.
_ALLOWED, _LEAST_ASSETS = {1: 0.03, 2: 0.01}, 0.02
# The few who are far out in the tail would only stretch the range over which a Gini coefficient pools amounts.
_NEGLIGIBLE_MASS = 1e-16


def _lives(state: Behaviour) -> AgedState[LifeStage]:
    return aged(state, LifeStage)


def _policy(state: Behaviour) -> LifePolicy:
    return policy_of(_lives(state).policy)


class LifeReport(Report):
    agent: Life
    spec: HouseholdSpec

    undefined: ClassVar = UNDEFINED | {
        "mean_welfare": "people are born with no wealth and may have no income, which is worth minus infinity"
    }

    @classmethod
    def spans(cls, spec: Spec) -> Spans:
        """Long enough to see where a bequest starts to pay, or nobody would know to save for it."""
        assert isinstance(spec, HouseholdSpec) and spec.life is not None
        working, profile = spec.life.profile(np.array([0, spec.life.length]), spec.parameters)
        debt = max(-spec.borrowing_limit, 0)
        pay = spec.w * typical_labor(spec, spec.chain(), spec.w)
        earned = (
            float((working * pay * profile + (1 - working) * spec.life.pension)[0]) * spec.life.length or 1.0
        )
        prize = _BEYOND_BEND * min(spec.bequest_nonconcavity() or 0, _MOST_LIVES * earned)
        return {"a": (debt + max(_LEAST_SPAN * earned, prize), debt + max(earned, prize))}

    def grids(self) -> dict[str, Array]:
        return {"age": self.agent.ages} | super().grids()

    @property
    def _loses_all(self) -> bool:
        """Whether having nothing to consume is worth minus infinity."""
        return utility_of(self.spec.utility).aversion >= 1

    def _on_mesh(self, policy: LifePolicy, rows: Array, destitute: float | None) -> Array:
        """`rows` by age, moved to the fixed nodes. They are NaN below an age's limit, and `destitute` with nothing."""
        a, rows = self.mesh.first_axis, rows.copy()
        is_shifted = policy.limits != a[0]
        if destitute is not None:
            rows[:, 0][policy.flow.destitute & ~is_shifted[:, None]] = destitute
        for age in np.flatnonzero(is_shifted):
            wealth = policy.nodes("a")[age, :, 0]
            rows[age] = interpolated(rows[age].T, [wealth], [a]).T
            rows[age, a < wealth[0]] = math.nan
        return rows

    @property
    def _policy_names(self) -> list[str]:
        blocks = {"labor": self.spec.labor, "risky": self.spec.asset}
        return ["consumption", "saving", *(name for name, block in blocks.items() if block)]

    def policies(self, state: Behaviour) -> dict[str, Array]:
        policy = _policy(state)
        return {name: self._on_mesh(policy, policy.control(name), 0.0) for name in self._policy_names}

    def arrays(self, state: Behaviour) -> Tree:
        policy, mass = _policy(state), np.array(list(_lives(state).on_mesh()))
        density = mass * self.density(np.ones(self.mesh.shape)) / self.agent.spans[:, None, None]
        return {
            "value": self._on_mesh(policy, policy.shown_value, math.nan if self._loses_all else None),
            "policies": self.policies(state),
            "distribution": {"mass": mass, "density": density},
        }

    def histories(self, state: Behaviour) -> Histories:
        lives, start = _lives(state), self.spec.start
        choices = {name: lives.policy.control(name) for name in self._policy_names}
        columns = [
            {"age": np.array(age)} | self.columns_of(stage.mesh, {name: x[k] for name, x in choices.items()})
            for k, (age, stage) in enumerate(zip(self.agent.ages, lives.stages, strict=True))
        ]
        is_point = start is None or isinstance(start, Point)
        draw = partial(
            draw_lives, lives.stages, columns, lives.cohorts[0], self.agent.life.length, is_point=is_point
        )
        return Histories(columns[0], draw)

    def warnings(self, state: Behaviour) -> Warnings:
        policy = _policy(state)
        if not ((policy.limits > self.spec.limit).any() or (self._loses_all and policy.flow.destitute.any())):
            return []
        message = (
            "The value is null with neither wealth nor income, where it is minus infinity; and with the policies, "
            "where debt is more than the lowest income could still repay."
        )
        return [warning("undefined_statistic", message)]

    def residuals(self, state: Behaviour) -> dict[str, float]:
        return {"forward": abs(float(state.population.sum()) - 1)}

    def cohort_welfare(
        self, before: Behaviour, first: Behaviour, landing: Landing, figures: Mapping[str, Array]
    ) -> tuple[Tree, Warnings]:
        tree = cohort_welfare(_lives(before), _lives(first), landing, figures["mean_welfare"])
        tree["gain"] = self._on_mesh(_policy(before), tree["gain"], math.nan if self._loses_all else None)
        message = (
            "Null for the gain of cohorts that may have neither wealth nor income, and under recursive utility "
            "with a bequest: no rise in consumption measures it."
        )
        is_null = np.isnan(tree["by_cohort"]["gain"]).any()
        return tree, [warning("undefined_statistic", message)] if is_null else []

    @cached_property
    def _means(self) -> LifeMeans:
        # By a report of its own, since a circle of references would keep every date's arrays until it is collected.
        return LifeMeans(self.agent, self._policy_names, Report(self.agent).averaged)

    def output(self, name: str, state: Behaviour) -> Array:
        """By age and node."""
        return np.broadcast_to(self._means.by_node(name, _policy(state)), state.mass.shape)

    def mean(self, name: str, state: Behaviour) -> float:
        assert isinstance(state, AgedState)
        return float(self._means.sums(name, state).sum())

    def by_age(self, state: Behaviour) -> dict[str, Array]:
        assert isinstance(state, AgedState)
        means = {name: self._means.sums(name, state) / state.alive for name in self.spec.outputs}
        return {"age": self.agent.ages} | means

    @cached_property
    def _aggregates(self) -> list[str]:
        return [name for name in self.spec.outputs if name not in (self.spec.means or ())]

    def scalars(self, state: Behaviour) -> Tree:
        lives, by_wealth = _lives(state), self.mesh.marginal(state.population, "a")
        mass = np.where(state.mass < _NEGLIGIBLE_MASS, 0, state.mass)
        statistics = {
            "constrained_share": float(state.mass[:, 0].sum()),
            **concentration(self.mesh.first_axis, by_wealth),
            "income_gini": gini(lives.policy.control("income"), mass),
            "consumption_gini": gini(lives.policy.control("consumption"), mass),
            "mean_welfare": lives.policy.first.mean_value(state.mass[0]),
        }
        aggregates = {name: self.mean(name, state) for name in self._aggregates}
        return {"prices": {}, "aggregates": aggregates, "statistics": statistics}

    def stationary_statistics(self, state: Behaviour) -> Tree:
        lives, profiles = _lives(state), {"age": self.agent.ages}
        profiles |= {
            name: self._means.sums(name, lives) / lives.alive for name in [*self._aggregates, "income"]
        }
        alive = lives.cohorts.sum(axis=(1, 2))
        profiles["constrained_share"] = lives.cohorts[:, 0].sum(axis=1) / alive
        profiles |= {"survival": alive} if self.spec.death else {}
        by_wealth = self.mesh.marginal(state.population, "a")
        return {"by_age": profiles, **curves(self.mesh.first_axis, by_wealth, self.spec.statistics.quantiles)}

    def array_errors(self, own: Summarised, other: Summarised | None, factor: float) -> tuple[Tree, Warnings]:
        statistics = own.groups["statistics"]
        theirs = other.groups["statistics"]["by_age"] if other else None
        errors = {"by_age": profile_errors(statistics["by_age"], theirs, factor)}
        return {"statistics": errors}, self._coarse_ages(statistics, errors)

    def _coarse_ages(self, statistics: Tree, errors: Tree) -> Warnings:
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

    def allowances(self, state: Behaviour, scalars: Mapping[str, float]) -> dict[str, float]:
        least = _LEAST_ASSETS * scalars["aggregates.consumption"] * self.agent.life.length
        size = max(abs(scalars["aggregates.assets"]), least)
        return {"aggregates.assets": _ALLOWED[self.spec.order("a")] * size}
