"""Specs and checks that the solvers' tests share."""

import numpy as np
import pytest

import bewley
from bewley.example_specs import load_example

AIYAGARI, HUGGETT = load_example("aiyagari"), load_example("huggett") | {"bond_supply": 0}
HOUSEHOLD = load_example("household")
NO_ERRORS = {"solver": {"estimate_error": False}}


def crra(gamma):
    return {"utility": {"type": "crra", "gamma": gamma}}


def recursive(gamma, ies):
    return {"utility": {"type": "epstein_zin", "gamma": gamma, "ies": ies}}


def poisson(levels, rates):
    return {"type": "poisson", "levels": levels, "rates": rates}


def markov(levels, probabilities):
    return {"type": "markov", "levels": list(levels), "probabilities": np.asarray(probabilities).tolist()}


def grid(top, points, power=1):
    return {"grid": {"a": {"max": top, "points": points, "power": power}}}


def transition(**fields):
    return {"task": {"type": "transition", **fields}}


def sweep(parameter, values):
    return {"task": {"type": "sweep", "parameter": parameter, "values": values}}


def codes(result):
    return {warning["code"] for warning in result["warnings"]}


def refusal(spec):
    with pytest.raises(bewley.SolveError) as caught:
        bewley.solve(spec)
    return caught.value


# The calibrations of the published programs for these two models.
TWO_ASSET = {
    "model": "two_asset",
    "rho": 0.06,
    "utility": {"type": "crra", "gamma": 2},
    "income": {"type": "poisson", "levels": [0.8, 1.3], "rates": [[0, 0.33], [0.33, 0]]},
    "borrowing_limit": -2,
    "solver": {"accuracy": 0.0003},
} | {"w": 4, "xi": 0.1, "r_a": 0.05, "r_b": 0.03, "r_borrow": 0.12, "chi0": 0.03, "chi1": 2}
HOUSING = {
    "model": "housing",
    "rho": 0.031,
    "r": 0.013,
    "utility": {"type": "crra", "gamma": 3},
    "income": {"type": "poisson", "levels": [0.01, 0.06], "rates": [[0, 0.5], [0.5, 0]]},
    "borrowing_limit": -0.5,
    "housing": {
        "price": 7,
        "down_payment": 0.3,
        "min_size": 0.23,
        "max_size": 1.8,
        "services": "1 - 0.5*exp(-0.3*h)",
    },
    "initial_distribution": {"type": "uniform"},
    "grid": {"a": {"max": 2}},
}
