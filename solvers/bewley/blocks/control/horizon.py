"""A control problem with a finite horizon: the value backward from its end, and the distribution forward."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from bewley.blocks.agent import Agent, Ahead, Inputs, start_of
from bewley.blocks.control.agent import Control
from bewley.errors import SolveError
from bewley.numerics.arrays import Array
from bewley.numerics.formulas.parser import parse_formula
from bewley.numerics.grids.characteristics import Characteristic
from bewley.numerics.grids.mesh import Mesh
from bewley.numerics.grids.values import Value, exact
from bewley.numerics.hjb.marching import March, graded_times
from bewley.numerics.hjb.solver import Policy, Problem
from bewley.numerics.markov.generators import Generator
from bewley.runtime.progress import Monitor
from bewley.specs.control import DATES, ControlSpec
from bewley.specs.distributions import Point, Uniform
from bewley.specs.paths import formulas_in

# The search over controls is checked at one step in so many, until it is found to miss a peak.
_CHECK_EVERY = 32
# By the number of states: a distribution takes so many implicit steps in each of the solver's. They share their
# factors, and cut the noise that one long step would add.
_PARTS = {1: 8, 2: 4}


class Step(NamedTuple):
    """The solution at one of the solver's times. It holds from halfway to the time before until halfway to the next."""

    agent: Control
    value: Array
    policy: Policy
    mass: Array
    """The mean over that span."""

    @property
    def drifts(self) -> Array:
        return np.array([self.policy.controls[f"drift_{name}"] for name in self.agent.spec.states])


@dataclass(slots=True)
class DatedPolicy(Policy):
    steps: list[Step] = field(default_factory=list)
    ends: tuple[Array, ...] = ()
    """The distributions at the start and at the horizon."""
    means: dict[str, Array] = field(default_factory=dict)
    """Each output's mean at each step, once it is asked for."""


class FiniteControl(Agent[ControlSpec]):
    def __init__(self, spec: ControlSpec, mesh: Mesh, ahead: "Ahead[FiniteControl] | None" = None) -> None:
        super().__init__(spec, mesh)
        self.t = spec.dates.build("grid.t")
        self.last_stretch = float(min(self.t[-1] - self.t[-2], self.t[-1] / (DATES - 1)))
        """No choice is left at the horizon, so what is reported there is read this long before."""
        self.times = graded_times(self.t, self.last_stretch / 2, (spec.substeps or 1) * mesh.pace)
        """A coarser rung has fewer too, so that `grid_error` counts the steps in time."""
        self.borders = np.r_[0, (self.times[1:] + self.times[:-1]) / 2, self.t[-1]]
        self.spans = np.diff(self.borders)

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

    def problem(self, inputs: Inputs) -> Problem:
        raise NotImplementedError

    def live(self, inputs: Inputs, monitor: Monitor) -> tuple[Value, Policy, Array]:
        solved = self._backward(_CHECK_EVERY, monitor) or self._backward(1, monitor)
        start = start_of(self.spec.initial_distribution or Uniform(type="uniform"), self.spec, self.mesh)
        steps, mass = [], start
        place = self.only_start(solved)
        alone = Characteristic(self.mesh, place) if place else None
        for step, span in zip(solved, self.spans.tolist(), strict=True):
            monitor.pulse()
            if alone:
                mean = alone.follow(step.drifts, span)
            else:
                mean, mass = _advanced(step.policy.generator, mass, span)
            steps.append(step._replace(mass=mean))
        first, error = steps[0].policy, max(each.policy.error for each in steps)
        whole = DatedPolicy(first.controls, first.generator, first.residual, first.scale, error, True)
        whole.steps, whole.ends = steps, (start, alone.mass() if alone else mass)
        total = sum(span * each.mass for span, each in zip(self.spans, steps, strict=True))
        return exact(steps[0].value), whole, total / self.t[-1]

    def only_start(self, steps: list[Step]) -> list[float]:
        """Where all agents start, if no risk ever parts them. The grid's chain would spread them out all the same."""
        start, is_noisy = (
            self.spec.initial_distribution,
            any(each.agent.tabulated.has_noise for each in steps),
        )
        if is_noisy or self.mesh.shape[-1] > 1 or not isinstance(start, Point):
            return []
        return [start.at[name] for name in self.mesh.axes]

    def _backward(self, check_every: int, monitor: Monitor) -> list[Step]:
        """The steps, as yet without mass. There are none if a check finds what the steps before it may have missed."""
        spec, march = self.spec, March(exact(self._terminal()), float(self.t[-1]), monitor)
        texts = formulas_in(spec.model_dump(exclude={"model", "task", "solver", "terminal", "calibration"}))
        is_dated = any("t" in parse_formula(text).names for _, text in texts)
        agent, nobody = Control(spec, self.mesh, date=float(self.t[-1])), np.zeros(0)
        steps: list[Step] = []
        for index in range(len(self.times) - 2, -1, -1):
            monitor.count("dates")
            t = float(self.times[index])
            agent = Control(spec, self.mesh, date=t) if is_dated else agent
            is_checked = steps and index % check_every == 0
            if is_checked and agent.tabulated.misses_a_peak(march.value) and check_every > 1:
                return []
            later = march.value
            if (policy := march.back_to(t, agent.tabulated)) is None:
                message = f"the HJB equation did not converge at t = {t:g}. Give grid.t more points."
                raise SolveError("not_converged", message)
            # In a finite time a state does run out, so no edge is sealed. The rest is dropped to save memory.
            generator = policy.sealing([]) if policy.sealing and policy.sealed else policy.generator
            policy = replace(
                policy, generator=generator, residual=nobody, scheme=None, sealed=(), sealing=None
            )
            steps += [Step(agent, later[0], policy, nobody)] * (not steps)
            steps.append(Step(agent, march.value[0].copy(), policy, nobody))
        return steps[::-1]


def _advanced(generator: Generator, mass: Array, span: float) -> tuple[Array, Array]:
    """The mean distribution over the `span`, out of which the flows come, and that at its end."""
    parts = _PARTS[mass.ndim - 1]
    factors, mean = generator.factorise(parts / span), np.zeros(mass.shape)
    for _ in range(parts):
        mass = factors.solve_transposed(mass * (parts / span))
        mean += mass
    return mean / parts, mass
