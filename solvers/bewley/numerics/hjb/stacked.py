"""Several problems on one mesh, such as those of all ages at one date, solved as one.

A step on a few hundred nodes is mostly Python. So the copies become further states of the exogenous chain, which no
rate links, and one search finds the policies of all. For the linear solves they are laid end to end along the first
axis instead, where their blocks stay as small as those of one copy.
"""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from bewley.numerics.arrays import Array, Indices, Numeric
from bewley.numerics.grids.mesh import Mesh
from bewley.numerics.grids.values import Value, difference, shifted
from bewley.numerics.hjb.moves_policy import LazyScheme, MovesPolicy
from bewley.numerics.hjb.problem import Policy, Problem
from bewley.numerics.markov.chains import Chain
from bewley.numerics.markov.generators import Factors
from bewley.numerics.markov.jumps import JumpGenerator, Jumps
from bewley.numerics.markov.one_axis import OneAxisGenerator

# The chain's rates are a dense matrix, which beyond so many states costs more than stacking saves. Beyond so many
# nodes, Python's share of a step is small already.
_MOST_STATES, _MOST_NODES = 128, 20_000


def most_copies(mesh: Mesh) -> int:
    """How many are worth stacking. On several axes even one has enough nodes."""
    if len(mesh.axes) > 1:
        return 1
    return max(min(_MOST_STATES // mesh.shape[-1], _MOST_NODES // mesh.first_by_node.size), 1)


class _Copies(Chain):
    @cached_property
    def stationary(self) -> Array:
        """No copy is the first, so there is none to work out."""
        return np.full(len(self.levels), 1 / len(self.levels))


@lru_cache(maxsize=32)
def stack_of(mesh: Mesh, count: int) -> "Stack":
    return Stack(mesh, count)


class Stack:
    """So many copies of the `single` mesh. An array "by copy" is (copy, *single.shape), after any leading axes.

    Attributes:
        mesh: that of all copies, whose chain has the states of each in turn.
    """

    def __init__(self, single: Mesh, count: int) -> None:
        self.single, self.count, self.mesh, chain = single, count, single, single.chain
        if count > 1:
            rates = np.kron(np.eye(count), chain.rates).astype(float)
            copies = _Copies(np.tile(chain.levels, count), rates, (), chain.regimes, chain.bounds)
            self.mesh = Mesh(single.axes, copies)

    def joined(self, by_copy: Array) -> Array:
        """On the `mesh`."""
        if self.count == 1:
            return by_copy.reshape(*by_copy.shape[: -1 - len(self.single.shape)], *self.mesh.shape)
        return np.ascontiguousarray(by_copy.swapaxes(-3, -2)).reshape(*by_copy.shape[:-3], *self.mesh.shape)

    def split(self, array: Array) -> Array:
        """By copy. It is a view."""
        if self.count == 1:
            return array.reshape(*array.shape[: -len(self.mesh.shape)], 1, *self.mesh.shape)
        return array.reshape(*array.shape[:-1], self.count, -1).swapaxes(-3, -2)

    def by_state(self, numbers: Array) -> Numeric:
        """One number for each copy, shaped to broadcast over the `mesh`."""
        return float(numbers[0]) if self.count == 1 else numbers.repeat(self.single.shape[-1])[None]

    @cached_property
    def _places(self) -> Indices:
        """Where each flat node of the `mesh` lies once the copies are end to end."""
        places = np.arange(self.mesh.first_by_node.size)
        return places.reshape(self.count, *self.single.shape).swapaxes(0, 1).ravel()

    def _in_line(self, array: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(self.split(array)).reshape(-1, self.single.shape[-1])

    def factors(self, generator: JumpGenerator, shifts: Array, slack: float = 0.0) -> Factors:
        """Those of a `generator` on the `mesh`, with a shift for each copy. They solve for arrays by copy."""
        least = float(shifts.min())
        local, (sources, targets, rates) = generator.local, generator.jumps
        if not isinstance(local, OneAxisGenerator):
            return _Reshaped(generator.factorise(least, slack), self.mesh.shape)
        if self.count == 1:
            return _line_factors(
                replace(local), generator.jumps, generator.exits, generator.is_instant, least, slack
            )
        away = (shifts - least).repeat(self.single.first_by_node.size).reshape(-1, self.single.shape[-1])
        if local.away is not None:
            away += self._in_line(np.full(self.mesh.shape, local.away))
        line = OneAxisGenerator(self._in_line(local.down), self._in_line(local.up), self.single.chain, away)
        exits, acts = (x if x is None else self._in_line(x) for x in (generator.exits, generator.is_instant))
        return _line_factors(
            line, Jumps(self._places[sources], self._places[targets], rates), exits, acts, least, slack
        )


def repeated(generator: JumpGenerator, count: int, shift: float) -> Factors:
    """The factors of so many copies of a `generator` on one axis, which solve for as many right sides at once."""
    local, (sources, targets, rates) = generator.local, generator.jumps
    assert isinstance(local, OneAxisGenerator)
    starts, copies = local.down.size * np.arange(count)[:, None], (count, 1)
    jumps = Jumps((starts + sources).ravel(), (starts + targets).ravel(), np.tile(rates, count))
    line = OneAxisGenerator(np.tile(local.down, copies), np.tile(local.up, copies), local.chain)
    exits, acts = (x if x is None else np.tile(x, copies) for x in (generator.exits, generator.is_instant))
    return _line_factors(line, jumps, exits, acts, shift, 0.0)


def _line_factors(
    line: OneAxisGenerator,
    jumps: Jumps,
    exits: np.ndarray | None,
    acts: np.ndarray | None,
    shift: float,
    slack: float,
) -> Factors:
    if acts is not None or len(jumps.rates):
        return _Reshaped(JumpGenerator(line, jumps, exits, acts).factorise(shift, slack), line.down.shape)
    if exits is not None:
        line.away = exits if line.away is None else line.away + exits
    return _Reshaped(line.factorise(shift, slack), line.down.shape)


class _Reshaped(NamedTuple):
    factors: Factors
    shape: tuple[int, ...]

    def solve(self, right: Array) -> Array:
        return self.factors.solve(np.ascontiguousarray(right).reshape(self.shape)).reshape(right.shape)

    def solve_transposed(self, right: Array) -> Array:
        flat = np.ascontiguousarray(right).reshape(self.shape)
        return self.factors.solve_transposed(flat).reshape(right.shape)


class StackedProblem(Problem):
    """A `problem` with moves on the mesh of a `stack`, for `implicit_step`. Each copy takes one of the `steps`.

    The step that is passed to `implicit_step` must be the shortest.
    """

    def __init__(self, problem: Problem, stack: Stack, steps: Array) -> None:
        self.rho, self.mesh, self.has_controls = problem.rho, problem.mesh, problem.has_controls
        self._problem, self._stack, self._slower = problem, stack, 1 / steps - 1 / steps.min()
        self._shares = stack.by_state(steps.min() / steps)

    def first_guess(self) -> Value:
        return self._problem.first_guess()

    def best_response(self, value: Value) -> Policy:
        return self._problem.best_response(value)

    def improvement_before(self, value: Value, later: Value, step: float) -> Policy:
        nearer = shifted(value, self._shares * difference(later, value))
        policy = self._problem.improvement_before(value, nearer, step)
        if not isinstance(policy.scheme, LazyScheme):
            return policy
        return replace(policy, scheme=_StackedScheme(self._stack, policy.scheme, self._slower))

    def completed(self, value: Value, improvement: Policy) -> Policy:
        assert isinstance(improvement, MovesPolicy)
        return self._problem.completed(value, improvement)


@dataclass
class _StackedScheme:
    stack: Stack
    scheme: LazyScheme
    added: Array
    """To each copy's shift."""

    def factorise(self, shift: float, slack: float = 0.0) -> Factors:
        return _JoinedFactors(
            self.stack, self.stack.factors(self.scheme.generator, shift + self.added, slack)
        )

    def fastest_rate(self) -> float:
        return self.scheme.fastest_rate()


class _JoinedFactors(NamedTuple):
    stack: Stack
    factors: Factors

    def solve(self, right: Array) -> Array:
        return self.stack.joined(self.factors.solve(self.stack.split(right)))

    def solve_transposed(self, right: Array) -> Array:
        return self.stack.joined(self.factors.solve_transposed(self.stack.split(right)))
