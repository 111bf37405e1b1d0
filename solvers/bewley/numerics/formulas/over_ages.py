"""Formulas that read `age`, averaged over each step of age.

Read at one age in a step, the mean of `age >= 45` would move in stairs with that threshold, and would be off by up to a
step. So steps are cut into pieces where a comparison of ages changes, and a formula is read in the middle of each.
"""

from collections.abc import Iterable, Mapping
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from bewley.numerics.arrays import Array, Numeric
from bewley.numerics.formulas.breaks import breaks_in
from bewley.numerics.formulas.parser import Formula

# A cut within this share of a life of a step's edge is on that edge.
_ROUNDING = 1e-12


class Pieces(NamedTuple):
    """The parts of all steps, in order of age."""

    ages: Array
    """In the middle of each."""
    steps: np.ndarray
    """The index of the step in which each lies."""
    shares: Array
    """Of that step."""

    @classmethod
    def of(cls, edges: Array, cuts: Iterable[float]) -> "Pieces":
        """Of the steps between those `edges`."""
        inner = [
            x for x in cuts if edges[0] < x < edges[-1] and np.abs(edges - x).min() > _ROUNDING * edges[-1]
        ]
        ends = np.union1d(edges, inner) if inner else edges
        middles = (ends[1:] + ends[:-1]) / 2
        steps = edges.searchsorted(middles) - 1
        return cls(middles, steps, np.diff(ends) / np.diff(edges)[steps])

    @property
    def are_whole(self) -> bool:
        return bool(self.steps[-1] == len(self.steps) - 1)

    def spread(self, by_step: Array) -> Array:
        """An array whose first axis is the step, by piece."""
        return by_step if self.are_whole else by_step[self.steps]

    def averaged(self, by_piece: Array) -> Array:
        """An array whose first axis is the piece, by step."""
        if self.are_whole:
            return by_piece
        is_first = np.diff(self.steps, prepend=-1) > 0
        found = by_piece[is_first]
        for piece in np.flatnonzero(~is_first):
            first = self.steps.searchsorted(self.steps[piece])
            found[self.steps[piece]] += self.shares[piece] * (by_piece[piece] - by_piece[first])
        return found


def age_thresholds(formula: Formula, known: Mapping[str, Numeric], length: float) -> tuple[float, ...]:
    """The ages in a life of that `length` at which a comparison of nothing but age and what is `known` changes.

    That is numbers, and arrays by exogenous state.
    """
    if "age" not in formula.compared:
        return ()
    read = {name: known[name] for name in sorted(formula.compared) if name in known}
    return _thresholds(formula, tuple((name, (*np.ravel(x),)) for name, x in read.items()), length)


@lru_cache(maxsize=256)
def _thresholds(
    formula: Formula, known: tuple[tuple[str, tuple[float, ...]], ...], length: float
) -> tuple[float, ...]:
    return breaks_in(formula, "age", length, {name: np.array(x) for name, x in known})
