"""The nodes on which an economy is solved."""

import math
from copy import copy
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from bewley.numerics.arrays import Array, Flags
from bewley.numerics.grids.axes import spread
from bewley.numerics.grids.bounds import followed, nearest_nodes
from bewley.numerics.markov.chains import Chain

# With fewer nodes than this, in all or along an axis, a coarser mesh could not say where a kink lies.
_FEWEST_NODES, _FEWEST_ALONG_AXIS = 100, 9


def every_fourth(rows: Array) -> Array:
    """With the last: the rows that a `Mesh.coarsened` keeps."""
    return np.concatenate([rows[:-1:4], rows[-1:]])


@dataclass(slots=True, eq=False)
class Mesh:
    """The grid of an agent's states: the nodes of each controlled state, and the chain of the exogenous one.

    Values, policies and distributions have the `shape` (nodes of the first axis, ..., states of the chain), in C order.
    A "flat node" is an index into such an array's memory.

    Attributes:
        axes: each controlled state's name, and its rising nodes.
        first_axis: the nodes of the first of those, such as wealth.
        first_by_node: the same, repeated to the mesh's shape.
        mean_z: the mean level of the exogenous state.
    """

    axes: dict[str, Array]
    chain: Chain
    pace: float = 1.0
    """Of a finite life's steps, as a share of those in the spec."""
    shape: tuple[int, ...] = field(init=False)
    first_axis: Array = field(init=False)
    per_step: Array = field(init=False)
    """One over the first axis's step below each node, flat, with zeros for the steps beyond both ends."""
    first_by_node: Array = field(init=False)
    mean_z: float = field(init=False)
    _ends: NDArray[np.int64] | None = field(init=False, default=None)
    _variables: dict[str, Array] | None = field(init=False, default=None)

    def __post_init__(self) -> None:
        self.shape = (*map(len, self.axes.values()), len(self.chain.levels))
        self.first_axis = nodes = next(iter(self.axes.values()))
        inverse = np.zeros(len(nodes) + 1)
        inverse[1:-1] = 1 / (nodes[1:] - nodes[:-1])
        self.per_step = inverse.repeat(math.prod(self.shape[1:]))
        self.first_by_node = nodes.repeat(math.prod(self.shape[1:])).reshape(self.shape)
        self.mean_z = self.chain.mean

    @property
    def regimes(self) -> tuple[str, ...]:
        return self.chain.regimes

    @property
    def ends(self) -> NDArray[np.int64]:
        """(axis, 2, state): the first and the last node within the bounds of that state's regime."""
        if self._ends is None:
            self._ends = np.zeros((len(self.axes), 2, self.shape[-1]), np.int64)
            for own, (name, nodes) in zip(self._ends, self.axes.items(), strict=True):
                own[1] = len(nodes) - 1
                if name in self.chain.bounds:
                    by_regime = nearest_nodes(nodes, self.chain.bounds[name])
                    own.reshape(2, -1, len(self.regimes))[:] = by_regime[:, None]
        return self._ends

    @property
    def is_inside(self) -> Flags:
        """By node, whether it is within its regime's bounds."""
        is_inside = np.ones(self.shape, bool)
        for axis, (first, last) in enumerate(self.ends) if self.chain.bounds else ():
            index = np.arange(self.shape[axis]).reshape(-1, *[1] * (len(self.axes) - axis))
            is_inside &= (first <= index) & (index <= last)
        return is_inside

    def with_chain(self, chain: Chain) -> "Mesh":
        mesh = copy(self)
        mesh.chain, mesh.mean_z, mesh._ends, mesh._variables = chain, chain.mean, None, None
        return mesh

    def following(self, bounds: list[Array], chain: Chain) -> "Mesh":
        """The mesh whose nodes have moved with the `bounds` of its first axes, each (min and max, regime)."""
        axes = dict(self.axes)
        for (name, nodes), ends, new in zip(self.axes.items(), self.ends, bounds, strict=False):
            axes[name] = followed(nodes, nodes[ends[:, : new.shape[1]]], new)
        return Mesh(axes, chain, self.pace)

    def paired(self, other: "Mesh") -> tuple[list[Array], list[Array]]:
        """The nodes of each axis, then of each factor of the chain, here and in `other`.

        Factors with as many states match state by state.
        """
        levels = [
            own if len(own) == len(its) else its
            for own, its in zip(self.chain.axes, other.chain.axes, strict=True)
        ]
        return [*self.axes.values(), *self.chain.axes], [*other.axes.values(), *levels]

    def by_factor(self, array: Array) -> Array:
        """`array` with an axis for each factor of the chain, in place of its last."""
        return array.reshape(*array.shape[:-1], *map(len, self.chain.axes))

    def coarsened(self) -> "Mesh | None":
        """Every fourth node and each regime's bounds, unless the mesh is small."""
        if math.prod(self.shape[:-1]) < _FEWEST_NODES or min(self.shape[:-1]) < _FEWEST_ALONG_AXIS:
            return None
        axes = {name: every_fourth(nodes) for name, nodes in self.axes.items()}
        for name, bounds in self.chain.bounds.items():
            axes[name] = np.union1d(axes[name], bounds)
        return Mesh(axes, self.chain)

    def variables(self) -> dict[str, Array]:
        """Each axis's nodes, and the levels as `z`, shaped to broadcast over the mesh.

        Each regime is 1 in its own states and 0 elsewhere. Beyond a regime's bounds a state counts as on them.
        """
        if self._variables is None:
            self._variables = self._shaped_variables()
        return self._variables.copy()

    def _shaped_variables(self) -> dict[str, Array]:
        nodes, last = self.axes | {"z": self.chain.levels}, len(self.axes)
        found = {
            name: x.reshape(*[1] * k, -1, *[1] * (last - k)) for k, (name, x) in enumerate(nodes.items())
        }
        if self.regimes:
            regime = np.arange(self.shape[-1]).reshape(found["z"].shape) % len(self.regimes)
            found |= {name: (regime == k).astype(float) for k, name in enumerate(self.regimes)}
            for name, (low, high) in self.chain.bounds.items():
                found[name] = found[name].clip(low[regime], high[regime])
        return found

    def states(self) -> list[Array]:
        """The `variables` of the axes alone."""
        return list(self.variables().values())[: len(self.axes)]

    def place(self, node: int) -> str:
        """A flat node's coordinates, for a message."""
        has_z = self.shape[-1] > max(len(self.regimes), 1)
        named = self.axes | ({"z": self.chain.levels} if has_z else {})
        index = np.unravel_index(node, self.shape)
        parts = [f"{name} = {nodes[k]:.6g}" for (name, nodes), k in zip(named.items(), index, strict=False)]
        if self.regimes:
            parts.append(f"regime = {self.regimes[index[-1] % len(self.regimes)]}")
        return ", ".join(parts)

    def received(self, mass: Array, source: "Mesh") -> Array:
        """A distribution on `source`, moved here with its means kept."""
        mass = source.by_factor(mass)
        for index, (old, new) in enumerate(zip(*source.paired(self), strict=True)):
            mass = spread(mass.swapaxes(0, index), old, new).swapaxes(0, index)
        return np.ascontiguousarray(mass).reshape(self.shape)

    def top_mass(self, mass: Array, axis: str) -> float:
        return float(mass.swapaxes(0, list(self.axes).index(axis))[-1].sum())

    def marginal(self, mass: Array, axis: str) -> Array:
        """The distribution along one axis."""
        index = [*self.axes, "z"].index(axis)
        # Products are far faster than NumPy's sums over short or strided axes.
        before = mass.reshape(math.prod(self.shape[:index]), -1)
        rows = (np.ones(len(before)) @ before if index else before).reshape(self.shape[index], -1)
        return rows @ np.ones(rows.shape[1])


def node_velocities(mesh: Mesh, later: Mesh, step: float) -> list[Array | float]:
    """By axis, how fast the nodes move to those a `step` later, shaped to broadcast over the mesh.

    An agent moves among the nodes at its own drift less this.
    """
    velocities: list[Array | float] = []
    for axis, (nodes, moved) in enumerate(zip(mesh.axes.values(), later.axes.values(), strict=True)):
        shape = (-1, *[1] * (len(mesh.axes) - axis))
        velocities.append(0.0 if moved is nodes else ((moved - nodes) / step).reshape(shape))
    return velocities
