"""Jumps, instant moves, exit and entry, against dense algebra on seeded random mixes."""

from dataclasses import replace

import numpy as np
import pytest

from bewley.errors import SolveError
from bewley.numerics.markov import regime_sweeps
from bewley.numerics.markov.chains import Chain
from bewley.numerics.markov.jumps import JumpGenerator, Jumps, closed_round
from bewley.numerics.markov.kolmogorov_forward import advance
from bewley.numerics.markov.many_axes import ManyAxesGenerator
from bewley.numerics.markov.one_axis import OneAxisGenerator


def local_moves(random, axes, incomes, regimes):
    rates = random.random((incomes, incomes)) * (1 - np.eye(incomes))
    chain = Chain(np.zeros(incomes * regimes), np.kron(rates, np.eye(regimes)))
    steps = 3 * random.random((2 * len(axes), *axes, incomes * regimes))
    for axis in range(len(axes)):
        steps[2 * axis].swapaxes(0, axis)[0] = steps[2 * axis + 1].swapaxes(0, axis)[-1] = 0
    if len(axes) == 1:
        return OneAxisGenerator(*steps, chain)
    return ManyAxesGenerator(steps, chain, (bool(random.integers(2)),) * len(axes))


def mix(seed):
    random = np.random.default_rng(seed)
    axes = [(17,), (12,), (9,), (5, 4), (3, 4, 3)][seed % 5]
    incomes, regimes = random.integers(1, 4, 2)
    local = local_moves(random, axes, incomes, regimes)
    shape = local.moves(0)[0].shape
    size, states = np.prod(shape), shape[-1]
    nodes = np.arange(size)
    kinds = [
        random.integers(size, size=size),
        np.full(size, random.integers(size)),
        nodes - nodes % states + random.integers(states, size=size),
        (nodes - 3 * states + 1).clip(0),
        (nodes + states * random.integers(-1, 2, size)) % size,
    ]
    targets = np.concatenate([kinds[k] for k in random.integers(5, size=2)])
    rates = random.random((3, size)) * random.choice([0.1, 1, 50]) * (random.random((3, size)) < 0.8)
    leaves = random.integers(3)
    rates[2] *= leaves > 0
    acts = (random.random(size) < random.choice([0, 0.2, 0.6])) & (rates.sum(axis=0) > 0)
    rates[:, acts] /= rates[:, acts].sum(axis=0)
    jumps, exits = Jumps(np.tile(nodes, 2), targets, rates[:2].ravel()), rates[2].reshape(shape)
    if closed_round(jumps, exits, acts.reshape(shape)) is not None:
        return mix(seed + 5000)
    births = random.dirichlet(np.ones(size)).reshape(shape) if leaves else None
    return JumpGenerator(local, jumps, exits, acts.reshape(shape), births, 2.5 if leaves == 2 else None)


def dense(generator):
    """The waiting nodes' rows of G, the instant nodes' rows of P, and which nodes wait."""
    waits, exits = ~generator.is_instant.ravel(), generator.exits.ravel()
    jumps = np.zeros((len(waits), len(waits)))
    np.add.at(jumps, generator.jumps[:2], generator.jumps.rates)
    leaving = jumps.sum(axis=1) + exits
    if generator.births is not None and generator.entry is None:
        jumps += np.outer(exits, generator.births)
    moves = generator.local.to_sparse().toarray() + jumps - np.diag(leaving)
    return moves * waits[:, None], jumps * ~waits[:, None], waits


def assert_same(found, expected, tolerance=1e-10):
    np.testing.assert_allclose(
        found.ravel(), expected.ravel(), rtol=0, atol=tolerance * (abs(expected).max() + 1e-3)
    )


@pytest.mark.parametrize("seed", range(100))
def test_every_operation_matches_dense_algebra(seed):
    generator, random = mix(seed), np.random.default_rng(seed)
    (moves, chances, waits), shape = dense(generator), generator.is_instant.shape
    f, gains, away = random.normal(size=shape), random.random(shape), random.random(shape) * (seed % 2)
    passing = np.linalg.inv(np.eye(f.size) - chances)
    landing = passing * waits
    closed = moves @ landing
    source = 0 * f.ravel() if generator.source is None else generator.source.ravel() @ landing
    assert_same(generator.landed(f, gains), passing @ np.where(waits, f.ravel(), gains.ravel()))
    assert_same(generator.settled(f), f.ravel() @ landing)
    assert_same(generator.expected_change(f), landing @ closed @ f.ravel())
    assert_same(generator.inflow(f), f.ravel() @ landing @ closed + source)
    assert_same(generator.rate_of(gains), moves @ passing @ (gains.ravel() * ~waits))
    assert_same(generator.to_sparse().toarray(), closed)
    assert generator.fastest_rate() >= -closed.diagonal().min() * (1 - 1e-12)
    for shift in (0.05, 30):
        matrix = np.diag(np.where(waits, shift + away.ravel(), 1)) - moves - chances
        factors = replace(generator, local=replace(generator.local, away=away)).factorise(shift)
        assert_same(factors.solve(f), np.linalg.solve(matrix, f.ravel()), 1e-9)
        mass = factors.solve_transposed(gains)
        assert_same(mass, np.linalg.solve(matrix.T, gains.ravel()) * waits, 1e-9)
        assert mass.min() >= 0 and not mass[generator.is_instant].any()
    mass = generator.long_run(gains, 0.05)
    if generator.entry is None:
        flow = np.linalg.matrix_power(np.linalg.inv(np.eye(f.size) - 1e3 * closed), 64)
        expected = generator.settled(gains if generator.births is None else generator.births).ravel() @ flow
        assert_same(mass, expected / expected.sum(), 1e-8)
    else:
        assert_same(mass, np.linalg.solve((np.diag(~waits) - closed).T, source), 1e-9)
    assert_same(advance(generator, mass, 0.5), mass, 1e-9)
    assert (generator.classes[mass > 1e-20] >= 0).all() and (
        generator.classes[generator.is_instant] == -1
    ).all()


@pytest.mark.parametrize("seed", [0, 1, 2, 5, 6, 7])
def test_sparse_factors_take_over_where_iteration_fails(seed, monkeypatch):
    generator = mix(seed)
    right = np.ones(generator.is_instant.shape)

    def results():
        factors = generator.factorise(0.05)
        return factors.solve(right), factors.solve_transposed(right), generator.long_run(right, 0.05)

    expected = results()
    monkeypatch.setattr(regime_sweeps.RegimeSweeps, "solve", lambda *_: None)
    for found, each in zip(results(), expected, strict=True):
        assert_same(found, each)


@pytest.mark.parametrize("axes", [(9,), (5, 4), (3, 4, 3)])
@pytest.mark.parametrize("regimes", [3, 12])
def test_regimes_that_are_never_left_share_the_mass_by_what_they_catch(axes, regimes):
    random = np.random.default_rng(regimes)
    local = local_moves(random, axes, 1, regimes)
    shape = local.moves(0)[0].shape
    nodes = np.arange(np.prod(shape))
    targets = random.integers(len(nodes), size=len(nodes))
    targets = np.where(nodes % regimes, targets - targets % regimes + nodes % regimes, targets)
    jumps, start = Jumps(nodes, targets, random.random(len(nodes))), random.random(shape)
    generator = JumpGenerator(local, jumps, np.zeros(shape), np.zeros(shape, bool))
    flow = np.linalg.matrix_power(np.linalg.inv(np.eye(len(nodes)) - 1e3 * dense(generator)[0]), 64)
    assert_same(generator.long_run(start, 0.05), start.ravel() @ flow / start.sum(), 1e-8)
    assert np.unique(generator.classes).tolist() == list(range(-1, regimes - 1))


@pytest.mark.parametrize("axes", [(9,), (5, 4), (3, 4, 3)])
def test_fast_switches_between_regimes_match_dense_algebra(axes):
    random = np.random.default_rng(0)
    local = local_moves(random, axes, 2, 2)
    shape = local.moves(0)[0].shape
    nodes = np.arange(np.prod(shape))
    acts = random.random(len(nodes)) < 0.1
    jumps = Jumps(nodes, np.where(acts, np.argmin(acts), nodes ^ 1), np.where(acts, 1, 50.0 + nodes % 3))
    generator = JumpGenerator(local, jumps, np.zeros(shape), acts.reshape(shape))
    (moves, chances, waits), right = dense(generator), random.random(shape)
    matrix, factors = np.diag(np.where(waits, 0.05, 1)) - moves - chances, generator.factorise(0.05)
    assert_same(factors.solve(right), np.linalg.solve(matrix, right.ravel()), 1e-8)
    assert_same(factors.solve_transposed(right), np.linalg.solve(matrix.T, right.ravel()) * waits, 1e-8)


def line(down, up):
    return OneAxisGenerator(*np.array([down, up], float)[..., None], Chain(np.zeros(1), np.zeros((1, 1))))


def jumps_of(*moves):
    sources, targets, rates = np.array(moves, float).reshape(-1, 3).T
    return Jumps(sources.astype(int), targets.astype(int), rates.copy())


def column(*entries):
    return np.array(entries)[:, None]


@pytest.mark.parametrize("back", [0, 2])
def test_a_huge_rate_into_an_instant_node_loses_no_digits(back):
    """Node 2 leaves at the rate 1e12 for node 3, which resets or reflects. The flows over each cut balance."""
    local = line([0, 0, 1, 0], [1, 2, 1e12, 0])
    generator = JumpGenerator(local, jumps_of((3, back, 1)), is_instant=column(False, False, False, True))
    expected = np.array([0, 1, 2, 0] if back else [1e12, (1e12 + 1) / 2, 1, 0])
    mass = generator.long_run(np.ones((4, 1)), 0.05)
    np.testing.assert_allclose(mass.ravel(), expected / expected.sum(), rtol=1e-14)
    np.testing.assert_allclose(generator.factorise(0.05).solve(column(0.05, 0.05, 0.05, 0)), 1, rtol=1e-14)


def test_a_long_chain_of_instant_moves_counts_each():
    nodes = np.arange(1, 5000)
    acts = np.arange(5000)[:, None] > 0
    generator = JumpGenerator(line(*np.zeros((2, 5000))), Jumps(nodes, nodes - 1, np.ones(4999)), None, acts)
    assert generator.landed(np.full(acts.shape, 7.0), 1.0).ravel().tolist() == list(range(7, 5007))


def test_closed_rounds_are_those_with_no_way_out():
    acts = column(False, True, True, True, True, True)
    moves = [(1, 2, 1), (2, 1, 1), (2, 0, 0), (3, 2, 1), (4, 4, 1), (5, 1, 0.5), (5, 0, 0.5)]
    assert np.flatnonzero(closed_round(jumps_of(*moves), None, acts)).tolist() == [1, 2, 3, 4]
    assert closed_round(jumps_of(*moves), column(0, 0.5, 0, 0, 0.5, 0), acts) is None


def test_entry_is_refused_where_it_has_no_stationary_mass():
    local, births = line([0, 1, 0], [0, 1, 0]), column(0, 1.0, 0)
    trapped = JumpGenerator(local, jumps_of(), column(1.0, 0, 0), births=births, entry=1.0)
    with pytest.raises(SolveError, match="never leave"):
        trapped.long_run(births, 0.05)
    assert replace(trapped, entry=None).long_run(births, 0.05).ravel().tolist() == [0, 0, 1]
    leaving = JumpGenerator(local, jumps_of(), births, births > 0, births)
    with pytest.raises(SolveError, match="exits at once"):
        leaving.long_run(births, 0.05)
    assert not replace(leaving, entry=1.0).long_run(births, 0.05).any()
