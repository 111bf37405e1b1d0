"""The Blanchard-Kahn solve: the bounded solution of a linear rational-expectations model, and its determinacy.

The model is 0 = level z + rate dz/dt, with conditions at t = 0. Its roots are the generalised eigenvalues of that
pencil. They and the stable subspace are those of the QZ decomposition (Klein, 2000; Sims, 2002), found here from the
ordered Schur form of (level + shift rate)^-1 rate.

Blanchard and Kahn (1980) count roots. That misleads where an identity ties stocks together, as Walras's law does. So
the conditions are solved on the stable subspace, as Sims does: a null vector is a sunspot, and a residual means that no
path is bounded. A root of zero counts as stable. Where it belongs to a stock, shocks have lasting effects.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import LinAlgError, block_diag, eig, orth, schur, solve_continuous_lyapunov
from scipy.linalg.lapack import dtrsen

from bewley.numerics.arrays import Array

# As a multiple of the typical rate: a faster root is an algebraic equation's.
_INFINITE = 3e5
# A root belongs to the stocks if at least this share of it lies in them (its participation factor).
_OWNED = 0.5
# As a multiple of the typical rate: the shift. Any number will do that is no root, so it is not a round one.
SHIFT = 1.2345
# A missed condition or a trend is real if it is this many times its uncertainty, which sums many coefficients' errors.
SIGNIFICANT = 30
# An unstable motion reaches a condition if it moves it by this many times the noise. It only words a message or a
# count.
_REACHES = 1e3
# The pencil is singular if its least singular value, as a share of the largest, is this far below the noise.
_SINGULAR = 1e-4
# An explosion is blamed only on a root below this share of `_INFINITE`. A faster one is reported as a jump.
_SURELY_FINITE = 1e-2
# As a share of the typical rate: damping that gives a zero root a finite mean square.
_DAMPING = 1e-6
# The scaling need only be right to a small factor.
_SINKHORN_ROUNDS = 12


class SingularError(Exception):
    """The equations leave the path of z along `free` open at every date. Those in `implied` are dependent."""

    def __init__(self, free: Array, implied: Array) -> None:
        self.free, self.implied = free, implied


@dataclass
class SunspotError(Exception):
    """There are `count` paths that can be added to any solution. They come from the surplus `roots`, slowest first.

    One of them leaves from `start`.
    """

    count: int
    roots: list[complex]
    start: Array


@dataclass
class ExplosionError(Exception):
    """The conditions are missed by `gaps`. To meet them z would move by that `root`, or jump if it is NaN."""

    gaps: Array
    root: complex


class Rates(NamedTuple):
    """The scales of time by which roots are judged."""

    typical: float
    still: float
    """A root that is nearer to zero is taken to be zero."""
    fastest: float
    """A sunspot that dies out faster is ruled out."""
    may_cycle: bool = False
    """Whether a cycle that never dies out will do."""
    crowded: float = 0.0
    """Up to this rate unstable roots may lie so close together that the pencil is nearly singular among them."""


@dataclass(frozen=True)
class SaddlePath:
    """z = `basis` c, where dc/dt = `matrix` c from the `starts`. The last `lasting` coordinates are constant."""

    basis: Array
    matrix: Array
    starts: Array
    idle: int
    """How many unstable roots no shock excites, because an identity holds them at zero."""
    lasting: int
    switched_off: list[complex]
    """The surplus stable roots that a selection left out."""
    roots: np.ndarray
    """All that are finite."""


def balanced(sizes: Array) -> tuple[Array, Array]:
    """Factors for the rows and the columns of a matrix of `sizes`, which bring their norms near 1 (Sinkhorn)."""
    squares, columns = sizes * sizes, np.ones(sizes.shape[1])
    for _ in range(_SINKHORN_ROUNDS):
        rows = 1 / np.where((sums := squares @ columns) > 0, sums, 1.0)
        columns = 1 / np.where((sums := rows @ squares) > 0, sums, 1.0)
    return np.sqrt(rows), np.sqrt(columns)


def solve_blanchard_kahn(
    equations: Array,
    conditions: Array,
    values: Array,
    rates: Rates,
    noise: float,
    *,
    is_minimal: bool = False,
    leak: float = 0.0,
) -> SaddlePath:
    """The one bounded solution.

    Args:
        equations: (2, n, n): `level` and `rate`, with a column for each entry of z.
        conditions: (2, condition, n): likewise, so that conditions[0] z + conditions[1] dz/dt = values at t = 0.
        values: (condition, experiment).
        noise: the relative error of the coefficients.
        is_minimal: where there are many solutions, choose the one without the surplus roots, and do not raise.
        leak: where the conditions are one too many, the share of what jumps at t = 0 by which the identity among them
            may fail, beside the noise.

    Raises:
        SingularError: the equations do not determine z.
        SunspotError: there are many bounded solutions (indeterminacy).
        ExplosionError: there is none.
    """
    shift = SHIFT * rates.typical
    rows, columns = balanced(np.abs(equations[0]) + shift * np.abs(equations[1]))
    (level, rate), conditions = equations * rows[:, None] * columns, conditions * columns
    lengths = np.linalg.norm(conditions[0] + shift * conditions[1], axis=1, keepdims=True) + 1e-300
    conditions, values = conditions / lengths, values / lengths
    spectrum = _Spectrum(level, rate, max(shift, SHIFT * rates.crowded), noise)
    roots, switched_off = spectrum.roots, list[complex]()
    is_finite, is_zero = np.abs(roots) < _INFINITE * rates.typical, np.abs(roots) <= rates.still
    is_kept = is_finite & (roots.real <= rates.still)
    while (fit := _Fit(spectrum, is_kept, is_zero, conditions, noise)).surplus:
        speed, start = _slowest(fit.matrix, fit.open, rates.typical)
        if speed >= rates.fastest:
            nearest = roots[is_kept][np.abs(np.log((np.abs(roots[is_kept]) + rates.still) / speed)).argmin()]
            is_kept &= (roots != nearest) & (roots != nearest.conjugate())
            continue
        surplus, is_kept = _surplus(spectrum, fit, is_kept, is_zero, conditions, noise)
        if not is_minimal or is_kept is None:
            raise SunspotError(fit.surplus, surplus or [complex(-speed)], fit.basis @ start)
        switched_off += surplus
    starts, spare = fit.starts(values), fit.spare
    sizes = np.linalg.norm(values, axis=0) + np.linalg.norm(starts, axis=0) + 1e-300
    gaps, first = spare @ spare.T @ values / sizes, fit.basis @ starts
    # A shock's own coordinate may be in any unit, so with a leak all is judged by what jumps.
    jumps = np.linalg.norm(first - conditions[0].T @ conditions[0] @ first, axis=0) / sizes
    allowed = SIGNIFICANT * noise * (np.clip(SIGNIFICANT * jumps, _SINGULAR, 1) if leak else 1)
    excess = np.linalg.norm(gaps, axis=0) - allowed - leak * jumps * (spare.shape[1] == 1)
    if excess.max() > 0:
        worst = gaps[:, excess.argmax()]
        raise ExplosionError(worst, spectrum.growth(worst / np.linalg.norm(worst) @ conditions[0], noise))
    if (undamped := roots[is_kept & ~is_zero & (roots.real > -rates.still)]).size and not rates.may_cycle:
        raise ExplosionError(np.zeros(len(values)), 1j * abs(undamped[0].imag))
    matrix, lasting = fit.matrix, int((is_kept & is_zero).sum())
    if lasting:
        # One zero root that feeds another makes a trend.
        trend = fit.basis[:, -lasting:] @ matrix[-lasting:] @ starts
        if np.abs(trend).max() > SIGNIFICANT * rates.still * np.abs(starts).max():
            raise ExplosionError(np.abs(conditions[0] @ trend).max(axis=1), 0j)
        matrix[-lasting:] = 0
    is_unstable, idle = is_finite & (roots.real > rates.still), 0
    if spare.size and is_unstable.any():
        reach = spare.T @ conditions[0] @ spectrum.part(is_unstable)[0]
        idle = int((np.linalg.svd(reach, compute_uv=False) > _REACHES * noise).sum())
    return SaddlePath(
        columns[:, None] * fit.basis, matrix, starts, idle, lasting, switched_off, roots[is_finite]
    )


class _Spectrum:
    """The Schur form of the system's resolvent at the `shift`, whose eigenvalues are 1/(root - shift)."""

    def __init__(self, level: Array, rate: Array, shift: float, noise: float) -> None:
        left, sizes, right = np.linalg.svd(level + shift * rate)
        if sizes[-1] < _SINGULAR * noise * sizes[0]:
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

    def growth(self, condition: Array, noise: float) -> complex:
        """The root of the unstable motion that best meets a `condition`."""
        eigenvalues, vectors = np.linalg.eig(self._resolvent)
        roots = self._roots(eigenvalues)
        is_unstable = (roots.real > 0) & (np.abs(roots) < _SURELY_FINITE * _INFINITE * self._shift)
        fits = np.abs(condition @ vectors) * is_unstable
        return complex(roots[fits.argmax()] if fits.max() > _REACHES * noise else np.nan)

    def participation(self, directions: Array) -> Array:
        """For each root, the share of it that lies in the span of the rows of `directions`. It has no unit."""
        eigenvalues, left, right = eig(self._resolvent, left=True)
        span = orth(directions.T)
        overlaps = (left.conj() * right).sum(axis=0)
        shares = ((span.T @ left).conj() * (span.T @ right)).sum(axis=0) / np.where(overlaps, overlaps, 1)
        own = np.abs(1 / (self.roots[:, None] - self._shift) - eigenvalues).argmin(axis=1)
        return np.asarray(shares[own].real)


class _Fit:
    """The conditions on the motions with the roots that are kept. Those with zero roots come last."""

    def __init__(
        self, spectrum: _Spectrum, is_kept: np.ndarray, is_zero: np.ndarray, conditions: Array, noise: float
    ) -> None:
        self.basis, self.matrix = spectrum.part(is_kept & ~is_zero)
        if (is_kept & is_zero).any():
            basis, matrix = spectrum.part(is_kept & is_zero)
            self.basis, self.matrix = np.hstack([self.basis, basis]), block_diag(self.matrix, matrix)
        reads = conditions[0] @ self.basis + conditions[1] @ self.basis @ self.matrix
        self._left, self._sizes, self._right = np.linalg.svd(reads)
        self.rank = int((self._sizes > noise).sum())
        self.surplus = len(self.matrix) - self.rank
        self.open, self.spare = self._right[self.rank :].T, self._left[:, self.rank :]
        """The starts that no condition sees, and the mixes of conditions that no start meets."""

    def starts(self, values: Array) -> Array:
        rank = self.rank
        return np.asarray(self._right.T @ (self._left[:, :rank].T @ values / self._sizes[:rank, None]))


def _surplus(
    spectrum: _Spectrum, fit: _Fit, is_kept: np.ndarray, is_zero: np.ndarray, conditions: Array, noise: float
) -> tuple[list[complex], np.ndarray | None]:
    """The slowest roots without which the conditions can still be met, and the roots that are then kept.

    The second is None if a surplus remains. Roots that belong to the stocks are tried last, since a sunspot could
    cancel one of those only by chance.
    """
    roots, surplus, left = spectrum.roots, list[complex](), fit.surplus
    is_owned = spectrum.participation(conditions[0]) > _OWNED
    for index in np.lexsort([-roots.real, is_owned]):
        is_root = np.zeros(len(roots), dtype=bool)
        is_root[index : index + 1 + (roots[index].imag != 0)] = True
        is_first = not roots[index].imag or roots[index].conjugate() in roots[index + 1 : index + 2]
        if not (is_kept[index] and is_first and is_root.sum() <= left):
            continue
        if _Fit(spectrum, is_kept & ~is_root, is_zero, conditions, noise).rank == fit.rank:
            is_kept, left = is_kept & ~is_root, left - int(is_root.sum())
            surplus.append(complex(roots[index].real, abs(roots[index].imag)) * (not is_zero[index]))
        if not left:
            break
    return sorted(surplus, key=lambda root: -root.real), None if left else is_kept


def _slowest(matrix: Array, starts: Array, typical: float) -> tuple[float, Array]:
    """The slowest path from any mix of the `starts`: its rate of decay, and its start."""
    damped = matrix - _DAMPING * typical * np.eye(len(matrix))
    sizes = solve_continuous_lyapunov(damped.T, -np.eye(len(matrix)))
    # A path of the form exp(-rate t) has the mean square 1/(2 rate).
    squares, mixes = np.linalg.eigh(starts.T @ (sizes + sizes.T) @ starts)
    return float(1 / squares[-1]), starts @ mixes[:, -1]
