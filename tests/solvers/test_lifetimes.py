"""`control` with a `lifetime`, against demography's identities, closed forms and other solvers."""

import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp
from scipy.linalg import solve_banded
from scipy.optimize import brentq
from scipy.special import ndtr

import bewley
from bewley.blocks.registry import block_of
from bewley.runtime.progress import Monitor

ROUGH = {"solver": {"estimate_error": False}}
INCOME = {"type": "poisson", "levels": [0.6, 1.4], "rates": [[0, 0.2], [0.2, 0]]}
PEOPLE = {
    "model": "control",
    "rho": 0.03,
    "lifetime": 70,
    "parameters": {"R": 45.3, "births": 2, "m": 0.001},
    "regimes": ["worker", "retired"],
    "states": {"x": {"min": -1, "max": 1, "drift": "-x", "volatility": 0.1}},
    "reward": "worker",
    "jumps": [
        {"name": "die", "rate": "m*exp(0.07*age)", "exit": True},
        {
            "name": "retire",
            "when": "worker*(age >= R)",
            "to": {"regime": "retired"},
            "totals": {"years": "age"},
        },
    ],
    "means": {"old": "age >= 50.7"},
    "entry": {"at": {"x": 0}, "rate": "births"},
    "grid": {"x": {"points": 5}},
}
SAVER = {
    "model": "control",
    "rho": 0.03,
    "lifetime": 60,
    "exogenous": INCOME,
    "parameters": {"r": 0.03},
    "states": {"a": {"min": 0, "max": 20, "drift": "r*a + where(age < 45, z, 0.4) - c"}},
    "controls": {"c": {"min": 0, "max": 100}},
    "reward": "-1/c",
    "entry": {"at": {"a": 0}},
}
PATENTS = {
    "model": "control",
    "rho": 0.1,
    "lifetime": 20,
    "parameters": {"fee": 0.1},
    "states": {"x": {"min": -7, "max": 7, "drift": -0.15, "volatility": 0.4}},
    "reward": "exp(x) - fee - 0.03*age",
    "options": {"lapse": {"exit": True}},
    "entry": {"rate": 1, "density": "exp(-x^2/2)"},
}
COLLEGE = {
    "model": "control",
    "rho": 0.04,
    "lifetime": 45,
    "regimes": ["plain", "graduate"],
    "states": {"x": {"min": -2, "max": 2, "drift": 0, "volatility": 0.2}},
    "reward": "0",
    "terminal": "graduate*x",
    "options": {"study": {"when": "plain*(age <= 4)", "to": {"regime": "graduate"}}},
    "entry": {"at": {"x": 0.1}},
}


def survival(age, m=0.001):
    return np.exp(-m * np.expm1(0.07 * age) / 0.07)


def alive(low, high, discount=0.0):
    return quad(lambda age: survival(age) * np.exp(-discount * age), low, high)[0]


def replaced(spec):
    return spec | {"entry": {name: x for name, x in spec["entry"].items() if name != "rate"}}


def test_a_population_at_rest_is_its_births_times_survival():
    result = bewley.solve(PEOPLE | {"claims": {"pension": {"flow": "retired"}}, "grid": {}})
    exact = {
        "mass": 2 * alive(0, 70),
        "retired": 2 * alive(45.3, 70),
        "old": 2 * alive(50.7, 70),
        "retire": 2 * survival(45.3),
        "years": 2 * survival(45.3) * 45.3,
        "die": 2 * (1 - survival(70)),
        "entry_value": alive(0, 45.3, 0.03),
        "entry_pension": alive(45.3, 70, 0.03),
    }
    for name, x in exact.items():
        assert result["aggregates"][name] == pytest.approx(x, rel=5e-3), name
        assert abs(result["aggregates"][name] - x) < 2 * result["grid_error.aggregates"][name], name
    by_age = result["statistics.by_age"]
    assert result["dims"] == ["age", "x", "regime"]
    assert result["distribution.mass"].sum() == pytest.approx(result["aggregates.mass"], rel=1e-12)
    assert by_age["mass"] == pytest.approx(2 * survival(by_age["age"]), abs=0.02)
    assert by_age["retired"][[0, -1]] == pytest.approx([0, 1])
    assert result["diagnostics.residuals.forward"] < 1e-12


def test_an_age_of_retirement_moves_results_smoothly_between_steps_and_across_their_borders():
    ages = np.array([44, 44.625 - 1e-6, 44.625, 44.625 + 1e-6, 45, 45.5, 46])
    swept = bewley.solve(
        PEOPLE | ROUGH | {"task": {"type": "sweep", "parameter": "parameters.R", "values": [*ages]}}
    )
    workers, value = swept["sweep.aggregates.worker"], swept["sweep.aggregates.entry_value"]
    middles = (ages[1:] + ages[:-1]) / 2
    assert np.diff(workers) / np.diff(ages) == pytest.approx(2 * survival(middles), rel=0.01)
    assert np.diff(value) / np.diff(ages) == pytest.approx(
        survival(middles) * np.exp(-0.03 * middles), rel=0.1
    )


def test_the_age_of_retirement_can_be_calibrated():
    task = {
        "type": "calibrate",
        "unknowns": {"parameters.R": [30, 60]},
        "targets": {"aggregates.retired": 0.25},
    }
    exact = brentq(lambda age: alive(age, 70) / alive(0, 70) - 0.25, 30, 60)
    result = bewley.solve(replaced(PEOPLE) | ROUGH | {"task": task})
    assert result["spec.parameters.R"] == pytest.approx(exact, abs=0.05)
    assert result["aggregates.mass"] == 1


def test_ben_poraths_student_follows_the_closed_form():
    """The value is linear in skill, so the time spent on it is known from the age alone."""
    spec = {
        "model": "control",
        "rho": 0.04,
        "lifetime": 45,
        "states": {"h": {"min": 0, "max": 12, "drift": "0.1*s^0.6 - 0.01*h"}},
        "controls": {"s": {"min": 0, "max": 5}},
        "reward": "h - s",
        "entry": {"at": {"h": 1}},
    }

    def study(age):
        return (0.06 * -np.expm1(-0.05 * (45 - age)) / 0.05) ** 2.5

    def rates(age, y):
        return [0.1 * study(age) ** 0.6 - 0.01 * y[0], y[0] / 45, np.exp(-0.04 * age) * (y[0] - study(age))]

    result = bewley.solve(spec)
    by_age = result["statistics.by_age"]
    skill, mean, value = solve_ivp(rates, (0, 45), [1, 0, 0], t_eval=by_age["age"], rtol=1e-9, atol=1e-9).y
    assert by_age["s"] == pytest.approx(study(by_age["age"]), abs=5e-3)
    assert by_age["h"] == pytest.approx(skill, rel=5e-3)
    assert result["aggregates.h"] == pytest.approx(mean[-1], rel=5e-3)
    assert result["aggregates.entry_value"] == pytest.approx(value[-1], rel=2e-3)


def test_a_household_with_a_life_cycle_is_such_an_agent():
    life = {"length": 60, "steps": 240, "retirement": {"age": 45, "pension": 0.4}}
    utility = {"type": "crra", "gamma": 2}
    built_in = bewley.solve(
        {
            "model": "household",
            "rho": 0.03,
            "r": 0.03,
            "income": INCOME,
            "utility": utility,
            "life_cycle": life,
        }
    )
    own = bewley.solve(SAVER)
    assert own["aggregates.a"] == pytest.approx(built_in["aggregates.assets"], rel=5e-3)
    assert own["aggregates.c"] == pytest.approx(built_in["aggregates.consumption"], rel=2e-3)


def test_a_long_life_with_constant_deaths_is_an_endless_one():
    firms = PATENTS | {
        "reward": "exp(x) - 0.5",
        "jumps": [{"rate": 0.3, "exit": True}],
        "claims": {"wait": {"discount": 0, "on": {"lapse": 1}}},
    }
    endless = bewley.solve({name: x for name, x in firms.items() if name != "lifetime"})["aggregates"]
    finite = bewley.solve(firms | {"lifetime": 30})
    for name in ("mass", "lapse", "entry_value", "entry_wait"):
        assert finite["aggregates"][name] == pytest.approx(endless[name], rel=5e-3), name


def test_optimal_retirement_agrees_with_a_plain_solver():
    """A worker's log wage diffuses, and the pain of work rises with age. Steps are short, and end in a choice."""
    x, step = np.linspace(-3, 3, 1201), 0.005
    noise = step * 0.15**2 / 2 / (x[1] - x[0]) ** 2
    bands = np.outer([-noise, 1 + 2 * noise, -noise], np.ones(len(x)))
    bands[1, [0, -1]] -= noise
    value, works = 0 * x, []
    for age in np.arange(50 - step / 2, 0, -step):
        gain = solve_banded((1, 1), bands, value * np.exp(-0.03 * step)) + step * (
            np.exp(x) - 0.4 - 0.02 * age
        )
        value = np.maximum(gain, 0)
        works.append(gain > 0)
    mass, years = 1.0 * (np.abs(x) < 1e-9), 0.0
    for is_working in works[::-1]:
        mass = solve_banded((1, 1), bands, mass * is_working)
        years += step * mass.sum()
    result = bewley.solve(
        {
            "model": "control",
            "rho": 0.03,
            "lifetime": 50,
            "regimes": ["worker", "retired"],
            "states": {"x": {"min": -3, "max": 3, "drift": 0, "volatility": 0.15}},
            "reward": "worker*(exp(x) - 0.4 - 0.02*age)",
            "options": {"retire": {"when": "worker", "to": {"regime": "retired"}}},
            "entry": {"at": {"x": 0}},
        }
    )
    assert result["aggregates.worker"] == pytest.approx(years / 50, rel=0.01)
    assert result["aggregates.entry_value"] == pytest.approx(value[600], rel=3e-3)


def test_an_option_with_a_deadline_is_taken_at_the_last_moment():
    """Waiting is free, so all who then have x above 0 take it at the age of 4, as with a European call."""
    state = {"min": -6, "max": 6, "drift": 0, "volatility": 0.2}
    grid = {"x": {"points": 401}, "age": {"points": 181}}
    result = bewley.solve(COLLEGE | ROUGH | {"states": {"x": state}, "grid": grid})
    share, density = ndtr(0.25), np.exp(-(0.25**2) / 2) / np.sqrt(2 * np.pi)
    assert result["aggregates.study"] == pytest.approx(share / 45, rel=0.01)
    assert result["aggregates.graduate"] == pytest.approx(share * 41 / 45, rel=0.01)
    assert result["aggregates.entry_value"] == pytest.approx(
        np.exp(-1.8) * (0.1 * share + 0.4 * density), rel=0.01
    )


def test_estates_at_the_end_of_life_close_the_budget():
    exits = [{"rate": 0.01}, {"when": "age >= 60"}]
    result = bewley.solve(
        SAVER
        | ROUGH
        | {
            "jumps": [x | {"exit": True, "payoff": "-5/(a + 1)", "totals": {"estates": "a"}} for x in exits],
            "means": {"earned": "where(age < 45, z, 0.4)"},
            "grid": {"a": {"points": 101}},
        }
    )["aggregates"]
    assert result["estates"] > 0.01
    assert 0.03 * result["a"] + result["earned"] - result["c"] == pytest.approx(result["estates"], rel=1e-6)


@pytest.mark.parametrize("spec", [replaced(PEOPLE), PATENTS, COLLEGE, SAVER], ids=range(4))
def test_a_stacked_step_keeps_the_rest_and_its_transpose_gives_the_same_means(spec):
    parsed = bewley.parse_spec(spec | {"grid": {name: {"points": 41} for name in spec["states"]}})
    block, monitor = block_of(parsed), Monitor()
    with np.errstate(all="ignore"):
        rest = block.steady_state(None, monitor)
        plan = block.agent.plan_before(rest.policy, monitor)
        state = type(rest)(block, plan)
        state.mass = rest.mass
        assert len(plan.sheets) < 8
        assert plan.values[0] == pytest.approx(rest.policy.values[0], rel=1e-7, abs=1e-9)
        assert block.forward(state, 0, 0) == pytest.approx(rest.mass, abs=1e-7)
        moved = type(rest)(block, plan)
        moved.mass = rest.mass * (1 + 1e-6 * np.random.default_rng(0).random(rest.mass.shape))
        for name in parsed.outputs:
            assert state.mean(name) == pytest.approx(rest.mean(name), rel=1e-6, abs=1e-9), name
            change = np.vdot(block.output(name, state), moved.mass - rest.mass)
            assert moved.mean(name) - state.mean(name) == pytest.approx(change, rel=1e-3, abs=1e-13), name


def test_a_fall_in_births_passes_through_the_ages():
    times = np.array([0, 10, 30, 60, 80])
    task = {"type": "transition", "changes": {"parameters.births": 1.5}, "times": [*times]}
    paths = bewley.solve(PEOPLE | ROUGH | {"task": task})["paths"]
    for name, first in (("mass", 0), ("retired", 45.3)):
        exact = [2 * alive(first, 70) - 0.5 * alive(first, np.clip(t, first, 70)) for t in times]
        assert paths[name] == pytest.approx(exact, rel=4e-3), name


def test_replacement_follows_the_renewal_equation_after_mortality_falls():
    step, times = 0.02, np.array([0, 10, 30, 60, 80])
    ages = np.arange(step / 2, 70, step)
    mass, exact = survival(ages) / survival(ages).sum(), []
    for _ in range(4001):
        exact.append(mass[ages > 45.3].sum())
        mass = np.append(0, (mass * np.exp(-step * 0.0007 * np.exp(0.07 * (ages + step / 2))))[:-1])
        mass[0] = 1 - mass.sum()
    task = {"type": "transition", "changes": {"parameters.m": 0.0007}, "times": [*times]}
    paths = bewley.solve(replaced(PEOPLE) | ROUGH | {"task": task})["paths"]
    assert paths["mass"] == pytest.approx(1, abs=1e-12)
    assert paths["retired"] == pytest.approx(np.take(exact, 50 * times), rel=5e-3)


def test_a_lower_age_of_retirement_moves_those_between_in_a_lump():
    task = {
        "type": "transition",
        "changes": {"parameters.R": 42.1},
        "times": [0, 10],
        "cohorts": [-44, -20, 5],
    }
    result = bewley.solve(PEOPLE | ROUGH | {"task": task})
    assert result["impact.retire"] == pytest.approx(2 * alive(42.1, 45.3), rel=5e-3)
    assert result["paths.retired"] == pytest.approx(2 * alive(42.1, 70), rel=4e-3)
    lost = [alive(max(42.1, age), 45.3, 0.03) * np.exp(0.03 * age) / survival(age) for age in (44, 20, 0)]
    assert -result["welfare.by_cohort.gain"] == pytest.approx(lost, abs=0.05)


def test_patents_that_lapse_at_once_and_later_make_up_the_fall_in_their_mass():
    task = {"type": "transition", "changes": {"parameters.fee": 0.3}, "times": [0, 2], "averages": [[0, 2]]}
    gone = {"jumps": [{"name": "expire", "when": "age >= 20", "exit": True}], "grid": {"x": {"points": 141}}}
    result = bewley.solve(PATENTS | gone | {"task": task})
    (after_lump, later), rest = result["paths.mass"], result["aggregates.mass"]
    assert rest - after_lump == pytest.approx(result["impact.lapse"], rel=0.1)
    left = result["averages.lapse"][0] + result["averages.expire"][0]
    assert later - rest == pytest.approx(2 * (1 - left), rel=0.03)


def test_skills_by_cohort_after_a_boom_in_births():
    """The value is linear in skill, so the equilibrium is an integral equation. The figures are its quadrature."""
    workers = {
        "model": "control",
        "rho": 0.03,
        "lifetime": 40,
        "terminal": "2*h",
        "states": {"h": {"min": 0, "max": 8, "drift": "i - 0.04*h", "volatility": "0.03*h"}},
        "controls": {"i": {"min": 0, "max": 1}},
        "reward": "w*h - 30*i^2",
        "jumps": [{"rate": 0.01, "exit": True}],
        "entry": {"rate": "births", "at": {"h": 1}},
    }
    shock = {"parameter": "parameters.births", "path": "1 + 0.25*t*exp(-t/5)"}
    result = bewley.solve(
        {
            "model": "economy",
            "parameters": {"births": 1},
            "agents": {"workers": workers},
            "variables": {"w": 1},
            "definitions": {"H": "workers.h/rest(workers.h) - 1", "effort": "workers.i/rest(workers.i) - 1"},
            "equations": {"wage": "w = 5/workers.h^0.4"},
            "task": {"type": "transition", "shocks": [shock], "times": [0, 5, 20, 35, 50]},
        }
    )
    assert result["aggregates.w"] == pytest.approx(0.873684, rel=1e-3)
    assert result["paths.H"] == pytest.approx([0, 0.0204689, 0.110972, 0.134154, 0.0449794], abs=5e-4)
    assert result["paths.effort"] == pytest.approx(
        [-0.0145365, 0.0344081, 0.129854, 0.0968946, 0.0276084], abs=4e-3
    )


@pytest.mark.parametrize("spec", [replaced(PEOPLE), PATENTS], ids=range(2))
def test_a_panel_keeps_the_distribution_and_counts_the_moves(spec):
    task = {"type": "panel", "agents": 3000, "horizon": 30, "step": 5, "seed": 1}
    result = bewley.solve(spec | ROUGH | {"task": task, "grid": {"x": {"points": 141}}})
    panel, mass, by_age = result["panel"], result["aggregates.mass"], result["statistics.by_age"]
    mean_age = np.trapezoid(by_age["age"] * by_age["mass"], by_age["age"]) / mass
    assert panel["age"].mean(axis=0) == pytest.approx(mean_age, rel=0.06)
    stayed = panel["born"][:, 1:] == 0
    assert np.diff(panel["age"])[stayed] == pytest.approx(5)
    for name in {"die", "retire", "lapse"} & panel.keys():
        assert panel[name][:, 1:].mean() / 5 == pytest.approx(result["aggregates"][name] / mass, rel=0.08)


@pytest.mark.parametrize(
    ("change", "code", "words"),
    [
        ({"entry": None}, "invalid_spec", "entry: is required with a 'lifetime'"),
        ({"horizon": 10}, "invalid_spec", "either 'lifetime'"),
        ({"lifetime": None}, "invalid_spec", "Only an agent with a 'lifetime' has an age"),
        ({"reward": "x*(age == 3)"}, "invalid_spec", "reward: age equals a number only for an instant"),
        ({"parameters": {"fee": 0.1, "age": 3}}, "invalid_spec", "already in use, for the age"),
        ({"grid": {"age": {"power": 2}}}, "invalid_spec", "the steps of age are equal"),
        ({"grid": {"age": {"points": 10**6}}}, "too_large", "grid.age.points"),
        ({"grid": {"age": {"points": 2001}, "x": {"points": 10**4}}}, "too_large", "grid.x"),
        ({"initial_distribution": {"type": "uniform"}}, "invalid_spec", "where 'entry' says"),
        ({"reward": "log(12 - age)"}, "no_solution", "This is at age"),
        ({"reward": "-1", "entry": {"at": {"x": 0}}}, "no_solution", "every entrant exits at once"),
        ({"task": {"type": "transition", "changes": {"lifetime": 25}}}, "invalid_spec", "cannot move"),
    ],
)
def test_refusals(change, code, words):
    spec = {name: x for name, x in (PATENTS | change).items() if x is not None}
    with pytest.raises(bewley.SolveError) as caught:
        bewley.solve(spec)
    assert (caught.value.code, words in str(caught.value)) == (code, True), caught.value


def test_the_first_order_follows_the_closed_form_of_a_wage_that_fades():
    """Effort is the discounted sum of the wages to come, so each age's response is known."""
    workers = {
        "model": "control",
        "rho": 0.03,
        "lifetime": 40,
        "terminal": "2*h",
        "states": {"h": {"min": 0, "max": 8, "drift": "i - 0.04*h"}},
        "controls": {"i": {"min": 0, "max": 1}},
        "reward": "w*h - 30*i^2",
        "entry": {"rate": 1, "at": {"h": 1}},
    }
    times = np.array([0, 2, 5, 10, 20])
    task = {"type": "aggregate_shocks", "parameter": "parameters.w", "reversion": 0.1, "volatility": 0.01}
    economy = {"model": "economy", "parameters": {"w": 1}, "agents": {"workers": workers}}
    economy |= {"variables": {"effort": 5}, "equations": {"sum": "effort = workers.i"}}
    result = bewley.solve(economy | ROUGH | {"task": task | {"times": [*times]}})
    total = quad(lambda left: -np.expm1(-0.17 * left) / 0.17 / 60, 0, 40)[0]
    assert result["responses.effort"] == pytest.approx(0.01 * total * np.exp(-0.1 * times), rel=0.02)
