"""What is given on a path's dates: where its stocks start, and the levels of its parameters."""

from collections.abc import Mapping
from typing import NamedTuple, Self, TypeVar

import numpy as np

from bewley.engine.dynamics.surprises import Multiples
from bewley.engine.linear.economy import Forcing
from bewley.engine.transition.problem import TransitionProblem
from bewley.engine.transition.timeline import Timeline
from bewley.numerics.arrays import Array

_Level = TypeVar("_Level", float, Array)


class Given(NamedTuple):
    initial: Mapping[str, float]
    """Where each predetermined variable starts, less its multiples of what jumps at the news."""
    by_date: Mapping[str, Array]
    by_step: Mapping[str, Array]
    """A step reads parameters at its end, as it does stocks."""
    jumps: Mapping[str, Multiples]

    @classmethod
    def of(cls, transition: TransitionProblem, timeline: Timeline, share: float) -> Self:
        """With that `share` of each of the task's departures from the final rest."""
        dates, rest = timeline.dates, transition.after.values
        by_date, by_step = transition.parameters(dates, dates[:-1]), transition.step_parameters(dates)
        for end, steps in timeline.ramps.items():
            sides = np.array([dates[steps.start], end])
            for name, (old, new) in transition.parameters_at(dates[-1], sides).items():
                ramp = old + (new - old) * timeline.shares(end)
                by_date[name][steps], by_step[name][steps] = ramp[:-1], ramp[1:]

        def scaled(values: Mapping[str, _Level]) -> dict[str, _Level]:
            return {name: rest[name] + share * (x - rest[name]) for name, x in values.items()}

        jumpers = {name: transition.old[name] for own in transition.jumps.values() for name in own}
        initial = _less_jumps(transition, scaled(transition.initial), scaled(jumpers))
        return cls(initial, scaled(by_date), scaled(by_step), transition.jumps)

    @classmethod
    def like(cls, transition: TransitionProblem, forcing: Forcing, timeline: Timeline, share: float) -> Self:
        """With that `share` of the second experiment of the `forcing`, in place of the task."""
        rest = transition.after.values

        def levels(t: Array) -> dict[str, Array]:
            shocks = share * forcing.starts[:, 1:] * np.exp(-np.outer(forcing.reversions, t))
            return {name: rest[name] + loading @ shocks for name, loading in forcing.loadings.items()}

        initial = {name: rest[name] + share * x for name, x in forcing.values.items()}
        initial = _less_jumps(transition, initial, rest)
        return cls(initial, levels(timeline.dates[:-1]), levels(timeline.dates[1:]), transition.jumps)


def _less_jumps(
    transition: TransitionProblem, initial: Mapping[str, float], before: Mapping[str, float]
) -> dict[str, float]:
    return {
        name: x - sum(multiple * before[other] for other, multiple in transition.jumps.get(name, {}).items())
        for name, x in initial.items()
    }
