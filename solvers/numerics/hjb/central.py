"""Consumption from the slopes on both sides of a node, for the distribution's motion.

Upwinding leaves a node at which saving stops, and whoever is there spends any further income. A return with a capital
gain in it then acts on spending at once, which gives a market a false, fast root. Here no inner node is still.
"""

from dataclasses import dataclass, replace

import numpy as np

from solvers.numerics.arrays import Array
from solvers.numerics.grids.values import Value
from solvers.numerics.hjb.saving import SavingProblem, edge_demand
from solvers.numerics.hjb.solver import Policy, Problem
from solvers.numerics.hjb.work import net_of_work
from solvers.numerics.markov.generators import Generator, LineGenerator


@dataclass
class CentralProblem(Problem):
    """The HJB equation stays that of `upwind`, which is built on `saving`."""

    upwind: Problem
    saving: SavingProblem

    def __post_init__(self) -> None:
        self.rho, self.mesh, self.crumb = self.upwind.rho, self.upwind.mesh, self.upwind.stand_in

    def first_guess(self) -> Value:
        return self.upwind.first_guess()

    def margin(self, floor: float = -np.inf) -> float:
        return self.upwind.margin(floor)

    def inherited(self, later: Value) -> Value:
        return self.upwind.inherited(later)

    def coarsened(self) -> Problem | None:
        return self.upwind.coarsened()

    def best_response(self, value: Value) -> Policy:
        policy, saving, a = self.upwind.best_response(value), self.saving, self.mesh.first_axis
        states, work, steps = self.mesh.shape[1], saving.work, np.diff(a)[:, None]
        edges = edge_demand(value, self.mesh.per_step, saving.utility.aversion, saving.utility.is_absolute)
        slopes, spending, enjoyed = (x[states:-states] for x in edges[:3])
        by_edge = {"consumption": spending.copy()}
        if len(work.wages):
            by_edge["labor"] = net_of_work(
                slopes, work.wages, work.frisch, work.weight, work.most, spending, enjoyed
            )
        controls, above = dict(policy.controls), steps[:-1] / (steps[:-1] + steps[1:])
        for name, x in by_edge.items():
            x, controls[name] = x.reshape(-1, states), controls[name].copy()
            # People do stay at zero, where the rate on debt begins.
            np.copyto(controls[name][1:-1], x[:-1] + above * (x[1:] - x[:-1]), where=a[1:-1, None] != 0)
        old, new = (self._rates(each, steps) for each in (policy.controls, controls))

        def moved(generator: Generator) -> Generator:
            assert isinstance(generator, LineGenerator)
            down, up = np.array([generator.down, generator.up])
            down[1:-1], up[1:-1] = np.maximum(np.array([down[1:-1], up[1:-1]]) - old, 0) + new
            return replace(generator, down=down, up=up)

        alive, scheme = moved(policy.alive) if policy.alive else None, policy.scheme or policy.generator
        return replace(
            policy, controls=controls, generator=moved(policy.generator), alive=alive, scheme=scheme
        )

    def _rates(self, controls: dict[str, Array], steps: Array) -> Array:
        """Down and up, at the inner nodes."""
        pay = self.saving.work.wages * controls["labor"] if len(self.saving.work.wages) else 0.0
        drift = (self.saving.income + pay - controls["consumption"])[1:-1]
        return np.array([np.maximum(-drift, 0) / steps[:-1], np.maximum(drift, 0) / steps[1:]])
