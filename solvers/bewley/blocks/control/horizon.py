"""A control problem with a horizon: its step back in time, and its distribution's step forward. Time is its age."""

from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bewley.blocks.agent import Ahead, Inputs, start_of
from bewley.blocks.ages import Mortal
from bewley.blocks.control.agent import Control
from bewley.blocks.stages import Stage
from bewley.errors import SolveError
from bewley.numerics.arrays import Array, Numeric
from bewley.numerics.grids.characteristics import Characteristic
from bewley.numerics.grids.mesh import Mesh
from bewley.numerics.grids.values import Value, exact
from bewley.numerics.hjb.bdf2 import Bdf2, graded_times
from bewley.numerics.hjb.problem import Policy, Problem
from bewley.runtime.progress import Monitor
from bewley.specs.control import DATES, ControlSpec
from bewley.specs.distributions import Point, Uniform

# The search over controls is checked at one step in so many, until it is found to miss a peak.
_CHECK_EVERY = 32
# By the number of states: a distribution takes so many implicit steps in each of the solver's. They share their
# factors, and cut the noise that one long step would add.
PARTS = {1: 8, 2: 4, 3: 2}
# A terminal value of minus infinity on an edge, as of log(a), is read this share of a cell inside.
_INSIDE = 0.05


@dataclass(slots=True)
class ControlStage(Stage):
    """The solution at one of the solver's times. It holds from halfway to the time before until halfway to the next."""

    agent: Control
    policy: Policy
    march: Bdf2
    """Where the step before it starts from."""
    has_noise: bool
    """Then or later."""
    entering: Array | None = None
    """The distribution as its span begins, where moves are counted."""

    @property
    def drifts(self) -> Array:
        return np.array([self.controls[f"drift_{name}"] for name in self.agent.spec.states])


def terminal_value(spec: ControlSpec, mesh: Mesh, given: Mapping[str, Numeric]) -> Value:
    """The spec's `terminal`, which may read what is `given` beside the place."""
    known = {**spec.parameters, **given, **mesh.variables()}
    formula = spec.formula(spec.terminal or 0.0)
    inside = {}
    for (name, nodes), (first, last) in zip(mesh.axes.items(), mesh.ends, strict=True):
        low, high = np.interp([first + _INSIDE, last - _INSIDE], range(len(nodes)), nodes)
        inside[name] = np.clip(known[name], low, high)
    value = formula.raw(known)
    value = np.full(mesh.shape, np.where(value == -np.inf, formula.raw(known | inside), value), float)
    if not (is_finite := np.isfinite(value)).all():
        raise SolveError.at("terminal", f"has no finite value at {mesh.place(int(is_finite.argmin()))}.")
    return exact(value)


def open_edged(policy: Policy) -> Policy:
    """In a finite time a state does run out, so no edge is sealed. What only solving needs is dropped."""
    if policy.with_closed_edges and policy.closed_edges:
        policy.generator = policy.with_closed_edges([])
    policy.residual, policy.scheme, policy.closed_edges, policy.with_closed_edges = (
        np.zeros(0),
        None,
        (),
        None,
    )
    return policy


class _MissedPeakError(Exception):
    """A check found a better control, which the unchecked steps after it may have missed too."""


class FiniteControl(Mortal[ControlSpec, ControlStage]):
    """Its steps shorten toward the horizon, and are of second order: see `Bdf2`."""

    def __init__(self, spec: ControlSpec, mesh: Mesh, ahead: "Ahead[FiniteControl] | None" = None) -> None:
        super().__init__(spec, mesh)
        self.t = spec.dates.build("grid.t")
        self.last_stretch = float(min(self.t[-1] - self.t[-2], self.t[-1] / (DATES - 1)))
        """No choice is left at the horizon, so what is reported there is read this long before."""
        self.ages = graded_times(self.t, self.last_stretch / 2, (spec.substeps or 1) * mesh.pace)
        self.borders = np.r_[0, (self.ages[1:] + self.ages[:-1]) / 2, self.t[-1]]
        self.spans = np.diff(self.borders)
        self._check_every = _CHECK_EVERY

    @cached_property
    def start(self) -> Array:
        return start_of(self.spec.initial_distribution or Uniform(type="uniform"), self.spec, self.mesh)

    @cached_property
    def _is_dated(self) -> bool:
        return any("t" in x.names for path, x in self.spec.formulas().items() if path != "terminal")

    def _value_at_horizon(self, monitor: Monitor) -> Value:
        return terminal_value(self.spec, self.mesh, {"t": self.t[-1]})

    def at_date(self, age: int) -> Control:
        return Control(self.spec, self.mesh, time={"t": float(self.ages[age])})

    def problem(self, inputs: Inputs, age: int = 0) -> Problem:
        return self.at_date(age).problem(inputs)

    def lifetime(self, inputs: Inputs, monitor: Monitor) -> list[ControlStage]:
        try:
            return super().lifetime(inputs, monitor)
        except _MissedPeakError:
            self._check_every = 1
            return super().lifetime(inputs, monitor)

    def step_back(
        self, age: int, later: ControlStage | None, inputs: Inputs, monitor: Monitor
    ) -> ControlStage:
        """The stage at the horizon has the terminal value, and the policy of the one before it."""
        if later is None:
            march = Bdf2(self._value_at_horizon(monitor), float(self.t[-1]), monitor)
            return replace(self._solved(age - 1, self.at_date(age - 1), march, monitor), value=march.value)
        if age == len(self.ages) - 2:
            return replace(later, value=later.march.value)
        agent = self.at_date(age) if self._is_dated else later.agent
        is_checked = age % self._check_every == 0
        if is_checked and agent.tabulated.misses_maximum(later.value) and self._check_every > 1:
            raise _MissedPeakError
        stage = self._solved(age, agent, later.march, monitor)
        stage.has_noise |= later.has_noise
        return stage

    def _solved(self, age: int, agent: Control, later: Bdf2, monitor: Monitor) -> ControlStage:
        monitor.count("dates")
        t, march = float(self.ages[age]), copy(later)
        if (policy := march.back_to(t, agent.problem({}))) is None:
            message = f"the HJB equation did not converge at t = {t:g}. Give grid.t more points."
            raise SolveError("not_converged", message)
        policy = open_edged(policy)
        has_noise = agent.tabulated.has_noise or bool(self.spec.jumps)
        return ControlStage(
            self.mesh, march.value, policy.controls, (), policy.error, agent, policy, march, has_noise
        )

    def newborn(self, first: ControlStage) -> Array:
        return self.start

    def is_one_path(self, first: ControlStage) -> bool:
        """Whether all start at one point, and no risk parts them. The grid's chain would spread them all the same."""
        has_risk = first.has_noise or self.mesh.shape[-1] > 1
        return isinstance(self.spec.initial_distribution, Point) and not has_risk

    def step_forward(self, stages: list[ControlStage], age: int, mass: Array) -> tuple[Array, Array]:
        """A stage has the mean distribution over its span, out of which the flows come."""
        stage, span = stages[age], float(self.spans[age])
        if self.is_one_path(stages[0]):
            place = [float(self.mesh.marginal(mass, name) @ nodes) for name, nodes in self.mesh.axes.items()]
            path = Characteristic(self.mesh, place)
            return path.follow(stage.drifts, span), path.mass()
        stage.entering = mass if self.spec.rates or self.spec.has_exits else None
        parts = PARTS[len(self.mesh.axes)]
        factors, mean = stage.policy.generator.factorise(parts / span), np.zeros(mass.shape)
        for _ in range(parts):
            mass = factors.solve_transposed(mass * (parts / span))
            mean += mass
        return mean / parts, mass
