"""Sequence-space Jacobians of overlapping cohorts, by the fake-news algorithm with an axis of age.

News reaches only those who are alive, and what they do about it is gone when they are. So the fake-news matrix of
Auclert, Bardóczy, Rognlie and Straub (2021) is one life square, and the Jacobian on any number of dates follows from
it. It is a sum over cohorts, whose terms give responses by age, as in Bardóczy and Velásquez-Giraldo (2024).

A step in time is the block's step of age. An input at date s holds over step s. An output at date t is the mean over
the distribution with which step t begins, under that step's choices and inputs.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import solve_triangular, toeplitz

from bewley.blocks.ages import AgedState, Renewal
from bewley.blocks.block import BlockState, Stepping
from bewley.numerics.arrays import Array
from bewley.numerics.hjb.policy_iteration import hjb_tolerance, implicit_step
from bewley.runtime.progress import Monitor

# A finite difference in an input is this share of it, or of the least size, which is that of an interest rate. Its
# second order is then 0.01% of it, and the noise of an iterative step less.
_NUDGE, _LEAST_SIZE = 1e-4, 1e-2
_TINY = float(np.finfo(float).tiny)


class Driver(NamedTuple):
    """A number that the agent reads, and which rests at `level`."""

    level: float
    inputs: Callable[[Array], Mapping[str, Array]]
    """From its path, the paths of those of the block's inputs that it moves."""


class CohortJacobians:
    """The first order of an `AgedBlock` around its steady state `rest`: how the `outputs` respond to the `drivers`.

    The work is a life's worth of dates for each driver. Only if `keeps_ages` is there `fake_news_by_age`.
    """

    def __init__(
        self,
        rest: BlockState,
        drivers: Sequence[Driver],
        outputs: Sequence[str],
        monitor: Monitor,
        *,
        keeps_ages: bool = False,
    ) -> None:
        assert isinstance(rest, AgedState)
        self._rest, self._names, self._monitor, self._keeps_ages = rest, outputs, monitor, keeps_ages
        self._agent, ages = rest.block.agent, len(rest.mass)
        self.step = float(self._agent.spans[0])
        self.leads = ages + 1
        """At how many dates an input moves today's choices: those of a life, and one more for who is born next."""
        # Internally the mass is one more output, the last, and births do not respond to it.
        self._functions = np.array(
            [*(self._output(name, rest) for name in outputs), np.ones(rest.mass.shape)]
        )
        self._totals = (self._functions * rest.mass).reshape(len(outputs) + 1, ages, -1).sum(axis=2)
        self._at_once = np.zeros((len(outputs) + 1, len(drivers), self.leads))
        self._at_once_by_age = np.zeros((ages, *self._at_once.shape))
        self.direct = np.zeros((len(outputs), len(drivers)))
        """By output and driver: the part of a date's own effect that comes with no change in choices."""
        # By age: the change in its mass (lead, driver, node) a step after the news, and in the instant of it.
        self._moved, self._landed = self._no_change(len(drivers)), list[Array]()
        for index, driver in enumerate(drivers):
            self._differentiate(index, driver)
        self._later, self._from_landing = self._expected(self._moved, self._landed)
        del self._moved, self._landed

    def _output(self, name: str, state: AgedState[Any]) -> Array:
        return np.nan_to_num(np.broadcast_to(state.block.output(name, state), state.mass.shape))

    def _by_age(self, name: str, state: AgedState[Any]) -> Array:
        """Its total at each age. Most outputs are finite at every node, and are spared the search for nulls."""
        rows = state.mass.reshape(len(state.mass), -1)
        totals = np.vecdot(
            np.broadcast_to(state.block.output(name, state), state.mass.shape).reshape(rows.shape), rows
        )
        if np.isfinite(totals).all():
            return np.asarray(totals)
        return np.asarray(np.vecdot(self._output(name, state).reshape(rows.shape), rows))

    def _no_change(self, drivers: int) -> list[Array]:
        """Single precision halves the largest arrays here, and is finer than their finite differences."""
        nodes = self._rest.mass[0].size
        return [np.zeros((self.leads - age, drivers, nodes), np.float32) for age in range(self.leads - 1)]

    def _differentiate(self, index: int, driver: Driver) -> None:
        """Step 1, one pass backward: what news of a change, ever further ahead, does to outputs and to each cohort."""
        rest, monitor = self._rest, self._monitor
        nudge = _NUDGE * max(abs(driver.level), _LEAST_SIZE)
        path = driver.level + nudge * (np.arange(self.leads) == self.leads - 1)
        if not (inputs := driver.inputs(path)):
            return
        blocks = rest.block.along([self.step] * self.leads, inputs)
        how = Stepping(implicit_step, 0.0, hjb_tolerance(monitor), monitor)
        means, still = self._means(rest), rest.block.with_births(rest)
        unchanged = rest.under(blocks[-1])
        unchanged.mass = rest.mass
        self.direct[:, index] = (self._means(unchanged) - means) / nudge
        state: BlockState = rest
        for lead, block in enumerate(reversed(blocks)):
            monitor.count("jacobian")
            state = block.backward(state, self.step, [], how)
            assert isinstance(state, AgedState)
            state.mass = rest.mass
            self._at_once[:-1, index, lead] = (self._means(state) - means) / nudge
            for row, name in enumerate(self._names if self._keeps_ages else ()):
                totals = self._by_age(name, state)
                self._at_once_by_age[:, row, index, lead] = (totals - self._totals[row]) / nudge
            _store(self._moved, lead, index, (block.with_births(state) - still) / nudge)
            if any(not np.array_equal(x, rest.nodes[name]) for name, x in state.nodes.items()):
                # The news moves a bound, such as a natural borrowing limit, and the nodes with it.
                self._landed = self._landed or self._no_change(self.direct.shape[1])
                landed = state.landing_from(rest, rest.nodes).moved(rest.mass)
                _store(self._landed, lead, index, (landed - rest.mass) / nudge)

    def _means(self, state: BlockState) -> Array:
        return np.nan_to_num([state.mean(name) for name in self._names])

    def _expected(self, *changes: list[Array]) -> list["_Effects"]:
        """Steps 2 and 3: each age's expectation vectors, and their products with the `changes` in its mass."""
        rest, ages, spans = self._rest, len(self._rest.mass), self._agent.spans
        rows, shape = len(self._functions), rest.mass.shape[1:]
        found = [_Effects(np.zeros((ages, *self._at_once.shape)), {}) for _ in changes]
        expectations = np.zeros((0, *shape))
        for age in reversed(range(ages)):
            self._monitor.pulse()
            if age + 1 < ages:
                expectations = self._agent.step_expected(rest.stages, age, expectations)
                expectations *= spans[age + 1] / spans[age]
            expectations = np.concatenate([self._functions[:, age], expectations])
            flat = expectations.reshape(len(expectations), -1)
            for effects, change in zip(found, changes, strict=True):
                if change:
                    leads, drivers, nodes = change[age].shape
                    own = flat @ change[age].reshape(-1, nodes).T.astype(float)
                    own = own.reshape(ages - age, rows, leads, drivers).swapaxes(2, 3)
                    effects.total[: ages - age, ..., :leads] += own
                    if self._keeps_ages:
                        effects.by_cohort[age] = own.astype(np.float32)
        return found

    def fake_news(self, count: int) -> Array:
        """F (output, t, driver, s) on `count` dates t and the `leads`, so that J[t, s] = J[t - 1, s - 1] + F[t, s].

        It is zero from t = `leads` on, unless those who leave are replaced: then a change in deaths echoes for ever.
        """
        news = np.zeros((max(count, self.leads), *self._at_once.shape))
        news[0], news[1 : self.leads] = self._at_once, self._later.total
        # A landing happens once, so it is taken off the diagonal again. Nodes feel no input that is a life away.
        landed = self._from_landing.total
        news[: self.leads - 1] += landed
        news[1 : self.leads, ..., 1:] -= landed[..., :-1]
        return self._renewed(news[:count]).swapaxes(0, 1)

    def matrix(self, count: int) -> Array:
        """Step 4: the Jacobians (output, t, driver, s) on `count` dates."""
        news = self.fake_news(count)[..., :count]
        jacobian = np.zeros((*news.shape[:3], count))
        jacobian[..., : self.leads] = news
        for t in range(1, count):
            jacobian[:, t, :, 1:] += jacobian[:, t - 1, :, :-1]
        return jacobian

    def band(self, count: int) -> tuple[Array, int]:
        """The same by diagonals: (output, t, driver, s - t + lags), and those `lags`, beyond which all are zero.

        Entries with a negative s have no meaning.
        """
        news = self.fake_news(count)
        lags = max(int(np.flatnonzero(news.any(axis=(0, 2, 3))).max(initial=0)), 1)
        band = np.zeros((*news.shape[:3], lags + self.leads))
        for t in range(min(lags + 1, count)):
            band[:, t, :, lags - t : lags - t + self.leads] = news[:, t]
        return band.cumsum(axis=1), lags

    def _renewed(self, totals: Array) -> Array:
        """The outputs (t, output, ...), from `totals` with the mass as a last output, under the agent's renewal."""
        outputs, mass = totals[:, :-1], totals[:, -1]
        if self._agent.renewal is Renewal.AT_RATE:
            return outputs
        if self._agent.renewal is Renewal.PER_HEAD:
            return np.asarray(outputs - np.einsum("o,t...->to...", self._totals[:-1].sum(axis=1), mass))
        # A cohort that is larger by some share adds that share of its totals at each age.
        profiles = np.pad(self._totals, ((0, 0), (0, len(totals))))[:, : len(totals)]
        lagged = np.array([np.tril(toeplitz(each)) for each in profiles])
        births = -solve_triangular(lagged[-1], mass.reshape(len(mass), -1), lower=True)
        return np.asarray(outputs + (lagged[:-1] @ births).swapaxes(0, 1).reshape(outputs.shape))

    def unforced(self, change: Array, count: int) -> Array:
        """By output and date, what a `change` in the distribution at t = 0 does where no driver moves."""
        return self._renewed(self._marched(change, count).sum(axis=0)).T

    def _marched(self, change: Array, count: int) -> Array:
        """The change in the totals (age, date, output) over so many dates."""
        mass = self._rest.mass
        totals, functions = np.zeros((len(mass), count, len(self._functions))), self._functions.swapaxes(0, 1)
        functions = functions.reshape(len(mass), len(self._functions), -1)
        if self._agent.renewal is Renewal.PER_HEAD:
            # Births stay as large as the first cohort, and a change of scale is none.
            change = change - mass * (change[0].sum() / mass[0].sum())
        for t in range(min(count, len(mass))):
            self._monitor.pulse()
            totals[:, t] = (functions @ change.reshape(len(mass), -1, 1))[..., 0]
            change = self._rest.block.aged(self._rest.policy, change)
        return totals

    def unforced_by_age(self, change: Array) -> Array:
        """The same for the means among the living, by age, date within a life, and output."""
        return self._among_the_living(self._marched(change, self.leads))

    def fake_news_by_age(self, weights: Array) -> Array:
        """F (age, t, output, driver, k) of the means among the living. Its leads are summed by `weights` (lead, k)."""
        assert self._keeps_ages
        alive, shape = self._totals[-1], self._at_once.shape[:2]
        news = np.zeros((len(alive), self.leads, *shape, weights.shape[1]))
        # An output's function may be measured from its mean, whose own change the ages then lack.
        lacking = self._at_once - self._at_once_by_age.sum(axis=0)
        news[:, 0] = (self._at_once_by_age + np.multiply.outer(alive / alive.sum(), lacking)) @ weights
        later = np.append(weights[1:], 0 * weights[:1], axis=0)
        # A landing is taken off the diagonal again, as in `fake_news`.
        terms = (self._later, 1, weights), (self._from_landing, 0, weights), (self._from_landing, 1, -later)
        for effects, delay, each in terms:
            for age, own in effects.by_cohort.items():
                lags, leads = np.arange(len(own)), own.shape[-1]
                summed = own.reshape(-1, leads) @ each[:leads]
                news[age + lags, lags + delay] += summed.reshape(len(own), *news.shape[2:])
        return self._among_the_living(news)

    def _among_the_living(self, totals: Array) -> Array:
        """The changes in means, from those in `totals` (age, t, output, ...) with the mass as a last output."""
        alive, more = np.maximum(self._totals[-1], _TINY), (1,) * (totals.ndim - 3)
        means = (self._totals[:-1] / alive).T.reshape(len(alive), 1, -1, *more)
        totals /= alive.reshape(-1, 1, 1, *more)
        for output in range(means.shape[2]):
            totals[:, :, output] -= means[:, :, output] * totals[:, :, -1]
        return totals[:, :, :-1]


class _Effects(NamedTuple):
    """What changes in the mass do to the outputs some steps later: (lag, output, driver, lead)."""

    total: Array
    by_cohort: dict[int, Array]
    """By the age at which its mass changes."""


def _store(changes: list[Array], lead: int, driver: int, change: Array) -> None:
    """Those who will be gone before the `lead` is over do not respond."""
    for own, row in zip(changes, change.reshape(len(change), -1), strict=True):
        if lead < len(own):
            own[lead, driver] = row
