"""Error estimates, automatic grids and statistics."""

from types import SimpleNamespace

import numpy as np
import pytest

from benchmarks.accuracy import limit
from benchmarks.economies import random_economy
from bewley import solve
from bewley.engine.refinement import automatic
from bewley.engine.refinement.choice import SIZES
from bewley.engine.refinement.solution import Refined
from bewley.models.huggett import Huggett
from bewley.numerics.grids.richardson import ErrorEstimate
from bewley.specs.spec import Expense
from bewley_client.results.tree import scalars
from tests.solvers.economies import AIYAGARI, HOUSEHOLD, HUGGETT, NO_ERRORS, codes, grid, poisson, refusal

OU = {"type": "ou", "mean": 1, "reversion": 0.3, "volatility": 0.15}


# In the last three, the richest pile up at their target, between two nodes.
@pytest.mark.parametrize("seed", [*range(24), 294, 612, 639])
def test_random_economies_are_as_accurate_as_they_say(seed):
    result = solve(random_economy(seed))
    assert result["distribution.mass"].min() >= 0
    assert result["distribution.mass"].sum() == pytest.approx(1)
    assert result["diagnostics.residuals.market"] <= 1e-8
    assert not codes(result) & {"coarse_grid", "upper_bound_binds"}
    truth = limit(result, "prices.r", max(8000, 2 * result["spec.grid.a.points"]))
    assert abs(result["prices.r"] - truth) <= min(1e-4, 2 * result["grid_error.prices.r"])
    assert abs(result["extrapolated.prices.r"] - truth) <= 1e-5


@pytest.mark.parametrize("axis", [grid(3, 300), grid(3, 200, 2), grid(3, 30, 2)])
def test_every_scalar_has_an_honest_error(axis):
    result, truth = solve(AIYAGARI | axis), solve(AIYAGARI | grid(3, 40_001, 2))
    errors = scalars(result["grid_error"])
    assert {"prices.r", "aggregates.capital", "statistics.wealth_gini", "statistics.mpc"} <= set(errors)
    for path, error in errors.items():
        assert abs(result[path] - truth[f"extrapolated.{path}"]) <= 2 * error + 1e-12, path


def test_a_coarse_grid_is_warned_of_unless_estimates_are_off():
    assert "coarse_grid" in codes(solve(AIYAGARI | grid(20, 1000)))
    assert not codes(solve(AIYAGARI | grid(3, 1000, 2)))
    assert not {"grid_error", "extrapolated"} & set(solve(AIYAGARI | NO_ERRORS).to_dict())


def test_unclean_convergence_is_named_and_not_extrapolated():
    result = solve(HOUSEHOLD | grid(20, 60))
    (message,) = (note["message"] for note in result["warnings"] if note["code"] == "irregular_convergence")
    path = next(path for path in scalars(result["grid_error"]) if path in message)
    assert result[f"diagnostics.orders.grid.{path}"] is None
    assert result[f"extrapolated.{path}"] == result[path]


def test_the_income_grid_counts_toward_the_error():
    def spec(points):
        return (
            AIYAGARI | grid(3, 400, 2) | {"income": OU | {"grid": {"min": 0.4, "max": 1.6, "points": points}}}
        )

    coarse, fine = solve(spec(21)), solve(spec(101))
    true_error = abs(coarse["prices.r"] - fine["extrapolated.prices.r"])
    assert 0.6 * true_error < coarse["grid_error.prices.r"] < 2 * true_error
    assert true_error > 3 * abs(coarse["prices.r"] - limit(coarse, "prices.r", 800))


@pytest.mark.parametrize("income", [OU, {"type": "log_ou", "reversion": 0.2, "volatility": 0.15}])
def test_a_diffusion_needs_no_grid(income):
    result = solve(AIYAGARI | {"income": income})
    z, mass = result["grids.z"], result["distribution.mass"].sum(axis=0)
    x = z - 1 if income is OU else np.log(z)
    assert mass @ x**2 == pytest.approx(income["volatility"] ** 2 / (2 * income["reversion"]), rel=1e-3)
    # Upwinding on the same range is another scheme with the same limit.
    axis = {"min": z[0], "max": z[-1], "points": 101, "power": 1}
    other = solve(AIYAGARI | grid(result["grids.a"][-1] * 1.5, 400, 2) | {"income": income | {"grid": axis}})
    assert result["prices.r"] == pytest.approx(other["extrapolated.prices.r"], abs=1e-4)


@pytest.mark.parametrize("accuracy", [1e-3, 1e-5])
def test_accuracy_is_the_error_in_r(accuracy):
    result = solve(HUGGETT | {"solver": {"accuracy": accuracy}})
    assert accuracy / 4 < abs(result["prices.r"] - 0.03609951) < accuracy


@pytest.mark.parametrize(
    ("given", "kept"), [({"max": 8}, "max"), ({"points": 300}, "points"), ({"power": 1}, "power")]
)
def test_the_solver_chooses_only_what_an_axis_leaves_out(given, kept):
    result = solve(AIYAGARI | {"grid": {"a": given}})
    assert result["spec.grid.a"][kept] == given[kept]
    assert "upper_bound_binds" not in codes(result)


def test_the_grid_widens_for_patient_households_and_says_when_it_must_stop(monkeypatch):
    patient = HOUSEHOLD | {"r": 0.0499, "solver": {"accuracy": 0.01}}
    assert solve(patient)["distribution.mass"][-1].sum() < 1e-9
    monkeypatch.setitem(SIZES, Expense.LOW, SIZES[Expense.LOW]._replace(widenings=1))
    monkeypatch.setattr(automatic, "_ROUNDS", 1)
    assert "followed it" in refusal(patient).detail


def test_slight_risk_needs_a_finer_grid_and_gets_it():
    result = solve(AIYAGARI | {"firm": {"alpha": 0.95, "delta": 0.05}})
    assert 0.0499 < result["prices.r"] < 0.05
    assert result["aggregates.assets"] == pytest.approx(result["aggregates.capital"], rel=1e-7)


def test_statistics_belong_to_the_returned_arrays():
    result = solve(AIYAGARI | grid(4, 200, 2) | {"borrowing_limit": -0.5, "statistics": {"quantiles": [0.5]}})
    statistics, mass, a = result["statistics"], result["distribution.mass"], result["grids.a"]
    income = result["prices.w"] * result["grids.z"] + result["prices.r"] * a[:, None]
    by_node = {
        "wealth": a[:, None] + 0 * mass,
        "income": income,
        "consumption": result["policies.consumption"],
    }
    for name, amounts in by_node.items():
        x, p = amounts.ravel(), mass.ravel()
        assert statistics[f"{name}_gini"] == pytest.approx(p @ np.abs(x[:, None] - x) @ p / (2 * p @ x))
    curve = statistics["lorenz"]["wealth"]
    assert curve.min() < 0 == curve[0]
    assert [statistics[f"{who}_share"] for who in ("bottom_50", "top_10", "top_1")] == pytest.approx(
        [curve[50], 1 - curve[90], 1 - curve[99]]
    )
    (median,) = statistics["quantiles"]["wealth"]
    assert mass[a < median].sum() < 0.5 <= mass[a <= median].sum()
    assert statistics["constrained_share"] == pytest.approx(mass[0].sum())
    assert statistics["mpc"] == pytest.approx((mass * statistics["mpc_by_node"]).sum())
    # At rest, mean welfare is the present value of mean utility.
    assert statistics["mean_welfare"] == pytest.approx((mass * -1 / by_node["consumption"]).sum() / 0.05)


def test_shares_of_zero_wealth_are_null_with_a_reason():
    tree = solve(HUGGETT).to_dict()
    assert (
        tree["statistics"]["wealth_gini"] is None and tree["grid_error"]["statistics"]["wealth_gini"] is None
    )
    assert "mean wealth" in tree["warnings"][0]["message"]


def test_a_second_equilibrium_is_warned_of(monkeypatch):
    recipe, thrice_zero = Huggett.recipe, "1e4*(r + 0.05)*r*(r - 0.04) = 0"
    spec = HUGGETT | grid(2, 200) | {"income": poisson([0.1, 0.2], [[0, 1], [1, 0]])}
    assert "multiple_equilibria" not in codes(solve(spec))
    monkeypatch.setattr(Huggett, "recipe", lambda self: recipe(self)._replace(clearing=thrice_zero))
    assert "multiple_equilibria" in codes(solve(spec))


def test_noise_in_a_small_excess_supply_does_not_pass_for_a_jump():
    economy = random_economy(381)
    chosen = solve(economy)
    top = 1.7511670652596083  # in full, since the noise depends on the exact nodes
    fine = solve(economy | grid(top + (top - economy["borrowing_limit"]) / 2, 38_407, 2) | NO_ERRORS)
    assert fine["diagnostics.residuals.market"] <= 1e-8
    assert fine["prices.r"] == pytest.approx(chosen["extrapolated.prices.r"], abs=1e-5)


EMPLOYED = HOUSEHOLD | {"r": 0.01, "borrowing_limit": 0, "income": poisson([0.5, 1], [[0, 0.5], [0.03, 0]])}


def test_the_mpc_converges_where_households_pile_up_at_their_target():
    results = [
        solve(EMPLOYED | {"rho": 0.06} | grid(0.3, points, 2)) for points in (2001, 3001, 7001, 20_001)
    ]
    mpcs = [result["statistics.mpc"] for result in results]
    assert np.ptp(mpcs) < 0.003
    assert abs(mpcs[0] - mpcs[-1]) < 2 * results[0]["grid_error.statistics.mpc"]


@pytest.mark.parametrize("target", [0.15, 0.25, 0.3])
def test_the_mpc_can_be_calibrated_where_households_pile_up(target):
    task = {"type": "calibrate", "unknowns": {"rho": [0.02, 0.3]}, "targets": {"statistics.mpc": target}}
    result = solve(EMPLOYED | {"income": poisson([0.3, 1], [[0, 2], [0.15, 0]]), "task": task})
    assert abs(result["statistics.mpc"] - target) <= result["grid_error.statistics.mpc"] < 0.002


def test_those_who_only_just_save_are_not_counted_as_constrained():
    income = poisson([0.6, 1, 5], [[0, 0.2, 0], [0.03, 0, 0.005], [0, 0.05, 0]])
    spec = EMPLOYED | {"r": 0.02, "rho": 0.0685, "income": income}
    result = solve(spec)
    assert result["statistics.constrained_share"] <= result["distribution.mass"][:, 0].sum()
    coarse, path = solve(spec | grid(200, 1001, 2)), "statistics.constrained_share"
    assert "coarse_grid" in codes(coarse)
    assert 0.1 < coarse[path] - result[path] < 1.1 * coarse[f"grid_error.{path}"]


def test_the_long_tail_of_cara_needs_no_grid():
    income = poisson([0.5, 1.5], [[0, 0.2], [0.2, 0]])
    spec = HOUSEHOLD | {"r": 0.04, "utility": {"type": "cara", "theta": 2}, "income": income}
    result, given = solve(spec), solve(spec | grid(200, 20_001, 2))
    assert result["aggregates.assets"] == pytest.approx(given["extrapolated.aggregates.assets"], rel=1e-3)


def test_a_share_of_people_is_not_extrapolated_below_zero():
    people = ["statistics.constrained_share", "statistics.owner_share"]
    others = ["statistics.bottom_50_share", "aggregates.profit_share"]
    rung = SimpleNamespace(scalars=dict.fromkeys(people + others, 0.25))
    solve_on_levels = Refined(
        rung, rung, {"grid": dict.fromkeys(rung.scalars, ErrorEstimate(0.5, -0.5, 0.5, 0.1))}
    )
    assert solve_on_levels.limits() == dict.fromkeys(people, 0) | dict.fromkeys(others, -0.25)
