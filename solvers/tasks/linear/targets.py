"""The nodes at which saving stops, to first order.

On a grid, whoever reaches a target wealth stays at its node after a tiny shock, and spends all that the shock brings.
In the continuum they respond as their neighbours do. Where income is persistent, much of all wealth can lie there.
"""

from dataclasses import replace

import numpy as np

from solvers.economies.model import State
from solvers.numerics.arrays import Array
from solvers.numerics.hjb.solver import Policy

# Toward a target the drift falls in a line, so to less than this share over its last nodes. Toward a kink, where
# people really do stay, it falls as a square root.
_REACH, _LINEAR = 5, 0.33


class Targets:
    """Their flat `nodes`, each with two on one side from which its response is extrapolated."""

    def __init__(self, rest: State, *, is_wanted: bool = True) -> None:
        self._rest, self._shape = rest, rest.mass.shape
        found = [self._along(axis) for axis in range(len(rest.mesh.axes))]
        nodes, near, far, weights = (np.concatenate(each) for each in zip(*found, strict=True))
        first = np.unique(nodes, return_index=True)[1][: None if is_wanted else 0]
        self.nodes, self._near, self._far, self._weights = (x[first] for x in (nodes, near, far, weights))

    def _along(self, axis: int) -> tuple[np.ndarray, ...]:
        rest, x = self._rest, list(self._rest.mesh.axes.values())[axis]
        down, up = (rates.swapaxes(0, axis) for rates in rest.policy.generator.moves(axis))
        index, last = np.arange(len(x)).reshape(-1, *[1] * (down.ndim - 1)), len(x) - 1
        is_still = down + up == 0
        i, *others = (is_still & (rest.mass.swapaxes(0, axis) > 1e-12) & (x != 0)[index]).nonzero()
        below = np.maximum.accumulate(np.where(is_still, 0, index), axis=0)[i, *others]
        above = np.minimum.accumulate(np.where(is_still, last, index)[::-1], axis=0)[::-1][i, *others]
        steps = np.diff(x)
        low = np.maximum(below - _REACH, 0)
        high = np.minimum(above + _REACH, last)

        def rise(k: np.ndarray) -> Array:
            return np.asarray(up[k, *others] * steps[np.minimum(k, last - 1)])

        def fall(k: np.ndarray) -> Array:
            return np.asarray(down[k, *others] * steps[k - 1])

        is_target = (rise(below) > 0) & (fall(above) > 0)
        is_target &= (rise(below) < _LINEAR * rise(low)) | (fall(above) < _LINEAR * fall(high))
        # The nearest nodes share the target's error, and beyond it there may be no mass for the expansion to fit.
        mass = rest.mass.swapaxes(0, axis)
        is_below = mass[below, *others] >= mass[above, *others]
        near, far = (np.where(is_below, below - k, above + k) for k in (1, 4))
        is_target &= (far > 0) & (far < last)
        # Whoever moves funds between two assets there puts a shock into that flow, and has no such bias.
        is_moving = (rest.policy.controls.get("deposit", 0 * rest.mass) != 0).swapaxes(0, axis)
        is_target &= ~(is_moving[i, *others] | is_moving[far.clip(0, last), *others])
        flat = np.arange(rest.mass.size).reshape(self._shape).swapaxes(0, axis)
        i, near, far, *others = (k[is_target] for k in (i, near, far, *others))
        return *(flat[k, *others] for k in (i, near, far)), (x[i] - x[near]) / (x[far] - x[near])

    def _lack(self, change: Array) -> Array:
        """What a change at the targets lacks, beside that of their neighbours."""
        flat = change.ravel()
        return np.asarray(
            (1 - self._weights) * flat[self._near] + self._weights * flat[self._far] - flat[self.nodes]
        )

    def bridged(self, change: Array) -> Array:
        """A change by node, with the neighbours' at the targets."""
        found = change.copy()
        found.flat[self.nodes] += self._lack(change)
        return found

    def policy(self, moved: Policy) -> Policy:
        if not self.nodes.size:
            return moved
        old = self._rest.policy.controls
        return replace(
            moved,
            controls={name: old[name] + self.bridged(x - old[name]) for name, x in moved.controls.items()},
        )

    def inflow(self, drifts: list[Array]) -> Array:
        """What bridging these changes in each asset's drift adds to the flow of mass, by flat node."""
        flow = np.zeros(self._rest.mass.size)
        place = np.array(np.unravel_index(self.nodes, self._shape))
        for axis, (x, drift) in enumerate(zip(self._rest.mesh.axes.values(), drifts, strict=True)):
            sides = [np.clip(place[axis] + way, 0, len(x) - 1) for way in (-1, 1)]
            flux = self._rest.mass.flat[self.nodes] * self._lack(drift) / (x[sides[1]] - x[sides[0]])
            stride = int(np.prod(self._shape[axis + 1 :]))
            for sign, side in zip((-1, 1), sides, strict=True):
                np.add.at(flow, self.nodes + (side - place[axis]) * stride, sign * flux)
        return flow
