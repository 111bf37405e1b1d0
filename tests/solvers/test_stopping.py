"""Stopping, industry equilibrium and menu costs, against their closed forms (Dixit; Stokey; Barro)."""

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.stats import norm

from bewley import solve
from bewley.example_specs import load_example
from tests.solvers.economies import NO_ERRORS, codes, poisson, refusal

EXIT = {"model": "stopping", "rho": 0.05, "profit": "x", "drift": -0.02, "volatility": 0.3, "scrap": 4}
INDUSTRY, PRICES = load_example("hopenhayn"), load_example("menu_cost")


def between(low, high, **more):
    return {"grid": {"x": {"min": low, "max": high, **more}}}


def negative_root(drift, volatility, rho):
    return (-drift - np.sqrt(drift**2 + 2 * volatility**2 * rho)) / volatility**2


def test_exit_threshold_value_and_time_under_constant_drift_with_smooth_pasting_as_a_result():
    result, beta = solve(EXIT | between(-3, 30)), negative_root(-0.02, 0.3, 0.05)
    threshold = 0.05 * 4 + 0.02 / 0.05 + 1 / beta
    assert (
        abs(result["statistics.thresholds"] - threshold)
        <= 2 * result["grid_error.statistics.thresholds"]
        < 0.02
    )
    x, v = result["grids.x"], result["value"]
    near = (x > threshold + 0.5) & (x < 5)
    exact = x / 0.05 - 0.02 / 0.05**2 - np.exp(beta * (x - threshold)) / (0.05 * beta)
    np.testing.assert_allclose(v[near], exact[near], rtol=1e-3)
    np.testing.assert_allclose(
        result["statistics.time_to_stop"][near], (x[near] - threshold) / 0.02, rtol=0.02
    )
    first = result["policies.stop"].argmin()
    assert 0 < (v[first] - v[first - 1]) / (x[1] - x[0]) < 0.01 / 0.05
    assert "distribution" not in result.to_dict()


def test_the_perpetual_american_put():
    put = {
        "model": "stopping",
        "rho": 0.06,
        "drift": "0.06*x",
        "volatility": "0.2*x",
        "scrap": "max(1 - x, 0)",
    }
    result = solve(put | between(0, 40, points=20_001, power=2))
    x, threshold = result["grids.x"], 3 / 4  # 2 r/sigma^2 = 3
    assert result["statistics.thresholds"] == pytest.approx([threshold], abs=1e-3)
    exact = np.where(x < threshold, 1 - x, (1 - threshold) * (np.maximum(x, 0.1) / threshold) ** -3.0)
    np.testing.assert_allclose(result["value"], exact, atol=3e-4)


def test_the_stopping_region_may_be_several_intervals():
    result = solve(
        EXIT | {"profit": 0, "drift": 0, "scrap": "max(1 - x^2, 1 - (x - 6)^2, 0)"} | between(-3, 9)
    )
    edges = result["statistics.thresholds"]
    assert len(edges) == 4
    np.testing.assert_allclose(edges + edges[::-1], 6, atol=0.01)


def test_a_second_state_that_stays_put_gives_each_its_own_threshold():
    slow = {"exogenous": poisson([1, 2], [[0, 1e-9], [1e-9, 0]]), "scrap": "4*z"}
    result = solve(EXIT | slow | between(-3, 12, points=3001))
    alone = [
        solve(EXIT | {"scrap": s} | between(-3, 12, points=3001))["statistics.thresholds"][0] for s in (4, 8)
    ]
    assert result["statistics.thresholds"] == pytest.approx(alone, abs=1e-7)
    assert result["statistics.threshold_levels"].tolist() == [1, 2]


def test_two_diffusions_that_enter_as_a_sum_stop_on_a_line():
    other = {
        "type": "diffusion",
        "drift": 0,
        "volatility": 0.24,
        "grid": {"min": -6, "max": 6, "points": 121},
    }
    result = solve(
        EXIT
        | {"profit": "x + z", "volatility": 0.18, "exogenous": other}
        | between(-10, 14, points=601)
        | NO_ERRORS
    )
    middle = np.abs(result["statistics.threshold_levels"]) < 2
    sums = (result["statistics.thresholds"] + result["statistics.threshold_levels"])[middle]
    assert len(sums) >= 39  # one for each level of z between -2 and 2
    np.testing.assert_allclose(sums, 0.6 + 1 / negative_root(-0.02, 0.3, 0.05), atol=0.06)


def test_the_iterations_for_each_grid_do_not_grow_with_its_size():
    for points in (1001, 100_001):
        counts = solve(EXIT | between(-3, 12, points=points) | NO_ERRORS)["diagnostics.iterations"]
        assert 0 < counts["hjb"] <= 5 * counts["agents"]


def test_never_stopping_has_no_mean_time():
    tree = solve(EXIT | {"scrap": -1000} | between(-1, 1)).to_dict()
    assert tree["statistics"]["thresholds"] == [] and tree["statistics"]["mean_time_to_stop"] is None
    assert "undefined_statistic" in codes(tree)


def test_the_industry_matches_its_closed_form():
    result = solve(INDUSTRY | {"grid": {"x": {"points": 2001}}})
    p, k, beta = result["prices.p"], 1 / 0.36, negative_root(-0.02, 0.1, 0.07)
    # Before any exit, a firm is worth scale exp(k x) less its fixed costs.
    scale = 0.36 / 0.64 * (0.64 * p) ** k / (0.07 + 0.02 * k - 0.005 * k * k)
    threshold = np.log(beta / (beta - k) / (0.07 * scale)) / k

    def value(x):
        return (
            scale * np.exp(k * x)
            - 1 / 0.07
            - scale * k / beta * np.exp(k * threshold + beta * (x - threshold))
        )

    assert result["statistics.exit_threshold"] == pytest.approx(threshold, abs=2e-3)
    assert quad(lambda x: value(x) * norm.pdf(x, 0, 0.2), threshold, 3)[0] == pytest.approx(3, rel=1e-3)
    fading = negative_root(-0.02, 0.1, 0.02)
    life = quad(lambda x: (1 - np.exp(fading * (x - threshold))) / 0.02 * norm.pdf(x, 0, 0.2), threshold, 3)[
        0
    ]
    assert result["statistics.exit_rate"] == pytest.approx(norm.sf(threshold, 0, 0.2) / life, rel=5e-3)
    x, mass, labor = result["grids.x"], result["distribution.mass"], result["policies.labor"]
    tail = (x > 2) & (x < 4)
    assert -np.polyfit(np.log(labor[tail]), np.log(result["distribution.density"][tail]), 1)[
        0
    ] == pytest.approx(result["statistics.tail_exponent"], rel=1e-3)
    assert result["aggregates.firms"] * mass @ (np.exp(x) * labor**0.64) == pytest.approx(100 / p)


def test_the_menu_cost_band_for_small_costs_without_inflation():
    result = solve(PRICES | {"inflation": 0, "cost": 1e-4})
    statistics, half = result["statistics"], (6 * 0.01 * 1e-4 / 21) ** 0.25
    assert [
        statistics[name] for name in ("lower_threshold", "upper_threshold", "mean_size")
    ] == pytest.approx([-half, half, half], rel=2e-3)
    assert statistics["frequency"] == pytest.approx(0.01 / half**2, rel=4e-3)
    triangle = np.maximum(1 - np.abs(result["grids.x"]) / half, 0) / half
    np.testing.assert_allclose(result["distribution.density"], triangle, atol=5e-3 / half)


@pytest.mark.parametrize(
    "change", [{}, {"inflation": -0.2}, {"inflation": 10}, {"free_rate": 0.7}, {"volatility": 0}]
)
def test_price_changes_keep_up_with_inflation(change):
    spec = PRICES | change
    result = solve(spec)
    statistics = result["statistics"]
    assert statistics["frequency"] * statistics["mean_change"] == pytest.approx(spec["inflation"], rel=1e-8)
    assert statistics["reset_gap"] * spec["inflation"] > 0 and not codes(result) & {
        "upper_bound_binds",
        "lower_bound_binds",
    }
    x = result["grids.x"]
    paid = 0.02 * (statistics["frequency"] - spec.get("free_rate", 0))
    lost, error = 21 * result["distribution.mass"] @ x**2, result["grid_error.statistics"]
    doubt = 0.04 * error["mean_value"] + 0.02 * error["frequency"]
    assert 0.04 * statistics["mean_value"] == pytest.approx(-lost - paid, abs=doubt)
    assert doubt < 2e-3 * (lost + paid)


@pytest.mark.parametrize(
    ("spec", "pointer", "cause"),
    [
        (EXIT, "/grid/x", "min and a max"),
        (EXIT | between(0, 1) | {"profit": "log(x)"}, "/profit", "x = 0"),
        (EXIT | between(0, 1) | {"scrap": "z"}, "/scrap", "'z'"),
        (INDUSTRY | {"volatility": 0.3}, "/drift", "mean size is infinite"),
        (INDUSTRY | {"demand": "1 - p"}, "/demand", "no firm enters"),
        (PRICES | between(-0.01, 0.01), "/grid/x", "Widen"),
        (PRICES | {"volatility": 0, "inflation": 0}, "/volatility", "never"),
    ],
)
def test_refusals(spec, pointer, cause):
    error = refusal(spec)
    assert error.errors[0]["pointer"] == pointer and cause in error.detail


def test_a_result_that_moves_from_node_to_node_is_calibrated_to_within_its_error():
    task = {"type": "calibrate", "unknowns": {"scrap": [5, 15]}, "targets": {"statistics.thresholds.0": 0.3}}
    result = solve(load_example("stopping") | {"task": task})
    assert abs(result["statistics.thresholds"] - 0.3) <= result["grid_error.statistics.thresholds"] < 1e-3


@pytest.mark.parametrize(
    ("change", "top", "cause"),
    [
        ({}, 100, "mean_value"),
        ({"initial_distribution": None}, 3, "stopping region"),
        ({"drift": "0.025*x", "profit": "min(x, 2) - 1"}, 1000, "time to stop"),
        ({"drift": "-0.05*x"}, 30, None),
    ],
)
def test_a_reflecting_end_is_named_where_the_answer_depends_on_it(change, top, cause):
    start = {"initial_distribution": {"type": "point", "at": {"x": 1}}}
    firm = EXIT | {"profit": "x - 1", "drift": "0.02*x", "volatility": "0.2*x", "scrap": 0} | start
    notes = solve(firm | change | between(0, top))["warnings"]
    messages = [note["message"] for note in notes if note["code"].endswith("bound_binds")]
    assert [cause in message for message in messages] == ([True] if cause else [])


@pytest.mark.parametrize(
    "change",
    [
        {"drift": -0.012},
        {"drift": 0.0045, "returns_to_scale": 0.5, "death_rate": 0.03},  # a tail exponent of 1.03
        {"drift": -0.04, "volatility": 0.05, "returns_to_scale": 0.9, "entrants": {"deviation": 0.8}},
        {"drift": -0.075, "fixed_cost": 0.01, "entry_cost": 40},  # firms exit far below where they enter
    ],
)
def test_free_entry_holds_by_the_closed_form_in_extreme_industries(change):
    spec = INDUSTRY | change
    result, nu, sd = solve(spec), spec["returns_to_scale"], spec["entrants"]["deviation"]
    rate, k, mu, sigma = spec["rho"] + spec["death_rate"], 1 / (1 - nu), spec["drift"], spec["volatility"]
    beta, cost = negative_root(mu, sigma, rate), spec["fixed_cost"] / rate
    scale = (1 / nu - 1) * (nu * result["prices.p"]) ** k / (rate - mu * k - (sigma * k) ** 2 / 2)
    threshold = np.log(beta / (beta - k) * cost / scale) / k

    def moment(power):
        """Of exp(x - threshold), over the entrants who stay."""
        return np.exp(-power * threshold + (power * sd) ** 2 / 2 + norm.logsf(threshold / sd - power * sd))

    entry = cost * ((beta * moment(k) - k * moment(beta)) / (beta - k) - moment(0))
    assert entry == pytest.approx(spec["entry_cost"], rel=3e-4 * k)
    assert not codes(result) & {"lower_bound_binds", "upper_bound_binds", "coarse_grid"}
