"""Policy iteration (Howard's algorithm) for the HJB equation, rho v = max (reward + G v) + dv/dt.

Each iteration takes the best response to the value, and solves the linear equation for the value of that policy. This
is Newton's method, and the implicit method of Achdou, Han, Lasry, Lions and Moll (2022) with an infinite step.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import islice
from typing import Protocol

import numpy as np

from bewley.errors import SolveError
from bewley.numerics.arrays import Array
from bewley.numerics.grids.edges import Edge
from bewley.numerics.grids.mesh import Mesh
from bewley.numerics.grids.values import Value, carried, shifted
from bewley.numerics.hjb.residuals import add_time_derivative, first_rise, spread_of
from bewley.numerics.markov.generators import Factors, Generator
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
# That share is of the largest values. Where nodes' scales differ by more than this factor, the smallest would be lost.
_WIDEST = 1e12
# The factors are kept if the last rate of convergence would take the error to this share of the tolerance.
_REUSE = 1e-2
# A step in false time is divided by the first factor after a failure, and multiplied by the second after a success. It
# becomes infinite once its inverse is below the last share of the discount rate.
_SHORTER, _LONGER, _AS_IF_INFINITE = 10, 3, 0.1
# An explicit step is this share of the longest that keeps the scheme monotone.
_COURANT = 0.9


class Scheme(Protocol):
    """The HJB equation's derivative in the value, plus rho: what policy iteration needs of a `Generator`."""

    def factorise(self, shift: float, slack: float = 0.0) -> Factors: ...

    def fastest_rate(self) -> float: ...


@dataclass(slots=True)
class Policy:
    """The best response to a value function v, and how far v is from solving the HJB equation.

    Arrays have the mesh's shape. `controls` has each choice by name, and `generator` is the motion G that they cause.
    """

    controls: dict[str, Array]
    generator: Generator
    residual: Array
    """reward + G v - rho v."""
    scale: Array
    """The size of the flows that the residual is the balance of, node by node."""
    error: float
    """The largest residual in proportion to its scale. It is free of units."""
    is_sound: bool
    """False where the value is unfit to be a solution, as when it falls with wealth."""
    scheme: Scheme | None = None
    """The HJB equation's own generator, if its scheme differs from the one that moves the distribution."""
    sealed: Sequence[Edge] = ()
    """The absorbing edges to which `generator` does not take the last step."""
    sealing: Callable[[list[Edge]], Generator] | None = None
    """The same generator with that step closed only for the given edges."""
    alive: Generator | None = None
    """That of survivors, where `generator` has deaths and births."""

    def factorise(self, shift: float, slack: float = 0.0) -> Factors:
        """The factors for a step of policy iteration."""
        is_loose = slack and spread_of(self.scale) < _WIDEST
        return (self.scheme or self.generator).factorise(shift, slack if is_loose else 0.0)


class Problem(Protocol):
    """A control problem at given prices, discretised on a mesh: rho v = max over the controls of (reward + G v).

    An implementation sets `rho` and `mesh`, and writes `first_guess` and `best_response`. The other methods have
    defaults. A `Value` has the shape (2, *mesh.shape). The scheme must be monotone, which it is if no rate of G is
    negative: it then converges to the viscosity solution (Barles and Souganidis, 1991).
    """

    rho: float
    mesh: Mesh
    stand_in: float = 0.0
    """The consumption floor of those with neither wealth nor income, or 0 if there are none."""

    def first_guess(self) -> Value:
        """A value whose best response is sound, to start from."""

    def best_response(self, value: Value) -> Policy:
        """The policy that maximises the upwind Hamiltonian at each node, given that value."""

    def improvement(self, value: Value) -> Policy:
        """The part of the best response that the HJB equation's own iterations need."""
        return self.best_response(value)

    def completed(self, value: Value, improvement: Policy) -> Policy:
        """The whole best response, from its `improvement`. It is called once, at the solution."""
        return improvement

    def adopt(self, value: Value, source: Mesh) -> Value:
        """A value function on another mesh, as a first guess on this one."""
        return carried(value, source, self.mesh)

    def inherited(self, later: Value) -> Value:
        """The next date's value, in this date's units."""
        return later

    def coarsened(self) -> "Problem | None":
        """The same problem on fewer nodes, unless it is small."""
        return None

    def margin(self, floor: float = -math.inf) -> float:
        """The least that an agent at the borrowing limit can consume and stay there. It is then raised to `floor`."""
        return math.inf


def hjb_tolerance(monitor: Monitor) -> float:
    return max(monitor.tolerance * TIGHTER, ROUNDING)


def solve_hjb(problem: Problem, start: Value | None, monitor: Monitor) -> tuple[Value, Policy]:
    """The solution of the stationary HJB equation by policy iteration, and its policy.

    It starts from `start` if that is sound, and else from the problem's first guess. It ends when `Policy.error` is
    within `hjb_tolerance`, and raises SolveError if the monitor's iterations run out first.
    """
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
    raise _stalled(policy, tolerance, monitor)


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

    if (inherited := problem.inherited(later)) is not later:
        later, starts = inherited, [inherited]

    def respond(value: Value) -> Policy:
        policy = problem.improvement(value)
        policy.error = add_time_derivative(value, later, step, policy.residual, policy.scale)
        return policy

    for start in starts:
        if (first := respond(start)).is_sound:
            break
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


def semi_implicit_step(problem: Problem, later: Value, step: float) -> tuple[Value, Policy] | None:
    """One step back in time under the policy that responds to `later`, and that policy. None if it is unsound.

    The value v solves rho v = reward + G v + (later - v)/step, with the reward and G held fixed: one linear solve.
    """
    later = problem.inherited(later)
    policy = problem.best_response(later)
    if not policy.is_sound:
        return None
    return shifted(later, policy.factorise(problem.rho + 1 / step).solve(policy.residual)), policy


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


def solve_hjb_explicitly(problem: Problem, start: Value | None, monitor: Monitor) -> tuple[Value, Policy]:
    """Like `solve_hjb`, by the steps v <- v + dt (reward + G v - rho v).

    They are monotone only if dt (rho + the fastest rate of G) <= 1, the CFL condition. So a fine grid takes many.
    """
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
    raise _stalled(policy, tolerance, monitor)


def out_of_range() -> SolveError:
    return SolveError(
        "not_converged",
        "utility, or another of the economy's quantities, leaves the range of floating-point numbers. "
        "Use units in which consumption and rates are nearer 1, or less risk aversion.",
    )


@contextmanager
def within_range() -> Iterator[None]:
    """Report an overflow as the failure of the solve inside, which a sweep or a search can then pass over."""
    try:
        # Trial points may overflow. Every answer is checked by its residuals, which NaN fails.
        with np.errstate(all="ignore"):
            yield
    except ArithmeticError as error:
        raise out_of_range() from error


def _stalled(policy: Policy, tolerance: float, monitor: Monitor) -> SolveError:
    return SolveError(
        "not_converged",
        f"the HJB equation's scaled residual is {policy.error:.2g} after {monitor.max_iterations} steps; it must "
        f"reach {tolerance:.2g}. Raise solver.max_iterations or solver.tolerance.",
    )
