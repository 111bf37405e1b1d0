"""Labour supply, a risky asset and the life cycle."""

import numpy as np
import pytest

from benchmarks.economies import without
from bewley import solve
from bewley.example_specs import load_example
from tests.solvers.economies import HOUSEHOLD, HUGGETT, NO_ERRORS, codes, crra, grid, poisson, refusal, sweep

WORKERS, RISKY = map(load_example, ("labor_supply", "risky_asset"))
LIFE = load_example("life_cycle") | {"borrowing_limit": -1}
RISKY = without(RISKY, "solver")
HOURS = {"labor": {"frisch": 0.5}}


def risk(**fields):
    return RISKY | {"risky_asset": RISKY["risky_asset"] | fields}


@pytest.mark.parametrize("utility", [crra(0.7), crra(1), crra(3), {"utility": {"type": "cara", "theta": 2}}])
def test_hours_meet_their_static_condition_even_at_the_limit(utility):
    result = solve(HOUSEHOLD | utility | {"labor": {"frisch": 0.8, "weight": 1.5}, "w": 2})
    c, hours, z = result["policies.consumption"], result["policies.labor"], result["grids.z"]
    marginal = c ** -utility["utility"]["gamma"] if "gamma" in utility["utility"] else np.exp(-2 * c)
    np.testing.assert_allclose(1.5 * hours ** (1 / 0.8), 2 * z * marginal, rtol=1e-10)
    assert result["policies.saving"][0, 0] == pytest.approx(0, abs=1e-12)
    assert (result["policies.saving"] * result["distribution.mass"]).sum() == pytest.approx(0, abs=1e-10)


def test_hours_can_repay_what_a_fixed_income_could_not():
    indebted = HOUSEHOLD | {"borrowing_limit": -20}
    assert "natural limit" in refusal(indebted).detail
    assert solve(indebted | HOURS)["aggregates.hours"] > 1


def test_bonds_and_goods_clear_with_hours():
    totals = solve(HUGGETT | HOURS)["aggregates"]
    assert (totals["assets"], totals["consumption"]) == pytest.approx((0, totals["labor"]), abs=1e-8)


@pytest.mark.parametrize("taxes", [{}, {"labor": 0.3, "capital": 0.2}])
def test_labour_capital_goods_and_the_budget_all_clear(taxes):
    result = solve(WORKERS | {"taxes": taxes})
    mass, totals = result["distribution.mass"], result["aggregates"]
    labor, capital = (
        (mass * result["policies.labor"] * result["grids.z"]).sum(),
        mass.sum(axis=1) @ result["grids.a"],
    )
    r, w = 0.33 * (capital / labor) ** -0.67 - 0.05, 0.67 * (capital / labor) ** 0.33
    assert (result["prices.r"], result["prices.w"]) == pytest.approx((r, w), rel=1e-6)
    assert totals["transfer"] == pytest.approx(
        taxes.get("labor", 0) * w * labor + taxes.get("capital", 0) * r * capital, rel=1e-6
    )
    assert totals["consumption"] + 0.05 * capital == pytest.approx(capital**0.33 * labor**0.67, rel=1e-7)


def test_a_labour_tax_distorts_only_where_hours_are_chosen():
    task = sweep("taxes.labor", [0, 0.2, 0.4])
    assert (np.diff(solve(WORKERS | task)["sweep.aggregates.hours"]) < -0.03).all()
    np.testing.assert_allclose(solve(without(WORKERS, "labor") | task)["sweep.aggregates.labor"], 1.5)


@pytest.mark.parametrize("stepping", ["implicit", "semi_implicit"])
def test_labour_and_the_budget_clear_along_a_tax_reform(stepping):
    task = {
        "type": "transition",
        "changes": {"taxes.labor": 0.35},
        "horizon": 150,
        "steps": 150,
        "stepping": stepping,
    }
    result = solve(WORKERS | grid(80, 150, 2) | {"task": task})
    paths = result["paths"]
    np.testing.assert_allclose(paths["w"], 0.67 * (paths["assets"] / paths["labor"]) ** 0.33, rtol=1e-7)
    np.testing.assert_allclose(paths["transfer"], 0.35 * paths["w"] * paths["labor"], rtol=1e-6)
    np.testing.assert_allclose(paths["consumption"] + paths["investment"], paths["output"], rtol=1e-6)
    assert paths["labor"][0] < result["before.aggregates.labor"] and result["welfare.mean_gain"] < 0


def test_hours_respond_to_aggregate_shocks():
    task = {"type": "aggregate_shocks", "reversion": 0.3, "volatility": 0.01, "times": [0]}
    result = solve(WORKERS | grid(80, 100, 2) | {"task": task})
    responses, totals = result["responses"], result["aggregates"]
    assert responses["labor"] > 0
    assert responses["output"] / totals["output"] == pytest.approx(
        0.01 + 0.67 * responses["labor"] / totals["labor"], rel=1e-3
    )


@pytest.mark.parametrize(("gamma", "mean_return"), [(2, 0.051), (0.8, 0.047), (4, 0.05)])
def test_the_rich_hold_mertons_share_and_consume_at_his_rate(gamma, mean_return):
    result = solve(risk(mean_return=mean_return) | crra(gamma) | {"grid": {"a": {"points": 3001}}})
    sharpe = (mean_return - 0.041) / 0.0986012
    total = result["grids.a"][:, None] + 1 / 0.041
    rate = (0.05 - (1 - gamma) * (0.041 + sharpe**2 / (2 * gamma))) / gamma
    np.testing.assert_allclose(
        result["policies.risky"][-40:] / total[-40:], sharpe / (gamma * 0.0986012), rtol=0.03
    )
    np.testing.assert_allclose(result["policies.consumption"][-40:] / total[-40:], rate, rtol=0.01)
    assert (result["policies.risky"] >= 0).all() and (
        result["policies.risky"] <= result["grids.a"][:, None] + 1
    ).all()


def test_the_tail_has_its_exponent_and_the_statistics_count_it():
    result = solve(RISKY)
    assert result["statistics.tail_exponent"] == pytest.approx(1.5, rel=1e-5)
    total, beyond = (
        result["grids.a"] + 1 / 0.041,
        result["distribution.mass"].sum(axis=1)[::-1].cumsum()[::-1],
    )
    tail = total > total[-1] / 5
    assert -np.polyfit(np.log(total[tail]), np.log(beyond[tail]), 1)[0] == pytest.approx(1.5, rel=0.01)
    # A grid ten times shorter leaves far more to the tail, and must give the same answer.
    short = solve(RISKY | {"grid": {"a": {"max": 500}}})
    assert short["statistics.tail_mass"] > 10 * result[
        "statistics.tail_mass"
    ] and "upper_bound_binds" not in codes(short)
    for path in ("aggregates.assets", "statistics.top_1_share", "statistics.wealth_gini"):
        assert short[f"extrapolated.{path}"] == pytest.approx(result[f"extrapolated.{path}"], rel=0.01)
    totals = result["extrapolated.aggregates"]
    assert totals["consumption"] == pytest.approx(
        1 + 0.041 * totals["assets"] + 0.01 * totals["risky"], rel=0.005
    )


def test_a_tail_too_fat_for_a_mean_says_so():
    tree = solve(risk(mean_return=0.0525)).to_dict()
    assert 0 < tree["statistics"]["tail_exponent"] < 1
    assert tree["aggregates"]["assets"] is None and tree["statistics"]["top_1_share"] is None
    assert any("mean does not exist" in note["message"] for note in tree["warnings"])


@pytest.mark.parametrize("gamma", [1, 2])
def test_a_life_with_no_income_spends_its_wealth_as_an_annuity(gamma):
    life = {"length": 40, "steps": 800, "initial_distribution": {"type": "point", "at": {"a": 10}}}
    spec = (
        HOUSEHOLD
        | crra(gamma)
        | {"r": 0.05, "income": poisson([0], [[0]]), "borrowing_limit": 0, "life_cycle": life}
    )
    result = solve(spec | grid(12, 2001, 2) | NO_ERRORS)
    a, age = result["grids.a"], result["grids.age"]
    exact = 0.05 * a / (1 - np.exp(-0.05 * (40 - age[:, None])))
    np.testing.assert_allclose(result["policies.consumption"][:400, a > 2, 0], exact[:400, a > 2], rtol=0.02)
    np.testing.assert_allclose(
        result["statistics.by_age.consumption"][:600], 0.5 / (1 - np.exp(-2)), rtol=0.02
    )


def test_a_life_with_debt_retirement_and_no_bequest_ends_with_nothing():
    result = solve(LIFE)
    profile, mass = result["statistics.by_age"], result["distribution.mass"]
    assert result["dims"] == ["age", "a", "z"]
    np.testing.assert_allclose(mass.sum(axis=(1, 2)), 1 / 240)
    assert (
        profile["assets"][0] == pytest.approx(0, abs=1e-12)
        and mass[8, result["grids.a"] < -0.1].sum() > 0.1 / 240
    )
    assert profile["age"][profile["assets"].argmax()] == pytest.approx(42, abs=0.5)
    assert abs(profile["assets"][-1]) < 0.06 * profile["assets"].max()
    # With no risk left, consumption grows at (r - rho)/gamma to the very end.
    assert profile["consumption"][-1] == pytest.approx(profile["consumption"][-41] * np.exp(0.025), rel=2e-3)
    assert mass[-1, result["grids.a"] < -0.2].sum() == 0 and np.isnan(result["value"][-1, 0]).all()
    # The lifetime budget: consumption and earnings have the same present value.
    discount, earnings = np.exp(-0.035 * profile["age"]), profile["income"] - 0.035 * profile["assets"]
    assert discount @ profile["consumption"] == pytest.approx(discount @ earnings, rel=0.01)
    assert earnings[-1] == pytest.approx(0.5)
    finer = solve(LIFE | {"life_cycle": LIFE["life_cycle"] | {"steps": 960}, "solver": {"accuracy": 1e-5}})
    assert finer["statistics.by_age.assets"][-1] < 0.4 * profile["assets"][-1]
    true_error = abs(result["aggregates.assets"] - finer["extrapolated.aggregates.assets"])
    # The errors from age and from wealth are added, although they partly cancel.
    assert 1 < result["grid_error.aggregates.assets"] / true_error < 3


def test_a_bequest_keeps_wealth_to_the_end():
    result = solve(LIFE | {"life_cycle": LIFE["life_cycle"] | {"bequest": "-20/(a + 2)"}})
    last = result["statistics.by_age.assets"][-1]
    assert last == pytest.approx(np.sqrt(20) * result["statistics.by_age.consumption"][-1] - 2, rel=0.1)


@pytest.mark.parametrize(
    ("spec", "pointer", "cause"),
    [
        (HUGGETT | {"life_cycle": {"length": 1}}, "/life_cycle", "Only the model 'household'"),
        (load_example("growth") | HOURS, "/labor", "Only the models"),
        (WORKERS | {"firm": WORKERS["firm"] | {"labor": 1}}, "/firm/labor", "'labor'"),
        (RISKY | {"utility": {"type": "cara", "theta": 1}}, "/risky_asset", "'cara'"),
        (risk(mean_return=0.06), "/risky_asset", "no stationary distribution"),
        (LIFE | {"life_cycle": {"length": 9, "bequest": "-a"}}, "/life_cycle/bequest", "must not fall"),
    ],
)
def test_what_is_not_supported_is_refused_by_name(spec, pointer, cause):
    error = refusal(spec)
    assert error.errors[0]["pointer"] == pointer and cause in error.detail


@pytest.mark.parametrize("points", [201, 33])  # compared with a coarser grid, and with a finer one
def test_profiles_by_age_know_their_error(points):
    def life(points, steps):
        return solve(
            LIFE | {"life_cycle": LIFE["life_cycle"] | {"steps": steps}, "grid": {"a": {"points": points}}}
        )

    result, fine = life(points, 120), life(1601, 960)
    for name in ("consumption", "assets"):
        path = f"statistics.by_age.{name}"
        true_error, error = np.abs(result[path] - fine[path][::8]), result[f"grid_error.{path}"]
        assert 0.5 < error.mean() / true_error.mean() < 2
        assert 0.5 < error[-1] / true_error[-1] < 2
    (message,) = (note["message"] for note in result["warnings"] if note["code"] == "coarse_steps")
    assert "to 59.5" in message


def test_the_shortest_life_has_errors_by_age():
    result = solve(LIFE | {"life_cycle": {"length": 1, "steps": 2}})
    errors = result["grid_error.statistics.by_age.consumption"]
    assert errors.shape == (2,) and np.isfinite(errors).all()


def test_an_episode_shorter_than_a_step_is_earned_in_full():
    life = {"length": 60, "steps": 120, "earnings": "1 + 10*(age >= 30.02)*(age < 30.12)"}
    profile = solve(LIFE | {"life_cycle": life})["statistics.by_age"]
    assert (profile["income"] - 0.035 * profile["assets"]).mean() * 60 == pytest.approx(61, abs=0.01)


def test_a_logarithmic_bequest_meets_its_first_order_condition():
    result = solve(LIFE | {"borrowing_limit": 0, "life_cycle": LIFE["life_cycle"] | {"bequest": "10*log(a)"}})
    a, c = result["grids.a"], result["policies.consumption"][-1, :, 0]
    inside = (a > 5) & (a < 30)
    assert inside.any()
    np.testing.assert_allclose(c[inside] ** -2, 10 / a[inside], rtol=0.05)


def test_a_uniform_start_in_life_needs_an_end():
    error = refusal(LIFE | {"life_cycle": {"length": 9, "initial_distribution": {"type": "uniform"}}})
    assert "grid.a.max" in error.detail
