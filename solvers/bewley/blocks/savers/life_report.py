"""What is reported of a population with one cohort at each age."""

import math
from collections.abc import Mapping
from functools import partial
from typing import ClassVar

import numpy as np

from bewley.blocks.agent import Behaviour, utility_of
from bewley.blocks.ages import AgedState, aged
from bewley.blocks.grid_advice import Spans
from bewley.blocks.histories import draw_lives
from bewley.blocks.landing import Landing
from bewley.blocks.profiles import profile_errors
from bewley.blocks.report import Histories, Report, Summarised, Warnings
from bewley.blocks.savers.life import Life, LifeStage
from bewley.blocks.savers.life_welfare import cohort_welfare
from bewley.blocks.savers.saver import typical_labor
from bewley.blocks.statistics import UNDEFINED, concentration, curves
from bewley.numerics.arrays import Array
from bewley.numerics.formulas.over_ages import Pieces, age_thresholds
from bewley.numerics.formulas.parser import parse_formula
from bewley.numerics.grids.values import interpolated
from bewley.numerics.inequality import gini
from bewley.specs import HouseholdSpec, Spec
from bewley.specs.distributions import Point
from bewley_client.results.tree import Tree, warning

# The error in consumption, as a share of it, that is warned of.
_COARSE = 0.05
_POLICIES = ("consumption", "saving", "labor", "risky")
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

    def _on_mesh(self, stages: list[LifeStage], rows: Array, destitute: float | None) -> Array:
        """`rows` by age, moved to the fixed nodes. They are NaN below an age's limit, and `destitute` with nothing."""
        a, rows = self.mesh.first_axis, rows.copy()
        for row, stage in zip(rows, stages, strict=True):
            wealth = stage.mesh.first_axis
            if wealth[0] != a[0]:
                row[:] = interpolated(row.T, [wealth], [a]).T
                row[a < wealth[0]] = math.nan
            elif destitute is not None:
                row[0, stage.flow.destitute] = destitute
        return rows

    def _choices(self, state: Behaviour) -> dict[str, Array]:
        policy = _lives(state).policy
        return {name: policy.control(name) for name in _POLICIES if name in policy.stages[0].controls}

    def policies(self, state: Behaviour) -> dict[str, Array]:
        return {name: self._on_mesh(_lives(state).stages, x, 0.0) for name, x in self._choices(state).items()}

    def arrays(self, state: Behaviour) -> Tree:
        stages, mass = _lives(state).stages, np.array(list(_lives(state).on_mesh()))
        value = np.array([stage.shown_value for stage in stages])
        density = mass * self.density(np.full(self.mesh.shape, 1 / self.agent.spans[0]))
        return {
            "value": self._on_mesh(stages, value, math.nan if self._loses_all else None),
            "policies": self.policies(state),
            "distribution": {"mass": mass, "density": density},
        }

    def histories(self, state: Behaviour) -> Histories:
        lives, start = _lives(state), self.spec.start
        columns = [
            {"age": np.array(age)}
            | self.columns_of(stage.mesh, {name: stage.controls[name] for name in self._choices(state)})
            for age, stage in zip(self.agent.ages, lives.stages, strict=True)
        ]
        is_point = start is None or isinstance(start, Point)
        draw = partial(
            draw_lives, lives.stages, columns, lives.cohorts[0], self.agent.life.length, is_point=is_point
        )
        return Histories(columns[0], draw)

    def warnings(self, state: Behaviour) -> Warnings:
        stages = _lives(state).stages
        has_tighter_limit = any(stage.mesh.first_axis[0] > self.spec.limit for stage in stages)
        if not (
            has_tighter_limit or (self._loses_all and any(stage.flow.destitute.any() for stage in stages))
        ):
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
        message = (
            "Null for the gain of cohorts that may have neither wealth nor income, and under recursive utility "
            "with a bequest: no rise in consumption measures it."
        )
        is_null = np.isnan(tree["by_cohort"]["gain"]).any()
        return tree, [warning("undefined_statistic", message)] if is_null else []

    def output(self, name: str, state: Behaviour) -> Array:
        """By age and node."""
        policy = _lives(state).policy
        if self.spec.means and name in self.spec.means:
            found = self._mean_over_ages(name, state)
        elif name == "labor":
            found = policy.control("labor") * np.array([stage.efficiency for stage in policy.stages])[:, None]
        elif name == "assets":
            found = policy.nodes("a")
        else:
            found = policy.control("labor" if name == "hours" else name)
        return np.broadcast_to(found, state.mass.shape)

    def _mean_over_ages(self, name: str, state: Behaviour) -> Array:
        """One of the spec's `means`, averaged over each step of age."""
        formula, life = parse_formula((self.spec.means or {})[name]), self.agent.life
        cuts = age_thresholds(formula, self.spec.parameters, life.length)
        pieces = Pieces.of(np.append(self.agent.ages, life.length), cuts)
        known = {"a": _lives(state).policy.nodes("a")} | self._choices(state)
        known = {name: pieces.spread(x) for name, x in known.items()}
        known |= {"age": pieces.ages[:, None, None], "z": self.mesh.chain.levels}
        # Along the axis of age a cell has no extent.
        return pieces.averaged(
            self.averaged(name, known, np.concatenate([0 * self.mesh.ends[:1], self.mesh.ends]))
        )

    def _aggregates(self, state: Behaviour) -> list[str]:
        chosen = _lives(state).stages[0].controls
        work = ["hours", "labor"] if "labor" in chosen else []
        return ["assets", "consumption", *work, *(name for name in ("risky", "tax") if name in chosen)]

    def scalars(self, state: Behaviour) -> Tree:
        lives, by_wealth = _lives(state), self.mesh.marginal(state.population, "a")
        mass = np.where(state.mass < _NEGLIGIBLE_MASS, 0, state.mass)
        statistics = {
            "constrained_share": float(state.mass[:, 0].sum()),
            **concentration(self.mesh.first_axis, by_wealth),
            "income_gini": gini(lives.policy.control("income"), mass),
            "consumption_gini": gini(lives.policy.control("consumption"), mass),
            "mean_welfare": lives.stages[0].mean_value(state.mass[0]),
        }
        aggregates = {name: self.mean(name, state) for name in self._aggregates(state)}
        return {"prices": {}, "aggregates": aggregates, "statistics": statistics}

    def stationary_statistics(self, state: Behaviour) -> Tree:
        lives, profiles = _lives(state), {"age": self.agent.ages}
        profiles |= {name: lives.profile(name) for name in [*self._aggregates(state), "income"]}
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
