"""An agent of an economy along a path: one sweep at the inputs that the economy gives it."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from bewley.engine.transition.clearing import first_floor, starved
from bewley.engine.transition.landing import Landing
from bewley.engine.transition.problem import TransitionProblem
from bewley.engine.transition.schedule import Schedule
from bewley.engine.transition.sweeps import Path
from bewley.errors import SolveError
from bewley.models.model import State
from bewley.numerics.arrays import Array

Values = Mapping[str, Any]

# Agents read these at dates, and their change over a step. They read all else over the step.
_DATED = ("borrowing_limit", "housing.price")


class BlockPath:
    """An agent who starts with that `share` of the departure from rest at t = 0, and ends in `terminal`."""

    path: Path
    landing: Landing

    def __init__(
        self,
        transition: TransitionProblem,
        name: str,
        dates: Array,
        share: float = 1.0,
        terminal: State | None = None,
    ) -> None:
        self.name, self._transition, self._dates, self._share = name, transition, dates, share
        self._member = transition.dynamics.system.members[name]
        self._terminal = terminal or transition.after.states[name]
        self._problem = self._terminal.model.problem(())
        self.floor = first_floor(self._problem)

    def sweep(
        self,
        by_step: Values,
        by_date: Values,
        moving: Collection[str],
        news: Values | None,
        tolerance: float = 0.0,
    ) -> bool:
        """Whether the agent has a solution where the names that are `moving` have those values."""
        transition = self._transition
        levels = self._levels(by_step, by_date, moving)
        if not all(np.isfinite(x).all() for x in levels.values()):
            return False
        mass, monitor = transition.masses[self.name], transition.after.rest.monitor
        if self._share < 1:
            mass = self._share * mass + (1 - self._share) * self._terminal.mass
        try:
            schedule = Schedule(self._dates, levels, mass, self._terminal, is_implicit=True)
            self.landing = transition.landing(self.name, schedule.first_model(), news, self._share)
            schedule = replace(schedule, initial_mass=self.landing.moved(mass))
            self.path = Path(schedule, monitor, self.floor, getattr(self, "path", None))
            return self.path.sweep(np.zeros(0), tolerance) is not None
        except (ArithmeticError, SolveError) as error:
            if isinstance(error, SolveError):
                monitor.tolerate(error)
            return False

    def _levels(self, by_step: Values, by_date: Values, moving: Collection[str]) -> dict[str, Array]:
        levels = self._member.levels(by_step, moving)
        levels |= {path: self._member.fields[path].fold(by_date) for path in _DATED if path in levels}
        return {path: np.full(len(self._dates) - 1, x) for path, x in levels.items()}

    @property
    def has_moving_nodes(self) -> bool:
        return "borrowing_limit" in self.path.schedule.levels

    def incomes(self, by_step: Values, by_date: Values, moving: Collection[str], name: str) -> Array:
        """By asset and step, what one more unit of the input `name` adds at once to the mean drift, along the path."""
        nudge, path = 1e-6 * max(float(np.abs(by_step[name]).max()), 1e-2), self.path
        levels = self._levels({**by_step, name: by_step[name] + nudge}, by_date, moving)
        found = []
        for n, model in enumerate(replace(path.schedule, levels=levels).models()):
            problem, state = model.problem(()), path.ending(n)
            problem.margin(self.floor)
            moved = problem.best_response(state.value).generator.inflow(state.mass)
            flow = (moved - state.policy.generator.inflow(state.mass)) / nudge
            found.append([model.mesh.marginal(flow, axis) @ nodes for axis, nodes in model.mesh.axes.items()])
        return np.transpose(found)

    def means(self, name: str) -> Array:
        """A stock at each date, the horizon included; a flow over each step, and then at rest."""
        path = self.path
        ends = [path.ending(n) for n in range(len(path.states))]
        states = (
            [path.states[0], *ends] if self._terminal.model.spec.outputs[name] else [*ends, self._terminal]
        )
        return np.array([state.model.report.mean(name, state) for state in states])

    def lower_floor(self) -> bool:
        """Whether the floor under income bound, and can go lower."""
        least = float(self.path.margins.min())
        if not 0 < least < self.floor or self._problem.stand_in:
            return False
        self.floor = least / 2
        return True

    def require_sound(self) -> None:
        """Refuse a path on which the poorest cannot consume, or a number is one that the agent cannot have."""
        path, mass, spec = self.path, self._transition.masses[self.name], self._terminal.model.spec
        try:
            if path.margins.min() < 0 or (path.margins.min() == 0 and not self._problem.stand_in):
                raise starved(path)
            self.landing.require_repayable(mass)
            if (caught := self.landing.below(mass)) > 1e-9 and self._member.revaluation:
                message = f"it takes a mass of {caught:.3g} below the lowest wealth that is allowed."
                raise SolveError.at("revaluation", message, "no_solution")
        except SolveError as error:
            raise self._member.blamed(error) from None
        for field, levels in path.schedule.levels.items():
            # A discount rate may be negative for a while.
            for level in (levels.min(), levels.max()) if field not in ("rho", "beta") else ():
                try:
                    self._member.moved(spec, {field: level})
                except SolveError as error:
                    raise SolveError("no_solution", f"along the path, {error}", error.errors) from None
