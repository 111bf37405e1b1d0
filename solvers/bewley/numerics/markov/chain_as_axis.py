"""A chain of many states as a second axis: its largest independent factor, beside a chain of the others."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from bewley.numerics.arrays import Array
from bewley.numerics.markov.chains import Chain, product


@dataclass(frozen=True)
class ChainAxis:
    """One `factor` of a product of chains with these `sizes`, as an axis.

    `down` and `up` are its rates to neighbouring states (state, 1), and `jumps` all its others (state, state).
    """

    sizes: tuple[int, ...]
    factor: int
    down: Array
    up: Array
    jumps: Array
    others: Chain

    @cached_property
    def jump_rates(self) -> Array:
        """Each state's total rate of `jumps`, as a column."""
        return np.asarray(self.jumps.sum(axis=1, keepdims=True))

    def split(self, array: Array) -> Array:
        """From (node, state) to (node, this factor's state, the other factors' state)."""
        by_factor = np.moveaxis(array.reshape(len(array), *self.sizes), 1 + self.factor, 1)
        return by_factor.reshape(len(array), len(self.down), -1)

    def merged(self, array: Array) -> Array:
        others = [size for k, size in enumerate(self.sizes) if k != self.factor]
        by_factor = array.reshape(*array.shape[:2], *others)
        return np.moveaxis(by_factor, 1, 1 + self.factor).reshape(len(array), -1)

    def jump_product(self, x: Array, transposed: bool) -> Array:
        """The matrix of `jumps`, or its transpose, times an `split` array."""
        return np.tensordot(x, self.jumps, (1, int(not transposed))).swapaxes(1, 2)


@lru_cache(maxsize=4)
def chain_axis_of(chain: Chain) -> ChainAxis | None:
    """None where the largest factor's rates depend on the others' states."""
    sizes = tuple(map(len, chain.axes))
    factor = int(np.argmax(sizes))
    order = np.moveaxis(np.arange(len(chain.levels)).reshape(sizes), factor, 0).reshape(sizes[factor], -1)
    own, others, whole = (
        Chain(np.ones(len(x)), chain.rates[np.ix_(x, x)]) for x in (order[:, 0], order[0], order.ravel())
    )
    if not np.array_equal(product([own, others]).rates, whole.rates):
        return None
    down, up = np.append(0, own.rates.diagonal(-1)), np.append(own.rates.diagonal(1), 0)
    jumps = np.triu(own.rates, 2) + np.tril(own.rates, -2)
    return ChainAxis(sizes, factor, down[:, None], up[:, None], jumps, others)
