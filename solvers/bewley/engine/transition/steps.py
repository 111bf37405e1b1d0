"""The solver's side of an economy's path: its horizon and its steps, and how to shorten those where they err."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy

from bewley.engine.dynamics.dates import halved
from bewley.engine.transition.timeline import Timeline
from bewley.numerics.arrays import Array
from bewley.specs.spec import Expense


class Steps(NamedTuple):
    first: int
    most: int
    goal: float
    """The error that is aimed for, as a share of a series' movement."""
    instant: float
    """The length of a ramp, as a share of the step before it. Agents are solved to a tolerance that it divides."""


STEPS = {
    Expense.NONE: Steps(512, 32768, 1e-4, 1e-5),
    Expense.LOW: Steps(96, 768, 5e-3, 2e-3),
    Expense.HIGH: Steps(48, 160, 4e-2, 1e-2),
}
# From this share of the horizon on, a path should be at rest.
LATE = 0.8
# A ramp has this share of a path's steps, and a multiple of the least, so that they can be doubled twice.
_RAMP_SHARE, _LEAST_RAMP = 1 / 4, 32
# One refinement divides a step into no more parts. Where it is that far off, the error is known only roughly.
_MOST_PARTS = 12
# Roughness that lasts for under half of so many steps is a kink's, which shorter steps do not mend.
_SMOOTH = 24


@dataclass(frozen=True)
class Plan:
    horizon: float
    steps: int
    longest: float = math.inf
    """No step is longer than this, over the number of `steps`."""
    dates: tuple[float, ...] | None = None
    """Once they have been refined, in place of the three above."""
    excess: float = math.inf
    """The error before the last refinement, over its goal."""
    haste: float = 1.0
    """The steps after the news, and after each break, are this many times shorter than the economy's rates suggest."""
    ramps: tuple[float, ...] = ()
    """The dates at which something under d() jumps."""

    def timelines(self, dates: Array, levels: int, instant: float) -> list[Timeline]:
        """Those `dates`, and then every second and every fourth of them, each with the ramps."""
        timelines = [dates]
        while len(timelines) < levels and len(timelines[-1]) > 4:
            timelines.append(halved(timelines[-1]))
        known = np.union1d(dates, self.ramps)
        lengths = {end: instant * (end - known[known < end * (1 - 1e-9)][-1]) for end in self.ramps}
        count = _LEAST_RAMP * max(round(_RAMP_SHARE * self.steps / (_LEAST_RAMP * max(len(lengths), 1))), 1)
        return [Timeline.with_ramps(each, lengths, count >> k) for k, each in enumerate(timelines)]


def refined(dates: Array, roughness: Array, gain: float, most: int, stops: Sequence[float]) -> Array:
    """`dates` with steps shortened where the path is rough, so that its error falls by the factor `gain`.

    A step's `roughness` is its share of the error, which goes with the cube of its length. The fewest steps that do
    then share the error equally. There are at most `most`, in fours between the `stops`.
    """
    roots = np.cbrt(scipy.ndimage.median_filter(roughness, _SMOOTH + 1, mode="mirror") + 1e-30)
    parts = roots * math.sqrt(gain * roots.sum() / (roots**3).sum())
    # Agents' own motions, and those that a kink sets off, do not show as roughness. So all steps shrink somewhat.
    parts = parts.clip(min(gain**0.25, 2), _MOST_PARTS)
    # Steps change smoothly: a sudden change would show as a blip in a bond market's rate.
    widened = scipy.ndimage.maximum_filter1d(np.log(parts), _SMOOTH + 1)
    parts = np.exp(scipy.ndimage.gaussian_filter1d(widened, _SMOOTH / 2))
    parts = 1 + (parts - 1) * min(max(most - len(parts), 0) / (parts.sum() - len(parts) + 1e-9), 1)
    counts = np.append(0, parts.cumsum())
    cuts = np.union1d([0, len(parts)], np.abs(dates[:, None] - np.array(stops)).argmin(axis=0)).astype(int)
    knots = np.append(0, (4 * np.ceil(np.diff(counts[cuts]) / 4 - 1e-9)).cumsum()).astype(int)
    # Rounding a stretch's count to fours must not change the steps suddenly at its ends either.
    places = scipy.interpolate.PchipInterpolator(knots, counts[cuts])(np.arange(knots[-1] + 1))
    found = np.empty(len(places))
    for (first, last), (start, end) in zip(pairwise(cuts), pairwise(knots), strict=True):
        own = slice(first, last + 1)
        found[start:end] = scipy.interpolate.PchipInterpolator(counts[own], dates[own])(places[start:end])
    found[knots] = dates[cuts]
    return found
