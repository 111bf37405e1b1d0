"""A goal over the unit box on one set of grids, and its derivatives near a point."""

from dataclasses import dataclass
from functools import cached_property, partial
from itertools import combinations
from typing import NamedTuple

import numpy as np
import scipy

from bewley.numerics.arrays import Array
from bewley.numerics.roots.differences import neighbours, offsets, parabolas
from bewley.studies.search.goals import Distance, Goal
from bewley.studies.search.record import Point, TrialRecord

# No step of Newton's method, nor the first of an optimiser, crosses more than this share of the box.
REACH = 0.25
# A flat direction names the unknowns that have this weight in it.
_IN_FLAT = 0.05
# A point is on a wall or a constraint within so many tolerances, and breaks one by more than this share of a tolerance.
_ON_EDGE, _BROKEN = 3.0, 0.01


class Smoothness(NamedTuple):
    """How closely trials can be compared. Lengths are shares of the box."""

    noise: float
    """In a result, as a share of it."""
    span: float
    """Of a first finite difference: near the fourth root of the noise, as suits a second derivative."""
    tolerance: float
    """To which an optimum is sought."""
    last_step: float
    """A step of Newton's method that is no longer than this ends a climb, with no trials around its end."""
    ridge: float
    """A mix of unknowns is flat if it has less than this share of their own curvatures, which is its error."""


@dataclass(frozen=True, eq=False)
class Surface:
    """`sizes` has, for each figure, how much it typically varies over the box."""

    goal: Goal
    record: TrialRecord
    anchor: Point | None
    smoothness: Smoothness
    sizes: Array

    def at(self, points: Array) -> Array:
        return self.record.figures(points, self.anchor, len(self.sizes))

    def slacks(self, figures: Array) -> Array:
        return self.goal.slacks(figures / self.sizes)

    def violation(self, figures: Array) -> Array:
        """By how much the constraints are broken in all."""
        allowed = _BROKEN * self.smoothness.tolerance
        return np.asarray(np.maximum(-self.slacks(figures) - allowed, 0).sum(axis=-1))

    def rank(self, point: Array) -> tuple[float, float]:
        """The least is the best."""
        return self.record.once((self.anchor, point.tobytes()), partial(self._rank, point))

    def _rank(self, point: Array) -> tuple[float, float]:
        (figures,) = self.at(point[None])
        if np.isnan(figures).any():
            return np.inf, np.inf
        return float(self.violation(figures)), float(self.goal.value(figures))

    def slopes(self, point: Array, span: float) -> tuple[Array, Array]:
        """The figures' first and second derivatives (unknown, figure)."""
        return parabolas(self.at, point, np.full(len(point), span), self.at(point[None])[0])


class Neighbourhood:
    """The conditions for an optimum, to second order around a `point`, by differences over a `span`.

    The edges that bind there are walls of the box, coordinates whose next trial has no answer, and constraints.
    Along them the Lagrangian's curvature says how far the optimum moves when the slopes or the constraints do.
    """

    def __init__(self, surface: Surface, point: Array, span: float) -> None:
        self.surface, self.point, self.span = surface, point, span
        goal, near = surface.goal, _ON_EDGE * surface.smoothness.tolerance
        self._spans = np.full(len(point), span)
        around = surface.at(np.vstack([point, neighbours(point, self._spans)]))
        self.figures, self.failed = around[0], np.isnan(around[1:]).any(axis=1)
        self.is_barred = np.asarray(self.failed.reshape(2, -1).any(axis=0))
        self.slopes, self._bends = surface.slopes(point, span)
        self.weights = goal.weights(self.figures)
        """The Lagrangian's slopes in the figures."""
        gradient, units = self.slopes @ self.weights, np.eye(len(point))
        sides = np.where(point < near, 1, np.where(point > 1 - near, -1, 0))
        normals, slacks = goal.slacks(self.slopes).T, goal.slacks(self.figures)
        lengths = np.linalg.norm(normals, axis=1)
        met = np.flatnonzero((slacks < near * lengths) & (lengths > 0))
        walls, barred = np.flatnonzero(sides), units[self.is_barred]
        pushes = np.vstack([normals[met], units[walls] * sides[walls, None], barred, -barred])
        multipliers = scipy.optimize.nnls(pushes.T, gradient)[0] if len(pushes) else np.zeros(0)
        # An edge on which the objective only leans by its noise does not hold it.
        is_binding = multipliers * np.linalg.norm(pushes, axis=1) > self._least_curvature * span
        is_binding[: len(met)] |= slacks[met] < -_BROKEN * near * lengths[met]
        # Its slacks are a goal's last figures.
        self.binding = met[is_binding[: len(met)]] + len(self.figures) - len(slacks)
        self.weights[self.binding] -= multipliers[: len(met)][is_binding[: len(met)]]
        self.is_at_wall = np.isin(np.arange(len(point)), walls[is_binding[len(met) :][: len(walls)]])
        self.is_held = self.is_at_wall | self.is_barred

    @cached_property
    def _least_curvature(self) -> float:
        """What the trials' noise alone could show."""
        goal, (noise, span, *_) = self.surface.goal, self.surface.smoothness
        if isinstance(goal, Distance):
            return (
                float((noise / span) ** 2 * ((goal.scaled_targets**2).sum() + goal.value(self.figures)))
                + 1e-150
            )
        return noise / span**2 * max(abs(float(self.figures[0])), float(self.surface.sizes[0]))

    @cached_property
    def curvature(self) -> Array:
        """The Lagrangian's. That of a distance is Gauss and Newton's."""
        if isinstance(self.surface.goal, Distance):
            return 2 * self.slopes @ self.slopes.T
        found = np.diag(self._bends @ self.weights)
        if not (pairs := list(combinations(np.flatnonzero(~self.is_held), 2))):
            return found
        first, second = np.transpose(pairs)
        steps = [np.diag(each) for each in offsets(self.point, self._spans)]
        moves = np.vstack([move for x in steps for move in (x[first] + x[second], x[first], x[second])])
        rises = ((self.surface.at(self.point + moves) - self.figures) @ self.weights).reshape(2, 3, -1)
        areas = np.array([x.diagonal()[first] * x.diagonal()[second] for x in steps])
        mixed = (rises[:, 0] - rises[:, 1] - rises[:, 2]) / areas
        known = np.isfinite(mixed)
        found[first, second] = found[second, first] = np.nansum(mixed, 0) / np.maximum(known.sum(0), 1)
        return found

    @cached_property
    def _edges(self) -> Array:
        """(edge, unknown): the normals of the binding constraints, and then of the coordinates that are held."""
        return np.vstack([self.slopes.T[self.binding], np.eye(len(self.point))[self.is_held]])

    @cached_property
    def _modes(self) -> tuple[Array, Array, Array]:
        """The directions (unknown, mode) along the edges, their curvatures, and the least that could be told from 0."""
        scale = np.sqrt(np.maximum(np.abs(self.curvature.diagonal()), self._least_curvature))
        edges = self._edges / scale
        edges /= np.linalg.norm(edges, axis=1, keepdims=True)
        free = (scipy.linalg.null_space(edges) if len(edges) else np.eye(len(scale))) / scale[:, None]
        sizes, turns = np.linalg.eigh(free.T @ self.curvature @ free)
        directions, ridge = free @ turns, self.surface.smoothness.ridge
        # The product of two slopes has the square of their error.
        ridge = ridge**2 if isinstance(self.surface.goal, Distance) else ridge
        return directions, sizes, np.maximum(ridge, self._least_curvature * (directions**2).sum(axis=0))

    @cached_property
    def is_flat(self) -> np.ndarray:
        directions, sizes, least = self._modes
        flat = directions[:, sizes <= least]
        return np.asarray((np.abs(flat) > _IN_FLAT * np.linalg.norm(flat, axis=0)).any(axis=1))

    @cached_property
    def inverse(self) -> Array:
        """Of the curvature along the edges, but for its flat directions."""
        directions, sizes, least = self._modes
        kept = sizes > least
        return np.asarray(directions[:, kept] / sizes[kept] @ directions[:, kept].T)

    @cached_property
    def along_constraints(self) -> Array:
        """(unknown, binding constraint): how far the optimum moves to keep a constraint whose slack falls by 1."""
        across = np.linalg.pinv(self._edges)[:, : len(self.binding)]
        return np.asarray(across - self.inverse @ self.curvature @ across)

    def _step(self, slopes: Array) -> Array:
        gradient = slopes @ self.weights
        return np.asarray(-self.inverse @ gradient - self.along_constraints @ self.figures[self.binding])

    @cached_property
    def step(self) -> Array:
        """Newton's, and a stride down any direction that still falls but does not bend up."""
        directions, sizes, least = self._modes
        slopes, lengths = self.slopes @ self.weights @ directions, np.linalg.norm(directions, axis=0)
        is_falling = (sizes < -least) | ((sizes <= least) & (np.abs(slopes) * lengths > REACH * least))
        strides = -np.copysign(REACH / 2, slopes) * is_falling / lengths
        return np.asarray(self._step(self.slopes) + directions @ strides)

    def predicted(self, point: Array) -> Array:
        """The figures at a `point` that is within the span."""
        step = point - self.point
        return np.asarray(self.figures + step @ self.slopes + step**2 @ self._bends / 2)

    def roughness(self, span: float) -> Array:
        """How far the optimum would move with slopes from a shorter `span`: by noise, a kink or a third derivative."""
        return np.asarray(
            np.abs(self._step(self.surface.slopes(self.point, span)[0]) - self._step(self.slopes))
        )

    def moved_by(self, slopes: Array, slacks: Array) -> Array:
        """How far the optimum may be, if the Lagrangian's `slopes` and the binding `slacks` are off by so much."""
        moves = np.abs(self.inverse) @ slopes + np.abs(self.along_constraints) @ slacks
        # At a wall, the error must first overcome the slope that holds it there.
        beyond = np.maximum(slopes - np.abs(self.slopes @ self.weights), 0) * self.is_at_wall
        return np.asarray(moves + beyond / np.maximum(self.curvature.diagonal(), self._least_curvature))
