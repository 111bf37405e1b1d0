"""Indivisible housing with a down payment.

Utility is u(c + f(h)), so the best house depends on wealth alone, and its net benefit is just more income.
"""

from functools import cached_property

import numpy as np
from scipy.optimize import minimize_scalar

from solvers.models.household import Household
from solvers.models.model import State, Warnings
from solvers.models.traps import MayTrap
from solvers.numerics.arrays import Array
from solvers.result import Tree, warning
from solvers.specs.housing import HousingSpec

_SAMPLES = 1025


def _benefit(spec: HousingSpec, sizes: Array) -> Array:
    """Services, less the interest forgone."""
    return spec.services(sizes) - spec.r * spec.housing.price * sizes


def _candidates(spec: HousingSpec) -> Array:
    """No house, and each size that is better than those near it."""
    sizes = np.linspace(spec.housing.min_size, spec.housing.max_size, _SAMPLES)
    benefit = _benefit(spec, sizes)
    peaks = np.flatnonzero((benefit[1:-1] > benefit[:-2]) & (benefit[1:-1] >= benefit[2:])) + 1
    refined = [
        minimize_scalar(
            lambda h: -_benefit(spec, np.array([h]))[0],
            bounds=(sizes[k - 1], sizes[k + 1]),
            options={"xatol": 1e-9 * sizes[k]},
        ).x
        for k in peaks[:50]
    ]
    return np.sort(np.r_[0, sizes[0], sizes[peaks], refined, sizes[-1]])


class Housing(MayTrap, Household):
    spec: HousingSpec

    @classmethod
    def spans(cls, spec: HousingSpec) -> dict[str, tuple[float, float]]:  # type: ignore[override]
        """Long enough for the best house to be affordable, or nobody would know to save for it."""
        sizes, houses = _candidates(spec), spec.housing
        needed = (
            houses.down_payment * houses.price * sizes[_benefit(spec, sizes).argmax()] - spec.borrowing_limit
        )
        least, first = super().spans(spec)["a"]
        return {"a": (max(least, 1.25 * needed), first + 1.25 * max(needed, 0))}

    @cached_property
    def _house(self) -> tuple[Array, Array]:
        """By wealth: the best size within reach, and its net benefit."""
        spec, houses = self.spec, self.spec.housing
        reach = np.nan_to_num(self.wealth / (houses.down_payment * houses.price), nan=np.inf).clip(
            0, houses.max_size
        )
        reach[reach < houses.min_size] = 0
        sizes = _candidates(spec)
        benefit = _benefit(spec, sizes)
        # The best of the first k candidates, the smaller of any that tie.
        best = np.maximum.accumulate(
            np.arange(len(sizes)) * (benefit > np.r_[-np.inf, np.maximum.accumulate(benefit)[:-1]])
        )
        chosen, at_reach = best[sizes.searchsorted(reach, "right") - 1], _benefit(spec, reach)
        return np.where(at_reach > benefit[chosen], reach, sizes[chosen]), np.maximum(
            at_reach, benefit[chosen]
        )

    def income(self, price: float) -> Array:
        return super().income(price) + self._house[1][:, None]

    def policies(self, state: State) -> dict[str, Array]:
        policies, size = super().policies(state), self._house[0]
        return policies | {
            "composite": policies["consumption"],
            "consumption": policies["consumption"] - self.spec.services(size)[:, None],
            "housing": size.repeat(self.mesh.shape[1]).reshape(self.mesh.shape),
        }

    def scalars(self, state: State) -> Tree:
        groups, policies = super().scalars(state), self.policies(state)
        groups["aggregates"] |= {
            name: float(np.vdot(policies[name], state.mass))
            for name in ("consumption", "composite", "housing")
        }
        groups["statistics"]["owner_share"] = float(state.mass[self._house[0] > 0].sum())
        return groups

    def warnings(self, state: State) -> Warnings:
        mass = state.mass[self.policies(state)["consumption"] < 0].sum()
        if mass < 1e-6:
            return super().warnings(state)
        message = (
            f"A mass of {mass:.3g} has negative consumption of goods. The model bounds only c + services(h), so "
            "they are in effect letting part of their house."
        )
        return [*super().warnings(state), warning("negative_consumption", message)]

    def allowances(self, scalars: dict[str, float]) -> dict[str, float]:
        return super().allowances(scalars) | {"statistics.owner_share": 5e-3}
