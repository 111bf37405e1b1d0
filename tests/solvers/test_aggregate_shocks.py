import numpy as np
import pytest

from bewley import SolveError, solve
from bewley.blocks.linearization import ROUGHER
from bewley.engine.linear.perturbation import Perturbation
from bewley.example_specs import load_example
from tests.solvers import closed
from tests.solvers.economies import AIYAGARI, HOUSEHOLD, HUGGETT, NO_ERRORS, crra, grid, poisson, refusal

FIRMS = AIYAGARI | grid(4, 120, 2)
TIMES = [0, 1, 2, 5, 10, 20]


def shocks(parameter="firm.tfp", **fields):
    return {
        "task": {"type": "aggregate_shocks", "parameter": parameter, "reversion": 0.25, "volatility": 0.01}
        | fields
    }


@pytest.mark.parametrize(
    ("economy", "parameter", "level", "series"),
    [
        (FIRMS, "firm.tfp", 0.1, "capital"),
        (HUGGETT | grid(1.5, 120, 2), "rho", 0.05, "r"),
        (HOUSEHOLD | grid(30, 120, 2), "r", 0.03, "assets"),
    ],
)
def test_a_small_nonlinear_shock_approaches_the_linear_response(economy, parameter, level, series):
    linear = solve(economy | shocks(parameter, times=TIMES))[f"responses.{series}"] / 0.01

    def distance(size):
        shock = {"parameter": parameter, "path": f"{level}*exp({size}*exp(-0.25*t))"}
        paths = []
        for steps in (400, 800):
            task = {"type": "transition", "horizon": 100, "steps": steps, "shocks": [shock]}
            result = solve(economy | NO_ERRORS | {"task": task})
            rest = (result["prices"] | result["aggregates"])[series]
            paths.append(np.interp(TIMES, result["paths.t"], result[f"paths.{series}"]) - rest)
        return np.abs((2 * paths[1] - paths[0]) / size - linear).max() / np.abs(linear).max()

    large, small = distance(0.3), distance(0.003)
    assert small < 0.005 and small < large / 10


def test_moments_of_the_shock_match_their_closed_forms():
    moments = solve(FIRMS | shocks(lags=[1, 4]))["moments"]
    assert moments["std"]["shock"] == pytest.approx(0.01 / np.sqrt(0.5), rel=1e-4)
    np.testing.assert_allclose(moments["autocorrelation"]["shock"], np.exp([-0.25, -1]), rtol=1e-4)
    assert moments["correlation"]["output"]["w"] == pytest.approx(1)
    assert moments["std"]["labor"] == 0 and "labor" not in moments["correlation"]


def test_a_long_simulation_has_the_moments_and_depends_only_on_its_seed():
    def simulate(seed):
        return solve(FIRMS | shocks(lags=[2], simulate={"horizon": 100_000, "seed": seed}))

    result = simulate(3)
    series, moments = result["simulation"], result["moments"]
    assert series["capital"].mean() == pytest.approx(result["aggregates.capital"], rel=1e-3)
    assert series["capital"].std() == pytest.approx(moments["std"]["capital"], rel=0.04)
    assert np.corrcoef(series["r"], series["consumption"])[0, 1] == pytest.approx(
        moments["correlation"]["r"]["consumption"], abs=0.03
    )
    assert series["t"][5] == pytest.approx(2)
    lagged = np.corrcoef(series["output"][5:], series["output"][:-5])[0, 1]
    assert lagged == pytest.approx(moments["autocorrelation"]["output"][0], abs=0.02)
    np.testing.assert_array_equal(simulate(3)["simulation.r"], series["r"])
    assert simulate(4)["simulation.r"][0] != series["r"][0]


def test_a_parameter_at_zero_has_no_log():
    error = refusal(FIRMS | shocks("taxes.capital"))
    assert error.errors[0]["pointer"] == "/task/parameter" and "'level'" in error.detail


def test_a_stock_cannot_jump():
    assert "stock" in refusal(HUGGETT | {"bond_supply": 0.1} | shocks("bond_supply")).detail


@pytest.mark.parametrize(("name", "parameter"), [("housing", "housing.price"), ("aiyagari", "utility.gamma")])
def test_a_shock_with_no_first_order_response_is_refused(name, parameter):
    task = {"type": "aggregate_shocks", "parameter": parameter, "reversion": 0.2, "volatility": 0.01}
    assert "transition" in refusal(load_example(name) | crra(1) | {"task": task}).detail


@pytest.mark.parametrize(
    ("name", "parameter"), [("krusell_smith", "firm.tfp"), ("public_debt", "agents.hh.rho")]
)
@pytest.mark.parametrize("failing", [lambda share: share == ROUGHER, lambda share: share < 1])
def test_a_rough_fit_that_fails_neither_refuses_the_economy_nor_hides_its_error(
    name, parameter, failing, monkeypatch
):
    respond = Perturbation.responses

    def unsound(self, share=1.0):
        if failing(share):
            raise SolveError("indeterminate", "a false root")
        return respond(self, share)

    monkeypatch.setattr(Perturbation, "responses", unsound)
    result = solve(load_example(name) | shocks(parameter))
    errors = result["time_error.r"]
    if failing(0.9):
        assert np.isnan(errors).all() and any("time_error" in each["message"] for each in result["warnings"])
    else:
        assert 0 < errors.max() < 0.1 * np.abs(result["responses.r"]).max()


SAVERS = closed.HOUSEHOLD | {"grid": {"a": {"max": 40, "points": 120, "power": 2}}}
PRODUCTION = {name: x for name, x in SAVERS.items() if name not in ("r", "w")} | {
    "model": "aiyagari",
    "firm": {"alpha": 0.36, "delta": 0.08},
}
STATISTICS = ["wealth_gini", "top_10_share", "constrained_share", "consumption_gini", "mean_welfare"]


def test_aiyagari_has_the_responses_and_errors_of_the_same_economy_in_equations():
    built_in = solve(PRODUCTION | shocks(times=TIMES))
    written = solve(closed.CAPITAL | {"agents": {"hh": SAVERS}} | shocks("parameters.Z", times=TIMES))
    places = {"capital": ("", "K"), "output": ("", "Y"), "r": ("", "r")}
    for name, (owner, other) in (places | {name: ("agents.hh.", name) for name in STATISTICS}).items():
        peak = np.abs(built_in[f"responses.{name}"]).max()
        for group in ("responses", "grid_error.responses", "moments.std"):
            found, expected = written[f"{owner}{group}.{other}"], built_in[f"{group}.{name}"]
            np.testing.assert_allclose(found, expected, atol=1e-4 * peak, err_msg=f"{group}.{name}")
        # It is the gap to a rougher fit, which wavers from date to date.
        in_time = written[f"{owner}time_error.{other}"].max() / built_in[f"time_error.{name}"].max()
        assert 1 / 3 < in_time < 3, name
    assert written["agents.hh.moments.correlation_with_economy.wealth_gini.Y"] == pytest.approx(
        built_in["moments.correlation.wealth_gini.output"], abs=1e-4
    )


def test_a_shock_to_an_income_level_moves_labour_by_that_states_share():
    result = solve(
        PRODUCTION | NO_ERRORS | {"means": {"skill": "z"}} | shocks("income.levels.0", times=TIMES)
    )
    for name in ("labor", "skill"):
        expected = 0.5 * 0.5 * 0.01 * np.exp(-0.25 * np.array(TIMES))
        np.testing.assert_allclose(result[f"responses.{name}"], expected, rtol=1e-6)


def test_an_equation_may_read_a_mean_that_never_moves():
    agents = {"hh": SAVERS | {"means": {"labor": "z"}}}
    plain = closed.CAPITAL | NO_ERRORS | {"agents": agents} | shocks("parameters.Z", times=TIMES)
    result = solve(closed.changed(plain, definitions={"Y": "Z*K^alpha*hh.labor^(1 - alpha)"}))
    np.testing.assert_allclose(result["responses.K"], solve(plain)["responses.K"], rtol=1e-5, atol=1e-10)
    assert (
        result["agents.hh.moments.std.labor"] == 0 and "labor" not in result["agents.hh.moments.correlation"]
    )


SMOOTHED = {
    "model": "economy",
    "parameters": {"G": 0.1, "r": 0.02},
    "agents": {"hh": SAVERS | {"w": "1 - tax"}},
    "variables": {"tax": 0.1, "B": 1},
    "equations": {"smoothing": "d(tax) = 0", "budget": "d(B) = r*B + G - tax"},
    "predetermined": ["B"],
}
TWO_KINDS = closed.changed(
    closed.CAPITAL | {"agents": {"hh": SAVERS, "hasty": SAVERS | {"rho": 0.07}}, "checks": {}},
    equations={"assets": "(hh.assets + hasty.assets)/2 = K"},
)


@pytest.mark.parametrize(
    ("economy", "name"),
    [(TWO_KINDS, "Z"), (SMOOTHED, "G")],
    ids=["two agents", "a unit root"],
)
def test_each_agents_statistics_respond_as_on_a_small_nonlinear_path(economy, name):
    level = economy["parameters"][name]
    size = 1e-3 * level
    linear = solve(economy | closed.linear(name, volatility=size))
    path = solve(economy | NO_ERRORS | closed.nonlinear(name, level + size))
    for agent in economy["agents"]:
        for statistic in STATISTICS:
            found = linear[f"agents.{agent}.responses.{statistic}"]
            moved = path[f"agents.{agent}.deviations.{statistic}"]
            np.testing.assert_allclose(found, moved, atol=0.01 * np.abs(moved).max(), err_msg=statistic)


def test_a_revaluation_in_proportion_leaves_shares_of_wealth_as_they_are_on_impact():
    holders = SAVERS | {"w": 1, "revaluation": {"a": "a*q/rest(q)"}}
    result = solve(closed.TREE | {"agents": {"hh": holders}} | closed.linear("D", averages=[[0, 1]]))
    own, rise = result["agents.hh"], result["responses.q"][0] / result["aggregates.q"]
    for name in ("wealth_gini", "top_10_share", "constrained_share"):
        assert abs(own["responses"][name][0]) < own["grid_error"]["responses"][name].max(), name
    assert abs(own["responses"]["wealth_gini"][0]) < 1e-3 * rise < own["averages"]["wealth_gini"][0]


def test_those_who_all_stay_at_the_limit_pay_its_interest_out_of_consumption():
    riskless = HOUSEHOLD | {"r": 0.03, "borrowing_limit": -1, "income": poisson([1], [[0]])}
    result = solve(riskless | NO_ERRORS | shocks("r", times=TIMES))
    expected = -0.03 * 0.01 * np.exp(-0.25 * np.array(TIMES))
    np.testing.assert_allclose(result["responses.consumption"], expected, rtol=1e-5)


def test_the_share_who_make_a_discrete_choice_is_said_to_have_no_response():
    coarse = {"grid": {"b": {"max": 40, "points": 22}, "a": {"max": 70, "points": 20}}}
    result = solve(load_example("two_asset") | coarse | NO_ERRORS | shocks("r_b", times=TIMES))
    assert "liquid_gini" in result["responses"] and "inaction_share" not in result["responses"]
    assert any("No response for inaction_share" in each["message"] for each in result["warnings"])
