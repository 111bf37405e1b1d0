"""The endogenous grid method (Carroll, 2006), for steps of a finite life.

Upwinding moves wealth at random, a node at a time. Near death that false risk is as large as the wealth that is left,
and households insure against it. Here spending is constant over the step, and wealth lands wherever that takes it, on a
monotone cubic through the later values. It suits a value that is concave.
"""

import numpy as np

from bewley.numerics import simd_math
from bewley.numerics.arrays import Array
from bewley.numerics.hjb.labor_supply import LARGEST_LOG, MOST_STEPS
from bewley.numerics.hjb.utility import LEAST_SLOPE, demand
from bewley.numerics.jit import inlined, kernel

# A cubic is monotone if its slopes are at most this many times its secant (Fritsch and Carlson, 1980).
_MONOTONE = 3.0
# Newton's method on log u'(c) ends with a step this short, which leaves its square.
_LAST_STEP = 1e-7
# An interpolated log u'(c) is no guess if it is this far from that of living on wages.
_FAR = 10.0


@kernel
def endogenous_grid_steps(
    later: Array,
    nodes: Array,
    income: Array,
    terms: Array,
    discounts: Array,
    redraws: Array,
    kinds: np.ndarray,
    consumption_floor: float,
    aversion: float,
    is_absolute: bool,
    wages: Array,
    frisch: float,
    most: float,
) -> tuple[Array, Array, Array, bool]:
    """Steps back in age: v(a) = max over x of u(x) for the step's length, plus the discounted and expected later(a').

    Spending x, net of any pay, leaves a' = a + cost (income - x) - rise. At each node a' the first-order condition
    gives x, and so the wealth a from which a' is chosen. Each node a is then placed between those. Where several a'
    fit, the best is taken (the upper envelope).

    Args:
        later: (step, node, state), the value after each step, at the `nodes`. If it has only that after the last,
            then each other step ends where the next begins.
        income: (step, node, state).
        terms: (step, 4): its length; the cost in wealth of a unit of spending over it, with interest; how much the
            lowest wealth rises over it; and the weight of toil, as in `Work`.
        discounts: (step, state), the discount rates.
        redraws, kinds: the chances (kind, state, state) with which the state is drawn again, and each step's kind.
        consumption_floor: for those who have nothing.
        aversion, is_absolute: as in `Utility`.
        wages: (step, state), or with no states where hours are not chosen.
        frisch, most: as in `Work`.

    Returns:
        The value (step, node, state); consumption and any hours (1 or 2, step, node, state); a' as a fractional index
            of the nodes (step, node, state); and whether the value is finite.
    """
    steps, count, states = income.shape
    has_hours = wages.shape[1] > 0
    found, places = np.empty(income.shape), np.empty(income.shape)
    controls = np.empty((1 + has_hours, steps, count, states))
    # Of one state at a time. Arithmetic has loops of its own, apart from any search, so that they are vectorised.
    expected, widths = np.empty((states, count)), nodes[1:] - nodes[:-1]
    ahead, means, value, secants = np.empty(count), np.empty(count), np.empty(count), np.empty(count - 1)
    slopes, marginal, cash, logs = np.empty(count), np.empty(count), np.empty(count), np.zeros(count)
    # The plans that meet the first-order condition. There is one for each node, unless the value is not concave.
    room = 2 * count
    owners, cells, unsolved = np.empty(room, np.uint64), np.empty(room, np.int64), np.empty(room, np.uint64)
    reached, spent, worth, guesses = np.empty(room), np.empty(room), np.empty(room), np.empty(room)
    c, hours, enjoyed, spare = np.empty(room), np.empty(room), np.empty(room), np.empty(room)
    scratch = np.empty((5, room))
    for step in range(steps - 1, -1, -1):
        length, cost, rise, toil = terms[step, 0], terms[step, 1], terms[step, 2], terms[step, 3]
        source = later[step] if len(later) == steps else later[0] if step == steps - 1 else found[step + 1]
        # In retirement the state mostly makes no difference, and one solution serves all.
        is_same = _is_flat(discounts[step : step + 1]) and _is_flat(wages[step : step + 1])
        is_same = is_same and _is_flat(income[step]) and _is_flat(source)
        if is_same:
            for i in range(count):
                expected[0, i] = source[i, 0]
        else:
            np.dot(redraws[kinds[step]], source.T, expected)
        decay, weight, kept = np.nan, 0.0, 0.0
        most_toil = toil * most ** (1 + 1 / frisch) if has_hours else 0.0
        for j in range(1 if is_same else states):
            if discounts[step, j] * length != decay:
                decay = discounts[step, j] * length
                weight, kept = -length * np.expm1(-decay) / decay if decay else length, np.exp(-decay)
            for i in range(count):
                ahead[i] = kept * expected[j, i]
            _monotone_slopes(ahead, widths, secants, slopes)
            for i in range(count):
                means[i] = cost * income[step, i, j] + (nodes[i] - rise)
            for i in range(count):
                marginal[i], value[i] = slopes[i] * (cost / weight), -np.inf
            wage = wages[step, j] if has_hours else 0.0
            demand(marginal, LEAST_SLOPE, aversion, is_absolute, cash, spare)
            if wage > 0:
                shift = np.log(wage / toil)
                for i in range(count):
                    logs[i] = simd_math.log(max(marginal[i], LEAST_SLOPE))
                for i in range(count):
                    cash[i] -= wage * min(simd_math.exp(min(frisch * (logs[i] + shift), LARGEST_LOG)), most)
            for i in range(count):
                cash[i] = nodes[i] + cost * cash[i]
            least = -np.inf if is_absolute else consumption_floor - (wage * most if wage > 0 else 0.0)
            k, first, per_cost = -1, 0, 1 / cost
            while k < count:
                plans, k, first = _plans(means, cash, k, first, owners, cells)
                for n in range(plans):
                    node, cell = owners[n], np.uint64(min(max(cells[n], 0), count - 2))
                    above, is_inside = cell + np.uint64(1), 0 <= cells[n] < count - 1
                    share, guesses[n] = 1.0 if cells[n] > 0 else 0.0, np.inf
                    if is_inside:
                        low, high = cash[cell], cash[above]
                        share = (means[node] - low) / (high - low) if low < means[node] else 0.0
                        guesses[n] = logs[cell] + share * (logs[above] - logs[cell])
                    reached[n] = float(cell) + share
                    spent[n] = (means[node] - nodes[cell] - share * widths[cell]) * per_cost
                    worth[n] = _cubic(ahead, secants, slopes, cell, share, widths[cell])
                for n in range(plans):
                    c[n], hours[n] = max(spent[n], least), 0.0
                if wage > 0:
                    work = (wage, frisch, toil, most)
                    _add_pay(c[:plans], guesses, work, aversion, is_absolute, hours, scratch, unsolved)
                _utilities(c[:plans], aversion, is_absolute, enjoyed, spare)
                if wage > 0:
                    for n in range(plans):
                        effort = spare[n] * wage * hours[n] if hours[n] < most else most_toil
                        enjoyed[n] -= effort * (frisch / (1 + frisch))
                for n in range(plans):
                    node, total = owners[n], weight * enjoyed[n] + worth[n]
                    if total > value[node] and (spent[n] > least - consumption_floor or cells[n] < 0):
                        value[node], places[step, node, j] = total, reached[n]
                        controls[0, step, node, j] = c[n] + min(spent[n] - least, 0.0)
                        if has_hours:
                            controls[1, step, node, j] = hours[n]
            for i in range(count):
                found[step, i, j] = value[i]
                if not abs(value[i]) < np.inf:
                    return found, controls, places, False
        if is_same:
            _make_flat(found[step])
            _make_flat(places[step])
            for choice in range(len(controls)):
                _make_flat(controls[choice, step])
    return found, controls, places, True


@inlined
def _plans(
    means: Array, cash: Array, k: int, first: int, owners: np.ndarray, cells: np.ndarray
) -> tuple[int, int, int]:
    """Fill in pairs of a node and the cell that it may choose, from cell `k` and the node `first`, while there is room.

    A cell is chosen with `means` between the `cash` of its two ends. Beyond the grid, in cell -1 or the one after the
    last, its end is. Returns the number of pairs, and where to go on.
    """
    count, plans = len(means), 0
    while k < count and plans <= count:
        low = cash[np.uint64(k)] if k >= 0 else -np.inf
        high = cash[np.uint64(k + 1)] if k < count - 1 else np.inf
        while first > 0 and means[np.uint64(first - 1)] >= low:
            first -= 1
        while first < count and means[np.uint64(first)] <= high:
            owners[np.uint64(plans)], cells[np.uint64(plans)] = first, k
            plans, first = plans + 1, first + 1
        k += 1
    return plans, k, first


@inlined
def _is_flat(table: Array) -> bool:
    """Whether all its columns are equal."""
    for i in range(len(table)):
        differs = False
        for j in range(table.shape[1]):
            differs |= table[i, j] != table[i, 0]
        if differs:
            return False
    return True


@inlined
def _make_flat(table: Array) -> None:
    for i in range(len(table)):
        first = table[i, 0]
        for j in range(table.shape[1]):
            table[i, j] = first


@inlined
def _utilities(c: Array, aversion: float, is_absolute: bool, u: Array, marginal: Array) -> None:
    """Fill in u(c) and u'(c)."""
    count = len(c)
    if is_absolute:
        for k in range(count):
            marginal[k] = np.exp(-aversion * c[k])
            u[k] = -marginal[k] / aversion
        return
    if aversion == 2:
        for k in range(count):
            u[k] = -1 / c[k]
            marginal[k] = u[k] * u[k]
    elif aversion == 1:
        for k in range(count):
            u[k], marginal[k] = simd_math.log(c[k]), 1 / c[k]
    else:
        for k in range(count):
            u[k] = -aversion * simd_math.log(c[k])
        for k in range(count):
            marginal[k] = simd_math.exp(u[k]) if u[k] < LARGEST_LOG else np.inf
        for k in range(count):
            u[k] = c[k] * marginal[k] * (1 / (1 - aversion))
    for k in range(count):
        u[k] = u[k] if c[k] > 0 else -np.inf


@inlined
def _add_pay(
    spending: Array,
    guesses: Array,
    work: tuple[float, float, float, float],
    aversion: float,
    is_absolute: bool,
    hours: Array,
    scratch: Array,
    unsolved: np.ndarray,
) -> None:
    """`break_even` for many at once, from `guesses` at log u'(c). It fills in `hours`, whose pay joins `spending`."""
    wage, frisch, toil, most = work
    left, shift, per_aversion = len(spending), np.log(wage / toil), 1 / aversion
    longest = 1 / (frisch + (0.0 if is_absolute else per_aversion))
    logs, other, c, worked, steps = scratch[0], scratch[1], scratch[2], scratch[3], scratch[4]
    for k in range(left):
        income = max(spending[k], 0.0) + wage
        plain = -aversion * (income if is_absolute else simd_math.log(income))
        logs[k] = guesses[k] if abs(guesses[k] - plain) < _FAR else plain
    for k in range(left):
        other[k], unsolved[k] = spending[k], k
    for round_ in range(MOST_STEPS):
        for k in range(left):
            c[k] = -logs[k] * per_aversion if is_absolute else simd_math.exp(-logs[k] * per_aversion)
        for k in range(left):
            worked[k] = simd_math.exp(frisch * (logs[k] + shift))
        for k in range(left):
            slope = (1.0 if is_absolute else c[k]) * per_aversion + frisch * wage * worked[k]
            steps[k] = min(max((c[k] - wage * worked[k] - other[k]) / slope, -longest), longest)
            logs[k] += steps[k]
        if round_:
            rest = np.uint64(0)
            for k in range(left):
                own, step = unsolved[k], steps[k]
                hours[own] = min(worked[k] * (1 + frisch * step), most)
                consumed = c[k] - step * per_aversion * (1.0 if is_absolute else c[k])
                spending[own] = consumed if hours[own] < most else other[k] + wage * most
                logs[rest], other[rest], unsolved[rest] = logs[k], other[k], own
                rest += np.uint64(1) if abs(step) > _LAST_STEP else np.uint64(0)
            left = np.int64(rest)  # type: ignore[assignment]
            if not left:
                break


@inlined
def _monotone_slopes(values: Array, widths: Array, secants: Array, slopes: Array) -> None:
    """Harmonic means of the secants (Fritsch and Butland), which are exact where the value is minus one over wealth."""
    for k in range(len(secants)):
        secants[k] = max((values[k + 1] - values[k]) / widths[k], LEAST_SLOPE)
    for k in range(len(secants) - 1):
        below, above = widths[k], widths[k + 1]
        mean = (below + above) / (above / secants[k] + below / secants[k + 1])
        slopes[k + 1] = min(mean, _MONOTONE * min(secants[k], secants[k + 1]))
    for end, inner, cell in ((0, 1, 0), (len(secants), len(secants) - 1, len(secants) - 1)):
        ratio = secants[cell] / slopes[inner] if len(secants) > 1 else 1.0
        slopes[end] = secants[cell] * min(ratio, _MONOTONE)


@inlined
def _cubic(
    values: Array, secants: Array, slopes: Array, cell: np.uint64, share: float, width: float
) -> float:
    """The Hermite cubic at a `share` of a cell, from its upper end, since the lower value may be hugely negative."""
    left, secant, above = 1 - share, secants[cell], cell + np.uint64(1)
    bulge = share * (left * (slopes[cell] - secant) + share * (secant - slopes[above]))
    value: float = values[above] - left * width * (secant - bulge)
    return value


@kernel
def step_forward(mass: Array, places: Array) -> Array:
    """Each node's mass, split between the two nodes around the place that it reaches: (cohort, node, state)."""
    moved = np.zeros_like(mass)
    cohorts, count, states = mass.shape
    for k in range(cohorts):
        for i in range(count):
            for j in range(states):
                cell = np.uint64(min(int(places[k, i, j]), count - 2))
                above = (places[k, i, j] - cell) * mass[k, i, j]
                moved[k, cell, j] += mass[k, i, j] - above
                moved[k, cell + np.uint64(1), j] += above
    return moved


@kernel
def life_forward(born: Array, places: Array, surviving: Array, redraws: Array, kinds: np.ndarray) -> Array:
    """One cohort as it enters each step, and after the last. `surviving` is by step and state."""
    found = np.empty((len(places) + 1, *born.shape))
    found[0] = born
    for k in range(len(places)):
        moved = step_forward(found[k : k + 1], places[k : k + 1])[0]
        for i in range(len(moved)):
            for j in range(moved.shape[1]):
                moved[i, j] *= surviving[k, j]
        np.dot(moved, redraws[kinds[k]], found[k + 1])
    return found
