"""The moment before a deadline, in which instant moves are still made."""

import numpy as np

from bewley.errors import SolveError
from bewley.numerics.arrays import Array
from bewley.numerics.grids.cells import share_above
from bewley.numerics.grids.mesh import Mesh
from bewley.numerics.grids.values import Value
from bewley.numerics.hjb.moves_policy import Decision, MovesPolicy
from bewley.numerics.hjb.policy_iteration import hjb_tolerance, implicit_step
from bewley.numerics.hjb.problem import Problem
from bewley.runtime.progress import Monitor

# The length of that moment, as a share of the step before it.
MOMENT = 1e-3
# An option that is within this share of the value of not taking it ties with that, but for rounding.
_TIE = 1e-9


def last_moment(
    problem: Problem, beyond: Value, moment: float, monitor: Monitor
) -> tuple[Value, MovesPolicy]:
    """The value a `moment` before that `beyond` the deadline, and the moves that are made then."""
    found = implicit_step(problem, beyond, moment, [beyond], hjb_tolerance(monitor), monitor.max_iterations)
    if found is None:
        raise SolveError("not_converged", "the moves at the last moment did not converge.")
    value, policy = found
    assert isinstance(policy, MovesPolicy)
    if policy.decision.options:
        policy.waits = _waiting(policy.decision, beyond[0].ravel(), problem.mesh)
    return value, policy


def _waiting(decision: Decision, beyond: Array, mesh: Mesh) -> Array:
    """The share of each cell in which no option beats the value `beyond`. There is no smooth pasting here."""
    worth = decision.gains[decision.options].max(axis=0) + decision.value[0].ravel()
    lead = np.where(np.abs(worth - beyond) < _TIE * np.abs(beyond), 0.0, worth - beyond)
    is_forced = decision.taken.reshape(mesh.shape) == -2
    return np.asarray(~is_forced * (1 - share_above(lead.reshape(mesh.shape), mesh.ends)))
