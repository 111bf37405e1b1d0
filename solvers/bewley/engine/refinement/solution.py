"""An equilibrium, with what is known of its errors and of those that it is allowed."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Generic, Protocol, TypeVar

from bewley.blocks.block import BlockState, Summary
from bewley.blocks.report import Warnings
from bewley.errors import SolveError
from bewley.numerics.arrays import Array
from bewley.numerics.grids.richardson import ErrorEstimate
from bewley.specs import Spec
from bewley_client.results.tree import Tree

Estimates = dict[str, ErrorEstimate]

# Shares of people. Those of wealth, such as top_1_share, can pass 0 and 1 where there is debt.
_SHARE_OF_PEOPLE = re.compile(r"statistics\.([a-z_]+_share|tail_mass)")


class Level(Protocol):
    """An equilibrium on one grid for each kind of agent."""

    point: Array
    """Its unknowns, which are close to linear in the grid's step."""
    states: dict[str, BlockState]

    @property
    def scalars(self) -> dict[str, float]: ...

    def check(self) -> object:
        """Raise SolveError if it is no answer."""


AnyLevel = TypeVar("AnyLevel", bound=Level)


class UnclearedError(SolveError):
    """No price clears the market. The agents' `states` and the `excess` supply are those where the search ended."""

    def __init__(self, reason: SolveError, states: Mapping[str, BlockState], excess: float) -> None:
        super().__init__(reason.code, reason.detail, reason.errors)
        self.states, self.excess = states, excess


class _Errors:
    """Scalars, with an estimate from each source of error."""

    by_source: dict[str, Estimates]

    @property
    def scalars(self) -> dict[str, float]:
        raise NotImplementedError

    def error(self, path: str) -> float:
        return sum((each[path].error for each in self.by_source.values()), 0.0)

    def errors(self) -> dict[str, float]:
        return {path: self.error(path) for path in self.scalars}

    def limits(self) -> dict[str, float]:
        """The estimate of each scalar's continuum limit."""
        sources = self.by_source.values()
        limits = {
            path: x + sum(each[path].correction for each in sources) for path, x in self.scalars.items()
        }
        return limits | {
            path: min(max(x, 0.0), 1.0) for path, x in limits.items() if _SHARE_OF_PEOPLE.fullmatch(path)
        }


@dataclass
class Refined(_Errors, Generic[AnyLevel]):
    """An equilibrium, and how its scalars converge."""

    equilibrium: AnyLevel
    coarse: AnyLevel
    """The same on a cheaper grid, where there is one."""
    by_source: dict[str, Estimates] = field(default_factory=dict)
    """The error from the controlled states' axes (`grid`), and from each exogenous diffusion's, by its `source`."""
    neighbour: AnyLevel | None = None
    """The same on half the cells or else on twice as many, where errors were estimated."""
    by_axis: dict[str, dict[str, float]] = field(default_factory=dict)
    """With several axes: each scalar's error from each of them, roughly."""
    setback: str = ""
    """Why a better grid could not be had."""

    @property
    def scalars(self) -> dict[str, float]:
        return self.equilibrium.scalars


@dataclass
class BlockSolution(_Errors):
    """One agent's part of a `Refined` equilibrium, with the errors that it is allowed."""

    summary: Summary
    by_source: dict[str, Estimates]
    neighbour: Summary | None
    by_axis: dict[str, dict[str, float]]
    setback: str

    @property
    def state(self) -> BlockState:
        return self.summary.state

    @property
    def spec(self) -> Spec:
        """With the grid on which it was solved."""
        return self.state.block.spec

    @property
    def scalars(self) -> dict[str, float]:
        return self.summary.scalars

    @cached_property
    def details(self) -> tuple[Tree, Warnings]:
        return self.state.block.report.details(self.state)

    @cached_property
    def allowances(self) -> dict[str, float]:
        """The error that `solver.accuracy` allows in each of the scalars that it bounds."""
        return self._allowances()

    def _allowances(self) -> dict[str, float]:
        values, scale = self.scalars, self.spec.accuracy / self.spec.default_accuracy
        allowed = self.state.block.report.allowances(self.state, values)
        return {path: scale * error for path, error in allowed.items() if not math.isnan(values.get(path, 0))}

    def excess(self, weights: Mapping[str, float]) -> float:
        """The worst error from those sources together, each with its weight, as a multiple of what is allowed."""
        errors = (
            sum(weight * self.by_source[source][path].error for source, weight in weights.items()) / allowed
            for path, allowed in self.allowances.items()
        )
        return max((error for error in errors if not math.isnan(error)), default=math.nan)

    def share(self, axis: str, path: str) -> float:
        """The part of a scalar's error from the `grid` that is due to one axis."""
        total = sum(errors[path] for errors in self.by_axis.values())
        return self.by_axis[axis][path] / total if total > 0 else 1 / len(self.spec.axes())

    def doubt(self, source: str) -> float:
        """The doubt left in the main scalar's extrapolation, as a multiple of a tenth of that scalar's allowance."""
        path, allowed = next(iter(self.allowances.items()))
        return self.by_source[source][path].doubt / (allowed / 10)
