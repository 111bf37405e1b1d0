"""Model reduction: the Galerkin projection of an operator on a rational Krylov space (Ruhe, 1984).

The reduced operator has a few dozen rows, so its dynamics at any time step cost only small dense products.
"""

import math
from collections.abc import Callable, Sequence
from copy import copy

import numpy as np

from bewley.numerics.arrays import Array
from bewley.numerics.linalg.vectors import NO_WEIGHTS, project
from bewley.numerics.threads import parts_for

# A function is in a span when less than this share of it lies outside.
_INSIDE = 1e-9
# A solution is approached in at most so many rounds. The first takes about ten, and later ones share its span.
_ROUNDS = 40

Map = Callable[[Array], Array]


def _flat(function: Map, shape: tuple[int, ...]) -> Map:
    return lambda x: function(x.reshape(shape)).ravel()


class KrylovSpace:
    """A growing basis V of functions of the state, and the operator A reduced to it: `matrix` = V' M A V.

    Args:
        apply: A, such as a generator.
        metric: M, in which the basis is orthonormal. If it weights nodes by a stationary distribution of A, the reduced
            dynamics are as stable as the true ones.
        shape: that of the arrays which these maps take and return. The basis is stored flat, as (function, node).
        centred: removes the part of a function that does not matter, such as a constant.
    """

    def __init__(self, apply: Map, metric: Map, shape: tuple[int, ...], centred: Map = lambda x: x) -> None:
        self._apply, self._metric, self._centred = (_flat(each, shape) for each in (apply, metric, centred))
        self._shape, self.size = shape, 0
        self._rows, self._matrix = np.empty((3, 32, math.prod(shape))), np.empty((0, 0))

    def copy(self, apply: Map | None = None) -> "KrylovSpace":
        """One that grows apart from this one, perhaps through another function that does the same as `apply`."""
        twin = copy(self)
        twin._rows = np.empty_like(self._rows)
        twin._rows[:, : self.size] = self._rows[:, : self.size]
        twin._apply = _flat(apply, self._shape) if apply else self._apply
        return twin

    @property
    def basis(self) -> Array:
        return self._rows[0, : self.size]

    @property
    def matrix(self) -> Array:
        """Column k has the coordinates of the operator's image of function k."""
        if (old := len(self._matrix)) < self.size:
            (_, images, duals), known = self._rows[:, : self.size], self._matrix
            self._matrix = np.empty((self.size, self.size))
            self._matrix[:old, :old], self._matrix[old:, :old] = known, duals[old:] @ images[:old].T
            self._matrix[:, old:] = self.coordinates(images[old:])
        return self._matrix

    def coordinates(self, functions: Array) -> Array:
        """A column for each of the flat `functions`."""
        return self._rows[2, : self.size] @ functions.T

    def projected(self, weights: Array, functions: Array, size: int) -> tuple[Array, Array]:
        """The `matrix` and `coordinates` on the first `size` of the basis, by least squares with other `weights`."""
        roots, (basis, images, _) = np.sqrt(weights).ravel(), self._rows[:, :size]
        found = np.linalg.lstsq((basis * roots).T, (np.vstack([images, functions]) * roots).T)[0]
        return found[:, :size], found[:, size:]

    def add(self, functions: Sequence[Array], least: float = 0.0) -> None:
        """Widen the span by each of the `functions`, unless less than the `least` length of it lies outside."""
        old, nodes = self.basis.shape
        vectors, parts = np.reshape([*map(self._centred, functions)], (-1, nodes)), parts_for(nodes)
        vectors -= self.coordinates(vectors).T @ self.basis
        for function, vector in zip(functions, vectors, strict=True):
            # Gram-Schmidt twice: one pass loses orthogonality to rounding.
            for basis, _, duals in (self._rows[:, old : self.size], self._rows[:, : self.size]):
                overlaps = project(parts, vector, 1.0, NO_WEIGHTS, basis, duals)
                project(parts, vector, 1.0, -overlaps, basis, duals[:0])
            if (length := self._length(vector)) > max(least, _INSIDE * self._length(function.ravel())):
                self._append(self._centred(vector / length))

    def _append(self, vector: Array) -> None:
        if (k := self.size) == self._rows.shape[1]:
            # Rows that are never written take no memory.
            full, self._rows = self._rows, np.empty((3, 2 * k, len(vector)))
            self._rows[:, :k] = full
        self._rows[0, k], self._rows[1, k] = vector, self._centred(self._apply(vector))
        self._rows[2, k] = self._metric(vector)
        self.size += 1

    def _length(self, vector: Array) -> float:
        return float(np.sqrt(vector @ self._metric(vector)))

    def hold(self, functions: Array, solve: Map, miss: float) -> None:
        """Widen the span by the solution for each of the flat `functions`, unless it lacks under the share `miss`."""
        for function in functions:
            solution = self._centred(solve(function.reshape(self._shape)))
            self.add([solution], miss * self._length(solution))

    def approach(self, functions: Array, shift: float, solve: Map, miss: float) -> None:
        """As `hold`, for coupled equations along the first axis, where `solve` is only a preconditioner.

        Each round corrects the reduced solution (Davidson, 1975). Each equation's part of the correction joins the span
        by itself, so that the reduced equations are coupled only as the true ones are.
        """
        rows = np.eye(self._shape[0]).reshape(self._shape[0], -1, *[1] * (len(self._shape) - 1))
        for function in functions:
            for _ in range(_ROUNDS):
                size = self.size
                reduced = np.linalg.solve(shift * np.eye(size) - self.matrix, self.coordinates(function))
                left = function - shift * reduced @ self.basis + reduced @ self._rows[1, :size]
                correction = solve(left.reshape(self._shape))
                self.add(list(rows * correction), miss * float(np.linalg.norm(reduced)))
                if self.size == size:
                    break

    def grow(
        self, functions: Array, shifts: Sequence[complex], solver: Callable[[float], Map], miss: float
    ) -> None:
        """Add (shift - A)^-1 f for each of the `shifts` and flat `functions`, where the span does not yet hold it.

        The new directions come from the residuals of the reduced solves. One is left out if its residual is below the
        share `miss`. `solver` returns the solve for a real shift. For a complex one it is given the modulus, and so
        removes only part of the residual.
        """
        whole = [self._length(function) for function in functions]
        centred = [self._centred(function) for function in functions]
        units = [
            x / length
            for x, size in zip(centred, whole, strict=True)
            if (length := self._length(x)) > _INSIDE * size
        ]
        for shift in shifts if units else ():
            shifted = shift * np.eye(self.size) - self.matrix
            reduced = np.linalg.solve(shifted, self.coordinates(np.array(units)))
            left = units - shift * reduced.T @ self.basis + reduced.T @ self._rows[1, : self.size]
            left = np.vstack([left.real, left.imag]) if shift.imag else left
            squares, mixes = np.linalg.eigh(left @ np.transpose([self._metric(x) for x in left]))
            if len(directions := mixes.T[squares > miss * miss][::-1] @ left):
                solve = solver(abs(shift))
                found = [solve(direction.reshape(self._shape)) for direction in directions]
                self.add(found, miss * float(np.linalg.norm(reduced)))


def spread_rates(slow: float, fast: float, ratio: float) -> list[float]:
    """Rates about a `ratio` apart, in an order in which any first few cover the whole range."""
    count = max(int(np.ceil(np.log(fast / slow) / np.log(ratio))), 1) + 1
    order = sorted(range(count), key=lambda k: f"{k:08b}"[::-1])
    rates: list[float] = np.geomspace(slow, fast, count)[order].tolist()
    return rates
