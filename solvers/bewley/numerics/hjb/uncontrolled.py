"""The Hamiltonian of a problem without controls, whose reward, drifts and variances are given at each node."""

import numpy as np

from bewley.numerics.arrays import Array
from bewley.numerics.hjb.finite_differences import ABOVE, BELOW, CENTRE, CURVATURE, PER_ABOVE, PER_BELOW
from bewley.numerics.hjb.hamiltonian_maximum import CONTROLS, DRIFT, HAMILTONIAN, REWARD, VARIANCE
from bewley.numerics.jit import kernel


@kernel
def given_outcomes(given: Array, differences: Array) -> Array:
    """The outcomes that `maximise` would return, from the reward, drifts and variances as (formula, flat node).

    No control can keep a state inside its bounds, so a drift across one that does not reflect stops there.
    """
    axes, nodes = len(differences), given.shape[1]
    outcomes = np.zeros((CONTROLS, nodes))
    total = outcomes[HAMILTONIAN]
    for k in range(nodes):
        total[k] = outcomes[REWARD, k] = given[0, k]
    for axis in range(axes):
        local = differences[axis]
        for k in range(nodes):
            drift, variance = given[1 + axis, k], given[1 + axes + axis, k]
            slope = local[ABOVE, k] if drift > 0 else local[BELOW, k]
            if slope != slope:
                drift, slope = 0.0, 0.0
            outcomes[DRIFT + axis, k], outcomes[VARIANCE + axis, k] = drift, variance
            if local[CENTRE, k] == local[CENTRE, k]:
                per_step = local[PER_ABOVE, k] if drift > 0 else local[PER_BELOW, k]
                variance = max(variance - abs(drift) / per_step, 0.0)
            total[k] += drift * slope + variance * local[CURVATURE, k]
    return outcomes
