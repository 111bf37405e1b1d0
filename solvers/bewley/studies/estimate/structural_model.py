"""An economy's first-order motion as a function of the values that are estimated, on grids that stay as they are."""

from functools import lru_cache

from bewley.blocks.report import Warnings
from bewley.engine.dynamics.ends import stilled
from bewley.engine.linear.perturbation import Perturbation
from bewley.engine.steady_state.problem import SteadyStateProblem
from bewley.engine.steady_state.residuals import SteadyState
from bewley.engine.steady_state.search import solve_on_grids
from bewley.numerics.linalg.linear_system import LinearSystem
from bewley.specs.data import Estimate


class StructuralModel:
    """The motion of the data's series, on the grids of the economy at `rest`."""

    def __init__(self, rest: SteadyState, task: Estimate) -> None:
        self.rest, self.task, self._series = rest, task, list(task.data.series)
        self._symbols = [rest.problem.system.symbol(path, ()) for path in task.structural]
        # Agents are fitted for the fastest shocks that may come.
        ranges = [
            task.unknowns.get(f"task.shocks.{name}.reversion", [shock.reversion])
            for name, shock in task.shocks.items()
        ]
        self._fastest = task.responses_to([ends[-1] for ends in ranges])
        self._first = self._latest = Perturbation(rest, self._fastest, self._series)
        self.is_noisy = self._first.reads_statistics
        """Whether agents have had to be fitted again, so that the motion is not quite smooth in the unknowns."""
        # A central difference in every structural unknown, and its centre, stay at hand.
        self._at = lru_cache(2 * len(self._symbols) + 2)(self._solved)

    def _solved(self, values: tuple[float, ...]) -> tuple[SteadyState, Perturbation]:
        given, first = dict(zip(self._symbols, values, strict=True)), self.rest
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
            perturbation = Perturbation(rest, self.task.responses_to(reversions), self._series, perturbation)
            self.is_noisy = True
        motion = perturbation.motion(reversions)
        self._latest = perturbation
        return motion

    def warnings(self) -> Warnings:
        """About the latest motion."""
        return self._latest.jumps_left_out()
