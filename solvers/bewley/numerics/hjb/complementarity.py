"""Optimal stopping and impulse control: the HJB variational inequality, as a linear complementarity problem (LCP).

    min(rho v - flow - G v, v - obstacle) = 0

At each node the agent either waits, and the first term is zero, or stops and gets the obstacle. On a mesh this is the
linear complementarity problem x >= 0, B x + q >= 0, x'(B x + q) = 0, with x = v - obstacle, B = rho I - G and q = B
obstacle - flow. Policy iteration over the set of nodes that stop solves it in finitely many steps (Bokanowski, Maroso
and Zidani, 2009). Stopping is written as a jump to the obstacle at an enormous rate, as in a penalty method. The block
tridiagonal factors never subtract, so that costs no accuracy.

This file states the problem, and its `best_response` chooses the nodes that stop. The loop that solves it is that of
every HJB equation: `solve_hjb` in `policy_iteration.py`, or `implicit_step` there on a path.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bewley.numerics.arrays import Array
from bewley.numerics.grids.mesh import Mesh
from bewley.numerics.grids.values import Value, exact, interpolated, rises_of
from bewley.numerics.hjb.problem import Policy, Problem
from bewley.numerics.hjb.residuals import SLACK, complete_on_mesh, scaled_error
from bewley.numerics.markov.chains import diffusion_rates
from bewley.numerics.markov.entry_exit import RenewingOneAxis
from bewley.numerics.markov.one_axis import OneAxisGenerator

# As a multiple of rho: the rate of stopping, so fast that nothing else happens first.
AT_ONCE = 1e40
# A gain from stopping that no residual can be below.
_FORBIDDEN = -1e100
# The flow and the obstacle may grow by many powers of ten along the axis. So their typical size is the least after
# leaving out one node in so many.
_LOW_QUANTILE = 50


def diffusion(mesh: Mesh, drift: Array, volatility: Array, *, central: bool = False) -> OneAxisGenerator:
    """The generator of a diffusion on the first axis that reflects at its ends. Both arrays are by node."""
    columns = [
        diffusion_rates(mesh.first_axis, *pair, central=central)
        for pair in zip(drift.T, volatility.T, strict=True)
    ]
    down, up = np.ascontiguousarray(np.transpose(columns, (1, 2, 0)))
    return OneAxisGenerator(down, up, mesh.chain)


@dataclass
class StoppingProblem(Problem):
    """The variational inequality of optimal stopping on one axis. Its control `stop` is 1 where the agent stops.

    Attributes:
        motion: the generator G while the agent waits.
        flow: (node, state), the payoff per unit of time while it waits.
        obstacle: (node, state), the payoff of stopping.
    """

    rho: float
    mesh: Mesh
    motion: OneAxisGenerator
    flow: Array
    obstacle: Array
    on_mesh: Callable[[Mesh], "StoppingProblem"]
    """The same problem on other nodes."""

    def first_guess(self) -> Value:
        return exact(np.maximum(self.motion.factorise(self.rho).solve(self.flow), self.obstacle))

    def coarsened(self) -> Problem | None:
        mesh = self.mesh.coarsened()
        return self.on_mesh(mesh) if mesh else None

    def adopt(self, value: Value, source: Mesh) -> Value:
        """The premium over the obstacle carries over, so that where it is zero it stays zero."""
        premium = np.maximum(-self.on_mesh(source).gain(value), 0)
        premium = interpolated(source.by_factor(premium), *source.paired(self.mesh))
        return exact(self.obstacle + premium.reshape(self.mesh.shape))

    def gain(self, value: Value) -> Array:
        """What stopping adds to the value."""
        gain: Array = (self.obstacle - value[0]) - value[1]
        return gain

    @cached_property
    def _typical(self) -> list[float]:
        """Typical sizes of the flow and the obstacle."""
        sizes = (np.abs(x[x != 0]) for x in (self.flow, self.obstacle))
        ranked = [(x, len(x) // _LOW_QUANTILE) for x in sizes]
        return [float(np.partition(x, k)[k]) if len(x) else 0.0 for x, k in ranked]

    def _waiting(self, value: Value) -> tuple[Array, Array]:
        """The residual of going on, and its scale."""
        rises = rises_of(value)
        above, below = self.motion.up[:-1] * rises, self.motion.down[1:] * rises
        residual, scale = self.flow.copy(), np.abs(self.flow) + SLACK * self._typical[0]
        residual[:-1] += above
        residual[1:] -= below
        scale[:-1] += SLACK * np.abs(above)
        scale[1:] += SLACK * np.abs(below)
        complete_on_mesh(value, self.mesh.chain.rates, self.rho, residual, scale)
        return residual, scale + SLACK * self.rho * self._typical[1]

    def best_response(self, value: Value) -> Policy:
        return self._choose(*self._waiting(value), self.gain(value), self._may_stop)

    @cached_property
    def _may_stop(self) -> np.ndarray:
        """Where putting off a stop for an instant is a loss. Elsewhere only a tie, or rounding, could call for one."""
        return self._waiting(exact(self.obstacle))[0] < 0

    def _choose(
        self, residual: Array, scale: Array, gain: Array, may_stop: np.ndarray | bool = True
    ) -> Policy:
        motion = self.motion
        # The gain is a value and the residual a flow. The node's own rate converts one to the other on any grid.
        stopping = gain * (self.rho + motion.down + motion.up)
        stops = (stopping >= residual) & may_stop
        error = scaled_error(np.maximum(residual, stopping), scale)
        away = np.where(stops, AT_ONCE * self.rho, 0.0)
        generator = OneAxisGenerator(motion.down, motion.up, motion.chain, away)
        controls = {"stop": stops.astype(float)}
        return Policy(controls, generator, residual + away * gain, scale, error, bool(np.isfinite(error)))


@dataclass
class ResettingProblem(StoppingProblem):
    """Impulse control, a quasi-variational inequality: stopping moves the state to the best node, at a cost.

    Stopping is then worth max v + `obstacle`, so the `obstacle` is minus that cost.
    """

    free_rate: float = 0.0
    """The rate of chances to move there for nothing."""

    def first_guess(self) -> Value:
        return exact(self.flow / (self.rho + self.free_rate))

    def gain(self, value: Value) -> Array:
        best = value[0].argmax()
        gain: Array = ((value[0].flat[best] - value[0]) + (value[1].flat[best] - value[1])) + self.obstacle
        return gain

    def best_response(self, value: Value) -> Policy:
        (residual, scale), gain = self._waiting(value), self.gain(value)
        residual += self.free_rate * (gain - self.obstacle)
        # Resetting the best node to itself would only pay the cost for ever.
        gain.flat[value[0].argmax()] = _FORBIDDEN
        policy = self._choose(residual, scale, gain)
        line = policy.generator
        assert isinstance(line, OneAxisGenerator) and line.away is not None
        target = np.zeros(self.mesh.shape)
        target.flat[value[0].argmax()] = 1
        away = line.away + self.free_rate
        policy.generator = RenewingOneAxis(line.down, line.up, line.chain, away, births=target)
        return policy
