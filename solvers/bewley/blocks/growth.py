"""The neoclassical growth model, with stochastic productivity or a technology that is not concave."""

from functools import cached_property
from typing import ClassVar

import numpy as np

from bewley.blocks.agent import Agent, Behaviour, Inputs, utility_of
from bewley.blocks.traps import TrapReport
from bewley.numerics.arrays import Array
from bewley.numerics.hjb.saving import SavingProblem
from bewley.result import Tree
from bewley.specs.growth import GrowthSpec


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
    def spans(cls, spec: GrowthSpec) -> dict[str, tuple[float, float]]:
        # Deterministic capital never passes its highest resting stock; the rest of the axis is for the policies.
        least = max(spec.resting_stocks(), default=0) * (0.2 if spec.productivity else 1.5)
        return {"k": (max(least, 1.5 * min(spec.resting_stocks())), 1.5 * max(spec.resting_stocks()))}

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

    def allowances(self, scalars: dict[str, float]) -> dict[str, float]:
        scale = max(value for path, value in scalars.items() if "capital" in path or "steady_states" in path)
        return {
            path: self.relative_allowance * scale
            for path in scalars
            if path == "aggregates.capital" or (path[-1].isdigit() and not self.spec.productivity)
        }
