"""Saving in a liquid asset b and an illiquid asset a, with deposits d that cost chi0 |d| + chi1 d^2/(2 a).

db/dt = liquid income - d - cost - c,    da/dt = illiquid income + d
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from solvers.numerics.arrays import Array
from solvers.numerics.compiled import inlined, kernel
from solvers.numerics.grids.edges import Edge, sealed
from solvers.numerics.grids.mesh import Mesh
from solvers.numerics.grids.values import Value, exact
from solvers.numerics.hjb.residuals import SLACK, complete_residual
from solvers.numerics.hjb.saving import edge_demand, feed
from solvers.numerics.hjb.solver import Policy, Problem
from solvers.numerics.hjb.utility import Utility, felicity
from solvers.numerics.markov.planes import PlaneGenerator

# For the steps of b below and above a node: the slope, and the consumption and utility that go with it.
_Steps = tuple[tuple[float, float, float], ...]
# The Hamiltonian, c, d, db/dt and u'(c).
_Choice = tuple[float, float, float, float, float]


class Terms(NamedTuple):
    aversion: float
    is_absolute: bool
    chi0: float
    chi1: float


@dataclass(slots=True)
class PortfolioProblem(Problem):
    rho: float
    utility: Utility
    mesh: Mesh
    liquid_income: Array
    """By b and z."""
    illiquid_income: Array
    """By a and z."""
    chi0: float
    chi1: float
    is_split: bool
    crumb: float = 0.0

    def __post_init__(self) -> None:
        self.crumb = feed(self.liquid_income, True, self.rho, self.utility, self.mesh)

    def first_guess(self) -> Value:
        b, a = self.mesh.axes.values()
        c = self.liquid_income[0] + self.rho * (b[:, None, None] - b[0] + (1 - self.chi0) * a[:, None])
        return exact(self.utility(c) / self.rho)

    def margin(self, floor: float = -np.inf) -> float:
        least: float = self.liquid_income[0].min()
        self.liquid_income[0] = np.maximum(self.liquid_income[0], floor)
        return least

    def best_response(self, value: Value) -> Policy:
        mesh, terms = self.mesh, Terms(self.utility.aversion, self.utility.is_absolute, self.chi0, self.chi1)
        a = mesh.axes["a"]
        choices, rates, is_rising = _respond(
            value, a, mesh.per_step, self.liquid_income, self.illiquid_income, terms, self.is_split
        )
        c, d, drift_b, drift_a, residual, scale = choices
        error = complete_residual(value, mesh.chain.rates, self.rho, residual, scale)
        controls = {"consumption": c, "deposit": d, "drift_b": drift_b, "drift_a": drift_a}
        # A withdrawal takes at most a fixed share of a, so a = 0 is never reached.
        edges = [Edge(1, False)] if a[0] == 0 and len(a) > 2 and not self.illiquid_income[0].any() else []

        def sealing(edges: list[Edge]) -> PlaneGenerator:
            return PlaneGenerator(sealed(rates[0], edges), mesh.chain)

        is_sound, split = is_rising and error < np.inf, PlaneGenerator(rates[-1], mesh.chain)
        return Policy(controls, sealing(edges), residual, scale, error, is_sound, split, edges, sealing)


@inlined
def outlay(d: float, a: float, terms: Terms) -> float:
    """What a deposit takes from the liquid account, with its cost."""
    return d + terms.chi0 * abs(d) + terms.chi1 / 2 * d * d / a if d != 0 else 0.0


@inlined
def _deposit(ratio: float, a: float, terms: Terms) -> float:
    """The best deposit when illiquid wealth is worth `ratio` times liquid. At a = 0 it is 0, as its limit is."""
    return (max(ratio - 1 - terms.chi0, 0.0) + min(ratio - 1 + terms.chi0, 0.0)) * a / terms.chi1


@kernel
def _hand_to_mouth(y: float, a: float, worth: float, terms: Terms) -> float:
    """The best deposit with b held still, so that c = y - outlay. Newton's method on c, within a bracket."""
    high = y + (1 - terms.chi0) ** 2 * a / (2 * terms.chi1)
    if not (high > 0 or terms.is_absolute):
        return np.nan
    low, c, d = -np.inf if terms.is_absolute else 0.0, y if y > 0 else high, 0.0
    for _ in range(100):
        ratio = worth * (np.exp(terms.aversion * c) if terms.is_absolute else c**terms.aversion)
        d = _deposit(ratio, a, terms)
        gap = c + outlay(d, a, terms) - y
        if abs(gap) <= 1e-15 * (abs(c) + abs(y)) or high - low <= 1e-15 * abs(c):
            break
        low, high = (max(low, c - gap), c) if gap > 0 else (c, min(high, c - gap))
        slope = 1 + (d != 0) * ratio * ratio * a / terms.chi1 * terms.aversion / (
            1 if terms.is_absolute else c
        )
        c = c - gap / slope if low < c - gap / slope < high else (low + high) / 2
    return d


@inlined
def _nested(
    y: float, m: float, a: float, liquid: _Steps, illiquid: tuple[float, float], terms: Terms
) -> _Choice:
    """The exact maximum of the upwind Hamiltonian.

    `illiquid` has the slopes in a below and above. A step
    off the grid has NaN, which no test passes. The maximum is a stationary point of one of nine regimes (each asset
    falls, rises or stays), so those that are consistent are compared.
    """
    best, c_best, d_best, drift_best, marginal = -np.inf, y, 0.0, 0.0, 0.0
    may_stay = True
    for side in range(2):
        slope, c, u = liquid[side]
        unconstrained, is_consistent = -np.inf, False
        for way in range(3):
            worth = illiquid[way] if way < 2 else 0.0
            d = _deposit(worth / slope, a, terms) if way < 2 else -m
            if (d + m < 0 if way == 0 else d + m > 0) or (way == 2 and (a > 0 or m == 0)):
                drift = y - c - outlay(d, a, terms)
                hamiltonian = u + slope * drift + worth * (d + m)
                moves = drift > 0 if side else drift < 0
                if hamiltonian > unconstrained:
                    unconstrained, is_consistent = hamiltonian, moves
                if moves and hamiltonian > best:
                    best, c_best, d_best, drift_best, marginal = hamiltonian, c, d, drift, slope
        # Holding b still was among the choices that this side weighed.
        may_stay &= not is_consistent
    for way in range(3 if may_stay else 0):
        worth = illiquid[way] if way < 2 else 0.0
        if worth == worth and (way < 2 or a > 0 or m == 0):
            d = _hand_to_mouth(y, a, worth, terms) if way < 2 else -m
            if way == 2 or (d + m < 0 if way == 0 else d + m > 0):
                c = y - outlay(d, a, terms)
                u, slope = felicity(c, terms.aversion, terms.is_absolute)
                if u + worth * (d + m) > best:
                    best, c_best, d_best, drift_best, marginal = u + worth * (d + m), c, d, 0.0, slope
    return best, c_best, d_best, drift_best, marginal


@inlined
def _split(
    y: float, m: float, a: float, liquid: _Steps, illiquid: tuple[float, float], terms: Terms
) -> _Choice:
    """The same with consumption, deposits and illiquid income each upwinded alone (Kaplan, Moll and Violante)."""
    best, c_best, marginal = -np.inf, y, 0.0
    for side in range(2):
        slope, c, u = liquid[side]
        if (c < y if side else c > y) and u + slope * (y - c) > best:
            best, c_best, marginal = u + slope * (y - c), c, slope
    if c_best == y:
        best, marginal = felicity(y, terms.aversion, terms.is_absolute)
    if illiquid[1] != illiquid[1]:
        # At the top of a, its two flows are netted, and the withdrawal must at least undo what accrues.
        d = min(_deposit(illiquid[0] / liquid[1][0], a, terms), -m, 0.0)
        paid = outlay(d, a, terms)
        return best + illiquid[0] * (d + m) - liquid[1][0] * paid, c_best, d, y - c_best - paid, marginal
    gain = d_best = 0.0
    for side in range(2):
        slope, worth = liquid[side][0], illiquid[1 - side]
        d = _deposit(worth / slope, a, terms)
        paid = outlay(d, a, terms)
        if (paid < 0 if side else d > 0) and worth * d - slope * paid > gain:
            gain, d_best = worth * d - slope * paid, d
    accrual = m * illiquid[int(m > 0)] if m != 0 else 0.0
    return best + gain + accrual, c_best, d_best, y - c_best - outlay(d_best, a, terms), marginal


@kernel
def _respond(
    value: Value,
    a: Array,
    per_step: Array,
    liquid_income: Array,
    illiquid_income: Array,
    terms: Terms,
    is_split: bool,
) -> tuple[Array, Array, bool]:
    """c, d, both drifts, the Hamiltonian and its scale; the rates, then the split scheme's; whether v rises."""
    _, rows, columns, states = value.shape
    slope, spending, enjoyed, is_rising = edge_demand(value, per_step, terms.aversion, terms.is_absolute)
    stride, level, rounding = columns * states, value[0], value[1]
    slope[:stride], slope[-stride:] = np.nan, np.nan
    choices, rates = np.empty((6, rows, columns, states)), np.empty((1 + is_split, 4, rows, columns, states))
    for i in range(rows):
        per_b = per_step[i * stride], per_step[(i + 1) * stride]
        for j in range(columns):
            left, right = max(j - 1, 0), min(j + 1, columns - 1)
            per_a = 1 / (a[j] - a[left]) if j > 0 else 0.0, 1 / (a[right] - a[j]) if j < columns - 1 else 0.0
            # At the top of b, splitting would let one part of the drift point off the grid.
            splits = is_split and i < rows - 1
            for z in range(states):
                k, y, m = (i * columns + j) * states + z, liquid_income[i, z], illiquid_income[j, z]
                liquid = (
                    (slope[k], spending[k], enjoyed[k]),
                    (slope[k + stride], spending[k + stride], enjoyed[k + stride]),
                )
                below = (level[i, j, z] - level[i, left, z]) + (rounding[i, j, z] - rounding[i, left, z])
                above = (level[i, right, z] - level[i, j, z]) + (rounding[i, right, z] - rounding[i, j, z])
                illiquid = (
                    below * per_a[0] if j > 0 else np.nan,
                    above * per_a[1] if j < columns - 1 else np.nan,
                )
                if splits:
                    hamiltonian, c, d, drift, marginal = _split(y, m, a[j], liquid, illiquid, terms)
                else:
                    hamiltonian, c, d, drift, marginal = _nested(y, m, a[j], liquid, illiquid, terms)
                choices[0, i, j, z], choices[1, i, j, z], choices[2, i, j, z], choices[3, i, j, z] = (
                    c,
                    d,
                    drift,
                    d + m,
                )
                choices[4, i, j, z] = hamiltonian
                choices[5, i, j, z] = marginal * (abs(c) + abs(drift) + abs(d) + abs(m)) + SLACK * abs(
                    hamiltonian
                )
                for kind in range(1 + is_split):
                    b1, b2, a1, a2 = (
                        (y - c, drift - (y - c), d, m) if kind and splits else (drift, 0.0, d + m, 0.0)
                    )
                    a1, a2 = (a1 + a2, 0.0) if j == columns - 1 else (a1, a2)
                    rates[kind, 0, i, j, z] = (max(-b1, 0.0) + max(-b2, 0.0)) * per_b[0]
                    rates[kind, 1, i, j, z] = (max(b1, 0.0) + max(b2, 0.0)) * per_b[1]
                    rates[kind, 2, i, j, z] = (max(-a1, 0.0) + max(-a2, 0.0)) * per_a[0]
                    rates[kind, 3, i, j, z] = (max(a1, 0.0) + max(a2, 0.0)) * per_a[1]
    return choices, rates, is_rising
