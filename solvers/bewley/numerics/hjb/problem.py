"""The interface between an agent and the solvers of its HJB equation: `Problem`, and the `Policy` that it returns."""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Protocol

from bewley.numerics.arrays import Array, Flags
from bewley.numerics.grids.absorbing_edges import Edge
from bewley.numerics.grids.mesh import Mesh
from bewley.numerics.grids.values import Value, carried
from bewley.numerics.hjb.residuals import add_time_derivative, spread_of
from bewley.numerics.markov.generators import Factors, Generator
from bewley.runtime.progress import Monitor

# A solve's slack is a share of the largest values. Where nodes' scales differ by more than this factor, it would swamp
# the smallest, so the solve is exact.
_WIDEST = 1e12


class HjbOperator(Protocol):
    """The HJB equation's derivative in the value, plus rho: what policy iteration needs of a `Generator`."""

    def factorise(self, shift: float, slack: float = 0.0) -> Factors: ...

    def fastest_rate(self) -> float: ...


@dataclass(slots=True)
class Policy:
    """The best response to a value function v, and how far v is from solving the HJB equation.

    Arrays have the mesh's shape. `controls` has each choice by name, and `generator` is the motion G that they cause.
    """

    controls: dict[str, Array]
    generator: Generator
    residual: Array
    """reward + G v - rho v."""
    scale: Array
    """The size of the flows that the residual is the balance of, node by node."""
    error: float
    """The largest residual in proportion to its scale. It is free of units."""
    is_sound: bool
    """False where the value is unfit to be a solution, as when it falls with wealth."""
    scheme: HjbOperator | None = None
    """The HJB equation's own generator, if its scheme differs from the one that moves the distribution."""
    closed_edges: Sequence[Edge] = ()
    """The absorbing edges to which `generator` does not take the last step."""
    with_closed_edges: Callable[[list[Edge]], Generator] | None = None
    """The same generator with that step closed only for the given edges."""
    alive: Generator | None = None
    """That of survivors, where `generator` has deaths and births."""

    @property
    def waiting(self) -> Flags | bool:
        """By node, whether agents spend any time there."""
        return True

    @property
    def drifting(self) -> Generator:
        """The `generator` without any moves."""
        return self.generator

    def factorise(self, shift: float, slack: float = 0.0) -> Factors:
        """The factors for a step of policy iteration."""
        is_loose = slack and spread_of(self.scale) < _WIDEST
        return (self.scheme or self.generator).factorise(shift, slack if is_loose else 0.0)


class Problem(Protocol):
    """A control problem at given prices, discretised on a mesh: rho v = max over the controls of (reward + G v).

    An implementation sets `rho` and `mesh`, and writes `first_guess` and `best_response`. The other methods have
    defaults. A `Value` has the shape (2, *mesh.shape). The scheme must be monotone, which it is if no rate of G is
    negative: it then converges to the viscosity solution (Barles and Souganidis, 1991).
    """

    rho: float
    mesh: Mesh
    consumption_floor: float = 0.0
    """The consumption floor of those with neither wealth nor income, or 0 if there are none."""
    has_memory: bool = False
    """Whether the value alone does not give the policy of a step in time, as where a threshold lies between nodes."""
    has_controls: bool = True
    """Whether anything is chosen while the agent waits."""

    def first_guess(self) -> Value:
        """A value whose best response is sound, to start from."""

    def best_response(self, value: Value) -> Policy:
        """The policy that maximises the upwind Hamiltonian at each node, given that value."""

    def improvement(self, value: Value) -> Policy:
        """The part of the best response that the HJB equation's own iterations need."""
        return self.best_response(value)

    def improvement_before(self, value: Value, later: Value, step: float) -> Policy:
        """The `improvement` at a date that is a `step` before the value `later`. Its residual has that change in it."""
        policy = self.improvement(value)
        policy.error = add_time_derivative(value, later, step, policy.residual, policy.scale)
        return policy

    def response_near(self, value: Value, solved: Policy) -> Policy:
        """The best response where the value, or the problem, is a tiny step from that of a `solved` policy."""
        return self.best_response(value)

    def completed(self, value: Value, improvement: Policy) -> Policy:
        """The whole best response, from its `improvement`. It is called once, at the solution."""
        return improvement

    def adopt(self, value: Value, source: Mesh) -> Value:
        """A value function on another mesh, as a first guess on this one."""
        return carried(value, source, self.mesh)

    def inherited(self, later: Value) -> Value:
        """The next date's value, in this date's units."""
        return later

    def coarsened(self) -> "Problem | None":
        """The same problem on fewer nodes, unless it is small."""
        return None

    def margin(self, floor: float = -math.inf) -> float:
        """The least that an agent at the borrowing limit can consume and stay there. It is then raised to `floor`."""
        return math.inf


class Equilibrium(Problem):
    """A problem whose value has further rows, which the agent takes as given and its policy decides: its claims.

    Policy iteration does not solve it, so `solve_hjb` and `implicit_step` hand it to these two methods.
    """

    @abstractmethod
    def at_rest(self, start: Value | None, monitor: Monitor) -> tuple[Value, Policy]: ...

    @abstractmethod
    def step_back(
        self, later: Value, step: float, starts: Iterable[Value], tolerance: float, max_iterations: int
    ) -> tuple[Value, Policy] | None: ...
