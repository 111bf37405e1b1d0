"""The moves between waiting nodes, once each chain of instant moves is replaced by a jump to where it ends.

This is the censored Markov chain, or the Schur complement of the instant nodes. A jump that ends where it began is
dropped, and one that ends at a neighbour becomes a step. So a reflecting edge costs no iteration and loses no digits.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from bewley.numerics.arrays import Array, Flags
from bewley.numerics.jit import kernel
from bewley.numerics.markov.chains import Chain
from bewley.numerics.markov.instant_moves import InstantSteps, landings

# The rate at which structured factors lose whoever enters an instant node. It dwarfs all others, and its square is
# finite.
SINK = 1e70


class WaitingMoves(NamedTuple):
    """Arrays by node are flat, and are 0 where the agent `acts`."""

    steps: Array
    """(2 x axes, *shape): the rates down and up each axis in turn. None leads to an instant node."""
    chain: Chain
    """Its jumps to instant nodes do not count, since the other moves have taken their place."""
    acts: Flags
    sunk: Array
    """By node, the rate of those jumps."""
    exits: Array
    sources: np.ndarray
    targets: np.ndarray
    rates: Array
    """Of all other jumps."""
    has_negative_jumps: bool
    """Whether any was given with a negative rate, as correlated noise has."""

    def links(self, births: Array) -> sp.csr_array:
        """The rates between flat nodes, and to the outside, which is last. It leads to any `births`."""
        strides = _strides(self.steps.shape[1:])[1:]
        given = self.chain.rates, self.acts, self.exits, births, self.sources, self.targets, self.rates
        rows = _rows(self.steps.reshape(len(self.steps), -1), strides, *given)
        links = sp.csr_array(rows, shape=(len(self.acts) + 1,) * 2)
        links.sum_duplicates()
        return links

    def switches_often(self, shift: float) -> bool:
        """Whether to solve for the jumps that stay at their node, and not let them lag.

        That pays if there are no others, or if they come sooner than the shift and a unit of time.
        """
        count, fastest = _switches(len(self.chain.levels), self.sources, self.targets, self.rates)
        return count == len(self.rates) > 0 or fastest > max(shift, 1.0)

    @property
    def is_switch(self) -> Flags:
        """Which jumps stay at their node."""
        return np.asarray(self.sources // len(self.chain.levels) == self.targets // len(self.chain.levels))

    def without(self, is_dropped: Flags) -> "WaitingMoves":
        kept = np.flatnonzero(~is_dropped)
        return self._replace(sources=self.sources[kept], targets=self.targets[kept], rates=self.rates[kept])

    def with_switches_in_chain(self) -> "WaitingMoves":
        """The same moves, where the chain has what all nodes have in common of the switches."""
        states, acts = len(self.chain.levels), self.acts.reshape(-1, len(self.chain.levels))
        is_switch = self.is_switch & (self.rates > 0)
        cells = self.sources[is_switch].astype(int) * states + self.targets[is_switch] % states
        table = np.bincount(cells, self.rates[is_switch], acts.size * states).reshape(-1, states, states)
        both_wait = ~(acts[:, :, None] | acts[:, None, :])
        common = np.min(table, axis=0, where=both_wait, initial=table.max()) * both_wait.any(axis=0)
        np.fill_diagonal(common, 0.0)
        rates = self.rates.copy()
        rates[is_switch] *= 1 - common.ravel()[cells % states**2] / table.ravel()[cells]
        chain, sunk = Chain(self.chain.levels, self.chain.rates + common), (acts @ common.T * ~acts).ravel()
        return self._replace(chain=chain, sunk=self.sunk + sunk, rates=rates).without(rates == 0)


def waiting_moves(
    steps: Array,
    chain: Chain,
    jumps: tuple[np.ndarray, np.ndarray, Array],
    exits: Array,
    acts: Flags,
    passage: InstantSteps,
) -> WaitingMoves:
    """Eliminate the instant nodes. It changes the `steps` in place. `exits` may be empty."""
    room, flat = 2 * len(passage.nodes), steps.reshape(len(steps), -1)
    while not len((ends := landings(*passage, acts, room))[0]):
        room *= 4
    found = _redirected(flat, _strides(steps.shape[1:]), chain.rates, acts, exits, *jumps, *ends)
    return WaitingMoves(steps, chain, acts, *found)


@lru_cache(maxsize=8)
def _strides(shape: tuple[int, ...]) -> np.ndarray:
    """The count of flat nodes, and then how far a step along each axis moves among them."""
    return np.array([math.prod(shape[axis:]) for axis in range(len(shape))])


@kernel
def _switches(states: int, sources: np.ndarray, targets: np.ndarray, rates: Array) -> tuple[int, float]:
    """How many jumps stay at their node, and the fastest one's rate."""
    count, fastest, width = 0, 0.0, np.uint32(states)
    for k in range(len(rates)):
        is_near = abs(np.int64(sources[k]) - np.int64(targets[k])) < states
        if is_near and sources[k] // width == targets[k] // width:
            count, fastest = count + 1, max(fastest, rates[k])
    return count, fastest


@kernel
def _entering(steps: Array, strides: np.ndarray, chain: Array, acts: Flags) -> tuple[np.ndarray, Array, int]:
    """The sources and targets, and the rates, of the moves from waiting nodes to instant ones.

    The chain's jumps come first, and are counted. The steps are taken out of `steps`, as are those from instant nodes.
    """
    size, states, count, room = len(acts), len(chain), 0, 0
    for k in range(size):
        room += acts[k]
    room = min(room, size - room) * (states + len(steps))
    pairs, rates = np.empty((2, room), np.int64), np.empty(room)
    for first in range(0, size if room and states > 1 else 0, states):
        for to in range(states):
            for state in range(states if acts[first + to] else 0):
                if chain[state, to] != 0 and not acts[first + state]:
                    pairs[0, count], pairs[1, count], rates[count] = (
                        first + state,
                        first + to,
                        chain[state, to],
                    )
                    count += 1
    jumps = count
    for node in range(size):
        for way in range(len(steps) if acts[node] else 0):
            steps[way, node], source = 0.0, node - (2 * (way % 2) - 1) * strides[1 + way // 2]
            if 0 <= source < size and not acts[source] and steps[way, source] != 0:
                pairs[0, count], pairs[1, count], rates[count] = source, node, steps[way, source]
                steps[way, source], count = 0.0, count + 1
    return pairs, rates[:count], jumps


@kernel
def _redirected(
    steps: Array,
    strides: np.ndarray,
    chain: Array,
    acts: Flags,
    given_exits: Array,
    given_sources: np.ndarray,
    given_targets: np.ndarray,
    given_rates: Array,
    spans: np.ndarray,
    ends: np.ndarray,
    chances: Array,
) -> tuple[Array, Array, np.ndarray, np.ndarray, Array, bool]:
    """The fields of `WaitingMoves` from `sunk` on."""
    size, (pairs, entering, chained) = len(acts), _entering(steps, strides, chain, acts)
    sunk, exits, count, room = np.zeros(size), np.zeros(size), 0, 0
    for k in range(len(given_exits)):
        exits[k] = 0.0 if acts[k] else given_exits[k]
    for k in range(chained):
        sunk[pairs[0, k]] += entering[k]
    lists = (pairs[0], pairs[1], entering, chained), (given_sources, given_targets, given_rates, 0)
    for origins, aims, flows, _ in lists:
        for k in range(len(flows)):
            aim = np.uint32(aims[k])
            room += 0 if acts[np.uint64(origins[k])] else max(spans[aim, 1] - spans[aim, 0], 1)
    is_negative = False
    sources, targets, rates = np.empty(room, np.uint32), np.empty(room, np.uint32), np.empty(room)
    for origins, aims, flows, kept in lists:
        for k in range(len(flows)):
            source, aim = np.uint32(origins[k]), np.uint32(aims[k])
            if flows[k] == 0 or acts[source]:
                continue
            is_negative |= flows[k] < 0
            for at in range(spans[aim, 0], spans[aim, 1] + (not acts[aim])):
                target, rate = (np.uint32(ends[at]), flows[k] * chances[at]) if acts[aim] else (aim, flows[k])
                gap, way = np.int64(target) - np.int64(source), -1
                # The factors keep the chain's jumps, so those must not be counted among the steps too.
                for axis in range(len(strides) - 1 if k >= kept else 0):
                    if abs(gap) == strides[axis + 1] and source // strides[axis] == target // strides[axis]:
                        way = 2 * axis + int(gap > 0)
                if target == size:
                    exits[source] += rate
                elif way >= 0:
                    steps[way, source] += rate
                elif gap or k < kept:
                    sources[np.uint64(count)], targets[np.uint64(count)] = source, target
                    rates[np.uint64(count)], count = rate, count + 1
    return sunk, exits, sources[:count], targets[:count], rates[:count], is_negative


@kernel
def _rows(
    steps: Array,
    strides: np.ndarray,
    chain: Array,
    acts: Flags,
    exits: Array,
    births: Array,
    sources: np.ndarray,
    targets: np.ndarray,
    rates: Array,
) -> tuple[Array, np.ndarray, np.ndarray]:
    """The arrays of a CSR matrix. The first pass counts each row's entries, and the second fills them in backward."""
    size, states = len(acts), len(chain)
    starts, columns, values = np.zeros(size + 2, np.int32), np.empty(0, np.int32), np.empty(0)
    for is_counted in range(2):

        def put(row: int, column: int, rate: float) -> None:
            if rate != 0 and row != column:
                starts[row] += 1 - 2 * is_counted  # noqa: B023
                if is_counted:  # noqa: B023
                    columns[starts[row]], values[starts[row]] = column, rate  # noqa: B023

        for k in range(len(rates)):
            put(sources[k], targets[k], rates[k])
        for k in range(len(births)):
            put(size, k, births[k])
        for first in range(0, size, states):
            for node in range(first, first + states):
                put(node, size, exits[node])
                for way in range(len(steps)):
                    put(node, node + (2 * (way % 2) - 1) * strides[way // 2], steps[way, node])
                for to in range(0 if acts[node] else states):
                    put(node, first + to, 0.0 if acts[first + to] else chain[node - first, to])
        if not is_counted:
            for row in range(size + 1):
                starts[row + 1] += starts[row]
            columns, values = np.empty(starts[-1], np.int32), np.empty(starts[-1])
    return values, columns, starts
