"""First-order responses as arrays: curves, averages, moments and a simulation, all exact in time."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bewley.numerics.arrays import Array
from bewley.numerics.linalg.linear_system import LinearSystem
from bewley.specs.linear import AggregateShocks

# A simulation remembers at most so many steps of past noise, whose effects it finds so many at a time.
_MOST_LAGS, _BATCH = 500_000, 5000


class Series(NamedTuple):
    owner: str
    """The agent whose figure it is. It is empty for the economy's own, and so for the agent of a built-in model."""
    name: str


class AgeResponses(NamedTuple):
    """An agent's responses by age."""

    ages: Array
    """Its own."""
    read: Callable[[Array, Array], Array]
    """At some times and ages: by shock, part, output, time and age."""
    parts: list[str]
    outputs: dict[str, int]
    """Those that have a profile by age, with their rows."""
    split: list[str]
    """Those among them that are decomposed."""
    lump_time: float


@dataclass(frozen=True)
class Responses:
    levels: dict[Series, float]
    """Each series at rest."""
    motion: LinearSystem
    """Of the series, in that order."""
    is_moving: np.ndarray
    """By series, whether it moves by more than rounding."""
    is_rough: np.ndarray
    """By series, whether it responds without bound at first, as the rate of crossing a threshold that jumps does."""
    parts: dict[str, LinearSystem]
    """For each `<agent>.<input>`, the motion of the agent's outputs with that input alone."""
    outputs: dict[str, list[str]]
    """Those of each agent."""
    undefined: list[str]
    """The names that have no response."""
    switched_off: Sequence[complex]
    """The surplus roots that the task's `selection` left out."""
    by_age: dict[str, AgeResponses]
    """For each agent who has ages."""

    @cached_property
    def clean(self) -> LinearSystem:
        """The motion with rounding taken out."""
        return replace(self.motion, reads=self.motion.reads * self.is_moving[:, None])

    def like(self, other: "Responses") -> "Responses":
        """With the series of the `other`. One that is missing here is NaN."""
        if list(self.levels) == list(other.levels):
            return replace(self, is_rough=other.is_rough)
        places = {series: index for index, series in enumerate(self.levels)}
        rows = [places.get(series, -1) for series in other.levels]
        reads = np.pad(self.motion.reads, ((0, 1), (0, 0)), constant_values=math.nan)[rows]
        motion, is_moving = replace(self.motion, reads=reads), np.append(self.is_moving, True)[rows]
        return replace(self, levels=other.levels, motion=motion, is_moving=is_moving, is_rough=other.is_rough)

    def of_economy(self) -> "Responses":
        """Without named agents' figures, and without the parts."""
        rows = [row for row, series in enumerate(self.levels) if not series.owner]
        levels = {series: x for series, x in self.levels.items() if not series.owner}
        motion = replace(self.motion, reads=self.motion.reads[rows])
        return replace(
            self,
            levels=levels,
            motion=motion,
            is_moving=self.is_moving[rows],
            is_rough=self.is_rough[rows],
            parts={},
            by_age={},
        )

    def curves(self, task: AggregateShocks, times: Array) -> dict[str, dict[str, Array]]:
        """The `responses` at the `times`, and any `averages` over the task's spans.

        In each, `series` is by shock, series and date, and `<agent>.<output>.<input>` is by shock and date.
        """
        spans = np.array(task.averages or [])
        readers: dict[str, Callable[[LinearSystem], Array]] = {"responses": lambda motion: motion.at(times)}
        if task.averages:
            readers["averages"] = lambda motion: motion.means(spans)
        found = {group: {"series": read(self.clean)} for group, read in readers.items()}
        found["responses"]["series"][:, self.is_rough[:, None] & (times == 0)] = math.nan
        for part, motion in self.parts.items():
            agent, given = part.split(".")
            for group, read in readers.items():
                for output, curve in zip(self.outputs[agent], read(motion).swapaxes(0, 1), strict=True):
                    found[group][f"{agent}.{output}.{given}"] = curve
        return found

    def moments(self, lags: Array) -> dict[str, Array]:
        """Those of the ergodic distribution, each with the series on its first axis.

        A series that is rough, or has a unit root, has a `std` of NaN. For it, and for one that does not move, the
        others are NaN.
        """
        by_shock = self.motion.passing.covariances()
        covariance = by_shock.sum(axis=0)
        std = np.sqrt(np.maximum(covariance.diagonal(), 0)) * self.is_moving
        std[self.clean.lasting.any(axis=1) | self.is_rough] = math.nan
        scale = np.where(std > 0, std, math.nan)[:, None]
        return {
            "std": std,
            "correlation": (covariance / scale / scale.T).clip(-1, 1),
            "autocorrelation": self.motion.passing.autocovariances(lags) / scale**2,
            "variance_share": (by_shock.diagonal(axis1=1, axis2=2).T / scale**2).clip(0, 1),
        }

    def simulation(self, task: AggregateShocks, memory: float) -> tuple[Array, list[Array]]:
        """The dates, and each series in levels. The start is itself a draw from the ergodic distribution.

        Each series is the noise of the past `memory`, convolved with its response.
        """
        from scipy.signal import fftconvolve  # slow to import, and seldom needed

        assert task.simulate is not None
        step, random = task.simulation_step, np.random.default_rng(task.simulate.seed)
        count = int(task.simulate.horizon / step + 1e-9) + 1
        lags = min(math.ceil(memory / step), _MOST_LAGS)
        series: list[Array] = [np.full(count, level) for level in self.levels.values()]
        batches = np.array_split((np.arange(lags) + 0.5) * step, lags // _BATCH + 1)
        passing = np.concatenate([self.clean.passing.at(batch) for batch in batches], axis=2)
        for kernels, effects in zip(passing, self.clean.lasting.T, strict=True):
            noise = random.normal(0, math.sqrt(step), count + lags - 1)
            walk = np.append(0, noise[lags:].cumsum())
            for path, kernel, effect in zip(series, kernels, effects, strict=True):
                path += fftconvolve(noise, kernel, "valid") + effect * walk
        return step * np.arange(count, dtype=float), series
