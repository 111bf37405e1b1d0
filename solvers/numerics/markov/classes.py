"""The recurrent classes of a generator: the sets of nodes that are never left."""

import numpy as np
import scipy
import scipy.sparse as sp


def recurrent_classes(generator: sp.csr_array, shape: tuple[int, ...], *, merges: bool) -> np.ndarray:
    """Each node's class, counted from 0 along the first axis, or -1 if it is transient.

    A steady state between two nodes can hold both still. With `merges`, classes that touch on the first axis are one.
    """
    generator.eliminate_zeros()
    count, labels = scipy.sparse.csgraph.connected_components(generator, connection="strong")
    moves = generator.tocoo()
    is_open = np.zeros(count, dtype=bool)
    is_open[labels[moves.row[labels[moves.row] != labels[moves.col]]]] = True
    nodes = np.flatnonzero(~is_open[labels])
    rows = nodes // (labels.size // shape[0])
    low, high = np.full(count, shape[0]), np.full(count, -1)
    np.minimum.at(low, labels[nodes], rows)
    np.maximum.at(high, labels[nodes], rows)
    closed = np.flatnonzero(~is_open)
    closed = closed[low[closed].argsort(kind="stable")]
    is_new = low[closed][1:] > np.maximum.accumulate(high[closed])[:-1] + 1
    numbers = np.full(count, -1)
    numbers[closed] = np.r_[0, (is_new | (not merges)).cumsum()]
    classes: np.ndarray = numbers[labels].reshape(shape)
    return classes
