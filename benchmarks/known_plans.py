"""Planners' problems whose answers are known by other means, for the tests and for the table of honest errors.

Each function returns a spec, and a function from dates to the true paths by name.
"""

import numpy as np
from scipy.integrate import solve_bvp
from scipy.linalg import expm
from scipy.optimize import fsolve

WEDGE = "parameters.parameters.wedge"


def new_keynesian(task, *, rho=0.03, sigma=1.0, kappa=0.2, phi=1.5):
    given = {"rho": rho, "sigma": sigma, "kappa": kappa, "phi": phi}
    return {
        "model": "economy",
        "parameters": {"natural": rho, "cost": 0, "wedge": 0} | given,
        "variables": {"gap": 0, "pi": 0},
        "definitions": {"i": "rho + phi*pi + wedge"},
        "equations": {
            "euler": "d(gap) = (i - pi - natural)/sigma",
            "phillips": "d(pi) = rho*pi - kappa*gap - cost",
        },
        "task": task,
    }


def planner(loss, discount, *constraints, instruments=("wedge",)):
    paths = [name if "." in name else f"parameters.{name}" for name in instruments]
    return {"instruments": paths, "loss": loss, "discount": discount, "subject_to": list(constraints)}


def _stable_root(rho, kappa, weight):
    return (rho - np.sqrt(rho**2 + 4 * kappa**2 / weight)) / 2


def cost_push(*, is_linear=False, weight=0.1, reversion=0.8, rho=0.03, sigma=2.0, kappa=0.15):
    """Clarida, Gali and Gertler (1999) in continuous time: d(gap) = -kappa pi/weight, from a gap of 0."""
    size, shock = 0.01, {"parameter": "parameters.cost", "reversion": reversion}
    task = {"type": "transition", "shocks": [shock | {"initial": size}]}
    if is_linear:
        task = {"type": "aggregate_shocks", "form": "level", "volatility": size} | shock
    task["planner"] = planner(f"pi^2 + {weight}*gap^2", rho)
    root = _stable_root(rho, kappa, weight)
    amount = kappa / weight * size / (reversion**2 + rho * reversion - kappa**2 / weight)

    def paths(t):
        gap, rate = (
            amount * ((-reversion) ** k * np.exp(-reversion * t) - root**k * np.exp(root * t)) for k in (0, 1)
        )
        pi = -weight / kappa * rate
        return {"gap": gap, "pi": pi, "i": rho + pi + sigma * rate, WEDGE: sigma * rate - pi / 2}

    return new_keynesian(task, rho=rho, sigma=sigma, kappa=kappa), paths


def liquidity_trap(*, natural=-0.02, end=2.0, weight=0.05, rho=0.03, sigma=1.0, kappa=0.2):
    """Werning (2012), by shooting on Pontryagin's conditions. The rate is 0 until a date after the trap's `end`."""
    shock = {"parameter": "parameters.natural", "path": [natural, rho], "times": [0, end]}
    task = {
        "type": "transition",
        "shocks": [shock],
        "planner": planner(f"pi^2 + {weight}*gap^2", rho, "i >= 0"),
    }
    root = _stable_root(rho, kappa, weight)

    def at_the_bound(start, t):
        """The gap, inflation, and their multipliers, which start at 0."""
        state = np.array([*start, 0, 0, 1])
        for rate, length in ((natural, min(t, end)), (rho, max(t - end, 0))):
            motion = [
                [0, -1 / sigma, 0, 0, -rate / sigma],
                [-kappa, rho, 0, 0, 0],
                [-weight, 0, rho, kappa, 0],
                [0, -1, 1 / sigma, 0, 0],
                [0] * 5,
            ]
            state = expm(np.array(motion) * length) @ state
        return state[:4]

    def misses(unknowns):
        gap, pi, first, second = at_the_bound(unknowns[:2], unknowns[2])
        return [first, weight * gap - kappa * second, kappa * pi + weight * root * gap]

    *start, leaves = fsolve(misses, [natural, 0, 1.3 * end], xtol=1e-12)
    assert leaves > end

    def paths(t):
        gap, pi = np.transpose(
            [at_the_bound(start, min(x, leaves))[:2] * np.exp(root * max(x - leaves, 0)) for x in t]
        )
        return {"gap": gap, "pi": pi, "i": (t >= leaves) * (rho + pi + sigma * root * gap)}

    return new_keynesian(task, rho=rho, sigma=sigma, kappa=kappa), paths


def growth(*, start=0.6, tax=0.0, discount=0.05, gamma=2.0):
    """Ramsey's (1928) planner, who acts only through a wedge on saving. Capital starts at that share of its optimum."""
    alpha, delta, rho = 1 / 3, 0.08, 0.05
    best = (alpha / (discount + delta)) ** (1 / (1 - alpha))
    spec = {
        "model": "economy",
        "parameters": {"alpha": alpha, "delta": delta, "rho": rho, "gamma": gamma, "wedge": tax},
        "variables": {"K": 4, "C": 1.2},
        "equations": {
            "capital": "d(K) = K^alpha - delta*K - C",
            "euler": "d(C) = C*(alpha*K^(alpha - 1) - delta - wedge - rho)/gamma",
        },
        "predetermined": ["K"],
        "task": {
            "type": "transition",
            "initial_values": {"K": start * best},
            "planner": planner("C^(1 - gamma)/(gamma - 1)", discount),
        },
    }

    def motion(t, x):
        k, c = x
        return np.array([k**alpha - delta * k - c, c * (alpha * k ** (alpha - 1) - delta - discount) / gamma])

    dates, rest = np.linspace(0, 400, 400), np.array([[best], [best**alpha - delta * best]])
    solved = solve_bvp(
        motion,
        lambda a, b: [a[0] - start * best, b[0] - best],
        dates,
        rest + 0 * dates,
        tol=1e-9,
        max_nodes=50_000,
    )
    assert solved.success

    def paths(t):
        capital, consumption = solved.sol(np.minimum(t, 400))
        return {"K": capital, "C": consumption, WEDGE: discount - rho + 0 * t}

    return spec, paths


def tax_smoothing(*, is_linear=False, r=0.04, reversion=0.5, repay=0.2):
    """Barro (1979): after a war the tax rises at once, and for ever, by the interest on the war's cost."""
    size, shock = 0.1, {"parameter": "parameters.G", "reversion": reversion}
    task = {"type": "transition", "shocks": [shock | {"initial": 0.2 + size}]}
    if is_linear:
        task = {"type": "aggregate_shocks", "form": "level", "volatility": size} | shock
    task["planner"] = planner("(tax - rest(tax))^2" if is_linear else "tax^2", r)
    spec = {
        "model": "economy",
        "parameters": {"r": r, "G": 0.2, "repay": repay, "wedge": 0},
        "variables": {"B": 1},
        "definitions": {"tax": "0.2 + r + repay*(B - 1) + wedge"},
        "equations": {"budget": "d(B) = r*B + G - tax"},
        "predetermined": ["B"],
        "task": task,
    }
    cost = size / (r + reversion)

    def paths(t):
        debt = cost * (1 - np.exp(-reversion * t))
        return {"tax": 0.2 + r + r * cost + 0 * t, "B": 1 + debt, WEDGE: r * cost - repay * debt}

    return spec, paths
