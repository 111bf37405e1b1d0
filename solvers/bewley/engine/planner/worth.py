"""What an economy's stocks are worth to a planner at rest, and the term that keeps long steps from misjudging that.

A step reads a stock at its end, and so discounts its return a little less than it does everything else. That is an
error of the order of the step. But where the loss has a slope at rest, it would move the plan's long run with the
length of the late steps, which are long. A term in the loss that is linear in the stocks takes the error out at rest.
It also gives the stocks at the horizon their value.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from bewley.engine.dynamics.equations import Dynamics
from bewley.engine.linear.economy import Forms, form_of
from bewley.engine.linear.state_space import StateSpace
from bewley.numerics.arrays import Array
from bewley.numerics.formulas.derivatives import dual


@dataclass(frozen=True)
class Worth:
    """The multipliers of the stocks' laws of motion, in the stationary first-order conditions."""

    of_variables: Array
    """For each, per unit of its size. It is 0 unless a step reads the variable at its end."""
    of_moments: dict[str, Array]
    """By agent."""

    @classmethod
    def of(cls, dynamics: Dynamics, space: StateSpace, forms: Forms) -> Self:
        objective = dynamics.system.objective
        assert objective
        level, rate = space.stacked()[0]
        slopes = np.nan_to_num(form_of(dual(objective.loss, dynamics.first_order)[1], forms, space.size))
        lengths = np.linalg.norm(level + space.rates.typical * rate, axis=1)[:, None]
        matrix, gradient = (
            (level + objective.discount * rate) / lengths,
            slopes[0] + objective.discount * slopes[1],
        )
        worth = np.linalg.lstsq(matrix.T, -gradient)[0] @ (rate / lengths) + slopes[1]
        is_late = [name in dynamics.at_end for name in dynamics.variables]
        moments = {name: placed.moments[0] @ worth for name, placed in space.agents.items()}
        return cls(worth[: len(is_late)] * is_late, moments)
