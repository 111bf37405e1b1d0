"""What is reported of a control problem with a horizon."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import ClassVar

import numpy as np

from bewley.blocks.agent import Behaviour
from bewley.blocks.ages import AgedState, aged
from bewley.blocks.control.horizon import ControlStage, FiniteControl
from bewley.blocks.control.route import Route
from bewley.blocks.control.simulation import discounts, discrepancies, draw_paths
from bewley.blocks.report import Histories, Report, Warnings
from bewley.numerics.arrays import Array
from bewley.numerics.grids.axes import bracket
from bewley.specs.control import ControlSpec
from bewley.specs.grid import Crowd
from bewley_client.results.tree import Tree

# By the number of states: the share of its size by which a path, its mean, or the value at the start may be off.
_SHARES = {1: 1e-2, 2: 5e-2, 3: 5e-2}
# What stays at zero has no size of its own, so it gets this share of its range over the grid.
_LEAST_SIZE = 1e-4
# Sizes are read at about so many steps.
_GLANCES = 24
# The mean value is null if more of the start than this is where the value is minus infinity.
_FEW_LOST = 1e-6


def _dated(state: Behaviour) -> AgedState[ControlStage]:
    return aged(state, ControlStage)


class FiniteControlReport(Report):
    agent: FiniteControl
    spec: ControlSpec

    has_births: ClassVar = False

    def grids(self) -> dict[str, Array]:
        return {"t": self.agent.t} | super().grids()

    def _by_date(self, read: Callable[[int], Array], early: float = 0.0) -> Array:
        """What is `read` of each stage, interpolated to the reported dates. The last is read that much `early`."""
        t = self.agent.t
        below, weights = bracket(self.agent.ages, np.minimum(t, t[-1] - early))
        found = np.empty((len(t), *self.mesh.shape))
        for into, k, weight in zip(found, below, weights.round(9), strict=True):
            into[:] = read(k + (weight == 1))
            if 0 < weight < 1:
                into += weight * (read(k + 1) - into)
        return found

    def policies(self, state: Behaviour) -> dict[str, Array]:
        stages = _dated(state).stages

        def read(name: str) -> Array:
            return self._by_date(lambda k: stages[k].controls[name], self.agent.last_stretch)

        return {name: self.shown(read(name)) for name in stages[0].controls}

    def histories(self, state: Behaviour) -> Histories:
        stages = _dated(state).stages
        columns = [self.columns_of(self.mesh, stage.controls) for stage in stages]
        for name in self.spec.controls if self.agent.is_one_path(stages[0]) else ():
            # Where the path ends at a bound, the policy there says nothing of the choices that led to it.
            columns[-1][name] = np.full(self.mesh.shape, self._path(state, name)[0][-1])
        return Histories(columns[0], partial(draw_paths, self.agent, columns))

    def output(self, name: str, state: Behaviour) -> Array:
        """By stage and node."""
        return np.array([self._by_node(stage, name) for stage in _dated(state).stages])

    def _by_node(self, stage: ControlStage, name: str) -> Array:
        return stage.agent.by_node(name, stage.policy)

    def _profile(self, state: Behaviour, name: str) -> Array:
        """By stage, an output's mean."""
        return _dated(state).profile(name)

    def _ends(self, state: Behaviour) -> tuple[Array, Array]:
        """The distributions at t = 0 and at the horizon."""
        return self.agent.start, _dated(state).leavers

    @property
    def _share(self) -> float:
        return _SHARES[len(self.spec.states)]

    def _path(self, state: Behaviour, name: str) -> tuple[Array, float]:
        """With a bound on the error of its last entry, which for a flow is extrapolated from the dates before."""
        dated, times, t = _dated(state), self.agent.ages, self.agent.t
        means, (start, end) = self._profile(state, name), self._ends(state)
        path = np.interp(t, times, means)
        first, last = (self._by_node(each, name) for each in (dated.stages[0], dated.stages[-1]))
        path[0], path[-1] = np.vdot(first, start), np.vdot(last, end)
        if self.spec.outputs[name]:
            return path, 0.0
        before = np.interp(t[-1] - self.agent.last_stretch * np.arange(1, 4), times, means)
        near = dated.stages[int(times.searchsorted(t[-1] - self.agent.last_stretch))]
        possible = np.append(last, self._by_node(near, name)) * min(dated.cohorts[-1].sum(), 1)
        path[-1] = np.clip(2 * before[0] - before[1], possible.min(), possible.max())
        return path, abs(float(np.diff(before, 2)[0]))

    def series(self, state: Behaviour) -> dict[str, Array]:
        names = self.spec.outputs if self.spec.initial_distribution else ()
        return {f"paths.{name}": self._path(state, name)[0] for name in names}

    def lasting_error(self, state: Behaviour, path: str) -> Array:
        return np.append(np.zeros(len(self.agent.t) - 1), self._path(state, path.removeprefix("paths."))[1])

    def arrays(self, state: Behaviour) -> Tree:
        dated = _dated(state)

        def known_value(k: int) -> Array:
            return np.where(dated.stages[k].agent.tabulated.destitute, math.nan, dated.stages[k].value[0])

        value = self._by_date(known_value)
        tree = {"value": self.shown(value), "policies": self.policies(state)}
        if not self.spec.initial_distribution:
            return tree
        mass = self._by_date(dated.cohorts.__getitem__)
        mass[[0, -1]] = self._ends(state)
        density = np.array([self.density(each) for each in mass])
        paths = {name: self._path(state, name)[0] for name in self.spec.outputs}
        distribution = {"mass": self.shown(mass), "density": self.shown(density)}
        return tree | {"distribution": distribution, "paths": {"t": self.agent.t} | paths}

    def mean(self, name: str, state: Behaviour) -> float:
        return float(self.agent.spans @ self._profile(state, name) / self.agent.t[-1])

    def means(self, state: Behaviour) -> dict[str, float]:
        """They are among its scalars already."""
        return {}

    def scalars(self, state: Behaviour) -> Tree:
        first, start = _dated(state).stages[0], self.agent.start
        aggregates = {name: self.mean(name, state) for name in self.spec.outputs}
        mass = start * ~first.agent.tabulated.destitute
        is_lost = self.spec.initial_distribution and mass.sum() < 1 - _FEW_LOST
        statistics = {"mean_value": math.nan if is_lost else float(np.vdot(first.value[0], mass))}
        return {"prices": {}, "aggregates": aggregates, "statistics": statistics}

    def discrepancies(self, state: Behaviour) -> dict[str, Array | float]:
        if not self.spec.initial_distribution:
            return {}
        agent, means = self.agent, {name: _dated(state).profile(name) for name in self.spec.outputs}
        gaps, shortfall = discrepancies(agent, _dated(state), means)
        found: dict[str, Array | float] = {"statistics.mean_value": shortfall}
        for name, held in self._held(state).items():
            gaps[name] = np.where(held > np.abs(gaps[name]), held, gaps[name])
        for name, gap in gaps.items():
            found[f"aggregates.{name}"] = abs(float(agent.spans @ gap)) / agent.t[-1]
            last = agent.t[-1] - agent.last_stretch * (not self.spec.outputs[name])
            found[f"paths.{name}"] = np.abs(np.interp(np.minimum(agent.t, last), agent.ages, gap))
        return found

    def verify(self, state: Behaviour) -> None:
        for each in _dated(state).stages:
            each.agent.require_meaning(each.policy)

    def warnings(self, state: Behaviour) -> Warnings:
        first = _dated(state).stages[0]
        return first.agent.warnings(first.policy, state.population)

    def widest(self, state: Behaviour) -> Array:
        """A start that is only the solver's says nothing of the bounds."""
        return state.population * bool(self.spec.initial_distribution)

    def residuals(self, state: Behaviour) -> dict[str, float]:
        return {"forward": abs(float(_dated(state).leavers.sum()) - 1)}

    def is_erratic(self, state: Behaviour) -> bool:
        return any(each.any() for each in self._held(state).values())

    def _held(self, state: Behaviour) -> dict[str, Array]:
        """Only one path can rest at a node for certain, as on a singular arc."""
        names = self.mesh.axes if self.agent.is_one_path(_dated(state).stages[0]) else ()
        return {name: Route(self.agent, _dated(state), name).held() for name in names}

    def occupied_cells(self, state: Behaviour, axis: str) -> float:
        """Without a start, the value matters everywhere."""
        if not self.spec.initial_distribution:
            return len(self.mesh.axes[axis])
        return Route(self.agent, _dated(state), axis).cells()

    def crowd(self, state: Behaviour, axis: str) -> list[Crowd]:
        return Route(self.agent, _dated(state), axis).crowds() if self.spec.initial_distribution else []

    def allowances(self, state: Behaviour, scalars: Mapping[str, float]) -> dict[str, float]:
        share = self._share / 2
        by_range = {f"aggregates.{name}": share * float(np.ptp(x)) for name, x in self.mesh.axes.items()}
        return by_range | self._path_allowances(state)

    def _path_allowances(self, state: Behaviour) -> dict[str, float]:
        """An output's size is its root mean square over agents and time, or for a stock how far its mean travels.

        The value's is that of the flows in its equation, since its level may be near zero by chance.
        """
        if not self.spec.initial_distribution:
            return {}
        dated, agent = _dated(state), self.agent
        share, steps, allowed = self._share, dated.stages, {}
        glances = agent.ages.searchsorted(np.linspace(0, 1, _GLANCES)[:-1] * agent.t[-1])
        for name, is_stock in self.spec.outputs.items():
            if name in self.spec.rates:
                continue
            by_node = np.array([self._by_node(steps[k], name) for k in glances])
            square = np.vdot(by_node * by_node, dated.cohorts[glances]) / len(glances)
            span = float(np.ptp(by_node))
            travel = float(np.ptp(self._profile(state, name))) if is_stock else 0.0
            size = max(min(math.sqrt(abs(square)), span), travel, _LEAST_SIZE * span)
            # What is the same everywhere has no error but rounding.
            allowed[f"aggregates.{name}"] = allowed[f"paths.{name}"] = share * size if size else math.inf
        scales = [np.vdot(step.policy.scale, mass) for step, mass in zip(steps, dated.cohorts, strict=True)]
        value = abs(float(np.vdot(steps[0].value[0], agent.start)))
        return allowed | {"statistics.mean_value": share * max(discounts(agent) @ scales, value)}
