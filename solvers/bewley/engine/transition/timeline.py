"""The dates of an economy's path, with a steep ramp in place of each jump that passes through a d().

The product of d(tax) and a factor that jumps with the tax has no value within one step. It is the limit of ever steeper
ramps, so a ramp of many steps is laid into an instant just before the jump's date.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from bewley.numerics.arrays import Array

# A ramp is flat for this share of its steps at each end, so that no rate of change reaches beyond it.
_FLAT = 1 / 8


@dataclass(frozen=True)
class Timeline:
    dates: Array
    ramps: Mapping[float, slice] = field(default_factory=dict)
    """By the date at which it ends, the steps of each."""

    @classmethod
    def with_ramps(cls, dates: Array, lengths: Mapping[float, float], count: int) -> "Timeline":
        """Each of the ramps, whose `lengths` are given by date, has `count` steps."""
        for end, length in lengths.items():
            kept = dates[np.abs(dates - end) > 2 * length]
            dates = np.union1d(kept, end - length * np.linspace(0, 1, count + 1))
        ends = {end: int(dates.searchsorted(end)) for end in lengths}
        return cls(dates, {end: slice(last - count, last) for end, last in ends.items()})

    @cached_property
    def steps(self) -> Array:
        return np.diff(self.dates)

    @cached_property
    def is_shown(self) -> np.ndarray:
        """For each date, whether it is outside the ramps."""
        found = np.ones(len(self.dates), dtype=bool)
        for steps in self.ramps.values():
            found[steps] = False
        return found

    @cached_property
    def shown(self) -> Array:
        return np.asarray(self.dates[self.is_shown])

    def shares(self, end: float) -> Array:
        """How much of the jump has taken place at each date of a ramp, from its first to its last."""
        steps = self.ramps[end]
        return ((np.linspace(0, 1, steps.stop - steps.start + 1) - _FLAT) / (1 - 2 * _FLAT)).clip(0, 1)

    def pieces(self, breaks: Sequence[float]) -> list[slice]:
        """The stretches of steps within which a path is smooth."""
        cuts = {0, len(self.steps), *self.dates.searchsorted(np.array(breaks) * (1 - 1e-12)).tolist()}
        for steps in self.ramps.values():
            flat = round(_FLAT * (steps.stop - steps.start))
            cuts |= {steps.start, steps.start + flat, steps.stop - flat, steps.stop}
        ordered = sorted(cut for cut in cuts if cut <= len(self.steps))
        return list(map(slice, ordered, ordered[1:]))
