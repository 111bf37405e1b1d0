"""An economy's first-order motion as a function of the values that are estimated, on grids that stay as they are."""

from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import TypeVar

from bewley.blocks.report import Warnings
from bewley.engine.dynamics.ends import Ends, stilled
from bewley.engine.linear.aggregate_shocks import Shocked
from bewley.engine.steady_state.problem import SteadyStateProblem
from bewley.engine.steady_state.residuals import SteadyState
from bewley.engine.steady_state.result import described, filled, laid_out
from bewley.engine.steady_state.search import settle
from bewley.models.compiler import compiled
from bewley.numerics.linalg.motions import Motion
from bewley.result import Tree
from bewley.runtime.progress import Monitor
from bewley.specs import Request
from bewley.specs.data import Estimate

_Found = TypeVar("_Found")


class Resting:
    """The stationary equilibrium of a spec with the task `estimate`."""

    def __init__(self, spec: Request, monitor: Monitor) -> None:
        task = spec.task
        assert isinstance(task, Estimate)
        system = compiled(spec)
        self._task, self._ends = task, Ends.of(system, None, monitor)
        self.values = {path: system.parameters[system.symbol(path)] for path in task.structural}
        self.tree: Tree = laid_out({"spec": filled(self._ends.before), **described(self._ends.before)})
        self.economy = Economy(self._ends.before.steady, task)

    def on_other_grids(self, find: Callable[["Economy"], _Found]) -> Iterator[list[tuple[float, _Found]]]:
        return self._ends.on_other_grids(lambda rest, _: find(Economy(rest, self._task)))


class Economy:
    def __init__(self, rest: SteadyState, task: Estimate) -> None:
        self._rest, self._task, self.has_moved = rest, task, False
        self._symbols = [rest.problem.system.symbol(path, ()) for path in task.structural]
        # Agents are expanded for the fastest shocks that may come.
        self._fastest = task.responses_to(
            [
                task.unknowns.get(f"task.shocks.{name}.reversion", [shock.reversion])[-1]
                for name, shock in task.shocks.items()
            ]
        )
        self._first = Shocked(rest, self._fastest)
        self._at = lru_cache(2 * len(self._symbols) + 2)(self._solved)

    def _solved(self, values: tuple[float, ...]) -> tuple[SteadyState, Shocked]:
        given, first = dict(zip(self._symbols, values, strict=True)), self._rest
        if all(first.values[symbol] == x for symbol, x in given.items()):
            return first, self._first
        rest = stilled(
            settle(
                SteadyStateProblem(first.problem.system, first.problem.monitor, given), first.blocks, first
            )
        )
        shocked = Shocked(rest, self._fastest, self._first)
        self.has_moved |= not shocked.shares_agents(self._first)
        return rest, shocked

    def motion(self, values: tuple[float, ...], reversions: list[float]) -> Motion:
        rest, shocked = self._at(values)
        if shocked.reads_future:
            shocked = Shocked(rest, self._task.responses_to(reversions), shocked)
            self.has_moved = True
        motion = shocked.motion(list(self._task.data.series), reversions)
        self._latest = shocked
        return motion

    def warnings(self) -> Warnings:
        return self._latest.jumps_left_out()
