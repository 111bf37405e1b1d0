"""Generators with exit and entry: agents who die and are born, or who reset a price."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from bewley.numerics.arrays import Array
from bewley.numerics.markov.generators import Factors, Generator
from bewley.numerics.markov.many_axes import ManyAxesGenerator
from bewley.numerics.markov.one_axis import OneAxisGenerator

# As a multiple of rho: a shift that stands for none, and still keeps the matrix regular.
NEVER = 1e-40


class Renewing(ABC):
    """Adds exit and entry to a generator: G - diag(away) + away births'.

    Agents leave at the rate `away`, by node or by state, and come back distributed as `births`, which sums to 1.
    """

    away: Array | None
    births: Array
    _ergodic: Array | None = None

    @property
    @abstractmethod
    def _leaving_for_good(self) -> Generator: ...

    @property
    def _leaving(self) -> Array:
        assert self.away is not None
        return self.away

    def factorise(self, shift: float, slack: float = 0.0) -> Factors:
        factors = self._leaving_for_good.factorise(shift, slack)
        return _RenewingFactors(factors, self._leaving, self.births, shift)

    def inflow(self, mass: Array) -> Array:
        leaving = self._leaving * mass
        net: Array = self._leaving_for_good.inflow(mass) - leaving + leaving.sum() * self.births
        return net

    def expected_change(self, function: Array) -> Array:
        change: Array = self._leaving * (np.vdot(self.births, function) - function)
        return change + self._leaving_for_good.expected_change(function)

    def fastest_rate(self) -> float:
        return self._leaving_for_good.fastest_rate() + float(self._leaving.max())

    def long_run(self, start: Array, rho: float) -> Array:
        """The stationary distribution, which is in proportion to the time that the newborn spend at each node."""
        if self._ergodic is None:
            stay = self._leaving_for_good.factorise(NEVER * rho).solve_transposed(self.births)
            self._ergodic = stay / stay.sum()
        return self._ergodic

    @property
    def classes(self) -> np.ndarray:
        return np.where(self.long_run(self.births, 1.0) > 0, 0, -1)


@dataclass
class RenewingOneAxis(Renewing, OneAxisGenerator):
    births: Array = field(kw_only=True)

    @property
    def _leaving_for_good(self) -> Generator:
        return OneAxisGenerator(self.down, self.up, self.chain, self.away)

    def reach(self, mass: Array) -> tuple[Generator, int]:
        nodes = OneAxisGenerator.reach(self, mass + self.births)[1]
        down, up, away, births = (x[:nodes] for x in (self.down, self.up, self._leaving, self.births))
        return RenewingOneAxis(down, up, self.chain, away, births=births), nodes


@dataclass
class RenewingManyAxes(Renewing, ManyAxesGenerator):
    births: Array = field(kw_only=True)

    @property
    def _leaving_for_good(self) -> Generator:
        return ManyAxesGenerator(self.rates, self.chain, away=self.away)


@dataclass
class _RenewingFactors:
    """Entry changes the matrix by rank one, so the Sherman-Morrison formula solves it, here with no subtraction.

    Where all leave at one rate, the number of entrants is known beforehand, and one solve is enough.
    """

    factors: Factors
    away: Array
    births: Array
    shift: float

    @cached_property
    def _common_rate(self) -> float | None:
        return float(self.away.flat[0]) if np.ptp(self.away) == 0 else None

    def solve(self, right: Array) -> Array:
        x = self.factors.solve(right)
        if self._common_rate is not None:
            return x + float(np.vdot(self.births, x)) * self._common_rate / self.shift
        lost, left = (self.factors.solve(np.full(right.shape, rate)) for rate in (self.shift, self.away))
        return x + left * float(np.vdot(self.births, x) / np.vdot(self.births, lost))

    def solve_transposed(self, right: Array) -> Array:
        if self._common_rate is not None:
            born = self.births * (right.sum() * self._common_rate / self.shift)
            return self.factors.solve_transposed(right + born)
        x, born = (self.factors.solve_transposed(each) for each in (right, self.births))
        return x + born * float((self.away * x).sum() / (self.shift * born.sum()))
