"""The agent, report and block of a built-in model that states itself as a `control` agent."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache, partial
from typing import TypeVar

import numpy as np

from bewley.blocks.agent import Agent, Ahead, Behaviour, Inputs, start_of
from bewley.blocks.control.agent import Control
from bewley.blocks.control.block import MovesBlock
from bewley.blocks.control.formulation import Formulation
from bewley.blocks.control.moves_report import MovesReport, policy_of
from bewley.blocks.report import BINDING, Report, Warnings
from bewley.errors import SolveError
from bewley.numerics.arrays import Array, Flags, Indices, Numeric
from bewley.numerics.formulas.memo import Memo
from bewley.numerics.grids.mesh import Mesh
from bewley.numerics.hjb.moves_policy import Entrants
from bewley.numerics.hjb.problem import Problem
from bewley.numerics.markov.generators import Generator
from bewley.numerics.markov.simulation import Law
from bewley.specs.control import ControlSpec
from bewley.specs.distributions import Mass, Point
from bewley.specs.grid import Crowd
from bewley.specs.stated import StatedSpec
from bewley_client.results.tree import Tree, scalars, warning

_Spec = TypeVar("_Spec", bound=StatedSpec, covariant=True)


@dataclass
class _WithBirths(Formulation):
    births: Callable[[Mesh], Array]

    def entrants(self, mesh: Mesh, known: Mapping[str, Numeric]) -> Entrants | None:
        if (entry := self.spec.entry) is None:
            return None
        return Entrants(self.births(mesh), None if entry.rate is None else self.spec.number(entry.rate))


class _Control(Control):
    def __init__(self, spec: ControlSpec, mesh: Mesh, memo: Memo, births: Callable[[Mesh], Array]) -> None:
        super().__init__(spec, mesh)
        self._formulation = _WithBirths(spec, spec.parameters, {}, memo, births)


class Stated(Agent[_Spec]):
    def __init__(self, spec: _Spec, mesh: Mesh, ahead: "Ahead[Stated[_Spec]] | None" = None) -> None:
        super().__init__(spec, mesh, ahead)
        spec.require_finite(mesh.first_axis, mesh.chain.levels)
        self._memo: Memo = ahead.agent._memo if ahead else Memo()
        self._latest: tuple[Inputs, Control] | None = None
        self.births = cache(partial(self.births_of, spec))
        """`births_of` its own spec, on any mesh."""

    @staticmethod
    def births_of(spec: StatedSpec, mesh: Mesh) -> Array:
        """By node, where agents start. By default, as the `initial_distribution` says, or else evenly."""
        if isinstance(start := spec.start, Point | Mass):
            return start_of(start, spec, mesh)
        # The trapezoidal rule, which is of second order like the scheme.
        steps = np.diff(mesh.first_axis)
        widths: Array = np.full(mesh.shape, (np.r_[0, steps] + np.r_[steps, 0])[:, None])
        return widths / float(widths.sum())

    def control(self, inputs: Inputs) -> Control:
        if self._latest is None or self._latest[0] is not inputs:
            spec = self.spec.as_control(self.mesh.first_axis, inputs)
            self._latest = inputs, _Control(spec, self.mesh, self._memo, self.births)
        return self._latest[1]

    def steers(self, name: str) -> bool:
        return name.partition(".")[0] in ("drift", "volatility", "inflation", "exogenous", "parameters")

    def problem(self, inputs: Inputs) -> Problem:
        return self.control(inputs).problem(inputs)


class StatedBlock(MovesBlock):
    agent: Stated[StatedSpec]

    @property
    def stated(self) -> ControlSpec:
        return self.agent.control(self.inputs).spec


class StatedReport(Report):
    """Moves are counted, and their errors allowed, as those of the `control` agent are."""

    agent: Stated[StatedSpec]
    spec: StatedSpec

    stepped = ("stop",)

    @property
    def has_risk(self) -> bool:
        """Moves spread agents out, even without noise."""
        return True

    def as_control(self, state: Behaviour) -> MovesReport:
        return MovesReport(self.agent.control(state.inputs))

    def output(self, name: str, state: Behaviour) -> Array:
        if name in (self.spec.means or ()):
            return super().output(name, state)
        return self.as_control(state).output(name, state)

    def mean(self, name: str, state: Behaviour) -> float:
        if name in (self.spec.means or ()):
            return super().mean(name, state)
        return self.as_control(state).mean(name, state)

    def scalars(self, state: Behaviour) -> Tree:
        aggregates = {name: self.as_control(state).mean(name, state) for name in self.spec.shows}
        return {"prices": {}, "aggregates": aggregates, "statistics": {}}

    def allowances(self, state: Behaviour, figures: Mapping[str, float]) -> dict[str, float]:
        report = self.as_control(state)
        allowed = report.allowances(
            state, {path: x or 0.0 for path, x in scalars(report.scalars(state)).items()}
        )
        return {path: x for path, x in allowed.items() if path in figures}

    def stops(self, state: Behaviour) -> Flags:
        """By node, whether agents act at once."""
        acts = policy_of(state).moving.is_instant
        return np.zeros(self.mesh.shape, bool) if acts is None else acts

    def policies(self, state: Behaviour) -> dict[str, Array]:
        return {"stop": self.stops(state).astype(int)}

    def _edges(self, state: Behaviour) -> tuple[Indices, Indices, Indices, Flags]:
        """At each threshold: the node that waits, the one that acts, the exogenous state, and whether noise rules."""
        stops = self.stops(state)
        states, below = np.diff(stops, axis=0).T.nonzero()
        near, far = below + stops[below, states], below + ~stops[below, states]
        down, up = policy_of(state).decision.waiting.rates.reshape(2, *stops.shape)[:, far, states]
        return near, far, states, 4 * np.minimum(down, up) > down + up

    def boundaries(self, state: Behaviour) -> tuple[Array, Indices]:
        """The edges of the region where agents act, which lie between nodes; and the exogenous state of each."""
        x, waits, (near, far, states, is_noisy) = (
            self.mesh.first_axis,
            policy_of(state).waits,
            self._edges(state),
        )
        # With noise a node's cell reaches halfway to the next node, and with upwind steps all the way.
        share = waits[near, states] + waits[far, states] - is_noisy / 2
        return x[near] + share * (x[far] - x[near]), states

    def layers(self, state: Behaviour) -> Array:
        """How far noise moves each threshold, where the steps are too long to show it: variance/(2 |drift|).

        All such grids give the threshold without noise, and so agree with one another.
        """
        _, far, states, is_noisy = self._edges(state)
        if is_noisy.all():
            return np.zeros(len(far))
        drift, variance = (x[far, states] for x in self.agent.control(state.inputs).motion(state.policy, 0))
        return np.where(is_noisy | (drift == 0), 0.0, variance / (2 * np.abs(drift)))

    def law(self, state: Behaviour, columns: Mapping[str, Array]) -> Law:
        """The simulator stops agents at a node, so the first node beyond each threshold is moved onto it."""
        if self.spec.process:
            raise SolveError.at(
                "task", "a panel cannot follow agents who stop and have an 'exogenous' state."
            )
        control, stops, x = self.agent.control(state.inputs), self.stops(state), self.mesh.first_axis.copy()
        below = np.flatnonzero(np.diff(stops[:, 0]))
        x[below + ~stops[below, 0]] = self.boundaries(state)[0]
        drift, variance = control.motion(state.policy, 0)
        by_chance = float(policy_of(state).decision.others.max())
        mesh = Mesh({"x": x}, self.mesh.chain)
        return Law(
            mesh, [drift], [np.sqrt(variance)], leaving=by_chance, stops=stops, births=self.restarts(state)
        )

    def restarts(self, state: Behaviour) -> Array:
        """By node, where the row of a panel goes on once its agent has stopped."""
        return self.agent.births(self.mesh)

    def motion(self, state: Behaviour) -> Generator:
        return self.as_control(state).motion(state)

    def thresholds(self, state: Behaviour, axis: str) -> list[Crowd]:
        return self.as_control(state).thresholds(state, axis)

    def warnings(self, state: Behaviour) -> Warnings:
        if (mass := state.mass[0].sum() / state.mass.sum()) < BINDING:
            return []
        message = f"A mass of {mass:.3g} sits at the bottom of the grid, so the answer depends on it. Lower grid.x.min."
        return [warning("lower_bound_binds", message)]
