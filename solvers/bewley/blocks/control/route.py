"""Where agents go along one axis before a horizon, and so where its nodes are needed."""

import numpy as np

from bewley.blocks.ages import AgedState
from bewley.blocks.control.horizon import ControlStage, FiniteControl
from bewley.numerics.arrays import Array
from bewley.specs.grid import Crowd

# The share of agents that is left out at each end of a date's distribution, and of the time that is too short to count.
_FEW = 0.05
# Agents are near a bound within this share of the axis, and escape it if they later get so many times as far.
_NEAR, _ESCAPE = 0.1, 2.0
# Paths end at one point if they close in on it so many times as fast as is usual before, and if the drift changes
# by that share of itself over one cell, or over the way that agents go in the last stretch.
_SQUEEZE, _STEEP = 3.0, 0.3
# That point is resolved by the cells within so many widths of its crowd, which is the way gone in four last stretches.
_REACH = 8
# Nodes crowd along a route that covers less than this share of the axis.
_NARROW = 1 / 3


class Route:
    def __init__(self, agent: FiniteControl, state: AgedState[ControlStage], axis: str) -> None:
        self._agent, self._steps, self._masses, self._axis = agent, state.stages, state.cohorts, axis
        self._nodes = agent.mesh.axes[axis]
        masses = [agent.start, *state.cohorts[1:]]
        self._marginals = np.array([agent.mesh.marginal(mass, axis) for mass in masses])
        if agent.spec.has_exits:
            remaining = self._marginals.sum(axis=1, keepdims=True)
            # Once nearly all have left, the route of the rest says nothing more.
            self._marginals = np.where(
                remaining > _FEW, self._marginals / remaining.clip(_FEW), self._marginals[0]
            )

    def _visited(self) -> tuple[int, int]:
        """The nodes between which nearly everyone stays throughout."""
        below = self._marginals.cumsum(axis=1)[:, :-1]
        return int((below < _FEW).sum(axis=1).min()), int((below < 1 - _FEW).sum(axis=1).max())

    def _escapes(self) -> list[Crowd]:
        """At each bound that agents linger near and then leave: the least distance from which they do.

        Growth from there, as of a few infections, is in proportion to that distance, so cells must be far shorter.
        """
        found, nodes = [], self._nodes
        for bound in nodes[[0, -1]].tolist():
            distances = self._marginals @ np.abs(nodes - bound)
            will_leave = np.maximum.accumulate(distances[::-1])[::-1] > _ESCAPE * distances
            is_near = will_leave & (distances > 0) & (distances < _NEAR * (nodes[-1] - nodes[0]))
            # Those who start on the bound count from a little later.
            is_near[1 : self._agent.ages.searchsorted(_FEW * self._agent.t[-1])] = False
            if is_near.any():
                found.append(Crowd(at=bound, width=float(distances[is_near].min())))
        return found

    def _closing(self, index: int) -> Array:
        """By cell, how fast the drift draws the agents at its two ends together, times their mass."""
        step, axis = self._steps[index], list(self._agent.mesh.axes).index(self._axis)
        drift, mass = (
            x.swapaxes(0, axis).reshape(len(self._nodes), -1)
            for x in (step.drifts[axis], self._masses[index])
        )
        closing = np.maximum(drift[:-1] - drift[1:], 0) * (mass[:-1] + mass[1:])
        return np.asarray(closing.sum(axis=1) / np.diff(self._nodes))

    def _target(self) -> list[tuple[float, float, float]]:
        """The point at which paths end where a state runs out, or a penalty sets in.

        Near it a policy is the distance that is left over the time that is left, so cells must shrink as steps do.
        With the point come the width that needs them, and the least that this grid can place.
        """
        agent, nodes = self._agent, self._nodes
        earlier = agent.ages.searchsorted(agent.t[-1] * np.array([0.25, 0.5, 0.75]))
        usual = max(float(np.median([self._closing(k).sum() for k in earlier])), 1 / agent.t[-1])
        if (closing := self._closing(-1)).sum() < _SQUEEZE * usual:
            return []
        cell = int(closing.argmax())
        late = int(agent.ages.searchsorted((1 - _FEW) * agent.t[-1]))
        step = self._steps[late]
        drift, variance = step.agent.motion(step.policy, list(agent.mesh.axes).index(self._axis))
        moves = np.abs(drift) * agent.last_stretch + np.sqrt(variance * agent.last_stretch)
        way, (low, high) = float(np.vdot(moves, self._masses[late])), nodes[cell : cell + 2].tolist()
        if not way or closing.sum() * agent.last_stretch * max((high - low) / way, 1) < _STEEP:
            return []
        if cell in (0, len(nodes) - 2):
            return [(high if cell else low, way / 2, 0.0)]
        return [((low + high) / 2, way / 2, (high - low) / 2)]

    def held(self) -> Array:
        """By step, half the cell around the inner node at which the drift holds agents, times their mass.

        Their true place of rest is anywhere in that cell, though grids that share the node all agree on it.
        """
        axis, halves = list(self._agent.mesh.axes).index(self._axis), (self._nodes[2:] - self._nodes[:-2]) / 4
        found = np.zeros(len(self._steps))
        for k, step in enumerate(self._steps):
            drift, mass = (x.swapaxes(0, axis) for x in (step.drifts[axis], self._masses[k]))
            holds = (drift[:-2] > 0) & (drift[1:-1] == 0) & (drift[2:] < 0)
            found[k] = halves @ (holds * mass[1:-1]).reshape(len(halves), -1).sum(axis=1)
        return found

    def cells(self) -> float:
        """The fewest cells that the route covers, that part it from a bound that it leaves, or that lead to its end."""
        first, last = self._visited()
        reaches = [(each.at, each.width) for each in self._escapes()]
        reaches += [(at, _REACH * width) for at, width, _ in self._target()]
        near = [int(np.count_nonzero(np.abs(self._nodes - at) < reach)) for at, reach in reaches]
        return min([last - first, *near])

    def crowds(self) -> list[Crowd]:
        nodes, (first, last) = self._nodes, self._visited()
        low, high = nodes[[max(first - 1, 0), min(last + 1, len(nodes) - 1)]].tolist()
        is_narrow = high - low < _NARROW * (nodes[-1] - nodes[0])
        along = [Crowd(at=(low + high) / 2, width=(high - low) / 2)] if is_narrow else []
        ends = [Crowd(at=at, width=max(width, least)) for at, width, least in self._target()]
        return along + self._escapes() + ends
