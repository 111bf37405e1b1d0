"""Economies in their own equations, for the tests of the model `economy`."""

HOUSEHOLD = {
    "model": "household",
    "rho": 0.05,
    "r": "r",
    "w": "w",
    "utility": {"type": "crra", "gamma": 2},
    "income": {"type": "poisson", "levels": [0.5, 1.5], "rates": [[0, 0.2], [0.2, 0]]},
}
HOLDER = HOUSEHOLD | {"revaluation": {"a": "a*q/rest(q)"}}
FIRM = {
    "model": "control",
    "rho": 0.05,
    "states": {"k": {"min": 0.5, "max": 12, "drift": "i - 0.1*k", "volatility": "0.1*k"}},
    "controls": {"i": {"min": 0, "max": 5}},
    "reward": "p*k^0.4 - i - i^2/k",
    "grid": {"k": {"points": 100}},
}

CAPITAL = {
    "model": "economy",
    "parameters": {"alpha": 0.36, "delta": 0.08, "Z": 1},
    "agents": {"hh": HOUSEHOLD},
    "variables": {"K": 5},
    "definitions": {"Y": "Z*K^alpha", "r": "alpha*Y/K - delta", "w": "(1 - alpha)*Y"},
    "equations": {"assets": "hh.assets = K"},
    "checks": {"goods": "Y = hh.consumption + d(K) + delta*K"},
}
TREE = {
    "model": "economy",
    "parameters": {"D": 0.1},
    "agents": {"hh": HOLDER | {"w": 1}},
    "variables": {"q": 3},
    "definitions": {"r": "(D + d(q))/q"},
    "equations": {"assets": "hh.assets = q"},
    "checks": {"goods": "hh.consumption = 1 + D"},
}
TOBIN = {
    "model": "economy",
    "parameters": {"Z": 1, "alpha": 0.36, "delta": 0.08, "phi": 4},
    "agents": {"hh": HOLDER},
    "variables": {"K": 5, "q": 1, "r": 0.03},
    "definitions": {
        "Y": "Z*K^alpha",
        "w": "(1 - alpha)*Y",
        "x": "delta + (q - 1)/phi",
        "I": "(x + phi/2*(x - delta)^2)*K",
    },
    "equations": {
        "assets": "hh.assets = q*K",
        "capital": "d(K) = (x - delta)*K",
        "price": "r*q = alpha*Y/K - I/K + q*(x - delta) + d(q)",
    },
    "predetermined": ["K"],
    "checks": {"goods": "Y = hh.consumption + I"},
}
THREE_EQUATIONS = {
    "model": "economy",
    "parameters": {"rho": 0.03, "sigma": 2, "kappa": 0.15, "phi": 1.5, "e": 0},
    "variables": {"x": 0, "pi": 0},
    "definitions": {"i": "rho + phi*pi + e"},
    "equations": {"euler": "d(x) = (i - pi - rho)/sigma", "phillips": "d(pi) = rho*pi - kappa*x"},
}
TIMES = [0, 0.5, 2, 5]


def changed(spec, **groups):
    return spec | {name: spec.get(name, {}) | entries for name, entries in groups.items()}


def by_goods(spec):
    """With the market that Walras's law had dropped."""
    swapped = {"assets": spec["checks"]["goods"]}
    return changed(spec, equations=swapped) | {"checks": {"goods": spec["equations"]["assets"]}}


def linear(name, reversion=0.6, **fields):
    shock = {"parameter": f"parameters.{name}", "form": "level", "reversion": reversion, "volatility": 1}
    return {"task": {"type": "aggregate_shocks", "times": TIMES} | shock | fields}


def nonlinear(name, initial, reversion=0.6, **fields):
    shock = {"parameter": f"parameters.{name}", "initial": initial, "reversion": reversion}
    return {"task": {"type": "transition", "times": TIMES, "shocks": [shock]} | fields}
