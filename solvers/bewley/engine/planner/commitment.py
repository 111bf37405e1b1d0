"""What all the paths of one planner share: when it hands back to the rule, and what has been learnt on the way.

A planner with a last date would leave its debts for after it. So the horizon is long, and over its third quarter a
rising cost draws the instruments to their final rest. From there on the rule alone brings the economy home, and the
loss still counts. If that rest is the plan's own long run, and the plan has reached it by then, this changes nothing.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import scipy

from bewley.engine.planner.worth import Worth
from bewley.errors import SolveError
from bewley.numerics.arrays import Array

# As shares of the horizon: the plan should be at rest from the first, and is handed back between the other two.
AT_REST, HANDOVER, HELD = 0.4, 0.5, 0.75


def handover(dates: Array) -> Array:
    """For each step in which the planner acts, the cost of a departure from rest. It rises from 0 toward infinity."""
    shares = dates[dates < HELD * dates[-1] * (1 - 1e-6)] / dates[-1]
    return np.asarray((np.maximum(shares - HANDOVER, 0) / (HELD - shares)) ** 2)


class Shifts(NamedTuple):
    """Smooth shifts in what the loss aims at: for some variables, `amounts` of the cubic B-splines on the `knots`."""

    knots: Array
    amounts: Mapping[str, Array]

    def splines(self, dates: Array) -> Array:
        """By date and spline. All of them end smoothly at the last knot."""
        knots = np.pad(self.knots, 3, mode="edge")
        count = len(knots) - 4
        splines = scipy.interpolate.BSpline(knots, np.eye(count, count - 3), 3)
        return np.asarray(splines(np.minimum(dates, knots[-1])))


@dataclass
class Commitment:
    shifts: Shifts | None = None
    """They make up for agents' Jacobians being those at rest. See `optimality.py`."""
    corrections: int = 0
    """How often the shifts have been revised."""
    worth: Worth | None = None
    """Of the stocks at the final rest."""
    costs: Array | None = None
    """By instrument, the unit of the `handover` cost. It is found once, so that all lengths of step have the same."""
    refusal: SolveError | None = None
    """Why a search for the whole path last failed, if it could tell."""
    long_runs: list[tuple[float, Array, Array]] = field(default_factory=list)
    """Each that was tried: the horizon, the instruments at the final rest, and where the plan had them."""
