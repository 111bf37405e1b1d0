"""Sweeps of any task and of several parameters, against closed forms and plain loops of solves."""

import numpy as np
import pytest

import bewley
from bewley import Result, SolveError, solve
from bewley_client.results.formats import read_json
from tests.solvers.repeating import counting_fits

AIYAGARI, HANK = bewley.example("aiyagari"), bewley.example("hank")
KEYNESIAN = bewley.example("matching_responses")
SHOCK = KEYNESIAN["task"]["of"]


def sweep(spec, parameters, **fields):
    return spec | {"task": {"type": "sweep", "parameters": parameters, **fields}}


def test_responses_have_an_axis_for_each_parameter_in_every_form_of_the_result():
    rules, rates = np.array([0.5, 1.5, 3]), np.array([0.4, 1.0])
    parameters = {"parameters.phi": rules.tolist(), "task.of.reversion": rates.tolist()}
    result = solve(sweep(KEYNESIAN, parameters, of=SHOCK | {"times": None, "averages": [[0, 1]]}))
    gap = -0.01 / (2 * rates + 0.15 * (rules[:, None] - 1) / (rates + 0.03))
    gap[0] = np.nan
    truth = gap[..., None] * np.exp(-rates[:, None] * result["sweep.responses.t"])
    assert [each["index"] for each in result["sweep.errors"]] == [[0, 0], [0, 1]]
    for form in (result, Result.from_npz(result.to_npz()), Result(read_json(result.to_json()))):
        np.testing.assert_allclose(form["sweep.responses.gap"], truth, rtol=1e-6, atol=1e-12)
        data = form.to_xarray()
        assert data["sweep.responses.gap"].dims == (*parameters, "t")
        assert data["sweep.averages.gap"].dims == (*parameters, "span")
        assert form.to_pandas("sweep.responses").loc[(3, 1.0, 0), "gap"] == pytest.approx(gap[2, 1])
        assert form.to_pandas().loc[(1.5, 0.4), "moments.std.gap"] == pytest.approx(-gap[1, 0] / 0.8**0.5)
    assert "responses.gap at t = 0" in str(result)
    assert "gap" in [axes.get_title("left") for axes in result.plot().axes]


def test_two_parameters_at_rest_are_the_loop_of_solves():
    result = solve(sweep(AIYAGARI, {"rho": [0.04, 0.06], "firm.delta": [0.04, 0.06, 0.1]}))
    for i, j in np.ndindex(2, 3):
        rho, delta = result["sweep.values.rho"][i], result["sweep.values.firm.delta"][j]
        alone = solve(AIYAGARI | {"rho": rho, "firm": AIYAGARI["firm"] | {"delta": delta}})
        assert abs(result["sweep.prices.r"][i, j] - alone["prices.r"]) < alone["grid_error.prices.r"]
    assert len(result.plot().axes[0].get_legend().get_texts()) == 3


def test_paths_share_their_dates_and_are_those_of_each_point_alone():
    economy = AIYAGARI | {"grid": {"a": {"points": 61}}}
    result = solve(sweep(economy, {"task.of.changes.taxes.capital": [0.1, 0.3]}, of={"type": "transition"}))
    task = {
        "type": "transition",
        "changes": {"taxes.capital": 0.3},
        "times": result["sweep.paths.t"].tolist(),
    }
    alone = solve(economy | {"task": task})
    for path in (
        "paths.capital",
        "welfare.mean_gain",
        "grid_error.paths.r",
        "time_error.r",
        "after.prices.r",
    ):
        np.testing.assert_array_equal(result[f"sweep.{path}"][1], alone[path])
    assert not any(f"sweep.{by_node}" in result for by_node in ("value", "welfare.gain", "before.policies"))


def test_a_rule_that_leaves_the_calibration_alone_keeps_it_and_the_jacobians(monkeypatch):
    monkeypatch.setattr("bewley.studies.task_sweep.stretch_count", lambda *_: 1)
    fits = counting_fits(monkeypatch)
    inner = HANK["task"] | {"times": [0, 1]}
    result = solve(sweep(HANK, {"parameters.phi": [1.2, 2, 3]}, of=inner))
    in_sweep = len(fits)
    alone = solve(HANK | {"parameters": HANK["parameters"] | {"phi": 3}, "task": inner})
    np.testing.assert_allclose(result["sweep.responses.Y"][2], alone["responses.Y"], rtol=1e-6)
    np.testing.assert_allclose(result["sweep.aggregates.Y"], 1, rtol=1e-8)
    assert in_sweep == len(fits) - in_sweep > 0


def test_a_calibration_is_held_unless_it_is_to_be_met_again():
    inner, debts = HANK["task"] | {"times": [0]}, {"parameters.B_star": [1.2, 1.4]}
    held, again = (solve(sweep(HANK, debts, of=inner, recalibrate=each)) for each in (False, True))
    rates = again["sweep.calibrated.agents.hh.rho"]
    np.testing.assert_allclose(again["sweep.aggregates.r"], 0.015, rtol=1e-6)
    assert held["calibrated.agents.hh.rho"] == pytest.approx(rates[0], rel=5e-3) and rates[1] < rates[0]
    # At the spec's own debt, the targets are missed only by the error of the value that is held.
    r, error = held["sweep.aggregates.r"], held["sweep.grid_error.aggregates.r"]
    assert abs(r[0] - 0.015) < 2 * error[0] and r[1] > 0.015 + 10 * error[1]


def test_a_target_can_be_swept():
    economy = AIYAGARI | {"calibration": {"unknowns": {"rho": [0.02, 0.1]}, "targets": {"prices.r": 0.04}}}
    result = solve(sweep(economy, {"calibration.targets.prices.r": [0.03, 0.05]}, recalibrate=True))
    np.testing.assert_allclose(result["sweep.prices.r"], [0.03, 0.05], rtol=1e-5)


@pytest.mark.parametrize(
    ("spec", "code", "text"),
    [
        (sweep(AIYAGARI, {"rho": [0.05] * 50, "firm.tfp": [1] * 41}), "too_large", "2,000 combinations"),
        (sweep(AIYAGARI, {"rho": [0.05]}, parameter="rho"), "invalid_spec", "either"),
        (sweep(AIYAGARI, {"firm.tpf": [1]}), "invalid_spec", "task.parameters.firm.tpf"),
        (
            sweep(HANK, {"agents.hh.rho": [0.05]}, recalibrate=True),
            "invalid_spec",
            "found by the calibration",
        ),
        (sweep(KEYNESIAN, {"task.of.times": [1]}, of=SHOCK), "invalid_spec", "not a number"),
        (
            sweep(KEYNESIAN, {"task.of.reversion": [-1]}, of=SHOCK),
            "invalid_spec",
            "task.of.reversion: must be",
        ),
        (
            sweep(KEYNESIAN, {"parameters.phi": [0.5]}, of=SHOCK | {"times": None}),
            "indeterminate",
            "no point",
        ),
    ],
)
def test_a_sweep_that_cannot_be_done_says_why(spec, code, text):
    with pytest.raises(SolveError, match=text) as caught:
        solve(spec)
    assert caught.value.code == code
