"""Where agents land when news at t = 0 changes their wealth at once."""

import itertools
from collections.abc import Callable, Mapping, Sequence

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
        for (name, nodes), ends in zip(target.axes.items(), target.ends, strict=True):
            below, weight = bracket(nodes, self._places[name].clip(*nodes[ends]))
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
        """The mass that lands beneath its regime's lowest node on some axis."""
        is_below = [
            self._places[name] < x[first] - _ROUNDING * (x[-1] - x[0])
            for (name, x), first in zip(self._target.axes.items(), self._target.ends[:, 0], strict=True)
        ]
        return float(mass[np.any(is_below, axis=0)].sum())

    def require_repayable(self, mass: Array, field_of: Callable[[str], str]) -> None:
        """Refuse a borrowing limit that jumps past anyone's debt. `field_of` names the limit of an axis."""
        for axis, (name, nodes) in enumerate(self._target.axes.items()):
            old, new = self._source.axes[name][self._source.ends[axis, 0]], nodes[self._target.ends[axis, 0]]
            is_caught = (new > old) & (self._places[name] < new - _ROUNDING * (nodes[-1] - nodes[0]))
            if (caught := float(mass[is_caught].sum())) > _ROUNDING:
                message = (
                    f"at t = 0 it jumps to {new[(new - old).argmax()]:g}, and a mass of {caught:.3g} owes more, which "
                    "cannot be repaid at once. Let it tighten over time, with a shock that starts at the old limit."
                )
                raise SolveError.at(field_of(name), message, "no_solution")


class Staying(Landing):
    """Everyone stays on the same node, which stays where it is."""

    def __init__(self) -> None:
        pass

    def moved(self, mass: Array) -> Array:
        return mass

    def read(self, array: Array) -> Array:
        return array

    def below(self, mass: Array) -> float:
        return 0.0

    def require_repayable(self, mass: Array, field_of: Callable[[str], str]) -> None:
        pass


class LandingByAge(Landing):
    """A landing for each age, between meshes that may differ by age. Its arrays have age as their first axis."""

    def __init__(self, sources: Sequence[Mesh], targets: Sequence[Mesh], places: Mapping[str, Array]) -> None:
        shape = (len(sources), *sources[0].shape)
        self._places = {name: np.broadcast_to(x, shape) for name, x in places.items()}
        self._by_age = [
            Landing(source, target, {name: x[age] for name, x in self._places.items()})
            for age, (source, target) in enumerate(zip(sources, targets, strict=True))
        ]

    def moved(self, mass: Array) -> Array:
        return np.array([each.moved(row) for each, row in zip(self._by_age, mass, strict=True)])

    def read(self, array: Array) -> Array:
        return np.array([each.read(row) for each, row in zip(self._by_age, array, strict=True)])

    def below(self, mass: Array) -> float:
        return sum(each.below(row) for each, row in zip(self._by_age, mass, strict=True))

    def require_repayable(self, mass: Array, field_of: Callable[[str], str]) -> None:
        """Refuse debts beyond the natural limit of any age."""
        for each, row in zip(self._by_age, mass, strict=True):
            name, nodes = next(iter(each._target.axes.items()))
            require_solvent(row, each._places[name], nodes[0], "task")


def require_solvent(mass: Array, wealth: Array, limit: float, field: str) -> None:
    """Refuse the `field` if mass has `wealth` below a natural `limit`, by more than the cell that holds the limit."""
    if mass[:-1][wealth[1:] < limit].sum() > _ROUNDING * mass.sum():
        message = (
            f"some start with less wealth than {limit:.6g}, from which the lowest income could not get by."
        )
        raise SolveError.at(field, message, "no_solution")
