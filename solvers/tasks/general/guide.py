"""Agents to first order on a path's dates, which guide the search for it."""

from dataclasses import dataclass, replace

import numpy as np

from solvers.numerics.arrays import Array
from solvers.progress import Monitor
from solvers.tasks.linear.expansion import Reduced
from solvers.tasks.linear.sequence import same_step, stepped, unforced


@dataclass(frozen=True)
class Guided:
    """An agent whose aggregates the equations read. Those come first among its outputs."""

    reduced: Reduced
    outputs: list[str]
    is_stock: list[bool]
    """For each that is read."""
    landings: Array
    """The slopes of its moments at t = 0 in the news."""
    shifts: Array
    """Their slopes in one more unit of each asset for everyone."""
    incomes: Array
    """By input and asset: what one more unit of the input adds at once to the asset's mean drift."""
    rate: float
    """At which it discounts."""

    @property
    def read(self) -> list[str]:
        return self.outputs[: len(self.is_stock)]


@dataclass(frozen=True)
class Guide:
    agents: dict[str, Guided]
    idle: int
    """How many explosive motions only an identity keeps at rest, as where the goods market stands in for assets."""
    ends: Array | None = None
    """Mixes of the variables that are at rest at the horizon, in place of each jumping variable itself."""


class Response:
    """How an agent's rows of a path respond to its drivers: its inputs at each step, and then the news.

    A stock's row has its mean at t = 0 and after each step. A flow's has it over each step, and then at rest.
    """

    def __init__(self, agent: Guided, steps: Array, monitor: Monitor, *, is_lagged: bool) -> None:
        self._agent = agent
        self._steps = steps
        self._reduced = agent.reduced.first(len(agent.is_stock))
        reduced, assets = self._reduced, agent.shifts.shape[1]
        wider = {name: np.pad(getattr(reduced, name), ((0, 0), (assets, 0))) for name in ("pushes", "direct")}
        both = replace(reduced, own=np.hstack([agent.shifts, reduced.own]), **wider)
        by_step = stepped(both, steps, monitor).reshape(len(agent.is_stock), len(steps), -1)
        by_flow, by_input = np.hsplit(self._rows(0 * by_step[:, 0], by_step), [assets * len(steps)])
        by_news = self.unforced(agent.landings)
        self.lag = np.hstack([self._lag() if is_lagged else 0 * by_input, 0 * by_news])
        """What is added to the true means."""
        self._by_flow = by_flow.reshape(len(by_flow), assets, len(steps))
        self.matrix = self._at_rest = np.hstack([by_input, by_news]) + self.lag
        self.incomes: Array | None = None

    def _rows(self, first: Array, by_step: Array) -> Array:
        parts = zip(self._agent.is_stock, first, by_step, strict=True)
        return np.vstack(
            [np.vstack([start, x] if is_stock else [x, 0 * start]) for is_stock, start, x in parts]
        )

    def unforced(self, moments: Array) -> Array:
        """The rows where no input moves, for each column of `moments` at t = 0."""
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
            unwanted = (effect - is_stock * np.outer(first, steps)) / (1 + (5 * rate * steps) ** 2)
            lags.append(
                -np.hstack(
                    [(kept if is_stock else np.eye(len(steps))) * each for each in unwanted] or [kept[:, :0]]
                )
            )
        return self._rows(0 * np.array(lags)[:, 0], np.array(lags))

    def revise(self, incomes: Array) -> None:
        """Take in the `incomes` that inputs bring along the path: by input, asset and step.

        Interest is earned on the path's wealth. Where that cancels a term of an equation, as with d(q) in a return,
        the cancellation must survive the linearisation.
        """
        extra = np.einsum("rak,iak->rik", self._by_flow, incomes - self._agent.incomes[..., None])
        self.incomes, self.matrix = incomes, self._at_rest.copy()
        self.matrix[:, : extra[0].size] += extra.reshape(len(extra), -1)
