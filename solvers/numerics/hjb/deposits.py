"""The best choices at each node of a liquid asset b and an illiquid asset a.

db/dt = liquid income + pay - d - cost - c,    da/dt = illiquid income + d
A deposit d costs chi0 |d| + (chi1/chi2) |d/m|^chi2 m, where m is the `base`: a, or a floor under it.
"""

from typing import NamedTuple

import numpy as np

from solvers.numerics import simd
from solvers.numerics.arrays import Array
from solvers.numerics.compiled import inlined, kernel
from solvers.numerics.grids.values import Value
from solvers.numerics.hjb.residuals import SLACK
from solvers.numerics.hjb.saving import edge_demand
from solvers.numerics.hjb.utility import felicity
from solvers.numerics.hjb.work import break_even, net_of_work

# The rows of `choices`. The last two are the Hamiltonian and its scale.
CONTROLS = ("consumption", "deposit", "drift_b", "drift_a", "labor")
# The Hamiltonian, c, hours, d, db/dt and u'(c).
_Choice = tuple[float, float, float, float, float, float]


class Terms(NamedTuple):
    aversion: float
    is_absolute: bool
    chi0: float
    chi1: float
    chi2: float
    frisch: float
    weight: float
    most_hours: float


@kernel
def _deposits(worth: Array, slope: Array, base: Array, terms: Terms, d: Array, paid: Array) -> None:
    """Fill in the best `d` where a has that `worth` and b that `slope`, and what is `paid` for it, with its cost."""
    power, per_chi1, per_chi2 = 1 / (terms.chi2 - 1), 1 / terms.chi1, 1 / terms.chi2
    for k in range(len(d)):
        gain = worth[k] / slope[k] - 1
        paid[k] = gain if abs(gain) > terms.chi0 else 0.0
        d[k] = max(abs(paid[k]) - terms.chi0, 0.0) * per_chi1
    if power != 1:
        for k in range(len(d)):
            d[k] = power * simd.log(max(d[k], 1e-200))
        for k in range(len(d)):
            d[k] = simd.exp(min(max(d[k], -600.0), 300.0))
    for k in range(len(d)):
        size = d[k] * base[k] if paid[k] != 0 else 0.0
        d[k] = size if paid[k] >= 0 else -size
        paid[k] = d[k] + size * (terms.chi0 + (abs(paid[k]) - terms.chi0) * per_chi2)


@kernel
def _hand_to_mouth(y: float, wage: float, base: float, worth: float, guess: float, terms: Terms) -> _Choice:
    """With b held still, and utility in place of the Hamiltonian. Newton's method on log u'(c), within a bracket."""
    power, ceiling = 1 / (terms.chi2 - 1), 1 - terms.chi0
    if y <= 0 and not terms.is_absolute:
        most = base * (ceiling / terms.chi1) ** power * ceiling * (1 - 1 / terms.chi2)
        if not y + most + (wage * terms.most_hours if wage > 0 else 0.0) > 0:
            return -np.inf, 0.0, 0.0, 0.0, 0.0, 0.0
    s, low, high, longest = np.log(guess), -np.inf, np.inf, max(terms.aversion, 1.0)
    log_wage = np.log(wage / terms.weight) if wage > 0 else 0.0
    d = paid = hours = 0.0
    for _ in range(200):
        c = (
            -s / terms.aversion
            if terms.is_absolute
            else simd.exp(min(max(-s / terms.aversion, -700.0), 700.0))
        )
        hours = min(simd.exp(min(max(terms.frisch * (s + log_wage), -700.0), 700.0)), terms.most_hours) * (
            wage > 0
        )
        ratio = worth * simd.exp(min(max(-s, -700.0), 700.0))
        excess = abs(ratio - 1) - terms.chi0
        slope = (1.0 if terms.is_absolute else c) / terms.aversion + terms.frisch * wage * hours * (
            hours < terms.most_hours
        )
        d = paid = 0.0
        if excess > 0 and base > 0:
            size = base * (excess / terms.chi1 if power == 1 else (excess / terms.chi1) ** power)
            d = size if ratio > 1 else -size
            paid = d + size * (terms.chi0 + excess / terms.chi2)
            slope += ratio * ratio * size * power / excess
        step = (c - wage * hours + paid - y) / slope
        if not abs(step) > 1e-14 * (1 + abs(s)) or high - low <= 1e-15 * (1 + abs(s)):
            break
        low, high = (s, high) if step > 0 else (low, s)
        s += min(max(step, -longest), longest)
        s = s if low < s < high else (low + high) / 2
    c = y + wage * hours - paid
    u, marginal = felicity(c, terms.aversion, terms.is_absolute)
    if wage > 0:
        u -= terms.weight * hours ** (1 + 1 / terms.frisch) * terms.frisch / (1 + terms.frisch)
    return u, c, hours, d, 0.0, marginal


@inlined
def _staying(y: float, wage: float, d: float, terms: Terms) -> _Choice:
    """With b held still, where `y` is what is left after the deposit `d`."""
    c, hours, u, marginal = break_even(
        y, wage, terms.frisch, terms.weight, terms.most_hours, terms.aversion, terms.is_absolute
    )
    return u, c, hours, d, 0.0, marginal


@kernel
def _with_b_still(
    y: float,
    wage: float,
    m: float,
    held: float,
    base: float,
    below: float,
    above: float,
    guess: float,
    terms: Terms,
) -> _Choice:
    """The best of a rising, falling and staying. A way that is open beats staying, which is among its choices."""
    best = (-np.inf, y, 0.0, 0.0, 0.0, 0.0)
    for way in range(2):
        worth = below if way else above
        # Where the value is concave in a, only one way can be open.
        if worth == worth and not (best[0] > -np.inf and below >= above):
            u, c, hours, d, _, marginal = _hand_to_mouth(y, wage, base, worth, guess, terms)
            if (d + m < 0 if way else d + m > 0) and u + worth * (d + m) > best[0]:
                best = (u + worth * (d + m), c, hours, d, 0.0, marginal)
    return _staying(y - held, wage, -m, terms) if best[0] == -np.inf and held < np.inf else best


@kernel
def respond(
    value: Value,
    a: Array,
    per_step: Array,
    liquid_income: Array,
    illiquid: Array,
    wages: Array,
    terms: Terms,
    is_split: bool,
) -> tuple[Array, Array, bool]:
    """The `CONTROLS`, the Hamiltonian and its scale; the rates, then the split scheme's; whether v rises with b.

    `illiquid` stacks, by a and z: its income, the outlay that holds it still, and the base of the cost.
    The nested scheme is the exact maximum of the upwind Hamiltonian. That is a stationary point of one of nine regimes,
    in which each asset falls, rises or stays, so those that are consistent are compared. A step off the grid has the
    slope NaN, which no test passes.
    """
    _, rows, columns, states = value.shape
    stride, size = columns * states, rows * columns * states
    slope, spending, enjoyed, is_rising = edge_demand(value, per_step, terms.aversion, terms.is_absolute)
    hours, inner = np.zeros(size + stride), slice(stride, size)
    if wages.any():
        hours[inner] = net_of_work(
            slope[inner], wages, terms.frisch, terms.weight, terms.most_hours, spending[inner], enjoyed[inner]
        )
    slope[:stride], slope[size:] = np.nan, np.nan
    level, rounding, y = (
        value[0].reshape(rows, stride),
        value[1].reshape(rows, stride),
        liquid_income.reshape(rows, stride),
    )
    m, held, base = illiquid[0].reshape(-1), illiquid[1].reshape(-1), illiquid[2].reshape(-1)
    wage, per_a, worth = np.empty(stride), np.zeros(stride + states), np.full(stride + states, np.nan)
    for k in range(stride):
        wage[k], per_a[k] = (
            wages[k % states],
            1 / (a[k // states] - a[k // states - 1]) if k >= states else 0.0,
        )
    choices, rates = np.empty((7, rows, stride)), np.empty((1 + is_split, 4, rows, stride))
    deposits, outlays = np.empty((2, 2, stride)), np.empty((2, 2, stride))
    for i in range(rows):
        for k in range(states, stride):
            rise = (level[i, k] - level[i, k - states]) + (rounding[i, k] - rounding[i, k - states])
            worth[k] = rise * per_a[k]
        sides = slice(i * stride, (i + 2) * stride)
        p, net, u, worked = (
            slope[sides].reshape(2, -1),
            spending[sides].reshape(2, -1),
            enjoyed[sides].reshape(2, -1),
            hours[sides].reshape(2, -1),
        )
        for side in range(2):
            for way in range(2):
                _deposits(
                    worth[way * states : way * states + stride],
                    p[side],
                    base,
                    terms,
                    deposits[side, way],
                    outlays[side, way],
                )
        per_below, per_above = per_step[i * stride], per_step[(i + 1) * stride]
        # At the top of b, splitting would let one part of the drift point off the grid.
        splits = is_split and i < rows - 1
        for k in range(stride):
            below, above, income, accrual = worth[k], worth[k + states], y[i, k], m[k]
            best, chosen, d, drift, may_stay = -np.inf, -1, 0.0, 0.0, True
            for side in range(0 if splits else 2):
                free, is_consistent = -np.inf, False
                for way in range(3):
                    each = deposits[side, way, k] if way < 2 else -accrual
                    if way == 2 or (each + accrual < 0 if way == 0 else each + accrual > 0):
                        moving = income - net[side, k] - (outlays[side, way, k] if way < 2 else held[k])
                        gain = u[side, k] + p[side, k] * moving
                        gain += (above if way else below) * (each + accrual) if way < 2 else 0.0
                        is_open = moving > 0 if side else moving < 0
                        if gain > free:
                            free, is_consistent = gain, is_open
                        if is_open and gain > best:
                            best, chosen, d, drift = gain, side, each, moving
                # Holding b still was among the choices that this side weighed.
                may_stay &= not is_consistent
            for side in range(2 if splits else 0):
                saved = income - net[side, k]
                if (saved > 0 if side else saved < 0) and u[side, k] + p[side, k] * saved > best:
                    best, chosen, drift = u[side, k] + p[side, k] * saved, side, saved
            side = max(chosen, 0)
            work, marginal = worked[side, k], p[side, k]
            c = net[side, k] + wage[k] * work
            if splits and chosen < 0:
                best, c, work, d, drift, marginal = _staying(income, wage[k], 0.0, terms)
            elif may_stay and not splits:
                guess = p[1, k] if i == 0 else p[0, k] if i == rows - 1 else (p[0, k] + p[1, k]) / 2
                still = _with_b_still(
                    income, wage[k], accrual, held[k], base[k], below, above, max(guess, 1e-290), terms
                )
                if still[0] > best:
                    best, c, work, d, drift, marginal = still
            saved = drift
            if splits:
                gain, d, paid = _split_deposit(
                    accrual, held[k], below, above, p[:, k], deposits[:, :, k], outlays[:, :, k]
                )
                best, drift = best + gain, drift - paid
            choices[0, i, k], choices[1, i, k], choices[2, i, k], choices[3, i, k] = c, d, drift, d + accrual
            choices[4, i, k], choices[5, i, k] = work, best
            choices[6, i, k] = marginal * (
                abs(c) + wage[k] * work + abs(drift) + abs(d) + abs(accrual)
            ) + SLACK * abs(best)
            rates[0, 0, i, k], rates[0, 1, i, k] = max(-drift, 0.0) * per_below, max(drift, 0.0) * per_above
            rates[0, 2, i, k] = max(-d - accrual, 0.0) * per_a[k]
            rates[0, 3, i, k] = max(d + accrual, 0.0) * per_a[k + states]
            if is_split:
                a1, a2 = (d, accrual) if splits and above == above else (d + accrual, 0.0)
                rates[1, 0, i, k] = (max(-saved, 0.0) + max(saved - drift, 0.0)) * per_below
                rates[1, 1, i, k] = (max(saved, 0.0) + max(drift - saved, 0.0)) * per_above
                rates[1, 2, i, k] = (max(-a1, 0.0) + max(-a2, 0.0)) * per_a[k]
                rates[1, 3, i, k] = (max(a1, 0.0) + max(a2, 0.0)) * per_a[k + states]
    return choices.reshape(7, rows, columns, states), rates.reshape(-1, 4, rows, columns, states), is_rising


@inlined
def _split_deposit(
    m: float, held: float, below: float, above: float, slopes: Array, deposits: Array, outlays: Array
) -> tuple[float, float, float]:
    """What deposits and illiquid income add, each upwinded alone (Kaplan, Moll and Violante); d; and its outlay."""
    if above != above:
        # At the top of a, its two flows are netted, and the withdrawal must at least undo what accrues.
        d, paid = (
            (deposits[1, 0], outlays[1, 0])
            if deposits[1, 0] < min(-m, 0.0)
            else (-m, held)
            if m > 0
            else (0.0, 0.0)
        )
        return below * (d + m) - slopes[1] * paid, d, paid
    best = d = paid = 0.0
    for side in range(2):
        each, outlay = deposits[side, 1 - side], outlays[side, 1 - side]
        gain = (below if side else above) * each - slopes[side] * outlay
        if (outlay < 0 if side else each > 0) and gain > best:
            best, d, paid = gain, each, outlay
    return best + (m * (above if m > 0 else below) if m != 0 else 0.0), d, paid
