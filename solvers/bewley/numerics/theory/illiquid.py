"""Illiquid wealth far above any limit, under the kinked adjustment cost of Kaplan, Moll and Violante (2018).

Withdrawing the share x of it, per unit of time, costs chi0 x + (chi1/chi2) x^chi2 for each unit held.
"""

import numpy as np

from bewley.numerics.arrays import Array


def fastest_withdrawal(chi0: float, chi1: float, chi2: float) -> float:
    """The share at which the marginal cost is 1, so that withdrawing more yields nothing."""
    share: float = ((1 - chi0) / chi1) ** (1 / (chi2 - 1))
    return share


def convenience_yield(withdrawal: Array, chi0: float, chi1: float, chi2: float) -> Array:
    """What one more unit held saves in the cost of withdrawing those shares, in units of the illiquid asset."""
    power = chi2 - 1
    convex_cost = chi1 * withdrawal**power
    saved = convex_cost * withdrawal * (power / chi2) / (1 - chi0 - convex_cost)
    return np.where(withdrawal < fastest_withdrawal(chi0, chi1, chi2), saved, np.inf)
