"""Bracketing: the root of a rising function of one unknown, from a guess."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

Point = tuple[float, float]


@dataclass(frozen=True, slots=True)
class Root:
    """How the search ended, at the point that it evaluated last."""

    outcome: Literal["found", "below", "above", "jump", "exhausted"]
    """`below` and `above`: the root, if any, is beyond that bound. `jump`: the function steps over zero."""
    slope: float


def find_root(
    function: Callable[[float], float],
    guess: float,
    slope: float,
    bounds: tuple[float, float],
    tolerance: float,
    max_iterations: int,
) -> Root:
    """Inverse quadratic interpolation that widens its search until the sign changes, and then falls back on bisection.

    Unlike Brent's (1973) method it needs no bracket, and need never evaluate the far side of the root.

    Args:
        guess, slope: where to start, and the function's slope there, as from a nearby solution.
        bounds: the range to search. If the sign has not changed at a bound, there is no root within them.
        tolerance: for the function's absolute value.
    """
    x, reach = min(max(guess, bounds[0]), bounds[1]), 1.0
    low, high = -math.inf, math.inf
    points: list[Point] = []
    for _ in range(max_iterations):
        y = function(x)
        if points and (secant := (y - points[-1][1]) / (x - points[-1][0])) > 0:
            slope = secant
        elif points:
            slope /= 4
        if abs(y) <= tolerance:
            return Root("found", slope)
        if x == bounds[y < 0]:
            return Root("above" if y < 0 else "below", slope)
        low, high = (x, high) if y < 0 else (low, x)
        points.append((x, y))
        proposal = _interpolate(points[-3:])
        if not low < proposal < high:
            proposal = x - y / slope
        if math.isinf(high - low):
            proposal = min(max(proposal, x - reach, bounds[0]), x + reach, bounds[1])
            reach *= 2
        elif not low < proposal < high or (len(points) > 2 and abs(y) > abs(points[-3][1]) / 2):
            proposal = (low + high) / 2
        if not low < proposal < high:
            return Root("jump", slope)
        x = proposal
    return Root("exhausted", slope)


def _interpolate(points: list[Point]) -> float:
    """Where the parabola x(y) through three points has y = 0; NaN unless the points rise."""
    if len(points) < 3:
        return math.nan
    (x0, y0), (x1, y1), (x2, y2) = points
    if (y1 - y0) * (x1 - x0) <= 0 or (y2 - y1) * (x2 - x1) <= 0 or y2 == y0:
        return math.nan
    near, far = (x2 - x1) / (y2 - y1), (x1 - x0) / (y1 - y0)
    return x2 - y2 * (near - y1 * (near - far) / (y2 - y0))
