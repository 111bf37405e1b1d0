"""One step of a population whose problem changes with age or date: for its mass, and for single agents."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import scipy.sparse as sp

from solvers.numerics.arrays import Array
from solvers.numerics.hjb.endogenous_grid import step_forward
from solvers.numerics.markov.generators import Generator, advance
from solvers.numerics.markov.walks import Walk

DEAD = -1


class Move(Protocol):
    def __call__(self, mass: Array) -> Array:
        """The distribution of the survivors."""

    def draw(self, nodes: np.ndarray, random: np.random.Generator, pulse: Callable[[], None]) -> np.ndarray:
        """Where agents at those flat `nodes` go, or `DEAD`."""


@dataclass(frozen=True)
class Implicit:
    generator: Generator
    length: float
    surviving: Array
    """By exogenous state."""

    def __call__(self, mass: Array) -> Array:
        return advance(self.generator, mass * self.surviving, self.length)

    def draw(self, nodes: np.ndarray, random: np.random.Generator, pulse: Callable[[], None]) -> np.ndarray:
        rates = self.generator.to_sparse()
        walk = Walk(sp.csr_array(rates), self.length, np.bincount(nodes, minlength=rates.shape[0]), pulse, 4)
        is_alive = random.random(len(nodes)) < self.surviving[nodes % len(self.surviving)]
        return np.where(is_alive, walk(nodes, random, is_exponential=True), DEAD)


@dataclass(frozen=True)
class Lottery:
    """A move to one of the two nodes around a place, after which the exogenous state is drawn again."""

    places: Array
    """By node and exogenous state, counted in nodes."""
    surviving: Array
    """From each exogenous state, the chance of being alive in each."""

    def __call__(self, mass: Array) -> Array:
        return step_forward(np.ascontiguousarray(mass), self.places) @ self.surviving

    def draw(self, nodes: np.ndarray, random: np.random.Generator, pulse: Callable[[], None]) -> np.ndarray:
        count, states = self.places.shape
        node, state = np.divmod(nodes, states)
        share, chance = random.random((2, len(nodes)))
        node = np.minimum((self.places[node, state] + share).astype(int), count - 1)
        totals = (self.surviving.cumsum(axis=1) + 2 * np.arange(states)[:, None]).ravel()
        later = totals.searchsorted(2 * state + chance, "right") - states * state
        return np.where(later < states, node * states + later, DEAD)
