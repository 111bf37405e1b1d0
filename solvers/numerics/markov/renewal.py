"""Agents who leave and are replaced, as by death and birth, or by resetting a price."""

from dataclasses import dataclass, field

import numpy as np

from solvers.numerics.arrays import Array
from solvers.numerics.markov.generators import Factors, Generator, LineGenerator

_NEVER = 1e-40


@dataclass
class RenewingGenerator(LineGenerator):
    """Those who go `away` come back distributed as `births`."""

    births: Array = field(kw_only=True)

    @property
    def _leaving(self) -> Array:
        assert self.away is not None
        return self.away

    def factorise(self, shift: float) -> Factors:
        return _RenewingFactors(LineGenerator.factorise(self, shift), self._leaving, self.births, shift)

    def inflow(self, mass: Array) -> Array:
        leaving = self._leaving * mass
        net: Array = LineGenerator.inflow(self, mass) - leaving + leaving.sum() * self.births
        return net

    def expected_change(self, function: Array) -> Array:
        change: Array = self._leaving * (np.vdot(self.births, function) - function)
        return change + LineGenerator.expected_change(self, function)

    def reach(self, mass: Array) -> tuple[Generator, int]:
        nodes = LineGenerator.reach(self, mass + self.births)[1]
        down, up, away, births = (x[:nodes] for x in (self.down, self.up, self._leaving, self.births))
        return RenewingGenerator(down, up, self.chain, away, births=births), nodes

    def fastest_rate(self) -> float:
        return LineGenerator.fastest_rate(self) + float(self._leaving.max())

    def long_run(self, start: Array, rho: float) -> Array:
        """In proportion to the time that the newborn spend at each node."""
        stay = LineGenerator.factorise(self, _NEVER * rho).solve_transposed(self.births)
        stay /= stay.sum()
        return stay

    @property
    def classes(self) -> np.ndarray:
        return np.where(self.long_run(self.births, 1.0) > 0, 0, -1)


@dataclass
class _RenewingFactors:
    """The returns are a change of rank one (Sherman and Morrison), here without a subtraction."""

    factors: Factors
    away: Array
    births: Array
    shift: float

    def solve(self, right: Array) -> Array:
        x, lost = self.factors.solve(right), self.factors.solve(np.full(right.shape, self.shift))
        return x + self.factors.solve(self.away) * float(np.vdot(self.births, x) / np.vdot(self.births, lost))

    def solve_transposed(self, right: Array) -> Array:
        x, born = self.factors.solve_transposed(right), self.factors.solve_transposed(self.births)
        return x + born * float(np.vdot(self.away, x) / (self.shift * born.sum()))
