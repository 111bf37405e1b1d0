import numpy as np
import pytest

from benchmarks.economies import reference
from bewley import solve
from bewley.blocks import target_wealth
from bewley.blocks.block import Stepping
from bewley.blocks.linearization import Resolution
from bewley.engine.dynamics.dates import graded
from bewley.engine.linear.fake_news import sequence_space_jacobians
from bewley.engine.steady_state.problem import SteadyStateProblem
from bewley.engine.steady_state.solve import solve_steady_state
from bewley.engine.transition import semi_implicit
from bewley.engine.transition.solver import PathSolver
from bewley.engine.transition.sweep import AgentSweep
from bewley.example_specs import load_example
from bewley.models.compiler import compiled
from bewley.models.validation import parse_spec
from bewley.numerics.hjb.policy_iteration import hjb_tolerance, implicit_step
from bewley.numerics.markov.one_axis import OneAxisGenerator
from bewley.runtime.progress import Monitor
from tests.solvers import closed
from tests.solvers.economies import (
    AIYAGARI,
    HOUSEHOLD,
    HUGGETT,
    NO_ERRORS,
    codes,
    crra,
    grid,
    refusal,
    transition,
)

FIRMS, BONDS, SAVERS = AIYAGARI | grid(4, 200, 2), HUGGETT | grid(1.5, 200, 2), HOUSEHOLD | grid(40, 200, 2)


def decaying(parameter, initial, reversion=0.2):
    return [{"parameter": parameter, "initial": initial, "reversion": reversion}]


@pytest.mark.parametrize("economy", [FIRMS, BONDS, SAVERS])
@pytest.mark.parametrize("stepping", ["implicit", "semi_implicit"])
def test_no_shock_gives_a_flat_path(economy, stepping):
    result = solve(economy | transition(horizon=20, steps=100, stepping=stepping))
    np.testing.assert_allclose(result["paths.r"], result["prices.r"], atol=1e-8)
    np.testing.assert_allclose(result["paths.consumption"], result["aggregates.consumption"], rtol=1e-8)
    np.testing.assert_array_equal(result["paths.t"], np.arange(100) * 20 / 100)
    assert result["welfare.share_gaining"] == 0
    assert "horizon_too_short" not in codes(result)


def test_mass_is_conserved_and_resources_add_up_at_each_date():
    dates = np.arange(60) * 0.5
    task = transition(horizon=100, steps=200, shocks=decaying("firm.tfp", 0.09), snapshots=dates.tolist())
    result = solve(FIRMS | {"taxes": {"capital": 0.2, "labor": 0.1}} | task)
    paths, mass, a = result["paths"], result["snapshots.distribution.mass"], result["grids.a"]
    np.testing.assert_allclose(mass.sum(axis=(1, 2)), 1, atol=1e-12)
    assert mass.min() >= 0
    capital = mass.sum(axis=2) @ a
    output = (0.1 - 0.01 * np.exp(-0.2 * dates)) * capital**0.33 * 1.5**0.67
    consumption = (mass * result["snapshots.policies.consumption"]).sum(axis=(1, 2))
    saving = (mass * result["snapshots.policies.saving"]).sum(axis=(1, 2))
    np.testing.assert_allclose(consumption + saving + 0.05 * capital, output, rtol=1e-7)
    np.testing.assert_allclose(paths["r"][:60], 0.33 * output / capital - 0.05, atol=1e-8)
    np.testing.assert_allclose(paths["consumption"] + paths["investment"], paths["output"], rtol=1e-7)
    np.testing.assert_allclose(paths["capital"][:60], capital, rtol=1e-7)
    assert np.abs(np.diff(capital) / 0.5 - saving[1:]).max() < 0.05 * np.abs(saving).max()


@pytest.mark.parametrize("economy", [FIRMS, BONDS])
@pytest.mark.parametrize(
    ("dates", "is_implicit"),
    [
        (graded(200, 32, 1), True),
        (graded(8, 32, 5), False),
        (np.linspace(0, 8, 33), True),
        (np.linspace(0, 8, 33), False),
    ],
)
def test_the_fast_jacobian_equals_brute_force(economy, dates, is_implicit, monkeypatch):
    # Brute force sees the grid's own derivative, so no target is bridged.
    monkeypatch.setattr(target_wealth, "_EMPTY", np.inf)
    monitor, steps = Monitor(tolerance=1e-11), np.diff(dates)
    rest = solve_steady_state(SteadyStateProblem(compiled(parse_spec(economy)), monitor)).steady.states[""]

    def assets(change):
        path = AgentSweep(rest, steps.tolist(), {"r": rest.inputs["r"] + change})
        scheme = implicit_step if is_implicit else semi_implicit._backward
        how = Stepping(scheme, 0.0, hjb_tolerance(monitor), monitor)
        assert path.backward(how)
        path.forward(rest.mass, how)
        return np.array([path.ending(n).mean("assets") for n in range(len(steps))])

    brute = np.transpose([(assets(e) - assets(-e)) / 2e-7 for e in 1e-7 * np.eye(len(steps))])
    rate = rest.block.perturbed(["assets"], rest.inputs["r"], lambda path: {"r": path})
    # A path's solver takes a rougher one, which only guides it.
    for resolution, share in (
        (Resolution(40, 1.3, 1e-8), 1e-5),
        (Resolution(2 / steps.min(), 2.0, 1e-6), 3e-4),
    ):
        agent = rest.block.linearize(rest, [rate], ["assets"], resolution, monitor).reduced()
        fast = sequence_space_jacobians(agent, steps, monitor, is_implicit=is_implicit)[0, :, 0]
        np.testing.assert_allclose(fast, brute, atol=share * np.abs(brute).max())


@pytest.mark.parametrize("tfp", [0.07, 0.02])
def test_a_deep_fall_in_tfp_converges(tfp):
    result = solve(AIYAGARI | transition(shocks=decaying("firm.tfp", tfp)))
    assert result["paths.output"][0] == pytest.approx(
        tfp / 0.1 * result["before.aggregates.output"], rel=1e-7
    )
    np.testing.assert_allclose(result["paths.assets"], result["paths.capital"], rtol=1e-7)
    assert result["paths.r"][-1] == pytest.approx(result["after.prices.r"], abs=1e-6)
    assert result["welfare.share_gaining"] == 0 and not codes(result)


def test_continuation_finds_the_same_path(monkeypatch):
    spec = FIRMS | NO_ERRORS | transition(horizon=100, steps=50, shocks=decaying("firm.tfp", 0.08))
    direct, iterate, tried = solve(spec), PathSolver.settle, []

    def fail_once(self, point, **how):
        tried.append(self.stacked.leaves(point, by_date=True)["firm.tfp"][0])
        return len(tried) > 1 and iterate(self, point, **how)

    monkeypatch.setattr(PathSolver, "settle", fail_once)
    np.testing.assert_allclose(solve(spec)["paths.r"], direct["paths.r"], atol=1e-7)
    assert tried[1] > tried[0] == tried[-1]


def test_automatic_steps_are_finer_early_and_know_their_error():
    spec = FIRMS | transition(shocks=decaying("firm.tfp", 0.09))
    result = solve(spec)
    t = result["paths.t"]
    assert (np.diff(t, 2) > 0).all() and result["spec.task.horizon"] > t[-1]
    # At `times` the reference is extrapolated too. On its own 3,000 steps it would be further off than the result.
    early = t[t < 150]
    task = spec["task"] | {"horizon": 200, "steps": 1600, "times": early.tolist()}
    fine = solve(spec | {"task": task} | NO_ERRORS)
    true_error = np.abs(result["paths.capital"][: len(early)] - fine["paths.capital"])
    assert 0.5 < result["time_error.capital"].max() / true_error.max() < 2
    finer = solve(spec | grid(4, 1600, 2) | {"task": result["spec.task"]})
    true_error = abs(result["paths.capital"][20] - np.interp(t[20], finer["paths.t"], finer["paths.capital"]))
    assert 0.5 < result["grid_error.paths.capital"][20] / true_error < 2


def test_mean_income_moves_with_a_shocked_level_at_once():
    low, high = FIRMS["income"]["levels"]
    result = solve(FIRMS | transition(shocks=decaying("income.levels.0", 0.8 * low), times=[0, 1, 5]))
    fall = 0.2 * low * np.exp(-0.2 * result["paths.t"]) / 2
    labor = (low + high) / 2 - fall
    rent = 0.33 * FIRMS["firm"]["tfp"] * (result["paths.capital"] / labor) ** (0.33 - 1)
    np.testing.assert_allclose(result["paths.r"], rent - FIRMS["firm"]["delta"], atol=1e-6)


def test_a_tiny_shock_has_the_path_of_a_small_one_in_proportion():
    low = BONDS["income"]["levels"][0]
    tiny, small = (
        solve(BONDS | transition(shocks=decaying("income.levels.0", low * (1 - x)), times=[1, 3, 10]))
        for x in (1e-5, 1e-3)
    )
    np.testing.assert_allclose(100 * tiny["deviations.r"], small["deviations.r"], rtol=0.02)
    assert "coarse_steps" not in codes(tiny)


def test_a_looser_limit_converges_quickly_where_there_is_little_debt():
    """Nobody is then at the limit, so a step's interest hardly moves saving, and the Jacobian must know that well."""
    income = {"type": "poisson", "levels": [0.66, 1.52], "rates": [[0, 0.163], [0.177, 0]]}
    spec = {"model": "huggett", "rho": 0.025, "income": income, "borrowing_limit": -0.455} | crra(1.87)
    task = transition(shocks=decaying("borrowing_limit", -0.491, 0.4))
    # The first steps are a third off. A loose accuracy must shorten them too, and not refuse.
    result = solve(spec | task | {"solver": {"estimate_error": False, "accuracy": 0.1}})
    np.testing.assert_allclose(result["paths.assets"], 0, atol=1e-7)
    assert result["deviations.r"][0] > 0.02
    assert result["diagnostics.iterations.path"] <= 6 * 10, "six levels, of up to ten rounds"


def test_aiyagari_has_the_path_and_errors_of_the_same_economy_in_equations():
    savers = closed.HOUSEHOLD | grid(40, 120, 2)
    firms = {name: x for name, x in savers.items() if name not in ("r", "w")}
    firms |= {"model": "aiyagari", "firm": {"alpha": 0.36, "delta": 0.08}}
    built_in = solve(firms | transition(shocks=decaying("firm.tfp", 0.95)))
    written = solve(
        closed.CAPITAL | {"agents": {"hh": savers}} | transition(shocks=decaying("parameters.Z", 0.95))
    )
    np.testing.assert_array_equal(written["paths.t"], built_in["paths.t"])
    for name, other in {"capital": "K", "output": "Y", "r": "r"}.items():
        for group in ("time_error", "grid_error.deviations"):
            error = built_in[f"{group}.{name}"].max()
            assert written[f"{group}.{other}"].max() == pytest.approx(error, rel=0.05), (group, name)
        np.testing.assert_allclose(
            written[f"deviations.{other}"], built_in[f"deviations.{name}"], atol=0.05 * error
        )


def test_long_steps_do_not_oscillate():
    result = solve(FIRMS | transition(horizon=2000, steps=20, changes={"firm.tfp": 0.11}))
    capital = result["paths.capital"]
    assert (np.diff(capital) > -1e-7).all()
    # The economy scales with tfp^(1/(1 - alpha)).
    assert capital[-1] / capital[0] == pytest.approx(1.1 ** (1 / 0.67), rel=1e-3)


@pytest.mark.parametrize("steps", [2, 7, 40, 400])
def test_huggett_paths_clear_at_any_step(steps):
    result = solve(BONDS | transition(horizon=40, steps=steps, changes={"income.levels": [0.08, 0.22]}))
    np.testing.assert_allclose(result["paths.assets"], 0, atol=1e-8)
    np.testing.assert_allclose(result["paths.consumption"], 0.15, rtol=1e-6)
    assert np.abs(result["paths.r"] - result["after.prices.r"]).max() < 0.01
    assert result["after.prices.r"] < result["before.prices.r"] - 0.02
    assert ("coarse_steps" in codes(result)) == (steps < 400)


@pytest.mark.parametrize("initial", [0.04, 0.001])
def test_households_hold_a_moving_supply_of_bonds(initial):
    result = solve(
        BONDS
        | {"bond_supply": 0.01}
        | transition(horizon=60, steps=120, shocks=decaying("bond_supply", initial))
    )
    np.testing.assert_allclose(result["paths.assets"], result["paths.parameters.bond_supply"], atol=1e-8)
    supply = 0.01 + (initial - 0.01) * np.exp(-0.2 * result["paths.t"])
    np.testing.assert_allclose(result["paths.assets"], supply, atol=1e-8)
    # Households consume their income and the interest, whether the supply rises or falls.
    bonds = np.append(result["paths.assets"][1:], 0.01)
    np.testing.assert_allclose(result["paths.consumption"], 0.15 + result["paths.r"] * bonds, rtol=1e-6)


def test_an_announced_change_moves_saving_before_it_takes_effect():
    shock = {"parameter": "taxes.capital", "times": [10], "path": [0.4]}
    result = solve(FIRMS | transition(changes={"taxes.capital": 0.4}, shocks=[shock]))
    t, tax = result["paths.t"], result["paths.parameters.taxes.capital"]
    np.testing.assert_allclose(tax, 0.4 * (t >= 10), atol=1e-12)
    assert result["paths.capital"][t == 10] < 0.99 * result["before.aggregates.capital"]


def test_a_path_may_be_a_decay_a_formula_or_a_list():
    t = np.arange(60.0)
    forms = [
        decaying("r", 0.06)[0],
        {"parameter": "r", "path": "0.03 + 0.03*exp(-0.2*t)"},
        {"parameter": "r", "path": (0.03 + 0.03 * np.exp(-0.2 * t)).tolist()},
    ]
    first, *others = (
        solve(SAVERS | transition(horizon=60, steps=60, shocks=[form]))["paths.assets"] for form in forms
    )
    assert first.max() > 1.1 * first[0]
    np.testing.assert_allclose(others, [first, first], rtol=1e-9)


def test_income_risk_can_move_on_a_diffusion_without_a_grid():
    income = {
        "type": "ou",
        "mean": 1,
        "reversion": 0.5,
        "volatility": 0.1,
        "grid": {"points": 15},
        "differences": "central",
    }
    result = solve(
        FIRMS | grid(3, 60, 2) | {"income": income} | transition(shocks=decaying("income.volatility", 0.15))
    )
    assert result["grids.z"][-1] == pytest.approx(1.75)
    assert result["paths.capital"].max() > 1.0005 * result["paths.capital"][0]


def test_redistribution_keeps_mass_and_wealth_and_helps_the_poor():
    result = solve(FIRMS | transition(redistribution=0.5, snapshots=[0]))
    assert result["snapshots.distribution.mass"].sum() == pytest.approx(1)
    assert result["paths.assets"][0] == pytest.approx(result["aggregates.assets"], rel=1e-12)
    assert result["paths.wealth_gini"][0] == pytest.approx(result["statistics.wealth_gini"] / 2, rel=5e-3)
    gain, is_poor = result["welfare.gain"], result["grids.a"] < result["aggregates.assets"]
    assert (gain[0] > 0).all() and (gain[-1] < 0).all()
    assert result["welfare.share_gaining"] == pytest.approx(
        result["distribution.mass"][is_poor].sum(), abs=0.03
    )


@pytest.mark.parametrize("gamma", [0.5, 1, 3])
def test_welfare_gain_is_in_consumption(gamma):
    # With no wealth and no debt, 10% more income for ever is 10% more consumption for ever.
    spec = SAVERS | grid(40, 1500, 2) | crra(gamma) | {"borrowing_limit": 0} | NO_ERRORS
    result = solve(spec | transition(horizon=100, steps=10, changes={"w": 1.1}))
    np.testing.assert_allclose(result["welfare.gain"][0], 0.1, rtol=2e-3)


def test_welfare_is_null_when_tastes_change():
    tree = solve(FIRMS | transition(shocks=decaying("rho", 0.04))).to_dict()
    assert tree["welfare"]["mean_gain"] is None and "undefined_statistic" in codes(tree)


@pytest.mark.parametrize(
    ("start", "assets"),
    [
        ({"type": "point", "at": {"a": 1.234, "z": 1}}, 1.234),
        ({"type": "uniform"}, 2.0),
        ({"type": "mass", "mass": [[0, 0]] * 199 + [[0.5, 0.5]]}, 4.0),
    ],
)
def test_any_initial_distribution_returns_to_rest(start, assets):
    result = solve(FIRMS | transition(initial_distribution=start))
    assert result["paths.capital"][0] == pytest.approx(assets, rel=0.01)
    assert result["paths.capital"][-1] == pytest.approx(result["aggregates.capital"], rel=1e-3)


def test_a_short_horizon_is_warned_of():
    assert "horizon_too_short" in codes(solve(FIRMS | transition(horizon=10, changes={"firm.tfp": 0.11})))


def test_where_nobody_saves_all_stay_at_the_limit_however_short_the_first_cell():
    income = {"type": "poisson", "levels": [1, 1.05], "rates": [[0, 0.3], [0.7, 0]]}
    spec = HOUSEHOLD | {"rho": 0.15, "r": 0, "income": income, "borrowing_limit": 0, "grid": {}}
    result = solve(spec | transition(shocks=decaying("w", 0.9, 0.3)))
    wages = 1 - 0.1 * np.exp(-0.3 * result["paths.t"])
    np.testing.assert_allclose(result["paths.consumption"], 1.015 * wages, rtol=1e-12)
    np.testing.assert_allclose(result["paths.constrained_share"], 1, rtol=1e-12)
    assert not {"horizon_too_short", "coarse_steps"} & {*codes(result)}
    assert result["spec.task.horizon"] < 100


def test_negative_income_at_the_limit_is_refused_with_its_dates():
    spec = reference("aiyagari_mit_shock")
    error = refusal(spec | {"borrowing_limit": -0.8})
    assert (error.code, error.errors[0]["pointer"]) == ("no_solution", "/borrowing_limit")
    assert "t = 7 to t = 13.5" in error.detail


@pytest.mark.parametrize(
    ("economy", "fields", "pointer", "cause"),
    [
        (FIRMS, {"shocks": decaying("firm.tfp", -1)}, "/task/shocks/0/initial", "above 0"),
        (FIRMS, {"shocks": decaying("income.rates", 1)}, "/task/shocks/0/initial", "(2, 2)"),
        (FIRMS, {"shocks": [{"parameter": "rho", "initial": 0.1}]}, "/task/shocks/0/reversion", "either"),
        (FIRMS, {"shocks": [{"parameter": "rho", "path": [0.1]}]}, "/task/shocks/0/path", "without dates"),
        (
            FIRMS,
            {"shocks": [{"parameter": "rho", "path": [0.1], "times": [1]}]},
            "/task/shocks/0/path",
            "'changes'",
        ),
        (
            FIRMS,
            {"shocks": [{"parameter": "rho", "path": "0.05 - exp(-t)"}]},
            "/task/shocks/0/path",
            "above 0",
        ),
        (FIRMS, {"changes": {"grid.a.max": 90}}, "/task/changes/grid.a.max", "one grid"),
        (SAVERS, {"changes": {"r": 0.06}}, "/task/changes", "rho = 0.05"),
        (AIYAGARI, {"initial_distribution": {"type": "uniform"}}, "/task/initial_distribution", "grid.a.max"),
        (
            FIRMS,
            {"initial_distribution": {"type": "point", "at": {"a": 0}}},
            "/task/initial_distribution",
            "no capital",
        ),
        (
            FIRMS,
            {"initial_distribution": {"type": "point", "at": {"a": 1, "z": 3}}},
            "/task/initial_distribution/at/z",
            "level",
        ),
        (
            FIRMS,
            {"initial_distribution": {"type": "mass", "mass": [[1]]}},
            "/task/initial_distribution/mass",
            "(200, 2)",
        ),
        (BONDS, {"initial_distribution": {"type": "uniform"}}, "/task/initial_distribution", "bond supply"),
        (FIRMS | grid(4, 100_000), {"steps": 1000}, "/task/steps", "limit"),
    ],
)
def test_bad_transitions_are_refused(economy, fields, pointer, cause):
    error = refusal(economy | transition(**fields))
    assert error.errors[0]["pointer"] == pointer and cause in error.detail


def test_the_tutorial_s_capital_tax_lowers_capital_helps_the_poor_and_hurts_the_rich():
    result = solve(load_example("capital_tax"))
    assert result["after.aggregates.capital"] < result["before.aggregates.capital"]
    assert result["snapshots.t"].tolist() == [0, 5, 20, 100]
    assert (result["welfare.gain"][0] > 0).all() and (result["welfare.gain"][-1] < 0).all()


def test_an_automatic_income_grid_covers_where_a_listed_shock_takes_the_process():
    income = {"type": "ou", "mean": 1, "reversion": 0.5, "volatility": 0.05}
    task = transition(
        horizon=60,
        steps=30,
        snapshots=[18],
        shocks=[{"parameter": "income.mean", "path": [0.6, 1], "times": [0, 20]}],
    )
    result = solve(HOUSEHOLD | grid(3, 30, 2) | {"income": income, "borrowing_limit": 0} | NO_ERRORS | task)
    assert result["snapshots.distribution.mass"][0].sum(axis=0) @ result["grids.z"] == pytest.approx(
        0.6, abs=1e-3
    )


def test_a_brief_pulse_in_a_formula_is_resolved_or_warned_of():
    pulse = [{"parameter": "firm.tfp", "path": "0.1 - 0.01*(t > 40)*(t < 40.25)"}]
    listed = [{"parameter": "firm.tfp", "path": [0.09, 0.1], "times": [40, 40.25]}]
    found, expected = (
        solve(FIRMS | transition(shocks=shocks))["welfare.mean_gain"] for shocks in (pulse, listed)
    )
    assert found == pytest.approx(expected, rel=0.02) and expected < 0
    assert "coarse_steps" in codes(solve(FIRMS | transition(shocks=pulse, horizon=100, steps=30)))


def test_a_snapshot_leaves_no_blip_in_the_rate_of_a_bond_market():
    result = solve(load_example("redistribution"))
    dates, rate = result["paths.t"], result["paths.r"]
    assert {1, 5, 20} <= set(dates)
    assert (np.diff(rate[(dates > 0.7) & (dates < 6)]) < 0).all()


@pytest.mark.parametrize("seed", range(20))
def test_dates_rise_and_keep_their_breaks_and_stops_when_halved_twice(seed):
    breaks, stops = 10 ** np.random.default_rng(seed).uniform(-5, 2, (2, 4))
    dates = graded(100, 80, 0.5, breaks, stops)
    assert (np.diff(dates) > 0).all() and {0, *breaks, *stops, 100} <= set(dates[::4])


def test_the_error_of_a_path_counts_the_grid_of_a_diffusion():
    def path(states):
        axis = {"min": 0.4, "max": 1.6, "points": states}
        income = {"type": "ou", "mean": 1, "reversion": 0.3, "volatility": 0.15, "grid": axis}
        shock = {"parameter": "r", "initial": 0.02, "reversion": 0.5}
        task = {"type": "transition", "horizon": 60, "steps": 30, "shocks": [shock]}
        return solve(HOUSEHOLD | grid(25, 400, 2) | {"income": income, "task": task})

    coarse, fine = path(21), path(61)
    change = np.abs(coarse["paths.assets"] - fine["paths.assets"])
    assert (change < 2 * coarse["grid_error.paths.assets"]).all()
    assert (coarse["grid_error.paths.assets"] < 4 * change).all()


def test_a_brief_smooth_dip_during_a_boom_is_resolved_or_warned_of():
    technology = {"type": "cobb_douglas", "alpha": 0.4}
    growth = {"model": "growth", "rho": 0.04, "delta": 0.08, "production": technology} | crra(0.4)
    shocks = [
        {"parameter": "production.tfp", "path": "1 + 0.1*exp(-0.05*t) - 0.2*max(0, 1 - abs(t - 50)/0.5)"}
    ]
    result = solve(growth | transition(shocks=shocks))
    # With gamma = alpha, k^(1 - alpha) follows a linear equation.
    t = np.linspace(0, 70, 70_001)
    tfp = 1 + 0.1 * np.exp(-0.05 * t) - 0.2 * np.maximum(0, 1 - np.abs(t - 50) / 0.5)
    exact = ((1 / 0.3 + 0.6e-3 * np.cumsum(tfp * np.exp(0.18 * t))) * np.exp(-0.18 * t)) ** (1 / 0.6)
    dates = result["paths.t"]
    near = (dates > 49) & (dates < 55)
    gap = np.abs(result["paths.capital"] - np.interp(dates, t, exact))[near]
    assert (
        gap.max() < 2 * (result["time_error.capital"] + result["grid_error.paths.capital"])[near].max() < 0.1
    )
    assert "coarse_steps" in codes(solve(growth | transition(shocks=shocks, horizon=200, steps=99)))


@pytest.mark.parametrize("steps", [20, None])
def test_a_path_that_is_still_moving_is_read_within_its_error_up_to_the_horizon(steps):
    task = {"horizon": 5, "times": [4.7, 4.9, 5], "initial_distribution": {"type": "point", "at": {"a": 5}}}
    found, truth = (solve(SAVERS | transition(**task, steps=count)) for count in (steps, 1000))
    assert np.ptp(truth["paths.assets"]) > 100 * found["time_error.assets"].max()
    assert (np.abs(found["paths.assets"] - truth["paths.assets"]) < 2 * found["time_error.assets"]).all()


@pytest.mark.parametrize(
    "income",
    [
        {"type": "log_ou", "reversion": 0.02, "volatility": 0.1, "grid": {"points": 7}},
        {"type": "log_ou", "reversion": 0.1, "volatility": 0.2, "grid": {"points": 51}},
        {"type": "jump_drift", "reversion": 0.1, "arrival": 0.1, "sd": 0.5, "grid": {"points": 51}},
    ],
)
def test_a_path_whose_linear_solves_iterate_is_that_of_exact_ones(income, monkeypatch):
    shock = {"parameter": "firm.tfp", "initial": 0.095, "reversion": 0.3}
    task = {"type": "transition", "horizon": 60, "steps": 30, "stepping": "implicit", "shocks": [shock]}
    spec = AIYAGARI | grid(10, 60, 2) | NO_ERRORS | {"income": income, "task": task}
    iterated, factorise = solve(spec)["paths"], OneAxisGenerator.factorise
    monkeypatch.setattr(OneAxisGenerator, "factorise", lambda self, shift, slack=0: factorise(self, shift))
    exact = solve(spec)["paths"]
    assert (iterated["r"] != exact["r"]).any()
    for name in ("r", "consumption", "wealth_gini", "constrained_share"):
        np.testing.assert_allclose(iterated[name], exact[name], rtol=0, atol=1e-7)


@pytest.mark.parametrize(
    "task",
    [
        {
            "type": "transition",
            "horizon": 200,
            "shocks": [{"parameter": "rho", "initial": 0.049, "reversion": 1}],
        },
        {
            "type": "aggregate_shocks",
            "shocks": {"z": {"parameter": "rho", "reversion": 1, "volatility": 1e-3}},
        },
    ],
)
def test_an_economy_at_rest_has_the_same_errors_whatever_the_task(task):
    income = {"type": "log_ou", "reversion": 0.1, "volatility": 0.2}
    firm = {"alpha": 0.36, "delta": 0.08}
    spec = {"model": "aiyagari", "rho": 0.05, "income": income, "firm": firm} | crra(2)
    spec |= {"differences": "upwind"}
    still, moving = solve(spec), solve(spec | {"task": task})
    assert "coarse_grid" not in codes(moving)
    for path in ("grid_error.prices.r", "grid_error.statistics.constrained_share"):
        assert moving[path] == pytest.approx(still[path], rel=1e-6)


def test_many_states_solve_where_marginal_utility_spans_forty_digits():
    income = {"type": "jump_drift", "reversion": 0.5, "arrival": 0.046, "sd": 0.8, "grid": {"points": 75}}
    economy = {"model": "aiyagari", "rho": 0.012, "income": income, "firm": {"alpha": 0.36, "delta": 0.08}}
    result = solve(economy | crra(24) | grid(3700, 81, 3) | NO_ERRORS | {"death": {"rate": 0.014}})
    assert result["diagnostics.residuals.hjb"] < 1e-10
    assert result["aggregates.assets"] == pytest.approx(result["aggregates.capital"], rel=1e-7)


def test_a_path_starts_from_its_first_order_so_its_first_miss_falls_with_the_square_of_the_shock():
    def first_miss(size):
        shocks = [
            {"parameter": "firm.tfp", "initial": 0.1 * (1 + size), "reversion": 0.3},
            {"parameter": "rho", "initial": 0.05 * (1 - size), "reversion": 0.5},
        ]
        seen = []
        solve(
            FIRMS
            | NO_ERRORS
            | {"task": {"type": "transition", "horizon": 150, "steps": 100, "shocks": shocks}},
            seen.append,
        )
        return next(each.residual for each in seen if each.stage == "path")

    assert first_miss(0.08) > 10 * first_miss(0.02)
