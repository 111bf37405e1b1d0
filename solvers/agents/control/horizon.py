"""A control problem with a finite horizon: the value backward from its end, and the distribution forward."""

import math
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple

import numpy as np

from solvers.agents.agent import Ahead, Behaviour, Inputs, start_of
from solvers.agents.control.agent import Control
from solvers.agents.report import Report, Warnings
from solvers.agents.stages import Stage
from solvers.errors import SolveError
from solvers.numerics.arrays import Array
from solvers.numerics.formulas.parser import parse_formula
from solvers.numerics.grids.extrapolation import with_neighbours
from solvers.numerics.grids.mesh import Mesh
from solvers.numerics.grids.values import Value, exact
from solvers.numerics.hjb.solver import Policy, hjb_tolerance, implicit_step
from solvers.numerics.markov.generators import advance
from solvers.numerics.markov.moves import Implicit
from solvers.progress import Monitor
from solvers.result import Tree, leaves
from solvers.specs.control import ControlSpec
from solvers.specs.distributions import Uniform
from solvers.specs.grid import Crowd
from solvers.specs.paths import formulas_in

_LAST_STEPS = 5


class Date(NamedTuple):
    agent: Control
    value: Array
    policy: Policy
    mass: Array


@dataclass(slots=True)
class DatedPolicy(Policy):
    dates: list[Date] = field(default_factory=list)


class FiniteControl:
    def __init__(self, spec: ControlSpec, mesh: Mesh, ahead: Ahead | None = None) -> None:
        self.spec, self.mesh = spec, mesh
        self.t = spec.dates.build("grid.t", max(round(((spec.dates.size or 2) - 1) * mesh.pace), 1) + 1)
        """A coarser rung has fewer dates too, so that `grid_error` counts both."""

    def _terminal(self) -> Array:
        """Where it is minus infinity on an edge, as log(a) is, it is read a little inside."""
        known = self.spec.parameters | {"t": self.t[-1]}
        formula = parse_formula(self.spec.terminal or 0)
        inside = {
            name: np.clip(x, *np.interp([0.05, x.size - 1.05], range(x.size), x.ravel()))
            for name, x in self.mesh.variables().items()
            if name in self.mesh.axes
        }
        value = formula.raw(known | self.mesh.variables())
        value = np.where(value == -np.inf, formula.raw(known | self.mesh.variables() | inside), value)
        if not (is_finite := np.isfinite(value)).all():
            raise SolveError.at(
                "terminal", f"has no finite value at {self.mesh.place(int(is_finite.argmin()))}."
            )
        return value

    def live(self, inputs: Inputs, monitor: Monitor) -> tuple[Value, Policy, Array]:
        spec, steps, value = self.spec, np.diff(self.t).tolist(), exact(self._terminal())
        texts = formulas_in(spec.model_dump(exclude={"model", "task", "solver", "terminal", "calibration"}))
        is_dated = any("t" in parse_formula(text).names for _, text in texts)
        agent = Control(spec, self.mesh, date=float(self.t[-1]))
        solved: list[tuple[Control, Array, Policy]] = []
        for t, step in zip(self.t[-2::-1].tolist(), steps[::-1], strict=True):
            monitor.count("dates")
            agent = Control(spec, self.mesh, date=t) if is_dated else agent
            starts = [value, agent.tabulated.first_guess()] if not solved else [value]
            stepped = implicit_step(
                agent.tabulated, value, step, starts, hjb_tolerance(monitor), monitor.max_iterations
            )
            if stepped is None:
                message = f"the HJB equation did not converge at t = {t:g}. Give grid.t more points."
                raise SolveError("not_converged", message)
            # No choice is left at the horizon, so it has the last step's.
            solved += [(agent, value[0], stepped[1])] * (not solved) + [(agent, stepped[0][0], stepped[1])]
            value = stepped[0]
        mass = start_of(spec.initial_distribution or Uniform(type="uniform"), spec, self.mesh)
        dates = []
        for (agent, level, policy), step in zip(solved[::-1], [*steps, 0], strict=True):
            dates.append(Date(agent, level, policy, mass))
            mass = advance(policy.generator, mass, step) if step else mass
        first, error = dates[0].policy, max(each.policy.error for each in dates)
        whole = DatedPolicy(
            first.controls, first.generator, first.residual, first.scale, error, True, dates=dates
        )
        return value, whole, self.over_time(np.array([each.mass for each in dates]))

    def over_time(self, by_date: Array) -> Array:
        weights = np.convolve(np.diff(self.t), [0.5, 0.5]) / self.t[-1]
        return np.tensordot(weights, by_date, 1)


def _dates(state: Behaviour) -> list[Date]:
    assert isinstance(state.policy, DatedPolicy)
    return state.policy.dates


class FiniteControlReport(Report):
    agent: FiniteControl
    spec: ControlSpec

    has_births: ClassVar = False

    def grids(self) -> dict[str, Array]:
        return {"t": self.agent.t} | super().grids()

    def _by_date(self, arrays: list[Array]) -> Array:
        return np.array([self.shown(x) for x in arrays])

    def policies(self, state: Behaviour) -> dict[str, Array]:
        dates = _dates(state)
        return {
            name: self._by_date([each.policy.controls[name] for each in dates])
            for name in state.policy.controls
        }

    def stages(self, state: Behaviour) -> list[Stage]:
        t, lives = self.agent.t.tolist(), np.ones(self.mesh.shape[-1])
        return [
            Stage(
                now,
                each.mass,
                self.columns_of(self.mesh, each.policy.controls),
                [Implicit(each.policy.generator, later - now, lives)] * (later > now),
            )
            for now, later, each in zip(t, [*t[1:], 0], _dates(state), strict=True)
        ]

    def _paths(self, state: Behaviour) -> dict[str, Array]:
        return {
            name: np.array(
                [np.vdot(each.agent.output(name, each.policy), each.mass) for each in _dates(state)]
            )
            for name in self.spec.outputs
        }

    def arrays(self, state: Behaviour) -> Tree:
        dates = _dates(state)
        values = [np.where(each.agent.tabulated.destitute, math.nan, each.value) for each in dates]
        tree = {"value": self._by_date(values), "policies": self.policies(state)}
        if not self.spec.initial_distribution:
            return tree
        mass = self._by_date([each.mass for each in dates])
        distribution = {"mass": mass, "density": self._by_date([self.density(each.mass) for each in dates])}
        return tree | {"distribution": distribution, "paths": {"t": self.agent.t} | self._paths(state)}

    def mean(self, name: str, state: Behaviour) -> float:
        return float(self.agent.over_time(self._paths(state)[name]))

    def means(self, state: Behaviour) -> dict[str, float]:
        """They are among its scalars already."""
        return {}

    def scalars(self, state: Behaviour) -> Tree:
        first = _dates(state)[0]
        aggregates = {name: float(self.agent.over_time(x)) for name, x in self._paths(state).items()}
        mass = first.mass * ~first.agent.tabulated.destitute
        is_lost = self.spec.initial_distribution and mass.sum() < 1 - 1e-6
        statistics = {"mean_value": math.nan if is_lost else float(np.vdot(first.value, mass))}
        return {"prices": {}, "aggregates": aggregates, "statistics": statistics}

    def series_errors(self, own: Behaviour, other: Behaviour, factor: float) -> Tree:
        if not self.spec.initial_distribution:
            return {}
        t, paths = self.agent.t, self._paths(own)
        theirs = np.interp(np.linspace(0, 1, len(_dates(other))), np.linspace(0, 1, len(t)), t)
        gaps = {name: np.abs(paths[name] - np.interp(t, theirs, x)) for name, x in leaves(self._paths(other))}
        # Where a state runs out in the last steps, the error hardly falls as cells and steps shrink together.
        caution = factor * (1 + 2 / (1 + np.arange(len(t))[::-1] / _LAST_STEPS))
        # A gap can pass through zero by chance, so it counts as no less than its median, or those a longer step away.
        wide = {name: with_neighbours(with_neighbours(gap)) for name, gap in gaps.items()}
        return {
            "paths": {name: np.maximum(caution * wide[name], factor * np.median(gaps[name])) for name in gaps}
        }

    def verify(self, state: Behaviour) -> None:
        for each in _dates(state):
            each.agent.require_meaning(each.policy)

    def warnings(self, state: Behaviour) -> Warnings:
        first = _dates(state)[0]
        return first.agent.warnings(first.policy, state.mass)

    def widest(self, state: Behaviour) -> Array:
        """A start that is only the solver's says nothing of the bounds."""
        return state.mass * bool(self.spec.initial_distribution)

    def residuals(self, state: Behaviour) -> dict[str, float]:
        return {"forward": abs(float(state.mass.sum()) - 1)}

    def is_erratic(self, state: Behaviour) -> bool:
        return False

    def occupied_cells(self, state: Behaviour, axis: str) -> float:
        """The value matters wherever it starts."""
        return len(self.mesh.axes[axis])

    def crowd(self, state: Behaviour, axis: str) -> list[Crowd]:
        return []

    def allowances(self, scalars: dict[str, float]) -> dict[str, float]:
        share = 5e-3 if len(self.spec.states) == 1 else 2.5e-2
        return {f"aggregates.{name}": share * (x.max - x.min) for name, x in self.spec.states.items()}
