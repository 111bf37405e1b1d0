"""Economies whose rest has a zero in it, lies on a line, or is one of several."""

import re

import numpy as np
import pytest
from scipy.special import lambertw

import bewley
from tests.solvers.closed import (
    CAPITAL,
    HOUSEHOLD,
    THREE_EQUATIONS,
    TIMES,
    by_goods,
    changed,
    linear,
    nonlinear,
)
from tests.solvers.economies import codes, crra, poisson, refusal

OPEN = {
    "model": "economy",
    "parameters": {"r": 0.04, "rho": 0.04, "y": 1},
    "variables": {"c": 1, "debt": 0.75},
    "equations": {"euler": "d(c) = c*(r - rho)/2", "budget": "d(debt) = r*debt + c - y"},
    "predetermined": ["debt"],
}
PRICE_LEVEL = changed(THREE_EQUATIONS, variables={"p": 2}, equations={"level": "d(p) = pi"}) | {
    "predetermined": ["p"]
}
RAMSEY = {
    "model": "economy",
    "parameters": {"alpha": 0.3, "delta": 0.07, "rho": 0.03},
    "variables": {"K": 4, "C": 1},
    "definitions": {"r": "alpha*K^(alpha - 1) - delta"},
    "equations": {"euler": "d(C) = C*(r - rho)/2", "capital": "d(K) = K^alpha - delta*K - C"},
    "predetermined": ["K"],
}
RAMSEY_K = 3 ** (1 / 0.7)


def message(result, code):
    return " ".join(note["message"] for note in result["warnings"] if note["code"] == code)


def test_a_parameter_that_is_read_only_under_d_can_be_shocked():
    spec = changed(THREE_EQUATIONS, definitions={"i": "rho + phi*pi - d(e)"})
    # d(e) = -0.6 e, so this is a shock to the rate of 0.6 times the size.
    found, plain = (bewley.solve(each | linear("e")) for each in (spec, THREE_EQUATIONS))
    np.testing.assert_allclose(found["responses.x"], 0.6 * plain["responses.x"], rtol=1e-8)


@pytest.mark.parametrize("budget", ["tax*w = G", "tax*w = 0", "tax*r*K = G", "tax*hh.consumption = G*Y"])
def test_a_tax_that_solves_to_zero_takes_no_longer_than_another(budget):
    taxed = changed(CAPITAL, parameters={"G": 0}, variables={"tax": 0.15}, equations={"budget": budget})
    taxed = changed(taxed, agents={"hh": HOUSEHOLD | {"w": "(1 - tax)*w"}})
    found, plain = bewley.solve(taxed), bewley.solve(CAPITAL)
    assert found["aggregates.tax"] == pytest.approx(0, abs=1e-7)
    assert found["aggregates.K"] == pytest.approx(plain["aggregates.K"], rel=2e-3)
    assert found["diagnostics.iterations.market"] < 2 * plain["diagnostics.iterations.market"]


def test_a_growth_rate_of_zero_is_no_trivial_root():
    equations = {"capital": "d(K) = g*K", "goods": "(g + delta)*K = K^alpha - C"}
    found = bewley.solve(changed(RAMSEY, variables={"g": 0.02}, equations=equations))
    assert found["aggregates.K"] == pytest.approx(RAMSEY_K)
    assert found["diagnostics.iterations.market"] < 15


@pytest.mark.parametrize(
    "spec",
    [
        OPEN,
        changed(OPEN, equations={"euler": "d(c) = 0"}),
        changed(OPEN, equations={"euler": "d(c) = c*(r + 0.3) - c*rho - 0.1*c - 0.2*c"}),
        changed(OPEN, variables={"i": 0.1}, equations={"euler": "d(c) = c*(i - rho)/2", "world": "i = r"}),
        changed(OPEN, variables={"habit": 3}, equations={"habit": "d(habit) = 0.2*(c - habit)"})
        | {"predetermined": ["habit", "debt"]},
        OPEN | {"variables": {"c": 1, "b": 0.25}, "definitions": {"debt": "3*b"}},
    ],
    ids=["plain", "no terms", "rounding", "rate as a variable", "with a follower", "stock as a definition"],
)
def test_an_open_economy_rests_at_its_given_debt(spec):
    found = bewley.solve(spec)
    assert (found["aggregates.debt"], found["aggregates.c"]) == pytest.approx((0.75, 0.97))
    assert codes(found) == {"unit_root"} and "debt = 0.75" in message(found, "unit_root")


@pytest.mark.parametrize("level", ["d(p) = pi", "d(p) = pi*p", "d(log(p)) = pi"])
@pytest.mark.parametrize("guess", [0, 0.02])
def test_a_price_level_rests_where_it_is_given(level, guess):
    found = bewley.solve(changed(PRICE_LEVEL, variables={"pi": guess}, equations={"level": level}))
    assert (found["aggregates.p"], found["aggregates.pi"]) == pytest.approx((2, 0), abs=1e-10)


def test_two_unit_roots_hold_two_stocks_at_every_point_of_a_sweep():
    both = changed(OPEN, **{name: PRICE_LEVEL[name] for name in ("variables", "definitions")})
    both = changed(both, parameters=PRICE_LEVEL["parameters"] | OPEN["parameters"])
    both = changed(both, equations=PRICE_LEVEL["equations"] | {"saving": OPEN["equations"]["euler"]})
    task = {"type": "sweep", "parameter": "parameters.y", "values": [1, 2, 3]}
    found = bewley.solve(both | {"predetermined": ["p", "debt"], "task": task})
    np.testing.assert_allclose(found["sweep.aggregates.c"], [0.97, 1.97, 2.97])
    np.testing.assert_allclose(found["sweep.aggregates.p"], 2)


def test_smoothed_taxes_beside_agents_pay_for_the_given_debt():
    smoothed = changed(
        CAPITAL,
        agents={"hh": HOUSEHOLD | {"w": "(1 - tax)*w"}},
        variables={"tax": 0.1},
        equations={"assets": "hh.assets = K + B", "budget": "d(B) = r*B + 0.1 - tax*w"},
    ) | {"checks": {}}
    given = bewley.solve(changed(smoothed, parameters={"B": 1.5}))
    free = changed(smoothed, variables={"B": 1.5}, equations={"smoothing": "d(tax) = 0"})
    found = bewley.solve(free | {"predetermined": ["B"]})
    assert found["aggregates.B"] == pytest.approx(1.5) and "unit_root" in codes(found)
    assert found["aggregates.tax"] == pytest.approx(given["aggregates.tax"], rel=1e-3)


@pytest.mark.parametrize(
    ("spec", "words"),
    [
        (OPEN | {"predetermined": []}, ["pins down", "debt", "predetermined"]),
        (PRICE_LEVEL | {"predetermined": []}, ["variables.p", "predetermined"]),
        (changed(PRICE_LEVEL, parameters={"e": -0.01}), ["no stationary", "inflation in place of"]),
        (
            changed(
                RAMSEY,
                variables={"A": 4, "w": 1},
                equations={"budget": "d(A) = r*A + w - C", "assets": "A = K"}
                | {"capital": "d(K) = r*K + w - C"},
            ),
            ["follows from", "add the equation that is missing"],
        ),
        (
            changed(CAPITAL, variables={"Z": 1}, equations=CAPITAL["checks"])
            | {"parameters": {"alpha": 0.36, "delta": 0.08}, "checks": {}, "predetermined": ["K"]},
            ["Walras"],
        ),
    ],
    ids=["no stock", "a level that may jump", "trend inflation", "redundant", "Walras's law"],
)
def test_a_line_of_rests_that_is_no_stock_s_is_refused(spec, words):
    error = refusal(spec)
    assert all(word in str(error) for word in words), error


@pytest.mark.parametrize("guess", [{}, {"i": 0}, {"i": 0, "m_x": 1}, {"i": -1, "m_x": 2, "pi": -1}])
def test_the_branch_of_a_min_pins_a_stock(guess):
    equations = {
        "phillips": "d(pi) = 0.01*pi - 0.17*x",
        "euler": "d(x) = i - pi - 1",
        "best_pi": "d(m_pi) = m_x - pi",
        "best_x": "d(m_x) = 0.01*m_x + 0.17*m_pi - 0.019*x",
        "bound": "min(i, m_x) = 0",
    }
    variables = {"pi": 0, "x": 0, "i": 1, "m_pi": 0, "m_x": 0} | guess
    spec = {"model": "economy", "variables": variables, "equations": equations}
    found = bewley.solve(spec | {"predetermined": ["m_pi", "m_x"]})
    assert (found["aggregates.i"], found["aggregates.m_x"]) == pytest.approx((1, 0), abs=1e-10)


def named(result, name):
    """The values of `name` in the warning, the result's own among them."""
    text = message(result, "multiple_equilibria")
    return sorted({float(x) for x in re.findall(rf"\b{re.escape(name)} = (-?[\d.]*\d(?:e-?\d+)?)", text)})


def formulas(variables, *equations, **fields):
    listed = {f"e{index}": text for index, text in enumerate(equations)}
    return {"model": "economy", "variables": variables, "equations": listed} | fields


LAFFER = formulas({"tax": [0, 1]}, "tax*(1 - tax) = G", parameters={"G": 0.16})
TRAP = {
    "model": "economy",
    "parameters": {"rho": 0.01, "kappa": 0.17, "phi": 1.5, "natural": 0.01, "target": 0.005},
    "variables": {"pi": 0, "x": 0, "shadow": 0},
    "definitions": {"i": "max(0, shadow)"},
    "equations": {
        "phillips": "d(pi) = rho*(pi - target) - kappa*x",
        "euler": "d(x) = i - pi - natural",
        "rule": "d(shadow) = 0.3*(rho + target + phi*(pi - target) - shadow)",
    },
    "predetermined": ["shadow"],
}
AT_TARGET = changed(TRAP, variables={"pi": 0.005, "shadow": 0.015})


@pytest.mark.parametrize(
    ("spec", "name", "roots"),
    [
        (LAFFER, "tax", [0.2, 0.8]),
        (changed(LAFFER, variables={"tax": 0.1}), "tax", [0.2, 0.8]),
        (changed(LAFFER, variables={"tax": 0}, parameters={"G": 0.0196}), "tax", [0.02, 0.98]),
        (changed(LAFFER, parameters={"G": 0.2499}), "tax", [0.49, 0.51]),
        (formulas({"k": 2}, "d(k) = -(k - 1)*(k - 3)*(k - 7)"), "k", [1, 3, 7]),
        (formulas({"x": [-5, 5]}, "abs(x - 1) = 2"), "x", [-1, 3]),
        (formulas({"x": 1}, "x = where(x > 50, 90, 1)"), "x", [1, 90]),
        (formulas({"x": 1}, "x = 1 + 400*(x > 300)"), "x", [1, 401]),
        (formulas({"x": 0, "y": 0}, "x = min(1, max(-1, 2*y))", "y = x"), "x", [-1, 0, 1]),
        (TRAP, "pi", [-0.01, 0.005]),
        (AT_TARGET, "pi", [-0.01, 0.005]),
        (formulas({"pi": 2, "i": 3}, "i = pi + 1", "d(i) = max(0, 3 + 1.5*(pi - 2)) - i"), "pi", [-1, 2]),
        (
            formulas({"y": 1}, "y = tax*(1 - tax)", parameters={"tax": 0.3})
            | {"calibration": {"unknowns": {"parameters.tax": [0, 1]}, "targets": {"aggregates.y": 0.21}}},
            "parameters.tax",
            [0.3, 0.7],
        ),
        (
            LAFFER
            | {"calibration": {"unknowns": {"parameters.G": [0, 1]}, "targets": {"aggregates.tax": 0.1}}},
            "tax",
            [0.1, 0.9],
        ),
    ],
)
def test_every_root_is_named(spec, name, roots):
    assert named(bewley.solve(spec), name) == pytest.approx(roots, abs=1e-6)


@pytest.mark.parametrize(
    "spec",
    [
        changed(LAFFER, variables={"tax": [0, 0.5]}),
        LAFFER | {"solver": {"estimate_error": False}},
        RAMSEY,
        changed(RAMSEY, variables={"K": [0, 60], "C": [0, 3]}),
        changed(RAMSEY, equations={"euler": "0 = C*(r - rho)"}),
        changed(RAMSEY, equations={"capital": "d(K) = max(0, K^alpha - C) - delta*K"}),
        formulas({"K": [0, 50], "Y": [0, 5]}, "d(K) = 0.2*Y - 0.05*K", "Y = K^0.3"),
        formulas({"Y": 1}, "Y^2*Y^2 = 0.8"),
        formulas({"N": 0.08}, "d(N) = N*(0.1 - N)"),
        by_goods(CAPITAL),
        changed(CAPITAL, variables={"K": [1, 40]}),
    ],
)
def test_a_root_that_is_no_equilibrium_is_not_named(spec):
    assert not bewley.solve(spec)["warnings"]


@pytest.mark.parametrize("guess", [0.01, 0.5, 30])
@pytest.mark.parametrize("law", ["d(K) = 0.2*K^0.5 - 0.1*K", "d(K) = K*(4 - K)", "0.2*K^0.5 = 0.1*K"])
def test_a_stock_that_would_grow_from_zero_does_not_rest_there(law, guess):
    assert bewley.solve(formulas({"K": guess}, law))["aggregates.K"] == pytest.approx(4)


def test_a_stock_that_decays_rests_at_zero():
    assert bewley.solve(formulas({"z": 0.1}, "d(z) = z^2 - z"))["aggregates.z"] == pytest.approx(0)


@pytest.mark.parametrize("guess", [0.1, [0, 0.99]])
def test_a_laffer_curve_that_comes_from_agents_has_both_its_taxes_named(guess):
    workers = HOUSEHOLD | {"r": 0.02, "w": "1 - tax", "labor": {"frisch": 1}, "transfer": 1}
    spec = formulas({"tax": guess}, "tax*hh.labor = 0.1", agents={"hh": workers})
    roots = [
        bewley.solve(spec | {"variables": {"tax": ends}})["aggregates.tax"]
        for ends in ([0, 0.5], [0.6, 0.99])
    ]
    assert roots[1] - roots[0] > 0.3
    assert named(bewley.solve(spec), "tax") == pytest.approx(roots, rel=0.01)


@pytest.mark.parametrize("guess", [0.2, [0, 1]])
@pytest.mark.parametrize("high", [0.85, 0.95])
def test_the_far_side_of_a_laffer_curve_is_named_in_general_equilibrium(guess, high):
    workers = HOUSEHOLD | {"w": "(1 - tax)*w", "labor": {"frisch": 1.5}, "transfer": 0.4}
    prices = {"Y": "K^0.36*N^0.64", "r": "0.36*Y/K - 0.08", "w": "0.64*Y/N", "revenue": "tax*w*N"}
    markets, fields = ("hh.assets = K", "hh.labor = N"), {"agents": {"hh": workers}, "definitions": prices}
    taxed = bewley.solve(formulas({"K": 2, "N": 0.4}, *markets, parameters={"tax": high}, **fields))
    budget = f"revenue = {taxed['aggregates.revenue']}"
    found = bewley.solve(formulas({"K": 5, "N": 1, "tax": guess}, *markets, budget, **fields))
    low, other = named(found, "tax")
    assert low < 0.7 and other == pytest.approx(high, abs=0.005)


def test_a_root_in_the_range_is_preferred_to_one_that_agents_have_outside_it():
    spec = formulas({"r": [-0.5, 0.04]}, "r*hh.assets + 0.015 = 0", agents={"hh": HOUSEHOLD | {"w": 1}})
    assert -0.5 < bewley.solve(spec)["aggregates.r"] < 0


def test_both_rates_at_which_savers_pay_for_a_deficit_are_named():
    """Supply is rough at the far one, where few save, so Newton's method stalls there and bracketing does not."""
    savers = (
        HOUSEHOLD | crra(1) | {"rho": 0.0368, "w": 1, "income": poisson([0.2, 1.4], [[0, 0.358], [0.285, 0]])}
    )
    spec = formulas({"r": 0.018}, "r*hh.assets + 0.0284 = 0", agents={"hh": savers})
    result = bewley.solve(spec)
    far, near = named(result, "r")
    assert near == pytest.approx(result["aggregates.r"], rel=0.01)
    chosen = bewley.solve(spec | {"variables": {"r": [1.25 * far, 0.75 * far]}})
    assert chosen["aggregates.r"] < 10 * near and not codes(chosen) & {"unusual_value", "multiple_equilibria"}


def test_a_sweep_and_a_new_long_run_name_their_own_other_roots():
    task = {"type": "sweep", "parameter": "parameters.G", "values": [0.09, 0.16]}
    found = bewley.solve(LAFFER | {"task": task})
    assert named(found, "tax") == pytest.approx([0.1, 0.9]) and "1 more: 0.16" in str(found["warnings"])
    reform = {"type": "transition", "changes": {"parameters.G": 0.21}}
    found = bewley.solve(changed(LAFFER, variables={"tax": [0, 0.75]}) | {"task": reform})
    assert named(found, "tax") == pytest.approx([0.3, 0.7]) and "new long run" in str(found["warnings"])


@pytest.mark.parametrize(
    ("task", "group"),
    [
        (linear("natural"), "responses"),
        (nonlinear("natural", 0.005), "paths"),
        ({"task": {"type": "transition", "changes": {"parameters.target": 0.007}, "times": TIMES}}, "paths"),
    ],
)
def test_a_guess_in_the_trap_gives_the_path_from_the_target(task, group):
    found, meant = bewley.solve(TRAP | task), bewley.solve(AT_TARGET | task)
    assert found["aggregates.pi"] == pytest.approx(0.005)
    np.testing.assert_allclose(found[f"{group}.x"], meant[f"{group}.x"], atol=1e-9)
    assert "pi = -0.01" in found["warnings"][0]["message"] and "many bounded" in str(found["warnings"])
    assert bewley.solve(found.to_dict()["spec"] | {"task": {"type": "stationary"}})["aggregates.pi"] > 0


def test_a_change_whose_nearest_rest_is_the_trap_ends_at_the_target():
    """From pi = 0.5%, a rule that aims at 5% is at its bound, so Newton's method goes to the trap."""
    task = {"type": "transition", "changes": {"parameters.target": 0.05}, "times": [0, 200]}
    rule = {"i": "max(0, rho + target + phi*(pi - target))"}
    spec = changed(AT_TARGET, definitions=rule) | {"task": task}
    found = bewley.solve(spec)
    assert (found["before.aggregates.pi"], found["after.aggregates.pi"]) == pytest.approx((0.005, 0.05))
    assert found["warnings"][0]["message"].startswith("In the new long run: ")


def test_a_change_starts_from_the_stable_one_of_two_inflations():
    """Seigniorage pi*exp(-pi/2) pays for g at two rates, and adaptive expectations settle only at the lower."""
    equations = "d(m) + pi*m = g", "d(expected) = 0.1*(pi - expected)"
    spec = formulas({"expected": [0, 10], "pi": [0, 10]}, *equations, parameters={"g": 0.35})
    task = {"type": "transition", "changes": {"parameters.g": 0.45}, "times": [0, 2]}
    found = bewley.solve(
        spec | {"definitions": {"m": "exp(-expected/2)"}, "predetermined": ["expected"], "task": task}
    )
    for end, g in (("before", 0.35), ("after", 0.45)):
        assert found[f"{end}.aggregates.pi"] == pytest.approx(-2 * lambertw(-g / 2).real)


def test_a_refusal_says_that_no_other_rest_has_a_path_either():
    error = refusal(changed(TRAP, variables={"u": 0}, equations={"free": "d(u) = -u"}) | linear("natural"))
    assert error.code == "indeterminate" and "Nor was one path found" in str(error) and "0.005" in str(error)
