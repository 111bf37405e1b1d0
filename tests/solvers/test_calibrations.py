"""Calibrations as papers print them: discount factors, AR(1) processes, chains, products and an income of 0."""

import numpy as np
import pytest
from scipy.linalg import expm

from benchmarks.aiyagari_1994 import cell
from benchmarks.calibrations import tauchen
from benchmarks.economies import without
from bewley import solve
from bewley.models.validation import parse_spec
from tests.solvers.economies import (
    AIYAGARI,
    HOUSEHOLD,
    NO_ERRORS,
    TWO_ASSET,
    codes,
    crra,
    grid,
    markov,
    poisson,
    refusal,
)

PATIENT = without(AIYAGARI, "rho") | {"beta": 0.95}
AR1 = {"type": "ar1", "persistence": 0.9, "stationary_sd": 0.3}
JOBS = poisson([0.4, 1], [[0, 2], [0.2, 0]])
JOBLESS = HOUSEHOLD | {"income": poisson([0, 1], [[0, 0.5], [0.05, 0]]), "borrowing_limit": 0}


def chain_of(income):
    return parse_spec(HOUSEHOLD | {"income": income, "borrowing_limit": 0}).chain()


def test_beta_is_the_rate_that_it_implies_in_every_task():
    rate = AIYAGARI | {"rho": -np.log(0.95)}
    result = solve(PATIENT)
    assert result["prices.r"] == solve(rate)["prices.r"] and "rho" not in result["spec"]
    swept = solve(PATIENT | {"task": {"type": "sweep", "parameter": "beta", "values": [0.9, 0.95]}})
    assert swept["sweep.prices.r"][1] == pytest.approx(result["prices.r"], abs=1e-4)
    paths = (
        solve(
            spec
            | grid(4, 100, 2)
            | {"task": {"type": "transition", "horizon": 150, "steps": 50, "changes": new}}
        )
        for spec, new in ((PATIENT, {"beta": 0.96}), (rate, {"rho": -np.log(0.96)}))
    )
    np.testing.assert_allclose(*(path["paths.r"] for path in paths), rtol=1e-9, equal_nan=False)


@pytest.mark.parametrize(("field", "other"), [({"rho": 0.96}, "'beta'"), ({"beta": 0.04}, "'rho'")])
def test_a_factor_given_as_a_rate_or_the_reverse_is_warned_of(field, other):
    (note,) = solve(without(AIYAGARI, "rho") | field)["warnings"]
    assert note["code"] == "unusual_value" and other in note["message"]


@pytest.mark.parametrize(
    ("spec", "pointer", "cause"),
    [
        (without(AIYAGARI, "rho"), "/rho", "'beta'"),
        (AIYAGARI | {"beta": 0.9}, "/beta", "not both"),
        (PATIENT | {"beta": 1}, "/beta", "below 1"),
        (
            PATIENT | {"task": {"type": "sweep", "parameter": "rho", "values": [0.1]}},
            "/task/parameter",
            "'beta'",
        ),
        (AIYAGARI | {"income": AR1 | {"innovation_sd": 0.1}}, "/income/innovation_sd", "one of"),
        (AIYAGARI | {"income": without(AR1, "stationary_sd")}, "/income/innovation_sd", "one of"),
        (AIYAGARI | {"income": AR1 | {"sigma": 0.1}}, "/income/sigma", "'stationary_sd'"),
        (AIYAGARI | {"income": AR1 | {"persistence": 1}}, "/income/persistence", "below 1"),
        (
            AIYAGARI | {"income": {"type": "product", "factors": [AR1, {}]}},
            "/income/factors/1/type",
            "required",
        ),
        (
            AIYAGARI | {"income": {"type": "product", "factors": [tauchen(30, 0.9, 0.3)] * 2}},
            "/income/factors",
            "900",
        ),
        (JOBLESS | {"borrowing_limit": -0.1}, "/borrowing_limit", "natural limit"),
        (JOBLESS | {"income": poisson([0, 1], [[0, 0], [1, 0]])}, "/income", "nothing to consume"),
        (JOBLESS | crra(9) | {"r": -0.1}, "/income", "minus infinity"),
    ],
)
def test_refusals_name_the_field_and_the_cause(spec, pointer, cause):
    error = refusal(spec)
    assert error.errors[0]["pointer"] == pointer and cause in error.detail


@pytest.mark.parametrize("points", [None, 7])
@pytest.mark.parametrize(("persistence", "reversion"), [(0.97, -4 * np.log(0.97)), (0.1, 8), (0, 8)])
def test_an_ar1_has_its_mean_variance_and_reversion(persistence, reversion, points):
    income = {"type": "ar1", "persistence": persistence, "innovation_sd": 0.1, "period": 0.25, "mean": 3}
    chain = chain_of(income | {"grid": {"points": points}})
    x = np.log(chain.levels) - chain.stationary @ np.log(chain.levels)
    assert chain.mean == pytest.approx(3, rel=1e-3)
    assert chain.stationary @ x**2 == pytest.approx(0.01 / (1 - persistence**2), rel=1e-4)
    assert chain.stationary @ (x * (chain.generator @ x)) == pytest.approx(
        -reversion * chain.stationary @ x**2, rel=1e-3
    )


@pytest.mark.parametrize(
    ("deviation", "persistence", "gamma"), [(0.2, 0.9, 1), (0.2, 0.6, 1), (0.4, 0.3, 1), (0.4, 0.9, 3)]
)
def test_aiyagari_s_table_needs_no_grid_and_gives_no_warning(deviation, persistence, gamma):
    result = solve(cell(deviation, persistence, gamma))
    assert not result["warnings"] and result["grid_error.prices.r"] < 1e-4


def test_a_matrix_that_has_exact_rates_gets_them():
    rates = np.array([[-0.3, 0.2, 0.1], [0.3, -0.7, 0.4], [0, 0.5, -0.5]])
    income = markov([1, 2, 3], expm(rates / 4)) | {"period": 0.25}
    np.testing.assert_allclose(chain_of(income).generator, rates, atol=1e-12)
    assert not codes(solve(HOUSEHOLD | {"income": income}))


@pytest.mark.parametrize("seed", range(30))
def test_any_matrix_keeps_its_stationary_distribution_and_long_run_variance(seed):
    rng = np.random.default_rng(seed)
    states = int(rng.integers(3, 9))
    probabilities = rng.dirichlet(np.full(states, 0.5), states) * (rng.random((states, states)) < 0.6)
    probabilities += 0.05 * np.roll(np.eye(states), 1, axis=1) + 0.01 * np.eye(states)
    probabilities[0, 2] = 0
    probabilities /= probabilities.sum(axis=1, keepdims=True)
    chain = chain_of(markov(rng.uniform(0.5, 2, states), probabilities))
    np.testing.assert_allclose(chain.stationary @ probabilities, chain.stationary, rtol=1e-9)
    x = chain.levels - chain.mean
    discrete = x + 2 * sum(np.linalg.matrix_power(probabilities, lag) @ x for lag in range(1, 1500))
    continuous = 2 * np.linalg.solve(1e-9 * np.eye(states) - chain.generator, x)
    assert chain.stationary @ (x * continuous) == pytest.approx(chain.stationary @ (x * discrete), rel=1e-5)


@pytest.mark.parametrize(
    ("probabilities", "rate"), [([[0.5, 0.5]] * 2, 1), ([[0.2, 0.8], [0.8, 0.2]], 4), ([[0, 1], [1, 0]], 100)]
)
def test_independent_and_alternating_draws_are_solved(probabilities, rate):
    income = markov([0.5, 1.5], probabilities)
    np.testing.assert_allclose(chain_of(income).rates, [[0, rate], [rate, 0]])
    assert "approximate_generator" in codes(solve(HOUSEHOLD | {"income": income}))


def test_exact_rates_that_lose_most_of_the_risk_are_warned_of():
    assert "unusual_value" in codes(
        solve(HOUSEHOLD | {"income": markov([0.5, 1.5], [[0.5, 0.5], [0.499, 0.501]])})
    )


def test_a_product_is_the_chain_of_all_pairs():
    luck = poisson([1, 2], [[0, 0.1], [0.3, 0]])
    pairs = poisson(
        (np.array([0.4, 1, 0.8, 2]) / (1.25 * 2.08 / 2.2)).tolist(),
        [[0, 2, 0.1, 0], [0.2, 0, 0, 0.1], [0.3, 0, 0, 2], [0, 0.3, 0.2, 0]],
    )
    product = {"type": "product", "factors": [luck, JOBS], "mean": 1}
    values = (solve(HOUSEHOLD | {"income": each})["value"] for each in (product, pairs))
    np.testing.assert_allclose(*values, equal_nan=False)


def test_two_diffusions_with_one_reversion_are_one_and_each_grid_has_its_error():
    spec = HOUSEHOLD | {"borrowing_limit": 0, "solver": {"accuracy": 2e-3}}
    parts = [AR1 | {"stationary_sd": deviation} for deviation in (0.18, 0.24)]
    result, whole = (
        solve(spec | {"income": {"type": "product", "factors": parts}}),
        solve(spec | {"income": AR1}),
    )
    path = "aggregates.assets"
    assert (
        abs(result[path] - whole[f"extrapolated.{path}"])
        < 2 * result[f"grid_error.{path}"]
        < 0.15 * result[path]
    )
    assert solve(result["spec"] | NO_ERRORS)[path] == pytest.approx(result[path], rel=1e-7)


def test_a_factor_of_a_product_can_move_along_a_path():
    income = {"type": "product", "factors": [AR1 | {"grid": {"points": 5}}, JOBS]}
    shock = {"parameter": "income.factors.1.rates.1.0", "initial": 0.4, "reversion": 1}
    task = {"type": "transition", "shocks": [shock], "horizon": 100, "steps": 100}
    result = solve(HOUSEHOLD | grid(60, 100, 2) | {"income": income, "task": task})
    assert (
        result["paths.consumption"][0] < result["before.aggregates.consumption"]
        and result["welfare.mean_gain"] < 0
    )


@pytest.mark.parametrize("gamma", [0.5, 1, 3])
def test_without_income_households_consume_a_steady_share_of_little_wealth(gamma):
    result = solve(JOBLESS | crra(gamma) | {"solver": {"accuracy": 1e-5}})
    a, c, value = result["grids.a"], result["policies.consumption"], result["value"]
    assert c[0, 0] == 0 and np.isnan(value).sum() == np.isnan(value[0, 0]) == (gamma >= 1)
    assert result["distribution.mass"][0, 0] < 1e-4
    if gamma >= 1:  # with less curvature, this limit holds only at far smaller wealth
        assert c[500, 0] / a[500] == pytest.approx((0.55 + (gamma - 1) * 0.03) / gamma, rel=0.03)


@pytest.mark.parametrize(
    ("spec", "path"),
    [
        (JOBLESS | {"labor": {"frisch": 1}}, "aggregates.assets"),
        (JOBLESS | {"risky_asset": {"mean_return": 0.045, "volatility": 0.2}}, "aggregates.assets"),
        (without(JOBLESS, "r") | {"model": "huggett", "bond_supply": 3}, "prices.r"),
        (
            TWO_ASSET | {"borrowing_limit": 0, "r_a": 0.04, "solver": {"accuracy": 1e-3}},
            "aggregates.assets",
        ),
    ],
)
def test_an_income_of_zero_is_the_limit_of_a_small_one(spec, path):
    none, little = (solve(spec | {"income": poisson([low, 1], [[0, 0.5], [0.05, 0]])}) for low in (0, 1e-5))
    errors = none[f"grid_error.{path}"] + little[f"grid_error.{path}"]
    assert abs(none[path] - little[path]) <= min(errors, 0.01 * little[path])


def test_mean_welfare_is_null_where_spells_without_income_make_it_infinite():
    result = solve(JOBLESS | crra(5) | {"r": 0.0, "income": poisson([0, 1], [[0, 0.15], [0.05, 0]])})
    assert np.isnan(result["statistics.mean_welfare"]) and np.isfinite(result["aggregates.assets"])


@pytest.mark.parametrize("axis", [{}, {"points": 801}])
@pytest.mark.parametrize("rho", [0, -0.01])
def test_a_life_needs_no_discounting(rho, axis):
    life = {"income": poisson([1], [[0]]), "life_cycle": {"length": 40, "steps": 200}, "grid": {"a": axis}}
    profile = solve(HOUSEHOLD | life | {"rho": rho, "borrowing_limit": 0})["statistics.by_age"]
    assert profile["consumption"][100] / profile["consumption"][0] == pytest.approx(
        np.exp(10 * (0.03 - rho)), rel=5e-3
    )


def reform(gamma, lowest, **task):
    income = poisson([lowest, 1], [[0, 0.5], [0.05, 0]])
    return solve(JOBLESS | crra(gamma) | {"income": income, "task": {"type": "transition", **task}})


def test_those_whom_a_reform_leaves_with_nothing_lose_everything():
    result = reform(1, 0.2, changes={"income.levels.0": 0})
    assert (
        result["welfare.gain"][0, 0] == result["welfare.utilitarian_gain"] == -1 < result["welfare.mean_gain"]
    )


def test_a_benefit_for_those_without_income_has_a_finite_gain_whether_it_lasts_or_not():
    lasting = reform(5, 0, changes={"income.levels.0": 0.2})["welfare"]
    passing = reform(5, 0, shocks=[{"parameter": "income.levels.0", "initial": 0.2, "reversion": 0.5}])[
        "welfare"
    ]
    assert 0 < passing["mean_gain"] < lasting["mean_gain"] < 0.2 and np.isnan(lasting["gain"]).sum() == 1


def test_those_who_start_with_nothing_have_no_gain():
    result = reform(1, 0, changes={"r": 0.02}, initial_distribution={"type": "point", "at": {"a": 0, "z": 0}})
    assert np.isnan(
        [result[f"welfare.{name}"] for name in ("mean_gain", "utilitarian_gain", "share_gaining")]
    ).all()


def test_a_rate_is_found_where_the_demand_for_bonds_turns_back_up():
    bonds = without(JOBLESS, "r") | {"model": "huggett"}
    rate = solve(bonds | {"bond_supply": 1.5})["extrapolated.prices.r"]
    assert solve(JOBLESS | {"r": rate})["aggregates.assets"] == pytest.approx(1.5, rel=1e-3)
    assert refusal(bonds | {"bond_supply": 1}).code == "no_solution"
