"""Continuous-time Markov chains for exogenous states."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from itertools import accumulate
from operator import mul, truediv

import numpy as np

from bewley.numerics.arrays import Array

# `balanced_rates` corrects its density's mean and variance at most so often, or until they are right to rounding.
_TILTS, _MATCHED = 12, 1e-13
# It gives up if, in standard units, the mean is off by the first figure or the variance by the second factor: the nodes
# then do not cover the density.
_FAR_MEAN, _FAR_VARIANCE = 0.3, 2
# The log of the density is cut off here, so that ratios of masses stay finite.
_LEAST_LOG_DENSITY = -300
# Two variances that differ by less than this share are equal but for rounding.
_ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class Chain:
    """A continuous-time Markov chain on finitely many states, such as those of income.

    Attributes:
        levels: (state,), the exogenous variable's value in each state.
        rates: (state, state), the Poisson rate of moving from the row's state to the column's. The diagonal is zero.
    """

    levels: Array
    rates: Array
    factors: tuple[Array, ...] = ()
    """For a product of independent chains, the levels of each. The last one's state changes fastest along `levels`."""
    regimes: tuple[str, ...] = ()
    """If there are any, they are the last factor. No rates link them, since only an agent's moves do."""
    bounds: Mapping[str, Array] = field(default_factory=dict)
    """For each controlled state whose bounds differ between regimes: (min and max, regime)."""

    @property
    def axes(self) -> tuple[Array, ...]:
        """The levels of each independent factor."""
        return self.factors or (self.levels,)

    @cached_property
    def generator(self) -> Array:
        """The intensity matrix: the rates, with minus each row's sum on the diagonal."""
        generator: Array = self.rates - np.diag(self.rates.sum(axis=1))
        return generator

    @cached_property
    def fastest(self) -> float:
        """The largest rate of leaving a state."""
        return float(self.rates.sum(axis=1).max())

    @cached_property
    def classes(self) -> list[tuple[int, ...]]:
        """The recurrent classes: sets of states that are never left. One class means one stationary distribution."""
        if all(self.rates.diagonal(1).tolist() + self.rates.diagonal(-1).tolist()):
            return [tuple(range(len(self.levels)))]
        reaches = (self.rates > 0) | np.eye(len(self.levels), dtype=bool)
        for _ in range(len(self.levels).bit_length()):
            reaches = reaches @ reaches.astype(float) > 0
        recurrent = (reaches <= reaches.T).all(axis=1)
        return sorted({tuple(np.flatnonzero(row).tolist()) for row in reaches[recurrent]})

    @cached_property
    def stationary(self) -> Array:
        """The p with p' generator = 0 on the first class, by GTH elimination."""
        up, down = self.rates.diagonal(1).tolist(), self.rates.diagonal(-1).tolist()
        if all(up + down) and np.count_nonzero(self.rates) == 2 * len(up):
            # Where only neighbours are linked, the flows between each two balance.
            balanced = list(accumulate(map(truediv, up, down), mul, initial=1.0))
            return np.asarray(np.array(balanced) / sum(balanced))
        members = list(self.classes[0])
        rates = self.rates.take(members, 0).take(members, 1)
        for k in range(len(members) - 1, 0, -1):
            rates[:k, k] /= rates[k, :k].sum()
            rates[:k, :k] += rates[:k, k, None] * rates[k, :k]
        weights = np.ones(len(members))
        for k in range(1, len(members)):
            weights[k] = weights[:k] @ rates[:k, k]
        mass = np.zeros(len(self.levels))
        mass[members] = weights / weights.sum()
        return mass

    @cached_property
    def mean(self) -> float:
        return float(self.stationary @ self.levels)

    @cached_property
    def reversion(self) -> float:
        """The rate at which the level's autocorrelation starts to fall."""
        deviations = self.levels - self.mean
        variance = float(self.stationary @ deviations**2) or np.inf
        return -float(self.stationary @ (deviations * (self.generator @ deviations))) / variance


def product(chains: list[Chain]) -> Chain:
    """Independent chains whose levels multiply."""
    levels, rates = np.ones(1), np.zeros((1, 1))
    for chain in chains:
        rates = np.kron(rates, np.eye(len(chain.levels))) + np.kron(np.eye(len(levels)), chain.rates)
        levels = np.outer(levels, chain.levels).ravel()
    return Chain(levels, rates, tuple(chain.levels for chain in chains))


def with_regimes(chain: Chain, regimes: tuple[str, ...], bounds: Mapping[str, Array]) -> Chain:
    """The `chain` once in each regime. Its `stationary` distribution is that in the first."""
    count = len(regimes)
    factors = (*chain.axes, np.arange(float(count)))
    rates = np.kron(chain.rates, np.eye(count)).astype(float)
    return Chain(chain.levels.repeat(count), rates, factors, regimes, bounds)


def off_diagonal(matrix: Array) -> Array:
    rest = matrix.copy()
    np.fill_diagonal(rest, 0)
    return rest


def diffusion_rates(
    nodes: Array, drift: Array, volatility: Array, *, central: bool = False
) -> tuple[Array, Array]:
    """The rates of moving down and up one node, for dx = drift dt + volatility dW reflected at both ends.

    Upwinding is first order, and drops the move off the axis. Central differences are second order: they match
    the variance too, wherever that leaves both rates non-negative, and mirror the move off the axis.
    """
    steps = np.diff(nodes)
    below, above = np.r_[steps[0], steps], np.r_[steps, steps[-1]]
    down, up = np.maximum(-drift, 0) / below, np.maximum(drift, 0) / above
    variance = volatility**2
    if central:
        variance = np.maximum(variance - down * below**2 - up * above**2, 0)
        # Where the drift back carries the whole variance, as in Rouwenhorst's chain, there is no move to mirror.
        carried = np.array([drift[0], -drift[-1]]) * steps[[0, -1]]
        is_carried = carried >= (1 - _ROUNDING) * volatility[[0, -1]] ** 2
        variance[[0, -1]] = 2 * volatility[[0, -1]] ** 2 * ~is_carried
    down, up = down + variance / (below * (below + above)), up + variance / (above * (below + above))
    down[0] = up[-1] = 0
    return down, up


def balanced_rates(nodes: Array, mean: float, reversion: float, deviation: float) -> tuple[Array, Array]:
    """Like `diffusion_rates`, for an Ornstein-Uhlenbeck process. The chain has its exact drift and its normal density.

    Sums over even nodes integrate that density to many digits, so 15 states do the work of 100 central ones.
    """
    x, widths = (nodes - mean) / deviation, np.gradient(nodes)
    centre, variance = 0.0, 1.0
    # On few nodes the density is tilted until it has the true mean and variance.
    for _ in range(_TILTS):
        mass = widths * np.exp(np.maximum(-((x - centre) ** 2) / (2 * variance), _LEAST_LOG_DENSITY))
        mass /= mass.sum()
        found = float(mass @ x)
        spread = float(mass @ (x - found) ** 2)
        is_covered = abs(found) < _FAR_MEAN and 1 / _FAR_VARIANCE < spread < _FAR_VARIANCE
        if not is_covered or abs(found) + abs(spread - 1) < _MATCHED:
            break
        centre, variance = centre - found, variance / spread
    pulls = reversion * mass * (found - x)
    # The flow across each cell is summed from the nearer end of the axis, so that no digits cancel.
    flows = np.where(x[:-1] < found, pulls.cumsum()[:-1], -pulls[::-1].cumsum()[-2::-1]) / np.diff(x)
    return np.append(0, flows / mass[1:]), np.append(flows / mass[:-1], 0)


def diffusion_chain(levels: Array, down: Array, up: Array) -> Chain:
    return Chain(levels, np.diag(down[1:], -1) + np.diag(up[:-1], 1))
