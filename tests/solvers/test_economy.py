"""The model `economy` at rest, and what it says of a user's mistakes."""

import numpy as np
import pytest

import bewley
from benchmarks.economies import without
from bewley.engine.steady_state.problem import SteadyStateProblem
from bewley.engine.steady_state.solve import solve_steady_state
from bewley.example_specs import load_example
from bewley.models.compiler import compiled
from bewley.models.validation import parse_spec
from bewley.numerics.formulas.derivatives import dual
from bewley.numerics.formulas.parser import parse_formula
from bewley.runtime.progress import Monitor
from tests.solvers.closed import CAPITAL, HOUSEHOLD, THREE_EQUATIONS, by_goods, changed, linear
from tests.solvers.economies import NO_ERRORS, codes, crra, poisson, refusal

GRID = {"grid": {"a": {"max": 120, "points": 400, "power": 2}}}
ON_GRID = changed(CAPITAL, agents={"hh": HOUSEHOLD | GRID})
SAVERS = {name: HOUSEHOLD[name] for name in ("rho", "utility", "income")} | GRID
AIYAGARI = SAVERS | {"model": "aiyagari", "firm": {"alpha": 0.36, "delta": 0.08, "tfp": 1}}


def test_aiyagari_written_out_is_the_built_in_model():
    own, built_in = bewley.solve(ON_GRID), bewley.solve(AIYAGARI)
    assert own["aggregates.r"] == pytest.approx(built_in["prices.r"], abs=1e-8)
    assert own["grid_error.aggregates.r"] == pytest.approx(built_in["grid_error.prices.r"], rel=0.05)
    np.testing.assert_allclose(own["agents.hh.distribution.mass"], built_in["distribution.mass"], atol=1e-7)
    assert own["diagnostics.residuals.goods"] < 1e-7 and not own["warnings"]


IN_R = changed(CAPITAL, definitions={"K": "(alpha*Z/(r + delta))^(1/(1 - alpha))"}) | {
    "variables": {"r": 0.01}
}
del IN_R["definitions"]["r"]


@pytest.mark.parametrize("spelling", [CAPITAL, IN_R], ids=["in K", "in r"])
@pytest.mark.parametrize(("grid", "share"), [(GRID, 1e-4), ({}, 0.05)], ids=["given", "automatic"])
def test_aiyagari_has_the_same_figures_and_errors_however_it_is_spelled(spelling, grid, share):
    """Automatic grids differ a little, since only the built-in model knows its capital before it is solved."""
    own = bewley.solve(changed(spelling, agents={"hh": HOUSEHOLD | grid}))
    built_in = bewley.solve(without(AIYAGARI, "grid") | grid)
    gini = "statistics.wealth_gini"
    for part, path, other in [
        (own, "aggregates.r", "prices.r"),
        (own, "aggregates.K", "aggregates.capital"),
        (bewley.Result(own["agents.hh"]), gini, gini),
    ]:
        error = built_in[f"grid_error.{other}"]
        assert part[f"grid_error.{path}"] == pytest.approx(error, rel=share)
        assert part[path] == pytest.approx(built_in[other], abs=share * error)


BONDS = {
    "model": "economy",
    "agents": {"hh": HOUSEHOLD | {"w": 1, "borrowing_limit": -1}},
    "variables": {"r": 0.03},
    "equations": {"bonds": "hh.assets = 0"},
}
WORKERS = {"hh": HOUSEHOLD | {"r": 0.02, "w": "1 - tax", "labor": {"frisch": 1}, "transfer": 1}}
TAXED = BONDS | {"agents": WORKERS, "variables": {"tax": 0.1}, "equations": {"budget": "tax*hh.labor = 0.1"}}
WITH_LABOR = changed(
    IN_R,
    agents={"hh": HOUSEHOLD | {"labor": {"frisch": 1}}},
    variables={"L": 1},
    definitions={"k": IN_R["definitions"]["K"], "K": "k*L", "w": "(1 - alpha)*Z*k^alpha", "Y": "Z*k^alpha*L"},
    equations={"labor": "L = hh.labor"},
)
WITH_TRANSFER = BONDS | {
    "agents": {"hh": BONDS["agents"]["hh"] | {"transfer": "-2*r"}},
    "equations": {"bonds": "hh.assets = 2"},
}


@pytest.mark.parametrize("spec", [CAPITAL, IN_R, BONDS, TAXED, WITH_LABOR, WITH_TRANSFER, by_goods(CAPITAL)])
def test_one_price_is_bracketed_to_the_root_of_newton_s_method(spec):
    spec = changed(spec, agents={"hh": spec["agents"]["hh"] | GRID}) | NO_ERRORS
    problem = SteadyStateProblem(compiled(parse_spec(spec)), Monitor())
    with np.errstate(all="ignore"):
        bracketed, by_newton = (solve_steady_state(each).steady for each in (problem, problem.for_newton()))
    assert bracketed.problem.is_bracketed and not by_newton.problem.is_bracketed
    np.testing.assert_allclose(bracketed.point, by_newton.point, rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize(
    ("spec", "words"),
    [
        (BONDS | {"equations": {"bonds": "hh.assets = -2"}}, ["equations.bonds", "to 0.05", "above"]),
        (TAXED | {"equations": {"budget": "tax*hh.labor = 0.5"}}, ["equations.budget", "to 1", "below"]),
    ],
    ids=["more debt than the limit allows", "beyond the Laffer curve's peak"],
)
def test_one_price_that_cannot_clear_its_market_is_proved_so(spec, words):
    error = refusal(spec)
    assert error.code == "no_solution" and all(word in str(error) for word in words), error


def test_a_guess_at_which_everyone_is_at_the_limit_still_leads_to_the_root():
    """There supply does not respond to r, so only a scan of its range can find the way."""
    savers = crra(0.5) | {
        "rho": 0.044,
        "income": poisson([0.6, 1.4], [[0, 0.57], [0.09, 0]]),
        "borrowing_limit": -5,
    }
    own = bewley.solve(BONDS | {"agents": {"hh": BONDS["agents"]["hh"] | savers}, "variables": {"r": -0.02}})
    built_in = bewley.solve(savers | {"model": "huggett"})
    assert own["aggregates.r"] == pytest.approx(built_in["prices.r"], abs=built_in["grid_error.prices.r"])


def test_a_market_that_only_the_grid_keeps_from_clearing_is_not_said_to_have_no_solution():
    short = {"hh": BONDS["agents"]["hh"] | {"grid": {"a": {"max": 5, "points": 100}}}}
    assert refusal(BONDS | {"agents": short, "equations": {"bonds": "hh.assets = 8"}}).code == "not_converged"


def test_huggett_written_out_is_the_built_in_model():
    savers = SAVERS | {"borrowing_limit": -1}
    agents = {"hh": savers | {"model": "household", "r": "r"}}
    own = {
        "model": "economy",
        "agents": agents,
        "variables": {"r": 0.04},
        "equations": {"e": "hh.assets = 0"},
    }
    built_in = bewley.solve(savers | {"model": "huggett"})
    assert bewley.solve(own)["aggregates.r"] == pytest.approx(built_in["prices.r"], abs=1e-7)


def test_a_path_written_out_is_the_built_in_model_s():
    def task(path):
        shocks = [{"parameter": path, "size": -0.05, "reversion": 0.3}]
        return {
            "task": {"type": "transition", "shocks": shocks, "times": [0, 1, 4, 15], "averages": [[0, 4]]}
        }

    own, built_in = bewley.solve(ON_GRID | task("parameters.Z")), bewley.solve(AIYAGARI | task("firm.tfp"))
    for group in ("paths", "averages"):
        np.testing.assert_allclose(own[f"{group}.K"], built_in[f"{group}.capital"], atol=1e-3)
        np.testing.assert_allclose(own[f"{group}.r"], built_in[f"{group}.r"], atol=2e-5)
    assert own["agents.hh.welfare.mean_gain"] == pytest.approx(built_in["welfare.mean_gain"], rel=0.02)


@pytest.mark.parametrize("factor", [1 / 3, 3])
@pytest.mark.parametrize(
    "spelling",
    [
        lambda K: ON_GRID | {"variables": {"K": K}},
        lambda K: by_goods(ON_GRID) | {"variables": {"K": K}},
        lambda K: ON_GRID | {"variables": {"K": [K / 4, 4 * K]}},
        lambda K: ON_GRID | {"variables": {"K": K}, "equations": {"e": "1e6*K = 1e6*hh.assets"}},
        lambda K: (
            changed(ON_GRID, definitions={"K": "exp(κ)"}, equations={"assets": "log(hh.assets) = κ"})
            | {"variables": {"κ": np.log(K)}}
        ),
        lambda K: (
            changed(ON_GRID, equations={"wage": "w = (1 - alpha)*Y", "rate": "r + delta = alpha*Y/K"})
            | {"variables": {"r": 0.1, "w": 0.4, "K": K}, "definitions": {"Y": "Z*K^alpha"}}
        ),
    ],
    ids=["assets", "goods", "range", "scaled", "logs", "prices as variables"],
)
def test_any_spelling_and_a_poor_guess_give_the_same_rest(spelling, factor):
    capital = bewley.solve(AIYAGARI)["aggregates.capital"]
    assert bewley.solve(spelling(factor * capital))["aggregates.K"] == pytest.approx(capital, rel=1e-5)


def test_two_halves_of_one_type_are_that_type():
    halves = ON_GRID | {"agents": dict.fromkeys("uv", HOUSEHOLD | GRID), "checks": {}}
    found = bewley.solve(halves | {"equations": {"e": "(u.assets + v.assets)/2 = K"}})
    assert found["aggregates.K"] == pytest.approx(bewley.solve(ON_GRID)["aggregates.K"], rel=1e-7)


def test_an_automatic_grid_does_not_chase_the_error_of_another_agent_s_given_one():
    agents = {"u": HOUSEHOLD | {"grid": {"a": {"points": 100}}}, "v": HOUSEHOLD | {"rho": 0.06}}
    mixed = CAPITAL | {"agents": agents, "equations": {"e": "(u.assets + v.assets)/2 = K"}, "checks": {}}
    found, free = bewley.solve(mixed), bewley.solve(changed(mixed, agents={"u": HOUSEHOLD}))
    assert len(found["agents.v.grids.a"]) < 10 * len(free["agents.v.grids.a"])
    assert (
        abs(found["aggregates.K"] - free["extrapolated.aggregates.K"]) < 2 * found["grid_error.aggregates.K"]
    )


def test_a_calibration_meets_its_target_and_has_an_error():
    calibration = {"unknowns": {"agents.hh.rho": [0.03, 0.1]}, "targets": {"aggregates.r": 0.03}}
    found, fine = (
        bewley.solve(
            changed(CAPITAL, agents={"hh": HOUSEHOLD | {"grid": grid}}) | {"calibration": calibration}
        )
        for grid in ({"a": {"max": 120, "points": n, "power": 2}} for n in (400, 12000))
    )
    assert found["aggregates.r"] == pytest.approx(0.03, abs=1e-8)
    gap = abs(found["calibrated.agents.hh.rho"] - fine["calibrated.agents.hh.rho"])
    assert found["grid_error.calibrated.agents.hh.rho"] == pytest.approx(gap, rel=0.2)


def test_a_check_that_lacks_a_flow_is_warned_of():
    found = bewley.solve(CAPITAL | {"checks": {"goods": "Y = hh.consumption"}})
    assert "check_failed" in codes(found)
    assert found["diagnostics.residuals.goods"] == pytest.approx(0.08 * found["aggregates.K"], rel=1e-5)


def test_the_filled_spec_gives_the_same_answer():
    first = bewley.solve(load_example("public_debt"))
    again = bewley.solve(first.to_dict()["spec"])
    assert again["aggregates.K"] == pytest.approx(first["aggregates.K"], rel=1e-6)


@pytest.mark.parametrize(
    ("spec", "words"),
    [
        (changed(CAPITAL, equations={"more": "Y = 2"}), ["there are 2", "1 variable"]),
        (changed(CAPITAL, equations={"assets": "hh.asets = K"}), ["equations.assets", "hh.assets"]),
        (changed(CAPITAL, definitions={"Y": "Z*K^alfa"}), ["definitions.Y", "alpha"]),
        (
            changed(CAPITAL, definitions={"Y": "Z*K^alpha + 0*w"}),
            ["definitions.Y", "cycle: Y needs w needs Y"],
        ),
        (changed(CAPITAL, equations={"assets": "hh.assets == K"}), ["equations.assets", "one '='"]),
        (changed(CAPITAL, equations={"assets": "hh.assets = K(-1)"}), ["continuous", "d(K)"]),
        (
            changed(CAPITAL, variables={"B": 1}, equations={"more": "Y = 2"}),
            ["variables.B", "no equation pins"],
        ),
        (changed(CAPITAL, variables={"t": 1}, equations={"more": "t = 2"}), ["variables.t", "another name"]),
        (changed(CAPITAL, variables={"K": -1}), ["definitions.Y", "K = -1"]),
        (CAPITAL | {"predetermined": ["k"]}, ["predetermined.0", "Did you mean 'K'?"]),
        (changed(CAPITAL, agents={"hh": HOUSEHOLD | {"r": "rr"}}), ["agents.hh.r", "unknown name 'rr'"]),
        (changed(CAPITAL, parameters={"unread": 1}) | linear("unread"), ["no formula reads"]),
        (CAPITAL | {"agents": {f"h{k}": HOUSEHOLD for k in range(33)}}, ["agents", "32"]),
        (CAPITAL | {"variables": {f"x{k}": 1 for k in range(401)}}, ["variables", "400"]),
    ],
)
def test_a_mistake_is_named(spec, words):
    error = refusal(spec)
    assert error.code in ("invalid_spec", "too_large")
    assert all(word in str(error) for word in words), error


def test_an_equation_that_walras_s_law_implies_is_named():
    both = changed(CAPITAL, variables={"Z": 1}, equations=CAPITAL["checks"])
    error = refusal(both | {"parameters": {"alpha": 0.36, "delta": 0.08}, "checks": {}})
    assert all(word in str(error) for word in ("assets", "goods", "Walras")), error


def test_a_failed_search_names_the_equation_that_is_furthest_from_holding():
    error = refusal(changed(THREE_EQUATIONS, variables={"u": 1}, equations={"never": "u^2 + 1 = x"}))
    assert error.code == "not_converged" and "never" in str(error)
    # Here the other equations can hold, so this one must come first.
    error = refusal(changed(THREE_EQUATIONS, variables={"u": 1}, equations={"never": "u^2 + 1 = 0"}))
    assert "Furthest from holding: equations.never (left - right = 1)" in str(error)


@pytest.mark.parametrize(
    "source",
    [
        "x^y*exp(-x/y)",
        "log(x + y^2)/sqrt(x)",
        "max(x, y) - min(x*y, 9)",
        "abs(x - 3*y) + (x > y)*x",
        "-x^3/(1 + y)",
    ],
)
def test_a_formula_s_derivatives_are_its_finite_differences(source):
    formula, at = parse_formula(source), {"x": np.array([0.7, 2.5]), "y": np.array([1.3, 0.4])}
    slopes = dual(formula, {name: (x, {name: 1.0}) for name, x in at.items()})[1]
    for name, x in at.items():
        rise = formula.raw(at | {name: x + 1e-6}) - formula.raw(at | {name: x - 1e-6})
        np.testing.assert_allclose(slopes[name], rise / 2e-6, rtol=1e-7, atol=1e-9)
