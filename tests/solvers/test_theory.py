"""The stationary solver against results that hold without it (Achdou, Han, Lasry, Lions and Moll)."""

import numpy as np
import pytest
from scipy.integrate import cumulative_trapezoid

from benchmarks import textbook
from benchmarks.economies import random_economy
from bewley import solve
from bewley.blocks.savers.saver import Saver
from tests.solvers.economies import (
    AIYAGARI,
    HOUSEHOLD,
    HUGGETT,
    NO_ERRORS,
    codes,
    crra,
    grid,
    poisson,
    refusal,
)

CARA = HOUSEHOLD | {
    "utility": {"type": "cara", "theta": 2},
    "r": 0,
    "borrowing_limit": 0,
    "income": poisson([1], [[0]]),
}


def test_cara_converges_to_its_closed_form_at_first_order():
    errors = []
    for points in (251, 501, 1001, 2001):
        result = solve(CARA | grid(10, points, 2))
        exact = 1 + np.sqrt(2 * 0.05 * result["grids.a"] / 2)
        errors.append(np.abs(result["policies.consumption"][:, 0] - exact).max())
    assert errors[-1] < 3e-4
    np.testing.assert_allclose(np.divide(errors[:-1], errors[1:]), 2, rtol=0.05)


def test_cara_mpc_and_nu_match_their_closed_forms():
    # Wealth lasts T = sqrt(2a/nu), so the MPC over a period t is min(t/T, 1).
    result = solve(CARA | grid(10, 8001, 2) | {"statistics": {"mpc_period": 2}})
    a = result["grids.a"][1:]
    exact = np.minimum(2 / np.sqrt(2 * a / 0.025), 1)
    away_from_kink = np.abs(np.log(a / 0.05)) > 0.5
    np.testing.assert_allclose(
        result["statistics.mpc_by_node"][1:, 0][away_from_kink], exact[away_from_kink], rtol=5e-3
    )
    assert result["statistics.nu"] == pytest.approx(0.025)


def test_saving_near_the_limit_is_a_square_root():
    result = solve(HOUSEHOLD | grid(25, 100_001, 3) | NO_ERRORS)
    distance = result["grids.a"] + 1
    near = (distance > 1e-6) & (distance < 1e-5)
    expected = -np.sqrt(2 * result["statistics.nu"] * distance[near])
    np.testing.assert_allclose(result["policies.saving"][near, 0], expected, rtol=5e-3)
    assert result["policies.saving"][0, 0] == 0


def test_two_state_density_matches_its_closed_form():
    result = solve(HOUSEHOLD | grid(25, 40_001, 2) | NO_ERRORS)
    inside = (result["grids.a"] > -0.9) & (result["grids.a"] < 6)
    a, s, density = (
        result["grids.a"][inside],
        result["policies.saving"][inside],
        result["distribution.density"][inside],
    )
    shape = np.exp(-cumulative_trapezoid(0.4 / s[:, 0] + 0.2 / s[:, 1], a, initial=0))[:, None] / np.abs(s)
    np.testing.assert_allclose(density, shape * density[0, 0] / shape[0, 0], rtol=2e-3)


@pytest.mark.parametrize("taxes", [{}, {"capital": 0.3, "labor": 0.2}, {"capital": -0.1}])
def test_goods_and_asset_markets_clear(taxes):
    result = solve(AIYAGARI | {"taxes": taxes, "borrowing_limit": -0.1})
    mass, totals = result["distribution.mass"], result["aggregates"]
    capital = mass.sum(axis=1) @ result["grids.a"]
    output = 0.1 * capital**0.33 * 1.5**0.67
    assert (totals["capital"], totals["output"]) == pytest.approx((capital, output), rel=1e-7)
    assert result["prices.r"] == pytest.approx(0.33 * output / capital - 0.05, rel=1e-6)
    assert (mass * result["policies.consumption"]).sum() + 0.05 * capital == pytest.approx(output, rel=1e-7)
    assert totals["investment"] == pytest.approx(0.05 * capital, rel=1e-7)
    assert (1 - taxes.get("capital", 0)) * result["prices.r"] < 0.05


def test_a_market_clears_where_rounding_makes_supply_jump(monkeypatch):
    """As it does with next to no debt. Here households see r to seven decimals, so that it does on any machine."""
    spec = HUGGETT | grid(5, 200) | NO_ERRORS
    exact, priced = solve(spec), Saver.priced
    monkeypatch.setattr(Saver, "priced", lambda self, x: priced(self, {k: round(x[k], 7) for k in x}))
    rounded = solve(spec)
    assert rounded["diagnostics.iterations.mixing"] and rounded["diagnostics.residuals.market"] <= 1e-8
    assert rounded["prices.r"] == pytest.approx(exact["prices.r"], abs=1e-7)
    np.testing.assert_allclose(rounded["distribution.mass"], exact["distribution.mass"], atol=1e-7)


def test_bonds_clear_and_pay_their_interest():
    result = solve(HUGGETT | {"bond_supply": 0.2})
    assert result["aggregates.assets"] == pytest.approx(0.2, rel=1e-7)
    assert result["aggregates.consumption"] == pytest.approx(0.15 + 0.2 * result["prices.r"], rel=1e-7)


@pytest.mark.parametrize("unit", [0.01, 50_000])
@pytest.mark.parametrize("gamma", [0.5, 1, 2, 8])
def test_results_do_not_depend_on_the_unit_of_goods(unit, gamma):
    base = solve(HUGGETT | crra(gamma))
    income = poisson([0.1 * unit, 0.2 * unit], HUGGETT["income"]["rates"])
    scaled = solve(HUGGETT | crra(gamma) | {"income": income, "borrowing_limit": -0.15 * unit})
    assert scaled["prices.r"] == pytest.approx(base["prices.r"], abs=1e-8)
    np.testing.assert_allclose(scaled["policies.consumption"] / unit, base["policies.consumption"], rtol=1e-6)


def test_results_do_not_depend_on_the_unit_of_time():
    daily = HUGGETT | {
        "rho": 0.05 / 365,
        "income": poisson([0.1 / 365, 0.2 / 365], [[0, 1.2 / 365], [1.2 / 365, 0]]),
    }
    assert 365 * solve(daily)["extrapolated.prices.r"] == pytest.approx(
        solve(HUGGETT)["extrapolated.prices.r"], abs=1e-5
    )


@pytest.mark.parametrize("gamma", [1 - 1e-5, 1 - 1e-15, 1 + 1e-9, 1 + 1e-5])
def test_log_utility_is_the_limit_of_crra(gamma):
    spec = AIYAGARI | grid(3, 400, 2)
    assert solve(spec | crra(gamma))["prices.r"] == pytest.approx(solve(spec | crra(1))["prices.r"], abs=1e-7)


@pytest.mark.parametrize("seed", range(1, 19, 3))
def test_policies_agree_with_the_textbook_method_on_uneven_nodes(seed):
    spec = random_economy(seed)
    axis = solve(spec)["spec.grid.a"]
    steps = np.random.default_rng(seed).uniform(0.5, 1.5, 150).cumsum() ** 1.5
    nodes = axis["min"] + (axis["max"] - axis["min"]) * np.r_[0, steps / steps[-1]]
    result = solve(spec | {"grid": {"a": {"nodes": nodes.tolist()}}})
    income = result["prices.w"] * result["grids.z"] + result["prices.r"] * nodes[:, None]
    savers = textbook.Savers(spec["rho"], spec["utility"]["gamma"], nodes, np.array(spec["income"]["rates"]))
    unit = income[0].max()
    savers.a = nodes / unit
    _, consumption, mass = savers.solve(income / unit, tolerance=0)
    np.testing.assert_allclose(result["policies.consumption"], unit * consumption, rtol=1e-6)
    np.testing.assert_allclose(result["distribution.mass"], mass, atol=1e-7)


def test_income_that_turns_negative_high_on_the_grid_is_never_consumed():
    result = solve(HOUSEHOLD | {"r": -0.2} | grid(50, 200))
    assert result["policies.consumption"].min() > 0
    assert (result["policies.saving"][-1] < 0).all()


def test_a_transient_income_state_holds_no_mass():
    result = solve(HOUSEHOLD | {"income": poisson([0.5, 1.5], [[0, 1], [0, 0]])})
    assert result["distribution.mass"][0, 1] == pytest.approx(1)


def test_explicit_and_implicit_steps_agree():
    implicit, explicit = (
        solve(HOUSEHOLD | grid(20, 40) | {"solver": {"method": m}}) for m in ("implicit", "explicit")
    )
    assert explicit["diagnostics.iterations.hjb"] > 5 * implicit["diagnostics.iterations.hjb"]
    np.testing.assert_allclose(explicit["value"], implicit["value"], rtol=1e-8, equal_nan=False)


def test_mass_on_the_top_of_the_grid_is_warned_of():
    assert "upper_bound_binds" in codes(solve(HOUSEHOLD | grid(2, 200)))
    assert "upper_bound_binds" not in codes(solve(HOUSEHOLD | grid(25, 200)))


@pytest.mark.parametrize(
    ("spec", "pointer", "cause"),
    [
        (HUGGETT | {"borrowing_limit": -5}, "/borrowing_limit", "natural limit"),
        (AIYAGARI | {"borrowing_limit": -2}, "/borrowing_limit", "natural limit"),
        (
            AIYAGARI | {"income": poisson([-0.1, 1], [[0, 1], [1, 0]])},
            "/borrowing_limit",
            "nothing to consume",
        ),
        (AIYAGARI | grid(0.2, 100), "/grid/a", "top of the grid"),
    ],
)
def test_a_market_that_cannot_clear_is_an_error_and_never_an_end_point(spec, pointer, cause):
    error = refusal(spec)
    assert (error.code, error.errors[0]["pointer"]) == ("no_solution", pointer)
    assert cause in error.detail


@pytest.mark.parametrize(
    ("change", "code"),
    [
        ({"solver": {"max_iterations": 2}}, "not_converged"),
        ({"solver": {"time_limit": 1e-6}}, "timeout"),
        (crra(500), "not_converged"),
        ({"firm": {"alpha": 0.33, "delta": 0.05, "tfp": 1e300}}, "not_converged"),
    ],
)
def test_an_unfinished_solve_gives_no_result(change, code):
    assert refusal(AIYAGARI | change).code == code
