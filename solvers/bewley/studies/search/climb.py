"""From a start to a local optimum, by SciPy's optimisers on central differences.

SLSQP serves an objective with constraints, and the trust-region reflective method a sum of squares. Neither can follow
a kink, or the edge of the values that have an answer. There Nelder and Mead's simplex takes over.
"""

from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy

from bewley.numerics.arrays import Array
from bewley.studies.search.goals import Distance
from bewley.studies.search.record import rounded
from bewley.studies.search.surface import REACH, Neighbourhood, Surface

# Most searches take one or two runs of an optimiser, each of under ten steps. The last runs are the simplex's.
_MOST_RUNS, _LAST_RUNS, _MOST_STEPS = 16, 4, 60
# A run has met the edge of the values that have an answer once so many of its trials have failed.
_MOST_FAILURES = 5
# Differences are checked against ones that are this many times shorter, down to this many tolerances.
_SHORTER, _LEAST_SPAN = 4.0, 3.0
# The first simplex has sides of this share of the box. It may take so many trials for each unknown.
_SIMPLEX, _SIMPLEX_TRIALS = 0.05, 200
# For the simplex: the values of a trial that breaks a constraint, and of one that has no answer.
_BREAKS, _FAILS = 1e100, 1e200


class Peak(NamedTuple):
    point: Array
    around: Neighbourhood
    """That of the last trial, from which the point is at most a short step away."""
    doubt: Array
    """How far the optimum on these grids may be from the point, as shares of the box."""
    is_reached: bool

    def rank(self) -> tuple[float, float]:
        """As `Surface.rank`, at the point."""
        surface, figures = self.around.surface, self.around.predicted(self.point)
        violation = float(surface.violation(figures))
        return violation * (violation > surface.smoothness.tolerance), float(surface.goal.value(figures))


class _RunEndedError(Exception):
    """The optimiser's next step is too short to matter, or its trials keep failing."""


class _Run:
    """One run of an optimiser. `point` is the best that it has tried."""

    def __init__(self, surface: Surface, start: Array, span: float) -> None:
        self._surface, self._span, self._failures = surface, span, 0
        self.point = self._latest = start

    def figures(self, point: Array) -> Array:
        surface, point = self._surface, np.array(rounded(point[None])[0])
        if 0 < np.abs(point - self._latest).max() < surface.smoothness.last_step:
            # An iterate may still break a constraint by the tolerance, and so rank below a worse one.
            self.point = self._latest if surface.rank(self._latest)[0] < self._span else self.point
            raise _RunEndedError
        found: Array = surface.at(point[None])[0]
        self.point = min(self.point, point, key=surface.rank)
        self._failures += bool(np.isnan(found).any())
        if self._failures > _MOST_FAILURES:
            raise _RunEndedError
        return found

    def slopes(self, point: Array) -> Array:
        self._latest = np.array(rounded(point[None])[0])
        if np.isnan(self._surface.at(self._latest[None])).any():
            raise _RunEndedError
        return self._surface.slopes(self._latest, self._span)[0]

    def least_squares(self) -> None:
        def gaps(shifted: Array, /) -> Array:
            return self.figures(shifted - 1)

        def jacobian(shifted: Array, /) -> Array:
            return self.slopes(shifted - 1).T

        # Shifted, since its first trust region is in proportion to the start.
        scipy.optimize.least_squares(
            gaps,
            1 + self.point,
            jacobian,
            bounds=(1, 2),
            ftol=None,
            gtol=1e-15,
            xtol=1e-15,
            max_nfev=_MOST_STEPS,
        )

    def slsqp(self, curvature: Array | None) -> None:
        """It starts as if the curvature were the identity, so it runs in coordinates in which that is so."""
        surface, start = self._surface, self.point
        slopes, bends = surface.slopes(start, self._span)
        sizes, directions = np.linalg.eigh(np.diag(bends[:, 0]) if curvature is None else curvature)
        least = surface.smoothness.ridge * max(np.abs(sizes).max(), surface.sizes[0])
        sizes = np.maximum(np.maximum(np.abs(sizes), np.abs(slopes[:, 0] @ directions) / REACH), least)
        unit, basis = sizes.min(), directions * np.sqrt(sizes.min() / sizes)

        def slacks(y: Array) -> Array:
            point = start + basis @ y
            return np.concatenate(
                [np.nan_to_num(surface.slacks(self.figures(point)), nan=-1), point, 1 - point]
            )

        def normals(y: Array) -> Array:
            return np.vstack([surface.slacks(self.slopes(start + basis @ y)).T @ basis, basis, -basis])

        first = self.figures(start)[0]
        found = scipy.optimize.minimize(  # type: ignore[call-overload]
            lambda y: np.nan_to_num((self.figures(start + basis @ y)[0] - first) / unit, nan=np.inf),
            np.zeros(len(start)),
            jac=lambda y: self.slopes(start + basis @ y)[:, 0] @ basis / unit,
            method="SLSQP",
            constraints={"type": "ineq", "fun": slacks, "jac": normals},
            options={"ftol": surface.smoothness.tolerance**2, "maxiter": _MOST_STEPS},
        )
        if found.success and surface.rank(start + basis @ found.x)[0] < self._span:
            self.point = np.array(rounded((start + basis @ found.x)[None])[0])


def _descended(surface: Surface, start: Array, span: float, curvature: Array | None) -> Array:
    run = _Run(surface, start, span)
    with suppress(_RunEndedError):
        run.least_squares() if isinstance(surface.goal, Distance) else run.slsqp(curvature)
    # Onto a wall that it has all but reached.
    is_near = np.abs(run.point - run.point.round()) < surface.smoothness.tolerance
    return min(np.where(is_near, run.point.round(), run.point), run.point, key=surface.rank)


def _crawled(surface: Surface, start: Array) -> Array:
    """The best point of the simplex method."""

    def value(point: Array) -> float:
        # Beyond a wall it is as on the wall, but worse. A simplex that is clipped instead would collapse there.
        violation, found = surface.rank(point)
        violation += float(np.abs(point - point.clip(0, 1)).sum())
        return min(_BREAKS * (1 + violation), _FAILS) if violation else found

    sides = np.diag(np.where(start > 0.5, -_SIMPLEX, _SIMPLEX))
    options = {"xatol": surface.smoothness.tolerance, "fatol": np.inf, "maxfev": _SIMPLEX_TRIALS * len(start)}
    simplex = np.vstack([start, start + sides])
    surface.at(simplex)
    found = scipy.optimize.minimize(  # type: ignore[call-overload]
        value, start, method="Nelder-Mead", options=options | {"initial_simplex": simplex}
    )
    return np.array(rounded(found.x[None])[0])


def _after_newton(around: Neighbourhood) -> Array:
    """The better of the point and the end of Newton's step from it."""
    surface, length = around.surface, np.abs(around.step).max()
    end = np.array(rounded((around.point + around.step * min(1, REACH / (length + 1e-300)))[None])[0])
    # Moving onto a constraint may cost a little of the objective, or break it by a second order.
    if around.binding.size and length < around.span and surface.rank(end)[0] < surface.smoothness.tolerance:
        return end
    return min(around.point, end, key=surface.rank)


def climb(surface: Surface, start: Array) -> Peak:
    """The optimum that is reached from a `start` which has an answer.

    Each run of an optimiser is judged by the conditions for an optimum. Where those fail and it makes no headway, the
    differences are shortened. Where that is no help either, the simplex takes over.

    A last step of Newton's method is taken to halve the distance at least, and so are shorter differences their error.
    """
    _, span, tolerance, last_step, _ = surface.smoothness
    point, curvature, has_crawled, last_roughness = start, None, False, np.inf
    shortest = _LEAST_SPAN * tolerance
    for run in range(_MOST_RUNS):
        key, before, shorter = (surface.anchor, *start, run), point, max(span / _SHORTER, shortest)
        point = surface.record.once((*key, "descent"), partial(_descended, surface, point, span, curvature))
        around, is_broken = Neighbourhood(surface, point, span), bool(surface.rank(point)[0])
        if around.is_barred.any():
            span = shortest
        elif np.abs(around.step).max() <= last_step and (around.binding.size or not is_broken):
            roughness = around.roughness(span / _SHORTER)
            if roughness.max() <= tolerance or span == shortest or roughness.max() > last_roughness / 2:
                end = np.array(
                    rounded(np.where(around.is_at_wall, point.round(), point + around.step)[None])[0]
                )
                return Peak(end, around, np.abs(around.step) / 2 + 2 * roughness, True)
            span, last_roughness, curvature = shorter, roughness.max(), around.curvature
            continue
        elif run < _MOST_RUNS - _LAST_RUNS:
            curvature, point = around.curvature, _after_newton(around)
            if np.abs(point - before).max() > span or (is_broken and not surface.rank(point)[0]):
                continue
            if span > shortest:
                span = shorter
                continue
        crawled = surface.record.once((*key, "simplex"), partial(_crawled, surface, point))
        has_settled = np.abs(crawled - point).max() < shortest and (has_crawled or len(point) == 1)
        point, has_crawled = crawled, True
        if has_settled:
            around = Neighbourhood(surface, point, span)
            doubt = np.abs(around.step) + 2 * around.roughness(span / _SHORTER) + tolerance
            return Peak(point, around, doubt, True)
    around = Neighbourhood(surface, point, span)
    return Peak(point, around, np.abs(around.step) + np.abs(point - before), False)
