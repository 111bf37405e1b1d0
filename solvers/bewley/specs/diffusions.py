"""Exogenous processes that have a grid."""

import math
from abc import abstractmethod
from typing import ClassVar, Literal, Self

from pydantic import model_validator

from bewley.numerics.arrays import Array
from bewley.numerics.formulas.parser import parse_formula
from bewley.numerics.markov.chains import Chain, diffusion_chain, diffusion_rates
from bewley.numerics.processes.ornstein_uhlenbeck import SPAN, Differences, span
from bewley.numerics.processes.sizes import refined_points
from bewley.specs.base import FormulaSource, evaluate, fault
from bewley.specs.grid import Axis
from bewley.specs.jumps import Process, limit_states

# The points of an automatic grid. Balanced rates have the exact distribution, so they need fewer.
_STATES, _BALANCED_STATES = 41, 17


class Diffusive(Process):
    """A diffusion that reflects at the ends of its grid."""

    # Whether it, or its log, has a normal distribution where no bound cuts it short.
    is_normal: ClassVar[bool] = True

    grid: Axis = Axis()
    differences: Differences | None = None
    """`upwind` (first order) where the grid's points are given, and otherwise `balanced` or else `central`.

    `central` is second order. `rouwenhorst` is that on a range that narrows with few points, where it is Rouwenhorst's
    chain. `balanced` is for a normal or lognormal process, and has its exact drift and distribution.
    """

    @model_validator(mode="after")
    def _has_room(self) -> Self:
        self._check_fields()
        if self.differences == "balanced" and not self.is_normal:
            raise fault("'balanced' is for the types 'ou', 'log_ou' and 'ar1'.", "differences")
        limit_states(self.states, "grid", "nodes" if self.grid.nodes else "points")
        low, high = self._bounds()
        if not -math.inf < low < high < math.inf:
            raise fault(f"would run from {low:g} to {high:g}. Give a min and a larger max.", "grid")
        return self

    def _check_fields(self) -> None:
        """Before anything is derived from them."""

    @abstractmethod
    def _natural_bounds(self) -> tuple[float, float]: ...

    @abstractmethod
    def _chain_on(self, z: Array, path: str, parameters: dict[str, float]) -> Chain: ...

    def _bounds(self) -> tuple[float, float]:
        low, high = self.grid.low, self.grid.high
        return (
            self._natural_bounds()[0] if low is None else low,
            self._natural_bounds()[1] if high is None else high,
        )

    def _axis(self) -> Axis:
        low, high = self._bounds()
        return self.grid.completed(min=low, max=high, points=self.states, power=1.0)

    @property
    def states(self) -> int:
        return self.grid.size or (_BALANCED_STATES if self.is_balanced else _STATES)

    @property
    def may_balance(self) -> bool:
        """Whether it is a normal or lognormal process that no bound cuts short."""
        return self.is_normal and self.grid.low is None and self.grid.high is None and self.grid.power is None

    @property
    def is_balanced(self) -> bool:
        return self._differences == "balanced"

    @property
    def _differences(self) -> Differences:
        free: Differences = "balanced" if self.may_balance else "central"
        return self.differences or (free if self.grid.size is None else "upwind")

    @property
    def is_central(self) -> bool:
        return self._differences != "upwind"

    @property
    def order(self) -> int:
        """The power of the step with which the error falls."""
        return 2 if self.is_central else 1

    def completed(self) -> Self:
        return self.model_copy(update={"grid": self._axis(), "differences": self._differences})

    def levels(self) -> Array:
        return self._axis().build("")

    def as_factor(self, most_points: int) -> Self:
        """This process in a product, which leaves a free grid only so many points."""
        if self.grid.size:
            return self
        differences = self.differences or ("balanced" if self.may_balance else "rouwenhorst")
        return self.model_copy(update={"differences": differences}).with_points(min(most_points, self.states))

    def with_points(self, points: int) -> Self:
        """The same process and differences, on a grid of this size."""
        nodes = self.grid.nodes and self.grid.build("", points).tolist()
        grid = Axis(nodes=nodes) if nodes else self.grid.model_copy(update={"points": points})
        return self.model_copy(update={"grid": grid, "differences": self._differences})

    def _span(self, points: int) -> float:
        """How far an automatic grid reaches each way, in stationary standard deviations."""
        return span(points, self._differences) if self.grid.low is None and self.grid.high is None else SPAN

    def resolution(self, points: int) -> float:
        """A number in proportion to one over the step, on a grid of this size."""
        return points - 1 if self.is_balanced else (points - 1) / self._span(points)

    def points_for(self, fineness: float) -> int:
        """The size whose step is nearest to this one's over `fineness`."""
        return refined_points(self.states, fineness, self.resolution)

    def chain(self, path: str, parameters: dict[str, float]) -> Chain:
        return self._chain_on(self._axis().build(f"{path}.grid"), path, parameters)


class Diffusion(Diffusive):
    """dz = drift dt + volatility dW, both formulas in z. Its grid needs a min and a max."""

    is_normal: ClassVar = False

    type: Literal["diffusion"]
    drift: FormulaSource
    volatility: FormulaSource

    def _natural_bounds(self) -> tuple[float, float]:
        raise fault("needs a min and a max (or nodes): they are where the process reflects.", "grid")

    def _chain_on(self, z: Array, path: str, parameters: dict[str, float]) -> Chain:
        drift = evaluate(self.drift, f"{path}.drift", parameters, z=z)
        volatility = evaluate(self.volatility, f"{path}.volatility", parameters, z=z)
        return diffusion_chain(z, *diffusion_rates(z, drift, volatility, central=self.is_central))

    @property
    def names(self) -> frozenset[str]:
        return parse_formula(self.drift).names | parse_formula(self.volatility).names
