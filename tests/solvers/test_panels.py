"""Drawn histories against the distribution, and against mobility, which is computed another way."""

import numpy as np
import pytest

import bewley
from solvers import SolveError, solve
from solvers.examples import load_example

AGENTS = 20_000
PANEL = {"type": "panel", "agents": AGENTS, "horizon": 6, "step": 2}
MOBILITY = {"statistics": {"mobility": {"period": 4, "groups": 3}}}
SMALL = {"grid": {"a": {"max": 40, "points": 80}}}
ECONOMIES = {
    "household": load_example("household"),
    "deaths": load_example("household") | {"death": {"rate": 0.1}},
    "risky": load_example("risky_asset") | {"grid": {"a": {"max": 500, "points": 200}}},
    "life": load_example("life_cycle") | {"death": {"rate": 0.02}},
    "risky life": load_example("risky_asset") | SMALL | {"life_cycle": {"length": 20, "steps": 20}},
    "two assets": load_example("two_asset")
    | {"grid": {"a": {"max": 40, "points": 25}, "b": {"max": 5, "points": 25}}},
    "firms": load_example("hopenhayn") | {"grid": {"x": {"points": 400}}},
    "prices": load_example("menu_cost") | {"grid": {"x": {"points": 200}}},
    "disasters": load_example("rare_disasters"),
}


@pytest.mark.parametrize("name", ECONOMIES)
def test_a_panel_has_the_distribution_s_moments_and_mobility(name):
    result = solve(ECONOMIES[name] | MOBILITY | {"task": PANEL})
    panel, mass, dims = result["panel"], result["distribution.mass"], result["dims"]
    for axis, state in enumerate(dims):
        weights = mass.sum(axis=tuple(set(range(mass.ndim)) - {axis}))
        for moment in (np.tanh, lambda x: np.tanh(x / 10) ** 2):
            levels = moment(result["grids"][state])
            error = np.sqrt(weights @ (levels - weights @ levels) ** 2 / AGENTS)
            np.testing.assert_allclose(moment(panel[state]).mean(axis=0), weights @ levels, atol=4 * error)
    wealth = sum(panel[state] for state in dims if state not in ("age", "z"))
    ties = np.random.default_rng(0).random(wealth.shape)
    first, later = (np.lexsort((ties[:, k], wealth[:, k])).argsort() * 3 // AGENTS for k in (1, 3))
    counted = np.histogram2d(first, later, 3)[0] * 3 / AGENTS
    np.testing.assert_allclose(counted, result["statistics.mobility"], atol=4 * np.sqrt(0.75 / AGENTS))


def test_income_persists_and_people_die_at_their_rates():
    panel = solve(ECONOMIES["deaths"] | {"task": PANEL})["panel"]
    assert panel["born"][:, 1:].mean() == pytest.approx(1 - np.exp(-0.2), abs=0.007)
    lives = panel["born"][:, 1] == 0
    assert np.corrcoef(panel["z"][lives, :2].T)[0, 1] == pytest.approx(np.exp(-0.6 * 2), abs=0.03)


def test_a_problem_with_a_horizon_starts_from_its_own_distribution():
    result = solve(
        load_example("mine")
        | {"grid": {"ore": {"points": 41}, "t": {"nodes": list(range(21))}}, "task": PANEL}
    )
    np.testing.assert_allclose(result["panel.ore"].mean(axis=0), result["paths.ore"][:7:2], atol=0.05)


def test_a_seed_gives_one_panel_which_is_a_long_table():
    first, again, other = (
        bewley.solve(load_example("public_debt") | {"task": PANEL | {"seed": seed}}) for seed in (1, 1, 2)
    )
    table = first.to_pandas()
    assert table.equals(again.to_pandas()) and not table.equals(other.to_pandas())
    assert (table.index.names, len(table)) == (["agent", "t"], 4 * AGENTS)
    assert table.loc[(7, 2.0), "consumption"] == first["agents.hh.panel.consumption"][7, 1]


def test_mobility_is_the_reference_s():
    """The limit of a separate upwind solver, from 2,000 to 8,000 cells."""
    result = solve(load_example("household") | {"statistics": {"mobility": {"period": 5}}})
    expected = [
        [0.5582, 0.3479, 0.0939, 0, 0],
        [0.2749, 0.2764, 0.3775, 0.0712, 0],
        [0, 0.0361, 0.0938, 0.1856, 0.6845],
    ]
    misses = np.abs(result["statistics.mobility"][[0, 1, 4]] - expected)
    assert (
        misses < 2 * result["grid_error.statistics.mobility"][[0, 1, 4]] + 5e-5
    ).all() and misses.max() < 0.003


@pytest.mark.parametrize(
    ("spec", "cause"),
    [
        (load_example("household") | {"task": PANEL | {"agents": 10**9}}, "limit on a result"),
        (load_example("stopping") | {"task": PANEL}, "no distribution"),
        (load_example("mine") | {"task": PANEL | {"horizon": 21}}, "beyond the problem's own"),
        (load_example("new_keynesian") | {"task": PANEL}, "no 'agents'"),
    ],
)
def test_what_cannot_be_drawn_is_refused(spec, cause):
    with pytest.raises(SolveError, match=cause):
        solve(spec)
