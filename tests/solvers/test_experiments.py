"""A credit crunch, a house-price boom, reforms across cohorts, and a calibration that comes first."""

import numpy as np
import pytest

from benchmarks.economies import without
from bewley import solve
from bewley.example_specs import load_example
from tests.solvers.economies import HOUSING, HUGGETT, codes, crra, grid, poisson, refusal, sweep, transition

CRUNCH, REFORM = load_example("credit_crunch"), load_example("pension_reform")
FIRMS = without(load_example("aiyagari"), "grid")
TARGET = {"calibration": {"unknowns": {"rho": [0.03, 0.1]}, "targets": {"prices.r": 0.04}}}


def test_a_credit_crunch_lowers_the_rate_below_its_new_long_run():
    result = solve(CRUNCH | {"task": CRUNCH["task"] | {"snapshots": [2]}})
    rates = result["before.prices.r"], result["after.prices.r"], result["paths.r"].min()
    assert rates[0] > rates[1] > rates[2] + 3 * (result["time_error.r"] + result["grid_error.paths.r"]).max()
    np.testing.assert_allclose(result["paths.assets"], CRUNCH["bond_supply"], atol=1e-7)
    assert result["paths.r"][-1] == pytest.approx(rates[1], abs=1e-5)
    assert result["snapshots.grids.a"][0, 0] == pytest.approx(-1 - np.exp(-0.3 * 2))
    assert (result["grids.a"][0], result["after.grids.a"][0]) == (-2, -1)


def test_a_moving_limit_is_a_fixed_one_with_transfers():
    """Counted from the limit, wealth has a fixed limit of 0 and a transfer of r*limit - d(limit)/dt."""
    saver = without(CRUNCH, "bond_supply") | {"model": "household", "r": 0.02}
    moving = solve(saver)
    shock = {"parameter": "parameters.flow", "initial": -0.02 * 2 - 0.3, "reversion": 0.3}
    fixed = solve(
        saver
        | {"borrowing_limit": 0, "transfer": "flow", "parameters": {"flow": -0.02 * 2}}
        | transition(changes={"parameters.flow": -0.02}, shocks=[shock])
    )
    t = moving["paths.t"]
    for name, shift in (("assets", moving["paths.parameters.borrowing_limit"]), ("consumption", 0)):
        other = np.interp(t, fixed["paths.t"], fixed[f"paths.{name}"]) + shift
        assert np.abs(moving[f"paths.{name}"] - other).max() < 0.02 * np.ptp(other)


@pytest.mark.parametrize(
    ("shocks", "cause"),
    [
        ([], "cannot be repaid at once"),
        ([{"parameter": "borrowing_limit", "initial": -2, "reversion": 5}], "more slowly"),
    ],
)
def test_debt_cannot_be_called_in_faster_than_income_allows(shocks, cause):
    error = refusal(CRUNCH | transition(changes={"borrowing_limit": -1}, shocks=shocks))
    assert error.code == "no_solution" and cause in error.detail


def test_owners_get_the_gain_on_their_houses():
    housing = HOUSING | grid(2, 400)
    result = solve(housing | transition(changes={"housing.price": 7.1}))
    gain = result["paths.assets"][0] - result["before.aggregates.assets"]
    assert gain == pytest.approx(0.1 * result["before.aggregates.housing"], rel=1e-6)


def test_a_pension_cut_without_risk_has_a_closed_form():
    """With r = rho, each cohort spreads its loss evenly over what is left of its life."""
    life = {"length": 60, "retirement": {"age": 45, "pension": 0.5}}
    result = solve(
        {"model": "household", "rho": 0.03, "r": 0.03, "income": poisson([1], [[0]]), "life_cycle": life}
        | crra(2)
        | transition(changes={"life_cycle.retirement.pension": 0.3})
    )
    age = np.maximum(-result["welfare.by_cohort.birth"], 0)

    def annuity(start):
        return (np.exp(-0.03 * start) - np.exp(-0.03 * 60)) / 0.03

    consumption = 1 - 0.5 * annuity(45) / annuity(0)
    loss = 0.2 * annuity(np.maximum(age, 45)) / annuity(age)
    np.testing.assert_allclose(result["welfare.by_cohort.gain"], -loss / consumption, rtol=0.02)
    assert result["paths.consumption"][0] == pytest.approx(
        consumption - loss[age > 0].sum() / 80 - loss[-1] / 80, rel=2e-3
    )
    assert result["welfare.share_gaining"] == 0


def test_a_reform_ends_in_the_new_equilibrium_after_one_life():
    result = solve(REFORM)
    assets = result["paths.assets"]
    assert assets[[0, -1]] == pytest.approx(
        [result["before.aggregates.assets"], result["after.aggregates.assets"]]
    )
    assert result["paths.t"][-1] >= 60 and (result["grid_error.paths.assets"] < 0.01 * assets).all()


def test_a_wage_shock_leaves_retirees_and_late_cohorts_alone():
    shock = {"parameter": "w", "path": "1 - 0.1*(t < 6)"}
    result = solve(without(REFORM, "task") | transition(shocks=[shock], snapshots=[3]))
    birth, gain = result["welfare.by_cohort.birth"], result["welfare.by_cohort.gain"]
    is_hit = (birth > -41.9) & (birth < 5.9)
    assert gain[is_hit].max() < 0 and np.abs(gain[~is_hit]).max() < 1e-9
    assert result["snapshots.distribution.mass"].sum() == pytest.approx(1)


def test_a_fat_tail_is_held_on_the_grid_along_a_path():
    result = solve(load_example("risky_asset") | transition(changes={"risky_asset.mean_return": 0.049}))
    assert result["paths.assets"][0] == pytest.approx(result["before.aggregates.assets"], rel=1e-3)
    assert "upper_bound_binds" not in codes(result)


def test_welfare_is_null_where_a_reform_changes_how_long_people_live():
    mortal = without(CRUNCH, "task") | {
        "death": {"rate": "0.02/(1 + z)"},
        "solver": {"estimate_error": False},
    }
    assert np.isnan(solve(mortal | transition(changes={"income.levels.0": 0.7}))["welfare.mean_gain"])


@pytest.mark.parametrize(
    "task",
    [
        {"type": "stationary"},
        {"type": "transition", "changes": {"firm.tfp": 0.11}},
        {"type": "aggregate_shocks", "parameter": "firm.tfp", "reversion": 0.3, "volatility": 0.01},
    ],
)
def test_a_calibration_is_met_before_the_task(task):
    result = solve(FIRMS | TARGET | {"task": task})
    assert result["prices.r"] == pytest.approx(0.04, abs=1e-7)
    assert result["spec.rho"] == result["calibrated.rho"] and "calibration" not in result["spec"]
    if task["type"] == "transition":  # tfp only scales the economy, so the rate returns to its target
        assert result["paths.r"][0] == pytest.approx(1.1 * (0.04 + 0.05) - 0.05, abs=1e-6)
        assert result["paths.r"][-1] == pytest.approx(0.04, abs=1e-4)
    if task["type"] == "aggregate_shocks":  # r + delta moves with tfp on impact
        assert result["responses.r"][0] == pytest.approx(0.01 * (0.04 + 0.05), rel=1e-3)


def test_a_sweep_starts_from_the_calibrated_economy():
    result = solve(FIRMS | TARGET | sweep("firm.delta", [FIRMS["firm"]["delta"], 0.1]))
    assert result["sweep.prices.r"][0] == pytest.approx(0.04, abs=1e-4)


def test_a_calibration_and_a_calibrate_task_are_solved_together():
    task = {"type": "calibrate", "unknowns": {"firm.tfp": [0.05, 2]}, "targets": {"prices.w": 1}}
    result = solve(FIRMS | TARGET | {"task": task})
    assert (result["prices.r"], result["prices.w"]) == pytest.approx((0.04, 1), rel=1e-5)


@pytest.mark.parametrize(
    ("calibration", "pointer"),
    [
        ({"unknowns": {"roh": [0, 1]}, "targets": {"prices.r": 0}}, "/calibration/unknowns/roh"),
        ({"unknowns": {"rho": [0.01, 0.1]}, "targets": {"prices.q": 0}}, "/calibration/targets/prices.q"),
        ({"unknowns": {"rho": [0.01, 0.1]}, "targets": {"prices.r": 0.5}}, "/calibration/targets"),
    ],
)
def test_a_bad_calibration_is_named(calibration, pointer):
    assert refusal(HUGGETT | {"calibration": calibration}).errors[0]["pointer"] == pointer


def test_a_temporary_tax_on_chosen_hours_is_returned_at_each_date():
    shock = {"parameter": "taxes.labor", "initial": 0.2, "reversion": 0.3}
    task = transition(shocks=[shock], horizon=150, steps=100)
    paths = solve(FIRMS | {"labor": {"frisch": 0.5}} | grid(30, 300, 2) | task)["paths"]
    np.testing.assert_allclose(paths["consumption"] + paths["investment"], paths["output"], rtol=1e-6)
    assert paths["transfer"][0] == pytest.approx(0.2 * paths["w"][0] * paths["labor"][0])


def test_given_nodes_follow_the_limit():
    spec = without(CRUNCH, "bond_supply") | {"model": "household", "r": 0.02, "r_borrow": 0.05}
    first = solve(spec)
    again = solve(first["spec"])
    assert 0 in again["after.grids.a"] and again["after.grids.a"][0] == -1
    assert again["paths.assets"][-1] == pytest.approx(first["paths.assets"][-1], rel=1e-3)
