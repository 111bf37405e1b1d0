"""Indivisible housing with a down payment.

Utility is u(c + f(h)), so the best house depends on wealth alone, and its net benefit is just more income.
"""

from collections.abc import Mapping

import numpy as np
import scipy

from bewley.blocks.agent import Ahead, Behaviour
from bewley.blocks.grid_advice import Spans
from bewley.blocks.report import BINDING, Warnings
from bewley.blocks.savers.report import SaverReport
from bewley.blocks.savers.saver import Saver
from bewley.blocks.traps import TrapReport
from bewley.numerics.arrays import Array
from bewley.numerics.formulas.derivatives import FIXED, Dual, dual
from bewley.numerics.formulas.split_cells import has_threshold
from bewley.numerics.grids.mesh import Mesh
from bewley.numerics.inequality import gini
from bewley.specs import Spec
from bewley.specs.housing import HousingAgentSpec, HousingSpec
from bewley_client.results.tree import Tree, warning

# The benefit of a house is read at so many sizes. Up to so many of its peaks are then found to this share of the size.
_SAMPLES, _MOST_PEAKS, _PRECISION = 1025, 50, 1e-9
_ROUNDING = 1e-15
# An automatic axis reaches this multiple of the down payment on the best house.
_MARGIN = 1.25
# The error allowed in the share of owners.
_OWNERS_ALLOWED = 5e-3


def _benefit(spec: HousingSpec, sizes: Array, appreciation: float) -> Array:
    """Services, less the interest forgone, plus the rise in the price."""
    return spec.services(sizes) - (spec.r * spec.housing.price - appreciation) * sizes


def _candidates(spec: HousingSpec, appreciation: float) -> Array:
    """No house, and each size that is better than those near it."""
    sizes = np.linspace(spec.housing.min_size, spec.housing.max_size, _SAMPLES)
    benefit = _benefit(spec, sizes, appreciation)
    peaks = np.flatnonzero((benefit[1:-1] > benefit[:-2]) & (benefit[1:-1] >= benefit[2:])) + 1
    refined = [x for k in peaks[:_MOST_PEAKS] for x in _peak(spec, sizes[k - 1 : k + 2], appreciation)]
    return np.sort([0.0, sizes[0], *sizes[peaks[_MOST_PEAKS:]], *refined, sizes[-1]])


def _peak(spec: HousingSpec, sizes: Array, appreciation: float) -> list[float]:
    """The best size near the middle of three; and that one itself, where services jump.

    A market needs it to rounding, which only the root of the benefit's slope gives.
    """
    services, cost = spec.formula(spec.housing.services), spec.r * spec.housing.price - appreciation
    known: dict[str, Dual] = {
        name: (np.float64(spec.parameters[name]), FIXED) for name in services.names - {"h"}
    }

    def slope(h: float) -> float:
        return float(dual(services, known | {"h": (np.float64(h), {"h": 1.0})})[1].get("h", 0.0)) - cost

    low, middle, high = sizes.tolist()
    if not has_threshold(services) and np.inf > slope(low) > 0 > slope(high):
        return [scipy.optimize.brentq(slope, low, high, xtol=_ROUNDING * middle)]
    found = scipy.optimize.minimize_scalar(
        lambda h: -_benefit(spec, np.array([h]), appreciation)[0],
        bounds=(low, high),
        options={"xatol": _PRECISION * middle},
    )
    return [middle, found.x]


def _best_house(spec: HousingSpec, wealth: Array, appreciation: float = 0.0) -> tuple[Array, Array]:
    """By wealth: the best size within reach, and its net benefit."""
    houses, sizes = spec.housing, _candidates(spec, appreciation)
    reach = np.nan_to_num(wealth / (houses.down_payment * houses.price), nan=np.inf).clip(0, houses.max_size)
    reach[reach < houses.min_size] = 0
    benefit, at_reach = _benefit(spec, sizes, appreciation), _benefit(spec, reach, appreciation)
    # The best of the first k candidates, the smaller of any that tie.
    is_record = benefit > np.r_[-np.inf, np.maximum.accumulate(benefit)[:-1]]
    chosen = np.maximum.accumulate(np.arange(len(sizes)) * is_record)[sizes.searchsorted(reach, "right") - 1]
    return np.where(at_reach > benefit[chosen], reach, sizes[chosen]), np.maximum(at_reach, benefit[chosen])


class Homeowner(Saver):
    spec: HousingSpec

    prices = frozenset[str]()

    def __init__(self, spec: HousingSpec, mesh: Mesh, ahead: "Ahead[Homeowner] | None" = None) -> None:
        super().__init__(spec, mesh, ahead)
        appreciation = spec.appreciation if isinstance(spec, HousingAgentSpec) else None
        self._has_market = appreciation is not None
        if appreciation is None:
            appreciation = (
                (ahead.agent.spec.housing.price - spec.housing.price) / ahead.step if ahead else 0.0
            )
        houses, wealth = spec.housing, self.wealth.copy()
        needed = houses.down_payment * houses.price * houses.min_size
        below, share = int(wealth.searchsorted(needed)) - 1, np.ones(len(wealth))
        if self._has_market and 0 <= below < len(wealth) - 1:
            # The node below the least down payment owns in part, so that demand is continuous in the price.
            share[below] = (wealth[below + 1] - needed) / (wealth[below + 1] - wealth[below])
            wealth[below] = needed * (1 + _PRECISION)
        sizes, benefit = _best_house(spec, wealth, appreciation)
        self.sizes, self.owners = share * sizes, share * (sizes > 0)
        without_house = (1 - share) * spec.services(np.zeros(1))
        self.other_income = (share * benefit + without_house)[:, None]
        self._services = (share * spec.services(sizes) + without_house)[:, None]

    @property
    def dated(self) -> tuple[str, ...]:  # type: ignore[override]
        return () if self._has_market else ("housing.price",)

    def holdings(self) -> dict[str, Array]:
        return {"_house": self.sizes[:, None], "_limit": np.array(self.spec.limit)}

    def choices(self, state: Behaviour) -> dict[str, Array]:
        choices = super().choices(state)
        return choices | {
            "composite": choices["consumption"],
            "consumption": choices["consumption"] - self._services,
            "housing": self.sizes.repeat(self.mesh.shape[1]).reshape(self.mesh.shape),
        }

    def revalued(self, wealth: Array, before: Spec) -> Array:
        """Owners gain what their house does. A loss stops at the borrowing limit: the lender bears the rest."""
        assert isinstance(before, HousingSpec)
        if self._has_market:  # its revaluation does so
            return wealth
        gain = _best_house(before, wealth)[0] * (self.spec.housing.price - before.housing.price)
        return np.maximum(wealth + gain, np.minimum(wealth, self.spec.limit))


class HousingReport(SaverReport, TrapReport):
    agent: Homeowner

    stepped = ("housing",)

    @classmethod
    def spans(cls, spec: Spec) -> Spans:
        """Long enough for the best house to be affordable, or nobody would know to save for it."""
        assert isinstance(spec, HousingSpec)
        sizes, houses = _candidates(spec, 0.0), spec.housing
        needed = houses.down_payment * houses.price * sizes[_benefit(spec, sizes, 0.0).argmax()] - spec.limit
        least, first = super().spans(spec)["a"]
        return {"a": (max(least, _MARGIN * needed), first + _MARGIN * max(needed, 0))}

    def scalars(self, state: Behaviour) -> Tree:
        groups, (columns, mass) = super().scalars(state), self.columns(state)
        groups["aggregates"] |= {
            name: float(np.vdot(columns[name], mass)) for name in ("composite", "housing")
        }
        groups["statistics"]["consumption_gini"] = gini(columns["composite"], mass)
        groups["statistics"]["owner_share"] = float(self.agent.owners @ state.mass.sum(axis=1))
        return groups

    def warnings(self, state: Behaviour) -> Warnings:
        mass = state.mass[self.policies(state)["consumption"] < 0].sum()
        if mass < BINDING:
            return super().warnings(state)
        message = (
            f"A mass of {mass:.3g} has negative consumption of goods. The model bounds only c + services(h), so "
            "they are in effect letting part of their house."
        )
        return [*super().warnings(state), warning("negative_consumption", message)]

    def allowances(self, state: Behaviour, scalars: Mapping[str, float]) -> dict[str, float]:
        return super().allowances(state, scalars) | {"statistics.owner_share": _OWNERS_ALLOWED}
