"""A spec's initial distribution, as masses on a grid."""

import numpy as np

from bewley.errors import SolveError
from bewley.numerics.arrays import Array
from bewley.numerics.grids.axes import cell_widths, spread
from bewley.numerics.grids.mesh import Mesh
from bewley.specs.distributions import Mass, Point, Uniform, matching_levels

# A smaller mass is rounding.
_ROUNDING = 1e-9


def mass_on(given: Uniform | Point | Mass, mesh: Mesh) -> Array:
    """Probabilities of the shape `mesh.shape`. A `Mass` must have that shape already."""
    if isinstance(given, Point):
        count = len(mesh.regimes) or 1
        regime = mesh.regimes.index(given.regime) if given.regime else 0
        levels, stationary = mesh.chain.levels[::count], mesh.chain.stationary[::count]
        mass = np.zeros(mesh.shape[-1])
        mass[regime::count] = states_at(given.at["z"], levels) if "z" in given.at else stationary
        for name, nodes in reversed(mesh.axes.items()):
            mass = np.multiply.outer(lottery(given.at[name], nodes), mass)
        return _within_bounds(mass, mesh)
    if isinstance(given, Mass):
        mass = _within_bounds(np.array(given.mass).reshape(mesh.shape), mesh)
    else:
        mass = np.ones(mesh.shape[-1])
        for nodes in reversed(mesh.axes.values()):
            mass = np.multiply.outer(cell_widths(nodes), mass)
        mass *= mesh.is_inside
    return mass / float(mass.sum())


def _within_bounds(mass: Array, mesh: Mesh) -> Array:
    if mesh.chain.bounds and (outside := mass * ~mesh.is_inside).max() > _ROUNDING:
        message = f"puts agents at {mesh.place(int(outside.argmax()))}, which is beyond that regime's bounds."
        raise SolveError.at("initial_distribution", message)
    return mass


def lottery(point: float, nodes: Array) -> Array:
    """The chances of the two nodes around the `point` that keep its mean (Young, 2010)."""
    return spread(np.ones(1), np.array([point]), nodes)


def states_at(z: float, levels: Array) -> Array:
    matches = matching_levels(levels, z)
    return matches / matches.sum() if matches.any() else lottery(z, levels)
