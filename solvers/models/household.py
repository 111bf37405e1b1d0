"""Households at given prices."""

from solvers.models.earners import Earners
from solvers.specs.one_asset import GivenPricesSpec


class Household(Earners):
    spec: GivenPricesSpec

    main_series = ("assets", "consumption")

    @classmethod
    def spans(cls, spec: GivenPricesSpec) -> dict[str, tuple[float, float]]:
        earnings = spec.w * cls.typical_labor(spec, spec.w)
        return cls.spans_for(spec, earnings + abs(spec.r * spec.borrowing_limit) or 1.0)

    def terms(self, price: float) -> tuple[float, float, float]:
        return self.spec.w, self.spec.r, 0.0

    def prices(self, price: float) -> dict[str, float]:
        return {"r": self.spec.r, "w": self.spec.w}

    def allowances(self, scalars: dict[str, float]) -> dict[str, float]:
        above_limit = scalars["aggregates.assets"] - self.spec.borrowing_limit
        allowed = self.relative_allowance * max(above_limit, 0.1 * self.spans(self.spec)["a"][0])
        return {"aggregates.assets": allowed} | super().allowances(scalars)
