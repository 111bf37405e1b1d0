"""Overlapping cohorts to first order, reduced to the same small linear system as agents who live for ever.

Their fake-news matrix is one life square (`cohort_jacobians.py`). It says how news at each lead moves an output at each
lag. Leads and lags are each projected on a dozen or two functions that a small system generates (`DelayBasis`). The
first then gives the `ReducedAgent`'s v, as moments of the inputs' future. The second gives its m, as moments of what
past choices have still to do to the outputs. So time is continuous again, and a shock may be faster than a step of age.

The matrix is found at the same prices on two lengths of step (`cohort_level.py`), whose error is extrapolated away.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from bewley.blocks.ages import AgedState
from bewley.blocks.block import BlockState
from bewley.blocks.cohort_jacobians import Driver
from bewley.blocks.cohort_level import CohortLevel, DriverPath
from bewley.blocks.linearization import ReducedAgent, Resolution
from bewley.numerics.arrays import Array
from bewley.numerics.linalg.delay_basis import DelayBasis
from bewley.numerics.linalg.linear_system import LinearSystem
from bewley.runtime.progress import Monitor

# A step of age is at most this share of the time in which a shock or the exogenous state reverts.
_STEP_SHARE = 0.6
# But a life has no more steps. Nor more steps squared times nodes and inputs, or cubed times outputs and inputs: each
# of those takes about 200 MB.
_MOST_STEPS, _MOST_BY_NODE, _MOST_BY_AGE = 128, 1e8, 1e8
# So many do for a verdict. Responses take at least twice as many, and then err by about 0.2% of their peak.
_FEWEST_STEPS = 24
# A coarser grid has this share of the steps. At second order, the gap to it is then a little more than their error.
_COARSER = 2 / 3
# So many slow functions follow a kernel to about 0.1% of its peak, beside fast ones whose rates are this far apart.
_SLOW, _RATIO = 16, 1.6
# With fewer steps than this for each slow function, the fit follows the steps, and rings at t = 0.
_STEPS_A_FUNCTION = 3
# Each sharpening takes this many times the functions.
_SHARPER = 1.4
# An output stays still if doubling any input would move it by less than this share of its size. That is rounding.
_STILL = 1e-6
# Wealth and spending are fitted apart. A start that Walras's law ties is then missed by up to 0.4% of what jumps.
_LEAK = 6e-3
# The relative size of the move by which a revaluation is differentiated.
_NUDGE = 1e-6


def _steps_in_a_life(rest: BlockState, length: float, shock: float, inputs: int, outputs: int) -> int:
    """Of the finer level. On a coarser grid they are fewer, so that the gap to it counts their error too."""
    wanted = length * max(shock, rest.mesh.chain.reversion) / _STEP_SHARE
    by_node, by_age = max(inputs, 1) * math.prod(rest.mesh.shape), max(inputs, 1) * (outputs + 1)
    most = min(_MOST_STEPS, math.sqrt(_MOST_BY_NODE / by_node), math.cbrt(_MOST_BY_AGE / by_age))
    own = max(min(wanted, most), 2 * _FEWEST_STEPS) if shock else _FEWEST_STEPS
    return 2 * math.ceil(max(own * (_COARSER if rest.mesh.pace < 1 else 1), _FEWEST_STEPS) / 2)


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
        self.rest, self._drivers, self._outputs = rest, drivers, outputs
        self._is_stock = np.array([spec.is_stock(name) for name in outputs], dtype=bool)
        self._length, self._sharpness = spec.age_grid.length, 1.0
        self.turnover = 1 / self._length
        self._steps = _steps_in_a_life(rest, self._length, resolution.shock, len(drivers), len(outputs))
        self._fine, self._coarse = (
            CohortLevel(rest, steps, drivers, outputs, monitor, keeps_ages=resolution.by_age)
            for steps in (self._steps, self._steps // 2)
        )
        beyond = 1 / (2**rest.block.agent.timing.order - 1)
        self._weighted = (1 + beyond, self._fine), (-beyond, self._coarse)
        """Richardson's extrapolation to steps of no length."""
        moves = np.abs(self._fine.news[:, 1:]).sum(axis=1).max(axis=2, initial=0)
        moves *= np.abs([driver.level or 1.0 for driver in drivers])
        self._is_moving = moves.max(axis=1, initial=0) > _STILL * (
            np.abs(self._functions) @ rest.mass.ravel()
        )
        """By output, whether the past matters to it."""
        self._reach = max(self._fine.reach(self._is_moving), self._length)

    @cached_property
    def _functions(self) -> Array:
        rest = self.rest
        found = [np.broadcast_to(rest.block.output(name, rest), rest.mass.shape) for name in self._outputs]
        return np.nan_to_num(np.reshape(found, (len(found), rest.mass.size)))

    def _bases(self, share: float) -> tuple[DelayBasis, DelayBasis]:
        """For the lags and for the leads."""
        density, step = share * self._sharpness, self._fine.step
        slow, ratio = density * min(_SLOW, self._steps / _STEPS_A_FUNCTION), _RATIO ** (1 / density)
        lags = DelayBasis(self._reach, step, round(slow * math.sqrt(self._reach / self._length)), ratio)
        return lags, DelayBasis(self._length, step, round(slow), ratio)

    @property
    def rates(self) -> list[float]:
        """The slowest and the fastest that it follows."""
        return [1 / self._reach, float(self._bases(1.0)[0].rates[-1])]

    @property
    def lump_time(self) -> float:
        """How long a lump of instant moves at t = 0 seems to take: one step of age, if there are such moves."""
        return self._fine.step if self.rest.block.spec.lumps else 0.0

    def sharpen(self) -> None:
        self._sharpness *= _SHARPER

    def _flows(self, paths: Array, step: float) -> Array:
        """The `paths` (output, step, ...) with each stock, which is read at a step's start, turned into its flow."""
        later = np.append(paths[:, 1:], 0 * paths[:, :1], axis=1)
        flows = (later - paths) / step + self.turnover * (later + paths) / 2
        return np.where(np.expand_dims(self._is_stock, tuple(range(1, paths.ndim))), flows, paths)

    def reduced(self, share: float = 1.0) -> ReducedAgent:
        """The agent on that `share` of the functions. The gap to a smaller share measures the fit's error."""
        (lags, leads), is_moving, is_stock = self._bases(share), self._is_moving, self._is_stock
        outputs, inputs = len(self._outputs), len(self._drivers)
        # By output, impulse and coordinates in the lag, input, and the same in the lead.
        kernel = np.zeros((outputs, 1 + len(lags.rates), inputs, 1 + len(leads.rates)))
        direct = np.zeros((outputs, inputs))
        for weight, level in self._weighted:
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
            for weight, level in self._weighted:
                count, change = level.news.shape[1], level.resampled(changes[column])
                flows = self._flows(level.jacobians.unforced(change, count), level.step)
                found[..., column] += weight * level.step * flows @ lags.means(level.step, count).T
        jumps = self._functions[is_moving & self._is_stock] @ changes.T
        return np.vstack([*found[is_moving], jumps])

    @property
    def ages(self) -> Array:
        """Those of the responses by age. The last cohort is left out, since it may leave within its step."""
        return self._coarse.agent.ages[:-1]

    def by_age(self, drivers: LinearSystem, jumps: Array, share: float, times: Array, ages: Array) -> Array:
        """The responses of the means among the living, by shock, part, output, time and age.

        The `drivers` are the inputs and then v, on that `share` of the fit. The parts are the inputs, and then the
        `jumps` (shock, flat node) in the distribution at t = 0.
        """
        leads, first = self._bases(share)[1], self._fine.step
        path = DriverPath(drivers, len(self._drivers), first, times.max())
        fine, coarse = (x.by_age(leads, path, jumps, times, ages) for x in (self._fine, self._coarse))
        return 2 * fine - coarse
