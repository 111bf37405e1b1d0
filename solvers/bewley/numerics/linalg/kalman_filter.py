"""The Kalman filter: the exact Gaussian likelihood of a linear system in continuous time, seen at discrete dates.

`sampled` turns the system into one in discrete time, whose series are points or means over a period. `filtered` gives
the likelihood by the decomposition into prediction errors (Harvey, Forecasting, Structural Time Series Models and the
Kalman Filter, 1989).
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm

from bewley.numerics.arrays import Array
from bewley.numerics.jit import kernel
from bewley.numerics.linalg.linear_system import LinearSystem
from bewley.runtime.progress import PULSE_PRODUCTS, pulse

# Directions that carry less than this share of the largest one's signal are dropped.
_FAINT = 1e-8
# Up to this many coordinates, finding those directions would cost more than it saves.
_SMALL = 24
# A series of which the others and the past explain all but this share of the variance is tied to them.
_TIED = 1e-11
# An eigenvalue of a variance matrix below this share of the largest is rounding.
_ROUNDING = 1e-15


class Sampled(NamedTuple):
    """A system in discrete time: s[t] = moves s[t - 1][:own] + e[t].

    The state s has the system's `own` coordinates, and then each series as it is observed. `moves` is (state, own).
    `noise` is the variance of e, and `variance` that of s at the first date: both are (state, state).
    """

    moves: Array
    noise: Array
    variance: Array


class Filtered(NamedTuple):
    """`forecasts` and `deviations` (date, series) are the data's means and standard deviations, given the past."""

    terms: Array
    """Of the log likelihood, by date."""
    forecasts: Array
    deviations: Array
    updates: Array
    """(date, series, state + 1), if asked for: each datum's gain, and then its surprise over its variance."""
    covariance: Array
    """Of the state one period after the data."""
    tied: int
    """A series without variance of its own, or -1."""


def sampled(motion: LinearSystem, period: float, is_mean: np.ndarray) -> Sampled:
    """The discrete-time form of a stable system in its ergodic distribution, on the directions that matter.

    `is_mean` (series,) says which series are observed as means over the `period`. Those include the system's impulses.
    """
    variance = motion.variance
    if len(variance) > _SMALL:
        motion, variance = _essential(motion, variance, period)
    return discretised(motion, variance, period, is_mean)


def discretised(motion: LinearSystem, variance: Array, period: float, is_mean: np.ndarray) -> Sampled:
    """Exactly, by Van Loan's (1978) matrix exponential. The `variance` is that of a period before the data."""
    size, count = motion.reads.shape[::-1]
    whole, loadings = size + count, np.zeros((size + count, motion.starts.shape[1]))
    loadings[:size], loadings[size:] = motion.starts, motion.impulses / period
    # Van Loan's integral over a short step, doubled. Over the whole period its exp(-matrix t) would overflow.
    doublings = max(math.ceil(math.log2(period * np.abs(motion.matrix).sum(axis=0).max(initial=1e-300))), 0)
    van_loan, unit = np.zeros((2 * whole, 2 * whole)), np.abs(loadings).max() or 1.0
    van_loan[:size, :size], van_loan[size:whole, :size] = -motion.matrix, -motion.reads / period
    van_loan[whole:, whole:] = -van_loan[:whole, :whole].T
    van_loan[:whole, whole:] = (loadings / unit) @ (loadings / unit).T
    both = expm(van_loan * (period / 2**doublings))
    moves = both[whole:, whole:].T
    noise = moves @ both[:whole, whole:] * unit**2
    for _ in range(doublings):
        noise, moves = noise + moves @ noise @ moves.T, moves @ moves
    observed = np.diag(np.concatenate([np.ones(size), is_mean]))
    observed[size:, :size] = motion.reads * ~is_mean[:, None]
    moves, noise = observed @ moves[:, :size], observed @ noise @ observed.T
    return Sampled(moves, noise, noise + moves @ variance @ moves.T)


def _essential(motion: LinearSystem, variance: Array, period: float) -> tuple[LinearSystem, Array]:
    """The few directions that the shocks excite and the series show (balanced truncation), and their variance."""
    squares = ((motion.reads @ variance) * motion.reads).sum(axis=1)
    totals = squares + np.atleast_2d(motion.impulses**2).sum(axis=1) / period
    shown, excited = _root(motion.visibility(totals.clip(1e-300) ** -0.5)), _root(variance)
    left, sizes, right = np.linalg.svd(shown.T @ excited)
    count = int((sizes > _FAINT * sizes[0]).sum())
    into = (left[:, :count] / np.sqrt(sizes[:count])).T @ shown.T
    back = excited @ right[:count].T / np.sqrt(sizes[:count])
    cut = LinearSystem(
        into @ motion.matrix @ back, into @ motion.starts, motion.reads @ back, 0, motion.impulses
    )
    return cut, np.diag(sizes[:count])


def _root(variance: Array) -> Array:
    sizes, directions = np.linalg.eigh(variance + variance.T)
    return np.asarray(directions * np.sqrt(np.where(sizes > _ROUNDING * sizes[-1], sizes / 2, 0)))


def filtered(system: Sampled, noise: Array, data: Array, *, keeps_updates: bool = False) -> Filtered:
    """Run the Kalman filter.

    Args:
        noise: (series,), the standard deviation of each series' measurement error.
        data: (date, series), with NaN where an observation is missing.
    """
    moves, (whole, size) = np.ascontiguousarray(system.moves), system.moves.shape
    errors = np.diag(np.concatenate([np.zeros(size), noise**2]))
    innovations, variance = system.noise + errors, system.variance + errors
    updates = np.zeros((len(data) * keeps_updates, len(noise), whole + 1))
    found = np.zeros(len(data)), np.zeros(data.shape), np.zeros(data.shape), updates
    mean, covariance, tied = np.zeros(whole), variance.copy(), -1
    dates = max(PULSE_PRODUCTS // whole**3, 1)
    for first in range(0, len(data), dates):
        own = (each[first : first + dates] for each in (data, *found))
        if (tied := _filter(moves, innovations, variance, mean, covariance, *own)) >= 0:
            break
        pulse()
    return Filtered(*found, covariance - errors, tied)


@kernel
def _filter(
    moves: Array,
    noise: Array,
    variance: Array,
    mean: Array,
    covariance: Array,
    data: Array,
    terms: Array,
    forecasts: Array,
    deviations: Array,
    updates: Array,
) -> int:
    """The univariate filter (Koopman and Durbin, 2000): series enter one at a time, so no matrix is inverted.

    It moves the state's `mean` and `covariance` on through the `data`, and fills the fields of `Filtered`.
    """
    whole, size = moves.shape
    column = np.zeros(whole)
    last = np.zeros(size)
    own, turned = np.zeros((size, size)), moves.T.copy()
    half = np.zeros((whole, size))
    for date in range(len(data)):
        for at in range(size, whole):
            forecasts[date, at - size] = mean[at]
            deviations[date, at - size] = np.sqrt(abs(covariance[at, at]))
        for at in range(size, whole):
            gap, spread = data[date, at - size] - mean[at], covariance[at, at]
            if gap != gap:
                continue
            if not spread > _TIED * variance[at, at]:
                return int(at - size)
            terms[date] -= 0.5 * (np.log(2 * np.pi * spread) + gap * gap / spread)
            for i in range(whole):
                column[i] = covariance[at, i]
            for i in range(whole):
                gain = column[i] / spread
                mean[i] += gain * gap
                for j in range(whole):
                    covariance[i, j] -= gain * column[j]
            if len(updates):
                for i in range(whole):
                    updates[date, at - size, i] = column[i] / spread
                updates[date, at - size, whole] = gap / spread
        for i in range(size):
            last[i] = mean[i]
            for j in range(size):
                own[i, j] = 0.5 * (covariance[i, j] + covariance[j, i])
        np.dot(moves, last, mean)
        np.dot(moves, own, half)
        np.dot(half, turned, covariance)
        for i in range(whole):
            for j in range(whole):
                covariance[i, j] += noise[i, j]
    return -1
