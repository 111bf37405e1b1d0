"""The embedding problem: rates in continuous time for a chain that is given by its transition probabilities."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from bewley.numerics.arrays import Array
from bewley.numerics.markov.chains import Chain, off_diagonal
from bewley.numerics.markov.embedding import logarithm, miss, redrawn, variance_ratio


class Embedding(NamedTuple):
    """Rates per period that keep the stationary distribution of the `probabilities`, of shape (from, to).

    They are the matrix logarithm where that is a generator (Israel, Rosenthal and Wei, 2001). Otherwise the state is
    drawn from the matrix at Poisson times, as often as keeps the long-run variance of its levels.
    """

    probabilities: Array
    exact: Array | None

    def rates(self, levels: Array) -> Array:
        return redrawn(self.probabilities, levels) if self.exact is None else self.exact

    def error(self, levels: Array) -> float:
        """The largest error in a probability over one period."""
        return miss(self.rates(levels), self.probabilities)

    def variance_ratio(self, levels: Array) -> float:
        """The long-run variance of the level in discrete time, over that under the rates."""
        return variance_ratio(
            Chain(levels, off_diagonal(self.probabilities)), Chain(levels, self.rates(levels))
        )


# A solve asks for it often, and it costs as much as a small solve.
@lru_cache(maxsize=8)
def embed(rows: tuple[tuple[float, ...], ...]) -> Embedding:
    """For those probabilities, rescaled so that each row sums to 1."""
    probabilities = np.array(rows)
    probabilities /= probabilities.sum(axis=1, keepdims=True)
    return Embedding(probabilities, logarithm(probabilities))
