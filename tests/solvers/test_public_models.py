"""Other people's models, stated as their users would, against answers found by other means.

Equations and parameters are the sources', taken to continuous time. "DSGE_mod" is Johannes Pfeifer's
collection, and "QuantEcon" the lectures of Sargent and Stachurski.
"""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.optimize import brentq
from scipy.stats import binom

import bewley
from tests.solvers.economies import codes


def economy(parameters, guesses, equations, stocks="", **more):
    """A spec from lines of equations. A line with `:=` is a definition."""
    lines = [line.strip() for line in equations.strip().splitlines()]
    return {
        "model": "economy",
        "parameters": parameters,
        "variables": guesses,
        "definitions": dict(line.split(" := ") for line in lines if ":=" in line),
        "equations": {f"e{n}": line for n, line in enumerate(lines) if ":=" not in line},
        "predetermined": stocks.split(),
    } | more


def path(spec, times, *shocks, **more):
    task = {"type": "transition", "times": list(times), "shocks": list(shocks)}
    return bewley.solve(spec | {"task": task | more})


def response(spec, times, name, persistence, size, form="level"):
    shock = {"parameter": f"parameters.{name}", "reversion": -np.log(persistence), "volatility": size}
    task = {"type": "aggregate_shocks", "times": list(times), "form": form}
    return bewley.solve(spec | {"task": task | shock})


def steps(name, times, levels):
    return {"parameter": f"parameters.{name}", "times": times, "path": levels}


def fading(name, initial, persistence):
    return {"parameter": f"parameters.{name}", "initial": initial, "reversion": -np.log(persistence)}


def agrees(series, truths, share=0.005):
    """Each series is within a share of the range over which its truth moves."""
    for name, truth in truths.items():
        np.testing.assert_allclose(series[name], truth, rtol=0, atol=share * np.ptp(truth), err_msg=name)


def integrate(law, start, end, initial):
    return solve_ivp(law, (start, end), initial, "DOP853", dense_output=True, rtol=1e-10, atol=1e-13).sol


def test_a_small_open_economy_keeps_its_new_debt():
    """Schmitt-Grohé and Uribe (2003), model 5, in DSGE_mod.

    The response is from eigenvectors; the path from collocation for capital, and present values.
    """
    spec = economy(
        {"alpha": 0.32, "omega": 1.455, "phi": 0.028, "r": 0.04, "rho": 0.04, "delta": 0.1, "A": 1},
        {"c": 1, "h": 1, "k": 3, "i": 0.3, "debt": 0.7442, "lam": 5, "q": 1},
        """
        y := A*k^alpha*h^(1 - alpha)
        d(debt) = r*debt - y + c + i + phi/2*(i - delta*k)^2
        d(k) = i - delta*k
        d(lam) = lam*(rho - r)
        lam = (c - h^omega/omega)^(-2)
        h^(omega - 1) = (1 - alpha)*y/h
        q = 1 + phi*(i - delta*k)
        d(q) = r*q + delta - alpha*y/k
        """,
        "k debt",
    )
    times = [0, 0.5, 1, 3, 10, 50]
    truths = {
        "c": [0.01767033, 0.01475263, 0.01192589, 0.004500342, 0.0008779118, 0.0008452088],
        "debt": [0.0, 0.01701451, 0.02042253, 4.30508e-05, -0.02088378, -0.02113022],
    }
    agrees(response(spec, times, "A", 0.42, 0.0129, "log")["responses"], truths, 1e-4)
    truths = {
        "c": [1.049956, 1.061151, 1.071637, 1.099685, 1.113611, 1.113737],
        "debt": [0.7442, 0.6784419, 0.6648741, 0.7431724, 0.8236061, 0.8245541],
    }
    agrees(path(spec, times, fading("A", 0.95, 0.42))["paths"], truths)


@pytest.mark.parametrize("lasting", [False, True])
def test_taxes_are_smoothed_over_foreseen_spending(lasting):
    """Barro (1979), in QuantEcon's "Tax Smoothing". Taxes pay the annuity value of spending."""
    r, t = 0.01, np.array([0, 10, 21, 21.5, 22, 40, 100])
    spec = economy({"r": r, "G": 1}, {"T": 1, "B": 0}, "d(T) = 0 \n d(B) = r*B + G - T", "B")
    from_21, from_22 = (np.exp(-r * np.maximum(date - t, 0)) / r for date in (21, 22))
    if lasting:
        result, cost = path(spec, t, steps("G", [21], [2]), changes={"parameters.G": 2}), from_21
    else:
        result, cost = path(spec, t, steps("G", [21, 22], [2, 1])), from_21 - from_22
    agrees(result["paths"], {"B": cost[0] - cost})
    np.testing.assert_allclose(result["paths.T"] - 1, r * cost[0], rtol=1e-3)


def test_a_foreseen_stabilisation_lowers_inflation_ahead_of_it():
    """Cagan's model, in QuantEcon's lecture cagan_ree. Inflation is discounted money growth."""
    t = np.array([0, 30, 55, 59, 60, 70])
    pi = 0.5 * (1 - np.exp(-np.maximum(60 - t, 0) / 5))
    levels = economy({"mu": 0}, {"m": 1, "p": 1}, "pi := d(p) \n d(m) = mu \n m - p = -5*d(p)", "m")
    result = path(levels, t, steps("mu", [0, 60], [0.5, 0]))
    agrees(result["paths"], {"pi": pi, "p": 1 + 0.5 * np.minimum(t, 60) + 5 * pi})
    real = economy({"mu": 0.5}, {"m": 1, "pi": 0.1}, "d(m) = (mu - pi)*m \n log(m) = -5*pi")
    agrees(path(real, t, steps("mu", [60], [0]), changes={"parameters.mu": 0})["paths"], {"pi": pi})


def test_adaptive_expectations_choose_the_low_side_of_the_laffer_curve():
    """QuantEcon's "Inflation Rate Laffer Curves with Adaptive Expectations"."""
    equations = """
        m := exp(-0.5*expected)
        d(m) + pi*m = g
        d(expected) = 0.1*(pi - expected)
        """
    spec = economy({"g": 0.35}, {"expected": [0, 10], "pi": [0, 10]}, equations, "expected")
    times, low = [0, 2, 10, 30, 100], brentq(lambda pi: pi * np.exp(-pi / 2) - 0.35, 0, 2)
    result = path(spec, times, changes={"parameters.g": 0.45})
    truth = integrate(lambda _, e: 0.1 * (0.45 * np.exp(e / 2) - e) / 0.95, 0, 100, [low])
    agrees(result["paths"], {"expected": truth(times)[0]})
    assert "multiple_equilibria" in codes(result)


def test_a_taylor_rule_leaves_prices_and_the_exchange_rate_a_unit_root():
    """Galí and Monacelli (2005), in DSGE_mod, by undetermined coefficients."""
    rho, kappa, eta, t = 0.01, 0.343, -np.log(0.9), np.array([0, 1, 4, 12, 40])
    equations = """
        e := x + a + p
        d(x) = 1.5*pi - pi - d(a)
        d(pi) = rho*pi - kappa*x
        d(p) = pi
        """
    spec = economy({"rho": rho, "kappa": kappa, "a": 0}, {"x": 0, "pi": 0, "p": 0}, equations, "p")
    a, x = np.exp(-eta * t), -eta / (eta + 0.5 * kappa / (rho + eta))
    truths = {"x": x * a, "e": (x + 1) * a + kappa * x / (rho + eta) * (1 - a) / eta}
    agrees(response(spec, t, "a", 0.9, 1)["responses"], truths, 1e-6)
    agrees(path(spec, t, fading("a", 1, 0.9))["paths"], truths)


def test_forward_guidance_moves_the_price_level_for_good():
    """Galí (2015), chapter 3, under DSGE_mod's peg. Matrix exponentials lead back from its end."""
    equations = """
        i := peg*cut + (1 - peg)*(1.5*pi + 0.125*x)
        d(x) = i - pi
        d(pi) = 0.01*pi - 0.172*x
        d(p) = pi
        """
    spec = economy({"peg": 0, "cut": 0}, {"x": 0, "pi": 0, "p": 0}, equations, "p")
    times = [0, 1, 2.5, 3, 3.5, 4, 8]
    result = path(spec, times, steps("peg", [0, 4], [1, 0]), steps("cut", [3, 4], [-0.0025, 0]))
    law = np.array([[0, -1, 0, 1], [-0.172, 0.01, 0, 0], [0, 1, 0, 0], [0, 0, 0, 0]])  # x, pi, p, i
    in_cut = [expm(law * (np.clip(t, 3, 4) - 4)) @ [0, 0, 0, -0.0025] * [1, 1, 1, 0] for t in times]
    x, pi, p, _ = np.transpose([expm(law * min(t - 3, 0)) @ v for t, v in zip(times, in_cut, strict=True)])
    agrees(result["paths"], {"x": x, "pi": pi, "p": p - p[0]})


def test_a_rule_in_output_growth_follows_the_jump():
    """Ireland (2004) after 1980, in DSGE_mod. From eigenvectors, with i - 0.396 y as the stock."""
    equations = """
        d(i) = 0.3866*pi + 0.396*d(x + omega*a) + 0.1654*x
        d(x) = i - pi + (1 - omega)*d(a)
        d(pi) = -log(0.99)*pi - 0.1*x
        """
    spec = economy({"omega": 0.0581, "a": 0}, {"x": 0, "pi": 0, "i": 0}, equations, "i")
    realized, times = spec | {"derivatives": {"e0": "realized"}}, [0, 1, 4, 12]
    truths = {
        "x": [0.002965613, 0.001837409, 0.0003485963, -9.62042e-05],
        "i": [0.001869212, 0.001859032, 0.001577834, 0.0007588688],
    }
    agrees(response(realized, times, "a", 0.9048, 0.0302)["responses"], truths, 1e-4)
    agrees(path(realized, times, fading("a", 0.0302, 0.9048))["paths"], truths)
    assert "jump_left_out" in codes(response(spec, times, "a", 0.9048, 0.0302))


def test_investment_stays_on_its_floor():
    """Guerrieri and Iacoviello (2015), in DSGE_mod. Collocation on two pieces, which meet at t = 13.34."""
    spec = economy(
        {"alpha": 0.33, "delta": -np.log(0.9), "rho": -np.log(0.96), "A": 1},
        {"k": 3, "c": 1, "i": 0.3, "lam": 0},
        """
        mu := c^(-2) - lam
        d(mu) = (rho + delta)*mu - c^(-2)*alpha*A*k^(alpha - 1)
        c + i = A*k^alpha
        d(k) = i - delta*k
        min(lam, i - 0.975*rest(i)) = 0
        """,
        "k",
    )
    truths = {
        "i": [0.346315, 0.346315, 0.346315, 0.346315, 0.3509109, 0.354716],
        "lam": [0.04341732, 0.0319607, 0.01915957, 0.005601321, 0.0, 0.0],
    }
    agrees(path(spec, [0, 2, 5, 10, 20, 40], fading("A", 0.96, 0.9))["paths"], truths)


def test_habits_and_adjustment_costs():
    """Jermann (1998), in DSGE_mod, with a habit stock whose mean lag is a quarter. From eigenvectors."""
    spec = economy(
        {"alpha": 0.36, "ik": 0.03, "h": 0.82, "a": 1 / 0.23, "rho": np.log(1.011138) - 0.005, "A": 1},
        {"c": 2, "k": 30, "invest": 1, "habit": 2, "lam": 10, "nu": -50, "q": 1},
        """
        Phi := ik/(1 - a)*((invest/k/ik)^(1 - a) - a)
        c + invest = A*k^alpha
        d(k) = (Phi - ik)*k
        d(habit) = c - habit
        lam = (c - h*habit)^(-5) + nu
        d(nu) = (rho + 1)*nu + h*(c - h*habit)^(-5)
        q*(invest/k/ik)^(-a) = 1
        d(lam*q) = lam*q*(rho + ik - Phi) - lam*(alpha*A*k^alpha - invest)/k
        """,
        "k habit",
    )
    truths = {
        "c": [0.008964743, 0.0142549, 0.02289499, 0.02611828, 0.01531904],
        "q": [0.1095385, 0.08761704, 0.0501488, 0.01925059, 0.0004820492],
    }
    agrees(response(spec, [0, 1, 4, 20, 100], "A", 0.99, 0.01, "log")["responses"], truths, 1e-4)


def test_the_fiscal_theory_under_a_peg():
    """Chase Abram's ActivePassivePolicy, with fixed surpluses. From collocation."""
    equations = """
        d(pi) = rho*pi - 0.15*x
        d(x) = 0.02 - pi - rho
        d(b) = (0.02 - pi)*b - 0.2
        """
    spec = economy({"rho": 0.02}, {"pi": 0, "x": 0, "b": 10}, equations, "b")
    truths = {
        "pi": [-0.02541922, -0.01494319, 0.001167796, 0.001449168, 2.69417e-05],
        "b": [10.0, 10.20241, 10.42201, 10.12278, 10.00225],
    }
    agrees(path(spec, [0, 1, 5, 20, 60], fading("rho", 0.01, np.exp(-0.1)))["paths"], truths)


def test_search_with_a_bargain_among_three_values():
    """Diamond, Mortensen and Pissarides, in Tomás Martinez's teaching files.

    The wage is solved out, a job's value is integrated back, and unemployment forward.
    """
    equations = """
        f := 1.355*theta^0.28
        d(u) = 0.1*(1 - u) - f*u
        0.01*W = w + 0.1*(U - W) + d(W)
        0.01*U = 0.4 + f*(W - U) + d(U)
        0.01*J = z - w - 0.1*J + d(J)
        W - U = 0.72*(W - U + J)
        0.213 = f/theta*J
        """
    spec = economy({"z": 1}, {"u": 0.1, "theta": 1, "W": 100, "U": 100, "J": 0.2, "w": 1}, equations, "u")

    def tightness(job):
        return (1.355 * job / 0.213) ** (1 / 0.72)

    def gain(t, job):
        return 0.11 * job - 0.28 * (0.6 - 0.05 * 0.878**t) + 0.72 * 0.213 * tightness(job)

    at_rest, times = brentq(lambda job: gain(np.inf, job), 0.01, 5), [0, 0.5, 2, 8, 20]
    job, start = integrate(gain, 150, 0, [at_rest]), 0.1 / (0.1 + 1.355 * tightness(at_rest) ** 0.28)
    u = integrate(lambda t, u: 0.1 * (1 - u) - 1.355 * tightness(job(t)) ** 0.28 * u, 0, 20, [start])
    truths = {"u": u(times)[0], "theta": tightness(job(times)[0])}
    agrees(path(spec, times, fading("z", 0.95, 0.878))["paths"], truths)


def test_excess_savings_trickle_up():
    """Auclert, Rognlie and Straub (2023), by a matrix exponential."""
    spending, shares, start = -np.log([0.6, 0.8, 1]), [0.47, 0.38, 0.15], {"a0": 0.6, "a1": 0.3, "a2": 0.1}
    lines = [f"d(a{n}) = {shares[n]}*(m0*a0 + m1*a1) - m{n}*a{n}" for n in range(3)]
    rates = {f"m{n}": rate for n, rate in enumerate(spending)}
    spec = economy(rates, dict.fromkeys(start, 0), "\n".join(lines), "a0 a1 a2")
    law, times = np.outer(shares, spending) - np.diag(spending), [0, 1, 4, 20, 80]
    truths = np.transpose([expm(law * t) @ list(start.values()) for t in times])
    agrees(path(spec, times, initial_values=start)["paths"], dict(zip(start, truths, strict=True)))


# The figures below are from a discrete-time solver (endogenous grid, sequence-space Jacobians), extrapolated
# from three periods and grids that shrink together. The last extrapolation moved none by over 0.1% of its peak.


def households(gamma, states, persistence, sd, **fields):
    """Savers whose income is Rouwenhorst's chain in continuous time, with a mean of 1."""
    moves = -np.log(persistence) / 2 * np.arange(1, states)
    levels = np.exp(np.linspace(-1, 1, states) * sd * np.sqrt(states - 1))
    levels /= binom.pmf(range(states), states - 1, 0.5) @ levels
    rates = np.diag(moves[::-1], 1) + np.diag(moves, -1)
    income = {"type": "poisson", "levels": levels.tolist(), "rates": rates.tolist()}
    utility = {"type": "crra", "gamma": gamma}
    return {"hh": {"model": "household", "r": "r", "utility": utility, "income": income} | fields}


def test_the_canonical_hank_s_deficit_multiplier():
    """Tutorial 1 of the NBER's 2022 workshop on heterogeneous agents, with a debt rule of our own."""
    equations = """
        hh.assets = B
        d(B) = r*B + G - T
        d(B) = G - rest(G) + log(0.9)*(B - 0.8)
        """
    spec = economy({"r": 0.03, "G": 0.2}, {"Y": 1, "B": 0.8, "T": 0.2}, equations, "B")
    spec["agents"] = households(2, 10, 0.9, 0.92, rho=0.16, w="Y - T")
    spec["calibration"] = {"unknowns": {"agents.hh.rho": [0.1, 0.3]}, "targets": {"aggregates.Y": 1}}
    truths = {"Y": [0.0240448, 0.02238156, 0.02066953, 0.0173844, 0.00986074]}
    agrees(response(spec, [0, 1, 2, 4, 10], "G", 0.8, 0.01)["responses"], truths, 0.02)


def test_a_depreciation_lowers_real_incomes_in_an_open_hank():
    """Tutorial 3 of the same workshop, with less elastic exports and the real exchange rate as the shock."""
    equations = """
        C := hh.consumption
        nfa := hh.assets - J
        1 = 0.6*pH^(-0.01) + 0.4*Q^(-0.01)
        Y = 0.6*pH^(-1.01)*C + 0.4*(pH/Q)^(-0.1)
        d(J) = r*J - (1 - 1/mu)*pH*Y
        """
    spec = economy({"r": 0.02, "mu": 1.015, "Q": 1}, {"Y": 1, "pH": 1, "J": 1}, equations)
    spec["agents"] = households(1, 7, 0.92, 0.57, rho=0.1, w="pH*Y/mu", revaluation={"a": "a*J/rest(J)"})
    spec["calibration"] = {"unknowns": {"agents.hh.rho": [0.03, 0.3]}, "targets": {"aggregates.nfa": 0}}
    truths = {
        "Y": [0.003395428, 0.002753214, 0.00221811, 0.001400659, 0.0001945028],
        "C": [-0.002185398, -0.002079088, -0.001970761, -0.001760418, -0.001220199],
    }
    agrees(response(spec, [0, 1, 2, 4, 10], "Q", 0.85, 0.01)["responses"], truths, 0.01)


def test_a_hank_in_which_households_choose_hours():
    """The one-asset HANK of the package sequence-jacobian (Auclert, Bardóczy, Rognlie and Straub)."""
    equations = """
        r := 0.005 - cut + 1.5*pi - pi
        dividends := Y*(1 - w - 30*pi^2)
        hh.assets = 5.6
        hh.labor = Y
        d(pi) = (r - d(Y)/Y)*pi - 0.1*(w - 1/1.2)
        """
    spec = economy({"cut": 0}, {"Y": 1, "w": 0.8, "pi": 0}, equations)
    hours, transfer = {"frisch": 0.5, "weight": 0.8}, "(dividends - r*5.6)*z"
    spec["agents"] = households(2, 7, 0.966, 0.5, rho=0.015, w="w", transfer=transfer, labor=hours)
    unknowns = {"agents.hh.rho": [0.006, 0.05], "agents.hh.labor.weight": [0.3, 2]}
    spec["calibration"] = {"unknowns": unknowns, "targets": {"aggregates.Y": 1, "aggregates.pi": 0}}
    truths = {
        "Y": [0.00230524, 0.001408783, 0.0008605584, 0.0003197028, 4.07646e-05],
        "pi": [0.001645847, 0.00103498, 0.0006591401, 0.0002834788, 7.80447e-05],
    }
    agrees(response(spec, [0, 1, 2, 4, 8], "cut", 0.61, 0.0025)["responses"], truths, 0.01)
