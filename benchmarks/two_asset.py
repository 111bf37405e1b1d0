"""Two assets against sparse LU, and their cost as the problem grows."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

import bewley
from benchmarks.economies import two_asset
from benchmarks.timing import RACE, alone, race, seconds, solve_seconds, table
from bewley.models.validation import parse_spec
from bewley.numerics.markov.generators import moves_matrix

# Ten policy steps and the distribution.
SOLVES = 11


def direct_seconds(spec: dict) -> float:
    """One sparse LU solve with the generator of the solution."""
    result = bewley.solve(spec)
    rates = [
        np.maximum(way * result[f"policies.drift_{name}"], 0) / np.diff(result[f"grids.{name}"])[0]
        for name in "ba"
        for way in (-1, 1)
    ]
    generator = moves_matrix(np.array(rates), parse_spec(spec).chain())
    generator.eliminate_zeros()
    matrix = sp.csc_array(0.07 * sp.eye_array(generator.shape[0]) - generator)
    return seconds(lambda: spsolve(matrix, np.ones(matrix.shape[0])), 1)


def races():
    for states in (2, 10):
        spec = two_asset(100, 50, states)
        yield race(
            f"100 x 50 x {states}; baseline: {SOLVES} sparse LU solves",
            SOLVES * direct_seconds(spec),
            solve_seconds(spec, 5),
        )


def growth_with_size():
    for shape in [(100, 50, 2), (100, 50, 30), (400, 200, 2)]:
        taken, peak = alone(two_asset(*shape))
        yield " x ".join(map(str, shape)), taken, f"{peak:.0f}"


def main() -> None:
    table("Two assets", RACE, races())
    table("Size of a two-asset problem", ("grid", "seconds", "peak MB"), growth_with_size())


if __name__ == "__main__":
    main()
