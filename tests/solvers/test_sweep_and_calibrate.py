import re

import numpy as np
import pytest

from benchmarks import meeting_data
from bewley import solve
from bewley.example_specs import load_example
from bewley.studies.estimate import structural_model
from tests.solvers.economies import (
    AIYAGARI,
    HOUSEHOLD,
    HUGGETT,
    NO_ERRORS,
    codes,
    grid,
    poisson,
    refusal,
    sweep,
)


def calibrate(unknowns, targets):
    return {"task": {"type": "calibrate", "unknowns": unknowns, "targets": targets}}


def test_sweep_equals_separate_solves():
    limits = [-0.05, -0.15, -0.4]
    filled = solve(HUGGETT)["spec"]
    swept, axis = solve(filled | sweep("borrowing_limit", limits))["sweep"], filled["grid"]["a"]
    for index, limit in enumerate(limits):
        alone = solve(HUGGETT | {"borrowing_limit": limit} | grid(axis["max"], axis["points"], 2))
        assert swept["prices"]["r"][index] == pytest.approx(alone["prices.r"], abs=1e-8)
        assert swept["grid_error"]["prices"]["r"][index] == pytest.approx(
            alone["grid_error.prices.r"], rel=1e-3
        )


def test_one_rate_can_be_swept_although_the_diagonal_repeats_it():
    spec = HUGGETT | {"income": poisson([0.1, 0.2], [[-1.2, 1.2], [1.2, -1.2]])}
    swept = solve(spec | sweep("income.rates.0.1", [1.2, 2.4]))["sweep.aggregates.consumption"]
    np.testing.assert_allclose(swept, [0.15, 0.5 / 3])


def test_a_failed_point_is_reported_and_the_rest_stand():
    tree = solve(HOUSEHOLD | {"r": 0.07} | sweep("r", [0.01, 0.06, 0.03])).to_dict()
    low, failed, high = tree["sweep"]["aggregates"]["assets"]
    assert low < high and failed is None
    assert [(error["index"], error["code"]) for error in tree["sweep"]["errors"]] == [(1, "no_solution")]
    assert "point_failed" in codes(tree)


@pytest.mark.parametrize(
    ("task", "pointer", "cause"),
    [
        (sweep("firm.tpf", [1]), "/task/parameter", "'tfp'"),
        (sweep("income.rates", [1]), "/task/parameter", "income.rates.0.1"),
        (sweep("firm", [1]), "/task/parameter", "group"),
        (sweep("rho", [-1, -2]), "/rho", "no point"),
        (calibrate({"rho": [0.1, 0.02]}, {"prices.r": 0.03}), "/task/unknowns/rho", "not below"),
        (calibrate({"rho": [0.02, 0.1]}, {}), "/task/targets", "as many"),
        (calibrate({"rho": [0.02, 0.1]}, {"price.r": 0.03}), "/task/targets/price.r", "'prices.r'"),
    ],
)
def test_bad_tasks_are_refused(task, pointer, cause):
    error = refusal(AIYAGARI | task)
    assert (error.code, error.errors[0]["pointer"]) == ("invalid_spec", pointer)
    assert cause in error.detail


def test_two_unknowns_hit_two_targets_on_an_accurate_grid():
    result = solve(load_example("calibration"))
    assert result["aggregates.capital_output_ratio"] == pytest.approx(3.5, rel=1e-6)
    assert result["statistics.wealth_gini"] == pytest.approx(0.35, rel=1e-6)
    assert result["spec.income.levels"][0] == result["calibrated.income.levels.0"]
    assert result["grid_error.prices.r"] < 1e-4 and not codes(result)


def test_calibration_recovers_a_parameter_across_orders_of_magnitude():
    target = {"extrapolated.aggregates.output": solve(AIYAGARI)["extrapolated.aggregates.output"]}
    result = solve(
        AIYAGARI | {"firm": {"alpha": 0.33, "delta": 0.05}} | calibrate({"firm.tfp": [0.003, 500]}, target)
    )
    assert result["calibrated.firm.tfp"] == pytest.approx(0.1, rel=1e-5)


def test_calibration_works_beside_values_that_have_no_solution():
    result = solve(HOUSEHOLD | calibrate({"r": [0, 0.1]}, {"aggregates.assets": 20}))
    assert result["aggregates.assets"] == pytest.approx(20, rel=1e-6)


def test_a_target_out_of_reach_gives_the_range_that_can_be_reached():
    spec = AIYAGARI | grid(8, 300, 2)
    error = refusal(spec | calibrate({"rho": [0.03, 0.1]}, {"prices.r": 0.3}))
    low, high = (solve(spec | {"rho": rho})["prices.r"] for rho in (0.03, 0.1))
    assert error.code == "no_solution"
    assert f"from {low:.6g} to {high:.6g}" in error.detail


def test_two_solutions_are_warned_of_and_the_nearer_is_returned():
    # Risk is the same whether the first level is below the second or above it.
    result = solve(AIYAGARI | calibrate({"income.levels.0": [0.5, 4]}, {"prices.r": 0.048}))
    assert result["calibrated.income.levels.0"] < 2
    assert "multiple_equilibria" in codes(result)


def test_an_unknown_that_does_nothing_reaches_no_range():
    error = refusal(AIYAGARI | calibrate({"firm.tfp": [0.01, 2]}, {"aggregates.capital_output_ratio": 3}))
    low, high = map(float, re.search(r"from (\S+) to (\S+)", error.detail).groups())
    assert 3.4 < low <= high < 3.45


def test_a_point_that_overflows_fails_alone():
    spec = load_example("aiyagari") | {"firm": {"alpha": 0.33, "delta": 0.05}}
    swept = solve(spec | sweep("firm.alpha", [0.33, 0.999]))
    assert [failure["index"] for failure in swept["sweep.errors"]] == [1]
    task = {
        "type": "calibrate",
        "unknowns": {"firm.alpha": [0.1, 0.999]},
        "targets": {"Aggregates.Capital_Output_Ratio": 3},
    }
    assert solve(spec | {"task": task})["aggregates.capital_output_ratio"] == pytest.approx(3)


def test_a_sweep_s_spec_reproduces_it():
    first = solve(AIYAGARI | sweep("rho", [0.002, 0.05]))
    assert (first["sweep.prices.r"] < [0.002, 0.05]).all()  # two failed points would be equal too
    np.testing.assert_array_equal(solve(first["spec"])["sweep.prices.r"], first["sweep.prices.r"])


# A separate upwind solver, on 4,001 and 8,001 points and extrapolated, meets this rate at a gamma of 0.87631.
RISK_AVERSION = {"unknowns": {"utility.gamma": [0.5, 6]}, "targets": {"prices.r": 0.0485}}
UNCALIBRATED = {
    "model": "aiyagari",
    "rho": 0.05,
    "utility": {"type": "crra", "gamma": 0.87631},
    "income": {"type": "poisson", "levels": [1, 2], "rates": [[0, 0.33], [0.33, 0]]},
    "firm": {"alpha": 0.33, "delta": 0.05},
}
SHOCK = {"parameter": "firm.tfp", "reversion": 0.5, "volatility": 0.01}


@pytest.mark.parametrize(
    ("task", "figure"),
    [
        ({"type": "stationary"}, "statistics.mean_welfare"),
        ({"type": "sweep", "parameter": "rho", "values": [0.05, 0.06]}, "sweep.statistics.mean_welfare"),
        ({"type": "aggregate_shocks", "shocks": {"z": SHOCK}, "times": [0, 2, 5]}, "responses.z.consumption"),
    ],
)
def test_a_calibrated_value_has_its_error_which_other_figures_count(task, figure):
    result = solve(UNCALIBRATED | {"calibration": RISK_AVERSION, "task": task})
    miss = abs(result["calibrated.utility.gamma"] - 0.87631)
    assert miss > 0.01 and result["grid_error.calibrated.utility.gamma"] == pytest.approx(miss, rel=0.1)
    assert result["extrapolated.calibrated.utility.gamma"] == pytest.approx(0.87631, rel=0.002)
    truth = solve(UNCALIBRATED | {"task": task, "solver": {"accuracy": 3e-6}})[figure]
    error = result[f"grid_error.{figure}".replace("grid_error.sweep", "sweep.grid_error")]
    assert np.all(np.abs(result[figure] - truth) <= 2 * error)


def test_a_sweep_s_calibrated_values_have_errors():
    task = sweep("rho", [0.05, 0.06])
    swept, alone = (solve(UNCALIBRATED | {"calibration": RISK_AVERSION} | each) for each in (task, {}))
    for group in ("", "grid_error.", "extrapolated."):
        assert swept[f"{group}calibrated.utility.gamma"] == alone[f"{group}calibrated.utility.gamma"] > 0


@pytest.mark.parametrize(
    ("changes", "is_kept"), [({"taxes.capital": 0.1}, True), ({"firm.delta": 0.06}, False)]
)
def test_a_path_meets_its_calibration_on_its_own_grid_and_keeps_it_unless_told(changes, is_kept):
    targets = {"aggregates.capital_output_ratio": 3, "statistics.wealth_gini": 0.42}
    calibration = {"unknowns": {"firm.delta": [0.02, 0.1], "income.levels.0": [0.1, 1.5]}, "targets": targets}
    task = {"type": "transition", "changes": changes, "horizon": 150, "steps": 30}
    result = solve(UNCALIBRATED | grid(150, 200, 2) | {"calibration": calibration, "task": task})
    assert [result[f"before.{path}"] for path in targets] == pytest.approx([3, 0.42], rel=1e-7)
    delta = result["calibrated.firm.delta"] if is_kept else 0.06
    assert 0.33 / result["after.aggregates.capital_output_ratio"] == pytest.approx(
        result["after.prices.r"] + delta
    )
    assert (
        result["spec.firm.delta"] == result["calibrated.firm.delta"] and "calibration" not in result["spec"]
    )


def test_an_estimate_meets_its_calibration_at_each_trial(monkeypatch):
    def recorded(steady, *others, **options):
        trials.append([steady.values[name] for name in ("firm.alpha", "rho", "r")])
        return real(steady, *others, **options)

    trials, real = [], structural_model.Perturbation
    monkeypatch.setattr(structural_model, "Perturbation", recorded)
    data = {"period": 1, "series": {"output": (0.01 * np.random.default_rng(0).normal(size=20)).tolist()}}
    task = {"type": "estimate", "shocks": {"z": SHOCK}, "data": data, "unknowns": {"firm.alpha": [0.3, 0.36]}}
    calibration = {"unknowns": {"rho": [0.03, 0.1]}, "targets": {"prices.r": 0.04}}
    result = solve(UNCALIBRATED | grid(60, 40, 2) | NO_ERRORS | {"calibration": calibration, "task": task})
    alphas, rhos, rates = np.transpose(trials)
    assert np.ptp(alphas) > 0.02 and np.ptp(rhos) > 1e-5
    np.testing.assert_allclose([*rates, result["prices.r"]], 0.04, atol=1e-8)


def test_an_extrapolated_target_leaves_little_error_in_the_value():
    result = solve(UNCALIBRATED | calibrate(RISK_AVERSION["unknowns"], {"extrapolated.prices.r": 0.0485}))
    assert (
        abs(result["calibrated.utility.gamma"] - 0.87631)
        < result["grid_error.calibrated.utility.gamma"]
        < 0.002
    )


@pytest.mark.parametrize("seed", [1, 2, 4, 12])
def test_known_parameters_are_found_again_within_their_errors(seed):
    tally = meeting_data.ROWS["calibration"].tally(range(seed, seed + 1))
    assert tally.ratios and not tally.shortfalls
