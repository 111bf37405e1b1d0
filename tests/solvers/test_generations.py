"""Overlapping generations in an economy's transition: against a textbook solver, closed forms and identities."""

import numpy as np
import pytest
from scipy.integrate import quad

from benchmarks.honest_generations import stated
from benchmarks.textbook_generations import Generations, Policy, limit
from bewley import solve
from bewley.engine.transition import checkpoints
from bewley.specs.paths import replaced
from tests.solvers.economies import NO_ERRORS, codes, crra, poisson, refusal, transition

USUAL = Generations(life=48, spending=0.1, retirement=Policy(36.3, 36.3), frailty=(0.001, 0.09), top=50)
TIMES, BIRTHS, AGES = [0, 4, 16, 32], [-42, -24, -12, 0, 12], [8, 20, 44]
CUT = USUAL._replace(replacement=Policy(0.4, 0.15))
REFORMS = {
    "an announced cut in pensions": USUAL._replace(replacement=Policy(0.4, 0.1, after=8)),
    "later retirement, with hours": USUAL._replace(frisch=0.6, retirement=Policy(36, 40, over=24)),
    "debt": USUAL._replace(debt=Policy(0.3, 1.0, over=12)),
    "a tax on consumption, with hours": USUAL._replace(frisch=0.6, price=Policy(1.0, 1.1)),
}


@pytest.mark.parametrize("name", REFORMS)
def test_a_reform_is_that_of_a_textbook_solver(name):
    """With mortality, estates that are handed back, and a growing population."""
    economy = REFORMS[name]
    result = solve(stated(economy, times=TIMES, cohorts=BIRTHS) | NO_ERRORS)
    (truth,) = limit(economy, (2, 1), 40, 96, TIMES, BIRTHS, AGES)
    by_age = result["agents.hh.by_age"]
    found = {name: result[f"deviations.{name}"] for name in ("K", "C", "r", "tax")}
    found["gain"] = result["agents.hh.welfare.by_cohort.gain"]
    found["by_age"] = [np.interp(AGES, by_age["age"], x) for x in by_age["deviations"]["consumption"]]
    for each, x in found.items():
        np.testing.assert_allclose(x, truth[each], atol=0.03 * np.abs(truth[each]).max(), err_msg=each)
    assert result["aggregates.K"] == pytest.approx(truth["rest.K"], rel=0.005)
    assert "check_failed" not in codes(result)


@pytest.fixture(scope="module")
def cut():
    return solve(stated(CUT, snapshots=[0, 10]))


def test_the_goods_market_checks_out_and_one_that_forgets_growth_does_not(cut):
    assert not codes(cut) and cut["diagnostics.residuals.goods"] < 2e-3 * cut["aggregates.Y"]
    forgetful = replaced(stated(CUT), "checks.goods", "Y = C + G + (delta + n)*K")
    assert "check_failed" in codes(solve(forgetful))


def test_a_path_runs_between_the_steady_states_that_the_stationary_task_finds(cut):
    spec = cut["spec"] | {"task": {"type": "stationary"}}
    ends = [solve(replaced(spec, "parameters.replacement", x)) for x in CUT.replacement[:2]]
    before, after = (end["aggregates.K"] for end in ends)
    assert cut["paths.K"][0] == pytest.approx(before, rel=1e-7)
    assert cut["after.aggregates.K"] == pytest.approx(after, rel=1e-7)
    assert cut["paths.K"][-1] - before == pytest.approx(after - before, rel=0.01)


def test_ages_add_up_to_the_whole(cut):
    agent = cut["agents.hh"]
    by_age, rest = agent["by_age"], agent["statistics"]["by_age"]
    alive = np.interp(by_age["age"], rest["age"], rest["survival"])
    for part, whole in [
        (by_age["deviations"]["consumption"], agent["deviations"]["consumption"]),
        (by_age["decomposition"]["consumption"]["r"], cut["decomposition.hh.consumption.r"]),
    ]:
        np.testing.assert_allclose(part @ alive / alive.sum(), whole, atol=0.04 * np.abs(whole).max())
    mass, welfare = agent["distribution"]["mass"], agent["welfare"]
    assert mass[welfare["gain"] > 0].sum() == pytest.approx(welfare["share_gaining"], abs=0.01)
    np.testing.assert_allclose(agent["snapshots"]["distribution"]["mass"].sum(axis=(1, 2, 3)), 1)
    assert list(cut.to_pandas("agents.hh.by_age").index.names) == ["t", "age"]
    assert "by_cohort.birth" in str(cut)


def test_gains_by_node_are_those_of_a_riskless_household_in_closed_form():
    """With r = rho and log utility, consumption is an annuity of all that is left. So it gains that total's share."""
    household = {"model": "household", "rho": 0.03, "r": 0.03, "w": "wage", "income": poisson([1], [[0]])}
    household |= crra(1) | {"life_cycle": {"length": 40, "retirement": {"age": 30.3}}}
    spec = {"model": "economy", "parameters": {"wage": 1}, "agents": {"hh": household}}
    result = solve(spec | NO_ERRORS | transition(changes={"parameters.wage": 1.1}))["agents.hh"]
    age, wealth = result["grids"]["age"][:, None], result["grids"]["a"]
    earnings = (1 - np.exp(-0.03 * np.maximum(30.3 - age, 0))) / 0.03
    # Between the path's steps of age gains are interpolated, which rounds off the kink at retirement.
    is_held = (result["distribution"]["mass"][..., 0] > 1e-4) & (np.abs(age - 30.3) > 2)
    gains = 0.1 * earnings / (earnings + wealth + 1e-12)
    np.testing.assert_allclose(result["welfare"]["gain"][..., 0][is_held], gains[is_held], atol=2e-3)


def test_a_retirement_age_between_steps_of_age_counts_for_its_share_of_the_step():
    """GHH hours depend on the wage alone, so the hours of all ages have a closed form."""
    life = {"length": 10, "steps": 5, "retirement": {"age": 6.5, "pension": 0.3}}
    means = {"worked": "(age < 6.5)*labor*exp(-0.01*age)", "old": "age >= 6.5"}
    spec = {"model": "household", "rho": 0.02, "r": 0.02, "w": 1.44, "income": poisson([1], [[0]])} | crra(2)
    found = solve(spec | {"labor": {"type": "ghh", "frisch": 0.5}, "life_cycle": life, "means": means})[
        "aggregates"
    ]
    assert (found["old"], found["hours"]) == pytest.approx((0.35, 0.65 * 1.2))
    assert found["worked"] == pytest.approx(0.12 * quad(lambda age: np.exp(-0.01 * age), 0, 6.5)[0], rel=1e-4)


def test_agents_with_other_lives_follow_the_economy_as_they_would_its_prices():
    """One lives for a time that no step divides, and one for ever. Both hold some of the capital."""
    saver = {"model": "household", "r": "r", "income": poisson([0.3, 0.9], [[0, 0.3], [0.3, 0]])} | crra(2)
    life = {"length": 29.7, "steps": 24, "retirement": {"age": 21, "pension": 0.1}}
    others = {"brief": saver | {"rho": 0.03, "life_cycle": life}, "dynasty": saver | {"rho": 0.09}}
    spec = (
        stated(CUT, times=np.r_[0:20:2, 20:70:8].tolist(), cohorts=[-40, -15, 9], horizon=96, steps=64)
        | NO_ERRORS
        | {"checks": {}}
    )
    spec["agents"] |= others
    spec["equations"]["capital"] += " + 0.3*(brief.assets + dynasty.assets)"
    result = solve(spec)
    t, r, old, new = (result[path] for path in ("paths.t", "paths.r", "aggregates.r", "after.aggregates.r"))
    shock = {"parameter": "r", "times": t.tolist(), "path": [*(r[1:] + r[:-1]) / 2, new]}
    for name, agent in others.items():
        alone = solve(
            agent | {"r": old} | NO_ERRORS | transition(changes={"r": new}, shocks=[shock], times=[5, 15, 40])
        )
        own = np.interp([5, 15, 40], t, result[f"agents.{name}.deviations.assets"])
        np.testing.assert_allclose(own, alone["deviations.assets"], atol=0.03 * np.abs(own).max())
    assert np.isnan(result["agents.brief.welfare.by_cohort.gain"]).tolist() == [True, False, False]


def test_checkpoints_give_the_same_path_with_debt_up_to_a_natural_limit(monkeypatch):
    spec = replaced(stated(CUT, horizon=96, steps=32), "agents.hh.borrowing_limit", -0.5) | NO_ERRORS
    whole = solve(spec)
    monkeypatch.setattr(checkpoints, "_MOST_HELD", 1)
    stretches = solve(spec)
    for path in ("paths.K", "agents.hh.paths.wealth_gini", "agents.hh.by_age.decomposition.assets.r"):
        np.testing.assert_allclose(stretches[path], whole[path], rtol=1e-9, atol=1e-12)


def test_a_tax_on_consumption_that_balances_the_budget_jumps_once_and_goods_add_up():
    spec = stated(USUAL, horizon=72, steps=24) | NO_ERRORS
    spec["parameters"]["tax"], spec["variables"]["price"] = (
        spec["variables"].pop("tax"),
        spec["parameters"].pop("price"),
    )
    result = solve(replaced(spec, "task.changes", {"parameters.tax": 0.05}))
    price = result["paths.price"]
    assert np.abs(np.diff(price)).max() < 0.1 * (price[0] - result["aggregates.price"])
    assert "check_failed" not in codes(result)


def test_debt_that_jumps_at_a_date_has_no_path():
    error = refusal(stated(USUAL._replace(debt=Policy(0.3, 0.8, after=8))))
    assert error.code == "no_solution" and "spike" in str(error)


@pytest.mark.parametrize(
    ("edits", "pointer"),
    [
        ({"task.cohorts": [-48, 0]}, "/task/cohorts/0"),
        ({"task.cohorts": [0, 50], "task.horizon": 40}, "/task/cohorts"),
        ({"task.horizon": 96, "task.steps": 4000}, "/task/steps"),
        ({"agents.hh.life_cycle.length": "48 + replacement"}, "/agents/hh/life_cycle"),
    ],
)
def test_what_cohorts_cannot_do_is_refused_by_name(edits, pointer):
    spec = stated(CUT) | NO_ERRORS
    for path, value in edits.items():
        spec = replaced(spec, path, value)
    assert refusal(spec).errors[0]["pointer"] == pointer
