"""What is reported of those who have neither wealth nor income. The solver gives them a stand-in."""

import math

import numpy as np

from bewley.numerics.hjb.utility import Utility
from bewley.numerics.markov.chains import Chain
from bewley.numerics.theory.tails import escape_rate
from bewley_client.results.tree import Tree, warning

NO_MEAN_WELFARE = "spells without income last so long that the mean of utility is minus infinity"


def has_mean_welfare(chain: Chain, destitute: np.ndarray, utility: Utility, rho: float, r: float) -> bool:
    """Whether mean utility is finite.

    In a spell without income utility falls at a steady rate, and the spell must end faster than that.
    """
    return utility.aversion <= 1 or escape_rate(chain, destitute) > (utility.aversion - 1) * (rho - r)


def with_nothing(arrays: Tree, destitute: np.ndarray, utility: Utility) -> Tree:
    """A result's arrays, with the truth at the first node of each state in which households are `destitute`."""
    if not destitute.any():
        return arrays
    nodes = np.zeros(arrays["value"].shape, dtype=bool)
    nodes.reshape(-1, len(destitute))[0] = destitute
    policies = {name: np.where(nodes & (name != "inaction"), 0, x) for name, x in arrays["policies"].items()}
    value = np.where(nodes & (utility.aversion >= 1), math.nan, arrays["value"])
    return arrays | {"value": value, "policies": policies}


def null_value(destitute: np.ndarray, utility: Utility) -> list[dict[str, str]]:
    message = (
        "The value is null with neither wealth nor income: it is minus infinity, so people save to avoid it."
    )
    return [warning("undefined_statistic", message)] if destitute.any() and utility.aversion >= 1 else []
