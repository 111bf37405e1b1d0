"""Households who save in one asset, and the blocks that they may have in any mix."""

from collections.abc import Mapping
from typing import ClassVar, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from bewley.errors import SolveError
from bewley.numerics.formulas.parser import parse_formula
from bewley.numerics.markov.chains import Chain
from bewley.numerics.theory.budget import Budget
from bewley.numerics.theory.shapes import last_nonconcavity
from bewley.numerics.theory.tails import Preferences, Tail, pareto_tail
from bewley.specs.base import Number, Positive, evaluate, fault
from bewley.specs.blocks import RiskyAsset
from bewley.specs.earners import UNSTABLE, EarnerSpec
from bewley.specs.grid import Axis, Crowd, WealthGrid, wealth_axis
from bewley.specs.one_asset import WealthSpec
from bewley.specs.options import Statistics
from bewley.specs.utility import Cara, EpsteinZin, curvature

# Where wealth may have a Pareto tail, an automatic grid reaches this multiple of human wealth.
_TAIL_START = 200
# Its nodes turn geometric beyond human wealth over this.
_GEOMETRIC_FROM = 5
# The wealth above the limit, in multiples of human wealth, and the ages, at which a transfer is tested for concavity.
_TESTED_WEALTH, _TESTED_AGES = np.geomspace(1e-6, 1e2, 1500)[:, None], 8


class SaverSpec(EarnerSpec, WealthSpec):
    """Households who save in one asset."""

    policy_names: ClassVar[tuple[str, ...]] = (*WealthSpec.policy_names, "labor", "risky")

    # Again, since pydantic takes a field from the first base that has it.
    grid: WealthGrid = WealthGrid()
    differences: Literal["upwind", "central"] | None = None
    """The slope from which consumption is read. By default `upwind`, but for most transitions."""
    statistics: Statistics = Field(default_factory=Statistics)

    @model_validator(mode="after")
    def _blocks_suit_one_asset(self) -> Self:
        if self.differences and self.life:
            raise fault("a life cycle has its own 'scheme'.", "differences")
        if isinstance(self.utility, Cara) and self.asset:
            message = "needs relative risk aversion, not 'cara': its holdings and its tail go with wealth."
            raise fault(message, "risky_asset")
        if self.solver.method != "implicit" and self.asset:
            raise fault(UNSTABLE, "solver", "method")
        return self

    @classmethod
    def revaluation_defaults(cls, data: Mapping[str, object]) -> dict[str, object]:
        """Under upwinding, those at their target wealth would consume a small capital gain at once."""
        return {} if data.get(cls.life_field) else {"differences": "central"}

    @property
    def asset(self) -> RiskyAsset | None:
        return None

    def typical_assets(self, labor: float) -> float:
        """What the market calls for, beside that mean of z times hours."""
        return 0.0

    @property
    def has_only_wages(self) -> bool:
        """Whether wages are all the income of those at the borrowing limit."""
        return self.limit == 0 and self.transfer is None

    @property
    def is_smooth(self) -> bool:
        """A transfer that is not concave in wealth, such as a means test, makes policies jump."""
        if self.transfer is None or "a" not in parse_formula(self.transfer).names:
            return True
        a = self.limit + self.human_wealth() * _TESTED_WEALTH
        z = self.chain().levels
        ages = np.linspace(0, self.life.length, _TESTED_AGES + 1)[:-1].tolist() if self.life else [None]
        transfers = (np.asarray(self.budget(z, age=age).transfers(a)) for age in ages)
        return all(last_nonconcavity(a, each) is None for each in transfers)

    @property
    def outputs(self) -> dict[str, bool]:
        risky = {"risky": False} if self.asset else {}
        return {"assets": True, "consumption": False} | self._block_outputs | risky | super().outputs

    def for_paths(self) -> Self:
        """Under upwinding, a small shock would leave those at their target wealth living hand to mouth."""
        is_free = self.is_smooth and not (self.differences or self.grid.a.size or self.life)
        return self.model_copy(update={"differences": "central"}) if is_free else self

    def without_derivative(self) -> str:
        return "" if self.is_smooth else "policies jump where income is not concave in wealth"

    def human_wealth(self) -> float:
        """Mean income, capitalised. It only speeds the approach to Merton's solution, so it may be rough."""
        prices, chain = self.typical_prices(), self.chain()
        budget, weights = self.budget(chain.levels, age=0.0 if self.life else None), chain.stationary
        w = prices["w"]
        earnings = budget.net_wage(w) if budget.fixed_hours(w) is None else budget.sure_earnings(w)
        income = earnings + budget.transfers(np.array(max(self.limit, 0.0)))
        rate = prices["r"] + float(weights @ budget.with_annuities(0.0))
        # At a rate near 0, human wealth would be endless.
        least_rate = max(abs(float(weights @ budget.discounts)) / 5, 1e-6)
        return float((abs(weights @ income) or w) / max(rate, least_rate))

    @property
    def may_have_tail(self) -> bool:
        """Whether wealth can grow at random for ever, at some prices."""
        is_relative = not isinstance(self.utility, Cara)
        return bool(is_relative and not self.life and (self.asset or self.death or isinstance(self.rho, str)))

    def tail(self, budget: Budget, chain: Chain, r: float, far: float) -> Tail | None:
        """The Pareto tail at that rate of interest, or None where it is thin.

        Transfers are taken to go on as they do at the wealth `far`. Raises SolveError where wealth has no distribution.
        """
        utility, asset = self.utility, self.asset
        if isinstance(utility, Cara):
            return None
        preferences = Preferences(utility.gamma, curvature(utility), isinstance(utility, EpsteinZin))
        risk = (asset.mean_return - r, asset.volatility) if asset else (0.0, 0.0)
        tail = pareto_tail(
            chain, preferences, budget.discounts, budget.deaths, budget.returns(r, far, far), *risk
        )
        if tail is None or tail.exponent > 0:
            return tail
        earned, consumed = chain.stationary @ tail.returns, chain.stationary @ tail.consumption
        message = (
            f"the rich would earn {earned:.6g} and consume {consumed:.6g} of their wealth, which gives a tail exponent "
            f"of {tail.exponent:.4g}. Both of the last must be positive, or wealth has no stationary distribution."
        )
        raise SolveError.at("risky_asset" if asset else "r", message, "no_solution")

    def far_wealth(self) -> float:
        return self.grid.a.high or max(self.limit, 0) + _TAIL_START * self.human_wealth()

    def axes(self) -> dict[str, Axis]:
        axis = super().axes()["a"]
        if axis.high is None and self.may_have_tail:
            return {"a": axis.completed(max=self.limit + _TAIL_START * self.human_wealth())}
        return {"a": axis}

    def automatic_axis(self, name: str, high: float, points: int, crowd: list[Crowd] | None) -> Axis:
        """For a Pareto tail, nodes are geometric far from the limit. With debt, they may need a node at zero."""
        given, prices = self.grid.a, self.typical_prices()
        top = given.high or max(self.axes()["a"].high or high, high)
        needs_zero = self.limit < 0 < top and bool(
            prices["r_borrow"] != prices["r"] or self.death or self.means
        )
        if given.is_shaped or not (needs_zero or self.may_have_tail):
            return super().automatic_axis(name, high, points, crowd)
        scale = self.human_wealth() / _GEOMETRIC_FROM if self.may_have_tail else None
        return wealth_axis(self.limit, top, given.points or points, scale, crowd, has_zero=needs_zero)

    def check_economics(self) -> None:
        super().check_economics()
        chain = self.chain()
        budget = self.checked_budget(chain)
        if self.transfer is not None:
            budget.transfers(np.array([[self.limit], [max(self.limit, 0) + 1]]))
        self._check_saving(chain, budget)

    def _check_saving(self, chain: Chain, budget: Budget) -> None:
        if not any(budget.deaths.tolist()) and len(set(budget.discounts.tolist())) == 1:
            self.require_risk(chain)


class GivenPricesSpec(SaverSpec):
    r: Number
    """The interest rate."""
    w: Positive = 1.0
    """The wage, which multiplies the income process."""
    r_borrow: Number | None = None
    """The rate on debt. By default r."""

    def typical_prices(self) -> dict[str, float]:
        r_borrow = self.r if self.r_borrow is None else self.r_borrow
        return {"r": self.r, "w": self.w, "r_borrow": r_borrow, "lump_sum": 0.0}

    @property
    def is_smooth(self) -> bool:
        return super().is_smooth and not (self.limit < 0 and self.typical_prices()["r_borrow"] < self.r)

    @property
    def may_have_tail(self) -> bool:
        """Whether it can at these prices. It cannot where everyone is impatient and takes no risk."""
        if not super().may_have_tail or self.asset or "a" in parse_formula(self.transfer or 0).names:
            return super().may_have_tail
        rho = self.rho if isinstance(self.rho, str) else self.discount_rate
        return bool(self.r >= evaluate(rho, "rho", self.parameters, z=self.chain().levels).min())

    def sure_income(self) -> float:
        """What everyone gets beside wages, transfers and interest."""
        return 0.0

    def _check_saving(self, chain: Chain, budget: Budget) -> None:
        far, prices, limit = self.far_wealth(), self.typical_prices(), self.limit
        returns = budget.returns(self.r, far, far)
        if (returns >= budget.discounts).all() and not budget.deaths.any():
            rate = float(chain.stationary @ returns)
            named = f"r = {self.r:g}" if rate == self.r else f"the return with transfers, {rate:g},"
            message = (
                f"{named} is not below rho = {self.discount_rate:g}, so households never run their wealth down "
                "and it has no single stationary distribution."
            )
            raise SolveError.at("r", message, "no_solution")
        spare = budget.most_consumption(prices, limit) + self.sure_income()
        rates = budget.with_annuities(prices["r_borrow" if limit < 0 else "r"])
        self._require_affordable(spare, rates, may_be_zero=self.utility.type == "cara")
        if spare.min() == limit == 0:
            self._require_survival(chain, budget, spare == 0, rates[spare.argmin()])
        if self.may_have_tail:
            self.tail(budget, chain, self.r, far)
