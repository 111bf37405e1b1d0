"""Maximum likelihood in the unit box: the search, by SciPy, and the derivatives, by finite differences."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
import scipy

from bewley.numerics.arrays import Array
from bewley.numerics.roots.differences import parabolas

# From points (point, unknown) to the log likelihood's terms (point, date), which are -inf where there is none.
Terms = Callable[[Array], Array]

# Far from the maximum the curvature changes faster than BFGS updates can follow. So the search restarts after so
# many steps, or one for each unknown if that is more, and a round crosses at most this share of the box.
_STEPS_A_ROUND, _TRUST_RADIUS = 4, 0.5
# Ten times what a typical search takes.
_MOST_ROUNDS = 40
# A round that gains less began within half a standard error of the maximum, so its spans and curvature hold there.
_NEAR = 0.1
# The search ends within this share of a finite difference's span of the maximum.
_PRECISION = 0.06
# A line search that fails has still reached the maximum if its step promised less: a tenth of a standard error.
_NEGLIGIBLE_GAIN = 0.01
# Standard errors, as shares of the box: the one assumed at the start, and the largest that sets a span.
_FIRST_ERROR, _LARGEST_ERROR = 1 / 30, 10**-0.5
# A search that steps within so many standard errors of a known, higher maximum is taken to end there.
_BASIN = 3.0


@dataclass(frozen=True, eq=False)
class LocalMaximum:
    """A local maximum: its `point` (unknown,) in the unit box, and the log likelihood there."""

    point: Array
    height: float
    spans: Array
    """The step of a finite difference in each coordinate."""
    is_reached: bool = True


def maximise_likelihood(terms: Terms, start: Array, share: float, known: list[LocalMaximum]) -> LocalMaximum:
    """A local maximum of the log likelihood, by a quasi-Newton method.

    Each round is one run of SciPy's SLSQP, which is BFGS with bounds and a backtracking line search, and so steps
    back from a point that has no likelihood. It runs in coordinates in which the outer product of the scores is the
    identity, so its first step is that of Berndt, Hall, Hall and Hausman (1974). The search ends with a round that
    converges close to where it began.

    Args:
        terms: the log likelihood, by date.
        start: (unknown,), a point of the unit box that has a likelihood.
        share: the span of a finite difference, in standard errors.
        known: maxima found before. One of them is returned as soon as the search heads for it.
    """
    best = LocalMaximum(start, -np.inf, np.full(len(start), share * _FIRST_ERROR))
    for _ in range(_MOST_ROUNDS):
        search = _Round(terms, best, share, known)
        best = search.run()
        if search.is_barred and best not in known:
            # Steps that point across the edge of the likelihood's domain stall there, so the next round follows it.
            best = _Round(terms, best, share, known).run(along_edge=True)
        if best in known:
            return best
        gain = best.height - search.start.height
        if search.has_converged and gain < _NEAR:
            return best
        if gain < search.tolerance:
            return replace(best, is_reached=search.promised_gain < _NEGLIGIBLE_GAIN)
    return replace(best, is_reached=False)


class _RoundEndedError(Exception):
    """SLSQP has taken its steps, heads for a known maximum, or has failed in its line search."""


class _Round:
    """One run of SLSQP, which minimises minus the log likelihood of the point `start` + `basis` y over y."""

    def __init__(self, terms: Terms, start: LocalMaximum, share: float, known: list[LocalMaximum]) -> None:
        self._terms, self._share, self._known = terms, share, known
        self._centre = terms(start.point[None])[0]
        scores, bends = parabolas(terms, start.point, start.spans, self._centre)
        self._slope, self._bends = scores.sum(axis=1), bends.sum(axis=1)
        spans = share / np.sqrt(np.maximum(np.abs(self._bends), _LARGEST_ERROR**-2))
        self.start = self._best = LocalMaximum(start.point, float(self._centre.sum()), spans)
        self.tolerance, self.promised_gain = (_PRECISION * share) ** 2, 0.0
        self.has_converged = self.is_barred = False
        self._steps_left = max(_STEPS_A_ROUND, len(spans))
        # The outer product of the scores, rescaled to have the measured second derivatives on its diagonal.
        curvature = scores @ scores.T + np.eye(len(spans))
        scale = np.sqrt(np.maximum(np.abs(self._bends), 1) / curvature.diagonal())
        sizes, directions = np.linalg.eigh(curvature)
        self._basis = directions / np.sqrt(np.maximum(sizes, 1)) / scale[:, None]

    def run(self, *, along_edge: bool = False) -> LocalMaximum:
        """With `along_edge`, no coordinate moves toward a neighbour that has no likelihood."""
        point, steps = self.start.point, np.diag(self.start.spans)
        room = np.minimum(np.concatenate([point, 1 - point]), _TRUST_RADIUS)
        if along_edge:
            neighbours = self._terms((point + np.vstack([-steps, steps])).clip(0, 1))
            room[~np.isfinite(neighbours).all(axis=1)] = 0
        moves = np.vstack([self._basis, -self._basis])
        with suppress(_RoundEndedError):
            self.has_converged = scipy.optimize.minimize(  # type: ignore[call-overload]
                self._loss,
                np.zeros(len(point)),
                jac=self._gradient,
                method="SLSQP",
                constraints={"type": "ineq", "fun": lambda y: room + moves @ y, "jac": lambda y: moves},
                options={"ftol": self.tolerance},
            ).success
        return self._best

    def _point(self, y: Array) -> Array:
        # Rounded, so that a point on a wall of the box lies exactly on it.
        return np.asarray((self.start.point + self._basis @ y).round(12).clip(0, 1))

    def _loss(self, y: Array) -> float:
        if not y.any():
            return 0.0
        point = self._point(y)
        self.promised_gain = max(self.promised_gain, float(self._slope @ (point - self.start.point)))
        for other in self._known:
            is_near = (np.abs(point - other.point) < _BASIN * other.spans / self._share).all()
            if is_near and self._best.height < other.height:
                self._best = other
                raise _RoundEndedError
        terms = self._terms(point[None])[0]
        self.is_barred |= not np.isfinite(terms.sum())
        if terms.sum() > self._best.height:
            self._best, self._centre = LocalMaximum(point, float(terms.sum()), self.start.spans), terms
        elif self._best is not self.start and self._best.height - terms.sum() < _NEGLIGIBLE_GAIN:
            raise _RoundEndedError  # this near the maximum, one-sided differences are too rough to follow
        return self.start.height - float(terms.sum())

    def _gradient(self, y: Array) -> Array:
        best, slope = self._best, self._slope
        if y.any():
            self._steps_left -= 1
            if not (self._steps_left and np.array_equal(self._point(y), best.point)):
                raise _RoundEndedError
            slope = rough_slope(self._terms, best.point, best.spans, best.height, -self._bends)
        if not np.isfinite(slope).all():
            slope = parabolas(self._terms, best.point, best.spans, self._centre)[0].sum(axis=1)
        return np.asarray(-slope @ self._basis)


def rough_slope(terms: Terms, point: Array, spans: Array, height: float, curvature: Array | float) -> Array:
    """The gradient by one-sided differences, corrected by the diagonal of the `curvature`, minus the Hessian.

    It costs half as much as central differences, and is NaN where that side has no likelihood.
    """
    steps = np.where(point > 1 - spans, -spans, spans)
    rises = terms(point + np.diag(steps)).sum(axis=1) - height
    return np.where(np.isfinite(rises), rises / steps + steps * curvature / 2, np.nan)


def curvature_at(terms: Terms, maximum: LocalMaximum, free: np.ndarray) -> Array:
    """Minus the Hessian in the `free` coordinates. It is not finite where a neighbour has no likelihood."""
    spans = np.minimum(maximum.spans, np.minimum(maximum.point, 1 - maximum.point))[free]
    units = np.eye(len(maximum.point))[free] * spans[:, None]
    pairs = list(combinations(range(len(free)), 2))
    moves = np.vstack([units, *(units[i] + units[j] for i, j in pairs)])
    ahead, behind = terms(maximum.point + np.vstack([moves, -moves])).sum(axis=1).reshape(2, -1)
    drops = 2 * maximum.height - (ahead + behind)
    found = np.diag(drops[: len(free)])
    for (i, j), drop in zip(pairs, drops[len(free) :], strict=True):
        found[i, j] = found[j, i] = (drop - drops[i] - drops[j]) / 2
    return np.asarray(found / np.outer(spans, spans))
