"""A dense quadratic program: the least of x'Hx/2 + gradient'x, subject to slacks + rows x >= 0.

With H = R'R it is a least-distance problem in Rx, whose dual is a non-negative least-squares problem (Lawson and Hanson
1974, chapter 23). SciPy solves that by an active-set method, so a bound that binds is met exactly.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular
from scipy.linalg.lapack import dpotrf
from scipy.optimize import nnls

from bewley.numerics.arrays import Array
from bewley.runtime.progress import pulse

# H is singular if a pivot is below this share of its diagonal entry: a thousand times rounding.
_SINGULAR = 1e-13
# As shares of its largest curvature, the multiples of the metric that are added in turn to an H that is not convex.
_DAMPINGS = np.geomspace(1e-10, 1e3, 14)
# Across a binding constraint, the curvature is raised by this multiple of the largest.
_ACROSS = 1.0
# Constraints that can be met only at so many times the distance of the furthest one alone contradict each other.
_OUT_OF_REACH = 1e6
# A constraint is broken if it is missed by this share of the distance of the furthest. One that is held as an
# equation is met if it is missed by less than the second share of the move.
_BROKEN, _MET = 1e-12, 1e-6


@dataclass
class InfeasibleError(Exception):
    """No point meets all the constraints. The `weights` mix some of them into one that is plainly false (Farkas)."""

    weights: Array


class QuadraticProgram:
    """The `hessian` and the `rows`, factorised for any gradient and slacks.

    Only the curvature along the constraints that are `binding` matters at a solution. If need be, a multiple of their
    squared slacks is added (an augmented Lagrangian), and those are `raised`. That changes nothing while they all bind.
    If it is not enough the program is not `is_convex`, and a multiple of the diagonal `metric` is added (Levenberg).
    """

    def __init__(self, hessian: Array, rows: Array, metric: Array, binding: np.ndarray, least: float) -> None:
        """`least` stands in for the largest curvature, per unit of the metric, where there is less."""
        self.rows, self._penalties = rows, np.zeros(len(rows))
        largest = max(float((np.abs(hessian) @ metric**-0.5 / metric**0.5).max()), least)
        self.is_convex = self._factorises(hessian)
        if not self.is_convex and binding.any():
            self._penalties = binding * _ACROSS * largest / ((rows**2 / metric).sum(axis=1) + 1e-100)
            hessian = hessian + rows[binding].T * self._penalties[binding] @ rows[binding]
            self.is_convex = self._factorises(hessian)
        self.raised = self._penalties > 0
        if not self.is_convex:
            dampings = _DAMPINGS * largest if largest > least else [least]
            if not any(self._factorises(hessian + np.diag(x * metric)) for x in dampings):
                raise np.linalg.LinAlgError("the curvatures are not finite")
        self._normals = self._whitened(rows.T)
        self._lengths = np.linalg.norm(self._normals, axis=0) + 1e-300
        self._normals /= self._lengths
        self._inverted: tuple[np.ndarray, Array] = np.zeros(len(rows), bool), np.zeros((0, len(metric)))

    def _factorises(self, hessian: Array) -> bool:
        pulse()
        self._root, failed = dpotrf(hessian)
        return not failed and bool((self._root.diagonal() ** 2 > _SINGULAR * hessian.diagonal()).all())

    def _whitened(self, columns: Array) -> Array:
        return np.asarray(solve_triangular(self._root, columns, trans="T", check_finite=False))

    def _restored(self, columns: Array) -> Array:
        return np.asarray(solve_triangular(self._root, columns, check_finite=False))

    def solve(self, gradient: Array, slacks: Array, old: Array, binding: np.ndarray) -> tuple[Array, Array]:
        """The solution and the constraints' multipliers, given a guess of which are `binding`.

        The `gradient` is net of the `old` multipliers' part. So where the guess is right nothing large cancels.
        """
        gradient = gradient + (self._penalties * binding * slacks) @ self.rows
        if binding.any() and not old[~binding].any():
            move, more = self._held(gradient[:, None], slacks[:, None], binding)
            multipliers, solution = old.copy(), self._restored(move[:, 0])
            multipliers[binding] += more[:, 0]
            left = (slacks + self.rows @ solution) / self._lengths
            is_met = (
                np.abs(left[binding]).max() <= _MET * np.linalg.norm(move)
                and left[~binding].min(initial=0) >= 0
            )
            if is_met and multipliers.min() >= 0:
                return solution, multipliers
        free = -self._whitened(gradient + old @ self.rows)
        needs, multipliers = -slacks / self._lengths - free @ self._normals, np.zeros(len(slacks))
        if (unit := needs.max(initial=0)) <= 0:
            return self._restored(free), multipliers
        if unit > 1e150:
            raise InfeasibleError(1.0 * (needs == unit))
        # Most constraints never come near, so they join only once they are broken.
        is_tried, target = (
            binding | (needs == unit) if binding.any() else needs > 0,
            np.eye(len(free) + 1)[-1],
        )
        while True:
            pulse()
            columns = np.vstack(
                [self._normals[:, is_tried], np.maximum(needs[is_tried] / unit, -_OUT_OF_REACH)]
            )
            multipliers[is_tried], distance = nnls(columns, target, maxiter=30 * len(target))
            if distance < 1 / _OUT_OF_REACH:
                raise InfeasibleError(multipliers)
            multipliers *= unit / distance**2
            move = self._normals @ multipliers
            if not (is_broken := (needs - move @ self._normals > _BROKEN * unit) & ~is_tried).any():
                return self._restored(free + move), multipliers / self._lengths
            is_tried |= is_broken

    def changes(self, gradients: Array, slacks: Array, binding: np.ndarray) -> Array:
        """In the solution, for changes in the gradient and the slacks (a column each), while the same ones bind."""
        return self._restored(self._held(gradients, slacks, binding)[0])

    def _held(self, gradients: Array, slacks: Array, binding: np.ndarray) -> tuple[Array, Array]:
        """The whitened solutions and the multipliers, with the `binding` constraints as equations."""
        free, lengths = -self._whitened(gradients), self._lengths[binding, None]
        if not np.array_equal(binding, self._inverted[0]):
            self._inverted = binding, np.asarray(np.linalg.pinv(self._normals[:, binding]), float)
        inverse = self._inverted[1]
        move = inverse.T @ (-slacks[binding] / lengths - self._normals[:, binding].T @ free)
        return free + move, inverse @ move / lengths
