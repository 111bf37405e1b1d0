"""One pass over a path at given prices: the HJB equation backward, then the distribution forward."""

import math
from collections.abc import Callable
from functools import cache, cached_property
from typing import Any

import numpy as np

from bewley.engine.steady_state.bracketing import straightened
from bewley.engine.transition.schedule import Schedule
from bewley.errors import SolveError
from bewley.models.economy import Unknowns
from bewley.models.model import Model, State
from bewley.numerics.arrays import Array
from bewley.numerics.grids.values import Value, carried_along
from bewley.numerics.hjb.solver import Policy, Problem, hjb_tolerance, implicit_step, semi_implicit_step
from bewley.numerics.markov.generators import advance
from bewley.numerics.roots.scalar import find_root
from bewley.result import Tree, leaves
from bewley.runtime.progress import Monitor

# Beyond so many nodes times dates, policies are worked out again when they are needed, and not kept.
_MOST_KEPT = 8_000_000
_EMPTY = np.zeros(0)


class _Forgetful(State):
    """A date of a long path, whose policy is the best response to its own value. The dates share the `latest`."""

    __slots__ = ("floor", "latest")
    floor: float
    latest: list[Any]

    @property
    def policy(self) -> Policy:
        if self.latest[0] is not self.value or self.latest[1] is not self.unknowns:
            problem = self.model.problem(self.unknowns)
            problem.margin(self.floor)
            self.latest[:] = self.value, self.unknowns, problem.best_response(self.value)
        policy: Policy = self.latest[2]
        return policy

    @policy.setter
    def policy(self, _: Policy) -> None:
        pass


class Path:
    """A schedule, and its `states` at the prices that were tried last."""

    def __init__(
        self, schedule: Schedule, monitor: Monitor, floor: float = 0.0, near: "Path | None" = None
    ) -> None:
        self.schedule, self.models = schedule, schedule.models()
        self.floor = floor
        """Income at the borrowing limit is taken to be at least this, so that any prices can be tried."""
        self.margins = np.zeros(len(self.models))
        """What that income really was."""
        self.states: list[Any] = near.states if near else [None] * len(self.models)
        """Those of a `near` path on the same dates are taken over, as a start."""
        self.final_mass, self.residual = schedule.initial_mass, 0.0
        self.unknowns = np.zeros(0)
        self._is_warm: bool
        self._is_warm, self._clears_ahead = bool(near and near._is_warm), schedule.clears_ahead
        self._is_smooth = schedule.terminal.model.spec.is_smooth or not schedule.terminal.unknowns
        self._steps, self._monitor = np.diff(schedule.dates).tolist(), monitor

    def sweep(self, unknowns: Array, tolerance: float = 0.0) -> Array | None:
        """Each date's excess supply, or None if the prices are too wild for the value function to stay sound.

        The `unknowns` hold the price's coordinate at each date, then each other unknown's path; so do the equations.
        A `tolerance` loosens those of the HJB equation and the distribution, while prices are still far off.
        """
        tolerance = max(tolerance, hjb_tolerance(self._monitor))
        count = len(self.models)
        self._is_warm = self._backward(unknowns.reshape(-1, count).T.tolist(), tolerance)
        if not self._is_warm:
            return None
        mass, gaps = self.schedule.initial_mass, np.zeros(len(unknowns))
        for n, state in enumerate(self.states):
            state.mass = mass
            mass = advance(state.policy.generator, mass, self._steps[n], 0.3 * tolerance)
            if state.unknowns:
                gaps[n::count] = self._equations(
                    self.ending(n, mass) if self._clears_ahead else state, unknowns[n]
                )
        self.final_mass = mass
        return gaps if np.isfinite(gaps).all() else None

    def _backward(self, columns: list[list[float]], tolerance: float) -> bool:
        """Whether each date's value was found, at that date's column of unknowns."""
        value = later_start = self.schedule.terminal.value
        is_long = self.schedule.is_implicit and len(columns) * self.final_mass.size > _MOST_KEPT
        latest, unchanging = [None] * 3, None
        for n, column in reversed(list(enumerate(columns))):
            model, start = self.models[n], self.states[n].value if self._is_warm else value
            self._monitor.count("dates")
            try:
                x = [model.priced_at(column[0] + self.shifts[n]), *column[1:]] if column else ()
                problem = None if unchanging == (model, x) else self._problem(n, x)
            except (OverflowError, ZeroDivisionError):
                return False
            if problem is None:
                # The following date had this same problem, and left the value as it was.
                self.margins[n] = self.margins[n + 1]
            elif stepped := self._step(problem, self._steps[n], value, (start, later_start), tolerance):
                unchanging = (model, x) if stepped[0] is value else None
                value, policy = stepped[0], _for_keeping(stepped[1])
            else:
                return False
            later_start = start
            # Replaced one by one, so that each date reuses the memory of the one before.
            self.states[n] = state = (_Forgetful if is_long else State)(
                model, x, value, policy, self.final_mass
            )
            if isinstance(state, _Forgetful):
                state.floor, state.latest = self.floor, latest
        return True

    def _step(
        self, problem: Problem, step: float, later: Value, starts: tuple[Value, Value], tolerance: float
    ) -> tuple[Value, Policy] | None:
        """A date's value moves from its start by about as much as the following date's has from its own."""
        if not self.schedule.is_implicit:
            return semi_implicit_step(problem, later, step)
        own, following = starts
        guesses = [own] if following is later else [carried_along(own, following, later, 1.0), own]
        return implicit_step(problem, later, step, guesses, tolerance, self._monitor.max_iterations)

    def ending(self, n: int, mass: Array | None = None) -> State:
        """The choices of step `n`, under the distribution that ends it."""
        state = self.states[n]
        following = self.states[n + 1] if n + 1 < len(self.states) else None
        if mass is None:
            mass = following.mass if following else self.final_mass
        later = (following or self.schedule.terminal).model.mesh
        return State(state.model, state.unknowns, state.value, state.policy, mass, later)

    def _equations(self, state: State, coordinate: float) -> list[float]:
        if self._is_smooth:
            excess, *others = state.equations()
            return [straightened(excess), *others]
        others = state.equations()[1:] if len(state.unknowns) > 1 else []
        if not self.schedule.has_spot_price:
            return [straightened(state.excess_supply()), *others]
        # Where excess supply jumps with the price, the price that clears the market still moves continuously.
        spot = self._spot(lambda price: at_price(state, price).excess_supply(), state.model, coordinate)
        return [self._slope * (coordinate - spot), *others]

    @cached_property
    def shifts(self) -> list[float]:
        """By date, how far that date's parameters would move the price's coordinate if agents stayed at rest.

        The search is only for what is left.
        """
        rest = self.schedule.terminal
        if not (self._is_smooth and self.schedule.has_spot_price and self.schedule.levels):
            return [0.0] * len(self.models)
        mean, middle, shifts = cache(rest.mean), rest.model.coordinate(rest.price), [0.0]
        for model in self.models:
            shift = shifts[-1]
            for _ in range(3):
                x = [model.priced_at(middle + shift), *rest.unknowns[1:]]
                shift -= straightened(model.economy.equations(x, mean)[0]) / self._slope
            shifts.append(shift)
        return shifts[1:]

    @cached_property
    def _slope(self) -> float:
        return mean_slope(self.schedule.terminal)

    def _spot(self, excess: Callable[[float], float], model: Model, guess: float) -> float:
        """The unknown at which `excess` supply, as a function of the price, is zero; NaN if there is none."""
        tried = [guess]

        def straight(unknown: float) -> float:
            tried.append(unknown)
            return straightened(excess(model.priced_at(unknown)))

        self._monitor.count("dates")
        tolerance = self._monitor.tolerance * (2 if self._is_smooth else 0.25)
        root = find_root(
            straight, guess, self._slope, (guess - 20, guess + 20), tolerance, self._monitor.max_iterations
        )
        return tried[-1] if root.outcome == "found" else math.nan

    def mark_to_market(self) -> None:
        """Give each date its own price, and the policy at that price, in place of those of the step that it begins."""
        if self._clears_ahead and self.schedule.has_spot_price:
            # The step that ended at a date has just cleared its market, unless a parameter has moved since.
            for n, guess in enumerate([self.unknowns[0], *self.unknowns[: len(self.models) - 1].tolist()]):
                self._mark(n, guess + self.shifts[n])

    def _mark(self, n: int, guess: float) -> None:
        state, margin = self.states[n], self.margins[n]

        def respond(price: float) -> None:
            # At a given value, the other unknowns change only what those at the limit do, so they settle at once.
            others = np.array(state.unknowns[1:])
            for _ in range(6 if others.size else 1):
                state.unknowns = [price, *others.tolist()]
                state.policy = _for_keeping(self._problem(n, state.unknowns).best_response(state.value))
                others = others - state.equations()[1:] if others.size else others

        def excess(price: float) -> float:
            if self._is_smooth:
                respond(price)
            return at_price(state, price).excess_supply()

        spot = self._spot(excess, state.model, guess)
        if math.isnan(spot):
            raise SolveError(
                "not_converged", f"no price clears the market at t = {self.schedule.dates[n]:g}."
            )
        if not self._is_smooth:
            respond(state.model.priced_at(spot))
        self.margins[n] = min(self.margins[n], margin)

    @cached_property
    def series(self) -> dict[str, Array]:
        """Each price, aggregate and statistic by date, under its own name. Ask only once the prices are final."""
        rows = []
        for state in self.states:
            self._monitor.count("dates")
            rows.append(by_name(state.scalars()))
            state.check()
        series = {name: np.array([row[name] for row in rows]) for name in rows[0]}
        if self.schedule.is_implicit and not self.schedule.has_spot_price:
            # The goods market clears with the assets market: over each step, under the distribution that ends it.
            series["consumption"] = np.array([self.ending(n).mean("consumption") for n in range(len(rows))])
        return series

    def fullest(self) -> Array:
        """The distribution with most mass at the top of the grid, of those that did not just start there."""
        mesh = self.models[0].mesh
        masses = [state.mass for state in self.states] + [self.final_mass]
        tops = np.array([max(mesh.top_mass(mass, axis) for axis in mesh.axes) for mass in masses])
        fullest: Array = masses[int(tops.argmax()) or -1]
        return fullest

    def guess_for(self, dates: Array, rest: State) -> Array:
        """The same departures, on other dates or from the `rest` of another grid."""
        own, series = self.schedule.terminal, self.unknowns.reshape(-1, len(self.models)).copy()
        series += (coordinates(rest) - coordinates(own))[:, None]
        return np.ravel([np.interp(dates[:-1], self.schedule.dates[:-1], each) for each in series])

    def _problem(self, n: int, unknowns: Unknowns) -> Problem:
        problem = self.models[n].problem(unknowns)
        self.margins[n] = problem.margin(self.floor)
        return problem


def _for_keeping(policy: Policy) -> Policy:
    """The policy, without what only solving its date's HJB equation needs."""
    policy.scheme = policy.sealing = None
    policy.residual = policy.scale = _EMPTY
    return policy


def coordinates(state: State) -> Array:
    return np.array([state.model.coordinate(state.price), *state.unknowns[1:]] if state.unknowns else [])


def at_price(state: State, price: float) -> State:
    """The state at another price, with the same policy and distribution."""
    return State(
        state.model, [price, *state.unknowns[1:]], state.value, state.policy, state.mass, state.later
    )


def mean_slope(rest: State) -> float:
    """The slope of excess supply in the coordinate, for a fixed distribution.

    It is taken over a range wide enough to average its jumps.
    """
    model, middle = rest.model, rest.model.coordinate(rest.price)
    low, high = (at_price(rest, model.priced_at(middle + x)).excess_supply() for x in (-0.02, 0.02))
    return (high - low) / 0.04


def by_name(groups: Tree) -> dict[str, float]:
    return dict(leaves(groups["prices"] | groups["aggregates"] | groups["statistics"]))
