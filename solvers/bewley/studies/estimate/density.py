"""The posterior's density in the coordinates without bounds in which chains move, and its normal approximation."""

import math
from typing import NamedTuple

import numpy as np

from bewley.numerics.arrays import Array
from bewley.numerics.roots.maximum_likelihood import curvature_at, maximise_likelihood
from bewley.studies.estimate.likelihood import Likelihood

# A peak in these coordinates is looked for within so many of the prior's standard deviations of the mode.
_REACH = 10
# An approximation is in no direction wider than this multiple of the prior's standard deviation.
_WIDEST = 1.5
# A mode within this share of the box's edge is on it.
_ON_EDGE = 1e-7
# These say that the economy has no answer. Any other error says only that none was found.
_VERDICTS = ("indeterminate", "no_solution", "invalid_spec")


class Laplace(NamedTuple):
    mean: Array
    covariance: Array
    log_mass: float
    """Up to a constant."""


class Density:
    """The likelihood times the priors, which is zero where the economy has no answer.

    It counts its `calls`, and those `failures` at which a solve failed without such a verdict.
    """

    def __init__(self, likelihood: Likelihood) -> None:
        assert likelihood.priors
        self._likelihood, self._priors = likelihood, likelihood.priors
        self.calls, self.failures, self.failure = 0, 0, ""

    def _terms(self, point: Array) -> Array:
        values, prior = self._priors.bounded(point)
        if not math.isfinite(prior):
            return np.full(len(self._likelihood.data) + 1, -math.inf)
        self._likelihood.obstacle = None
        terms = self._likelihood.by_date(dict(zip(self._priors.paths, values.tolist(), strict=True)))
        if (error := self._likelihood.obstacle) and error.code not in _VERDICTS:
            self.failures, self.failure = self.failures + 1, self.failure or str(error)
        return np.append(terms, prior)

    def at(self, point: Array) -> float:
        """Its log."""
        self.calls += 1
        return float(self._terms(point).sum())

    def laplace(self, mode: Array, span: float) -> Laplace:
        """Near the `mode`, which is a point of the box. `span` is that of finite differences, in standard errors.

        These coordinates have their own peak, which lies inside the priors' ranges even if the mode is at an end.
        """
        centre, spreads = self._inside(mode), self._priors.spreads()[1]

        def terms(points: Array) -> Array:
            return np.array([self._terms(centre + _REACH * spreads * (2 * point - 1)) for point in points])

        if not math.isfinite(self.at(centre)):
            return Laplace(centre, np.diag(spreads**2), -math.inf)
        peak = maximise_likelihood(terms, np.full(len(mode), 0.5), span, [])
        curvature = curvature_at(terms, peak, np.arange(len(mode)))
        # Beside values without a likelihood, only the search's own measure of each curvature is known.
        curvature = np.where(np.isfinite(curvature), curvature, np.diag((span / peak.spans) ** 2))
        sizes, directions = np.linalg.eigh(curvature / (2 * _REACH) ** 2)
        variances = 1 / np.maximum(np.abs(sizes), _WIDEST**-2)
        covariance = (directions * variances) @ directions.T * np.outer(spreads, spreads)
        mean = centre + _REACH * spreads * (2 * peak.point - 1)
        return Laplace(mean, covariance, peak.height + float(np.log(variances).sum()) / 2)

    def _inside(self, mode: Array) -> Array:
        """An end of a prior's range is infinitely far in these coordinates, so a mode there is moved in."""
        inner = mode.clip(_ON_EDGE, 1 - _ON_EDGE)
        values = np.array(list(self._likelihood.box.values(inner).values()))
        likely = values.clip(*np.transpose(list(self._likelihood.model.unknowns.likely.values())))
        point = self._priors.unbounded(np.where(inner == mode, values, likely))
        return point if math.isfinite(self.at(point)) else self._priors.unbounded(values)
