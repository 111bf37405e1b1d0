"""What makes a solve faster leaves its answer as it is."""

import numba
import numpy as np
import pytest
from scipy.linalg import expm

from bewley import solve
from bewley.engine.steady_state.bracketing import Supply
from bewley.engine.transition import jacobians
from bewley.example_specs import load_example
from bewley.models.validation import parse_spec
from bewley.numerics.linalg import semiseparable
from bewley.numerics.linalg.bordered import solver_of
from tests.solvers.closed import CAPITAL, TOBIN, TREE, by_goods, nonlinear


def test_a_balanced_chain_has_the_process_s_mean_variance_and_persistence():
    process = {"type": "ar1", "persistence": 0.9, "stationary_sd": 0.5, "differences": "balanced"}
    chain = parse_spec(load_example("household") | {"income": process, "borrowing_limit": 0}).chain()
    gaps = np.log(chain.levels) - chain.stationary @ np.log(chain.levels)
    variance = chain.stationary @ gaps**2
    assert (chain.mean, variance) == pytest.approx((1, 0.25), rel=2e-3)
    assert chain.stationary @ (gaps * (chain.generator @ gaps)) / variance == pytest.approx(
        np.log(0.9), rel=2e-3
    )


def test_a_two_asset_path_s_time_error_is_its_gap_to_ever_shorter_steps():
    task = {
        "type": "transition",
        "horizon": 100,
        "shocks": [{"parameter": "w", "size": -0.05, "reversion": 0.5}],
    }
    spec = load_example("two_asset") | {
        "grid": {"b": {"max": 5, "points": 37}, "a": {"max": 40, "points": 37}}
    }
    own = solve(spec | {"task": task})
    limit = solve(spec | {"task": task | {"times": own["paths.t"].tolist()}, "solver": {"accuracy": 1e-7}})
    for name in ("consumption", "illiquid"):
        gap = np.abs(own["paths"][name] - limit["paths"][name]).max()
        assert gap < own["time_error"][name].max() < 10 * gap


def test_a_matrix_with_memory_is_solved_as_the_dense_one_and_grows_with_the_dates_alone():
    entries = []
    for count in (600, 1200):
        dates, random = np.tile(np.arange(count), 2), np.random.default_rng(count)
        t, sizes = np.geomspace(1e-3, 100, count)[dates], np.repeat([1e-6, 1e3], count)
        lags = t[:, None] - t
        fading = np.where(lags > 0, 1 / (1 + np.abs(lags)), np.exp(-np.abs(lags)) * np.cos(lags))
        dense = np.eye(2 * count) + fading * random.normal(size=2 * count) * t / count
        sparse = semiseparable.as_semiseparable(sizes[:, None] * dense, dates, dates, sizes)
        solver, right = solver_of(sparse, 2 * count), random.normal(size=2 * count)
        np.testing.assert_allclose(solver(sizes * right, False), np.linalg.solve(dense, right), atol=1e-9)
        np.testing.assert_allclose(sizes * solver(right, True), np.linalg.solve(dense.T, right), atol=1e-9)
        entries.append(sparse.nnz)
    assert entries[1] < 2.2 * entries[0]


@pytest.mark.parametrize(
    ("spec", "shocked"),
    [(by_goods(CAPITAL) | {"predetermined": ["K"]}, "Z"), (by_goods(TOBIN), "Z"), (TREE, "D")],
    ids=["capital by goods", "tobin by goods", "tree"],
)
def test_an_economy_s_path_is_the_same_with_its_agents_in_the_form_for_many_dates(monkeypatch, spec, shocked):
    found, task = [], nonlinear(shocked, 1.02 * spec["parameters"][shocked])
    for fewest in (10_000, 0):
        monkeypatch.setattr(jacobians, "_FEWEST_DATES", fewest)
        found.append(solve(spec | task))
    assert np.ptp(found[0]["paths.r"]) > 1e-4
    np.testing.assert_allclose(found[1]["paths.r"], found[0]["paths.r"], atol=1e-8)
    assert found[1]["diagnostics.iterations.path"] == found[0]["diagnostics.iterations.path"]


@pytest.mark.parametrize("name", ["household", "two_asset"])
def test_dates_that_are_back_at_rest_choose_as_if_each_were_solved(name):
    small = {"grid": {"b": {"max": 5, "points": 25}, "a": {"max": 40, "points": 25}}}
    spec, found = load_example(name) | (small if name == "two_asset" else {}), []
    wage = spec.get("w", 1.0)
    for left in (0, 1e-14):
        shock = {"parameter": "w", "times": [0, 5], "path": [0.9 * wage, (1 + left) * wage]}
        found.append(
            solve(spec | {"task": {"type": "transition", "horizon": 60, "steps": 40, "shocks": [shock]}})
        )
    assert np.ptp(found[0]["paths.consumption"][-10:]) > 1e-9
    np.testing.assert_allclose(*(each["paths.consumption"] for each in found), rtol=1e-9)


def test_rough_solves_that_mislead_the_search_do_not_change_the_equilibrium(monkeypatch):
    spec = load_example("aiyagari") | {
        "grid": {"a": {"max": 20, "points": 200}},
        "solver": {"estimate_error": False},
    }
    expected, respond, misled = solve(spec)["prices.r"], Supply.respond, []

    def too_low_if_rough(supply, price, starts):
        misled.append(supply.problem.monitor.tolerance > 1e-8)
        return respond(supply, 0.0 if misled[-1] else price, starts)

    monkeypatch.setattr(Supply, "respond", too_low_if_rough)
    assert solve(spec)["prices.r"] == pytest.approx(expected, abs=1e-9)
    assert any(misled)


@pytest.mark.parametrize("states", [7, 25])
def test_rouwenhorst_s_probabilities_give_back_its_rates_and_their_zeros(states):
    steps = 0.02 * np.arange(1, states)
    rates = np.diag(steps, -1) + np.diag(steps[::-1], 1)
    probabilities = np.maximum(expm(rates - np.diag(rates.sum(axis=1))), 0)
    income = {"type": "markov", "levels": list(range(1, states + 1)), "probabilities": probabilities.tolist()}
    chain = parse_spec(load_example("household") | {"income": income}).chain()
    np.testing.assert_allclose(chain.rates, rates, rtol=1e-9)


def test_the_user_can_still_compile_a_function_of_no_module():
    def double(x):
        return 2 * x

    double.__module__ = None
    assert numba.njit(double)(2) == 4
