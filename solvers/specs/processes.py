"""Exogenous processes, and the Markov chain that stands for each."""

import math
from abc import abstractmethod
from functools import lru_cache
from typing import Annotated, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from solvers.numerics.arrays import Array
from solvers.numerics.chains import Chain, diffusion_chain, diffusion_rates, embed, off_diagonal
from solvers.result import warning
from solvers.specs.base import FormulaSource, NonNegative, Number, Part, Positive, evaluate, fault
from solvers.specs.grid import Axis

MAX_STATES = 500
DEFAULT_STATES = 41
# An automatic axis spans this many stationary standard deviations each way, which leaves out a mass of 6e-7.
SPAN = 5.0
# An automatic axis in levels stops at this share of the mean, so that income stays positive.
FLOOR = 0.1
# Probabilities copied from a printed table miss 1 by up to this much.
ROUNDING = 2e-3

Levels = Annotated[list[Number], Field(min_length=1)]


class Process(Part):
    @property
    @abstractmethod
    def states(self) -> int: ...

    @abstractmethod
    def chain(self, path: str, parameters: dict[str, float], points: int | None = None) -> Chain:
        """The chain; for a diffusion, on `points` nodes if given. `path` is the process's field in the spec."""

    def levels_of(self) -> Array:
        return self.chain("", {}).levels

    def completed(self) -> Self:
        """This process with its defaults filled in."""
        return self

    def editable(self) -> Self:
        return self

    def warnings(self, path: str) -> list[dict[str, str]]:
        return []


def _limit_states(states: int, *path: str) -> None:
    if states > MAX_STATES:
        raise fault(
            f"a process may have at most {MAX_STATES} states, not {states:,}.", *path, code="too_large"
        )


def _require_square(matrix: list[list[float]], states: int, field: str) -> None:
    _limit_states(states, "levels")
    if len(matrix) != states:
        raise fault(f"needs one row for each of the {states} levels, but has {len(matrix)}.", field)
    for index, row in enumerate(matrix):
        if len(row) != states:
            raise fault(f"needs one entry for each of the {states} levels, but has {len(row)}.", field, index)


class Poisson(Process):
    """Jumps between levels at given rates."""

    misplaced: ClassVar = {"probabilities": "For transition probabilities, use the type 'markov'."}

    type: Literal["poisson"]
    levels: Levels
    rates: list[list[Number]]
    """Row = from, column = to. A diagonal entry is 0, or minus the sum of the rest of its row."""

    @model_validator(mode="after")
    def _is_generator(self) -> Self:
        _require_square(self.rates, len(self.levels), "rates")
        is_stochastic = all(min(row) >= 0 and abs(sum(row) - 1) < 0.02 for row in self.rates)
        if is_stochastic and any(row[j] for j, row in enumerate(self.rates)):
            raise fault(
                "each row sums to 1, so these look like probabilities, not rates. "
                "Use the type 'markov', with 'probabilities' and their 'period'.",
                "rates",
            )
        for j, row in enumerate(self.rates):
            leaving = [*row[:j], 0.0, *row[j + 1 :]]
            least, total = min(leaving), sum(leaving)
            if least < 0:
                raise fault(f"a rate cannot be negative, but is {least:g}.", "rates", j, leaving.index(least))
            if row[j] != 0 and abs(row[j] + total) > ROUNDING * total:
                message = (
                    f"a diagonal entry must be 0 or minus the row's other rates ({0 - total:g}), not {row[j]:g}. "
                    "For transition probabilities, use the type 'markov'."
                )
                raise fault(message, "rates", j, j)
        return self

    @property
    def states(self) -> int:
        return len(self.levels)

    def chain(self, path: str, parameters: dict[str, float], points: int | None = None) -> Chain:
        return Chain(np.array(self.levels), off_diagonal(np.array(self.rates)))

    def editable(self) -> Self:
        return self.model_copy(update={"rates": off_diagonal(np.array(self.rates)).tolist()})


@lru_cache(maxsize=4)
def _embedding(rows: tuple[tuple[float, ...], ...]) -> tuple[Array, float]:
    """Remembered, since one solve needs the logarithm several times and it costs as much as a small solve."""
    probabilities = np.array(rows)
    return embed(probabilities / probabilities.sum(axis=1, keepdims=True))


class Markov(Process):
    """A discrete-time chain, turned into rates by the matrix logarithm."""

    misplaced: ClassVar = {"rates": "For rates, use the type 'poisson'; here give 'probabilities'."}

    type: Literal["markov"]
    levels: Levels
    probabilities: list[list[NonNegative]]
    """Row = from, column = to. Each row sums to 1."""
    period: Positive = 1.0
    """The time over which the probabilities apply."""

    @model_validator(mode="after")
    def _is_stochastic(self) -> Self:
        _require_square(self.probabilities, len(self.levels), "probabilities")
        for index, row in enumerate(self.probabilities):
            if abs(sum(row) - 1) > ROUNDING:
                message = f"a row (the state moved from) must sum to 1, but this one sums to {sum(row):.6g}."
                raise fault(message, "probabilities", index)
        try:
            self._embedded()
        except ValueError as error:
            raise fault(str(error), "probabilities") from None
        return self

    def _embedded(self) -> tuple[Array, float]:
        rates, miss = _embedding(tuple(map(tuple, self.probabilities)))
        return rates / self.period, miss

    @property
    def states(self) -> int:
        return len(self.levels)

    def chain(self, path: str, parameters: dict[str, float], points: int | None = None) -> Chain:
        return Chain(np.array(self.levels), self._embedded()[0])

    def warnings(self, path: str) -> list[dict[str, str]]:
        miss = max(self._embedded()[1], *(abs(sum(row) - 1) for row in self.probabilities))
        if miss < 1e-9:
            return []
        message = (
            f"No process in continuous time has exactly {path}.probabilities. The nearest one was used, "
            f"whose probabilities over a period differ from them by up to {miss:.2g}."
        )
        return [warning("approximate_generator", message)]


class Diffusive(Process):
    """A diffusion that reflects at the ends of its grid."""

    grid: Axis = Axis()
    differences: Literal["upwind", "central"] | None = None
    """`upwind` (first order) where the grid's points are given, `central` (second order) where they are not."""

    @model_validator(mode="after")
    def _has_room(self) -> Self:
        _limit_states(self.states, "grid", "nodes" if self.grid.nodes else "points")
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


ProcessSpec = Annotated[Poisson | Markov | Ou | LogOu | Diffusion, Field(discriminator="type")]
