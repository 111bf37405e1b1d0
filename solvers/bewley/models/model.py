"""An agent, its report and its economy, joined on one mesh: all that a task sees."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, cast

import numpy as np

from bewley.blocks.block import Ahead, Inputs, Revalues, Supplier
from bewley.blocks.report import Report, Warnings
from bewley.errors import SolveError
from bewley.models.economy import Checked, Economy, MayBeIndeterminate, Priced, Unknowns
from bewley.models.market import Market
from bewley.numerics.arrays import Array
from bewley.numerics.grids.mesh import Mesh
from bewley.numerics.grids.values import Value
from bewley.numerics.hjb.solver import Policy, Problem
from bewley.result import Tree


@dataclass(frozen=True)
class Parts:
    """The classes that make a model."""

    agent: Any
    report: type[Report]
    economy: Any


@dataclass(slots=True)
class State:
    """An economy at one date, or at rest."""

    model: "Model"
    unknowns: Unknowns
    value: Value
    policy: Policy
    mass: Array
    later: Mesh | None = None
    """Where `mass` is that which ends a step of a path: the next date's mesh."""

    @property
    def mesh(self) -> Mesh:
        return self.later or self.model.mesh

    @property
    def price(self) -> float:
        """The first unknown, if there is one."""
        price: float = self.unknowns[0] if self.unknowns else math.nan
        return price

    @property
    def inputs(self) -> Inputs:
        return self.model.inputs(self.unknowns)

    def mean(self, name: str) -> float:
        return float(np.vdot(self.model.agent.output(name, self), self.mass))

    def equations(self) -> list[float]:
        return self.model.economy.equations(self.unknowns, self.mean)

    def excess_supply(self) -> float:
        """It rises with the price, at least near the equilibrium."""
        return self.equations()[0]

    def has_spot_price(self) -> bool:
        """Whether a date's distribution fixes that date's price. If not, the price only steers the next date's."""
        if not self.unknowns:
            return True
        moved = self.model.priced_at(self.model.coordinate(self.price) + 1e-3)
        return self.model.economy.equations([moved, *self.unknowns[1:]], self.mean)[0] != self.excess_supply()

    def scalars(self) -> Tree:
        """The `prices`, `aggregates` and `statistics` that exist at every date."""
        model = self.model
        groups = model.report.scalars(self)
        for name, figures in model.economy.figures(self.unknowns, self.mean).items():
            groups[name] |= figures
        for name, mean in model.report.means(self).items() if model.spec.means else ():
            if any(name in group for group in groups.values()) or name == "t":
                raise SolveError.at(("means", name), "is already the name of a result. Choose another.")
            groups["aggregates"][name] = mean
        return groups

    def check(self) -> Warnings:
        """Raise SolveError if the solution breaks a condition that the equations leave out."""
        self.model.report.verify(self)
        economy = self.model.economy
        return cast(Checked, economy).check(self) if hasattr(economy, "check") else []


class Model:
    def __init__(self, parts: Parts, spec: Any, mesh: Mesh, ahead: Ahead | None = None) -> None:
        self.spec, self.mesh, self._parts = spec, mesh, parts
        self.agent: Supplier = parts.agent(spec, mesh, ahead)
        self.economy: Economy = parts.economy(spec, self.agent, ahead)
        self._latest: tuple[Unknowns | None, Inputs] = None, {}

    @cached_property
    def report(self) -> Report:
        return self._parts.report(self.agent)

    @property
    def priced(self) -> Priced:
        assert self.economy.unknowns
        return cast(Priced, self.economy)

    @cached_property
    def market(self) -> Market | None:
        return self.priced.market() if self.economy.unknowns else None

    def inputs(self, unknowns: Unknowns) -> Inputs:
        if unknowns is not self._latest[0]:
            self._latest = unknowns, self.economy.inputs(unknowns)
        return self._latest[1]

    def problem(self, unknowns: Unknowns) -> Problem:
        return self.agent.problem(self.inputs(unknowns))

    def coordinate(self, price: float) -> float:
        """What a path's solver adjusts instead of the price, for excess supply to be nearly linear and of order 1."""
        floor = self.priced.floor
        return math.log(price - floor) if floor > -math.inf else price / self._time_scale

    def priced_at(self, coordinate: float) -> float:
        floor = self.priced.floor
        return floor + math.exp(coordinate) if floor > -math.inf else coordinate * self._time_scale

    @cached_property
    def _time_scale(self) -> float:
        return float(self.spec.discount_rate)

    @property
    def main_series(self) -> tuple[str, ...]:
        """The series by which a path's time steps are judged."""
        return self.economy.unknowns[0] if self.economy.unknowns else self.report.stock, "consumption"

    def landing(self, before: State, mass: Array, levy: float) -> dict[str, Array]:
        """Where each node of the first axis lands when a path begins, from the economy `before`, with that `mass`."""
        wealth = before.mesh.first_axis
        wealth = wealth + levy * (
            float(wealth @ before.mesh.marginal(mass, next(iter(self.mesh.axes)))) - wealth
        )
        for part in (self.agent, self.economy):
            if isinstance(part, Revalues):
                wealth = part.revalued(wealth, mass, before.model.spec)
        return {next(iter(self.mesh.axes)): wealth.reshape(-1, *[1] * (mass.ndim - 1))}

    def require_determinate(self, constrained_share: float, when: str) -> None:
        if isinstance(self.economy, MayBeIndeterminate):
            self.economy.require_determinate(constrained_share, when)
