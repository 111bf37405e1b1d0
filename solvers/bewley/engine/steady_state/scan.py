"""A look along the whole range of prices for other equilibria."""

from itertools import pairwise

import numpy as np

from bewley.blocks.report import Warnings
from bewley.engine.refinement.levels import ROUGH
from bewley.engine.refinement.other_grids import model_at
from bewley.engine.refinement.solution import Solution
from bewley.engine.steady_state.bracketing import respond
from bewley.errors import SolveError
from bewley.result import warning
from bewley.runtime.progress import Monitor

_POINTS = 64
_POSITIONS = np.arange(-5.0, 5.1, 0.625)


def other_equilibria(solution: Solution, monitor: Monitor) -> Warnings:
    """Warn if excess supply, on a coarse grid, changes sign more than once. Close pairs can be missed."""
    mesh = solution.coarse.state.model.mesh
    model = model_at(solution.spec, min(_POINTS / solution.equilibrium.state.mass.shape[0], 1), mesh.chain)
    market = model.market
    if market is None:
        return []
    curve, value, others = [], None, solution.equilibrium.state.unknowns[1:]
    for position in _POSITIONS.tolist():
        try:
            with monitor.roughly(ROUGH):
                state = respond(model, [market.price(position), *others], value, monitor)
        except SolveError as error:
            monitor.tolerate(error)
            continue
        value, others = state.value, state.unknowns[1:]
        curve.append((state.price, state.excess_supply()))
    roots = [p - x * (q - p) / (y - x) for (p, x), (q, y) in pairwise(curve) if x * y < 0]
    if len(roots) < 2:
        return []
    message = (
        f"On a coarse grid the market clears near each of the prices {', '.join(f'{root:.3g}' for root in roots)}. "
        f"The result is the equilibrium at {solution.equilibrium.state.price:.6g}."
    )
    return [warning("multiple_equilibria", message)]
