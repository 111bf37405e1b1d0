"""A planner's loss and constraints at each step of a path, with their derivatives in the path's point."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from bewley.engine.planner.loss import jets
from bewley.engine.planner.worth import Worth
from bewley.engine.transition.jacobians import LinearBlock, SequenceJacobian
from bewley.engine.transition.stacked import Stacked
from bewley.numerics.arrays import Array
from bewley.numerics.formulas.curvatures import Jet, jet

# No weight is below exp of minus this, so that none is lost to underflow. What comes so late counts for nothing.
_MOST_DISCOUNTED = 300.0


def step_weights(steps: Array, discount: float) -> Array:
    """Each step's weight in the loss.

    They fall as implicit Euler's rule discounts, like all that looks ahead on a path. With exp(-discount t), a promise
    for a long, late step would cost less than it moves the present.
    """
    return np.asarray(steps * np.exp(-np.minimum(np.log1p(discount * steps).cumsum(), _MOST_DISCOUNTED)))


def worth_slopes(stacked: Stacked, worth: Worth, weights: Array, discount: float) -> Array:
    """The gradient of the term that `worth.py` describes, in units of the variables' sizes."""
    steps = stacked.timeline.steps
    by_date = np.append(0, discount * weights - np.append(discount * weights[1:], weights[-1] / steps[-1]))
    slopes = np.outer(worth.of_variables, by_date).ravel()
    for agent, of_moments in worth.of_moments.items():
        block = stacked.linear.agents[agent]
        assert isinstance(block, LinearBlock)
        own = block.reduced.first(1)
        own = replace(own, reads=of_moments[None], at_once=0 * own.at_once, direct=0 * own.direct)
        response = SequenceJacobian(
            replace(block, reduced=own, is_stock=[True]),
            steps,
            stacked.transition.monitor,
            is_lagged=False,
            is_implicit=True,
        )
        slopes += (
            by_date @ response.matrix @ stacked.driver_slopes(agent) * stacked.sizes.repeat(len(by_date))
        )
    return slopes


class Lagrangian:
    """At a `point` of the `stacked` equations, of whose steps the first `count` are constrained.

    Derivatives are in the flattened point, in units of the variables' sizes.

    Attributes:
        gradient: of the weighted sum of the losses.
        slacks: by constraint and then step, what must not be negative.
        normals: their slopes.
    """

    def __init__(self, stacked: Stacked, point: Array, weights: Array, count: int) -> None:
        self._stacked, self._dynamics, self._point = stacked, stacked.transition.dynamics, point
        objective, steps = stacked.transition.system.objective, len(weights)
        assert objective
        self._weights, self._count, self._sizes = weights, count, stacked.sizes.repeat(point.shape[1])
        leaves = {name: Jet(x, {name: 1.0}) for name, x in stacked.leaves(point, by_date=False).items()}
        self._scope = jets(self._dynamics, leaves)
        self._loss = jet(objective.loss, self._scope)
        self._constraints = [jet(each, self._scope) for each in objective.constraints.values()]
        slopes = self._slopes([each.slopes for each in (self._loss, *self._constraints)])
        self.gradient: Array = weights @ slopes[:steps]
        self.slacks = np.ravel([np.full(steps, each.value)[:count] for each in self._constraints])
        self.normals = slopes[steps + np.flatnonzero(np.arange(slopes.shape[0] - steps) % steps < count)]
        self.is_finite = bool(np.isfinite(np.sum(self._loss.value) + self.slacks.sum() + slopes.sum()))

    def _slopes(self, each: list[Mapping[str, Array | float]]) -> sp.csr_array:
        """A row for each step of each."""
        matrix = self._stacked.sparse([(0.0, slopes) for slopes in each], [len(self._weights)] * len(each))
        matrix.data *= self._sizes[matrix.indices]
        return matrix

    def hessian(self, of_equations: Array | None, of_constraints: Array) -> sp.csr_array:
        """With those multipliers, of which the first are laid out like a point.

        With none for the equations it is Gauss-Newton's. It always leaves out the conditions at t = 0.
        """
        totals: dict[str, dict[str, Array]] = defaultdict(lambda: defaultdict(lambda: 0 * self._weights))
        for weights, each in self._terms(of_equations, of_constraints):
            for (first, second), curvature in each.curvatures.items():
                totals[first][second] += weights * curvature
        if not totals:
            return sp.csr_array((self._point.size, self._point.size))
        return sp.csr_array(
            self._slopes([{name: 1.0} for name in totals]).T @ self._slopes([*totals.values()])
        )

    def _terms(self, of_equations: Array | None, of_constraints: Array) -> Iterable[tuple[Array, Jet]]:
        steps = len(self._weights)
        yield self._weights, self._loss
        for weights, each in zip(of_constraints.reshape(-1, self._count), self._constraints, strict=True):
            yield -np.pad(weights, (0, steps - self._count)), each
        if of_equations is not None:
            for weights, formula in zip(of_equations, self._dynamics.equations.values(), strict=False):
                yield weights[:-1], jet(formula, self._scope)


def discounted_loss(stacked: Stacked, point: Array) -> float:
    """The integral along a path, which rests after its horizon. With no discounting, that of the excess over rest."""
    dynamics, objective, dates = (
        stacked.transition.dynamics,
        stacked.transition.system.objective,
        stacked.dates,
    )
    assert objective
    rest, rate = float(objective.loss.fold(dynamics.steady.values)), objective.discount
    excess = objective.loss.fold(dynamics.values(stacked.leaves(point, by_date=False))) - rest
    if not rate:
        return float(np.sum(excess * np.diff(dates)))
    return (
        float(rest + np.sum(excess * np.exp(-rate * dates[:-1]) * -np.expm1(-rate * np.diff(dates)))) / rate
    )
