"""The search for the highest peaks of the likelihood, or of the posterior."""

import math

import numpy as np

from bewley.blocks.report import Warnings
from bewley.engine.linear.verdicts import NoUniquePathError
from bewley.errors import SolveError
from bewley.numerics.arrays import Array
from bewley.numerics.roots.maximum_likelihood import LocalMaximum, maximise_likelihood
from bewley.studies.estimate.likelihood import Likelihood
from bewley_client.results.tree import warning

# Of a standard error: the span of a finite difference, where the likelihood is smooth and where it has noise.
FINE, ROUGH = 0.05, 0.25
# Another peak is named if its log likelihood is within this of the highest.
_RIVAL = 2.0
# Peaks are one if their log likelihoods are within the first, or if they are within so many spans in every unknown.
SAME_HEIGHT, _SAME_PLACE = 0.02, 20
# Latin hypercubes are drawn while most of the box has no likelihood. The search starts from the best of their points.
_MOST_HYPERCUBES, _MOST_CLIMBS = 8, 6


def starts(likelihood: Likelihood, given: Array) -> list[Array]:
    """The `given` point and then the best of seeded others, if they have a likelihood. Raises if none has."""
    size, random = len(given), np.random.default_rng(0)
    points, heights = given[None], likelihood.terms(given[None]).sum(axis=1)
    obstacle, count = likelihood.obstacle, (3 if likelihood.structural else 1) * size + 3
    for _ in range(_MOST_HYPERCUBES if size else 0):
        more = likelihood.model.unknowns.hypercube(count, random)
        points, heights = np.vstack([points, more]), np.r_[heights, likelihood.terms(more).sum(axis=1)]
        if np.isfinite(heights).sum() > count / 2:
            break
    if np.isfinite(heights).any():
        order = dict.fromkeys([0, *np.argsort(-heights)[:_MOST_CLIMBS]])
        return [points[index] for index in order if math.isfinite(heights[index])]
    obstacle = obstacle or likelihood.obstacle
    assert obstacle is not None
    where = "At every value that was tried for the unknowns, there is no likelihood. At the first, "
    kind = NoUniquePathError if isinstance(obstacle, NoUniquePathError) else SolveError
    raise kind(obstacle.code, where + obstacle.detail if size else obstacle.detail, obstacle.errors)


def highest_peaks(likelihood: Likelihood, given: Array) -> list[LocalMaximum]:
    """The peaks that are reached from the spec's values and from the best of other points, the highest first."""
    points = starts(likelihood, given)
    if not len(given):
        return [LocalMaximum(given, float(likelihood.terms(given[None]).sum()), given)]
    share, peaks = ROUGH if likelihood.model.is_noisy else FINE, list[LocalMaximum]()
    # The search ends once it has come to known peaks often enough. Shocks alone seldom give several.
    repeats = 3 if likelihood.structural else 1
    for point in points:
        if repeats:
            peak = maximise_likelihood(likelihood.terms, point, share, peaks)
            if any(abs(peak.height - other.height) < SAME_HEIGHT for other in peaks):
                repeats -= 1
            else:
                peaks.append(peak)
    return sorted(peaks, key=lambda peak: -peak.height)


def is_elsewhere(peak: LocalMaximum, other: LocalMaximum) -> bool:
    return bool((np.abs(other.point - peak.point) > _SAME_PLACE * peak.spans).any())


def rivals(likelihood: Likelihood, best: LocalMaximum, others: list[LocalMaximum]) -> Warnings:
    for other in others:
        if is_elsewhere(best, other) and best.height - other.height < _RIVAL:
            place = ", ".join(f"{path} = {x:.4g}" for path, x in likelihood.box.values(other.point).items())
            message = (
                f"The {'posterior' if likelihood.priors else 'likelihood'} has another peak, only "
                f"{abs(best.height - other.height):.2g} lower in logs, at {place}. The standard errors do not count it."
            )
            return [warning("several_maxima", message)]
    return []
