"""Buera and Shin's economy: people work or run a firm, whose capital is limited by their wealth."""

import math
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import ClassVar

import numpy as np

from solvers.errors import SolveError
from solvers.models.aiyagari import factor_demand
from solvers.models.market import Market
from solvers.models.model import State
from solvers.models.savers import Savers
from solvers.models.traps import MayTrap
from solvers.numerics.arrays import Array
from solvers.numerics.hjb.solver import Policy
from solvers.result import Tree
from solvers.specs.entrepreneurs import EntrepreneursSpec, Technology
from solvers.specs.one_asset import Firm

# Occupations whose earnings are within this share of the best count as tied, and people mix between them. The
# mix moves from one to the other across that band of prices, so factor demands are continuous and markets clear.
_TIED = 1e-6


@dataclass(frozen=True)
class _Option:
    """An occupation, by node. Labour is net demand, so a worker's is negative."""

    earnings: Array
    capital: Array | float
    labor: Array
    output: Array | float = 0.0
    premium: Array | float = 0.0
    is_constrained: np.ndarray | bool = False


def _corporate(spec: EntrepreneursSpec) -> Firm:
    return Firm.model_construct(alpha=spec.capital_share, delta=spec.delta, tfp=spec.corporate_tfp)


def _run_firm(
    spec: EntrepreneursSpec,
    technology: Technology,
    wealth: Array,
    ability: Array,
    r: float,
    w: float,
    spread: Array,
) -> _Option:
    """The best use of a technology. Once labour is chosen, gross output is scale * (k - fixed_capital)^power."""
    labor_share = (1 - spec.capital_share) * spec.returns_to_scale
    power = spec.capital_share * spec.returns_to_scale / (1 - labor_share)
    scale = (ability * technology.tfp * (labor_share / w) ** labor_share) ** (1 / (1 - labor_share))
    rent, fixed = r + spec.delta, technology.fixed_capital
    at_rent, at_premium = (
        (power * (1 - labor_share) * scale / cost) ** (1 / (1 - power)) for cost in (rent, rent + spread)
    )
    own, most = (np.maximum(multiple * wealth - fixed, 0) for multiple in (1, spec.leverage))

    def chosen(at_rent: Array, at_premium: Array, own: Array, most: Array) -> Array:
        return np.minimum(np.maximum(at_premium, np.minimum(own, at_rent)), most)

    # Choosing among the powers spares taking a power at every node.
    capital = chosen(at_rent, at_premium, own, most) + fixed
    gross = scale * chosen(at_rent**power, at_premium**power, own**power, most**power)
    output, labor = gross - technology.fixed_output, gross * (labor_share / w) + technology.fixed_labor
    premium = spread * np.maximum(capital - wealth, 0) if spread.any() else 0.0
    return _Option(
        output - rent * capital - w * labor - premium, capital, labor, output, premium, at_premium > most
    )


class Entrepreneurs(MayTrap, Savers):
    spec: EntrepreneursSpec

    undefined: ClassVar = Savers.undefined | {"constrained_entrepreneur_share": "nobody is an entrepreneur"}
    main_series: ClassVar = ("r", "assets", "consumption")

    _latest: tuple[float, list[_Option], Array, list[Array]] | None = None

    @classmethod
    def spans(cls, spec: EntrepreneursSpec) -> dict[str, tuple[float, float]]:
        """Long enough to fund the ablest with any technology, or nobody would know to save for it."""
        intensity, wage = factor_demand(_corporate(spec), spec.discount_rate)
        chain, endless = spec.chain(), np.array([np.inf])
        ablest = np.array([chain.levels[chain.stationary > 1e-9].max()])
        firms = [
            _run_firm(spec, each, endless, ablest, spec.discount_rate, wage, np.zeros(1))
            for each in spec.technologies
        ]
        entry = max(each.fixed_capital for each in spec.technologies) / spec.leverage
        least, first = cls.spans_for(
            spec, wage * float(chain.stationary @ chain.levels**spec.wage_elasticity), intensity
        )["a"]
        largest = max(float(np.max(firm.capital)) for firm in firms)
        return {"a": (max(least, 3 * entry), first + 3 * entry + min(largest, 100 * first))}

    @cached_property
    def _spread(self) -> Array:
        spreads = self.spec.spreads(self.wealth, self.mesh.chain.levels)
        return spreads[:1] if (spreads == spreads[0]).all() else spreads

    @cached_property
    def _hours(self) -> Array:
        hours: Array = self.mesh.chain.levels**self.spec.wage_elasticity
        return hours

    def _occupations(self, r: float) -> tuple[list[_Option], Array, list[Array]]:
        """The options, with work first; the best earnings; and the share of each node that takes each option."""
        if self._latest is None or self._latest[0] != r:
            spec, w = self.spec, self.prices(r)["w"]
            options = [_Option(w * self._hours, 0.0, -self._hours)] + [
                _run_firm(spec, each, self.wealth[:, None], self.mesh.chain.levels, r, w, self._spread)
                for each in spec.technologies
            ]
            best = reduce(np.maximum, (option.earnings for option in options))
            weights = [np.maximum(option.earnings - (1 - _TIED) * best, 0) for option in options]
            total = sum(weights)
            self._latest = r, options, best, [weight / total for weight in weights]
        return self._latest[1:]

    def forget(self) -> None:
        self._latest = None

    def _mixed(self, r: float, name: str) -> Array:
        options, _, shares = self._occupations(r)
        mean: Array = reduce(
            np.add, (share * getattr(option, name) for option, share in zip(options, shares, strict=True))
        )
        return mean

    def budget(self, price: float) -> tuple[Array, float]:
        return self.prices(price)["w"] * self._hours, price

    def income(self, price: float) -> Array:
        return self._occupations(price)[1] + price * self.wealth[:, None]

    def prices(self, price: float) -> dict[str, float]:
        return {"r": price, "w": factor_demand(_corporate(self.spec), price)[1]}

    def market(self) -> Market:
        return Market(-self.spec.delta, self.spec.discount_rate, self.spec.discount_rate / 3)

    def unknown(self, price: float) -> float:
        return math.log(price + self.spec.delta)

    def price(self, unknown: float) -> float:
        return math.exp(unknown) - self.spec.delta

    def excess_by_node(self, price: float, policy: Policy) -> Array:
        """The capital left for the corporate sector, beyond what it wants for the labour that is left."""
        intensity = factor_demand(_corporate(self.spec), price)[0]
        left = self.wealth[:, None] - self._mixed(price, "capital")
        return (left / intensity + self._mixed(price, "labor")) / (self._hours @ self.mesh.chain.stationary)

    def uncleared(self, state: State, is_too_low: bool) -> SolveError:
        if state.mass[0].sum() > 1 - 1e-9 and np.ptp(self._hours) == 0:
            message = (
                "nobody saves at any interest rate below rho: workers face no risk, and from no wealth a firm is "
                "not worth saving for. Raise wage_elasticity, or make entry easier."
            )
            return SolveError.at("wage_elasticity", message, "no_solution")
        intensity = factor_demand(_corporate(self.spec), state.price)[0]
        demand = self._mixed(state.price, "capital") - intensity * self._mixed(state.price, "labor")
        return self.explain_uncleared(state, is_too_low, float(np.vdot(demand, state.mass)))

    def verify(self, state: State) -> None:
        if (left := -np.vdot(self._mixed(state.price, "labor"), state.mass)) < 0:
            message = (
                f"at the prices that the corporate sector would set (r = {state.price:.6g}), entrepreneurs hire "
                f"{-left:.4g} more labour than workers supply, so that sector would have a negative size. "
                "Raise corporate_tfp, or lower the technologies' tfp."
            )
            raise SolveError.at("corporate_tfp", message, "no_solution")

    def policies(self, state: State) -> dict[str, Array]:
        shares = self._occupations(state.price)[2]
        return super().policies(state) | {
            "occupation": np.argmax(shares, axis=0),
            "entrepreneur": 1 - shares[0],
            "capital": self._mixed(state.price, "capital"),
            "hired_labor": self._mixed(state.price, "labor") + shares[0] * self._hours,
        }

    def scalars(self, state: State) -> Tree:
        spec, r, groups = self.spec, state.price, super().scalars(state)
        options, _, shares = self._occupations(r)

        def mean(by_node: Array) -> float:
            return float(np.vdot(by_node, state.mass))

        capital, workers, alpha = groups["aggregates"]["assets"], shares[0], spec.capital_share
        corporate = -mean(self._mixed(r, "labor")) * groups["prices"]["w"] / (1 - alpha)
        output, running = corporate + mean(self._mixed(r, "output")), mean(1 - workers)
        credit = sum(
            mean(s * np.maximum(o.capital - self.wealth[:, None], 0))
            for o, s in zip(options, shares, strict=True)
        )
        groups["aggregates"] |= {
            "capital": capital,
            "labor": mean(workers * self._hours),
            "output": output,
            "investment": mean(self.income(r)) - groups["aggregates"]["consumption"] + spec.delta * capital,
            "corporate_output": corporate,
            "credit": credit,
            "intermediation": mean(self._mixed(r, "premium")),
            "tfp": output / (capital**alpha * mean(self._hours + 0 * workers) ** (1 - alpha)),
        }
        groups["statistics"] |= {
            "entrepreneur_share": running,
            "constrained_entrepreneur_share": mean(self._mixed(r, "is_constrained")) / running
            if running > 0
            else math.nan,
            "credit_to_output": credit / output,
        }
        return groups
