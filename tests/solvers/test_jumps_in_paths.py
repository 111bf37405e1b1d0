"""What jumps under d(): at foreseen dates, at surprises, and in data. And the check of a path by its equations."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.stats import multivariate_normal

import bewley
from bewley.engine.transition import levels as attempt
from tests.solvers.closed import CAPITAL, THREE_EQUATIONS, TIMES, changed, linear, nonlinear
from tests.solvers.economies import AIYAGARI, codes, refusal, transition

# Its stock times 1 + tax decays, whatever the tax does.
WEDGE = {
    "model": "economy",
    "parameters": {"tax": 0},
    "variables": {"x": 1},
    "definitions": {"rate": "d(tax)"},
    "equations": {"motion": "d(x) = 0.5*(1/(1 + tax) - x) - x*d(tax)/(1 + tax)"},
    "predetermined": ["x"],
}
AR1 = {"type": "ar1", "persistence": 0.9, "innovation_sd": 0.2, "grid": {"points": 9}}
STEPS = {"parameter": "parameters.tax", "path": [0.5, 0], "times": [2, 3]}


@pytest.mark.parametrize(
    "fields",
    [
        {"shocks": [STEPS]},
        {"shocks": [STEPS], "horizon": 9, "steps": 100},
        {"shocks": [{"parameter": "parameters.tax", "path": "0.5*(t >= 2)*(t < 3)"}]},
        {
            "shocks": [{"parameter": "parameters.tax", "path": [0] * 8 + [0.5] * 4}],
            "horizon": 10,
            "steps": 40,
        },
    ],
    ids=["dates", "given steps", "formula", "by step"],
)
def test_a_step_passes_through_d_as_a_steep_ramp_does(fields):
    found = bewley.solve(WEDGE | transition(times=[1.99, 2, 2.5, 3, 4], averages=[[1, 2.5]], **fields))
    misses = np.abs(found["paths.x"] - [1, 2 / 3, 2 / 3, 1, 1])
    assert misses.max() < 1e-3 and (misses <= 2 * found["time_error.x"] + 1e-9).all()
    assert np.abs(found["paths.rate"]).max() < 1e-9
    assert found["averages.rate"][0] == pytest.approx(0.5 / 1.5, rel=1e-3)


def test_the_check_finds_a_bias_that_all_lengths_of_step_share(monkeypatch):
    monkeypatch.setattr(attempt, "jumps_under_d", lambda records: [])
    monkeypatch.setattr(attempt, "growing_spike", lambda records: None)
    found = bewley.solve(WEDGE | transition(times=[2.5], shocks=[STEPS], horizon=9, steps=180))
    miss = abs(found["paths.x"][0] - 2 / 3)
    assert 0.01 < miss < 2 * found["time_error.x"][0]


def test_a_price_on_the_date_of_a_step_is_the_new_one():
    spec = changed(CAPITAL, variables={"r": 0.03}, equations={"rate": "r = alpha*Y/K - delta"})
    spec["definitions"] = {name: x for name, x in CAPITAL["definitions"].items() if name != "r"}
    shocks = [{"parameter": "parameters.Z", "path": [1.1, 1], "times": [2, 4]}]
    found = bewley.solve(spec | transition(shocks=shocks, times=[1.999, 2, 4]))
    np.testing.assert_allclose(found["paths.r"], 0.36 * found["paths.Y"] / found["paths.K"] - 0.08, atol=1e-5)
    assert found["paths.r"][1] - found["paths.r"][0] > 0.01


def test_a_step_in_output_passes_through_d_among_households():
    spec = changed(CAPITAL, variables={"x": 1}, equations={"x": "d(x) = 0.5*(Y/rest(Y) - x) + x*d(Y)/Y"})
    shocks = [{"parameter": "parameters.Z", "path": [1.2, 1], "times": [2, 4]}]
    found = bewley.solve(spec | {"predetermined": ["x"]} | transition(shocks=shocks, times=[1, 2, 3, 4]))
    np.testing.assert_allclose(found["paths.x"], found["paths.Y"] / found["aggregates.Y"], atol=1e-3)


def test_a_large_cycle_keeps_its_phase():
    spec = {"model": "economy", "variables": {"x": 0, "y": 0}, "predetermined": ["x", "y"]}
    spec["equations"] = {"position": "d(x) = y", "speed": "d(y) = -x - x^3 - 0.15*y"}
    found = bewley.solve(spec | transition(initial_values={"x": 2, "y": 0}, times=[5, 15, 30]))
    truth = solve_ivp(
        lambda _, z: [z[1], -z[0] - z[0] ** 3 - 0.15 * z[1]],
        (0, 30),
        [2, 0],
        "DOP853",
        [5, 15, 30],
        rtol=1e-11,
    )
    assert (np.abs(found["paths.x"] - truth.y[0]) <= 2 * found["time_error.x"]).all()
    assert found["time_error.x"].max() < 1e-3


def test_predators_and_prey_go_round_for_as_long_as_is_asked():
    spec = {"model": "economy", "variables": {"x": 1, "y": 1}, "predetermined": ["x", "y"]}
    spec["equations"] = {"prey": "d(x) = x*(1 - y)", "predators": "d(y) = y*(x - 1)"}
    x, y = (bewley.solve(spec | transition(initial_values={"x": 2}, times=[7, 20]))["paths"][n] for n in "xy")
    np.testing.assert_allclose(x - np.log(x) + y - np.log(y), 3 - np.log(2), atol=1e-4)
    assert "never dies out" in str(refusal(spec | transition(initial_values={"x": 2})))


def test_an_epidemic_ends_far_from_where_it_starts():
    spec = {"model": "economy", "variables": {"S": 0.1, "I": 0}, "predetermined": ["S", "I"]}
    spec["equations"] = {"S": "d(S) = -2*S*I", "I": "d(I) = 2*S*I - I"}
    left = bewley.solve(spec | transition(initial_values={"S": 1, "I": 1e-6}))["after.aggregates.S"]
    assert np.log(left) == pytest.approx(2 * (left - 1 - 1e-6), abs=1e-3)


def test_the_meaning_of_d_at_a_surprise_is_asked_for_and_followed():
    assert codes(bewley.solve(WEDGE | linear("tax"))) == {"jump_left_out"}
    expected, realized = (
        WEDGE | {"derivatives": {"motion": meaning}} for meaning in ("expected", "realized")
    )
    path = bewley.solve(expected | nonlinear("tax", 0.5))
    assert path["paths.x"][0] == pytest.approx(1) and not path["warnings"]
    decay = np.exp(-0.6 * np.array(TIMES))
    np.testing.assert_allclose(bewley.solve(realized | linear("tax"))["responses.x"], -decay, atol=1e-9)
    path = bewley.solve(realized | nonlinear("tax", 0.5))
    misses = np.abs(path["paths.x"] - 1 / (1 + 0.5 * decay))
    assert misses.max() < 1e-4 and (misses <= 2 * path["time_error.x"] + 1e-8).all()


def test_an_euler_equation_cannot_be_realized():
    error = refusal(THREE_EQUATIONS | {"derivatives": {"euler": "realized"}} | linear("e"))
    assert error.errors[0]["pointer"] == "/derivatives/euler"
    assert "Did you mean 'euler'" in str(refusal(THREE_EQUATIONS | {"derivatives": {"eular": "expected"}}))


DATA = np.random.default_rng(0).normal(size=30)


def likelihood(spec, parameter="e"):
    shocks = {
        "s": {"parameter": f"parameters.{parameter}", "form": "level", "reversion": 0.6, "volatility": 1}
    }
    data = {"period": 0.5, "series": {"g": DATA.tolist()}, "observed": {"g": "mean"}}
    return bewley.solve(spec | {"task": {"type": "estimate", "shocks": shocks, "data": data}})[
        "log_likelihood"
    ]


@pytest.mark.parametrize(
    "groups",
    [{"definitions": {"g": "d(x)"}}, {"variables": {"g": 0}, "equations": {"growth": "g = d(x)"}}],
    ids=["definition", "variable"],
)
def test_mean_growth_is_the_change_over_the_period(groups):
    multiple, dates = 1 / (1.2 + 0.075 / 0.63), 0.5 * np.arange(31)
    levels = multiple**2 * np.exp(-0.6 * np.abs(dates[:, None] - dates)) / 1.2
    changes = np.diff(np.diff(levels, axis=0), axis=1) / 0.25
    found = likelihood(changed(THREE_EQUATIONS, **groups))
    assert found == pytest.approx(multivariate_normal(cov=changes).logpdf(DATA), abs=1e-6)


def test_expected_growth_is_the_drift_alone():
    drift = changed(THREE_EQUATIONS, definitions={"g": "(i - pi - rho)/sigma"})
    expected = changed(THREE_EQUATIONS, definitions={"g": "d(x)"}, derivatives={"g": "expected"})
    assert likelihood(expected) == pytest.approx(likelihood(drift), abs=1e-6)


def test_a_random_walk_is_observed_by_its_changes():
    spec = {
        "model": "economy",
        "parameters": {"y": 1},
        "variables": {"c": 1, "debt": 0},
        "predetermined": ["debt"],
    }
    spec["equations"] = {"euler": "d(c) = 0", "budget": "d(debt) = 0.4*debt + c - y"}
    white = multivariate_normal(cov=0.4**2 / 0.5 * np.eye(30)).logpdf(DATA)
    assert likelihood(spec | {"definitions": {"g": "d(c)"}}, "y") == pytest.approx(white, abs=1e-6)
    with pytest.raises(bewley.SolveError, match="unit root"):
        likelihood(spec | {"definitions": {"g": "c"}}, "y")


@pytest.mark.parametrize(
    ("spec", "parameter", "name"),
    [
        (CAPITAL, "parameters.Z", "K"),
        (AIYAGARI | {"grid": {}}, "firm.tfp", "capital"),
        (AIYAGARI | {"income": AR1, "grid": {"a": {"points": 100}}}, "firm.tfp", "capital"),
    ],
    ids=["economy", "built in", "diffusion"],
)
def test_a_small_deviation_has_its_own_small_error(spec, parameter, name):
    shocks = [{"parameter": parameter, "size": 1e-3, "reversion": 0.3}]
    found = bewley.solve(spec | transition(shocks=shocks, times=[2, 6], averages=[[0, 4]]))
    rest = found[f"aggregates.{name}"]
    for group, levels in (("deviations", "paths"), ("average_deviations", "averages")):
        deviation = found[f"{group}.{name}"]
        np.testing.assert_allclose(deviation, found[f"{levels}.{name}"] - rest)
        assert (found[f"grid_error.{group}.{name}"] < 0.1 * deviation).all()
        assert (found[f"grid_error.{levels}.{name}"] > 0.2 * deviation).all()
