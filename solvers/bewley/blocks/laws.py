"""Each model's states as they move in continuous time. A generator has more risk: it moves a node at a time."""

from collections.abc import Mapping

import numpy as np

from bewley.blocks.agent import Behaviour
from bewley.blocks.report import Report
from bewley.numerics.arrays import Array
from bewley.numerics.grids.mesh import Mesh
from bewley.numerics.markov.motion import Jump, Law, drifts_of
from bewley.numerics.markov.renewal import Renewing
from bewley.specs.base import evaluate
from bewley.specs.control import ControlSpec
from bewley.specs.stopping import HopenhaynSpec, MenuCostSpec


def law_at_rest(report: Report, state: Behaviour, columns: Mapping[str, Array]) -> Law:
    """The `columns` are the states and the policies, by node."""
    spec, mesh, generator = report.spec, state.mesh, report.motion(state)
    if isinstance(spec, ControlSpec):
        return controlled(spec, mesh, columns)
    stops, volatilities = None, list[Array]()
    if isinstance(spec, HopenhaynSpec | MenuCostSpec):
        x, stops = columns["x"], columns["stop"] > 0
        if isinstance(spec, HopenhaynSpec):
            drift, volatility = spec.motion(x)
        else:
            drift, volatility = np.full(x.shape, -spec.inflation), np.full(x.shape, spec.volatility)
        drifts, volatilities = [drift], [volatility]
    elif "risky" in columns:
        drifts, volatilities = [columns["saving"]], [spec.asset.volatility * columns["risky"]]
    else:
        plain = zip(mesh.axes, drifts_of(generator, mesh), strict=True)
        drifts = [columns.get(f"drift_{name}", drift) for name, drift in plain]
    if not isinstance(generator, Renewing):
        return Law(mesh, drifts, volatilities)
    assert generator.away is not None
    # Where agents stop, the generator's rate stands for "at once".
    leaving = generator.away if stops is None else float(generator.away.min())
    return Law(mesh, drifts, volatilities, leaving=leaving, stops=stops, births=generator.births)


def controlled(spec: ControlSpec, mesh: Mesh, columns: Mapping[str, Array], date: float | None = None) -> Law:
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
            Jump(
                at(jump.rate, f"jumps.{k}.rate"),
                [at(jump.to.get(name, name), f"jumps.{k}.to.{name}") for name in spec.states],
            )
            for k, jump in enumerate(spec.jumps or ())
        ],
    )
