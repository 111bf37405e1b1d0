"""An economy's first-order motion as a function of the values that are estimated, on grids that stay as they are."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import lru_cache
from typing import Protocol, TypeVar

from bewley.blocks.report import Warnings
from bewley.engine.dynamics.common_grid import require_determinate, stiller
from bewley.engine.dynamics.ends import Ends, stilled
from bewley.engine.linear.aggregate_shocks import Shocked
from bewley.engine.linear.built_in import BuiltIn
from bewley.engine.linear.rest import on_other_grids, rest_for
from bewley.engine.refinement.choice import Choice
from bewley.engine.refinement.other_grids import model_at
from bewley.engine.steady_state.bracketing import Equilibrium, equilibrate
from bewley.engine.steady_state.problem import SteadyStateProblem
from bewley.engine.steady_state.residuals import SteadyState
from bewley.engine.steady_state.result import described, filled
from bewley.engine.steady_state.search import settle
from bewley.errors import SolveError, suggest
from bewley.models.model import State
from bewley.numerics.linalg.motions import Motion
from bewley.result import Tree
from bewley.runtime.progress import Monitor
from bewley.specs import EconomySpec, Request, Spec
from bewley.specs.checks import varied
from bewley.specs.data import Estimate
from bewley.specs.paths import lookup
from bewley.studies.calibrate import met_on
from bewley.system.system import system_of

_Found = TypeVar("_Found")


class Economy(Protocol):
    has_moved: bool
    """Whether agents have had to be solved again. Their derivatives then have noise."""

    def motion(self, values: tuple[float, ...], reversions: list[float]) -> Motion:
        """The motion of the data's series after shocks of size 1, at those `values` of the structural unknowns."""

    def warnings(self) -> Warnings:
        """About the latest motion."""


class Resting:
    """The stationary equilibrium of a spec with the task `estimate`."""

    def __init__(self, spec: Request, monitor: Monitor) -> None:
        task, self._monitor = spec.task, monitor
        assert isinstance(task, Estimate)
        self._task, self._is_general = task, isinstance(spec, EconomySpec)
        self.economy: Economy
        if isinstance(spec, EconomySpec):
            system = system_of(spec)
            self.values = {path: system.parameters[system.symbol(path, ())] for path in task.structural}
            self._ends = Ends.of(system, None, monitor)
            self.tree: Tree = {"spec": filled(self._ends.before), **described(self._ends.before)}
            self.economy = _General(self._ends.before.steady, task)
        else:
            assert isinstance(spec, Spec)
            self.values = {path: lookup(spec, path) for path in task.structural}
            self._spec = spec
            self._solution, self.tree = rest_for(spec, monitor)
            require_determinate(self._solution)
            self.economy = _BuiltIn(self._solution.equilibrium.state, spec, monitor)

    def on_other_grids(self, find: Callable[[Economy], _Found]) -> Iterator[list[tuple[float, _Found]]]:
        task, monitor = self._task, self._monitor
        if self._is_general:
            return self._ends.on_other_grids(lambda rest, _: find(_General(rest, task)))
        return iter(
            on_other_grids(self._solution, lambda rest: find(_BuiltIn(rest, self._spec, monitor)), monitor)
        )


class _General:
    def __init__(self, rest: SteadyState, task: Estimate) -> None:
        self._rest, self._task, self.has_moved = rest, task, False
        self._symbols = [rest.rest.system.symbol(path, ()) for path in task.structural]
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
            settle(SteadyStateProblem(first.rest.system, first.rest.monitor, given), first.models, first)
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


class _BuiltIn:
    has_moved = True

    def __init__(self, rest: State, spec: Spec, monitor: Monitor) -> None:
        task = spec.task
        assert isinstance(task, Estimate)
        self._rest, self._task, self._calibration, self._monitor = rest, task, spec.calibration, monitor
        self._at = lru_cache(2 * len(task.structural) + 2)(self._solved)

    def _solved(self, values: tuple[float, ...]) -> State:
        if not values:
            return self._rest
        spec = varied(self._rest.model.spec, dict(zip(self._task.structural, values, strict=True)))
        spec = met_on(Choice(), spec.model_copy(update={"calibration": self._calibration}), self._monitor)
        with stiller(self._monitor):
            return equilibrate(
                model_at(spec, 1.0, spec.chain()), Equilibrium(self._rest), self._monitor
            ).state

    def motion(self, values: tuple[float, ...], reversions: list[float]) -> Motion:
        responses = BuiltIn(self._at(values), self._task.responses_to(reversions), self._monitor).responses()
        for name in (name for name in self._task.data.series if name not in responses.names):
            message = f"the economy has no such series. {suggest(name, responses.names)}"
            raise SolveError.at(("task", "data", "series", name), message)
        motion = responses.motion
        rows = [responses.names.index(name) for name in self._task.data.series]
        return replace(motion, reads=motion.reads[rows])

    def warnings(self) -> Warnings:
        return []
