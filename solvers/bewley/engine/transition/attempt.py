"""A transition under one plan of grid, horizon and steps; its errors; and the plan that would mend them."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from bewley.blocks.report import BINDING, Warnings
from bewley.engine.dynamics.common_grid import (
    at_rest,
    errors_at_rest,
    on_other_grid,
    pinned,
    require_determinate,
)
from bewley.engine.refinement.choice import Choice
from bewley.engine.refinement.other_grids import model_at, other_diffusions
from bewley.engine.refinement.solution import Solution
from bewley.engine.transition import errors
from bewley.engine.transition.clearing import Clearing
from bewley.engine.transition.dates import doubled, halved, settling_time
from bewley.engine.transition.landing import Landing
from bewley.engine.transition.readout import Run
from bewley.engine.transition.schedule import Schedule
from bewley.engine.transition.shocks import Resting, dates_for, extremes, jump_dates, shock_levels
from bewley.engine.transition.sweeps import Path, by_name
from bewley.engine.transition.welfare import welfare
from bewley.errors import SolveError
from bewley.models.model import Model, State
from bewley.models.registry import parts_of
from bewley.numerics.arrays import Array
from bewley.numerics.grids.richardson import with_neighbours
from bewley.result import Tree, scalars
from bewley.runtime.progress import Monitor
from bewley.specs import Spec
from bewley.specs.checks import MAX_NODE_DATES
from bewley.specs.distributions import Mass
from bewley.specs.dynamics import MAX_STEPS, Transition
from bewley.specs.paths import replaced

# Shares of a path's movement: what may be left at the horizon, and the time-step error that is aimed for.
SETTLED, _TIME_ERROR = 0.01, 0.02
_MOST_STEPS = 640
_COMPARISON_TOLERANCES, _ROUGHNESS = (0.0, 1e-4), 1e-3
# As multiples of the cells, until one has a solution.
_OTHER_GRIDS = (0.5, 0.37, 2.0)


def require_room(dates: Array, nodes: int, most: int = MAX_STEPS) -> None:
    if len(dates) - 1 > most or (len(dates) - 1) * nodes > MAX_NODE_DATES:
        message = (
            f"{len(dates) - 1:,} steps on {nodes:,} nodes are needed; the limits are {most:,} "
            f"steps and {MAX_NODE_DATES:,} for their product. Give fewer steps or a smaller grid."
        )
        raise SolveError.at("task.steps", message, "too_large")


def first_steps(spec: Spec) -> int:
    """Fewer where a date is dear and the grid's error is far the larger: on a plane, and where factor demands jump."""
    if len(spec.axes()) > 1:
        return 128
    return 40 if not spec.is_smooth and parts_of(spec).economy.unknowns else 160


@dataclass(frozen=True)
class Plan:
    """The solver's side of a path. Whatever the task gives overrides it."""

    grid: Choice
    steps: int
    horizon: float = 0.0
    known: Sequence[Solution] = field(default=(), compare=False)
    """Equilibria that were solved in choosing the grid."""


class Attempt:
    """The path under one plan."""

    def __init__(self, task: Transition, economies: list[Spec], plan: Plan, monitor: Monitor) -> None:
        self.task, self.economies, self._monitor = task, economies, monitor
        visited = economies + extremes(task, economies[-1])
        self.breaks = jump_dates(task, Resting.of(economies[-1]))
        ends = at_rest(
            [pinned(economy, plan.grid, visited) for economy in economies], economies[0], monitor, plan.known
        )
        self.before, self.after = ends[0], ends[-1]
        require_determinate(self.after)
        states = self.before.equilibrium.state, self.after.equilibrium.state
        self.plan = replace(plan, horizon=task.horizon or plan.horizon or self._first_horizon(states[1]))
        self.dates = self._choose_dates(states[1])
        start = task.initial_distribution
        self.start = start.on(states[0].model.mesh) if start else states[0].mass
        # Errors are measured with the implicit timing, which unlike the other has a solution at any step.
        self._rough: Path | None = None
        self._implicit: Path | None = None
        self._is_measured = economies[0].solver.estimate_error or task.step_count is None or task.is_read_out
        is_implicit = task.stepping == "implicit"
        # On a plane dates are dear, and where there are many, a quarter of them show the error as well as half.
        is_dear = len(states[1].mesh.axes) > 1 and not (task.step_count or task.is_read_out)
        self._longer = 4 if is_dear else 2
        if self._is_measured:
            with monitor.part(0.0, 0.3):
                self._rough = self._for_comparison(
                    *states, np.append(self.dates[: -1 : self._longer], self.dates[-1])
                )
                if self._rough and not is_implicit:
                    self._implicit = self._for_comparison(*states, self.dates, self._rough)
        with monitor.part(0.3, 1.0):
            near = self._rough if is_implicit else None
            self.path = self._solve(*states, self.dates, near, is_reported=True)
        if is_implicit:
            self._implicit = self.path
        self._follow_to_rest()
        self.rest = by_name(self.after.equilibrium.groups)

    def _follow_to_rest(self) -> None:
        """Where there are several stationary distributions, `after` is the one that this path ends in."""
        end = self.after.equilibrium.state
        resting = end.policy.generator.long_run(self.path.final_mass, self.after.spec.discount_rate)
        if (
            "initial_distribution" in type(self.after.spec).model_fields
            and np.abs(resting - end.mass).sum() > 1e-6
        ):
            start = Mass(type="mass", mass=end.model.report.shown(resting).tolist())
            ended = replaced(self.after.spec, "initial_distribution", start)
            (self.after,) = at_rest([ended], ended, self._monitor)

    def _first_horizon(self, rest: State) -> float:
        reversions = [shock.reversion for shock in self.task.shocks if shock.reversion]
        # With two axes a longer horizon costs far less than a second attempt.
        horizon = max(self.breaks, default=0) + len(rest.mesh.axes) * settling_time(rest, reversions)
        return float(f"{max(horizon, 1.1 * self.task.last_date):.2g}")

    def _choose_dates(self, rest: State) -> Array:
        dates = dates_for(
            self.task, Resting.of(self.economies[-1]), self.plan.horizon, self.plan.steps, self.breaks
        )
        require_room(dates, rest.mass.size)
        return dates

    def _solve(
        self,
        before: State,
        after: State,
        dates: Array,
        near: Path | None = None,
        *,
        is_reported: bool = False,
    ) -> Path:
        mass, task = self._start_of(before), self.task
        levels = shock_levels(task, before.model.spec, after.model.spec, dates)
        schedule = Schedule(dates, levels, mass, after, task.stepping == "implicit" or not is_reported)
        first = schedule.first_model()
        landing = Landing(before.mesh, first.mesh, first.landing(before, mass, task.redistribution))
        landing.require_repayable(mass)
        mass = landing.moved(mass)
        if is_reported:
            first.require_determinate(float(mass[0].sum()), "At t = 0")
        return Clearing(
            replace(schedule, initial_mass=mass),
            self._monitor,
            0.0 if is_reported or task.is_read_out else _ROUGHNESS,
        ).solve(near.guess_for(dates, after) if near else None, persist=is_reported)

    def _start_of(self, before: State) -> Array:
        own = self.before.equilibrium.state.model.mesh
        return before.model.mesh.received(self.start, own) if self.task.initial_distribution else before.mass

    def _for_comparison(
        self, before: State, after: State, dates: Array, near: Path | None = None
    ) -> Path | None:
        """A path that only measures another's error. Where kinks stall it, a looser tolerance does as well."""
        for tolerance in _COMPARISON_TOLERANCES:
            with self._monitor.optional(), self._monitor.roughly(tolerance):
                return self._solve(before, after, dates, near)
        return None

    def welfare(self, before: State, path: Path) -> tuple[Tree, Warnings]:
        first, start = path.states[0], self._start_of(before)
        landing = Landing(
            before.mesh, first.mesh, first.model.landing(before, start, self.task.redistribution)
        )
        return welfare(before, first, landing, start, [*self.task.changes, *path.schedule.levels])

    def _unknown_errors(self) -> dict[str, Array]:
        return {name: np.full(len(values), math.nan) for name, values in self.path.series.items()}

    @cached_property
    def _other_steps(self) -> tuple[Path, Path, float] | None:
        """A path, one with longer steps, and the multiple of their gap that the reported one lacks."""
        implicit = self._implicit
        ends = (self.before.equilibrium.state, self.after.equilibrium.state)
        if implicit and self._rough:
            return implicit, self._rough, 1 / (self._longer - 1)
        if (
            implicit
            and self._is_measured
            and 2 * len(self.dates) <= min(MAX_STEPS, MAX_NODE_DATES / self.start.size)
        ):
            finer = self._for_comparison(*ends, doubled(self.dates), implicit)
            return (finer, implicit, 2.0) if finer else None
        return None

    @cached_property
    def time_errors(self) -> dict[str, Array]:
        """The errors of the steps, from longer steps or, where those have no solution, from steps half as long."""
        if self._implicit is None or self._other_steps is None:
            return self._unknown_errors()
        fine, coarse, factor = self._other_steps
        gaps = errors.gaps(fine, coarse, self.dates[:-1])
        return {
            name: np.abs(self._implicit.series[name] + factor * gaps[name] - x)
            for name, x in self.path.series.items()
        }

    def runs(self) -> list[Run]:
        """The path with steps that double each time, as far as those have solutions."""
        paths = list(self._other_steps[:2]) if self._other_steps else [self.path]
        if self._other_steps and self.economies[0].solver.estimate_error:
            ends = self.before.equilibrium.state, self.after.equilibrium.state
            paths += filter(None, [self._for_comparison(*ends, halved(paths[-1].schedule.dates), paths[-1])])
        return [Run(path.schedule.dates, path.series, self.breaks) for path in paths]

    def better_plan(self) -> Plan:
        plan, spec, fullest = self.plan, self.economies[0], self.path.fullest()
        full = [
            name
            for name, axis in spec.axes().items()
            if axis.high is None and self.path.models[0].mesh.top_mass(fullest, name) > BINDING / 10
        ]
        if full:
            spans = plan.grid.spans | {name: 2 * plan.grid.spans[name] for name in full}
            return replace(plan, grid=replace(plan.grid, spans=spans))
        if self.task.horizon is None and errors.unsettled(self.path, self.rest, 0.3)[2] > SETTLED / 3:
            return replace(plan, horizon=2 * plan.horizon)
        if self.task.step_count is None:
            excess = errors.relative_error(self.path, self.time_errors, self.rest)[1] / (
                _TIME_ERROR * spec.accuracy / spec.default_accuracy
            )
            room = min(_MOST_STEPS, plan.steps * MAX_NODE_DATES // (len(self.dates) * fullest.size))
            if excess > 1:
                return replace(plan, steps=max(plan.steps, min(math.ceil(1.2 * excess * plan.steps), room)))
        return plan

    @cached_property
    def _other_grid(self) -> tuple[State, Path, float] | None:
        """The cheapest path so far on other cells: its start, itself, and the error as a multiple of the gap."""
        ends = [self.before] if self.after is self.before else [self.before, self.after]
        for fineness in _OTHER_GRIDS:
            with self._monitor.optional():
                models = [model_at(end.spec, fineness, end.spec.chain()) for end in ends]
                if found := self._on_models(models, 1 / abs(1 / fineness - 1)):
                    return found
        return None

    def _on_models(self, models: list[Model], factor: float) -> tuple[State, Path, float] | None:
        path = self._rough or self.path
        with self._monitor.optional():
            ends = [
                on_other_grid(end, model, self._monitor)
                for end, model in zip((self.before, self.after), models, strict=False)
            ]
            if other := self._for_comparison(ends[0], ends[-1], path.schedule.dates, path):
                return ends[0], other, factor
        return None

    def grid_errors(self) -> dict[str, Array]:
        """The errors of the grids: from another wealth grid, and from each diffusion's grid at both ends."""
        if self._other_grid is None:
            return self._unknown_errors()
        _, other, factor = self._other_grid
        return {
            # The gap can pass through zero by chance, so it counts as no less than at the better end.
            name: np.maximum(
                factor * np.abs(gap), min(errors_at_rest([self.before, self.after], "grid", name))
            )
            + sum(
                max(errors_at_rest([self.before, self.after], source, name))
                for source in self.before.spec.diffusions()
            )
            for name, gap in errors.gaps(self._rough or self.path, other, self.dates[:-1]).items()
        }

    def deviation_errors(self) -> dict[str, Array]:
        """The errors of the grids in each series' deviation from the first rest."""
        if self._other_grid is None:
            return self._unknown_errors()
        own, path = by_name(self.before.equilibrium.state.scalars()), self._rough or self.path
        found = {name: np.zeros(len(self.dates) - 1) for name in path.series}
        for source in (self._other_grid, *self._other_diffusions()):
            if source is None:
                return self._unknown_errors()
            start, other, factor = source
            rest = by_name(start.scalars())
            for name, gap in errors.gaps(path, other, self.dates[:-1]).items():
                found[name] += factor * with_neighbours(np.abs(gap - own[name] + rest[name]))
        return found

    def _other_diffusions(self) -> Iterator[tuple[State, Path, float] | None]:
        """As `_other_grid` does for the cells, for each diffusion's nodes."""
        ends = [self.before] if self.after is self.before else [self.before, self.after]
        for others in zip(
            *(other_diffusions({"": end.equilibrium.state.model}) for end in ends), strict=True
        ):
            yield self._on_models([models[""] for models, _ in others], 1 / abs(others[0][1] - 1))

    def welfare_errors(self) -> dict[str, float]:
        """The errors in welfare, from the steps and the wealth grid together."""
        before = self.before.equilibrium.state

        def figures(start: State, path: Path) -> Array:
            return np.array(list(scalars(self.welfare(start, path)[0]).values()))

        total = np.full(len(names := scalars(self.welfare(before, self.path)[0])), math.nan)
        if self._implicit and self._other_steps and self._other_grid:
            (fine, coarse, by_step), (start, other, by_cell) = self._other_steps, self._other_grid
            limit = figures(before, self._implicit) + by_step * (
                figures(before, fine) - figures(before, coarse)
            )
            total = np.abs(limit - figures(before, self.path))
            total += by_cell * np.abs(figures(before, self._rough or self.path) - figures(start, other))
        return dict(zip(names, total.tolist(), strict=True))
