"""A look along the whole range of prices for other equilibria."""

from itertools import pairwise

import numpy as np

from solvers.agents.report import Warnings
from solvers.errors import SolveError
from solvers.progress import Monitor
from solvers.result import warning
from solvers.tasks.accuracy.ladder import ROUGH
from solvers.tasks.accuracy.rungs import model_at
from solvers.tasks.accuracy.solution import Solution
from solvers.tasks.equilibrium import respond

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
