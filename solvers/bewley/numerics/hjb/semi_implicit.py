"""The semi-implicit step of the HJB equation along a path (Achdou, Han, Lasry, Lions and Moll, 2022).

Its policy lags one step behind that of `implicit_step`. It is here to reproduce results that were computed with it.
"""

from bewley.numerics.grids.values import Value, shifted
from bewley.numerics.hjb.problem import Policy, Problem


def semi_implicit_step(problem: Problem, later: Value, step: float) -> tuple[Value, Policy] | None:
    """One step back in time under the policy that responds to `later`, and that policy. None if it is unsound.

    The value v solves rho v = reward + G v + (later - v)/step, with the reward and G held fixed: one linear solve.
    """
    later = problem.inherited(later)
    policy = problem.best_response(later)
    if not policy.is_sound:
        return None
    return shifted(later, policy.factorise(problem.rho + 1 / step).solve(policy.residual)), policy
