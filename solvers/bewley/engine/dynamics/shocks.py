"""What a transition's shocks come to: their levels by step, their jumps and their extremes."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np

from bewley.engine.dynamics.dates import graded
from bewley.engine.steady_state.residuals import SteadyState
from bewley.errors import SolveError
from bewley.numerics.arrays import Array
from bewley.numerics.formulas.parser import parse_formula
from bewley.specs.base import evaluate
from bewley.specs.dynamics import Shock, Transition

# A formula with more jumps is a rough one, and its steps are halved instead.
_MOST_JUMPS = 40
# A finite life may not be discounted at all.
_LEAST_RATE = 1e-6
# A formula may leave a straight line by this share of its range within two steps. A change by as much between two
# samples is a jump, and in the slope it is a kink if it is also this many times the changes nearby.
_BEND, _SHARP = 0.02, 10
# Halving ends at steps 128 times shorter, or at about twice the dates that agents' paths are refined to.
_MOST_HALVINGS, _MOST_DATES = 7, 1300
# A formula that ends further from rest than this share of its peak does not return to it.
_RETURNED = 0.01


class Resting(NamedTuple):
    """What shocks need to know of an economy at rest."""

    level: Callable[[str], object]
    """Of a parameter, by its path."""
    parameters: dict[str, float]
    rate: float
    """One at which things change."""

    @classmethod
    def of(cls, steady: SteadyState) -> Self:
        system, task = steady.problem.system, steady.problem.system.spec.task
        rates = [max(block.spec.discount_rate, _LEAST_RATE) for block in steady.blocks.values()]
        reversions = [shock.reversion for shock in getattr(task, "shocks", ()) if shock.reversion]
        rate = max(rates) if rates else min(reversions, default=0.5) / 10
        return cls(
            partial(system.level_at, values=steady.values), system.formula_parameters(steady.values), rate
        )


@dataclass
class ShockPaths:
    """The shocks of a `task` in an economy that rests `before` and `after` them. Levels are by parameter's path."""

    task: Transition
    before: Resting
    after: Resting

    def final(self, path: str) -> Array:
        return np.array(self.after.level(path))

    def by_step(self, dates: Array, t: Array) -> dict[str, Array]:
        """Each shock as it is at the time `t` within each step; or if it is a list, its mean over the step."""
        levels = {}
        for index, shock in enumerate(self.task.shocks):
            rest = self.final(shock.parameter)
            if isinstance(shock.path, list):
                levels[shock.parameter] = self._step_means(shock, dates)
            elif shock.path is not None:
                levels[shock.parameter] = self._checked(index, shock.path, t)
            else:
                decay = np.exp(-(shock.reversion or 0) * t)
                levels[shock.parameter] = rest + np.multiply.outer(decay, np.array(shock.first(rest)) - rest)
        return levels

    def at(self, horizon: float, times: Array) -> dict[str, Array]:
        """Each shock as it is just after each of the `times`."""
        levels = self.by_step(np.array([0.0, horizon]), times)
        for shock in self.task.shocks:
            if isinstance(shock.path, list):
                starts, listed = self._listed(shock, horizon)
                levels[shock.parameter] = listed[starts.searchsorted(times + 1e-12 * horizon, "right") - 1]
        return levels

    def extremes(self, shock: Shock) -> list[float]:
        """The lowest and the highest level of a shock to one number."""
        if not isinstance(rest := self.after.level(shock.parameter), float):
            return []
        if isinstance(shock.path, str):
            levels = self._raw(shock.path, self._samples)
        else:
            levels = np.array(shock.path or shock.first(rest), dtype=float)
        return [float(np.nanmin(levels)), float(np.nanmax(levels))]

    def breaks(self) -> list[float]:
        """The dates at which a shock's level or its slope jumps. A formula's are found by sampling it finely."""
        dates = [t for shock in self.task.shocks for t in shock.times or []]
        for index, shock in enumerate(self.task.shocks):
            if not isinstance(shock.path, str):
                continue
            levels = self._checked(index, shock.path, self._samples)
            gaps = np.abs(levels - self.final(shock.parameter))
            if self.task.horizon is None and gaps[-1] > _RETURNED * gaps.max():
                message = f"does not return to the long-run value of {shock.parameter}. Put its limit in 'changes' too."
                raise SolveError.at(f"task.shocks.{index}.path", message)
            for k in np.flatnonzero(np.abs(np.diff(levels)) > _BEND * np.ptp(levels))[:_MOST_JUMPS]:
                early, late = self._samples[k : k + 2]
                while early < (middle := (early + late) / 2) < late:
                    level = self._checked(index, shock.path, np.array([middle]))[0]
                    is_before = abs(level - levels[k]) < abs(level - levels[k + 1])
                    early, late = (middle, late) if is_before else (early, middle)
                dates += [float(late)] if k else []
            dates += self._kinks(shock.path, dates)
        return dates

    def dates(self, horizon: float, steps: int, rate: float, breaks: list[float]) -> Array:
        """The task's equal steps, or else about that many which are finer early and after each of the `breaks`.

        Steps start to lengthen after a twentieth of the economy's time scale 1/`rate`, or a third of a shock's.
        """
        task = self.task
        if task.step_count:
            return np.arange(task.step_count + 1) * horizon / task.step_count
        rates = [20 * rate, *(3 * shock.reversion for shock in task.shocks if shock.reversion)]
        dates = graded(horizon, steps, 1 / max(rates), breaks, task.snapshots)
        for formula in self._formulas.values():
            dates = self._following(formula, dates)
        return dates

    def missed_share(self, dates: Array) -> tuple[str, float]:
        """The formula that the steps between `dates` follow worst, and the share of its movement that they miss."""
        misses = {"": 0.0}
        for path, formula in self._formulas.items():
            t = self._samples[self._samples <= dates[-1]]
            exact, held = self._raw(formula, t), self._raw(formula, dates)
            movement = np.abs(exact - self.final(path))[:-1] @ np.diff(t)
            step = dates[:-1].searchsorted(t, "right") - 1
            missed = np.abs(exact - held[step])[:-1] @ np.diff(t)
            # A brief episode can be little of the whole movement, and yet fall between two dates.
            unseen = np.abs(exact - exact.clip(*np.sort([held[step], held[step + 1]], axis=0))).max()
            misses[path] = float(max(missed / (movement + 1e-300), unseen / (np.ptp(exact) + 1e-300)))
        return max(misses.items(), key=lambda miss: miss[1])

    @property
    def _formulas(self) -> dict[str, str]:
        return {shock.parameter: shock.path for shock in self.task.shocks if isinstance(shock.path, str)}

    @cached_property
    def _samples(self) -> Array:
        """The dates at which formulas are searched. The first are a thousand times closer than the last."""
        end = self.task.horizon or 100 / self.after.rate
        return np.expm1(np.linspace(0, 7, 100_001)) * float(end / np.expm1(7))

    def _raw(self, formula: str, t: Array) -> Array:
        return parse_formula(formula).raw(self.after.parameters | {"t": t})

    def _checked(self, index: int, formula: float | str, t: Array) -> Array:
        return evaluate(formula, f"task.shocks.{index}.path", self.after.parameters, t=t)

    def _kinks(self, formula: str, known: list[float]) -> list[float]:
        """The dates at which a formula's slope jumps, as that of a ramp does where it ends. A flow may jump there."""

        def turns(t: Array) -> tuple[Array, Array]:
            slopes = np.diff(self._raw(formula, t) + 0 * t) / np.diff(t)
            return slopes, np.abs(slopes[2:] - slopes[:-2])

        slopes, changes = turns(self._samples)
        around = np.maximum(np.roll(changes, 3), np.roll(changes, -3))
        is_kink = (changes > _BEND * np.abs(slopes).max()) & (changes > _SHARP * around)
        found = list[float]()
        for k in np.flatnonzero(is_kink)[: 3 * _MOST_JUMPS]:
            near = self._samples[max(k - 1, 0) : k + 5]
            if not any(near[0] <= date <= near[-1] for date in known + found):
                for _ in range(3):
                    near = np.linspace(near[0], near[-1], 400)
                    middle = turns(near)[1].argmax()
                    near = near[middle : middle + 4]
                found.append(float(f"{near.mean():.8g}"))
        return found

    def _following(self, formula: str, dates: Array) -> Array:
        """`dates`, with steps halved where the formula bends within them. They go in pairs, to allow `halved`."""
        t, levels = self._samples, self._raw(formula, self._samples)
        allowed = _BEND * np.ptp(levels)
        for _ in range(_MOST_HALVINGS):
            pairs = [
                pair
                for pair, (first, last) in enumerate(pairwise(t.searchsorted(dates[::2])))
                if last - first > 2 and _bend(t[first:last], levels[first:last]) > allowed
            ]
            if not pairs or len(dates) + 2 * len(pairs) > _MOST_DATES:
                break
            steps = np.add.outer(2 * np.array(pairs), [0, 1]).ravel()
            dates = np.insert(dates, steps + 1, (dates[steps] + dates[steps + 1]) / 2)
        return dates

    def _listed(self, shock: Shock, horizon: float) -> tuple[Array, Array]:
        """The dates of a listed shock, and the level from each of them on."""
        assert isinstance(shock.path, list)
        if shock.times is not None:
            return np.array([0.0, *shock.times]), np.array([self.before.level(shock.parameter), *shock.path])
        dates = np.arange(len(shock.path) + 1) * horizon / (self.task.step_count or 1)
        return dates, np.array([*shock.path, self.final(shock.parameter)])

    def _step_means(self, shock: Shock, dates: Array) -> Array:
        """The mean, over each step, of a path that is constant between its own dates."""
        if shock.times and shock.times[-1] >= dates[-1]:
            message = f"must be later than the last date of the path of {shock.parameter}."
            raise SolveError.at("task.horizon", message)
        times, levels = self._listed(shock, dates[-1])
        rest = self.final(shock.parameter)
        gaps = (levels - rest).reshape(len(levels), -1)
        totals = np.vstack([np.zeros(rest.size), (gaps[:-1] * np.diff(times)[:, None]).cumsum(axis=0)])
        accrued = np.transpose([np.interp(dates, times, column) for column in totals.T])
        means: Array = rest + (np.diff(accrued, axis=0) / np.diff(dates)[:, None]).reshape(-1, *rest.shape)
        # Rounding must not take a level past the listed ones, such as a rate of zero.
        return means.clip(levels.min(axis=0), levels.max(axis=0))


def _bend(t: Array, levels: Array) -> float:
    return float(np.abs(levels - np.interp(t, t[[0, -1]], levels[[0, -1]])).max())
