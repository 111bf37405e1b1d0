"""What the author of a model writes: one kind of agent on one mesh. It knows nothing of markets, dates or tasks."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from functools import cached_property
from typing import ClassVar, Generic, NamedTuple, Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray

from bewley.blocks.starts import mass_on
from bewley.numerics.arrays import Array
from bewley.numerics.grids.bounds import through_bounds
from bewley.numerics.grids.mesh import Mesh
from bewley.numerics.grids.values import Value
from bewley.numerics.hjb.problem import Policy, Problem
from bewley.numerics.hjb.utility import Utility
from bewley.specs import Spec
from bewley.specs.distributions import Mass, Point, Uniform
from bewley.specs.utility import AnyUtility, curvature

# Numbers by name: prices, or parameters by their dotted paths in the agent's spec.
Inputs = Mapping[str, float]
# Some inputs at many trial values, each a number or a column of shape (trials, 1).
Trials = Mapping[str, Array | float]
Flags = NDArray[np.bool_]

_Spec = TypeVar("_Spec", bound=Spec, covariant=True)
_Agent = TypeVar("_Agent", covariant=True)


class Passage(NamedTuple):
    """The distribution `before` and `after` a `step` of a path."""

    before: Array
    after: Array
    step: float


class Behaviour(Protocol):
    """What agents do at some prices, and where they are. Arrays have the shape of the mesh."""

    value: Value
    policy: Policy
    mass: Array
    passage: Passage | None

    @property
    def inputs(self) -> Inputs:
        """The prices."""

    @property
    def mesh(self) -> Mesh:
        """The mesh on which the mass lies."""

    @property
    def population(self) -> Array:
        """The mass by node, summed over any ages."""


class Ahead(NamedTuple, Generic[_Agent]):
    """What lies ahead on a path: the `agent` a `step` later, and the agent and its prices once they are at `rest`."""

    agent: _Agent
    step: float
    rest: tuple[_Agent, Inputs]


class Agent(ABC, Generic[_Spec]):
    """A decision problem on a mesh. Only `problem` must be written.

    `spec` has its numbers. A task that moves one builds a new agent from the changed spec, unless the number is among
    its `prices`. An array "by node" has the shape of the `mesh`: one axis for each controlled state, and a last one for
    the exogenous chain. On a path, `ahead` has the agent of the next date; at rest it is None.
    """

    dated: ClassVar[tuple[str, ...]] = ()
    """The parameters that a path gives at its dates, since their change over a step matters too.

    The spec's `bound_fields` are given so in any case.
    """

    has_stairs: ClassVar[bool] = False
    """Whether its outputs jump with prices, whatever the value, as demands do where a node changes occupation."""

    def __init__(self, spec: _Spec, mesh: Mesh, ahead: "Ahead[Agent[_Spec]] | None" = None) -> None:
        self.spec, self.mesh = spec, mesh

    # What every agent has.

    @abstractmethod
    def problem(self, inputs: Inputs) -> Problem:
        """Its HJB equation at those prices, from which come a backward step and the generator."""

    def long_run(self, policy: Policy) -> Array:
        """The stationary distribution that the policy leads to, from the spec's own start: the mass by node."""
        start = start_of(self.spec.start, self.spec, self.mesh)
        return policy.generator.long_run(start, self.spec.discount_rate)

    def output(self, name: str, state: Behaviour) -> Array:
        """One of its outputs, by node. An economy reads the mean. By default they are the states and the controls.

        One that only a built-in market reads starts with an underscore, which leaves the plain name to users' `means`.
        """
        return np.broadcast_to((state.mesh.variables() | state.policy.controls)[name], state.mass.shape)

    # For speed: prices that move without a new agent, and what can be said of them before a solve.

    @property
    def prices(self) -> frozenset[str]:
        """The inputs that it reads from `inputs` alone, and never from its spec. They move without rebuilding it."""
        return frozenset()

    @cached_property
    def z_by_node(self) -> Array:
        return np.full(self.mesh.shape, self.mesh.chain.levels)

    def priced(self, given: Inputs) -> Inputs:
        """All its prices, of which some are `given`."""
        return {**self.spec.typical_prices(), **given}

    def expected(self, name: str, trials: Trials) -> Array | float:
        """A guess at an output's mean, where the agent's own inputs depend on it."""
        return 1.0

    def admits(self, trials: Trials) -> Flags | None:
        """Whether it has a steady state at each trial, of shape (trials,). None if that is not known without solving.

        An economy with one unknown price is bracketed only if all its agents know.
        """
        return None

    # Along a path.

    def reads_future(self, name: str) -> bool:
        """Whether a date's problem depends on that input's future by more than the value."""
        return name in self.dated or name in self.spec.bound_fields

    def steers(self, name: str) -> bool:
        """Whether that input may change its drift or noise at a given value, as an income does."""
        return True

    def holdings(self) -> dict[str, Array]:
        """By node, what a `revaluation` may read beside the states."""
        return {}

    def revalued(self, wealth: Array, before: Spec) -> Array:
        """What news at t = 0 makes of each `wealth` on the first axis, which was held under the spec `before`."""
        return wealth


class Consumer(Agent[_Spec]):
    """An agent who has wealth on its first axis, and consumes. `WealthReport` serves any such."""

    @abstractmethod
    def choices(self, state: Behaviour) -> dict[str, Array]:
        """By node: `consumption`, `income` and `saving`; and any of `labor`, `risky` and `tax`."""


def utility_of(spec: AnyUtility) -> Utility:
    return Utility(curvature(spec), spec.type == "cara")


def start_of(given: Uniform | Point | Mass | None, spec: Spec, mesh: Mesh) -> Array:
    """The distribution on `mesh`, which may be coarser than the spec's own grid. By default, the first node."""
    if given is None:
        start = np.zeros(mesh.shape)
        start[tuple(mesh.ends[:, 0, 0])] = mesh.chain.stationary
        return start
    if not isinstance(given, Mass):
        return mass_on(given, mesh)
    chain = spec.chain()
    axes = {
        name: through_bounds(axis.build("grid"), chain.bounds.get(name)) for name, axis in spec.axes().items()
    }
    source = Mesh(axes, chain)
    return mesh.received(mass_on(given, source), source)
