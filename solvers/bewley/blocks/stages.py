"""A population whose members pass through stages: the ages of a life, or the dates up to a horizon."""

from typing import NamedTuple

from bewley.numerics.arrays import Array
from bewley.numerics.markov.moves import Move


class Stage(NamedTuple):
    time: float
    mass: Array
    columns: dict[str, Array]
    """The states and the policies. Each broadcasts to the mass."""
    moves: list[Move]
    """To the next stage."""
