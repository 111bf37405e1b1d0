"""The two ways of stepping through a life. The lowest wealth rises toward its end, and the grid moves up with it."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm
from scipy.special import exprel

from solvers.errors import SolveError
from solvers.models.model import utility_of
from solvers.numerics.arrays import Array
from solvers.numerics.grids.mesh import Mesh
from solvers.numerics.grids.values import exact, shifted
from solvers.numerics.hjb.endogenous_grid import step_back, step_forward
from solvers.numerics.hjb.saving import SavingProblem, linear_income
from solvers.numerics.hjb.solver import hjb_tolerance, implicit_step, out_of_range
from solvers.numerics.markov.generators import advance
from solvers.progress import Monitor
from solvers.specs import HouseholdSpec


class Stage(NamedTuple):
    """One of the solver's own steps, or ticks."""

    value: Array
    consumption: Array
    move: Callable[[Array], Array]
    """From the distribution at its start to that at its end."""
    residual: float


class Ages(ABC):
    def __init__(self, spec: HouseholdSpec, mesh: Mesh, steps: int) -> None:
        assert spec.life_cycle is not None
        self.spec, self.life, self.mesh, self.steps = spec, spec.life_cycle, mesh, steps
        self.utility, self.above = utility_of(spec.utility), mesh.first_axis - mesh.first_axis[0]
        self.ticks, self.reported, self.incomes = self._schedule()
        self.floors = [
            spec.borrowing_limit if self.life.bequest is not None else max(spec.borrowing_limit, 0.0)
        ]
        """The lowest wealth at each tick: the limit, or what the lowest income could still repay."""
        for lowest, tick in zip(
            self.incomes.min(axis=1)[::-1].tolist(), self.ticks[::-1].tolist(), strict=True
        ):
            growth, accrual = self._returns(tick)
            self.floors.append(max(spec.borrowing_limit, (self.floors[-1] - accrual * lowest) / growth))
        self.floors.reverse()

    @abstractmethod
    def _schedule(self) -> tuple[Array, np.ndarray, Array]:
        """For each tick: its length, the reported step that it lies in, and income by state."""

    @abstractmethod
    def _returns(self, tick: float) -> tuple[float, float]:
        """What a unit of wealth, and a unit of income, come to by the end of a tick."""

    @abstractmethod
    def back(self, n: int, later: Array, monitor: Monitor) -> Stage:
        """Tick n, from the value at its end. Ticks must be asked for from the last to the first."""

    def earnings(self, steps: int) -> Array:
        return self.life.incomes(steps, self.spec.w * self.mesh.chain.levels, self.spec.parameters)


class EndogenousGrid(Ages):
    # At least so many ticks in a life, and in the time that income takes to revert, for which it stays as it is.
    _LEAST, _A_REVERSION = 400, 8
    _MOST_NODE_TICKS = 40_000_000
    # Whoever has nothing consumes this share of what one cell of wealth would buy in a life.
    _CRUMB = 0.3

    def _schedule(self) -> tuple[Array, np.ndarray, Array]:
        chain, length = self.mesh.chain, self.life.length
        deviations = chain.levels - chain.mean
        variance = float(chain.stationary @ deviations**2) or math.inf
        reversion = -float(chain.stationary @ (deviations * (chain.generator @ deviations))) / variance
        wanted = min(
            max(self._LEAST, self._A_REVERSION * reversion * length), self._MOST_NODE_TICKS / self.spec.nodes
        )
        each = max(math.ceil(wanted / self.life.steps), 1)
        count = each * self.steps
        return np.full(count, length / count), np.arange(count) // each, self.earnings(count)

    def _returns(self, tick: float) -> tuple[float, float]:
        return math.exp(self.spec.r * tick), tick * float(exprel(self.spec.r * tick))

    @cached_property
    def _redraw(self) -> Array:
        return np.maximum(expm(self.ticks[0] * self.mesh.chain.generator), 0)

    def back(self, n: int, later: Array, monitor: Monitor) -> Stage:
        tick, rho, utility = float(self.ticks[n]), self.spec.discount_rate, self.utility
        growth, accrual = self._returns(tick)
        least = np.maximum(growth * self.floors[n] + accrual * self.incomes[n] - self.floors[n + 1], 0)
        value, consumption, places = step_back(
            math.exp(-rho * tick) * self._redraw @ later.T,
            self.above,
            least[:, None] + growth * self.above,
            accrual,
            tick * float(exprel(-rho * tick)),
            self._CRUMB * self.above[1] / self.life.length,
            utility.aversion,
            utility.is_absolute,
        )
        if not np.isfinite(value).all():
            raise out_of_range()
        # The step is worked out, not searched for, so it leaves no residual.
        return Stage(value.T, consumption.T, partial(self._forward, places.copy()), 0.0)

    def _forward(self, places: Array, mass: Array) -> Array:
        return step_forward(np.ascontiguousarray(mass.T), places).T @ self._redraw


class Upwind(Ages):
    # Near death a tick is at most this many times the time left, over the number of steps.
    _FINAL_SHARE = 8.0
    _CRUMB = 1e-3

    def _schedule(self) -> tuple[Array, np.ndarray, Array]:
        """Policies change as one over the time that is left, so toward death a tick is a fixed small share of that."""
        steps = self.steps
        share = min(self._FINAL_SHARE / steps, 0.5)
        parts = [
            np.full(count, 1 / count) for count in np.ceil(1 / (share * np.arange(steps, 1, -1))).astype(int)
        ]
        parts.append(-np.diff(np.append((1 - share) ** np.arange(round(3 / share)), 0)))
        reported = np.repeat(np.arange(steps), list(map(len, parts)))
        return np.concatenate(parts) * self.life.length / steps, reported, self.earnings(steps)[reported]

    def _returns(self, tick: float) -> tuple[float, float]:
        return 1 + self.spec.r * tick, tick

    def back(self, n: int, later: Array, monitor: Monitor) -> Stage:
        spec, tick, utility = self.spec, float(self.ticks[n]), self.utility
        earnings = self.incomes[n] - (self.floors[n + 1] - self.floors[n]) / tick
        income = linear_income(earnings, spec.r, self.above + self.floors[n])
        income[0] = np.maximum(income[0], self._CRUMB * self.above[1] / self.life.length)
        problem = SavingProblem(spec.discount_rate, utility, self.mesh, income)
        if n == len(self.ticks) - 1:
            # The value at death may be flat, so the last step starts from eating a cake within it.
            caution = 1.0 if utility.is_absolute else max(utility.aversion, 1.0)
            self._value, start = (
                exact(later),
                shifted(replace(problem, rho=1 / (tick * caution)).first_guess(), later),
            )
        else:
            start = self._value
        stepped = implicit_step(
            problem, self._value, tick, [start], hjb_tolerance(monitor), monitor.max_iterations
        )
        if stepped is None:
            message = f"the HJB equation did not converge at age {self.ticks[:n].sum():g}. Use more steps."
            raise SolveError("not_converged", message)
        self._value, policy = stepped
        move = partial(advance, policy.generator, step=tick)
        return Stage(self._value[0], policy.controls["consumption"], move, policy.error)
