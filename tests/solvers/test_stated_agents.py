"""`stopping`, `hopenhayn` and `menu_cost` as agents, against the same agents written as `control`."""

import numpy as np
import pytest

from bewley import solve
from bewley.example_specs import load_example
from tests.solvers.economies import NO_ERRORS, refusal

GRID = {"grid": {"x": {"min": -2.0, "max": 4.0, "points": 201}}}
STATE = {"min": -2, "max": 4, "drift": -0.05, "volatility": 0.15, "differences": "central"}
EXIT = {"exit": True, "totals": {"exits": 1}}
PLANTS = {"rho": 0.05, "drift": -0.05, "volatility": 0.15, "entry_rate": "entrants"} | GRID
OWN = {"model": "control", "rho": 0.05, "states": {"x": STATE}, "options": {"stop": EXIT}} | GRID
PAIRS = {
    "hopenhayn": (
        PLANTS
        | {"model": "hopenhayn", "p": "p", "returns_to_scale": 0.5, "fixed_cost": "fixed", "death_rate": 0.02}
        | {"entrants": {"deviation": 0.4}},
        OWN
        | {"reward": "(p*exp(x))^2/4 - fixed", "jumps": [EXIT | {"rate": 0.02}]}
        | {"entry": {"rate": "entrants", "density": "exp(-x^2/0.32)"}, "means": {"output": "p*exp(2*x)/2"}},
    ),
    "stopping": (
        PLANTS
        | {"model": "stopping", "profit": "p*exp(x) - fixed", "scrap": 0, "differences": "central"}
        | {"initial_distribution": {"type": "point", "at": {"x": 0.1}}, "means": {"output": "exp(x)"}},
        OWN
        | {"reward": "p*exp(x) - fixed", "means": {"output": "exp(x)"}}
        | {"entry": {"rate": "entrants", "at": {"x": 0.1}}},
    ),
}
INDUSTRY = {
    "model": "economy",
    "parameters": {"fixed": 1},
    "variables": {"p": 1.5, "entrants": 1},
    "equations": {"entry": "firms.entry_value = 2*sqrt(entrants)", "goods": "firms.output = 50/p"},
} | NO_ERRORS
PRICES = load_example("menu_cost") | {
    "free_rate": 0.5,
    "grid": {"x": {"min": -0.2, "max": 0.2, "points": 101}},
}


def reset(gap, **fields):
    totals = {"frequency": 1, "price_change": f"{gap} - x"}
    return {"to": {"x": gap}, "choose": {gap: {"min": -0.2, "max": 0.2}}, "totals": totals, **fields}


OWN_PRICES = {
    "model": "control",
    "rho": 0.04,
    "parameters": {"inflation": 0.03},
    "states": {"x": STATE | {"min": -0.2, "max": 0.2, "drift": "-inflation", "volatility": 0.1}},
    "reward": "-21*x^2",
    "options": {"paid": reset("gap", payoff=-0.02), "free": reset("fresh", rate=0.5)},
    "grid": PRICES["grid"],
}


@pytest.mark.parametrize(("model", "share"), [("stopping", 1e-6), ("hopenhayn", 5e-3)])
def test_a_shakeout_and_its_first_order_are_those_of_the_control_agent(model, share):
    """Hopenhayn's entrants are put on the nodes in another way, which differs by the square of the step."""
    path = {"type": "transition", "changes": {"parameters.fixed": 1.3}, "horizon": 60, "steps": 12}
    shock = {
        "type": "aggregate_shocks",
        "parameter": "parameters.fixed",
        "reversion": 0.5,
        "volatility": 0.01,
    }
    for task, fields in (
        (path, ["paths.p", "agents.firms.paths.mass", "agents.firms.impact.exits"]),
        (shock | {"times": [1, 5]}, ["responses.p", "agents.firms.responses.mass"]),
    ):
        built_in, own = (
            solve(INDUSTRY | {"agents": {"firms": agent}, "task": task}) for agent in PAIRS[model]
        )
        for field in fields:
            assert np.abs(own[field]).min() > 0
            np.testing.assert_allclose(built_in[field], own[field], rtol=share * (1 if task is path else 10))


def test_the_industry_is_its_firms_in_an_economy_with_free_entry():
    alone = solve(industry := load_example("hopenhayn"))
    firms = {name: x for name, x in industry.items() if name not in ("entry_cost", "demand", "description")}
    equations = {"entry": "firms.entry_value = 3", "goods": "firms.output = 100/p"}
    agents = {"firms": firms | {"p": "p", "entry_rate": "entrants"}}
    result = solve(INDUSTRY | {"agents": agents, "equations": equations, "solver": {}})
    for own, its in (
        ("aggregates.p", "prices.p"),
        ("aggregates.entrants", "aggregates.entrants"),
    ):
        assert abs(result[own] - alone[its]) <= result[f"grid_error.{own}"] + alone[f"grid_error.{its}"]
    assert result["agents.firms.statistics.exit_rate"] == pytest.approx(
        alone["statistics.exit_rate"], rel=1e-2
    )
    assert "economy's equations" in refusal(INDUSTRY | {"agents": {"firms": industry}}).detail


def test_a_money_shock_moves_prices_by_all_of_it_as_with_the_control_agent():
    task = {
        "type": "transition",
        "changes": {"parameters.m": 0.04},
        "horizon": 6,
        "steps": 30,
        "averages": [[0, 6]],
    }
    economy = {"model": "economy", "parameters": {"m": 0}, "task": task} | NO_ERRORS
    shifted = {"revaluation": {"x": "x - (m - rest(m))"}}
    built_in, own = (
        solve(economy | {"agents": {"firms": agent | shifted}})["agents.firms"]
        for agent in (PRICES, OWN_PRICES)
    )
    np.testing.assert_allclose(built_in["paths"]["mean_gap"], own["paths"]["x"], atol=1e-10)
    assert built_in["impact"]["frequency"] == pytest.approx(own["impact"]["frequency"], rel=1e-7)
    assert own["impact"]["frequency"] > 0.05
    assert 6 * built_in["averages"]["price_change"][0] == pytest.approx(6 * 0.03 + 0.04, rel=1e-3)


def test_menu_costs_alone_have_the_jacobians_of_the_control_agent():
    task = {"type": "jacobians", "outputs": ["price_change"], "steps": 3, "step": 0.25}
    built_in = solve(PRICES | NO_ERRORS | {"task": task | {"inputs": ["inflation"]}})[
        "jacobians.price_change"
    ]
    own = solve(OWN_PRICES | NO_ERRORS | {"task": task | {"inputs": ["parameters.inflation"]}})
    np.testing.assert_allclose(
        built_in["inflation"], own["jacobians.price_change.parameters.inflation"], atol=1e-4
    )
    assert built_in["inflation"][0, 0] > 0.5
