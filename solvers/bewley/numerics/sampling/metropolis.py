"""A stretch of one Metropolis-Hastings chain, run by emcee, with independent proposals and steps of a random walk.

Where the `Proposal` fits, an independent one forgets the past at once, in any number of coordinates (Tierney, 1994).
The random walk keeps the chain moving where it does not. Each leaves the density as it is, and so does their mix.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import emcee
import numpy as np

from bewley.numerics.arrays import Array
from bewley.numerics.sampling.proposal import Proposal

# The best step of a random walk, in standard deviations times the root of the dimension (Roberts, Gelman and Gilks,
# 1997). Steps are drawn down to the second share of that, for where the density is narrower than at its peak.
_BEST_STEP, _SHORTEST = 2.38, 0.3
# So many draws of the proposal are tried for a start that has a density.
_STARTS = 20

LogDensity = Callable[[Array], float]


class Stretch(NamedTuple):
    points: Array
    """(step, coordinate)."""
    heights: Array
    """Their log densities."""
    ratios: Array
    """For each independent proposal, accepted or not, the log of the density over the proposal's."""
    jumps: int
    """How many of those were accepted."""
    steps: int
    """How many of the random walk's were."""


def first_point(density: LogDensity, proposal: Proposal, random: np.random.Generator) -> Array:
    """A draw of the proposal, so that chains start apart; or else its highest peak."""
    for point in proposal.draw(_STARTS, random):
        if math.isfinite(density(point)):
            return np.asarray(point)
    return np.asarray(proposal.means[proposal.weights.argmax()])


def walk(
    density: LogDensity,
    proposal: Proposal,
    start: Array,
    count: int,
    share: float,
    random: np.random.Generator,
) -> Stretch:
    """So many steps from the `start`, of which that `share` are independent proposals."""
    size = len(start)
    candidates = proposal.draw(count, random)
    levels = proposal.log_density(candidates)
    lengths = _BEST_STEP / math.sqrt(size) * _SHORTEST ** random.random(count)
    roots = random.choice(len(proposal.weights), count, p=proposal.weights)
    tried, is_jump = list[float](), list[bool]()

    def jump(now: Array, _: object) -> tuple[Array, Array]:
        step = len(is_jump)
        is_jump.append(True)
        return candidates[[step]], proposal.log_density(now) - levels[step]

    def step_aside(now: Array, _: object) -> tuple[Array, Array]:
        step = len(is_jump)
        is_jump.append(False)
        return now + lengths[step] * proposal.roots[roots[step]] @ random.standard_normal(size), np.zeros(1)

    def height(point: Array) -> float:
        tried.append(density(point))
        return tried[-1]

    moves = [(emcee.moves.MHMove(jump), share), (emcee.moves.MHMove(step_aside), 1 - share)]
    sampler = emcee.EnsembleSampler(1, size, lambda points: [height(points[0])], moves=moves, vectorize=True)
    seeded = np.random.RandomState(random.integers(2**32)).get_state()
    first = emcee.State(start[None].copy(), np.array([density(start)]), random_state=seeded)
    sampler.run_mcmc(first, count, skip_initial_state_check=True)
    points, jumps = sampler.get_chain()[:, 0], np.array(is_jump)
    has_moved = np.diff(points, axis=0, prepend=start[None]).any(axis=1)
    ratios = (np.array(tried) - levels)[jumps]
    return Stretch(
        points,
        sampler.get_log_prob()[:, 0],
        ratios,
        int(has_moved[jumps].sum()),
        int(has_moved[~jumps].sum()),
    )
