import numpy as np
import pytest

from bewley import SolveError, solve
from bewley.engine.linear.aggregate_shocks import Shocked
from bewley.engine.linear.built_in import BuiltIn
from bewley.engine.linear.result import ROUGHER
from bewley.example_specs import load_example
from tests.solvers.economies import AIYAGARI, HOUSEHOLD, HUGGETT, NO_ERRORS, crra, grid, refusal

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


@pytest.mark.parametrize(("fit", "name"), [(BuiltIn, "krusell_smith"), (Shocked, "public_debt")])
@pytest.mark.parametrize("failing", [lambda share: share == ROUGHER, lambda share: share < 1])
def test_a_rough_fit_that_fails_neither_refuses_the_economy_nor_hides_its_error(
    fit, name, failing, monkeypatch
):
    respond = fit.responses

    def unsound(self, share=1.0):
        if failing(share):
            raise SolveError("indeterminate", "a false root")
        return respond(self, share)

    monkeypatch.setattr(fit, "responses", unsound)
    result = solve(load_example(name) | shocks("firm.tfp" if fit is BuiltIn else "agents.hh.rho"))
    errors = result["time_error.r"]
    if failing(0.9):
        assert np.isnan(errors).all() and any("time_error" in each["message"] for each in result["warnings"])
    else:
        assert 0 < errors.max() < 0.1 * np.abs(result["responses.r"]).max()
