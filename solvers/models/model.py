"""What the tasks need from an economy."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from solvers.errors import SolveError
from solvers.models.market import Market
from solvers.numerics.arrays import Array
from solvers.numerics.chains import Chain
from solvers.numerics.forward import long_run
from solvers.numerics.grids import bracket, cell_widths
from solvers.numerics.hjb import Policy, Problem
from solvers.numerics.utility import Utility
from solvers.numerics.values import Value, regridded
from solvers.result import Tree
from solvers.specs import Spec
from solvers.specs.processes import Diffusive
from solvers.specs.utility import Cara, Crra

Warnings = list[dict[str, str]]


def utility_of(spec: Crra | Cara) -> Utility:
    return Utility(spec.gamma) if isinstance(spec, Crra) else Utility(spec.theta, is_absolute=True)


@dataclass(frozen=True)
class Mesh:
    """The nodes of each controlled state, and the chain of the exogenous one."""

    axes: dict[str, Array]
    chain: Chain
    z_mass: Array | None = None
    """The distribution of the exogenous state, at a date when it is not the stationary one."""

    @cached_property
    def mean_z(self) -> float:
        return self.chain.mean if self.z_mass is None else float(self.z_mass @ self.chain.levels)

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return (*map(len, self.axes.values()), len(self.chain.levels))

    def marginal(self, mass: Array, axis: str) -> Array:
        """The distribution along one axis."""
        summed: Array = np.einsum(mass, range(mass.ndim), [[*self.axes, "z"].index(axis)])
        return summed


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
    # What `grid_error` below measures.
    measured: ClassVar[str] = "the error in r"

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

    def market(self) -> Market | None:
        """The market that sets prices, unless they are given."""
        return None

    def excess_supply(self, state: State) -> float:
        """In proportion to demand, so never below -1. It rises with the price, at least near the equilibrium."""
        raise NotImplementedError

    def uncleared(self, state: State, is_too_low: bool) -> SolveError:
        """Why the market is not clear at `state`, although the price can go no further."""
        raise NotImplementedError

    def grid_error(self, state: State, errors: dict[str, float]) -> float:
        """The one figure, from the scalars' `errors`, that `solver.accuracy` bounds."""
        return errors["prices.r"]

    def stationary_statistics(self, state: State) -> Tree:
        """Further `statistics`, which only an economy at rest has."""
        return {}

    def warnings(self, state: State) -> Warnings:
        return []

    def filled_spec(self, spec: Spec) -> Spec:
        """`spec` with the defaults that depend on the mesh."""
        return spec

    def long_run(self, policy: Policy) -> Array:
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
