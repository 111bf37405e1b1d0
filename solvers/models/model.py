"""What the tasks need from an economy."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from solvers.errors import SolveError
from solvers.models.market import Market
from solvers.numerics.arrays import Array
from solvers.numerics.forward import long_run
from solvers.numerics.grids import bracket, cell_widths
from solvers.numerics.hjb import Policy, Problem
from solvers.numerics.mesh import Mesh
from solvers.numerics.utility import Utility
from solvers.numerics.values import Value, regridded
from solvers.result import Tree
from solvers.specs import Spec
from solvers.specs.processes import Diffusive
from solvers.specs.utility import Cara, Crra

Warnings = list[dict[str, str]]


def utility_of(spec: Crra | Cara) -> Utility:
    if isinstance(spec, Cara):
        return Utility(spec.theta, is_absolute=True)
    # Any closer to 1, the constant 1/(1 - gamma) in utility would drown its slope.
    return Utility(1.0 if abs(spec.gamma - 1) < 1e-6 else spec.gamma)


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

    def __init__(self, spec: Any, mesh: Mesh) -> None:
        self.spec = spec
        self.mesh = mesh

    @classmethod
    @abstractmethod
    def spans(cls, spec: Any) -> dict[str, tuple[float, float]]:
        """For each axis, the least length that an automatic grid may have, and the length to try first."""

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

    def market(self) -> Market | None:
        """The market that sets prices, unless they are given."""
        return None

    def excess_supply(self, state: State) -> float:
        """In proportion to demand, so never below -1. It rises with the price, at least near the equilibrium."""
        raise NotImplementedError

    def uncleared(self, state: State, is_too_low: bool) -> SolveError:
        """Why the market is not clear at `state`, although the price can go no further."""
        raise NotImplementedError

    def stationary_statistics(self, state: State) -> Tree:
        """Further `statistics`, which only an economy at rest has."""
        return {}

    def warnings(self, state: State) -> Warnings:
        return []

    def filled_spec(self, spec: Spec) -> Spec:
        """`spec` with the defaults that depend on the mesh."""
        return spec

    def long_run(self, policy: Policy) -> Array:
        """The stationary distribution, from the first node if that matters."""
        start = np.zeros(self.mesh.shape)
        start[0] = self.mesh.chain.stationary
        return long_run(policy.generator, start, self.spec.rho)

    def adopt(self, value: Value, mesh: Mesh) -> Value:
        """A value function from another mesh, as a first guess on this one."""
        (old,), (new,) = mesh.axes.values(), self.mesh.axes.values()
        if mesh.shape[-1] != self.mesh.shape[-1]:
            below, weight = bracket(mesh.chain.levels, self.mesh.chain.levels)
            value = np.ascontiguousarray((1 - weight) * value[..., below] + weight * value[..., below + 1])
        return regridded(value, old, new)

    def density(self, mass: Array) -> Array:
        """Mass per unit of each continuous state."""
        axes = list(self.mesh.axes.values())
        if isinstance(self.spec.process, Diffusive):
            axes.append(self.mesh.chain.levels)
        for index, nodes in enumerate(axes):
            mass = mass / cell_widths(nodes).reshape(-1, *[1] * (mass.ndim - index - 1))
        return mass
