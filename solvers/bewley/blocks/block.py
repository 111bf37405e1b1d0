"""What an economy and the tasks need of an agent. It knows its own states, and nothing of markets or tasks."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np

from bewley.numerics.arrays import Array
from bewley.numerics.grids.mesh import Mesh
from bewley.numerics.grids.values import Value
from bewley.numerics.hjb.solver import Policy, Problem
from bewley.numerics.hjb.utility import Utility
from bewley.runtime.progress import Monitor
from bewley.specs import Spec
from bewley.specs.distributions import Mass, Point, Uniform
from bewley.specs.utility import AnyUtility, curvature

# Named numbers at one date, such as prices.
Inputs = Mapping[str, Any]


class Behaviour(Protocol):
    """What agents do at some inputs, and where they are."""

    value: Value
    policy: Policy
    mass: Array

    @property
    def inputs(self) -> Inputs: ...

    @property
    def mesh(self) -> Mesh:
        """The mesh on which the mass lies."""


class Ahead(NamedTuple):
    """What lies ahead on a path: the agent a `step` later, and the agent and its inputs once they are at `rest`."""

    agent: Any
    step: float
    rest: tuple[Any, Inputs]


class Agent(Protocol):
    """It is built from a spec, a mesh and, along a path, what lies `Ahead`."""

    def problem(self, inputs: Inputs) -> Problem:
        """Its best response to a value function, from which come a backward step and the generator."""

    def long_run(self, policy: Policy) -> Array:
        """Where agents end up under the policy."""


class Supplier(Agent, Protocol):
    """An agent that an economy's equations read."""

    def output(self, name: str, state: Behaviour) -> Array:
        """One of its outputs, by node. The economy sees the mean."""


class Mortal(Protocol):
    """An agent whose life has a known end, so that it is solved backward over age and not for a fixed point."""

    def live(self, inputs: Inputs, monitor: Monitor) -> tuple[Value, Policy, Array]: ...


@runtime_checkable
class Revalues(Protocol):
    """An agent or an economy in which news changes wealth at once."""

    def revalued(self, wealth: Array, mass: Array, before: Any) -> Array:
        """What becomes of each `wealth`, with that `mass`, which was held under the spec `before`."""


def utility_of(spec: AnyUtility) -> Utility:
    return Utility(curvature(spec), spec.type == "cara")


def start_of(given: Uniform | Point | Mass | None, spec: Spec, mesh: Mesh) -> Array:
    """The distribution on `mesh`, which may be coarser than the spec's own grid. By default, the first node."""
    if given is None:
        start = np.zeros(mesh.shape)
        start.reshape(-1, mesh.shape[-1])[0] = mesh.chain.stationary
        return start
    if not isinstance(given, Mass):
        return given.on(mesh)
    source = Mesh({name: axis.build("grid") for name, axis in spec.axes().items()}, spec.chain())
    return mesh.received(given.on(source), source)


def from_start(spec: Spec, mesh: Mesh, policy: Policy) -> Array:
    """The long run from the spec's own start."""
    start = start_of(spec.start, spec, mesh)
    return policy.generator.long_run(start, spec.discount_rate)
