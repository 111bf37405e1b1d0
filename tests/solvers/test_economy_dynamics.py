"""The model `economy` away from rest: against closed forms, and each task against the other."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import bewley
from bewley.example_specs import load_example
from tests.solvers.closed import (
    CAPITAL,
    FIRM,
    THREE_EQUATIONS,
    TIMES,
    TOBIN,
    TREE,
    by_goods,
    changed,
    linear,
    nonlinear,
)
from tests.solvers.economies import codes, refusal

DECAY = np.exp(-0.6 * np.array(TIMES))
HANK = load_example("hank")
DEBT = {
    "model": "economy",
    "parameters": {"r": 0.04, "G": 0.2, "repay": 0.1},
    "variables": {"B": 1},
    "equations": {"budget": "d(B) = r*B + G - 0.24 - repay*(B - 1)"},
    "predetermined": ["B"],
}


def gap_by_hand(reversion):
    """The three-equation model's output gap, for each unit of the shock to its rule."""
    return -1 / (2 * reversion + 0.5 * 0.15 / (0.03 + reversion))


def test_three_equations_have_their_closed_form():
    found = bewley.solve(THREE_EQUATIONS | linear("e", averages=[[0, 2]]))
    np.testing.assert_allclose(found["responses.x"], gap_by_hand(0.6) * DECAY, rtol=1e-8)
    assert found["averages.x"][0] == pytest.approx(gap_by_hand(0.6) * (1 - np.exp(-1.2)) / 1.2, rel=1e-8)
    path = bewley.solve(THREE_EQUATIONS | nonlinear("e", 0.01))
    misses = np.abs(path["paths.x"] - 0.01 * gap_by_hand(0.6) * DECAY)
    assert (misses <= 2 * path["time_error.x"]).all() and misses.max() < 1e-6


def test_variance_shares_of_independent_shocks():
    shocks = {
        name: {"parameter": f"parameters.{name}", "form": "level", "reversion": reversion, "volatility": 0.01}
        for name, reversion in (("e", 0.6), ("f", 0.1))
    }
    spec = changed(THREE_EQUATIONS, parameters={"f": 0}, definitions={"i": "rho + phi*pi + e + f"})
    found = bewley.solve(spec | {"task": {"type": "aggregate_shocks", "shocks": shocks}})
    fast, slow = (gap_by_hand(reversion) ** 2 / reversion for reversion in (0.6, 0.1))
    assert found["moments.variance_share.x.e"] == pytest.approx(fast / (fast + slow), rel=1e-7)


def test_a_lower_bound_holds_exactly_and_deepens_the_slump():
    spec = changed(
        THREE_EQUATIONS,
        definitions={"i": "max(0, rho + phi*pi + e)"},
        equations={"euler": "d(x) = (i - pi - rho - e)/sigma"},
    )
    shocks = [{"parameter": "parameters.e", "path": [-0.05, 0], "times": [0, 2]}]
    found = bewley.solve(spec | {"task": {"type": "transition", "shocks": shocks, "times": [0, 1, 3]}})
    # Rest returns with the natural rate, so the path is the equations run backward from there.
    back = solve_ivp(
        lambda _, y: [(0.02 - y[1]) / 2, 0.03 * y[1] - 0.15 * y[0]], (2, 0), [0, 0], t_eval=[1, 0], rtol=1e-10
    )
    np.testing.assert_allclose(found["paths.x"], [*back.y[0, ::-1], 0], atol=1e-5)
    assert found["paths.i"].tolist() == [0, 0, pytest.approx(0.03, abs=1e-7)]


@pytest.mark.parametrize("task", [linear("e"), nonlinear("e", 0.01)], ids=["linear", "path"])
@pytest.mark.parametrize(("phi", "is_unique"), [(0.99, False), (1.01, True)])
def test_the_taylor_principle(task, phi, is_unique):
    spec = changed(THREE_EQUATIONS, parameters={"phi": phi}) | task
    if is_unique:
        assert not bewley.solve(spec)["warnings"]
    else:
        assert refusal(spec).code == "indeterminate"


@pytest.mark.parametrize("task", [linear("G"), nonlinear("G", 0.21)], ids=["linear", "path"])
def test_debt_that_grows_however_slowly_is_refused(task):
    error = refusal(changed(DEBT, parameters={"repay": 0.039}) | task)
    assert error.code == "no_solution" and "B cannot jump" in str(error) and "0.001" in str(error)


@pytest.mark.parametrize("spelling", [lambda spec: spec, by_goods], ids=["assets", "goods"])
def test_a_price_that_jumps_needs_a_revaluation(spelling):
    holder = {name: x for name, x in TREE["agents"]["hh"].items() if name != "revaluation"}
    error = refusal(spelling(TREE) | {"agents": {"hh": holder}} | linear("D"))
    assert error.code == "no_solution" and "revaluation" in str(error)


def test_a_stock_that_starts_away_from_rest():
    task = {"type": "transition", "initial_values": {"B": 1.5}, "times": TIMES}
    found = bewley.solve(DEBT | {"task": task})
    np.testing.assert_allclose(found["paths.B"], 1 + 0.5 * np.exp(-0.06 * np.array(TIMES)), atol=1e-5)


def test_a_permanent_change_ends_at_the_new_rest():
    task = {"type": "transition", "changes": {"parameters.Z": 1.05}, "times": [0, 300]}
    found, after = (
        bewley.solve(CAPITAL | {"task": task}),
        bewley.solve(changed(CAPITAL, parameters={"Z": 1.05})),
    )
    assert found["paths.K"] == pytest.approx([found["aggregates.K"], found["after.aggregates.K"]], rel=1e-4)
    assert found["after.aggregates.K"] == pytest.approx(after["aggregates.K"], rel=2e-3)
    assert found["agents.hh.welfare.share_gaining"] == pytest.approx(1)


FISCAL_THEORY = changed(
    THREE_EQUATIONS,
    parameters={"phi": 0.5},
    variables={"B": 1},
    equations={"budget": "d(B) = (i - pi)*B - rho"},
) | {"predetermined": ["B"]}
FIRMS = {
    "model": "economy",
    "parameters": {"D": 1},
    "agents": {"firm": FIRM | {"means": {"y": "k^0.4"}}},
    "variables": {"p": 1},
    "equations": {"goods": "firm.y = 1.6*D/p"},
}


@pytest.mark.parametrize(
    ("spec", "shocked", "names"),
    [
        pytest.param(CAPITAL, "Z", ["K", "r"], id="capital"),
        pytest.param(by_goods(CAPITAL) | {"predetermined": ["K"]}, "Z", ["K", "r"], id="capital by goods"),
        pytest.param(HANK, "surprise", ["Y", "pi", "B"], id="hank"),
        pytest.param(TREE, "D", ["q", "r"], id="tree"),
        pytest.param(TOBIN, "Z", ["q", "r", "K"], id="tobin"),
        pytest.param(by_goods(TOBIN), "Z", ["q", "r", "K"], id="tobin by goods"),
        pytest.param(FISCAL_THEORY, "e", ["pi", "B"], id="fiscal theory"),
        pytest.param(FIRMS, "D", ["p"], id="firms"),
    ],
)
def test_a_tiny_shock_s_path_is_the_linear_response(spec, shocked, names):
    first, size = bewley.solve(spec | linear(shocked)), 1e-4
    path = bewley.solve(spec | nonlinear(shocked, spec["parameters"][shocked] + size))
    assert not {"check_failed", "coarse_steps"} & {*codes(path), *codes(first)}
    for name in names:
        response = first[f"responses.{name}"]
        assert np.abs(response).max() > 1e-3, name
        found = (path[f"paths.{name}"] - path[f"aggregates.{name}"]) / size
        np.testing.assert_allclose(found, response, atol=0.01 * np.abs(response).max(), err_msg=name)


def test_either_market_gives_the_same_response():
    goods = HANK | {"equations": HANK["equations"] | {"bond_market": HANK["checks"]["goods_market"]}}
    first, second = (bewley.solve(spec | linear("surprise"))["responses.Y"] for spec in (HANK, goods))
    assert first[0] < 0
    np.testing.assert_allclose(first, second, atol=1e-3 * np.abs(first).max())


def test_direct_and_indirect_effects_add_up():
    found = bewley.solve(changed(TOBIN, definitions={"C": "hh.consumption"}) | linear("Z"))
    parts = found["decomposition.hh.consumption"]
    assert set(parts) == {"r", "w", "revaluation"} and all(np.abs(x).max() > 0 for x in parts.values())
    np.testing.assert_allclose(sum(parts.values()), found["responses.C"], rtol=1e-5)


def test_a_large_shock_s_direct_effect_is_that_of_the_agent_alone():
    spec = changed(
        CAPITAL, parameters={"gift": 0}, agents={"hh": CAPITAL["agents"]["hh"] | {"transfer": "gift"}}
    )
    found = bewley.solve(spec | {"checks": {}} | nonlinear("gift", 2.0))
    household = found.to_dict()["spec"]["agents"]["hh"] | {name: found[f"aggregates.{name}"] for name in "rw"}
    alone = bewley.solve(household | {"parameters": {"gift": 0}} | nonlinear("gift", 2.0))
    effect = alone["paths.consumption"] - alone["aggregates.consumption"]
    np.testing.assert_allclose(found["decomposition.hh.consumption.gift"], effect, rtol=0.02)


def test_an_announced_jump_in_an_asset_s_price_is_refused():
    shocks = [{"parameter": "parameters.D", "path": [0.11], "times": [2]}]
    task = {"type": "transition", "changes": {"parameters.D": 0.11}, "shocks": shocks}
    assert "r has a spike" in str(refusal(TREE | {"task": task}))


def test_a_reform_keeps_what_was_calibrated():
    calibration = {"unknowns": {"agents.hh.rho": [0.02, 0.1]}, "targets": {"aggregates.r": 0.03}}
    task = {"type": "transition", "changes": {"parameters.Z": 1.01}}
    found = bewley.solve(CAPITAL | {"calibration": calibration, "task": task})
    # Every income scales with the wage, so the interest rate returns.
    assert found["after.aggregates.r"] == pytest.approx(0.03, abs=1e-6)
    growth = 1.01 ** (1 / 0.64) - 1
    assert found["after.aggregates.K"] / found["aggregates.K"] - 1 == pytest.approx(growth, rel=2e-3)
    # The gain lies between the rise in income on impact and its rise in the long run.
    assert 0.01 < found["agents.hh.welfare.mean_gain"] < min(growth, 0.015)
