"""One pass over a path at given prices: the HJB equation backward, then the distribution forward."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from solvers.errors import SolveError
from solvers.models.model import Model, State
from solvers.numerics.arrays import Array
from solvers.numerics.grids.values import difference, shifted
from solvers.numerics.hjb.solver import Problem, hjb_tolerance, implicit_step, semi_implicit_step
from solvers.numerics.markov.generators import advance
from solvers.numerics.roots.scalar import find_root
from solvers.progress import Monitor
from solvers.result import Tree
from solvers.tasks.equilibrium import straightened
from solvers.tasks.paths.schedule import Schedule


class Path:
    """A schedule, and its `states` at the prices that were tried last."""

    def __init__(self, schedule: Schedule, monitor: Monitor, floor: float = 0.0) -> None:
        self.schedule, self.models = schedule, schedule.models()
        self.floor = floor
        """Income at the borrowing limit is taken to be at least this, so that any prices can be tried."""
        self.margins = np.zeros(len(self.models))
        """What that income really was."""
        self.states: list[Any] = [None] * len(self.models)
        self.final_mass, self.residual = schedule.initial_mass, 0.0
        self.unknowns = np.full(len(self.models), math.nan)
        self._is_warm, self._clears_ahead = False, clears_ahead(self.models[0], schedule.is_implicit)
        self._steps, self._monitor = np.diff(schedule.dates).tolist(), monitor

    def sweep(self, unknowns: Array, tolerance: float = 0.0) -> Array | None:
        """Each date's excess supply, or None if the prices are too wild for the value function to stay sound.

        Beliefs, if the model has them, follow the prices' unknowns, and their errors follow the excess supplies.
        A `tolerance` loosens the HJB equation's, while prices are still far off.
        """
        tolerance = max(tolerance, hjb_tolerance(self._monitor))
        value, count = self.schedule.terminal.value, len(self.models)
        later_start = value
        for model, belief in zip(self.models, unknowns[count:].tolist(), strict=False):
            model.belief = belief
        for n, unknown in reversed(list(enumerate(unknowns[:count].tolist()))):
            model = self.models[n]
            self._monitor.count("dates")
            try:
                price = model.price(unknown)
                problem = self._problem(n, price)
            except (OverflowError, ZeroDivisionError):
                return None
            if self.schedule.is_implicit:
                # A date's value moves from its start by about as much as the following date's has.
                start = self.states[n].value if self._is_warm else value
                starts = (shifted(start, difference(value, later_start)), start)
                later_start = start
                stepped = implicit_step(
                    problem, value, self._steps[n], starts, tolerance, self._monitor.max_iterations
                )
            else:
                stepped = semi_implicit_step(problem, value, self._steps[n])
            if stepped is None:
                self._is_warm = False
                return None
            value, policy = stepped
            # Replaced one by one, so that each date reuses the memory of the one before.
            self.states[n] = State(model, price, value, policy, self.final_mass)
        self._is_warm = True
        mass, excess = self.schedule.initial_mass, np.zeros(len(unknowns))
        for n, state in enumerate(self.states):
            state.mass, mass = mass, advance(state.policy.generator, mass, self._steps[n])
            if not math.isnan(state.price):
                excess[n] = self._excess(state, mass if self._clears_ahead else state.mass, unknowns[n])
            if len(unknowns) > count:
                excess[count + n] = unknowns[count + n] - state.model.outcome(
                    state.policy, mass if self._clears_ahead else state.mass
                )
        self.final_mass = mass
        return excess if np.isfinite(excess).all() else None

    def _excess(self, state: State, mass: Array, unknown: float) -> float:
        model = state.model

        def excess(price: float) -> float:
            return float(np.vdot(model.excess_by_node(price, state.policy), mass))

        if model.is_smooth:
            return straightened(excess(state.price))
        # Where excess supply jumps with the price, the price that clears the market still moves continuously.
        spot = self._spot(excess, model, unknown)
        return self._slope * (unknown - spot)

    @cached_property
    def _slope(self) -> float:
        return mean_slope(self.schedule.terminal)

    def _spot(self, excess: Callable[[float], float], model: Model, guess: float) -> float:
        """The unknown at which `excess` supply, as a function of the price, is zero; NaN if there is none."""
        tried = [guess]

        def straight(unknown: float) -> float:
            tried.append(unknown)
            return straightened(excess(model.price(unknown)))

        self._monitor.count("dates")
        slope, tolerance = (
            (1.0, 2 * self._monitor.tolerance)
            if model.is_smooth
            else (self._slope, self._monitor.tolerance / 4)
        )
        root = find_root(
            straight, guess, slope, (guess - 20, guess + 20), tolerance, self._monitor.max_iterations
        )
        model.forget()
        return tried[-1] if root.outcome == "found" else math.nan

    def mark_to_market(self) -> None:
        """Give each date its own price, and the policy at that price, in place of those of the step that it begins."""
        if self._clears_ahead and self.models[0].has_spot_price:
            # The step that ended at a date has just cleared its market, unless a parameter has moved since.
            for n, guess in enumerate([self.unknowns[0], *self.unknowns[: len(self.models) - 1].tolist()]):
                self._mark(n, guess)

    def _mark(self, n: int, guess: float) -> None:
        state, margin = self.states[n], self.margins[n]

        def respond(price: float) -> None:
            # A transfer leaves hours alone at a given value, but for those at the limit, so this settles at once.
            for _ in range(1 if state.model.belief is None else 4):
                state.price, state.policy = price, self._problem(n, price).best_response(state.value)
                if state.model.belief is not None:
                    state.model.belief = state.model.outcome(state.policy, state.mass)

        def excess(price: float) -> float:
            if state.model.is_smooth:
                respond(price)
            return float(np.vdot(state.model.excess_by_node(price, state.policy), state.mass))

        spot = self._spot(excess, state.model, guess)
        if math.isnan(spot):
            raise SolveError(
                "not_converged", f"no price clears the market at t = {self.schedule.dates[n]:g}."
            )
        if not state.model.is_smooth:
            respond(state.model.price(spot))
        self.margins[n] = min(self.margins[n], margin)

    @cached_property
    def series(self) -> dict[str, Array]:
        """Each price, aggregate and statistic by date, under its own name. Ask only once the prices are final."""
        rows = []
        for state in self.states:
            self._monitor.count("dates")
            rows.append(by_name(state.model.scalars(state)))
            state.model.verify(state)
            state.model.forget()
        series = {name: np.array([row[name] for row in rows]) for name in rows[0]}
        if self.schedule.is_implicit and not self.models[0].has_spot_price:
            # The goods market clears with the assets market: over each step, under the distribution that ends it.
            ends = [*(state.mass for state in self.states[1:]), self.final_mass]
            spending = (state.policy.controls["consumption"] for state in self.states)
            series["consumption"] = np.array(
                [np.vdot(c, mass) for c, mass in zip(spending, ends, strict=True)]
            )
        return series

    def guess_for(self, dates: Array, rest: State) -> Array:
        """The same departures, on other dates or from the `rest` of another grid."""
        own, series = self.schedule.terminal, self.unknowns.reshape(-1, len(self.models)).copy()
        series[0] += rest.model.unknown(rest.price) - own.model.unknown(own.price)
        return np.concatenate([np.interp(dates[:-1], self.schedule.dates[:-1], each) for each in series])

    def _problem(self, n: int, price: float) -> Problem:
        problem = self.models[n].problem(price)
        self.margins[n] = problem.margin(self.floor)
        self.models[n].forget()
        return problem


def mean_slope(rest: State) -> float:
    """Of excess supply in the unknown, for a fixed distribution, over a range wide enough to average its jumps."""
    model, unknown = rest.model, rest.model.unknown(rest.price)
    low, high = (
        np.vdot(model.excess_by_node(model.price(unknown + x), rest.policy), rest.mass) for x in (-0.03, 0.03)
    )
    return float(high - low) / 0.06


def clears_ahead(model: Model, is_implicit: bool) -> bool:
    """Whether a step's price clears the market for the distribution that ends the step.

    For the one that begins it, long steps would overshoot and oscillate like a cobweb.
    """
    return is_implicit or not model.has_spot_price


def by_name(groups: Tree) -> dict[str, float]:
    named: dict[str, float] = groups["prices"] | groups["aggregates"] | groups["statistics"]
    return named
