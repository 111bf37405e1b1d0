"""Paths by age: the means among those who are of each age at each date, extrapolated over the lengths of step."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bewley.engine.transition.readout import Run, Series
from bewley.numerics.arrays import Array
from bewley.numerics.grids.axes import bracket
from bewley.numerics.grids.richardson import with_neighbours
from bewley_client.results.tree import Tree, leaves, nest

# The finer of two extrapolations lacks at most this share of the gap between them, even with kinks.
_LEFT = 0.5


class AtAges(NamedTuple):
    """An array whose first axis is the `ages`."""

    ages: Array
    array: Array

    def at(self, ages: Array) -> Array:
        """Interpolated in a line, and held beyond the last age."""
        if len(self.ages) == 1:
            return self.array.repeat(len(ages), axis=0)
        below, weights = bracket(self.ages, ages.clip(*self.ages[[0, -1]]))
        weights = weights.round(9).reshape(-1, *[1] * (self.array.ndim - 1))
        low, high = self.array[below], self.array[below + 1]
        # A null at a neighbouring age does not spread to one that is known.
        between = np.where(weights == 1, high, low + weights * (high - low))
        return np.asarray(np.where(weights == 0, low, between))


def limit_of(levels: Sequence[AtAges]) -> AtAges:
    """On the ages of the first of the `levels`, with the step's error extrapolated away if there is a second."""
    fine, *others = levels
    if not others:
        return fine
    gain = AtAges(others[0].ages, fine.at(others[0].ages) - others[0].array)
    return AtAges(fine.ages, fine.array + np.nan_to_num(gain.at(fine.ages)))


def on_ages(frames: Tree, own: Array, ages: Array) -> Tree:
    """Snapshots, whose arrays have their `own` ages as a second axis, on other `ages`. Each keeps its total mass."""
    found = {}
    for path, x in leaves(frames):
        found[path] = (
            x if path.startswith("grids.") else AtAges(own, x.swapaxes(0, 1)).at(ages).swapaxes(0, 1)
        )
    was, mass = frames["distribution"]["mass"], found["distribution.mass"]
    axes = tuple(range(1, mass.ndim))
    mass *= was.sum(axis=axes, keepdims=True) / mass.sum(axis=axes, keepdims=True)
    return nest(found.items())


class AgeRun(NamedTuple):
    """The `tables` of one level by name, each by step between the `dates` and by age."""

    ages: Array
    dates: Array
    breaks: Sequence[float]
    tables: Series

    def at(self, times: Array, names: Sequence[str]) -> AtAges:
        """By age, name and time."""
        missing = np.full((len(self.dates) - 1, len(self.ages)), np.nan)
        rows = np.concatenate([self.tables.get(name, missing).T for name in names])
        found = Run(self.dates, {str(k): row for k, row in enumerate(rows)}, self.breaks).at(times)
        return AtAges(
            self.ages, np.reshape([*found.values()], (len(names), len(self.ages), -1)).swapaxes(0, 1)
        )


class ByAge:
    """The `runs` of up to three levels, finest first, at those `times` and at the ages of the finest.

    Unless it `is_raw`, the finest is extrapolated.
    """

    def __init__(self, runs: Sequence[AgeRun], times: Array, *, is_raw: bool) -> None:
        self._names, self._times, self.ages = list(runs[0].tables), times, runs[0].ages
        self._levels = [run.at(times, self._names) for run in runs]
        self._limit = limit_of(self._levels[:2]).array
        self._shown = self._levels[0].array if is_raw else self._limit

    def _named(self, array: Array) -> Series:
        return {name: np.ascontiguousarray(array[:, k].T) for k, name in enumerate(self._names)}

    @property
    def tables(self) -> Series:
        """Each by time and age."""
        return self._named(self._shown)

    def errors(self, sources: Sequence[Sequence[tuple[float, AgeRun]]]) -> Series:
        """From the steps and the grids together. Each source has the coarsest level on other grids, with factors."""
        coarsest = self._levels[-1]
        rougher = limit_of(self._levels[1:]).at(self.ages) if len(self._levels) > 1 else np.nan
        errors = np.abs(self._shown - self._limit) + _LEFT * _widened(np.abs(self._limit - rougher))
        for source in sources:
            gaps = [x * np.abs(run.at(self._times, self._names).array - coarsest.array) for x, run in source]
            errors += AtAges(coarsest.ages, np.max(gaps, axis=0)).at(self.ages) if gaps else np.nan
        return self._named(errors)


def _widened(gaps: Array) -> Array:
    """A gap can pass through zero by chance, so each is no less than those two ages to either side."""
    return np.where(np.isnan(gaps), gaps, with_neighbours(with_neighbours(gaps, (0,)), (0,)))
