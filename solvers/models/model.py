"""What the tasks need from an economy."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from solvers.errors import SolveError
from solvers.models.market import Market
from solvers.numerics.arrays import Array
from solvers.numerics.grids.axes import cell_widths, occupied
from solvers.numerics.grids.mesh import Mesh
from solvers.numerics.grids.values import Value, carried
from solvers.numerics.hjb.solver import Policy, Problem
from solvers.numerics.hjb.utility import Utility
from solvers.numerics.markov.forward import imbalance
from solvers.progress import Monitor
from solvers.result import Tree
from solvers.specs import Spec
from solvers.specs.grid import Crowd
from solvers.specs.processes import Diffusive
from solvers.specs.utility import Cara, Crra

Warnings = list[dict[str, str]]

# More mass than this on an end of an axis changes the answer.
BINDING = 1e-6
MOST_TRACKED = 20
# By the number of axes: nodes may crowd around a distribution that covers less than this share of the cells.
_NARROW = {1: 1 / 8, 2: 1 / 4}


def utility_of(spec: Crra | Cara) -> Utility:
    if isinstance(spec, Cara):
        return Utility(spec.theta, is_absolute=True)
    # Any closer to 1, the constant 1/(1 - gamma) in utility would drown its slope.
    return Utility(1.0 if abs(spec.gamma - 1) < 1e-6 else spec.gamma)


class Unresolved(NamedTuple):
    factor: float
    """How many times as many cells it needs."""
    message: str


@dataclass(slots=True)
class State:
    """An economy at one date, or at rest."""

    model: "Model"
    price: float
    """The unknown of the model's market, if it has one."""
    value: Value
    policy: Policy
    mass: Array


class Model(ABC):
    """An economy on a mesh."""

    # Why a statistic can be undefined, by its name.
    undefined: ClassVar[dict[str, str]] = {}

    # Whether a date's distribution fixes that date's price. If not, the price only steers the next date's.
    has_spot_price: ClassVar[bool] = True

    # The series by which a path's time steps are judged.
    main_series: ClassVar[tuple[str, ...]] = ("r", "consumption")
    # The fields that are preferences: if they change, welfare cannot be compared.
    tastes: ClassVar[tuple[str, ...]] = ("rho", "beta", "utility")

    # False where policies or factor demands jump.
    is_smooth: ClassVar[bool] = True
    # False where there is no stationary distribution, and a state's mass only says where agents start.
    has_distribution: ClassVar[bool] = True
    # The statistics that are short lists of points, each of which gets an error estimate.
    tracked: tuple[str, ...] = ()

    # A figure of order 1, beside the price, on which agents' budgets depend and which their choices must bear out.
    belief: float | None = None

    def __init__(self, spec: Any, mesh: Mesh) -> None:
        self.spec = spec
        self.mesh = mesh

    @classmethod
    def spans(cls, spec: Any) -> dict[str, tuple[float, float]]:
        """For each axis, the least length that an automatic grid may have, and the length to try first."""
        raise NotImplementedError

    @abstractmethod
    def problem(self, price: float) -> Problem:
        """What agents solve at this value of the market's unknown."""

    @abstractmethod
    def scalars(self, state: State) -> Tree:
        """The `prices`, `aggregates` and `statistics` that exist at every date."""

    @abstractmethod
    def policies(self, state: State) -> dict[str, Array]: ...

    @abstractmethod
    def allowances(self, scalars: dict[str, float]) -> dict[str, float]:
        """The errors that the default accuracy allows, by dotted path. The first must also extrapolate well."""

    @property
    def relative_allowance(self) -> float:
        """For a main quantity, where there is no price. It is looser with many states, whose nodes cost far more."""
        return 1e-3 if self.mesh.shape[-1] <= 10 else 5e-3

    def market(self) -> Market | None:
        """The market that sets prices, unless they are given."""
        return None

    def excess_by_node(self, price: float, policy: Policy) -> Array:
        """What agents at each node supply beyond the demand per head, in proportion to that demand."""
        raise NotImplementedError

    def outcome(self, policy: Policy, mass: Array) -> float:
        """What `belief` turns out to be."""
        raise NotImplementedError

    def own_solution(self, monitor: Monitor) -> State | None:
        """For a model whose agents do not solve a stationary problem."""
        return None

    def is_erratic(self, state: State) -> bool:
        """Whether results depend erratically on where nodes fall."""
        return not self.is_smooth

    def unresolved(self, state: State) -> Unresolved | None:
        """A feature too small for the grid, which coarser grids miss as well, so that no error estimate shows it."""
        return None

    @property
    def has_risk(self) -> bool:
        return self.mesh.shape[-1] > 1

    def occupied_cells(self, state: State, axis: str) -> float:
        """How many cells the distribution covers.

        A riskless state comes to rest at a point, which no grid spreads: for it, those that part it from an end.
        """
        first, last = occupied(self.mesh.marginal(state.mass, axis))
        return last - first if self.has_risk else min(last, len(self.mesh.axes[axis]) - 1 - first)

    def crowd(self, state: State, axis: str) -> list[Crowd]:
        """Where nodes should crowd: around a distribution that covers few cells."""
        nodes, (first, last) = self.mesh.axes[axis], occupied(self.mesh.marginal(state.mass, axis))
        cells = last - first if len(self.mesh.axes) > 1 else self.occupied_cells(state, axis)
        if cells >= _NARROW[len(self.mesh.axes)] * len(nodes):
            return []
        low, high = float(nodes[max(first - 1, 0)]), float(nodes[min(last + 1, len(nodes) - 1)])
        if first == last and (first == 0 or nodes[first] == 0):
            # A buffer of any size can hide behind a limit or a kink.
            return [Crowd(at=float(nodes[first]), width=(high - low) / 100)]
        return [
            Crowd(at=low, width=(high - low) / 3)
            if first == 0
            else Crowd(at=(low + high) / 2, width=(high - low) / 2)
        ]

    def why_undefined(self, name: str) -> str:
        return self.undefined.get(name, "it is beyond floating-point numbers")

    def grids(self) -> dict[str, Array]:
        return self.mesh.axes | ({"z": self.mesh.chain.levels} if self.spec.process else {})

    def arrays(self, state: State) -> Tree:
        return {
            "value": self.shown(state.value[0]),
            "policies": {name: self.shown(policy) for name, policy in self.policies(state).items()},
            "distribution": {"mass": self.shown(state.mass), "density": self.shown(self.density(state.mass))},
        }

    def excess_supply(self, state: State) -> float:
        """It rises with the price, at least near the equilibrium."""
        return float(np.vdot(self.excess_by_node(state.price, state.policy), state.mass))

    def uncleared(self, state: State, is_too_low: bool) -> SolveError:
        """Why the market is not clear at `state`, although the price can go no further."""
        raise NotImplementedError

    def stationary_statistics(self, state: State) -> Tree:
        """Further `statistics`, which only an economy at rest has."""
        return {}

    def array_errors(self, own: Tree, other: Tree | None, factor: float) -> Tree:
        """Of those `statistics` that are arrays: `factor` times their change on an `other` grid, if that solved."""
        return {}

    def error_warnings(self, statistics: Tree, errors: Tree) -> Warnings:
        """About those errors."""
        return []

    def warnings(self, state: State) -> Warnings:
        return []

    def filled_spec(self, spec: Spec) -> Spec:
        """`spec` with the defaults that depend on the mesh."""
        return spec

    def unknown(self, price: float) -> float:
        """What a path's solver adjusts instead of the price, for excess supply to be nearly linear and of order 1."""
        return price / float(self.spec.discount_rate)

    def price(self, unknown: float) -> float:
        return unknown * float(self.spec.discount_rate)

    def precede(self, following: Self, step: float) -> None:  # noqa: B027
        """Along a path: learn what the economy will be a step later."""

    def relocated(self, before: Self, mass: Array, levy: float) -> Array:
        """Where each node of the first axis lands when a path begins, from the economy `before`."""
        wealth = self.mesh.first_axis
        return wealth + levy * (float((wealth @ mass.reshape(len(wealth), -1)).sum()) - wealth)

    def require_determinate(self, constrained_share: float, when: str) -> None:  # noqa: B027
        """Raise SolveError if many paths clear the market where this share of agents is at the limit."""

    def consumption_value(self, state: State) -> tuple[Utility, Array]:
        """The utility function, and the part of the value at rest that comes from consumption."""
        return utility_of(self.spec.utility), state.value[0]

    def verify(self, state: State) -> None:  # noqa: B027
        """Raise SolveError if an equilibrium breaks a condition that the equations leave out."""

    def forget(self) -> None:  # noqa: B027
        """Drop whatever is remembered from the last price. A path has too many dates to keep it for each."""

    def start(self) -> Array:
        """Where agents begin, should the long run depend on it."""
        start = np.zeros(self.mesh.shape)
        start.reshape(-1, self.mesh.shape[-1])[0] = self.mesh.chain.stationary
        return start

    def long_run(self, policy: Policy) -> Array:
        return policy.generator.long_run(self.start(), self.spec.discount_rate)

    def widest(self, state: State) -> Array:
        """A distribution over every node where mass could stay, from any start."""
        return state.mass

    def residuals(self, state: State) -> dict[str, float]:
        return {"forward": imbalance(state.policy.generator, state.mass)}

    def details(self, state: State) -> tuple[Tree, Warnings]:
        """More about the stationary distribution."""
        return {}, []

    def shown(self, array: Array) -> Array:
        """An array by node as results show it: without the last axis, where there is no exogenous state."""
        return array if self.spec.process else array[..., 0]

    def adopt(self, near: State) -> Value:
        """The value function of a solution on any mesh, as a first guess on this one."""
        return carried(near.value, near.model.mesh, self.mesh)

    def density(self, mass: Array) -> Array:
        """Mass per unit of each continuous state."""
        axes = list(self.mesh.axes.values())
        if isinstance(self.spec.process, Diffusive):
            axes.append(self.mesh.chain.levels)
        for index, nodes in enumerate(axes):
            mass = mass / cell_widths(nodes).reshape(-1, *[1] * (mass.ndim - index - 1))
        return mass
