"""A steady state with its errors, and those that it is allowed. Accuracy is judged in the economy's own variables."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from bewley.engine.refinement.choice import Choice, free_sources
from bewley.engine.refinement.other_grids import source_of
from bewley.engine.refinement.solution import BlockSolution, Refined
from bewley.engine.steady_state.residuals import SteadyState
from bewley.numerics.roots.newton import Scaled
from bewley.specs import Spec
from bewley.specs.spec import Expense

# The error allowed in a variable, as a share of it.
_SHARES = {Expense.LOW: 2e-3, Expense.HIGH: 2e-2}
# A variable near 0 is judged against what the means can do to it, within these multiples of its typical size.
_LEAST_SCALE, _MOST_SCALE = 1e-3, 10.0
# In an agent's part of a solution, the economy's scalars begin with this.
OUTER = "economy."


@dataclass
class AgentSolution(BlockSolution):
    """One agent's part of the `whole`, which knows the errors of the economy's scalars too."""

    name: str = field(kw_only=True)
    whole: Refined[SteadyState] = field(kw_only=True)

    @classmethod
    def of(cls, whole: Refined[SteadyState], name: str) -> "AgentSolution":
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
            # The one price is judged as a built-in model's is, if the agent bounds its error.
            if not (problem.is_bracketed and name in self._bounded_inputs(own)):
                scale = max(abs(x), min(effect, _MOST_SCALE * size), _LEAST_SCALE * size)
                allowed[OUTER + problem.path_of(name)] = share * float(scale)
        part = max(1 - _beyond_reach(self.whole, self.name), 1e-6)
        return {path: x / part if path.startswith((OUTER, "prices.")) else x for path, x in allowed.items()}

    def _bounded_inputs(self, allowances: dict[str, float]) -> list[str]:
        """The economy's names that are prices of this agent as they stand, and have one of its `allowances`."""
        fields = self.whole.equilibrium.problem.system.members[self.name].fields
        alone = (
            each for price, each in fields.items() if f"prices.{price}" in allowances and len(each.steps) == 1
        )
        return [name for each in alone for name in each.names]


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
    """A steady state with its errors, and the grids that were chosen for it."""

    whole: Refined[SteadyState]
    specs: dict[str, Spec]
    """The agents, near the solution, with the grids that they were given."""
    choices: dict[str, Choice]

    @property
    def steady(self) -> SteadyState:
        return self.whole.equilibrium

    @cached_property
    def agents(self) -> dict[str, AgentSolution]:
        return {name: AgentSolution.of(self.whole, name) for name in self.specs}
