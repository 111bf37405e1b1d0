"""The embedding problem: rates in continuous time for a chain that is given by its transition probabilities."""

import warnings
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from bewley.numerics.arrays import Array
from bewley.numerics.markov.chains import Chain, off_diagonal

# How closely a logarithm must keep each probability, and each stationary mass in proportion to itself.
_EXACT = 1e-6
# An eigenvalue, or a rate as a share of the largest, is zero below the first figure, and real below the second.
_ROUNDING, _REAL = 1e-12, 1e-9
# Eigenvectors with a condition number below this lose at most two digits of the logarithm.
_WELL_CONDITIONED = 100.0
# A chain that alternates has no long-run variance, and no finite speed would match that.
_FASTEST = 100.0


class Embedding(NamedTuple):
    """Rates per period that keep the stationary distribution of the `probabilities`, of shape (from, to).

    They are the matrix logarithm where that is a generator (Israel, Rosenthal and Wei, 2001). Otherwise the state is
    drawn from the matrix at Poisson times, as often as keeps the long-run variance of its levels. For an AR(1), that is
    2/(1 + autocorrelation) times a period.
    """

    probabilities: Array
    exact: Array | None

    def rates(self, levels: Array) -> Array:
        if self.exact is not None:
            return self.exact
        once = Chain(levels, off_diagonal(self.probabilities))
        return once.rates / max(_variance_ratio(once, once), 1 / _FASTEST)

    def error(self, levels: Array) -> float:
        """The largest error in a probability over one period."""
        return _miss(self.rates(levels), self.probabilities)

    def variance_ratio(self, levels: Array) -> float:
        """The long-run variance of the level in discrete time, over that under the rates."""
        once = Chain(levels, off_diagonal(self.probabilities))
        return _variance_ratio(once, Chain(levels, self.rates(levels)))


# A solve asks for it often, and it costs as much as a small solve.
@lru_cache(maxsize=8)
def embed(rows: tuple[tuple[float, ...], ...]) -> Embedding:
    """For those probabilities, rescaled so that each row sums to 1."""
    probabilities = np.array(rows)
    probabilities /= probabilities.sum(axis=1, keepdims=True)
    return Embedding(probabilities, _logarithm(probabilities))


def _logarithm(probabilities: Array) -> Array | None:
    """The rates that give exactly these probabilities, if the matrix logarithm has them."""
    roots, vectors = np.linalg.eig(probabilities)
    if ((np.abs(roots.imag) < _REAL) & (roots.real < _ROUNDING)).any():
        return None
    if np.linalg.cond(vectors) < _WELL_CONDITIONED:
        found = vectors * np.log(roots) @ np.linalg.inv(vectors)
    else:
        from scipy.linalg import logm  # it takes longer than a small solve

        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of inaccuracy, which is measured below
            found = logm(probabilities)
    rates = off_diagonal(np.real(found))
    # Rounding would make a banded chain, such as Rouwenhorst's, dense and slow.
    rates[rates < _ROUNDING * rates.max()] = 0
    if not _miss(rates, probabilities) <= _EXACT:
        return None
    new, own = (Chain(np.ones(len(rates)), each) for each in (rates, off_diagonal(probabilities)))
    is_kept = new.classes == own.classes and np.allclose(new.stationary, own.stationary, _EXACT, 0)
    return rates if is_kept else None


def _miss(rates: Array, probabilities: Array) -> float:
    """The largest gap between the `probabilities` and those that the `rates` give."""
    from scipy.linalg import expm

    return float(np.abs(expm(rates - np.diag(rates.sum(axis=1))) - probabilities).max())


def _variance_ratio(once: Chain, other: Chain) -> float:
    """The long-run variance of the discrete-time chain that `once` draws from once a period, over `other`'s."""
    if len(once.classes) > 1 or np.ptp(once.levels[once.stationary > 0]) == 0:
        return 1.0
    variance = float(once.stationary @ (once.levels - once.mean) ** 2)
    return (_long_run_variance(once) - variance) / _long_run_variance(other)


def _long_run_variance(chain: Chain) -> float:
    """The variance of the level's integral over a long time, per unit of time."""
    deviations = chain.levels - chain.mean
    ahead = np.linalg.lstsq(chain.stationary - chain.generator, deviations, rcond=1e-15)[0]
    return 2 * float(chain.stationary @ (deviations * ahead))
