"""What moves add to the HJB equation and to its matrix, node by node. Arrays are by flat node."""

import math

import numpy as np

from bewley.numerics.arrays import Array, Flags, Indices
from bewley.numerics.hjb.residuals import SLACK
from bewley.numerics.jit import kernel

# Beyond so many scales of taste, the other choice's probability is below rounding.
_CERTAIN = 40.0


@kernel
def add_move_at_rate(
    rate: Array, gain: Array, payoff: Array, taste: Array, is_option: bool, residual: Array, scale: Array
) -> Array:
    """Add a move that comes at a `rate` to the `residual` and its `scale`. Returns the rate at which it is made.

    An option is taken if it gains, or by a logit if its `taste` is not empty. A `payoff` of NaN rules the move out.
    """
    made = np.zeros(len(rate))
    for node in range(len(rate)):
        if math.isnan(payoff[node]) or rate[node] == 0:
            continue
        worth, chance = gain[node], 1.0
        if len(taste):
            lead = abs(worth) / taste[node]
            odds = math.exp(-lead)
            chance = (1.0 if worth > 0 else odds) / (1 + odds)
            worth = max(worth, 0.0) + taste[node] * (math.log1p(odds) if lead < _CERTAIN else odds)
        elif is_option and worth <= 0:
            worth, chance = 0.0, 0.0
        made[node] = rate[node] * chance
        residual[node] += rate[node] * worth
        scale[node] += SLACK * made[node] * (abs(worth) + abs(payoff[node]))
    return made


@kernel
def leaving_rates(steps: Array, others: Array, discount: float) -> Array:
    """The diagonal of the matrix where agents wait. `steps` is (way, node)."""
    leaving = others + discount
    for way in range(len(steps)):
        for node in range(len(leaving)):
            leaving[node] += steps[way, node]
    return leaving


@kernel
def put_gains(
    acts: Flags, gain: Array, payoff: Array, leaving: Array, is_held: bool, residual: Array, scale: Array
) -> None:
    """Where the agent `acts`, the `residual` is the move's gain, or 0 if it `is_held`, and the `scale` is a value's."""
    for node in range(len(acts)):
        if acts[node]:
            residual[node] = 0.0 if is_held else gain[node]
            scale[node] = scale[node] / leaving[node] + SLACK * abs(payoff[node])


@kernel
def rows_with_a_rate(rates: Array, nodes: Indices, weights: Array) -> tuple[Indices, Array, Indices, Array]:
    """The nodes whose rate is not 0, and their rows of each argument."""
    count, corners = 0, nodes.shape[1]
    for node in range(len(rates)):
        count += rates[node] != 0
    sources, own = np.empty(count, np.int64), np.empty(count)
    targets, shares = np.empty((count, corners), np.int64), np.empty((count, corners))
    row = 0
    for node in range(len(rates)):
        if rates[node] != 0:
            sources[row], own[row] = node, rates[node]
            for corner in range(corners):
                targets[row, corner], shares[row, corner] = nodes[node, corner], weights[node, corner]
            row += 1
    return sources, own, targets, shares


@kernel
def matrix_entries(
    sources: Indices, rates: Array, nodes: Indices, weights: Array
) -> tuple[Indices, Indices, Array]:
    """The row, column and rate of each corner that has a weight."""
    rows, columns = np.empty(nodes.size, np.int64), np.empty(nodes.size, np.int64)
    entries, count = np.empty(nodes.size), 0
    for k in range(len(sources)):
        for corner in range(nodes.shape[1]):
            rows[count], columns[count] = sources[k], nodes[k, corner]
            entries[count] = rates[k] * weights[k, corner]
            count += weights[k, corner] != 0
    return rows[:count], columns[:count], entries[:count]


@kernel
def add_exits(exits: Array, sources: Indices, rates: Array) -> None:
    for k in range(len(sources)):
        exits[sources[k]] += rates[k]
