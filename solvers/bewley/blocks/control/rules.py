"""A policy's moves as rules that hold between nodes: where each is made, how often, and where it lands."""

import numpy as np

from bewley.blocks.control.agent import Control
from bewley.blocks.control.moves import at_move
from bewley.numerics.arrays import Array, Flags, Indices, Numeric
from bewley.numerics.grids.mesh import Mesh
from bewley.numerics.hjb.moves import Move
from bewley.numerics.hjb.moves_policy import MovesPolicy
from bewley.numerics.hjb.thresholds import LEAST_REACH
from bewley.numerics.hjb.variational_inequality import MovesProblem
from bewley.numerics.markov.simulation import Agents, Interpolator
from bewley.specs.control import AGE


def _acting(policy: MovesPolicy, index: int) -> Flags:
    """By flat node, where that instant option is taken, or is taken on the way there."""
    decision, acts = policy.decision, policy.moving.is_instant
    is_taken: Flags = (decision.taken == decision.options.index(index)) & (acts is not None and acts.ravel())
    for made in policy.made:
        if made.move == index and made.toward is not None:
            is_taken[made.toward[made.rates > 0]] = True
    return is_taken


def _urge(policy: MovesPolicy, index: int, move: Move) -> Array:
    """By flat node, a level whose interpolant is above 0 where the agent wants the move. NaN says nothing.

    For an instant option it passes through 0 where `place_thresholds` put the threshold. With noise that is told by the
    share of a cell that waits, and without by the share of the step from the last node that does.
    """
    decision, waits = policy.decision, policy.waits.ravel()
    if not move.formulas.is_option or move.taste is not None:
        return np.ones(len(waits))
    if not move.is_instant:
        return np.asarray(decision.gains[index] - move.smoothing(decision.value))
    urge = (0.5 - waits) / (1 - np.abs(0.5 - waits))
    is_last = (decision.taken == -1) & (waits < 1)
    reach = waits[is_last].clip(LEAST_REACH, 1 - LEAST_REACH)
    urge[is_last] = reach / (reach - 1)
    is_silent = (urge >= 0) | ~np.isfinite(
        decision.gains[index]
    )  # another move is made, or this one cannot be
    wanted = np.where(urge < 0, 1.0, np.maximum(urge, LEAST_REACH))
    return np.where(_acting(policy, index), wanted, np.where(is_silent, np.nan, urge))


def _rate(policy: MovesPolicy, index: int, move: Move) -> Array:
    """By flat node, its rate where it is allowed and wanted."""
    is_plain_option = move.formulas.is_option and move.taste is None
    rate = move.rate if is_plain_option else policy.decision.rates[index]
    return np.asarray(np.divide(rate, move.share, out=np.full(len(rate), np.nan), where=move.level > 0))


class Rules:
    """The moves of a `policy` of an `agent`'s `problem`, for single agents. Moves are counted as in `spec.moves`.

    Attributes:
        acts: by node, whether an instant move is made there.
        most_rate: for each state of the chain, a bound on the sum of the rates.
    """

    def __init__(self, agent: Control, problem: MovesProblem, policy: MovesPolicy) -> None:
        spec, self._given = agent.spec, agent.parameters
        self._spec, self._mesh, self._policy = spec, problem.mesh, policy
        self._moves = moves = problem.moves[: len(spec.moves)]
        self._instant = np.array([k for k, move in enumerate(moves) if move.is_instant], int)
        self._at_rate = np.array([k for k, move in enumerate(moves) if not move.is_instant], int)
        self._is_forced = np.array([not moves[k].formulas.is_option for k in self._instant], bool)
        allowed = [np.nan_to_num(move.level, posinf=1.0, neginf=-1.0) for move in moves]
        urges = [_urge(policy, k, move) for k, move in enumerate(moves)]
        rates = [_rate(policy, k, moves[k]) for k in self._at_rate]
        self._levels = self._reader([x[k] for x in (allowed, urges) for k in self._instant])
        self._gains = self._reader([policy.decision.gains[k] for k in self._instant])
        self._rates = self._reader([x[k] for x in (allowed, urges) for k in self._at_rate] + rates)
        self._scopes = [self._scope(k) for k in range(len(moves))]
        self.bounds: Array = np.array(
            [nodes[ends] for nodes, ends in zip(self._mesh.axes.values(), self._mesh.ends, strict=True)]
        )
        """(axis, 2, state)."""
        states = self._mesh.shape[-1]
        self.most_rate: Array = sum(
            (np.nan_to_num(x).reshape(-1, states).max(axis=0) for x in rates), np.zeros(states)
        )
        self.acts = self.is_acting(Agents.at(self._mesh, np.arange(policy.waits.size))).reshape(
            policy.waits.shape
        )

    def _reader(self, fields: list[Array]) -> Interpolator:
        return Interpolator(self._mesh, {str(k): x.reshape(self._mesh.shape) for k, x in enumerate(fields)})

    def _scope(self, index: int) -> tuple[list[str], Interpolator]:
        """The controls, claims and chosen values that a move's formulas read."""
        spec, named = self._spec, self._spec.moves[index]
        formulas = [*(self._moves[index].formulas.to or ())]
        formulas += [at_move(spec, named, source) for source in named.move.totals.values()]
        read = {name for each in formulas if each for name in each.names}
        names = sorted(read - {*self._given, *self._mesh.variables()})
        known = {**self._policy.controls, **self._policy.decision.outcomes[index].scope}
        return names, self._reader([np.full(self._mesh.shape, known[name], float) for name in names])

    def inside(self, points: Array, states: Indices) -> Array:
        """Those `points` (axis, agent), stopped at the bounds of each agent's regime."""
        return np.asarray(points.clip(self.bounds[:, 0, states], self.bounds[:, 1, states]))

    def _is_due(self, agents: Agents) -> Flags:
        """(instant move, agent)."""
        allowed, urge = self._levels(agents).reshape(2, -1, len(agents.states))
        return np.asarray((allowed > 0) & (urge > 0))

    def is_acting(self, agents: Agents) -> Flags:
        return np.asarray(self._is_due(agents).any(axis=0))

    def instant(self, agents: Agents) -> Indices:
        """The move that each makes at once, or -1. A forced jump comes first, and then the option that gains most."""
        if not (is_due := self._is_due(agents)).any():
            return np.full(len(agents.states), -1)
        merit = np.where(self._is_forced[:, None], np.inf, np.nan_to_num(self._gains(agents)))
        return np.where(
            is_due.any(axis=0), self._instant[np.where(is_due, merit, -np.inf).argmax(axis=0)], -1
        )

    def arriving(self, agents: Agents, drawn: Array) -> Indices:
        """The move that comes to each, or -1, where a trial rate was `drawn` evenly below the `most_rate`."""
        allowed, urge, rates = self._rates(agents).reshape(3, -1, len(drawn))
        totals = np.where((allowed > 0) & (urge > 0), np.nan_to_num(rates), 0.0).cumsum(axis=0)
        return np.asarray(np.append(self._at_rate, -1)[(totals <= drawn).sum(axis=0)])

    def made(self, index: int, agents: Agents, ages: Array) -> tuple[Agents | None, dict[str, Numeric]]:
        """Where they land by that move, or None if it is an exit; and what it adds to the spec's `rates`."""
        spec, named, move = self._spec, self._spec.moves[index], self._moves[index]
        names, reader = self._scopes[index]
        scope: dict[str, Numeric] = {**spec.parameters, **dict(zip(names, reader(agents), strict=True))}
        scope |= {name: x.ravel()[agents.states] for name, x in _of_chain(self._mesh).items()}
        scope |= zip(self._mesh.axes, agents.points, strict=False)
        scope |= {AGE: ages} if spec.lifetime else {}
        added: dict[str, Numeric] = {named.name: 1.0} if named.name else {}
        added |= {name: at_move(spec, named, x).fold(scope) for name, x in named.move.totals.items()}
        if move.formulas.to is None:
            return None, added
        points, states, axes = agents.points.copy(), move.states[agents.states], len(self._mesh.axes)
        for axis, formula in enumerate(move.formulas.to):
            points[axis] = formula.fold(scope) if formula else points[axis]
        points[:axes] = self.inside(points[:axes], states)
        return Agents(points, states), added


def _of_chain(mesh: Mesh) -> dict[str, Array]:
    """z and each regime, by state of the chain."""
    return {name: x for name, x in mesh.variables().items() if name not in mesh.axes}
