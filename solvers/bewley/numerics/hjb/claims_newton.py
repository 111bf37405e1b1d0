"""Newton's step for claims that steer the agent between its moves, as the price of debt does its borrowing.

A claim then moves the controls, both directly and through the value, and the controls move the claim. At a low price
that loop is far faster than any step in time, so claims that are solved under a fixed policy overshoot and cycle. Here
the loop is part of one sparse system in the value and the claims. It couples only neighbours, so its entries are finite
differences over a few colours of nodes (Curtis, Powell and Reid, 1974). How claims act on moves is left to the caller's
iteration.
"""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from bewley.numerics.arrays import Array, Indices
from bewley.numerics.grids.values import Value, shifted
from bewley.numerics.hjb.claims import ClaimEquation
from bewley.numerics.markov.generators import neighbour_offsets

# The value is nudged by this share of its typical step between nodes, and a claim by this share of its size.
_NUDGE = 1e-6

# Rows, columns and numbers.
_Entries = tuple[Indices, Indices, Array]


def newton_step(
    equations: Sequence[ClaimEquation],
    waiting: Callable[[Value], Array],
    value: Value,
    sizes: Array,
    step: float,
) -> Array:
    """The change in the value and in each claim, which is NaN if the system is singular.

    Args:
        equations: the HJB equation and then the claims', a `step` before the later date, each under a fixed policy.
        waiting: (equation, *mesh.shape), what the controls add to each, at any value with its claims.
        sizes: of the claims, by node.
    """
    size = value[0].size
    parts = [x for index, each in enumerate(equations) for x in _fixed(each, 1 / step, index * size)]
    waits = np.concatenate([each.waits.ravel() for each in equations])
    parts += [(rows, columns, x * waits[rows]) for rows, columns, x in _steered(waiting, value, sizes)]
    rows, columns, numbers = map(np.concatenate, zip(*parts, strict=True))
    is_kept = (numbers != 0) & np.isfinite(numbers)
    matrix = sp.csc_array((numbers[is_kept], (rows[is_kept], columns[is_kept])), shape=(len(waits),) * 2)
    residuals = np.array([each.residual for each in equations])
    try:
        return np.reshape(splu(matrix).solve(-residuals.ravel()), residuals.shape)
    except RuntimeError:
        return np.full(residuals.shape, np.nan)


def _fixed(equation: ClaimEquation, shift: float, first: int) -> Iterator[_Entries]:
    """An equation's derivative in its own unknown, whose `first` row is given."""
    motion, waits = equation.motion, equation.waits.ravel()
    steps, (sources, targets, rates) = motion.local.to_sparse().tocoo(), motion.jumps
    yield first + steps.row.astype(int), first + steps.col.astype(int), steps.data * waits[steps.row]
    yield first + sources, first + targets, rates
    yield first + sources, first + sources, -rates
    nodes, exits = first + np.arange(len(waits)), 0.0 if motion.exits is None else motion.exits.ravel()
    yield nodes, nodes, -(equation.discount + shift) * waits - exits


def _steered(waiting: Callable[[Value], Array], value: Value, sizes: Array) -> Iterator[_Entries]:
    """What the controls add to those derivatives. By the envelope theorem, that is nothing for the value's own."""
    shape, size, base = value.shape[1:], value[0].size, waiting(value)
    nodes, rows = np.arange(size), np.arange(base.size)
    # Along each axis the colours advance at another pace, so that a node and all its neighbours differ.
    count = 2 * len(shape) - 1
    colours = np.tensordot(np.arange(1, len(shape)), np.indices(shape)[:-1], 1).ravel() % count
    nudge = _NUDGE * (float(np.abs(np.diff(value[0], axis=0)).mean()) or 1.0)
    slopes = np.empty((count, len(base) - 1, size))
    for colour in range(count):
        moved = shifted(value[:2], nudge * (colours == colour).reshape(shape))
        slopes[colour] = (waiting(np.concatenate([moved, value[2:]])) - base)[1:].reshape(-1, size) / nudge
    for offset in (0, *neighbour_offsets(shape)[:-2]):
        near = nodes + offset
        is_near = (near >= 0) & (near < size)
        near = near.clip(0, size - 1)
        if offset:  # beyond an edge, the flat index wraps round
            places = np.subtract(np.unravel_index(near, shape), np.unravel_index(nodes, shape))
            is_near &= np.abs(places).sum(axis=0) == 1
        yield rows[size:], np.tile(near, len(base) - 1), (slopes[colours[near], :, nodes].T * is_near).ravel()
    for index, own in enumerate(_NUDGE * sizes, 1):
        moved = value.copy()
        moved[1 + index] += own
        yield rows, np.tile(index * size + nodes, len(base)), ((waiting(moved) - base) / own).ravel()
