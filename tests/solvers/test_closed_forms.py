"""A control that has a closed form is the one that a search finds."""

import numpy as np
import pytest

from bewley import solve
from bewley.blocks.registry import block_of
from bewley.example_specs import load_example
from bewley.models.validation import parse_spec
from bewley.numerics.grids.values import exact


def problem_of(spec):
    return block_of(parse_spec(spec)).problem()


def test_a_firm_invests_the_same_with_a_closed_form_and_without():
    spec = load_example("control") | {"grid": {"k": {"points": 100}}}
    closed, searched = (
        solve(spec | {"reward": f"z*k^0.4 - i - {cost}/k"}) for cost in ("i^2", "max(i, -i)*abs(i)")
    )
    for result, is_closed in ((closed, True), (searched, False)):
        problem = problem_of(result["spec"])
        problem.best_response(problem.first_guess())
        assert problem.has_closed_form == is_closed
    np.testing.assert_allclose(closed["policies.i"], searched["policies.i"], atol=1e-6)


@pytest.mark.parametrize("reward", ["log(C)", "-1/C", "2*C^0.5", "-C^-2/2", "2*C - C^2/2", "C"])
@pytest.mark.parametrize(("volatility", "differences"), [(0, "upwind"), (0.1, "upwind"), (0.05, "central")])
@pytest.mark.parametrize("has_effort", [False, True])
def test_a_value_with_waves_gets_the_same_response_with_a_closed_form_and_without(
    reward, volatility, differences, has_effort
):
    """Its slopes send agents up, down and to the controls' bounds, on stretches that are concave and convex."""
    drift, policies = "z - c" + " + e" * has_effort, []
    spec = {
        "model": "control",
        "rho": 0.05,
        "states": {
            "x": {"min": 0, "max": 9, "drift": drift, "volatility": volatility, "differences": differences}
        },
        "controls": {"c": {"min": 0.3, "max": 1.6}} | ({"e": {"min": 0, "max": 0.4}} if has_effort else {}),
        "exogenous": {"type": "poisson", "levels": [0.7, 1.3], "rates": [[0, 0.2], [0.2, 0]]},
        "grid": {"x": {"points": 301}},
    }
    x = np.linspace(0, 9, 301)[:, None]
    value = exact(np.cumsum(0.03 * np.exp(1.5 * np.sin(x * [2.0, 3.0] + 1) + 0.2 * np.sin(40 * x)), axis=0))
    for name, is_closed in (("c", True), ("abs(c)", False)):
        problem = problem_of(spec | {"reward": reward.replace("C", name) + " - 2*e^2" * has_effort})
        policies.append(problem.best_response(value))
        assert problem.has_closed_form == is_closed
    closed, searched = policies
    assert {-1, 1} <= set(np.sign(closed.controls["drift_x"]).flat)
    np.testing.assert_allclose(closed.residual, searched.residual, atol=1e-9)
    for name, chosen in closed.controls.items():
        np.testing.assert_allclose(chosen, searched.controls[name], atol=1e-6)


@pytest.mark.parametrize(("nested", "plain"), [("-2/sqrt(c)", "-2*c^-0.5"), ("log(sqrt(4*c))", "log(4*c)/2")])
def test_a_power_of_a_root_has_a_closed_form(nested, plain):
    saver = {"a": {"min": 0, "max": 5, "drift": "1 + 0.03*a - c"}}
    spec = {"model": "control", "rho": 0.05, "states": saver, "controls": {"c": {"min": 0, "max": 9}}}
    own, other = (solve(spec | {"reward": x, "grid": {"a": {"points": 30}}}) for x in (nested, plain))
    problem = problem_of(own["spec"])
    problem.best_response(problem.first_guess())
    assert problem.has_closed_form
    np.testing.assert_allclose(own["value"], other["value"], rtol=1e-9)
