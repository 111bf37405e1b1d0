"""`optimize` and `minimum_distance`, against closed forms and plain loops of solves."""

import numpy as np
import pytest
import scipy

import bewley
from bewley import Result, SolveError, solve
from bewley.models.cost import cost_seconds
from bewley.studies import trials
from bewley.studies.search import study
from bewley.studies.study import shared_through
from bewley_client.results.tree import leaves
from tests.solvers.repeating import afresh_and_backward, counting_fits, timeless

LINE, PLANE = {"x": [-2, 2]}, {"x": [-2, 2], "y": [-2, 3]}
RULE, MATCH = bewley.example("optimal_rule"), bewley.example("matching_responses")
AIYAGARI = bewley.example("aiyagari")


def least(formula, ranges, *conditions):
    """A search in which the economy plays no part."""
    unknowns = {f"parameters.{name}": ends for name, ends in ranges.items()}
    task = {"type": "optimize", "minimize": formula, "subject_to": list(conditions), "unknowns": unknowns}
    economy = {"parameters": dict.fromkeys(ranges, 0.3), "variables": {"v": 1}, "equations": {"e": "v = 1"}}
    return {"model": "economy", **economy, "task": task}


def with_task(spec, **fields):
    return spec | {"task": spec["task"] | fields}


def numbers(result, group):
    return np.array([x for _, x in leaves(result[group])])


def codes(result):
    return [each["code"] for each in result["warnings"]]


@pytest.mark.parametrize(
    ("spec", "truth"),
    [
        (least("x + y", PLANE, "x^2 + y^2 <= 1"), [-(0.5**0.5)] * 2),
        (least("(x - 2)^2 + (y - 1)^2", PLANE, "y >= x^2", "x + y <= 2"), [1, 1]),
        (least("x^2 + y^2", PLANE, "x + 2*y >= 1", "x + 2*y <= 1"), [0.2, 0.4]),
        (least("10*(y - x^2)^2 + (1 - x)^2", PLANE), [1, 1]),
        (least("max(x - 0.7, 3*(0.7 - x))", LINE), [0.7]),
        (least("(log(x + 0.01) - 0.7)^2", {"x": [0, 1000]}), [np.exp(0.7) - 0.01]),
        (least("1e-12*(x - 0.7)^2", LINE), [0.7]),
        (least("(x - 0.312)^2 + 0*sqrt(x - 0.31)", LINE), [0.312]),
        (least("(x^2 - 1)^2 + 0.5*x", LINE), [min(np.roots([4, 0, -4, 0.5]))]),
    ],
)
def test_an_optimum_is_within_its_small_error_of_the_closed_form(spec, truth):
    result, widths = solve(spec), np.ptp(list(spec["task"]["unknowns"].values()), axis=1)
    errors = numbers(result, "grid_error.optimal")
    assert (np.abs(numbers(result, "optimal") - truth) <= errors + 1e-8).all()
    assert (errors < 1e-4 * widths).all() and not codes(result)


def test_an_optimum_on_an_edge_is_named():
    wall = solve(least("(x - 3)^2 + (y - x/2)^2", PLANE))
    assert numbers(wall, "optimal") == pytest.approx([2, 1], abs=1e-4) and codes(wall) == ["estimate_at_edge"]
    assert "parameters.y" not in wall["warnings"][0]["message"]
    # Below 1 the economy is indeterminate, and a weaker rule always leaves the interest rate steadier.
    barred = solve(with_task(RULE, minimize="moments.std.i"))
    assert barred["optimal.parameters.phi"] == pytest.approx(1, abs=1e-3)
    assert "many bounded paths" in barred["warnings"][0]["message"]
    assert np.isnan(barred["grid_error.optimal.parameters.phi"])


def test_a_slanted_edge_of_the_values_that_have_an_answer_is_followed():
    result = solve(least("x^2 + 2*y^2 + 0*sqrt(x + y - 1)", PLANE))
    assert numbers(result, "optimal") == pytest.approx([2 / 3, 1 / 3], abs=1e-3)
    assert codes(result) == ["estimate_at_edge"]


@pytest.mark.parametrize(
    ("formula", "is_flat"), [("(x - 1)^2 + 0*y", [False, True]), ("(exp(x)*y - 1)^2 + 1", [True, True])]
)
def test_a_flat_objective_has_the_whole_range_as_its_error(formula, is_flat):
    result = solve(least(formula, PLANE))
    assert list(numbers(result, "grid_error.optimal") >= 4) == is_flat and codes(result) == ["flat_objective"]


def test_a_peak_of_nearly_equal_height_is_named():
    result = solve(least("(x^2 - 1)^2 + 0.001*x", LINE))
    assert result["optimal.parameters.x"] == pytest.approx(-1, abs=1e-3) and codes(result) == [
        "several_maxima"
    ]
    assert "x = 0.9999" in result["warnings"][0]["message"]


def test_the_best_rule_is_that_of_the_closed_form():
    def loss(phi):
        total = 0.0
        for reversion, push in ((0.5, [-1, 0]), (1, [0, -1])):
            gap, pi = np.linalg.solve([[-reversion, 1 - phi], [0.2, -reversion - 0.03]], push)
            total += (pi**2 + 0.25 * gap**2) * 0.01**2 / (2 * reversion)
        return total

    truth = scipy.optimize.minimize_scalar(loss, bounds=(1, 6), options={"xatol": 1e-9})
    result = solve(RULE)
    assert (
        abs(result["optimal.parameters.phi"] - truth.x) < result["grid_error.optimal.parameters.phi"] < 1e-3
    )
    assert result["objective"] == pytest.approx(truth.fun, rel=1e-8)
    assert np.isnan(result["trials.objective"][result["trials.values.parameters.phi"] < 1]).all()
    # Its spec is the inner task's, at the optimum.
    assert solve(result["spec"])["moments.std.pi"] == result["moments.std.pi"]


def test_a_condition_on_an_array_holds_at_every_date():
    inner = MATCH["task"]["of"]
    task = {
        "type": "optimize",
        "maximize": "-responses.pi[-1]",
        "subject_to": ["responses.gap >= -0.009"],
        "of": inner,
    }
    result = solve(MATCH | {"task": task | {"unknowns": {"task.of.volatility": [0.001, 0.05]}}})
    per_unit = solve(MATCH | {"task": inner})["responses.gap"].min() / inner["volatility"]
    assert result["optimal.task.of.volatility"] == pytest.approx(-0.009 / per_unit, rel=1e-6)


@pytest.mark.parametrize("correlation", [0.0, 0.6])
def test_matched_responses_are_those_of_generalised_least_squares(correlation):
    task = MATCH["task"]
    targets, errors = np.ravel(list(task["targets"].values())), np.repeat(list(task["errors"].values()), 5)
    covariance = np.outer(errors, errors) * correlation ** np.abs(np.subtract.outer(*[np.arange(10)] * 2))

    def model(_, kappa, reversion):
        first = np.linalg.solve([[-reversion, -0.25], [kappa, -reversion - 0.03]], [0.01 / 2, 0])
        return np.outer(first, np.exp(-reversion * np.array(task["of"]["times"]))).ravel()

    truth, variance = scipy.optimize.curve_fit(
        model, None, targets, [0.3, 0.6], covariance, absolute_sigma=True
    )
    result = solve(with_task(MATCH, errors={}, covariance=covariance.tolist()) if correlation else MATCH)
    np.testing.assert_allclose(numbers(result, "estimated"), truth, rtol=1e-4)
    np.testing.assert_allclose(numbers(result, "standard_errors"), np.sqrt(variance.diagonal()), rtol=1e-3)
    gaps = model(None, *truth) - targets
    assert result["distance"] == pytest.approx(gaps @ np.linalg.solve(covariance, gaps), rel=1e-6)
    fit = Result.from_npz(result.to_npz()).to_pandas("fit")
    np.testing.assert_allclose(
        fit[["target", "model", "error"]].T, [targets, gaps + targets, errors], rtol=1e-3
    )


def test_unknowns_that_the_targets_cannot_tell_apart_have_no_standard_error():
    unknowns = {"parameters.sigma": [0.5, 4], "task.of.volatility": [0.001, 0.05]}
    task = MATCH["task"] | {"unknowns": unknowns, "errors": {}}
    task["targets"] = {"responses.gap[0]": -0.006, "responses.gap[2]": -0.003}
    result = solve(MATCH | {"task": task})
    assert np.isnan(numbers(result, "standard_errors")).all() and "flat_objective" in codes(result)


LAFFER = {"type": "optimize", "maximize": "aggregates.transfer", "unknowns": {"taxes.capital": [-0.5, 0.9]}}


def test_the_error_of_an_optimum_covers_that_on_a_far_finer_grid():
    def revenue(tax):
        return solve(AIYAGARI | {"taxes": {"capital": tax}, "grid": {"a": {"points": 4001}}})[
            "aggregates.transfer"
        ]

    coarse = solve(AIYAGARI | {"task": LAFFER, "grid": {"a": {"points": 61}}})
    found, error = coarse["optimal.taxes.capital"], coarse["grid_error.optimal.taxes.capital"]
    taxes = found + np.linspace(-0.01, 0.01, 3)
    bend, slope, _ = np.polyfit(taxes, list(map(revenue, taxes)), 2)
    assert abs(-slope / (2 * bend) - found) < error < 0.03


def test_a_search_over_paths_agrees_with_a_loop_and_keeps_one_grid(monkeypatch):
    economy = AIYAGARI | {"labor": {"frisch": 0.5}, "grid": {"a": {"points": 61}}}
    inner = {"type": "transition", "changes": {"taxes.labor": 0}}
    task = {"type": "optimize", "maximize": "welfare.utilitarian_gain", "of": inner}
    seen, plain = [], trials.Trials.solve

    def watched(self, values, held, warm, **options):
        tree = plain(self, values, held, warm, **options)
        seen.append((*values.values(), tree["grids"]["a"][-1], tree["paths"]["t"][-1]))
        return tree

    monkeypatch.setattr(trials.Trials, "solve", watched)
    result = solve(economy | {"task": task | {"unknowns": {"task.of.changes.taxes.labor": [-0.1, 0.3]}}})
    found = result["optimal.task.of.changes.taxes.labor"]
    assert len({each[1:] for each in seen if abs(each[0] - found) < 0.01}) == 1
    taxes = found + np.array([-0.02, 0, 0.02])
    gains = [
        solve(economy | {"task": inner | {"changes": {"taxes.labor": x}}})[task["maximize"]] for x in taxes
    ]
    bend, slope, _ = np.polyfit(taxes, gains, 2)
    assert abs(-slope / (2 * bend) - found) < result["grid_error.optimal.task.of.changes.taxes.labor"] < 0.03
    assert abs(result["objective"] - gains[1]) < result["grid_error.objective"]


def test_a_rule_in_hank_keeps_the_jacobians_and_no_trial_depends_on_the_others(monkeypatch):
    hank = bewley.example("hank")
    task = {"type": "optimize", "unknowns": {"parameters.phi": [0.5, 4]}, "of": hank["task"]}
    spec = hank | {"task": task | {"minimize": "moments.std.Y^2 + 0.002^2*(phi - 1)^2/4"}}
    fits = counting_fits(monkeypatch)
    result = solve(spec | {"solver": {"estimate_error": False}})
    # The anchor's; and for the one indeterminate rule, a try from cold and two confirmations on another grid.
    assert len(fits) == 1 + 3 * np.isnan(result["trials.objective"]).sum() == 4
    assert result["diagnostics.iterations.trial"] > 10 and result["aggregates.Y"] == pytest.approx(
        1, abs=1e-8
    )
    with shared_through(afresh_and_backward):
        assert timeless(solve(spec | {"solver": {"estimate_error": False}})) == timeless(result)


@pytest.mark.parametrize("recalibrate", [False, True])
def test_a_calibration_is_held_or_met_again(recalibrate):
    economy = AIYAGARI | {"calibration": {"unknowns": {"rho": [0.02, 0.1]}, "targets": {"prices.r": 0.04}}}
    task = {"type": "minimum_distance", "unknowns": {"utility.gamma": [1, 6]}, "recalibrate": recalibrate}
    held = {"calibration": None, "rho": solve(economy)["calibrated.rho"]}
    truth = solve(economy | {"utility": {"type": "crra", "gamma": 3.5}} | ({} if recalibrate else held))
    result = solve(
        economy | {"task": task | {"targets": {"statistics.wealth_gini": truth["statistics.wealth_gini"]}}}
    )
    assert abs(result["estimated.utility.gamma"] - 3.5) < result["grid_error.estimated.utility.gamma"] < 0.35
    assert (abs(result["prices.r"] - 0.04) < 1e-7) == recalibrate


def test_trials_that_the_solve_at_the_optimum_does_not_confirm_are_solved_again_from_cold(monkeypatch):
    plain = study.SearchStudy._outcome

    def misled(self, key, held, warm):
        outcome = plain(self, key, held, warm)
        return outcome | {"figures": outcome["figures"] + 1 + key.point[0]} if self._is_warm else outcome

    spec = AIYAGARI | {"task": LAFFER, "grid": {"a": {"points": 61, "max": 3}}}
    right = solve(spec)["optimal.taxes.capital"]
    monkeypatch.setattr(study.SearchStudy, "_outcome", misled)
    assert solve(spec)["optimal.taxes.capital"] == pytest.approx(right, abs=2e-3)


@pytest.mark.parametrize(
    ("spec", "code", "pointer", "text"),
    [
        (least("x", LINE, "x >= -5", "x >= 3"), "no_solution", "/task/subject_to/1", "miss it by 1"),
        (least("aggregates.w", LINE), "invalid_spec", "/task/minimize", "'aggregates.v'"),
        (least("x", LINE, "x + 1"), "invalid_spec", "/task/subject_to/0", "left >= right"),
        (least("x[k]", LINE), "invalid_spec", "/task/minimize", "whole number"),
        (least("x", {f"x{k}": [0, 1] for k in range(21)}), "too_large", "/task/unknowns", "limit is 20"),
        (with_task(RULE, maximize="1"), "invalid_spec", "/task/minimize", "not both"),
        (
            with_task(RULE, minimize="responses.demand.pi[2]"),
            "invalid_spec",
            "/task/minimize",
            "task.of.times",
        ),
        (
            with_task(RULE, minimize="moments.autocorrelation.pi[1]"),
            "invalid_spec",
            "/task/minimize",
            "no entry",
        ),
        (with_task(RULE, of=RULE["task"]), "invalid_spec", "/task/of/type", "does not itself repeat"),
        (
            with_task(RULE, unknowns={"task.reversion": [1, 2]}),
            "invalid_spec",
            "/task/unknowns/task.reversion",
            "of",
        ),
        (
            with_task(RULE, unknowns={"task.of.shocks.demnd.reversion": [1, 2]}),
            "invalid_spec",
            None,
            "'demand'",
        ),
        (
            with_task(RULE, unknowns={"parameters.phi": [0, 0.9]}),
            "indeterminate",
            None,
            "no value that was tried",
        ),
        (
            with_task(MATCH, of=MATCH["task"]["of"] | {"parameter": "z"}),
            "invalid_spec",
            "/task/of/parameter",
            "'z'",
        ),
        (with_task(MATCH, of=MATCH["task"]["of"] | {"times": [0, 1]}), "invalid_spec", None, "shape (5,)"),
        (
            with_task(MATCH, errors={"responses.pi": [1, 2]}),
            "invalid_spec",
            "/task/errors/responses.pi",
            "one for",
        ),
        (
            with_task(MATCH, errors={}, covariance=[[1] * 10] * 10),
            "invalid_spec",
            "/task/covariance",
            "definite",
        ),
    ],
)
def test_a_search_that_cannot_be_done_says_why(spec, code, pointer, text):
    with pytest.raises(SolveError) as caught:
        solve(spec)
    assert caught.value.code == code and text in caught.value.detail
    assert pointer is None or caught.value.errors[0]["pointer"] == pointer


def test_a_search_ends_at_its_limit_of_trials_and_costs_more_than_its_inner_task(monkeypatch):
    monkeypatch.setattr(study, "MAX_TRIALS", 20)
    with pytest.raises(SolveError, match="after 20 trials"):
        solve(RULE)
    whole, inner = (cost_seconds(bewley.parse_spec(x)) for x in (RULE, RULE | {"task": RULE["task"]["of"]}))
    assert whole > 10 * inner
