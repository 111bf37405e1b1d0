"""Continuous-time Markov chains for exogenous states."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from solvers.numerics.arrays import Array


@dataclass(frozen=True, eq=False)
class Chain:
    """States with `levels`, and `rates[j, k]` of moving from j to k. The diagonal of `rates` is zero."""

    levels: Array
    rates: Array

    @cached_property
    def generator(self) -> Array:
        generator: Array = self.rates - np.diag(self.rates.sum(axis=1))
        return generator

    @cached_property
    def classes(self) -> list[tuple[int, ...]]:
        """The sets of states that are never left. One set means one stationary distribution."""
        if self.rates.diagonal(1).all() and self.rates.diagonal(-1).all():
            return [tuple(range(len(self.levels)))]
        reaches = (self.rates > 0) | np.eye(len(self.levels), dtype=bool)
        for _ in range(len(self.levels).bit_length()):
            reaches = reaches @ reaches.astype(float) > 0
        recurrent = (reaches <= reaches.T).all(axis=1)
        return sorted({tuple(np.flatnonzero(row).tolist()) for row in reaches[recurrent]})

    @cached_property
    def stationary(self) -> Array:
        """The stationary distribution on the first class, by subtraction-free (GTH) elimination."""
        members = list(self.classes[0])
        rates = self.rates[members][:, members]
        for k in range(len(members) - 1, 0, -1):
            rates[:k, k] /= rates[k, :k].sum()
            rates[:k, :k] += rates[:k, k, None] * rates[k, :k]
        weights = np.ones(len(members))
        for k in range(1, len(members)):
            weights[k] = weights[:k] @ rates[:k, k]
        mass = np.zeros(len(self.levels))
        mass[members] = weights / weights.sum()
        return mass

    @cached_property
    def mean(self) -> float:
        return float(self.stationary @ self.levels)


def off_diagonal(matrix: Array) -> Array:
    rest = matrix.copy()
    np.fill_diagonal(rest, 0)
    return rest


def diffusion_rates(
    nodes: Array, drift: Array, volatility: Array, *, central: bool = False
) -> tuple[Array, Array]:
    """The rates of moving down and up one node, for dx = drift dt + volatility dW reflected at both ends.

    Upwinding is first order, and drops the move off the axis. Central differences are second order: they match
    the variance too, wherever that leaves both rates non-negative, and mirror the move off the axis.
    """
    steps = np.diff(nodes)
    below, above = np.r_[steps[0], steps], np.r_[steps, steps[-1]]
    down, up = np.maximum(-drift, 0) / below, np.maximum(drift, 0) / above
    variance = volatility**2
    if central:
        variance = np.maximum(variance - down * below**2 - up * above**2, 0)
        variance[[0, -1]] = 2 * volatility[[0, -1]] ** 2
    down, up = down + variance / (below * (below + above)), up + variance / (above * (below + above))
    down[0] = up[-1] = 0
    return down, up


def diffusion_chain(levels: Array, down: Array, up: Array) -> Chain:
    return Chain(levels, np.diag(down[1:], -1) + np.diag(up[:-1], 1))


def embed(probabilities: Array) -> tuple[Array, float]:
    """Rates that give `probabilities` over one unit of time, and the largest probability that they miss by.

    The matrix logarithm is exact where it has no negative rate. Elsewhere each row is moved to the nearest
    row of a generator (Kreinin and Sidelnikova's quasi-optimisation). Raises ValueError where there is no real
    logarithm.
    """
    from scipy.linalg import expm, logm  # slow to import, and seldom needed

    roots = np.linalg.eigvals(probabilities)
    flipping = roots.real[(np.abs(roots.imag) < 1e-9) & (roots.real < 1e-12)]
    if flipping.size:
        raise ValueError(
            f"the matrix has the eigenvalue {round(flipping.min(), 9) + 0:.4g}, so no process in continuous time "
            "has these probabilities: states would have to be forgotten, or to alternate, within one period. "
            "Give the probabilities over a shorter period, or 'poisson' rates."
        )
    logarithm = np.real(logm(probabilities))
    generator = np.array([_nearest_generator_row(row, j) for j, row in enumerate(logarithm)])
    return off_diagonal(generator), float(np.abs(expm(generator) - probabilities).max())


def _nearest_generator_row(row: Array, diagonal: int) -> Array:
    free = np.ones(len(row), dtype=bool)
    while True:
        nearest = np.where(free, row - row[free].mean(), 0)
        negative = nearest < 0
        negative[diagonal] = False
        if not negative.any():
            return nearest
        free &= ~negative
