"""Chains of instant moves, such as a sale that sets off a purchase: (I - P)^-1, where P holds their probabilities.

Arrays are flat. Exits lead to one further node after the last, which is called the outside.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from bewley.numerics.arrays import Array, Flags
from bewley.numerics.jit import kernel


class InstantSteps(NamedTuple):
    """The steps x[node] += weight x[other] that, taken in order, carry values back along every chain of instant moves.

    Taken in reverse and transposed, they carry mass forward. A step from a node to itself counts the returns to it.
    """

    nodes: np.ndarray
    others: np.ndarray
    weights: Array


NO_PASSAGE = InstantSteps(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0))


def passage_of(
    sources: np.ndarray, targets: np.ndarray, chances: Array, exits: Array, acts: Flags
) -> InstantSteps:
    """The passage through the nodes where the agent `acts`. From each, some chain must lead out."""
    *steps, has_cycle = sorted_steps(sources, targets, chances, exits, acts)
    return _eliminated(InstantSteps(*steps), acts) if has_cycle else InstantSteps(*steps)


@kernel
def sorted_steps(
    sources: np.ndarray, targets: np.ndarray, chances: Array, exits: Array, acts: Flags
) -> tuple[np.ndarray, np.ndarray, Array, bool]:
    """The instant moves in topological order, by depth-first search, and whether a cycle or a dead end spoils it."""
    size, count = len(acts), 0
    # Each node's moves are a linked list.
    first, following = np.full(size, -1, np.int32), np.empty(len(sources), np.int32)
    for move in range(len(sources)):
        node = sources[move]
        if acts[node] and chances[move] != 0:
            following[move], first[node] = first[node], move
            count += 1
    room = count + size
    nodes, others, weights = np.empty(room, np.int64), np.empty(room, np.int64), np.empty(room)
    path, is_done, is_open = np.empty(size, np.int32), np.zeros(size, np.bool_), np.zeros(size, np.bool_)
    count, has_cycle = 0, False
    for root in range(size):
        path[0], depth = root, int(acts[root] and not is_done[root])
        while depth:
            node = path[depth - 1]
            move, is_open[node] = first[node], True
            while move >= 0 and (is_open[targets[move]] or is_done[targets[move]] or not acts[targets[move]]):
                move = following[move]
            if move >= 0:
                path[depth] = targets[move]
                depth += 1
                continue
            move, staying, leaving = first[node], 0.0, exits[node] if len(exits) else 0.0
            if leaving != 0:
                nodes[count], others[count], weights[count] = node, size, leaving
                count += 1
            while move >= 0:
                if targets[move] == node:
                    staying += chances[move]
                else:
                    nodes[count], others[count], weights[count] = node, targets[move], chances[move]
                    count, leaving = count + 1, leaving + chances[move]
                    has_cycle |= is_open[targets[move]]
                move = following[move]
            if staying != 0:
                nodes[count], others[count], weights[count] = node, node, staying / leaving
                count += 1
            is_done[node], is_open[node], depth = True, False, depth - 1
            has_cycle |= leaving == 0
    return nodes[:count], others[:count], weights[:count], has_cycle


def _eliminated(steps: InstantSteps, acts: Flags) -> InstantSteps:
    """Where chains can come back to a node, the steps are those of sparse LU factors."""
    size, instant = len(acts) + 1, np.flatnonzero(acts)
    nodes, others, chances = (each[steps.nodes != steps.others] for each in steps)
    moves = sp.csr_array((chances, (nodes, others)), shape=(size, size))
    matrix = sp.csc_array((sp.diags_array(moves.sum(axis=1)) - moves)[instant][:, instant])
    factors = splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
    order = instant[factors.perm_c.argsort()]
    is_last = ~np.append(acts, False)[others]
    lower, upper = (sp.csr_array(each).sorted_indices().tocoo() for each in (factors.L, factors.U))
    below = lower.row != lower.col
    above = np.where(upper.row == upper.col, 1 / upper.data - 1, -upper.data)
    stages = (
        (nodes[is_last], others[is_last], chances[is_last]),
        (order[lower.row[below]], order[lower.col[below]], -lower.data[below]),
        (order[upper.row[::-1]], order[upper.col[::-1]], above[::-1]),
    )
    return InstantSteps(*(np.concatenate(each) for each in zip(*stages, strict=True)))


@kernel
def land(
    nodes: np.ndarray, others: np.ndarray, weights: Array, acts: Flags, f: Array, gains: Array, reborn: Array
) -> Array:
    """`f` where the agent waits, and elsewhere the `gains` on the way plus `f` where it lands. The outside is last.

    Either may be empty, for zeros. The outside is worth 0, unless a leaver is replaced, by one who passes or ends at
    each node `reborn` times.
    """
    x = np.zeros(len(acts) + 1)
    for k in range(len(f)):
        x[k] = 0.0 if acts[k] else f[k]
    for k in range(len(gains)):
        x[k] = gains[k] if acts[k] else x[k]
    outside = 0.0
    for k in range(len(reborn)):
        outside += reborn[k] * x[k]
    x[-1] = outside
    for step in range(len(nodes)):
        x[np.uint64(nodes[step])] += weights[step] * x[np.uint64(others[step])]
    return x


@kernel
def pass_on(nodes: np.ndarray, others: np.ndarray, weights: Array, mass: Array, leavers: float) -> Array:
    """The mass that ends at each waiting node or outside, which is last, and the flow through each instant node."""
    x = np.empty(len(mass) + 1)
    for k in range(len(mass)):
        x[k] = mass[k]
    x[-1] = leavers
    for step in range(len(nodes) - 1, -1, -1):
        x[np.uint64(others[step])] += weights[step] * x[np.uint64(nodes[step])]
    return x


@kernel
def settle(
    nodes: np.ndarray,
    others: np.ndarray,
    weights: Array,
    acts: Flags,
    mass: Array,
    leavers: float,
    reborn: Array,
) -> Array:
    """The transpose of `land`: the mass at waiting nodes once all have passed on, and any `leavers` are replaced."""
    x = pass_on(nodes, others, weights, mass, leavers)
    leavers = x[-1]
    for k in range(len(reborn)):
        x[k] += leavers * reborn[k]
    for k in range(len(acts)):
        x[k] = 0.0 if acts[k] else x[k]
    return x[:-1]


@kernel
def landings(
    nodes: np.ndarray, others: np.ndarray, weights: Array, acts: Flags, room: int
) -> tuple[np.ndarray, np.ndarray, Array]:
    """Where the chains from each instant node end: its span of entries, and each entry's node and probability.

    There are no spans if the entries need more `room`.
    """
    size, count = len(acts), 0
    spans, ends, chances = np.zeros((size, 2), np.int32), np.empty(room, np.int32), np.empty(room)
    places, start = np.full(size + 1, -1, np.int32), 0
    for step in range(len(nodes)):
        node, other = nodes[step], others[step]
        is_new = step == 0 or node != nodes[step - 1]
        start = count if is_new else start
        # A node's entries start as a copy of those that it had.
        for is_copy in range(int(is_new), -1, -1):
            through, weight = (node, 1.0) if is_copy else (other, weights[step])
            is_end = through == size or not acts[through]
            first, last = (0, 1) if is_end else (spans[through, 0], spans[through, 1])
            if count + last - first > room:
                return spans[:0], ends, chances
            for k in range(first, last):
                end, chance = (through, weight) if is_end else (ends[k], weight * chances[k])
                if places[end] < start:
                    places[end], ends[count], chances[count] = count, end, 0.0
                    count += 1
                chances[places[end]] += chance
            spans[node, 0], spans[node, 1] = start, count
    return spans, ends, chances
