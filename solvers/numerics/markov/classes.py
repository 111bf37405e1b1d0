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


def reached(generator: sp.csr_array, sources: np.ndarray) -> np.ndarray:
    """By flat node, whether agents can get there from any of the `sources`."""
    generator.eliminate_zeros()
    # SciPy searches from one node, so a further one leads to them all.
    size, targets = generator.shape[0], np.append(generator.indices, sources.astype(generator.indices.dtype))
    ends = np.append(generator.indptr, generator.indptr[-1:] + len(sources))
    links = sp.csr_array((np.ones(len(targets)), targets, ends), shape=(size + 1, size + 1))
    is_reached = np.zeros(size + 1, dtype=bool)
    is_reached[scipy.sparse.csgraph.breadth_first_order(links, size, return_predecessors=False)] = True
    return is_reached[:-1]
