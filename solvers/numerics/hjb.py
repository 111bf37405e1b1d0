"""The stationary HJB equation, rho v = max (reward + G v), for any discretised control problem."""

import math
from dataclasses import dataclass
from typing import Protocol

from solvers.errors import SolveError
from solvers.numerics.arrays import Array
from solvers.numerics.generators import Factors, Generator
from solvers.numerics.values import Value, shifted
from solvers.progress import Monitor

# Errors in policies reach the markets magnified, so the HJB equation is solved tighter than they are.
TIGHTER = 1e-2
# Below this, scaled residuals are rounding.
ROUNDING = 2e-14


@dataclass(slots=True)
class Policy:
    """The best response to a value function."""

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


class Problem(Protocol):
    rho: float

    def first_guess(self) -> Value: ...

    def best_response(self, value: Value) -> Policy: ...


def hjb_tolerance(monitor: Monitor) -> float:
    return max(monitor.tolerance * TIGHTER, ROUNDING)


def solve_hjb(problem: Problem, start: Value | None, monitor: Monitor) -> tuple[Value, Policy]:
    """Implicit steps in false time, as long as the problem allows.

    An infinite step is policy iteration, which is Newton's method. A step that leaves the value unsound is
    undone and shortened; steps lengthen again while they succeed.
    """
    value = problem.first_guess() if start is None else start
    policy = problem.best_response(value)
    if not policy.is_sound:
        if start is None:
            raise out_of_range()
        return solve_hjb(problem, None, monitor)
    tolerance, inverse_step = hjb_tolerance(monitor), 0.0
    factors: Factors | None = None
    # At least one step is taken, or a change of price below the tolerance would seem to have no effect.
    for _ in range(monitor.max_iterations):
        monitor.count("hjb")
        factors = factors or policy.generator.factorise(problem.rho + inverse_step)
        trial = shifted(value, factors.solve(policy.residual))
        response = problem.best_response(trial)
        if not response.is_sound:
            factors, inverse_step = None, max(10 * inverse_step, problem.rho)
            continue
        if response.error <= tolerance:
            return trial, response
        # So close that the policy has hardly moved, the same factors finish the job.
        if inverse_step or response.error * response.error > 1e-2 * tolerance * policy.error:
            factors = None
        value, policy = trial, response
        inverse_step = inverse_step / 3 if inverse_step > 0.1 * problem.rho else 0.0
    raise _stalled(policy, tolerance, monitor)


def solve_hjb_explicitly(problem: Problem, start: Value | None, monitor: Monitor) -> tuple[Value, Policy]:
    """Explicit steps, each nine tenths of the longest that keeps the scheme monotone (the CFL condition)."""
    value = problem.first_guess() if start is None else start
    tolerance = hjb_tolerance(monitor)
    for _ in range(monitor.max_iterations):
        policy = problem.best_response(value)
        if policy.error <= tolerance and policy.is_sound:
            return value, policy
        if not math.isfinite(policy.error):
            raise out_of_range()
        monitor.count("hjb")
        value = shifted(value, policy.residual * (0.9 / (problem.rho + policy.generator.fastest_rate())))
    raise _stalled(policy, tolerance, monitor)


def out_of_range() -> SolveError:
    return SolveError(
        "not_converged",
        "utility, or another of the economy's quantities, leaves the range of floating-point numbers. "
        "Use units in which consumption and rates are nearer 1, or less risk aversion.",
    )


def _stalled(policy: Policy, tolerance: float, monitor: Monitor) -> SolveError:
    return SolveError(
        "not_converged",
        f"the HJB equation's scaled residual is {policy.error:.2g} after {monitor.max_iterations} steps; it must "
        f"reach {tolerance:.2g}. Raise solver.max_iterations or solver.tolerance.",
    )
