"""Claims on a control agent: against closed forms, and against solvers that share nothing with Bewley's."""

import numpy as np
import pytest
from scipy.interpolate import CubicSpline
from scipy.linalg import solve_banded
from scipy.optimize import brentq, newton

import bewley

FIRM = {
    "r": 0.05,
    "payout": 0.06,
    "sigma": 0.25,
    "tax": 0.25,
    "loss": 0.4,
    "coupon": 0.035,
    "face": 0.55,
    "m": 0.2,
}
SALE = 0.08
LELAND = {
    "model": "control",
    "rho": "r",
    "parameters": FIRM,
    "states": {"x": {"min": -2, "max": 6, "drift": "r - payout - sigma^2/2", "volatility": "sigma"}},
    "reward": "payout*exp(x) - (1 - tax)*coupon + m*(debt - face)",
    "options": {"default": {"exit": True}},
    "jumps": [{"name": "sale", "rate": SALE, "exit": True, "payoff": "exp(x) - face"}],
    "claims": {
        "debt": {
            "flow": "coupon + m*face",
            "discount": "r + m",
            "on": {"default": "(1 - loss)*exp(x)", "sale": "face"},
        }
    },
    "entry": {"at": {"x": 0}},
}
# After Nuño and Thomas (2015), without inflation.
SOVEREIGN = {
    "model": "control",
    "rho": 0.1,
    "parameters": {"r": 0.04, "coupon": 0.04, "m": 0.2, "sigma": 0.12, "loss": 0.15, "keep": 0.6},
    "regimes": ["market", "excluded"],
    "states": {
        "b": {
            "min": 0,
            "max": 2,
            "drift": "market*((c + (coupon + m)*b - 1)/q - (m + 0.01)*b)",
            "volatility": "market*sigma*b",
        }
    },
    "controls": {"c": {"min": 0.01, "max": "where(b < 1.6, 5, 0.5)"}},
    "reward": "where(market, log(c), log(1 - loss))",
    "options": {"default": {"when": "market", "to": {"regime": "excluded", "b": "keep*b"}}},
    "jumps": [{"name": "access", "when": "excluded", "rate": 0.2, "to": {"regime": "market"}}],
    "claims": {
        "q": {"flow": "market*(coupon + m)", "discount": "r + market*m", "on": {"default": "keep*after(q)"}}
    },
    "means": {"debt": "market*b", "price": "market*q"},
}


def leland(r, payout, sigma, tax, loss, coupon, face, m):
    """Leland (1998): equity and debt at assets of 1, log assets at default, and the power of a hitting time."""
    drift = r - payout - sigma**2 / 2

    def power(discount):
        return (drift + np.sqrt(drift**2 + 2 * sigma**2 * (discount + SALE))) / sigma**2

    safe, shield = (coupon + (m + SALE) * face) / (r + m + SALE), tax * coupon / (r + SALE)

    def claims(assets, low):
        debt = safe + ((1 - loss) * low - safe) * (assets / low) ** -power(r + m)
        return assets + shield - (shield + loss * low) * (assets / low) ** -power(r) - debt, debt

    low = brentq(lambda low: claims(low * (1 + 1e-7), low)[0] - claims(low * (1 - 1e-7), low)[0], 0.1, 1)
    return *claims(1.0, low), np.log(low), power


def test_debt_that_is_rolled_over_has_lelands_price():
    found = bewley.solve(LELAND)["aggregates"]
    equity, debt, low, power = leland(**FIRM)
    fails = np.exp(low * power(0))
    assert found["entry_value"] == pytest.approx(equity, rel=2e-4)
    assert found["entry_debt"] == pytest.approx(debt, rel=2e-4)
    assert found["default"] == pytest.approx(SALE * fails / (1 - fails), rel=2e-3)


def test_claims_that_the_agent_does_not_read_may_read_each_other():
    claims = {
        "spread": {"flow": "(r + m)*fails", "discount": "r + m"},
        "fails": {"discount": 0, "on": {"default": 1}},
        "bond": {"flow": "coupon", "on": {"default": "(1 - loss)*exp(x)", "sale": "face"}},
        "life": {"flow": 1, "discount": 0},
    }
    spec = LELAND | {"claims": claims, "reward": "payout*exp(x) - (1 - tax)*coupon"}
    spec["options"] = {"default": {"exit": True, "totals": {"lost": "face - bond"}}}
    found = bewley.solve(spec)["aggregates"]
    _, debt, low, power = leland(**FIRM | {"m": 0})
    fails, m = np.exp(low * power(0)), FIRM["r"] + FIRM["m"]
    assert found["entry_bond"] == pytest.approx(debt, rel=2e-4)
    assert found["entry_fails"] == pytest.approx(fails, rel=2e-3)
    assert found["entry_spread"] == pytest.approx(fails - np.exp(low * power(m)), rel=2e-3)
    assert found["entry_life"] * found["entry"] == pytest.approx(1, rel=1e-4)
    assert found["lost"] == pytest.approx(found["default"] * (0.55 - 0.6 * np.exp(low)), rel=2e-3)


def test_sovereign_debt_is_priced_as_in_the_limit_of_long_horizons():
    """The figures are from Chebyshev collocation up to the threshold. A price of 0 solves the equations too."""
    found = bewley.solve(SOVEREIGN)["aggregates"]
    expected = {"default": 0.0271521, "excluded": 0.135761, "debt": 0.807969, "price": 0.809531}
    assert {name: found[name] for name in expected} == pytest.approx(expected, rel=2e-3)


TIMES = [0, 0.5, 1, 2, 4]


def front_fixing(sigmas, steps=240, end=12.0):
    """Equity and debt at x = 0 and the `TIMES`, by BDF2 on nodes that move with the threshold, where equity is flat."""
    r, payout, _, tax, loss, coupon, face, m = FIRM.values()
    (y, h), dt = np.linspace(0, 6, 601, retstep=True), end / steps

    def solved(low, sigma, weight, past):
        """Less assets, equity is bounded, so both are level at the top."""
        drift = r - payout - sigma**2 / 2 + weight * low - past[0]
        bands = np.outer(
            [-(sigma**2) / h - drift, 2 * sigma**2 / h, drift - sigma**2 / h], np.ones(len(y))
        ) / (2 * h)
        bands[2, -2] += bands[0, -1]
        bands[0, 1] = 0

        def present(flow, discount, first):
            matrix = bands + np.outer([0, discount + SALE + weight, 0], np.ones(len(y)))
            matrix[1, 0] = 1
            return solve_banded((1, 1), matrix, np.append(first, flow[1:]))

        debt = present(coupon + (m + SALE) * face + past[2], r + m, (1 - loss) * np.exp(low))
        return (
            low,
            present(m * (debt - face) - (1 - tax) * coupon - SALE * face + past[1], r, -np.exp(low)),
            debt,
        )

    def date(sigma, weight, past, low):
        def slope(low):
            return np.exp(low) + solved(low, sigma, weight, past)[1][:3] @ [-1.5, 2, -0.5] / h

        return solved(newton(slope, low), sigma, weight, past)

    dates = [date(sigmas(end), 0, [0, 0 * y, 0 * y], -0.8)] * 2
    for t in end - dt * np.arange(1, steps + 1):
        past = [(2 * last - before / 2) / dt for last, before in zip(dates[-1], dates[-2], strict=True)]
        dates.append(date(sigmas(t), 1.5 / dt, past, dates[-1][0]))
    wanted = (dates[-1 - round(t / dt)] for t in TIMES)
    return np.array([CubicSpline(low + y, [1 + rest, debt], axis=1)(0) for low, rest, debt in wanted]).T


def market(agent, parameter, task, **read):
    """An economy of one agent, one of whose parameters is its own."""
    own = dict(agent["parameters"])
    return {
        "model": "economy",
        "parameters": {parameter: own.pop(parameter)},
        "agents": {"issuer": agent | {"parameters": own}},
        "variables": dict.fromkeys(read, 0.5),
        "equations": {f"{name}_is": f"{name} = issuer.{output}" for name, output in read.items()},
        "task": task | {"times": TIMES},
    }


def on_grid(agent, points):
    (name, state), *_ = agent["states"].items()
    return agent | {"states": {name: state | {"differences": "central"}}, "grid": {name: {"points": points}}}


def solved(spec):
    return bewley.solve(spec | {"solver": {"estimate_error": False}})


def fading(parameter, level, size, **task):
    shock = {"parameter": f"parameters.{parameter}", "path": f"{level} + {size}*exp(-0.7*t)"}
    return {"type": "transition", "shocks": [shock], **task}


def to_first_order(parameter, reversion=0.7):
    shock = {"parameter": f"parameters.{parameter}", "form": "level", "reversion": reversion, "volatility": 1}
    return {"type": "aggregate_shocks", **shock}


def test_debt_and_equity_follow_a_spell_of_high_volatility():
    task = fading("sigma", 0.25, 0.1, horizon=10, steps=40)
    paths = solved(market(on_grid(LELAND, 301), "sigma", task, E="entry_value", D="entry_debt"))["paths"]
    expected = front_fixing(lambda t: 0.25 + 0.1 * np.exp(-0.7 * t))
    np.testing.assert_allclose([paths["E"], paths["D"]], expected, atol=3e-4)


def test_debt_and_equity_respond_to_volatility_to_first_order():
    economy = market(on_grid(LELAND, 801), "sigma", to_first_order("sigma"), E="entry_value", D="entry_debt")
    found = solved(economy)["responses"]
    high, low = (front_fixing(lambda t, x=x: 0.25 + x * np.exp(-0.7 * t), 120) for x in (1e-3, -1e-3))
    np.testing.assert_allclose([found["E"], found["D"]], (high - low) / 2e-3, rtol=0.015)


def test_sovereign_prices_respond_to_the_world_rate_as_to_a_small_shock():
    agent, read = on_grid(SOVEREIGN, 100), {"P": "q", "B": "debt"}
    linear = solved(market(agent, "r", to_first_order("r"), **read))["responses"]
    small = solved(market(agent, "r", fading("r", 0.04, 1e-4, horizon=8, steps=24), **read))["deviations"]
    for name in read:
        # At t = 0 itself, a step in time cannot follow those who default at once.
        found, expected = small[name][1:] / 1e-4, linear[name][1:]
        np.testing.assert_allclose(found, expected, atol=0.05 * np.abs(expected).max())


def with_runs(rate):
    """A perpetuity whose issuer fails at a `rate` that reads its price."""
    return {
        "model": "control",
        "rho": 0.05,
        "parameters": {"hazard": 0.01},
        "states": {"x": {"min": 0, "max": 1, "drift": 0, "volatility": 0.1}},
        "grid": {"x": {"points": 11}},
        "reward": "x",
        "jumps": [{"rate": rate, "exit": True}],
        "entry": {"at": {"x": 0.5}},
        "claims": {"q": {"flow": 0.05}},
    }


def test_a_sweep_does_not_stay_in_a_run_once_it_need_not_happen():
    task = {"type": "sweep", "parameter": "parameters.hazard", "values": [0.2, 0.01]}
    found = solved(with_runs("where(q < 0.5, 4.95, hazard)") | {"task": task})
    np.testing.assert_allclose(found["sweep"]["aggregates"]["q"], [0.01, 0.05 / 0.06])


def test_claims_that_cycle_are_refused():
    with pytest.raises(bewley.SolveError, match="cycle even at the shortest step") as caught:
        solved(with_runs("where(q < 0.5, hazard, 1)"))
    assert caught.value.code == "not_converged"


@pytest.mark.parametrize("discount", [0, -0.02])
def test_a_claim_that_pays_for_ever_needs_discounting(discount):
    with pytest.raises(bewley.SolveError, match=r"claims\.q: has no finite value"):
        solved(with_runs(0) | {"claims": {"q": {"flow": 1, "discount": discount}}})
