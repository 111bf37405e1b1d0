"""Optimal control under commitment, for a linear model with forward-looking variables and a quadratic loss.

The model is 0 = level z + rate dz/dt, with fewer equations than z has entries, and conditions at t = 0. The loss is the
integral of exp(-discount t) |y|^2 / 2, where y is linear in z and dz/dt.

The model and Pontryagin's conditions make one pencil, whose roots are mirrored about half the discount rate. Each
motion on its stable subspace solves the model, so the best start on that subspace is a small least-squares problem
(Backus and Driffill 1986). That needs no conditions on the multipliers at t = 0.

No instrument need have a cost of its own, so there is no Riccati equation: the control is singular, and the pencil has
long chains of infinite roots. Rounding would turn those into fast finite ones, so they are deflated first (Wong 1974).
"""

from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, qr, schur, solve_continuous_lyapunov
from scipy.linalg.lapack import dtrsen

from bewley.numerics.arrays import Array
from bewley.numerics.linalg.blanchard_kahn import SHIFT, SIGNIFICANT, Rates, SaddlePath, balanced
from bewley.numerics.linalg.linear_system import LinearSystem
from bewley.runtime.progress import pulse

# A direction that the resolvent shrinks to this share of the largest is an infinite root's: a few digits over rounding.
# If that takes a finite root too, the plan breaks the equations, and the next share is tried.
_DEFLATED = (1e-11, 1e-13, 1e-15)
# A motion is flat if its loss is below this share of the dearest one's, which is rounding. It leaves the plan in doubt
# if it still moves the instruments by the second share of the most that any does. Both shares are of squares.
_FLAT, _MOVED = 1e-13, 1e-6
# A plan may miss an equation by this share of its terms. Until it does, motions below each further share are left out.
_KEPT, _NEARLY_FLAT = 1e-4, (1e-11, 1e-9, 1e-7)


class LinearQuadratic(NamedTuple):
    """Each of the first four is (2, row, entry of z): the coefficients on z, and those on dz/dt."""

    equations: Array
    conditions: Array
    costs: Array
    """The entries of y."""
    instruments: Array
    """In units that make them alike."""
    values: Array
    """Of the conditions, with a column for each experiment."""
    discount: float


@dataclass
class UnattainedError(Exception):
    """No smooth and bounded path is best. The best would grow at the rate `root`, or have an impulse if that is NaN."""

    root: float


@dataclass
class FlatError(Exception):
    """A motion that leaves from `start`, and fades at that `speed`, can be added to the plan at no cost."""

    start: Array
    speed: float


def solve_commitment(problem: LinearQuadratic, rates: Rates, noise: float) -> tuple[SaddlePath, float]:
    """The best bounded path, and the rate at which a better one might grow, or NaN if none could.

    `noise` is the relative error of the coefficients. Raises UnattainedError, FlatError and LinAlgError.
    """
    shift = SHIFT * rates.typical + problem.discount
    for share in _DEFLATED[:-1]:
        with suppress(np.linalg.LinAlgError):
            return _best_path(problem, _Hamiltonian(problem, shift, share), rates, noise)
    return _best_path(problem, _Hamiltonian(problem, shift, _DEFLATED[-1]), rates, noise)


def _best_path(
    problem: LinearQuadratic, spectrum: "_Hamiltonian", rates: Rates, noise: float
) -> tuple[SaddlePath, float]:
    roots, still = spectrum.roots, max(rates.still, noise * rates.typical)
    is_zero = np.abs(roots) <= still
    is_kept = (roots.real < -still) & (np.abs(roots) < rates.fastest)
    is_growing = ~is_zero & (roots.real >= -still) & (roots.real <= problem.discount / 2)
    growth = float(np.maximum(roots.real[is_growing], 0).max()) if is_growing.any() else np.nan
    if is_zero.any() and problem.discount <= 2 * still:
        raise UnattainedError(0.0)
    while True:
        parts = [spectrum.part(each) for each in (is_kept, is_zero) if each.any()]
        basis, matrix = np.hstack([x for x, _ in parts]), block_diag(*(x for _, x in parts))
        try:
            starts = _best_starts(problem, spectrum.columns, basis, matrix, noise, growth)
            break
        except FlatError as flat:
            if flat.speed < rates.fastest:
                raise
            nearest = roots[is_kept][np.abs(np.log(np.abs(roots[is_kept]) / flat.speed)).argmin()]
            is_kept &= (roots != nearest) & (roots != nearest.conjugate())
    lasting = int(is_zero.sum())
    if (
        lasting
        and np.abs(basis[:, -lasting:] @ starts[-lasting:]).max() <= noise * np.abs(basis @ starts).max()
    ):
        basis, matrix, starts, lasting = (
            basis[:, :-lasting],
            matrix[:-lasting, :-lasting],
            starts[:-lasting],
            0,
        )
    if lasting:
        # One zero root that feeds another makes a trend.
        trend = basis[:, -lasting:] @ matrix[-lasting:] @ starts
        if np.abs(trend).max() > SIGNIFICANT * still * np.abs(basis @ starts).max():
            raise UnattainedError(0.0)
        matrix[-lasting:] = 0
    return SaddlePath(spectrum.columns[:, None] * basis, matrix, starts, 0, lasting, [], roots), growth


def discounted_squares(reads: Array, matrix: Array, discount: float) -> Array:
    """P, such that c'Pc is the integral of exp(-discount t) |reads exp(matrix t) c|^2."""
    damped = matrix - discount / 2 * np.eye(len(matrix))
    found = solve_continuous_lyapunov(damped.T, -reads.T @ reads)
    return np.asarray(found + found.T) / 2


class _Hamiltonian:
    """The finite roots of the model with its first-order conditions. Motions are of z over the `columns`."""

    def __init__(self, problem: LinearQuadratic, shift: float, deflated: float) -> None:
        (count, size), costs = problem.equations.shape[1:], problem.costs.shape[1]
        both = np.concatenate([problem.equations, problem.costs], axis=1)
        rows, self.columns = balanced(np.abs(both[0, :count]) + shift * np.abs(both[1, :count]))
        both = both * self.columns
        both[:, :count] *= rows[:, None]
        both[:, count:] /= np.linalg.norm(both[0, count:] + shift * both[1, count:])
        # The unknowns are z, the equations' multipliers, and y, which is the multiplier of its own definition.
        own = -np.diag(np.arange(count + costs) >= count).astype(float)
        nothing = np.zeros((size, size))
        level = np.block([[both[0], own], [nothing, (both[0] + problem.discount * both[1]).T]])
        rate = np.block([[both[1], 0 * own], [nothing, -both[1].T]])
        rows, columns = balanced(np.abs(level) + shift * np.abs(rate))
        level, rate = (x * rows[:, None] * columns for x in (level, rate))
        resolvent, span = np.linalg.solve(level + shift * rate, -rate), np.eye(len(level))
        least = deflated * np.abs(resolvent).max()
        while True:
            pulse()
            directions, triangle, _ = qr(resolvent, mode="economic", pivoting=True)
            kept = directions[:, np.abs(triangle.diagonal()) > least]
            if kept.shape[1] == len(resolvent):
                break
            resolvent, span = kept.T @ resolvent @ kept, span @ kept
        self._form, self._vectors = schur(resolvent)
        self._span, self._shift = (columns[:, None] * span)[:size], shift
        _, _, real, imaginary, *_ = dtrsen(np.zeros(len(resolvent)), self._form, self._vectors, job="N")
        self.roots: np.ndarray = shift + 1 / (real + 1j * imaginary + 1e-300)

    def part(self, is_chosen: np.ndarray) -> tuple[Array, Array]:
        """A basis of the motions of z with those roots, and how coordinates in it move."""
        form, vectors, _, _, count, _, _, failed = dtrsen(is_chosen, self._form, self._vectors, job="N")
        if failed:
            raise np.linalg.LinAlgError("a stable root cannot be told from an unstable one")
        return self._span @ vectors[:, :count], self._shift * np.eye(count) + np.linalg.inv(
            form[:count, :count]
        )


def _best_starts(
    problem: LinearQuadratic, columns: Array, basis: Array, matrix: Array, noise: float, growth: float
) -> Array:
    """Of the coordinates that meet the conditions, those with the least loss."""

    def rows(form: Array) -> Array:
        level, rate = form * columns @ basis
        return np.asarray(level + rate @ matrix)

    lengths = np.linalg.norm(problem.conditions * columns, axis=(0, 2))[:, None] + 1e-300
    left, sizes, right = np.linalg.svd(rows(problem.conditions) / lengths)
    rank, values = int((sizes > noise).sum()), problem.values / lengths
    starts, free = right[:rank].T @ (left[:, :rank].T @ values / sizes[:rank, None]), right[rank:].T
    gaps = np.linalg.norm(left[:, rank:].T @ values, axis=0)
    if (gaps > SIGNIFICANT * noise * np.linalg.norm(np.vstack([values, starts]), axis=0)).any():
        raise UnattainedError(growth)
    if not free.size:
        return np.asarray(starts)
    losses = discounted_squares(rows(problem.costs), matrix, problem.discount)
    curvatures, mixes = np.linalg.eigh(free.T @ losses @ free)
    is_flat, mixes = curvatures <= _FLAT * np.abs(losses).max(), free @ mixes
    # Most flat motions are of the multipliers alone, and so change nothing.
    efforts = discounted_squares(rows(problem.instruments), matrix, problem.discount)
    moves, flat = np.linalg.eigh(mixes[:, is_flat].T @ efforts @ mixes[:, is_flat])
    if moves.max(initial=0) > _MOVED * np.abs(efforts).max():
        start = mixes[:, is_flat] @ flat[:, -1]
        speed = np.sqrt(abs((matrix @ start) @ efforts @ (matrix @ start)) / moves[-1])
        raise FlatError(columns * (basis @ start), float(speed))
    # Far along a nearly flat motion, its rounding can break the equations, and so seem to lower the loss.
    for share in (_FLAT, *_NEARLY_FLAT):
        is_used = curvatures > share * np.abs(losses).max()
        free = mixes[:, is_used]
        best: Array = starts - free @ (free.T @ losses @ starts / curvatures[is_used, None])
        if _keeps_to(problem.equations * columns, basis, matrix, best, problem.discount, noise * values):
            return best
    raise np.linalg.LinAlgError("the best start does not keep to the equations")


def _keeps_to(
    equations: Array, basis: Array, matrix: Array, starts: Array, discount: float, least: Array
) -> bool:
    """Whether each equation's gap along the paths is small beside its terms, or beside the `least` that z could be."""
    times = np.append(0, np.geomspace(0.01, 10, 7)) / (
        np.median(np.abs(np.linalg.eigvals(matrix))) + discount
    )
    both = LinearSystem(matrix, starts, np.vstack([basis, basis @ matrix])).at(times)
    joined = np.hstack(list(equations))
    gaps, terms = np.abs(joined @ both).max(axis=2), (np.abs(joined) @ np.abs(both)).max(axis=2)
    floors = np.outer(np.linalg.norm(least, axis=0), np.linalg.norm(joined, axis=1))
    return bool((gaps <= _KEPT * terms + SIGNIFICANT * floors).all())
