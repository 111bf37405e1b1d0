"""Claims on a control agent: against closed forms, and against solvers that share nothing with Bewley's."""

import numpy as np
import pytest
from scipy.optimize import brentq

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
