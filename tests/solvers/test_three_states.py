"""Control problems with three states, and the linear solver on three axes."""

import numpy as np
import pytest
from scipy.linalg import solve_continuous_are, solve_continuous_lyapunov

from bewley import solve
from bewley.numerics.markov.chains import Chain
from bewley.numerics.markov.many_axes import ManyAxesGenerator
from tests.solvers.economies import NO_ERRORS

REGULATOR = {
    "model": "control",
    "rho": 0.08,
    "states": {
        "x": {"min": -1.7, "max": 1.7, "drift": "u - 0.3*x + 0.2*s", "volatility": 0.35},
        "y": {"min": -1.5, "max": 1.5, "drift": "0.2*x - 0.5*y", "volatility": 0.3},
        "s": {"min": -2, "max": 2, "drift": "w - 0.4*s", "volatility": 0.45},
    },
    "controls": {"u": {"min": -6, "max": 6}, "w": {"min": -6, "max": 6}},
    "reward": "-(x^2 + (y - s)^2 + 3*u^2 + 4*w^2)/2",
}
# Each has its states, its controls and its reward.
SAVER = {"a": {"min": 0, "max": 4, "drift": "z + 0.02*a - c"}}, {"c": {"min": 0, "max": 9}}, "-1/c"
FIRM = (
    {
        "k": {"min": 0.5, "max": 4, "drift": "i - 0.1*k"},
        "x": {"min": -1, "max": 1, "drift": "-0.3*x", "volatility": 0.2},
    },
    {"i": {"min": -2, "max": 2}},
    "0.4*exp(x)*sqrt(k) - i - i^2",
)
INCOME = {"type": "poisson", "levels": [0.6, 1.4], "rates": [[0, 0.3], [0.2, 0]]}


def joined(*parts, **fields):
    """The problem that separates into these `parts`."""
    states = {name: x for part in parts for name, x in part[0].items()}
    return {
        "model": "control",
        "rho": 0.05,
        "exogenous": INCOME,
        "states": states,
        "controls": {name: x for part in parts for name, x in part[1].items()},
        "reward": " + ".join(part[2] for part in parts),
        "grid": {name: {"points": {"a": 9, "k": 8, "x": 7}[name]} for name in states},
        **fields,
    }


def test_a_regulator_meets_riccati_and_lyapunov_within_its_errors():
    drift, steering = np.array([[-0.3, 0, 0.2], [0.2, -0.5, 0], [0, 0, -0.4]]), np.eye(3)[:, [0, 2]]
    losses, costs = np.array([[1, 0, 0], [0, 1, -1], [0, -1, 1]]), np.diag([3, 4])
    noise = np.diag([0.35, 0.3, 0.45]) ** 2
    curvature = solve_continuous_are(drift - 0.04 * np.eye(3), steering, losses, costs)
    closed = drift - steering @ np.linalg.solve(costs, steering.T @ curvature)
    covariance = solve_continuous_lyapunov(closed, -noise)
    truth = {f"deviation.{name}": x for name, x in zip("xys", np.diag(covariance) ** 0.5, strict=True)}
    truth["mean_value"] = -np.trace(curvature @ (covariance + noise / 0.08)) / 2
    result = solve(REGULATOR | {"task": {"type": "panel", "agents": 2000, "horizon": 4, "step": 4}})
    for name, x in truth.items():
        assert (
            abs(result[f"statistics.{name}"] - x) < result[f"grid_error.statistics.{name}"] < 0.025 * abs(x)
        )
    drawn = np.cov([result[f"panel.{name}"][:, -1] for name in "xys"])
    assert drawn == pytest.approx(covariance, abs=4 * covariance.max() * (2 / 2000) ** 0.5)


def test_the_picture_has_slices_and_marginals():
    titles = [axes.get_title("left") for axes in solve(joined(SAVER, FIRM) | NO_ERRORS).plot().axes]
    assert "c, x = 0, z = 1.4" in titles and titles.count("Joint density") == 3


@pytest.mark.parametrize("jumps", [[], [{"rate": 0.2, "to": {"a": "a - 0.1*c"}}]])
def test_a_problem_that_separates_is_the_sum_of_its_parts(jumps):
    whole = solve(joined(FIRM, SAVER, jumps=jumps) | NO_ERRORS)
    firm, saver = solve(joined(FIRM) | NO_ERRORS), solve(joined(SAVER, jumps=jumps) | NO_ERRORS)
    assert whole["value"] == pytest.approx(firm["value"][:, :, None] + saver["value"], abs=1e-6)
    mass = firm["distribution.mass"].sum(axis=-1)[..., None, None] * saver["distribution.mass"]
    assert whole["distribution.mass"] == pytest.approx(mass, abs=1e-6)


@pytest.mark.parametrize(
    "task",
    [
        {"type": "transition", "changes": {"parameters.demand": 1.1}, "horizon": 40, "steps": 8},
        {
            "type": "aggregate_shocks",
            "times": [0, 1, 5],
            "shocks": {"demand": {"parameter": "parameters.demand", "reversion": 0.5, "volatility": 0.01}},
        },
    ],
)
def test_a_state_that_is_apart_changes_nothing_in_an_economy(task):
    firm = *FIRM[:2], "p*" + FIRM[2]

    def prices(*parts):
        agent = joined(*parts, means={"output": "exp(x)*sqrt(k)"})
        economy = {"model": "economy", "parameters": {"demand": 1}, "agents": {"firms": agent}}
        economy |= {"variables": {"p": 1}, "equations": {"goods": "p*firms.output = 1.2*demand"}}
        result = solve(economy | {"task": task} | NO_ERRORS)
        return result["paths.p" if "changes" in task else "responses.demand.p"]

    assert prices(firm, SAVER) == pytest.approx(prices(firm), rel=1e-4, abs=1e-7)


@pytest.mark.parametrize("noisy", [3, 1, 0])
def test_the_solver_on_three_axes_agrees_with_direct_factors(noisy):
    random, shape = np.random.default_rng(noisy), (7, 6, 5, 3)
    drifts = random.normal(size=(3, *shape))
    rates = np.maximum(np.stack([-drifts, drifts], axis=1), 0)
    rates[:noisy] += 5
    for axis, (down, up) in enumerate(rates):
        down.swapaxes(0, axis)[0] = up.swapaxes(0, axis)[-1] = 0
    chain = Chain(np.arange(3.0), random.random((3, 3)) * (1 - np.eye(3)))
    away = 1e40 * (random.random(shape) < 0.1)
    generator = ManyAxesGenerator(rates.reshape(6, *shape), chain, away=away)
    own, direct, right = generator.factorise(0.05), generator.direct(0.05), random.random(shape)
    assert own.solve((1 + away) * right) == pytest.approx(direct.solve((1 + away) * right), rel=1e-7)
    assert own.solve_transposed(right) == pytest.approx(direct.solve_transposed(right), rel=1e-7, abs=0)
    mass = ManyAxesGenerator(generator.rates, chain).long_run(right, 0.05)
    assert mass.sum() == pytest.approx(1) and np.abs(generator.inflow(mass)).sum() < 1e-9
