"""Epstein-Zin preferences in continuous time (Duffie and Epstein, 1992), as a correction to a CRRA saver.

The saver's utility u has the curvature 1/ies, and the value U is kept in its units: U = A u(V), for the certainty
equivalent V and the discounted time A that is left. Riskless moves of wealth then need no change. Only risk is valued
differently: by the change in J = V^(1 - gamma)/(1 - gamma), divided by dJ/dU.
"""

from dataclasses import dataclass, replace

import numpy as np

from bewley.numerics.arrays import Array
from bewley.numerics.grids.values import Value, exact, integrated, rises_of
from bewley.numerics.markov.generators import Factors, Generator

# A trial value may rise past zero, which is infinite consumption. So a step counts as at most this share of the way.
_NEARLY_ALL = 0.999


@dataclass(frozen=True)
class RecursiveUtility:
    """Risk aversion `gamma`, and the `curvature` 1/ies. A `value` that is an `Array` is the level U, by node."""

    gamma: float
    curvature: float
    horizon: Array
    """A, by state: one over the discount rate, where that never changes."""

    def logs(self, value: Array) -> Array:
        """The log of the certainty equivalent."""
        flow, power = value / self.horizon, 1 - self.curvature
        return np.log(power * flow) / power if power else flow

    def per_log(self, value: Array) -> Array:
        """dU/d log V."""
        return (1 - self.curvature) * value if self.curvature != 1 else self.horizon + 0 * value

    def _worth(self, rise: Array) -> Array:
        """What a `rise` in log V is worth: the change in J, over its derivative in log V."""
        return np.expm1((1 - self.gamma) * rise) / (1 - self.gamma) if self.gamma != 1 else rise

    def gaps(self, value: Array, rises: Array) -> tuple[Array, Array]:
        """What each step of wealth is worth as a risk: going up it from below, and lost in going down it from above."""
        per_log, logs = self.per_log(value), self._log_rises(value, rises)
        return per_log[:-1] * self._worth(logs), -per_log[1:] * self._worth(-logs)

    def inherited(self, later: "RecursiveUtility | None", value: Value, nodes: Array) -> Value:
        """The `value` of the next date or age, which has the `later` recursion, in these units."""
        if later is None or later.curvature == self.curvature:
            return value
        return later.converted(value, self.curvature, nodes)

    def jumps(self, value: Array, generator: Array) -> Array:
        """What the changes of state are worth, by node."""
        logs = self.logs(value)
        logs = logs - (logs.min if self.gamma > 1 else logs.max)(axis=-1, keepdims=True)
        powers = np.exp((1 - self.gamma) * logs)
        rise: Array = (
            logs @ generator.T if self.gamma == 1 else (powers @ generator.T) / (powers * (1 - self.gamma))
        )
        return self.per_log(value) * rise

    def redrawn(self, value: Array, probabilities: Array) -> Array:
        """The logs just before the state is drawn again."""
        logs = self.logs(value)
        if self.gamma == 1:
            return logs @ probabilities.T
        base = (logs.min if self.gamma > 1 else logs.max)(axis=-1, keepdims=True)
        expected = np.exp((1 - self.gamma) * (logs - base)) @ probabilities.T
        return np.asarray(base + np.log(expected) / (1 - self.gamma))

    def value(self, logs: Array) -> Array:
        power = 1 - self.curvature
        return (np.exp(power * logs) / power if power else logs) * self.horizon

    def converted(self, value: Value, curvature: float, nodes: Array) -> Value:
        """The same certainty equivalent under another curvature.

        Differences are converted, not levels, since policies read them.
        """
        other = replace(self, curvature=curvature)
        logs = self.logs(value[0])
        power = 1 - curvature
        if logs.ndim > 2:
            return exact(other.value(logs))
        rises = self._log_rises(value[0], rises_of(value))
        rises = other.per_log(other.value(logs))[:-1] * (np.expm1(power * rises) / power if power else rises)
        return integrated(rises / np.diff(nodes)[:, None], nodes, other.value(logs[-1]))

    def _log_rises(self, value: Array, rises: Array) -> Array:
        power, shares = 1 - self.curvature, rises / self.per_log(value)[:-1]
        return np.log1p(np.maximum(power * shares, -_NEARLY_ALL)) / power if power else shares

    def scheme(
        self, value: Array, sure: Generator, risky: Array | float, worth: Array, extra: Array
    ) -> "RescaledScheme":
        """The derivative of the HJB equation, for the change in J, in which the chain's rates are constant.

        `risky` stacks the rates down and up that are risks, `worth` is that of all risks, and `extra` is a discount.
        """
        logs, per_log = self.logs(value), self.per_log(value)
        weights = np.exp((1 - self.gamma) * (logs - logs[len(logs) // 2].flat[0])) / per_log
        old = np.array([rates for axis in range(value.ndim - 1) for rates in sure.moves(axis)])
        moves = old.copy()
        for axis in range(value.ndim - 1):
            down, up, along = (x.swapaxes(0, axis) for x in (moves[2 * axis], moves[2 * axis + 1], weights))
            down[1:] *= along[1:] / along[:-1]
            up[:-1] *= along[:-1] / along[1:]
        away = (old - moves).sum(axis=0) + worth * (self.curvature - self.gamma) / per_log + extra
        return RescaledScheme(sure.rebuilt(moves + risky, away), weights)


@dataclass(frozen=True)
class RescaledScheme:
    """A generator that acts on the value times `weights`."""

    generator: Generator
    weights: Array

    def factorise(self, shift: float, slack: float = 0.0) -> Factors:
        # The weights span too many digits for an error to be harmless at every node.
        return _RescaledFactors(self.generator.factorise(shift), self.weights)

    def fastest_rate(self) -> float:
        return self.generator.fastest_rate()


@dataclass(frozen=True)
class _RescaledFactors:
    factors: Factors
    weights: Array

    def solve(self, right: Array) -> Array:
        return self.factors.solve(right * self.weights) / self.weights

    def solve_transposed(self, right: Array) -> Array:
        return self.factors.solve_transposed(right / self.weights) * self.weights
