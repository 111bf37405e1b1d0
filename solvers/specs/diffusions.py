"""Exogenous diffusions, and the chain on a grid that stands for each."""

import math
from abc import abstractmethod
from typing import Literal, Self

import numpy as np
from pydantic import model_validator

from solvers.numerics.arrays import Array
from solvers.numerics.chains import Chain, diffusion_chain, diffusion_rates
from solvers.result import warning
from solvers.specs.base import FormulaSource, Number, Positive, evaluate, fault
from solvers.specs.grid import Axis
from solvers.specs.jumps import Process, limit_states

DEFAULT_STATES = 41
# An automatic axis spans this many stationary standard deviations each way, which leaves out a mass of 6e-7.
SPAN = 5.0
# An automatic axis in levels stops at this share of the mean, so that income stays positive.
FLOOR = 0.1


class Diffusive(Process):
    """A diffusion that reflects at the ends of its grid."""

    grid: Axis = Axis()
    differences: Literal["upwind", "central"] | None = None
    """`upwind` (first order) where the grid's points are given, `central` (second order) where they are not."""

    @model_validator(mode="after")
    def _has_room(self) -> Self:
        limit_states(self.states, "grid", "nodes" if self.grid.nodes else "points")
        low, high = self._bounds()
        if not -math.inf < low < high < math.inf:
            raise fault(f"would run from {low:g} to {high:g}. Give a min and a larger max.", "grid")
        return self

    @abstractmethod
    def _natural_bounds(self) -> tuple[float, float]: ...

    @abstractmethod
    def _dynamics(self, z: Array, path: str, parameters: dict[str, float]) -> tuple[Array, Array, Array]:
        """The variable to difference in, its drift and its volatility, at `z`."""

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
        return self.grid.size or DEFAULT_STATES

    @property
    def is_central(self) -> bool:
        return self.differences == "central" if self.differences else self.grid.size is None

    def completed(self) -> Self:
        differences = "central" if self.is_central else "upwind"
        return self.model_copy(update={"grid": self._axis(), "differences": differences})

    def levels_of(self) -> Array:
        return self._axis().build("")

    def with_points(self, points: int) -> Self:
        """The same process and differences, on an automatic grid of this size."""
        grid = self.grid.model_copy(update={"points": points})
        return self.model_copy(update={"grid": grid, "differences": self.completed().differences})

    def chain(self, path: str, parameters: dict[str, float], points: int | None = None) -> Chain:
        z = self._axis().build(f"{path}.grid", points)
        return diffusion_chain(
            z, *diffusion_rates(*self._dynamics(z, path, parameters), central=self.is_central)
        )


class _MeanReverting(Diffusive):
    reversion: Positive
    """The rate of return to the mean: the autocorrelation over one unit of time is exp(-reversion)."""
    volatility: Positive
    """Multiplies dW. The stationary standard deviation is volatility/sqrt(2 reversion)."""

    @property
    def _deviation(self) -> float:
        return self.volatility / math.sqrt(2 * self.reversion)


class Ou(_MeanReverting):
    """dz = reversion (mean - z) dt + volatility dW."""

    type: Literal["ou"]
    mean: Number

    def _natural_bounds(self) -> tuple[float, float]:
        low, high = self.mean - SPAN * self._deviation, self.mean + SPAN * self._deviation
        return (max(low, FLOOR * self.mean) if self.mean > 0 else low), high

    def _dynamics(self, z: Array, path: str, parameters: dict[str, float]) -> tuple[Array, Array, Array]:
        return z, self.reversion * (self.mean - z), np.full_like(z, self.volatility)

    def warnings(self, path: str) -> list[dict[str, str]]:
        low = self._bounds()[0]
        cut = math.erfc((self.mean - low) / self._deviation / math.sqrt(2)) / 2
        if self.grid.low is not None or cut < 1e-5:
            return []
        message = (
            f"The process {path} would turn negative, so it reflects at {low:.4g}, below which it would spend "
            f"{cut:.2g} of its time. The answer depends on that floor: set {path}.grid.min, or use 'log_ou'."
        )
        return [warning("process_truncated", message)]


class LogOu(_MeanReverting):
    """d log z = -reversion log z dt + volatility dW. Its grid is in levels."""

    type: Literal["log_ou"]

    @model_validator(mode="after")
    def _is_positive(self) -> Self:
        if self._bounds()[0] <= 0:
            raise fault("is in levels, not logs, so it must start above 0.", "grid")
        return self

    def _natural_bounds(self) -> tuple[float, float]:
        # Weighted by z, as aggregates are, the distribution lies one variance higher.
        top = SPAN * self._deviation + self._deviation * self._deviation
        if top > 50:
            raise fault(f"gives log z a standard deviation of {self._deviation:.3g}: too wide.", "volatility")
        return math.exp(-SPAN * self._deviation), math.exp(top)

    def _axis(self) -> Axis:
        grid = self.grid
        if grid.nodes or grid.power or (grid.max is not None and not self.is_central):
            return super()._axis()
        return Axis(nodes=np.geomspace(*self._bounds(), self.states).tolist())

    def _dynamics(self, z: Array, path: str, parameters: dict[str, float]) -> tuple[Array, Array, Array]:
        if self.is_central:
            return np.log(z), -self.reversion * np.log(z), np.full_like(z, self.volatility)
        return z, (self.volatility**2 / 2 - self.reversion * np.log(z)) * z, self.volatility * z


class Diffusion(Diffusive):
    """dz = drift dt + volatility dW, both formulas in z. Its grid needs a min and a max."""

    type: Literal["diffusion"]
    drift: FormulaSource
    volatility: FormulaSource

    def _natural_bounds(self) -> tuple[float, float]:
        raise fault("needs a min and a max (or nodes): they are where the process reflects.", "grid")

    def _dynamics(self, z: Array, path: str, parameters: dict[str, float]) -> tuple[Array, Array, Array]:
        return (
            z,
            evaluate(self.drift, f"{path}.drift", parameters, z=z),
            evaluate(self.volatility, f"{path}.volatility", parameters, z=z),
        )
