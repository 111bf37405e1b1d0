"""The first order of overlapping cohorts on one length of step, at the prices of a steady state that has another."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy

from bewley.blocks.ages import AgedState, Renewal
from bewley.blocks.block import BlockState
from bewley.blocks.cohort_jacobians import CohortJacobians, Driver
from bewley.numerics.arrays import Array
from bewley.numerics.linalg.delay_basis import DelayBasis
from bewley.numerics.linalg.linear_system import LinearSystem
from bewley.runtime.progress import Monitor

# Where those who leave are replaced, their echo is followed until it is this share of the peak, or for so many lives.
_ECHO, _MOST_LIVES = 1e-3, 6
# No larger share of the mass is moved to give a level the steady state's wealth. Without risk it could take more.
_MOST_TILTED = 0.5
# Responses by age read the inputs' past off a cubic, through dates this ratio apart from this share of a step on.
_DATES_APART, _FIRST_DATE = 1.12, 0.01


class CohortLevel:
    """Those at `rest`, with so many `steps` in a life, and their fake `news` (output, lag, driver, lead)."""

    def __init__(
        self,
        rest: AgedState[Any],
        steps: int,
        drivers: Sequence[Driver],
        outputs: Sequence[str],
        monitor: Monitor,
        *,
        keeps_ages: bool,
    ) -> None:
        block, life, parts = rest.block, rest.block.spec.age_grid, rest.block.agent.timing.parts
        assert life
        if parts > 1:  # with a step for each of its substeps, the agent needs none
            block = block.rebuilt(block.spec.with_ages(life.steps * parts), block.mesh)
        own = _with_wealth_of(block.paced(steps / (life.steps * parts)).steady_state(None, monitor), rest)
        self.jacobians = CohortJacobians(own, drivers, outputs, monitor, keeps_ages=keeps_ages)
        self.agent, self.step, self._other = own.block.agent, self.jacobians.step, rest.block.agent
        lives = _MOST_LIVES if self.agent.renewal is Renewal.REPLACED else 1
        self.news = self.jacobians.fake_news(self.jacobians.leads * lives)

    def reach(self, is_moving: np.ndarray) -> float:
        """The lag by which the outputs that move have forgotten all news."""
        sizes = np.abs(self.news[is_moving]).max(axis=3, initial=0)
        is_felt = (sizes > _ECHO * sizes.max(axis=1, keepdims=True)).any(axis=(0, 2))
        return self.step * float(np.flatnonzero(is_felt).max(initial=0))

    def resampled(self, change: Array) -> Array:
        """On its own ages, a flat `change` in the mass of the steady state."""
        ages, spans = self._other.ages, self._other.spans
        weights = _between(ages, self.agent.ages) * self.agent.spans[:, None] / spans
        return np.reshape(weights @ change.reshape(len(ages), -1), (-1, *self.agent.mesh.shape))

    def by_age(self, leads: DelayBasis, path: "DriverPath", jumps: Array, times: Array, ages: Array) -> Array:
        """By shock, part, output, time and age. The parts are the drivers, and then the `jumps` (shock, flat node).

        It is of first order in the step.
        """
        jacobians, step = self.jacobians, self.step
        news = jacobians.fake_news_by_age(leads.of_flows(step, jacobians.leads).T)
        _, lags, outputs, drivers, _ = news.shape
        found = np.zeros((len(news), len(jumps), drivers + 1, outputs, len(times)))
        # A lag's entry weighs the mean over a step, so long ago. The first weighs the present.
        totals = path.totals(times - step * np.arange(lags)[:, None])
        past = np.concatenate([path.at(times)[None], -np.diff(totals, axis=0) / step])
        for driver in range(drivers):
            own = np.tensordot(news[:, :, :, driver], past[:, :, :, driver], ([1, 3], [0, 3]))
            found[:, :, driver] = own.transpose(0, 3, 1, 2)
        weights = _between(step * np.arange(float(lags)), times)
        for shock in np.flatnonzero(jumps.any(axis=1)):
            found[:, shock, -1] = (
                weights @ jacobians.unforced_by_age(self.resampled(jumps[shock]))
            ).swapaxes(1, 2)
        return np.tensordot(found[:-1], _between(self.agent.ages[:-1], ages), (0, 1))


class DriverPath:
    """The `motion` of the inputs and then of v, up to the `last` date, as (..., shock, input, the input and its v)."""

    def __init__(self, motion: LinearSystem, inputs: int, step: float, last: float) -> None:
        values = np.arange(inputs, len(motion.reads)).reshape(inputs, -1)
        self._motion, self._rows = motion, np.column_stack([np.arange(inputs), values])
        first, last = _FIRST_DATE * step, max(last, step)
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
