"""A spec's budget."""

from collections.abc import Mapping
from typing import Any

from bewley.numerics.arrays import Array
from bewley.numerics.theory import budget
from bewley.specs.earners import EarnerSpec

Prices = Mapping[str, Any]


class Budget(budget.Budget):
    def __init__(
        self,
        spec: EarnerSpec,
        z: Array,
        *,
        age: float | None = None,
        profile: float = 1.0,
        pension: float = 0.0,
    ) -> None:
        self.__dict__ = vars(spec.budget(z, age=age, profile=profile, pension=pension))
