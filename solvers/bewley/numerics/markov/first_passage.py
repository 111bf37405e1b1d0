"""Where and when simulated agents first reach a region in which they act at once.

A step whose two ends lie outside the region may have touched it in between. Ignoring that biases every rate by the root
of the step. So the region's edge is taken as flat over one step, and the Brownian bridge's furthest excursion toward it
is drawn, which leaves an error of the order of the step (Gobet, 2000). With one state and constant coefficients there
is none. Arrays of places are (axis, agent).
"""

from collections.abc import Callable

import numpy as np
import scipy

from bewley.numerics.arrays import Array, Flags, Indices
from bewley.numerics.grids.mesh import Mesh

# A step's reach is at most this share of the way to the region. Close to it, it is the second share of half the width
# of the thinnest region, so that no step passes over one or comes near two edges; and at least the third of a cell.
_OF_THE_WAY, _OF_THE_WIDTH, _OF_A_CELL = 1 / 4, 1 / 8, 1 / 2
# The edge's direction is averaged over about so many nodes, which takes out the mesh's stairs.
_SMOOTHING = 2.0
# The edge is found on a step by so many passes over so many equal parts: to 1/4096 of the step.
_PASSES, _PARTS = 3, 16


class Surroundings:
    """The region in which each node of a `mesh` `acts`, as agents outside it see it.

    Attributes:
        nearest: by node, the flat node closest to it at which agents wait.
        reach: (axis, *shape): how far one step may go. It is infinite in a state that has no such region.
        normal: (axis, *shape): the gradient of a function that rises toward the nearest edge.
    """

    def __init__(self, mesh: Mesh, acts: Flags) -> None:
        shape = (len(mesh.axes), *mesh.shape)
        self.nearest: Indices = np.arange(acts.size).reshape(mesh.shape)
        self.reach, self.normal = np.full(shape, np.inf), np.zeros(shape)
        for state in range(mesh.shape[-1]):
            spans = [slice(first, last + 1) for first, last in mesh.ends[:, :, state]]
            box: tuple[slice | int, ...] = (*spans, state)
            if (own := acts[box]).all() or not own.any():
                continue
            closest = scipy.ndimage.distance_transform_edt(own, return_distances=False, return_indices=True)
            self.nearest[box] = self.nearest[box][tuple(closest)]
            depth, cells = _depth_and_reach(own)
            for axis, nodes in enumerate(mesh.axes.values()):
                if own.shape[axis] > 1:
                    widths = np.gradient(nodes[spans[axis]]).reshape(-1, *[1] * (own.ndim - 1 - axis))
                    self.reach[axis][box] = cells * widths
                    self.normal[axis][box] = np.gradient(depth, axis=axis) / widths


def _depth_and_reach(acts: Flags) -> tuple[Array, Array]:
    """In cells: the smoothed distance into the region, and a step's reach. Beyond a bound all is as it is on it."""
    margins = [size // 4 for size in acts.shape]
    wider = np.pad(acts, [(x, x) for x in margins], "edge")
    inside, outside = (scipy.ndimage.distance_transform_edt(x) for x in (wider, ~wider))
    thinnest = np.inf
    for distances in (inside, outside):
        labels, count = scipy.ndimage.label(distances, np.ones([3] * acts.ndim))
        thinnest = min(thinnest, *scipy.ndimage.maximum(distances, labels, range(1, count + 1)))
    depth = scipy.ndimage.gaussian_filter(np.where(wider, inside - 0.5, 0.5 - outside), _SMOOTHING)
    own = tuple(slice(x, x + size) for x, size in zip(margins, acts.shape, strict=True))
    # Where agents wait in a wedge, it is narrower than at its widest.
    nearby = scipy.ndimage.maximum_filter(outside[own], int(thinnest) | 1)
    reach = np.maximum(_OF_THE_WAY * outside[own], np.minimum(_OF_THE_WIDTH * thinnest, _OF_THE_WAY * nearby))
    return depth[own], np.maximum(reach / np.sqrt(acts.ndim), _OF_A_CELL)


def first_passage(
    start: Array,
    end: Array,
    normal: Array,
    spread: Array,
    acts: Callable[[Array, Indices], Flags],
    random: np.random.Generator,
) -> tuple[Indices, Array, Array]:
    """The agents whose step reaches the region; where, just inside it; and after what share of the step.

    Args:
        normal: of the nearest edge, toward the region, in any scale.
        spread: the covariance matrix of the step's noise, times the `normal`.
        acts: whether each of the given agents would act at the given place.
    """
    everyone = np.arange(start.shape[1])
    variance, gain = (normal * spread).sum(axis=0), (normal * (end - start)).sum(axis=0)
    furthest, is_hit = end, acts(end, everyone)
    if variance.any():
        beyond = (np.sqrt(gain**2 + 2 * variance * random.exponential(size=len(gain))) - np.abs(gain)) / 2
        peak = np.where(gain > 0, end, start) + spread * (beyond / np.where(variance > 0, variance, np.inf))
        furthest = np.where(is_hit, end, peak)
        is_hit = is_hit | acts(peak, everyone)
    hit = np.flatnonzero(is_hit)
    start, end, normal, variance = start[:, hit], end[:, hit], normal[:, hit], variance[hit]
    if not len(hit):
        return hit, start, variance
    place, share = _edge(start, furthest[:, hit], lambda x: acts(x, hit.repeat(_PARTS)))
    # The odds of a bridge's first passage, as a share of its step, are inverse Gaussian.
    before, after = (np.abs((normal * (place - x)).sum(axis=0)) for x in (start, end))
    is_random = (variance > 0) & (before > 0) & (after > 0)
    before, after = before[is_random], after[is_random]
    odds = random.wald(before / after, before**2 / variance[is_random]).clip(0)
    share[is_random] = odds / (1 + odds)
    return hit, place, share


def _edge(outside: Array, inside: Array, acts: Callable[[Array], Flags]) -> tuple[Array, Array]:
    """The first place that acts on the line between those two, and its share of the way."""
    agents, share = np.arange(outside.shape[1]), np.zeros(outside.shape[1])
    for done in range(1, _PASSES + 1):
        places = np.linspace(outside, inside, _PARTS + 1, axis=-1)
        is_inside = acts(places[..., 1:].reshape(len(places), -1)).reshape(-1, _PARTS)
        first = is_inside.argmax(axis=1)
        outside, inside = places[:, agents, first], places[:, agents, first + 1]
        share += first / _PARTS**done
    return inside, share + 1 / _PARTS**_PASSES
