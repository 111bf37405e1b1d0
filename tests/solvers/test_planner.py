"""Optimal policy, against closed forms and against optimisations that are written here."""

import numpy as np
import pytest
from scipy.optimize import minimize

import bewley
from benchmarks.known_plans import (
    WEDGE,
    cost_push,
    growth,
    liquidity_trap,
    new_keynesian,
    planner,
    tax_smoothing,
)
from bewley import SolveError, solve
from bewley.numerics.formulas.curvatures import Jet, jet
from bewley.numerics.formulas.derivatives import dual
from bewley.numerics.formulas.parser import parse_formula
from bewley.numerics.linalg.quadratic_program import InfeasibleError, QuadraticProgram

LOSS, TIMES = "pi^2 + 0.05*gap^2", [0, 0.5, 1, 2, 5]
COST = {
    "type": "aggregate_shocks",
    "parameter": "parameters.cost",
    "form": "level",
    "reversion": 0.8,
    "volatility": 0.01,
}


def hank(task, points=60):
    spec = bewley.example("optimal_policy") | {"task": task}
    spec["parameters"]["cost"] = 0
    spec["equations"]["phillips"] += " - cost"
    spec["agents"]["hh"]["grid"] = {"a": {"points": points, "max": 25}}
    return spec


def trap(plan, **task):
    spec = liquidity_trap()[0]
    return spec | {"task": spec["task"] | {"planner": plan} | task}


def taxes(*, is_linear, **changes):
    spec = tax_smoothing(is_linear=is_linear)[0]
    spec["task"]["planner"] |= changes
    return spec


def test_commitment_after_a_cost_push_is_clarida_gali_and_gertlers():
    spec, truth = cost_push(is_linear=True)
    result = solve(spec | {"task": spec["task"] | {"averages": [[0, 1]], "simulate": {"horizon": 5}}})
    for name, x in truth(result["responses.t"]).items():
        assert result[f"responses.{name}"] == pytest.approx(x - 0.03 * (name == "i"), abs=1e-10)
    t = np.linspace(0, 80, 160_001)
    paths = truth(t)
    squares = paths["pi"] ** 2 + 0.1 * paths["gap"] ** 2
    assert result["loss.optimal"] == pytest.approx(np.trapezoid(np.exp(-0.03 * t) * squares, t), rel=1e-6)
    assert result["moments.std.pi"] ** 2 == pytest.approx(np.trapezoid(paths["pi"] ** 2, t), rel=1e-6)
    assert result["averages.gap"][0] == pytest.approx(np.trapezoid(paths["gap"][:2001], t[:2001]), rel=1e-6)
    assert result[f"simulation.{WEDGE}"].std() > 0
    alone = solve(new_keynesian(COST | {"times": result["responses.t"].tolist()}, sigma=2, kappa=0.15))
    assert result["without.responses.pi"] == pytest.approx(alone["responses.pi"], abs=1e-12)
    on_impact = alone["responses.pi"][0] ** 2 + 0.1 * alone["responses.gap"][0] ** 2
    assert result["loss.without"] == pytest.approx(on_impact / (0.03 + 2 * 0.8))


def test_a_loss_in_inflation_alone_holds_it_at_zero_after_each_of_two_shocks():
    shock = {"form": "level", "reversion": 0.8, "volatility": 0.01}
    shocks = {name: shock | {"parameter": f"parameters.{name}"} for name in ("cost", "natural")}
    task = {"type": "aggregate_shocks", "shocks": shocks, "times": TIMES, "planner": planner("pi^2", 0.03)}
    result, decay = solve(new_keynesian(task)), 0.01 * np.exp(-0.8 * np.array(TIMES))
    assert result["responses.cost.gap"] == pytest.approx(-decay / 0.2)
    assert result["responses.natural.i"] == pytest.approx(decay)
    assert result["loss.optimal"] == pytest.approx(0, abs=1e-20)
    assert "natural, rule alone" in [line.get_label() for line in result.plot("gap").axes[0].lines]


@pytest.mark.parametrize("instrument", ["wedge", "G", "agents.hh.rho"])
def test_households_do_not_change_the_best_output_and_inflation(instrument):
    """McKay and Wolf: any instrument that moves demand reaches the path of the economy without them."""
    plan = planner("pi^2 + 0.1*(Y - 1)^2", 0.015, instruments=[instrument])
    result = solve(hank(COST | {"times": TIMES, "planner": plan}))
    truth = cost_push(rho=0.015)[1](np.array(TIMES))
    assert result["responses.Y"] == pytest.approx(truth["gap"], abs=2e-6)
    assert result["responses.pi"] == pytest.approx(truth["pi"], abs=2e-6)


def test_nor_do_overlapping_generations():
    spec, plan = (
        bewley.example("life_cycle_hank"),
        planner("pi^2 + 0.1*(Y - 1)^2", 0.02, instruments=["surprise"]),
    )
    spec["parameters"]["cost"] = 0
    spec["equations"]["phillips"] += " - cost"
    spec |= {"task": COST | {"times": TIMES, "planner": plan}, "solver": {"estimate_error": False}}
    alone = new_keynesian(
        COST | {"times": TIMES, "planner": planner("pi^2 + 0.1*gap^2", 0.02)}, rho=0.52, kappa=0.15
    )
    assert solve(spec)["responses.Y"] == pytest.approx(solve(alone)["responses.gap"], abs=2e-6)
    with pytest.raises(SolveError, match="cohorts overlap on a path"):
        solve(spec | {"task": {"type": "transition", "planner": plan}})


def test_a_smoothed_tax_has_a_unit_root():
    spec, truth = tax_smoothing(is_linear=True)
    result = solve(spec)
    assert result["responses.tax"] == pytest.approx(truth(result["responses.t"])["tax"] - 0.24)
    assert np.isnan(result["moments.std.B"] or np.nan)


@pytest.mark.parametrize(
    ("problem", "numbers"),
    [
        (cost_push, {}),
        (liquidity_trap, {}),
        (growth, {"tax": 0.02}),
        (growth, {"discount": 0.02, "start": 0.3}),
        (tax_smoothing, {}),
        (tax_smoothing, {"r": 0.045, "reversion": 0.416, "repay": 0.116}),
    ],
)
def test_a_path_is_the_known_one_within_its_errors(problem, numbers):
    spec, truth = problem(**numbers)
    result = solve(spec)
    assert result["warnings"] == []
    assert result["loss.optimal"] < result["loss.without"]
    for name, x in truth(result["paths.t"]).items():
        error = result[f"time_error.{name}"]
        assert (np.abs(result[f"paths.{name}"] - x) <= 2 * error + 1e-8).all(), name
        assert np.median(error) < 1e-3 * np.ptp(x) + 2e-5


def test_the_long_run_is_the_planners_own():
    result = solve(growth(discount=0.02)[0])
    best = (1 / 3 / 0.1) ** 1.5
    assert (
        abs(result["after.aggregates.K"] - best) <= 2 * result["after.grid_error.aggregates.K"] < 1e-3 * best
    )


def test_a_bound_holds_exactly_at_every_date_and_beyond_the_trap():
    result = solve(liquidity_trap()[0])
    t, rate = result["paths.t"], result["paths.i"]
    assert rate.min() >= 0
    assert rate[t < 2.55].max() < 1e-15 < 0.025 < rate[t > 2.65].min()


def test_two_instruments_and_a_nonlinear_bound_match_a_direct_optimisation():
    """The same steps, written out. The planner hands back after t = 20, when the path has long been at rest."""
    count, step, free = 80, 0.5, 30
    loss = "pi^2 + 0.05*gap^2 + 0.5*cost^2 + 20*gap^4"
    plan = planner(loss, 0.03, "i >= 0", "exp(gap) <= 1.008", instruments=["wedge", "cost"])
    spec = trap(plan, horizon=count * step, steps=count)
    result, natural = solve(spec), np.where(np.arange(free) < 4, -0.02, 0.03)

    def paths(choices):
        """The planner may as well choose the gap and the cost, and let the rate follow."""
        (gap, cost), pi = choices.reshape(2, free) / 100, np.zeros(free + 1)
        for n in reversed(range(free)):
            pi[n] = (pi[n + 1] + step * (0.2 * gap[n] + cost[n])) / (1 + 0.03 * step)
        return gap, pi[:-1], cost

    def total(choices):
        gap, pi, cost = paths(choices)
        losses = pi**2 + 0.05 * gap**2 + 0.5 * cost**2 + 20 * gap**4
        return 1e4 * losses @ (1 + 0.03 * step) ** -np.arange(free)

    def slacks(choices):
        gap, pi, _ = paths(choices)
        return 100 * np.append(np.diff(gap, append=0) / step + pi + natural, 1.008 - np.exp(gap))

    bounds = {"type": "ineq", "fun": slacks}
    best = minimize(total, np.zeros(2 * free), method="SLSQP", constraints=bounds, options={"ftol": 1e-13})
    assert np.exp(result["paths.gap"]).max() == pytest.approx(1.008, abs=1e-12)
    for name, x in zip(("gap", "pi", "parameters.parameters.cost"), paths(best.x), strict=True):
        assert result[f"paths.{name}"][:12] == pytest.approx(x[:12], abs=1e-3 * np.abs(x).max())


def test_a_small_plan_with_households_is_the_linear_one():
    plan = planner("pi^2 + 0.1*(Y - 1)^2 + 0.1*(i - r_star)^2", 0.015)
    linear = solve(hank(COST | {"volatility": 1e-3, "times": TIMES, "planner": plan}, 400))
    shock = {"parameter": "parameters.cost", "initial": 1e-3, "reversion": 0.8}
    path = solve(hank({"type": "transition", "shocks": [shock], "times": TIMES, "planner": plan}, 400))
    for name in ("Y", "pi", "i", "B"):
        x = linear[f"responses.{name}"]
        errors = [linear[f"grid_error.responses.{name}"], path[f"grid_error.deviations.{name}"]]
        allowed = 2 * (sum(errors) + path[f"time_error.{name}"]) + 5e-3 * np.abs(x).max()  # a path's goal
        assert (np.abs(path[f"deviations.{name}"] - x) <= allowed).all(), name
        assert np.median(allowed) < 0.1 * np.abs(x).max()
    assert path["loss"] == pytest.approx(linear["loss"], rel=0.01)


def test_no_change_of_the_instrument_improves_a_large_plan_with_households():
    """One Gauss-Newton step on ordinary transitions. Without the check of the nonlinear path it would be 1.5e-4."""
    count, step, tried = 40, 0.5, 10
    shock = {"parameter": "parameters.cost", "initial": 0.05, "reversion": 1}
    task = {"type": "transition", "horizon": count * step, "steps": count, "shocks": [shock]}
    solver = {"solver": {"estimate_error": False, "tolerance": 1e-10}}
    loss = "pi^2 + 0.1*(Y - 1)^2 + 0.3*(i - 0.015)^2 + 0.05*(B - 1.2)^2"
    wedge = solve(hank(task | {"planner": planner(loss, 0.015)}) | solver)[f"paths.{WEDGE}"]

    def roots(path):
        listed = {"parameter": "parameters.wedge", "path": path.tolist()}
        found = solve(hank(task | {"shocks": [shock, listed]}) | solver)["paths"]
        debt = np.append(found["B"][1:], found["B"][-1])  # a step reads a stock at its end
        gaps = np.array([found["pi"], found["Y"] - 1, found["i"] - 0.015, debt - 1.2])
        return (
            gaps * np.sqrt(np.outer([1, 0.1, 0.3, 0.05], (1 + 0.015 * step) ** -np.arange(count)))
        ).ravel()

    here = roots(wedge)
    slopes = np.transpose([(roots(wedge + x) - here) / 1e-4 for x in 1e-4 * np.eye(tried, count)])
    assert np.abs(np.linalg.lstsq(slopes, here)[0]).max() < 1e-3 * np.abs(wedge).max()


def test_a_built_in_models_tax_can_be_the_instrument():
    """The plan beats the rule alone, and a cost that is a million times higher leaves the rule alone."""
    spec = bewley.example("aiyagari") | {"grid": {"a": {"points": 100}}}

    def planned(cost):
        plan = planner(
            f"(consumption/rest(consumption) - 1)^2 + {cost}*taxes.capital^2",
            0.05,
            instruments=["taxes.capital"],
        )
        task = {
            "type": "aggregate_shocks",
            "reversion": 0.3,
            "volatility": 0.01,
            "times": TIMES,
            "planner": plan,
        }
        return solve(spec | {"task": task})

    cheap, dear = planned(0.01), planned(1e4)
    assert cheap["loss.optimal"] < 0.95 * cheap["loss.without"]
    assert np.abs(cheap["responses.parameters.taxes.capital"]).max() > 1e-3
    assert dear["responses.capital"] == pytest.approx(cheap["without.responses.capital"], rel=1e-4)


def test_a_debt_limit_stops_an_impatient_planner():
    result = solve(taxes(is_linear=False, discount=0.06, subject_to=["B <= 1.5"]))
    assert result["paths.B"].max() <= 1.5
    assert result["paths.tax"][-1] == pytest.approx(0.2 + 0.04 * 1.5, rel=1e-4)


def test_a_rule_that_breaks_a_constraint_is_warned_of():
    result = solve(trap(planner(LOSS, 0.03, "i >= 0", "gap >= -0.015")))
    assert [note["code"] for note in result["warnings"]] == ["rule_breaks_constraint"]
    assert result["paths.gap"].min() >= -0.015 > result["without.paths.gap"].min()


def test_the_summary_the_tables_and_the_picture_show_the_rule_alone():
    result = solve(liquidity_trap()[0])
    assert "loss.without" in str(result) and "the rule alone" in str(result)
    assert result.to_pandas("without")["paths.pi"].to_numpy() == pytest.approx(result["without.paths.pi"])
    assert list(result.to_pandas("loss").index) == ["optimal", "without"]
    for panel in ("parameters.wedge", "i"):
        assert {"optimal", "rule alone"} <= {line.get_label() for line in result.plot(panel).axes[0].lines}


def linear(loss, *constraints, **more):
    return new_keynesian(COST | {"planner": planner(loss, 0.03, *constraints, **more)})


@pytest.mark.parametrize(
    ("spec", "code", "words"),
    [
        (linear("pi^2 + (gap - 0.02)^2"), "invalid_spec", "wants gap higher"),
        (linear("pi^2 - gap^2"), "invalid_spec", "not convex"),
        (linear("abs(pi)"), "invalid_spec", "kink"),
        (linear("pi^4"), "invalid_spec", "no second order"),
        (linear("pi^2 + cost*gap"), "invalid_spec", "straight line with gap"),
        (linear("inflation^2"), "invalid_spec", "task.planner.loss: unknown name"),
        (linear("kappa"), "invalid_spec", "reads nothing that the planner could move"),
        (linear(LOSS, "i >= 0"), "invalid_spec", "task.planner.subject_to: a bound has no first order"),
        (linear(LOSS, instruments=["cost"]), "invalid_spec", "has a shock too"),
        (linear(LOSS, instruments=["wdge"]), "invalid_spec", "task.planner.instruments.0"),
        (linear(LOSS, instruments=["wedge", "wedge"]), "invalid_spec", "listed twice"),
        (linear(LOSS, instruments=["phi"]), "indeterminate", "does not move the loss"),
        (linear(LOSS, instruments=["wedge", "natural"]), "indeterminate", "can undo another"),
        (new_keynesian(linear(LOSS)["task"], phi=0.5), "indeterminate", "many bounded paths"),
        (taxes(is_linear=True, discount=0.06), "no_solution", "at the rate 0.02 for ever"),
        (
            taxes(is_linear=True, loss="(B - 1)^2 + 10*(B - 1)*(G - 0.2)"),
            "no_solution",
            "infinite for an instant",
        ),
        (taxes(is_linear=False, discount=0.06), "no_solution", "comes to rest"),
        (taxes(is_linear=False, loss="(B - 0.9)^2"), "no_solution", "infinite for an instant"),
        (trap(planner(LOSS, 0.03, "i > 0")), "invalid_spec", "task.planner.subject_to.0: should read"),
        (trap(planner(LOSS, 0.03), horizon=50, steps=4500), "too_large", "at most 4,000"),
        (trap(planner(LOSS, 0.03, "i >= 0", "gap >= 0", "pi <= 0")), "no_solution", "keeps to"),
        (trap(planner(LOSS, 0.03, "i >= 0.01", "i <= 0")), "no_solution", "in the long run"),
        (trap(planner("pi^2 - 0.01*gap^2", 0.03), horizon=40, steps=40), "no_solution", "not convex"),
        (trap(planner("gap", 0.03), horizon=40, steps=40), "no_solution", "not convex"),
        (
            trap(planner(LOSS, 0.03, instruments=["wedge", "rho"]), horizon=40, steps=40),
            "indeterminate",
            "undo",
        ),
    ],
)
def test_a_problem_without_one_answer_is_refused_with_the_reason(spec, code, words):
    with pytest.raises(SolveError) as refusal:
        solve(spec)
    assert refusal.value.code == code
    assert words in str(refusal.value)


def test_curvatures_are_the_slopes_of_slopes():
    formula = parse_formula("x^y*exp(x/y) + log(x*y)*sqrt(x) + max(x, y)^2*abs(-x) + x^1")
    at = {"x": np.float64(1.3), "y": np.float64(0.7)}
    found = jet(formula, {name: Jet(x, {name: 1.0}) for name, x in at.items()}).curvatures
    for (first, second), curvature in found.items():
        sides = [
            {name: (x + way * (name == first), {name: 1.0}) for name, x in at.items()}
            for way in (1e-6, -1e-6)
        ]
        above, below = (dual(formula, scope)[1][second] for scope in sides)
        assert curvature == pytest.approx((above - below) / 2e-6, rel=1e-7)
    assert len(found) == 4


@pytest.mark.parametrize("seed", range(5))
def test_a_quadratic_programs_solution_meets_the_kuhn_tucker_conditions(seed):
    random = np.random.default_rng(seed)
    root, rows, gradient = random.normal(size=(12, 8)), random.normal(size=(15, 8)), 9 * random.normal(size=8)
    slacks, none = random.uniform(0, 1, 15) - rows @ random.normal(size=8), np.zeros(15, bool)
    program = QuadraticProgram(root.T @ root, rows, np.ones(8), none, 1e-9)
    x, multipliers = program.solve(gradient, slacks, np.zeros(15), none)
    assert root.T @ root @ x + gradient == pytest.approx(multipliers @ rows)
    assert np.minimum(slacks + rows @ x, multipliers) == pytest.approx(0, abs=1e-9)
    opposed = QuadraticProgram(root.T @ root, np.array([rows[0], -rows[0]]), np.ones(8), none[:2], 1e-9)
    with pytest.raises(InfeasibleError):
        opposed.solve(gradient, np.array([-1.0, 0.5]), np.zeros(2), none[:2])
