"""How long an automatic axis must be to hold the mass."""

import numpy as np

from bewley.engine.refinement.choice import Choice, sizes
from bewley.engine.refinement.levels import ROUGH
from bewley.engine.refinement.other_grids import model_at
from bewley.engine.steady_state.bracketing import Equilibrium, UnclearedError, equilibrate
from bewley.models.model import Model, State
from bewley.models.registry import parts_of
from bewley.runtime.progress import Monitor
from bewley.specs import Spec
from bewley.specs.distributions import Point

_PILOT_STATES = 21
_MAX_WIDENINGS = 10


def open_ended(spec: Spec) -> list[str]:
    return [name for name, axis in spec.axes().items() if axis.high is None]


def _scales(spec: Spec) -> dict[str, tuple[float, float]]:
    """The model's least and first lengths for each axis, stretched to hold the point where agents start."""
    scales = parts_of(spec).report.spans(spec)
    if isinstance(start := spec.start, Point):
        for name, axis in spec.axes().items():
            needed = 1.5 * (start.at[name] - (axis.low or 0))
            scales[name] = max(scales[name][0], needed), max(scales[name][1], needed)
    return scales


def first_spans(spec: Spec) -> dict[str, float]:
    names = open_ended(spec)
    return {name: first for name, (_, first) in _scales(spec).items() if name in names} if names else {}


def most_widenings(spec: Spec) -> int:
    return _MAX_WIDENINGS if len(spec.axes()) == 1 else 4


def pilot(spec: Spec, spans: dict[str, float], widenings: int, *, is_fine: bool = False) -> Model:
    """The model on a cheap grid. Ever longer cells would fatten the tail, and so call for ever more room."""
    axes = len(spec.axes())
    cells = (sizes(axes).pilot_points - 1) * 2 ** (min(widenings + 3 * is_fine, 6) if axes == 1 else is_fine)
    # A rung with a quarter of the cells also takes a quarter of a finite life's steps.
    gridded = Choice.first(
        spec, spans, cells * (4 if spec.has_finite_life else 1) + 1, _PILOT_STATES
    ).applied(spec)
    return model_at(
        gridded, cells / max((axis.size or 0) - 1 for axis in gridded.axes().values()), gridded.chain()
    )


def survey(
    spec: Spec, near: Equilibrium | None, monitor: Monitor
) -> tuple[dict[str, float], Equilibrium | None]:
    """On a cheap grid, widen each open axis until its top is empty; then trim it to where the mass is."""
    if not open_ended(spec):
        return {}, near
    spans, state, is_line = first_spans(spec), None, len(spec.axes()) == 1
    for widenings in range(most_widenings(spec)):
        with monitor.unless_unconverged(), monitor.roughly(ROUGH / 10):
            try:
                near = equilibrate(pilot(spec, spans, widenings), near, monitor)
                state = near.state
            except UnclearedError as error:
                state = error.state
        if state is None or not (wider := widened(spec, spans, state, 4)):
            break
        spans |= wider
        near = near if is_line else None
    return trimmed(spec, state) if state else spans, near


def widened(spec: Spec, spans: dict[str, float], state: State, factor: float) -> dict[str, float]:
    """New spans for the open axes whose top holds mass."""
    mesh, names = state.model.mesh, open_ended(spec)
    mass = state.model.report.widest(state) if names else state.mass
    return {
        name: factor * spans[name]
        for name in names
        if mesh.top_mass(mass, name) > sizes(len(mesh.axes)).empty
    }


def trimmed(spec: Spec, state: State) -> dict[str, float]:
    return {
        name: max(_scales(spec)[name][0], 1.25 * _occupied_span(state, name)) for name in open_ended(spec)
    }


def _occupied_span(state: State, axis: str) -> float:
    mesh = state.model.mesh
    nodes = mesh.axes[axis]
    beyond = mesh.marginal(state.model.report.widest(state), axis)[::-1].cumsum()[::-1]
    return float(
        nodes[min(int(np.count_nonzero(beyond > sizes(len(mesh.axes)).empty)), len(nodes) - 1)] - nodes[0]
    )
