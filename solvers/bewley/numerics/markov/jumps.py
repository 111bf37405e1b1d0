"""The generator of an agent who also jumps, acts at once, exits and enters."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from bewley.errors import SolveError
from bewley.numerics.arrays import Array, Flags
from bewley.numerics.jit import kernel
from bewley.numerics.markov.entry_exit import NEVER
from bewley.numerics.markov.generators import Factors, Generator
from bewley.numerics.markov.instant_moves import (
    NO_PASSAGE,
    InstantSteps,
    land,
    pass_on,
    passage_of,
    settle,
    sorted_steps,
)
from bewley.numerics.markov.jump_factors import NOTHING, Local, jump_factors, stationary_by_class
from bewley.numerics.markov.recurrent_classes import reached, recurrent_classes
from bewley.numerics.markov.waiting_moves import SINK, WaitingMoves, waiting_moves


class Jumps(NamedTuple):
    """Moves between flat nodes, in any order. Repeats add up, and a source may be its own target."""

    sources: np.ndarray
    targets: np.ndarray
    rates: Array
    """From an instant node, probabilities. A rate may be 0 or, for correlated noise, negative."""


def _flat(array: Array | None) -> Array:
    return NOTHING if array is None else array.ravel()


def closed_round(jumps: Jumps, exits: Array | None, is_instant: Flags | None) -> Flags | None:
    """The instant nodes from which no chain of instant moves leads to a waiting node or an exit, if there are any."""
    if is_instant is None:
        return None
    nodes, others, _, has_cycle = sorted_steps(*jumps, _flat(exits), is_instant.ravel())
    if not has_cycle:
        return None
    is_closed = np.append(is_instant, False)
    backward = sp.csr_array((np.ones(len(nodes)), (others, nodes)), shape=(len(is_closed),) * 2)
    is_closed[reached(backward, np.flatnonzero(~is_closed))] = False
    return is_closed[:-1].reshape(is_instant.shape) if is_closed.any() else None


@dataclass
class JumpGenerator:
    """A `Generator` with jumps between any nodes, instant moves, exit and entry. Arrays have the mesh's shape.

    At an instant node the agent acts at once, so its row of the matrix is I - P, where P holds the probabilities of its
    jumps. Mass lives only at the other, waiting nodes. There must be no `closed_round`.

    Attributes:
        local: the steps to neighbours and the chain, which count only at waiting nodes. Its `away` enters the factors
            alone.
        exits: the rate of leaving for good. At an instant node it is a probability, which with its jumps' sums to 1.
            For a claim it may be negative.
        births: where entrants start. It sums to 1, and may lie on instant nodes.
        entry: the flow of entrants. If it is None and there are births, each leaver is replaced at once.
    """

    local: Generator
    jumps: Jumps
    exits: Array | None = None
    is_instant: Flags | None = None
    births: Array | None = None
    entry: float | None = None

    def __post_init__(self) -> None:
        assert isinstance(self.local, Local)
        self._local, self._shape = self.local, self.local.moves(0)[0].shape
        self._acts = (np.zeros(self._shape, bool) if self.is_instant is None else self.is_instant).ravel()
        self._exits = _flat(self.exits)
        self._passage: InstantSteps = NO_PASSAGE
        if self.is_instant is not None:
            self._passage = passage_of(*self.jumps, self._exits, self._acts)

    @cached_property
    def _reborn(self) -> Array:
        """How often a leaver's replacement passes or ends at each flat node. One who exits at once is replaced too."""
        if self.births is None or self.entry is not None:
            return NOTHING
        flows = pass_on(*self._passage, self.births.ravel(), 0.0)[:-1]
        if not (staying := flows.sum(where=~self._acts)):
            raise SolveError.at(
                "entry", "every entrant exits at once, and so would each replacement.", "no_solution"
            )
        return np.asarray(flows / staying)

    @cached_property
    def _replacements(self) -> Array:
        """Where they come to wait."""
        return self._reborn * ~self._acts if len(self._reborn) else NOTHING

    @cached_property
    def _moves(self) -> WaitingMoves:
        steps = np.array([way for axis in range(len(self._shape) - 1) for way in self.local.moves(axis)])
        return waiting_moves(steps, self._local.chain, self.jumps, self._exits, self._acts, self._passage)

    @property
    def source(self) -> Array | None:
        """The flow of entrants to each node, unless they replace leavers."""
        return None if self.births is None or self.entry is None else self.entry * self.births

    def factorise(self, shift: float, slack: float = 0.0) -> Factors:
        """At instant nodes, `solve` reads the right side as gains. `solve_transposed` passes it on, and gives 0."""
        away = np.zeros(1) if self._local.away is None else np.full(self._shape, self._local.away).ravel()
        factors = jump_factors(self._local, self._moves, float(shift), away, self._replacements, slack)
        return _PassingFactors(self, factors) if len(self._passage.nodes) else factors

    def _landed(self, function: Array, gains: Array) -> Array:
        """It is flat, and ends with the worth of an exit."""
        return land(*self._passage, self._acts, function, gains, self._reborn)

    def landed(self, function: Array, gains: Array | float = 0.0) -> Array:
        """The `function`, but at instant nodes the `gains` of each passage plus its expectation where they end."""
        if not isinstance(gains, np.ndarray) or gains.shape != self._shape:
            gains = np.full(self._shape, gains, float) if np.any(gains) else NOTHING
        return self._landed(function.ravel(), gains.ravel())[:-1].reshape(self._shape)

    def settled(self, mass: Array) -> Array:
        """The `mass` once all who are at instant nodes have passed on."""
        return self._settled(mass, 0.0)

    def _settled(self, mass: Array, leavers: float) -> Array:
        return settle(*self._passage, self._acts, mass.ravel(), leavers, self._reborn).reshape(self._shape)

    def _change(self, landed: Array) -> Array:
        change = self.local.expected_change(landed[:-1].reshape(self._shape))
        _add_jump_changes(change.reshape(-1), *self.jumps, self._exits, self._acts, landed)
        return change

    def expected_change(self, function: Array) -> Array:
        return self.landed(self._change(self._landed(function.ravel(), NOTHING)))

    def rate_of(self, counts: Array) -> Array:
        """At each waiting node, the rate of collecting `counts`, which each passage of an instant node yields."""
        return self._change(self._landed(NOTHING, counts.ravel()))

    def inflow(self, mass: Array) -> Array:
        """The adjoint of `expected_change`, plus the settled `source`."""
        mass = self.settled(mass)
        net = self.local.inflow(mass)
        leavers = _add_jump_flows(net.reshape(-1), *self.jumps, self._exits, mass.reshape(-1))
        return self._settled(net if (source := self.source) is None else net + source, leavers)

    def moves(self, axis: int) -> tuple[Array, Array]:
        (down, up), waits = self.local.moves(axis), ~self._acts.reshape(self._shape)
        return down * waits, up * waits

    def rebuilt(self, moves: Array, away: Array) -> "JumpGenerator":
        return replace(self, local=self.local.rebuilt(moves, away))

    def reach(self, mass: Array) -> tuple[Generator, int]:
        return self, len(mass)

    @cached_property
    def _links(self) -> sp.csr_array:
        return self._moves.links(self._replacements)

    def fastest_rate(self) -> float:
        return float(self._links.sum(axis=1)[:-1].max())

    def to_sparse(self) -> sp.csr_array:
        """Instant nodes have no entries. Unless leavers are replaced, a row sums to minus its exits."""
        links = self._links
        renewing = links[:-1, -1:] @ links[-1:, :-1]
        return sp.csr_array(links[:-1, :-1] + renewing - sp.diags_array(links.sum(axis=1)[:-1]))

    @cached_property
    def _labels(self) -> np.ndarray:
        """The recurrent classes of the flat nodes, and last of the outside."""
        labels = recurrent_classes(self._links, (len(self._acts) + 1,), merges=False)
        labels[:-1][self._acts] = -1
        return labels

    @cached_property
    def classes(self) -> np.ndarray:
        """With `entry`, the one class is where entrants can get to."""
        labels = self._labels[:-1].copy()
        if self.births is not None and self.entry is not None:
            labels = np.where(self._is_reached(self.settled(self.births))[:-1], 0, -1)
        labels[labels >= 0] = np.unique(labels[labels >= 0], return_inverse=True)[1]
        return labels.reshape(self._shape)

    def _is_reached(self, start: Array) -> Flags:
        is_reached = np.zeros(len(self._acts) + 1, bool)
        is_reached[reached(self._links, np.flatnonzero(start))] = True
        return is_reached

    def long_run(self, start: Array, rho: float) -> Array:
        """With `entry`, the mass that it sustains. Otherwise it sums to 1. Any `births` replace `start`."""
        start = self.settled(start if self.births is None else self.births)
        if self.births is not None and (self._moves.exits + self._acts).min() > 0:
            return self._stays(start, np.zeros(1), rho)
        # The outside's class is that of those who exit. The others are traps.
        labels = self._labels[:-1]
        is_trap = (labels >= 0) & (labels != self._labels[-1])
        is_end = is_trap
        if is_trap.any() and (self._moves.exits.any() or np.ptp(labels[is_trap])):
            is_end = is_trap & self._is_reached(start)[:-1]
        if not is_end.any():
            if self.births is None:
                raise SolveError("no_solution", "every agent exits in the end, and none enters.")
            return self._stays(start, rho * is_trap, rho)
        if self.entry is not None:
            message = (
                "some entrants never leave, so their mass grows without bound. Give everyone a way to exit."
            )
            raise SolveError.at("entry", message, "no_solution")
        mass, ends = (
            stationary_by_class(self._local, self._moves, np.where(is_end, labels, -1), rho),
            labels[is_end],
        )
        if np.ptp(ends):
            # Each class is weighted by the mass that it catches. Replacements start afresh, and so in proportion.
            catching = jump_factors(self._local, self._moves, NEVER * rho, SINK * is_trap)
            caught = np.bincount(ends, catching.solve_transposed(start).ravel()[is_end])
            mass[is_end] *= caught[ends] / np.bincount(ends, mass[is_end])[ends]
        return np.reshape(mass / mass.sum(), self._shape)

    def _stays(self, entrants: Array, lost: Array, rho: float) -> Array:
        """The stationary mass is in proportion to the time that entrants spend at each node.

        Agents are `lost` in the traps, where none go, so that the matrix is regular.
        """
        factors = jump_factors(self._local, self._moves, NEVER * rho, lost)
        stays = factors.solve_transposed(entrants) * ~self._acts.reshape(self._shape)
        return stays * (1 / stays.sum() if self.entry is None else self.entry)


@dataclass
class _PassingFactors:
    """The instant nodes are eliminated before a solve on the waiting ones, and filled in after it."""

    generator: JumpGenerator
    waiting: Factors

    def solve(self, right: Array) -> Array:
        return self.generator.landed(self.waiting.solve(right + self.generator.rate_of(right)), right)

    def solve_transposed(self, right: Array) -> Array:
        mass = self.waiting.solve_transposed(self.generator.settled(right))
        assert self.generator.is_instant is not None
        mass[self.generator.is_instant] = 0.0
        return mass


@kernel
def _add_jump_changes(
    change: Array,
    sources: np.ndarray,
    targets: np.ndarray,
    rates: Array,
    exits: Array,
    acts: Flags,
    landed: Array,
) -> None:
    """It leaves 0 at instant nodes."""
    for k in range(len(rates)):
        source = np.uint64(sources[k])
        change[source] += rates[k] * (landed[np.uint64(targets[k])] - landed[source])
    outside = landed[-1]
    for k in range(len(exits)):
        change[k] += exits[k] * (outside - landed[k])
    for k in range(len(acts)):
        change[k] = 0.0 if acts[k] else change[k]


@kernel
def _add_jump_flows(
    net: Array, sources: np.ndarray, targets: np.ndarray, rates: Array, exits: Array, mass: Array
) -> float:
    """Returns the flow of exits."""
    leavers = 0.0
    for k in range(len(rates)):
        flow = rates[k] * mass[np.uint64(sources[k])]
        net[np.uint64(sources[k])] -= flow
        net[np.uint64(targets[k])] += flow
    for k in range(len(exits)):
        net[k] -= exits[k] * mass[k]
        leavers += exits[k] * mass[k]
    return leavers
