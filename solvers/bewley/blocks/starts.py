"""A spec's initial distribution, as masses on a grid."""

import numpy as np

from bewley.numerics.arrays import Array
from bewley.numerics.grids.axes import cell_widths, spread
from bewley.numerics.grids.mesh import Mesh
from bewley.specs.distributions import Mass, Point, Uniform, matching_levels


def mass_on(given: Uniform | Point | Mass, mesh: Mesh) -> Array:
    """Probabilities of the shape `mesh.shape`. A `Mass` must have that shape already."""
    if isinstance(given, Point):
        mass = states_at(given.at["z"], mesh.chain.levels) if "z" in given.at else mesh.chain.stationary
        for name, nodes in reversed(mesh.axes.items()):
            mass = np.multiply.outer(lottery(given.at[name], nodes), mass)
        return mass
    if isinstance(given, Mass):
        mass = np.array(given.mass).reshape(mesh.shape)
    else:
        mass = np.ones(mesh.shape[-1])
        for nodes in reversed(mesh.axes.values()):
            mass = np.multiply.outer(cell_widths(nodes), mass)
    return mass / float(mass.sum())


def lottery(point: float, nodes: Array) -> Array:
    """The chances of the two nodes around the `point` that keep its mean (Young, 2010)."""
    return spread(np.ones(1), np.array([point]), nodes)


def states_at(z: float, levels: Array) -> Array:
    matches = matching_levels(levels, z)
    return matches / matches.sum() if matches.any() else lottery(z, levels)
