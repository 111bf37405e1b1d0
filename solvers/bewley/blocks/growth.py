"""The neoclassical growth model, with stochastic productivity or a technology that is not concave."""

from collections.abc import Mapping
from functools import cached_property
from typing import ClassVar

import numpy as np

from bewley.blocks.agent import Agent, Behaviour, Inputs, utility_of
from bewley.blocks.grid_advice import Spans
from bewley.blocks.traps import TrapReport
from bewley.numerics.arrays import Array
from bewley.numerics.hjb.upwind_saving import SavingProblem
from bewley.specs import Spec
from bewley.specs.growth import GrowthSpec
from bewley_client.results.tree import Tree

# An automatic axis reaches this multiple of a resting stock, for the policies' sake. With risk it may be trimmed to
# this share of the highest, which only the best productivity, kept for ever, would reach.
_MARGIN, _LEAST_WITH_RISK = 1.5, 0.2


class Planner(Agent[GrowthSpec]):
    @cached_property
    def net_output(self) -> Array:
        return self.spec.net_output(self.mesh.axes["k"], self.mesh.chain.levels)

    @cached_property
    def collapse(self) -> tuple[np.ndarray, Array, Array]:
        """Where the first node cannot be held: what is consumed there, and the constant consumption that is as good.

        Below it the return is taken to stay the same, and the economy then consumes a fixed share of its capital.
        """
        k, net, rho = self.mesh.axes["k"][0], self.net_output[0], self.spec.discount_rate
        gamma, share = utility_of(self.spec.utility).aversion, self.spec.run_down_rate(net / k)
        worth = rho * np.exp(net / k / rho - 1) if gamma == 1 else (rho * share**-gamma) ** (1 / (1 - gamma))
        return net <= 0, share * k, worth * k

    def problem(self, inputs: Inputs) -> SavingProblem:
        income, (collapses, _, worth) = self.net_output.copy(), self.collapse
        income[0] = np.where(collapses, worth, income[0])
        return SavingProblem(self.spec.discount_rate, utility_of(self.spec.utility), self.mesh, income)


class GrowthReport(TrapReport):
    agent: Planner
    spec: GrowthSpec

    stock: ClassVar = "capital"

    @property
    def tracked(self) -> tuple[str, ...]:
        return "steady_states", "skiba_points"

    @classmethod
    def spans(cls, spec: Spec) -> Spans:
        assert isinstance(spec, GrowthSpec)
        lowest, highest = min(spec.steady_state_stocks()), max(spec.steady_state_stocks())
        least = highest * (_LEAST_WITH_RISK if spec.productivity else _MARGIN)
        return {"k": (max(least, _MARGIN * lowest), _MARGIN * highest)}

    def policies(self, state: Behaviour) -> dict[str, Array]:
        consumption = state.policy.controls["consumption"].copy()
        collapses, consumed, _ = self.agent.collapse
        consumption[0] = np.where(collapses, consumed, consumption[0])
        return {"consumption": consumption, "saving": self.agent.net_output - consumption}

    def scalars(self, state: Behaviour) -> Tree:
        capital = float(self.mesh.axes["k"] @ self.mesh.marginal(state.mass, "k"))
        output = float(np.vdot(self.agent.net_output, state.mass)) + self.spec.delta * capital
        consumption = float(np.vdot(self.policies(state)["consumption"], state.mass))
        return {
            "prices": {},
            "aggregates": {
                "capital": capital,
                "consumption": consumption,
                "output": output,
                "investment": output - consumption,
            },
            "statistics": {"mean_welfare": float(np.vdot(state.value[0], state.mass))},
        }

    def stationary_statistics(self, state: Behaviour) -> Tree:
        return self.turning_points(self.policies(state)["saving"])

    def allowances(self, state: Behaviour, scalars: Mapping[str, float]) -> dict[str, float]:
        scale = max(value for path, value in scalars.items() if "capital" in path or "steady_states" in path)
        return {
            path: self.relative_allowance * scale
            for path in scalars
            if path == "aggregates.capital" or (path[-1].isdigit() and not self.spec.productivity)
        }
