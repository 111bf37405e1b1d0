"""An economy's steady state on grids that are fine enough. Accuracy is judged in its own variables."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from bewley.engine.refinement.automatic import compared, loosened, refine
from bewley.engine.refinement.choice import MAX_POINTS, Choice, free_sources
from bewley.engine.refinement.extent import open_ended, survey, trimmed
from bewley.engine.refinement.levels import solve_on_levels
from bewley.engine.refinement.other_grids import source_of
from bewley.engine.refinement.solution import BlockSolution, Refined
from bewley.engine.steady_state.problem import SteadyStateProblem
from bewley.engine.steady_state.residuals import SteadyState
from bewley.engine.steady_state.search import remaining, search, settle
from bewley.numerics.roots.newton import Scaled
from bewley.specs import Spec
from bewley.specs.spec import Expense

# A share of the nodes that a steady state may have, and the most points on an axis.
Budget = tuple[float, int]

# The error allowed in a variable, as a share of it.
_SHARES = {Expense.LOW: 2e-3, Expense.HIGH: 2e-2}
# A variable near 0 is judged against what the means can do to it, within these multiples of its typical size.
_LEAST_SCALE, _MOST_SCALE = 1e-3, 10.0
# A solution that only checks one on a given grid gets this share of the budget.
_CHECKING = 0.1
# In an agent's view, the economy's scalars begin with this.
OUTER = "economy."


@dataclass
class View(BlockSolution):
    """One agent's part of the `whole`, which knows the errors of the economy's scalars too."""

    name: str = field(kw_only=True)
    whole: Refined[SteadyState] = field(kw_only=True)

    @classmethod
    def of(cls, whole: Refined[SteadyState], name: str) -> "View":
        prefix, summary = source_of(name, ""), whole.equilibrium.summaries[name]
        block = summary.state.block

        def own(path: str) -> str:
            return path.removeprefix(prefix) if path.startswith(prefix) else OUTER + path

        by_source = {
            source.removeprefix(prefix): {own(path): each for path, each in estimates.items()}
            for source, estimates in whole.by_source.items()
        }
        by_axis = {
            axis: {own(path): each for path, each in errors.items()}
            for axis, errors in whole.by_axis.items()
            if len(block.axes) > 1
        }
        neighbour = whole.neighbour.summaries[name] if whole.neighbour else None
        return cls(summary, by_source, neighbour, by_axis, whole.setback, name=name, whole=whole)

    def _allowances(self) -> dict[str, float]:
        """An agent's means matter by what they do to the variables: near 0 they have no relative error to chase."""
        own, steady = super()._allowances(), self.whole.equilibrium
        problem, system = steady.problem, steady.problem.system
        if system.is_flat or not (problem.own and problem.outputs[self.name]):
            return own
        means = slice(len(problem.own), None)
        moved = (np.abs(Scaled.of(steady).inverse()[:, means]) @ steady.sizes[means]) * steady.sizes
        share = _SHARES[self.spec.expense] * system.spec.accuracy / system.spec.default_accuracy
        allowed = {path: error for path, error in own.items() if not path.startswith("aggregates.")}
        for name, x, effect, size in zip(problem.own, steady.point, moved, steady.sizes, strict=False):
            path = (
                f"calibrated.{problem.calibrated[name]}"
                if name in problem.calibrated
                else system.reported[name]
            )
            allowed[OUTER + path] = share * float(
                max(abs(x), min(effect, _MOST_SCALE * size), _LEAST_SCALE * size)
            )
        part = max(1 - _beyond_reach(self.whole, self.name), 1e-6)
        return {path: x / part if path.startswith((OUTER, "prices.")) else x for path, x in allowed.items()}


def _beyond_reach(whole: Refined[SteadyState], name: str) -> float:
    """The share of the variables' error that other agents' given grids cause, and that refining this one cannot cut."""
    steady, half = whole.equilibrium, whole.neighbour
    given = [each for each, spec in steady.problem.system.agents.items() if not free_sources(spec)]
    if half is None or not given or name in given:
        return 0.0
    inverse, effects = Scaled.of(steady).inverse()[: len(steady.problem.own)], {}
    for agent, slopes in steady.slopes.items():
        outputs, inputs = (
            np.array([steady.values[x] - half.values[x] for x in names[agent]])
            for names in (steady.problem.outputs, steady.problem.inputs)
        )
        rows = [steady.problem.columns[x] for x in steady.problem.outputs[agent]]
        effects[agent] = float(np.linalg.norm(inverse[:, rows] @ (outputs - slopes @ inputs)))
    return sum(effects[each] for each in given) / (sum(effects.values()) or 1.0)


@dataclass
class SteadyStateSolution:
    whole: Refined[SteadyState]
    specs: dict[str, Spec]
    """The agents, near the solution, with the grids that they were given."""
    choices: dict[str, Choice]

    @property
    def steady(self) -> SteadyState:
        return self.whole.equilibrium

    @cached_property
    def views(self) -> dict[str, View]:
        return {name: View.of(self.whole, name) for name in self.specs}


def solve_levels(
    problem: SteadyStateProblem, gridded: dict[str, Spec], near: SteadyState | None, *, with_error: bool
) -> Refined[SteadyState]:
    """The steady state of agents whose grids are complete and, if it is `with_error`, on coarser grids too."""
    problem = problem.like(near.problem) if near else problem
    whole = solve_on_levels(gridded, partial(settle, problem), near, problem.monitor, with_error=with_error)
    steady = whole.equilibrium
    if with_error and not problem.is_bracketed and not all(spec.is_smooth for spec in gridded.values()):
        # On a stair, the step that Newton's method could not take is part of the error.
        steps = dict(zip(problem.unknowns, remaining(steady).tolist(), strict=True))
        paths = problem.system.reported | {
            name: f"calibrated.{path}" for name, path in problem.calibrated.items()
        }
        for name, path in paths.items():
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

    Those `choices` of grids are kept if they are good enough.
    """
    monitor = problem.monitor
    with monitor.part(0.0, 0.1):
        if problem.is_bracketed:
            specs = problem.specs(None)
            spans, near = ({}, near) if choices else survey(specs, partial(settle, problem), near, monitor)
        else:
            near = search(problem, {**near.values, **problem.system.final_guess} if near else None)
            problem, specs = near.problem, near.problem.specs(near.point)
            spans = {name: trimmed(spec, near.states[name]) for name, spec in specs.items()}
    if near and not specs:
        return SteadyStateSolution(Refined(near, near), {}, {})
    with monitor.part(0.1, 1.0):
        solution = _refined(problem, specs, near, budget, choices or _first_choices(specs, spans, budget))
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

    def solve(gridded: dict[str, Spec]) -> dict[str, View]:
        # Bracketing needs no start, and one from which it has failed may be the cause.
        near, nearest[0] = nearest[0], None if problem.is_bracketed else nearest[0]
        whole = solve_levels(problem, gridded, near, with_error=with_error)
        nearest[0] = whole.coarse
        return {name: View.of(whole, name) for name in specs}

    views, choices = refine(specs, choices, solve, problem.monitor, *budget)
    view = next(iter(views.values()))
    return SteadyStateSolution(replace(view.whole, setback=view.setback), specs, choices)


def checked_closely(solution: SteadyStateSolution) -> SteadyStateSolution:
    """With errors measured from a solution on better grids, where a given one is too coarse to show its own."""
    if not solution.whole.by_source:
        return solution
    rough = {name: loosened(solution.specs[name], view) for name, view in solution.views.items()}
    if not any(rough.values()):
        return solution
    steady, problem, budget = solution.steady, solution.steady.problem, (_CHECKING, MAX_POINTS)
    specs = {name: spec or solution.views[name].spec for name, spec in rough.items()}
    choices = _first_choices(specs, {name: {} for name in specs}, budget)
    near = None if problem.is_bracketed else steady
    whole = compared(
        solution.whole, lambda: _refined(problem, specs, near, budget, choices).whole, problem.monitor
    )
    return SteadyStateSolution(whole, solution.specs, solution.choices)
