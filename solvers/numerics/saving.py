"""The consumption-saving problem in one asset, upwinded: da/dt = income(a, z) - c."""

from dataclasses import dataclass

import numpy as np

from solvers.numerics.arrays import Array
from solvers.numerics.chains import Chain
from solvers.numerics.compiled import kernel
from solvers.numerics.generators import LineGenerator
from solvers.numerics.hjb import Policy
from solvers.numerics.utility import Utility, demand, felicity
from solvers.numerics.values import Value, integrated

# A flatter value than this is taken as not rising at all.
_LEAST_SLOPE = 1e-290


@dataclass(slots=True)
class SavingProblem:
    rho: float
    utility: Utility
    wealth: Array
    income: Array
    """By wealth node and state: the consumption that keeps wealth where it is. Positive at the first node."""
    chain: Chain

    def first_guess(self) -> Value:
        """The value of running wealth down at the rate rho. Whatever the income, it rises with wealth."""
        middles = (self.wealth[1:] + self.wealth[:-1]) / 2 - self.wealth[0]
        c = self.income[0] + self.rho * middles[:, None]
        return integrated(self.utility.marginal(c), self.wealth, self.utility(c[-1]) / self.rho)

    def best_response(self, value: Value) -> Policy:
        chain, utility = self.chain, self.utility
        arrays, error, is_rising = _upwind(
            value,
            self.wealth,
            self.income,
            chain.rates,
            chain.targets,
            self.rho,
            utility.aversion,
            utility.is_absolute,
        )
        generator = LineGenerator(arrays[1], arrays[2], chain)
        return Policy({"consumption": arrays[0]}, generator, arrays[3], arrays[4], error, is_rising)


@kernel
def linear_income(earnings: Array, interest: float, wealth: Array) -> Array:
    """earnings[z] + interest * a, which NumPy is slow to broadcast over few states."""
    income = np.empty((len(wealth), len(earnings)))
    for j in range(len(earnings)):
        for i in range(len(wealth)):
            income[i, j] = earnings[j] + interest * wealth[i]
    return income


@kernel
def _upwind(
    value: Value,
    wealth: Array,
    income: Array,
    rates: Array,
    targets: np.ndarray,
    rho: float,
    aversion: float,
    is_absolute: bool,
) -> tuple[Array, float, bool]:
    """Consumption, the rates down and up, the residual and its scale, stacked; the error; whether v rises."""
    nodes, states = income.shape
    level, rounding = value[0], value[1]
    edges = np.empty((3, nodes - 1, states))
    slope, spending, enjoyed = edges[0], edges[1], edges[2]
    is_rising = True
    for i in range(nodes - 1):
        per_step = 1 / (wealth[i + 1] - wealth[i])
        for j in range(states):
            slope[i, j] = ((level[i + 1, j] - level[i, j]) + (rounding[i + 1, j] - rounding[i, j])) * per_step
            is_rising &= slope[i, j] > _LEAST_SLOPE
    demand(slope.reshape(-1), _LEAST_SLOPE, aversion, is_absolute, spending.reshape(-1), enjoyed.reshape(-1))

    arrays = np.empty((5, nodes, states))
    error = total = below = 0.0
    for i in range(nodes):
        above = 1 / (wealth[i + 1] - wealth[i]) if i < nodes - 1 else 0.0
        for j in range(states):
            y = income[i, j]
            # A direction is open if its own drift goes that way. Where both are, as at a convex kink, the larger
            # Hamiltonian wins. An open direction always beats staying put, which is one of the choices it weighs.
            best, c, u, marginal, down, up = -np.inf, y, 0.0, 0.0, 0.0, 0.0
            if i > 0 and spending[i - 1, j] > y:
                c, u, marginal = spending[i - 1, j], enjoyed[i - 1, j], slope[i - 1, j]
                best, down = u + marginal * (y - c), (c - y) * below
            if i < nodes - 1 and spending[i, j] < y:
                forward = enjoyed[i, j] + slope[i, j] * (y - spending[i, j])
                if forward > best:
                    c, u, marginal = spending[i, j], enjoyed[i, j], slope[i, j]
                    best, down, up = forward, 0.0, (y - c) * above
            if down == 0 and up == 0:
                u, marginal = felicity(y, aversion, is_absolute)
                best = u
            residual = best - rho * level[i, j]
            scale = abs(marginal) * (abs(c) + abs(y - c)) + 1e-2 * (abs(u) + rho * abs(level[i, j]))
            for k in range(targets[j, 0], targets[j, 1]):
                jump = rates[j, k] * ((level[i, k] - level[i, j]) + (rounding[i, k] - rounding[i, j]))
                residual += jump
                scale += 1e-2 * abs(jump)
            arrays[0, i, j], arrays[1, i, j], arrays[2, i, j] = c, down, up
            arrays[3, i, j], arrays[4, i, j] = residual, scale
            total += residual
            if abs(residual) > error * scale:
                error = abs(residual) / scale
        below = above
    if not np.isfinite(total):
        return arrays, np.inf, False
    return arrays, error, is_rising
