"""Where an agent's instant moves are forced or allowed, whatever the value. Arrays are by flat node."""

from functools import partial
from typing import NamedTuple

import numpy as np

from bewley.numerics.arrays import Flags, Indices
from bewley.numerics.formulas.memo import Memo
from bewley.numerics.formulas.parser import Formula
from bewley.numerics.grids.mesh import Mesh
from bewley.numerics.hjb.borders import Border, borders_of
from bewley.numerics.hjb.moves import Move, MoveFormulas


def passage_to_bounds(mesh: Mesh) -> Move:
    """Nodes outside their regime's bounds pass on to the bound at once."""
    stays = (None,) * len(mesh.axes)
    formulas = MoveFormulas("the bounds", (), False, None, None, None, stays, None, Formula.number(0), {})
    move = Move(formulas, mesh, mesh.variables(), {}, frozenset())
    move.level *= -1
    return move


class InstantMoves(NamedTuple):
    """A move is named by its index among all the agent's moves."""

    options: list[int]
    forced: Indices
    """The first jump that is forced at each node, or -1."""
    may_leave: Flags
    """Whether any can be made."""
    borders: dict[int, Border]
    forced_at: dict[int, Flags]

    @classmethod
    def of(cls, moves: list[Move], mesh: Mesh, memo: Memo) -> "InstantMoves":
        levels = {str(index): move.level for index, move in enumerate(moves) if move.is_instant}
        return memo.reused("instant moves", mesh, levels, levels, partial(cls._found, moves, mesh))

    @classmethod
    def _found(cls, moves: list[Move], mesh: Mesh) -> "InstantMoves":
        instant = [index for index, move in enumerate(moves) if move.is_instant]
        options = [index for index in instant if moves[index].formulas.is_option]
        forced, may_leave = np.full(mesh.first_by_node.size, -1), np.zeros(mesh.first_by_node.size, bool)
        for index in reversed(instant):
            may_leave |= (is_allowed := moves[index].level > 0)
            if index not in options:
                forced[is_allowed] = index
        borders = borders_of({index: moves[index] for index in instant}, mesh)
        forced_at = {index: forced == index for index in instant if index not in options}
        return cls(options, forced, may_leave, borders, forced_at)

    def acting(self, taken: Indices) -> dict[int, Flags]:
        """For each that is made, where. `taken` is as `choose_to_act` gives it."""
        places = self.forced_at | {index: taken == option for option, index in enumerate(self.options)}
        return {index: where for index, where in places.items() if np.count_nonzero(where)}
