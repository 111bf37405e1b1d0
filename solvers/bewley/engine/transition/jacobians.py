"""Agents to first order on a path's dates, which guide the search for it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import scipy.sparse as sp

from bewley.blocks.cohort_jacobians import CohortJacobians, Driver
from bewley.blocks.linearization import Linearization, ReducedAgent
from bewley.engine.linear.economy import Forcing
from bewley.engine.linear.fake_news import same_step, sequence_space_jacobians, unforced
from bewley.engine.transition.problem import TransitionProblem
from bewley.numerics.arrays import Array
from bewley.numerics.linalg.linear_system import LinearSystem
from bewley.numerics.linalg.semiseparable import as_semiseparable
from bewley.runtime.progress import Monitor

# On fewer dates, dense Jacobians are cheaper to factorise than their memories are to find.
_FEWEST_DATES = 512
# A step is short for `_lag` if it is well below this share of 1/rate: four years at a rate of 0.05. There the lag is
# halved. On longer steps it would be no small correction, since agents spend much of an income within the step.
_SHORT_STEP = 0.2
# The Jacobians of cohorts are kept as a band from this many times as many dates as that is wide.
_BANDED = 1.5
# A finite difference in the news is this share of it.
_NUDGE = 1e-6


@dataclass(frozen=True)
class LinearBlock:
    """An agent whose aggregates the equations read. Those come first among its outputs."""

    reduced: ReducedAgent
    outputs: list[str]
    is_stock: list[bool]
    """For each that is read."""
    landings: Array
    """The slopes of its moments at t = 0 in the news."""
    tilts: Array
    """By moment and asset. See `tilts`."""
    incomes: Array
    """By input and asset: what one more unit of the input adds at once to the asset's mean drift."""
    rate: float
    """At which it discounts."""

    @property
    def read(self) -> list[str]:
        return self.outputs[: len(self.is_stock)]

    def jacobian(self, transition: TransitionProblem, steps: Array) -> "PathJacobian":
        scheme = {"is_lagged": bool(transition.dynamics.prices), "is_implicit": transition.backward is None}
        return SequenceJacobian(self, steps, transition.monitor, **scheme)


@dataclass(frozen=True)
class LinearCohorts:
    """The same for an agent with ages. Its one moment is the share of the task's own `displacement` that it has."""

    name: str
    read: list[str]
    _found: dict[float, tuple[CohortJacobians, list[Array]]] = field(default_factory=dict)
    """By length of step: the first order, and the changes at t = 0 from that moment and from each piece of news."""

    def jacobian(self, transition: TransitionProblem, steps: Array) -> "PathJacobian":
        """At the final rest for those steps of age. Paths on other grids make do with the first that was found."""
        if (step := float(np.float32(steps[0]))) not in self._found:
            self._found[step] = self._first_order(transition)
        is_stock = [transition.system.agents[self.name].is_stock(name) for name in self.read]
        return JacobianOfCohorts(*self._found[step], is_stock, len(steps))

    def _first_order(self, transition: TransitionProblem) -> tuple[CohortJacobians, list[Array]]:
        dynamics, rest, values = (
            transition.dynamics,
            transition.after.states[self.name],
            transition.after.values,
        )
        member, changes = transition.system.members[self.name], [transition.displacement(self.name)]

        still = {*transition.changed} - {x for symbols in transition.symbols.values() for x in symbols}

        def driver(name: str) -> Driver:
            def inputs(path: Array) -> dict[str, Array]:
                # What has only changed for good is at its final rest throughout.
                if dynamics.moving(name) <= still:
                    return {}
                levels = member.levels({**values, name: path}, [name])
                return {field: np.asarray(x) for field, x in levels.items()}

            return Driver(values[name], inputs)

        for name in dynamics.news[self.name]:
            nudge = _NUDGE * (abs(values[name]) or 1.0)
            landing = transition.landing(self.name, rest, values | {name: values[name] + nudge})
            changes.append((landing.moved(transition.masses[self.name]) - rest.mass - changes[0]) / nudge)
        drivers = [driver(name) for name in dynamics.inputs[self.name]]
        return CohortJacobians(rest, drivers, self.read, transition.monitor), changes


def tilts(agent: Linearization) -> Array:
    """By moment and asset: the least change in the distribution that adds one to that asset's mean alone.

    Moving everyone up by one would do so too, but it breaks up the mass at a borrowing limit, which the few moments
    that are kept cannot follow: its effect on the mean would swing far beyond one.
    """
    mass, assets = agent.rest.mass, agent.rest.mesh.states()
    by_node = np.array([np.full(mass.shape, x).ravel() for x in assets])
    return np.asarray(np.linalg.pinv(agent.moments.coordinates(by_node).T), dtype=float)


@dataclass(frozen=True)
class Exact:
    """The first order without steps, in two experiments: one like the task, and one in which all shocks fade."""

    forcing: Forcing
    motion: LinearSystem
    """Of the variables."""
    moments: dict[str, Array]
    """Of agents' distributions at t = 0."""


@dataclass(frozen=True)
class LinearModel:
    agents: Mapping[str, LinearBlock | LinearCohorts]
    exact: Exact | None = None
    """None where cohorts overlap."""
    idle: int = 0
    """How many explosive motions only an identity keeps at rest, as where the goods market stands in for assets."""
    ends: Array | None = None
    """Mixes of the variables that are at rest at the horizon, in place of each jumping variable itself."""
    stiffness: float = math.inf
    """The fastest rate of decay or growth. A step that is short beside it is centred, and any other is Euler's."""
    surplus: int = 0
    """How many motions the steps leave open that the exact first order rules out."""


class PathJacobian:
    """How an agent's rows of a path respond to its drivers: its inputs at each step, and then the news.

    A stock's row has its mean at t = 0 and after each step. A flow's has it over each step, and then at rest. So
    `matrix` has (aggregates read) x (steps + 1) rows, and inputs x steps + news columns. It is the sequence-space
    Jacobian of Auclert, Bardóczy, Rognlie and Straub (2021) at the final rest, used as in their quasi-Newton method.
    """

    matrix: Array
    lag: Array | None = None
    """What is added to the true means."""

    def sparse(self, sizes: Array) -> sp.csr_array | None:
        """The `matrix` in the form of `as_semiseparable`, for means of those `sizes`. None if dense is cheaper."""
        return None

    def unforced(self, moments: Array) -> Array:
        """The rows where no input moves, for each column of `moments` at t = 0."""
        raise NotImplementedError


class JacobianOfCohorts(PathJacobian):
    """On `count` equal steps. Of the `changes` in the distribution at t = 0, all but the first are for the news."""

    def __init__(
        self, found: CohortJacobians, changes: list[Array], is_stock: list[bool], count: int
    ) -> None:
        self._found, self._start, self._count = found, changes[0], count
        self._is_flow = ~np.array(is_stock)
        band, lags = found.band(count + 1)
        for row in np.flatnonzero(is_stock):
            # After t = 0, a stock that reads an input itself is as the step before left it.
            band[row, 1:, :, lags] -= found.direct[row]
            band[row, 1:, :, lags - 1] += found.direct[row]
        band[self._is_flow, count] = 0
        outputs, dates, drivers, width = band.shape
        steps = np.arange(dates)[:, None, None] + np.arange(width) - lags
        is_inside = np.broadcast_to((steps >= 0) & (steps < count), band.shape)
        columns = np.broadcast_to(steps + count * np.arange(drivers)[:, None], band.shape)[is_inside]
        pointers = np.append(0, is_inside.sum(axis=(2, 3)).cumsum())
        by_step = sp.csr_array((band[is_inside], columns, pointers), shape=(outputs * dates, drivers * count))
        whole = sp.csr_array(sp.hstack([by_step, *(sp.csr_array(self._column(x)) for x in changes[1:])]))
        # Over many lives the band is narrow, and the work of its factors only grows as the dates do.
        self._banded = whole if count > _BANDED * width else None
        self.matrix = whole.toarray() if self._banded is None else whole  # type: ignore[assignment]

    def sparse(self, sizes: Array) -> sp.csr_array | None:
        return self._banded

    def _column(self, change: Array) -> Array:
        rows = self._found.unforced(change, self._count + 1)
        rows[self._is_flow, -1] = 0
        return rows.reshape(-1, 1)

    def unforced(self, moments: Array) -> Array:
        return self._column(self._start) @ moments


class SequenceJacobian(PathJacobian):
    """That of a reduced agent, on any steps.

    If it `is_lagged`, it includes `lag`. A step's policy comes from its own value if it `is_implicit`.
    """

    def __init__(
        self, agent: LinearBlock, steps: Array, monitor: Monitor, *, is_lagged: bool, is_implicit: bool
    ) -> None:
        self._agent, self._steps = agent, steps
        self._reduced = agent.reduced.first(len(agent.is_stock))
        reduced, assets = self._reduced, agent.tilts.shape[1]
        pushes, direct = (np.pad(each, ((0, 0), (assets, 0))) for each in (reduced.pushes, reduced.direct))
        both = replace(reduced, own=np.hstack([agent.tilts, reduced.own]), pushes=pushes, direct=direct)
        by_step = sequence_space_jacobians(both, steps, monitor, is_implicit=is_implicit)
        by_step = by_step.reshape(len(agent.is_stock), len(steps), -1)
        by_news, flows = self.unforced(agent.landings), assets * len(steps)
        self._by_flow = self._rows(0.0, by_step[..., :flows]).reshape(-1, assets, len(steps))
        # A stock may read an input itself, as mean income does the levels of income. At t = 0, the first step's.
        first = np.kron(reduced.direct, np.eye(1, len(steps))).astype(float)
        self.matrix = self._at_rest = self._rows(first, by_step[..., flows:], by_news.shape[1])
        self.matrix[:, by_step.shape[2] - flows :] = by_news
        self.lag = self._rows(0.0, self._lag(), by_news.shape[1]) if is_lagged else None
        if self.lag is not None:
            self.matrix += self.lag
        self.incomes: Array | None = None
        self._sparse: sp.csr_array | None = None

    def sparse(self, sizes: Array) -> sp.csr_array | None:
        if len(self._steps) < _FEWEST_DATES:
            return None
        if self._sparse is None:
            count, news = len(self._steps), self._agent.landings.shape[1]
            by_column = np.append(np.arange(self.matrix.shape[1] - news) % count, np.zeros(news, int))
            by_row = np.arange(len(self.matrix)) % (count + 1)
            self._sparse = as_semiseparable(self.matrix, by_row, by_column, sizes.repeat(count + 1))
        return self._sparse

    def _rows(self, first: Array | float, by_step: Array, more: int = 0) -> Array:
        """With so many `more` columns of zeros."""
        outputs, count, width = by_step.shape
        rows = np.zeros((outputs, count + 1, width + more))
        rows[:, 0, :width] = first
        for own, is_stock, x in zip(rows, self._agent.is_stock, by_step, strict=True):
            own[int(is_stock) : count + is_stock, :width] = x
        return rows.reshape(outputs * (count + 1), -1)

    def unforced(self, moments: Array) -> Array:
        return self._rows(self._reduced.reads @ moments, unforced(self._reduced, moments, self._steps))

    def _lag(self) -> Array:
        """Takes out what a short step's income does to spending within that step, by way of wealth.

        That error is of the order of the step. But once wealth is large, it makes the return that clears a market
        alternate from step to step. What it does to a stock is let fade.
        """
        steps, ends, rate = self._steps, self._steps.cumsum(), self._agent.rate
        effects = same_step(self._reduced, steps)
        at_once = self._reduced.reads @ self._reduced.own
        kept = np.tril(np.exp(-rate * np.abs(ends[:, None] - ends)))
        lags = []
        for is_stock, effect, first in zip(self._agent.is_stock, effects, at_once, strict=True):
            unwanted = (effect - is_stock * np.outer(first, steps)) / (1 + (rate * steps / _SHORT_STEP) ** 2)
            later = kept if is_stock else np.eye(len(steps))
            lags.append(-(later[:, None] * unwanted).reshape(len(steps), unwanted.size))
        return np.array(lags)

    def revise(self, incomes: Array) -> None:
        """Take in the `incomes` that inputs bring along the path: by input, asset and step.

        Interest is earned on the path's wealth. Where that cancels a term of an equation, as with d(q) in a return,
        the cancellation must survive the linearisation.
        """
        extra = np.einsum("rak,iak->rik", self._by_flow, incomes - self._agent.incomes[..., None])
        self.incomes, self.matrix, self._sparse = incomes, self._at_rest.copy(), None
        self.matrix[:, : extra[0].size] += extra.reshape(len(extra), -1)
