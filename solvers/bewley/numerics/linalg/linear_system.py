"""A linear state-space system in continuous time: its impulse responses and second moments, with no time step."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import expm, solve_continuous_lyapunov

from bewley.numerics.arrays import Array
from bewley.runtime.progress import pulse

# Lasting effects are known to this share of their terms, since agents' slopes are finite differences.
_ROUNDING = 1e-6
# Over a step at which the matrix has this norm, a Taylor series of this order is exact to rounding.
_STEP_NORM, _TAYLOR_ORDER = 0.25, 11
# Later dates count as this many steps, which bounds the squarings at 100.
_MOST_STEPS = 1e30
# Smaller entries are set to zero, since arithmetic on subnormal numbers is slow.
_NEGLIGIBLE = 1e-100
# `lifetime` looks from this share of the fastest root's time to this multiple of the slowest's, at so many dates for
# each factor of e. A series that moves by less than the last share of the largest is rounding.
_EARLIEST, _LATEST, _DATES_A_LOG, _STILL = 0.1, 30, 8, 1e-9


@dataclass(frozen=True)
class LinearSystem:
    """dx = A x dt + B dW and y = C x, so the response of the series y to shock k is C exp(A t) B[:, k].

    A is `matrix` (state, state), B is `starts` (state, shock), and C is `reads` (series, state). Variances, and what
    follows from them, exist only for its `passing` part.
    """

    matrix: Array
    starts: Array
    reads: Array
    constants: int = 0
    """So many coordinates, the last, never move: they are the shocks' lasting effects."""
    impulses: Array | float = 0.0
    """By series and shock, what flows at the very moment of the shock."""

    @cached_property
    def passing(self) -> "LinearSystem":
        """The motion without its lasting effects."""
        if not self.constants:
            return self
        own = slice(-self.constants)
        return LinearSystem(self.matrix[own, own], self.starts[own], self.reads[:, own], 0, self.impulses)

    @cached_property
    def lasting(self) -> Array:
        """By series and shock, the effect that stays. It is zero where it is only the rounding of larger terms."""
        first = len(self.matrix) - self.constants
        effects = self.reads[:, first:] @ self.starts[first:]
        terms = np.abs(self.reads) @ np.abs(self.starts)
        return np.where(np.abs(effects) > _ROUNDING * terms, effects, 0.0)

    def at(self, times: Array) -> Array:
        """The responses, by shock, series and date."""
        found: Array = self.reads @ self._states(times)
        return found

    def means(self, spans: Array) -> Array:
        """The mean responses, by shock, series and span [from, to]."""
        # The integral of the state moves as the state does, pushed by a constant: the start.
        size, shocks = self.starts.shape
        unit = np.abs(self.starts).sum(axis=0) / (np.abs(self.matrix).max() or 1.0) + 1e-300
        totals = LinearSystem(
            np.block([[self.matrix, self.starts / unit], [np.zeros((shocks, size + shocks))]]),
            np.eye(size + shocks, shocks, -size) * unit,
            np.pad(self.reads, ((0, 0), (0, shocks))),
        ).at(spans.ravel())
        found: Array = (totals[..., 1::2] - totals[..., ::2]) / (spans[:, 1] - spans[:, 0])
        return found

    def _states(self, times: Array, starts: Array | None = None) -> Array:
        """exp(A t) B as (shock, state, date), by repeated squaring of a short step and a Taylor series for the rest."""
        starts = self.starts if starts is None else starts
        step = _STEP_NORM / (np.abs(self.matrix).sum(axis=0).max() or 1.0)
        counts, remainders = np.divmod(np.tile(np.minimum(times, _MOST_STEPS * step), starts.shape[1]), step)
        term = states = starts.repeat(len(times), axis=1)
        for order in range(1, _TAYLOR_ORDER + 1):
            term = self.matrix @ term * (remainders / order)
            states = states + term
            pulse()
        power = expm(self.matrix * step)
        while counts.any():
            counts, is_odd = np.divmod(counts, 2)
            states[:, is_odd > 0] = power @ states[:, is_odd > 0]
            power = power @ power
            power[np.abs(power) < _NEGLIGIBLE] = 0
            pulse()
        return states.reshape(len(states), -1, len(times)).transpose(1, 0, 2)

    @cached_property
    def variances(self) -> list[Array]:
        """For each shock, the state's ergodic variance S, from the Lyapunov equation A S + S A' + b b' = 0."""
        return [solve_continuous_lyapunov(self.matrix, -np.outer(start, start)) for start in self.starts.T]

    @property
    def variance(self) -> Array:
        """The sum of the `variances`."""
        return np.asarray(solve_continuous_lyapunov(self.matrix, -self.starts @ self.starts.T))

    def scaled(self, sizes: Array) -> "LinearSystem":
        """With each shock multiplied by its size."""
        return LinearSystem(
            self.matrix, self.starts * sizes, self.reads, self.constants, self.impulses * sizes
        )

    def visibility(self, weights: Array) -> Array:
        """The observability Gramian of the series, each multiplied by its weight."""
        weighted = weights[:, None] * self.reads
        return np.asarray(solve_continuous_lyapunov(self.matrix.T, -weighted.T @ weighted))

    def covariances(self) -> Array:
        """The series' covariance matrix for each shock."""
        return np.array([self.reads @ variance @ self.reads.T for variance in self.variances])

    def autocovariances(self, lags: Array) -> Array:
        """Each series' autocovariance by lag, from all shocks together."""
        later = self._states(lags, np.sum(self.variances, axis=0) @ self.reads.T)
        found: Array = np.einsum("ik,ikl->il", self.reads, later)
        return found

    def lifetime(self, share: float) -> float:
        """When no series has more than this `share` of its peak still to move."""
        rates = np.linalg.eigvals(self.matrix)
        first, last = _EARLIEST / np.abs(rates).max(), _LATEST / np.abs(rates.real).min()
        times = np.geomspace(first, last, math.ceil(_DATES_A_LOG * math.log(last / first)))
        states = self._states(times)
        peaks = np.abs(self.reads @ states).max(axis=2, keepdims=True)
        speeds = np.abs(self.reads @ self.matrix @ states) * times / math.log(1 / share)
        is_moving = (speeds > share * peaks + _STILL * peaks.max(initial=0)).any(axis=(0, 1))
        return float(times[min(np.flatnonzero(is_moving).max(initial=len(times) // 2) + 1, len(times) - 1)])
