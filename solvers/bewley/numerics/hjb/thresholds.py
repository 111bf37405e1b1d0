"""Where between two nodes an agent begins to take an instant option: the free boundary.

The variational inequality on nodes gives the value to second order, but it puts the threshold on a node. Rates and
masses would then be first order, would jump as prices move, and would have no derivative. So the threshold is placed
between nodes. If it lies at the share theta of a step, the last node that waits takes the option at the further rate
(1 - theta)/theta times that step's. That is the boundary condition of Gibou, Fedkiw, Cheng and Kang (2002). It moves
the distribution continuously from one node to the next.

Each node has a `surplus`: what acting gains on waiting for one more step. It is negative where the agent waits.

- Without noise the surplus is linear across the threshold, so theta is where it passes through zero.
- With noise the value leaves its obstacle as a parabola (smooth pasting), whose vertex is the threshold. At the first
  node that acts, the pull of the waiting neighbours over the loss from waiting is then the share of its cell that still
  waits, as in the enthalpy method for a melting front. If that is over a half, the node waits too.

Arrays are by flat node. `rates` is (way, node): down and up each axis in turn.
"""

import numpy as np

from bewley.numerics.arrays import Array, Flags, Indices
from bewley.numerics.jit import kernel, lean, lean_inlined

# A threshold is at least this share of a step from a node that waits, which keeps rates finite.
LEAST_REACH = 1e-9
# The value is a parabola across a step if noise makes more than this share of such steps.
_NOISY = 0.5
# A later option must be better by this share of a node's flows over one step, which is within the HJB tolerance.
_AHEAD = 1e-11
# A node follows those that act if this share of its steps leads to them. One that does not is sought within so many.
_TOWARD, _LAYER = 0.1, 4


@lean_inlined
def _neighbour(node: int, way: int, shape: Indices, offsets: Indices) -> int:
    """Or -1 beyond the mesh."""
    place = node // abs(offsets[way]) % shape[way // 2]
    return -1 if place == (shape[way // 2] - 1 if way % 2 else 0) else int(node + offsets[way])


@lean_inlined
def _noise(rates: Array, node: int, way: int) -> float:
    """The share of the steps along the axis of that `way` that noise makes, and not drift."""
    one, other = rates[way, node], rates[way ^ 1, node]
    return float(2 * min(one, other) / (one + other)) if one + other > 0 else 0.0


@lean_inlined
def leaving_rate(rates: Array, others: Array, node: int, way: int) -> float:
    """The rate which, times (1 - theta)/theta, is that of acting at a threshold on the side `way` of a node.

    It is the step's own. Where the drift leads away, the part of the cell beyond the threshold is reached by jumps
    alone, and whoever lands there must act before they leave by any of the other ways.
    """
    away = rates[way ^ 1, node] + others[node]
    return float(rates[way, node] + (1 - _noise(rates, node, way)) * away)


@lean_inlined
def _waiting_share(pull: float, loss: float, rise: float) -> float:
    """The share of a cell, from its waiting side, over which the loss from waiting adds up to the `pull`.

    It has that `loss` at the node, and that `rise` across the cell toward the waiting side.
    """
    if loss == np.inf:
        return 0.0
    rise = min(max(rise, -loss), loss)
    at_side = loss + rise / 2
    return float(2 * pull / (at_side + np.sqrt(max(at_side * at_side - 2 * rise * pull, 0.0))))


@lean_inlined
def _rate_of_acting(node: int, taken: Indices, rates: Array, shape: Indices, offsets: Indices) -> float:
    """That of the steps from a node to those that act."""
    total = 0.0
    for way in range(len(rates)):
        near = _neighbour(node, way, shape, offsets)
        total += rates[way, node] if near >= 0 and taken[near] != -1 else 0.0
    return total


@lean
def _boundary_layer(
    node: int, way: int, taken: Indices, residual: Array, rates: Array, shape: Indices, offsets: Indices
) -> tuple[float, float]:
    """For the last node that waits: the residual of those further `way`, and the rise in value that gives it that.

    Both change nothing at a solution. But if a payoff is nudged, this node follows within an instant. Reading it as
    if it had spares the first order a difference of two terms that grow as one over the squared step.
    """
    acting, inner = _rate_of_acting(node, taken, rates, shape, offsets), node
    for _ in range(_LAYER if acting > _TOWARD * rates[:, node].sum() else 0):
        inner = _neighbour(inner, way, shape, offsets)
        if inner < 0 or taken[inner] != -1:
            break
        if _rate_of_acting(inner, taken, rates, shape, offsets) == 0:
            return residual[inner], (residual[node] - residual[inner]) / acting
    return residual[node], 0.0


@kernel
def place_thresholds(
    taken: Indices,
    gains: Array,
    residual: Array,
    rates: Array,
    others: Array,
    discount: float,
    shape: Indices,
    offsets: Indices,
) -> tuple[Flags, Array, Array]:
    """Which nodes act at once, the share of each cell that waits, and by (option, node) the further rate of acting.

    Args:
        taken: the instant option that each node takes in the variational inequality; -1 where it waits, and -2 where
            it has no choice.
        gains: (option, node), minus infinity where it is not allowed.
        residual: of the HJB equation for waiting. Away from a solution it includes minus the value's rate of change,
            which at a node that acts is taken from its neighbours.
        others: the rate of leaving each node other than by a step.
        discount: rho, whatever the step in time, or a path would not stay in its steady state.
    """
    size, ways = len(taken), len(rates)
    waits, surplus = np.where(taken == -1, 1.0, 0.0), np.zeros(size)
    extra = np.zeros(gains.shape)
    for node in range(size):
        if taken[node] < 0:
            continue
        pull = change = count = tilt = raised = 0.0
        leaving = discount + others[node]
        for way in range(ways):
            leaving += rates[way, node]
            near = _neighbour(node, way, shape, offsets)
            if near >= 0 and taken[near] == -1 and gains[taken[node], near] > -np.inf:
                inner, rise = _boundary_layer(near, way, taken, residual, rates, shape, offsets)
                own = rates[way, node] * max(rise - gains[taken[node], near], 0.0)
                own *= _noise(rates, node, way) > _NOISY
                lift = rates[way, node] * rise
                deeper = _neighbour(node, way ^ 1, shape, offsets)
                if deeper >= 0 and taken[deeper] == taken[node] and residual[deeper] > -np.inf:
                    tilt += own * (residual[deeper] - residual[node] - lift + own)
                pull, raised = pull + own, raised + lift
                change, count = change + inner, count + 1
        loss = max(change / max(count, 1.0) - residual[node] - raised, 0.0)
        surplus[node] = loss / leaving
        waits[node] = _waiting_share(pull, pull + loss, tilt / pull) if pull > 0 else 0.0
    # A node waits only if it has a step to one that still acts.
    shares = waits.copy()
    for node in range(size):
        if taken[node] < 0 or waits[node] <= 0.5:
            continue
        has_way = False
        for way in range(ways):
            near = _neighbour(node, way, shape, offsets)
            has_way |= near >= 0 and taken[near] >= 0 and waits[near] < 0.5 and rates[way, node] > 0
        shares[node] = waits[node] if has_way else 0.5
    acts, occupied = shares <= 0.5, shares.copy()
    for far in range(size):
        for way in range(ways if taken[far] >= 0 and shares[far] < 0.5 else 0):
            node, option = _neighbour(far, way, shape, offsets), taken[far]
            if node < 0 or shares[node] <= 0.5 or gains[option, node] == -np.inf:
                continue
            if _noise(rates, far, way) > _NOISY or waits[far] > 0 or taken[node] >= 0:
                inside, outside = shares[node] - 0.5, 0.5 - shares[far]
                near_side, far_side, rate = (
                    inside * (1 - outside),
                    outside * (1 - inside),
                    rates[way ^ 1, node],
                )
            else:
                rise = _boundary_layer(node, way, taken, residual, rates, shape, offsets)[1]
                near_side, far_side = max(rise - gains[option, node], 0.0), surplus[far]
                rate = leaving_rate(rates, others, node, way ^ 1)
                if far_side > 0:
                    occupied[node] = min(occupied[node], near_side / (near_side + far_side))
            if far_side > 0:
                extra[option, node] += rate / max(near_side / far_side, LEAST_REACH)
    return acts, occupied, extra


@kernel
def rates_toward(rates: Array, others: Array, ways: Indices, sources: Indices) -> Array:
    """`leaving_rate` for each of the `sources`, on its own side."""
    return np.array([leaving_rate(rates, others, sources[k], ways[k]) for k in range(len(sources))])


@kernel
def choose_to_act(
    gains: Array, forced: Indices, residual: Array, scale: Array, leaving: Array, tie: float
) -> Indices:
    """One improvement of the policy in a variational inequality: each node's best instant option, or -1 to wait.

    A gain is a value and the residual a flow. The node's own rate of `leaving` converts one to the other on any grid.
    Options must win by the share `tie` of the `scale`. A node that has a `forced` move gets -2.
    Of options that tie, as two do that can be taken in either order, the first wins.
    """
    taken = np.full(len(residual), -1)
    for node in range(len(residual)):
        option, best = -1, -np.inf
        for k in range(len(gains)):
            if gains[k, node] > best + _AHEAD * scale[node] / leaving[node]:
                option, best = k, gains[k, node]
        if forced[node] >= 0:
            taken[node] = -2
        elif best * leaving[node] > residual[node] + tie * scale[node]:
            taken[node] = option
    return taken


@kernel
def release_ahead(
    taken: Indices,
    gains: Array,
    residual: Array,
    leaving: Array,
    rates: Array,
    shape: Indices,
    offsets: Indices,
) -> None:
    """Let more of the nodes in `taken` wait: those to which the gain from their neighbours' waiting would spread.

    Policy iteration alone frees one node a round. Elimination along each line of nodes, with all else held still, gives
    a lower bound on how far the value will rise, and so frees all that it can at once (Brennan and Schwartz, 1977).
    """
    size = len(taken)
    rises, passed = np.empty(size), np.empty(size)
    for way in range(len(rates)):
        stride, count = abs(offsets[way]), shape[way // 2]
        for line in range(0, size, stride * count):
            for place in range(count):
                first = line + stride * (place if way % 2 else count - 1 - place)
                for node in range(first, first + stride):
                    surplus, diagonal = residual[node], leaving[node]
                    if place:
                        surplus += rates[way ^ 1, node] * rises[node - offsets[way]]
                        diagonal -= rates[way ^ 1, node] * passed[node - offsets[way]]
                    if taken[node] >= 0 and surplus > max(gains[taken[node], node], 0.0) * diagonal:
                        taken[node] = -1
                    waits = taken[node] == -1
                    rises[node] = max(surplus, 0.0) / diagonal if waits else 0.0
                    passed[node] = rates[way, node] / diagonal if waits else 0.0
