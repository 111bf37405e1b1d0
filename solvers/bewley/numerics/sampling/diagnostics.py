"""What chains show of their own errors, by ArviZ's statistics, and the density's integral, by bridge sampling."""

import math
from typing import NamedTuple

import numpy as np
from arviz_stats.base import array_stats
from scipy.optimize import brentq
from scipy.special import expit

from bewley.numerics.arrays import Array

# The log of the integral is looked for this far beyond all the ratios.
_MARGIN = 50.0


class Mixing(NamedTuple):
    """For each coordinate. The first three are those of Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021)."""

    r_hat: Array
    bulk: Array
    """The effective number of draws, for the middle of the distribution."""
    tail: Array
    """The same for its quantiles at 5% and 95%."""
    error: Array
    """The standard error of its mean."""


def mixing(draws: Array) -> Mixing:
    """Of draws (coordinate, chain, draw)."""
    return Mixing(
        array_stats.rhat(draws),
        array_stats.ess(draws, method="bulk"),
        array_stats.ess(draws, method="tail", prob=(0.05, 0.95)),
        array_stats.mcse(draws),
    )


def log_integral(drawn: Array, proposed: Array) -> tuple[float, float]:
    """The log of a density's integral by Meng and Wong's (1996) bridge, and its error (Frühwirth-Schnatter, 2004).

    Args:
        drawn: (chain, draw), the log of the density over a proposal's, at draws from the density.
        proposed: the same at independent draws from the proposal, with -inf where there is no density.
    """
    if not np.isfinite(proposed).any():
        return math.nan, math.nan
    odds = math.log(float(np.nan_to_num(array_stats.ess(drawn), nan=1.0)) / len(proposed))

    def sides(level: float) -> tuple[Array, Array]:
        return expit(proposed - level + odds), expit(level - odds - drawn) * math.exp(odds)

    def gap(level: float) -> float:
        first, second = sides(level)
        return float(first.mean() - second.mean())

    known = np.append(drawn, proposed[np.isfinite(proposed)])
    level = float(brentq(gap, known.min() - _MARGIN, known.max() + _MARGIN, maxiter=2000))
    first, second = sides(level)
    variance = first.var() / len(first) + float(array_stats.mcse(second)) ** 2
    return level, float(np.sqrt(variance) / first.mean())
