"""The errors of paths by date, and what checks by other means add to any error."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy

from bewley.engine.refinement.other_grids import source_of
from bewley.engine.refinement.solution import AnyLevel, BlockSolution, Level, Refined
from bewley.numerics.arrays import Array
from bewley.numerics.grids.richardson import SLOWEST, ErrorEstimate

# No delay counts for more than this share of the dates: beyond it the errors are of another kind.
_MOST_DELAY = 0.1
# The last date, where errors gather, may be off by twice as much as the mean date.
_LAST_WEIGHT = 0.5


@dataclass(frozen=True, slots=True)
class PathEstimate(ErrorEstimate):
    """Its `error` sums up those by date."""

    by_date: Array

    @classmethod
    def of(cls, by_date: Array) -> "PathEstimate":
        return cls(overall(by_date), 0.0, None, overall(by_date), by_date)


def overall(gaps: Array | float) -> float:
    """The mean gap, unless the last counts for more. The largest would never shrink where a control switches."""
    return float(max(np.mean(gaps), _LAST_WEIGHT * np.ravel(gaps)[-1]))


def series_of(level: Level) -> dict[str, Array]:
    return {
        source_of(name, path): x
        for name, state in level.states.items()
        for path, x in state.block.report.series(state).items()
    }


def path_estimates(own: Level, three: Sequence[Level], finer: float) -> dict[str, ErrorEstimate]:
    """From `three` levels, each so many times `finer`, by Richardson's rule at the observed order, up to 1."""
    found = dict[str, ErrorEstimate]()
    levels = [series_of(each) for each in three]
    for path, x in series_of(own).items():
        if not levels:
            found[path] = PathEstimate.of(x * math.nan)
            continue
        coarse, middle, fine = (each[path] for each in levels)
        first, second = np.abs(middle - coarse), np.abs(fine - middle)
        ratio = np.clip(first.sum() / (second.sum() or 1.0), finer**SLOWEST, finer**2)
        # The last change can pass through zero by chance, so it counts as no less than the first makes likely.
        remaining = np.maximum(second, first / max(ratio, finer)) / (min(ratio, finer) - 1)
        found[path] = PathEstimate.of(np.abs(x - fine) + remaining)
    return found


def errors_by_date(solution: BlockSolution) -> dict[str, Array]:
    state, estimates = solution.state, solution.by_source["grid"]
    paths = state.block.report.series(state)
    return {
        name: _with_timing(path, estimate.by_date) + state.block.report.lasting_error(state, name)
        for name, path in paths.items()
        if isinstance(estimate := estimates[name], PathEstimate)
    }


def _with_timing(path: Array, errors: Array) -> Array:
    """A path can be right but early or late, as a switch is. So each error is at least what that delay would change.

    The delay, in dates, is the sum of the errors over the distance that the path travels.
    """
    delay = errors.sum() / (np.abs(np.diff(path)).sum() or math.inf)
    dates = np.arange(len(path))
    delay = min(delay, len(path) * _MOST_DELAY)
    changes = [np.abs(np.interp(dates + way * delay, dates, path) - path) for way in (-1, 1)]
    return np.asarray(np.maximum.reduce([scipy.ndimage.maximum_filter1d(errors, 3), *changes]))


def at_least(estimate: ErrorEstimate, least: Array | float) -> ErrorEstimate:
    if isinstance(estimate, PathEstimate):
        return PathEstimate.of(np.maximum(estimate.by_date, least))
    return replace(estimate, error=float(least)) if least > estimate.error else estimate


def check_by_other_means(found: Refined[AnyLevel]) -> None:
    """Raise the grid's errors to the discrepancies that the agents' reports find, and blame all axes alike for them."""
    estimates = found.by_source["grid"]
    for name, state in found.equilibrium.states.items():
        for own, gap in state.block.report.discrepancies(state).items():
            before = estimates[path := source_of(name, own)].error
            estimates[path] = at_least(estimates[path], gap)
            for errors in found.by_axis.values():
                errors[path] += (estimates[path].error - before) / len(found.by_axis)
