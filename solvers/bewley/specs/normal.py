"""Exogenous processes that revert to a mean, in levels or in logs, with normal shocks."""

import math
from abc import abstractmethod
from typing import Annotated, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from bewley.numerics.arrays import Array
from bewley.numerics.markov.chains import Chain
from bewley.numerics.processes import ornstein_uhlenbeck as ou
from bewley.numerics.processes.jump_drift import jump_drift_chain, jump_drift_nodes
from bewley.numerics.processes.ornstein_uhlenbeck import SPAN, Differences, OrnsteinUhlenbeck
from bewley.specs.base import NonNegative, NotBoolean, Number, Positive, fault
from bewley.specs.diffusions import Diffusive
from bewley.specs.grid import Axis
from bewley_client.results.tree import warning

# An automatic axis in levels stops at this share of the mean, so that income stays positive.
_FLOOR = 0.1
# That floor is warned of where it cuts off this much mass.
_NOTABLE_MASS = 1e-5
# The most by which log z may exceed its mean on an automatic axis. The top is then 5e21 times the median.
_WIDEST = 50
_SPREAD_FIELDS = ("volatility", "innovation_sd", "stationary_sd", "sd")


class _Lognormal(Diffusive):
    """Its grid is in levels."""

    @property
    @abstractmethod
    def _law(self) -> OrnsteinUhlenbeck:
        """Of log z."""

    @model_validator(mode="after")
    def _is_positive(self) -> Self:
        if self._bounds()[0] <= 0:
            raise fault("is in levels, not logs, so it must start above 0.", "grid")
        return self

    def _natural_bounds(self) -> tuple[float, float]:
        law = self._law
        if (SPAN + law.deviation) * law.deviation > _WIDEST:
            message = f"gives log z a standard deviation of {law.deviation:.3g}: too wide."
            raise fault(message, next(name for name in _SPREAD_FIELDS if getattr(self, name, None)))
        return ou.lognormal_bounds(law, self._span(self.states), self._differences)

    def _axis(self) -> Axis:
        grid = self.grid
        if grid.nodes or grid.power or (grid.max is not None and not self.is_central):
            return super()._axis()
        return Axis(nodes=np.geomspace(*self._bounds(), self.states).tolist())

    def _chain_on(self, z: Array, path: str, parameters: dict[str, float]) -> Chain:
        return ou.lognormal_chain(z, self._law, self._differences)


class _MeanReverting(Diffusive):
    reversion: Positive
    """The rate of return to the mean: the autocorrelation over one unit of time is exp(-reversion)."""
    volatility: Positive
    """Multiplies dW. The stationary standard deviation is volatility/sqrt(2 reversion)."""

    def _around(self, mean: float) -> OrnsteinUhlenbeck:
        return OrnsteinUhlenbeck(mean, self.reversion, self.volatility / math.sqrt(2 * self.reversion))


class Ou(_MeanReverting):
    """dz = reversion (mean - z) dt + volatility dW."""

    type: Literal["ou"]
    mean: Number

    @property
    def _law(self) -> OrnsteinUhlenbeck:
        return self._around(self.mean)

    @property
    def may_balance(self) -> bool:
        return super().may_balance and not 0 < (1 - _FLOOR) * self.mean < SPAN * self._law.deviation

    def _natural_bounds(self) -> tuple[float, float]:
        reach = self._span(self.states) * self._law.deviation
        low, high = self.mean - reach, self.mean + reach
        return (max(low, _FLOOR * self.mean) if self.mean > 0 else low), high

    def _chain_on(self, z: Array, path: str, parameters: dict[str, float]) -> Chain:
        return ou.normal_chain(z, self._law, self.volatility, self._differences)

    def warnings(self, path: str) -> list[dict[str, str]]:
        low = self._bounds()[0]
        cut = ou.mass_below(self._law, low)
        if self.grid.low is not None or cut < _NOTABLE_MASS or low != _FLOOR * self.mean:
            return []
        message = (
            f"The process {path} would turn negative, so it reflects at {low:.4g}, below which it would spend "
            f"{cut:.2g} of its time. The answer depends on that floor: set {path}.grid.min, or use 'log_ou'."
        )
        return [warning("process_truncated", message)]


class LogOu(_MeanReverting, _Lognormal):
    """d log z = -reversion log z dt + volatility dW. Its grid is in levels."""

    type: Literal["log_ou"]

    @property
    def _law(self) -> OrnsteinUhlenbeck:
        return self._around(0.0)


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
    def _differences(self) -> Differences:
        return self.differences or ("balanced" if self.may_balance and not self.grid.size else "rouwenhorst")

    def _check_fields(self) -> None:
        if (self.innovation_sd is None) == (self.stationary_sd is None):
            message = (
                "give one of 'innovation_sd' (of a period's shock) and 'stationary_sd' (of log z itself)."
            )
            raise fault(message, "innovation_sd")

    @property
    def _law(self) -> OrnsteinUhlenbeck:
        deviation = self.stationary_sd or (self.innovation_sd or 0) / math.sqrt(1 - self.persistence**2)
        return ou.from_ar1(self.persistence, deviation, self.period, self.mean)


class JumpDrift(_Lognormal):
    """log z drifts to 0 at `reversion`, and at the rate `arrival` is drawn afresh from N(0, sd^2)."""

    is_normal: ClassVar = False

    type: Literal["jump_drift"]
    reversion: NonNegative
    arrival: Positive
    sd: Positive
    """Of a draw. That of log z itself is smaller, by the square root of arrival/(arrival + 2 reversion)."""

    @property
    def _differences(self) -> Differences:
        return self.differences or "rouwenhorst"

    @property
    def _law(self) -> OrnsteinUhlenbeck:
        return OrnsteinUhlenbeck(0.0, self.reversion, self.sd)

    @property
    def order(self) -> int:
        return 1

    def resolution(self, points: int) -> float:
        return points - 1

    def _natural_bounds(self) -> tuple[float, float]:
        low, _ = super()._natural_bounds()
        return low, 1 / low

    def _axis(self) -> Axis:
        if self.grid.nodes or self.grid.power:
            return super()._axis()
        return Axis(nodes=jump_drift_nodes(*self._bounds(), self.states, self.sd).tolist())

    def _chain_on(self, z: Array, path: str, parameters: dict[str, float]) -> Chain:
        return jump_drift_chain(z, self.reversion, self.arrival, self.sd, match_moments=self.is_central)
