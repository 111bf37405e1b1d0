"""Compiles the kernels, or loads them from numba's cache, so that the first real solve is as fast as the rest."""

import solvers
from solvers.examples import load_example

# Between them, these examples call every kernel.
_EXAMPLES = ("aiyagari",)


def warm_up() -> None:
    for name in _EXAMPLES:
        solvers.solve(load_example(name))
