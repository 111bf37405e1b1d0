"""Agents whose long run may depend on where they start."""

from collections.abc import Callable

import numpy as np

from bewley.blocks.agent import Behaviour
from bewley.blocks.report import Report, Warnings
from bewley.numerics.arrays import Array
from bewley.numerics.grids.absorbing_edges import Edge
from bewley.numerics.grids.mesh import Mesh
from bewley.numerics.hjb.problem import Policy
from bewley.specs import Spec
from bewley_client.results.tree import Tree, warning

# With more classes than this, their distributions are left out of the result.
_MOST_SHOWN = 16
# A warning lists so many.
_MOST_LISTED = 8


def long_run_within_edges(
    spec: Spec, mesh: Mesh, policy: Policy, start: Array, motion: Callable[[int], tuple[Array, Array]]
) -> Array:
    """Where `start` ends. `motion` gives the drift and the variance along an axis, by node.

    This opens the policy's sealed edges that the state tends to, since arriving there is then the right long run.
    """

    def repels(edge: Edge) -> bool:
        """While the other states move as they do on the edge."""
        on_edge = np.zeros(mesh.shape)
        on_edge[edge.layer()] = 1
        weights = policy.generator.long_run(on_edge, spec.discount_rate)[edge.layer()]
        drift, variance = (x[edge.layer(1)] for x in motion(edge.axis))
        return edge.repels(list(mesh.axes.values())[edge.axis], drift, variance, weights)

    # A generator that stays has already found its distribution.
    if policy.with_closed_edges:
        kept = [edge for edge in policy.closed_edges if repels(edge)]
        if len(kept) < len(policy.closed_edges):
            policy.closed_edges, policy.generator = kept, policy.with_closed_edges(kept)
    return policy.generator.long_run(start if spec.start else _inside(policy, start), spec.discount_rate)


def _inside(policy: Policy, start: Array) -> Array:
    """`start`, with nobody exactly on an edge that everyone near it leaves."""
    start = start.copy()
    for edge in policy.closed_edges:
        start[edge.layer(1)] += start[edge.layer()]
        start[edge.layer()] = 0
    return start


class TrapReport(Report):
    """For agents who may have several stationary distributions, one for each recurrent class of their generator."""

    def widest(self, state: Behaviour) -> Array:
        return self.from_anywhere(state)

    def from_anywhere(self, state: Behaviour) -> Array:
        """A distribution that covers every stationary one."""
        start = _inside(state.policy, np.ones(self.mesh.shape))
        return (state.policy.generator.long_run(start, self.spec.discount_rate) + state.mass) / 2

    def classes(self, state: Behaviour) -> np.ndarray:
        return state.policy.generator.classes

    def turning_points(self, drift: Array) -> Tree:
        """Where the mean drift, over the exogenous state, turns from up to down, and where it turns from down to up."""
        k, drift = self.mesh.first_axis, drift @ self.mesh.chain.stationary
        moving = np.flatnonzero(drift)
        # The ends of the grid push back, so the state can come to rest against them.
        signs, places = np.r_[1, np.sign(drift[moving]), -1], np.r_[-1, moving, len(k)]
        turns = np.flatnonzero(np.diff(signs))
        first, last = places[turns] + 1, places[turns + 1] - 1
        where = (k[first.clip(0, len(k) - 1)] + k[last.clip(0, len(k) - 1)]) / 2
        # An exogenous state makes the mean drift smooth, so its zero can be placed between two nodes.
        for turn in np.flatnonzero((first > last) & (last >= 0) & (first < len(k)) & (signs[turns] > 0)):
            pair = [first[turn], last[turn]]
            where[turn] = np.interp(0, drift[pair], k[pair])
        return {"steady_states": where[signs[turns] > 0], "skiba_points": where[signs[turns] < 0]}

    def details(self, state: Behaviour) -> tuple[Tree, Warnings]:
        labels, everywhere = self.classes(state), self.from_anywhere(state)
        is_real = np.bincount(labels[labels >= 0], everywhere[labels >= 0]) > 0
        labels = np.where((labels >= 0) & is_real[labels], is_real.cumsum()[labels] - 1, -1)
        *_, (name, nodes) = self.mesh.axes.items()
        places = np.broadcast_to(nodes[:, None], labels.shape)[labels >= 0]
        count = labels.max() + 1
        members, weights = labels[labels >= 0], everywhere[labels >= 0]
        totals = np.bincount(members, weights)
        shares = np.bincount(members, state.mass[labels >= 0])
        classes = {"share": shares, "mean": np.bincount(members, weights * places) / totals}
        if count <= _MOST_SHOWN:
            classes["mass"] = np.array(
                [self.shown(everywhere * (labels == k) / totals[k]) for k in range(count)]
            )
        if count == 1:
            return {"classes": classes}, []
        listed = "; ".join(
            f"{share:.1%} around {name} = {mean:.4g}"
            for share, mean in zip(shares[:_MOST_LISTED], classes["mean"], strict=False)
        )
        origin = "initial_distribution" if self.spec.start else "the default one"
        message = (
            f"There are {count} stationary distributions, so the long run depends on the start (here, {origin}). "
            f"The mass lies as follows: {listed}. distribution.classes has each of them."
        )
        return {"classes": classes}, [warning("multiple_distributions", message)]
