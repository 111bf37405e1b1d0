"""A dense matrix between dates, written as a sparse one with more unknowns.

The effect of one stretch of dates on all later ones has low rank, so it passes through a few numbers, its memory; and
likewise to earlier ones. With those as unknowns, LU factors cost in proportion to the dates, and not to their cube.
This is the sequentially semiseparable form (Chandrasekaran and others, 2005).
"""

import numpy as np
import scipy.sparse as sp

from bewley.numerics.arrays import Array

# The dates in a stretch, and the highest rank that is looked for.
_STRETCH, _LONGEST_MEMORY = 64, 96
# Singular values below this share of the largest are dropped.
_ROUNDING = 1e-14


def as_semiseparable(
    matrix: Array, row_dates: np.ndarray, column_dates: np.ndarray, sizes: Array
) -> sp.csr_array:
    """Once its further rows are set to zero and its further unknowns are solved out, it is `matrix`, to rounding.

    Dates count from 0. The `sizes` are what each row's result is to be measured against.
    """
    if not matrix.size or not np.isfinite(matrix).all():
        return sp.csr_array(matrix)
    rows, columns = (
        [np.flatnonzero(dates // _STRETCH == k) for k in range(row_dates.max() // _STRETCH + 1)]
        for dates in (row_dates, column_dates)
    )
    blocks = [(own, read, matrix[np.ix_(own, read)]) for own, read in zip(rows, columns, strict=True)]
    sketch, count = np.random.default_rng(0).normal(size=(_LONGEST_MEMORY, len(matrix))), 0
    for way in (1, -1):
        # The `effects` are those of the `memory` on all `later` rows. A random sketch of them shows which mixes matter.
        later = np.concatenate(rows[::way])
        memory, effects = np.arange(0), np.zeros((len(later), 0))
        for own, read in zip(rows[::way], columns[::way], strict=True):
            blocks.append((own, matrix.shape[1] + memory, effects[: len(own)] * sizes[own, None]))
            later = later[len(own) :]
            added = matrix[np.ix_(later, read)] / sizes[later, None]
            units = np.abs(added).max(axis=0, initial=1e-300)
            effects = np.hstack([effects[len(own) :], added / units])
            _, weights, mixes = np.linalg.svd(sketch[:, : len(later)] @ effects, full_matrices=False)
            mixes = mixes[weights > _ROUNDING * weights.max(initial=0)]
            new = count + np.arange(len(mixes))
            blocks += [
                (len(matrix) + new, matrix.shape[1] + memory, mixes[:, : len(memory)]),
                (len(matrix) + new, read, mixes[:, len(memory) :] * units),
            ]
            memory, effects, count = new, effects @ mixes.T, count + len(new)
    entries = [(x.ravel(), own.repeat(len(read)), np.tile(read, len(own))) for own, read, x in blocks]
    entries.append((-np.ones(count), len(matrix) + np.arange(count), matrix.shape[1] + np.arange(count)))
    values, *places = (np.concatenate(each) for each in zip(*entries, strict=True))
    return sp.csr_array((values, tuple(places)), shape=(len(matrix) + count, matrix.shape[1] + count))
