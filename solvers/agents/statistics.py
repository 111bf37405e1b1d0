"""The statistics of wealth and consumption that every economy of households reports."""

import math

import numpy as np

from solvers.agents.agent import Behaviour
from solvers.numerics.arrays import Array
from solvers.numerics.grids.axes import bracket
from solvers.numerics.grids.mesh import Mesh
from solvers.numerics.inequality import lorenz, quantiles, rising_gini
from solvers.numerics.markov.forward import expected_total
from solvers.numerics.markov.lines import LineGenerator
from solvers.result import Tree
from solvers.specs.options import Statistics

_PERCENTILES = np.linspace(0, 1, 101)
_LEAST_GIFT = 1e-3
_SHARES = np.array([0.5, 0.9, 0.99])

UNDEFINED = {
    **dict.fromkeys(
        ["wealth_gini", "top_1_share", "top_10_share", "bottom_50_share"],
        "they are shares of mean wealth, which is zero or negative",
    ),
    "income_gini": "mean income is zero or negative",
    "consumption_gini": "mean consumption is zero or negative",
}


def concentration(wealth: Array, mass: Array) -> dict[str, float]:
    """The Gini and the top and bottom shares of `wealth`, which must be in rising order."""
    bottom_50, bottom_90, bottom_99 = lorenz(wealth, mass, _SHARES).tolist()
    return {
        "wealth_gini": rising_gini(wealth, mass),
        "top_1_share": 1 - bottom_99,
        "top_10_share": 1 - bottom_90,
        "bottom_50_share": bottom_50,
    }


def curves(wealth: Array, mass: Array, probabilities: list[float]) -> Tree:
    chances = np.array(probabilities)
    return {
        "lorenz": {"population": _PERCENTILES, "wealth": lorenz(wealth, mass, _PERCENTILES)},
        "quantiles": {"probabilities": chances, "wealth": quantiles(wealth, mass, chances)},
    }


def propensities(
    state: Behaviour, consumption: Array, mesh: Mesh, options: Statistics, *, bridges: bool = False
) -> list[Array]:
    """For each asset, what one more unit of it adds to survivors' expected consumption over the period."""
    # With these steps the second-order error in time shrinks in step with the first-order error in wealth.
    steps = min(max(round(math.sqrt(mesh.shape[0]) / 4), 6 // len(mesh.axes)), 32)
    generator, slopes = state.policy.alive or state.policy.generator, []
    total = expected_total(generator, consumption, options.mpc_period, steps)
    # A plane is solved by iteration, whose error would swamp the slope across a tiny cell.
    least = _LEAST_GIFT * abs(float(np.vdot(total, state.mass))) if len(mesh.axes) > 1 else 0.0
    for axis, nodes in enumerate(mesh.axes.values()):
        along, column = total.swapaxes(0, axis), nodes.reshape(-1, *[1] * (total.ndim - 1))
        forward = (along[1:] - along[:-1]) / (column[1:] - column[:-1])
        if gift := options.mpc_gift or least:
            cell = bracket(nodes, nodes + gift)[0]
            slopes.append(
                ((along[cell] + forward[cell] * (column + gift - column[cell]) - along) / gift).swapaxes(
                    0, axis
                )
            )
            continue
        if bridges and isinstance(generator, LineGenerator):
            _bridge_targets(forward, total, nodes, generator.up)
        slopes.append(np.concatenate([forward, forward[-1:]]).swapaxes(0, axis))
    return slopes


def _bridge_targets(slopes: Array, total: Array, nodes: Array, up: Array) -> None:
    """Take one slope across the cells around each point where saving stops.

    The switch of direction makes those cells' own slopes noise however fine the grid, and mass can pile up there.
    """
    is_saving, reach = up > 0, math.isqrt(len(nodes)) // 2
    for node in (is_saving[:-2] > is_saving[1:-1]).ravel().nonzero()[0].tolist():
        cell, z = divmod(node, up.shape[1])
        half = min(reach, cell // 2, len(slopes) - cell - 1)
        low, high = cell - half, cell + 1 + half
        slopes[low:high, z] = (total[high, z] - total[low, z]) / (nodes[high] - nodes[low])
