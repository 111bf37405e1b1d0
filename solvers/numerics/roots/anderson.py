"""Anderson's acceleration of a fixed-point iteration."""

import numpy as np

from solvers.numerics.arrays import Array

_MEMORY = 25


class Anderson:
    def __init__(self) -> None:
        self._points: list[Array] = []
        self._steps: list[Array] = []

    def propose(self, point: Array, step: Array) -> Array:
        """The next point, where plain iteration would go from `point` by `step`."""
        self._points, self._steps = [*self._points[-_MEMORY:], point], [*self._steps[-_MEMORY:], step]
        if len(self._points) == 1:
            return point + step
        moves, changes = np.diff(self._points, axis=0), np.diff(self._steps, axis=0)
        lengths = np.linalg.norm(changes, axis=1) + 1e-300
        weights = np.linalg.lstsq(changes.T / lengths, step, rcond=1e-10)[0] / lengths
        proposal: Array = point + step - weights @ (moves + changes)
        return proposal
