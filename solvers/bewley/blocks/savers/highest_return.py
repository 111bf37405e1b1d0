"""The asymptote of savers' supply of assets."""

from bewley.errors import SolveError
from bewley.specs.savers import SaverSpec

# Under CARA, wealth grows at most in a line, which any chance of death bounds. A search stops at this many times the
# rate of death above the discount rate. Under CRRA the asymptote lies gamma times it above, which the second covers.
_CARA_DEATHS, _MOST_DEATHS = 10, 100
# As a share of the discount rate. The tail's exponent has no more digits.
_TOLERANCE = 1e-9


def highest_return(spec: SaverSpec) -> float:
    """The rate of interest, as households keep it, at which their mean wealth becomes infinite.

    It is the discount rate (Aiyagari, 1994), less what transfers add to the return. Where wealth has a Pareto tail,
    it is the rate at which the tail's exponent falls to 1, which is found by bisection.
    """
    if not (spec.death or spec.transfer or isinstance(spec.rho, str)):
        return spec.discount_rate
    chain, far = spec.chain(), spec.far_wealth()
    budget = spec.budget(chain.levels)
    needed = budget.discounts - budget.returns(0.0, far, far)
    if not spec.may_have_tail:
        return float(chain.stationary @ (needed + _CARA_DEATHS * budget.deaths))
    low, high = float(needed.min()), float(needed.max() + _MOST_DEATHS * budget.deaths.max())
    while high - low > _TOLERANCE * budget.discounts.max():
        middle = (low + high) / 2
        try:
            tail = spec.tail(budget, chain, middle, far)
            is_finite = tail is None or tail.exponent > 1
        except SolveError:
            is_finite = False
        low, high = (middle, high) if is_finite else (low, middle)
    return low
