"""Solving for a steady state: the choice between bracketing and Newton's method, and of grids that are fine enough."""

import math
from dataclasses import replace
from functools import partial

from bewley.engine.refinement.automatic import compared, loosened, refine
from bewley.engine.refinement.choice import MAX_POINTS, Choice, Choices, Specs, free_sources
from bewley.engine.refinement.extent import open_ended, pilot, survey, trimmed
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
from bewley.runtime.progress import Monitor
from bewley.specs import Spec
from bewley.specs.spec import Expense

# A share of the nodes that a steady state may have, and the most points on an axis.
Budget = tuple[float, int]
FULL_BUDGET: Budget = (1.0, MAX_POINTS)
# A threshold's place is of second order in the step, but its derivative only of first. So these tasks crowd
# their nodes around it, and on one axis have so many times the cells.
_THRESHOLD_CELLS = {"transition": 1.0, "aggregate_shocks": 2.0, "estimate": 2.0, "jacobians": 2.0}
# A solution that only checks one on a given grid gets this share of the budget.
_CHECKING = 0.1


def solve_levels(
    problem: SteadyStateProblem, gridded: Specs, near: SteadyState | None, *, with_error: bool
) -> Refined[SteadyState]:
    """The steady state of agents whose grids are complete and, if it is `with_error`, on coarser grids too."""
    problem = problem.like(near.problem) if near else problem
    whole = solve_on_levels(
        gridded, partial(solve_on_grids, problem), near, problem.monitor, with_error=with_error
    )
    steady = whole.equilibrium
    if with_error and not (steady.problem.is_bracketed or steady.is_smooth):
        # On a stair, the step that Newton's method could not take is part of the error.
        steps = dict(zip(problem.unknowns, remaining(steady).tolist(), strict=True))
        estimates = whole.by_source["grid"]
        for name in [*problem.system.reported, *problem.calibrated]:
            path, slopes = problem.path_of(name), steady.everything[name][1]
            left = abs(sum(slope * steps.get(each, 0.0) for each, slope in slopes.items()))
            error = estimates[path].error + left if math.isfinite(left) else math.nan
            estimates[path] = replace(estimates[path], error=error)
    return whole


def solve_on_choices(
    problem: SteadyStateProblem, specs: Specs, choices: Choices, near: SteadyState | None, *, with_error: bool
) -> SteadyStateSolution:
    """The same on the grids that the `choices` complete, whether or not they are accurate enough."""
    gridded = {name: choices[name].applied(spec) for name, spec in specs.items()}
    return SteadyStateSolution(solve_levels(problem, gridded, near, with_error=with_error), specs, choices)


def solve_steady_state(
    problem: SteadyStateProblem, near: SteadyState | None = None, budget: Budget = FULL_BUDGET
) -> SteadyStateSolution:
    """Solve from a `near` solution, or from the guess, choosing whatever the agents' grids leave out.

    One price is bracketed, and several are found by Newton's method. That also takes over where bracketing fails in
    a range that was only inferred. If both fail, the whole range is scanned, for a change of sign or for a proof
    that there is no solution. The `budget` says how large the grids may grow.
    """
    given, problem = problem, problem.solved_as(near.problem) if near else problem
    if problem.system.states_market:
        if problem.calibrated:
            return _calibrated_on_own_grids(problem, budget)
        return _by_bracketing(problem, near, budget)
    if problem.is_bracketed and (solution := _by_bracketing_if_sound(problem, near, budget)):
        return solution
    try:
        return _by_newton(problem, near, budget)
    except SolveError as error:
        if not given.is_bracketed or error.code not in ("not_converged", "indeterminate"):
            raise
        failure = error
    with problem.monitor.optional():
        scanned = WholeRange(given)
        if (start := scanned.beside_root()) is None:
            failure = scanned.proof() or failure
        elif solution := _by_bracketing_if_sound(given, start, budget):
            return solution
    raise failure


def _by_bracketing(
    problem: SteadyStateProblem, near: SteadyState | None, budget: Budget
) -> SteadyStateSolution:
    specs = problem.specs(None)
    with problem.monitor.part(0.0, 0.1):
        spans, near = survey(specs, partial(bracketed, problem), near, problem.monitor)
    if near and near.problem is problem and not problem.system.states_market:
        near.found_here()
        specs = problem.specs(near.point)
        spans = {name: trimmed(spec, near.states[name]) for name, spec in specs.items()}
    return solve_accurately(problem, specs, _first_choices(problem, specs, spans, budget), near, budget)


def _by_bracketing_if_sound(
    problem: SteadyStateProblem, near: SteadyState | None, budget: Budget
) -> SteadyStateSolution | None:
    """None unless bracketing finds a root that is in its ranges, is not trivial, and leaves every agent valid."""
    with problem.monitor.optional(), within_range():
        solution = _by_bracketing(problem, near, budget)
        steady = solution.steady
        for spec in problem.specs(steady.point).values():
            spec.check_economics()
        if not (require_in_ranges(steady) or zero_factor(steady)):
            return solution
    return None


def _by_newton(problem: SteadyStateProblem, near: SteadyState | None, budget: Budget) -> SteadyStateSolution:
    with problem.monitor.part(0.0, 0.1):
        root = search(problem, {**near.values, **problem.system.final_guess} if near else None)
    specs = root.problem.specs(root.point)
    if not specs:
        return SteadyStateSolution(Refined(root, root), {}, {})
    spans = {name: trimmed(spec, root.states[name]) for name, spec in specs.items()}
    return solve_accurately(root.problem, specs, _first_choices(problem, specs, spans, budget), root, budget)


def _calibrated_on_own_grids(problem: SteadyStateProblem, budget: Budget) -> SteadyStateSolution:
    """A built-in model's values nearly meet its targets. Grids are chosen at those, and then each level meets them."""
    system, monitor = problem.system, problem.monitor
    uncalibrated = SteadyStateProblem(system, monitor, problem.fixed, calibrates=False)
    with monitor.part(0.0, 0.5):
        given = _by_bracketing(uncalibrated, None, budget)
    with monitor.part(0.5, 1.0):
        with_error = system.spec.solver.estimate_error
        solution = solve_on_choices(problem, given.specs, given.choices, given.steady, with_error=with_error)
    solution.whole.setback = given.whole.setback
    return checked_closely(solution)


def solve_accurately(
    problem: SteadyStateProblem, specs: Specs, first: Choices, near: SteadyState | None, budget: Budget
) -> SteadyStateSolution:
    """The steady state on the `first` grids if they are good enough, and else on better ones."""
    with problem.monitor.part(0.1, 1.0):
        solution = _refined(problem, specs, first, near, budget)
    return checked_closely(solution)


def _first_choices(
    problem: SteadyStateProblem, specs: Specs, spans: dict[str, dict[str, float]], budget: Budget
) -> Choices:
    if not any(open_ended(spec) or free_sources(spec) for spec in specs.values()):
        return dict.fromkeys(specs, Choice())
    share, most = budget
    choices = {name: Choice.within(spec, spans[name], share) for name, spec in specs.items()}
    for name, spec in specs.items():
        if spec.lumps and (task := problem.system.spec.task.type) in _THRESHOLD_CELLS:
            choice = _around_thresholds(spec, choices[name], problem.monitor)
            factor = _THRESHOLD_CELLS[task] if spec.expense is Expense.LOW else 1.0
            choices[name] = choice.with_cells(spec, dict.fromkeys(spec.axes(), factor))
    return {name: choice.at_most(most) for name, choice in choices.items()}


def _around_thresholds(spec: Spec, choice: Choice, monitor: Monitor) -> Choice:
    """The grid, with its nodes crowded where agents act at once on a pilot grid."""
    with monitor.optional():
        state = pilot(spec, choice.spans, 0).steady_state(None, monitor)
        free = [name for name, axis in spec.axes().items() if axis.is_free]
        return replace(choice, crowds={name: state.block.report.thresholds(state, name) for name in free})
    return choice


def _refined(
    problem: SteadyStateProblem, specs: Specs, first: Choices, near: SteadyState | None, budget: Budget
) -> SteadyStateSolution:
    with_error = problem.system.spec.solver.estimate_error or any(map(free_sources, specs.values()))
    if all(choice == Choice() for choice in first.values()):
        return solve_on_choices(problem, specs, first, near, with_error=with_error)

    def solve(gridded: Specs) -> dict[str, AgentSolution]:
        nonlocal near
        # A stated market needs no start, and one from which it has failed may be the cause.
        start = near
        if problem.is_bracketed and problem.system.states_market:
            near = None
        whole = solve_levels(problem, gridded, start, with_error=with_error)
        near = whole.coarse
        return {name: AgentSolution.of(whole, name) for name in specs}

    solved, choices = refine(specs, first, solve, problem.monitor, *budget)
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
    choices = _first_choices(problem, specs, {name: {} for name in specs}, budget)
    near = None if problem.is_bracketed and problem.system.states_market else steady
    whole = compared(
        solution.whole, lambda: _refined(problem, specs, choices, near, budget).whole, problem.monitor
    )
    return replace(solution, whole=whole)
