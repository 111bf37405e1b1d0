"""Textbook problems on automatic grids, and the checks on their paths."""

import numpy as np
import pytest

from bewley import solve
from bewley.blocks.registry import block_of
from bewley.models.validation import parse_spec
from bewley.runtime.progress import Monitor
from tests.solvers.control_problems import PROBLEMS, stated
from tests.solvers.economies import NO_ERRORS, codes, refusal

# Those that take seconds get fewer dates, and so many times the default error.
ROUGHLY = {
    "ore_that_lasts_just_to_the_horizon": 4,
    "ore_that_runs_out_early": 2,
    "saver_who_may_not_die_in_debt": 6,
    "ramsey_from_next_to_nothing": 3,
    "regulator_with_a_steep_final_loss": 8,
    "regulator_with_noise": 4,
    "merton_without_a_bequest": 10,
    "fishery_with_a_singular_arc": 6,
    "lockdown": 5,
    "leontief_firm": 3,
    "capacity_that_binds": 3,
    "growth_and_pollution": 4,
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_a_textbook_problem_is_right_and_within_its_error(name):
    spec, truths = PROBLEMS[name]()
    times = ROUGHLY.get(name, 1)
    dates = {"grid": {"t": {"points": 41}}} if times > 1 and "horizon" in spec else {}
    result = solve(spec | dates | {"solver": {"accuracy": 1e-4 * times}})
    assert "coarse_grid" not in codes(result)
    for path, truth in truths.items():
        true = truth(result["paths.t"]) if callable(truth) else truth
        gaps, size = np.abs(result[path] - true), np.abs(true).max()
        assert gaps.max() < 0.01 * times * size, path
        assert np.all(gaps < 2 * result[f"grid_error.{path}"] + 1e-6 * size), path


@pytest.mark.parametrize("volatility", [0, "0.3*sqrt(ore)"])
def test_a_mine_sells_no_more_than_it_has_however_coarse_the_grid(volatility):
    spec = stated("q - q^2/2", {"ore": (0, 10, "-q", volatility)}, {"q": (0, 3)}, {"ore": 4}, horizon=10)
    result = solve(spec | NO_ERRORS | {"grid": {"ore": {"points": 21}}})
    assert 10 * result["aggregates.q"] + result["paths.ore"][-1] == pytest.approx(4, abs=2e-3)


def test_a_given_grid_whose_first_cell_holds_the_path_says_how_far_off_it_is():
    states = {"k": (0, 1000, "k^0.5 - k")}
    spec = stated("-u^2", states, {"u": (-1, 1)}, {"k": 0.25}, horizon=4, grid={"k": {"points": 41}})
    result = solve(spec)
    gaps = np.abs(result["paths.k"] - (1 - 0.5 * np.exp(-result["paths.t"] / 2)) ** 2)
    assert gaps[-1] > 0.5 and "coarse_grid" in codes(result)
    assert np.all(gaps <= 2 * result["grid_error.paths.k"] + 1e-12)


@pytest.mark.parametrize("volatility", [0, 0.1])
def test_the_checks_find_a_bias_that_every_grid_shares(volatility):
    """The value is raised by a constant, which no comparison of grids could show."""
    spec = stated("-x^2 - u^2", {"x": (-3, 3, "u", volatility)}, {"u": (-9, 9)}, {"x": 1}, horizon=1)
    spec |= NO_ERRORS | {"grid": {"x": {"points": 601}, "t": {"points": 21}}}
    state = block_of(parse_spec(spec)).steady_state(None, Monitor())
    report = state.block.report
    assert report.discrepancies(state)["statistics.mean_value"] < 0.01
    state.stages[0].value[0] += 0.5
    found = report.discrepancies(state)
    assert found["statistics.mean_value"] == pytest.approx(0.5, abs=0.05)


def test_simulated_agents_show_the_noise_that_upwinding_adds():
    spec = stated("-u^2", {"x": (0, 4, "1", 0.02)}, {"u": (-1, 1)}, {"x": 1}, horizon=1)
    spec |= NO_ERRORS | {"means": {"late": "x > 2.3"}, "grid": {"x": {"points": 41}, "t": {"points": 11}}}
    state = block_of(parse_spec(spec)).steady_state(None, Monitor())
    false = state.block.report.series(state)["paths.late"][-1]
    assert false > 0.1 and false / 2 < state.block.report.discrepancies(state)["paths.late"][-1] <= false


def test_a_result_s_spec_keeps_the_steps_that_were_chosen():
    result = solve(stated("-x^2 - u^2", {"x": (0, 1, "u")}, {"u": (-9, 9)}, {"x": 1}, horizon=150))
    assert result["spec.substeps"] > 1
    np.testing.assert_allclose(solve(result["spec"] | NO_ERRORS)["paths.x"], result["paths.x"], rtol=1e-9)


def test_substeps_need_a_horizon():
    assert refusal(PROBLEMS["leontief_firm"]()[0] | {"substeps": 2}).errors[0]["pointer"] == "/substeps"
