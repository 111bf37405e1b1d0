"""Economies of households who save in one asset."""

from functools import lru_cache
from typing import ClassVar, Self

from pydantic import Field, model_validator

from bewley.errors import SolveError
from bewley.numerics.markov.chains import Chain
from bewley.specs.grid import Axis, WealthGrid
from bewley.specs.options import Statistics
from bewley.specs.paths import replaced
from bewley.specs.spec import Spec
from bewley.specs.utility import SaverUtilitySpec


@lru_cache(maxsize=16)
def _plain_axis(low: float, high: float | None, points: int | None, power: float | None) -> Axis:
    return Axis.model_construct(min=low, max=high, points=points, power=power)


class WealthSpec(Spec):
    """People with uninsured risk who save in one asset."""

    policy_names: ClassVar[tuple[str, ...]] = ("consumption", "saving")
    shown_prices: ClassVar = ("r", "w")

    utility: SaverUtilitySpec
    grid: WealthGrid = WealthGrid()
    statistics: Statistics = Field(default_factory=Statistics)

    @property
    def limit(self) -> float:
        """The lowest wealth."""
        return 0.0

    @model_validator(mode="after")
    def _grid_starts_at_limit(self) -> Self:
        self.grid.a.require_start(self.limit, "a")
        return self

    def axes(self) -> dict[str, Axis]:
        axis = self.grid.a
        if axis.nodes or axis.crowd or axis.min is not None:
            return {"a": axis.completed(min=self.limit)}
        return {"a": _plain_axis(self.limit, axis.max, axis.points, axis.power)}

    @property
    def outputs(self) -> dict[str, bool]:
        return {"assets": True, "consumption": False} | super().outputs

    def editable(self) -> Self:
        return replaced(super().editable(), "grid.a.min", None)

    def require_risk(self, chain: Chain) -> None:
        """Refuse income without risk: in equilibrium, r stays below rho only because of it."""
        levels = chain.levels.tolist()
        if len({levels[state] for state in chain.classes[0]}) == 1:
            raise SolveError.at(
                self.process_field,
                f"without lasting income risk the return on saving must equal rho = {self.discount_rate:g}, and "
                "then every distribution of wealth is stationary. Give two or more different levels that recur, or "
                "use the model 'growth'.",
                "no_solution",
            )
        if min(levels) <= 0 and chain.mean <= 0:
            message = f"its mean is {chain.mean:g}; it must be positive."
            raise SolveError.at(self.process_field, message, "no_solution")
