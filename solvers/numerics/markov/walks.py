"""Random paths of the chain that a generator describes.

On a fine grid an agent passes thousands of nodes between two dates. So the chances over a tiny step are squared, into
those over ever longer steps, for as long as that costs less than the moves that it saves.
"""

import math
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from solvers.numerics.arrays import Array
from solvers.numerics.markov.draws import accumulated, walk

# The chance that may be dropped from one entry, over the whole time.
_NEGLIGIBLE = 1e-8
# A move takes as long as this many products of two entries.
_MOVE = 8
# Rows as wide as the first figure are multiplied as dense blocks, which is faster by the second.
_WIDE, _DENSE = 60, 15
_MOST_ENTRIES, _BLOCK_PRODUCTS = 30_000_000, 20_000_000


class Walk:
    """Moves agents for a `time` at those `rates`.

    It takes at least the `fewest` steps, and is tuned for about so many `walkers` from each node.
    """

    def __init__(
        self,
        rates: sp.csr_array,
        time: float,
        walkers: np.ndarray,
        pulse: Callable[[], None],
        fewest: float = 1,
    ) -> None:
        rates = _off_diagonal(rates, 0.0)
        steps = 2 ** math.ceil(math.log2(max(time * rates.sum(axis=1).max(), 1024)))
        moves, spent = sp.csr_array(rates * (time / steps)), 0.0
        self.count, best, self._steps = steps * float(walkers @ moves.sum(axis=1)), moves, steps
        """How many moves the walkers will make."""
        while steps >= 2 * fewest:
            lengths = np.diff(moves.indptr)
            products = float(lengths[moves.indices].sum(dtype=float))
            is_banded = products > _WIDE * moves.nnz and _reach(moves) < 4 * lengths.max()
            spent += products / (_DENSE if is_banded else 1) + 10 * moves.nnz + 2e5
            rows = 256 if is_banded else math.ceil(len(lengths) * _BLOCK_PRODUCTS / (products + 1))
            if (
                spent > _MOVE * self.count
                or (doubled := _doubled(moves, rows, is_banded, steps, pulse)) is None
            ):
                break
            moves, steps = doubled, steps // 2
            if (count := steps * float(walkers @ moves.sum(axis=1))) < 0.8 * self.count:
                self.count, best, self._steps = count, moves, steps
        starts = best.indptr.astype(np.int64)
        self._rows = starts, best.indices.astype(np.int32), accumulated(starts, best.data.copy())

    def __call__(
        self, nodes: np.ndarray, random: np.random.Generator, *, is_exponential: bool = False
    ) -> np.ndarray:
        """Where walkers end. The time `is_exponential` in an implicit step."""
        counts = np.full(len(nodes), float(self._steps))
        if is_exponential:
            counts = random.geometric(1 / (1 + self._steps), len(nodes)) - 1.0
        ends = nodes.astype(np.int64)
        walk(*self._rows, ends, counts, random.integers(2**63, dtype=np.uint64))
        return ends


def _off_diagonal(matrix: sp.csr_array, least: float, first_row: int = 0) -> sp.csr_array:
    rows = np.repeat(np.arange(matrix.shape[0]) + first_row, np.diff(matrix.indptr))
    kept = matrix.copy()
    kept.data[(kept.data <= least) | (kept.indices == rows)] = 0
    kept.eliminate_zeros()
    return kept


def _reach(moves: sp.csr_array) -> int:
    """How many nodes a block of rows leads to, around the longest row."""
    row = int(np.diff(moves.indptr).argmax())
    return len(np.unique(moves[max(row - 64, 0) : row + 64].indices))


def _doubled(
    moves: sp.csr_array, rows: int, is_banded: bool, steps: int, pulse: Callable[[], None]
) -> sp.csr_array | None:
    """The chances over two steps, so many `rows` at a time, unless they are too many to hold."""
    whole = sp.csr_array(moves + sp.diags_array(np.maximum(1 - moves.sum(axis=1), 0)))
    blocks = list[sp.csr_array]()
    for first in range(0, whole.shape[0], rows):
        pulse()
        block = whole[first : first + rows]
        product = _dense_product(block, whole) if is_banded else block @ whole
        blocks.append(_off_diagonal(product, _NEGLIGIBLE / steps, first))
        if sum(block.nnz for block in blocks) > _MOST_ENTRIES:
            return None
    return sp.csr_array(sp.vstack(blocks, format="csr"))


def _dense_product(left: sp.csr_array, right: sp.csr_array) -> sp.csr_array:
    def packed(matrix: sp.csr_array) -> tuple[Array, np.ndarray]:
        is_used = np.bincount(matrix.indices, minlength=matrix.shape[1]) > 0
        columns = (is_used.cumsum() - 1).astype(matrix.indices.dtype)[matrix.indices]
        narrow = sp.csr_array((matrix.data, columns, matrix.indptr), (matrix.shape[0], int(is_used.sum())))
        return narrow.toarray(), np.flatnonzero(is_used)

    first, between = packed(left)
    second, columns = packed(right[between])
    product = sp.csr_array(first @ second)
    return sp.csr_array(
        (product.data, columns[product.indices], product.indptr), (left.shape[0], right.shape[1])
    )
