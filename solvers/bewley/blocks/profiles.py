"""The errors of profiles by age."""

import math

import numpy as np
import scipy

from bewley.numerics.grids.richardson import with_neighbours
from bewley_client.results.tree import Tree


def profile_errors(own: Tree, other: Tree | None, factor: float) -> Tree:
    """For each of the `own` profiles, `factor` times its gap to that on an `other` grid. Both have their `age`."""
    profiles = dict(own)
    ages = profiles.pop("age")
    if other is None:
        return dict.fromkeys(profiles, ages * math.nan)
    shared, errors = min(ages, other["age"], key=len), {}
    for name, values in profiles.items():
        gaps = np.abs(np.interp(shared, ages, values) - np.interp(shared, other["age"], other[name]))
        gaps = np.nan_to_num(gaps)
        # It grows fastest toward death, so it is carried on in a line beyond the last shared age.
        line = scipy.interpolate.make_interp_spline(shared, gaps, k=min(len(shared) - 1, 1))(ages)
        errors[name] = factor * np.maximum(line, np.interp(ages, shared, with_neighbours(gaps))) + 0 * values
    return errors
