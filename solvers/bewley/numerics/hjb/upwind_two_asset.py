"""The upwind scheme for two assets: the best response at each node, one level of the liquid asset b at a time.

The nested scheme is the exact maximum of the upwind Hamiltonian. That is a stationary point of one of nine regimes, in
which each asset falls, rises or stays, so those whose drifts agree with their slopes are compared. The split scheme
upwinds saving and deposits apart (Kaplan, Moll and Violante, 2018). A step off the grid has the slope NaN, so every
comparison with it is false.
"""

from typing import NamedTuple

import numpy as np

from bewley.numerics.arrays import Array
from bewley.numerics.grids.values import Value
from bewley.numerics.hjb.deposits import DepositTerms, fill_deposits, split_deposit, staying, with_b_still
from bewley.numerics.hjb.labor_supply import net_of_work
from bewley.numerics.hjb.residuals import SLACK, complete_residual
from bewley.numerics.hjb.upwind_saving import edge_demand, fill_slopes
from bewley.numerics.hjb.utility import LEAST_SLOPE
from bewley.numerics.jit import kernel, lean, lean_inlined
from bewley.numerics.simd import LANES, broadcast, exceeds, load, load_unpadded, padded_empty, store, where
from bewley.numerics.work_sharing import part_range, shared

# The rows of `choices`. The last is there only where hours are chosen.
CONTROLS = ("consumption", "deposit", "drift_b", "drift_a", "labor")
# The rows of what is `found` at one level of b. In the split scheme, `_SAVED` is the drift of b before the deposit.
_HAMILTONIAN, _CONSUMPTION, _HOURS, _DEPOSIT, _DRIFT, _MARGINAL, _MAY_STAY, _SAVED = range(8)
# A thread's part has at least so many levels of b, since the step between two parts is computed by both.
_FEWEST_LEVELS = 6


class _Level(NamedTuple):
    """What is known at one level of b. Arrays are flat over a and z, after their side of b and their way in a.

    All but `income` and `illiquid` are parts of `padded_empty` arrays.
    """

    slope: Array
    spending: Array
    enjoyed: Array
    hours: Array
    income: Array
    wage: Array
    illiquid: Array
    worth: Array
    """Of a, over the step below each node. It goes on for one more node of a."""
    deposits: Array
    outlays: Array


@kernel
def respond(
    parts: int,
    value: Value,
    a: Array,
    per_step: Array,
    liquid_income: Array,
    illiquid: Array,
    wages: Array,
    has_hours: bool,
    terms: DepositTerms,
    is_split: bool,
    jumps: Array,
    rho: float,
) -> tuple[Array, Array, Array, float, bool]:
    """The best response to a `value` (2, b, a, state).

    Args:
        parts: from `parts_for`.
        a, per_step: the illiquid asset's nodes, and `Mesh.per_step`.
        liquid_income: (b, a, state).
        illiquid: (3, a, state): the illiquid income, the outlay that holds a still, and the base of the cost.
        wages: (state,), zero unless the household `has_hours`.
        jumps: (state, state), the chain's rates.

    Returns:
        The `CONTROLS` (control, b, a, state); the residual and its scale (2, b, a, state); the rates (1 or 2, 4, b, a,
            state), where the second are the split scheme's; the error; and whether the value rises with b.
    """
    _, rows, columns, states = value.shape
    stride, shape = columns * states, (rows, columns, states)
    wage, per_a = padded_empty(stride), np.zeros(stride + states)
    for k in range(stride):
        wage[k] = wages[k % states]
        per_a[k] = 1 / (a[k // states] - a[k // states - 1]) if k >= states else 0.0
    # Apart, since a path keeps the choices and the rates of every date.
    choices, rates = np.empty((4 + has_hours, rows, stride)), np.empty((1 + is_split, 4, rows, stride))
    balance, verdicts = np.empty((2, rows, stride)), np.empty((2, min(parts, -(-rows // _FEWEST_LEVELS))))
    incomes = liquid_income.reshape(-1), illiquid.reshape(3, -1)
    given = (*incomes, wages, wage, per_step, per_a, terms, jumps, rho)
    _respond_at_levels(
        verdicts.shape[1], value.reshape(2, rows, stride), *given, choices, balance, rates, verdicts
    )
    arrays = choices.reshape(-1, *shape), balance.reshape(2, *shape), rates.reshape(-1, 4, *shape)
    return *arrays, verdicts[0].max(), verdicts[1].min() > 0


@shared
def _respond_at_levels(
    part: int,
    parts: int,
    value: Value,
    liquid_income: Array,
    illiquid: Array,
    wages: Array,
    wage: Array,
    per_step: Array,
    per_a: Array,
    terms: DepositTerms,
    jumps: Array,
    rho: float,
    choices: Array,
    balance: Array,
    rates: Array,
    verdicts: Array,
) -> None:
    """The `verdicts` have each part's error, and then whether its value rises."""
    _, rows, stride = value.shape
    first, last = part_range(part, parts, rows)
    slope, spending, enjoyed, verdicts[1, part] = edge_demand(
        value, per_step, terms.aversion, terms.is_absolute, first * stride, last * stride
    )
    hours, worth = padded_empty(len(slope)), padded_empty(len(per_a))
    hours[:], worth[:] = 0.0, np.nan
    inner = slice(stride * (first == 0), len(slope) - stride * (last == rows))
    if wages.any():
        worked = net_of_work(
            slope[inner], wages, terms.frisch, terms.weight, terms.most_hours, spending[inner], enjoyed[inner]
        )
        into = hours[inner]
        for k in range(len(worked)):
            into[k] = worked[k]
    slope[: inner.start], slope[inner.stop :] = np.nan, np.nan
    whole = _Level(
        slope.reshape(-1, stride),
        spending.reshape(-1, stride),
        enjoyed.reshape(-1, stride),
        hours.reshape(-1, stride),
        liquid_income,
        wage,
        illiquid,
        worth,
        padded_empty(4 * stride).reshape(2, 2, stride),
        padded_empty(4 * stride).reshape(2, 2, stride),
    )
    found = np.empty((_SAVED + 1, stride + LANES))
    _fill_levels(first, value, whole, per_step, per_a, terms, found, choices, balance, rates)
    own, flat, sums = slice(first * stride, last * stride), value.reshape(2, -1), balance.reshape(2, -1)
    verdicts[0, part] = complete_residual(flat[0][own], flat[1][own], jumps, rho, sums[0][own], sums[1][own])


@lean
def _fill_levels(
    first: int,
    value: Value,
    whole: _Level,
    per_step: Array,
    per_a: Array,
    terms: DepositTerms,
    found: Array,
    choices: Array,
    balance: Array,
    rates: Array,
) -> None:
    """The first four arrays of `whole` run through the levels of b from the `first` on, and the fifth through all."""
    (_, rows, stride), is_split = value.shape, len(rates) > 1
    states = len(per_a) - stride
    for i in range(first, first + len(whole.slope) - 1):
        sides, income = slice(i - first, i - first + 2), whole.income[i * stride : (i + 1) * stride]
        level = _Level(
            whole.slope[sides],
            whole.spending[sides],
            whole.enjoyed[sides],
            whole.hours[sides],
            income,
            *whole[5:],
        )
        fill_slopes(value[0, i], value[1, i], per_a[states:stride], level.worth[states:stride])
        for side in range(2):
            for way in range(2):
                along = level.worth[way * states : way * states + stride]
                into = level.deposits[side, way], level.outlays[side, way]
                fill_deposits(along, level.slope[side], level.illiquid[2], terms, *into)
        # At the top of b, splitting would let one part of the drift point off the grid.
        splits = is_split and i < rows - 1
        if splits:
            _split(level, terms, found)
        else:
            _with_b_moving(level, found)
            _where_b_may_stay(level, terms, found)
        per_b = per_step[i * stride], per_step[(i + 1) * stride]
        _record(level, found, per_b, per_a, i, choices, balance, rates[0])
        if is_split:
            _split_rates(level, found, per_b, per_a, splits, rates[1, :, i])


@lean_inlined
def _with_b_moving(level: _Level, found: Array) -> None:
    """The best of the six regimes in which b moves, and whether holding it still could be better."""
    stride, width, zero = len(level.income), found.shape[1], broadcast(0.0)
    states, never = len(level.worth) - stride, broadcast(-np.inf)
    for k in range(0, stride, LANES):
        income, accrual = load_unpadded(level.income, k), load(level.illiquid, k)
        held = load_unpadded(level.illiquid, stride + k)
        best, d, drift, is_up, may_stay = never, zero, zero, zero, broadcast(1.0)
        for side in range(2):
            at, free, is_consistent = side * stride + k, never, zero
            left = income - load(level.spending, at)
            for way in range(3):
                place = (2 * side + way) * stride + k
                each = load(level.deposits, place) if way < 2 else zero - accrual
                moving = left - (load(level.outlays, place) if way < 2 else held)
                gain = load(level.enjoyed, at) + load(level.slope, at) * moving
                if way < 2:
                    gain = gain + load(level.worth, way * states + k) * (each + accrual)
                    gain = where(exceeds((each + accrual) * (2.0 * way - 1), 0.0), gain, never)
                is_open = exceeds(moving * (2.0 * side - 1), 0.0)
                is_freest = exceeds(gain, free)
                free, is_consistent = where(is_freest, gain, free), where(is_freest, is_open, is_consistent)
                wins = exceeds(where(is_open, gain, never), best)
                best, d, drift = where(wins, gain, best), where(wins, each, d), where(wins, moving, drift)
                is_up = where(wins, broadcast(side), is_up)
            # Holding b still was among the choices that this side weighed.
            may_stay = where(is_consistent, zero, may_stay)
        work = where(is_up, load(level.hours, stride + k), load(level.hours, k))
        net = where(is_up, load(level.spending, stride + k), load(level.spending, k))
        marginal = where(is_up, load(level.slope, stride + k), load(level.slope, k))
        for row, x in enumerate((best, net + load(level.wage, k) * work, work, d, drift, marginal, may_stay)):
            store(found, row * width + k, x)


@lean
def _where_b_may_stay(level: _Level, terms: DepositTerms, found: Array) -> None:
    stride, p, own = len(level.income), level.slope, level.illiquid
    for k in range(stride):
        if found[_MAY_STAY, k]:
            down, up = p[0, k], p[1, k]
            guess = up if np.isnan(down) else down if np.isnan(up) else (down + up) / 2
            below, above = level.worth[k], level.worth[k + len(level.worth) - stride]
            given = level.income[k], level.wage[k], own[0, k], own[1, k], own[2, k]
            still = with_b_still(*given, below, above, max(guess, LEAST_SLOPE), terms)
            for row in range(len(still) if still[0] > found[_HAMILTONIAN, k] else 0):
                found[row, k] = still[row]


@lean
def _split(level: _Level, terms: DepositTerms, found: Array) -> None:
    """Saving and depositing are chosen apart."""
    stride, p, own = len(level.income), level.slope, level.illiquid
    for k in range(stride):
        best = (-np.inf, 0.0, 0.0, 0.0, 0.0, 0.0)
        for side in range(2):
            saved, work = level.income[k] - level.spending[side, k], level.hours[side, k]
            if (saved > 0 if side else saved < 0) and level.enjoyed[side, k] + p[side, k] * saved > best[0]:
                c = level.spending[side, k] + level.wage[k] * work
                best = (level.enjoyed[side, k] + p[side, k] * saved, c, work, 0.0, saved, p[side, k])
        if best[0] == -np.inf:
            best = staying(level.income[k], level.wage[k], 0.0, terms)
        for row in range(len(best)):
            found[row, k] = best[row]
        below, above = level.worth[k], level.worth[k + len(level.worth) - stride]
        gain, found[_DEPOSIT, k], paid = split_deposit(
            own[0, k], own[1, k], below, above, p[:, k], level.deposits[:, :, k], level.outlays[:, :, k]
        )
        found[_HAMILTONIAN, k] = best[0] + gain
        found[_DRIFT, k] = best[4] - paid
        found[_SAVED, k] = best[4]


@lean_inlined
def _record(
    level: _Level,
    found: Array,
    per_b: tuple[float, float],
    per_a: Array,
    i: int,
    choices: Array,
    balance: Array,
    rates: Array,
) -> None:
    """Fill in level `i` of the `choices`, the `balance` and the `rates`, in loops simple enough to be vectorised."""
    stride, accrual, wage = len(level.income), level.illiquid[0], level.wage
    best = found[_HAMILTONIAN]
    c = found[_CONSUMPTION]
    work = found[_HOURS]
    d = found[_DEPOSIT]
    drift = found[_DRIFT]
    for row, x in ((0, c), (1, d), (2, drift), (4, work)):
        if row < len(choices):
            into = choices[row, i]
            for k in range(stride):
                into[k] = x[k]
    hamiltonian, scale, marginal = balance[0, i], balance[1, i], found[_MARGINAL]
    for k in range(stride):
        hamiltonian[k] = best[k]
        flows = abs(c[k]) + wage[k] * work[k] + abs(drift[k]) + abs(d[k]) + abs(accrual[k])
        scale[k] = marginal[k] * flows + SLACK * abs(best[k])
    down, up = rates[0, i], rates[1, i]
    for k in range(stride):
        down[k], up[k] = max(-drift[k], 0.0) * per_b[0], max(drift[k], 0.0) * per_b[1]
    drift_a = choices[3, i]
    down = rates[2, i]
    up = rates[3, i]
    per_above = per_a[len(per_a) - stride :]
    for k in range(stride):
        drift_a[k] = x_a = d[k] + accrual[k]
        down[k], up[k] = max(-x_a, 0.0) * per_a[k], max(x_a, 0.0) * per_above[k]


@lean_inlined
def _split_rates(
    level: _Level, found: Array, per_b: tuple[float, float], per_a: Array, splits: bool, rates: Array
) -> None:
    """Each part of a drift is upwinded alone, except at the top of an axis."""
    states = len(per_a) - len(level.income)
    for k in range(len(level.income)):
        drift, d, accrual = found[_DRIFT, k], found[_DEPOSIT, k], level.illiquid[0, k]
        saved = found[_SAVED, k] if splits else drift
        a1, a2 = (d, accrual) if splits and not np.isnan(level.worth[k + states]) else (d + accrual, 0.0)
        rates[0, k] = (max(-saved, 0.0) + max(saved - drift, 0.0)) * per_b[0]
        rates[1, k] = (max(saved, 0.0) + max(drift - saved, 0.0)) * per_b[1]
        rates[2, k] = (max(-a1, 0.0) + max(-a2, 0.0)) * per_a[k]
        rates[3, k] = (max(a1, 0.0) + max(a2, 0.0)) * per_a[k + states]
