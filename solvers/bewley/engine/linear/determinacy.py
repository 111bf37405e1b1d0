"""The determinacy test: a verdict of one path, many or none stands only where other means agree with it.

1. The roots of the reduced system are weighed against its conditions at t = 0 (Blanchard and Kahn 1980).
2. A reduction can add false roots. By the argument principle, the roots on the stable side are counted by the winding
   number of the system's determinant along the imaginary axis (Onatski 2006). That must be the same with the agents
   fitted at another resolution.
3. A grid can be on the wrong side of a border, so a refusal must be that of another grid too.

Step 1 is `solve_blanchard_kahn` in `numerics/linalg/blanchard_kahn.py`, which `StateSpace.solve` calls. Step 2 is in
`determinate_path`, and step 3 in `require_agreement`. Tasks come in by `LinearEconomy.solve_if_determinate`.
"""

import math
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager

import numpy as np

from bewley.blocks.linearization import ROUGHER
from bewley.engine.linear.agents import LinearAgent
from bewley.engine.linear.state_space import LinearSolution, StateSpace
from bewley.engine.linear.verdicts import NoUniquePathError, on_the_border
from bewley.errors import SolveError
from bewley.numerics.arrays import Array
from bewley.runtime.progress import Monitor

# Each sharpening fits agents to cycles once more. A verdict that so many do not settle is on a border.
_SHARPENINGS = 3
# Frequencies are this ratio apart, and begin at this share of the slowest rate that was fitted.
_RATIO, _LOWEST = 1.7, 0.1


def determinate_path(
    close: Callable[[float], StateSpace], linearizations: Collection[LinearAgent]
) -> LinearSolution:
    """The one bounded path, by steps 1 and 2.

    Args:
        close: makes the economy's linear system from a share of the directions of the agents' fits.
        linearizations: those fits. They are sharpened before any refusal, and wherever the two steps disagree.

    Raises NoUniquePathError for many paths or none, and SolveError where the verdict does not settle.
    """
    if not linearizations:
        return close(1.0).solve()
    other = close(ROUGHER)
    for sharpenings in range(_SHARPENINGS + 1):
        if sharpenings:
            for each in linearizations:
                each.sharpen()
        own = close(1.0)
        try:
            path = own.solve()
        except NoUniquePathError:
            if sharpenings and not _winding(_phases(own, other, linearizations)):
                raise
        else:
            phases = _phases(own, other, linearizations)
            # Within a quarter of a turn at every frequency, none can have been missed between two of them.
            if not _winding(phases) and (sharpenings or np.abs(phases).max() < math.pi / 2):
                return path
        other = own
    raise on_the_border(
        "its roots and its winding number do not settle as the agents are fitted more closely"
    )


def _phases(own: StateSpace, other: StateSpace, linearizations: Collection[LinearAgent]) -> Array:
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
