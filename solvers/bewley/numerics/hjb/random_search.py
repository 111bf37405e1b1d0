"""A check on the search over controls that shares nothing with it: a random search, in NumPy, without derivatives.

It draws controls over their whole box, on even and on logarithmic scales, and then ever closer to the best of them.
It maximises the scheme's own Hamiltonian, which a search that found the highest maximum cannot fall short of.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache

import numpy as np

from bewley.numerics.arrays import Array, Numeric
from bewley.numerics.formulas.parser import Formula
from bewley.numerics.hjb.finite_differences import ABOVE, BELOW, CENTRE, CURVATURE, PER_ABOVE, PER_BELOW
from bewley.numerics.hjb.tables import ControlBounds

_WIDE_DRAWS, _NEAR_DRAWS = 64, 16
# How far each round of near draws reaches, as a share of each control's size.
_REACHES = (0.3, 0.08, 0.02)
# Logarithmic draws come this near to zero, or to the bound nearest it, as a share of the range.
_NEAREST = 1e-4


@cache
def _draws(controls: int) -> tuple[Array, Array]:
    """Shares of the way from zero to a bound, signed by the bound; and normal steps. Each is by control and draw."""
    random = np.random.default_rng(0)
    even = random.permuted(np.tile(np.linspace(-1, 1, _WIDE_DRAWS), (2, controls, 1)), axis=-1)
    wide = np.concatenate([even[0], np.sign(even[1]) * _NEAREST ** np.abs(even[1])], axis=-1)
    near = random.standard_normal((len(_REACHES), controls, _NEAR_DRAWS))
    return wide[..., None, None], near[..., None, None]


@dataclass(frozen=True)
class RandomSearch:
    reward: Formula
    drifts: list[Formula]
    volatilities: list[Formula]
    box: ControlBounds
    known: Mapping[str, Numeric]
    differences: Array
    """By axis, kind and flat node."""

    def best(self, places: np.ndarray) -> tuple[Array, Array]:
        """The highest Hamiltonian found, and its controls, by place and exogenous state.

        `places` counts the nodes of the controlled states.
        """
        shape = self.box.by_control.shape[2:]
        index = np.unravel_index(places, shape[:-1])
        known = {
            name: np.broadcast_to(x, shape)[index] if np.ndim(x) else x for name, x in self.known.items()
        }
        local = self.differences.reshape(*self.differences.shape[:2], -1, shape[-1])[:, :, places]
        bounds = self.box.by_node.reshape(-1, shape[-1], len(self.box.names), 2)[places]
        low, high = bounds.transpose(3, 2, 0, 1)[:, :, None]
        zero, (wide, near) = np.clip(0, low, high), _draws(len(low))
        # Where zero is a bound, the draws toward it fill the gaps between the others.
        below, above = np.where(zero > low, low, high), np.where(zero < high, high, low)
        shares = np.where((wide < 0) & (below == above), (1 - 1 / _WIDE_DRAWS) * wide, wide)
        controls = zero + np.abs(shares) * (np.where(wide < 0, below, above) - zero)
        for reach, steps in [*zip(_REACHES, near, strict=True), (0.0, near[0])]:
            values = self._hamiltonian(known | dict(zip(self.box.names, controls, strict=True)), local)
            values = np.broadcast_to(values, controls.shape[1:])
            best = np.take_along_axis(controls, values.argmax(axis=0)[None, None], axis=1)
            around = np.clip(best + reach * steps * np.abs(best - zero), low, high)
            controls = np.concatenate([best, around], axis=1)
        return values.max(axis=0), best[:, 0]

    def _hamiltonian(self, scope: Mapping[str, Numeric], differences: Array) -> Array:
        """Minus infinity where the controls are not allowed, or lead off the grid."""
        total = self.reward.fold(scope)
        for formula, volatility, local in zip(self.drifts, self.volatilities, differences, strict=True):
            drift, variance = formula.fold(scope), volatility.fold(scope) ** 2
            rises = drift > 0
            total = total + np.where(drift == 0, 0.0, drift * np.where(rises, local[ABOVE], local[BELOW]))
            if np.any(variance):
                upwinding = np.abs(drift) / np.where(rises, local[PER_ABOVE], local[PER_BELOW])
                variance = np.where(np.isnan(local[CENTRE]), variance, np.maximum(variance - upwinding, 0))
                total = total + variance * local[CURVATURE]
        return np.where(np.isfinite(total), total, -np.inf)
