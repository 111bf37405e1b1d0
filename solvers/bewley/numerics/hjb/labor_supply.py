"""Labour supply: hours l, whose disutility is weight l^(1 + 1/frisch)/(1 + 1/frisch)."""

from typing import NamedTuple

import numpy as np

from bewley.numerics import simd_math
from bewley.numerics.arrays import Array
from bewley.numerics.hjb.utility import Utility, felicity
from bewley.numerics.jit import kernel

# Newton's method on log u'(c) ends at a step of this relative size, which is rounding.
NEWTON_TOLERANCE = 1e-14
# Its steps are capped, so it may need this many to cross the range of floating-point numbers.
MOST_STEPS = 2000
# Logs are cut off here, so that products of their exponentials stay finite. Unlimited hours count as the second figure.
LARGEST_LOG, _UNLIMITED = 600.0, 1e100


class Work(NamedTuple):
    """The terms of work. Kernels take them one by one, in this order."""

    wages: Array
    """For an hour, by exogenous state. Empty where hours are not chosen."""
    frisch: float = 1.0
    weight: float = 1.0
    most: float = np.inf

    @property
    def is_unpaid(self) -> np.ndarray | bool:
        """By state: whether more hours would bring nothing."""
        return self.wages == 0 if len(self.wages) else True

    @property
    def most_pay(self) -> Array | float:
        """The pay for as many hours as are allowed, by state."""
        return self.wages * min(self.most, _UNLIMITED) if len(self.wages) else 0.0

    def steady_consumption(self, utility: Utility, other_income: Array) -> Array:
        """The consumption, by state, of someone who spends just what comes in."""
        if not len(self.wages):
            return other_income
        each = np.broadcast(other_income, self.wages, self.weight)
        found = [break_even(y, wage, self.frisch, weight, self.most, *utility)[0] for y, wage, weight in each]
        return np.reshape(found, each.shape)


NO_WORK = Work(np.zeros(0))


@kernel
def net_of_work(
    slopes: Array, wages: Array, frisch: float, weight: float, most: float, spending: Array, enjoyed: Array
) -> Array:
    """The hours that each slope calls for. Their pay comes off `spending`, and their disutility off `enjoyed`."""
    hours, states = np.empty(len(slopes)), len(wages)
    pay = np.empty(len(slopes))
    for k in range(len(slopes)):
        pay[k] = wages[k] if k < states else pay[k - states]
    for k in range(len(slopes)):
        hours[k] = frisch * simd_math.log(max(slopes[k] * pay[k] / weight, 1e-300))
    for k in range(len(slopes)):
        hours[k] = simd_math.exp(min(max(hours[k], -LARGEST_LOG), LARGEST_LOG)) if pay[k] > 0 else 0.0
    most_toil = weight * most ** (1 + 1 / frisch)
    for k in range(len(slopes)):
        toil = most_toil if hours[k] > most else slopes[k] * pay[k] * hours[k]
        hours[k] = min(hours[k], most)
        spending[k] -= pay[k] * hours[k]
        enjoyed[k] -= toil * (frisch / (1 + frisch))
    return hours


@kernel
def break_even(
    y: float, wage: float, frisch: float, weight: float, most: float, aversion: float, is_absolute: bool
) -> tuple[float, float, float, float]:
    """Consumption, hours, utility and u'(c) where wealth is held still, beside the other income `y`."""
    c, hours = y, 0.0
    if wage > 0:
        # Newton's method on log u'(c), in short steps, since both sides of the budget are exponential in it.
        s = -aversion * (max(y, 0.0) + wage if is_absolute else np.log(max(y, 0.0) + wage))
        longest = 1 / (frisch + (0.0 if is_absolute else 1 / aversion))
        for _ in range(MOST_STEPS):
            c = -s / aversion if is_absolute else np.exp(-s / aversion)
            hours = np.exp(frisch * (s + np.log(wage / weight)))
            step = (c - wage * hours - y) / ((1.0 if is_absolute else c) / aversion + frisch * wage * hours)
            s += min(max(step, -longest), longest)
            if abs(step) < NEWTON_TOLERANCE * (1 + abs(s)):
                break
    if hours > most:
        c, hours = y + wage * most, most
    u, marginal = felicity(c, aversion, is_absolute)
    if wage > 0:
        u -= weight * hours ** (1 + 1 / frisch) * frisch / (1 + frisch)
    return c, hours, u, marginal
