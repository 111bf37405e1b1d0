"""Problems stated in formulas, against closed forms and the built-in models."""

import numpy as np
import pytest
from scipy.linalg import solve_continuous_are

from benchmarks.economies import AS_CONTROL, as_control, reference, without
from bewley import solve
from bewley.example_specs import load_example
from tests.solvers.economies import NO_ERRORS, codes, refusal

REGULATOR = {
    "model": "control",
    "rho": 0.1,
    "states": {"x": {"min": -3, "max": 3, "drift": "0.2*x + u"}},
    "controls": {"u": {"min": -10, "max": 10}},
    "reward": "-x^2 - 0.5*u^2",
}
HOUSEHOLD = as_control(reference("household"), AS_CONTROL["household"])


def with_control(spec, name, **fields):
    return spec | {"controls": spec["controls"] | {name: spec["controls"][name] | fields}}


@pytest.mark.parametrize("name", AS_CONTROL)
def test_agrees_with_the_built_in_model(name):
    built_in, stated = solve(reference(name)), solve(as_control(reference(name), AS_CONTROL[name]))
    np.testing.assert_allclose(stated["value"], built_in["value"], rtol=1e-8)
    np.testing.assert_allclose(stated["policies.c"], built_in["policies.consumption"], rtol=1e-6)
    np.testing.assert_allclose(stated["distribution.mass"], built_in["distribution.mass"], atol=1e-7)


@pytest.mark.parametrize("volatility", [0, 0.3])
def test_linear_quadratic_regulator(volatility):
    state = REGULATOR["states"]["x"] | {"volatility": volatility}
    result = solve(
        REGULATOR | {"states": {"x": state}, "means": {"square": "x^2"}, "grid": {"x": {"points": 4001}}}
    )
    p, x = solve_continuous_are([[0.15]], [[1]], [[1]], [[0.5]])[0, 0], result["grids.x"]
    inside = np.abs(x) < 2
    np.testing.assert_allclose(
        result["value"][inside], -p * (x[inside] ** 2 + volatility**2 / 0.1), atol=8e-3
    )
    np.testing.assert_allclose(result["policies.u"][inside], -2 * p * x[inside], atol=3e-3)
    assert result["extrapolated.aggregates.square"] == pytest.approx(volatility**2 / (4 * p - 0.4), abs=2e-5)


def test_a_regulator_with_two_states_and_two_controls():
    states = {
        "x": {"min": -2, "max": 2, "drift": "0.3*y + u"},
        "y": {"min": -2, "max": 2, "drift": "-0.5*y + w"},
    }
    controls = {name: {"min": -6, "max": 6} for name in "uw"}
    spec = (
        REGULATOR
        | NO_ERRORS
        | {"states": states, "controls": controls, "reward": "-x^2 - y^2 - u^2 - w^2 - 0.5*u*w"}
    )
    p = solve_continuous_are([[-0.05, 0.3], [0, -0.55]], np.eye(2), np.eye(2), [[1, 0.25], [0.25, 1]])
    coarse, fine = (solve(spec | {"grid": {name: {"points": n} for name in "xy"}}) for n in (41, 81))
    points = np.stack(np.meshgrid(coarse["grids.x"], coarse["grids.y"], indexing="ij"), axis=-1)
    exact = -np.einsum("...i,ij,...j", points, p, points)
    assert np.abs(fine["value"][::2, ::2] - exact).max() > 0.05
    np.testing.assert_allclose(2 * fine["value"][::2, ::2] - coarse["value"], exact, atol=0.015)


def test_a_firm_with_linear_returns_and_quadratic_investment_costs():
    # Its value is q k, where q = 1 + theta x and (rho + delta) q = A + theta x^2/2.
    spec = load_example("control") | {"means": {}}
    states = {"k": {"min": 0, "max": 10, "drift": "i - delta*k"}}
    spec |= {"states": states, "controls": {"i": {"min": "-k", "max": "k"}}, "exogenous": None}
    result = solve(spec | {"reward": "where(k > 0, 0.16*k - i - theta/2*i^2/max(k, 1e-9), 0)"})
    rate, k = 0.15 - np.sqrt(0.15**2 - 0.01), result["grids.k"]
    np.testing.assert_allclose(result["value"], (1 + 2 * rate) * k, atol=1e-8)
    np.testing.assert_allclose(result["policies.i"], rate * k, atol=1e-7)


def test_a_bang_bang_harvest_rests_at_its_singular_stock():
    # The stock at which the growth rate 0.4 (1 - 2 x) equals rho.
    spec = REGULATOR | {"states": {"x": {"min": 0, "max": 1, "drift": "0.4*x*(1 - x) - u"}}, "reward": "u"}
    result = solve(with_control(spec, "u", min=0, max=0.5))
    assert result["statistics.steady_states"][-1] == pytest.approx(0.375, abs=2e-3)
    x, u = result["grids.x"], result["policies.u"]
    assert (u[(x > 0.01) & (x < 0.37)] == 0).all() and (u[x > 0.38] == 0.5).all()
    rest = result["distribution.mass"].argmax()
    assert u[rest] == pytest.approx(0.4 * x[rest] * (1 - x[rest]))


def test_a_control_may_set_the_volatility():
    # Merton: with log utility, consume rho a and hold the share (R - r)/sigma^2 in the risky asset.
    states = {"x": {"min": -8, "max": 8, "drift": "0.02 + 0.02*s - 0.02*s^2 - m", "volatility": "0.2*s"}}
    controls = {"m": {"min": 0, "max": 1}, "s": {"min": 0, "max": 2}}
    result = solve(
        REGULATOR
        | NO_ERRORS
        | {"states": states, "controls": controls, "reward": "x + log(m)", "grid": {"x": {"points": 401}}}
    )
    assert (result["policies.m"][300], result["policies.s"][300]) == pytest.approx((0.1, 0.5), rel=1e-3)


def test_the_highest_of_several_peaks_is_found():
    result = solve(
        REGULATOR
        | {"states": {"x": {"min": 0, "max": 1, "drift": "0.5 - x"}}, "reward": "-(u^2 - 16)^2 + (x - 0.3)*u"}
    )
    np.testing.assert_array_equal(np.sign(result["policies.u"][[0, -1]]), [-1, 1])


def test_a_first_order_condition_is_used_and_checked():
    ruled = solve(with_control(HOUSEHOLD, "c", foc="v_a^(-1/1.2)"))
    np.testing.assert_allclose(ruled["policies.c"], solve(HOUSEHOLD)["policies.c"], rtol=1e-6)
    error = refusal(with_control(HOUSEHOLD, "c", foc="1.001*v_a^(-1/1.2)"))
    assert error.errors[0]["pointer"] == "/controls/c/foc" and "is better" in error.detail


def test_named_parameters_sweep_and_calibrate():
    spec = load_example("control")
    swept = solve(spec | {"task": {"type": "sweep", "parameter": "parameters.delta", "values": [0.08, 0.12]}})
    np.testing.assert_allclose(
        swept["sweep.aggregates.i"] / swept["sweep.aggregates.k"], [0.08, 0.12], rtol=1e-7
    )
    target = {"aggregates.k": swept["sweep.aggregates.k"][1]}
    task = {"type": "calibrate", "unknowns": {"parameters.delta": [0.06, 0.2]}, "targets": target}
    assert solve(spec | {"task": task})["calibrated.parameters.delta"] == pytest.approx(0.12, rel=1e-4)


@pytest.mark.parametrize(
    ("spec", "code", "pointer", "cause"),
    [
        (REGULATOR | {"reward": "1/u^2"}, "no_solution", "/reward", "unbounded"),
        (REGULATOR | {"reward": "1/(u - 0.3)^2"}, "no_solution", "/reward", "unbounded"),
        (REGULATOR | {"reward": "log(x*x - 1 - u*u)"}, "no_solution", "/reward", "finite value"),
        (
            with_control(REGULATOR, "u", min="x", max=1),
            "no_solution",
            "/controls/u",
            "no value is allowed at x = 1.",
        ),
        (with_control(REGULATOR, "u", min=-0.1, max=0.1), "no_solution", "/states", "x = -3"),
        (REGULATOR | {"reward": "-y^2"}, "invalid_spec", "/reward", "'y'"),
        (REGULATOR | {"parameters": {"x": 1}}, "invalid_spec", "/states/x", "in use"),
        (REGULATOR | {"grid": {"x": {"max": 2}}}, "invalid_spec", "/grid/x", "own bounds"),
    ],
)
def test_refusals(spec, code, pointer, cause):
    error = refusal(spec)
    assert (error.code, error.errors[0]["pointer"]) == (code, pointer) and cause in error.detail


def noisy_growth(lowest):
    state = {"min": lowest, "max": 40, "drift": "k^0.5 - 0.08*k - c", "volatility": "0.02*k"}
    controls = {"c": {"min": 0, "max": 10}}
    return {
        "model": "control",
        "rho": 0.04,
        "states": {"k": state},
        "controls": controls,
        "reward": "2*c^0.5",
    }


def test_a_bound_that_decides_the_answer_is_named():
    assert "lower_bound_binds" in codes(solve(noisy_growth(0.5)))
    stuck = solve(noisy_growth(0) | {"initial_distribution": {"type": "point", "at": {"k": 0}}})
    assert "absorbing_state" in codes(stuck) and stuck["aggregates.k"] == 0


@pytest.mark.parametrize(
    "start", [None, {"type": "point", "at": {"k": 17}}, {"type": "point", "at": {"k": 0.5}}]
)
def test_a_bound_that_is_never_reached_is_not_warned_of(start):
    result = solve(noisy_growth(0) | {"initial_distribution": start})
    assert not codes(result) & {"lower_bound_binds", "absorbing_state", "coarse_grid"}
    assert result["aggregates.k"] == pytest.approx((0.5 / 0.12) ** 2, rel=5e-3)


def test_a_distribution_narrower_than_the_first_grid_is_resolved_or_warned_of():
    state = {"min": -5, "max": 5, "drift": "0.2*x + u", "volatility": 0.02}
    spec = REGULATOR | {"states": {"x": state}, "means": {"square": "x^2"}}
    result, p = solve(spec), solve_continuous_are([[0.15]], [[1]], [[1]], [[0.5]])[0, 0]
    variance = 0.02**2 / (2 * (2 * p - 0.2))
    assert (
        abs(result["aggregates.square"] - variance)
        < 2 * result["grid_error.aggregates.square"]
        < 0.2 * variance
    )
    assert "coarse_grid" in codes(solve(spec | {"grid": {"x": {"points": 101}}}))


def test_a_fixed_cost_gives_inaction_whatever_the_bounds_that_do_not_bind():
    spec = load_example("control") | {"reward": "z*k^0.4 - where(i > 0, i, 0.7*i) - i^2/k - 0.05*(i != 0)"}
    even, uneven = (solve(with_control(spec, "i", min=-1, max=most)) for most in (1, 2))
    np.testing.assert_allclose(even["value"], uneven["value"], rtol=1e-8)
    assert uneven["aggregates.idle"] > 0.01


def test_policies_are_right_on_the_way_to_ruin_and_carry_their_error():
    """Merton's investor without a wage, whose wealth tends to zero."""
    spec = without(load_example("merton"), "exogenous")
    spec["states"]["a"]["drift"], spec["controls"]["c"] = "r*a + share*a*(mu - r) - c", {"min": 0, "max": 30}
    share = 0.04 / (5 * 0.17**2)
    result = solve(spec)
    nodes = result["grids.a"].searchsorted([1, 10, 50])
    misses = np.abs(
        result["policies.c"][nodes] - (0.8 * 0.06 + 0.2 * (0.02 + 0.02 * share)) * result["grids.a"][nodes]
    )
    assert (misses < 0.05 * result["policies.c"][nodes]).all()
    assert (misses < 2 * result["grid_error.policies.c"][nodes]).all()


@pytest.mark.parametrize("terminal", [0, "0.7*ore"])
def test_a_path_s_error_holds_up_to_the_horizon_where_a_state_runs_out(terminal):
    spec, dates = load_example("mine") | {"terminal": terminal}, {"t": {"points": 41}}
    own = solve(spec | {"grid": dates | {"ore": {"points": 201}}})
    fine = dates | {"ore": {"points": 2001, "crowd": [{"at": 0, "width": 0.02}]}}
    gaps = np.abs(own["paths.q"] - solve(spec | NO_ERRORS | {"grid": fine})["paths.q"])
    errors = own["grid_error.paths.q"]
    assert gaps[-1] > 0.005 and (gaps < 2 * errors).all() and errors[-1] < 3 * gaps[-1]
