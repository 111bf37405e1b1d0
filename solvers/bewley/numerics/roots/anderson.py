"""Anderson's acceleration of a fixed-point iteration."""

import math

import numpy as np

from bewley.numerics.arrays import Array

_MEMORY = 25

_SETBACKS, _PATIENCE = 6, 12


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


class Guarded:
    """Anderson's mixing that goes back toward its best point when a step fails or grows, and knows when to give up."""

    def __init__(self, start: Array) -> None:
        self._mixer, self._best, self._least, self._setbacks = Anderson(), start, math.inf, 0
        self.idle = 0
        """How many steps have passed since one was clearly the shortest."""

    @property
    def is_stuck(self) -> bool:
        return self._setbacks > _SETBACKS or self.idle > _PATIENCE

    def forget(self, *, with_best: bool = False) -> None:
        """Drop the history, as when the map from points to steps has changed."""
        self._mixer, self._least = Anderson(), math.inf if with_best else self._least

    def propose(self, point: Array, step: Array | None) -> Array | None:
        """The next point. A `step` of None is a failure, after which there is none if there is no way back."""
        size = math.inf if step is None else float(np.linalg.norm(step))
        self.idle = self.idle + 1
        if step is None and math.isinf(self._least):
            return None
        if step is None or not size < 30 * self._least:
            self._setbacks, self._mixer = self._setbacks + 1, Anderson()
            return self._best + (point - self._best) / 3
        if size < self._least:
            self._best, self._least, self.idle = point, size, self.idle * (size > 0.9 * self._least)
        return self._mixer.propose(point, step)
