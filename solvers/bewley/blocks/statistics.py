"""The statistics of wealth and consumption that every economy of households reports."""

import math

import numpy as np

from bewley.blocks.agent import Behaviour
from bewley.numerics.arrays import Array
from bewley.numerics.grids.axes import bracket
from bewley.numerics.grids.mesh import Mesh
from bewley.numerics.grids.slopes import bridge_targets, forward_slopes
from bewley.numerics.inequality import lorenz, quantiles, rising_gini
from bewley.numerics.markov.kolmogorov_forward import expected_total
from bewley.numerics.markov.one_axis import OneAxisGenerator
from bewley.specs.options import Statistics
from bewley_client.results.tree import Tree

_PERCENTILES = np.linspace(0, 1, 101)
# A plane is solved by iteration, whose error would swamp the slope across a tiny cell. So its gift is at least this
# share of the period's mean consumption.
_LEAST_GIFT = 1e-3
# The MPC's period has this many steps for each square root of the nodes, so that its second-order error in time shrinks
# with the first-order error in wealth. Their number stays within these bounds, the first over the number of axes.
_STEPS_PER_ROOT, _LEAST_STEPS, _MOST_STEPS = 1 / 4, 6, 32
_SHARES = np.array([0.5, 0.9, 0.99])

UNDEFINED = {
    **dict.fromkeys(
        ["wealth_gini", "top_1_share", "top_10_share", "bottom_50_share"],
        "they are shares of mean wealth, which is zero or negative",
    ),
    "income_gini": "mean income is zero or negative",
    "consumption_gini": "mean consumption is zero or negative",
    "mean_welfare": "spells without income last so long that the mean of utility is minus infinity",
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
    """For each asset, what one more unit of it adds to survivors' expected consumption over the period.

    `consumption` and each result are by node. Expected consumption comes from the Feynman-Kac formula, as in Achdou,
    Han, Lasry, Lions and Moll (2022). With `bridges`, the slope is interpolated across nodes where saving stops.
    """
    steps = round(_STEPS_PER_ROOT * math.sqrt(mesh.shape[0]))
    steps = min(max(steps, _LEAST_STEPS // len(mesh.axes)), _MOST_STEPS)
    generator, slopes = state.policy.alive or state.policy.generator, []
    total = expected_total(generator, consumption, options.mpc_period, steps)
    least = _LEAST_GIFT * abs(float(np.vdot(total, state.mass))) if len(mesh.axes) > 1 else 0.0
    for axis, nodes in enumerate(mesh.axes.values()):
        lines = total.reshape(math.prod(mesh.shape[:axis]), len(nodes), -1)
        forward = forward_slopes(lines, nodes)
        if gift := options.mpc_gift or least:
            cell = bracket(nodes, nodes + gift)[0]
            richer = lines.take(cell, 1) + forward.take(cell, 1) * (nodes + gift - nodes[cell])[:, None]
            forward = (richer - lines) / gift
        elif bridges and isinstance(generator, OneAxisGenerator):
            bridge_targets(forward[0], total, nodes, generator.up)
        slopes.append(forward.reshape(mesh.shape))
    return slopes
