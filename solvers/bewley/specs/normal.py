"""Exogenous processes that revert to a mean, in levels or in logs, with normal shocks."""

import math
from abc import abstractmethod
from typing import Annotated, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from bewley.numerics.arrays import Array
from bewley.numerics.markov.chains import (
    Chain,
    balanced_rates,
    diffusion_chain,
    diffusion_rates,
    off_diagonal,
)
from bewley.numerics.markov.redraws import matched_chances, normal_chances
from bewley.result import warning
from bewley.specs.base import NonNegative, NotBoolean, Number, Positive, fault
from bewley.specs.diffusions import SPAN, Diffusive
from bewley.specs.grid import Axis

# An automatic axis in levels stops at this share of the mean, so that income stays positive.
FLOOR = 0.1
# In reversions a period. Independent draws then keep their long-run variance, which an endless speed would remove.
_FASTEST = 2.0


class _Gaussian(Diffusive):
    """The process, or its log, is an Ornstein-Uhlenbeck process."""

    is_normal: ClassVar[bool] = True

    @abstractmethod
    def _normal_terms(self) -> tuple[float, float, float]:
        """Its mean, its reversion and its stationary standard deviation."""

    def _normal(self, z: Array) -> Array:
        return z

    @property
    def may_balance(self) -> bool:
        return self.is_normal and self.grid.low is None and self.grid.high is None and self.grid.power is None

    def _span(self, points: int) -> float:
        """The range narrows with few points, which a wide one would waste."""
        reach = {"rouwenhorst": 1.0, "balanced": 1.3}.get(self._differences)
        is_free = self.grid.low is None and self.grid.high is None
        return min(SPAN, reach * math.sqrt(points - 1)) if reach and is_free else SPAN

    def chain(self, path: str, parameters: dict[str, float]) -> Chain:
        if not self.is_balanced:
            return super().chain(path, parameters)
        z = self._axis().build(f"{path}.grid")
        return diffusion_chain(z, *balanced_rates(self._normal(z), *self._normal_terms()))


class _Lognormal(_Gaussian):
    """Its grid is in levels."""

    @property
    def _spread_field(self) -> str:
        return "volatility"

    def _normal(self, z: Array) -> Array:
        return np.log(z)

    @model_validator(mode="after")
    def _is_positive(self) -> Self:
        if self._bounds()[0] <= 0:
            raise fault("is in levels, not logs, so it must start above 0.", "grid")
        return self

    def _natural_bounds(self) -> tuple[float, float]:
        (mean, _, deviation), span = self._normal_terms(), self._span(self.states)
        if (SPAN + deviation) * deviation > 50:
            raise fault(f"gives log z a standard deviation of {deviation:.3g}: too wide.", self._spread_field)
        # Weighted by z, as aggregates are, the distribution lies one variance higher.
        top = span * deviation + deviation * deviation * (span == SPAN or self.is_balanced)
        return math.exp(mean) * math.exp(-span * deviation), math.exp(mean) * math.exp(top)

    def _axis(self) -> Axis:
        grid = self.grid
        if grid.nodes or grid.power or (grid.max is not None and not self.is_central):
            return super()._axis()
        return Axis(nodes=np.geomspace(*self._bounds(), self.states).tolist())

    def _dynamics(self, z: Array, path: str, parameters: dict[str, float]) -> tuple[Array, Array, Array]:
        mean, reversion, deviation = self._normal_terms()
        drift, volatility = reversion * (mean - np.log(z)), deviation * math.sqrt(2 * reversion)
        if self.is_central:
            return np.log(z), drift, np.full_like(z, volatility)
        return z, (volatility**2 / 2 + drift) * z, volatility * z


class _MeanReverting(_Gaussian):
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

    def _normal_terms(self) -> tuple[float, float, float]:
        return self.mean, self.reversion, self._deviation

    @property
    def may_balance(self) -> bool:
        return super().may_balance and not 0 < (1 - FLOOR) * self.mean < SPAN * self._deviation

    def _natural_bounds(self) -> tuple[float, float]:
        reach = self._span(self.states) * self._deviation
        low, high = self.mean - reach, self.mean + reach
        return (max(low, FLOOR * self.mean) if self.mean > 0 else low), high

    def _dynamics(self, z: Array, path: str, parameters: dict[str, float]) -> tuple[Array, Array, Array]:
        return z, self.reversion * (self.mean - z), np.full_like(z, self.volatility)

    def warnings(self, path: str) -> list[dict[str, str]]:
        low = self._bounds()[0]
        cut = math.erfc((self.mean - low) / self._deviation / math.sqrt(2)) / 2
        if self.grid.low is not None or cut < 1e-5 or low != FLOOR * self.mean:
            return []
        message = (
            f"The process {path} would turn negative, so it reflects at {low:.4g}, below which it would spend "
            f"{cut:.2g} of its time. The answer depends on that floor: set {path}.grid.min, or use 'log_ou'."
        )
        return [warning("process_truncated", message)]


class LogOu(_MeanReverting, _Lognormal):
    """d log z = -reversion log z dt + volatility dW. Its grid is in levels."""

    type: Literal["log_ou"]

    def _normal_terms(self) -> tuple[float, float, float]:
        return 0.0, self.reversion, self._deviation


class Ar1(_Lognormal):
    """The diffusion that stands for log z' = persistence log z + innovation, scaled so that z has the given mean."""

    misplaced: ClassVar = {
        "rho": "The autocorrelation is called 'persistence'.",
        **dict.fromkeys(
            ["sigma", "sd", "volatility"],
            "Give 'innovation_sd' for one period's shock, or 'stationary_sd' for log z itself.",
        ),
        **dict.fromkeys(
            ["states", "points", "n"], "The solver chooses the states. To fix them, give 'grid'."
        ),
    }

    type: Literal["ar1"]
    persistence: Annotated[float, Field(ge=0, lt=1), NotBoolean]
    """The autocorrelation of log z over a period."""
    innovation_sd: Positive | None = None
    """The standard deviation of one period's shock to log z."""
    stationary_sd: Positive | None = None
    """In its place: the standard deviation of log z itself."""
    period: Positive = 1.0
    mean: Positive = 1.0
    """Of z, not of its log."""

    @property
    def _spread_field(self) -> str:
        return "stationary_sd" if self.stationary_sd else "innovation_sd"

    @property
    def _differences(self) -> str:
        return self.differences or ("balanced" if self.may_balance and not self.grid.size else "rouwenhorst")

    def _check_fields(self) -> None:
        if (self.innovation_sd is None) == (self.stationary_sd is None):
            message = (
                "give one of 'innovation_sd' (of a period's shock) and 'stationary_sd' (of log z itself)."
            )
            raise fault(message, "innovation_sd")

    def _normal_terms(self) -> tuple[float, float, float]:
        deviation = self.stationary_sd or (self.innovation_sd or 0) / math.sqrt(1 - self.persistence**2)
        reversion = -math.log(max(self.persistence, math.exp(-_FASTEST))) / self.period
        return math.log(self.mean) - deviation * deviation / 2, reversion, deviation


class JumpDrift(_Lognormal):
    """log z drifts to 0 at `reversion`, and at the rate `arrival` is drawn afresh from N(0, sd^2)."""

    is_normal: ClassVar = False

    type: Literal["jump_drift"]
    reversion: NonNegative
    arrival: Positive
    sd: Positive
    """Of a draw. That of log z itself is smaller, by the square root of arrival/(arrival + 2 reversion)."""

    @property
    def _spread_field(self) -> str:
        return "sd"

    @property
    def _differences(self) -> str:
        return self.differences or "rouwenhorst"

    def _normal_terms(self) -> tuple[float, float, float]:
        return 0.0, self.reversion, self.sd

    @property
    def order(self) -> int:
        return 1

    def resolution(self, points: int) -> float:
        return points - 1

    def _natural_bounds(self) -> tuple[float, float]:
        low, _ = super()._natural_bounds()
        return low, 1 / low

    def _axis(self) -> Axis:
        """Nodes crowd toward z = 1, where the drift gathers people."""
        if self.grid.nodes or self.grid.power:
            return super()._axis()
        ends = np.arcsinh(np.log(self._bounds()) / self.sd)
        return Axis(nodes=np.exp(self.sd * np.sinh(np.linspace(ends[0], ends[1], self.states))).tolist())

    def chain(self, path: str, parameters: dict[str, float]) -> Chain:
        z = self._axis().build(f"{path}.grid")
        x, ratio = np.log(z), self.reversion / self.arrival
        drift = diffusion_chain(z, *diffusion_rates(x, -ratio * x, 0 * x))
        draws = (
            matched_chances(x, drift.generator, self.sd, ratio)
            if self.is_central
            else normal_chances(x, self.sd)
        )
        return Chain(z, self.arrival * off_diagonal(drift.rates + draws))
