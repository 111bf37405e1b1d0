"""Households at given prices."""

import numpy as np

from solvers.models.savers import Savers
from solvers.numerics.arrays import Array
from solvers.specs.one_asset import GivenPricesSpec


class Household(Savers):
    spec: GivenPricesSpec

    main_series = ("assets", "consumption")

    @classmethod
    def spans(cls, spec: GivenPricesSpec) -> dict[str, tuple[float, float]]:
        chain = spec.chain()
        earnings = spec.w * float(chain.stationary @ np.abs(chain.levels))
        return cls.spans_for(spec, earnings + abs(spec.r * spec.borrowing_limit) or 1.0)

    def budget(self, price: float) -> tuple[Array, float]:
        return self.spec.w * self.mesh.chain.levels, self.spec.r

    def prices(self, price: float) -> dict[str, float]:
        return {"r": self.spec.r, "w": self.spec.w}

    def allowances(self, scalars: dict[str, float]) -> dict[str, float]:
        above_limit = scalars["aggregates.assets"] - self.spec.borrowing_limit
        allowed = self.relative_allowance * max(above_limit, 0.1 * self.spans(self.spec)["a"][0])
        return {"aggregates.assets": allowed} | super().allowances(scalars)
