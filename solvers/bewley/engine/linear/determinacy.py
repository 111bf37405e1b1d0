"""The determinacy test: a verdict of one path, many or none stands only where other means agree with it.

The first method counts the roots of the reduced system. A reduction can add false roots, so the second reads the
economy's frequency response: the winding number of its determinant along the imaginary axis (Onatski 2006) must be
the same with agents fitted at another resolution. A grid can be on the wrong side of a border, so another must agree.
"""

import math
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager

import numpy as np

from bewley.blocks.linearization import ROUGHER, Linearization
from bewley.engine.linear.state_space import Solved, StateSpace
from bewley.engine.linear.verdicts import NoUniquePathError, on_the_border
from bewley.errors import SolveError
from bewley.numerics.arrays import Array
from bewley.runtime.progress import Monitor

_SHARPENINGS = 3
# Frequencies are this ratio apart, and begin at this share of the slowest rate that was fitted.
_RATIO, _LOWEST = 1.7, 0.1


def confirmed(close: Callable[[float], StateSpace], linearizations: Collection[Linearization]) -> Solved:
    """The bounded path of the system that `close` makes of a share of the agents' fits, or why there is not one.

    The fits are sharpened before any refusal, and wherever the two methods disagree.
    """
    if not linearizations:
        return close(1.0).solve()
    other = close(ROUGHER)
    for passes in range(_SHARPENINGS + 1):
        own, verdict = close(1.0), None
        try:
            verdict = own.solve()
        except NoUniquePathError:
            if passes and not _winding(_phases(own, other, linearizations)):
                raise
        if verdict:
            phases = _phases(own, other, linearizations)
            # Within a quarter of a turn at every frequency, none can have been missed between two of them.
            if not _winding(phases) and (passes or np.abs(phases).max() < math.pi / 2):
                return verdict
        other = own
        for each in linearizations if passes < _SHARPENINGS else ():
            each.sharpen()
    raise on_the_border(
        "its roots and its winding number do not settle as the agents are fitted more closely"
    )


def _phases(own: StateSpace, other: StateSpace, linearizations: Collection[Linearization]) -> Array:
    """By frequency, the angle between the two systems' determinants."""
    low = _LOWEST * min(min(each.rates) for each in linearizations)
    high = min(max(max(each.rates) for each in linearizations), own.rates.fastest)
    frequencies = np.geomspace(low, high, math.ceil(math.log(high / low, _RATIO)) + 1)
    return np.asarray(np.unwrap(np.angle(own.direction(frequencies) / other.direction(frequencies))))


def _winding(phases: Array) -> int:
    """How many more roots one system has than the other on the stable side. Each is half a turn."""
    first, last = float(phases[0]), float(phases[-1])
    return round(abs(last - first) / math.pi) + round(abs(first) / math.pi)


def require_agreement(own: str, others: Iterable[Callable[[], object]]) -> None:
    """Require one of the `others`, which test the economy on other grids, to reach the `own` verdict.

    That is the code of a refusal, or empty for one path. A grid on which there is no verdict is passed over.
    """
    found = set[str]()
    for test in others:
        try:
            test()
            found.add("")
        except NoUniquePathError as refusal:
            found.add(refusal.code)
        except SolveError as error:
            Monitor.tolerate(error)
        if own in found:
            return
    if found:
        words = {"": "one path", "indeterminate": "many paths", "no_solution": "no path"}
        raise on_the_border(
            f"it has {words[own]} on its grid, but {words[min(found)]} on coarser and finer ones"
        )


@contextmanager
def refusal_confirmed(others: Iterable[Callable[[], object]]) -> Iterator[None]:
    """Let a verdict of many paths or none pass only if it is that of another grid too."""
    try:
        yield
    except NoUniquePathError as refusal:
        require_agreement(refusal.code, others)
        raise
