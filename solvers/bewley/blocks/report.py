"""What is reported of an agent, and how accurately. A report reads a solution, and takes no part in finding it."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import numpy as np

from bewley.blocks.agent import Behaviour, utility_of
from bewley.numerics.arrays import Array
from bewley.numerics.grids.axes import cell_widths, occupied
from bewley.numerics.grids.mesh import Mesh
from bewley.numerics.hjb.utility import Utility
from bewley.numerics.markov.forward import imbalance
from bewley.numerics.markov.generators import Generator
from bewley.numerics.markov.moves import Drawing
from bewley.result import Tree
from bewley.specs.base import evaluate
from bewley.specs.grid import Crowd
from bewley.specs.processes import Diffusive

Warnings = list[dict[str, str]]

# More mass than this on an end of an axis changes the answer.
BINDING = 1e-6
MOST_TRACKED = 20
# By the number of axes: nodes may crowd around a distribution that covers less than this share of the cells.
_NARROW = {1: 1 / 8, 2: 1 / 4}


class Unresolved(NamedTuple):
    factor: float
    """How many times as many cells it needs."""
    message: str


class Histories(NamedTuple):
    """The making of a panel."""

    columns: dict[str, Array]
    """The states and the policies by node, at its first date or age."""
    draw: Callable[[Array, Array, Drawing], np.ndarray | None]
    """For the dates, fill in a table by column, date and agent. Returns where the newborn take a row, if they do."""


class Report(ABC):
    # Why a statistic can be undefined, by its name.
    undefined: ClassVar[dict[str, str]] = {}
    # The aggregate that the agent accumulates, by whose path time steps are judged.
    stock: ClassVar[str] = "assets"
    # Whether those who leave and come back are other agents.
    has_births: ClassVar[bool] = True

    def __init__(self, agent: Any) -> None:
        self.agent, self.spec = agent, agent.spec
        self.mesh: Mesh = agent.mesh

    @classmethod
    def spans(cls, spec: Any) -> dict[str, tuple[float, float]]:
        """For each axis, the least length that an automatic grid may have, and the length to try first."""
        raise NotImplementedError

    @abstractmethod
    def scalars(self, state: Behaviour) -> Tree:
        """The `prices`, `aggregates` and `statistics` that exist at every date."""

    @abstractmethod
    def policies(self, state: Behaviour) -> dict[str, Array]: ...

    @abstractmethod
    def allowances(self, scalars: dict[str, float]) -> dict[str, float]:
        """The errors that the default accuracy allows, by dotted path. The first must also extrapolate well."""

    @property
    def relative_allowance(self) -> float:
        """The error allowed in a main quantity, where there is no price.

        It is looser with many states, whose nodes cost far more.
        """
        return 1e-3 if self.mesh.shape[-1] <= 10 else 5e-3

    def output(self, name: str, state: Behaviour) -> Array:
        """By node, what one of the spec's `outputs` is the mean of."""
        if name not in (self.spec.means or ()):
            found: Array = self.agent.output(name, state)
            return found
        known = self.mesh.variables() | self.policies(state)
        known = {name: x for name, x in known.items() if name != "z" or self.spec.process}
        return evaluate(self.spec.means[name], f"means.{name}", self.spec.parameters, **known)

    def mean(self, name: str, state: Behaviour) -> float:
        return float(np.vdot(self.output(name, state), state.mass))

    def means(self, state: Behaviour) -> dict[str, float]:
        """The means of the formulas in the spec's `means`."""
        return {name: self.mean(name, state) for name in self.spec.means}

    @property
    def tracked(self) -> tuple[str, ...]:
        """The statistics that are short lists of points, each of which gets an error estimate."""
        return ()

    def is_erratic(self, state: Behaviour) -> bool:
        """Whether results depend erratically on where nodes fall."""
        return not self.spec.is_smooth

    def unresolved(self, state: Behaviour) -> Unresolved | None:
        """A feature too small for the grid, which coarser grids miss as well, so that no error estimate shows it."""
        return None

    def stairs(self, state: Behaviour, factor: int) -> dict[str, float]:
        """The least errors of scalars that move in jumps as one `factor` of the exogenous process gains states.

        Several grids can lie on one stair, and agree with one another.
        """
        return {}

    @property
    def has_risk(self) -> bool:
        return self.mesh.shape[-1] > 1

    def occupied_cells(self, state: Behaviour, axis: str) -> float:
        """How many cells the distribution covers.

        A riskless state comes to rest at a point, which no grid spreads: for it, those that part it from an end.
        """
        first, last = occupied(self.mesh.marginal(state.population, axis))
        return last - first if self.has_risk else min(last, len(self.mesh.axes[axis]) - 1 - first)

    def crowd(self, state: Behaviour, axis: str) -> list[Crowd]:
        """Where nodes should crowd: around a distribution that covers few cells."""
        nodes = self.mesh.axes[axis]
        first, last = occupied(self.mesh.marginal(state.population, axis))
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

    def arrays(self, state: Behaviour) -> Tree:
        return {
            "value": self.shown(state.value[0]),
            "policies": {name: self.shown(policy) for name, policy in self.policies(state).items()},
            "distribution": {"mass": self.shown(state.mass), "density": self.shown(self.density(state.mass))},
        }

    def wealth(self) -> Array:
        """By node, what agents are ranked by."""
        return next(iter(self.mesh.variables().values()))

    def motion(self, state: Behaviour) -> Generator:
        """The generator of which the distribution is at rest."""
        return state.policy.generator

    def histories(self, state: Behaviour) -> Histories | None:
        """How single agents are followed, unless one law of motion holds for all of them at all times."""
        return None

    def columns_of(self, mesh: Mesh, policies: dict[str, Array]) -> dict[str, Array]:
        states = mesh.variables()
        return {name: x for name, x in states.items() if name in mesh.axes or self.spec.process} | policies

    def stationary_statistics(self, state: Behaviour) -> Tree:
        """Further `statistics`, which only an economy at rest has."""
        return {}

    def array_errors(self, own: Tree, other: Tree | None, factor: float) -> Tree:
        """The errors of the `statistics` that are arrays: `factor` times their change on an `other` grid."""
        return {}

    def series_errors(self, own: Behaviour, other: Behaviour, factor: float) -> Tree:
        """The errors of further groups of its `arrays`, measured as `array_errors` are."""
        return {}

    def series(self, state: Behaviour) -> dict[str, Array]:
        """Its paths by dotted path, on dates that are the same for every grid. The grid is refined for them too."""
        return {}

    def series_allowances(self, state: Behaviour) -> dict[str, float]:
        """Like `allowances`, for the `series` and for the scalars that depend on them."""
        return {}

    def lasting_error(self, state: Behaviour, path: str) -> Array | float:
        """The error of one of the `series` that no finer grid would remove."""
        return 0.0

    def discrepancies(self, state: Behaviour) -> dict[str, Array | float]:
        """How far scalars and `series` are off, by a check that does not compare grids."""
        return {}

    def error_warnings(self, statistics: Tree, errors: Tree) -> Warnings:
        """About those errors."""
        return []

    def warnings(self, state: Behaviour) -> Warnings:
        return []

    def consumption_value(self, state: Behaviour) -> tuple[Utility, Array, Array | float]:
        """The utility function; the part of the value at rest that comes from consumption; and its discount rate."""
        return utility_of(self.spec.utility), state.value[0], self.spec.discount_rate

    def verify(self, state: Behaviour) -> None:  # noqa: B027
        """Raise SolveError if the solution shows a fault in the spec."""

    def widest(self, state: Behaviour) -> Array:
        """A distribution over every node where mass could stay, from any start."""
        return state.population

    def tail(self, state: Behaviour) -> tuple[float, float]:
        """The share of the first state's mean that lies in a Pareto tail beyond the grid, and the tail's exponent."""
        return 0.0, float("inf")

    def residuals(self, state: Behaviour) -> dict[str, float]:
        return {"forward": imbalance(state.policy.generator, state.mass)}

    def details(self, state: Behaviour) -> tuple[Tree, Warnings]:
        """More about the stationary distribution."""
        return {}, []

    def shown(self, array: Array) -> Array:
        """An array by node as results show it: without the last axis, where there is no exogenous state."""
        return array if self.spec.process else array[..., 0]

    def density(self, mass: Array) -> Array:
        """Mass per unit of each continuous state."""
        axes = list(self.mesh.axes.values())
        if isinstance(self.spec.process, Diffusive):
            axes.append(self.mesh.chain.levels)
        for index, nodes in enumerate(axes):
            # NumPy is slow to broadcast over a short last axis.
            widths = cell_widths(nodes).repeat(math.prod(mass.shape[index + 1 :]))
            mass = mass / widths.reshape(mass.shape[index:])
        return mass
