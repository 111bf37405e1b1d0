"""A house price that clears along a path, against the budget and the same households written as `control`."""

import numpy as np
import pytest

from bewley import solve
from bewley.example_specs import load_example
from tests.solvers.economies import NO_ERRORS

OWNERS = load_example("housing") | {"grid": {"a": {"max": 12, "points": 101}}}
TASK = {"type": "transition", "changes": {"parameters.supply": 0.8}}
MARKET = {"model": "economy", "parameters": {"supply": 1}, "variables": {"p": 7}}


def market(agent, demand="hh.housing", **task):
    return MARKET | {
        "agents": {"hh": agent},
        "equations": {"houses": f"{demand} = supply"},
        "task": TASK | task,
    }


def test_owners_get_the_jump_in_the_price_and_then_its_rate_of_change():
    owners = OWNERS | {"housing": OWNERS["housing"] | {"price": "p"}}
    result = solve(market(owners, times=[0, 10], averages=[[0, 10]]))
    assert "appreciation" not in result["spec.agents.hh"]
    p, own = result["paths.p"], result["agents.hh"]
    assets, mean = own["paths"]["assets"], {name: x[0] for name, x in own["averages"].items()}
    jump = p[0] - result["before.aggregates.p"]
    assert jump > 0.1 and assets[0] - own["before"]["aggregates"]["assets"] == pytest.approx(jump, rel=1e-4)
    income = (0.5 + 2 * 1.3) / 3 + 0.02 * (mean["assets"] - 0.8 * result["averages.p"][0])
    gains = assets[1] - assets[0] - 10 * (income - mean["consumption"])
    assert gains == pytest.approx(0.8 * (p[1] - p[0]), rel=0.05)


def test_the_path_is_that_of_households_who_choose_their_house_as_a_control():
    houses = OWNERS["housing"] | {"price": "p", "min_size": 0, "max_size": 5}
    own = {
        "model": "control",
        "rho": 0.04,
        "exogenous": OWNERS["income"],
        "states": {"a": {"min": 0, "max": 12, "drift": "z + 0.02*(a - p*h) + d(p)*h + 0.18*h^0.8 - c"}},
        "controls": {"c": {"min": 0, "max": 20}, "h": {"min": 0, "max": "min(a/(0.3*p), 5)"}},
        "reward": "-1/c",
        "revaluation": {"a": "a + min(a/(0.3*rest(p)), (7.2/rest(p))^5)*(p - rest(p))"},
        "grid": {"a": {"points": 101}},
    }
    built_in, other = (
        solve(market(agent, demand, horizon=200, steps=12) | NO_ERRORS)
        for agent, demand in (
            (OWNERS | {"housing": houses, "differences": "upwind"}, "hh.housing"),
            (own, "hh.h"),
        )
    )
    np.testing.assert_allclose(built_in["paths.p"], other["paths.p"], rtol=1e-6)
