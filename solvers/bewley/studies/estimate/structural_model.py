"""An economy's first-order motion as a function of the values that are estimated, on grids that stay as they are."""

from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import TypeVar

from bewley.blocks.report import Warnings
from bewley.engine.dynamics.ends import Ends, stilled
from bewley.engine.dynamics.selection import require_one_path
from bewley.engine.linear.perturbation import Perturbation
from bewley.engine.steady_state.problem import SteadyStateProblem
from bewley.engine.steady_state.residuals import SteadyState
from bewley.engine.steady_state.result import described, filled, laid_out
from bewley.engine.steady_state.search import solve_on_grids
from bewley.numerics.linalg.linear_system import LinearSystem
from bewley.runtime.progress import Monitor
from bewley.specs.data import Estimate
from bewley.system.system import System
from bewley_client.results.tree import Tree

_Found = TypeVar("_Found")


class Baseline:
    """The stationary equilibrium of a system with the task `estimate`, on grids that suit its values."""

    def __init__(self, system: System, monitor: Monitor) -> None:
        task = system.spec.task
        assert isinstance(task, Estimate)
        self._task, self._ends = task, Ends.of(system, None, monitor)
        self.values = {path: system.parameters[system.symbol(path)] for path in task.structural}
        self.tree: Tree = laid_out({"spec": filled(self._ends.before), **described(self._ends.before)})
        require_one_path(self._ends.before)
        self.model = StructuralModel(self._ends.before.steady, task)

    def on_other_grids(
        self, find: Callable[["StructuralModel"], _Found]
    ) -> Iterator[list[tuple[float, _Found]]]:
        return self._ends.on_other_grids(lambda rest, _: find(StructuralModel(rest, self._task)))

    def tests(self, test: Callable[["StructuralModel"], object]) -> Iterator[Callable[[], object]]:
        """The `test` on other grids, to be run in turn."""
        return self._ends.tests(lambda rest, _: test(StructuralModel(rest, self._task)))


class StructuralModel:
    """The motion of the data's series, on the grids of the economy at `rest`."""

    def __init__(self, rest: SteadyState, task: Estimate) -> None:
        self._rest, self._task, self._series = rest, task, list(task.data.series)
        self._symbols = [rest.problem.system.symbol(path, ()) for path in task.structural]
        # Agents are fitted for the fastest shocks that may come.
        self._fastest = task.responses_to(
            [
                task.unknowns.get(f"task.shocks.{name}.reversion", [shock.reversion])[-1]
                for name, shock in task.shocks.items()
            ]
        )
        self._first = self._latest = Perturbation(rest, self._fastest, self._series)
        self.is_noisy = self._first.reads_statistics
        """Whether agents have had to be fitted again, so that the motion is not quite smooth in the unknowns."""
        # A central difference in every structural unknown, and its centre, stay at hand.
        self._at = lru_cache(2 * len(self._symbols) + 2)(self._solved)

    def _solved(self, values: tuple[float, ...]) -> tuple[SteadyState, Perturbation]:
        given, first = dict(zip(self._symbols, values, strict=True)), self._rest
        if all(first.values[symbol] == x for symbol, x in given.items()):
            return first, self._first
        problem = SteadyStateProblem(first.problem.system, first.problem.monitor, given)
        rest = stilled(solve_on_grids(problem, first.blocks, first))
        perturbation = Perturbation(rest, self._fastest, self._series, self._first)
        self.is_noisy |= not perturbation.shares_agents(self._first)
        return rest, perturbation

    def motion(self, values: tuple[float, ...], reversions: list[float]) -> LinearSystem:
        """After shocks of size 1 with those `reversions`, at those `values` of the structural unknowns."""
        rest, perturbation = self._at(values)
        if perturbation.reads_future:
            perturbation = Perturbation(rest, self._task.responses_to(reversions), self._series, perturbation)
            self.is_noisy = True
        motion = perturbation.motion(reversions)
        self._latest = perturbation
        return motion

    def warnings(self) -> Warnings:
        """About the latest motion."""
        return self._latest.jumps_left_out()
