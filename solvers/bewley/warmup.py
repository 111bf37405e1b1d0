"""Compiles the kernels, or loads them from numba's cache, so that the first real solve is as fast as the rest."""

import bewley
from bewley.example_specs import load_example

# The errors of these solves would need no further kernel, and take a third of the time.
_NO_ERRORS = {"solver": {"estimate_error": False}}


def warm_up() -> None:
    bewley.solve(load_example("control") | {"grid": {"k": {"points": 8}}})
    searched = load_example("control") | {"reward": "z*k^0.4 - exp(i)", "grid": {"k": {"points": 8}}}
    bewley.solve(searched)
    riskless = {"exogenous": None, "reward": "q - q^2/2", "grid": {"ore": {"points": 8}, "t": {"points": 2}}}
    bewley.solve(load_example("mine") | riskless | _NO_ERRORS)
    bewley.solve(
        load_example("life_cycle") | {"solver": {"accuracy": 1}, "life_cycle": {"length": 1, "steps": 2}}
    )
    path = {"task": {"type": "transition", "horizon": 10, "steps": 4}}
    bewley.solve(load_example("aiyagari") | {"grid": {"a": {"max": 3, "points": 60}}} | path | _NO_ERRORS)
    small = {"max": 20, "points": 8}
    two_assets = load_example("two_asset") | {"grid": {"b": small, "a": small}} | _NO_ERRORS
    shocks = [{"parameter": "w", "size": 0.01, "reversion": 1}]
    bewley.solve(two_assets | {"task": path["task"] | {"shocks": shocks}})
    bewley.solve(
        two_assets | {"task": {"type": "jacobians", "inputs": ["w"], "outputs": ["liquid"], "steps": 2}}
    )
    # Many states that seldom change are swept one by one.
    rare = {
        "type": "poisson",
        "levels": [0.8, 1.0, 1.3],
        "rates": [[0, 0.01, 0], [0.01, 0, 0.01], [0, 0.01, 0]],
    }
    bewley.solve(two_assets | {"income": rare, "labor": {"type": "separable", "frisch": 1, "weight": 1}})
    bewley.solve(load_example("household") | {"income": rare} | path)
    # On so many nodes, amounts are pooled for a Gini.
    bewley.solve(load_example("household") | {"grid": {"a": {"max": 0.1, "points": 16_000}}})
    bewley.solve(load_example("household") | {"differences": "central"})
    panel = {"task": {"type": "panel", "agents": 1, "horizon": 1}}
    bewley.solve(load_example("household") | panel)
    bewley.solve(two_assets | panel)
    noisy = {name: {"min": 0, "max": 1, "drift": 0, "volatility": 1} for name in "xys"}
    space = {"model": "control", "rho": 1, "reward": "x", "states": noisy}
    bewley.solve(space | {"grid": {name: {"points": 5} for name in noisy}} | panel | _NO_ERRORS)
    fitted = load_example("new_keynesian")
    fitted["task"] |= {"type": "estimate", "data": {"period": 1, "series": {"pi": [0]}}}
    bewley.solve(fitted)
    bewley.solve(load_example("entrepreneurs") | {"solver": {"accuracy": 1}})
    bewley.solve(load_example("dixit") | {"grid": {"log_price": {"points": 41}}} | _NO_ERRORS)
    reset = {"choose": {"new": {"min": 0, "max": 1}}, "to": {"x": "new"}, "payoff": -0.1, "rate": 1}
    plane = {name: noisy[name] for name in "xy"}
    moving = {"states": plane, "options": {"reset": reset}, "claims": {"q": {"flow": "y"}}}
    coarse = {"grid": {name: {"points": 5} for name in plane}}
    bewley.solve(space | moving | coarse | _NO_ERRORS)
