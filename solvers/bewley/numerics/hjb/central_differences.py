"""Central differences for the distribution's motion: consumption from the slopes on both sides of a node.

Upwinding leaves a node at which saving stops, and whoever is there spends any further income. A return with a capital
gain in it then acts on spending at once, which gives a market a false, fast root. Here no inner node has zero drift.
"""

from dataclasses import dataclass, replace

import numpy as np

from bewley.numerics.arrays import Array
from bewley.numerics.grids.values import Value
from bewley.numerics.hjb.labor_supply import net_of_work
from bewley.numerics.hjb.problem import Policy, Problem
from bewley.numerics.hjb.upwind_saving import SavingProblem, edge_demand
from bewley.numerics.jit import kernel
from bewley.numerics.markov.generators import Generator
from bewley.numerics.markov.one_axis import OneAxisGenerator


@dataclass
class CentralProblem(Problem):
    """The HJB equation stays that of `upwind`, which is built on `saving`."""

    upwind: Problem
    saving: SavingProblem

    def __post_init__(self) -> None:
        self.rho, self.mesh = self.upwind.rho, self.upwind.mesh
        self.consumption_floor = self.upwind.consumption_floor

    def first_guess(self) -> Value:
        return self.upwind.first_guess()

    def margin(self, floor: float = -np.inf) -> float:
        return self.upwind.margin(floor)

    def inherited(self, later: Value) -> Value:
        return self.upwind.inherited(later)

    def coarsened(self) -> Problem | None:
        return self.upwind.coarsened()

    def best_response(self, value: Value) -> Policy:
        return self.completed(value, self.improvement(value))

    def improvement(self, value: Value) -> Policy:
        return self.upwind.best_response(value)

    def completed(self, value: Value, improvement: Policy) -> Policy:
        policy, saving = improvement, self.saving
        work, utility, c = saving.work, saving.utility, policy.controls["consumption"]
        chosen = np.array([c, policy.controls.get("labor", c)])
        slopes, spending, enjoyed, _ = edge_demand(value, self.mesh.per_step, *utility, 0, c.size)
        inner = slice(c.shape[1], c.size)
        by_edge = np.array([spending[inner], spending[inner]])
        controls = policy.controls | {"consumption": chosen[0]}
        if len(work.wages):
            by_edge[1] = net_of_work(slopes[inner], *work, spending[inner], enjoyed[inner])
            controls["labor"] = chosen[1]
        changes = _centre(self.mesh.first_axis, saving.income, work.wages, by_edge, chosen)

        def moved(generator: Generator) -> Generator:
            assert isinstance(generator, OneAxisGenerator)
            down, up = _exchanged(generator.down, changes[0]), _exchanged(generator.up, changes[1])
            return replace(generator, down=down, up=up)

        alive = moved(policy.alive) if policy.alive else None
        scheme = policy.scheme or policy.generator
        generator = moved(policy.generator)
        return replace(policy, controls=controls, generator=generator, alive=alive, scheme=scheme)


@kernel
def _centre(a: Array, income: Array, wages: Array, by_edge: Array, chosen: Array) -> Array:
    """Replace the `chosen` consumption and hours by those interpolated between the two steps beside each node.

    Returns the rates, as (down or up, old or new, node, state).
    """
    states, rates = income.shape[1], np.zeros((2, 2, *income.shape))
    for i in range(1, len(a) - 1):
        # People do stay at zero, where the rate on debt begins.
        if a[i] == 0:
            continue
        per_below, per_above = 1 / (a[i] - a[i - 1]), 1 / (a[i + 1] - a[i])
        share = per_above / (per_above + per_below)
        for j in range(states):
            wage, k = wages[j] if len(wages) else 0.0, i * states + j
            for is_new in range(2):
                for row in range(2 * is_new):
                    below = by_edge[row, k - states]
                    chosen[row, i, j] = below + share * (by_edge[row, k] - below)
                drift = income[i, j] + wage * chosen[1, i, j] - chosen[0, i, j]
                rates[0, is_new, i, j] = max(-drift, 0.0) * per_below
                rates[1, is_new, i, j] = max(drift, 0.0) * per_above
    return rates


@kernel
def _exchanged(rates: Array, change: Array) -> Array:
    """The `rates`, with the drift's old part replaced by its new one. The part due to noise stays."""
    exchanged: Array = np.maximum(rates - change[0], 0.0) + change[1]
    return exchanged
