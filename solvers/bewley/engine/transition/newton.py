"""Newton's method on a path's stacked equations, with sparse LU factors."""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from bewley.engine.transition.stacked import Stacked
from bewley.numerics.arrays import Array
from bewley.numerics.linalg.bordered import Solver, solver_of

# Short steps magnify rounding errors. A Newton step below this that no longer shrinks is made of them.
_ROUNDING = 1e-7
# On a whole path, and on a stretch of a march, where more would mean that the stretch is too long.
_NEWTON_STEPS, _MARCH_STEPS = 60, 10
# Old factors serve while each step is below this share of the last, which gains a digit in two steps.
_CONTRACTION = 0.3
# A step is halved, up to so many times, until the next would be less than this multiple of it. Across a kink the next
# step can be longer, and yet nearly the last.
_HALVINGS, _GROWTH = 12, 3
# A motion explodes if its peak in the last fifth of the path is this many times that before the middle. One that
# decays, or has a unit root, has at most 1.
_EXPLODING = 1.5

# From a residual, and the point that has it, to Newton's step in units of the variables' sizes.
_Step = Callable[[Array, Array], Array]


class Bordering(NamedTuple):
    """Conditions on a path beyond its equations: `pins` times its departure from rest equal the `targets`.

    For each there is a column of `slacks`, any multiple of which may be left in the equations.
    """

    slacks: Array
    pins: Array
    targets: Array

    @classmethod
    def none(cls, size: int) -> Self:
        return cls(np.zeros((size, 0)), np.zeros((0, size)), np.zeros(0))


class Newton:
    """Newton's method for the `stacked` equations. It keeps its factors from one solve to the next (the chord method).

    Points, residuals, corrections and steps all have the shape (variable, date). A step is damped until the next one,
    from the same factors, is short enough: the natural monotonicity test of Deuflhard (2004), "Newton methods for
    nonlinear problems". A `border` adds conditions that the equations leave open.
    """

    def __init__(self, stacked: Stacked) -> None:
        self.stacked, self._dynamics = stacked, stacked.transition.dynamics
        self._monitor, is_shown = stacked.transition.monitor, stacked.timeline.is_shown
        self._rest, self._sizes, self._idle = stacked.at_rest, stacked.sizes, stacked.linear.idle
        self.border = Bordering.none(stacked.at_rest.size)
        # Within a ramp a flow may be of any size, and its rounding with it.
        is_moved = np.array([name in self._dynamics.differentiated for name in stacked.rows], dtype=bool)
        self._counts = is_moved[:, None] | is_shown & np.append(True, is_shown[:-1])
        self._solve: _Step | None = None

    def length(self, step: Array) -> float:
        return float(np.abs(step).max(initial=0, where=self._counts))

    def first_order(self, correction: Array, left: Array | float = 0.0) -> Array:
        """One step of Newton's method from rest, with that much of the residual `left` alone."""
        self._solve = self._factorise(self._rest)
        step = self._solve(self.stacked.residual(self._rest, correction) - left, self._rest)
        return np.asarray(self._rest + self._sizes * step)

    def _factorise(self, point: Array) -> _Step:
        matrix, sizes = self.stacked.matrix(point), self._sizes.repeat(point.shape[1])
        self._pattern = hash(matrix.indices[matrix.data != 0].tobytes())
        matrix.data *= np.append(sizes, np.ones(matrix.shape[1] - point.size))[matrix.indices]
        scales = 1 / (np.asarray(abs(matrix).sum(axis=1)) + 1e-300)
        matrix.data *= scales.repeat(np.diff(matrix.indptr))
        border, self.scales = self.border, scales[: point.size].reshape(point.shape)
        solve = self._plain = solver_of(matrix, point.size)
        if self._idle:
            # The identity fails by the steps' error, which would grow for ever. So a slack takes that up.
            border = self.bordered(self._explosions(solve))
        if len(border.pins):
            solve = solver_of(matrix, point.size, (border.slacks, border.pins))
        self.factors, self.pinned = solve, len(border.pins)

        def step(residual: Array, at: Array) -> Array:
            misses = border.pins @ ((at - self._rest) / self._sizes).ravel() - border.targets
            right = np.append(scales[: point.size] * residual.ravel(), misses)
            return -solve(right, False)[: point.size].reshape(point.shape)

        return step

    def bordered(self, pins: Array, targets: Array | float = 0.0) -> Bordering:
        """The `border` with more `pins`, each with the residual of the equations that would move it most."""
        if not len(pins):
            return self.border
        is_equation = np.zeros(self._rest.shape, dtype=bool)
        is_equation[: len(self._dynamics.system.names.equations), :-1] = True
        slacks, old = self._plain(pins.T, True) * is_equation.reshape(-1, 1), self.border
        return Bordering(
            np.linalg.qr(np.hstack([old.slacks, np.nan_to_num(slacks)]))[0],
            np.vstack([old.pins, pins]),
            np.append(old.targets, np.full(len(pins), targets)),
        )

    def _explosions(self, solve: Solver) -> Array:
        """The ends of the motions that grow up to the horizon, a row for each.

        The equations are pushed just after t = 0, and what is left in the path's last fifth is the explosive part. A
        random push misses a motion with probability zero (a randomised range finder), and the seed is fixed.
        """
        shape, dates = self._rest.shape, self.stacked.dates
        t = np.tile(dates / dates[-1], shape[0])
        early = np.random.default_rng(0).normal(size=(shape[0], 1, self._idle)).repeat(shape[1], axis=1)
        motions = solve(early.reshape(len(t), -1) * np.exp(-20 * t)[:, None], False)
        ends, sizes, mixes = np.linalg.svd(motions * (t > 0.8)[:, None], full_matrices=False)
        middles = np.abs(motions @ mixes.T)[(t > 0.3) & (t < 0.5)].max(axis=0, initial=0)
        return np.asarray(ends[:, sizes * np.abs(ends).max(axis=0) > _EXPLODING * middles].T)

    def correction_for(self, residual: Array, point: Array) -> Array:
        """To first order, the change in a solved `point` that would take away that `residual`."""
        self._solve = self._solve or self._factorise(point)
        return np.asarray(self._solve(residual, point) * self._sizes)

    def unstable_ends(self) -> Array:
        """Conditions at the horizon that rule out the motions which grow toward it, whatever variables those move.

        Returns a matrix (variable, variable), whose rows are the mixes that must be at rest there. Any will do that
        are not orthogonal to a growing motion, as random ones are with probability zero. So random ones (of a fixed
        seed) find those motions, and the result is an orthonormal basis of them, whose span is the same for any seed.
        """
        dynamics, ends = self._dynamics, np.eye(len(self.stacked.rows))
        moving = np.isin(dynamics.variables, [*dynamics.differentiated, *dynamics.stocks])
        rows = np.flatnonzero(moving & dynamics.is_terminal)
        ends[rows] = np.random.default_rng(0).normal(size=(len(rows), len(ends))) * moving
        self.stacked.ends, motions = ends, []
        solve = self._factorise(self._rest)
        for row in rows:
            residual = 0 * self._rest
            residual[row, -1] = 1
            motions.append(solve(residual, self._rest)[:, -1] * moving)
        ends[rows] = np.linalg.qr(np.nan_to_num(np.reshape(motions, (len(rows), len(ends)))).T)[0].T
        return ends

    def solve(self, point: Array, correction: Array, tolerance: float) -> Array | None:
        """The root of the `residual` from a guess, if one is found."""
        if (root := self._newton(point, correction, tolerance)) is not None:
            return root
        start = self._branches_settled(point, correction) if self._dynamics.has_kink else None
        return None if start is None else self._newton(start, correction, tolerance)

    def _branches_settled(self, point: Array, correction: Array) -> Array | None:
        """Full Newton steps for as long as they change which branch of a min or max holds (an active-set method).

        Where a bound holds a stock, its last date moves only a step at a time, and the residual grows meanwhile.
        """
        seen = list[int]()
        for _ in self.stacked.dates:
            residual = self.stacked.residual(point, correction)
            if not np.isfinite(residual).all():
                break
            self._monitor.count("equations")
            solve = self._factorise(point)
            if self._pattern in seen:
                return point if len(seen) > 1 else None
            seen.append(self._pattern)
            point = point + solve(residual, point) * self._sizes
        return None

    def _newton(
        self, point: Array, correction: Array, tolerance: float, most: int = _NEWTON_STEPS
    ) -> Array | None:
        """Newton's method, damped, with the same factors for as long as they serve."""
        residual = self.stacked.residual(point, correction)
        last = np.inf
        for _ in range(min(self._monitor.max_iterations, most) if np.isfinite(residual).all() else 0):
            self._monitor.count("equations")
            step = self._solve(residual, point) if self._solve else residual * np.nan
            if not self.length(step) < _CONTRACTION * last:
                self._solve = self._factorise(point)
                step = self._solve(residual, point)
                if _CONTRACTION * last < self.length(step) < _ROUNDING:
                    return point
            if not (last := self.length(step)) > tolerance:
                return point + step * self._sizes if last <= tolerance else None
            assert self._solve is not None
            for share in 0.5 ** np.arange(_HALVINGS):
                trial = point + share * step * self._sizes
                residual = self.stacked.residual(trial, correction)
                if self.length(self._solve(residual, trial)) < _GROWTH * last:
                    break
            else:
                break
            point = trial
        self._solve = None
        return None

    def marched(self) -> Array | None:
        """The path of an initial value problem, a stretch at a time. Each is short enough to stay on its branch."""
        point, done, stride = self._rest.copy(), 0, 1
        is_late = [name in self._dynamics.at_end for name in self.stacked.rows]
        while stride and done < point.shape[1] - 1:
            last = min(done + stride, point.shape[1] - 1)
            # What a step reads at its start has no value yet at the last date.
            start = np.where(is_late, point[:, done], point[:, max(done - 1, 0)])
            guess = start[:, None].repeat(last + 1 - done, axis=1)
            most = _MARCH_STEPS if stride > 1 else _NEWTON_STEPS
            found = Newton(self.stacked.stretch(done, last, point))._newton(guess, 0 * guess, _ROUNDING, most)
            if found is None:
                stride //= 2
            else:
                point[:, done : last + 1], done, stride = found, last, stride + stride // 2 + 1
        return point if stride else None
