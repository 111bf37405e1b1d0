"""The dates of a path share what has not moved, which must never show."""

import numpy as np
import pytest

from bewley.blocks.block import BlockState
from bewley.blocks.registry import block_of
from bewley.numerics.grids.values import exact
from bewley.specs.control import ControlSpec

PARAMETERS = ("gain", "noise", "most", "edge", "cost", "fee", "hazard", "spread", "target")
FIRM = {
    "model": "control",
    "rho": 0.1,
    "parameters": dict.fromkeys(PARAMETERS, 1.0),
    "states": {"x": {"min": 0, "max": 4, "drift": "u - 0.5", "volatility": "0.3*noise"}},
    "controls": {"u": {"min": 0, "max": "0.2*most"}},
    "reward": "gain*x - u^2",
    "jumps": [{"name": "dies", "rate": "0.1*hazard", "exit": True}, {"when": "x < 0.33*edge", "exit": True}],
    "options": {"renew": {"to": {"x": "3*target"}, "payoff": "-2*cost", "totals": {"fees": "fee*x"}}},
    "entry": {"density": "exp(-x/spread)"},
    "grid": {"x": {"points": 21}},
}


@pytest.mark.parametrize("path", [*(f"parameters.{name}" for name in PARAMETERS), "options.renew.payoff"])
def test_a_date_on_a_path_is_the_agent_built_afresh(path):
    rest = block_of(ControlSpec.model_validate(FIRM))
    value, mass = exact(np.sqrt(9 * rest.mesh.first_by_node)), np.full(rest.mesh.shape, 1 / 21)

    def behaviour(block):
        policy = block.problem().best_response(value)
        state = BlockState(block, value, policy, mass)
        rates = [state.mean(name) for name in block.spec.rates]
        return np.hstack([policy.residual.ravel(), policy.scale.ravel(), policy.moving.births.ravel(), rates])

    levels = np.array([1.2, 1.1, 1.1]) * (-1 if "payoff" in path else 1)
    found = [behaviour(block) for block in rest.along([1.0] * 3, {path: levels})]
    for own, level in zip(found, levels, strict=True):
        np.testing.assert_array_equal(own, behaviour(rest.at({path: level})))
    assert not np.array_equal(found[0], found[1])
