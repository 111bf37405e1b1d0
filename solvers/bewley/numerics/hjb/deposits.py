"""The best choices at one node of a liquid asset b and an illiquid asset a.

db/dt = liquid income + pay - d - cost - c,    da/dt = illiquid income + d
A deposit d costs chi0 |d| + (chi1/chi2) |d/m|^chi2 m, where m is the `base`: a, or a floor under it.
"""

from typing import NamedTuple

import numpy as np

from bewley.numerics import simd_math
from bewley.numerics.arrays import Array
from bewley.numerics.hjb.labor_supply import LARGEST_LOG, NEWTON_TOLERANCE, break_even
from bewley.numerics.hjb.utility import felicity
from bewley.numerics.jit import inlined, kernel, lean

# The search for u'(c) also ends with a bracket of this relative width, or after so many steps, which is more than
# bisection needs to reach it.
_NARROWEST, _MOST_STEPS = 1e-15, 200
# The Hamiltonian, c, hours, d, db/dt and u'(c).
_Choice = tuple[float, float, float, float, float, float]


class DepositTerms(NamedTuple):
    aversion: float
    is_absolute: bool
    chi0: float
    chi1: float
    chi2: float
    frisch: float
    weight: float
    most_hours: float


@lean
def fill_deposits(
    worth: Array, slope: Array, base: Array, terms: DepositTerms, d: Array, paid: Array
) -> None:
    """Fill in the deposit `d` from its first-order condition, and what is `paid` for it, with its cost.

    With v_a as `worth` and v_b as `slope`, |d| = base (max(|v_a/v_b - 1| - chi0, 0)/chi1)^(1/(chi2 - 1)).
    """
    power, per_chi1, per_chi2 = 1 / (terms.chi2 - 1), 1 / terms.chi1, 1 / terms.chi2
    for k in range(len(d)):
        gain = worth[k] / slope[k] - 1
        paid[k] = gain if abs(gain) > terms.chi0 else 0.0
        d[k] = max(abs(paid[k]) - terms.chi0, 0.0) * per_chi1
    if power != 1:
        for k in range(len(d)):
            d[k] = power * simd_math.log(max(d[k], 1e-200))
        for k in range(len(d)):
            d[k] = simd_math.exp(min(max(d[k], -LARGEST_LOG), LARGEST_LOG / 2))
    for k in range(len(d)):
        size = d[k] * base[k] if paid[k] != 0 else 0.0
        d[k] = size if paid[k] >= 0 else -size
        paid[k] = d[k] + size * (terms.chi0 + (abs(paid[k]) - terms.chi0) * per_chi2)


@kernel
def _hand_to_mouth(
    y: float, wage: float, base: float, worth: float, guess: float, terms: DepositTerms
) -> _Choice:
    """The best choice with b held still, by Newton's method on log u'(c) within a bracket.

    Its first entry is utility, not the Hamiltonian.
    """
    power, ceiling = 1 / (terms.chi2 - 1), 1 - terms.chi0
    if y <= 0 and not terms.is_absolute:
        most = base * (ceiling / terms.chi1) ** power * ceiling * (1 - 1 / terms.chi2)
        if not y + most + (wage * terms.most_hours if wage > 0 else 0.0) > 0:
            return -np.inf, 0.0, 0.0, 0.0, 0.0, 0.0
    s, low, high, longest = np.log(guess), -np.inf, np.inf, max(terms.aversion, 1.0)
    log_wage = np.log(wage / terms.weight) if wage > 0 else 0.0
    d = paid = hours = 0.0
    for _ in range(_MOST_STEPS):
        c = -s / terms.aversion if terms.is_absolute else simd_math.exp(-s / terms.aversion)
        if wage > 0:
            hours = min(simd_math.exp(terms.frisch * (s + log_wage)), terms.most_hours)
        ratio = worth * simd_math.exp(-s)
        excess = abs(ratio - 1) - terms.chi0
        slope = (1.0 if terms.is_absolute else c) / terms.aversion
        slope += terms.frisch * wage * hours * (hours < terms.most_hours)
        d = paid = 0.0
        if excess > 0 and base > 0:
            size = base * (excess / terms.chi1 if power == 1 else (excess / terms.chi1) ** power)
            d = size if ratio > 1 else -size
            paid = d + size * (terms.chi0 + excess / terms.chi2)
            slope += ratio * ratio * size * power / excess
        step = (c - wage * hours + paid - y) / slope
        if not abs(step) > NEWTON_TOLERANCE * (1 + abs(s)) or high - low <= _NARROWEST * (1 + abs(s)):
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
def staying(y: float, wage: float, d: float, terms: DepositTerms) -> _Choice:
    """The best choice with both assets held still, where `y` is what is left after the deposit `d`."""
    c, hours, u, marginal = break_even(
        y, wage, terms.frisch, terms.weight, terms.most_hours, terms.aversion, terms.is_absolute
    )
    return u, c, hours, d, 0.0, marginal


@kernel
def with_b_still(
    y: float,
    wage: float,
    m: float,
    held: float,
    base: float,
    below: float,
    above: float,
    guess: float,
    terms: DepositTerms,
) -> _Choice:
    """The best choice with b held still, over a rising, falling and staying.

    `y` and `m` are the liquid and the illiquid income, and `held` is the outlay that holds a still. `below` and `above`
    are the value's slopes in a. A direction whose drift agrees with its slope beats staying.
    """
    best = (-np.inf, y, 0.0, 0.0, 0.0, 0.0)
    for way in range(2):
        worth = below if way else above
        # Where the value is concave in a, only one way can be open.
        if worth == worth and not (best[0] > -np.inf and below >= above):
            u, c, hours, d, _, marginal = _hand_to_mouth(y, wage, base, worth, guess, terms)
            if (d + m < 0 if way else d + m > 0) and u + worth * (d + m) > best[0]:
                best = (u + worth * (d + m), c, hours, d, 0.0, marginal)
    return staying(y - held, wage, -m, terms) if best[0] == -np.inf and held < np.inf else best


@inlined
def split_deposit(
    m: float, held: float, below: float, above: float, slopes: Array, deposits: Array, outlays: Array
) -> tuple[float, float, float]:
    """What deposits and illiquid income add, each upwinded alone (Kaplan, Moll and Violante); d; and its outlay."""
    if above != above:
        # At the top of a, its two flows are netted, and the withdrawal must at least undo what accrues.
        d, paid = (-m, held) if m > 0 else (0.0, 0.0)
        if deposits[1, 0] < min(-m, 0.0):
            d, paid = deposits[1, 0], outlays[1, 0]
        return below * (d + m) - slopes[1] * paid, d, paid
    best = d = paid = 0.0
    for side in range(2):
        each, outlay = deposits[side, 1 - side], outlays[side, 1 - side]
        gain = (below if side else above) * each - slopes[side] * outlay
        if (outlay < 0 if side else each > 0) and gain > best:
            best, d, paid = gain, each, outlay
    return best + (m * (above if m > 0 else below) if m != 0 else 0.0), d, paid
