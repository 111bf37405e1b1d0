"""The HJB equation backward from a horizon, by the backward differentiation formula of second order (BDF2)."""

import numpy as np

from bewley.numerics.arrays import Array
from bewley.numerics.grids.values import Value, difference, shifted
from bewley.numerics.hjb.policy_iteration import hjb_tolerance, implicit_step
from bewley.numerics.hjb.problem import Policy, Problem
from bewley.runtime.progress import Monitor

# Where a state must end at a point, policies change in proportion to the time that is left. So no step is longer
# than this share of that time. At this one, policies there are right to about 1%.
_GRADING = 0.025
# BDF2 is stable only while each step is less than 1 + sqrt(2) times the one before.
_MOST_GROWTH = 1 + 2**0.5
# A kink has passed where the value's change falls by this factor in one step, and by this share of the step's flows.
# The second leaves out the places where a smooth change passes through zero.
_SUDDEN, _NEGLIGIBLE = 2.0, 0.05
# The tolerance of an Euler step that only sets the limits for another.
_PREDICTOR = 1e-2

_Stepped = tuple[Value, Policy] | None


def graded_times(dates: Array, nearest: float, substeps: float) -> Array:
    """The `dates` with `substeps` between each two, and ever shorter steps until the time left is `nearest`."""
    end = dates[-1]
    left = nearest * np.expm1(np.arange(0, np.log1p(end / nearest), _GRADING))
    table = np.union1d(dates, end - left)
    by_dates = np.diff(np.interp(table, dates, np.arange(len(dates))))
    by_time_left = -np.diff(np.log(end - table + nearest)) / _GRADING
    ranks = substeps * np.append(0, np.maximum(by_dates, by_time_left).cumsum())
    return np.append(np.interp(np.arange(round(ranks[-1])), ranks, table), end)


class Bdf2:
    """Steps back from the `terminal` value by BDF2, with a minmod limiter so that it cannot overshoot.

    Implicit Euler treats each step's length as random, so agents would insure against that risk. With equal steps, BDF2
    is an Euler step of two thirds of the length, from the later value extrapolated by a third of its last change
    (Hairer and Wanner, Solving Ordinary Differential Equations II, 1996). Just after a kink in the value has passed a
    node, that can exceed what any plan attains, and agents would then stay there. So in such a step the last change
    counts as no larger than the next, which a plain Euler step predicts.
    """

    def __init__(self, terminal: Value, horizon: float, monitor: Monitor) -> None:
        self.value, self._time = terminal, horizon
        self._before: tuple[Value, float] | None = None
        self._monitor, self._is_rough = monitor, True

    def back_to(self, time: float, problem: Problem) -> Policy | None:
        """Move the `value` to that earlier `time`, and return the policy there. None if it is not found."""
        step, later = self._time - time, self.value
        if self._before is None or step >= _MOST_GROWTH * self._before[1]:
            found = self._solved(problem, later, step, [later, problem.first_guess()])
        else:
            found = self._second_order(problem, step, *self._before)
        if found is None:
            return None
        self.value, self._time, self._before = found[0], time, (later, step)
        return found[1]

    def _solved(self, problem: Problem, later: Value, step: float, starts: list[Value]) -> _Stepped:
        monitor = self._monitor
        return implicit_step(problem, later, step, starts, hjb_tolerance(monitor), monitor.max_iterations)

    def _second_order(self, problem: Problem, step: float, before: Value, last_step: float) -> _Stepped:
        later, ratio = self.value, step / last_step
        change, share = ratio * difference(later, before), ratio / (1 + 2 * ratio)
        shorter = step * (1 - share)

        def overshoots(value: Value, policy: Policy) -> bool:
            return bool(unsupported(change, difference(value, later), step * policy.scale).any())

        if not self._is_rough:
            starts = [shifted(later, change), later]
            found = self._solved(problem, shifted(later, share * change), shorter, starts)
            if found and not overshoots(*found):
                return found
        with self._monitor.roughly(_PREDICTOR):
            plain = self._solved(problem, later, step, [later])
        if plain is None:
            return None
        self._is_rough = overshoots(*plain)
        if self._is_rough:
            change = _minmod(change, difference(plain[0], later))
        return self._solved(problem, shifted(later, share * change), shorter, [plain[0]]) or plain


def unsupported(change: Array, following: Array, flows: Array) -> Array:
    """The part of a last `change` in the value that BDF2 must not carry on, since the `following` one is far smaller.

    It is continuous in both, and 0 where that part is negligible beside the `flows` of the step.
    """
    excess = change - _minmod(change, _SUDDEN * following)
    return np.asarray(excess - np.clip(excess, -_NEGLIGIBLE * flows, _NEGLIGIBLE * flows))


def _minmod(first: Array, second: Array) -> Array:
    """The one that is nearer zero, or zero where their signs differ."""
    return np.minimum(np.maximum(first, np.minimum(second, 0)), np.maximum(second, 0))
