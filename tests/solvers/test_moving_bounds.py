"""Bounds of a `control` state that move along a path."""

INCOME = {"type": "poisson", "levels": [0.6, 1.4], "rates": [[0, 0.5], [0.5, 0]]}
GRID = {"a": {"points": 121, "power": 1}}
HOUSEHOLD = {
    "model": "household",
    "rho": 0.05,
    "r": "r",
    "utility": {"type": "crra", "gamma": 2},
    "income": INCOME,
    "borrowing_limit": "-limit",
    "grid": {"a": GRID["a"] | {"max": 10}},
    "means": {"wealth": "a", "spending": "consumption"},
}
CONTROL = {
    "model": "control",
    "rho": 0.05,
    "exogenous": INCOME,
    "states": {"a": {"min": "-limit", "max": 10, "drift": "z + r*a - c"}},
    "controls": {"c": {"min": 0, "max": 20}},
    "reward": "-1/c",
    "grid": GRID,
    "means": {"wealth": "a", "spending": "c"},
}


def crunch(agent, reversion=0.3):
    """Bonds are in fixed supply while the limit tightens from 1.5 to 1.2."""
    shocks = [{"parameter": "parameters.limit", "initial": 1.5, "reversion": reversion}]
    return {
        "model": "economy",
        "parameters": {"limit": 1.5},
        "agents": {"hh": agent},
        "variables": {"r": 0.02},
        "definitions": {"C": "hh.spending"},
        "equations": {"bonds": "hh.wealth = 0.5"},
        "solver": {"estimate_error": False},
        "task": {
            "type": "transition",
            "changes": {"parameters.limit": 1.2},
            "shocks": shocks,
            "times": [0.5, 1, 2, 5, 10],
        },
    }
