"""Correlated noise: the covariance times the cross derivative, by the seven-point stencil (Kushner and Dupuis, 2001).

The term is added to the reward, so that the search over controls weighs it, and its diagonal steps to the generator.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import product

import numpy as np

from bewley.numerics.arrays import Array, Indices, Numeric
from bewley.numerics.formulas.parser import Formula
from bewley.numerics.grids.mesh import Mesh
from bewley.numerics.grids.values import Value
from bewley.numerics.markov.jumps import Jumps

# The cross derivative, from the corners that a positive covariance moves to, and from the other two.
_NAMES = {1: " cross derivative with", -1: " cross derivative against"}


@dataclass
class CrossDerivative:
    covariance: Formula
    mesh: Mesh

    def __post_init__(self) -> None:
        self._nodes = np.arange(np.prod(self.mesh.shape)).reshape(self.mesh.shape)

    def terms(self) -> list[Formula]:
        """What it adds to the reward."""
        return [
            Formula.applying(side, self.covariance, Formula.number(0)) * Formula.of(name)
            for side, name in zip(("max", "min"), _NAMES.values(), strict=True)
        ]

    def known(self, value: Value) -> dict[str, Numeric]:
        """The further names that the `terms` read."""
        crosses: dict[str, Numeric] = dict.fromkeys(_NAMES.values(), 0.0)
        for ways, corner, sides, weight in self._quadrants():
            rises = [
                (part.flat[corner] - part.flat[sides[0]]) - (part.flat[sides[1]] - part) for part in value
            ]
            crosses[_NAMES[ways]] += ways * weight * sum(rises)
        return crosses

    def _quadrants(self) -> Iterator[tuple[int, Indices, list[Indices], Array]]:
        """For each diagonal step: its sign, its node, the two beside it, and 1/2 over its area, or 0 outside."""
        (x, y), (i, j, state) = self.mesh.axes.values(), np.ix_(*map(range, self.mesh.shape))
        for way_x, way_y in product((-1, 1), repeat=2):
            to_i, to_j = (i + way_x).clip(*self.mesh.ends[0]), (j + way_y).clip(*self.mesh.ends[1])
            area = np.abs((x[to_i] - x[i]) * (y[to_j] - y[j])) * self.mesh.is_inside
            weight = np.divide(0.5, area, out=np.zeros_like(area), where=area > 0)
            sides = [self._nodes[to_i, j, state], self._nodes[i, to_j, state]]
            yield way_x * way_y, self._nodes[to_i, to_j, state], sides, weight

    def steps(self, chosen: Mapping[str, Numeric]) -> Jumps:
        """Its part of the generator, where the states, the parameters and the controls are as `chosen`."""
        targets, rates = [], []
        for ways, corner, sides, weight in self._quadrants():
            rate = np.maximum(ways * self.covariance.fold(chosen), 0) * weight
            targets += [corner, *sides]
            rates += [rate, -rate, -rate]
        return Jumps(np.tile(self._nodes.ravel(), len(targets)), np.ravel(targets), np.ravel(rates))
