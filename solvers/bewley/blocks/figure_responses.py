"""The first-order response of any figure that is reported of an agent, such as a Gini or a top share.

An economy needs only a few moments of the distribution, and a `Linearization` keeps just those. A Gini depends on all
of it. So once the economy's path is known, the span of those moments is widened by the distribution's own movements
along that path. A figure's slopes along the wider span are finite differences.
"""

import math
from copy import deepcopy
from typing import NamedTuple

import numpy as np

from bewley.blocks.linearization import NUDGE, Linearization
from bewley.numerics.arrays import Array
from bewley.numerics.linalg.linear_system import LinearSystem

# The span holds a change in mass if it misses less than this share of it. At 1e-3, a Gini's response can be 3% off.
_HELD = 1e-5
# A rate below this share of the path's slowest is as good as zero.
_STATIC = 0.25


class Observer(NamedTuple):
    """Figures that follow an economy's state x and do not act on it, by way of the distribution's coordinates m:

    dm/dt = forward m + pushes x,  from m = `starts` (a column for each shock)
    figures = reads m + at_once x
    """

    forward: Array
    pushes: Array
    starts: Array
    reads: Array
    at_once: Array

    def appended_to(self, motion: LinearSystem) -> LinearSystem:
        """The `motion`, whose last coordinates are x, with m before those it has and the figures after its series."""
        size, earlier = len(self.forward), len(motion.matrix) - self.pushes.shape[1]
        pushes, at_once = (np.pad(each, ((0, 0), (earlier, 0))) for each in (self.pushes, self.at_once))
        # Under a unit root, m is measured from where the lasting part of x takes it, so that it dies out.
        lasting = slice(len(motion.matrix) - motion.constants, None)
        final = -np.linalg.solve(self.forward, pushes[:, lasting])
        at_once[:, lasting] += self.reads @ final
        pushes[:, lasting] = 0
        return LinearSystem(
            np.block([[self.forward, pushes], [np.zeros((len(motion.matrix), size)), motion.matrix]]),
            np.vstack([self.starts - final @ motion.starts[lasting], motion.starts]),
            np.block([[np.zeros((len(motion.reads), size)), motion.reads], [self.reads, at_once]]),
            motion.constants,
        )


class FigureResponses:
    """The `figures` of an agent whose inputs and value follow the `drivers`.

    The `drivers` are the inputs and then the value's coordinates, as series. `jumps` (shock, node) is the change in
    the distribution at t = 0.

    The span holds the Laplace transform of the distribution's path at each of the linearization's rates. So the
    reduced path has the same transform there (rational interpolation; Antoulas 2005, chapter 11).
    """

    def __init__(self, agent: Linearization, drivers: LinearSystem, jumps: Array) -> None:
        self._agent, self._span = agent, deepcopy(agent.moments)
        self._least = self._span.size
        self._follow(drivers, jumps)
        self._by_driver, self._by_mass = agent.figure_slopes(), self._slopes_in_mass()

    def _follow(self, drivers: LinearSystem, jumps: Array) -> None:
        agent, identity = self._agent, np.eye(len(drivers.matrix))
        flows, generator = agent.flows(), agent.rest.policy.generator
        if jumps.any():
            self._add(jumps)
        # Far below the slowest motion the transform hardly depends on the rate, so the lowest stands for all those.
        slowest = np.abs(np.linalg.eigvals(drivers.passing.matrix)).min()
        for rate in agent.rates:
            if min(agent.rates) < rate < _STATIC * slowest:
                continue
            agent.monitor.count("jacobian")
            transform = drivers.reads @ np.linalg.solve(rate * identity - drivers.matrix, drivers.starts)
            solve = generator.factorise(rate, agent.resolution.slack).solve_transposed
            sources = (transform.T @ flows + jumps).reshape(-1, *agent.rest.mass.shape)
            self._add(np.array([solve(source).ravel() for source in sources]))

    def _add(self, masses: Array) -> None:
        """Widen the span by what it lacks of those changes in mass (shock, node)."""
        weights = self._agent.weights
        functions = np.divide(masses, weights, out=np.zeros(masses.shape), where=weights > 0)
        lengths = np.sqrt((functions * masses).sum(axis=1, keepdims=True))
        self._span.add(list(functions / np.where(lengths > 0, lengths, 1)), _HELD)

    def _slopes_in_mass(self) -> Array:
        """By figure and coordinate of the span."""
        rest, names, measure = self._agent.rest, self._agent.figures, self._agent.still.figures
        changes = (self._span.basis * self._agent.weights).reshape(-1, *rest.mass.shape)
        sizes = [NUDGE / np.abs(change).sum() for change in changes]
        nudges = [size * change for size, change in zip(sizes, changes, strict=True)]
        # With this much added, no nudge makes a mass negative, or changes which nodes have any.
        base = rest.mass + 2 * np.abs(nudges).max(axis=0, initial=0)
        still = measure(names, rest.value, rest.policy, base)
        slopes = np.zeros((len(names), len(sizes)))
        for index, (size, nudge) in enumerate(zip(sizes, nudges, strict=True)):
            slopes[:, index] = (measure(names, rest.value, rest.policy, base + nudge) - still) / size
        return slopes

    def observer(self, drivers: Array, jumps: Array, share: float = 1.0) -> Observer:
        """The figures on that `share` of the span, along a path whose state the `drivers` (driver, coordinate) read.

        The path may be that of a rougher fit, with fewer of the value's coordinates.
        """
        size = self._least + math.ceil(share * (self._span.size - self._least))
        basis, count = self._span.basis[:size], len(drivers)
        return Observer(
            self._agent.forward_on(self._span, size),
            basis @ self._agent.flows()[:count].T @ drivers,
            basis @ jumps.T,
            self._by_mass[:, :size],
            self._by_driver[:, :count] @ drivers,
        )
