"""LU factors of a sparse matrix, with a border of further unknowns and conditions if it needs one."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from bewley.numerics.arrays import Array
from bewley.runtime.memory import is_lack_of_memory
from bewley.runtime.progress import pulse

# With the matrix, or if so asked with its transpose.
Solver = Callable[[Array, bool], Array]


def solver_of(matrix: sp.csr_array, size: int, border: tuple[Array, Array] | None = None) -> Solver:
    """For the first `size` rows and unknowns: other rows equal zero, and other unknowns are not returned.

    The `border` has more columns, and as many more rows, to follow those. A singular matrix gives solutions that are
    not finite.
    """
    whole = matrix.shape[0]
    if border:
        columns, rows = (
            sp.csr_array(np.pad(x, ((0, whole - size), (0, 0)))) for x in (border[0], border[1].T)
        )
        matrix = sp.block_array([[matrix, columns], [sp.csr_array(rows.T), None]])
    pulse()
    try:
        # Of the transpose, since SuperLU orders dense columns last but lets dense rows fill the factors.
        factors = splu(sp.csc_array(matrix.T))
    except RuntimeError as error:
        if is_lack_of_memory(error):
            raise
        return lambda right, is_transposed: right * np.nan
    shown = np.r_[:size, whole : matrix.shape[0]]

    def solve(right: Array, is_transposed: bool) -> Array:
        padded = np.zeros((matrix.shape[0], *right.shape[1:]))
        padded[shown] = right
        return np.asarray(factors.solve(padded, "N" if is_transposed else "T")[shown])  # type: ignore[call-overload]

    return solve
