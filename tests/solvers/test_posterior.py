"""Posteriors and marginal likelihoods against quadrature of likelihoods that are known in closed form."""

import math
from itertools import pairwise

import numpy as np
import pytest
from scipy import stats

from bewley import solve
from bewley.errors import SolveError
from bewley.example_specs import load_example
from bewley.models.cost import cost_seconds
from bewley.models.validation import parse_spec
from bewley.numerics.sampling.diagnostics import log_integral
from bewley.specs.priors import Prior
from bewley.studies.estimate.priors import Priors
from bewley.studies.estimate.structural_model import StructuralModel
from tests.solvers.economies import codes, refusal

VOLATILITY, REVERSION = "task.shocks.z.volatility", "task.shocks.z.reversion"
SERIES = [0.31, 0.52, 0.08, -0.44, -0.21, 0.35, 0.77, 0.48, -0.12, -0.63, -0.35, 0.1]


def prior(kind, mean, sd):
    return {"type": kind, "mean": mean, "sd": sd}


def uniform(low, high):
    return {"type": "uniform", "low": low, "high": high}


def economy(priors, model=None, **task):
    shock = {"parameter": "parameters.z", "form": "level", "reversion": 0.7, "volatility": 0.5}
    task = {"type": "estimate", "shocks": {"z": shock}, "priors": priors, "draws": 800, "chains": 4} | task
    return {
        "model": "economy",
        "parameters": {"z": 0, "k": 1},
        "task": task | {"data": {"period": 1, "series": {"x": SERIES}}},
    } | (model or {"definitions": {"x": "z"}})


def likelihood(reversion=0.7, volatility=0.5):
    """An autoregression's, from its ergodic distribution."""
    persistence, spread = np.exp(-reversion), volatility / np.sqrt(2 * reversion)
    found = stats.norm.pdf(SERIES[0], 0, spread)
    for last, now in pairwise(SERIES):
        found = found * stats.norm.pdf(now, persistence * last, spread * np.sqrt(1 - persistence**2))
    return found


def midpoints(low, high, count=4000):
    return low + (np.arange(count) + 0.5) * (high - low) / count, (high - low) / count


def assert_posterior(result, axes, density, cell):
    """Within four of the result's own simulation errors, which must themselves be small."""
    errors, weights = result["simulation_error"], density / density.sum()
    error = errors["log_marginal_likelihood"]
    assert abs(result["log_marginal_likelihood"] - math.log(density.sum() * cell)) < 4 * error < 0.25
    for path, values in axes.items():
        mean = (weights * values).sum()
        sd, error = (
            np.sqrt((weights * (values - mean) ** 2).sum()),
            result[f"simulation_error.posterior.mean.{path}"],
        )
        assert abs(result[f"posterior.mean.{path}"] - mean) < 4 * error < 0.4 * sd
        assert result[f"posterior.sd.{path}"] == pytest.approx(sd, rel=0.2)
        below = [weights[values + 0 * weights < x].sum() for x in result[f"posterior.quantiles.{path}"]]
        assert below == pytest.approx([0.05, 0.5, 0.95], abs=0.09)
    assert "chains_not_mixed" not in codes(result)


@pytest.mark.parametrize(
    "given",
    [prior(kind, 0.3, 0.1) for kind in ("normal", "lognormal", "gamma", "inverse_gamma", "beta")]
    + [uniform(0.1, 0.5)],
)
def test_a_prior_has_its_mean_and_sd_in_the_coordinates_of_the_chains(given):
    priors, (points, step) = Priors({"k": Prior(**given)}, ()), midpoints(-20, 20, 20_000)
    values, heights = priors.bounded(points[:, None])
    weights, values = np.exp(heights) * step, values[:, 0]
    moments = weights.sum(), weights @ values, np.sqrt(weights @ (values - 0.3) ** 2)
    assert moments == pytest.approx((1, 0.3, given.get("sd", 0.4 / 12**0.5)), rel=1e-6)


def test_two_correlated_unknowns_have_their_posterior_and_its_mode():
    result = solve(economy({REVERSION: prior("gamma", 1, 0.5), VOLATILITY: prior("inverse_gamma", 0.4, 0.2)}))
    (rates, wide), (sizes, high) = midpoints(0, 6, 600), midpoints(0, 2.5, 600)
    rates = rates[:, None]
    density = (
        likelihood(rates, sizes)
        * rates**3
        * np.exp(-4 * rates)
        * 4**4
        / 6
        * sizes**-7
        * np.exp(-2 / sizes)
        * 64
        / 120
    )
    assert_posterior(result, {REVERSION: rates, VOLATILITY: sizes}, density, wide * high)
    row, column = np.unravel_index(density.argmax(), density.shape)
    assert result[f"estimated.{REVERSION}"] == pytest.approx(rates[row, 0], abs=2 * wide)
    assert result[f"estimated.{VOLATILITY}"] == pytest.approx(sizes[column], abs=2 * high)
    mode = result[f"estimated.{REVERSION}"], result[f"estimated.{VOLATILITY}"]
    assert result["log_likelihood"] == pytest.approx(math.log(likelihood(*mode)))


@pytest.mark.parametrize(
    ("given", "density"),
    [(uniform(0.1, 0.45), stats.uniform(0.1, 0.35)), (prior("normal", 0.1, 0.4), stats.norm(0.1, 0.4))],
)
def test_a_mode_at_an_end_and_a_prior_that_reaches_below_zero(given, density):
    result, (sizes, step) = solve(economy({VOLATILITY: given})), midpoints(0, 2)
    assert_posterior(result, {VOLATILITY: sizes}, likelihood(volatility=sizes) * density.pdf(sizes), step)
    assert ("estimate_at_edge" in codes(result)) == (given["type"] == "uniform")


def test_a_prior_is_not_rescaled_for_values_with_many_paths():
    model = {
        "variables": {"x": 0},
        "equations": {"price": "d(x) = k*x - z"},
    }  # x = z/(k + reversion), if k > 0
    result, (k, step) = solve(economy({"parameters.k": prior("normal", 0, 0.5)}, model)), midpoints(0, 3)
    density = likelihood(volatility=0.5 / (k + 0.7)) * stats.norm.pdf(k, 0, 0.5)
    assert_posterior(result, {"parameters.k": k}, density, step)
    assert result["posterior.draws.parameters.k"].min() > 0


def test_chains_cross_between_two_peaks_in_proportion():
    spec = economy({"parameters.k": prior("normal", 0.3, 1)}, {"definitions": {"x": "k*z"}})
    result, (k, step) = solve(spec), midpoints(-5, 5)
    assert_posterior(
        result, {"parameters.k": k}, likelihood(volatility=0.5 * abs(k)) * stats.norm.pdf(k, 0.3), step
    )
    assert "several_maxima" in codes(result)


def test_the_bridge_s_error_is_its_spread_over_samples():
    random, gaps = np.random.default_rng(0), []

    def ratio(x):
        return 3 + stats.norm.logpdf(x) - stats.norm.logpdf(x, 1, 1.5)

    for _ in range(150):
        level, error = log_integral(ratio(random.normal(size=(4, 100))), ratio(random.normal(1, 1.5, 300)))
        gaps.append((level - 3) / error)
    assert abs(np.mean(gaps)) < 0.3 and np.std(gaps) == pytest.approx(1, abs=0.2)


@pytest.fixture(scope="module")
def short():
    return solve(economy({VOLATILITY: uniform(0.1, 2)}, draws=60, forecast=2))


def test_short_chains_warn_and_a_seed_fixes_them(short):
    assert "chains_not_mixed" in codes(short)
    draws = [
        solve(economy({VOLATILITY: uniform(0.1, 2)}, draws=60, seed=k))[f"posterior.draws.{VOLATILITY}"]
        for k in (0, 1)
    ]
    assert (draws[0] == short[f"posterior.draws.{VOLATILITY}"]).all() and (draws[0] != draws[1]).all()


def test_draws_have_the_axes_that_arviz_reads_and_each_group_has_its_table(short):
    from arviz_stats.base import array_stats

    draws = short.to_xarray()[f"posterior.draws.{VOLATILITY}"]
    assert dict(draws.sizes) == {"chain": 4, "draw": 15}
    table = short.to_pandas()
    assert table.loc[VOLATILITY, "r_hat"] == array_stats.rhat(draws.values)
    assert table.loc[VOLATILITY, "50%"] == pytest.approx(float(draws.median()))
    assert short.to_pandas("posterior.draws").shape == (60, 1)
    assert short.to_pandas("history")["z.x"].tolist() == pytest.approx(SERIES)
    assert short.to_pandas("forecast").index.tolist() == [12, 13]
    assert all(word in str(short) for word in ("effective draws", "log_marginal_likelihood", "2 ahead"))
    assert [axes.get_title("left") for axes in short.plot().axes] == ["z.volatility", "x", "Forecast of x"]


def test_with_no_draws_a_uniform_prior_s_mode_is_the_maximum_of_the_likelihood():
    result = solve(economy({VOLATILITY: uniform(0.1, 2)}, draws=0))
    sizes, _ = midpoints(0.1, 2)
    assert result[f"estimated.{VOLATILITY}"] == pytest.approx(
        sizes[likelihood(volatility=sizes).argmax()], abs=1e-3
    )
    assert "posterior" not in result


def test_values_at_which_the_solve_fails_are_warned_of(monkeypatch):
    motion = StructuralModel.motion

    def failing(self, values, reversions):
        if reversions[0] > 1.3:
            raise SolveError("not_converged", "stuck.")
        return motion(self, values, reversions)

    monkeypatch.setattr(StructuralModel, "motion", failing)
    result = solve(economy({REVERSION: prior("gamma", 1, 0.5)}, draws=200))
    assert any(
        note["code"] == "draws_not_solved" and "stuck" in note["message"] for note in result["warnings"]
    )


def test_the_cost_grows_with_the_draws():
    spec = load_example("posterior")
    few, many = (
        cost_seconds(parse_spec(spec | {"task": spec["task"] | {"draws": n}})) for n in (2000, 200_000)
    )
    assert many > 10 * few


@pytest.mark.parametrize(
    ("priors", "task", "cause"),
    [
        ({VOLATILITY: prior("beta", 0.5, 0.6)}, {}, "volatility.sd: with this mean, it must be below 0.5"),
        ({VOLATILITY: prior("gamma", -1, 1)}, {}, "volatility.mean: must lie above 0"),
        ({VOLATILITY: prior("uniform", 1, 1)}, {}, "takes 'low' and 'high'"),
        ({VOLATILITY: uniform(2, 1)}, {}, "volatility.high: must be above 'low'"),
        ({VOLATILITY: uniform(-1, 1)}, {}, "must stay above 0"),
        ({"parameters.kk": uniform(0, 1)}, {}, "task.priors.parameters.kk"),
        ({"task.shocks.z.size": uniform(0, 1)}, {}, "the task has no such number"),
        ({VOLATILITY: uniform(0, 1)}, {"unknowns": {REVERSION: [1, 2]}}, "take the place of 'unknowns'"),
        ({}, {}, "task.draws: are draws of a posterior"),
        ({VOLATILITY: uniform(0, 1)}, {"draws": 10}, "4 chains need at least 40 draws"),
        ({VOLATILITY: uniform(0, 1)}, {"draws": 10**7}, "task.draws"),
    ],
)
def test_a_fault_in_the_priors_is_named(priors, task, cause):
    assert cause in str(refusal(economy(priors, **task)))
