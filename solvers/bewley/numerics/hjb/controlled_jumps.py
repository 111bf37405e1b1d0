"""Jumps that the controls steer. Each adds its rate times its gain to the reward, so that the search weighs it."""

from dataclasses import dataclass

import numpy as np

from bewley.numerics.arrays import Array, Indices, Numeric
from bewley.numerics.formulas.parser import Formula
from bewley.numerics.formulas.programs import Surface
from bewley.numerics.grids.landings import landings
from bewley.numerics.grids.mesh import Mesh
from bewley.numerics.grids.values import Value
from bewley.numerics.hjb.moves import Move
from bewley.numerics.hjb.tables import NO_SURFACE, Varying

# A name that no user can type.
_HERE = " value here"


@dataclass
class ValueReader:
    """The `value` as a function of where a jump lands, among the exogenous `states` that it leads to."""

    value: Array
    mesh: Mesh
    states: Indices

    def __call__(self, *places: Numeric) -> Array:
        axes = list(self.mesh.axes.values())
        *own, states = np.broadcast_arrays(*places[: len(axes)], self.states)
        flat = np.nan_to_num(np.reshape(own, (len(axes), -1)))
        found = landings(axes, self.mesh.ends, flat, states.ravel(), (False,) * len(axes))
        return found.expected(self.value).reshape(states.shape)


class ControlledJumps:
    """Those of the `moves` that read a control.

    Attributes:
        terms: what they add to the reward.
    """

    def __init__(self, moves: list[Move], mesh: Mesh) -> None:
        self._mesh = mesh
        self._moves = {k: x for k, x in enumerate(moves) if x.is_controlled or x.has_controlled_rate}
        self.terms = [self._term(index, move) for index, move in self._moves.items()]

    def _term(self, index: int, move: Move) -> Formula:
        formulas, own, zero = move.formulas, Formula.of(f" jump {index}"), Formula.number(0)
        assert formulas.rate
        if not move.is_controlled:
            return formulas.rate * own
        payoff = formulas.payoff.substituted(
            lambda x: Formula.of(f" {index} {x}" if x in move.claims_after else x)
        )
        gain = payoff - Formula.of(_HERE)
        if formulas.to is not None:
            places = [x or Formula.of(name) for name, x in zip(self._mesh.axes, formulas.to, strict=True)]
            gain += Formula.applying("read", own, *[*places, zero, zero][:3])
        term = formulas.rate * gain
        return Formula.applying("where", formulas.when, term, zero) if formulas.when else term

    def known(self, value: Value, gains: Array) -> Varying | None:
        """`gains` is (move, flat node), for the moves whose landing no control steers."""
        if not self._moves:
            return None
        mesh, names, surface = self._mesh, dict[str, object]({_HERE: value[0]}), NO_SURFACE
        for index, move in self._moves.items():
            if move.is_controlled:
                names |= {f" {index} {name}": x for name, x in move.claims_after.items()}
                names[f" jump {index}"], surface = (
                    ValueReader(value[0], mesh, move.states),
                    self._surface(value[0]),
                )
            else:
                gain = np.where(np.isfinite(gains[index]), gains[index], 0.0)
                names[f" jump {index}"] = (move.share * gain).reshape(mesh.shape)
        return Varying(names, surface)

    def _surface(self, value: Array) -> Surface:
        first, second, third, *_ = *self._mesh.axes.values(), *NO_SURFACE[2:]
        value = value[:, None].repeat(2, axis=1) if len(self._mesh.axes) == 1 else value
        return value.reshape(len(first), len(second), -1, value.shape[-1]), first, second, third
