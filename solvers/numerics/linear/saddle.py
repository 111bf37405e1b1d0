"""The bounded solutions of 0 = level z + rate dz/dt, and whether conditions at t = 0 leave exactly one.

Blanchard and Kahn count roots. That misleads where an identity ties stocks together, as Walras's law does. So here
the conditions are solved on the stable subspace: a null vector is a sunspot, and a residual means no bounded path.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import LinAlgError, schur, solve_continuous_lyapunov
from scipy.linalg.lapack import dtrsen

from solvers.numerics.arrays import Array

# As multiples of the typical rate: a faster root is an algebraic equation's, and a slower one does not decay.
_INFINITE, _STILL = 3e5, 1e-10


class SingularError(Exception):
    """The equations leave the path of z along `free` open at every date. Those in `implied` are dependent."""

    def __init__(self, free: Array, implied: Array) -> None:
        self.free, self.implied = free, implied


@dataclass
class SunspotError(Exception):
    """There are `count` paths that can be added to any solution. The slowest dies out at the `rate`, from `start`."""

    count: int
    rate: float
    start: Array


@dataclass
class ExplosionError(Exception):
    """The conditions are missed by `gaps`. To meet them z would grow at the `rate`, or have to jump if that is NaN."""

    gaps: Array
    rate: float


@dataclass(frozen=True)
class Saddle:
    """z = `basis` c, where dc/dt = `matrix` c from the `starts`."""

    basis: Array
    matrix: Array
    starts: Array
    idle: int
    """How many unstable roots no shock excites, because an identity holds them at zero."""


def balanced(sizes: Array) -> tuple[Array, Array]:
    """Factors for the rows and the columns of a matrix of `sizes`, which bring their norms near 1 (Sinkhorn)."""
    squares, columns = sizes * sizes, np.ones(sizes.shape[1])
    for _ in range(12):
        rows = 1 / np.where((sums := squares @ columns) > 0, sums, 1.0)
        columns = 1 / np.where((sums := rows @ squares) > 0, sums, 1.0)
    return np.sqrt(rows), np.sqrt(columns)


def solve_saddle(
    equations: Array, conditions: Array, values: Array, typical: float, noise: float, fastest: float
) -> Saddle:
    """`equations` and `conditions` stack a level and a rate. Each column of `values` is one shock's conditions.

    Coefficients are known to the share `noise`. A sunspot that dies out at more than the `fastest` rate is ruled out.
    """
    shift = 1.2345 * typical  # any number that is no root
    rows, columns = balanced(np.abs(equations[0]) + shift * np.abs(equations[1]))
    (level, rate), conditions = equations * rows[:, None] * columns, conditions * columns
    lengths = np.linalg.norm(conditions[0] + shift * conditions[1], axis=1, keepdims=True) + 1e-300
    conditions, values = conditions / lengths, values / lengths
    spectrum = _Spectrum(level, rate, shift, noise)
    roots = spectrum.roots
    is_finite = np.abs(roots) < _INFINITE * typical
    is_kept = is_finite & (roots.real < _STILL * typical)
    while True:
        basis, matrix = spectrum.part(is_kept)
        left, sizes, right = np.linalg.svd(conditions[0] @ basis + conditions[1] @ basis @ matrix)
        if (rank := int((sizes > noise).sum())) == len(matrix):
            break
        speed, start = _slowest(matrix, right[rank:].T, typical)
        if speed < fastest:
            raise SunspotError(len(matrix) - rank, speed, basis @ start)
        nearest = roots[is_kept][np.abs(np.log(np.abs(roots[is_kept]) / speed)).argmin()]
        is_kept &= (roots != nearest) & (roots != nearest.conjugate())
    if (is_kept & (roots.real > -_STILL * typical)).any():
        raise ExplosionError(np.zeros(len(values)), 0.0)
    starts, spare = right.T @ (left[:, :rank].T @ values / sizes[:rank, None]), left[:, rank:]
    gaps = (
        spare @ spare.T @ values / (np.linalg.norm(values, axis=0) + np.linalg.norm(starts, axis=0) + 1e-300)
    )
    worst = gaps[:, np.linalg.norm(gaps, axis=0).argmax()]
    is_unstable = is_finite & (roots.real > 0)
    if np.linalg.norm(worst) > 30 * noise:
        raise ExplosionError(worst, spectrum.growth(worst / np.linalg.norm(worst) @ conditions[0], noise))
    idle = 0
    if spare.size and is_unstable.any():
        reach = spare.T @ conditions[0] @ spectrum.part(is_unstable)[0]
        idle = int((np.linalg.svd(reach, compute_uv=False) > 1e3 * noise).sum())
    return Saddle(columns[:, None] * basis, matrix, starts, idle)


class _Spectrum:
    """The Schur form of the system's resolvent at the `shift`, whose eigenvalues are 1/(root - shift)."""

    def __init__(self, level: Array, rate: Array, shift: float, noise: float) -> None:
        left, sizes, right = np.linalg.svd(level + shift * rate)
        if sizes[-1] < 1e-4 * noise * sizes[0]:
            raise SingularError(right[-1], left[:, -1])
        self._resolvent, self._shift = np.linalg.solve(level + shift * rate, -rate), shift
        self._form, self._vectors = schur(self._resolvent)
        _, _, real, imaginary, *_ = dtrsen(np.zeros(len(level)), self._form, self._vectors, job="N")
        self.roots = self._roots(real + 1j * imaginary)

    def _roots(self, eigenvalues: np.ndarray) -> np.ndarray:
        roots: np.ndarray = self._shift + 1 / np.where(eigenvalues == 0, 1e-300, eigenvalues)
        return roots

    def part(self, is_chosen: np.ndarray) -> tuple[Array, Array]:
        """An orthonormal basis of the motions with those roots, and how coordinates in it move."""
        form, vectors, _, _, count, _, _, failed = dtrsen(is_chosen, self._form, self._vectors, job="N")
        if failed:
            raise LinAlgError("a stable root cannot be told from an unstable one")
        return vectors[:, :count], self._shift * np.eye(count) + np.linalg.inv(form[:count, :count])

    def growth(self, condition: Array, noise: float) -> float:
        """The rate of the unstable motion that best meets a `condition`."""
        eigenvalues, vectors = np.linalg.eig(self._resolvent)
        roots = self._roots(eigenvalues)
        fits = (
            np.abs(condition @ vectors) * (roots.real > 0) * (np.abs(roots) < 1e-2 * _INFINITE * self._shift)
        )
        return float(roots[fits.argmax()].real) if fits.max() > 1e3 * noise else np.nan


def _slowest(matrix: Array, starts: Array, typical: float) -> tuple[float, Array]:
    """The slowest path from any mix of the `starts`: its rate of decay, and its start."""
    damped = matrix - 1e-8 * typical * np.eye(len(matrix))
    sizes = solve_continuous_lyapunov(damped.T, -np.eye(len(matrix)))
    # A path of the form exp(-rate t) has the mean square 1/(2 rate).
    squares, mixes = np.linalg.eigh(starts.T @ (sizes + sizes.T) @ starts)
    return float(1 / squares[-1]), starts @ mixes[:, -1]
