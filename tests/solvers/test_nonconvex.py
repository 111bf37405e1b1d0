"""Growth, housing and entrepreneurs."""

import numpy as np
import pytest

import bewley
from benchmarks import economies
from benchmarks.economies import without
from bewley import solve
from bewley.example_specs import load_example
from bewley_client.results.tree import scalars
from tests.solvers.economies import HOUSING, NO_ERRORS, codes, crra, refusal, sweep

GROWTH = without(load_example("growth"), "task")
SKIBA, FIRMS = map(load_example, ("skiba", "entrepreneurs"))
STEADY = (0.3 / 0.1) ** (1 / 0.7)


def from_capital(k):
    return {"task": {"type": "transition", "initial_distribution": {"type": "point", "at": {"k": k}}}}


def output(formula):
    return {"production": {"type": "formula", "output": formula}}


def test_the_steady_state_is_the_modified_golden_rule():
    result = solve(GROWTH)
    assert result["dims"] == ["k"] and result["value"].ndim == 1
    assert (
        abs(result["aggregates.capital"] - STEADY) <= result["grid_error.aggregates.capital"] < 1e-3 * STEADY
    )
    assert result["statistics.steady_states"] == pytest.approx([STEADY], rel=1e-3)
    assert result["statistics.skiba_points"].size == 0


def test_policy_and_path_have_their_closed_forms_when_gamma_is_alpha():
    # Then c = m k, and k^(1 - alpha) converges exponentially.
    m, result = (0.05 + 0.7 * 0.05) / 0.3, solve(GROWTH | crra(0.3) | from_capital(1))
    k, t = result["grids.k"], result["paths.t"]
    np.testing.assert_allclose(result["policies.consumption"][k > 0.5], m * k[k > 0.5], rtol=2e-3)
    exact = (STEADY**0.7 + (1 - STEADY**0.7) * np.exp(-0.7 * (m + 0.05) * t)) ** (1 / 0.7)
    allowed = result["time_error.capital"] + result["grid_error.paths.capital"]
    assert np.abs(result["paths.capital"] - exact).max() < min(1.5 * allowed.max(), 0.05)


@pytest.mark.parametrize("economy", [GROWTH, SKIBA, load_example("rbc")])
def test_explicit_and_implicit_agree(economy):
    spec = economy | {"grid": {"k": {"min": 0.1, "max": 8, "points": 40}}}
    explicit = solve(spec | {"solver": {"method": "explicit", "estimate_error": False}})
    implicit = solve(spec)
    assert explicit["diagnostics.iterations.hjb"] > 5 * implicit["diagnostics.iterations.hjb"]
    np.testing.assert_allclose(explicit["value"], implicit["value"], rtol=1e-8, equal_nan=False)


def test_the_skiba_point_divides_two_fates():
    result = solve(SKIBA)
    low, high = (0.3 * 0.4 / 0.1) ** (1 / 0.7), 2 + (0.3 * 0.6 / 0.1) ** (1 / 0.7)
    np.testing.assert_allclose(result["statistics.steady_states"], [low, high], rtol=2e-3)
    (point,) = result["statistics.skiba_points"]
    assert result["grid_error.statistics.skiba_points"] < 0.005 and "multiple_distributions" in codes(result)
    for start, end in [(point - 0.1, low), (point + 0.1, high)]:
        path = solve(SKIBA | from_capital(start))
        assert (path["paths.capital"][-1], path["after.aggregates.capital"]) == pytest.approx(
            (end, end), rel=2e-3
        )


def test_a_formula_equals_the_built_in_technology():
    formula = SKIBA | output("max(0.4*k^0.3, high*max(k - 2, 0)^0.3)") | {"parameters": {"high": 0.6}}
    np.testing.assert_allclose(solve(formula)["value"], solve(SKIBA)["value"], rtol=1e-9)


@pytest.mark.parametrize("gamma", [0.5, 1, 1.5])
def test_an_economy_too_poor_to_keep_its_capital_runs_it_down(gamma):
    # Near zero this technology yields nothing, so capital is a cake that shrinks at the rate delta.
    result = solve(GROWTH | crra(gamma) | output("k^4/(16 + k^4)"))
    k, share = result["grids.k"], (0.05 + (1 - gamma) * 0.05) / gamma
    assert k[0] < 0.02
    np.testing.assert_allclose(result["policies.consumption"][k < 0.02], share * k[k < 0.02], rtol=0.01)
    assert result["statistics.steady_states"][0] == k[0]


@pytest.mark.parametrize(
    ("spec", "pointer", "cause"),
    [
        (GROWTH | output("0.2*k"), "/production", "rho + delta = 0.1"),
        (GROWTH | output("k^alpha"), "/production/output", "'alpha'"),
        (
            GROWTH | output("sqrt(3 - k)") | {"grid": {"k": {"min": 1, "max": 5, "points": 5}}},
            "/production/output",
            "k = 4",
        ),
        (GROWTH | {"grid": {"k": {"min": 0}}}, "/grid/k/min", "k = 0"),
        (HOUSING | {"housing": HOUSING["housing"] | {"services": "log(h)"}}, "/housing/services", "h = 0"),
        (FIRMS | {"spread": "0.01 - a"}, "/spread", "negative"),
        (FIRMS | {"corporate_tfp": 0.5}, "/corporate_tfp", "negative size"),
        (
            FIRMS | {"task": {"type": "aggregate_shocks", "reversion": 1, "volatility": 1}},
            "/task/type",
            "transition",
        ),
    ],
)
def test_refusals(spec, pointer, cause):
    error = refusal(spec)
    assert error.errors[0]["pointer"] == pointer and cause in error.detail


def test_both_housing_distributions_are_returned_with_their_shares():
    result = solve(HOUSING)
    classes, owns = result["distribution.classes"], result["policies.housing"] > 0
    assert "multiple_distributions" in codes(result)
    np.testing.assert_allclose(
        np.tensordot(classes["share"], classes["mass"], 1), result["distribution.mass"], atol=1e-12
    )
    assert [mass[owns].sum() for mass in classes["mass"]] == pytest.approx([0, 1])
    assert classes["share"][1] == pytest.approx(result["statistics.owner_share"])
    poor = solve(without(HOUSING, "initial_distribution") | {"grid": result["spec.grid"]})
    np.testing.assert_allclose(poor["distribution.mass"], classes["mass"][0], atol=1e-9)


def test_the_house_is_the_best_within_reach_for_services_with_several_peaks():
    services = "0.5 + 0.1*exp(-30*(h - 0.5)^2) + 0.3*exp(-30*(h - 1.3)^2)"
    result = solve(
        HOUSING
        | {"housing": HOUSING["housing"] | {"services": services}, "grid": {"a": {"max": 4, "points": 200}}}
    )
    sizes = np.r_[0, np.linspace(0.23, 1.8, 200_001)]
    benefit = 0.1 * np.exp(-30 * (sizes - 0.5) ** 2) + 0.3 * np.exp(-30 * (sizes - 1.3) ** 2) - 0.091 * sizes
    best = [
        sizes[benefit[: sizes.searchsorted(max(a, 0) / 2.1, "right")].argmax()] for a in result["grids.a"]
    ]
    np.testing.assert_allclose(result["policies.housing"][:, 0], best, atol=1e-4)


def test_entrepreneurs_maximise_profit_under_their_limit_and_spread():
    result = solve(FIRMS | {"grid": {"a": {"max": 400, "points": 200, "power": 2}}})
    r, w, policies = result["prices.r"], result["prices.w"], result["policies"]
    assert set(policies["occupation"].ravel()) == {0, 1, 2}
    for i in range(5, 200, 15):
        a, best = result["grids.a"][i], w * 1.9**0.2
        for tfp, fixed_k, fixed_l in [(1.3, 0, 0), (1.7, 5, 2)]:
            k = np.r_[np.linspace(fixed_k, max(2 * a, fixed_k), 200_001), a if a > fixed_k else fixed_k]
            skill = 1.9 * tfp * (k - fixed_k) ** (0.35 * 0.75)
            hired = (0.4875 * skill / w) ** (1 / 0.5125)
            cost = (r + 0.05) * k + 0.04 / (1 + a / 10) * np.maximum(k - a, 0) + w * (hired + fixed_l)
            best = max(best, (skill * hired**0.4875 - cost).max())
        assert policies["consumption"][i, 2] + policies["saving"][i, 2] - r * a == pytest.approx(
            best, rel=1e-6
        )


def test_markets_clear_even_where_the_price_falls_in_a_jump():
    # With easy credit, all who have the top ability change occupation at about the same price.
    easy = (
        FIRMS
        | NO_ERRORS
        | {"leverage": 50, "spread": 0, "grid": {"a": {"max": 200, "points": 60, "power": 2}}}
    )
    low, high = 1.1, 1.2
    for _ in range(20):
        result = solve(easy | {"technologies": [{"tfp": (low + high) / 2}]})
        if 0.1 < result["policies.entrepreneur"].max() < 0.9:
            break
        is_entered = result["policies.entrepreneur"].max() > 0.5
        low, high = (low, (low + high) / 2) if is_entered else ((low + high) / 2, high)
    mass, policies, totals = result["distribution.mass"], result["policies"], result["aggregates"]
    assert 0.1 < policies["entrepreneur"].max() < 0.9
    capital = totals["assets"] - (mass * policies["capital"]).sum()
    labor = totals["labor"] - (mass * policies["hired_labor"]).sum()
    assert 0.35 * 1.15 * (capital / labor) ** -0.65 - 0.05 == pytest.approx(result["prices.r"], abs=1e-7)
    assert totals["consumption"] + 0.05 * totals["capital"] == pytest.approx(totals["output"], rel=1e-6)


def test_higher_spreads_lower_output_and_credit():
    swept = solve(FIRMS | sweep("spread", [0, 0.03, 0.1]))["sweep"]
    assert (np.diff(swept["aggregates"]["output"]) < 0).all()
    assert (np.diff(swept["statistics"]["credit_to_output"]) < 0).all()


def test_leverage_can_be_calibrated_to_credit():
    task = {
        "type": "calibrate",
        "unknowns": {"leverage": [1.1, 3]},
        "targets": {"statistics.credit_to_output": 0.2},
    }
    assert solve(FIRMS | {"task": task})["statistics.credit_to_output"] == pytest.approx(0.2, rel=1e-6)


def test_a_reform_of_leverage_clears_markets_on_its_way_to_higher_output():
    task = {"type": "transition", "changes": {"leverage": 3}, "horizon": 150, "steps": 50}
    result = solve(FIRMS | NO_ERRORS | {"grid": {"a": {"max": 500, "points": 150, "power": 2}}, "task": task})
    paths = result["paths"]
    np.testing.assert_allclose(
        paths["consumption"] + paths["investment"] + paths["intermediation"], paths["output"], rtol=1e-6
    )
    assert paths["capital"][0] == pytest.approx(result["before.aggregates.capital"])
    assert result["before.aggregates.output"] < paths["output"][0]
    assert paths["output"][-1] == pytest.approx(result["after.aggregates.output"], rel=1e-3)


def honesty(result, points: int = 301, reference: int = 12_007) -> list[bool]:
    """For each price and aggregate on `points`: is its distance from a far finer grid within twice `grid_error`?"""
    spec, axes = result["spec"], result["spec.grid"]
    tops = {name: {"max": axis.get("max") or axis["nodes"][-1]} for name, axis in axes.items()}
    lows = {name: {"min": axis["min"]} if "min" in axis else {} for name, axis in axes.items()}

    def on(count: int):
        grid = {name: lows[name] | tops[name] | {"points": count, "power": 2} for name in axes}
        return solve(spec | {"grid": grid, "solver": {"estimate_error": count == points}})

    coarse, fine = on(points), on(reference)
    errors = {
        path: error
        for path, error in scalars(coarse["grid_error"]).items()
        if not path.startswith("statistics")
    }
    return [abs(coarse[path] - fine[path]) <= 2 * error + 1e-9 for path, error in errors.items()]


@pytest.mark.parametrize("model", ["growth", "housing", "entrepreneurs"])
def test_random_calibrations_solve_with_honest_errors_or_are_refused_for_a_reason(model):
    checks = []
    for seed in range(18):
        try:
            result = solve(getattr(economies, f"random_{model}")(seed))
        except bewley.SolveError as error:
            assert error.code == "no_solution" and error.errors
            continue
        assert result["distribution.mass"].min() >= 0
        checks += honesty(result)
    assert len(checks) > 20 and np.mean(checks) >= 0.95


def test_rounding_near_zero_capital_is_no_steady_state():
    result = solve(GROWTH | output("log(1 + k)"))
    assert result["aggregates.capital"] == pytest.approx(1 / 0.1 - 1, rel=2e-3)
