"""A steady state on the grids of an earlier one, so that a search sees results that are smooth in its unknowns."""

from bewley.blocks.report import BINDING
from bewley.engine.refinement.extent import open_ended
from bewley.engine.steady_state.accuracy import SteadyStateSolution
from bewley.engine.steady_state.problem import SteadyStateProblem
from bewley.engine.steady_state.residuals import SteadyState
from bewley.engine.steady_state.solve import (
    FULL_BUDGET,
    Budget,
    checked_closely,
    solve_on_choices,
    solve_steady_state,
)
from bewley.engine.warm_start import Slot, warm_start

# The steady state from which a task starts, and that after a permanent change.
FIRST, LAST = Slot[SteadyStateSolution](), Slot[SteadyStateSolution]()


def solve_on_held_grids(
    slot: Slot[SteadyStateSolution],
    problem: SteadyStateProblem,
    near: SteadyState | None = None,
    budget: Budget = FULL_BUDGET,
) -> SteadyStateSolution:
    """As `solve_steady_state`, but on the grids of the solution in the `slot`, if there is one and they hold the mass.

    A solve without errors also starts from that solution. One with errors starts as any other does, so that it has the
    equilibrium that the spec alone leads to.
    """
    held, system = slot.recall(), problem.system
    own = None
    if held is None or not held.choices or system.spec.solver.estimate_error:
        own = solve_steady_state(problem, near, budget)
    if held is not None and held.choices and not (own and own.choices == held.choices):
        start = (own or held).steady
        problem = start.problem if own else problem.like(start.problem)
        specs = (
            own.specs if own else problem.specs(None if system.states_market else start.point_for(problem))
        )
        solution = solve_on_choices(problem, specs, held.choices, start, with_error=own is not None)
        solution.whole.setback = held.whole.setback
        if _top_mass(solution) <= max(BINDING / 10, 10 * _top_mass(held)):
            own = checked_closely(solution)
        else:
            warm_start().has_own_grids = True
    own = own or solve_steady_state(problem, near, budget)
    slot.keep(own)
    return own


def _top_mass(solution: SteadyStateSolution) -> float:
    """The most on the top of any axis whose length the solver chose."""
    return max(
        (
            state.mesh.top_mass(state.block.report.widest(state), axis)
            for name, state in solution.steady.states.items()
            for axis in open_ended(solution.specs[name])
        ),
        default=0.0,
    )
