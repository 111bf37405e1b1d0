"""When to stop, with no threshold rule assumed."""

import math
from abc import abstractmethod
from typing import ClassVar

import numpy as np

from solvers.models.model import Model, State, Warnings
from solvers.models.traps import start_of
from solvers.numerics.arrays import Array
from solvers.numerics.hjb import Policy
from solvers.numerics.mesh import Mesh
from solvers.numerics.obstacle import NEVER, StoppingProblem, diffusion
from solvers.numerics.values import Value
from solvers.result import Tree, warning
from solvers.specs.distributions import Uniform
from solvers.specs.stopping import StoppingSpec


class Stopper(Model):
    """What models of stopping share."""

    is_smooth: ClassVar = False

    @abstractmethod
    def problem(self, price: float) -> StoppingProblem: ...

    def adopt(self, near: State) -> Value:
        return self.problem(near.price).adopt(near.value, near.model.mesh)

    def policies(self, state: State) -> dict[str, Array]:
        return {"stop": state.policy.controls["stop"].astype(int)}

    def residuals(self, state: State) -> dict[str, float]:
        return {}

    def boundaries(self, state: State) -> tuple[Array, np.ndarray]:
        """Halfway between each node that stops and a neighbour that does not; and the exogenous state of each."""
        states, below = np.diff(state.policy.controls["stop"], axis=0).T.nonzero()
        return (self.mesh.first_axis[below] + self.mesh.first_axis[below + 1]) / 2, states


class Stopping(Stopper):
    spec: StoppingSpec

    has_distribution: ClassVar = False
    undefined: ClassVar = {
        "mean_time_to_stop": "from some of the starting points it may never be best to stop"
    }

    def __init__(self, spec: StoppingSpec, mesh: Mesh) -> None:
        super().__init__(spec, mesh)
        self.tracked = () if spec.exogenous else ("thresholds",)

    def problem(self, price: float) -> StoppingProblem:
        spec, mesh = self.spec, self.mesh
        profit, drift, volatility, scrap = (
            spec.on(field, mesh.first_axis, mesh.chain.levels)
            for field in ("profit", "drift", "volatility", "scrap")
        )
        return StoppingProblem(
            spec.rho,
            mesh,
            diffusion(mesh, drift, volatility),
            profit,
            scrap,
            lambda other: Stopping(spec, other).problem(price),
        )

    def long_run(self, policy: Policy) -> Array:
        return start_of(self.spec.initial_distribution or Uniform(type="uniform"), self.spec, self.mesh)

    def scalars(self, state: State) -> Tree:
        statistics = {
            "mean_value": float(np.vdot(state.value[0], state.mass)),
            "stopping_share": float(np.vdot(state.policy.controls["stop"], state.mass)),
        }
        return {"prices": {}, "aggregates": {}, "statistics": statistics}

    def _time_to_stop(self, state: State) -> Array:
        going_on = 1 - state.policy.controls["stop"]
        time: Array = state.policy.generator.factorise(NEVER * self.spec.rho).solve(going_on) * going_on
        # Any real chance of never stopping shows as a time of the order of 1/NEVER.
        time[time * self.spec.rho > NEVER**-0.5] = math.nan
        return time

    def stationary_statistics(self, state: State) -> Tree:
        time, (thresholds, states) = self._time_to_stop(state), self.boundaries(state)
        return {
            "mean_time_to_stop": float(time[state.mass > 0] @ state.mass[state.mass > 0]),
            "time_to_stop": self.shown(time),
            "thresholds": thresholds,
        } | ({"threshold_levels": self.mesh.chain.levels[states]} if self.spec.exogenous else {})

    def warnings(self, state: State) -> Warnings:
        if not np.isnan(self._time_to_stop(state)).any():
            return []
        message = "statistics.time_to_stop is null at the nodes from which it may never be best to stop."
        return [warning("undefined_statistic", message)]

    def allowances(self, scalars: dict[str, float]) -> dict[str, float]:
        allowed = {
            path: self.relative_allowance / 5 * float(np.ptp(self.mesh.first_axis))
            for path in scalars
            if path[-1].isdigit()
        }
        return allowed | {
            "statistics.mean_value": self.relative_allowance * (abs(scalars["statistics.mean_value"]) or 1.0)
        }
