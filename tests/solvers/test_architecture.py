"""The worked examples in the manual, against built-in models that say the same thing another way."""

import re
import runpy
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pytest

from bewley import solve
from bewley.blocks.registry import REGISTERED
from bewley.models import compiler
from bewley.specs import MODELS
from bewley.specs.economy import AGENTS
from bewley_client.results.tree import leaves
from tests.solvers.economies import HUGGETT, crra, grid, poisson, refusal, transition

MANUAL = Path(__file__).parents[2] / "docs/architecture.md"
PEOPLE = {"rho": 0.05, **crra(2), "income": poisson([0.5, 1.5], [[0, 0.5], [0.5, 0]])}
PAYER = PEOPLE | {"model": "fee_payer", "fee": 0.01}
HOUSEHOLD = PEOPLE | {"model": "household"}
GRID = grid(25, 80, 2)


@pytest.fixture(scope="module")
def manual(tmp_path_factory):
    file = tmp_path_factory.mktemp("manual") / "manual.py"
    file.write_text("\n".join(re.findall(r"```python\n(.*?)```", MANUAL.read_text(), re.DOTALL)))
    with patch.dict(MODELS), patch.dict(AGENTS), patch.dict(REGISTERED), patch.dict(compiler._LOADED):
        names = runpy.run_path(str(file))
        MODELS["public_debt"], compiler._LOADED["public_debt"] = names["PublicDebtSpec"], names["PublicDebt"]
        yield


pytestmark = pytest.mark.usefixtures("manual")


def with_firms(agent):
    return {
        "model": "economy",
        "parameters": {"tfp": 0.7},
        "agents": {"people": agent | {"w": "w"}},
        "variables": {"assets": 3},
        "definitions": {"r": "0.3*tfp*assets^-0.7 - 0.05", "w": "0.7*tfp*assets^0.3"},
        "equations": {"capital": "people.assets = assets"},
    }


def tasks(parameter, level):
    """Each task, where that parameter rests at `level`, and the groups of its result."""
    shocks = {"shocks": {"pay": {"parameter": parameter, "reversion": 0.5, "volatility": 0.01}}}
    data = {"period": 1, "series": {"assets": (0.02 * np.sin(np.arange(24) / 3)).tolist()}}
    return {
        "stationary": ({}, ["aggregates"]),
        "sweep": ({"parameter": parameter, "values": [0.9 * level, level]}, ["sweep.aggregates"]),
        "calibrate": (
            {"unknowns": {parameter: [level / 3, 3 * level]}, "targets": {"aggregates.assets": 2.5}},
            ["calibrated"],
        ),
        "transition": (
            {"changes": {parameter: 1.1 * level}, "times": [1, 5], "horizon": 200, "steps": 40},
            ["paths", "deviations"],
        ),
        "aggregate_shocks": (shocks | {"times": [1, 5]}, ["responses"]),
        "estimate": (
            shocks | {"data": data, "unknowns": {"task.shocks.pay.volatility": [1e-3, 0.5]}},
            ["estimated"],
        ),
        "panel": ({"agents": 50, "horizon": 3}, ["panel"]),
    }


ALONE = tasks("w", 1.0) | {
    "jacobians": ({"inputs": ["r", "w"], "outputs": ["assets"], "steps": 10}, ["jacobians"])
}
IN_ECONOMY = tasks("parameters.tfp", 0.7)
IN_ECONOMY["panel"] = IN_ECONOMY["panel"][0], ["agents.people.panel"]


def assert_same(own, built_in, groups):
    """Whatever the new model reports, the household does too."""
    for group in groups:
        theirs = dict(leaves(built_in[group]))
        assert own[group]
        for path, x in leaves(own[group]):
            np.testing.assert_allclose(x, theirs[path], rtol=1e-5, atol=1e-8, err_msg=f"{group}.{path}")


@pytest.mark.parametrize("name", ALONE)
def test_the_worked_agent_is_a_household_with_a_lower_rate(name):
    fields, groups = ALONE[name]
    shared = GRID | {"w": 1.0, "task": {"type": name, **fields}}
    assert_same(solve(PAYER | shared | {"r": 0.04}), solve(HOUSEHOLD | shared | {"r": 0.03}), groups)


@pytest.mark.parametrize("name", IN_ECONOMY)
def test_so_it_is_as_an_agent_of_an_economy(name):
    fields, groups = IN_ECONOMY[name]
    task = {"task": {"type": name, **fields}}
    own = solve(with_firms(PAYER | GRID | {"r": "r"}) | task)
    assert_same(own, solve(with_firms(HOUSEHOLD | GRID | {"r": "r - 0.01"}) | task), groups)


def test_the_worked_agent_gets_a_grid_errors_means_and_messages():
    means = {"means": {"square": "consumption^2"}}
    own, built_in = solve(PAYER | means | {"r": 0.04}), solve(HOUSEHOLD | means | {"r": 0.03})
    for path in ("aggregates.assets", "aggregates.square", "statistics.wealth_gini"):
        error = own[f"grid_error.{path}"]
        assert abs(own[path] - built_in[path]) < error + built_in[f"grid_error.{path}"]
        assert error < 2e-3 * own[path]
    assert "Did you mean 'fee'" in refusal(PAYER | {"r": 0.04, "fees": 0}).detail


def test_the_worked_market_is_a_bond_market_with_a_lump_sum_tax():
    spec = HUGGETT | {"bond_supply": 0.1} | grid(3, 100, 2)
    reform = transition(changes={"income.levels.0": 0.11}, horizon=100, steps=40)
    result = solve(spec | {"model": "public_debt"} | reform)
    taxed = solve(spec | {"transfer": -result["aggregates.interest"]})
    assert taxed["prices.r"] == pytest.approx(result["prices.r"])
    # The tax pays the interest, so mean income is consumed.
    assert result["paths.consumption"] == pytest.approx(0.155, rel=1e-3)
