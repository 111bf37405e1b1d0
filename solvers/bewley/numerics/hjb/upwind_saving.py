"""The upwind scheme for the consumption-saving problem in one asset.

    rho v(a, z) = max over c of u(c) + v_a (income(a, z) - c) + the chain's jumps in z

The forward and the backward difference of v each give a consumption, by u'(c) = v_a. The forward one is used where it
makes the agent save, and the backward one where it makes the agent dissave. Otherwise c = income. At the first node
only saving or staying is allowed, which is the borrowing limit as a state constraint (Achdou, Han, Lasry, Lions and
Moll, 2022).
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from bewley.numerics.arrays import Array
from bewley.numerics.grids.mesh import Mesh, every_fourth
from bewley.numerics.grids.values import Value, integrated
from bewley.numerics.hjb.labor_supply import NO_WORK, Work, break_even, net_of_work
from bewley.numerics.hjb.problem import Policy, Problem
from bewley.numerics.hjb.residuals import SLACK, complete_residual
from bewley.numerics.hjb.utility import LEAST_SLOPE, Utility, demand
from bewley.numerics.jit import kernel, lean_inlined
from bewley.numerics.markov.one_axis import OneAxisGenerator
from bewley.numerics.simd import LANES, broadcast, exceeds, is_zero, load, padded_empty

# Consumption of this size, on the steps off the grid, is never chosen.
_HUGE = 1e300
# The consumption floor is this share of what is consumed at the next node. It is at least the first share of the
# interest on one step at the rate rho, and at most the second share of the lowest positive income.
_FLOOR_SHARE, _OF_INTEREST, _OF_INCOME = 0.3, 1e-3, 0.1


@dataclass(slots=True)
class SavingProblem(Problem):
    """A `Problem` whose controls are `consumption`, and `labor` where hours are chosen."""

    rho: float
    utility: Utility
    mesh: Mesh
    income: Array
    """By wealth node and state: the consumption that keeps wealth where it is. Not negative at the first node."""
    work: Work = NO_WORK
    """Where hours are chosen, `income` is what comes in beside their pay."""
    consumption_floor: float = 0.0

    def __post_init__(self) -> None:
        if 0 in self.income[0].tolist():
            self.consumption_floor = apply_consumption_floor(
                self.income, self.work.is_unpaid, self.rho, self.utility, self.mesh
            )

    def first_guess(self) -> Value:
        """The value of running wealth down at the rate rho. Whatever the income, it rises with wealth."""
        wealth = self.mesh.first_axis
        middles = (wealth[1:] + wealth[:-1]) / 2 - wealth[0]
        first = self.work.steady_consumption(self.utility, self.income[0])
        c = linear_income(first, self.rho, middles)
        return integrated(self.utility.marginal(c), wealth, self.utility(c[-1]) / self.rho)

    def coarsened(self) -> Self | None:
        mesh = self.mesh.coarsened()
        return replace(self, mesh=mesh, income=every_fourth(self.income)) if mesh else None

    def margin(self, floor: float = -np.inf) -> float:
        least: float = min((self.income[0] + self.work.most_pay).tolist())
        if least < floor:
            self.income[0] = np.maximum(self.income[0], floor - self.work.most_pay)
        return least

    def best_response(self, value: Value) -> Policy:
        chain, terms = self.mesh.chain, (*self.utility, *self.work)
        arrays, balance, error, is_rising = _respond(
            value, self.mesh.per_step, self.income, chain.rates, self.rho, *terms
        )
        generator = OneAxisGenerator(arrays[1], arrays[2], chain)
        controls = {"consumption": arrays[0]}
        if len(arrays) > 3:
            controls["labor"] = arrays[3]
        return Policy(controls, generator, balance[0], balance[1], error, is_rising)


def apply_consumption_floor(
    income: Array, unpaid: np.ndarray | bool, rho: float, utility: Utility, mesh: Mesh
) -> float:
    """Raise `income` at the first node to a consumption floor in the `unpaid` states where it is zero.

    The value there would be minus infinity, though only a grid's last step takes anybody there. Without income, people
    consume a steady share of their wealth, and the floor is a part of what that gives at the next node. So it vanishes
    with the step. Returns the lowest floor, or 0 if none is needed.
    """
    destitute = (income[0] == 0) & unpaid
    step = mesh.first_axis[1] - mesh.first_axis[0]
    gamma = utility.aversion
    if destitute.any() and not utility.is_absolute:
        share = (rho + mesh.chain.rates @ ~destitute + (gamma - 1) * income[1] / step) / gamma
        most = income[0][income[0] > 0].min(initial=np.inf) * _OF_INCOME
        floors = np.clip(_FLOOR_SHARE * step * share, _OF_INTEREST * rho * step, most)
        income[0, destitute] = floors[destitute]
        return float(income[0, destitute].min())
    return 0.0


@kernel
def linear_income(earnings: Array, interest: float, wealth: Array) -> Array:
    """earnings[z] + interest * a, which NumPy is slow to broadcast over few states."""
    income = np.empty((len(wealth), len(earnings)))
    if len(earnings) < LANES:
        for j in range(len(earnings)):
            for i in range(len(wealth)):
                income[i, j] = earnings[j] + interest * wealth[i]
    else:
        for i in range(len(wealth)):
            for j in range(len(earnings)):
                income[i, j] = earnings[j] + interest * wealth[i]
    return income


@kernel
def _respond(
    value: Value,
    per_step: Array,
    income: Array,
    rates: Array,
    rho: float,
    aversion: float,
    is_absolute: bool,
    wages: Array,
    frisch: float,
    weight: float,
    most: float,
) -> tuple[Array, Array, float, bool]:
    """c, the rates down and up, and any hours, stacked; the residual and its scale; the error; whether v rises."""
    size, y = income.size, income.reshape(-1)
    slope, spending, enjoyed, is_rising = edge_demand(value, per_step, aversion, is_absolute, 0, size)
    states, hours = income.shape[1], np.empty(0)
    if len(wages):
        hours = net_of_work(
            slope[states:size], wages, frisch, weight, most, spending[states:size], enjoyed[states:size]
        )
    arrays, balance = np.empty((3 + (len(wages) > 0), *income.shape)), np.empty((2, *income.shape))
    rows = arrays.reshape(-1, size)
    c, down, up, residual, scale = rows[0], rows[1], rows[2], balance[0].reshape(-1), balance[1].reshape(-1)
    _upwind(y, slope, spending, enjoyed, c, residual, scale)
    _rates(y, c, per_step, down, up)
    if len(wages):
        # So far c has been spending net of pay.
        for i in range(len(income)):
            for j in range(states):
                k = i * states + j
                if scale[k] >= 0:
                    edge = k - states if down[k] > 0 else k
                    rows[3, k], c[k] = hours[edge], c[k] + wages[j] * hours[edge]
                    scale[k] += slope[edge + states] * wages[j] * hours[edge]
    k = _next_negative(scale, 0)
    while k < size:
        wage = wages[k % states] if len(wages) else 0.0
        still = break_even(y[k], wage, frisch, weight, most, aversion, is_absolute)
        c[k], worked, residual[k], marginal = still
        scale[k] = marginal * (abs(c[k]) + wage * worked) + SLACK * abs(residual[k])
        if len(wages):
            rows[3, k] = worked
        k = _next_negative(scale, k + 1)
    error = complete_residual(value[0].reshape(-1), value[1].reshape(-1), rates, rho, residual, scale)
    return arrays, balance, error, is_rising and error < np.inf


@lean_inlined
def _next_negative(numbers: Array, k: int) -> int:
    """The first place from `k` on with a negative number, or else the length. There are few."""
    while k + LANES <= len(numbers) and is_zero(exceeds(broadcast(0.0), load(numbers, k))):
        k += LANES
    while k < len(numbers) and not numbers[k] < 0:
        k += 1
    return k


@kernel
def edge_demand(
    value: Value, per_step: Array, aversion: float, is_absolute: bool, first: int, last: int
) -> tuple[Array, Array, Array, bool]:
    """For each step of the first axis: the value's slope, the c with u'(c) at that slope, and u(c).

    The steps are those beside the flat nodes from `first` to before `last`, and entry k is the one below the kth node.
    The steps off the grid get a consumption that is never chosen. Last comes whether the value rises on every step.
    """
    level, rounding = value[0].reshape(-1), value[1].reshape(-1)
    size, stride = last - first, len(per_step) - len(level)
    steps = size + stride
    slope, spending, enjoyed = padded_empty(steps), padded_empty(steps), padded_empty(steps)
    for k in range(stride):
        slope[k] = slope[size + k] = enjoyed[k] = enjoyed[size + k] = 0.0
        spending[k], spending[size + k] = -_HUGE, _HUGE
    low, high = max(first, stride), min(last + stride, len(level))
    inner, read = slice(low - first, high - first), slice(low - stride, high)
    flat = fill_slopes(level[read], rounding[read], per_step[low:high], slope[inner])
    demand(slope[inner], LEAST_SLOPE, aversion, is_absolute, spending[inner], enjoyed[inner])
    return slope, spending, enjoyed, flat == 0


@kernel
def fill_slopes(level: Array, rounding: Array, per_step: Array, slope: Array) -> int:
    """Fill in `slope`, and count the steps over which the value does not rise."""
    states, flat = len(level) - len(slope), 0
    level_above, rounding_above = level[states:], rounding[states:]
    for k in range(len(slope)):
        slope[k] = ((level_above[k] - level[k]) + (rounding_above[k] - rounding[k])) * per_step[k]
        flat += not slope[k] > LEAST_SLOPE
    return flat


@kernel
def _upwind(
    y: Array, slope: Array, spending: Array, enjoyed: Array, c: Array, best: Array, scale: Array
) -> None:
    """Choose each node's direction, at the income `y`. A negative `scale` marks staying, which the caller completes.

    A direction is consistent if the drift that its slope gives points that way. Where both are, as at a convex kink,
    the larger Hamiltonian wins. A consistent direction always beats staying, since c = y was among its choices.
    """
    states = len(slope) - len(y)
    slope_above, spending_above, enjoyed_above = slope[states:], spending[states:], enjoyed[states:]
    for k in range(len(y)):
        c_down, c_up, p_down, p_up = spending[k], spending_above[k], slope[k], slope_above[k]
        backward, forward = enjoyed[k] + p_down * (y[k] - c_down), enjoyed_above[k] + p_up * (y[k] - c_up)
        falls = c_down > y[k]
        rises = (c_up < y[k]) & ((forward > backward) | (not falls))
        chosen = c_up if rises else (c_down if falls else y[k])
        hamiltonian = forward if rises else backward
        size = (p_up if rises else p_down) * (abs(chosen) + abs(y[k] - chosen)) + SLACK * abs(hamiltonian)
        c[k], best[k], scale[k] = chosen, hamiltonian, abs(size) if rises | falls else -1.0


@kernel
def _rates(y: Array, c: Array, per_step: Array, down: Array, up: Array) -> None:
    per_step_above = per_step[len(per_step) - len(y) :]
    for k in range(len(y)):
        drift = y[k] - c[k]
        down[k], up[k] = max(-drift, 0.0) * per_step[k], max(drift, 0.0) * per_step_above[k]
