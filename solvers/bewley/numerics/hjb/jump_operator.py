"""The jump operator of a control problem: Poisson jumps, and the diagonal steps of correlated noise.

A jump adds rate (v(where it lands) - v) to the HJB equation, with v interpolated linearly. A covariance adds its
product with the cross derivative, by the seven-point stencil (Kushner and Dupuis, 2001). Each term is added to the
reward, so that the search over controls weighs it, and its rates are added to the generator.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from bewley.errors import SolveError
from bewley.numerics.arrays import Array, Numeric
from bewley.numerics.formulas.parser import Formula, parse_formula
from bewley.numerics.formulas.programs import Surface
from bewley.numerics.grids.axes import bracket
from bewley.numerics.grids.mesh import Mesh
from bewley.numerics.grids.values import Value
from bewley.numerics.hjb.tables import NO_SURFACE, SURFACE, VALUE, Equations
from bewley.numerics.markov.jumps import Jumps

# The cross derivative, from the corners that a positive covariance moves to, and from the other two.
_CROSS_DERIVATIVES = {1: " cross derivative with", -1: " cross derivative against"}


@dataclass
class JumpOperator:
    equations: Equations
    mesh: Mesh

    def __post_init__(self) -> None:
        self._nodes = np.arange(np.prod(self.mesh.shape)).reshape(self.mesh.shape)

    def gains(self) -> list[Formula]:
        """The terms that the operator adds to the reward."""
        found, nothing = [], parse_formula(0.0)
        for jump in self.equations.jumps:
            landed = Formula.applying("read", Formula.of(SURFACE), *[*jump.to, nothing][:2])
            found.append(jump.rate * (landed - Formula.of(VALUE)))
        if covariance := self.equations.covariance:
            for side, name in zip(("max", "min"), _CROSS_DERIVATIVES.values(), strict=True):
                found.append(Formula.applying(side, covariance, nothing) * Formula.of(name))
        return found

    def known(self, value: Value) -> dict[str, Any]:
        """The further names that the `gains` read: arrays, and the function that interpolates the value."""

        def read(*places: Numeric) -> Numeric:
            return sum(weight * value[0].flat[nodes] for nodes, weight in self._corners(places))

        crosses: dict[str, Numeric] = dict.fromkeys(_CROSS_DERIVATIVES.values(), 0.0)
        for ways, corner, sides, weight in self._quadrants() if self.equations.covariance else ():
            rises = [
                (part.flat[corner] - part.flat[sides[0]]) - (part.flat[sides[1]] - part) for part in value
            ]
            crosses[_CROSS_DERIVATIVES[ways]] += ways * weight * sum(rises)
        return {SURFACE: read, **crosses}

    def surface(self, value: Value) -> Surface:
        if not self.equations.jumps:
            return NO_SURFACE
        first, *others = self.mesh.axes.values()
        if others:
            return value[0], first, others[0]
        return value[0][:, None].repeat(2, axis=1), first, NO_SURFACE[2]

    def _corners(self, places: Sequence[Numeric]) -> Iterator[tuple[np.ndarray, Numeric]]:
        """The flat nodes around those places, and their weights."""
        axes = self.mesh.axes.values()
        cells = [bracket(nodes, np.asarray(x)) for nodes, x in zip(axes, places, strict=False)]
        for ups in product((0, 1), repeat=len(cells)):
            index = [below + up for (below, _), up in zip(cells, ups, strict=True)]
            weight = math.prod(above if up else 1 - above for (_, above), up in zip(cells, ups, strict=True))
            yield self._nodes[(*index, np.arange(self.mesh.shape[-1]))], weight

    def _quadrants(self) -> Iterator[tuple[int, np.ndarray, list[np.ndarray], Array]]:
        """For each diagonal step: its sign, its node, the two beside it, and 1/2 over its area, or 0 outside."""
        x, y = self.mesh.axes.values()
        i, j = (np.arange(count) for count in self.mesh.shape[:2])
        for way_x, way_y in product((-1, 1), repeat=2):
            to_i, to_j = (i + way_x).clip(0, len(x) - 1), (j + way_y).clip(0, len(y) - 1)
            area = np.abs(np.outer(x[to_i] - x, y[to_j] - y))[..., None]
            weight = np.divide(0.5, area, out=np.zeros_like(area), where=area > 0)
            yield way_x * way_y, self._nodes[to_i][:, to_j], [self._nodes[to_i], self._nodes[:, to_j]], weight

    def matrix(self, chosen: Mapping[str, Numeric]) -> Jumps:
        """Their part of the generator, where the states, the parameters and the controls are as `chosen`."""
        moves: list[tuple[np.ndarray, Numeric]] = []
        for index, jump in enumerate(self.equations.jumps):
            rate = np.full(self.mesh.shape, jump.rate.fold(chosen))
            if not (rate >= 0).all():
                place = self.mesh.place(int(rate.argmin()))
                message = f"is {rate.min():.6g} at {place}, but cannot be negative."
                raise SolveError.at(("jumps", index, "rate"), message)
            moves += [(to, rate * weight) for to, weight in self._corners([x.fold(chosen) for x in jump.to])]
        for ways, corner, sides, weight in self._quadrants() if self.equations.covariance else ():
            assert self.equations.covariance
            rate = np.maximum(ways * self.equations.covariance.fold(chosen), 0) * weight
            moves += [(corner, rate), (sides[0], -rate), (sides[1], -rate)]
        columns, rates = (
            np.ravel([np.broadcast_to(x, self.mesh.shape) for x in each]) for each in zip(*moves, strict=True)
        )
        return Jumps(np.tile(self._nodes.ravel(), len(moves)), columns, rates)
