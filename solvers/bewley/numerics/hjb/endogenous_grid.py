"""The endogenous grid method (Carroll, 2006), for one step of a finite life.

Upwinding moves wealth at random, a node at a time. Near death that false risk is as large as the wealth that is left,
and households insure against it. Here spending is constant over the step, and wealth lands wherever that takes it, on a
monotone cubic through the later values. It suits a value that is concave.
"""

import numpy as np

from bewley.numerics.arrays import Array
from bewley.numerics.grids.values import Value
from bewley.numerics.hjb.labor_supply import break_even, net_of_work
from bewley.numerics.hjb.utility import LEAST_SLOPE, demand, felicity
from bewley.numerics.jit import inlined, kernel

# A cubic is monotone if its slopes are at most this many times its secant (Fritsch and Carlson, 1980).
_MONOTONE = 3.0


@kernel
def endogenous_grid_step(
    later: Array,
    nodes: Array,
    income: Array,
    cost: float,
    rise: float,
    discounts: Array,
    length: float,
    consumption_floor: float,
    aversion: float,
    is_absolute: bool,
    wages: Array,
    frisch: float,
    toil: float,
    most: float,
) -> tuple[Value, Array, Array, bool]:
    """One step back in age: v(a) = max over x of u(x) for the step's `length`, plus the discounted later(a').

    Spending x, net of any pay, leaves a' = a + cost (income - x) - rise. At each node a' the first-order condition
    gives x, and so the wealth a from which a' is chosen. Each node a is then placed between those. Where several a'
    fit, the best is taken (the upper envelope).

    Args:
        later: (node, state), the expected value after the step, at the `nodes`.
        income: (node, state).
        cost: the wealth that a unit of spending over the step takes, with interest.
        rise: how much the lowest wealth rises over the step.
        discounts: (state,), the discount rates.
        consumption_floor: the consumption floor, for those who have nothing.
        aversion, is_absolute: as in `Utility`.
        wages, frisch, toil, most: as in `Work`, where `toil` is its weight.

    Returns:
        The value's level (1, node, state); consumption and any hours (1 or 2, node, state); a' as a fractional index of
            the nodes (node, state); and whether the value is finite.
    """
    count, states = income.shape
    found, places = np.empty((1, count, states)), np.empty((count, states))
    controls = np.empty((1 + (len(wages) > 0), count, states))
    # Of one state at a time.
    ahead, means, value = np.empty(count), np.empty(count), np.empty(count)
    secants, slopes, marginal = np.empty(count - 1), np.empty(count), np.empty(count)
    wanted, spare = np.empty(count), np.empty(count)
    is_finite = True
    for j in range(states):
        decay = discounts[j] * length
        weight, kept = -length * np.expm1(-decay) / decay if decay else length, np.exp(-decay)
        for i in range(count):
            ahead[i], means[i] = later[i, j] * kept, cost * income[i, j] + (nodes[i] - rise)
        _monotone_slopes(ahead, nodes, secants, slopes)
        for i in range(count):
            marginal[i], value[i] = slopes[i] * (cost / weight), -np.inf
        wage, first = wages[j] if len(wages) else 0.0, 0
        demand(marginal, LEAST_SLOPE, aversion, is_absolute, wanted, spare)
        if wage > 0:
            net_of_work(marginal, wages[j : j + 1], frisch, toil, most, wanted, spare)
        least = -np.inf if is_absolute else consumption_floor - (wage * most if wage > 0 else 0.0)
        # Cell k is chosen with cash between what would be spent from its two ends. Beyond the grid, its end is.
        for k in range(-1, count):
            low = nodes[k] + cost * wanted[k] if k >= 0 else -np.inf
            high = nodes[k + 1] + cost * wanted[k + 1] if k < count - 1 else np.inf
            while first > 0 and means[first - 1] >= low:
                first -= 1
            while first < count and means[first] <= high:
                i, first = first, first + 1
                cell = min(max(k, 0), count - 2)
                share = float(k - cell) if k >= 0 else 0.0
                if low <= means[i] and 0 <= k < count - 1 and low < high:
                    share = (means[i] - low) / (high - low)
                width = nodes[cell + 1] - nodes[cell]
                spent = (means[i] - nodes[cell] - share * width) / cost
                if spent > least - consumption_floor or k < 0:
                    c, hours = max(spent, least), 0.0
                    if wage > 0:
                        c, hours, enjoyed, _ = break_even(c, wage, frisch, toil, most, aversion, is_absolute)
                    else:
                        enjoyed = felicity(c, aversion, is_absolute)[0]
                    total = weight * enjoyed + _cubic(ahead, secants, slopes, cell, share, width)
                    if total > value[i]:
                        value[i], places[i, j] = total, cell + share
                        controls[0, i, j] = c + min(spent - least, 0.0)
                        if len(wages):
                            controls[1, i, j] = hours
        for i in range(count):
            found[0, i, j] = value[i]
            is_finite &= abs(value[i]) < np.inf
    return found, controls, places, is_finite


@inlined
def _monotone_slopes(values: Array, nodes: Array, secants: Array, slopes: Array) -> None:
    """Harmonic means of the secants (Fritsch and Butland), which are exact where the value is minus one over wealth."""
    for k in range(len(secants)):
        secants[k] = max((values[k + 1] - values[k]) / (nodes[k + 1] - nodes[k]), LEAST_SLOPE)
    for k in range(1, len(secants)):
        below, above = nodes[k] - nodes[k - 1], nodes[k + 1] - nodes[k]
        mean = (below + above) / (above / secants[k - 1] + below / secants[k])
        slopes[k] = min(mean, _MONOTONE * min(secants[k - 1], secants[k]))
    for end, inner, cell in ((0, 1, 0), (len(secants), len(secants) - 1, len(secants) - 1)):
        ratio = secants[cell] / slopes[inner] if len(secants) > 1 else 1.0
        slopes[end] = secants[cell] * min(ratio, _MONOTONE)


@inlined
def _cubic(values: Array, secants: Array, slopes: Array, cell: int, share: float, width: float) -> float:
    """The Hermite cubic at a `share` of a cell, from its upper end, since the lower value may be hugely negative."""
    left, secant = 1 - share, secants[cell]
    bulge = share * (left * (slopes[cell] - secant) + share * (secant - slopes[cell + 1]))
    value: float = values[cell + 1] - left * width * (secant - bulge)
    return value


@kernel
def step_forward(mass: Array, places: Array) -> Array:
    """Each node's mass, split between the two nodes around the place that it reaches."""
    moved = np.zeros_like(mass)
    for i in range(len(mass)):
        for j in range(mass.shape[1]):
            cell = np.uint64(min(int(places[i, j]), len(mass) - 2))
            above = (places[i, j] - cell) * mass[i, j]
            moved[cell, j] += mass[i, j] - above
            moved[cell + np.uint64(1), j] += above
    return moved
