"""Anderson's acceleration of a fixed-point iteration."""

import math

import numpy as np

from bewley.numerics.arrays import Array

# So many past steps are mixed. Directions among them that are weaker than this share of the strongest are rounding.
_MEMORY, _RANK_CUTOFF = 25, 1e-10
# The iteration is stuck after so many returns toward its best point, or so many steps without progress.
_SETBACKS, _PATIENCE = 6, 12
# A step is a setback if it is this many times the shortest so far, and progress if it is below this share of that.
_BLOWN_UP, _PROGRESS = 30, 0.9
# After a setback, the distance from the best point is divided by this.
_RETREAT = 3


class Anderson:
    """Anderson acceleration of x <- x + f(x), with safeguards (Anderson, 1965; Walker and Ni, 2011).

    With the past changes dX of the points and dF of the steps, the next point is x + f - (dX + dF) w, for the w that
    minimises |f - dF w|. When a step fails or blows up, the history is dropped and the iteration goes back toward its
    best point. Points and steps are flat arrays.
    """

    def __init__(self, start: Array) -> None:
        self._history: list[tuple[Array, Array]] = []
        self._best, self._least, self._setbacks = start, math.inf, 0
        self.idle = 0
        """How many steps have passed since one was clearly the shortest."""

    @property
    def is_stuck(self) -> bool:
        return self._setbacks > _SETBACKS or self.idle > _PATIENCE

    def forget(self) -> None:
        """Drop the history, as when the map from points to steps has changed."""
        self._history = []

    def propose(self, point: Array, step: Array | None) -> Array | None:
        """The next point, where plain iteration would go from `point` by `step`.

        A `step` of None says that the point has no answer. The result is None if there is then no point to go back to.
        """
        size = math.inf if step is None else float(np.linalg.norm(step))
        self.idle += 1
        if step is None and math.isinf(self._least):
            return None
        if step is None or not size < _BLOWN_UP * self._least:
            self._setbacks, self._history = self._setbacks + 1, []
            return self._best + (point - self._best) / _RETREAT
        if size <= _PROGRESS * self._least:
            self.idle = 0
        if size < self._least:
            self._best, self._least = point, size
        self._history = [*self._history[-_MEMORY:], (point, step)]
        if len(self._history) == 1:
            return point + step
        moves, changes = (np.diff(each, axis=0) for each in zip(*self._history, strict=True))
        lengths = np.linalg.norm(changes, axis=1) + 1e-300
        weights = np.linalg.lstsq(changes.T / lengths, step, rcond=_RANK_CUTOFF)[0] / lengths
        return np.asarray(point + step - weights @ (moves + changes))
