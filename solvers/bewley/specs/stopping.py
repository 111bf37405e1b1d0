"""Problems of when to stop, exit or reset."""

import math
from typing import ClassVar, Literal, Self

import numpy as np
from pydantic import model_validator

from bewley.errors import SolveError
from bewley.numerics.arrays import Array
from bewley.numerics.theory.inaction import fall_to_death, fall_to_exit, menu_cost_band
from bewley.numerics.theory.tails import brownian_exponent
from bewley.specs.base import FormulaSource, NonNegative, Number, Part, Positive, Share, evaluate, fault
from bewley.specs.distributions import DistributionSpec
from bewley.specs.grid import Axis
from bewley.specs.processes import ProcessSpec
from bewley.specs.spec import AT_REST, Spec

# A normal distribution has a mass of 1e-12 beyond this many deviations.
_DEVIATIONS = 7
# The tail of firm size is read this many times the spread of x above the mean entrant.
_FAR = 30
# Below this exponent the tail sets the top of the grid, where exp(-21) = 1e-9 of the workers are left beyond it.
_FAT_TAIL, _E_FOLDS = 3.0, 21
# Caps on the fall of x below the entrants, and on the rise of log size above them: exp(710) overflows.
_MOST_FALL, _MOST_RISE = 1e3, 500
# An exponent within this of 1 is 1, so that rounding does not decide whether mean size is finite.
_ROUNDING = 1e-9
# An automatic axis of price gaps reaches this multiple of the bound on the inaction band.
_BAND_MARGIN = 1.5


class LineGrid(Part):
    x: Axis = Axis()


class ObstacleSpec(Spec):
    power: ClassVar = 1.0
    tasks: ClassVar = AT_REST

    grid: LineGrid = LineGrid()

    @model_validator(mode="after")
    def _is_implicit(self) -> Self:
        if self.solver.method != "implicit":
            raise fault("this model has only the implicit method.", "solver", "method")
        return self

    def check_economics(self) -> None:
        super().check_economics()
        axis = self.axes()["x"]
        if axis.high is not None and not (axis.low or 0) < axis.high:
            message = f"would run from {axis.low:g} to {axis.high:g}. Give a min and a larger max."
            raise SolveError.at("grid.x", message)


class StoppingSpec(ObstacleSpec):
    """Collect `profit` while dx = drift dt + volatility dW, and choose when to take `scrap` instead."""

    process_field: ClassVar = "exogenous"

    model: Literal["stopping"]
    profit: FormulaSource = 0.0
    drift: FormulaSource
    volatility: FormulaSource
    scrap: FormulaSource
    exogenous: ProcessSpec | None = None
    """A second state, `z`, which every formula may use."""
    initial_distribution: DistributionSpec | None = None
    """What the mean value and the mean time to stop are taken over. Uniform by default."""

    @model_validator(mode="after")
    def _has_ends(self) -> Self:
        if self.means:
            raise fault("this model has no stationary distribution to take them over.", "means")
        if self.grid.x.low is None or self.grid.x.high is None:
            raise fault("needs a min and a max (or nodes): they are where x reflects.", "grid", "x")
        return self

    def axes(self) -> dict[str, Axis]:
        return {"x": self.grid.x}

    def on(self, field: str, x: Array, z: Array) -> Array:
        variables = {"x": x[:, None]} | ({"z": z} if self.exogenous else {})
        return evaluate(getattr(self, field), field, self.parameters, **variables)

    def check_economics(self) -> None:
        super().check_economics()
        for field in ("profit", "drift", "volatility", "scrap"):
            self.on(field, np.array([self.grid.x.low, self.grid.x.high]), self.chain().levels)

    @property
    def lacks_distribution(self) -> str:
        return "a stopping problem has no distribution"


class Entrants(Part):
    """Entrants' log productivity is normal."""

    mean: Number = 0.0
    deviation: Positive


class HopenhaynSpec(ObstacleSpec):
    """An industry of firms with log productivity x, which enter freely and choose when to exit. The wage is 1."""

    model: Literal["hopenhayn"]
    drift: FormulaSource
    volatility: FormulaSource
    """Of x, as formulas in `x`."""
    returns_to_scale: Share
    """A firm makes exp(x) labor^returns_to_scale."""
    fixed_cost: NonNegative
    entry_cost: Positive
    scrap: NonNegative = 0.0
    death_rate: NonNegative = 0.0
    """The rate at which a firm closes by chance, and gets nothing."""
    entrants: Entrants
    demand: FormulaSource = "1/p"
    """The quantity bought, as a formula in the price `p`."""

    def motion(self, x: Array) -> tuple[Array, Array]:
        drift = evaluate(self.drift, "drift", self.parameters, x=x)
        return drift, evaluate(self.volatility, "volatility", self.parameters, x=x)

    def _motion_at(self, x: float) -> tuple[float, float]:
        drift, volatility = self.motion(np.array([x]))
        return drift.item(), volatility.item()

    @property
    def reach(self) -> float:
        """How far x spreads: among entrants, and within a firm's horizon."""
        drift, volatility = self._motion_at(self.entrants.mean)
        rate = self.discount_rate + self.death_rate
        return self.entrants.deviation + abs(volatility) / math.sqrt(2 * rate) + max(drift, 0) / rate

    @property
    def best_entrant(self) -> float:
        """The x beyond which entrants count for nothing, even weighted by their size."""
        mean, deviation = self.entrants.mean, self.entrants.deviation
        return mean + deviation * (_DEVIATIONS + deviation / (1 - self.returns_to_scale))

    def axes(self) -> dict[str, Axis]:
        mean, profit_share = self.entrants.mean, 1 - self.returns_to_scale
        drift, volatility = self._motion_at(mean)
        rate = self.discount_rate + self.death_rate
        to_exit = fall_to_exit(drift, rate, profit_share, self.fixed_cost, self.entry_cost, self.scrap)
        fall = min(to_exit, fall_to_death(drift, volatility, self.death_rate), _MOST_FALL)
        axis = self.grid.x.completed(min=mean - fall - _DEVIATIONS * self.reach)
        tail = self.tail_exponent(mean + _FAR * self.reach)
        if 1 < tail < _FAT_TAIL:
            # A trial grid would fatten such a tail for ever.
            rise = min(_E_FOLDS / (tail - 1), _MOST_RISE)
            axis = axis.completed(max=self.best_entrant + profit_share * rise)
        return {"x": axis}

    def tail_exponent(self, x: float) -> float:
        """The Pareto exponent of firm size, if the drift and the volatility stayed as they are at `x`."""
        drift, volatility = self._motion_at(x)
        return (1 - self.returns_to_scale) * brownian_exponent(drift, volatility**2, self.death_rate)

    def check_economics(self) -> None:
        super().check_economics()
        evaluate(self.demand, "demand", self.parameters, p=np.zeros(0))
        if self.scrap >= self.entry_cost:
            message = (
                f"must be below entry_cost = {self.entry_cost:g}, or entering to exit at once would pay."
            )
            raise SolveError.at("scrap", message, "no_solution")
        if self.fixed_cost == self.death_rate == self.scrap == 0:
            message = "with no fixed cost, scrap value or death rate, no firm ever exits."
            raise SolveError.at("fixed_cost", message, "no_solution")
        tail = self.tail_exponent(self.grid.x.high or self.entrants.mean + _FAR * self.reach)
        if tail <= 1 + _ROUNDING:
            message = (
                f"firm size would have a Pareto tail with the exponent {tail:.4g}, which is not above 1, so mean size "
                "is infinite. Lower the drift or the volatility, or raise death_rate."
            )
            raise SolveError.at("drift", message, "no_solution")


class MenuCostSpec(ObstacleSpec):
    """A firm loses curvature x^2 while its log price is x above the ideal, and pays `cost` to reset it."""

    model: Literal["menu_cost"]
    cost: Positive
    curvature: Positive
    volatility: NonNegative
    """Of the ideal log price."""
    inflation: Number = 0.0
    free_rate: NonNegative = 0.0
    """The rate of chances to reset for nothing, as in Calvo's model."""

    def axes(self) -> dict[str, Axis]:
        ratio, rate = self.cost / self.curvature, self.discount_rate + self.free_rate
        reach = _BAND_MARGIN * menu_cost_band(ratio, self.volatility, self.inflation, rate)
        return {"x": self.grid.x.completed(min=-reach, max=reach)}

    def check_economics(self) -> None:
        super().check_economics()
        if self.volatility == self.inflation == 0:
            message = "with no volatility and no inflation, prices never need to change."
            raise SolveError.at("volatility", message, "no_solution")
