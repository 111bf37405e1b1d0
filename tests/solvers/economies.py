"""Specs and checks that the solvers' tests share."""

import pytest

import solvers
from solvers.examples import load_example

AIYAGARI, HUGGETT = load_example("aiyagari"), load_example("huggett") | {"bond_supply": 0}
HOUSEHOLD = load_example("household")
NO_ERRORS = {"solver": {"estimate_error": False}}


def crra(gamma):
    return {"utility": {"type": "crra", "gamma": gamma}}


def poisson(levels, rates):
    return {"type": "poisson", "levels": levels, "rates": rates}


def grid(top, points, power=1):
    return {"grid": {"a": {"max": top, "points": points, "power": power}}}


def codes(result):
    return {warning["code"] for warning in result["warnings"]}


def refusal(spec):
    with pytest.raises(solvers.SolveError) as caught:
        solvers.solve(spec)
    return caught.value
