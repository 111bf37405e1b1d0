"""What is reported of savers, beyond their wealth: tails, the limit, and what their blocks add."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from bewley.blocks.agent import Behaviour, utility_of
from bewley.blocks.grid_advice import Spans, Unresolved
from bewley.blocks.report import PILE
from bewley.blocks.savers.earner import EarnerReport
from bewley.blocks.savers.saver import Saver, typical_labor
from bewley.blocks.wealth_report import LEAST_SPAN, WealthReport, spans_for
from bewley.numerics.arrays import Array
from bewley.numerics.markov.simulation import Law
from bewley.numerics.theory.tails import escape_rate
from bewley.specs import Spec
from bewley.specs.grid import Crowd
from bewley.specs.savers import GivenPricesSpec, SaverSpec
from bewley.specs.utility import recursive_aversion
from bewley_client.results.tree import Tree

# Nodes crowd at so many piles, which hold at least this share of the largest, over this share of their wealth.
_MOST_PILES, _LEAST_PILE, _PILE_WIDTH = 3, 0.1, 0.01
# With no more exogenous states, a solve that moves the nodes toward the limit would cost more than it saves.
_FEW_STATES = 8
# They are moved where median wealth above the limit is less than this share of the axis, to within half of it.
_SKEWED = 0.05
# The poor are at this quantile. Where the median is so many times theirs, nodes also crowd within their wealth over
# the last number, since more states will show some who are poorer still.
_POOR, _FAR_POORER, _POORER_STILL = 0.02, 30, 2.5
# A market holds mean wealth, so with little debt allowed an axis need be no longer than so many times that mean.
_MARKET_SPAN = 4
# Merton's solution holds from this multiple of human wealth.
_MERTON_FROM = 10
# Those who want to save less than a step call for so many times the cells.
_FINER = 4.0
# With a risky asset, mean wealth may be off by this multiple of the usual share. The constrained share may be off by
# the first number, or by the second where income diffuses.
_RISKY_ALLOWED, _CONSTRAINED, _CONSTRAINED_DIFFUSING = 5, 1e-3, 1e-2
# Exponents this close are equal, so that rounding does not decide whether a mean is finite.
_ROUNDING = 1e-9
# For statistics a tail is cut into slices: the share of it that lies beyond each.
_BEYOND = np.append(np.geomspace(1, 1e-12, 400), 0)
# A sum over the slices diverges if one far out adds this share of what one nearer does.
_NEAR_SLICE, _FAR_SLICE, _NO_DECAY = -100, -3, 0.999
_NO_MEAN = "the tail of wealth is so fat that the mean does not exist"


class SaverReport(EarnerReport, WealthReport):
    agent: Saver
    spec: SaverSpec

    @classmethod
    def spans(cls, spec: Spec) -> Spans:
        assert isinstance(spec, SaverSpec)
        prices, chain = spec.typical_prices(), spec.chain()
        labor = typical_labor(spec, chain, prices["w"])
        earnings, assets = prices["w"] * labor, spec.typical_assets(labor)
        if isinstance(spec, GivenPricesSpec):
            return spans_for(spec, earnings + abs(prices["r"] * spec.limit) or 1.0, assets)
        least, first = spans_for(spec, earnings or 1.0, assets)["a"]
        if assets > spec.limit:
            least = min(least, _MARKET_SPAN * (assets - spec.limit))
        return {"a": (least, first)}

    @property
    def _value_power(self) -> float:
        """The power of consumption with which the value grows."""
        return 1.0 if recursive_aversion(self.spec.utility) else 1 - utility_of(self.spec.utility).aversion

    def columns(self, state: Behaviour) -> tuple[dict[str, Array], Array]:
        """The columns, with the last node spread over its tail, where choices are in proportion to total wealth."""
        (columns, mass), beyond = super().columns(state), self.agent.beyond(state.inputs)
        if beyond is None or len(mass) < len(state.mass):
            return columns, mass
        exponent, shares = beyond.exponent, -np.diff(_BEYOND)
        # The mean of each slice, or its start where there are no means.
        growth = (
            -np.diff(_BEYOND ** (1 - 1 / exponent)) / (1 - 1 / exponent) / shares
            if exponent > 1
            else _BEYOND[:-1] ** (-1 / exponent)
        )[:, None]
        tails = {
            name: x[-1] * (growth if name not in ("labor", "tax", "housing") else 1 + 0 * growth)
            for name, x in columns.items()
        }
        tails["a"] += (growth - 1) * beyond.human_wealth
        power, top = self._value_power, columns["value"][-1]
        tails["value"] = top * growth**power if power else top + np.log(growth) / beyond.consumption
        longer = {name: np.vstack([x[:-1], tails[name]]) for name, x in columns.items()}
        return longer, np.vstack([mass[:-1], np.outer(shares, mass[-1])])

    def distribution(self, state: Behaviour) -> tuple[Array, Array]:
        if self.agent.beyond(state.inputs) is None:
            return super().distribution(state)
        columns, mass = self.columns(state)
        return columns["a"][:, 0], mass.sum(axis=1)

    def scalars(self, state: Behaviour) -> Tree:
        groups, beyond = super().scalars(state), self.agent.beyond(state.inputs)
        has_deaths = self.spec.death and self.agent.budget.deaths.any()
        if has_deaths and self._value_power <= 0 and self.agent.destitute(state.inputs).any():
            # Some of the newborn have nothing at all.
            groups["statistics"]["mean_welfare"] = math.nan
        if beyond is None:
            return groups
        aggregates = groups["aggregates"]
        statistics = groups["statistics"]
        if beyond.exponent <= 1:
            aggregates |= {
                name: math.nan for name in ("assets", "consumption", "risky") if name in aggregates
            }
            statistics |= {
                name: math.nan for name in statistics if name not in ("constrained_share", "mean_welfare")
            }
        if beyond.exponent <= self._value_power + _ROUNDING:
            statistics["mean_welfare"] = math.nan
        statistics |= {"tail_exponent": beyond.exponent, "tail_mass": float(state.mass[-1].sum())}
        return groups

    def output(self, name: str, state: Behaviour) -> Array:
        """A formula that grows with wealth as fast as the tail thins has no mean."""
        if name not in (self.spec.means or ()):
            return super().output(name, state)
        columns, mass = self.columns(state)
        nodes = len(state.mass)
        known = {name: x for name, x in columns.items() if name not in ("income", "tax", "value")}
        x = self.averaged(name, known | {"z": self.mesh.chain.levels}, self.mesh.ends)
        if len(mass) <= nodes:
            return x[np.minimum(np.arange(nodes), len(x) - 1)]
        near, far = (np.abs(x[k]) @ mass[k] for k in (_NEAR_SLICE, _FAR_SLICE))
        tail = -np.diff(_BEYOND) @ x[nodes - 1 :]
        return np.vstack([x[: nodes - 1], tail * (math.nan if far >= _NO_DECAY * near > 0 else 1)])

    def why_undefined(self, name: str, state: Behaviour) -> str:
        beyond = self.agent.beyond(state.inputs)
        if beyond and (beyond.exponent <= 1 or name in (self.spec.means or ())):
            return _NO_MEAN
        return super().why_undefined(name, state)

    def law(self, state: Behaviour, columns: Mapping[str, Array]) -> Law:
        law, asset = super().law(state, columns), self.spec.asset
        if asset is None:
            return law
        return replace(law, drifts=[columns["saving"]], volatilities=[asset.volatility * columns["risky"]])

    def _impatience(self, state: Behaviour) -> Array | None:
        """The discount rate less the return at the limit, by state, where the plain Euler equation holds there."""
        spec, a = self.spec, self.mesh.first_axis
        if spec.diffusions() or spec.labor or spec.asset or recursive_aversion(spec.utility):
            return None
        rate = state.inputs["r_borrow" if a[0] < 0 else "r"]
        return self.agent.budget.discounts - self.agent.budget.returns(rate, a[0], a[1] - a[0])

    def stationary_statistics(self, state: Behaviour) -> Tree:
        statistics, destitute = super().stationary_statistics(state), self.agent.destitute(state.inputs)
        beyond = self.agent.beyond(state.inputs)
        if beyond and beyond.exponent <= 1:
            statistics["lorenz"]["wealth"] *= math.nan
        if (impatience := self._impatience(state)) is not None:
            statistics["nu"] = 0.0 if destitute.any() else self.speed_at_limit(state, impatience)
        if destitute.any() and self._value_power < 0:
            # In a spell without income utility falls at a steady rate, and the spell must end faster than that.
            fall = -self._value_power * (self.agent.budget.discounts[destitute].min() - state.inputs["r"])
            if escape_rate(self.mesh.chain, destitute) <= fall:
                statistics["mean_welfare"] = math.nan
        return statistics

    def widest(self, state: Behaviour) -> Array:
        """The last node stands for a tail, which is no fault once it is high enough for Merton's solution to hold."""
        mass, beyond = super().widest(state), self.agent.beyond(state.inputs)
        if beyond and self.mesh.first_axis[-1] >= _MERTON_FROM * beyond.human_wealth:
            return np.vstack([mass[:-1], 0 * mass[-1]])
        return mass

    def tail(self, state: Behaviour) -> tuple[float, float]:
        beyond = self.agent.beyond(state.inputs)
        if beyond is None or beyond.exponent <= 1:
            return super().tail(state)
        held = ((self.agent.output("assets", state) - self.spec.limit) * state.mass).sum(axis=1)
        return float(held[-1] / (held.sum() or 1.0)), beyond.exponent

    def is_erratic(self, state: Behaviour) -> bool:
        """Where the richest reach their target before their income changes, they pile up between two nodes."""
        by_wealth = self.mesh.marginal(state.mass, "a")
        last = int(by_wealth.nonzero()[0][-1])
        is_piled = 1 < last < len(by_wealth) - 1 and by_wealth[last - 1 : last + 1].sum() > PILE
        return bool(is_piled) or super().is_erratic(state)

    def crowd(self, state: Behaviour, axis: str) -> list[Crowd]:
        crowds, a = super().crowd(state, axis), self.mesh.first_axis
        if not self.spec.is_smooth or (crowds and crowds[0].at > a[0]):
            return crowds
        if self.is_erratic(state):
            return crowds or self._around_piles(state)
        if self.mesh.shape[-1] <= _FEW_STATES:
            return crowds
        return self._toward_the_limit(state) or crowds

    def _around_piles(self, state: Behaviour) -> list[Crowd]:
        """Where those of one income state stop saving."""
        a, is_saving = self.mesh.first_axis, self.agent.choices(state)["saving"] > 0
        nodes, states = (is_saving[:-2] > is_saving[1:-1]).nonzero()
        piles = state.mass[nodes, states] + state.mass[nodes + 1, states] + state.mass[nodes + 2, states]
        largest = np.argsort(-piles)[:_MOST_PILES]
        places = [float(a[nodes[k] + 1]) for k in largest if piles[k] > max(PILE, _LEAST_PILE * piles.max())]
        return [Crowd(at=at, width=_PILE_WIDTH * (at - a[0])) for at in places]

    def _toward_the_limit(self, state: Behaviour) -> list[Crowd]:
        """Wealth and income that span many orders of magnitude call for geometric nodes."""
        a, below = self.mesh.first_axis, self.mesh.marginal(state.mass, "a")[1:].cumsum()
        poor, middle = (a[1 + below.searchsorted(share * below[-1])] - a[0] for share in (_POOR, 0.5))
        if self.spec.may_have_tail or middle > _SKEWED * (a[-1] - a[0]):
            return []
        widths = [middle / 2, poor / _POORER_STILL] if poor < middle / _FAR_POORER else [middle / 2]
        return [Crowd(at=float(a[0]), width=float(x)) for x in widths]

    def unresolved(self, state: Behaviour) -> Unresolved | None:
        if not self.spec.is_smooth or (impatience := self._impatience(state)) is None:
            return None
        is_stuck = (self.agent.choices(state)["saving"][0] <= 0) & (self.euler_gaps(state, impatience) < 0)
        if (stuck := float(state.mass[0] @ (is_stuck & ~self.agent.destitute(state.inputs)))) < PILE:
            return None
        message = (
            f"A mass of {stuck:.3g} counts as constrained, but wants to save less than the grid's first step. "
            "Give the grid more points, or a higher power."
        )
        return Unresolved(_FINER, message)

    def allowances(self, state: Behaviour, scalars: Mapping[str, float]) -> dict[str, float]:
        allowed, spec = super().allowances(state, scalars), self.spec
        if not isinstance(spec, GivenPricesSpec):
            return allowed
        held = max(scalars["aggregates.assets"] - spec.limit, LEAST_SPAN * self.spans(spec)["a"][0])
        if spec.asset:
            return {
                "aggregates.assets": _RISKY_ALLOWED * self.relative_allowance * held,
                "statistics.constrained_share": _CONSTRAINED_DIFFUSING if spec.diffusions() else _CONSTRAINED,
            }
        return {"aggregates.assets": self.relative_allowance * held} | allowed
