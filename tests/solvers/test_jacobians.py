"""Fast Jacobians against brute force, for every kind of agent that has them."""

import numpy as np
import pytest

import bewley
from bewley.example_specs import load_example
from tests.solvers.closed import FIRM, HOUSEHOLD
from tests.solvers.economies import refusal

STEP, STEPS, COLUMN = 0.5, 6, 2
SAVER = HOUSEHOLD | {"r": 0.02, "w": 1, "grid": {"a": {"max": 40, "points": 400, "power": 2}}}
SAVER |= {"differences": "central"}
PORTFOLIO = {name: SAVER[name] for name in ("rho", "utility", "income", "w")} | {
    "model": "two_asset",
    "r_b": 0.01,
    "r_a": 0.035,
    "chi0": 0.03,
    "chi1": 2,
    "chi_floor": 0.5,
    "death": {"rate": 0.02},
    # Spells are short, so that few reach a node where saving stops: there brute force is the one that is biased.
    "income": {"type": "poisson", "levels": [0.3, 1.7], "rates": [[0, 1.5], [1.5, 0]]},
    "grid": {"b": {"max": 12, "points": 48, "power": 2}, "a": {"max": 40, "points": 24, "power": 2}},
}
SPENDING = ("consumption", "assets")


def by_brute_force(spec, path, level, flow, stock):
    """From an economy that only hands the agent its input, held higher for one period."""
    size, name = 1e-5, path.removeprefix("parameters.")
    agent = {field: x for field, x in spec.items() if field != "parameters"} | (
        {name: name} if name == path else {}
    )
    shock = {"parameter": f"parameters.{name}", "path": [level + size, level]}
    ends = STEP * np.arange(STEPS + 1)
    task = {
        "type": "transition",
        "shocks": [shock | {"times": ends[COLUMN : COLUMN + 2].tolist()}],
        "times": ends[1:].tolist(),
        "averages": np.transpose([ends[:-1], ends[1:]]).tolist(),
    }
    economy = {"model": "economy", "parameters": {name: level}, "agents": {"x": agent}, "task": task}
    found = bewley.solve(economy)["agents.x"]
    rest = found["aggregates"]
    return (found["averages"][flow] - rest[flow]) / size, (found["paths"][stock] - rest[stock]) / size


@pytest.mark.parametrize(
    ("spec", "path", "level", "outputs"),
    [
        pytest.param(SAVER, "r", 0.02, SPENDING, id="saver"),
        pytest.param(SAVER | {"transfer": 0}, "transfer", 0, SPENDING, id="transfer"),
        pytest.param(
            SAVER | {"labor": {"frisch": 0.5, "weight": 1}}, "w", 1, ("labor", "assets"), id="hours"
        ),
        pytest.param(SAVER | {"death": {"rate": 0.02}}, "rho", 0.05, SPENDING, id="death"),
        pytest.param(
            SAVER | {"utility": {"type": "epstein_zin", "gamma": 4, "ies": 0.8}},
            "r",
            0.02,
            SPENDING,
            id="recursive",
        ),
        pytest.param(PORTFOLIO, "r_b", 0.01, ("consumption", "liquid"), id="two assets"),
        pytest.param(FIRM | {"parameters": {"p": 1}}, "parameters.p", 1, ("i", "k"), id="control"),
    ],
)
def test_a_column_is_the_response_to_a_tiny_shock(spec, path, level, outputs):
    task = {"type": "jacobians", "inputs": [path], "outputs": outputs, "step": STEP, "steps": STEPS}
    found = bewley.solve(spec | {"task": task})
    for name, slow in zip(outputs, by_brute_force(spec, path, level, *outputs), strict=True):
        fast = found[f"jacobians.{name}.{path}"][:, COLUMN]
        assert np.abs(slow).max() > 1e-3, name
        np.testing.assert_allclose(fast, slow, atol=0.02 * np.abs(slow).max(), err_msg=name)


def test_all_of_a_transfer_is_spent_in_present_value():
    task = {
        "type": "jacobians",
        "inputs": ["transfer"],
        "outputs": ["consumption"],
        "step": 0.25,
        "steps": 800,
    }
    matrix = bewley.solve(SAVER | {"transfer": 0, "task": task})["jacobians.consumption.transfer"]
    discounts = np.exp(-0.02 * 0.25 * np.arange(800))
    np.testing.assert_allclose((discounts @ matrix)[:100], discounts[:100], rtol=1e-3)


def test_an_agent_whose_policies_jump_is_refused():
    task = {"type": "jacobians", "inputs": ["r"], "outputs": ["consumption"]}
    assert "policies jump" in str(refusal(load_example("housing") | {"task": task}))
