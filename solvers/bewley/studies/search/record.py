"""The trials that a search has solved, and the replay by which an optimiser that calls a function can ask and be told.

The search is an ordinary, deterministic function of the record. Where it reads a trial that is not there, it ends with
`UnsolvedError`, which names the trials of the next round. Once they are told, it runs again and gets further.
"""

import math
from collections.abc import Callable, Hashable, Iterable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from bewley.numerics.arrays import Array
from bewley.studies.study import Outcome, Trial

_Found = TypeVar("_Found")
Point = tuple[float, ...]
# Points are rounded, so that a replay on another kind of processor asks for the same ones.
_DECIMALS = 11


class TrialKey(NamedTuple):
    """What a trial is: a `point` of the unit box, solved on the grids of the one at `anchor`, if any."""

    point: Point
    anchor: Point | None
    with_errors: bool = False

    @classmethod
    def of(cls, trial: Trial) -> "TrialKey":
        return cls(tuple(trial["point"]), trial["anchor"] and tuple(trial["anchor"]), trial["with_errors"])


class UnsolvedError(Exception):
    def __init__(self, probes: Iterable[TrialKey]) -> None:
        self.probes = list(dict.fromkeys(probes))


def rounded(points: Array) -> list[Point]:
    return list(map(tuple, (np.clip(points, 0, 1).round(_DECIMALS) + 0.0).tolist()))


class TrialRecord:
    """An outcome has the trial's `figures`, or the `code` of its failure."""

    def __init__(self) -> None:
        self.solved: dict[TrialKey, Outcome] = {}
        self._finished: dict[Hashable, Any] = {}

    def outcomes(self, points: Array, anchor: Point | None, *, with_errors: bool = False) -> list[Outcome]:
        probes = [TrialKey(point, anchor, with_errors) for point in rounded(points)]
        if unsolved := [probe for probe in probes if probe not in self.solved]:
            raise UnsolvedError(unsolved)
        return [self.solved[probe] for probe in probes]

    def figures(self, points: Array, anchor: Point | None, count: int) -> Array:
        """(point, figure), which are NaN where a trial has no answer."""
        none = [math.nan] * count
        rows = [each.get("figures", none) for each in self.outcomes(points, anchor)]
        return np.reshape([row if len(row) == count else none for row in rows], (-1, count))

    def once(self, key: Hashable, stage: Callable[[], _Found]) -> _Found:
        """What a `stage` of the search gives. One that has ended is not replayed in this process."""
        if key not in self._finished:
            self._finished[key] = stage()
        found: _Found = self._finished[key]
        return found


def side_by_side(stages: Iterable[Callable[[], _Found]]) -> list[_Found]:
    """What each gives. Until all have ended, their trials make one round."""
    found, unsolved = [], list[TrialKey]()
    for stage in stages:
        try:
            found.append(stage())
        except UnsolvedError as error:
            unsolved += error.probes
    if unsolved:
        raise UnsolvedError(unsolved)
    return found
