"""Where agents land when news at t = 0 changes their wealth at once."""

import itertools
from collections.abc import Mapping

import numpy as np

from bewley.errors import SolveError
from bewley.numerics.arrays import Array
from bewley.numerics.grids.axes import bracket
from bewley.numerics.grids.mesh import Mesh

# A share of an axis's length, or of the mass, that is only rounding.
_ROUNDING = 1e-9


class Landing:
    """A jump from each node of `source` to the `places` on each axis, split between the nodes of `target`."""

    def __init__(self, source: Mesh, target: Mesh, places: Mapping[str, Array]) -> None:
        self._source, self._target = source, target
        self._places = {
            name: np.broadcast_to(places.get(name, source.variables()[name]), source.shape)
            for name in source.axes
        }
        sides = []
        for name, nodes in target.axes.items():
            below, weight = bracket(nodes, self._places[name])
            sides.append([(below, 1 - weight), (below + 1, weight)])
        states = np.broadcast_to(np.arange(source.shape[-1]), source.shape)
        self._corners = [
            (
                np.ravel_multi_index([*(index for index, _ in corner), states], target.shape),
                np.prod([x for _, x in corner], axis=0),
            )
            for corner in itertools.product(*sides)
        ]

    def moved(self, mass: Array) -> Array:
        """The mass on the target, with its total and its means kept."""
        parts = (
            np.bincount(nodes.ravel(), (weights * mass).ravel(), mass.size)
            for nodes, weights in self._corners
        )
        return np.reshape(sum(parts), self._target.shape)

    def read(self, array: Array) -> Array:
        """An array on the target, as it is where each node of the source lands."""
        return np.asarray(sum(weights * array.ravel()[nodes] for nodes, weights in self._corners))

    def below(self, mass: Array) -> float:
        """The mass that lands beneath the first node of some axis."""
        is_below = [
            self._places[name] < x[0] - _ROUNDING * (x[-1] - x[0]) for name, x in self._target.axes.items()
        ]
        return float(mass[np.any(is_below, axis=0)].sum())

    def require_repayable(self, mass: Array) -> None:
        """Refuse a borrowing limit that jumps past anyone's debt."""
        limit = self._target.first_axis[0]
        if limit > self._source.first_axis[0] and (caught := self.below(mass)) > _ROUNDING:
            message = (
                f"at t = 0 it jumps to {limit:g}, and a mass of {caught:.3g} owes more, which cannot be repaid "
                "at once. Let it tighten over time, with a shock that starts at the old limit."
            )
            raise SolveError.at("borrowing_limit", message, "no_solution")
