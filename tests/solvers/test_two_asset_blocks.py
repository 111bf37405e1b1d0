"""The savers' blocks in `two_asset`, and the process `jump_drift`."""

import numpy as np
import pytest
from scipy.integrate import quad

from bewley import solve
from bewley.specs.normal import JumpDrift
from tests.solvers.economies import NO_ERRORS, crra, poisson

LIQUID = {"max": 30, "points": 60, "power": 2}
SAVERS = {"rho": 0.06, "w": 1, "income": poisson([0.5, 1.5], [[0, 0.3], [0.3, 0]])} | crra(2) | NO_ERRORS
COSTS = {
    "model": "two_asset",
    "r_b": 0.02,
    "r_a": 0.04,
    "chi0": 0.03,
    "chi1": 1.5,
    "chi2": 1.6,
    "chi_floor": 0.2,
}
PORTFOLIO = SAVERS | COSTS | {"grid": {"b": LIQUID, "a": {"max": 60, "points": 30, "power": 2}}}
BLOCKS = {
    "hours": {"labor": {"frisch": 0.5, "weight": 2, "max_hours": 0.9}},
    "ghh": {"labor": {"type": "ghh", "frisch": 0.5}},
    "tax": {"tax": {"rate": 0.2, "progressivity": 0.15}, "labor": {"frisch": 0.5}},
    "transfer": {"transfer": "0.2*(z < 1)"},
    "death": {"death": {"rate": 0.03, "annuities": False}},
    "patience": {"rho": "0.05 + 0.03*(z < 1)"},
    "recursive": {"utility": {"type": "epstein_zin", "gamma": 4, "ies": 0.8}},
    "no income": {"income": poisson([0, 1.5], [[0, 2], [0.2, 0]])},
}


@pytest.mark.parametrize("block", BLOCKS)
def test_with_a_useless_illiquid_asset_each_block_is_the_one_asset_household_s(block):
    two = solve(PORTFOLIO | {"r_a": -0.05, "chi0": 0.5} | BLOCKS[block])
    one = solve(SAVERS | {"model": "household", "r": 0.02, "grid": {"a": LIQUID}} | BLOCKS[block])
    assert two["aggregates.illiquid"] < 1e-9
    for name in {"assets", "consumption"} | (one["aggregates"].keys() & two["aggregates"].keys()):
        assert two[f"aggregates.{name}"] == pytest.approx(one[f"aggregates.{name}"], rel=1e-6), name


def test_recursive_utility_with_one_curvature_is_crra():
    recursive = solve(PORTFOLIO | {"utility": {"type": "epstein_zin", "gamma": 2, "ies": 0.5}})
    assert recursive["aggregates"] == pytest.approx(solve(PORTFOLIO)["aggregates"], rel=1e-6)


def test_the_cost_is_the_stated_one_and_budgets_add_up():
    found = solve(PORTFOLIO | BLOCKS["hours"] | {"death": {"rate": 0.02}, "transfer": 0.1, "r_a": 0.058})
    means, d, base = (
        found["aggregates"],
        np.abs(found["policies.deposit"]),
        np.maximum(found["grids.a"], 0.2)[:, None],
    )
    cost = np.vdot(0.03 * d + 1.5 / 1.6 * (d / base) ** 1.6 * base, found["distribution.mass"])
    assert means["adjustment_cost"] == pytest.approx(cost) and means["illiquid"] > 0.1
    income = means["labor"] + 0.1 + 0.02 * means["liquid"] + 0.058 * means["illiquid"]
    assert means["consumption"] + cost == pytest.approx(income, rel=1e-8)


@pytest.mark.parametrize(
    ("reversion", "arrival", "sd"), [(0.761, 0.08, 1.74), (0.009, 0.007, 1.53), (0, 0.2, 0.05)]
)
def test_a_jump_drift_chain_has_the_process_s_moments(reversion, arrival, sd):
    process = JumpDrift(type="jump_drift", reversion=reversion, arrival=arrival, sd=sd, grid={"points": 11})
    chain = process.chain("income", {})
    x = np.log(chain.levels)
    assert chain.stationary @ x**2 == pytest.approx(sd**2 * arrival / (arrival + 2 * reversion))
    assert chain.mean == pytest.approx(
        quad(lambda u: np.exp(sd**2 * u ** (2 * reversion / arrival) / 2), 0, 1)[0]
    )
    np.testing.assert_allclose(chain.generator @ x, -(reversion + arrival) * x, atol=1e-9)


def test_the_error_from_a_jump_drift_chain_is_honest():
    income = {"type": "jump_drift", "reversion": 0.5, "arrival": 0.2, "sd": 0.6}
    spec = crra(2) | {"model": "household", "rho": 0.05, "r": 0.02, "grid": {"a": LIQUID | {"points": 200}}}
    few = solve(spec | {"income": income | {"grid": {"points": 15}}})
    plain = solve(spec | {"income": income | {"grid": {"points": 121}, "differences": "upwind"}})
    limit = plain["extrapolated.aggregates.assets"]
    assert 0.5 < abs(few["aggregates.assets"] - limit) / few["grid_error.aggregates.assets"] < 2


def test_nobody_passes_on_a_change_in_the_illiquid_return_at_once():
    """A shock this short is worth next to nothing, so in the continuum it moves no choice."""
    task = {
        "type": "aggregate_shocks",
        "parameter": "r_a",
        "form": "level",
        "reversion": 200,
        "volatility": 1,
    }
    found = solve(PORTFOLIO | {"r_a": 0.043, "task": task | {"times": [0]}})
    # Withdrawing the extra return at once would move deposits by all of illiquid wealth.
    assert found["aggregates.illiquid"] > 1 and abs(found["responses.deposit"][0]) < 0.1
