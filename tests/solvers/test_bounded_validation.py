"""A short spec is checked with little work. The work is counted in calls, since time is noisy."""

import cProfile
import json
from contextlib import suppress

import numpy as np
import pytest

import bewley
from bewley.models.validation import parse_spec
from bewley.numerics.formulas.derivatives import dual
from bewley.numerics.formulas.parser import parse_formula
from tests.solvers.closed import CAPITAL, HOUSEHOLD, changed
from tests.solvers.economies import refusal


def mean_of(name, count):
    return f"({'+'.join([name] * count)})/{count}"


def layered(count):
    """Substituted, the wage would have count^5 terms."""
    own = {name: mean_of(inner, count) for name, inner in zip("bcef", "cefw", strict=True)}
    return changed(CAPITAL, agents={"hh": HOUSEHOLD | {"w": mean_of("b", count), "parameters": own}})


def chained(count):
    """Every equation reads every variable, by way of every definition."""
    return {
        "model": "economy",
        "variables": {f"x{k}": 1 for k in range(count)},
        "definitions": {"q0": 1} | {f"q{k + 1}": f"q{k} + x{k}" for k in range(count)},
        "equations": {f"e{k}": f"x{k} = q{count}" for k in range(count)},
    }


def faulty(count):
    return changed(chained(count), equations={"e0": "log(-x0) = 1"})


def with_a_bad_agent(count):
    agents = {"hh": HOUSEHOLD | {"r": 0.02, "w": f"-q{count}"}}
    return changed(chained(count), agents=agents, equations={"e0": "hh.assets = x0"})


def shocked_matrix(count):
    states = round(4 * count**0.5)
    income = {"type": "poisson", "levels": [1] * states, "rates": (1 - np.eye(states)).tolist()}
    shock = {"parameter": "agents.hh.income.rates", "size": 0.1, "reversion": 1}
    task = {"type": "transition", "shocks": [shock]}
    return changed(CAPITAL, agents={"hh": HOUSEHOLD | {"income": income}}) | {"task": task}


def calls_a_byte(spec):
    with cProfile.Profile() as profile, suppress(bewley.SolveError):
        parse_spec(spec)
    return sum(entry.callcount for entry in profile.getstats()) / len(json.dumps(spec))


@pytest.mark.parametrize("spec", [layered, chained, faulty, with_a_bad_agent, shocked_matrix])
def test_the_work_grows_no_faster_than_the_spec(spec):
    calls_a_byte(spec(3))  # which builds pydantic's validators
    assert calls_a_byte(spec(100)) < 2 * calls_a_byte(spec(25))


def test_an_agent_s_layered_parameters_mean_what_they_would_written_out():
    found, plain = bewley.solve(layered(60)), bewley.solve(CAPITAL)
    assert found["aggregates.K"] == pytest.approx(plain["aggregates.K"], rel=1e-6)


def test_a_shared_formula_has_the_value_and_slopes_of_the_substituted_one():
    parts = {"u": parse_formula("x*y + 1"), "v": parse_formula("u^2 - max(u, x)")}
    shared, whole = parse_formula("v/u + y").sharing(parts), parse_formula("x*y + 1 - 1 + y")
    scope = {"x": (np.float64(0.7), {"x": 1.0}), "y": (np.float64(1.3), {"y": 1.0})}
    assert shared.names == {"x", "y"}
    assert dual(shared, scope)[0] == pytest.approx(dual(whole, scope)[0])
    assert dual(shared, scope)[1] == pytest.approx(dual(whole, scope)[1])


@pytest.mark.parametrize(
    ("own", "code", "words"),
    [
        ({"u0": "u1", "u1": "2*u0"}, "invalid_spec", "cycle: u0 needs u1 needs u0"),
        ({"u0": "u0"}, "invalid_spec", "unknown name 'u0'"),
        ({"u0": "d(" * 6 + "K" + ")" * 6}, "invalid_spec", "nested more than 5"),
        ({f"u{k}": f"u{k + 1} + 1" for k in range(300)} | {"u300": 1}, "too_large", "'definitions'"),
    ],
)
def test_parameters_that_cannot_be_worked_out_are_refused(own, code, words):
    error = refusal(changed(CAPITAL, agents={"hh": HOUSEHOLD | {"w": "u0", "parameters": own}}))
    assert error.code == code and words in str(error), error
