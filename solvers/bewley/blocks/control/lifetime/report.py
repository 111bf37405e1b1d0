"""What is reported of a control agent with a lifetime."""

import math
from collections.abc import Callable, Mapping
from functools import cached_property

import numpy as np

from bewley.blocks.agent import Behaviour
from bewley.blocks.control import flows
from bewley.blocks.control.lifetime import means
from bewley.blocks.control.lifetime.agent import Lifetime
from bewley.blocks.control.lifetime.block import LifetimeState, lives
from bewley.blocks.control.lifetime.panel import histories_of_lives
from bewley.blocks.control.lifetime.sheets import KnotSheet
from bewley.blocks.control.moves_report import MovesReport, allowed_in_moves, options_taken, where_defined
from bewley.blocks.control.report import reflection, share_allowed, size_of_state
from bewley.blocks.landing import Landing
from bewley.blocks.profiles import profile_errors
from bewley.blocks.report import BINDING, Histories, Report, Summarised, Warnings
from bewley.blocks.welfare import NO_GAIN
from bewley.numerics.arrays import Array
from bewley.numerics.hjb.variational_inequality import MovesProblem
from bewley.specs.control import AGE, ControlSpec
from bewley_client.results.tree import Tree, warning

# An age has no profile once its cohort has shrunk to this share of the entrants, which is rounding.
_EXTINCT = 1e-12
# Free rounds of instant moves are looked for in about so many of a date's sheets.
_GLANCES = 8


class LifetimeReport(Report):
    """Its ages are those around which the stages lie: 0, each whole step, and the end of life."""

    agent: Lifetime
    spec: ControlSpec

    undefined = MovesReport.undefined | dict.fromkeys(("deviation",), "nobody is alive")

    @cached_property
    def _at_one_age(self) -> MovesReport:
        """It knows how arrays with regimes are laid out."""
        return MovesReport(self.agent.at_ages(0.0, self.mesh))

    @property
    def stepped(self) -> tuple[str, ...]:  # type: ignore[override]
        return self._at_one_age.stepped

    @cached_property
    def ages(self) -> Array:
        return np.append(self.agent.step * np.arange(len(self.agent.ages)), self.agent.length)

    @cached_property
    def _spans(self) -> Array:
        return np.diff(self.agent.ages, prepend=0, append=self.agent.length)

    def grids(self) -> Tree:
        return {AGE: self.ages} | self._at_one_age.grids()

    def shown(self, array: Array) -> Array:
        return self._at_one_age.shown(array)

    # Single numbers.

    def output(self, name: str, state: Behaviour) -> Array:
        return means.sensitivity(lives(state), name)

    def mean(self, name: str, state: Behaviour) -> float:
        return means.mean(lives(state), name)

    def means(self, state: Behaviour) -> dict[str, float]:
        """They are among its scalars already."""
        return {}

    def _per_head(self, state: LifetimeState, function: Callable[[KnotSheet], Array]) -> float:
        return float(means.summed(state, function).sum() / (means.by_stage(state, "mass").sum() or math.nan))

    def _deviation(self, state: LifetimeState, name: str) -> float:
        centre = means.by_stage(state, name).sum() / (means.by_stage(state, "mass").sum() or math.nan)
        return math.sqrt(abs(self._per_head(state, lambda x: (means.by_node(state, x, name) - centre) ** 2)))

    def _value(self, sheet: KnotSheet) -> Array:
        return np.asarray(sheet.policy.decision.value[0])

    def scalars(self, state: Behaviour) -> Tree:
        own = lives(state)
        is_lost = any(x.agent.tabulated.destitute.any() for x in own.policy.sheets) and (
            self._per_head(own, lambda sheet: 1.0 * sheet.agent.tabulated.destitute) > BINDING
        )
        statistics = {
            "mean_value": math.nan if is_lost else self._per_head(own, self._value),
            "deviation": {name: self._deviation(own, name) for name in self.spec.states},
        }
        aggregates = {name: self.mean(name, state) for name in self.spec.outputs}
        return {"prices": {}, "aggregates": aggregates, "statistics": statistics}

    def watched(self, groups: Tree, rate: float) -> dict[str, float]:
        return self._at_one_age.watched(groups, rate)

    def allowances(self, state: Behaviour, scalars: Mapping[str, float]) -> dict[str, float]:
        own, spec, mass, share = lives(state), self.spec, scalars["aggregates.mass"], share_allowed(self)
        if not mass:
            return {"aggregates.mass": math.inf}
        allowed = {}
        for name in spec.states:
            mean, spread = scalars[f"aggregates.{name}"] / mass, scalars[f"statistics.deviation.{name}"]
            allowed[f"aggregates.{name}"] = share * mass * size_of_state(spec, name, mean, spread)
        for name in (*spec.controls, *spec.means):
            size = max(abs(scalars[f"aggregates.{name}"]), mass * self._deviation(own, name))
            allowed[f"aggregates.{name}"] = share * size or math.inf
        gross = {name: float(np.abs(means.by_stage(own, name)).sum()) for name in (*spec.rates, *spec.claims)}
        gross["entry_value"] = self._per_head(own, lambda sheet: np.abs(self._value(sheet)))
        return allowed | allowed_in_moves(spec, scalars, gross, mass, 1 / self.agent.length)

    # By age.

    def _nearest(self, state: LifetimeState) -> list[tuple[KnotSheet, int]]:
        """For each age, the sheet and the knot in it whose policy holds there."""
        found = {}
        for sheet in reversed(state.policy.sheets):
            for row, knot in enumerate(sheet.layout.knots):
                if knot.span and (
                    knot.stage not in found or knot.low <= self.ages[knot.stage] * (1 + _EXTINCT)
                ):
                    found[knot.stage] = sheet, row
        return [found[stage] for stage in range(len(found))]

    def policies(self, state: Behaviour) -> dict[str, Array]:
        by_sheet, by_age = dict[KnotSheet, dict[str, Array]](), []
        for sheet, row in self._nearest(lives(state)):
            if sheet not in by_sheet:
                own = sheet.agent.controls(sheet.policy) | options_taken(sheet.agent, sheet.policy)
                by_sheet[sheet] = where_defined(sheet.agent, sheet.policy, own)
            by_age.append({name: sheet.stack.split(x)[row] for name, x in by_sheet[sheet].items()})
        return {name: np.array([each[name] for each in by_age]) for name in by_age[0]}

    def _values(self, state: LifetimeState, lost: float | None = None) -> Array:
        """By age, interpolated between the knots on either side. It may be `lost` where it is minus infinity."""
        knots = [(self.agent.length, self.agent.terminal[0])]
        for sheet in state.policy.sheets:
            known = (
                np.where(sheet.agent.tabulated.destitute, lost, sheet.value[0]) if lost else sheet.value[0]
            )
            knots += zip(sheet.layout.ages, sheet.stack.split(known), strict=True)
        knots.sort(key=lambda knot: knot[0])
        places = np.interp(self.ages, [age for age, _ in knots], range(len(knots))).round(6)
        below, above = (np.array([knots[int(k)][1] for k in way(places)]) for way in (np.floor, np.ceil))
        value = below + np.einsum("k,k...->k...", places % 1, above - below)
        return np.asarray(value)

    def _masses(self, state: LifetimeState) -> Array:
        """By age, the mass in its stage."""
        found, turnover = np.zeros(state.turnover.leaving.shape), state.turnover
        for sheet, crossed in zip(state.policy.sheets, turnover.crossed, strict=True):
            found[sheet.layout.stages] += crossed.spent
        sizes = turnover.sizes / (self.agent.step * means.mass_of(state))
        return np.asarray(np.einsum("k,k...->k...", sizes, found))

    def arrays(self, state: Behaviour) -> Tree:
        mass = self._masses(lives(state))
        density = np.array([self.density(each / span) for each, span in zip(mass, self._spans, strict=True)])
        return {
            "value": self.shown(
                np.where(self.mesh.is_inside, self._values(lives(state), math.nan), math.nan)
            ),
            "policies": {name: self.shown(x) for name, x in self.policies(state).items()},
            "distribution": {"mass": self.shown(mass), "density": self.shown(density)},
        }

    def by_age(self, state: Behaviour) -> dict[str, Array]:
        """Over each stage. The `mass` is per unit of age."""
        own = lives(state)
        alive = means.by_stage(own, "mass")
        found = {AGE: self.ages, "mass": alive / (self._spans * means.mass_of(own))}
        alive = np.where(alive > _EXTINCT * alive.sum(), alive, math.nan)
        names = (
            x for x in self.spec.outputs if x not in ("mass", "entry") and means.at_entry(own, x) is None
        )
        return found | {name: means.by_stage(own, name) / alive for name in names}

    def stationary_statistics(self, state: Behaviour) -> Tree:
        """The profiles at the ages themselves, where a stage's mean lies a little later, and at both ends of life."""
        own, profiles = lives(state), self.by_age(state)
        (first, _), *_, (last, _) = self._nearest(own)
        late = np.append(0, self.agent.ages) + self._spans * (1 + 1 / first.parts) / 2
        born = flows.Lump(first.policy, own.entrants, 1.0).mass
        leavers = own.turnover.crossed[own.policy.sheets.index(last)].leaving[0]
        for name in (name for name in profiles if name not in (AGE, *self.spec.rates)):
            x = profiles[name]
            if name in self.spec.states or (name == "mass" and not self.agent.move_ages):
                x[:] = np.where(np.isnan(x), x, np.interp(self.ages, late, x))
            for end, sheet, mass, age in ((0, first, born, _EXTINCT), (-1, last, leavers, 1 - _EXTINCT)):
                total = np.vdot(means.by_node(own, sheet, name, np.array([age * self.agent.length])), mass)
                if name == "mass":
                    x[end] = total * means.mean(own, "entry")
                elif mass.sum() > _EXTINCT:
                    x[end] = total / mass.sum()
        return {"by_age": profiles}

    def array_errors(self, own: Summarised, other: Summarised | None, factor: float) -> tuple[Tree, Warnings]:
        theirs = other.groups["statistics"]["by_age"] if other else None
        return {
            "statistics": {"by_age": profile_errors(own.groups["statistics"]["by_age"], theirs, factor)}
        }, []

    def histories(self, state: Behaviour) -> Histories:
        return histories_of_lives(lives(state))

    def cohort_welfare(
        self, before: Behaviour, first: Behaviour, landing: Landing, figures: Mapping[str, Array]
    ) -> tuple[Tree, Warnings]:
        """Gains are in units of the reward, against the old equilibrium at the same age."""
        old, mass = lives(before), before.mass
        was, becomes = (self._values(lives(x)) for x in (before, first))
        by_node = np.concatenate([landing.read(becomes[:-1]), landing.read(becomes[1:])[-1:]]) - was
        # The cohorts of a date are halfway between two of those ages.
        gain, rows = (by_node[1:] + by_node[:-1]) / 2, tuple(range(1, mass.ndim))
        living = (gain * mass).sum(axis=rows) / np.maximum(mass.sum(axis=rows), _EXTINCT * mass.sum())
        unborn = figures["entry_value"] - old.mean("entry_value")
        births = np.append(-self.agent.ages[::-1], self.agent.step * np.arange(len(unborn)))
        return {
            "gain": self.shown(np.where(self.mesh.is_inside, by_node, math.nan)),
            "mean_gain": float(np.vdot(gain, mass) / mass.sum()),
            "share_gaining": float(mass[gain > NO_GAIN * np.abs(was[:-1])].sum() / mass.sum()),
            "by_cohort": {"birth": births, "gain": np.append(living[::-1], unborn)},
        }, []

    # What may be wrong with it.

    @property
    def has_risk(self) -> bool:
        """Age alone spreads agents out."""
        return True

    def is_erratic(self, state: Behaviour) -> bool:
        """False where all moves are jumps that may come anywhere, and the controls have a closed form."""
        spec, sheets = self.spec, lives(state).policy.sheets
        has_thresholds = bool(spec.options) or any(x.when is not None for x in spec.jumps)
        return has_thresholds or not all(sheet.agent.tabulated.has_closed_form for sheet in sheets)

    def verify(self, state: Behaviour) -> None:
        sheets = lives(state).policy.sheets if state.mass.size else []  # a date is verified before it is shed
        for sheet in sheets:
            sheet.agent.require_meaning(sheet.policy)
        for sheet in [x for x in sheets if x.layout.holds][:: len(sheets) // _GLANCES + 1]:
            problem = sheet.agent.facing(sheet.policy)
            assert isinstance(problem, MovesProblem)
            problem.require_no_free_round(sheet.policy)

    def warnings(self, state: Behaviour) -> Warnings:
        own = lives(state)
        sheet, _ = self._nearest(own)[len(self.ages) // 2]
        warnings = sheet.agent.warnings(sheet.policy, own.population) if sheet.stack.count == 1 else []
        for axis, name in enumerate(self.spec.states):

            def is_reflected(sheet: KnotSheet, axis: int = axis) -> Array:
                is_first = (
                    np.arange(self.mesh.shape[axis]).reshape(-1, *[1] * (len(self.mesh.axes) - axis)) == 0
                )
                return np.asarray(1.0 * is_first * (sheet.agent.motion(sheet.policy, axis)[1] > 0))

            warnings += reflection(name, self._per_head(own, is_reflected))
        if not (own.mass.sum(axis=tuple(range(1, own.mass.ndim))) > _EXTINCT * own.turnover.sizes[0]).all():
            warnings.append(
                warning("undefined_statistic", "statistics.by_age is null at ages that nobody reaches.")
            )
        return warnings

    def residuals(self, state: Behaviour) -> dict[str, float]:
        """Those who exit and those who reach the end of life make up all who are born."""
        own = lives(state)
        left = sum(
            x.counted("entry", crossed).sum()
            for x, crossed in zip(own.policy.sheets, own.turnover.crossed, strict=True)
        )
        return {"forward": abs(float(left + own.turnover.leaving[-1].sum()) - 1)}
