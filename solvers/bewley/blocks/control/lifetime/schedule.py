"""The ages at which the HJB equation of a lifetime is solved, and the stretch of age for which each policy holds.

With K steps of length h, the cohorts of a date are h/2, 3h/2 and so on old. So a life has K + 1 stages: half a step
from birth, K - 1 whole steps around the ages h, 2h and so on, and half a step to its end. Each is solved at its
middle, which makes both the value and the distribution of second order in age. If h does not divide the life,
the last stage takes what is left.

A stage in which a formula jumps, as `age >= 45` does, is cut in two there. So results move continuously with that age.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from bewley.blocks.control.last_moment import MOMENT
from bewley.numerics.arrays import Array

# Formulas are read this share of a life to one side of a break. A break that is as near to a stage's border is on it.
_BESIDE = 1e-10
# A step that is over so many times the last fades from BDF2 to Euler's, since the last change then says little.
_MOST_GROWTH = 3.0
# No step is solved for less than this share of h, where rounding would swamp the gain of an instant move.
_SHORTEST = 1e-2
# Where a state must run out, policies change in proportion to the time that is left. So the last stages are cut so many
# steps before the end. That takes three quarters off the error in a saver's wealth, with up to three knots in a stage.
_GRADES = np.array([0.1, 0.25, 0.75, 1.1, 1.8, 2.1, 3, 4, 5])


class Outline(NamedTuple):
    """All that decides the knots of a life."""

    length: float
    step: float
    breaks: tuple[float, ...]
    """The ages at which a formula jumps."""
    closes: bool
    """Whether instant moves can be made in a moment at its end."""
    has_deadlines: bool
    """Whether they can in one before each break."""
    runs_out: bool
    """Whether controls steer a state that is worth nothing at the end."""


class Knot(NamedTuple):
    """One solve of the HJB equation, in a `stage` that is counted from birth."""

    stage: int
    age: float
    low: float
    high: float
    """Its policy holds between these two ages. They are equal if it `is_moment`."""
    step: float
    """The length of its implicit step."""
    is_moment: bool = False
    """Whether it is the last chance for instant moves, before a break or the end of life."""
    growth: float = 0.0
    """The ratio of the way from the knot above to the way before that, or 0 where the march starts afresh."""
    carried: float = 0.0
    """The share of the value's last change, at this way's length, that BDF2 adds to the start of the step."""
    kept: float = 1.0
    """The share of the step's change that counts: below 1 where the way is shorter than the shortest step."""

    @property
    def span(self) -> float:
        return self.high - self.low


def cohort_ages(length: float, step: float) -> Array:
    """Those of the cohorts at one date, which are the borders between stages."""
    return step * np.arange(0.5, length / step - _SHORTEST)


def schedule(life: Outline) -> list[list[Knot]]:
    """For each stage, its knots from the oldest to the youngest."""
    length, step, breaks, closes, has_deadlines, _ = life
    beside, borders = _BESIDE * length, [0.0, *cohort_ages(length, step).tolist(), length]
    # The last moment is one of its stage's three knots.
    grades = _GRADES[int(closes) :] if life.runs_out else _GRADES[:0]
    march, stages = _March(length, _SHORTEST * step), []
    for stage, (low, high) in reversed(list(enumerate(pairwise(borders)))):
        cuts = [
            x if x > low + beside else low
            for x in breaks
            if max(low, 2 * beside) - beside <= x < high - beside
        ]
        knots = (
            [Knot(stage, length, length, length, MOMENT * step, True)] if closes and high == length else []
        )
        graded = [x for x in length - step * grades if low + beside < x < high - beside]
        for older, younger in pairwise(sorted({low, *cuts, *graded, high}, reverse=True)):
            # The value is wanted at birth itself, and at a break itself.
            first = younger + (older - younger) / 4 * (younger in cuts)
            knots.append(march.to(stage, (younger + older) / 2 if younger else beside, first, older))
            if younger in cuts:
                knots.append(march.to(stage, younger + beside, younger, first))
                march.last = 0.0
                if has_deadlines:
                    knots.append(Knot(stage, younger - beside, younger, younger, MOMENT * step, True))
        stages.append(knots)
    return stages[::-1]


class _March:
    """The coefficients of BDF2 with unequal steps (Hairer and Wanner, 1996), back from that `age`."""

    def __init__(self, age: float, shortest: float) -> None:
        self._age, self._shortest, self.last = age, shortest, 0.0

    def to(self, stage: int, age: float, low: float, high: float) -> Knot:
        way = max(self._age - age, 0.0)
        growth = way / self.last if self.last else 0.0
        carried = growth / (1 + 2 * growth) * (_MOST_GROWTH / max(growth, _MOST_GROWTH)) ** 2
        self._age, self.last, step = age, way, way * (1 - carried)
        solved = max(step, self._shortest)
        return Knot(stage, age, low, high, solved, False, growth, carried, step / solved)
