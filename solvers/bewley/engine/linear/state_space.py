"""Equations, shocks and reduced agents, stacked into one linear system whose bounded path is the response."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import LinAlgError, solve_sylvester

from bewley.blocks.linearization import ReducedAgent
from bewley.engine.linear.verdicts import NoUniquePathError, Suspects, many_paths, no_path, on_the_border
from bewley.numerics.arrays import Array
from bewley.numerics.linalg.blanchard_kahn import (
    ExplosionError,
    Rates,
    SaddlePath,
    SingularError,
    SunspotError,
    solve_blanchard_kahn,
)
from bewley.numerics.linalg.linear_system import LinearSystem

# A linear form in the system's state z, as (2, entry of z): its coefficients on z, and those on dz/dt. Several forms
# together have the shape (2, form, entry of z).
LinearForm = Array

# The share to which coefficients are known: from agents' finite differences, and from formulas alone.
_NOISE, _ROUNDING = 3e-6, 1e-9
# As multiples of the typical rate: a root that rest's own tolerance cannot tell from zero, and one beyond all interest.
_STILL, _FASTEST = 3e-8, 1e4


class Experiments(NamedTuple):
    """What is asked of a linear system."""

    reversions: Sequence[float]
    starts: Array
    """Of the shocks, with a column for each experiment."""
    typical: float
    """A rate that matters."""
    fastest: float
    """A faster root is taken to be the grid's, where it would make the economy indeterminate."""
    is_minimal: bool
    """Whether surplus stable roots are switched off."""
    may_cycle: bool


@dataclass(frozen=True)
class AgentForms:
    """An agent's place in the system. Forms of several things have those as their middle axis."""

    agent: ReducedAgent
    inputs: LinearForm
    moments: LinearForm
    values: LinearForm
    news: LinearForm
    """The names that move its revaluation."""
    landing: LinearForm
    """What the moments jump by at t = 0."""


class StateSpace:
    """The system 0 = level z + rate dz/dt, with conditions at t = 0, built up one equation at a time.

    The state z is the `variables`, each in units of the size that is given for it; then the shocks of the
    `experiments`; then for each of the `agents` its moments and its value's coordinates. The shocks' own equations are
    there from the start. Once `require` and `join` have given one equation for each entry of z, `solve` it.
    """

    def __init__(
        self,
        variables: Mapping[str, float],
        experiments: Experiments,
        agents: Mapping[str, ReducedAgent],
        suspects: Suspects,
    ) -> None:
        reversions, typical = experiments.reversions, experiments.typical
        self._experiments, self._suspects = experiments, suspects
        fastest = min(experiments.fastest, _FASTEST * typical)
        crowded = max((agent.crowded for agent in agents.values()), default=0.0)
        self.rates = Rates(typical, _STILL * typical, fastest, experiments.may_cycle, crowded)
        self._names = [*variables, *[""] * len(reversions)]
        self._reduced, self._starts, self.agents = agents, dict[str, int](), dict[str, AgentForms]()
        for name, agent in agents.items():
            self._starts[name] = len(self._names)
            self._names += [""] * (len(agent.forward) + len(agent.backward))
        self.size = len(self._names)
        own = self._units(0, len(variables) + len(reversions))
        self.variables = {name: size * own[:, k] for k, (name, size) in enumerate(variables.items())}
        self.shocks = own[:, len(variables) :]
        self._equations = [("", rate_of(self.shocks) + np.array(reversions)[:, None] * self.shocks)]
        self._conditions = [("", self.shocks, experiments.starts)]
        self._motions: dict[str, LinearForm] = {}
        """Each agent's own equations."""

    def _units(self, first: int, count: int) -> LinearForm:
        return np.array([np.eye(count, self.size, first), np.zeros((count, self.size))])

    def require(self, name: str, form: LinearForm) -> None:
        """Require the form to be zero at every date."""
        self._equations.append((name, form.reshape(2, -1, self.size)))

    def start(self, name: str, form: LinearForm, values: Array) -> None:
        """Require the form to have these `values` at t = 0, with a column for each experiment."""
        self._conditions.append((name, form.reshape(2, -1, self.size), np.atleast_2d(values)))

    def join(
        self, name: str, inputs: LinearForm, start: Array, news: LinearForm, landings: Array
    ) -> LinearForm:
        """The outputs of an agent with those `inputs`.

        Its moments `start` there (moment, experiment), and jump by `landings` (moment, name) times the `news`.
        """
        agent, first = self._reduced[name], self._starts[name]
        moments = self._units(first, len(agent.forward))
        # Utility has no natural unit, so take one in which the value is pushed as hard as it pushes.
        pushed, pushing = np.linalg.norm(agent.pushes @ inputs), np.linalg.norm(agent.coupling)
        values = self._units(first + len(agent.forward), len(agent.backward))
        values *= math.sqrt(pushed / pushing) if pushed and pushing else 1.0
        backward = rate_of(values) + agent.backward @ values + agent.pushes @ inputs
        forward = agent.forward @ moments + agent.coupling @ values + agent.own @ inputs - rate_of(moments)
        self._motions[name] = np.concatenate([forward, backward], axis=1)
        self.agents[name] = AgentForms(agent, inputs, moments, values, news, landings @ news)
        self.start(f"the wealth of {name or 'agents'}", moments - self.agents[name].landing, start)
        outputs: LinearForm = agent.reads @ moments + agent.at_once @ values + agent.direct @ inputs
        return outputs

    @property
    def noise(self) -> float:
        return _NOISE if self.agents else _ROUNDING

    @property
    def equation_names(self) -> list[str]:
        named = [*self._equations, *(("", form) for form in self._motions.values())]
        return [name for name, form in named for _ in form[0]]

    def stacked(self) -> tuple[LinearForm, LinearForm, Array]:
        """All equations, all conditions, and the conditions' values. In each the shocks' own come first."""
        equations = np.concatenate([*(form for _, form in self._equations), *self._motions.values()], axis=1)
        forms, values = (np.concatenate([each[k] for each in self._conditions], axis=2 - k) for k in (1, 2))
        return equations, forms, values

    def solve(self) -> "LinearSolution":
        """The bounded path of each experiment, if there is just one."""
        equations, forms, values = self.stacked()
        noise, is_minimal = self.noise, self._experiments.is_minimal
        leak = max((agent.leak for agent in self._reduced.values()), default=0.0)
        try:
            saddle = solve_blanchard_kahn(
                equations, forms, values, self.rates, noise, is_minimal=is_minimal, leak=leak
            )
        except SunspotError as error:
            moved = _largest(self._names, error.start)
            raise many_paths(error.count, error.roots, moved, self._suspects) from None
        except ExplosionError as error:
            names = [name for name, form, _ in self._conditions for _ in form[0]]
            raise no_path(error.root, _largest(names, error.gaps), self._suspects) from None
        except SingularError as error:
            free = _largest(self._names, error.free)
            implied = _largest(self.equation_names, error.implied)
            message = (
                f"away from rest, the equations do not pin down {', '.join(free) or 'the state'}, since one of "
                f"{', '.join(implied) or 'them'} follows from the others."
            )
            raise NoUniquePathError("indeterminate", message) from None
        except LinAlgError:
            raise on_the_border("its stable and unstable roots cannot be parted") from None
        return LinearSolution(self, saddle)

    def direction(self, frequencies: Array) -> np.ndarray:
        """At each frequency, the determinant of the equations with agents' responses put in, over its modulus."""
        s, own = 1j * frequencies[:, None, None], slice(min(self._starts.values(), default=self.size))
        level, rate = np.concatenate([form for _, form in self._equations], axis=1)
        matrix = level[:, own] + s * rate[:, own]
        for name, (motion, speed) in self._motions.items():
            states = slice(self._starts[name], self._starts[name] + len(motion))
            responses = np.linalg.solve(
                motion[:, states] + s * speed[:, states], motion[:, own] + s * speed[:, own]
            )
            matrix -= (level[:, states] + s * rate[:, states]) @ responses
        signs: np.ndarray = np.linalg.slogdet(matrix).sign
        return np.where(signs == 0, 1, signs)


def rate_of(form: LinearForm) -> LinearForm:
    """The time derivative of a form that has none in it."""
    return np.array([0 * form[0], form[0]])


def _largest(names: Sequence[str], amounts: Array) -> list[str]:
    sizes = np.abs(amounts) * np.array([bool(name) for name in names])
    return list(dict.fromkeys(names[k] for k in np.argsort(-sizes) if sizes[k] > 0.1 * sizes.max()))[:6]


@dataclass(frozen=True)
class LinearSolution:
    """The bounded path of each experiment, as coordinates on the system's stable subspace."""

    space: StateSpace
    saddle: SaddlePath

    def rows(self, form: LinearForm) -> Array:
        """How forms read the coordinates of the bounded path, as (form, coordinate)."""
        level, rate = form.reshape(2, -1, self.space.size) @ self.saddle.basis
        rows: Array = level + rate @ self.saddle.matrix
        return rows

    def motion(self, form: LinearForm) -> LinearSystem:
        return LinearSystem(self.saddle.matrix, self.saddle.starts, self.rows(form), self.saddle.lasting)

    def part(self, name: str, index: int | None) -> LinearSystem:
        """An agent's outputs if only one input followed its path; or with no `index`, only the landing took place."""
        placed = self.space.agents[name]
        matrix = self.saddle.matrix
        starts = self.saddle.starts
        agent = placed.agent
        if index is None:
            return LinearSystem(agent.forward, self.rows(placed.landing) @ starts, agent.reads)
        path = self.rows(placed.inputs[:, index])
        pushes, own, direct = (x[:, [index]] @ path for x in (agent.pushes, agent.own, agent.direct))
        values = solve_sylvester(agent.backward, matrix, -pushes) if pushes.size else pushes
        return LinearSystem(
            np.block([[matrix, 0 * own.T], [own + agent.coupling @ values, agent.forward]]),
            np.vstack([starts, np.zeros((len(own), starts.shape[1]))]),
            np.hstack([direct + agent.at_once @ values, agent.reads]),
        )
