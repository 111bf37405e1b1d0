"""What a result says of the posterior's draws: their moments, their errors, and the marginal likelihood."""

import numpy as np

from bewley.blocks.report import Warnings
from bewley.numerics.arrays import Array
from bewley.numerics.sampling.diagnostics import Mixing, log_integral, mixing
from bewley.studies.estimate.priors import Priors
from bewley_client.results.tables import QUANTILES
from bewley_client.results.tree import Tree, nest, warning

# Chains have not mixed if R-hat is above the first, or if either the bulk or the tails have fewer effective draws than
# the second. With so many, a mean is known to a tenth of the standard deviation.
_MOST_R_HAT, _LEAST_EFFECTIVE = 1.05, 100
# If solves failed at a larger share of the proposals, the posterior may lack a part that matters.
_MOST_FAILED = 0.02
# A prior's density is given at so many values, which reach this share of the draws' range beyond them on either side.
_CURVE_POINTS, _BEYOND = 81, 0.75


def described_draws(state: Tree, priors: Priors, thinning: int) -> tuple[Tree, Warnings]:
    """The groups of a result, from the last `state` of a `Posterior`."""
    draws = np.ascontiguousarray(priors.bounded(np.array(state["points"]))[0].transpose(2, 0, 1))
    pooled, mixed = draws.reshape(len(draws), -1), mixing(draws)
    level, error = log_integral(np.array(state["ratios"]), np.array(state["proposed"]))

    def by_path(values: Array) -> Tree:
        return nest(zip(priors.paths, values.tolist() if values.ndim == 1 else values, strict=True))

    values = _around(pooled, priors)
    posterior = {
        "mean": by_path(pooled.mean(axis=1)),
        "sd": by_path(pooled.std(axis=1, ddof=1)),
        "quantiles": by_path(np.quantile(pooled, QUANTILES, axis=1).T.copy()),
        "r_hat": by_path(mixed.r_hat),
        "effective_draws": by_path(mixed.bulk),
        "draws": by_path(draws),
    }
    tree = {
        "posterior": posterior,
        "prior": {"values": by_path(values.T.copy()), "density": by_path(priors.densities(values).T.copy())},
        "log_marginal_likelihood": level,
        "simulation_error": {"log_marginal_likelihood": error, "posterior": {"mean": by_path(mixed.error)}},
    }
    return tree, _unmixed(mixed, priors.paths) + _unsolved(state, pooled.shape[1] * thinning)


def _around(pooled: Array, priors: Priors) -> Array:
    """Values (value, path) that span the draws, and as much of the prior as leaves them visible."""
    low, high = pooled.min(axis=1), pooled.max(axis=1)
    first, last = np.transpose(list(priors.likely_ranges().values()))
    room = _BEYOND * (high - low)
    return np.linspace(first.clip(low - room, low), last.clip(high, high + room), _CURVE_POINTS)


def _unmixed(mixed: Mixing, paths: list[str]) -> Warnings:
    fewest = np.minimum(mixed.bulk, mixed.tail)
    is_mixed = (mixed.r_hat <= _MOST_R_HAT) & (fewest >= _LEAST_EFFECTIVE)
    names = ", ".join(
        f"{paths[k]} (r_hat {mixed.r_hat[k]:.3g}, {fewest[k]:.0f} effective draws in the bulk or tails)"
        for k in np.flatnonzero(~is_mixed)
    )
    message = (
        f"The chains have not mixed for {names}. The posterior and the marginal likelihood may be off by more than "
        "their errors say. Raise task.draws, or tighten priors of which the data say little."
    )
    return [warning("chains_not_mixed", message)] if names else []


def _unsolved(state: Tree, steps: int) -> Warnings:
    if (share := state["failures"] / steps) <= _MOST_FAILED:
        return []
    message = (
        f"At {share:.0%} of the values that the chains tried, the solve failed, though there may be an answer. "
        f"The posterior leaves them out. At the first: {state['failure']}"
    )
    return [warning("draws_not_solved", message)]
