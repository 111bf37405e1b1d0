"""Problems of when to stop, exit or reset."""

import math
from typing import ClassVar, Literal, Self

import numpy as np
from pydantic import model_validator

from bewley.errors import SolveError
from bewley.numerics.arrays import Array
from bewley.specs.base import FormulaSource, NonNegative, Number, Part, Positive, Share, evaluate, fault
from bewley.specs.distributions import DistributionSpec
from bewley.specs.grid import Axis
from bewley.specs.processes import ProcessSpec
from bewley.specs.spec import Spec

_FAT_TAIL = 3.0


class LineGrid(Part):
    x: Axis = Axis()


class ObstacleSpec(Spec):
    power: ClassVar = 1.0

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
            raise SolveError.at(
                "grid.x", f"would run from {axis.low:g} to {axis.high:g}. Give a min and a larger max."
            )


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
        drift, volatility = (
            evaluate(getattr(self, name), name, self.parameters, x=x) for name in ("drift", "volatility")
        )
        return drift, volatility

    @property
    def reach(self) -> float:
        """How far x spreads: among entrants, and within a firm's horizon."""
        drift, volatility = self.motion(np.array([self.entrants.mean]))
        rate = self.discount_rate + self.death_rate
        return float(
            self.entrants.deviation + abs(volatility[0]) / math.sqrt(2 * rate) + max(drift[0], 0) / rate
        )

    @property
    def best_entrant(self) -> float:
        """The x beyond which entrants count for nothing, even weighted by their size."""
        mean, deviation = self.entrants.mean, self.entrants.deviation
        return mean + deviation * (7 + deviation / (1 - self.returns_to_scale))

    @property
    def _fall(self) -> float:
        """Roughly how far below the mean entrant firms get, before they exit or die."""
        drift, volatility = (float(each[0]) for each in self.motion(np.array([self.entrants.mean])))
        rate, death, fall = self.discount_rate + self.death_rate, self.death_rate, math.inf
        if cost := self.fixed_cost + rate * self.scrap:
            needed = self.fixed_cost + (rate + max(-drift, 0) / (1 - self.returns_to_scale)) * self.entry_cost
            fall = (1 - self.returns_to_scale) * math.log(needed / cost)
        return (
            min(fall, 16 * (max(-drift, 0) / death + abs(volatility) / math.sqrt(2 * death)))
            if death
            else fall
        )

    def axes(self) -> dict[str, Axis]:
        axis = self.grid.x.completed(min=self.entrants.mean - min(self._fall, 1e3) - 7 * self.reach)
        tail = self.tail_exponent(self.entrants.mean + 30 * self.reach)
        if 1 < tail < _FAT_TAIL:
            # A trial grid would fatten such a tail for ever. Beyond this top, 1e-9 of the workers are left.
            axis = axis.completed(
                max=self.best_entrant + (1 - self.returns_to_scale) * min(21 / (tail - 1), 500)
            )
        return {"x": axis}

    def tail_exponent(self, x: float) -> float:
        """The Pareto exponent of firm size, if the drift and the volatility stayed as they are at `x`."""
        drift, variance = (
            float(each[0]) ** power for each, power in zip(self.motion(np.array([x])), (1, 2), strict=True)
        )
        if variance == 0:
            return (1 - self.returns_to_scale) * self.death_rate / drift if drift > 0 else math.inf
        return (
            (1 - self.returns_to_scale)
            * (math.sqrt(drift * drift + 2 * variance * self.death_rate) - drift)
            / variance
        )

    def check_economics(self) -> None:
        super().check_economics()
        evaluate(self.demand, "demand", self.parameters, p=np.zeros(0))
        if self.scrap >= self.entry_cost:
            message = (
                f"must be below entry_cost = {self.entry_cost:g}, or entering to exit at once would pay."
            )
            raise SolveError.at("scrap", message, "no_solution")
        if self.fixed_cost == self.death_rate == self.scrap == 0:
            raise SolveError.at(
                "fixed_cost",
                "with no fixed cost, scrap value or death rate, no firm ever exits.",
                "no_solution",
            )
        if (tail := self.tail_exponent(self.grid.x.high or self.entrants.mean + 30 * self.reach)) <= 1 + 1e-9:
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
        # The band's half-width under noise alone, inflation alone and discounting alone.
        ratio = self.cost / self.curvature
        widths = [
            (6 * self.volatility * self.volatility * ratio) ** (1 / 4),
            (3 * abs(self.inflation) * ratio) ** (1 / 3),
        ]
        reach = 1.5 * (sum(widths) + math.sqrt((self.discount_rate + self.free_rate) * ratio))
        return {"x": self.grid.x.completed(min=-reach, max=reach)}

    def check_economics(self) -> None:
        super().check_economics()
        if self.volatility == self.inflation == 0:
            raise SolveError.at(
                "volatility",
                "with no volatility and no inflation, prices never need to change.",
                "no_solution",
            )
