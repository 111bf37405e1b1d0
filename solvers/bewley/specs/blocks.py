"""Optional blocks of the household."""

from functools import lru_cache
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from bewley.errors import SolveError
from bewley.numerics.arrays import Array
from bewley.numerics.formulas.parser import parse_formula
from bewley.specs.base import (
    FormulaSource,
    NonNegative,
    NotBoolean,
    Number,
    NumberOrFormula,
    Part,
    Positive,
    evaluate,
    fault,
)
from bewley.specs.distributions import DistributionSpec

# The ages at which earnings are read: about one a day over a life of 80 years. Most steps divide it.
_INSTANTS = 28_800


class Labor(Part):
    """Hours l are chosen, earn the wage times z, and cost weight l^(1 + 1/frisch)/(1 + 1/frisch)."""

    type: Literal["separable", "ghh"] = "separable"
    """Whether that cost comes off utility, or off consumption inside it, so that wealth does not affect hours."""
    frisch: Annotated[float, Field(gt=0, le=100), NotBoolean]
    weight: Positive = 1.0
    max_hours: Positive | None = None


class Tax(Part):
    """Earnings y become (1 - rate) y^(1 - progressivity). Transfers and pensions are spared."""

    rate: Annotated[float, Field(lt=1), NotBoolean] = 0.0
    progressivity: Annotated[float, Field(gt=-1, lt=1), NotBoolean] = 0.0


class Death(Part):
    """Each household dies at a rate, and is replaced by one with no wealth."""

    rate: NumberOrFormula
    """A formula in `z`, and in `age` in a life cycle."""
    annuities: bool = True
    """Whether survivors earn the rate of death on what they hold, and pay it on debt."""


class RiskyAsset(Part):
    """A second asset, with a return whose risk is the holder's own. It is held out of wealth above the limit."""

    mean_return: Number
    volatility: Annotated[float, Field(gt=0, le=1e100), NotBoolean]


class Retirement(Part):
    age: NonNegative
    pension: NonNegative = 0.0
    """What everyone gets from then on, instead of earnings."""


class LifeCycle(Part):
    """A life of known length. Age counts from 0, in the model's unit of time."""

    length: Positive
    steps: Annotated[int, Field(ge=2, le=20_000), NotBoolean] = 400
    bequest: FormulaSource | None = None
    """The value of dying with `a`. Without it, that is 0 and debts must have been repaid."""
    earnings: FormulaSource = 1.0
    """A formula in `age`, which multiplies w z."""
    retirement: Retirement | None = None
    initial_distribution: DistributionSpec | None = None
    """At birth. By default nobody has wealth, and income has its stationary distribution."""
    scheme: Literal["endogenous_grid", "upwind"] | None = None
    """`upwind`, the lectures' scheme, where `grid.a` has its points, with a risky asset, or if not concave."""

    @model_validator(mode="after")
    def _retires_while_alive(self) -> Self:
        if self.retirement and self.retirement.age > self.length:
            raise fault(f"is beyond the length of life, {self.length:g}.", "retirement", "age")
        return self

    def at_death(self, wealth: Array, parameters: dict[str, float]) -> Array:
        """A warm glow such as log(a) is minus infinity at the lowest wealth, so there it is read just above."""
        source = 0.0 if self.bequest is None else self.bequest
        try:
            return evaluate(source, "life_cycle.bequest", parameters, a=wealth)
        except SolveError:
            lifted = np.r_[wealth[0] + (wealth[1] - wealth[0]) / 10, wealth[1:]]
            return evaluate(source, "life_cycle.bequest", parameters, a=lifted)

    def profile(self, edges: Array, parameters: dict[str, float]) -> tuple[Array, Array]:
        """For the steps between those ages: the share that comes before retirement, and mean `earnings` over that."""
        used = parse_formula(self.earnings).names
        known = tuple((name, x) for name, x in parameters.items() if name in used)
        retirement = self.retirement.age if self.retirement else self.length
        return _profile(self.earnings, self.length, known, retirement, edges.astype(float).tobytes())

    @property
    def pension(self) -> float:
        return self.retirement.pension if self.retirement else 0.0


@lru_cache(maxsize=32)
def _profile(
    earnings: float | str, length: float, known: tuple[tuple[str, float], ...], retirement: float, ages: bytes
) -> tuple[Array, Array]:
    """The dates of a path mostly share it."""
    edges = np.frombuffer(ages)
    ends = np.minimum(edges, retirement) if retirement < length else edges
    totals, spans = np.interp(ends, *_earnings_to_date(earnings, length, known)), np.diff(ends)
    return spans / np.diff(edges), np.diff(totals) / np.where(spans > 0, spans, np.inf)


@lru_cache(maxsize=32)
def _earnings_to_date(
    earnings: float | str, length: float, known: tuple[tuple[str, float], ...]
) -> tuple[Array, Array]:
    """Ages, and the integral up to each, so that an episode shorter than a step still counts in full."""
    edges = np.linspace(0, length, _INSTANTS + 1)
    instants = (edges[1:] + edges[:-1]) / 2
    profile = evaluate(earnings, "life_cycle.earnings", dict(known), age=instants)
    if profile.min() < 0:
        raise SolveError.at("life_cycle.earnings", f"is negative at age {instants[profile.argmin()]:.4g}.")
    return edges, np.append(0, profile.cumsum()) * (length / _INSTANTS)
