"""Seeded random mixes of moves keep their books, and respond to first order as they do to a small shock."""

import pytest

import bewley
from benchmarks.random_moves import balances, disagreements, random_mix

SIZE = 0.01
# A shock of that size has terms of second order, which are allowed this share of a series' largest movement.
CURVATURE = 0.03


def unexplained(found, share=0.0):
    found = list(found)
    assert found
    return [each for each in found if not abs(each.gap) <= 2 * each.error + share * each.size + 1e-7]


@pytest.mark.parametrize("seed", [seed for seed in range(24) if seed % 8 != 7] + [31])
def test_mass_and_budgets_balance_at_rest(seed):
    mix = random_mix(seed)
    states = mix.spec["states"]
    grid = {name: {"points": 801 if len(states) == 1 else 41} for name in states}
    result = bewley.solve(mix.spec | {"grid": grid, "solver": {"estimate_error": False}})
    for each in balances(mix, result):
        assert abs(each.gap) <= 2e-3 * each.size + 1e-9, each


@pytest.mark.parametrize("seed", [16, 22, 27])
def test_responses_agree_with_small_paths_and_both_balance(seed):
    mix = random_mix(seed)
    path, response = bewley.solve(mix.path(SIZE)), bewley.solve(mix.response(SIZE))
    assert not unexplained(balances(mix, path))
    assert not unexplained(balances(mix, response))
    assert not unexplained(disagreements(mix, path, response), CURVATURE)
