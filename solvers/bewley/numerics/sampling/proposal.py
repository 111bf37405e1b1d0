"""An approximation of a density that is easy to draw from: Student's t around each peak, with heavy tails added."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import stats

from bewley.numerics.arrays import Array

# Around each peak: the share of the draws, the degrees of freedom, and the multiple of the peak's covariance. The first
# part is nearly normal, so that most are accepted. The second keeps a chain from sticking in a long tail.
_PARTS = ((0.8, 12, 0.95), (0.2, 4, 1.5))
# The share of draws that come from the background, where they may meet a peak that no search found.
_BACKGROUND, _BACKGROUND_FREEDOM = 0.03, 4
# No peak gets a smaller share, so that chains keep trying it.
_LEAST_WEIGHT = 0.05


@dataclass(frozen=True)
class Proposal:
    """Peaks with `weights` (peak,), `means` (peak, coordinate) and `covariances`, on a background of wide `spreads`."""

    weights: Array
    means: Array
    covariances: Array
    middle: Array
    spreads: Array

    @cached_property
    def roots(self) -> Array:
        return np.asarray(np.linalg.cholesky(self.covariances), float)

    @cached_property
    def _parts(self) -> list[tuple[float, Array, Array, Any]]:
        """Each one's share, centre, root and standard distribution. Standard ones need no test of their rank."""
        weights = np.maximum(self.weights, _LEAST_WEIGHT)
        weights *= (1 - _BACKGROUND) / weights.sum()
        parts = [
            (weight * share, mean, root * factor**0.5, freedom)
            for weight, mean, root in zip(weights, self.means, self.roots, strict=True)
            for share, freedom, factor in _PARTS
        ]
        parts.append((_BACKGROUND, self.middle, np.diag(self.spreads), _BACKGROUND_FREEDOM))
        return [(*part, stats.multivariate_t(0 * self.middle, df=freedom)) for *part, freedom in parts]  # type: ignore[misc]

    @cached_property
    def _whitening(self) -> list[tuple[float, Array]]:
        return [
            (float(np.log(share) - np.log(root.diagonal()).sum()), np.asarray(np.linalg.inv(root).T, float))
            for share, _, root, _ in self._parts
        ]

    def _by_part(self, points: Array) -> Array:
        pairs = zip(self._parts, self._whitening, strict=True)
        found = [
            level + standard.logpdf((points - mean) @ inverse)
            for (_, mean, _, standard), (level, inverse) in pairs
        ]
        return np.reshape(found, (len(found), len(points)))

    def log_density(self, points: Array) -> Array:
        return np.asarray(np.logaddexp.reduce(self._by_part(points)))

    def draw(self, count: int, random: np.random.Generator) -> Array:
        """Independent points, as (point, coordinate)."""
        chosen = random.choice(len(self._parts), count, p=[share for share, *_ in self._parts])
        each = [
            mean + np.reshape(standard.rvs(count, random), (count, -1)) @ root.T
            for _, mean, root, standard in self._parts
        ]
        return np.asarray(np.array(each)[chosen, np.arange(count)])

    def refitted(self, points: Array, worth: float, own_worth: float) -> Self:
        """One step of the EM algorithm toward `points` from the density.

        They count for `worth` independent ones, and this fit for `own_worth`, which keeps each covariance regular.
        """
        densities = self._by_part(points)[:-1].reshape(len(self.weights), len(_PARTS), -1)
        densities = np.logaddexp.reduce(densities, axis=1)
        shares = np.exp(densities - np.logaddexp.reduce(densities)) * worth / len(points)
        own = own_worth * np.maximum(self.weights, _LEAST_WEIGHT)
        totals = own + shares.sum(axis=1)
        means = (own[:, None] * self.means + shares @ points) / totals[:, None]
        gaps, moves = points - means[:, None], self.means - means
        squares = (shares[..., None] * gaps).swapaxes(1, 2) @ gaps
        squares += own[:, None, None] * (self.covariances + moves[:, :, None] * moves[:, None])
        return replace(
            self, weights=totals / totals.sum(), means=means, covariances=squares / totals[:, None, None]
        )
