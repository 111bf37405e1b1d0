"""Unknowns' ranges as the unit box, in which a search treats them all alike."""

from collections.abc import Callable, Mapping

import numpy as np

from bewley.numerics.arrays import Array

# A range in logs that starts at zero is shifted by this share of its top, so it spans three powers of ten.
_SHIFT = 1e-3


class UnitBox:
    """The map between named values in their `ranges` and points of the unit box.

    It is linear in a value, or in its log where `is_log`, given the range's ends, says so.
    """

    def __init__(self, ranges: Mapping[str, list[float]], is_log: Callable[[float, float], bool]) -> None:
        self.paths = list(ranges)
        self._low, self._high = np.reshape(list(ranges.values()), (-1, 2)).T
        self._is_log = np.array([is_log(*ends) for ends in ranges.values()], bool)
        self._shift = np.where(self._low == 0, _SHIFT * self._high, 0)
        self._ends = self._scaled(self._low), self._scaled(self._high)

    def _scaled(self, values: Array) -> Array:
        return np.where(self._is_log, np.log(np.where(self._is_log, values + self._shift, 1)), values)

    def point(self, values: Mapping[str, float]) -> Array:
        held = np.clip([values[path] for path in self.paths], self._low, self._high)
        return np.asarray((self._scaled(held) - self._ends[0]) / (self._ends[1] - self._ends[0]))

    def values(self, point: Array) -> dict[str, float]:
        scaled = self._ends[0] + point * (self._ends[1] - self._ends[0])
        found = np.where(self._is_log, np.exp(scaled * self._is_log) - self._shift, scaled)
        found = np.where(point <= 0, self._low, np.where(point >= 1, self._high, found))
        return dict(zip(self.paths, found.tolist(), strict=True))

    def stretch(self, point: Array) -> Array:
        """The slopes of the values in the point."""
        values = np.array(list(self.values(point).values()))
        return np.asarray(np.where(self._is_log, values + self._shift, 1) * (self._ends[1] - self._ends[0]))
