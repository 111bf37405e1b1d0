"""Generators on two axes, against SciPy."""

import numpy as np
import pytest

from bewley.numerics.grids.transpose import swapped
from bewley.numerics.markov.chains import Chain
from bewley.numerics.markov.gauss_seidel import BlockSweep, StateSweep
from bewley.numerics.markov.generators import SparseFactors
from bewley.numerics.markov.many_axes import ManyAxesGenerator
from bewley.numerics.markov.recurrent_classes import recurrent_classes


def random_plane(shape, density=0.7, jumps=None):
    random, states = np.random.default_rng(shape), shape[-1]
    rates = random.exponential(size=(4, *shape)) * (random.uniform(size=(4, *shape)) < density)
    rates[0, 0] = rates[1, -1] = rates[2, :, 0] = rates[3, :, -1] = 0
    jumps = random.uniform(size=(states, states)) * (1 - np.eye(states)) if jumps is None else jumps
    return ManyAxesGenerator(rates, Chain(np.ones(states), jumps)), random.normal(size=shape)


@pytest.mark.parametrize("kind", [BlockSweep, StateSweep])
@pytest.mark.parametrize("shape", [(5, 2, 3), (4, 3, 2), (6, 4, 1), (3, 7, 5), (45, 47, 2), (30, 28, 5)])
@pytest.mark.parametrize("transposed", [False, True])
def test_sweeps_converge_to_the_solution_of_sparse_lu(kind, shape, transposed):
    plane, right = random_plane(shape)
    direct = SparseFactors(plane.to_sparse(), 2.0)
    sweep, x = kind(swapped(plane.rates), plane.chain, np.full(1, 2.0)), swapped(right)
    for _ in range(60):
        x = sweep(x, swapped(right), transposed, np.full(x.shape, np.nan))
    true = direct.solve_transposed(right) if transposed else direct.solve(right)
    np.testing.assert_allclose(swapped(x), true, atol=1e-12)


@pytest.mark.parametrize("lines", [2, 9, 10])
@pytest.mark.parametrize("way", [2, 3])
def test_one_sweep_follows_agents_who_never_turn_round_from_end_to_end(lines, way):
    plane, right = random_plane((6, lines, 2))
    plane.rates[way] = 0
    sweep, right_by_line = BlockSweep(swapped(plane.rates), plane.chain, np.full(1, 0.01)), swapped(right)
    found = sweep(0 * right_by_line, right_by_line, False, np.empty_like(right_by_line))
    np.testing.assert_allclose(swapped(found), SparseFactors(plane.to_sparse(), 0.01).solve(right), rtol=1e-9)


@pytest.mark.parametrize(
    "jumps",
    [[[0, 1, 0], [0, 0, 1], [1, 0, 0]], [[0, 1, 0], [0, 0, 1], [0, 1, 0]], [[0, 0, 0], [0, 0, 1], [0, 1, 0]]],
    ids=["a cycle", "a state that is left for good", "two types"],
)
def test_the_long_run_among_many_classes_is_that_of_a_very_long_step(jumps):
    plane, _ = random_plane((9, 8, 3), 0.12, np.array(jumps, dtype=float))
    true = recurrent_classes(plane.to_sparse(), (9, 8, 3), merges=False)
    assert true.max() > 3
    pairs = np.unique([plane.classes.ravel(), true.ravel()], axis=1)
    assert pairs.shape[1] == len(np.unique(true)) == len(np.unique(plane.classes))
    for start in np.eye(true.size)[::5].reshape(-1, *true.shape):
        ended = SparseFactors(plane.to_sparse(), 1e-9).solve_transposed(1e-9 * start)
        np.testing.assert_allclose(plane.long_run(start, 0.05), ended, atol=1e-5)


def test_three_independent_axes_have_the_product_of_their_distributions():
    shape, ratios = (3, 4, 5, 1), (0.5, 2.0, 1.5)
    rates, true = np.ones((6, *shape)), np.ones(shape)
    for axis, ratio in enumerate(ratios):
        down, up = rates[2 * axis].swapaxes(0, axis), rates[2 * axis + 1].swapaxes(0, axis)
        up *= ratio
        down[0] = up[-1] = 0
        true *= ratio ** np.indices(shape)[axis]
    generator = ManyAxesGenerator(rates, Chain(np.ones(1), np.zeros((1, 1))))
    np.testing.assert_allclose(generator.long_run(np.ones(shape), 0.05), true / true.sum())
    np.testing.assert_allclose(generator.inflow(true), 0, atol=1e-12)
    value = generator.factorise(0.05).solve(true)
    np.testing.assert_allclose(0.05 * value - generator.expected_change(value), true)
