"""A generator reduced to a few directions, so that its dynamics at any step cost small dense products."""

from dataclasses import dataclass

import numpy as np

from solvers.numerics.arrays import Array
from solvers.numerics.markov.generators import Factors, Generator


@dataclass(frozen=True)
class Subspace:
    """Functions of the state, as the rows of `basis`, in whose span the generator acts as the matrix `motion`."""

    basis: Array
    motion: Array
    start: Array
    """The coordinates of the function that the span was grown from."""

    def resolvent(self, shift: float) -> Array:
        return np.asarray(np.linalg.inv(shift * np.eye(len(self.start)) - self.motion), dtype=float)


def grow(
    generator: Generator, factors: list[Factors], function: Array, weights: Array, size: int
) -> Subspace:
    """The rational Krylov space of `function` under each of the `factors` in turn.

    The basis is orthonormal under `weights`. If those are a distribution that the generator hardly moves, the
    reduced motion is as stable as the true one.
    """
    shape, weight = function.shape, weights.ravel()
    basis, vector, count = np.zeros((size, function.size)), function.ravel(), 0
    while count < size:
        length = np.sqrt(vector @ (weight * vector))
        for _ in range(2):  # once is not enough in floating point
            vector = vector - (basis[:count] @ (weight * vector)) @ basis[:count]
        left = np.sqrt(vector @ (weight * vector))
        if not left > 1e-12 * length:
            break
        basis[count] = vector / left
        vector = factors[count % len(factors)].solve(basis[count].reshape(shape)).ravel()
        count += 1
    basis = basis[:count]
    flows = np.array([generator.inflow((weight * row).reshape(shape)).ravel() for row in basis]).reshape(
        basis.shape
    )
    return Subspace(basis, flows @ basis.T, basis @ (weight * function.ravel()))
