"""Households at given prices."""

import numpy as np

from solvers.models.model import State
from solvers.models.savers import Savers
from solvers.numerics.arrays import Array
from solvers.specs import HouseholdSpec


class Household(Savers):
    spec: HouseholdSpec

    measured = "a tenth of the relative error in mean wealth above the limit"

    @classmethod
    def spans(cls, spec: HouseholdSpec) -> dict[str, tuple[float, float]]:
        chain = spec.chain()
        earnings = spec.w * float(chain.stationary @ np.abs(chain.levels))
        return cls.spans_for(spec, earnings + abs(spec.r * spec.borrowing_limit) or 1.0)

    def budget(self, price: float) -> tuple[Array, float]:
        return self.spec.w * self.mesh.chain.levels, self.spec.r

    def prices(self, price: float) -> dict[str, float]:
        return {"r": self.spec.r, "w": self.spec.w}

    def grid_error(self, state: State, errors: dict[str, float]) -> float:
        above_limit = self.assets(state.mass) - self.spec.borrowing_limit
        return 0.1 * errors["aggregates.assets"] / max(above_limit, 0.1 * self.spans(self.spec)["a"][0])
