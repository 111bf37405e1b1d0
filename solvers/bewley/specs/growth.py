"""The planner's growth model, with any technology."""

from functools import lru_cache
from typing import Annotated, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from bewley.errors import SolveError
from bewley.numerics.arrays import Array
from bewley.numerics.formulas.parser import parse_formula
from bewley.numerics.theory.shapes import golden_rule_stocks
from bewley.numerics.theory.tails import merton_consumption
from bewley.specs.base import FormulaSource, NonNegative, Part, Positive, Share, evaluate, fault
from bewley.specs.distributions import DistributionSpec
from bewley.specs.grid import Axis
from bewley.specs.processes import ProcessSpec
from bewley.specs.spec import AT_REST, Spec
from bewley.specs.utility import Crra, UtilitySpec

# An automatic axis starts at this share of the lowest stock at which capital could rest.
_BOTTOM = 1e-3
# Running capital down counts as having a finite value if consumption is this share of rho times capital.
_LEAST_CONSUMPTION = 1e-3


class CobbDouglas(Part):
    """tfp k^alpha."""

    type: Literal["cobb_douglas"]
    alpha: Share
    tfp: Positive = 1.0

    def __call__(self, k: Array, parameters: dict[str, float], *, check: bool = True) -> Array:
        return self.tfp * k**self.alpha


class Butterfly(Part):
    """The better of tfp_low k^alpha and tfp_high (k - fixed_cost)^alpha."""

    type: Literal["butterfly"]
    alpha: Share
    tfp_low: Positive
    tfp_high: Positive
    fixed_cost: NonNegative

    def __call__(self, k: Array, parameters: dict[str, float], *, check: bool = True) -> Array:
        return np.maximum(
            self.tfp_low * k**self.alpha, self.tfp_high * np.maximum(k - self.fixed_cost, 0) ** self.alpha
        )


class OutputFormula(Part):
    type: Literal["formula"]
    output: FormulaSource
    """A formula in `k`."""

    def __call__(self, k: Array, parameters: dict[str, float], *, check: bool = True) -> Array:
        checked = evaluate(self.output, "production.output", parameters, k=k if check else k[:0])
        return checked if check else parse_formula(self.output).raw(parameters | {"k": k})


Production = CobbDouglas | Butterfly | OutputFormula


@lru_cache(maxsize=16)
def _golden_rule(
    production: Production, parameters: tuple[tuple[str, float], ...], cost: float
) -> list[float]:
    with np.errstate(all="ignore"):
        return golden_rule_stocks(lambda k: production(k, dict(parameters), check=False), cost)


class CapitalGrid(Part):
    k: Axis = Axis()


class GrowthSpec(Spec):
    """A planner who divides output between consumption and capital: dk/dt = z F(k) - delta k - c."""

    process_field: ClassVar = "productivity"
    tasks: ClassVar = (*AT_REST, "transition")

    model: Literal["growth"]
    utility: UtilitySpec
    delta: NonNegative
    production: Annotated[Production, Field(discriminator="type")]
    productivity: ProcessSpec | None = None
    """z, which is 1 if this is left out."""
    initial_distribution: DistributionSpec | None = None
    """It matters where there are several steady states. By default, the first node."""
    grid: CapitalGrid = CapitalGrid()

    @model_validator(mode="after")
    def _capital_is_positive(self) -> Self:
        if self.grid.k.low is not None and self.grid.k.low < 0:
            raise fault("capital cannot be negative.", "grid", "k")
        return self

    def steady_state_stocks(self) -> list[float]:
        """Where capital could rest if productivity stayed at its lowest, or at its highest."""
        levels = self.chain().levels
        costs = [(self.discount_rate + self.delta) / z for z in (levels.min(), levels.max()) if z > 0]
        parameters = tuple(self.parameters.items())
        return sorted(k for cost in costs for k in _golden_rule(self.production, parameters, cost))

    def net_output(self, k: Array, z: Array) -> Array:
        net: Array = self.production(k, self.parameters)[:, None] * z - self.delta * k[:, None]
        return net

    def run_down_rate(self, net_return: Array) -> Array:
        """The share of its capital consumed by an economy with this constant return. Not positive: no finite value."""
        if not isinstance(self.utility, Crra):
            return 0 * net_return
        return merton_consumption(self.discount_rate, self.utility.gamma, net_return)

    def _is_viable(self, k: Array) -> np.ndarray:
        net = self.net_output(k, self.chain().levels).min(axis=1)
        viable: np.ndarray = (net > 0) | (
            self.run_down_rate(net / k) > _LEAST_CONSUMPTION * self.discount_rate
        )
        return viable

    def axes(self) -> dict[str, Axis]:
        if self.grid.k.low is not None:
            return {"k": self.grid.k}
        scale = min([*self.steady_state_stocks(), self.grid.k.high or np.inf])
        if scale == np.inf:
            return {"k": self.grid.k}
        stocks = scale * np.geomspace(_BOTTOM, 0.5, 400)
        return {"k": self.grid.k.completed(min=float(stocks[self._is_viable(stocks).argmax()]))}

    def check_economics(self) -> None:
        super().check_economics()
        if self.grid.k.high is None and not self.steady_state_stocks():
            message = (
                "the marginal product of capital never falls through rho + delta = "
                f"{self.discount_rate + self.delta:g}, "
                "so capital dwindles to zero or grows for ever. To solve it on a range all the same, give grid.k.max."
            )
            raise SolveError.at("production", message, "no_solution")
        lowest = self.axes()["k"].low or 0.0
        if not self._is_viable(np.array([lowest]))[0]:
            net = self.net_output(np.array([lowest]), self.chain().levels).min()
            message = (
                f"at k = {lowest:g} output less depreciation is {net:.6g}, so consumption cannot be kept up, and "
                "running capital down has no finite value. Start the grid where net output is positive."
            )
            raise SolveError.at("grid.k.min", message, "no_solution")
