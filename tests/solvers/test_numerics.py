"""The kernels against SciPy and NumPy."""

import math

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.linalg import expm

from bewley.numerics import inequality
from bewley.numerics.grids.richardson import regression_estimate, richardson_estimate
from bewley.numerics.grids.values import exact
from bewley.numerics.hjb.residuals import complete_residual
from bewley.numerics.hjb.utility import Utility, demand
from bewley.numerics.inequality import gini, quantiles
from bewley.numerics.linalg import block_tridiagonal
from bewley.numerics.linalg.gmres import fixed_point, quick_fixed_point
from bewley.numerics.markov import kolmogorov_forward
from bewley.numerics.markov.chain_as_axis import chain_axis_of
from bewley.numerics.markov.chains import Chain, diffusion_chain, diffusion_rates, product
from bewley.numerics.markov.gauss_seidel import BlockSweep
from bewley.numerics.markov.generators import SparseFactors
from bewley.numerics.markov.one_axis import OneAxisGenerator
from bewley.numerics.roots.bracketing import find_root


def random_generator(states, nodes=30, density=0.7):
    rng = np.random.default_rng(states)
    down, up, rates = (
        rng.exponential(size=shape) * (rng.uniform(size=shape) < density)
        for shape in [(nodes, states), (nodes, states), (states, states)]
    )
    down[0] = up[-1] = 0
    np.fill_diagonal(rates, 0)
    return OneAxisGenerator(down, up, Chain(np.arange(float(states)), rates)), rng.normal(
        size=(nodes, states)
    )


@pytest.mark.parametrize("states", [1, 2, 3, 4, 5, 8, 13, 34])
@pytest.mark.parametrize("density", [0.1, 0.7])
def test_block_factors_agree_with_sparse_lu(states, density):
    generator, right = random_generator(states, density=density)
    ours, theirs = generator.factorise(0.05), SparseFactors(generator.to_sparse(), 0.05)
    np.testing.assert_allclose(ours.solve(right), theirs.solve(right), rtol=1e-9)
    np.testing.assert_allclose(ours.solve_transposed(right), theirs.solve_transposed(right), rtol=1e-9)
    np.testing.assert_allclose(
        generator.inflow(right).ravel(), generator.to_sparse().T @ right.ravel(), atol=1e-12
    )


@pytest.mark.parametrize("nodes", [1, 2, 3, 4, 31])
@pytest.mark.parametrize("states", [3, 4, 13])
def test_blocks_that_are_eliminated_from_both_ends_agree_with_sparse_lu(monkeypatch, nodes, states):
    monkeypatch.setattr(block_tridiagonal, "parts_for", lambda _: 4)
    line, right = random_generator(states, nodes)
    line.away = np.abs(right[::-1])
    ours, theirs = (
        line.factorise(0.05),
        SparseFactors(line.to_sparse() - sp.diags_array(line.away.ravel()), 0.05),
    )
    np.testing.assert_allclose(ours.solve(right), theirs.solve(right), rtol=1e-9)
    np.testing.assert_allclose(ours.solve_transposed(right), theirs.solve_transposed(right), rtol=1e-9)


@pytest.mark.parametrize("nodes", [1, 2, 3, 4, 5, 31])
@pytest.mark.parametrize("states", [1, 2, 3])
@pytest.mark.parametrize("transposed", [False, True])
def test_lines_of_any_length_are_solved_apart_and_in_place(nodes, states, transposed):
    lines, rng = 3, np.random.default_rng(nodes)
    rates = rng.exponential(size=(4, lines, nodes, states))
    rates[0, :, 0] = rates[1, :, -1] = rates[2:] = 0
    chain = random_generator(states, density=1.0)[0].chain
    leaving, right = rng.exponential(size=(2, lines, nodes, states))
    found = BlockSweep(rates, chain, leaving)(np.ones_like(right), right, transposed, np.empty_like(right))
    for k in range(lines):
        matrix = np.diag(leaving[k].ravel()) - np.kron(np.eye(nodes), chain.generator)
        down, up = rates[:2, k].reshape(2, -1)
        matrix += np.diag(down + up) - np.diag(down[states:], -states) - np.diag(up[:-states], states)
        true = np.linalg.solve(matrix.T if transposed else matrix, right[k].ravel())
        np.testing.assert_allclose(found[k].ravel(), true, rtol=1e-12)


@pytest.mark.parametrize("nodes", [200, 201])
@pytest.mark.parametrize("states", [2, 3, 20])
def test_the_long_run_keeps_every_digit_of_tiny_masses(nodes, states):
    down, up, shares = np.full((nodes, states), 4.0), np.ones((nodes, states)), np.arange(1.0, states + 1)
    down[0] = up[-1] = 0
    generator = OneAxisGenerator(down, up, Chain(np.ones(states), shares * (1 - np.eye(states))))
    true = np.outer(0.75 * 0.25 ** np.arange(nodes), shares / shares.sum())
    np.testing.assert_allclose(
        generator.long_run(np.full(true.shape, 1 / true.size), 1e-120), true, rtol=1e-12
    )


def test_quantiles_may_be_asked_in_any_order():
    amounts, mass = np.arange(5.0), np.array([0.25, 0, 0.25, 0.25, 0.25])
    found = quantiles(amounts, mass, np.array([0.9, 0.25, 0.26, 0.5, 0.1, 1.5]))
    assert found.tolist() == [4, 0, 2, 2, 0, 4]


@pytest.mark.parametrize("states", [3, 4, 5, 13])
@pytest.mark.parametrize("slack", [1e-4, 1e-10])
@pytest.mark.parametrize("has_exits", [False, True])
def test_a_short_step_is_within_its_slack_of_sparse_lu_and_loses_nobody(states, slack, has_exits):
    line, right = random_generator(states)
    shift, away = 5 * line.chain.fastest, has_exits * np.abs(right[::-1])
    ours = OneAxisGenerator(50 * line.down, 50 * line.up, line.chain, away if has_exits else None)
    theirs = SparseFactors(sp.csr_array(ours.to_sparse() - sp.diags_array(away.ravel())), shift)
    factors, start = ours.factorise(shift, slack), np.maximum(right, 0)
    mass = factors.solve_transposed(start)
    for found, true in [(factors.solve(right), theirs.solve(right)), (mass, theirs.solve_transposed(start))]:
        # Above rounding, or the solve did not iterate.
        assert 1e-4 * slack < np.abs(found - true).sum() / np.abs(true).sum() < slack
    assert mass.min() >= 0
    assert ((shift + away) * mass).sum() == pytest.approx(start.sum(), rel=1e-14)


def walking(states, leaps=0.0):
    nodes = np.linspace(0.5, 1.5, states)
    steps = diffusion_chain(nodes, *diffusion_rates(nodes, 0.1 * (1 - nodes), 0.1 + 0 * nodes))
    return Chain(nodes, steps.rates + leaps * random_generator(states)[0].chain.rates / states)


@pytest.mark.parametrize("place", [None, 0, 1, 2])
@pytest.mark.parametrize("has_exits", [False, True])
@pytest.mark.parametrize("leaps", [0.0, 0.2])
def test_many_states_are_swept_wherever_their_walk_is_among_the_factors(place, has_exits, leaps):
    others = [Chain(1.0 + np.arange(k), random_generator(k)[0].chain.rates / 100) for k in (2, 3)]
    chain = (
        walking(70, leaps)
        if place is None
        else product([*others[:place], walking(12, leaps), *others[place:]])
    )
    rng, wealth = np.random.default_rng(0), np.linspace(0, 1, 25)[:, None]
    drift = (chain.levels / chain.levels.max() - wealth) * wealth * (1 - wealth) * 20
    away = has_exits * rng.uniform(0, 0.05, drift.shape)
    ours = OneAxisGenerator(np.maximum(-drift, 0), np.maximum(drift, 0), chain, away if has_exits else None)
    theirs = SparseFactors(sp.csr_array(ours.to_sparse() - sp.diags_array(away.ravel())), 0.1)
    factors, right = ours.factorise(0.1, 1e-6), rng.uniform(size=drift.shape)
    for way in ("solve", "solve_transposed"):
        found, true = getattr(factors, way)(right), getattr(theirs, way)(right)
        # Above rounding, or the solve did not iterate.
        assert 1e-13 < np.linalg.norm(found - true) / np.linalg.norm(true) < 1e-5
    assert ((0.1 + away) * found).sum() == pytest.approx(right.sum(), rel=1e-13)


def test_factors_that_depend_on_each_other_have_no_walk():
    chain = product([walking(5), walking(4)])
    assert chain_axis_of(chain).factor == 0
    for origin, target in [(0, 8), (5, 9), (5, 6)]:
        rates = chain.rates.copy()
        rates[origin, target] += 0.01
        assert chain_axis_of(Chain(chain.levels, rates, chain.factors)) is None


def test_a_long_step_is_exact_whatever_the_slack():
    generator, right = random_generator(5)
    assert (generator.factorise(0.05, 1e-4).solve(right) == generator.factorise(0.05).solve(right)).all()


@pytest.mark.parametrize("states", [2, 3])
def test_a_right_side_may_lie_anywhere_in_memory(states):
    generator, right = random_generator(states)
    for factors in (generator.factorise(0.05), generator.factorise(50.0, 1e-6)):
        assert (factors.solve(np.asfortranarray(right)) == factors.solve(right)).all()


@pytest.mark.parametrize("states", [1, 2, 3, 6])
def test_long_run_of_a_reducible_chain_depends_on_its_start_as_it_should(states):
    generator, right = random_generator(states, nodes=12, density=0.4)
    start = np.abs(right) / np.abs(right).sum()
    expected = start.ravel() @ expm(1e6 * generator.to_sparse().toarray())
    mass = generator.long_run(start, 0.05)
    assert mass.min() >= 0
    np.testing.assert_allclose(mass.ravel(), expected, atol=1e-8)


def test_expected_totals_converge_at_second_order():
    generator, flow = random_generator(3, nodes=8)
    augmented = np.zeros((25, 25))
    augmented[:24, :24], augmented[:24, 24] = generator.to_sparse().toarray(), flow.ravel()
    exact = expm(1.5 * augmented)[:24, 24]
    coarse, fine = (
        np.abs(kolmogorov_forward.expected_total(generator, flow, 1.5, n).ravel() - exact).max()
        for n in (20, 40)
    )
    assert coarse / fine == pytest.approx(4, rel=0.05)


@pytest.mark.parametrize("utility", [*map(Utility, (0.3, 1.0, 2.0, 7.5)), Utility(3.0, is_absolute=True)])
def test_vectorised_demand_inverts_marginal_utility(utility):
    slopes = np.exp(np.random.default_rng(0).uniform(-100, 100, 1001))
    c, u = np.empty_like(slopes), np.empty_like(slopes)
    demand(slopes, 0.0, utility.aversion, utility.is_absolute, c, u)
    np.testing.assert_allclose(utility.marginal(c), slopes, rtol=1e-13)
    np.testing.assert_allclose(utility(c), u, rtol=1e-13)


def test_chain_finds_its_classes_and_distribution():
    chain = Chain(np.arange(4.0), np.array([[0, 1, 0, 1], [0, 0, 2, 0], [0, 1, 0, 0], [0, 0, 0, 0.0]]))
    assert chain.classes == [(1, 2), (3,)]
    np.testing.assert_allclose(chain.stationary, [0, 1 / 3, 2 / 3, 0])


def test_central_differences_keep_the_variance_that_upwinding_inflates():
    z = np.linspace(-5, 5, 41)
    central, upwind = (
        diffusion_chain(z, *diffusion_rates(z, -z, np.full(41, 2**0.5), central=flag)).stationary @ z**2
        for flag in (True, False)
    )
    assert central == pytest.approx(1, abs=1e-4)
    assert upwind > 1.05


def test_gini_is_half_the_mean_difference_over_the_mean_even_with_debt():
    rng = np.random.default_rng(1)
    amounts, mass = rng.normal(0.5, 2, (20, 3)), rng.dirichlet(np.ones(60)).reshape(20, 3)
    x, p = amounts.ravel(), mass.ravel()
    assert inequality.gini(amounts, mass) == pytest.approx(p @ np.abs(x[:, None] - x) @ p / (2 * p @ x))
    assert math.isnan(inequality.gini(amounts - p @ x, mass))


def test_lorenz_curve_splits_a_node_and_quantiles_do_not():
    amounts, mass = np.array([-1.0, 1, 4]), np.array([0.25, 0.5, 0.25])
    np.testing.assert_allclose(
        inequality.lorenz(amounts, mass, np.array([0, 0.25, 0.5, 0.9, 1])), [0, -0.2, 0, 0.68, 1]
    )
    assert inequality.quantiles(amounts, mass, np.array([0.2, 0.25, 0.26, 0.99])).tolist() == [-1, -1, 1, 4]


@pytest.mark.parametrize(
    ("function", "outcome"),
    [
        (lambda x: math.tanh(x - 7), "found"),
        (lambda x: (x + 3) ** 3, "found"),
        (lambda x: -math.exp(-x), "above"),
        (lambda x: 1.0, "below"),
        (lambda x: math.copysign(1, x - 0.3), "jump"),
    ],
)
def test_root_search_says_how_it_ended(function, outcome):
    assert find_root(function, 0.0, 1.0, (-10, 10), 1e-10, 200).outcome == outcome


@pytest.mark.parametrize("steps", [(0.04, 0.02, 0.01), (1 / 25, 1 / 50, 1 / 99)])
@pytest.mark.parametrize(("terms", "order"), [({1: 1, 2: 3}, 1), ({0.5: 1}, 1), ({2: -1}, 2)])
def test_extrapolation_recovers_a_limit(steps, terms, order):
    values = [5 + sum(size * h**power for power, size in terms.items()) for h in steps]
    found = richardson_estimate(steps, values, (order, order))
    assert values[2] + found.correction == pytest.approx(5, abs=1e-4 * abs(values[2] - 5))
    assert found.error == pytest.approx(abs(values[2] - 5), rel=0.1)


def test_erratic_convergence_is_not_extrapolated():
    found = richardson_estimate((0.04, 0.02, 0.01), (1.0, 1.1, 1.09), (1, 1))
    assert (found.correction, found.order) == (0, None)
    assert found.error >= 0.1


def filling(linear):
    return lambda x, into: np.copyto(into, linear(x.ravel()).reshape(x.shape))


@pytest.mark.parametrize("method", [fixed_point, quick_fixed_point])
@pytest.mark.parametrize("radius", [0.0, 0.5, 0.97])  # the last needs restarts
def test_a_krylov_method_finds_the_fixed_point_of_a_direct_solve(method, radius):
    random = np.random.default_rng(0)
    matrix, constant = radius * np.linalg.qr(random.normal(size=(303, 303)))[0], random.normal(size=(101, 3))
    x, is_found = method(filling(matrix.dot), constant, 1e-10)
    assert is_found
    np.testing.assert_allclose(x.ravel(), np.linalg.solve(np.eye(303) - matrix, constant.ravel()), atol=1e-8)


@pytest.mark.parametrize("method", [fixed_point, quick_fixed_point])
@pytest.mark.parametrize("linear", [lambda x: x, lambda x: np.roll(x, 1), lambda x: x * np.nan])
def test_a_krylov_method_owns_up_where_there_is_no_fixed_point(method, linear):
    assert not method(filling(linear), np.linspace(1, 2, 64), 1e-10)[1]


@pytest.mark.parametrize("longest", [2, 600])
@pytest.mark.parametrize(("nodes", "states"), [(700, 1), (2, 2), (700, 2), (90, 7), (5, 8), (3, 600)])
def test_a_residual_gains_the_jumps_of_any_chain(nodes, states, longest):
    random = np.random.default_rng(states)
    rates = random.random((states, states)) * (random.random((states, states)) < 0.7) * (1 - np.eye(states))
    rates = np.triu(np.tril(rates, longest), -longest)
    level, residual = random.normal(size=(2, nodes, states))
    expected = residual + level @ rates.T - level * (rates.sum(axis=1) + 0.05)
    scale = np.ones((nodes, states))
    error = complete_residual(*exact(level).reshape(2, -1), rates, 0.05, residual.ravel(), scale.ravel())
    np.testing.assert_allclose(residual, expected, atol=1e-11)
    assert error == np.abs(residual / scale).max()


def test_a_drift_that_hardly_slows_is_not_taken_for_first_order():
    steps = 1 / np.array([1, 0.37, 0.61, 0.83, 0.5, 0.25])
    values = steps**0.25
    found = regression_estimate(
        richardson_estimate([4, 2, 1], values[[5, 4, 0]].tolist(), (1, 1)), steps.tolist(), values.tolist()
    )
    assert found.order is None and 0.5 < found.error < 2


@pytest.mark.parametrize("spread", [0.3, 3.0])
def test_the_gini_of_many_amounts_is_that_of_a_lognormal_however_long_its_tail(spread):
    logs = np.linspace(-12, 16, 60_001)
    mass = np.exp(-(logs**2) / 2)
    found = gini(np.exp(spread * logs), mass / mass.sum())
    assert found == pytest.approx(math.erf(spread / 2), abs=1e-6)


def test_the_gini_of_amounts_of_any_size_and_sign_is_that_of_an_exact_sort():
    rng = np.random.default_rng(0)
    amounts, mass = (
        np.r_[np.exp(rng.normal(0, 4, 5000)), -rng.uniform(size=500), [0] * 500],
        rng.uniform(size=6000),
    )
    mass, order = mass / mass.sum(), amounts.argsort()
    below = mass[order].cumsum()
    expected = (amounts[order] * mass[order]) @ (2 * below - mass[order] - 1) / (amounts @ mass)
    assert gini(amounts, mass) == pytest.approx(expected, abs=1e-10)
