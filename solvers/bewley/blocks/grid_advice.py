"""What the choice of a grid, and the estimate of its error, ask of a model."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from bewley.blocks.agent import Agent, Behaviour
from bewley.numerics.arrays import Array
from bewley.numerics.grids.axes import occupied
from bewley.specs import Spec
from bewley.specs.grid import Crowd

# For each open axis: the least length that an automatic grid may have, and the length to try first.
Spans = dict[str, tuple[float, float]]

# The share by which a main quantity may be off: with up to so many exogenous states, and with more, whose nodes cost
# far more.
_FEW_STATES, _ALLOWED, _ALLOWED_WITH_MANY = 10, 1e-3, 5e-3
# By the number of axes: nodes may crowd around a distribution that covers less than this share of the cells.
_NARROW = {1: 1 / 8, 2: 1 / 4, 3: 1 / 2}
# The width of such a crowd, as a share of the distribution's: at one node of a limit or a kink, behind which a buffer
# of any size can hide; against the limit; and elsewhere.
_AT_POINT, _AT_LIMIT, _INSIDE = 1 / 100, 1 / 3, 1 / 2


class Unresolved(NamedTuple):
    factor: float
    """How many times as many cells it needs."""
    message: str


class GridAdvice:
    """The half of a `Report` that `engine/refinement` reads. Every method has a default.

    The defaults suit a smooth problem with a thin tail. Write one of these only once a grid that the solver chose has
    proved too short, or an error estimate too small.
    """

    def __init__(self, agent: Agent[Spec]) -> None:
        self.agent, self.spec, self.mesh = agent, agent.spec, agent.mesh

    # How long the axes must be.

    @classmethod
    def spans(cls, spec: Spec) -> Spans:
        """Before any solve. An axis is lengthened until its top is empty, so a poor guess only costs time."""
        return dict.fromkeys(spec.axes(), (0.0, 1 / spec.discount_rate))

    def widest(self, state: Behaviour) -> Array:
        """By node, a distribution over every node where mass could stay, from any start."""
        return state.population

    def tail(self, state: Behaviour) -> tuple[float, float]:
        """The share of the first state's mean that lies in a Pareto tail beyond the grid, and the tail's exponent."""
        return 0.0, math.inf

    # Where the nodes must be.

    @property
    def has_risk(self) -> bool:
        return self.mesh.shape[-1] > 1

    def occupied_cells(self, state: Behaviour, axis: str) -> float:
        """How many cells the distribution covers.

        A riskless state comes to rest at a point, which no grid spreads: for it, those that part it from an end.
        """
        first, last = occupied(self.mesh.marginal(state.population, axis))
        return last - first if self.has_risk else min(last, len(self.mesh.axes[axis]) - 1 - first)

    def crowd(self, state: Behaviour, axis: str) -> list[Crowd]:
        """Where nodes should crowd: around a distribution that covers few cells."""
        nodes = self.mesh.axes[axis]
        first, last = occupied(self.mesh.marginal(state.population, axis))
        cells = last - first if len(self.mesh.axes) > 1 else self.occupied_cells(state, axis)
        if cells >= _NARROW[len(self.mesh.axes)] * len(nodes):
            return []
        low, high = float(nodes[max(first - 1, 0)]), float(nodes[min(last + 1, len(nodes) - 1)])
        if first == last and (first == 0 or nodes[first] == 0):
            return [Crowd(at=float(nodes[first]), width=_AT_POINT * (high - low))]
        if first == 0:
            return [Crowd(at=low, width=_AT_LIMIT * (high - low))]
        return [Crowd(at=(low + high) / 2, width=_INSIDE * (high - low))]

    def thresholds(self, state: Behaviour, axis: str) -> list[Crowd]:
        """Where agents act at once. A response to a small shock is the movement of those places within a cell."""
        return []

    def unresolved(self, state: Behaviour) -> Unresolved | None:
        """A feature too small for the grid, which coarser grids miss as well, so that no error estimate shows it."""
        return None

    # What Richardson extrapolation cannot see.

    @property
    def relative_allowance(self) -> float:
        """The share by which a main quantity may be off, where there is no price."""
        return _ALLOWED if self.mesh.shape[-1] <= _FEW_STATES else _ALLOWED_WITH_MANY

    def is_erratic(self, state: Behaviour) -> bool:
        """Whether results depend erratically on where nodes fall."""
        return not self.spec.is_smooth

    def stairs(self, state: Behaviour, factor: int) -> dict[str, float]:
        """The least errors of scalars that move in jumps as one `factor` of the exogenous process gains states.

        Several grids can lie on one stair, and agree with one another.
        """
        return {}

    def discrepancies(self, state: Behaviour) -> Mapping[str, Array | float]:
        """How far scalars and `series` are off, by a check that does not compare grids."""
        return {}

    # Errors of what is not a single number.

    @property
    def tracked(self) -> tuple[str, ...]:
        """The statistics that are short lists of points, each of which gets an error estimate."""
        return ()

    def series(self, state: Behaviour) -> dict[str, Array]:
        """Its paths by dotted path, on dates that are the same for every grid. The grid is refined for them too."""
        return {}

    def lasting_error(self, state: Behaviour, path: str) -> Array | float:
        """The error of one of the `series` that no finer grid would remove."""
        return 0.0
