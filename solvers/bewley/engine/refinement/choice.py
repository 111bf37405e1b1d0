"""The solver's side of a grid, and how large it may grow."""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

from bewley.blocks.block import AGE
from bewley.specs import Spec
from bewley.specs.distributions import Point
from bewley.specs.grid import Crowd
from bewley.specs.paths import replaced
from bewley.specs.spec import Expense

MAX_POINTS = 400_001
# For one diffusion, and for all the factors of a product together.
MAX_STATES, _MAX_PRODUCT = 121, 250
# A grid with under a quarter of these points says little about the limit, and starts no solve well.
RICHARDSON_POINTS = 36
# An automatic axis is this many times as long as the way to the point where agents start.
_BEYOND_START = 1.5


class Sizes(NamedTuple):
    pilot_points: int
    empty: float
    """The top of an automatic axis holds less mass than this."""
    budget: int
    """Refinement stops where the factors would hold more numbers than this."""
    most_nodes: int
    widenings: int
    """An open axis is made longer at most so many times."""


SIZES = {
    Expense.LOW: Sizes(101, 1e-9, 25_000_000, 10**9, 10),
    Expense.HIGH: Sizes(33, 1e-7, 8_000_000, 160_000, 4),
}


def free_axes(spec: Spec) -> list[str]:
    return [name for name, axis in spec.axes().items() if axis.size is None]


def free_sources(spec: Spec) -> list[str]:
    """The sources of error whose number of points is the solver's to choose: `grid`, and diffusions by their paths."""
    return ["grid", *_free_diffusions(spec)] if free_axes(spec) else _free_diffusions(spec)


def _free_diffusions(spec: Spec) -> list[str]:
    return [path for path, diffusion in spec.diffusions().items() if diffusion.grid.size is None]


def spans_to(spec: Spec, start: object) -> dict[str, float]:
    """How long each axis must be to hold the `start`, if that is a point."""
    if not isinstance(start, Point):
        return {}
    return {name: _BEYOND_START * (start.at[name] - (axis.low or 0)) for name, axis in spec.axes().items()}


@dataclass(frozen=True)
class Choice:
    """Whatever the spec gives overrides it."""

    spans: dict[str, float] = field(default_factory=dict)
    points: dict[str, int] = field(default_factory=dict)
    states: dict[str, int] = field(default_factory=dict)
    """The points of each diffusion, by its path."""
    crowds: dict[str, list[Crowd]] = field(default_factory=dict)
    substeps: int = 1

    @classmethod
    def first(cls, spec: Spec, spans: dict[str, float], points: int, most_states: int = MAX_STATES) -> Self:
        sized = spec.with_grid({}, spec.process and spec.process.sized())
        states = {path: min(diffusion.states, most_states) for path, diffusion in sized.diffusions().items()}
        return cls(spans, dict.fromkeys(spec.axes(), points), states)

    @classmethod
    def within(cls, spec: Spec, spans: dict[str, float], share: float) -> Self:
        """The first to try, within a `share` of the budget."""
        choice = cls.first(spec, spans, spec.first_points)
        return choice if share == 1 else choice.with_cells(spec, {}, share)

    def applied(self, spec: Spec) -> Spec:
        """`spec` with a grid that is complete, but that still follows the borrowing limit and the process."""
        axes = {}
        for name, axis in spec.axes().items():
            top = float((axis.low or 0) + self.spans.get(name, 0))
            axes[name] = spec.automatic_axis(name, top, self.points.get(name, 0), self.crowds.get(name))
        free = _free_diffusions(spec)
        spec = spec.with_grid(axes, spec.process and spec.process.sized()).with_substeps(self.substeps)
        for path in free:
            diffusion = spec.diffusions()[path]
            spec = replaced(spec, path, diffusion.with_points(self.states.get(path, diffusion.states)))
        return spec

    def at_most(self, points: int) -> Self:
        return replace(self, points={name: min(own, points) for name, own in self.points.items()})

    def another(self) -> Self:
        """About three quarters of the cells, in a multiple of four, so that the nodes fall in other places."""
        return replace(self, points={name: 4 * round(0.19 * own) + 1 for name, own in self.points.items()})

    def covering(self, other: "Choice") -> "Choice":
        """A grid as long, as fine and as crowded as either."""
        spans, crowds = self.spans | other.spans, self.crowds | other.crowds
        return Choice(
            {name: max(self.spans.get(name, 0), other.spans.get(name, 0)) for name in spans},
            {name: max(points, other.points[name]) for name, points in self.points.items()},
            {path: max(states, other.states[path]) for path, states in self.states.items()},
            {name: self.crowds.get(name, []) + other.crowds.get(name, []) for name in crowds},
            max(self.substeps, other.substeps),
        )

    def holding(self, spec: Spec, start: object) -> Self:
        """Long enough for a path's `start`, if that is a point."""
        needed = spans_to(spec, start)
        return replace(self, spans={name: max(x, needed.get(name, x)) for name, x in self.spans.items()})

    def state_count(self, spec: Spec) -> int:
        process = self.applied(spec).process
        return process.states if process else 1

    def with_states(self, spec: Spec, path: str, points: int) -> Self:
        """This grid with that many points for one diffusion, as far as they fit."""
        room = min(_MAX_PRODUCT * self.states[path] // self.state_count(spec), MAX_STATES)
        states = max(min(points, room - 1 + room % 2), self.states[path])
        return replace(self, states=self.states | {path: states})

    def with_cells(self, spec: Spec, factors: dict[str, float], share: float = 1.0) -> Self:
        """This grid with so many times the cells on each free axis, within a `share` of the budget."""
        axes, states, limits = spec.axes(), self.state_count(spec), SIZES[spec.expense]
        cells = {}
        for name in free_axes(spec):
            own = self.points[name] - 1
            # With fewer points the errors would have to come from finer grids, at many times the cost.
            cells[name] = max(own * factors.get(name, 1.0), min(own, RICHARDSON_POINTS))
        nodes = share * min(limits.budget / states, limits.most_nodes, spec.refinement_limit) / states
        room = nodes / math.prod(axis.size or 1 for axis in axes.values())
        substeps = min(math.ceil(self.substeps * factors.get(AGE, 1.0)), spec.most_substeps)
        if substeps > 1:
            # Steps in time take their part of any cut, like one more axis.
            # Where cohorts overlap a path has steps of its own, so these need not fit its share of the budget.
            whole = room / share if spec.age_grid else room
            cut = min(whole / (substeps * math.prod(cells.values())), 1) ** (1 / (len(cells) + 1))
            substeps = max(round(substeps * cut), 1)
            room = min(room, whole / substeps)
        least = (spec.first_points - 1) * (1 if share == 1 else 0.5 if spec.expense is Expense.LOW else 0.75)
        for _ in cells:
            # An axis that is down to the least leaves the rest of the cut to the other.
            above = [name for name in cells if cells[name] > least]
            cut = min(room / math.prod(cells.values()), 1) ** (1 / max(len(above), 1))
            cells |= {name: max(cells[name] * cut, least) for name in above}
        # A multiple of four, so that the coarser levels' nodes are among these.
        points = {
            name: 4 * math.ceil(min(count, MAX_POINTS - 1) / 4 - 1e-9) + 1 for name, count in cells.items()
        }
        return replace(self, points=self.points | points, substeps=substeps)


# Both have an entry for each agent, by its name.
Specs = dict[str, Spec]
Choices = dict[str, Choice]
