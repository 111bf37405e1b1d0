"""The course of a search: a scan of the box, climbs from its best points, and the trials that measure errors."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy

from bewley.errors import SolveError
from bewley.numerics.arrays import Array
from bewley.numerics.roots.box import UnitBox
from bewley.numerics.roots.differences import neighbours
from bewley.studies.search.climb import Peak, climb
from bewley.studies.search.goals import Distance, Goal
from bewley.studies.search.record import Point, TrialRecord, rounded, side_by_side
from bewley.studies.search.surface import Smoothness, Surface
from bewley.studies.study import Outcome
from bewley.studies.sweep_table import listed

# While few of its points have an answer, a scan is made twice as dense, up to so many times.
_MOST_DOUBLINGS = 3
# A climb starts from a point that has no better one within so many of the scan's spacings (Rinnooy Kan and Timmer's
# multi-level single linkage). On a line that means its two neighbours.
_LINKED, _LINKED_ON_A_LINE = 1.3, 1.01
# Grids are chosen again for a point that is further than this share of the box from where they were, so many times.
_NEAR, _MOST_ANCHORS = 0.2, 2
# The slopes of errors are measured over this share of the box, since errors are themselves known only roughly.
_ERROR_SPAN = 0.05


class Effort(NamedTuple):
    points: int
    """Of the scan, for each unknown."""
    climbs: int
    holds_grids: bool
    measures_errors: bool


class Ending(NamedTuple):
    peaks: list[Peak]
    """The best first."""
    spread: float
    """How much better the best is than the scan's median."""
    beside: list[tuple[int, float, Array]]
    """Near the best: a coordinate, a distance along it, and the figures' errors there."""


class Course:
    """Each method that needs a trial which the `record` lacks raises `UnsolvedError`."""

    def __init__(
        self,
        goal: Goal,
        record: TrialRecord,
        box: UnitBox,
        own: Array,
        smoothness: Smoothness,
        effort: Effort,
    ) -> None:
        self._goal, self._record, self._box, self._own = goal, record, box, own
        self._smoothness, self._effort = smoothness, effort

    def run(self) -> Ending:
        surface, points = self._record.once("scan", self._scan)
        starts, median = self._record.once("starts", lambda: self._starts(surface, points))
        surface = self._anchored(surface, starts[:1])
        figures = surface.at(np.array(starts))
        starts = [start for start, row in zip(starts, figures, strict=True) if not np.isnan(row).any()]
        peaks = self._climbs(surface, starts)
        for _ in range(_MOST_ANCHORS):
            around = peaks[0].around
            stencil = neighbours(around.point, np.full(len(around.point), around.span))
            if (moved := self._anchored(surface, [around.point, *stencil])) is surface:
                break
            surface, peaks = moved, [*self._climbs(moved, [around.point]), *peaks[1:]]
        return Ending(peaks, median - surface.rank(peaks[0].around.point)[1], self._beside(peaks[0]))

    def _design(self, doublings: int) -> Array:
        """The middle, the spec's own values, and points that fill the box evenly."""
        size = len(self._own)
        count = self._effort.points * size * 2**doublings
        if size == 1:
            others = np.linspace(0, 1, count + 1)[:, None]
        else:
            others = scipy.stats.qmc.Halton(size, rng=0).random(count)
        return np.array(list(dict.fromkeys(rounded(np.vstack([np.full(size, 0.5), self._own, others])))))

    def _first_anchor(self) -> Point | None:
        """The first point that has an answer on grids of its own."""
        points, first = self._design(_MOST_DOUBLINGS - 1), 0
        points = np.array(list(dict.fromkeys(rounded(np.vstack([self._design(0), points])))))
        while first < len(points):
            batch, first = rounded(points[first : 2 * first + 1]), 2 * first + 1
            outcomes = side_by_side(partial(self._record.outcomes, np.array([x]), x) for x in batch)
            for point, (outcome,) in zip(batch, outcomes, strict=True):
                if "figures" in outcome:
                    return point
        raise self._nowhere(rounded(points)[0], self._record.outcomes(points[:1], rounded(points)[0])[0])

    def _scan(self) -> tuple[Surface, Array]:
        anchor = self._record.once("anchor", self._first_anchor) if self._effort.holds_grids else None
        for doublings in range(_MOST_DOUBLINGS + 1):
            points = self._record.once(("design", doublings), partial(self._design, doublings))
            points = np.array(list(dict.fromkeys([*rounded(points), *([anchor] if anchor else ())])))
            outcomes = self._record.outcomes(points, anchor)
            solved = [each["figures"] for each in outcomes if "figures" in each]
            if len(solved) > len(self._own) + 1:
                break
        if not solved:
            raise self._nowhere(rounded(points)[0], outcomes[0])
        figures = np.array([row for row in solved if len(row) == len(solved[0])])
        sizes = 4 * np.median(np.abs(figures - np.median(figures, axis=0)), axis=0)
        sizes = np.where(sizes > 0, sizes, np.abs(figures).max(axis=0))
        return Surface(
            self._goal, self._record, anchor, self._smoothness, np.where(sizes > 0, sizes, 1.0)
        ), points

    def _nowhere(self, point: Point, outcome: Outcome) -> SolveError:
        where = listed(self._box.values(np.array(point)))
        detail = f"no value that was tried for the unknowns has an answer. At {where}: {outcome['detail']}"
        return SolveError(outcome["code"], detail, outcome["errors"])

    def _starts(self, surface: Surface, points: Array) -> tuple[list[Array], float]:
        """The points to climb from, the best first, and the median value."""
        ranks = [surface.rank(point) for point in points]
        order = sorted((k for k, rank in enumerate(ranks) if np.isfinite(rank[1])), key=ranks.__getitem__)
        size = points.shape[1]
        reach = _LINKED * len(points) ** (-1 / size)
        if size == 1:
            reach = _LINKED_ON_A_LINE * np.diff(np.sort(points[:, 0])).max()
        starts = [
            points[k]
            for place, k in enumerate(order)
            if not (np.linalg.norm(points[order[:place]] - points[k], axis=1) < reach).any()
        ]
        return starts[: self._effort.climbs], float(np.median([ranks[k][1] for k in order]))

    def _anchored(self, surface: Surface, points: list[Array]) -> Surface:
        """On grids chosen at the first of the `points`, unless its own are from nearby and suit them all."""
        (anchor,) = rounded(points[0][None])
        if surface.anchor in (None, anchor):
            return surface
        outcomes = self._record.outcomes(np.array(points), surface.anchor)
        is_near = np.abs(points[0] - np.array(surface.anchor)).max() < _NEAR
        if is_near and not any(each.get("has_own_grids") for each in outcomes):
            return surface
        moved = replace(surface, anchor=anchor)
        return moved if np.isfinite(moved.rank(points[0])[1]) else surface

    def _climbs(self, surface: Surface, starts: list[Array]) -> list[Peak]:
        peaks = side_by_side(
            partial(self._record.once, (surface.anchor, *start), partial(climb, surface, start))
            for start in starts
        )
        return sorted(peaks, key=Peak.rank)

    def _beside(self, peak: Peak) -> list[tuple[int, float, Array]]:
        around, size = peak.around, len(peak.around.point)
        if not self._effort.measures_errors or isinstance(self._goal, Distance):
            return []
        points = (around.point + _ERROR_SPAN * np.vstack([-np.eye(size), np.eye(size)])).clip(0, 1)
        gaps = np.abs(points - around.point).max(axis=1)
        chosen = np.flatnonzero((gaps > _ERROR_SPAN / 2) & np.tile(~around.is_barred, 2))
        outcomes = self._record.outcomes(points[chosen], around.surface.anchor, with_errors=True)
        return [
            (k % size, gaps[k], np.array(each["changes"], float))
            for k, each in zip(chosen.tolist(), outcomes, strict=True)
            if "changes" in each
        ]
