"""The Kalman filter: the exact Gaussian likelihood of a linear system in continuous time, seen at discrete dates.

`sampled` turns the system into one in discrete time, whose series are points or means over a period. `filtered` gives
the likelihood by the decomposition into prediction errors (Harvey, Forecasting, Structural Time Series Models and the
Kalman Filter, 1989).
"""

import math
from collections.abc import Iterable, Sequence
from itertools import accumulate
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm

from bewley.numerics.arrays import Array
from bewley.numerics.jit import kernel
from bewley.numerics.linalg.linear_system import LinearSystem
from bewley.runtime.progress import PULSE_PRODUCTS, pulse

# Directions that carry less than this share of the largest one's signal are dropped.
_FAINT = 1e-8
# A series of which the others and the past explain all but this share of the variance is tied to them.
_TIED = 1e-11
# A shock with less than this share of every series' variance moves them only by rounding.
_UNSEEN = 1e-18
# An eigenvalue of a variance matrix below this share of the largest is rounding.
_ROUNDING = 1e-15


class Sampled(NamedTuple):
    """One shock of volatility 1, in discrete time: s[t] = moves s[t - 1][:own] + e[t].

    The state s has the shock's `own` coordinates, and then each series as it is observed. `moves` is (state, own).
    `noise` is the variance of e, and `variance` the ergodic one of s: both are (state, state).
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
    tied: int
    """A series without variance of its own, or -1."""


def sampled(motion: LinearSystem, shocks: Iterable[int], period: float, is_mean: np.ndarray) -> list[Sampled]:
    """The exact discrete-time form of each of the `shocks` of a stable system, by Van Loan's (1978) matrix exponential.

    `is_mean` (series,) says which series are observed as means over the `period`. Those include the system's impulses.
    """
    squares = motion.covariances().diagonal(axis1=1, axis2=2)
    impulses = motion.impulses + 0 * squares.T
    totals = (squares + impulses.T**2 / period).sum(axis=0).clip(1e-300)
    shown = _root(motion.visibility(totals**-0.5))
    found = []
    for k in shocks:
        is_seen = (squares[k] > _UNSEEN * totals).any()
        found.append(_sampled(*_essential(motion, k, shown * is_seen), impulses[:, k], period, is_mean))
    return found


def _sampled(
    matrix: Array,
    start: Array,
    reads: Array,
    variance: Array,
    impulses: Array,
    period: float,
    is_mean: np.ndarray,
) -> Sampled:
    size, count = len(matrix), len(reads)
    joint = np.block([[matrix, np.zeros((size, count))], [reads / period, np.zeros((count, count))]])
    # Van Loan's integral over a short step, doubled. Over the whole period its exp(-matrix t) would overflow.
    doublings = max(math.ceil(math.log2(period * np.abs(matrix).sum(axis=0).max(initial=1e-300))), 0)
    loading = np.r_[start, impulses / period]
    van_loan = np.block([[-joint, np.outer(loading, loading)], [0 * joint, joint.T]])
    both = expm(van_loan * (period / 2**doublings))
    moves = both[len(joint) :, len(joint) :].T
    noise = moves @ both[: len(joint), len(joint) :]
    for _ in range(doublings):
        noise, moves = noise + moves @ noise @ moves.T, moves @ moves
    observed = np.eye(len(joint))
    observed[size:][~is_mean] = np.hstack([reads, np.zeros((count, count))])[~is_mean]
    moves, noise = observed @ moves[:, :size], observed @ noise @ observed.T
    return Sampled(moves, noise, noise + moves @ variance @ moves.T)


def _essential(motion: LinearSystem, shock: int, shown: Array) -> tuple[Array, Array, Array, Array]:
    """The few directions that the shock excites and the series show (balanced truncation), and their variance."""
    excited = _root(motion.variances[shock])
    left, sizes, right = np.linalg.svd(shown.T @ excited)
    count = int((sizes > _FAINT * sizes[0]).sum())
    into = (left[:, :count] / np.sqrt(sizes[:count])).T @ shown.T
    back = excited @ right[:count].T / np.sqrt(sizes[:count])
    matrix, start = into @ motion.matrix @ back, into @ motion.starts[:, shock]
    return matrix, start, motion.reads @ back, np.diag(sizes[:count])


def _root(variance: Array) -> Array:
    sizes, directions = np.linalg.eigh(variance + variance.T)
    return np.asarray(directions * np.sqrt(np.where(sizes > _ROUNDING * sizes[-1], sizes / 2, 0)))


def filtered(shocks: Sequence[Sampled], volatilities: Sequence[float], noise: Array, data: Array) -> Filtered:
    """Run the Kalman filter, from the state's ergodic distribution.

    Args:
        shocks, volatilities: independent shocks, and the volatility of each.
        noise: (series,), the standard deviation of each series' measurement error.
        data: (date, series), with NaN where an observation is missing.
    """
    count, sizes = len(noise), [each.moves.shape[1] for each in shocks]
    size = sum(sizes)
    moves = np.zeros((size + count, size))
    covariances = np.zeros((2, size + count, size + count))
    for each, volatility, end, own in zip(shocks, volatilities, accumulate(sizes), sizes, strict=True):
        rows = np.array([*range(end - own, end), *range(size, size + count)])
        moves[rows, end - own : end] = each.moves
        covariances[:, rows[:, None], rows] += volatility**2 * np.array([each.noise, each.variance])
    covariances[:, size:, size:] += np.diag(noise**2)
    found = np.zeros(len(data)), np.zeros(data.shape), np.zeros(data.shape)
    state, tied = (np.zeros(len(moves)), covariances[1].copy()), -1
    dates = max(PULSE_PRODUCTS // len(moves) ** 3, 1)
    for first in range(0, len(data), dates):
        own = (each[first : first + dates] for each in (data, *found))
        if (tied := _filter(moves, covariances[0], covariances[1], *state, *own)) >= 0:
            break
        pulse()
    return Filtered(*found, tied)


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
) -> int:
    """The univariate filter (Koopman and Durbin, 2000): series enter one at a time, so no matrix is inverted.

    It moves the state's `mean` and `covariance` on through the `data`, and fills the fields of `Filtered`.
    """
    whole, size = moves.shape
    column = np.zeros(whole)
    last = np.zeros(size)
    own, turned = np.zeros((size, size)), moves.T.copy()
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
        for i in range(size):
            last[i] = mean[i]
            for j in range(size):
                own[i, j] = 0.5 * (covariance[i, j] + covariance[j, i])
        np.dot(moves, last, mean)
        np.dot(np.dot(moves, own), turned, covariance)
        for i in range(whole):
            for j in range(whole):
                covariance[i, j] += noise[i, j]
    return -1
