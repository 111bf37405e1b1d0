"""The equilibria between which an economy moves, on one grid for each agent."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import TypeVar

from bewley.engine.dynamics.common_grid import is_same_grid, naming, path_budget, pinned, stiller, with_tail
from bewley.engine.linear.rest import by_source, tests_on_grids
from bewley.engine.refinement.choice import MAX_POINTS, Choice
from bewley.engine.refinement.other_grids import model_at
from bewley.engine.steady_state.accuracy import (
    SteadyStateSolution,
    checked_closely,
    solve_at_rest,
    solve_levels,
)
from bewley.engine.steady_state.problem import SteadyStateProblem
from bewley.engine.steady_state.residuals import SteadyState
from bewley.engine.steady_state.search import settle
from bewley.engine.steady_state.unit_roots import with_stock_held
from bewley.models.model import Model
from bewley.runtime.progress import Monitor
from bewley.specs.paths import replaced
from bewley.system.system import System

_Found = TypeVar("_Found")
_COMPARED = 1e-4


@dataclass(frozen=True)
class Reform:
    """The economy in the new long run, and the new values of its symbols."""

    system: System
    values: dict[str, float]

    def rest_after(self, before: SteadyState) -> SteadyStateProblem:
        """rest(x) and the calibration stay as they were `before`. So, at first, do stocks with a unit root."""
        fixed = {name: before.values[name] for name in before.rest.calibrated}
        known = dict(before.values)
        for name, formula in self.system.names.order(self.system.names.resting, known).items():
            known[name] = float(formula.fold(self.system.parameters | known))
        fixed |= {term: known[term] for term in self.system.names.resting}
        return SteadyStateProblem(
            self.system,
            before.rest.monitor,
            fixed | self.values,
            calibrates=False,
            stocks=before.values,
        )


@dataclass(frozen=True)
class Ends:
    before: SteadyStateSolution
    after: SteadyStateSolution
    reform: Reform | None

    @classmethod
    def of(cls, system: System, reform: Reform | None, monitor: Monitor, start: object = None) -> "Ends":
        rest = SteadyStateProblem(system, monitor)
        accuracy = system.spec.solver.accuracy
        budgets = [
            path_budget(replaced(each, "solver.accuracy", accuracy)) for each in system.agents.values()
        ]
        budget = max(budgets, default=(1.0, MAX_POINTS))
        before = after = solve_at_rest(rest, None, budget)
        if reform:
            with naming(1):
                after = solve_at_rest(reform.rest_after(before.steady), before.steady, budget)
        first, last = (
            {name: with_tail(choice, end.steady.states[name]) for name, choice in end.choices.items()}
            for end in (before, after)
        )
        choices = {name: choice.covering(last[name]) for name, choice in first.items()} if reform else first
        return cls(before, after, reform).on(
            {name: each.holding(before.specs[name], start) for name, each in choices.items()}
        )

    def ending_at(self, stocks: Mapping[str, float]) -> "Ends":
        """With the final rest at which the `stocks`, which have unit roots, have those values."""
        reform = self.reform or Reform(self.before.steady.rest.system, {})
        # On the same grids: a calibration that makes a root zero holds on no other.
        with naming(1):
            steady = settle(
                reform.rest_after(self.before.steady), self.after.steady.models, self.after.steady
            )
            while holding := with_stock_held(steady):
                steady = settle(holding, steady.models, steady)
            steady = stilled(settle(steady.rest.holding(stocks), steady.models, steady))
        return Ends(
            self.before, replace(self.after, whole=replace(self.after.whole, equilibrium=steady)), reform
        )

    def on(self, choices: dict[str, Choice]) -> "Ends":
        """Both ends solved on those grids, with each diffusion's nodes held where they suit both."""
        before = after = self._again(self.before, self.before.steady.rest, choices)
        if self.reform:
            with naming(1):
                after = self._again(self.after, self.reform.rest_after(before.steady), choices)
        return Ends(before, after, self.reform)

    def _again(
        self, end: SteadyStateSolution, rest: SteadyStateProblem, choices: dict[str, Choice]
    ) -> SteadyStateSolution:
        if not choices:
            return replace(end, whole=replace(end.whole, equilibrium=settle(rest, {}, end.steady)))
        is_moved, steady = bool(self.reform) or choices != end.choices, end.steady
        if is_moved or any(spec.diffusions() for spec in end.specs.values()):
            ends = [self.before.specs, self.after.specs]
            gridded = {
                name: pinned(spec, choices[name], [each[name] for each in ends])
                for name, spec in end.specs.items()
            }
            chosen = [choices[name].applied(spec) for name, spec in end.specs.items()]
            if is_moved or not all(map(is_same_grid, chosen, gridded.values())):
                whole = solve_levels(
                    rest, gridded, end.whole.coarse, with_error=rest.system.spec.solver.estimate_error
                )
                end = checked_closely(SteadyStateSolution(whole, end.specs, choices))
                steady = end.steady
            else:
                steady = settle(
                    rest, {name: model_at(each, 1.0, each.chain()) for name, each in gridded.items()}, steady
                )
        return SteadyStateSolution(replace(end.whole, equilibrium=stilled(steady)), end.specs, choices)

    def _at(self, models: dict[str, Model]) -> tuple[SteadyState, SteadyState]:
        before = after = _nearly(self.before.steady.rest, models, self.before.steady)
        if self.reform:
            models = {name: _like(model, models[name]) for name, model in self.after.steady.models.items()}
            after = _nearly(self.reform.rest_after(before), models, self.after.steady)
        return before, after

    def on_other_grids(
        self, find: Callable[[SteadyState, SteadyState], _Found]
    ) -> Iterator[list[tuple[float, _Found]]]:
        steady = self.before.steady
        return by_source(steady.models, lambda models: find(*self._at(models)), steady.rest.monitor)

    def tests(self, test: Callable[[SteadyState, SteadyState], object]) -> Iterator[Callable[[], object]]:
        """The `test` on other grids, to be run in turn."""
        return tests_on_grids(self.before.steady.models, lambda models: test(*self._at(models)))


def _nearly(rest: SteadyStateProblem, models: dict[str, Model], near: SteadyState) -> SteadyState:
    """The rest on other grids. With little debt supply moves in tiny stairs, and for a comparison a near one does."""
    with rest.monitor.unless_unconverged():
        return stilled(settle(rest, models, near))
    with rest.monitor.roughly(_COMPARED):
        return settle(rest, models, near)


def stilled(steady: SteadyState) -> SteadyState:
    if all(state.model.spec.is_smooth for state in steady.states.values()):
        with stiller(steady.rest.monitor):
            return settle(steady.rest, steady.models, steady)
    return steady


def _like(model: Model, other: Model) -> Model:
    """The `model` with as many nodes as the `other`."""
    spec = model.spec
    for path, diffusion in other.spec.diffusions().items():
        spec = replaced(spec, path, spec.diffusions()[path].with_points(diffusion.states))
    fineness = (len(other.mesh.first_axis) - 1) / (len(model.mesh.first_axis) - 1)
    return model_at(spec, fineness, spec.chain())
