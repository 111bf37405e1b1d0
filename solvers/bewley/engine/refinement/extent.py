"""How long an automatic axis must be to hold the mass."""

from collections.abc import Mapping

import numpy as np

from bewley.blocks.block import Block, BlockState
from bewley.blocks.registry import block_of, kind_of
from bewley.engine.refinement.choice import SIZES, Choice, spans_to
from bewley.engine.refinement.levels import ROUGH, Solve
from bewley.engine.refinement.solution import AnyLevel, UnclearedError
from bewley.runtime.progress import Monitor
from bewley.specs import Spec
from bewley.specs.spec import Expense

# A pilot grid has at most so many states for a diffusion, and 2^6 times its first cells.
_PILOT_STATES, _MOST_DOUBLINGS = 21, 6
# An axis ends this many times as far out as the mass does on the pilot grid.
_MARGIN = 1.25


def open_ended(spec: Spec) -> list[str]:
    return [name for name, axis in spec.axes().items() if axis.high is None]


def _scales(spec: Spec) -> dict[str, tuple[float, float]]:
    """The model's least and first lengths for each axis, stretched to hold the point where agents start."""
    scales = kind_of(spec).report.spans(spec)
    for name, needed in spans_to(spec, spec.start).items():
        scales[name] = max(scales[name][0], needed), max(scales[name][1], needed)
    return scales


def first_spans(spec: Spec) -> dict[str, float]:
    names = open_ended(spec)
    return {name: first for name, (_, first) in _scales(spec).items() if name in names} if names else {}


def pilot(spec: Spec, spans: dict[str, float], widenings: int, *, is_fine: bool = False) -> Block:
    """The block on a cheap grid. Ever longer cells would fatten the tail, and so call for ever more room."""
    doublings = min(widenings + 3 * is_fine, _MOST_DOUBLINGS) if spec.expense is Expense.LOW else is_fine
    cells = (SIZES[spec.expense].pilot_points - 1) * 2**doublings
    if len(spec.axes()) == 3:
        cells //= 2
    # A level with a quarter of the cells also takes a quarter of the steps of age.
    coarsening = 4 if kind_of(spec).block.leading_axes else 1
    gridded = Choice.first(spec, spans, cells * coarsening + 1, _PILOT_STATES).applied(spec)
    return block_of(gridded, cells / max((axis.size or 0) - 1 for axis in gridded.axes().values()))


def survey(
    specs: Mapping[str, Spec], solve: Solve[AnyLevel], near: AnyLevel | None, monitor: Monitor
) -> tuple[dict[str, dict[str, float]], AnyLevel | None]:
    """On cheap grids, widen each open axis until its top is empty; then trim it to where the mass is."""
    spans = {name: first_spans(spec) for name, spec in specs.items()}
    if not any(spans.values()):
        return spans, near
    states: Mapping[str, BlockState] = {}
    expense = max(spec.expense for spec in specs.values())
    for widenings in range(SIZES[expense].widenings):
        with monitor.unless_unconverged(), monitor.roughly(ROUGH / 10):
            try:
                blocks = {name: pilot(spec, spans[name], widenings) for name, spec in specs.items()}
                near = solve(blocks, near, None)
                states = near.states
            except UnclearedError as error:
                states = error.states
        wider = {name: widened(specs[name], spans[name], state, 4) for name, state in states.items()}
        if not any(wider.values()):
            break
        spans = {name: own | wider[name] for name, own in spans.items()}
        near = near if expense is Expense.LOW else None
    return spans | {name: trimmed(specs[name], state) for name, state in states.items()}, near


def widened(spec: Spec, spans: dict[str, float], state: BlockState, factor: float) -> dict[str, float]:
    """New spans for the open axes whose top holds mass."""
    block, names = state.block, open_ended(spec)
    mass, empty = block.report.widest(state) if names else state.mass, SIZES[block.spec.expense].empty
    return {name: factor * spans[name] for name in names if block.mesh.top_mass(mass, name) > empty}


def trimmed(spec: Spec, state: BlockState) -> dict[str, float]:
    return {
        name: max(_scales(spec)[name][0], _MARGIN * _occupied_span(state, name)) for name in open_ended(spec)
    }


def _occupied_span(state: BlockState, axis: str) -> float:
    block, nodes = state.block, state.block.mesh.axes[axis]
    beyond = block.mesh.marginal(block.report.widest(state), axis)[::-1].cumsum()[::-1]
    occupied = int(np.count_nonzero(beyond > SIZES[block.spec.expense].empty))
    return float(nodes[min(occupied, len(nodes) - 1)] - nodes[0])
