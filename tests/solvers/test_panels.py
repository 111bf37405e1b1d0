"""Drawn histories against closed forms; and against the distribution and mobility, which are computed another way."""

import numpy as np
import pytest

import bewley
from benchmarks import known_panels, meeting_data
from bewley import SolveError, solve
from bewley.example_specs import load_example

AGENTS = 20_000
PANEL = {"type": "panel", "agents": AGENTS, "horizon": 6, "step": 2}
MOBILITY = {"statistics": {"mobility": {"period": 4, "groups": 3}}}
SMALL = {"grid": {"a": {"max": 40, "points": 80}}}
ECONOMIES = {
    "household": load_example("household"),
    "deaths": load_example("household") | {"death": {"rate": 0.1}},
    "risky": load_example("risky_asset") | {"grid": {"a": {"max": 500, "points": 1600}}},
    "life": load_example("life_cycle") | {"death": {"rate": 0.02}},
    "risky life": load_example("risky_asset")
    | {"grid": {"a": {"max": 40, "points": 160}}, "life_cycle": {"length": 20, "steps": 40}},
    "two assets": load_example("two_asset")
    | {"grid": {"a": {"max": 40, "points": 25}, "b": {"max": 5, "points": 25}}},
    "firms": load_example("hopenhayn") | {"grid": {"x": {"points": 400}}},
    "prices": load_example("menu_cost") | {"grid": {"x": {"points": 200}}},
    "disasters": load_example("rare_disasters"),
}


def moments_of(result):
    """For each state and each of two functions of it: that function, and its mean and variance on the grid."""
    mass = result["distribution.mass"]
    for axis, state in enumerate(result["dims"]):
        weights = mass.sum(axis=tuple(set(range(mass.ndim)) - {axis}))
        for moment in (np.tanh, lambda x: np.tanh(x / 10) ** 2):
            levels = moment(result["grids"][state])
            yield state, moment, weights @ levels, weights @ (levels - weights @ levels) ** 2


def halved(spec):
    """On half the points, of those that the spec gives."""
    grid = {name: axis | {"points": axis["points"] // 2} for name, axis in spec.get("grid", {}).items()}
    life = {"life_cycle": spec["life_cycle"] | {"steps": 20}} if grid and "life_cycle" in spec else {}
    return spec | life | {"grid": grid}


@pytest.mark.parametrize("name", ECONOMIES)
def test_a_panel_has_the_distribution_s_moments_and_mobility(name):
    """Up to sampling and the grid's error, since the grid gives the distribution risk that the panel lacks."""
    result, coarser = solve(ECONOMIES[name] | MOBILITY | {"task": PANEL}), solve(halved(ECONOMIES[name]))
    panel, dims = result["panel"], result["dims"]
    for (state, moment, mean, variance), other in zip(moments_of(result), moments_of(coarser), strict=True):
        error = 4 * np.sqrt(variance / AGENTS) + 2 * abs(mean - other[2])
        np.testing.assert_allclose(moment(panel[state]).mean(axis=0), mean, atol=error)
    wealth = sum(panel[state] for state in dims if state not in ("age", "z"))
    ties = np.random.default_rng(0).random(wealth.shape)
    first, later = (np.lexsort((ties[:, k], wealth[:, k])).argsort() * 3 // AGENTS for k in (1, 3))
    counted = np.histogram2d(first, later, 3)[0] * 3 / AGENTS
    error = 4 * np.sqrt(0.75 / AGENTS) + 2 * result["grid_error.statistics.mobility"]
    assert (np.abs(counted - result["statistics.mobility"]) < error).all()


@pytest.mark.parametrize("seed", range(len(known_panels.SHAPES)))
def test_a_panel_has_its_model_s_risk_and_no_more(seed):
    tally = meeting_data.ROWS["panel"].tally(range(seed, seed + 1))
    assert tally.ratios and not tally.shortfalls


def test_agents_without_risk_have_one_history():
    """With log utility and a log bequest, consumption is wealth over the discounted time that is left."""
    spec = {
        "model": "control",
        "rho": 0.04,
        "horizon": 10,
        "states": {"b": {"min": 0, "max": 10, "drift": "0.01*b - c"}},
        "controls": {"c": {"min": 0, "max": 50}},
        "reward": "log(c)",
        "terminal": "log(b)",
        "initial_distribution": {"type": "point", "at": {"b": 5.01}},
    }
    panel = solve(spec | {"task": {"type": "panel", "agents": 5, "horizon": 7, "step": 0.7}})["panel"]
    left = 25 - 24 * np.exp(-0.04 * (10 - panel["t"]))
    assert not np.ptp(panel["b"], axis=0).any() and panel["b"][0, 0] == pytest.approx(5.01)
    np.testing.assert_allclose(panel["b"][0], 5.01 * np.exp(-0.03 * panel["t"]) * left / left[0], rtol=0.02)
    np.testing.assert_allclose(panel["c"][0], panel["b"][0] / left, rtol=0.03)


def test_households_reach_the_limit_and_keep_their_budget():
    result = solve(ECONOMIES["household"] | {"task": PANEL | {"agents": 100_000}})
    panel, spec, share = result["panel"], result["spec"], result["extrapolated.statistics.constrained_share"]
    assert (panel["a"][:, -1] == spec["borrowing_limit"]).mean() == pytest.approx(
        share, abs=4 * np.sqrt(share / 100_000)
    )
    income = spec["w"] * panel["z"] + spec["r"] * panel["a"]
    np.testing.assert_allclose(panel["consumption"] + panel["saving"], income, atol=1e-9)


def test_a_diffusion_of_income_keeps_its_persistence():
    income = {"type": "ou", "mean": 1, "reversion": 0.3, "volatility": 0.1, "grid": {"points": 61}}
    z = solve(ECONOMIES["household"] | SMALL | {"income": income, "task": PANEL})["panel.z"]
    assert np.corrcoef(z[:, -2:].T)[0, 1] == pytest.approx(np.exp(-0.3 * 2), abs=0.02)


def test_firms_exit_at_their_rate():
    result = solve(load_example("hopenhayn") | {"task": PANEL | {"horizon": 0.2, "step": 0.01}})
    exits = result["statistics.exit_rate"] * 0.2 * AGENTS
    assert result["panel.born"].sum() == pytest.approx(exits, abs=4 * np.sqrt(exits))
    assert not result["panel.stop"].any() and result["panel.labor"].min() > 0


def test_income_persists_and_people_die_at_their_rates():
    panel = solve(ECONOMIES["deaths"] | {"task": PANEL})["panel"]
    assert panel["born"][:, 1:].mean() == pytest.approx(1 - np.exp(-0.2), abs=0.007)
    lives = panel["born"][:, 1] == 0
    assert np.corrcoef(panel["z"][lives, :2].T)[0, 1] == pytest.approx(np.exp(-0.6 * 2), abs=0.03)


def test_a_problem_with_a_horizon_starts_from_its_own_distribution():
    result = solve(load_example("mine") | {"task": PANEL})
    path, error = (
        np.interp([0, 2, 4, 6], result["paths.t"], result[x]) for x in ("paths.ore", "grid_error.paths.ore")
    )
    ore = result["panel.ore"]
    assert (np.abs(ore.mean(axis=0) - path) <= 4 * ore.std(axis=0) / np.sqrt(AGENTS) + error + 1e-9).all()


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
        (load_example("household") | {"task": PANEL | {"horizon": 1e9, "step": 1e9}}, "steps, and the limit"),
        (load_example("stopping") | {"task": PANEL}, "no distribution"),
        (load_example("mine") | {"task": PANEL | {"horizon": 21}}, "beyond the problem's own"),
        (load_example("new_keynesian") | {"task": PANEL}, "no 'agents'"),
    ],
)
def test_what_cannot_be_drawn_is_refused(spec, cause):
    with pytest.raises(SolveError, match=cause):
        solve(spec)
