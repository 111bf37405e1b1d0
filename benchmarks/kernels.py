"""What each piece of low-level numerics gains over the plain NumPy, SciPy or numba version of the same work."""

import math
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from unittest.mock import patch

import numba
import numpy as np
import scipy.linalg
import scipy.sparse.linalg

from benchmarks.cores import solve_on
from benchmarks.timing import table
from bewley.example_specs import load_example
from bewley.numerics.hjb.utility import demand
from bewley.numerics.linalg.gmres import fixed_point
from bewley.numerics.linalg.vectors import combine
from bewley.numerics.markov import iterative_factors
from bewley.numerics.markov.chains import Chain
from bewley.numerics.markov.one_axis import OneAxisGenerator
from bewley.numerics.threads import own_threads, parts_for

plain = numba.njit(error_model="numpy", fastmath={"contract"})


def row(
    piece: str, work: str, versions: dict[str, Callable], calls: int, rounds: int, clock=time.process_time
):
    """The least time of our version, which comes first, and of the fastest other. They take turns."""
    least = dict.fromkeys(versions, math.inf)
    for _ in range(rounds + 1):
        for name, version in versions.items():
            start = clock()
            for _ in range(calls):
                version()
            least[name] = min(least[name], (clock() - start) / calls)
    ours = least.pop("ours")
    rival = min(least, key=least.get)
    return piece, work, rival, 1e3 * least[rival], 1e3 * ours, f"{least[rival] / ours:.2f}x"


@plain
def block_thomas(down, up, rates, shift, right):
    """Block tridiagonal elimination in scalar loops, with each block inverted by Gauss-Jordan."""
    nodes, states = down.shape
    inverses, x, known = np.empty((nodes, states, states)), np.zeros((nodes, states)), np.empty(states)
    leaving = rates.sum(axis=1)
    for i in range(nodes):
        for j in range(states):
            for k in range(states):
                linked = down[i, j] * inverses[i - 1, j, k] * up[i - 1, k] if i else 0.0
                inverses[i, j, k] = -rates[j, k] - linked
            inverses[i, j, j] += shift + down[i, j] + up[i, j] + leaving[j]
            known[j] = right[i, j] + down[i, j] * x[i - 1, j]
        for j in range(states):
            reciprocal = 1 / inverses[i, j, j]
            inverses[i, j, j] = 1.0
            for k in range(states):
                inverses[i, j, k] *= reciprocal
            for other in range(states):
                if other != j:
                    factor = inverses[i, other, j]
                    inverses[i, other, j] = 0.0
                    for k in range(states):
                        inverses[i, other, k] -= factor * inverses[i, j, k]
        for j in range(states):
            for k in range(states):
                x[i, j] += inverses[i, j, k] * known[k]
    for i in range(nodes - 2, -1, -1):
        for j in range(states):
            for k in range(states):
                x[i, j] += inverses[i, j, k] * up[i, k] * x[i + 1, k]
    return x


def vector_registers(states: int, nodes: int = 1000, shift: float = 0.05):
    random = np.random.default_rng(0)
    drift, right = random.normal(size=(2, nodes, states))
    down, up = np.maximum(-drift, 0), np.maximum(drift, 0)
    down[0] = up[-1] = 0
    rates = random.random((states, states)) * (1 - np.eye(states))
    generator = OneAxisGenerator(down, up, Chain(np.ones(states), rates))
    matrix = scipy.sparse.dia_array(shift * scipy.sparse.eye_array(down.size) - generator.to_sparse())
    bands = np.zeros((2 * states + 1, down.size))
    bands[states - matrix.offsets] = matrix.data
    versions = {
        "ours": lambda: generator.factorise(shift).solve(right),
        "numba's scalar loops": partial(block_thomas, down, up, rates, shift, right),
        "SciPy's `solve_banded`": partial(
            scipy.linalg.solve_banded, (states, states), bands, right.ravel(), check_finite=False
        ),
    }
    for version in versions.values():
        np.testing.assert_allclose(version().ravel(), versions["ours"]().ravel(), atol=1e-9)
    return row("`simd.py`", f"factorise and solve, {nodes:,} nodes by {states} states", versions, 20, 9)


@plain
def power_loop(slopes, aversion, c, u):
    for k in range(len(slopes)):
        c[k] = np.exp(-np.log(slopes[k]) / aversion)
        u[k] = c[k] * slopes[k] / (1 - aversion)


def exp_and_log(aversion: float = 1.5):
    slopes, c, u = np.random.default_rng(0).random((3, 7000)) + 0.1
    versions = {
        "ours": partial(demand, slopes, 0.0, aversion, False, c, u),
        "numba's `exp` and `log`": partial(power_loop, slopes, aversion, c, u),
    }
    return row("`simd_math.py`", "consumption and utility from 7,000 slopes", versions, 200, 9)


def scipy_fixed_point(method, linear, constant, tolerance):
    def residual(x):
        linear(x.reshape(constant.shape), image := np.empty(constant.shape))
        return x - image.ravel()

    operator = scipy.sparse.linalg.LinearOperator((constant.size,) * 2, residual, dtype=float)
    x, failure = method(operator, constant.ravel(), rtol=0, atol=tolerance)
    return x.reshape(constant.shape), not failure


SCIPY_GMRES = partial(scipy_fixed_point, partial(scipy.sparse.linalg.gmres, restart=40, maxiter=25))
SCIPY_BICGSTAB = partial(scipy_fixed_point, partial(scipy.sparse.linalg.bicgstab, maxiter=1000))


def krylov(piece: str, work: str, spec: dict, name: str, rivals: dict[str, Callable], rounds: int):
    """A whole solve on one thread, with each of the `rivals` in place of the function of that `name`."""

    def solve_with(rival):
        with patch.object(iterative_factors, name, rival):
            solve_on(1, spec)

    versions = {"ours": partial(solve_on, 1, spec)}
    versions |= {label: partial(solve_with, rival) for label, rival in rivals.items()}
    return row(piece, work, versions, 1, rounds)


def thread_board(size: int = 40_000):
    """By the wall clock, since a second thread saves no CPU time. It needs an idle core."""
    vectors = np.ones((4, size))

    def summed(parts, vectors):
        combine(parts, vectors[0], 1.0, vectors[1], 2.0, vectors[2], 3.0, vectors[3])

    halves = np.ones((2, 4, size // 2))
    with own_threads(), ThreadPoolExecutor(1) as pool:

        def in_pool():
            other = pool.submit(summed, 1, halves[1])
            summed(1, halves[0])
            other.result()

        versions = {"ours": lambda: summed(parts_for(size), vectors), "`ThreadPoolExecutor`": in_pool}
        return row(
            "thread board", f"a sum of three vectors of {size:,}", versions, 2000, 9, time.perf_counter
        )


def rows():
    two_asset = load_example("two_asset")
    kmv = load_example("kmv") | {"task": {"type": "stationary"}}
    yield thread_board()
    versions = {"ours": partial(solve_on, 2, kmv), "one thread": partial(solve_on, 1, kmv)}
    yield row("thread board", "`kmv` at rest", versions, 1, 3, time.perf_counter)
    yield from map(vector_registers, (2, 7, 25))
    yield exp_and_log()
    rivals = {"SciPy's `gmres`": SCIPY_GMRES, "SciPy's `bicgstab`": SCIPY_BICGSTAB}
    yield krylov("GMRES", "`two_asset`", two_asset, "fixed_point", rivals, 9)
    yield krylov("BiCGSTAB", "`kmv` at rest", kmv, "quick_fixed_point", rivals, 3)
    yield krylov("BiCGSTAB", "`kmv` at rest", kmv, "quick_fixed_point", {"our GMRES": fixed_point}, 3)


def main() -> None:
    header = ("piece", "work", "plain version", "plain, ms", "ours, ms", "gain")
    table("Low-level numerics against plain versions", header, rows())


if __name__ == "__main__":
    main()
