"""The saving problem with a holding k of a risky asset: da = (income + premium k - c) dt + volatility k dW."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from solvers.numerics.grids.mesh import Mesh
from solvers.numerics.grids.values import Value
from solvers.numerics.hjb.residuals import SLACK, worst
from solvers.numerics.hjb.saving import SavingProblem
from solvers.numerics.hjb.solver import Policy, Problem
from solvers.numerics.markov.generators import LineGenerator


@dataclass
class RiskyProblem(Problem):
    """The holding is upwinded apart from consumption, so each is chosen alone, and exactly."""

    rho: float
    mesh: Mesh
    saving: SavingProblem
    premium: float
    variance: float
    human_wealth: float
    """At the top of the grid, the value is taken to be a power of wealth plus this."""
    tail_exponent: float

    def first_guess(self) -> Value:
        return self.saving.first_guess()

    def coarsened(self) -> Self | None:
        saving = self.saving.coarsened()
        return replace(self, mesh=saving.mesh, saving=saving) if saving else None

    def best_response(self, value: Value) -> Policy:
        policy, a, gamma = (
            self.saving.best_response(value),
            self.mesh.first_axis,
            self.saving.utility.aversion,
        )
        line, steps = policy.generator, np.diff(a)[:, None]
        assert isinstance(line, LineGenerator)
        slopes = (np.diff(value[0], axis=0) + np.diff(value[1], axis=0)) / steps
        spans, most = steps[1:] + steps[:-1], (a[1:] - a[0])[:, None]
        bend = 2 * (slopes[:-1] - slopes[1:]) / spans
        holding = np.zeros(self.mesh.shape)
        holding[1:-1] = np.where(
            bend > 0, np.minimum(self.premium * slopes[1:] / (self.variance * bend), most[:-1]), most[:-1]
        )
        noise, gain = self.variance * holding[1:-1] ** 2 / spans, self.premium * holding[1:-1]
        line.down[1:-1] += noise / steps[:-1]
        line.up[1:-1] += (noise + gain) / steps[1:]
        policy.residual[1:-1] += gain * slopes[1:] - noise * spans * bend / 2
        policy.scale[1:-1] += (gain + SLACK * noise) * slopes[1:]

        # At the top v'' = -gamma v'/(a + human wealth), so the holding is worth a certain income, and wealth may
        # drift either way on the one slope there is. The row is replaced, less what the saving problem put in it.
        total, slope, c = a[-1] + self.human_wealth, slopes[-1], policy.controls["consumption"]
        held = holding[-1] = min(self.premium * total / (gamma * self.variance), most[-1, 0])
        income, utility, ideal = (
            self.saving.income[-1],
            self.saving.utility,
            np.maximum(slope, 1e-290) ** (-1 / gamma),
        )
        drift = income + held * (self.premium - gamma * self.variance * held / (2 * total)) - ideal
        policy.residual[-1] += utility(ideal) + slope * drift - utility(c[-1]) - slope * (income - c[-1])
        c[-1], line.down[-1] = ideal, -drift / steps[-1]

        # The last node holds the whole tail, so agents stay there as much longer as the tail outweighs its cell.
        leaving = line.down.copy()
        cell_rate = (np.maximum(ideal - income, 0) + self.variance * held**2 / (2 * steps[-1])) / steps[-1]
        leaving[-1] = cell_rate / (0.5 + total / (self.tail_exponent * steps[-1]))
        policy.scheme, policy.generator = line, LineGenerator(leaving, line.up, line.chain)
        policy.controls["risky"], policy.error = holding, worst(policy.residual, policy.scale)
        policy.is_sound &= policy.error < np.inf
        return policy
