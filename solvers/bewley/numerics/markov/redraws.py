"""A chain for a state that drifts to zero, and is now and then drawn afresh from a normal distribution.

Steps from node to node add noise to the drift. So the chances of the draws are tilted, by as little entropy as will
do, until the stationary moments are the true ones (after Farmer and Toda, 2017).
"""

import numpy as np
import scipy

from bewley.numerics.arrays import Array


def normal_chances(x: Array, sd: float) -> Array:
    """The chance that a normal draw falls in the cell around each node."""
    return np.diff(scipy.special.ndtr((x[1:] + x[:-1]) / (2 * sd)), prepend=0.0, append=1.0)


def matched_chances(x: Array, drift: Array, sd: float, ratio: float) -> Array:
    """`drift` is the generator between draws, in units of their rate, and `ratio` is the reversion over that rate.

    They give x and exp(x) their means, and x its variance, as far as the nodes allow.
    """
    k = np.arange(2, 120)
    excess = float(((sd * sd / 2) ** k / scipy.special.factorial(k) / (1 + 2 * k * ratio)).sum())
    # What is left of exp(x) beyond its first terms, so that the functions stay distinct where sd is small.
    functions = np.array([x, x * x, np.cosh(x) - 1 - x * x / 2, np.sinh(x) - x]).T
    sizes = sd ** np.array([1, 2, 4, 3])
    gaps = (functions - [0, sd * sd / (1 + 2 * ratio), excess, 0]) / sizes
    # By where a draw lands: the mean until the next one.
    gaps, chances = np.linalg.solve(np.eye(len(x)) - drift, gaps), normal_chances(x, sd)
    for count in (4, 2):
        if (tilted := _tilted(chances, gaps[:, :count])) is not None:
            return tilted
    return chances


def _tilted(chances: Array, gaps: Array) -> Array | None:
    """The nearest chances under which each column of `gaps` has a mean of 0, by Newton's method on the dual."""
    weights = chances
    for _ in range(60):
        means = weights @ gaps
        if (np.abs(means) <= 1e-12 * (weights @ np.abs(gaps))).all():
            return weights
        spread = (gaps - means).T * weights @ (gaps - means)
        tilt = gaps @ np.linalg.lstsq(spread, -means, rcond=1e-13)[0]
        weights = weights * np.exp(tilt / max(np.abs(tilt).max() / 3, 1))
        weights = weights / weights.sum()
    return None
