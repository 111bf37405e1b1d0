"""The timing of the lectures' programs (Achdou, Han, Lasry, Lions and Moll 2022), to reproduce their figures.

A date's policy comes from the next date's value, and a step reads parameters and flows at its start. Where a date's
distribution fixes that date's price, as it does a firm's rent, the step reads the distribution at its start too.
"""

from functools import cached_property

from bewley.blocks.block import Backward
from bewley.engine.dynamics.equations import Dynamics
from bewley.engine.transition.levels import PathLevels
from bewley.engine.transition.problem import TransitionProblem
from bewley.engine.transition.series import PathSeries
from bewley.engine.transition.solver import solve_path
from bewley.numerics.grids.values import Value
from bewley.numerics.hjb.problem import Policy, Problem
from bewley.numerics.hjb.semi_implicit import semi_implicit_step


def _backward(
    problem: Problem, later: Value, step: float, guesses: list[Value], tolerance: float, max_iterations: int
) -> tuple[Value, Policy] | None:
    return semi_implicit_step(problem, later, step)


class _Timing(Dynamics):
    @cached_property
    def anchors(self) -> dict[str, str]:
        return {}

    @cached_property
    def at_end(self) -> set[str]:
        read = self.moving(*(name for each in self.equations.values() for name in each.names))
        return self.stocks if read.isdisjoint(self.system.stated.variables) else set()


class SemiImplicitTransition(TransitionProblem):
    dynamics_type = _Timing
    reads_early = True

    @property
    def backward(self) -> Backward:
        return _backward


def semi_implicit(solved: PathLevels) -> PathSeries:
    """The path with this timing, on the dates of the implicit one that is `solved`, which measures its error."""
    given, grid = solved.transition, solved.time_grid
    transition = SemiImplicitTransition(given.task, given.before, given.after)
    solver = solve_path(transition, grid.linear, solved.solver.timeline, None, grid.moments)
    for path in solver.block_paths.values():
        path.require_sound()
    return PathSeries(solver)
