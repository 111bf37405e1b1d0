"""Households who save in one asset, and the blocks that they may have in any mix."""

from typing import ClassVar, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from bewley.errors import SolveError
from bewley.numerics.arrays import Array
from bewley.numerics.formulas.parser import parse_formula
from bewley.numerics.grids.axes import power_nodes, stretching_nodes
from bewley.numerics.markov.chains import Chain
from bewley.specs.base import Number, Positive, evaluate, fault
from bewley.specs.blocks import RiskyAsset
from bewley.specs.budget import Budget, Prices
from bewley.specs.earners import UNSTABLE, EarnerSpec
from bewley.specs.grid import Axis, Crowd, WealthGrid, around_zero, with_crowd
from bewley.specs.one_asset import WealthSpec, require_affordable, require_survival
from bewley.specs.options import Statistics
from bewley.specs.tail import Rich, Tail
from bewley.specs.utility import Cara

# Where wealth may have a Pareto tail, an automatic grid reaches this multiple of human wealth.
_TAIL_START = 200


class SaverSpec(EarnerSpec, WealthSpec):
    """Households who save in one asset."""

    # Again, since pydantic takes a field from the first base that has it.
    grid: WealthGrid = WealthGrid()
    differences: Literal["upwind", "central"] | None = None
    """The slope from which consumption is read. By default `upwind`, but for some agents of an economy."""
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
    def has_kink_at_zero(self) -> bool:
        return False

    @property
    def is_smooth(self) -> bool:
        """A transfer that is not concave in wealth, such as a means test, makes policies jump."""
        if self.transfer is None or "a" not in parse_formula(self.transfer).names:
            return True
        a = self.limit + self.human_wealth() * np.geomspace(1e-6, 1e2, 1500)[:, None]
        z = self.chain().levels
        ages = np.linspace(0, self.life.length, 9)[:-1].tolist() if self.life else [None]
        return all(last_bend(a, np.asarray(Budget(self, z, age=age).transfers(a))) is None for age in ages)

    @property
    def outputs(self) -> dict[str, bool]:
        risky = {"risky": False} if self.asset else {}
        return {"assets": True, "consumption": False} | self._block_outputs | risky | super().outputs

    def without_derivative(self) -> str:
        return "" if self.is_smooth else "policies jump where income is not concave in wealth"

    def human_wealth(self) -> float:
        """Mean income, capitalised. It only speeds the approach to Merton's solution, so it may be rough."""
        prices, chain = self.typical_prices(), self.chain()
        budget = Budget(self, chain.levels, age=0.0 if self.life else None)
        earnings = (
            budget.kept(prices["w"]) if budget.set_hours(1.0) is None else budget.sure_earnings(prices["w"])
        )
        rate = prices["r"] + (0 if budget.annuities is None else chain.stationary @ budget.annuities)
        income = (
            abs(chain.stationary @ (earnings + budget.transfers(np.array(max(self.limit, 0.0)))))
            or prices["w"]
        )
        return float(income / max(rate, abs(chain.stationary @ budget.discounts) / 5, 1e-6))

    @property
    def may_have_tail(self) -> bool:
        """Whether wealth can grow at random for ever, at some prices."""
        is_relative = not isinstance(self.utility, Cara)
        return bool(is_relative and not self.life and (self.asset or self.death or isinstance(self.rho, str)))

    def tail(self, budget: Budget, chain: Chain, r: float, far: float) -> Tail | None:
        """The Pareto tail at that rate of interest. Transfers are taken to go on as they do at the wealth `far`."""
        if isinstance(self.utility, Cara):
            return None
        premium = self.asset.mean_return - r if self.asset else 0.0
        returns = budget.returns(r, far, far)
        rich = Rich(chain, self.utility, budget.discounts, budget.deaths, returns, premium, self.asset)
        return rich.tail("risky_asset" if self.asset else "r")

    def highest_return(self) -> float:
        """The rate of interest, as households keep it, at which their mean wealth becomes infinite."""
        if not (self.death or self.transfer or isinstance(self.rho, str)):
            return self.discount_rate
        chain, far = self.chain(), self.far_wealth()
        budget = Budget(self, chain.levels)
        needed = budget.discounts - budget.returns(0.0, far, far)
        if not self.may_have_tail:
            # Under CARA, wealth grows at most in a line, which any chance of death bounds.
            return float(chain.stationary @ (needed + 10 * budget.deaths))
        low = float(needed.min())
        high = float(needed.max() + 100 * budget.deaths.max())
        while high - low > 1e-9 * budget.discounts.max():
            try:
                tail = self.tail(budget, chain, (low + high) / 2, far)
                is_finite = tail is None or tail.exponent > 1
            except SolveError:
                is_finite = False
            low, high = ((low + high) / 2, high) if is_finite else (low, (low + high) / 2)
        return low

    def far_wealth(self) -> float:
        return self.grid.a.high or max(self.limit, 0) + _TAIL_START * self.human_wealth()

    def axes(self) -> dict[str, Axis]:
        axis = super().axes()["a"]
        if axis.high is None and self.may_have_tail:
            return {"a": axis.completed(max=self.limit + _TAIL_START * self.human_wealth())}
        return {"a": axis}

    def automatic_axis(self, name: str, high: float, points: int, crowd: list[Crowd] | None) -> Axis:
        """For a Pareto tail, nodes are geometric far from the limit. With debt, they may need a node at zero."""
        given = self.grid.a
        if given.is_shaped:
            return super().automatic_axis(name, high, points, crowd)
        top = given.high or max(self.axes()["a"].high or high, high)
        needs_zero = self.limit < 0 < top and bool(self.has_kink_at_zero or self.death or self.means)
        if not (needs_zero or self.may_have_tail):
            return super().automatic_axis(name, high, points, crowd)

        def rising(low: float, count: int) -> Array:
            if self.may_have_tail:
                return stretching_nodes(low, top, count, self.human_wealth() / 5)
            return power_nodes(low, top, count, 2)

        if needs_zero:
            return around_zero(self.limit, rising, given.points or points, crowd)
        return Axis(nodes=with_crowd(rising(self.limit, given.points or points), crowd).tolist())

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


def last_bend(a: Array, values: Array) -> float | None:
    """The most wealth at which the `values`, whose first axis goes with `a`, are not concave."""
    steps = np.diff(a, axis=0)
    slopes = np.diff(values, axis=0) / steps
    rounding = 1e-12 * np.abs(values).max(axis=0) / steps
    bends = (
        (np.diff(slopes, axis=0) > rounding[1:] + 1e-9 * np.abs(slopes[1:]))
        .reshape(len(a) - 2, -1)
        .any(axis=1)
    )
    return float(a.ravel()[2:][bends][-1]) if bends.any() else None


class GivenPricesSpec(SaverSpec):
    tasks: ClassVar[tuple[str, ...]] = (*SaverSpec.tasks, "jacobians")

    r: Number
    """The interest rate."""
    w: Positive = 1.0
    """The wage, which multiplies the income process."""
    r_borrow: Number | None = None
    """The rate on debt. By default r."""

    def typical_prices(self) -> Prices:
        return {
            "r": self.r,
            "w": self.w,
            "r_borrow": self.r if self.r_borrow is None else self.r_borrow,
            "lump_sum": 0.0,
        }

    @property
    def has_kink_at_zero(self) -> bool:
        return self.r_borrow not in (None, self.r)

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
        spare = budget.spare(prices, limit) + self.sure_income()
        poorest = int(spare.argmin())
        rate = prices["r_borrow" if limit < 0 else "r"] + (
            0 if budget.annuities is None else budget.deaths[poorest]
        )
        require_affordable(
            spare[poorest] - rate * limit, rate, limit, may_be_zero=self.utility.type == "cara"
        )
        if spare[poorest] == limit == 0:
            require_survival(chain, spare == 0, self.utility, budget.discounts[poorest], rate)
        if self.may_have_tail:
            self.tail(budget, chain, self.r, far)
