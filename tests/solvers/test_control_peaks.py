"""The best of several controls, where kinks, cliffs and fixed costs tie them together."""

import numpy as np
import pytest
from scipy.optimize import minimize

from bewley import solve
from tests.solvers.control_problems import stated
from tests.solvers.economies import NO_ERRORS

UNIT = 1 / np.sqrt(5)


def chosen(reward, names, low=0, high=10, points=5):
    """The controls by node, where they do not move the state."""
    spec = stated(
        reward, {"x": (1, 2, "1.5 - x")}, dict.fromkeys(names, (low, high)), grid={"x": {"points": points}}
    )
    result = solve(spec | NO_ERRORS)
    return np.transpose([result[f"policies.{name}"] for name in names])


@pytest.mark.parametrize(
    ("reward", "best", "box"),
    [
        ("2*min(a, b)^0.5 - 0.5*a - 0.5*b", [1, 1], (0, 10)),
        ("2*min(a, 2*b)^0.5 - 0.5*a - b", [1, 0.5], (0, 1000)),
        ("2*min(a, 2*b, 3*c, d/2)^0.5 - 0.2*a - 0.6*b - 0.9*c - 0.1*d", [1, 1 / 2, 1 / 3, 2], (0, 10)),
        ("2*where(a < b, a, b)^0.5 - 0.5*a - 0.5*b", [1, 1], (0, 10)),
        ("2*(0.5*a^-300 + 0.5*b^-300)^(-0.5/300) - 0.5*a - 0.5*b", [1, 1], (0, 10)),
        ("2*min(a^2, b)^0.25 - a/2 - b/4", [1, 1], (0, 10)),
        ("4*min(sqrt(a*b), c)^0.5 - 0.5*a - 0.5*b - c", [1, 1, 1], (0, 10)),
        ("4*a^0.25*b^0.25 - a - b", [1, 1], (0, 500)),
        ("-(a - 1)^2 - (b - 2)^2 - 5*abs(a - b)", [1.5, 1.5], (0, 10)),
        ("-(a - 1)^2 - (b - 2)^2 - 5*sqrt((a - b)^2)", [1.5, 1.5], (0, 10)),
        ("-(1 - a)^2 - 10*abs(b - a^2)", [1, 1], (-2, 3)),
        ("-max(abs(a - 1), abs(b - 2), abs(a + b - c - 1)) - 0.1*(c - 2)^2", [1, 2, 2], (0, 10)),
        ("a + 2*b - 1000*max(0, a^2 + b^2 - 1)", [UNIT, 2 * UNIT], (0, 10)),
        ("where(a^2 + b^2 <= 1, a + 2*b, -100)", [UNIT, 2 * UNIT], (0, 10)),
        ("log(a) + 2*log(b) + 0*sqrt(3 - a - b)", [1, 2], (0, 10)),
        ("log(a) + 2*log(b) + 3*log(c) - 100*(a + b + c > 6)", [1, 2, 3], (0, 10)),
        ("-(a - 0.5)^2 - 4*(b - a - 1.3)^2 - 0.3*(a != 0)", [0, 1.3], (-10, 10)),
        ("-(a - 0.5)^2 - 4*(b - a - 1.3)^2 - 0.2*(a > 0)", [0.5, 1.8], (0, 10)),
        ("max(-(a - 9)^2/50, 1 - 4*(a - 1)^2)", [1], (0, 100)),
    ],
)
def test_the_peak_is_the_closed_form_s(reward, best, box):
    np.testing.assert_allclose(chosen(reward, "abcd"[: len(best)], *box), [best] * 5, atol=1e-5)


@pytest.mark.parametrize("seed", range(12))
def test_a_random_concave_reward_with_kinks_agrees_with_a_constrained_optimiser(seed):
    """The least of three quadratics, less a quadratic cost. SLSQP maximises a bound that lies below all three."""
    random, names = np.random.default_rng(seed), "abcd"[: 2 + seed % 3]
    slopes, bends = (
        random.normal(0, 2, (3, len(names))).round(2),
        random.uniform(0, 0.3, (3, len(names))).round(2),
    )
    shifts, centre = random.normal(size=3).round(2), random.uniform(-1, 3, len(names)).round(2)
    branches = [
        f"{shift}*x" + "".join(f" + {p}*{u} - {q}*{u}^2" for p, q, u in zip(own, bend, names, strict=True))
        for shift, own, bend in zip(shifts, slopes, bends, strict=True)
    ]
    cost = "".join(f" - 0.2*({u} - {x})^2" for u, x in zip(names, centre, strict=True))
    for x, found in zip(
        np.linspace(1, 2, 5), chosen(f"min({', '.join(branches)}){cost}", names, -1, 4), strict=True
    ):
        best = minimize(
            lambda y: 0.2 * ((y[1:] - centre) ** 2).sum() - y[0],
            np.zeros(len(names) + 1),
            method="SLSQP",
            bounds=[(None, None)] + [(-1, 4)] * len(names),
            constraints={
                "type": "ineq",
                "fun": lambda y, x=x: shifts * x + slopes @ y[1:] - bends @ y[1:] ** 2 - y[0],
            },
            tol=1e-13,
        )
        np.testing.assert_allclose(found, best.x[1:], atol=1e-4)


def test_the_higher_of_two_peaks_is_taken_at_every_node_though_both_lie_between_two_samples():
    found = chosen("max(1.525 - (a - 4)^2, x - (a - 1)^2)", "a", high=200, points=21)
    np.testing.assert_allclose(found[:, 0], np.where(np.linspace(1, 2, 21) > 1.525, 1, 4))


def test_a_missed_peak_is_found_before_a_horizon_too():
    reward = "max(-(u - 9)^2/50, 1 - 4*(u - 1)^2)"
    grid = {"x": {"points": 5}, "t": {"points": 3}}
    result = solve(
        stated(reward, {"x": (0, 1, "0.5 - x")}, {"u": (0, 100)}, horizon=1, grid=grid) | NO_ERRORS
    )
    np.testing.assert_allclose(result["policies.u"], 1)
