"""Standard errors from the curvature at a peak, and the reasons why an unknown has none."""

import math

import numpy as np

from bewley.blocks.report import Warnings
from bewley.errors import SolveError
from bewley.numerics.arrays import Array
from bewley.numerics.roots.maximum_likelihood import LocalMaximum, curvature_at
from bewley.studies.estimate.likelihood import Likelihood
from bewley_client.results.tree import warning

# A direction is flat if its curvature is below this share of its coordinates' own, or below the second figure, at
# which the log likelihood falls by 0.05 across the whole box.
_RIDGE, _LEVEL = 1e-3, 0.1
# A peak is at an end of its range within this share of a span. A flat direction names those with this weight in it.
_AT_END, _IN_RIDGE = 0.05, 0.05


class Precision:
    """The `errors` by path, from the inverse of the observed information, and `warnings` for those that are null."""

    def __init__(self, likelihood: Likelihood, peak: LocalMaximum) -> None:
        self.likelihood, self.peak, self.warnings = likelihood, peak, Warnings()
        self._paths, size = np.array(likelihood.box.paths), len(peak.point)
        self._variance, self._is_lost = np.zeros((size, size)), np.zeros(size, bool)
        if size:
            self._invert(np.flatnonzero(~self._edges()))
        errors = np.sqrt(self._variance.diagonal()) * likelihood.box.stretch(peak.point)
        errors[self._is_lost] = math.nan
        self.errors = dict(zip(likelihood.box.paths, errors.tolist(), strict=True))

    def shift(self, slope: Array) -> Array:
        """How far the values move if the log likelihood gains that `slope`."""
        moves = self._variance @ slope * self.likelihood.box.stretch(self.peak.point)
        return np.where(self._is_lost, math.nan, moves)

    def _name(self, code: str, is_named: np.ndarray, cause: str) -> None:
        if is_named.any():
            values = self.likelihood.box.values(self.peak.point)
            names = ", ".join(f"{path} = {values[path]:.6g}" for path in self._paths[is_named])
            self.warnings.append(warning(code, f"{names}: {cause} There is no standard error."))
            self._is_lost |= is_named

    def _edges(self) -> np.ndarray:
        peak, steps = self.peak, np.diag(self.peak.spans)
        beside = (peak.point + np.vstack([steps, -steps])).clip(0, 1)
        heights = self.likelihood.terms(beside).sum(axis=1).reshape(2, -1)
        is_level = (np.abs(heights - peak.height) < _LEVEL * peak.spans**2 / 2).all(axis=0)
        is_at_end = (np.minimum(peak.point, 1 - peak.point) < _AT_END * peak.spans) & ~is_level
        is_barred = np.isinf(heights).any(axis=0) & ~is_at_end & ~is_level
        if not (peak.is_reached or is_barred.any()):
            message = "the search for the most likely values did not settle. Narrow the ranges, or fix some unknowns."
            if not self.likelihood.model.task.draws:
                field = "task.priors" if self.likelihood.priors else "task.unknowns"
                raise SolveError.at(field, message, "not_converged")
            cause = "the search for the mode did not settle, so it may lie elsewhere. The draws do not rest on it."
            self._name("flat_likelihood", np.ones(len(self._paths), bool), cause)
            return self._is_lost.copy()
        cause = "the likelihood does not depend on this, so the data say nothing of it."
        self._name("flat_likelihood", is_level, cause)
        cause = "on the edge of the range, beyond which the likelihood may go on rising."
        self._name("estimate_at_edge", is_at_end, cause)
        cause = f"on the edge of the values that have a likelihood. Just beyond, {self.likelihood.obstacle}"
        self._name("estimate_at_edge", is_barred, cause)
        return self._is_lost.copy()

    def _invert(self, free: np.ndarray) -> None:
        if not free.size:
            return
        curvature = curvature_at(self.likelihood.terms, self.peak, free)
        is_named = np.zeros(len(self._paths), bool)
        if not np.isfinite(curvature).all():
            is_named[free] = True
            self._name("estimate_at_edge", is_named, f"next to values at which {self.likelihood.obstacle}")
            return
        scale = np.sqrt(np.maximum(np.abs(curvature.diagonal()), _LEVEL / _RIDGE))
        sizes, directions = np.linalg.eigh(curvature / np.outer(scale, scale))
        is_flat = sizes < _RIDGE
        is_named[free] = np.linalg.norm(directions[:, is_flat], axis=1) > _IN_RIDGE
        cause = "the likelihood is flat along a mix of these, so other values fit as well. Fix one, or add a series."
        self._name("flat_likelihood", is_named, cause)
        kept = directions[:, ~is_flat] / scale[:, None]
        self._variance[free[:, None], free] = kept / sizes[~is_flat] @ kept.T
