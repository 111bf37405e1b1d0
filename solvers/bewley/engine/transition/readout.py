"""Paths at chosen dates and over chosen spans, with the error of the time step extrapolated away (Richardson)."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import pairwise

import numpy as np
import scipy

from bewley.numerics.arrays import Array
from bewley.numerics.grids.richardson import with_neighbours

Series = dict[str, Array]

# A series that moves by this share of its range within one step jumps. Runs that differ by as much lie on two sides.
_JUMP = 0.4
# Gaps that shrink by this factor halve, but for terms of second order. Gaps that hardly shrink count as that share.
_HALVING, _MOST_SHARE = 1.75, 3.0
# An error that shrinks by the root of 2 is 2.4 times the last gap: this multiple of what one that halves is given.
_AS_A_ROOT = 5.0
# On fewer, terms of second order hide the rate at which gaps shrink.
_FEWEST_DATES = 16


@dataclass
class Run:
    """Each series at the start of each step between the `dates`. It may jump at the `breaks`."""

    dates: Array
    series: Series
    breaks: Sequence[float] = ()
    holds_errors: bool = False
    """Errors have no trend to follow through the step that ends at a break, or at the horizon."""
    impulses: Mapping[float, Series] = field(default_factory=dict)
    """By date, the amounts that flow in an instant just before it."""
    counted: Mapping[str, tuple[Array, Array]] = field(default_factory=dict)
    """For a series that counts moves, which may come in lumps: dates, and its integral from before t = 0 to each."""

    @cached_property
    def _table(self) -> tuple[Array, np.ndarray]:
        table = np.array(list(self.series.values()), dtype=float).reshape(-1, len(self.dates) - 1)
        return np.nan_to_num(table, posinf=0, neginf=0), ~np.isfinite(table)

    def _named(self, rows: Array) -> Series:
        return dict(zip(self.series, rows, strict=True))

    def at(self, times: Array) -> Series:
        (table, is_null), starts = self._table, self.dates[:-1]
        steps = (starts.searchsorted(times + 1e-12 * self.dates[-1], "right") - 1).clip(0)
        found = table[:, steps]
        cuts = np.unique([0, *starts.searchsorted(np.array(self.breaks) * (1 - 1e-12)), len(starts)])
        for first, last in pairwise(cuts.tolist()):
            if last - first > 1 and (inside := (first <= steps) & (steps < last)).any():
                spline = scipy.interpolate.PchipInterpolator(starts[first:last], table[:, first:last], axis=1)
                found[:, inside] = spline(np.minimum(times[inside], self.dates[last - self.holds_errors]))
        found[is_null[:, steps] | is_null[:, np.minimum(steps + 1, len(starts) - 1)]] = np.nan
        return self._named(found)

    def over(self, spans: Array) -> Series:
        """Means, by Gauss's rule within each step. With no `spans` there are no series."""
        if not len(spans):
            return {}
        cuts = np.union1d(self.dates[self.dates < spans.max()], spans)
        halves = np.diff(cuts)[:, None] / 2
        nodes = (cuts[:-1, None] + halves * (1 + np.array([-1, 1]) / np.sqrt(3))).ravel()
        is_inside = (nodes[:, None] > spans[:, 0]) & (nodes[:, None] < spans[:, 1])
        weights = halves.repeat(2)[:, None] * is_inside
        values = np.reshape(list(self.at(nodes).values()), (len(self.series), len(nodes)))
        totals = np.nan_to_num(values) @ weights
        for date, amounts in self.impulses.items():
            is_within = (spans[:, 0] < date) & (date <= spans[:, 1])
            totals += np.outer(np.nan_to_num([amounts[name] for name in self.series]), is_within)
        means = totals / (spans[:, 1] - spans[:, 0])
        found = self._named(np.where(np.isnan(values) @ weights > 0, np.nan, means))
        for name in () if self.holds_errors else self.counted.keys() & found.keys():
            found[name] = np.diff(np.interp(spans, *self.counted[name])).ravel() / np.diff(spans).ravel()
        return found


class Extrapolation:
    """The limit of `runs` of one path, each with steps twice as long as the one before.

    Implicit Euler's error is in proportion to the step h, so 2 x(h) - x(2h) cancels it (Richardson 1911). The gap to
    the same from the next two runs measures what is left. Each method returns a series by name: one value for each of
    the `times`, or for each row (start, end) of the `spans`.

    On long steps that gap can vanish by chance, so an error is at least the share `least` of the most that was added.
    """

    def __init__(self, runs: Sequence[Run], least: float = 0.0) -> None:
        self._runs, self._least = runs, least

    @cached_property
    def _gains(self) -> list[Run]:
        """What each run gains on the next, at the dates of that one. It is smooth, so it is interpolated."""
        gains = []
        for fine, coarse in pairwise(self._runs):
            gain = {name: x - coarse.series[name] for name, x in fine.at(coarse.dates[:-1]).items()}
            gains.append(replace(coarse, series=gain))
        return gains

    def plainly_at(self, times: Array, first: int = 0) -> Series:
        """From the run with that index and the next, with no regard to jumps."""
        fine = self._runs[first].at(times)
        if first + 1 == len(self._runs):
            return fine
        gains = self._gains[first].at(times)
        return {name: x + gains[name] for name, x in fine.items()}

    def over(self, spans: Array, first: int = 0) -> Series:
        fine, *coarse = (run.over(spans) for run in self._runs[first : first + 2])
        return {name: 2 * x - coarse[0][name] for name, x in fine.items()} if coarse else fine

    def _errors(self, extrapolated: Callable[[int], Series], finest: Callable[[], Series]) -> Series:
        own, other = extrapolated(0), extrapolated(1) if len(self._runs) > 1 else {}
        errors = {
            name: np.abs(x - other.get(name, np.nan)) * self._shares.get(name, 1.0) for name, x in own.items()
        }
        for name, x in finest().items() if self._least else ():
            errors[name] = np.maximum(
                errors[name], self._least * np.fmax.reduce(np.abs(own[name] - x), initial=0)
            )
        return errors

    @cached_property
    def _shares(self) -> dict[str, float]:
        """For each series, the share of the gap between two extrapolations that the finer one still lacks.

        If the runs' gaps halve, what is left is of second order, and the share is a third, or a half with kinks.
        If they shrink only by a factor q, the rest of that geometric series makes it 1/(q - 1).
        """
        if len(self._runs) < 3:
            return {}
        if len(self._runs[2].dates) < _FEWEST_DATES:
            return dict.fromkeys(self._runs[0].series, 0.5)
        fine, middle, coarse = (run.at(self._runs[2].dates[:-1]) for run in self._runs[:3])
        shares = {}
        for name, x in middle.items():
            near, far = np.nansum(np.abs(fine[name] - x)), np.nansum(np.abs(x - coarse[name]))
            shares[name] = 0.5 if far >= _HALVING * near else near / max(far - near, near / _MOST_SHARE)
        return shares

    def at(self, times: Array) -> Series:
        """Where the runs put a jump on different sides of a date, there is nothing to extrapolate."""
        fine = self._runs[0].at(times)
        for name, gain in self._gains[0].at(times).items() if self._gains else ():
            whole = self._runs[0].series[name]
            jump = _JUMP * np.ptp(whole)
            is_astride = (np.abs(gain) > jump) & (np.abs(np.diff(whole)).max(initial=0) > jump)
            fine[name] = fine[name] + gain * ~is_astride
            if name in self._runs[0].counted and whole.min() >= 0:
                fine[name] = np.maximum(fine[name], 0)
        return fine

    def errors_at(self, times: Array, stretches: Array | None = None) -> Series:
        """Each is no less than those nearby: at the next of the longest steps, or in the next of the `stretches`.

        The date at which a bound stops binding is off by more than a step, if steps are shorter there than elsewhere.
        """
        dates = self._runs[-1].dates
        both = np.append(dates, times)
        errors = self._errors(partial(self.plainly_at, both), partial(self._runs[0].at, both))
        table = np.reshape([*errors.values()], (len(errors), len(both)))
        near, own = table[:, : len(dates)], table[:, len(dates) :]
        if stretches is not None:
            firsts = np.unique(dates.searchsorted(stretches[:-1]))
            near, dates = np.maximum.reduceat(near, firsts, axis=1), dates[firsts]
        near = np.where(np.isnan(near), near, with_neighbours(near, (1,)))
        # What is over within the first step looks alike on all longer ones, and shows only as a bend after it.
        first, fine = (times > 0) & (times < self._runs[0].dates[1]), self._runs[0].series
        for x, name in zip(own, errors, strict=True) if first.any() else ():
            x[first] = np.maximum(x[first], np.abs(np.diff(fine[name][:3], 2)).sum() / 2)
        # After a lump, the first step's error falls only as the root of its length.
        for x in own if self._runs[0].counted else ():
            x[times < self._runs[0].dates[1]] *= _AS_A_ROOT
        # Between dates there is the error of interpolation too.
        return {
            name: np.maximum(x, np.interp(times, dates, row))
            for name, x, row in zip(errors, own, near, strict=True)
        }

    def errors_over(self, spans: Array) -> Series:
        return self._errors(partial(self.over, spans), partial(self._runs[0].over, spans))
