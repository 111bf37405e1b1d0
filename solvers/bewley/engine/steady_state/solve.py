"""Solving for a steady state: the choice between bracketing and Newton's method, and of grids that are fine enough."""

import math
from dataclasses import replace
from functools import partial

from bewley.engine.refinement.automatic import compared, loosened, refine
from bewley.engine.refinement.choice import MAX_POINTS, Choice, free_sources
from bewley.engine.refinement.extent import open_ended, survey, trimmed
from bewley.engine.refinement.levels import solve_on_levels
from bewley.engine.refinement.solution import Refined
from bewley.engine.steady_state.accuracy import AgentSolution, SteadyStateSolution
from bewley.engine.steady_state.bracketing import bracketed
from bewley.engine.steady_state.diagnosis import require_in_ranges
from bewley.engine.steady_state.problem import SteadyStateProblem
from bewley.engine.steady_state.residuals import SteadyState
from bewley.engine.steady_state.scan import WholeRange
from bewley.engine.steady_state.search import remaining, search, solve_on_grids
from bewley.engine.steady_state.trivial import zero_factor
from bewley.errors import SolveError
from bewley.numerics.overflow import within_range
from bewley.specs import Spec

# A share of the nodes that a steady state may have, and the most points on an axis.
Budget = tuple[float, int]
# A solution that only checks one on a given grid gets this share of the budget.
_CHECKING = 0.1


def solve_levels(
    problem: SteadyStateProblem, gridded: dict[str, Spec], near: SteadyState | None, *, with_error: bool
) -> Refined[SteadyState]:
    """The steady state of agents whose grids are complete and, if it is `with_error`, on coarser grids too."""
    problem = problem.like(near.problem) if near else problem
    whole = solve_on_levels(
        gridded, partial(solve_on_grids, problem), near, problem.monitor, with_error=with_error
    )
    steady = whole.equilibrium
    if (
        with_error
        and not steady.problem.is_bracketed
        and not all(spec.is_smooth for spec in gridded.values())
    ):
        # On a stair, the step that Newton's method could not take is part of the error.
        steps = dict(zip(problem.unknowns, remaining(steady).tolist(), strict=True))
        for name in [*problem.system.reported, *problem.calibrated]:
            path = problem.path_of(name)
            left = abs(
                sum(slope * steps.get(each, 0.0) for each, slope in steady.everything[name][1].items())
            )
            estimate = whole.by_source["grid"][path]
            whole.by_source["grid"][path] = replace(
                estimate, error=estimate.error + left * math.isfinite(left)
            )
    return whole


def solve_steady_state(
    problem: SteadyStateProblem,
    near: SteadyState | None = None,
    budget: Budget = (1.0, MAX_POINTS),
    choices: dict[str, Choice] | None = None,
) -> SteadyStateSolution:
    """Solve from a `near` solution, or from the guess, choosing whatever the agents' grids leave out.

    One price is bracketed, and several are found by Newton's method. That also takes over where bracketing fails in
    a range that was only inferred. If both fail, the whole range is scanned, for a change of sign or for a proof
    that there is no solution.

    Args:
        budget: how large the grids may grow.
        choices: grids that are kept if they are good enough.
    """
    given, problem = problem, problem.solved_as(near.problem) if near else problem
    if problem.system.states_market:
        if problem.calibrated:
            return _calibrated_on_own_grids(problem, budget)
        return _by_bracketing(problem, near, budget, choices)
    if problem.is_bracketed and (solution := _by_bracketing_if_sound(problem, near, budget, choices)):
        return solution
    try:
        return _by_newton(problem, near, budget, choices)
    except SolveError as error:
        if not given.is_bracketed or error.code not in ("not_converged", "indeterminate"):
            raise
        failure = error
    with problem.monitor.optional():
        scanned = WholeRange(given)
        if (start := scanned.beside_root()) is None:
            failure = scanned.proof() or failure
        elif solution := _by_bracketing_if_sound(given, start, budget, choices):
            return solution
    raise failure


def _by_bracketing(
    problem: SteadyStateProblem, near: SteadyState | None, budget: Budget, choices: dict[str, Choice] | None
) -> SteadyStateSolution:
    specs, spans = problem.specs(None), dict[str, dict[str, float]]()
    if not choices:
        with problem.monitor.part(0.0, 0.1):
            spans, near = survey(specs, partial(bracketed, problem), near, problem.monitor)
    if near and near.problem is problem and not problem.system.states_market:
        near.found_here()
        specs = problem.specs(near.point)
        spans = {name: trimmed(spec, near.states[name]) for name, spec in specs.items()}
    return _accurate(problem, specs, near, budget, choices or _first_choices(specs, spans, budget))


def _by_bracketing_if_sound(
    problem: SteadyStateProblem, near: SteadyState | None, budget: Budget, choices: dict[str, Choice] | None
) -> SteadyStateSolution | None:
    """None unless bracketing finds a root that is in its ranges, is not trivial, and leaves every agent valid."""
    with problem.monitor.optional(), within_range():
        solution = _by_bracketing(problem, near, budget, choices)
        steady = solution.steady
        for spec in problem.specs(steady.point).values():
            spec.check_economics()
        if not (require_in_ranges(steady) or zero_factor(steady)):
            return solution
    return None


def _by_newton(
    problem: SteadyStateProblem, near: SteadyState | None, budget: Budget, choices: dict[str, Choice] | None
) -> SteadyStateSolution:
    with problem.monitor.part(0.0, 0.1):
        root = search(problem, {**near.values, **problem.system.final_guess} if near else None)
    specs = root.problem.specs(root.point)
    if not specs:
        return SteadyStateSolution(Refined(root, root), {}, {})
    spans = {name: trimmed(spec, root.states[name]) for name, spec in specs.items()}
    return _accurate(root.problem, specs, root, budget, choices or _first_choices(specs, spans, budget))


def _calibrated_on_own_grids(problem: SteadyStateProblem, budget: Budget) -> SteadyStateSolution:
    """A built-in model's values nearly meet its targets. Grids are chosen at those, and then each level meets them."""
    system, monitor = problem.system, problem.monitor
    with monitor.part(0.0, 0.5):
        given = _by_bracketing(
            SteadyStateProblem(system, monitor, problem.fixed, calibrates=False), None, budget, None
        )
    gridded = {name: given.choices[name].applied(spec) for name, spec in given.specs.items()}
    with monitor.part(0.5, 1.0):
        whole = solve_levels(problem, gridded, given.steady, with_error=system.spec.solver.estimate_error)
    return checked_closely(
        SteadyStateSolution(replace(whole, setback=given.whole.setback), given.specs, given.choices)
    )


def _accurate(
    problem: SteadyStateProblem,
    specs: dict[str, Spec],
    near: SteadyState | None,
    budget: Budget,
    choices: dict[str, Choice],
) -> SteadyStateSolution:
    with problem.monitor.part(0.1, 1.0):
        solution = _refined(problem, specs, near, budget, choices)
    return checked_closely(solution)


def _first_choices(
    specs: dict[str, Spec], spans: dict[str, dict[str, float]], budget: Budget
) -> dict[str, Choice]:
    if not any(open_ended(spec) or free_sources(spec) for spec in specs.values()):
        return dict.fromkeys(specs, Choice())
    return {
        name: Choice.within(spec, spans[name], budget[0]).at_most(budget[1]) for name, spec in specs.items()
    }


def _refined(
    problem: SteadyStateProblem,
    specs: dict[str, Spec],
    first: SteadyState | None,
    budget: Budget,
    choices: dict[str, Choice],
) -> SteadyStateSolution:
    with_error = problem.system.spec.solver.estimate_error or any(map(free_sources, specs.values()))
    if all(choice == Choice() for choice in choices.values()):
        gridded = {name: choices[name].applied(spec) for name, spec in specs.items()}
        return SteadyStateSolution(
            solve_levels(problem, gridded, first, with_error=with_error), specs, choices
        )
    nearest = [first]

    def solve(gridded: dict[str, Spec]) -> dict[str, AgentSolution]:
        # A stated market needs no start, and one from which it has failed may be the cause.
        near = nearest[0]
        if problem.is_bracketed and problem.system.states_market:
            nearest[0] = None
        whole = solve_levels(problem, gridded, near, with_error=with_error)
        nearest[0] = whole.coarse
        return {name: AgentSolution.of(whole, name) for name in specs}

    solved, choices = refine(specs, choices, solve, problem.monitor, *budget)
    agent = next(iter(solved.values()))
    return SteadyStateSolution(replace(agent.whole, setback=agent.setback), specs, choices)


def checked_closely(solution: SteadyStateSolution) -> SteadyStateSolution:
    """With errors measured from a solution on better grids, where a given one is too coarse to show its own."""
    if not solution.whole.by_source:
        return solution
    rough = {name: loosened(solution.specs[name], agent) for name, agent in solution.agents.items()}
    if not any(rough.values()):
        return solution
    steady, problem, budget = solution.steady, solution.steady.problem, (_CHECKING, MAX_POINTS)
    specs = {name: spec or solution.agents[name].spec for name, spec in rough.items()}
    choices = _first_choices(specs, {name: {} for name in specs}, budget)
    near = None if problem.is_bracketed and problem.system.states_market else steady
    whole = compared(
        solution.whole, lambda: _refined(problem, specs, near, budget, choices).whole, problem.monitor
    )
    return SteadyStateSolution(whole, solution.specs, solution.choices)
