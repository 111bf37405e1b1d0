"""Overlapping cohorts to first order, reduced to the same small linear system as agents who live for ever.

Their fake-news matrix is one life square (`cohort_jacobians.py`). It says how news at each lead moves an output at each
lag. Leads and lags are each projected on a dozen or two functions that a small system generates (`DelayBasis`). The
first then gives the `ReducedAgent`'s v, as moments of the inputs' future. The second gives its m, as moments of what
past choices have still to do to the outputs. So time is continuous again, and a shock may be faster than a step of age.

The matrix is found at the same prices on two lengths of step, and their first-order error is extrapolated away.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy

from bewley.blocks.ages import AgedState, Renewal
from bewley.blocks.block import BlockState
from bewley.blocks.cohort_jacobians import CohortJacobians, Driver
from bewley.blocks.linearization import ReducedAgent, Resolution
from bewley.numerics.arrays import Array
from bewley.numerics.linalg.delay_basis import DelayBasis
from bewley.numerics.linalg.linear_system import LinearSystem
from bewley.runtime.progress import Monitor

# A step of age is at most this share of the time in which a shock or the exogenous state reverts, and a life has at
# least so many. Responses then have errors of about 0.3% of their peak.
_STEP_SHARE, _LEAST_STEPS = 0.6, 48
# But a life has no more steps, nor more nodes times steps squared: the work goes with the cube of the steps.
_MOST_STEPS, _MOST_WORK = 128, 2e7
# The longest steps, which are four times the shortest, must still follow a life. So many do for a verdict.
_FEWEST_STEPS = 24
# So many slow functions follow a kernel to about 0.1% of its peak, beside fast ones whose rates are this far apart.
_SLOW, _RATIO = 12, 1.6
# Each sharpening takes this many times the functions.
_SHARPER = 1.4
# An output stays still if doubling any input would move it by less than this share of its size. That is rounding.
_STILL = 1e-6
# Where those who leave are replaced, their echo is followed until it is this share of the peak, or for so many lives.
_ECHO, _MOST_LIVES = 1e-3, 6
# No larger share of the mass is moved to give a level the steady state's wealth. Without risk it could take more.
_MOST_TILTED = 0.5
# Wealth and spending are fitted apart. A start that Walras's law ties is then missed by up to 0.4% of what jumps.
_LEAK = 6e-3
# Responses by age read the inputs' past off a cubic, through dates this ratio apart from this share of a step on.
_DATES_APART, _FIRST_DATE = 1.12, 0.01
# The relative size of the move by which a revaluation is differentiated.
_NUDGE = 1e-6


def _steps_in_a_life(rest: BlockState, length: float, shock: float) -> int:
    """Of the finest level. They can be halved twice."""
    wanted = max(length * max(shock, rest.mesh.chain.reversion) / _STEP_SHARE, _LEAST_STEPS) if shock else 0
    most = min(_MOST_STEPS, math.sqrt(_MOST_WORK / math.prod(rest.mesh.shape)))
    return 4 * math.ceil(max(min(wanted, most), _FEWEST_STEPS) / 4)


def _with_wealth_of(state: AgedState[Any], other: BlockState) -> AgedState[Any]:
    """The `state` with each age's mass tilted, so that its mean wealth is that of the `other`.

    Interest must be earned on just the wealth that the economy's equations have. A gap of 0.1% in it can be several
    percent of the response of output to a monetary shock.
    """
    block, mass, within = state.block, state.mass, tuple(range(1, state.mass.ndim))
    name = block.report.stock if block.report.stock in block.spec.outputs else next(iter(block.mesh.axes))
    wealth, alive = block.wealth(state), mass.sum(axis=within, keepdims=True) + 1e-300
    gaps = wealth - (wealth * mass).sum(axis=within, keepdims=True) / alive
    variance, tilted = float(np.sum(gaps**2 * mass)), state.under(block)
    slope = (other.mean(name) - state.mean(name)) / variance if variance else 0.0
    tilted.mass = (
        mass * (1 + slope * gaps) if np.abs(slope * gaps * mass).sum() < _MOST_TILTED * mass.sum() else mass
    )
    return tilted


class _Cohorts:
    """The cohorts at `rest` on one length of step, with their fake news (output, lag, driver, lead)."""

    def __init__(self, rest: BlockState, jacobians: CohortJacobians) -> None:
        assert isinstance(rest, AgedState)
        self.rest, self.jacobians, self.step = rest, jacobians, jacobians.step
        self.agent = rest.block.agent
        echoes = self.agent.renewal is Renewal.REPLACED
        self.news = jacobians.fake_news(jacobians.leads * (_MOST_LIVES if echoes else 1))

    def reach(self, is_moving: np.ndarray) -> float:
        """The lag by which the outputs that move have forgotten all news."""
        sizes = np.abs(self.news[is_moving]).max(axis=3, initial=0)
        is_felt = (sizes > _ECHO * sizes.max(axis=1, keepdims=True)).any(axis=(0, 2))
        return self.step * float(np.flatnonzero(is_felt).max(initial=0))

    def resampled(self, change: Array, other: AgedState[Any]) -> Array:
        """On its own ages, a flat `change` in the mass of an `other` state."""
        ages, spans = other.block.agent.ages, other.block.agent.spans
        weights = _between(ages, self.agent.ages) * self.agent.spans[:, None] / spans
        return np.reshape(weights @ change.reshape(len(ages), -1), self.rest.mass.shape)

    def by_age(self, leads: DelayBasis, path: "_Path", jumps: Array, times: Array) -> Array:
        """By age, shock, part, output and time. The parts are the drivers, and then the `jumps` (shock, age, ...)."""
        jacobians, step = self.jacobians, self.step
        news = jacobians.fake_news_by_age(leads.of_flows(step, jacobians.leads).T)
        ages, lags, outputs, drivers, _ = news.shape
        found = np.zeros((ages, len(jumps), drivers + 1, outputs, len(times)))
        # A lag's entry weighs the mean over a step, so long ago. The first weighs the present.
        totals = path.totals(times - step * np.arange(lags)[:, None])
        past = np.concatenate([path.at(times)[None], -np.diff(totals, axis=0) / step])
        for driver in range(drivers):
            own = np.tensordot(news[:, :, :, driver], past[:, :, :, driver], ([1, 3], [0, 3]))
            found[:, :, driver] = own.transpose(0, 3, 1, 2)
        weights = _between(step * np.arange(float(lags)), times)
        for shock in np.flatnonzero([jump.any() for jump in jumps]):
            found[:, shock, -1] = (weights @ jacobians.unforced_by_age(jumps[shock])).swapaxes(1, 2)
        return found


class _Path:
    """The `motion` of the inputs and then of v, up to the `last` date, as (..., shock, input, the input and its v)."""

    def __init__(self, motion: LinearSystem, inputs: int, first: float, last: float) -> None:
        values = np.arange(inputs, len(motion.reads)).reshape(inputs, -1)
        self._motion, self._rows = motion, np.column_stack([np.arange(inputs), values])
        last = max(last, 2 * first)
        dates = np.geomspace(first, last, math.ceil(math.log(last / first, _DATES_APART)) + 1)
        totals = self._arranged(motion.means(np.column_stack([0 * dates, dates])) * dates)
        dates = np.append(0, dates)
        self._totals = scipy.interpolate.CubicHermiteSpline(dates, [0 * totals[0], *totals], self.at(dates))

    def _arranged(self, series: Array) -> Array:
        return np.moveaxis(series[:, self._rows], -1, 0)

    def at(self, times: Array) -> Array:
        return self._arranged(self._motion.at(times))

    def totals(self, times: Array) -> Array:
        """Its integrals from 0 to those `times`. Nothing moved before 0."""
        return np.asarray(self._totals(np.maximum(times, 0)))


def _between(nodes: Array, places: Array) -> Array:
    """The weights (place, node) of linear interpolation."""
    places = np.interp(places, nodes, np.arange(len(nodes)))
    return np.asarray(np.maximum(1 - np.abs(places[:, None] - np.arange(len(nodes))), 0))


class CohortLinearization:
    """An `AgedBlock` around its steady state `rest`, from which a `ReducedAgent` can be taken.

    Each input has its own part of v, and each output that moves has its own part of m. Of a stock it is the flow that
    is fitted: its change, plus `turnover` times itself. So a budget adds up even where shocks are fast.
    """

    def __init__(
        self,
        rest: AgedState[Any],
        drivers: Sequence[Driver],
        outputs: Sequence[str],
        resolution: Resolution,
        monitor: Monitor,
    ) -> None:
        spec = rest.block.spec
        assert spec.age_grid
        self.rest, self._drivers, self._outputs, self._monitor = rest, drivers, outputs, monitor
        self._life, self._keeps_ages = spec.age_grid, resolution.by_age
        self._timing = rest.block.agent.timing
        self._is_stock = np.array([spec.is_stock(name) for name in outputs], dtype=bool)
        self._steps = _steps_in_a_life(rest, self._life.length, resolution.shock)
        self._levels: dict[int, _Cohorts] = {}
        self._sharpness = 1.0
        self.turnover = 1 / self._life.length
        finest = self._level(self._steps)
        levels = np.abs([driver.level or 1.0 for driver in drivers])
        moves = (np.abs(finest.news[:, 1:]).sum(axis=1).max(axis=2, initial=0) * levels).max(
            axis=1, initial=0
        )
        self._is_moving = moves > _STILL * (np.abs(self._functions) @ rest.mass.ravel())
        """By output, whether the past matters to it."""
        self._reach = max(finest.reach(self._is_moving), self._life.length)

    @cached_property
    def _functions(self) -> Array:
        rest = self.rest
        found = [np.broadcast_to(rest.block.output(name, rest), rest.mass.shape) for name in self._outputs]
        return np.nan_to_num(np.reshape(found, (len(found), rest.mass.size)))

    def _level(self, steps: int) -> _Cohorts:
        if steps not in self._levels:
            # With a step for each of its own substeps, the agent needs none.
            block, whole = self.rest.block, self._life.steps * self._timing.parts
            block = (
                block.rebuilt(block.spec.with_ages(whole), block.mesh) if self._timing.parts > 1 else block
            )
            rest = _with_wealth_of(block.paced(steps / whole).steady_state(None, self._monitor), self.rest)
            jacobians = CohortJacobians(
                rest, self._drivers, self._outputs, self._monitor, keeps_ages=self._keeps_ages
            )
            self._levels[steps] = _Cohorts(rest, jacobians)
        return self._levels[steps]

    def _extrapolating(self, share: float) -> list[tuple[float, _Cohorts]]:
        """Two levels with their weights (Richardson). A rougher fit has steps twice as long."""
        steps, beyond = self._steps if share == 1 else self._steps // 2, 1 / (2**self._timing.order - 1)
        return [(1 + beyond, self._level(steps)), (-beyond, self._level(steps // 2))]

    def _bases(self, share: float) -> tuple[DelayBasis, DelayBasis]:
        """For the lags and for the leads."""
        step, density, life = (
            self._extrapolating(share)[0][1].step,
            share * self._sharpness,
            self._life.length,
        )
        lags, leads = (
            DelayBasis(
                length, step, round(_SLOW * density * math.sqrt(length / life)), _RATIO ** (1 / density)
            )
            for length in (self._reach, life)
        )
        return lags, leads

    @property
    def rates(self) -> list[float]:
        """The slowest and the fastest that it follows."""
        return [1 / self._reach, float(self._bases(1.0)[0].rates[-1])]

    def sharpen(self) -> None:
        self._sharpness *= _SHARPER

    def _flows(self, paths: Array, step: float) -> Array:
        """The `paths` (output, step, ...) with each stock, which is read at a step's start, turned into its flow."""
        later = np.append(paths[:, 1:], 0 * paths[:, :1], axis=1)
        flows = (later - paths) / step + self.turnover * (later + paths) / 2
        return np.where(np.expand_dims(self._is_stock, tuple(range(1, paths.ndim))), flows, paths)

    def reduced(self, share: float = 1.0) -> ReducedAgent:
        """The agent on that `share` of the functions. The gap to a smaller share measures the error."""
        (lags, leads), is_moving, is_stock = self._bases(share), self._is_moving, self._is_stock
        outputs, inputs = len(self._outputs), len(self._drivers)
        # By output, impulse and coordinates in the lag, input, and the same in the lead.
        kernel = np.zeros((outputs, 1 + len(lags.rates), inputs, 1 + len(leads.rates)))
        direct = np.zeros((outputs, inputs))
        for weight, level in self._extrapolating(share):
            ahead = level.news @ leads.of_flows(level.step, level.jacobians.leads).T
            ahead[is_stock, 0] = 0
            behind = lags.of_flows(level.step, ahead.shape[1])
            kernel += weight * np.einsum("jt,otik->ojik", behind, self._flows(ahead, level.step))
            direct += weight * level.jacobians.direct
        size, values = is_moving.sum() * len(lags.rates), inputs * len(leads.rates)
        # These three give each flow. A stock's drives one more moment, which is the stock.
        reads = np.kron(np.eye(outputs)[:, is_moving], lags.start[None])
        at_once, own = kernel[:, 0, :, 1:].reshape(outputs, values), kernel[:, 0, :, 0]
        stocks, is_flow = np.eye(outputs)[is_stock & is_moving], ~is_stock[:, None]
        return ReducedAgent(
            np.kron(np.eye(inputs), leads.matrix),
            np.kron(np.eye(inputs), leads.start[:, None]).astype(float),
            np.block(
                [
                    [np.kron(np.eye(is_moving.sum()), lags.matrix.T), np.zeros((size, len(stocks)))],
                    [stocks @ reads, -self.turnover * np.eye(len(stocks))],
                ]
            ),
            np.vstack([kernel[is_moving, 1:, :, 1:].reshape(size, values), stocks @ at_once]),
            np.vstack([kernel[is_moving, 1:, :, 0].reshape(size, inputs), stocks @ own]),
            np.hstack([is_flow * reads, stocks.T]),
            is_flow * at_once,
            np.where(is_flow, own, direct),
            float(leads.rates.sum()),
            _LEAK,
        )

    def displaced(self, axis: int, moves: Array | float) -> Array:
        """The change in mass, by flat node, if agents move that far along an axis."""
        rest = self.rest
        name = list(rest.mesh.axes)[axis]
        if not (largest := np.abs(moves).max()):
            return np.zeros(rest.mass.size)
        size = _NUDGE * np.ptp(rest.nodes[name]) / largest
        landing = rest.landing_from(rest, rest.nodes | {name: rest.nodes[name] + size * moves})
        return np.asarray(np.ravel(landing.moved(rest.mass) - rest.mass) / size)

    def moments_of(self, changes: Array, share: float = 1.0) -> Array:
        """The m (moment, column) of `changes` (column, flat node) in the distribution."""
        lags, is_moving = self._bases(share)[0], self._is_moving
        found = np.zeros((len(self._outputs), len(lags.rates), len(changes)))
        for column in np.flatnonzero(changes.any(axis=1)):
            for weight, level in self._extrapolating(share):
                count, change = level.news.shape[1], level.resampled(changes[column], self.rest)
                flows = self._flows(level.jacobians.unforced(change, count), level.step)
                found[..., column] += weight * level.step * flows @ lags.means(level.step, count).T
        jumps = self._functions[is_moving & self._is_stock] @ changes.T
        return np.vstack([*found[is_moving], jumps])

    @property
    def ages(self) -> Array:
        """Those of the responses by age. The last cohort is left out, since it may leave within its step."""
        return self._level(self._steps // 2).agent.ages[:-1]

    def by_age(self, drivers: LinearSystem, jumps: Array, share: float, times: Array, ages: Array) -> Array:
        """The responses of the means among the living, by shock, part, output, time and age.

        The `drivers` are the inputs and then v, on that `share` of the fit. The parts are the inputs, and then the
        `jumps` (shock, flat node) in the distribution at t = 0.
        """
        leads, (fine, coarse) = self._bases(share)[1], (level for _, level in self._extrapolating(share))
        path, found = _Path(drivers, len(self._drivers), _FIRST_DATE * fine.step, times.max()), []
        for weight, level in ((2, fine), (-1, coarse)):
            own = level.by_age(leads, path, np.array([level.resampled(x, self.rest) for x in jumps]), times)
            found.append(weight * np.tensordot(own[:-1], _between(level.agent.ages[:-1], ages), (0, 1)))
        return np.asarray(sum(found))
