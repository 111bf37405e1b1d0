"""The maximum of a log likelihood in the unit box, and its curvature there."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from bewley.numerics.arrays import Array

# For each point of a list, its terms by date. Where the likelihood does not exist they are minus infinity.
Terms = Callable[[Array], Array]

_MOST_STEPS, _LONGEST = 150, 0.25
# A step that promises to gain less than this is near the peak.
_NEAR = 0.002


@dataclass
class Peak:
    point: Array
    height: float
    spans: Array
    """The step of a finite difference in each coordinate."""
    is_reached: bool = True


def slopes(terms: Terms, point: Array, spans: Array, centre: Array) -> tuple[Array, Array]:
    """The slopes of each date's term, and the second derivatives of the sum.

    Near a wall, they are taken from the inside.
    """
    offsets = np.where(point < spans, 2.0, -1.0), np.where(point > 1 - spans, -2.0, 1.0)
    first, second = np.split(
        terms(point + np.vstack([np.diag(spans * each) for each in offsets])) - centre, 2
    )
    a, b = ((spans * each)[:, None] for each in offsets)
    has_first, has_second = (np.isfinite(each).all(axis=1, keepdims=True) for each in (first, second))
    first, second = np.where(has_first, first / a, 0), np.where(has_second, second / b, 0)
    bends = 2 * (second - first) / (b - a) * (has_first & has_second)
    return np.where(has_first, first - a * bends / 2, second), bends.sum(axis=1)


def rough_slope(terms: Terms, point: Array, spans: Array, height: float, bends: Array | float) -> Array:
    """The slope by a difference from one side, at half the cost. It is NaN where that side has no likelihood."""
    steps = np.where(point > 1 - spans, -spans, spans)
    rises = terms(point + np.diag(steps)).sum(axis=1) - height
    return np.where(np.isfinite(rises), rises / steps + steps * bends / 2, np.nan)


def climb(terms: Terms, point: Array, share: float, known: list[Peak]) -> Peak:
    """Find a peak by BFGS, from the outer product of the scores. A difference spans that `share` of a standard error.

    It ends early once it is on its way up one of the `known` peaks.
    """
    centre, spans = terms(point[None])[0], np.full(len(point), share / 30)
    curvature = np.eye(len(point))
    step = 0 * point
    last = 0 * point
    gain = np.inf
    is_fresh = True
    for count in range(_MOST_STEPS):
        height, slope = float(centre.sum()), np.nan * point
        if not is_fresh and gain > _NEAR:
            slope = rough_slope(terms, point, spans, height, curvature.diagonal())
        if is_rough := bool(np.isfinite(slope).all()):
            spans = share / np.sqrt(np.maximum(curvature.diagonal(), 10))
        else:
            scores, bends = slopes(terms, point, spans, centre)
            slope, spans = scores.sum(axis=1), share / np.sqrt(np.maximum(np.abs(bends), 10))
        if is_fresh:
            curvature = scores @ scores.T + np.eye(len(point))
            scale = np.sqrt(np.maximum(np.abs(bends), 1) / curvature.diagonal())
            curvature *= np.outer(scale, scale)
        elif (bend := float(step @ (last - slope))) > 0:
            pushed = curvature @ step
            curvature += np.outer(last - slope, last - slope) / bend - np.outer(pushed, pushed) / (
                step @ pushed
            )
        direction = _within_box(curvature, slope, point)
        if (gain := float(slope @ direction)) < share**2 * 4e-3 and not is_rough:
            return Peak(point, height, spans)
        for peak in known:
            if (
                height < peak.height
                and (np.abs(point + direction - peak.point) < 3 * peak.spans / share).all()
            ):
                return peak
        direction *= min(1, _LONGEST / np.abs(direction).max(initial=1e-300))
        for length in 0.3 ** np.arange(3 if is_rough else 12):
            trial = (point + length * direction).clip(0, 1)
            if (found := terms(trial[None])[0]).sum() > height + 1e-4 * max(slope @ (trial - point), 0):
                # Far from the peak the curvature changes faster than the updates can follow.
                step = trial - point
                last = slope
                point = trial
                centre = found
                is_fresh = gain > 100 or count % 25 == 24
                break
        else:
            if is_fresh:
                return Peak(point, height, spans, gain < 0.01)
            is_fresh = True
    return Peak(point, float(centre.sum()), spans, False)


def _within_box(curvature: Array, slope: Array, point: Array) -> Array:
    """Newton's step, in the coordinates that it does not push through a wall."""
    direction = np.zeros(len(point))
    is_free = ~(((point == 0) & (slope <= 0)) | ((point == 1) & (slope >= 0)))
    while is_free.any():
        direction[:] = 0
        direction[is_free] = np.linalg.lstsq(curvature[is_free][:, is_free], slope[is_free], rcond=1e-13)[0]
        if not (is_out := ((point == 0) & (direction < 0)) | ((point == 1) & (direction > 0))).any():
            return direction
        is_free &= ~is_out
    return 0 * direction


def curvature_at(terms: Terms, peak: Peak, free: np.ndarray) -> Array:
    """Minus the Hessian in the `free` coordinates. It is not finite where a neighbour has no likelihood."""
    spans = np.minimum(peak.spans, np.minimum(peak.point, 1 - peak.point))[free]
    units = np.eye(len(peak.point))[free] * spans[:, None]
    pairs = list(combinations(range(len(free)), 2))
    moves = np.array([*units, *(units[i] + units[j] for i, j in pairs)]).reshape(-1, len(peak.point))
    drops = 2 * peak.height - terms(peak.point + np.vstack([moves, -moves])).sum(axis=1).reshape(2, -1).sum(
        axis=0
    )
    found = np.diag(drops[: len(free)])
    for (i, j), drop in zip(pairs, drops[len(free) :], strict=True):
        found[i, j] = found[j, i] = (drop - drops[i] - drops[j]) / 2
    return np.asarray(found / np.outer(spans, spans))
