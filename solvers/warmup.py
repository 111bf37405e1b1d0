"""Compiles the kernels, or loads them from numba's cache, so that the first real solve is as fast as the rest."""

import solvers
from solvers.examples import load_example


def warm_up() -> None:
    small = {
        "grid": {"a": {"max": 3, "points": 60}},
        "task": {"type": "transition", "horizon": 10, "steps": 4},
    }
    solvers.solve(load_example("aiyagari") | small)
