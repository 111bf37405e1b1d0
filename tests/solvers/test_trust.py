"""Automatic answers against differently built ones, and figures that could be wrong with a small error."""

import numpy as np
import pytest
from scipy.linalg import solve_continuous_are, solve_continuous_lyapunov

from benchmarks import calibrations
from benchmarks.economies import reference, without
from benchmarks.honesty import misses
from bewley import SolveError, solve
from bewley.engine.steady_state import solve as steady_state
from bewley.example_specs import load_example
from bewley.numerics.markov.chains import Chain
from bewley.numerics.markov.many_axes import ManyAxesGenerator
from tests.solvers.economies import AIYAGARI, HOUSEHOLD, HUGGETT, TWO_ASSET, codes, grid, poisson, refusal

# Those that are quick to solve on the better grid too.
SEEDS = {
    "two_asset": (0, 2, 4),
    "control": (1, 2, 3, 4),
    "entrepreneurs": (0, 2, 3, 4),
    "life_cycle": (0, 2, 4, 9),
}


def agree(first, second, path, other_path=None, scale=1.0):
    errors = first[f"grid_error.{path}"] + scale * second[f"grid_error.{other_path or path}"]
    return abs(first[path] - scale * second[other_path or path]) <= 2 * errors + 1e-7 * abs(first[path])


@pytest.mark.parametrize(
    ("model", "seed"),
    [(model, seed) for model in calibrations.RANDOM for seed in SEEDS.get(model, (0, 3, 4, 9))],
)
def test_the_truth_is_within_twice_the_error_on_a_longer_and_finer_grid(model, seed):
    spec = calibrations.RANDOM[model](seed)
    assert max(misses(spec, solve(spec)).values()) <= 2


@pytest.mark.parametrize("seed", [2, 4, 8, 14])
def test_other_units_of_goods_and_time_give_the_same_answer(seed):
    spec, goods, time = calibrations.household(seed), 3e4, 12
    monthly = spec | {
        "beta": spec["beta"] ** (1 / time),
        "r": spec["r"] / time,
        "w": spec["w"] * goods / time,
        "borrowing_limit": spec["borrowing_limit"] * goods,
        "income": spec["income"] | {"rates": (np.array(spec["income"]["rates"]) / time).tolist()},
    }
    first, second = solve(spec), solve(monthly)
    assert agree(first, second, "aggregates.assets", scale=1 / goods) and agree(
        first, second, "statistics.wealth_gini"
    )


@pytest.mark.parametrize("seed", [2, 8, 14, 20])
def test_a_household_written_as_a_control_problem_gives_the_same_answer(seed):
    spec = calibrations.household(seed)
    built_in, stated = solve(spec), solve(calibrations.saver_as_control(spec, 2000))
    assert agree(built_in, stated, "aggregates.assets", "aggregates.a")
    assert agree(built_in, stated, "statistics.mean_welfare", "statistics.mean_value")


@pytest.mark.parametrize("seed", [0, 2, 4, 6, 1])
def test_a_regulator_has_riccati_s_variance(seed):
    spec = calibrations.regulator(seed)
    (slope, weight, reversion), count = spec["parameters"].values(), len(spec["states"])
    drift, steered = np.array([[slope, 0.5], [0, -reversion]])[:count, :count], np.eye(count)[:, :1]
    p = solve_continuous_are(
        drift - spec["rho"] / 2 * np.eye(count), steered, steered @ steered.T, [[weight]]
    )
    noise = spec["states"]["x"]["volatility"] ** 2 * np.eye(count)
    variance = solve_continuous_lyapunov(drift - steered @ steered.T @ p / weight, -noise)[0, 0]
    result = solve(spec)
    assert (
        abs(result["aggregates.square"] - variance)
        < 2 * result["grid_error.aggregates.square"] + 1e-6 * variance
    )
    assert result["aggregates.square"] == pytest.approx(variance, rel=0.01)


def test_a_portfolio_as_a_share_or_as_a_level_is_the_same():
    share = reference("control_portfolio_share") | {"grid": {"a": {"points": 401, "power": 3}}}
    level = share | {
        "states": {"a": {"min": 0, "max": 1000, "drift": "z*l + 0.02*a + 0.04*f - c", "volatility": "0.2*f"}},
        "controls": share["controls"] | {"f": {"min": 0, "max": "a"}},
    }
    assert solve(share)["aggregates.a"] == pytest.approx(solve(level)["aggregates.a"], rel=1e-6)


def test_two_controls_that_are_perfect_substitutes_act_as_one():
    one = load_example("control") | {"grid": {"k": {"points": 101}}, "means": {}}
    two = one | {
        "states": {"k": one["states"]["k"] | {"drift": "i + j - delta*k"}},
        "controls": dict.fromkeys("ij", one["controls"]["i"]),
        "reward": "z*k^0.4 - i - j - theta/2*(i + j)^2/k",
    }
    np.testing.assert_allclose(solve(two)["value"], solve(one)["value"], rtol=1e-8)


def test_a_given_grid_that_misses_everything_says_how_far_off_it_is():
    spec = HOUSEHOLD | {"r": 0.0, "borrowing_limit": 0, "income": poisson([0.8, 1.2], [[0, 1], [1, 0]])}
    result, truth = solve(spec | grid(500, 60)), solve(spec)
    assert result["aggregates.assets"] == 0 and "coarse_grid" in codes(result)
    for path in ("aggregates.assets", "statistics.constrained_share"):
        assert result[f"grid_error.{path}"] == pytest.approx(abs(result[path] - truth[path]), rel=0.05)


def test_a_finer_grid_that_fails_leaves_the_last_that_solved(monkeypatch):
    def solve_levels(problem, gridded, *args, **options):
        if gridded[""].nodes > 1000:
            raise SolveError("not_converged", "it broke.")
        return real(problem, gridded, *args, **options)

    real = steady_state.solve_levels
    monkeypatch.setattr(steady_state, "solve_levels", solve_levels)
    result = solve(AIYAGARI)
    (note,) = result["warnings"]
    assert len(result["grids.a"]) == 401 and note["code"] == "coarse_grid" and "it broke" in note["message"]


def test_a_distribution_that_mixes_too_slowly_for_sweeps_is_found_directly():
    rates = np.zeros((4, 3, 600, 1))
    rates[0, 1:], rates[1, :-1], rates[2, :, 1:], rates[3, :, :-1] = 1, 1, 1, 1.01
    mass = ManyAxesGenerator(rates, Chain(np.ones(1), np.zeros((1, 1)))).long_run(np.ones((3, 600, 1)), 0.05)
    np.testing.assert_allclose(mass[:, 1:] / mass[:, :-1], 1.01, rtol=1e-7)


def test_without_automatic_deposits_nobody_falls_to_no_illiquid_wealth():
    spec = TWO_ASSET | {"income": poisson([0.4, 1.6], [[0, 0.2], [0.2, 0]]), "solver": {"accuracy": 1e-3}}
    none, little = (solve(spec | {"xi": xi}) for xi in (0, 1e-4))
    assert none["aggregates.illiquid"] > 10 and "absorbing_state" not in codes(none)
    assert none["aggregates.illiquid"] == pytest.approx(little["aggregates.illiquid"], rel=0.03)
    unattractive = solve(spec | {"xi": 0, "r_a": 0.02})
    assert unattractive["aggregates.illiquid"] == 0 and "absorbing_state" in codes(unattractive)


def test_a_tail_exponent_of_exactly_one_has_no_mean():
    # 2 (2 volatility^2 (rho - r)/premium^2 - 1) = 1
    asset = {"mean_return": 0.02 + 0.04, "volatility": 0.2}
    result = solve(HOUSEHOLD | {"r": 0.02, "risky_asset": asset})
    assert result["statistics.tail_exponent"] == 1 and np.isnan(result["aggregates.assets"])


def test_an_option_that_may_never_be_exercised_has_no_mean_time():
    result = solve(reference("stopping_time_slow_drift") | {"drift": "0.005*x"})
    assert np.isnan(result["statistics.mean_time_to_stop"]) and "undefined_statistic" in codes(result)


def test_thresholds_by_state_have_errors():
    spec = reference("stopping_far_bound") | {
        "profit": "z*x - 1",
        "exogenous": poisson([0.8, 1.2], [[0, 0.3], [0.3, 0]]),
    }
    result, fine = solve(spec), solve(spec | {"solver": {"accuracy": 2e-6}})
    gaps = np.abs(result["statistics.thresholds"] - fine["statistics.thresholds"])
    assert (gaps < 2 * result["grid_error.statistics.thresholds"]).all() and gaps.max() < 5e-3


def test_mean_reverting_firms_have_no_pareto_tail():
    assert np.isnan(solve(calibrations.hopenhayn(0))["statistics.tail_exponent"])


def test_an_mpc_with_no_limit_is_null():
    result = solve(calibrations.RANDOM["entrepreneurs"](6))
    assert np.isnan(result["statistics.mpc"]) and any(
        "smallest gift" in note["message"] for note in result["warnings"]
    )


def test_a_bequest_that_jumps_is_saved_for():
    life = {"length": 20, "steps": 40, "bequest": "6*(a >= 4)"}
    spec = HOUSEHOLD | {"r": 0.05, "borrowing_limit": 0, "income": poisson([1], [[0]]), "life_cycle": life}
    result, consumption = solve(spec), 1 - 0.2 / np.expm1(1)
    welfare = 6 / np.e + 20 * np.expm1(-1) / consumption
    assert (
        abs(result["statistics.mean_welfare"] - welfare)
        < 2 * result["grid_error.statistics.mean_welfare"]
        < 0.4
    )
    assert result["statistics.by_age.consumption"].mean() == pytest.approx(consumption, rel=0.03)


SHOCK = {"parameter": "income.levels.1", "initial": 0.195, "reversion": 0.5}
INDEBTED = HUGGETT | grid(1.5, 150, 2) | {"bond_supply": -0.05}


@pytest.mark.parametrize(
    "spec",
    [
        INDEBTED | {"task": {"type": "transition", "shocks": [SHOCK]}},
        INDEBTED
        | {"task": {"type": "aggregate_shocks", "parameter": "rho", "reversion": 0.5, "volatility": 0.01}},
        INDEBTED | {"bond_supply": 0, "task": {"type": "transition", "changes": {"bond_supply": -0.05}}},
        INDEBTED
        | {
            "bond_supply": 0,
            "task": {
                "type": "transition",
                "shocks": [SHOCK | {"parameter": "bond_supply", "initial": -0.05}],
            },
        },
    ],
)
def test_a_bond_market_with_many_paths_is_refused(spec):
    error = refusal(spec)
    assert (error.code, error.errors[0]["pointer"]) == ("indeterminate", "/bond_supply")
    assert solve(without(spec, "task"))["diagnostics.residuals.market"] < 1e-8


def test_a_negative_supply_that_the_constrained_owe_has_one_path():
    task = {"type": "transition", "shocks": [SHOCK]}
    result = solve(HUGGETT | {"borrowing_limit": -0.02, "bond_supply": -0.001, "task": task})
    assert result["time_error.r"].mean() < 0.05 * np.abs(result["paths.r"] - result["prices.r"]).mean()


def test_responses_and_moments_know_their_error():
    spec = reference("aggregate_shocks_grid_error")
    result, fine = solve(spec), solve(spec | grid(80, 1601, 2))
    for path in (
        "responses.r",
        "moments.std.capital",
        "moments.autocorrelation.r",
        "moments.correlation.r.w",
    ):
        assert 0.5 < np.mean(result[f"grid_error.{path}"]) / np.mean(np.abs(result[path] - fine[path])) < 2
    assert set(result.headline()["grid_error"]) == {"prices", "aggregates", "statistics"}


def test_welfare_knows_its_error():
    spec = AIYAGARI | {"task": {"type": "transition", "changes": {"taxes.capital": 0.3}}}
    result, fine = (
        solve(spec | grid(3, 101, 2)),
        solve(spec | grid(3, 1601, 2) | {"solver": {"accuracy": 2e-5}}),
    )
    gap = abs(result["welfare.mean_gain"] - fine["welfare.mean_gain"])
    assert gap / 2 < result["grid_error.welfare.mean_gain"] < 2 * gap


def idle(drift, volatility, top, reward="-u^2", **fields):
    state = {"min": 0, "max": top, "drift": drift, "volatility": volatility}
    controls = {"u": {"min": -1, "max": 1}}
    return {
        "model": "control",
        "rho": 0.05,
        "states": {"x": state},
        "controls": controls,
        "reward": reward,
    } | fields


@pytest.mark.parametrize("start", [0.01, 0.7])
def test_a_martingale_between_two_absorbing_bounds_keeps_its_mean(start):
    result = solve(idle(0, "x*(1 - x)", 1, initial_distribution={"type": "point", "at": {"x": start}}))
    assert result["aggregates.x"] == pytest.approx(start) and "multiple_distributions" in codes(result)


def test_a_fat_tail_that_a_far_bound_cuts_off_is_named():
    assert "upper_bound_binds" in codes(solve(idle("0.1 - 0.02*x", "0.4*x", 1e4)))
    thin = solve(idle("0.1 - 0.02*x", "0.05*x", 1e4))
    assert not codes(thin) and thin["aggregates.x"] == pytest.approx(5, rel=1e-3)


@pytest.mark.parametrize(
    ("lowest", "top", "given"), [(0.01, 3e4, {}), (0, 10, {}), (0.01, 300, {"points": 11})]
)
def test_a_steady_state_is_found_within_the_first_cell_and_above_an_infinite_loss(lowest, top, given):
    states = {"k": {"min": lowest, "max": top, "drift": "k^0.3 - 0.05*k - c"}}
    controls = {"c": {"min": 0, "max": 10}}
    result = solve(idle(0, 0, 1, "-1/c", grid={"k": given}) | {"states": states, "controls": controls})
    assert (
        abs(result["aggregates.k"] - 3 ** (1 / 0.7))
        < 2 * result["grid_error.aggregates.k"]
        < (20 if given else 0.05)
    )
    assert np.isnan(result["value"][0]) == (lowest == 0)


def test_a_cake_is_eaten_at_the_rate_rho_and_has_no_mean_value():
    result = solve(idle("-c", 0, 10, "log(c)") | {"controls": {"c": {"min": 0, "max": 5}}})
    assert result["policies.c"][-1] == pytest.approx(0.5, rel=0.03) and np.isnan(
        result["statistics.mean_value"]
    )


def option(drift, volatility, scrap, top, **fields):
    start = {"type": "point", "at": {"x": 1}}
    terms = {"drift": drift, "volatility": volatility, "scrap": scrap, "initial_distribution": start}
    return {"model": "stopping", "rho": 0.05, "grid": {"x": {"min": 0, "max": top}}} | terms | fields


@pytest.mark.parametrize(("volatility", "top"), [(0.05, 100), (0.02, 10), (0.2, 1e5)])
def test_a_perpetual_put_has_one_threshold_and_may_never_be_exercised(volatility, top):
    result = solve(option("0.05*x", f"{volatility}*x", "max(1 - x, 0)", top))
    assert result["statistics.thresholds"] == pytest.approx([0.1 / (0.1 + volatility**2)], rel=1e-3)
    # The time is null where it is infinite.
    assert not result["statistics.mean_time_to_stop"] < 1e3 or "upper_bound_binds" in codes(result)
    assert solve(result["spec"])["statistics.mean_value"] == pytest.approx(result["statistics.mean_value"])


@pytest.mark.parametrize(
    "spec",
    [
        option("0.04*x", "0.2*x", "x - 1", 6),
        option("0.06*x", "0.2*x", "x - 1", 100),
        option(0, 0.3, 0, 0, profit="x", grid={"x": {"min": -50, "max": 500}}),
    ],
)
def test_an_end_that_makes_a_threshold_or_a_finite_time_is_named(spec):
    assert "upper_bound_binds" in codes(solve(spec))


def test_a_prize_that_is_narrower_than_a_step_is_found():
    result = solve(option(0, 0.3, "abs(x - 0.123) < 0.005", 0, grid={"x": {"min": -50, "max": 50}}))
    assert result["statistics.mean_value"] == pytest.approx(np.exp(-0.872 * 0.1**0.5 / 0.3), rel=3e-3)


def test_grids_that_leave_the_same_income_states_at_the_limit_do_not_hide_its_error():
    """With 9 to 19 states the constrained share is 0.17 to 0.18, and with 41 to 91 it is 0.145."""
    income = {"type": "log_ou", "reversion": 0.173, "volatility": 0.195}
    spec = {"model": "household", "rho": 0.05, "r": 0.0322, "utility": {"type": "crra", "gamma": 1}}
    chosen = solve(spec | {"income": income})
    few, many = (
        solve(spec | {"income": income | {"differences": "balanced", "grid": {"points": points}}} | options)
        for points, options in (
            (17, {}),
            (91, {"grid": chosen["spec.grid"], "solver": {"estimate_error": False}}),
        )
    )
    for name in ("statistics.constrained_share", "statistics.mpc"):
        assert abs(few[name] - many[name]) < 2 * few[f"grid_error.{name}"]
        assert chosen[name] == pytest.approx(many[name], abs=0.01)


def test_only_the_top_is_chosen_where_all_points_are_given_and_no_error_is_asked():
    income = {"type": "log_ou", "reversion": 0.3, "volatility": 0.3, "grid": {"points": 11}}
    given = {"income": income, "grid": {"a": {"points": 150}}, "solver": {"estimate_error": False}}
    mass = solve(HOUSEHOLD | {"borrowing_limit": 0} | given)["distribution.mass"]
    assert mass.shape == (150, 11)
    assert mass[-1].sum() < 1e-6
