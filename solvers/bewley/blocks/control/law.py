"""The states of a control problem as they move in continuous time."""

from collections.abc import Mapping

import numpy as np

from bewley.numerics.arrays import Array
from bewley.numerics.grids.mesh import Mesh
from bewley.numerics.markov.simulation import JumpLaw, Law
from bewley.specs.base import evaluate
from bewley.specs.control import ControlSpec


def controlled(spec: ControlSpec, mesh: Mesh, columns: Mapping[str, Array], date: float | None = None) -> Law:
    """The spec's formulas at the controls in `columns`, by node; with a horizon, at that `date`."""
    parameters = spec.parameters | ({} if date is None else {"t": date})
    known = mesh.variables() | {name: columns[name] for name in spec.controls}

    def at(source: float | str, path: str) -> Array:
        return np.broadcast_to(evaluate(source, path, parameters, **known), mesh.shape)

    return Law(
        mesh,
        [columns[f"drift_{name}"] for name in spec.states],
        [at(state.volatility, f"states.{name}.volatility") for name, state in spec.states.items()],
        at(spec.correlation or 0.0, "correlation"),
        [
            JumpLaw(
                at(jump.rate or 0.0, f"jumps.{k}.rate"),
                [at(jump.to.get(name, name), f"jumps.{k}.to.{name}") for name in spec.states],
            )
            for k, jump in enumerate(spec.jumps or ())
        ],
    )
