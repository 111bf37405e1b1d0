"""Households who may own a house."""

from collections.abc import Collection, Mapping
from typing import Annotated, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, model_validator
from pydantic.json_schema import SkipJsonSchema

from bewley.numerics.arrays import Array
from bewley.specs.base import FormulaSource, NonNegative, NotBoolean, Number, Part, Positive, evaluate, fault
from bewley.specs.distributions import DistributionSpec
from bewley.specs.savers import GivenPricesSpec
from bewley.specs.spec import AT_REST


class Houses(Part):
    price: Positive
    """Of one unit of size."""
    down_payment: Annotated[float, Field(ge=0, le=1), NotBoolean]
    """The share of a house's value that its owner's wealth must cover."""
    min_size: NonNegative = 0.0
    max_size: Positive
    services: FormulaSource
    """What a house of size `h` is worth in consumption. Those without one get its value at 0."""

    @model_validator(mode="after")
    def _sizes_are_ordered(self) -> Self:
        if self.max_size < self.min_size:
            raise fault(f"must be at least min_size, which is {self.min_size:g}.", "max_size")
        return self


class HousingSpec(GivenPricesSpec):
    """Households at given prices whose utility is u(c + services(h)), and whose wealth a includes their house."""

    # No aggregate shocks: a first-order one would never carry the down payment across a node.
    tasks: ClassVar = (*AT_REST, "transition", "jacobians")
    policy_names: ClassVar = (*GivenPricesSpec.policy_names, "composite", "housing")

    model: Literal["housing"]
    housing: Houses
    initial_distribution: DistributionSpec | None = None
    """It matters where there is a poverty trap. By default, everyone starts at the borrowing limit."""

    @classmethod
    def own_names(cls, data: Mapping[str, object], path: str, defined: Collection[str]) -> set[str]:
        size = {"h"} if path == "housing.services" else set()
        return super().own_names(data, path, defined) | size

    @property
    def is_smooth(self) -> bool:
        return False

    @property
    def outputs(self) -> dict[str, bool]:
        return super().outputs | {"composite": False, "housing": False}

    def services(self, sizes: Array) -> Array:
        return evaluate(self.housing.services, "housing.services", self.parameters, h=sizes)

    def sure_income(self) -> float:
        self.services(np.linspace(self.housing.min_size, self.housing.max_size, 65))
        return float(self.services(np.zeros(1))[0])


class HousingAgentSpec(HousingSpec):
    """The same households as an agent of an `economy`."""

    appreciation: SkipJsonSchema[Number | None] = None
    """The price's rate of change. An economy that finds the price gives this too, and revalues the houses."""

    def filled(self) -> Self:
        return super().filled().model_copy(update={"appreciation": None})
