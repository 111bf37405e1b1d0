"""The errors of a life cycle's profiles by age."""

import math

import numpy as np
from scipy.interpolate import make_interp_spline

from solvers.models.model import Warnings
from solvers.numerics.arrays import Array
from solvers.result import warning
from solvers.tasks.ladder import Solution

# The error in consumption, as a share of it, that is warned of.
_COARSE = 0.05


def errors_by_age(solution: Solution) -> tuple[dict[str, Array], Warnings]:
    """From the change on half the cells and steps, or on twice as many: the scheme is of first order in both."""
    own = dict(solution.equilibrium.groups["statistics"]["by_age"])
    ages = own.pop("age")
    if solution.neighbour is None:
        return {name: np.full(len(ages), math.nan) for name in own}, []
    other = solution.neighbour.groups["statistics"]["by_age"]
    shared, factor = (other["age"], 1) if len(other["age"]) < len(ages) else (ages, 2)
    errors = {}
    for name, values in own.items():
        gap = np.interp(shared, ages, values) - np.interp(shared, other["age"], other[name])
        # The error grows fastest toward death, so it is carried on in a line beyond the last shared age.
        errors[name] = factor * np.abs(make_interp_spline(shared, gap, k=min(len(shared) - 1, 1))(ages))
    rough = ages[errors["consumption"] > _COARSE * np.abs(own["consumption"])]
    if not rough.size:
        return errors, []
    message = (
        f"statistics.by_age.consumption is off by more than {_COARSE:.0%} at {rough.size} of its {ages.size} ages, "
        f"from {rough[0]:g} to {rough[-1]:g}. More life_cycle.steps and grid.a.points narrow that band."
    )
    return errors, [warning("coarse_steps", message)]
