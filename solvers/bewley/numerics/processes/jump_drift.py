"""Discretisation of the jump-drift process of earnings in Kaplan, Moll and Violante (2018).

A state drifts to zero, and is redrawn from a normal at Poisson times. Steps from node to node add noise to the drift.
So the probabilities of the draws are tilted, with the least relative entropy, until the stationary moments are the true
ones (after Farmer and Toda, 2017).
"""

import numpy as np
import scipy

from bewley.numerics.arrays import Array
from bewley.numerics.markov.chains import Chain, diffusion_chain, diffusion_rates, off_diagonal

# Terms of the series for the mean of exp(x). They reach rounding for a standard deviation of up to 10.
_TERMS = 120
# Newton's method takes at most so many steps, each of which changes a log probability by at most the second figure.
_MOST_STEPS, _LONGEST_STEP = 60, 3
# A moment is matched to this share of its size. Mixes of moments with less than this share of variance are left out.
_MATCHED, _RANK_CUTOFF = 1e-12, 1e-13


def jump_drift_nodes(low: float, high: float, points: int, sd: float) -> Array:
    """Levels that crowd toward z = 1, where the drift gathers people: arcsinh(log z / sd) is evenly spaced."""
    first, last = np.arcsinh(np.log([low, high]) / sd)
    nodes: Array = np.exp(sd * np.sinh(np.linspace(first, last, points)))
    return nodes


def jump_drift_chain(z: Array, reversion: float, arrival: float, sd: float, *, match_moments: bool) -> Chain:
    """The chain on the positive, increasing levels `z`, of shape (states,).

    log z drifts to 0 at the rate `reversion`, by upwind steps, and at the rate `arrival` is drawn afresh from
    N(0, sd^2). A draw lands on the nearest node, as in Tauchen (1986). The draws are tilted only with
    `match_moments`.
    """
    x, ratio = np.log(z), reversion / arrival
    drift = diffusion_chain(z, *diffusion_rates(x, -ratio * x, np.zeros_like(x)))
    draws = _matched_chances(x, drift.generator, sd, ratio) if match_moments else _normal_chances(x, sd)
    return Chain(z, arrival * off_diagonal(drift.rates + draws))


def _normal_chances(x: Array, sd: float) -> Array:
    """The chance that a normal draw falls in the cell around each node."""
    return np.diff(scipy.special.ndtr((x[1:] + x[:-1]) / (2 * sd)), prepend=0.0, append=1.0)


def _matched_chances(x: Array, drift: Array, sd: float, ratio: float) -> Array:
    """`drift` is the generator between draws, in units of their rate, and `ratio` is the reversion over that rate.

    They give x and exp(x) their means, and x its variance, as far as the nodes allow.
    """
    k = np.arange(2, _TERMS)
    excess = float(((sd * sd / 2) ** k / scipy.special.factorial(k) / (1 + 2 * k * ratio)).sum())
    # What is left of exp(x) beyond its first terms, so that the functions stay distinct where sd is small.
    functions = np.array([x, x * x, np.cosh(x) - 1 - x * x / 2, np.sinh(x) - x]).T
    sizes = sd ** np.array([1, 2, 4, 3])
    gaps = (functions - [0, sd * sd / (1 + 2 * ratio), excess, 0]) / sizes
    # By where a draw lands: the mean until the next one.
    gaps, chances = np.linalg.solve(np.eye(len(x)) - drift, gaps), _normal_chances(x, sd)
    for count in (4, 2):
        if (tilted := _tilted(chances, gaps[:, :count])) is not None:
            return tilted
    return chances


def _tilted(chances: Array, gaps: Array) -> Array | None:
    """The nearest chances under which each column of `gaps` has a mean of 0, by Newton's method on the dual."""
    weights = chances
    for _ in range(_MOST_STEPS):
        means = weights @ gaps
        if (np.abs(means) <= _MATCHED * (weights @ np.abs(gaps))).all():
            return weights
        spread = (gaps - means).T * weights @ (gaps - means)
        tilt = gaps @ np.linalg.lstsq(spread, -means, rcond=_RANK_CUTOFF)[0]
        weights = weights * np.exp(tilt / max(np.abs(tilt).max() / _LONGEST_STEP, 1))
        weights = weights / weights.sum()
    return None
