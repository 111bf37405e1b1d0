"""How many states a discretised process gets."""

import math
from collections.abc import Callable

# A product's automatic grids start with about this many states in all, and with at least this many each.
_PRODUCT_STATES, _FEWEST_POINTS = 125, 5


def factor_points(given_states: int, free_factors: int) -> int:
    """The odd number of points for each free factor of a product whose other factors have `given_states` in all."""
    even_share = (_PRODUCT_STATES / given_states) ** (1 / max(free_factors, 1))
    return max(2 * int((even_share - 1) / 2 + 1e-9) + 1, _FEWEST_POINTS)


def refined_points(points: int, fineness: float, resolution: Callable[[int], float]) -> int:
    """The number of points whose `resolution` is nearest to `fineness` times that of `points`.

    Odd stays odd: whether a node sits at the mean makes a difference of its own.
    """
    wanted = fineness * resolution(points)
    # Resolution rises at least with the square root of the points.
    most = math.ceil(max(fineness, 1) ** 2 * points) + 2
    return min(range(2 + points % 2, most, 2), key=lambda count: abs(resolution(count) - wanted))
