"""What all the data say of a linear system's series: the Kalman smoother, each shock's part in it, and forecasts.

It is the fast state smoother, with series taken one at a time (Durbin and Koopman, Time Series Analysis by State Space
Methods, 2012). A backward pass gives weights r[t], such that the expected innovation at t is its variance times r[t].
That variance is a sum over the shocks, and so each shock has its own part, that of the time before the data included.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from bewley.errors import SolveError
from bewley.numerics.arrays import Array
from bewley.numerics.linalg.kalman_filter import Sampled, discretised, filtered
from bewley.numerics.linalg.linear_system import LinearSystem
from bewley.runtime.progress import pulse


class Smoothed(NamedTuple):
    """Expectations given all the data."""

    parts: Array
    """(shock, series, date), for the data's dates and those ahead."""
    deviations: Array
    """(series, date ahead): the standard deviations of the forecasts' errors."""


def smoothed(
    motion: LinearSystem, period: float, is_mean: np.ndarray, noise: Array, data: Array, ahead: int
) -> Smoothed:
    """The `data` (date, series) are of the `motion`'s first series.

    The result has those as they are observed, and after them all the `motion`'s series as they are at each date.

    A shock's lasting effects are counted from one period before the data. Raises SolveError if series are tied.
    """
    passing, count, shocks = motion.passing, len(is_mean), motion.starts.shape[1]
    # Lasting effects read the shocks' own Brownian motions, as further coordinates.
    walks = np.eye(shocks)[motion.lasting.any(axis=0)]
    still = np.zeros((len(walks), len(walks)))
    reads = np.hstack([passing.reads, motion.lasting @ walks.T])
    impulses = (motion.impulses + np.zeros((len(reads), shocks)))[:count]
    matrix, starts = block_diag(passing.matrix, still), np.vstack([passing.starts, walks])
    parts = [
        discretised(
            LinearSystem(matrix, starts[:, [k]], reads[:count], 0, impulses[:, [k]]),
            block_diag(passing.variances[k], still),
            period,
            is_mean,
        )
        for k in range(shocks)
    ]
    noises, variances = np.array([each.noise for each in parts]), np.array([each.variance for each in parts])
    system = Sampled(parts[0].moves, noises.sum(axis=0), variances.sum(axis=0))
    found = filtered(system, noise, data, keeps_updates=True)
    if found.tied >= 0:
        raise SolveError(
            "not_converged", "the series are so nearly tied to each other that they cannot be smoothed."
        )
    moves, size = system.moves, len(matrix)
    shown = np.vstack([np.eye(count, size + count, size), np.pad(reads, ((0, 0), (0, count)))])

    weights = _weights(moves, found.updates, ahead)
    means, states = np.zeros((shocks, len(shown), len(weights))), variances @ weights[0]
    for date in range(len(weights)):
        if date:
            states = states[:, :size] @ moves.T + noises @ weights[date]
        means[..., date] = states @ shown.T
        pulse()
    squares, covariance = np.zeros((len(shown), ahead)), found.covariance
    for date in range(ahead):
        squares[:, date] = ((shown @ covariance) * shown).sum(axis=1)
        covariance = moves @ covariance[:size, :size] @ moves.T + system.noise
        pulse()
    return Smoothed(means, np.sqrt(squares.clip(0)))


def _weights(moves: Array, updates: Array, ahead: int) -> Array:
    """r as (date, state). It is zero after the data, and a missing datum's update is zero too."""
    whole, size = moves.shape
    weights = np.zeros((len(updates) + ahead + 1, whole))
    for date in reversed(range(len(updates))):
        own = weights[date]
        own[:size] = weights[date + 1] @ moves
        for series in reversed(range(whole - size)):
            own[size + series] += updates[date, series, -1] - updates[date, series, :-1] @ own
        pulse()
    return weights[:-1]
