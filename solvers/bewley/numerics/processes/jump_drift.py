"""Discretisation of the jump-drift process of earnings in Kaplan, Moll and Violante (2018)."""

import numpy as np

from bewley.numerics.arrays import Array
from bewley.numerics.markov.chains import Chain, diffusion_chain, diffusion_rates, off_diagonal
from bewley.numerics.markov.moment_matching import matched_chances, normal_chances


def jump_drift_nodes(low: float, high: float, points: int, sd: float) -> Array:
    """Levels that crowd toward z = 1, where the drift gathers people: arcsinh(log z / sd) is evenly spaced."""
    first, last = np.arcsinh(np.log([low, high]) / sd)
    nodes: Array = np.exp(sd * np.sinh(np.linspace(first, last, points)))
    return nodes


def jump_drift_chain(z: Array, reversion: float, arrival: float, sd: float, *, match_moments: bool) -> Chain:
    """The chain on the positive, increasing levels `z`, of shape (states,).

    log z drifts to 0 at the rate `reversion`, by upwind steps, and at the rate `arrival` is drawn afresh from
    N(0, sd^2). A draw lands on the nearest node, as in Tauchen (1986). The steps add noise of their own, so with
    `match_moments` the draws are tilted until the stationary moments are exact (Farmer and Toda, 2017).
    """
    x, ratio = np.log(z), reversion / arrival
    drift = diffusion_chain(z, *diffusion_rates(x, -ratio * x, np.zeros_like(x)))
    draws = matched_chances(x, drift.generator, sd, ratio) if match_moments else normal_chances(x, sd)
    return Chain(z, arrival * off_diagonal(drift.rates + draws))
