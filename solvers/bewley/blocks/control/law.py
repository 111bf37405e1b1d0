"""The states of a control problem as they move in continuous time."""

from collections.abc import Mapping

import numpy as np

from bewley.numerics.arrays import Array, Numeric
from bewley.numerics.grids.mesh import Mesh
from bewley.numerics.markov.simulation import JumpLaw, Law
from bewley.specs.control import ControlSpec


def controlled(
    spec: ControlSpec, mesh: Mesh, columns: Mapping[str, Array], time: Mapping[str, Numeric] | None = None
) -> Law:
    """The spec's formulas at the controls and claims in `columns`, by node, and at that `time`: a date or an age.

    It has the spec's jumps if they are plain. Other moves are left to `Rules`.
    """
    known = {**spec.parameters, **(time or {}), **mesh.variables()}
    known |= {name: columns[name] for name in (*spec.controls, *spec.claims)}

    def at(source: float | str) -> Array:
        return np.broadcast_to(spec.formula(source).fold(known), mesh.shape)

    return Law(
        mesh,
        [columns[f"drift_{name}"] for name in spec.states],
        [at(state.volatility) for state in spec.states.values()],
        at(spec.correlation or 0.0),
        [
            JumpLaw(at(jump.rate or 0.0), [at(jump.to.get(name, name)) for name in spec.states])
            for jump in (spec.jumps if spec.has_only_plain_jumps else ())
        ],
    )
