"""The likelihood against the density of the data written out whole, and what is said of doubtful estimates."""

import numpy as np
import pytest
from scipy.stats import multivariate_normal

from benchmarks.estimation import HANK_SHOCKS, estimating, hank, samples
from bewley import solve
from bewley.engine.linear.aggregate_shocks import baseline
from bewley.engine.linear.economy import LinearEconomy
from bewley.engine.linear.verdicts import NoUniquePathError
from bewley.example_specs import load_example
from bewley.models.compiler import compiled
from bewley.models.validation import parse_spec
from bewley.runtime.progress import Monitor
from bewley.studies.estimate.likelihood import Likelihood
from bewley.studies.estimate.structural_model import StructuralModel
from bewley.studies.estimate.unknowns import Unknowns
from tests.solvers.economies import codes, refusal

SPEC = load_example("estimate")
DEMAND = "task.shocks.demand"


def changed(spec=SPEC, **task):
    return spec | {"task": spec["task"] | task}


def codes_in_order(result):
    return [each["code"] for each in result["warnings"]]


def density(spec, data):
    """From the impulse responses, by summing their products over a fine grid in time."""
    fine, period, dates = 40, data["period"], len(next(iter(data["series"].values())))
    periods = 1600 if "wealth_gini" in data["series"] else 400  # the distribution remembers far longer
    step, count = period / fine, periods * fine
    knots = np.r_[0, np.geomspace(step / 4, step * count, 1500)]
    found, rows = solve(changed(spec, times=knots.tolist())), []
    for name in data["series"]:
        paths = [
            np.interp((np.arange(count) + 0.5) * step, knots, found[f"responses.{shock}.{name}"])
            for shock in spec["task"]["shocks"]
        ]
        if data["observed"].get(name) == "mean":
            weights = np.r_[0.5, np.ones(fine - 1), 0.5] / fine
            paths = [np.convolve(path, weights)[:count] for path in paths]
        rows += [
            np.pad(paths, ((0, 0), ((dates - 1 - date) * fine, date * fine))).ravel() for date in range(dates)
        ]
    noise = np.repeat([data.get("noise", {}).get(name, 0) for name in data["series"]], dates)
    values = np.array(list(data["series"].values()), float).ravel()
    kept, covariance = ~np.isnan(values), step * np.array(rows) @ np.transpose(rows) + np.diag(noise**2)
    return multivariate_normal.logpdf(values[kept], cov=covariance[kept][:, kept])


KRUSELL_SMITH = load_example("aiyagari") | {
    "task": {
        "type": "aggregate_shocks",
        "shocks": {"tfp": {"parameter": "firm.tfp", "reversion": 0.5, "volatility": 0.02}},
    }
}


@pytest.mark.parametrize(
    ("spec", "observed", "noise"),
    [
        (load_example("new_keynesian"), {"gap": "mean", "i": "point"}, {}),
        (hank(), {"Y": "mean", "pi": "mean", "i": "point", "B": "point"}, {"B": 0.002}),
        (KRUSELL_SMITH, {"output": "mean", "capital": "point"}, {"capital": 0.001}),
        (KRUSELL_SMITH, {"wealth_gini": "point", "consumption": "mean"}, {"wealth_gini": 0.0005}),
    ],
)
def test_the_likelihood_is_the_density_of_the_data(spec, observed, noise):
    (data,) = samples(spec, observed, 1, dates=12)
    data["noise"], data["series"][next(iter(observed))][4] = noise, None
    result = solve(spec | {"task": {"type": "estimate", "shocks": spec["task"]["shocks"], "data": data}})
    assert result["log_likelihood"] == pytest.approx(density(spec, data), abs=0.01)


def test_an_autoregression_has_its_known_standard_error():
    random, persistence, series = np.random.default_rng(0), np.exp(-0.5), [0.0]
    for _ in range(4000):
        series.append(persistence * series[-1] + random.normal(0, np.sqrt(1 - persistence**2)))
    shock = {"parameter": "parameters.z", "form": "level", "reversion": 3, "volatility": 0.2}
    ranges = {"task.shocks.z.reversion": [0.01, 10], "task.shocks.z.volatility": [0, 10]}
    task = {
        "type": "estimate",
        "shocks": {"z": shock},
        "data": {"period": 1, "series": {"x": series}},
        "unknowns": ranges,
    }
    result = solve({"model": "economy", "parameters": {"z": 0}, "definitions": {"x": "z"}, "task": task})
    slope = np.dot(series[1:], series[:-1]) / np.dot(series[:-1], series[:-1])
    assert result["estimated.task.shocks.z.reversion"] == pytest.approx(-np.log(slope), rel=2e-3)
    assert result["standard_errors.task.shocks.z.reversion"] == pytest.approx(
        np.sqrt((slope**-2 - 1) / 4000), rel=0.01
    )


def test_a_hank_s_shocks_are_recovered_with_its_jacobians_taken_once():
    (data,) = samples(hank(), {"Y": "mean", "pi": "mean", "i": "point"}, 1)
    result = solve(estimating(hank(), data, {}))
    for name, shock in HANK_SHOCKS.items():
        for field in ("reversion", "volatility"):
            path = f"task.shocks.{name}.{field}"
            assert abs(result[f"estimated.{path}"] - shock[field]) < 2.5 * result[f"standard_errors.{path}"]
            assert result[f"grid_error.estimated.{path}"] < 0.1 * result[f"standard_errors.{path}"]
    assert result["diagnostics.iterations.jacobian"] < 1.5 * solve(hank())["diagnostics.iterations.jacobian"]


def test_an_agent_s_own_field_is_estimated_on_the_grid_that_suits_its_estimate():
    spec, path = load_example("posterior"), "agents.hh.utility.gamma"
    task = {"priors": {}, "draws": 0, "forecast": 0, "unknowns": {path: [1, 4]}}
    result = solve(changed(spec, **task) | {"solver": {"estimate_error": False}})
    assert abs(result[f"estimated.{path}"] - 2) < 2 * result[f"standard_errors.{path}"]
    assert result[f"spec.{path}"] == result[f"estimated.{path}"]


def test_the_likelihood_is_the_same_after_values_that_are_refused():
    checked = parse_spec(
        changed(load_example("posterior"), priors={}, draws=0, unknowns={"parameters.phi": [0, 2]})
    )
    rest = baseline(compiled(checked), Monitor())[0].before.steady
    used, new = (Likelihood(StructuralModel(rest, checked.task, Unknowns(checked.task))) for _ in range(2))
    assert used.by_date({"parameters.phi": 0.5}).sum() == -np.inf
    assert used.by_date({"parameters.phi": 1.4}).tolist() == new.by_date({"parameters.phi": 1.4}).tolist()


def test_indeterminate_values_are_passed_over_even_as_the_start():
    spec = SPEC | {"parameters": SPEC["parameters"] | {"phi": 0.5}}
    wide, narrow = (solve(changed(spec, unknowns={"parameters.phi": [low, 4]})) for low in (0, 1.1))
    assert wide["estimated.parameters.phi"] == pytest.approx(narrow["estimated.parameters.phi"], abs=2e-3)
    assert wide["spec.parameters.phi"] == wide["estimated.parameters.phi"]
    error = refusal(changed(spec, unknowns={"parameters.phi": [0, 0.9]}))
    assert error.code == "indeterminate" and "At every value" in str(error)


def test_a_refusal_that_no_other_grid_shares_is_not_given(monkeypatch):
    test, grids = LinearEconomy.solve_if_determinate, []

    def many_on_the_first_grid(self, forcing):
        grids.append(self.dynamics.steady)
        if grids[-1] is grids[0]:
            raise NoUniquePathError("indeterminate", "many")
        return test(self, forcing)

    monkeypatch.setattr(LinearEconomy, "solve_if_determinate", many_on_the_first_grid)
    data = {"period": 1, "series": {"output": [0.01, 0, -0.01]}}
    error = refusal(changed(KRUSELL_SMITH, type="estimate", data=data))
    assert error.code == "not_converged" and "many paths on its grid" in str(error)


def test_a_series_that_a_built_in_model_lacks_is_named():
    data = {"period": 1, "series": {"outpt": [0.01, 0, -0.01]}}
    assert "Did you mean 'output'?" in str(refusal(changed(KRUSELL_SMITH, type="estimate", data=data)))


def test_an_estimate_on_an_edge_is_named():
    result = solve(changed(unknowns={f"{DEMAND}.reversion": [2, 5], f"{DEMAND}.volatility": [0.001, 1]}))
    assert (codes_in_order(result), result[f"estimated.{DEMAND}.reversion"]) == (["estimate_at_edge"], 2)
    assert (
        np.isnan(result[f"standard_errors.{DEMAND}.reversion"])
        and result[f"standard_errors.{DEMAND}.volatility"] > 0
    )


@pytest.mark.parametrize(
    ("term", "lost"),
    [("scale*cost", ["parameters.scale", "task.shocks.supply.volatility"]), ("cost", ["parameters.scale"])],
)
def test_a_flat_direction_is_named(term, lost):
    equations = SPEC["equations"] | {"phillips": f"d(pi) = rho*pi - kappa*gap - {term}"}
    spec = SPEC | {"parameters": SPEC["parameters"] | {"scale": 1}, "equations": equations}
    result = solve(changed(spec, unknowns=SPEC["task"]["unknowns"] | {"parameters.scale": [0.2, 5]}))
    assert codes_in_order(result) == ["flat_likelihood"]
    assert {
        path for path in result["spec.task.unknowns"] if np.isnan(result[f"standard_errors.{path}"])
    } == set(lost)


def test_data_in_levels_or_percent_are_warned_of():
    data = SPEC["task"]["data"]
    for gap in (np.add(data["series"]["gap"], 1), np.multiply(data["series"]["gap"], 100)):
        assert "poor_fit" in codes(
            solve(changed(data=data | {"series": data["series"] | {"gap": gap}}, unknowns={}))
        )


@pytest.mark.parametrize(
    ("series", "cause"),
    [
        (["gap", "i", "pi"], "data.noise: there are more series without noise"),
        (["i", "pi"], "series.pi: in the model, the other series fix it"),
        (["gaps"], "Did you mean 'gap'?"),
    ],
)
def test_series_that_cannot_be_fitted_are_named(series, cause):
    data = {"period": 1, "series": {name: [0.01, 0.02] for name in series}}
    assert cause in str(refusal(changed(data=data)))
