"""The policy of an agent with moves. Arrays are by flat node unless they say otherwise."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

from bewley.numerics.arrays import Array, Flags, Indices
from bewley.numerics.grids.values import Value
from bewley.numerics.hjb.borders import Crossing
from bewley.numerics.hjb.control import Waiting
from bewley.numerics.hjb.moves import Made, Outcome
from bewley.numerics.hjb.problem import Policy
from bewley.numerics.markov.generators import Factors, Generator
from bewley.numerics.markov.jumps import JumpGenerator


class Entrants(NamedTuple):
    births: Array
    """By node. It sums to 1."""
    rate: float | None
    """Without one, each leaver is replaced."""


@dataclass(slots=True)
class Decision:
    """What policy iteration chose at one value."""

    value: Value
    waiting: Waiting
    """Its residual includes the moves at rates, and the value's change in time."""
    change: Array | float
    """That change."""
    discount: float
    """rho, plus one over the step in time."""
    outcomes: list[Outcome]
    gains: Array
    """(move, node). An instant option has minus infinity where it is not allowed."""
    rates: dict[int, Array]
    """At which each move that has a rate is made."""
    others: Array
    """The rate of leaving a node other than by a step."""
    crossings: list[Crossing]
    taken: Indices
    """As `choose_to_act` gives it."""
    options: list[int]
    """The instant options among the moves, which `taken` counts."""


@dataclass(slots=True)
class MovesPolicy(Policy):
    decision: Decision = field(kw_only=True)
    made: list[Made] = field(default_factory=list, kw_only=True)
    """All the moves of the `generator`."""
    waits: Array = field(kw_only=True)
    """With the mesh's shape, the share of each node's cell in which agents wait."""

    @property
    def moving(self) -> JumpGenerator:
        """The `generator`, as what it is once the policy is completed."""
        assert isinstance(self.generator, JumpGenerator)
        return self.generator

    @property
    def waiting(self) -> Flags | bool:
        return self.moving.is_instant is None or ~self.moving.is_instant

    @property
    def on_nodes(self) -> JumpGenerator:
        """The `scheme`: the motion with its thresholds on nodes."""
        assert isinstance(self.scheme, LazyScheme)
        return self.scheme.generator

    @property
    def drifting(self) -> Generator:
        return self.moving.local


@dataclass
class LazyScheme:
    """The matrix of an improvement, which the last one of a solve never needs."""

    assembled: Callable[[], JumpGenerator]
    is_instant: Flags | None

    @cached_property
    def generator(self) -> JumpGenerator:
        return self.assembled()

    def factorise(self, shift: float, slack: float = 0.0) -> Factors:
        return self.generator.factorise(shift, slack)

    def fastest_rate(self) -> float:
        return self.generator.fastest_rate()
