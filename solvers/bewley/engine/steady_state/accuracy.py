"""An economy at rest on grids that are fine enough. Accuracy is judged in its own variables."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from bewley.engine.refinement.automatic import compared, loosened, refine
from bewley.engine.refinement.choice import MAX_POINTS, Choice, free_sources
from bewley.engine.refinement.extent import open_ended, trimmed
from bewley.engine.refinement.levels import solve_on_levels
from bewley.engine.refinement.other_grids import source_of
from bewley.engine.refinement.solution import Refined, Solution
from bewley.engine.steady_state.problem import SteadyStateProblem
from bewley.engine.steady_state.residuals import SteadyState
from bewley.engine.steady_state.search import remaining, search, settle
from bewley.numerics.roots.newton import Scaled
from bewley.specs import Spec

# The error allowed in a variable, as a share of it, by the most axes that an agent has.
_SHARES = {1: 2e-3, 2: 2e-2}
# In an agent's view, the economy's scalars begin with this.
OUTER = "economy."


@dataclass
class View(Solution):
    """One agent's part of the `whole`, which knows the errors of the economy's scalars too."""

    name: str = field(kw_only=True)
    whole: Refined[SteadyState] = field(kw_only=True)

    @classmethod
    def of(cls, whole: Refined[SteadyState], name: str) -> "View":
        prefix, steady = source_of(name, ""), whole.equilibrium

        def own(path: str) -> str:
            return path.removeprefix(prefix) if path.startswith(prefix) else OUTER + path

        return cls(
            steady.equilibria[name],
            whole.coarse.equilibria[name],
            {
                source.removeprefix(prefix): {own(path): each for path, each in estimates.items()}
                for source, estimates in whole.by_source.items()
            },
            whole.neighbour.equilibria[name] if whole.neighbour else None,
            {
                axis: {own(path): each for path, each in errors.items()}
                for axis, errors in whole.by_axis.items()
                if len(steady.states[name].mesh.axes) > 1 or steady.states[name].model.spec.has_finite_life
            },
            whole.setback,
            spec=steady.states[name].model.spec,
            name=name,
            whole=whole,
        )

    def _allowances(self) -> dict[str, float]:
        """An agent's means matter by what they do to the variables: near 0 they have no relative error to chase."""
        own, steady = super()._allowances(), self.whole.equilibrium
        if not (steady.rest.own and steady.rest.outputs[self.name]):
            return own
        rest, scaled = steady.rest, Scaled.of(steady)
        means = slice(len(rest.own), None)
        moved = (np.abs(scaled.inverse()[:, means]) @ steady.sizes[means]) * steady.sizes
        share = _SHARES[len(self.spec.axes())] * rest.system.spec.accuracy / rest.system.spec.default_accuracy
        allowed = {path: error for path, error in own.items() if not path.startswith("aggregates.")}
        for name, x, effect, size in zip(rest.own, steady.point, moved, steady.sizes, strict=False):
            path = f"calibrated.{rest.calibrated[name]}" if name in rest.calibrated else f"aggregates.{name}"
            allowed[OUTER + path] = share * float(max(abs(x), min(effect, size * 10), 1e-3 * size))
        part = max(1 - _beyond_reach(self.whole, self.name), 1e-6)
        return {path: x / part if path.startswith((OUTER, "prices.")) else x for path, x in allowed.items()}


def _beyond_reach(whole: Refined[SteadyState], name: str) -> float:
    """The share of the variables' error that other agents' given grids cause, and that refining this one cannot cut."""
    steady, half = whole.equilibrium, whole.neighbour
    given = [each for each, spec in steady.rest.system.agents.items() if not free_sources(spec)]
    if half is None or not given or name in given:
        return 0.0
    inverse, effects = Scaled.of(steady).inverse()[: len(steady.rest.own)], {}
    for agent, slopes in steady.slopes.items():
        outputs, inputs = (
            np.array([steady.values[x] - half.values[x] for x in names[agent]])
            for names in (steady.rest.outputs, steady.rest.inputs)
        )
        rows = [steady.rest.columns[x] for x in steady.rest.outputs[agent]]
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
    rest: SteadyStateProblem, gridded: dict[str, Spec], near: SteadyState, *, with_error: bool
) -> Refined[SteadyState]:
    rest = rest.like(near.rest)
    whole = solve_on_levels(gridded, partial(settle, rest), near, rest.monitor, with_error=with_error)
    steady = whole.equilibrium
    if with_error and not all(spec.is_smooth for spec in gridded.values()):
        # On a stair, the step that Newton's method could not take is part of the error.
        steps = dict(zip(rest.unknowns, remaining(steady).tolist(), strict=True))
        paths = {f"aggregates.{name}": name for name in rest.system.reported}
        for path, name in (
            paths | {f"calibrated.{path}": name for name, path in rest.calibrated.items()}
        ).items():
            left = abs(
                sum(slope * steps.get(each, 0.0) for each, slope in steady.everything[name][1].items())
            )
            estimate = whole.by_source["grid"][path]
            whole.by_source["grid"][path] = replace(
                estimate, error=estimate.error + left * math.isfinite(left)
            )
    return whole


def solve_at_rest(
    rest: SteadyStateProblem, near: SteadyState | None = None, budget: tuple[float, int] = (1.0, MAX_POINTS)
) -> SteadyStateSolution:
    """Solve from a `near` solution, or from the guess.

    The `budget` is a share of the nodes, and the most on an axis.
    """
    with rest.monitor.part(0.0, 0.15):
        first = search(rest, {**near.values, **rest.system.final_guess} if near else None)
    if not first.states:
        return SteadyStateSolution(Refined(first, first), {}, {})
    with rest.monitor.part(0.15, 1.0):
        solution = _refined(first.rest, rest.specs(first.point), first, budget)
    return checked_closely(solution)


def _refined(
    rest: SteadyStateProblem, specs: dict[str, Spec], first: SteadyState, budget: tuple[float, int]
) -> SteadyStateSolution:
    with_error = rest.system.spec.solver.estimate_error or any(map(free_sources, specs.values()))
    if not any(open_ended(spec) or free_sources(spec) for spec in specs.values()):
        gridded = {name: Choice().applied(spec) for name, spec in specs.items()}
        return SteadyStateSolution(
            solve_levels(rest, gridded, first, with_error=with_error), specs, dict.fromkeys(specs, Choice())
        )
    nearest = [first]

    def solve(gridded: dict[str, Spec]) -> dict[str, View]:
        whole = solve_levels(rest, gridded, nearest[-1], with_error=with_error)
        nearest[-1] = whole.coarse
        return {name: View.of(whole, name) for name in specs}

    choices = {
        name: Choice.within(spec, trimmed(spec, first.states[name]), budget[0])
        for name, spec in specs.items()
    }
    views, choices = refine(specs, choices, solve, rest.monitor, *budget)
    view = next(iter(views.values()))
    return SteadyStateSolution(replace(view.whole, setback=view.setback), specs, choices)


def checked_closely(solution: SteadyStateSolution) -> SteadyStateSolution:
    rough = {
        name: loosened(solution.specs[name], view) for name, view in solution.views.items() if view.by_source
    }
    if not any(rough.values()):
        return solution
    steady = solution.steady
    specs = {name: spec or solution.views[name].spec for name, spec in rough.items()}
    whole = compared(
        solution.whole,
        lambda: _refined(steady.rest, specs, steady, (0.1, MAX_POINTS)).whole,
        steady.rest.monitor,
    )
    return SteadyStateSolution(whole, solution.specs, solution.choices)
