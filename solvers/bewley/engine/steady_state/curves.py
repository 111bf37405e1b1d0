"""Other roots that come from what agents do: one unknown is moved, one equation is let go, and its sign is watched."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from bewley.engine.steady_state.region import Region
from bewley.engine.steady_state.residuals import SteadyState
from bewley.numerics.arrays import Array
from bewley.numerics.roots.newton import Scaled
from bewley.specs.spec import Expense

# So many curves are followed at most.
_CURVES = {Expense.LOW: 3, Expense.HIGH: 1}
# A curve is left where its chord from the root keeps this share of its slope: it is not on its way back to zero.
_STRAIGHT = 0.97
# A value between these may be a tax rate. Revenue can rise straight for long, so its curve is followed to the second.
_SHARE = (0.03, 0.9)
# Where agents have no solution, the way back to the last point that had one is halved so often, by whether the gap is
# closing. A Laffer curve's second root is often just short of such an edge.
_HALVINGS = {False: 3, True: 7}
# Newton steps to a point of the curve, by whether it is followed with care; and halvings of a bracket around a root.
_CORRECTIONS, _BISECTIONS = {False: 2, True: 8}, 4
# A point is on the curve if the step to it is below this share of each unknown.
_NEAR = 0.05
# A smaller response, in proportion, is rounding.
_NONE = 1e-6


class _Probe(NamedTuple):
    steady: SteadyState
    level: float
    gap: float
    """The residual of the equation that is let go, at the point of the curve beside the `steady` one."""


def crossings(root: SteadyState) -> Iterator[SteadyState]:
    """Points near which an equation that is let go holds again.

    A variable with a range, or one that may be a share, is followed with care. Of the others only the first is
    followed, and only while its curve bends back, since every root lies on each curve.
    """
    for index, (row, column) in enumerate(list(_pairs(root).items())[: _CURVES[root.problem.system.expense]]):
        name, x = root.problem.own[column], root.point[column]
        region = Region.of(root, name)
        # A calibration's ranges are bounds that must be given, and no sign that the user expects several solutions.
        is_ranged = region.is_given and name not in root.problem.calibrated
        is_share = _SHARE[0] < x < _SHARE[1] < region.high
        if not region.holds(x) or (index and not (region.is_given or is_share)):
            continue
        down, up = region.outward(x, 2 + is_ranged)
        reach = np.inf if is_ranged else 0.0
        yield from _Curve(root, row, column, is_ranged).crossings(down, reach)
        if is_share:
            last = region.high if is_ranged else min(region.high, 1)
            up = np.unique([*up[up < 0.9 * _SHARE[1]], _SHARE[1], last])
            reach = max(reach, 0.99 * (_SHARE[1] - x))
        yield from _Curve(root, row, column, is_ranged or is_share).crossings(up, reach)


def _pairs(root: SteadyState) -> dict[int, int]:
    """For each equation to let go, the unknown to move: one that moves agents, and that their means move in turn."""
    problem, scaled = root.problem, Scaled.of(root)
    responses, count = np.abs(scaled.inverse() * scaled.rows), len(problem.own)
    read = problem.system.names.closure(name for names in problem.inputs.values() for name in names)
    pairs: dict[int, int] = {}
    for name in sorted((x for x in problem.own if x in read), key=lambda x: x not in problem.system.ranges):
        column = problem.columns[name]
        if responses[column, count:].max(initial=0.0) > _NONE:
            pairs.setdefault(int(responses[column, :count].argmax()), column)
    return pairs


class _Curve(NamedTuple):
    """Where all equations hold but the one in that `row`, by the level of the unknown in that `column`."""

    root: SteadyState
    row: int
    column: int
    is_careful: bool

    def crossings(self, levels: Array, reach: float) -> Iterator[SteadyState]:
        """On one side of the root. The curve is followed for that `reach` at least, and then while it bends back."""
        x = self.root.point[self.column]
        slope = before = 1 / np.linalg.pinv(self.root.matrix)[self.column, self.row]
        last, sign = None, np.sign(slope * (levels[0] - x))
        for probe in self._along(levels):
            if probe.gap * sign < 0:
                if steady := self._narrowed(last or _Probe(self.root, x, -probe.gap), probe):
                    yield steady
                sign = -sign
            chord = probe.gap / (probe.level - x)
            if abs(probe.level - x) > reach and chord / slope > 0 and abs(chord) > _STRAIGHT * abs(before):
                return
            last, before = probe, chord

    def _along(self, levels: Array) -> Iterator[_Probe]:
        last, is_closing = _Probe(self.root, self.root.point[self.column], 0.0), False
        waiting, edge, halvings = levels.tolist(), None, 0
        while waiting and halvings <= _HALVINGS[is_closing]:
            # A level that failed may only have been too far for one step, so with care it is tried again from nearer.
            level = waiting[0] if edge is None else (edge + last.level) / 2
            if not (probe := self._probe(last.steady, level)):
                edge, halvings = level, halvings + 1
                continue
            last, is_closing = probe, probe.gap * last.gap > 0 and abs(probe.gap) < abs(last.gap)
            yield probe
            if edge is None:
                waiting, halvings = waiting[1:], 0
            elif self.is_careful:
                edge = None
            else:
                halvings += 1

    def _narrowed(self, one: _Probe, other: _Probe) -> SteadyState | None:
        """A point near the root between two whose gaps differ in sign. None if they lie astride a pole."""
        widest = max(abs(one.gap), abs(other.gap))
        for _ in range(_BISECTIONS):
            if not (middle := self._probe(one.steady, (one.level + other.level) / 2)):
                break
            one, other = middle, one if middle.gap * one.gap < 0 else other
        nearest = min(one, other, key=lambda each: abs(each.gap))
        return nearest.steady if abs(nearest.gap) <= widest else None

    def _probe(self, near: SteadyState, level: float) -> _Probe | None:
        """One Newton step to the curve, and more only while the next could change the gap much.

        Agents' demand is steep near its limit, so a step that leaves them no solution is tried in that unknown alone.
        """
        step = self._step(near, level)
        alone = step * (np.arange(len(step)) == self.column)
        steady = self._moved(near, step)
        if not steady and self.is_careful and (step - alone)[: len(near.problem.own)].any():
            steady = near.moved(alone)
        for count in range(_CORRECTIONS[self.is_careful]):
            if not steady:
                break
            if count > 1:
                with steady.problem.monitor.optional():
                    steady.refresh()
            step = self._step(steady, level)
            change = steady.matrix[self.row] @ step
            gap = float(steady.residual[self.row] + change)
            if abs(change) < abs(gap) / 2 or np.abs(step / steady.sizes).max() < _NEAR:
                return _Probe(steady, level, gap)
            shares = (1, 1 / 3, 1 / 9) if self.is_careful else (1,) * (not count)
            steady = next(filter(None, map(partial(self._moved, steady), np.outer(shares, step))), None)
        return None

    def _step(self, steady: SteadyState, level: float) -> Array:
        scaled = Scaled.of(steady)
        matrix, misses = scaled.matrix, steady.residual / scaled.rows
        matrix[self.row] = np.arange(len(misses)) == self.column
        misses[self.row] = (steady.point[self.column] - level) / steady.sizes[self.column]
        return np.asarray(-np.linalg.lstsq(matrix, misses)[0] * steady.sizes)

    def _moved(self, steady: SteadyState, step: Array) -> SteadyState | None:
        """Each other level that shrinks is stepped in logs, so that ratios and prices keep their course."""
        step = step.copy()
        for index, (x, name) in enumerate(zip(steady.point, steady.problem.own, strict=False)):
            region = Region.of(self.root, name)
            if index != self.column and region.low * region.high > 0 and step[index] * x < 0:
                step[index] = x * np.expm1(step[index] / x)
        return steady.moved(step)
