"""Economies of households who save in one asset."""

from functools import lru_cache
from typing import ClassVar, Self

import numpy as np
from pydantic import Field, model_validator

from bewley.errors import SolveError
from bewley.numerics.markov.chains import Chain
from bewley.numerics.theory.tails import escape_rate
from bewley.specs.grid import Axis, WealthGrid
from bewley.specs.options import Statistics
from bewley.specs.paths import replaced
from bewley.specs.spec import Spec
from bewley.specs.utility import AnyUtility, Cara, SaverUtilitySpec, curvature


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


def require_survival(chain: Chain, destitute: np.ndarray, utility: AnyUtility, rho: float, r: float) -> None:
    """Refuse spells in the states without income that no wealth could see a household through."""
    if isinstance(utility, Cara):
        return
    if not chain.stationary[~destitute].any():
        message = (
            "everyone ends with no income, and so with nothing to consume. Give a positive level that recurs."
        )
        raise SolveError.at("income", message, "no_solution")
    escape = escape_rate(chain, destitute)
    if rho + escape + (curvature(utility) - 1) * r <= 0:
        message = (
            f"spells without income end at the rate {escape:.4g}, while wealth melts at {-r:.4g}. "
            "Expected utility is then minus infinity at any wealth. Raise the lowest income above 0."
        )
        raise SolveError.at("income", message, "no_solution")


def require_affordable(lowest: float, r: float, limit: float, *, may_be_zero: bool) -> None:
    """Refuse a borrowing limit at which the `lowest` income leaves nothing to consume."""
    left = lowest + r * limit
    if left > 0 or (left == 0 and (may_be_zero or limit == 0)):
        return
    if r > 0:
        message = (
            f"{limit:g} is not above the natural limit, -(lowest income)/r = {0 - lowest / r:.6g}: "
            "the poorest could not pay their interest and still consume."
        )
    else:
        message = f"at this limit the lowest income, with interest, is {left:.6g}; it cannot be negative."
    raise SolveError.at("borrowing_limit", message, "no_solution")
