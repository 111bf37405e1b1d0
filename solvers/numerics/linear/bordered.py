"""LU factors of a sparse matrix, with a border of further unknowns and conditions if it needs one."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from solvers.numerics.arrays import Array

# With the matrix, or if so asked with its transpose.
Solver = Callable[[Array, bool], Array]


def solver_of(matrix: sp.csr_array, border: tuple[Array, Array] | None = None) -> Solver:
    """The `border` has more columns, and as many more rows. A singular matrix gives solutions that are not finite."""
    if border:
        matrix = sp.block_array([[matrix, sp.csr_array(border[0])], [sp.csr_array(border[1]), None]])
    try:
        # Of the transpose, since SuperLU orders dense columns last but lets dense rows fill the factors.
        factors: Any = splu(sp.csc_array(matrix.T))
    except RuntimeError:
        return lambda right, is_transposed: right * np.nan
    return lambda right, is_transposed: np.asarray(factors.solve(right, "N" if is_transposed else "T"))
