"""One step forward of a population whose problem changes with age or date: for its mass, and for single agents."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from bewley.numerics.arrays import Array
from bewley.numerics.grids.mesh import Mesh
from bewley.numerics.hjb.endogenous_grid import life_forward, step_forward
from bewley.numerics.markov.generators import Generator
from bewley.numerics.markov.kolmogorov_forward import advance
from bewley.numerics.markov.simulation import Agents, Interpolator, Law, Simulator, drifts_of


class Drawing(NamedTuple):
    """What all the moves of one panel share."""

    mesh: Mesh
    step: float
    """The time between the panel's dates."""
    random: np.random.Generator
    spend: Callable[[int, float], None]


class ForwardStep(Protocol):
    def __call__(self, mass: Array) -> Array:
        """The distribution of the survivors."""

    def expected(self, functions: Array) -> Array:
        """The transpose: from each node, the expectation of each of the `functions` (first axis), with 0 at death."""

    def draw(self, agents: Agents, drawing: Drawing) -> np.ndarray:
        """Move single agents in place, and return who survives."""


@dataclass(frozen=True)
class Implicit:
    """An implicit Euler step of the Kolmogorov forward equation, of that `length`, after deaths."""

    generator: Generator
    length: float
    surviving: Array
    """By exogenous state."""
    volatility: Array | None = None
    """Of the first axis, by node."""

    def __call__(self, mass: Array) -> Array:
        return advance(self.generator, mass * self.surviving, self.length)

    def expected(self, functions: Array) -> Array:
        factors = self.generator.factorise(1 / self.length)
        return np.array([factors.solve(each / self.length) for each in functions]) * self.surviving

    def draw(self, agents: Agents, drawing: Drawing) -> np.ndarray:
        mesh, noise = drawing.mesh, [] if self.volatility is None else [self.volatility]
        survives = drawing.random.random(len(agents.states)) < self.surviving[agents.states]
        motion = Simulator(Law(mesh, drifts_of(self.generator, mesh), noise), self.length, drawing.step)
        motion(agents, drawing.random, drawing.spend)
        return np.asarray(survives)


@dataclass(frozen=True)
class Lottery:
    """Young's (2010) lottery: mass is split between the nodes around the place reached, and its state is redrawn."""

    places: Array
    """By node and exogenous state, counted in nodes."""
    surviving: Array
    """From each exogenous state, the chance of being alive in each."""

    def __call__(self, mass: Array) -> Array:
        moved: Array = step_forward(np.ascontiguousarray(mass)[None], self.places[None])[0]
        return moved @ self.surviving

    def expected(self, functions: Array) -> Array:
        nodes, states = self.places.shape
        redrawn = (functions.reshape(-1, states) @ self.surviving.T).reshape(len(functions), -1)
        cells = np.minimum(self.places.astype(int), nodes - 2)
        flat = (cells * states + np.arange(states)).ravel()
        below, above = redrawn.take(flat, axis=1), redrawn.take(flat + states, axis=1)
        return np.reshape(below + (self.places - cells).ravel() * (above - below), functions.shape)

    def draw(self, agents: Agents, drawing: Drawing) -> np.ndarray:
        nodes, (points, state), states = drawing.mesh.first_axis, agents, len(self.surviving)
        reached = np.interp(self.places, np.arange(len(nodes)), nodes)
        points[0] = Interpolator(drawing.mesh, {"reached": reached})(agents)[0]
        totals = (self.surviving.cumsum(axis=1) + 2 * np.arange(states)[:, None]).ravel()
        later = totals.searchsorted(2 * state + drawing.random.random(len(state)), "right") - states * state
        state[:] = np.minimum(later, states - 1)
        return np.asarray(later < states)


@dataclass(frozen=True)
class Lotteries(Sequence[Sequence[ForwardStep]]):
    """For every step of a life, the `Lottery` of its substeps, of which `each` has so many."""

    places: Array
    """By substep, node and exogenous state."""
    redraws: Array
    """By kind, the chances of each change of state."""
    kinds: np.ndarray
    """Of each substep. All but those of the last step are of the first."""
    surviving: Array | None
    """The chance of that (substep, 1, state), unless it is 1."""
    each: int

    def __len__(self) -> int:
        return len(self.places) // self.each

    def __getitem__(self, step: Any) -> Any:
        first = range(len(self))[step] * self.each
        return [Lottery(self.places[k], self._chances(k)) for k in range(first, first + self.each)]

    def _chances(self, k: int) -> Array:
        redraw: Array = self.redraws[self.kinds[k]]
        return redraw if self.surviving is None else self.surviving[k].T * redraw

    def of_one_cohort(self, born: Array) -> tuple[Array, Array]:
        """As it enters each step, and after the last."""
        shape = (len(self.places), born.shape[-1])
        surviving = np.ones(shape) if self.surviving is None else self.surviving.reshape(shape)
        found = life_forward(np.ascontiguousarray(born), self.places, surviving, self.redraws, self.kinds)
        return np.ascontiguousarray(found[: -1 : self.each]), found[-1]

    def moved(self, mass: Array) -> Array:
        """The survivors of a cohort in each step but the last, all at once."""
        mass, states = np.ascontiguousarray(mass[:-1]), mass.shape[-1]
        for part in range(self.each):
            own = slice(part, -self.each, self.each)
            mass = step_forward(mass, np.ascontiguousarray(self.places[own]))
            if self.surviving is None:
                mass = (mass.reshape(-1, states) @ self.redraws[0]).reshape(mass.shape)
            else:
                mass = mass @ (self.surviving[own].swapaxes(1, 2) * self.redraws[0])
        return mass
