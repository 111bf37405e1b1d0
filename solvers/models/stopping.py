"""When to stop, with no threshold rule assumed."""

import math
from abc import abstractmethod
from dataclasses import replace
from typing import ClassVar

import numpy as np

from solvers.models.model import Model, State, Warnings
from solvers.models.traps import start_of
from solvers.numerics.arrays import Array
from solvers.numerics.hjb import Policy
from solvers.numerics.mesh import Mesh
from solvers.numerics.obstacle import AT_ONCE, NEVER, StoppingProblem, diffusion
from solvers.numerics.values import Value
from solvers.result import Tree, warning
from solvers.specs.distributions import Uniform
from solvers.specs.stopping import StoppingSpec

_REACHED = 0.01
_NODES_IN_DOUBT = 4
_ADVICE = "Unless that bound is part of the economics, move it further out."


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
            spec.discount_rate,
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
        time: Array = state.policy.generator.factorise(NEVER * self.spec.discount_rate).solve(going_on) * going_on
        # Any real chance of never stopping shows as a time of the order of 1/NEVER.
        time[time * self.spec.discount_rate > NEVER**-0.5] = math.nan
        return time

    def stationary_statistics(self, state: State) -> Tree:
        time, (thresholds, states) = self._time_to_stop(state), self.boundaries(state)
        return {
            "mean_time_to_stop": float(time[state.mass > 0] @ state.mass[state.mass > 0]),
            "time_to_stop": self.shown(time),
            "thresholds": thresholds,
        } | ({"threshold_levels": self.mesh.chain.levels[states]} if self.spec.exogenous else {})

    def warnings(self, state: State) -> Warnings:
        warnings = [
            warning(
                code, f"x reflects at grid.x.{field}, and {effect}. grid_error does not count that. {_ADVICE}"
            )
            for end, field, code in ((0, "min", "lower_bound_binds"), (-1, "max", "upper_bound_binds"))
            if (effect := self._effect_of_end(state, end))
        ]
        if np.isnan(self._time_to_stop(state)).any():
            message = "statistics.time_to_stop is null at the nodes from which it may never be best to stop."
            warnings.append(warning("undefined_statistic", message))
        return warnings

    def _effect_of_end(self, state: State, end: int) -> str | None:
        """What depends on the reflection at an end, if anything does."""
        spec, x, value, stop = (
            self.spec,
            self.mesh.first_axis,
            state.value[0],
            state.policy.controls["stop"] > 0,
        )
        drift, volatility = (
            spec.on(name, x[[end]], self.mesh.chain.levels)[0] for name in ("drift", "volatility")
        )
        reflects = np.zeros(self.mesh.shape, dtype=bool)
        reflects[end] = ((volatility != 0) | (drift * (1 if end else -1) > 0)) & ~stop[end]
        if not reflects.any():
            return None
        problem, rate = self.problem(state.price), AT_ONCE * spec.discount_rate
        until_there = replace(problem.motion, away=np.where(stop | reflects, rate, 0.0))
        # The value at the end is taken to be wrong by as much as it differs from the value here.
        discounted = until_there.factorise(spec.discount_rate)
        doubt = np.abs(discounted.solve(rate * reflects * value) - value * discounted.solve(rate * reflects))
        if spec.initial_distribution and not isinstance(spec.initial_distribution, Uniform):
            if (moved := np.vdot(doubt, state.mass)) > 5 * self.relative_allowance * np.vdot(
                np.abs(value), state.mass
            ):
                return f"that may put mean_value off by {moved:.2g} or more"
            chance = np.vdot(until_there.factorise(NEVER * spec.discount_rate).solve(rate * reflects), state.mass)
            if chance > _REACHED and stop.any():
                return f"it gets there before stopping with a chance of {chance:.2g}, so the time to stop depends on it"
        in_doubt = ((doubt > -problem.gain(state.value)) & ~stop).sum(axis=0)[stop.any(axis=0)]
        return "that moves the stopping region" if in_doubt.max(initial=0) > _NODES_IN_DOUBT else None

    def allowances(self, scalars: dict[str, float]) -> dict[str, float]:
        allowed = {
            path: self.relative_allowance / 5 * float(np.ptp(self.mesh.first_axis))
            for path in scalars
            if path[-1].isdigit()
        }
        return allowed | {
            "statistics.mean_value": self.relative_allowance * (abs(scalars["statistics.mean_value"]) or 1.0)
        }
