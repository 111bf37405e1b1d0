"""Policy iteration (Howard's algorithm) for the HJB equation, rho v = max (reward + G v) + dv/dt.

Each iteration takes the best response to the value, and solves the linear equation for the value of that policy. This
is Newton's method, and the implicit method of Achdou, Han, Lasry, Lions and Moll (2022) with an infinite step.
"""

from collections.abc import Callable, Iterable, Iterator
from itertools import islice

from bewley.errors import SolveError
from bewley.numerics.grids.values import Value, shifted
from bewley.numerics.hjb.problem import Equilibrium, Policy, Problem
from bewley.numerics.hjb.residuals import first_rise
from bewley.numerics.markov.generators import Factors
from bewley.numerics.overflow import out_of_range
from bewley.runtime.progress import Monitor

# Errors in policies reach the markets magnified, so the HJB equation is solved tighter than they are.
TIGHTER = 1e-2
# Below this, scaled residuals are rounding.
ROUNDING = 2e-14
# Newton's method takes fewer iterations than this unless a kink must travel. If the error is then still above the
# second figure, a coarser mesh is solved first.
_PATIENCE, _FAR = 15, 1e-3
# At this share of the tolerance, a step in time keeps its start, as it can once a shock has died away.
_SETTLED = 1e-3
# Leaving a borrowing limit by mistake costs only the interest on one cell, yet it moves everyone who is there.
# So a step in time goes on for a while beyond its tolerance, until its residual is this share of that cost.
_AT_STAKE = 1e-4
# In that cost, the interest over one step counts as at least this, or a short step would have to reach rounding.
_LEAST_INTEREST = 1e-3
# The share to which Newton's corrections must be right: at rest, and within a step in time, where they are small.
_REST_SLACK, _STEP_SLACK = 1e-7, 1e-5
# The factors are kept if the last rate of convergence would take the error to this share of the tolerance.
_REUSE = 1e-2
# A step in false time is divided by the first factor after a failure, and multiplied by the second after a success. It
# becomes infinite once its inverse is below the last share of the discount rate.
_SHORTER, _LONGER, _AS_IF_INFINITE = 10, 3, 0.1


def hjb_tolerance(monitor: Monitor) -> float:
    return max(monitor.tolerance * TIGHTER, ROUNDING)


def solve_hjb(problem: Problem, start: Value | None, monitor: Monitor) -> tuple[Value, Policy]:
    """The solution of the stationary HJB equation by policy iteration, and its policy.

    It starts from `start` if that is sound, and else from the problem's first guess. It ends when `Policy.error` is
    within `hjb_tolerance`, and raises SolveError if the monitor's iterations run out first.
    """
    if isinstance(problem, Equilibrium):
        return problem.at_rest(start, monitor)
    value = problem.first_guess() if start is None else start
    policy = problem.improvement(value)
    if not policy.is_sound:
        if start is None:
            raise out_of_range()
        return solve_hjb(problem, None, monitor)
    tolerance = hjb_tolerance(monitor)
    steps = _policy_iteration(problem.improvement, problem.rho, value, policy, tolerance)
    for iteration in range(monitor.max_iterations):
        value, policy = next(steps)
        monitor.count("hjb", policy.error)
        if policy.error <= tolerance:
            return value, problem.completed(value, policy)
        # A kink in the wrong place moves only a node a step, so a coarser mesh is solved to place it.
        if iteration == _PATIENCE and policy.error > _FAR and (coarse := problem.coarsened()):
            value = problem.adopt(solve_hjb(coarse, None, monitor)[0], coarse.mesh)
            steps = _policy_iteration(
                problem.improvement, problem.rho, value, problem.improvement(value), tolerance
            )
    raise stalled(policy, tolerance, monitor)


def implicit_step(
    problem: Problem,
    later: Value,
    step: float,
    starts: Iterable[Value],
    tolerance: float,
    max_iterations: int,
) -> tuple[Value, Policy] | None:
    """One fully implicit step back in time: the v with rho v = max (reward + G v) + (later - v)/step.

    Returns v and the policy that responds to it, or None if policy iteration does not reach the `tolerance`. The
    iteration begins at the first of the `starts` that is sound, or else at the last.
    """
    if isinstance(problem, Equilibrium):
        return problem.step_back(later, step, starts, tolerance, max_iterations)
    if (inherited := problem.inherited(later)) is not later:
        later, starts = inherited, [inherited]

    def respond(value: Value) -> Policy:
        return problem.improvement_before(value, later, step)

    for start in starts:
        if (first := respond(start)).is_sound:
            break
    goal = tolerance
    if problem.has_controls:
        at_stake = max(problem.rho, _LEAST_INTEREST / step) * first_rise(start, first.scale)
        goal = min(tolerance, max(ROUNDING, _AT_STAKE * at_stake))
    if first.is_sound and first.error <= _SETTLED * goal:
        return start, problem.completed(start, first)
    steps = _policy_iteration(respond, problem.rho + 1 / step, start, first, goal, _STEP_SLACK)
    steps = islice(steps, max_iterations)
    solved = ((value, policy) for value, policy in steps if policy.error <= tolerance and policy.is_sound)
    found = None
    for found in islice(solved, _PATIENCE):
        if found[1].error <= goal:
            break
    return found and (found[0], problem.completed(*found))


def _policy_iteration(
    respond: Callable[[Value], Policy],
    discount: float,
    value: Value,
    policy: Policy,
    tolerance: float,
    slack: float = _REST_SLACK,
) -> Iterator[tuple[Value, Policy]]:
    """The iterates of policy iteration, without end, damped by steps in false time where they must be.

    Each solves (discount + 1/step - G) change = residual. The step starts infinite. One that leaves the value unsound
    is undone and shortened, and steps lengthen again while they succeed (pseudo-transient continuation). A step is
    taken even from a start that is within the tolerance, or a small change of price would seem to have no effect.
    """
    factors: Factors | None = None
    inverse_step = 0.0
    while True:
        factors = factors or policy.factorise(discount + inverse_step, slack)
        trial = shifted(value, factors.solve(policy.residual))
        response = respond(trial)
        if response.is_sound:
            # So close that the policy has hardly moved, the same factors finish the job.
            if inverse_step or response.error * response.error > _REUSE * tolerance * policy.error:
                factors = None
            value, policy = trial, response
            inverse_step = inverse_step / _LONGER if inverse_step > _AS_IF_INFINITE * discount else 0.0
        else:
            factors, inverse_step = None, max(_SHORTER * inverse_step, discount)
        yield value, policy


def stalled(policy: Policy, tolerance: float, monitor: Monitor) -> SolveError:
    return SolveError(
        "not_converged",
        f"the HJB equation's scaled residual is {policy.error:.2g} after {monitor.max_iterations} steps; it must "
        f"reach {tolerance:.2g}. Raise solver.max_iterations or solver.tolerance.",
    )
