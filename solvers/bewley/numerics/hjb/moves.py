"""An agent's moves on a mesh: where each may be made, where it lands, and what it gains.

A move is a jump, which befalls the agent, or an option, which it chooses. Its gain is payoff + v(landing) - v, with v
zero after an exit. Arrays are by flat node.
"""

from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import scipy

from bewley.errors import Place, SolveError
from bewley.numerics.arrays import Array, Flags, Indices, Numeric
from bewley.numerics.formulas.conditions import level_of
from bewley.numerics.formulas.memo import Memo
from bewley.numerics.formulas.parser import Formula, after
from bewley.numerics.grids.cells import smooth_share_above
from bewley.numerics.grids.landings import Landings, landings
from bewley.numerics.grids.mesh import Mesh
from bewley.numerics.grids.values import Value
from bewley.numerics.hjb.impulse import ImpulseSearch
from bewley.numerics.hjb.move_terms import rows_with_a_rate
from bewley.numerics.jit import kernel

# A landing that misses a bound by this share of the axis is on it, but for rounding.
_ROUNDING = 1e-12


@dataclass(frozen=True)
class MoveFormulas:
    """A move as a spec states it. Without a `rate` it is instant."""

    label: str
    place: Place
    """In the spec."""
    is_option: bool
    when: Formula | None
    rate: Formula | None
    taste: Formula | None
    to: tuple[Formula | None, ...] | None
    """For each state, or None where it stays. An exit has none at all."""
    regime: int | None
    payoff: Formula
    choose: Mapping[str, tuple[Formula, Formula]]
    """The bounds of each value that is picked on exercise."""

    @cached_property
    def outcome_names(self) -> frozenset[str]:
        """All that decides where it can happen, where it lands and what it pays."""
        formulas = (self.when, self.payoff, *(self.to or ()))
        return frozenset[str]().union(*(each.names for each in formulas if each))

    @cached_property
    def names(self) -> frozenset[str]:
        formulas = (self.rate, self.taste, *(bound for pair in self.choose.values() for bound in pair))
        return self.outcome_names.union(*(each.names for each in formulas if each))


class Outcome(NamedTuple):
    """What a move would bring at each node."""

    places: Array
    """(axis, node), before any bound stops them. An exit has no axes."""
    landings: Landings
    payoff: Array
    """NaN where the move has no meaning."""
    scope: dict[str, Numeric]
    """What its formulas read, the chosen values and claims at the landing among it."""


class Made(NamedTuple):
    """Moves of one kind that a policy makes: from the `sources` at those `rates`, or at once with those chances.

    One that is made between two nodes has the other as `toward`, and the share of the way there as `reach`.
    """

    move: int
    sources: Indices
    rates: Array
    landings: Landings
    toward: Indices | None = None
    reach: Array | None = None

    @classmethod
    def by_node(cls, move: int, rates: Array, outcome: Outcome) -> "Made":
        sources, rates, nodes, weights = rows_with_a_rate(rates, *outcome.landings)
        return cls(move, sources, rates, Landings(nodes, weights))

    def read(self, array: Array) -> Array:
        """An array by node, where each of the moves is made."""
        if self.toward is None or self.reach is None:
            return array[self.sources]
        return between(array, self.sources, self.toward, self.reach)


def between(array: Array, sources: Indices, toward: Indices, reach: Array) -> Array:
    """Linear interpolation along the last axis, or the value at `toward` where the source has none."""
    near, far = array[..., sources], array[..., toward]
    return np.where(np.isfinite(near), near + reach * (far - near), far)


class Move:
    """One move on a `mesh`, where names have the `known` values.

    Attributes:
        level: positive where the move is allowed, and negative elsewhere. It is linear across a border between
            two nodes, and infinite where it says nothing of one.
        states: the exogenous state and regime in which each lands.
        is_controlled: whether controls decide where it lands or what it pays.
    """

    def __init__(
        self,
        formulas: MoveFormulas,
        mesh: Mesh,
        known: Mapping[str, Numeric],
        claims: Mapping[str, Array],
        controls: frozenset[str],
    ) -> None:
        self.formulas, self._mesh, self._known = formulas, mesh, known
        self._claims, self._axes = claims, list(mesh.axes.values())
        self.states = np.arange(mesh.shape[-1])
        if formulas.regime is not None:
            self.states += formulas.regime - self.states % len(mesh.regimes)
        self._states_by_node = (
            self.states[None].repeat(mesh.first_by_node.size // len(self.states), 0).ravel()
        )
        self.is_controlled = not controls.isdisjoint(formulas.outcome_names)
        self.has_controlled_rate = bool(formulas.rate and not controls.isdisjoint(formulas.rate.names))
        self.is_instant = formulas.rate is None
        self.is_smooth = (False,) * len(self._axes)
        self.level = np.where(mesh.is_inside.ravel(), np.inf, -np.inf)
        self._choice: ImpulseSearch | None = None
        self._fixed: Outcome | None = None
        if self.is_controlled:
            return
        if formulas.when:
            self.level = np.minimum(self.level, self.flat(level_of(formulas.when, known)))
        if formulas.choose:
            self._choice = self._search()
            self.is_smooth = self._choice.is_smooth
            return
        self._fixed = self.outcome_at({})
        if formulas.is_option:
            self.level = np.minimum(self.level, self._room(self._fixed))
        self._require_meaning(self._fixed, self.level > 0)

    @classmethod
    def of(
        cls,
        formulas: MoveFormulas,
        mesh: Mesh,
        known: Mapping[str, Numeric],
        claims: Mapping[str, Array],
        controls: frozenset[str],
        memo: Memo,
    ) -> "Move":
        """It shares the arrays of the last one in the `memo`, if nothing that it reads has changed."""
        make = partial(cls, formulas, mesh, known, claims, controls)
        move = memo.reused(
            formulas.place, (formulas, mesh, controls), [*formulas.names, *claims], known, make
        )
        if move._known is known:
            return move
        # Totals and claims may read any other name.
        twin = copy(move)
        twin._known = known
        if move._fixed:
            twin._fixed = move._fixed._replace(scope={**move._fixed.scope, **known})
        return twin

    def flat(self, x: Numeric) -> Array:
        flat = np.empty(self._mesh.shape)
        flat[...] = x
        return flat.reshape(-1)

    def _search(self) -> ImpulseSearch:
        formulas, known = self.formulas, self._known
        bounds = {name: (low.fold(known), high.fold(known)) for name, (low, high) in formulas.choose.items()}
        to = list(formulas.to) if formulas.to is not None else None
        where = (self.level > 0).reshape(self._mesh.shape)
        if not np.isinf(self.level).all():  # a border between nodes is read from the one beyond it too
            where = scipy.ndimage.binary_dilation(where, axes=tuple(range(len(self._axes))))
            where &= (self.level > -np.inf).reshape(where.shape)
        return ImpulseSearch(
            self._axes, self._mesh.ends, known, bounds, formulas.payoff, to, self.states, where
        )

    def _room(self, outcome: Outcome) -> Array:
        """How far an option lands inside the bounds. One that changes nothing, and pays nothing, is no option."""
        room, to = np.full(len(outcome.payoff), np.inf), self.formulas.to
        if to is None:
            return room
        for nodes, ends, formula, place in zip(self._axes, self._mesh.ends, to, outcome.places, strict=True):
            if formula or (ends[:, self.states] != ends).any():
                low, high = nodes[ends[:, self.states]]
                by_state = place.reshape(-1, len(self.states))
                inside = np.minimum(by_state - low, high - by_state) + _ROUNDING * (nodes[-1] - nodes[0])
                room = np.minimum(room, np.where(np.isnan(place), np.inf, inside.ravel()))
        if self.is_instant and not any(to):
            is_idle = self.flat(self.states == np.arange(len(self.states))) * (outcome.payoff <= 0)
            room[is_idle > 0] = -np.inf
        return room

    def _require_meaning(self, outcome: Outcome, is_made: Flags) -> None:
        """An option that pays minus infinity is merely never taken."""
        is_wrong = is_made & np.isnan(outcome.payoff)
        if self.formulas.is_option and is_wrong.any():
            is_wrong &= self.flat(self.formulas.payoff.fold(outcome.scope)) != -np.inf
        if is_wrong.any():
            node = int(is_wrong.argmax())
            field = "payoff" if np.isfinite(outcome.places[:, node]).all() else "to"
            place = self._mesh.place(node)
            message = f"has no finite value at {place}. If the move cannot happen there, say so in 'when'."
            raise SolveError.at((*self.formulas.place, field), message)

    @cached_property
    def barred(self) -> Indices:
        """The nodes at which it is not allowed."""
        return np.flatnonzero(self.level < 0)

    @cached_property
    def share(self) -> Array:
        """The part of each node's cell in which it is allowed."""
        if np.isinf(self.level).all():
            return (self.level > 0).astype(float)
        return smooth_share_above(self.level.reshape(self._mesh.shape), self._mesh.ends).ravel()

    def rate_at(self, controls: Mapping[str, Array]) -> Array:
        """The rate at which it comes, or the chance of taking it does. It is 0 where it is not allowed."""
        formulas, scope = self.formulas, {**self._known, **controls}
        assert formulas.rate
        share = self.share
        if self.is_controlled and formulas.when:
            share = share * (self.flat(formulas.when.fold(scope)) != 0)
        rate = self.flat(formulas.rate.fold(scope))
        is_fine = (rate >= 0) & (rate < np.inf)
        if not is_fine.all():
            self._require(is_fine | (share == 0) | (self.level < 0), rate, "rate", "cannot be negative")
            rate[~is_fine] = 0.0
        return share * rate

    @cached_property
    def rate(self) -> Array:
        """Where no control enters it."""
        return self.rate_at({})

    @cached_property
    def taste(self) -> Array | None:
        if self.formulas.taste is None:
            return None
        taste = self.flat(self.formulas.taste.fold(self._known))
        self._require((taste > 0) | (self.level < 0), taste, "taste", "must be above 0")
        return np.where(taste > 0, taste, 1.0)

    def _require(self, is_fine: Flags, x: Array, field: str, rule: str) -> None:
        if not is_fine.all():
            node = int(is_fine.argmin())
            message = f"is {x[node]:.6g} at {self._mesh.place(node)}, but {rule}."
            raise SolveError.at((*self.formulas.place, field), message)

    def outcome(self, value: Value) -> Outcome:
        """At the best of what it lets the agent choose."""
        if self._choice:
            return self.outcome_at(self._choice.best(value[0], dict(self._claims)))
        assert self._fixed
        return self._fixed

    def picked(self, outcome: Outcome, controls: Mapping[str, Array]) -> dict[str, Array]:
        """The controls that are picked as a jump arrives. The `outcome` is told the other `controls`."""
        self._require_meaning(outcome, self.level > 0)
        outcome.scope.update(controls)
        return {name: np.nan_to_num(outcome.scope[name]) for name in self.formulas.choose}

    def outcome_at(self, chosen: Mapping[str, Array]) -> Outcome:
        """Where the controls, or the values that it lets the agent pick, are as `chosen`."""
        formulas, scope = self.formulas, {**self._known, **chosen}
        places, landed, claims = self._landing(scope)
        scope |= claims
        payoff = self.flat(formulas.payoff.fold(scope))
        for x in (*places, *(chosen.values() if formulas.choose else ()), payoff):
            _lose_unless_finite(payoff, x.ravel())
        outcome = Outcome(places, landed, payoff, scope)
        if self.is_controlled:
            self._require_meaning(outcome, self.rate_at(chosen) > 0)
        return outcome

    def _landing(self, scope: Mapping[str, Numeric]) -> tuple[Array, Landings, dict[str, Array]]:
        """Its places, the nodes around them, and `after` of each claim."""
        places = np.empty((len(self.formulas.to or ()), *self._mesh.shape))
        for place, name, formula in zip(places, self._mesh.axes, self.formulas.to or (), strict=False):
            place[...] = formula.fold(scope) if formula else scope[name]
        places = places.reshape(len(places), len(self.level))
        landed = self.landed(places, slice(None))
        return (
            places,
            landed,
            {after(k): landed.expected(x).reshape(x.shape) for k, x in self._claims.items()},
        )

    @cached_property
    def claims_after(self) -> dict[str, Array]:
        """`after` of each claim, for the payoff of a jump that controls steer. They must not steer its landing."""
        if self.formulas.payoff.names.isdisjoint(map(after, self._claims)):
            return {}
        if any(each and not each.names <= self._known.keys() for each in self.formulas.to or ()):
            message = (
                "cannot read a claim at a landing that a control decides. Make the jump an option with a 'rate', and "
                "'choose' the landing."
            )
            raise SolveError.at((*self.formulas.place, "payoff"), message)
        return self._landing(self._known)[2]

    def landed(self, places: Array, sources: Indices | slice) -> Landings:
        """The nodes around the `places` of those who move from the `sources`."""
        if not len(places):
            return Landings(np.zeros((places.shape[1], 0), np.int64), np.zeros((places.shape[1], 0)))
        return landings(self._axes, self._mesh.ends, places, self._states_by_node[sources], self.is_smooth)

    def smoothing(self, value: Value) -> Array:
        """What the spline on which chosen landings are read adds to the value at the nodes themselves."""
        level: Array = value[0]
        return self._in_place.expected(level) - level.ravel() if any(self.is_smooth) else np.zeros(level.size)

    @cached_property
    def _in_place(self) -> Landings:
        places = np.array([self.flat(self._known[name]) for name in self._mesh.axes])
        states = np.arange(len(self.level)) % len(self.states)
        return landings(self._axes, self._mesh.ends, places, states, self.is_smooth)


@kernel
def _lose_unless_finite(payoff: Array, x: Array) -> None:
    for node in range(len(x)):
        payoff[node] = payoff[node] if abs(x[node]) < np.inf else np.nan


@kernel
def gains_of(value: Array, sources: Indices, nodes: Indices, weights: Array, payoff: Array) -> Array:
    """payoff + v(landing) - v(source), or minus infinity where the payoff is NaN. `value` is (2, flat node).

    Differences come first, so that the gain keeps its digits beside a large value.
    """
    gains = np.empty(len(sources))
    for k, source in enumerate(sources):
        level, rounding = value[0, source], value[1, source]
        change = 0.0 if nodes.shape[1] else -level
        small = 0.0 if nodes.shape[1] else -rounding
        for corner in range(nodes.shape[1]):
            change += weights[k, corner] * (value[0, nodes[k, corner]] - level)
            small += weights[k, corner] * (value[1, nodes[k, corner]] - rounding)
        gains[k] = (payoff[k] + change) + small if payoff[k] == payoff[k] else -np.inf
    return gains
