"""One path, many or none: the verdict on every grid and in both tasks, what it says, and the minimal path."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

import bewley
from bewley.blocks.linearization import Resolution
from bewley.engine.dynamics.ends import Ends
from bewley.engine.linear.determinacy import require_agreement
from bewley.engine.linear.verdicts import NoUniquePathError
from bewley.errors import SolveError
from bewley.models.compiler import compiled
from bewley.models.validation import parse_spec
from bewley.runtime.progress import Monitor
from tests.solvers.closed import HOUSEHOLD, THREE_EQUATIONS, TIMES, changed, linear, nonlinear
from tests.solvers.economies import NO_ERRORS, codes, crra, poisson, refusal

POOR = HOUSEHOLD | crra(6) | {"income": poisson([0.3, 1.2], [[0, 0.3], [0.1, 0]]), "borrowing_limit": -0.5}
BONDS = {
    "model": "economy",
    "parameters": {"B": 3, "w": 1},
    "agents": {"hh": POOR | {"transfer": "-r*B"}},
    "variables": {"r": 0},
    "equations": {"bonds": "hh.assets = B"},
}
PASSIVE = changed(THREE_EQUATIONS, parameters={"phi": 0.5})
BOTH = pytest.mark.parametrize("task", [linear("e"), nonlinear("e", 1)], ids=["linear", "path"])


def test_a_bond_economy_has_the_same_response_on_every_grid():
    found = [
        bewley.solve(
            changed(BONDS, agents={"hh": BONDS["agents"]["hh"] | {"grid": {"a": {"points": points}}}})
            | linear("w")
            | NO_ERRORS
        )["responses.r"]
        for points in (400, 800, 3200)
    ]
    np.testing.assert_allclose(found[:2], [found[2]] * 2, rtol=0.03)


def test_a_reduced_agent_responds_to_cycles_as_the_whole_one_does():
    spec = parse_spec(POOR | {"r": 0, "w": 1, "grid": {"a": {"points": 600}}})
    (rest,) = Ends.of(compiled(spec), None, monitor := Monitor()).before.steady.states.values()
    resolution = Resolution.suiting(spec, 15)
    rate = rest.block.perturbed(["assets"], 0.0, lambda path: {"r": path})
    whole = rest.block.linearize(rest, [rate], ["assets"], resolution, monitor)
    agent, generator = whole.reduced(), rest.policy.generator.to_sparse()
    one = sp.eye_array(rest.mass.size)
    for s in 1j * np.geomspace(0.01, 10, 7):
        value = -np.linalg.solve(s * np.eye(len(agent.backward)) + agent.backward, agent.pushes)
        flows = agent.own + agent.coupling @ value
        reduced = agent.reads @ np.linalg.solve(s * np.eye(len(agent.forward)) - agent.forward, flows)
        value, flow = spsolve((0.05 - s) * one - generator, whole._sources[0]), whole._flows[0]
        for part, unit in ((value.real, 1), (value.imag, 1j)):
            whole._hjb_slope(part.reshape(rest.mass.shape))
            flow = flow + unit * whole._flows.pop()
        exact = spsolve(s * one - generator, whole._functions[0]) @ flow
        assert abs(reduced.item() / exact - 1) < 0.03, s


def test_a_verdict_that_no_other_grid_shares_is_not_given():
    def many():
        raise NoUniquePathError("indeterminate", "many")

    require_agreement("indeterminate", [lambda: None, many])
    with pytest.raises(SolveError, match="within its own error") as caught:
        require_agreement("", [many, many])
    assert caught.value.code == "not_converged"


@BOTH
def test_a_refusal_says_that_paths_drift_and_names_the_rule(task):
    roots = np.linalg.eigvals([[0, -0.25], [-0.15, 0.03]])
    message = str(refusal(PASSIVE | task))
    assert f"drift back at the rate {-roots.min():.3g}" in message and "see 'i'" in message


CYCLE = {
    "model": "economy",
    "parameters": {"e": 0},
    "variables": {"x": 0, "y": 0},
    "equations": {"first": "d(x) = -0.01*x + 0.5*y + e", "second": "d(y) = -0.5*x - 0.01*y"},
}


@BOTH
def test_a_refusal_gives_a_cycle_s_period_and_blames_no_policy(task):
    message = str(refusal(CYCLE | task))
    assert "cycle with a period of 12.6" in message and "Policy" not in message


@pytest.mark.parametrize("reversion", [0.6, 0.05], ids=["faster than the root", "slower"])
def test_the_minimal_path_is_a_multiple_of_the_shock(reversion):
    # A slow stock that follows the economy keeps its own root.
    spec = changed(PASSIVE, variables={"k": 0}, equations={"k": "d(k) = 0.02*(x - k)"}) | {
        "predetermined": ["k"]
    }
    gap = -1 / (2 * reversion - 0.5 * 0.15 / (0.03 + reversion)) * np.exp(-reversion * np.array(TIMES))
    first = bewley.solve(spec | linear("e", reversion, selection="minimal"))
    path = bewley.solve(spec | nonlinear("e", 1, reversion, selection="minimal"))
    assert codes(first) == codes(path) == {"path_selected"}
    np.testing.assert_allclose(first["responses.x"], gap, rtol=1e-7)
    np.testing.assert_allclose(path["paths.x"], gap, rtol=1e-3)


@BOTH
def test_the_minimal_path_has_no_cycle_in_it(task):
    found = bewley.solve(CYCLE | {"task": task["task"] | {"selection": "minimal"}})
    x = np.linalg.solve([[-0.59, -0.5], [0.5, -0.59]], [1, 0])[0] * np.exp(-0.6 * np.array(TIMES))
    np.testing.assert_allclose(found.get("responses", found.get("paths"))["x"], x, atol=2e-4)


def test_a_selection_changes_nothing_where_there_is_one_path():
    plain, chosen = (
        bewley.solve(THREE_EQUATIONS | linear("e", **more)) for more in ({}, {"selection": "minimal"})
    )
    assert not chosen["warnings"] and plain["responses.x"].tolist() == chosen["responses.x"].tolist()


OPEN = {
    "model": "economy",
    "parameters": {"r": 0.04, "y": 1},
    "variables": {"c": 1, "debt": 0.75},
    "equations": {"euler": "d(c) = 0", "budget": "d(debt) = r*debt + c - y"},
    "predetermined": ["debt"],
}


def test_permanent_income_has_no_variance_and_a_simulation_that_wanders():
    found = bewley.solve(OPEN | linear("y", averages=[[1, 9]], simulate={"horizon": 2000}))
    np.testing.assert_allclose([*found["responses.c"], *found["averages.c"]], 0.04 / 0.64, rtol=1e-7)
    assert np.isnan(found["moments.std.c"]) and found["moments.std.shock"] == pytest.approx(1.2**-0.5)
    steps = np.diff(found["simulation.c"]) / np.sqrt(np.diff(found["simulation.t"]))
    assert steps.std() == pytest.approx(0.04 / 0.64, rel=0.03)


def test_a_unit_root_that_a_lasting_change_feeds_has_no_path():
    spec = {
        "model": "economy",
        "parameters": {"e": 0},
        "variables": {"p": 0, "pi": 0},
        "predetermined": ["p", "pi"],
    }
    error = refusal(spec | {"equations": {"p": "d(p) = pi", "pi": "d(pi) = e"}} | linear("e"))
    assert error.code == "no_solution" and "trend" in str(error)


def test_taxes_are_smoothed_among_households():
    spec = {
        "model": "economy",
        "parameters": {"G": 0.1, "r": 0.02},
        "agents": {"hh": HOUSEHOLD | {"w": "1 - tax"}},
        "variables": {"tax": 0.1, "B": 1},
        "equations": {"smoothing": "d(tax) = 0", "budget": "d(B) = r*B + G - tax"},
        "predetermined": ["B"],
    }
    found, rise = bewley.solve(spec | nonlinear("G", 0.4)), 0.3 * 0.02 / 0.62
    np.testing.assert_allclose(found["deviations.tax"], rise, rtol=3e-3)
    assert found["after.aggregates.B"] == pytest.approx(1 + rise / 0.02, rel=2e-3)
    # All incomes fall in proportion, and so does wealth in the end.
    share = found["agents.hh.after.aggregates.assets"] / found["agents.hh.aggregates.assets"]
    assert share == pytest.approx(1 - rise / 0.88, abs=3e-4) and codes(found) == {"unit_root"}
