"""The steps of a finite life, and what is chosen in each."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Generic, TypeVar

import numpy as np

from bewley.numerics.arrays import Array
from bewley.numerics.grids.mesh import Mesh
from bewley.numerics.grids.values import Value
from bewley.numerics.markov.forward_steps import ForwardStep


@dataclass(slots=True)
class Stage:
    """The solution of one step of age. A model adds what the step before it must know."""

    mesh: Mesh
    """The nodes of its arrays. They are the block's own, unless a bound moves with age."""
    value: Value
    """At the start of the step."""
    controls: dict[str, Array]
    """The choices, and whatever else is reported by node."""
    moves: Sequence[ForwardStep]
    """In turn, they take the survivors to the nodes of the next stage."""
    error: float
    """The largest residual of its HJB equation, free of units."""


AnyStage = TypeVar("AnyStage", bound=Stage)


class AgedPolicy(Generic[AnyStage]):
    """The `stages` of all ages at one date. Its arrays have age as their first axis."""

    def __init__(self, stages: list[AnyStage], *, is_stationary: bool = False) -> None:
        self.stages, self.is_stationary = stages, is_stationary
        self.error = max(stage.error for stage in stages)
        self._stacked: dict[str, Array] = {}

    @property
    def first(self) -> AnyStage:
        return self.stages[0]

    @property
    def move_count(self) -> int:
        """About how many arrays by node its moves hold."""
        return sum(len(stage.moves) for stage in self.stages)

    def lighten(self) -> bool:
        """Let go of the values after birth and of the moves, if it can. Returns whether it did."""
        return False

    @property
    def meshes(self) -> list[Mesh]:
        return [stage.mesh for stage in self.stages]

    def is_on(self, mesh: Mesh) -> bool:
        """Whether every stage has the nodes of that mesh."""
        return all(each is mesh for each in self.meshes)

    @cached_property
    def value(self) -> Value:
        """Its level alone, of the shape (1, ages, *mesh.shape)."""
        return np.array([[stage.value[0] for stage in self.stages]])

    def control(self, name: str) -> Array:
        if name not in self._stacked:
            self._stacked[name] = np.array([stage.controls[name] for stage in self.stages])
            # The stages share that memory from now on.
            for stage, row in zip(self.stages, self._stacked[name], strict=True):
                stage.controls[name] = row
        return self._stacked[name]

    def nodes(self, axis: str) -> Array:
        """Those of one axis at each age, shaped to broadcast over the mass."""
        if axis not in self._stacked:
            self._stacked[axis] = np.array([stage.mesh.variables()[axis] for stage in self.stages])
        return self._stacked[axis]
