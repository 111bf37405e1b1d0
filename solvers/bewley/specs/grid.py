"""Axes, as users give them and as the solver completes them."""

from itertools import pairwise
from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from bewley.errors import SolveError
from bewley.numerics.arrays import Array
from bewley.numerics.grids.axes import TABLE, crowded, power_nodes, resample
from bewley.numerics.grids.bounds import SAME_PLACE
from bewley.numerics.grids.wealth import wealth_nodes
from bewley.specs.base import Listed, NotBoolean, Number, Part, Positive, fault

MIN_POINTS = 2
MAX_POINTS = 4_000_000


def require_increasing(values: list[float] | None, noun: str, field: str) -> None:
    for index, (left, right) in enumerate(pairwise(values or ()), start=1):
        if right <= left:
            raise fault(f"{noun} must increase, but {right:g} follows {left:g}.", field, index)


class Crowd(Part):
    """A place around which nodes crowd."""

    at: Number
    width: Positive
    """The distance within which they are densest."""


class Axis(Part):
    """Node i lies at min + (max - min) (i/(points - 1))^power, or as `nodes` says.

    The solver chooses what is left out.
    """

    min: Number | None = None
    """The first node. Where there is a borrowing limit, it is that limit."""
    max: Number | None = None
    """The last node."""
    points: Annotated[int, Field(ge=MIN_POINTS), NotBoolean] | None = None
    power: Positive | None = None
    """Above 1, nodes crowd near `min`. It is 1 where `max` and `points` are given."""
    crowd: Annotated[Listed[Crowd], Field(min_length=1, max_length=20)] | None = None
    """Three fifths of the nodes then go around these places."""
    nodes: Annotated[Listed[Number], Field(min_length=MIN_POINTS)] | None = None
    """Every node, in increasing order, instead of the other fields."""

    @model_validator(mode="after")
    def _increasing(self) -> Self:
        if (self.size or 0) > MAX_POINTS:
            field = "nodes" if self.nodes else "points"
            raise fault(f"an axis may have at most {MAX_POINTS:,} points.", field, code="too_large")
        if self.nodes is not None:
            for name in ("min", "max", "points", "power", "crowd"):
                if getattr(self, name) is not None:
                    raise fault(f"give either 'nodes' or '{name}', not both.", name)
            require_increasing(self.nodes, "nodes", "nodes")
        elif self.min is not None and self.max is not None and self.max <= self.min:
            raise fault(f"must be above min, which is {self.min:g}.", "max")
        return self

    @property
    def low(self) -> float | None:
        return self.nodes[0] if self.nodes else self.min

    @property
    def high(self) -> float | None:
        return self.nodes[-1] if self.nodes else self.max

    @property
    def size(self) -> int | None:
        return len(self.nodes) if self.nodes else self.points

    @property
    def is_free(self) -> bool:
        """Whether the solver chooses both how many nodes there are, and where."""
        return self.size is None and self.power is None and self.crowd is None

    @property
    def is_shaped(self) -> bool:
        """Whether the spacing of the nodes is given."""
        return bool(self.nodes or self.power or self.crowd or (self.max is not None and self.points))

    def require_start(self, limit: float, name: str) -> None:
        """Refuse an axis `name` that does not start at the lowest that its state can be.

        A whole spec's validator calls this.
        """
        if self.low is not None and self.low != limit:
            message = f"this axis must start at {limit:g} (the borrowing_limit, if any), not at {self.low:g}."
            raise fault(message, "grid", name, *(("nodes", 0) if self.nodes else ("min",)))
        if self.high is not None and self.high <= limit:
            raise fault(f"must be above the axis's start, which is {limit:g}.", "grid", name, "max")

    def completed(self, **defaults: object) -> Self:
        """This axis, with `defaults` for the fields that it leaves out."""
        missing = {name: value for name, value in defaults.items() if getattr(self, name) is None}
        return self.model_copy(update=missing) if missing and not self.nodes else self

    def build(self, path: str, points: int | None = None) -> Array:
        """The nodes of a complete axis, or `points` nodes spaced like them."""
        if self.nodes:
            return resample(self.nodes, points or len(self.nodes))
        points = points or self.points
        assert self.min is not None and self.max is not None and points is not None
        nodes = power_nodes(self.min, self.max, TABLE if self.crowd else points, self.power or 1.0)
        if self.crowd:
            nodes = crowded(nodes, [(each.at, each.width) for each in self.crowd], points)
        if not (nodes[1:] > nodes[:-1]).all():
            message = "neighbouring nodes are too close to tell apart. Use a power nearer 1, or fewer points."
            raise SolveError.at(path, message)
        return nodes


def require_nodes_at(axis: Axis, bounds: Array, name: str) -> None:
    """Refuse the axis of the state `name` if the rising `bounds` of its regimes cannot all be nodes."""
    if axis.points and axis.points < len(bounds):
        raise fault(
            f"must be at least {len(bounds)}, since each regime's bounds are nodes.", "grid", name, "points"
        )
    for bound in bounds[1:-1] if axis.nodes else ():
        if np.abs(np.array(axis.nodes) - bound).min() > SAME_PLACE * (bounds[-1] - bounds[0]):
            message = (
                f"must include {bound:.12g}, which is a regime's bound. Add it, or give 'points' instead."
            )
            raise fault(message, "grid", name, "nodes")


def wealth_axis(
    low: float, high: float, points: int, scale: float | None, crowd: list[Crowd] | None, *, has_zero: bool
) -> Axis:
    places = [(each.at, each.width) for each in crowd or ()]
    return Axis(nodes=wealth_nodes(low, high, points, scale, places, has_zero=has_zero).tolist())


class WealthGrid(Part):
    a: Axis = Axis()
    """Wealth. Its `min` is the borrowing limit."""
