"""The equilibria between which an economy moves, on one grid for each agent."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import TypeVar

import numpy as np

from bewley.blocks.block import Block
from bewley.blocks.registry import block_of
from bewley.engine.dynamics.common_grid import is_same_grid, path_budget, pinned, with_tail
from bewley.engine.dynamics.comparison import by_source, tests_on_grids
from bewley.engine.dynamics.shocks import Resting, ShockPaths
from bewley.engine.refinement.choice import Choice
from bewley.engine.steady_state.accuracy import SteadyStateSolution
from bewley.engine.steady_state.block_result import with_complete_grid
from bewley.engine.steady_state.held_grids import FIRST, LAST, solve_on_held_grids
from bewley.engine.steady_state.problem import SteadyStateProblem
from bewley.engine.steady_state.residuals import SteadyState
from bewley.engine.steady_state.search import solve_on_grids
from bewley.engine.steady_state.solve import checked_closely, solve_levels
from bewley.engine.steady_state.unit_roots import with_stock_held
from bewley.errors import SolveError
from bewley.numerics.arrays import Array
from bewley.runtime.progress import Monitor
from bewley.specs import Spec
from bewley.specs.distributions import Mass
from bewley.specs.dynamics import Transition
from bewley.specs.moving import blamed
from bewley.specs.paths import replaced
from bewley.system.equations import computed
from bewley.system.system import System, Variant

_Found = TypeVar("_Found")
# The tolerance of a steady state that is only compared with, where no tighter one can be had.
_COMPARED = 1e-4
# Rest must be stiller than a path's tolerance, or its own error would be a shock.
_STILLER = 1e-3


@contextmanager
def _in_the_long_run() -> Iterator[None]:
    """Blame the task's changes for an error inside."""
    try:
        yield
    except SolveError as error:
        if error.code == "timeout":
            raise
        raise blamed(error, ("changes",), "in the new long run") from None


def problem_after(reform: Variant, before: SteadyState) -> SteadyStateProblem:
    """The new long run. rest(x) and the calibration stay as they were `before`. So, at first, do unit roots' stocks."""
    system, known = reform.system, dict(before.values)
    fixed = {name: known[name] for name in before.problem.calibrated}
    for name, formula in system.names.order(system.names.resting, known).items():
        known[name] = float(formula.fold(system.parameters | known))
    fixed |= {term: known[term] for term in system.names.resting}
    return SteadyStateProblem(
        system, before.problem.monitor, fixed | reform.values, calibrates=False, stocks=before.values
    )


@dataclass(frozen=True)
class Ends:
    before: SteadyStateSolution
    after: SteadyStateSolution
    reform: Variant | None
    visited: Mapping[str, list[Spec]] = field(default_factory=dict)
    """Each agent's specs at the furthest that shocks take its exogenous process."""

    @classmethod
    def of(cls, system: System, reform: Variant | None, monitor: Monitor) -> "Ends":
        problem = SteadyStateProblem(system, monitor)
        budget = path_budget(system)
        before = after = solve_on_held_grids(FIRST, problem, None, budget)
        if reform:
            with _in_the_long_run():
                after = solve_on_held_grids(LAST, problem_after(reform, before.steady), before.steady, budget)
        first, last = (
            {name: with_tail(choice, end.steady.states[name]) for name, choice in end.choices.items()}
            for end in (before, after)
        )
        choices = {name: choice.covering(last[name]) for name, choice in first.items()} if reform else first
        if (held := FIRST.recall()) and held.choices == before.choices == after.choices:
            choices = held.choices
        task = system.spec.task
        start = task.initial_distribution if isinstance(task, Transition) else None
        visited = _visited(task, after) if isinstance(task, Transition) else {}
        return cls(before, after, reform, visited).on(
            {name: each.holding(before.specs[name], start) for name, each in choices.items()}
        )

    def ending_at(self, stocks: Mapping[str, float]) -> "Ends":
        """With the final rest at which the `stocks`, which have unit roots, have those values."""
        reform = self.reform or Variant(self.before.steady.problem.system, {})
        # On the same grids: a calibration that makes a root zero holds on no other.
        with _in_the_long_run():
            steady = solve_on_grids(
                problem_after(reform, self.before.steady), self.after.steady.blocks, self.after.steady
            )
            while holding := with_stock_held(steady):
                steady = solve_on_grids(holding, steady.blocks, steady)
            steady = stilled(solve_on_grids(steady.problem.holding(stocks), steady.blocks, steady))
        return replace(self, after=_resting_at(self.after, steady), reform=reform)

    def ending_from(self, masses: Mapping[str, Array]) -> "Ends":
        """With the final rest that those distributions lead to, for agents who have several."""
        reform = self.reform or Variant(self.before.steady.problem.system, {})
        problem = problem_after(reform, self.before.steady)
        gridded = {name: with_complete_grid(block.spec) for name, block in self.after.steady.blocks.items()}
        for name, mass in masses.items():
            start = Mass(type="mass", mass=self.after.steady.blocks[name].report.shown(mass).tolist())
            gridded[name] = replaced(gridded[name], "initial_distribution", start)
        with _in_the_long_run():
            with_error = problem.system.spec.solver.estimate_error
            whole = solve_levels(problem, gridded, self.after.steady, with_error=with_error)
        after = _resting_at(replace(self.after, whole=whole), stilled(whole.equilibrium))
        return replace(self, after=after, reform=reform)

    def on(self, choices: dict[str, Choice]) -> "Ends":
        """Both ends solved on those grids, with each diffusion's nodes held where they suit both."""
        before = after = self._again(self.before, self.before.steady.problem, choices)
        if self.reform:
            with _in_the_long_run():
                after = self._again(self.after, problem_after(self.reform, before.steady), choices)
        FIRST.keep(before)
        LAST.keep(after)
        return replace(self, before=before, after=after)

    def _again(
        self, end: SteadyStateSolution, problem: SteadyStateProblem, choices: dict[str, Choice]
    ) -> SteadyStateSolution:
        if not choices:
            return _resting_at(end, solve_on_grids(problem, {}, end.steady))
        # The final rest may read the first, so it is solved again if either has other nodes now.
        steady, is_moved = end.steady, not all(_is_on(each, choices) for each in (self.before, end))
        if is_moved or self.reform or any(spec.diffusions() for spec in end.specs.values()):
            gridded = {}
            for name, spec in end.specs.items():
                visited = [self.before.specs[name], self.after.specs[name], *self.visited.get(name, ())]
                gridded[name] = pinned(spec, choices[name], visited)
            chosen = [choices[name].applied(spec) for name, spec in end.specs.items()]
            if is_moved or not all(map(is_same_grid, chosen, gridded.values())):
                with_error = problem.system.spec.solver.estimate_error
                whole = solve_levels(problem, gridded, end.whole.coarse, with_error=with_error)
                end = checked_closely(SteadyStateSolution(whole, end.specs, choices))
                steady = end.steady
            else:
                blocks = {name: block_of(each) for name, each in gridded.items()}
                steady = solve_on_grids(problem, blocks, steady)
        return SteadyStateSolution(replace(end.whole, equilibrium=stilled(steady)), end.specs, choices)

    def _at(self, blocks: dict[str, Block]) -> tuple[SteadyState, SteadyState]:
        before = after = rest_near(self.before.steady.problem, blocks, self.before.steady)
        if self.reform:
            blocks = {name: _like(block, blocks[name]) for name, block in self.after.steady.blocks.items()}
            after = rest_near(problem_after(self.reform, before), blocks, self.after.steady)
        return before, after

    def on_other_grids(
        self, find: Callable[[SteadyState, SteadyState], _Found]
    ) -> Iterator[list[tuple[float, _Found]]]:
        steady = self.before.steady
        return by_source(steady.blocks, lambda blocks: find(*self._at(blocks)), steady.problem.monitor)

    def tests(self, test: Callable[[SteadyState, SteadyState], object]) -> Iterator[Callable[[], object]]:
        """The `test` on other grids, to be run in turn."""
        return tests_on_grids(self.before.steady.blocks, lambda blocks: test(*self._at(blocks)))


def _resting_at(end: SteadyStateSolution, steady: SteadyState) -> SteadyStateSolution:
    return replace(end, whole=replace(end.whole, equilibrium=steady))


def _visited(task: Transition, after: SteadyStateSolution) -> dict[str, list[Spec]]:
    steady, found = after.steady, dict[str, list[Spec]]()
    system, resting = steady.problem.system, Resting.of(steady)
    for shock in task.shocks if any(spec.diffusions() for spec in after.specs.values()) else ():
        for level in ShockPaths(task, resting, resting).extremes(shock):
            moved = system.moved_by([symbol := system.symbol(shock.parameter)])
            order = {name: each for name, each in system.names.definitions.items() if name in moved}
            values = computed(order, steady.values | {symbol: np.float64(level)})
            for name, member in system.members.items():
                if after.specs[name].moves_chain(levels := member.levels(values, moved)):
                    with steady.problem.monitor.optional():  # refused with its place when the dates are known
                        found.setdefault(name, []).append(member.moved(after.specs[name], levels))
    return found


def rest_near(problem: SteadyStateProblem, blocks: dict[str, Block], near: SteadyState) -> SteadyState:
    """The rest on other grids. With little debt supply moves in tiny stairs, and for a comparison a near one does."""
    with problem.monitor.unless_unconverged():
        return stilled(solve_on_grids(problem, blocks, near))
    with problem.monitor.roughly(_COMPARED):
        return solve_on_grids(problem, blocks, near)


def stilled(steady: SteadyState) -> SteadyState:
    """Solved again to a tighter tolerance, if rounding allows that."""
    monitor = steady.problem.monitor
    if all(state.block.spec.is_smooth for state in steady.states.values()):
        with monitor.optional(), monitor.within(max(_STILLER * monitor.tolerance, 1e-13)):
            return solve_on_grids(steady.problem, steady.blocks, steady)
    return steady


def _like(block: Block, other: Block) -> Block:
    """The `block` with as many nodes as the `other`."""
    spec = block.spec
    for path, diffusion in other.spec.diffusions().items():
        spec = replaced(spec, path, spec.diffusions()[path].with_points(diffusion.states))
    fineness = (len(other.mesh.first_axis) - 1) / (len(block.mesh.first_axis) - 1)
    return block_of(spec, fineness)


def _is_on(end: SteadyStateSolution, choices: dict[str, Choice]) -> bool:
    return all(
        choices[name].applied(spec) == end.choices[name].applied(spec) for name, spec in end.specs.items()
    )
