"""The explicit method for the stationary HJB equation (Achdou, Han, Lasry, Lions and Moll, 2022).

It is far slower than policy iteration, and is here to reproduce results that were computed with it.
"""

import math

from bewley.errors import SolveError
from bewley.numerics.grids.values import Value, shifted
from bewley.numerics.hjb.policy_iteration import hjb_tolerance, stalled
from bewley.numerics.hjb.problem import Equilibrium, Policy, Problem
from bewley.numerics.overflow import out_of_range
from bewley.runtime.progress import Monitor

# An explicit step is this share of the longest that keeps the scheme monotone.
_COURANT = 0.9


def solve_hjb_explicitly(problem: Problem, start: Value | None, monitor: Monitor) -> tuple[Value, Policy]:
    """Like `solve_hjb`, by the steps v <- v + dt (reward + G v - rho v).

    They are monotone only if dt (rho + the fastest rate of G) <= 1, the CFL condition. So a fine grid takes many.
    """
    if isinstance(problem, Equilibrium):
        raise SolveError.at("solver.method", "'explicit' steps do not price claims. Leave it out.")
    value = problem.first_guess() if start is None else start
    tolerance = hjb_tolerance(monitor)
    for _ in range(monitor.max_iterations):
        policy = problem.best_response(value)
        if policy.error <= tolerance and policy.is_sound:
            return value, policy
        if not math.isfinite(policy.error):
            raise out_of_range()
        monitor.count("hjb", policy.error)
        step = _COURANT / (problem.rho + (policy.scheme or policy.generator).fastest_rate())
        value = shifted(value, policy.residual * step)
    raise stalled(policy, tolerance, monitor)
