"""The recurrent classes of a generator: the sets of nodes that are never left."""

import numpy as np
import scipy
import scipy.sparse as sp

from bewley.numerics.arrays import Array
from bewley.numerics.jit import kernel
from bewley.numerics.markov.generators import neighbour_offsets
from bewley.numerics.simd import entry


def recurrent_classes(generator: sp.csr_array, shape: tuple[int, ...], *, merges: bool) -> np.ndarray:
    """Each node's recurrent class, counted from 0 along the first axis, or -1 if it is transient.

    The classes are the strongly connected components of the generator's graph that no link leaves. A steady state that
    lies between two nodes can make both absorbing, so with `merges`, classes that touch on the first axis count as one.
    """
    generator.eliminate_zeros()
    count, labels = scipy.sparse.csgraph.connected_components(generator, connection="strong")
    sources, is_open = labels.repeat(np.diff(generator.indptr)), np.zeros(count, dtype=bool)
    is_open[sources[sources != labels.take(generator.indices)]] = True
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


def pooled_links(rates: Array) -> sp.csr_array:
    """Ones where agents in any exogenous state move between two nodes, at the `rates` down and up each axis."""
    offsets = np.array(neighbour_offsets(rates.shape[1:-1]))
    targets, starts = _pooled(np.ascontiguousarray(rates).reshape(len(rates), -1, rates.shape[-1]), offsets)
    return sp.csr_array((np.ones(len(targets)), targets, starts), shape=(len(starts) - 1,) * 2)


@kernel
def _pooled(rates: Array, offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    (ways, nodes, states), count = rates.shape, 0
    targets, starts = np.empty(ways * nodes + 1, np.int32), np.zeros(nodes + 1, np.int32)
    for node in range(nodes):
        for way in range(ways):
            total = 0.0
            for z in range(states):
                total += entry(rates, (way * nodes + node) * states + z)
            targets[np.uint64(count)] = node + offsets[way]
            count += total > 0
        starts[node + 1] = count
    return targets[:count], starts


def reached(generator: sp.csr_array, sources: np.ndarray) -> np.ndarray:
    """The flat nodes that agents can get to from any of the `sources`."""
    generator.eliminate_zeros()
    # SciPy searches from one node, so a further one leads to them all.
    size, targets = generator.shape[0], np.append(generator.indices, sources.astype(generator.indices.dtype))
    ends = np.append(generator.indptr, generator.indptr[-1:] + len(sources))
    links = sp.csr_array((np.ones(len(targets)), targets, ends), shape=(size + 1, size + 1))
    return scipy.sparse.csgraph.breadth_first_order(links, size, return_predecessors=False)[1:]
