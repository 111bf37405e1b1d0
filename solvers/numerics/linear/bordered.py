"""LU factors of a dense or sparse matrix, with a border of further unknowns and conditions if it needs one."""

from collections.abc import Callable
from functools import partial
from typing import Any
from warnings import catch_warnings

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lu_factor, lu_solve
from scipy.sparse.linalg import splu

from solvers.numerics.arrays import Array

# With the matrix, or if so asked with its transpose.
Solver = Callable[[Array, bool], Array]


def solver_of(matrix: Any, border: tuple[Array, Array] | None = None) -> Solver:
    """The `border` has more columns, and as many more rows. A singular matrix gives solutions that are not finite."""
    is_dense = isinstance(matrix, np.ndarray)
    if border:
        blocks: Any = [[matrix, border[0]], [border[1], np.zeros((len(border[1]),) * 2)]]
        matrix = (
            np.block(blocks)
            if is_dense
            else sp.block_array([[sp.csr_array(x) for x in row] for row in blocks])
        )
    if is_dense:
        with catch_warnings(action="ignore"):
            return partial(lu_solve, lu_factor(matrix, check_finite=False), check_finite=False)
    try:
        factors: Any = splu(sp.csc_array(matrix))
    except RuntimeError:
        return lambda right, is_transposed: right * np.nan
    return lambda right, is_transposed: np.asarray(factors.solve(right, "T" if is_transposed else "N"))
