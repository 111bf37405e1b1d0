"""The HJB equation of an agent with moves: a quasi-variational inequality, solved by policy iteration.

    min(rho v - H - dv/dt, -the largest gain of an instant option) = 0,  and the gain is 0 where a jump is forced

H is the Hamiltonian of waiting, with each move that comes at a rate in it. On a mesh this is a complementarity problem;
for optimal stopping or impulse control with no other control, a linear complementarity problem (LCP). A node's row of
the matrix is rho - G where the agent waits, and I - landing where it acts (Chancelier, Messaoud and Sulem, 2007;
Azimzadeh and Forsyth, 2016).

This file states the problem, and its `best_response` chooses the nodes that act. The loop that solves it is that of
every HJB equation: `solve_hjb` in `policy_iteration.py`, or `implicit_step` there on a path.

Once the value is found, `completed` places each threshold between nodes, and gives the generator that moves the
distribution. Arrays are by flat node unless they say otherwise.
"""

from collections.abc import Callable, Mapping
from functools import partial

import numpy as np

from bewley.errors import SolveError
from bewley.numerics.arrays import Array, Flags, Indices, Numeric
from bewley.numerics.grids.absorbing_edges import Edge, absorbing, without_steps_to
from bewley.numerics.grids.cells import smooth_share_above
from bewley.numerics.grids.mesh import Mesh
from bewley.numerics.grids.values import Value, difference, exact, read_on, shifted
from bewley.numerics.hjb.borders import Crossing, crossings
from bewley.numerics.hjb.control import ControlProblem, Waiting
from bewley.numerics.hjb.controlled_jumps import ControlledJumps
from bewley.numerics.hjb.instant import InstantMoves, passage_to_bounds
from bewley.numerics.hjb.move_terms import (
    add_exits,
    add_move_at_rate,
    leaving_rates,
    matrix_entries,
    put_gains,
)
from bewley.numerics.hjb.moves import Made, Move, MoveFormulas, Outcome, gains_of
from bewley.numerics.hjb.moves_policy import Decision, Entrants, LazyScheme, MovesPolicy
from bewley.numerics.hjb.problem import Policy, Problem
from bewley.numerics.hjb.residuals import SLACK, scaled_error
from bewley.numerics.hjb.tables import Equations
from bewley.numerics.hjb.thresholds import choose_to_act, place_thresholds, rates_toward, release_ahead
from bewley.numerics.markov.generators import Generator, neighbour_offsets
from bewley.numerics.markov.jumps import JumpGenerator, Jumps, closed_round

# A tie goes to waiting, and an option must win by more than this share of a node's flows, which is rounding.
_TIE = 1e-13
# A move whose gain is within this share of the value of zero is free.
_FREE = 1e-11
_NO_TASTE = np.zeros(0)
_NO_JUMPS = Jumps(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0))


def _flat(mesh: Mesh) -> tuple[Indices, tuple[Indices, Indices], Array]:
    """The flat nodes; the mesh's shape and its neighbours' offsets; and the rate at which z leaves each node."""
    layout = np.array(mesh.shape), np.array(neighbour_offsets(mesh.shape))
    return (
        np.arange(mesh.first_by_node.size),
        layout,
        np.full(mesh.shape, mesh.chain.rates.sum(axis=1)).ravel(),
    )


class MovesProblem(Problem):
    """A control problem with `moves`, and with the `entrants` who take the place of those who exit.

    Its formulas may read `claims`, which are given by node. `on_mesh` makes the same problem on other nodes.
    """

    has_memory = True

    def __init__(
        self,
        rho: float,
        equations: Equations,
        mesh: Mesh,
        moves: list[MoveFormulas],
        entrants: Entrants | None,
        claims: Mapping[str, Array],
        on_mesh: Callable[[Mesh], Problem],
    ) -> None:
        self.rho, self.mesh, self._entrants, self._on_mesh = rho, mesh, entrants, on_mesh
        memo = equations.memo
        known: dict[str, Numeric] = {**equations.parameters, **mesh.variables()}
        self.moves = [Move.of(each, mesh, known, claims, equations.controls, memo) for each in moves]
        if mesh.chain.bounds and not mesh.is_inside.all():
            self.moves.append(memo.reused("passage", mesh, (), {}, partial(passage_to_bounds, mesh)))
        self._nodes, self._layout, self._switching = memo.reused("mesh", mesh, (), {}, partial(_flat, mesh))
        self._instant = instant = InstantMoves.of(self.moves, mesh, memo)
        self._options, self._controlled = instant.options, ControlledJumps(self.moves, mesh)
        self.control = ControlProblem(rho, equations, mesh, self._controlled.terms, instant.may_leave)
        self.has_controls = bool(equations.controls)

    def first_guess(self) -> Value:
        return self.control.first_guess()

    def adopt(self, value: Value, source: Mesh) -> Value:
        """Only controls need smooth slopes. Summing those would swamp the low end of a value that grows fast."""
        return (
            super().adopt(value, source) if self.has_controls else exact(read_on(value[0], source, self.mesh))
        )

    def coarsened(self) -> Problem | None:
        mesh = self.mesh.coarsened()
        return self._on_mesh(mesh) if mesh else None

    def best_response(self, value: Value) -> Policy:
        policy = self.improvement(value)
        return self.completed(value, policy) if policy.is_sound else policy

    def improvement(self, value: Value) -> Policy:
        return self._improved(value, 0.0, self.rho)

    def improvement_before(self, value: Value, later: Value, step: float) -> Policy:
        return self._improved(value, difference(later, value).ravel() / step, self.rho + 1 / step)

    def response_near(self, value: Value, solved: Policy) -> Policy:
        """The same nodes act. The value there is no unknown of its own, so it is first read off their landings."""
        assert isinstance(solved, MovesPolicy)
        held = solved.decision
        outcomes, gains = self._outcomes(value)
        at_once = self._instant.acting(held.taken)
        if at_once:
            jumps, exits = self._jumps(
                [Made.by_node(k, x.astype(float), outcomes[k]) for k, x in at_once.items()]
            )
            local = self.control.generator(held.waiting.rates)
            passing = JumpGenerator(local, jumps, exits, (held.taken != -1).reshape(self.mesh.shape))
            own = sum(np.where(x, np.nan_to_num(gains[k], neginf=0.0), 0.0) for k, x in at_once.items())
            value = shifted(
                value, passing.landed(np.zeros(self.mesh.shape), np.reshape(own, self.mesh.shape))
            )
        return self.completed(value, self._improved(value, held.change, held.discount, held.taken))

    def waiting(self, value: Value, *, trusts_rules: bool = False) -> Waiting | None:
        """The best controls while the agent waits."""
        return self._waiting(value, *self._outcomes(value), trusts_rules=trusts_rules)[0]

    def _outcomes(self, value: Value) -> tuple[dict[int, Outcome], Array]:
        """Those of the moves that no control steers, and their gains."""
        flat, outcomes = value.reshape(2, -1), {}
        gains = np.zeros((len(self.moves), len(self._nodes)))
        for index, move in enumerate(self.moves):
            if not move.is_controlled:
                outcomes[index] = outcome = move.outcome(value)
                gains[index] = gains_of(flat, self._nodes, *outcome.landings, outcome.payoff)
        return outcomes, gains

    def _waiting(
        self, value: Value, outcomes: dict[int, Outcome], gains: Array, *, trusts_rules: bool = False
    ) -> tuple[Waiting | None, list[Crossing]]:
        crossed, beyond = list[Crossing](), None
        if self._instant.borders:
            ways = 2 * len(self.mesh.axes)
            crossed, beyond = crossings(
                value.reshape(2, -1), self._instant.borders, self.moves, outcomes, ways
            )
        varying = self._controlled.known(value, gains)
        return self.control.waiting(value, varying, beyond, trusts_rules=trusts_rules), crossed

    def _improved(
        self, value: Value, change: Array | float, discount: float, taken: Indices | None = None
    ) -> Policy:
        outcomes, gains = self._outcomes(value)
        waiting, crossed = self._waiting(value, outcomes, gains)
        if waiting is None:
            return self.control.unsound()
        residual, scale = waiting.residual.reshape(-1), waiting.scale.reshape(-1)
        residual += change
        rates, others = {}, self._switching
        for index, move in enumerate(self.moves):
            if move.is_controlled:
                outcomes[index] = move.outcome_at(waiting.controls)
            elif move.formulas.choose and not move.formulas.is_option:  # controls that are picked on arrival
                waiting.controls.update(move.picked(outcomes[index], waiting.controls))
            if not move.is_instant:
                rates[index] = self._at_rate(move, outcomes[index], gains[index], value, waiting)
                others = others + rates[index]
            elif move.formulas.is_option:
                gains[index][move.barred] = -np.inf
        leaving = leaving_rates(waiting.rates.reshape(-1, len(residual)), others, discount)
        is_held, ordered = taken is not None, [outcomes[index] for index in range(len(self.moves))]
        if taken is None:
            offered, steps = gains.take(self._options, 0), waiting.rates.reshape(-1, len(residual))
            taken = choose_to_act(offered, self._instant.forced, residual, scale, leaving, _TIE)
            if self._options and not waiting.cross:  # diagonal steps take from the rates along the lines
                release_ahead(taken, offered, residual, leaving, steps, *self._layout)
            self._without_losing_chains(taken, value, ordered, gains)
        decision = Decision(
            value, waiting, change, discount, ordered, gains, rates, others, crossed, taken, self._options
        )
        policy = self._policy(decision, leaving, is_held=is_held)
        if not is_held and self.control.is_beaten(policy.error):
            return self._improved(value, change, discount)
        return policy

    def _at_rate(self, move: Move, outcome: Outcome, gain: Array, value: Value, waiting: Waiting) -> Array:
        """Add a move that comes at a rate to the Hamiltonian. Returns the rate at which it is made."""
        residual, scale = waiting.residual.reshape(-1), waiting.scale.reshape(-1)
        if move.is_controlled or move.has_controlled_rate:  # the search for the controls has added it
            rate = move.rate_at(waiting.controls) * ~np.isnan(outcome.payoff)
            scale += SLACK * rate * np.abs(value[0].ravel())
            return rate
        taste = _NO_TASTE if move.taste is None else move.taste
        return add_move_at_rate(
            move.rate, gain, outcome.payoff, taste, move.formulas.is_option, residual, scale
        )

    def _policy(self, decision: Decision, leaving: Array, *, is_held: bool) -> MovesPolicy:
        """The linear equation for the value of a `decision`. Its residual is the gain where agents act.

        Until it is `completed`, its generator has only the steps.
        """
        waiting, shape, acting = decision.waiting, self.mesh.shape, self._instant.acting(decision.taken)
        residual, scale = waiting.residual.flatten(), waiting.scale.flatten()
        for index, where in acting.items():
            gain, payoff = decision.gains[index], decision.outcomes[index].payoff
            put_gains(where, gain, payoff, leaving, is_held, residual, scale)
        if not (error := scaled_error(residual, scale)) < np.inf:
            self.control.require_finite(residual)
        away = self.control.away(waiting.controls, decision.value, error)
        local = self.control.generator(self._open_steps(decision), away)
        acts = (decision.taken != -1).reshape(shape)
        scheme = LazyScheme(partial(self._scheme, decision, acting, local), acts if acting else None)
        parts = residual.reshape(shape), scale.reshape(shape), error, error < np.inf
        return MovesPolicy(
            waiting.controls, local, *parts, scheme, decision=decision, waits=(~acts).astype(float)
        )

    def _scheme(self, decision: Decision, acting: dict[int, Flags], local: Generator) -> JumpGenerator:
        acts = decision.taken != -1
        jumps, exits = self._jumps(
            self._made(decision, decision.rates, acting, acts), decision.waiting.cross_where(~acts)
        )
        self._require_no_round(acting, jumps, exits, acts)
        return JumpGenerator(local, jumps, exits, acts.reshape(self.mesh.shape) if acting else None)

    def _require_no_round(
        self, chances: Mapping[int, Array | Flags], jumps: Jumps, exits: Array | None, acts: Flags
    ) -> None:
        if all(self.moves[index].formulas.to is None for index in chances):
            return
        if (stuck := closed_round(jumps, exits, acts)) is not None:
            raise self._endless({index: chances[index] > 0 for index in sorted(chances)}, stuck)

    def _without_losing_chains(
        self, taken: Indices, value: Value, outcomes: list[Outcome], gains: Array
    ) -> None:
        """Where the value is too high, an option that loses can beat waiting. It must then land where agents wait.

        So a round of instant moves has no loss in it, and shows that the problem itself has one that pays or is free.
        """
        landing = [(option, k) for option, k in enumerate(self._options) if outcomes[k].landings.nodes.size]
        acts = taken != -1
        for option, index in landing:
            if np.count_nonzero(loses := (taken == option) & (gains[index] < 0)):
                size = np.abs(value[0]).ravel() + np.abs(outcomes[index].payoff)
                loses &= gains[index] < -_FREE * size
                taken[loses & (outcomes[index].landings.expected(acts) > 0)] = -1

    def _endless(self, acting: dict[int, Flags], stuck: Flags) -> SolveError:
        stuck = stuck & self.mesh.is_inside.ravel()
        moves = [self.moves[k].formulas for k, where in acting.items() if (where & stuck).any()]
        message = (
            f"at {self.mesh.place(int(stuck.argmax()))}, {' and '.join(each.label for each in moves)} can be made over "
            "and over at one instant, and a round of that pays or is free, so there is no end to it. Give a move a "
            "cost or a 'rate'; or, if the agent picks the better of two flows at all times, write max() in the reward."
        )
        return SolveError.at(moves[0].place, message, "no_solution")

    def require_no_free_round(self, policy: MovesPolicy) -> None:
        """Refuse instant options that undo each other at no cost. The value is then finite, but their rates are not."""
        if not self._options:
            return
        decision, value = policy.decision, policy.decision.value
        gains = np.array([decision.gains[k] - self.moves[k].smoothing(value) for k in self._options])
        is_free = gains.max(axis=0) >= -_FREE * np.abs(value[0]).ravel()
        taken = np.where(is_free & (decision.taken == -1), gains.argmax(axis=0), decision.taken)
        acting, acts = self._instant.acting(taken), taken != -1
        self._require_no_round(acting, *self._jumps(self._made(decision, {}, acting, acts)), acts)

    def _open_steps(self, decision: Decision) -> Array:
        """The rates of steps to neighbours, without those that end in a move at a border."""
        rates = decision.waiting.rates.copy() if decision.crossings else decision.waiting.rates
        for crossing in decision.crossings:
            rates.reshape(len(rates), -1)[crossing.border.ways, crossing.border.sources] = 0.0
        return rates

    def _made(
        self,
        decision: Decision,
        rates: Mapping[int, Array],
        chances: Mapping[int, Array | Flags],
        acts: Flags,
        by_step: Array | None = None,
    ) -> list[Made]:
        """Moves at those `rates` where agents wait, at borders, and with those `chances` where each `acts`."""
        made = []
        for index in sorted(rates.keys() | chances.keys()):
            own = np.where(acts, chances.get(index, 0.0), rates.get(index, 0.0))
            made.append(Made.by_node(index, own, decision.outcomes[index]))
        for crossing in decision.crossings:
            each = crossing.made(
                decision.waiting.rates.reshape(-1, len(acts)) if by_step is None else by_step
            )
            made.append(each._replace(rates=each.rates * ~acts[each.sources]))
        return made

    def _jumps(self, made: list[Made], cross: Jumps | None = None) -> tuple[Jumps, Array | None]:
        """Those moves as entries of a matrix, and by node as exits."""
        parts, exits = [cross] if cross else [], None
        for each in made:
            if each.landings.nodes.shape[1]:
                parts.append(Jumps(*matrix_entries(each.sources, each.rates, *each.landings)))
            else:
                exits = np.zeros(self.mesh.shape) if exits is None else exits
                add_exits(exits.reshape(-1), each.sources, each.rates)
        if len(parts) > 1:
            return Jumps(*map(np.concatenate, zip(*parts, strict=True))), exits
        return parts[0] if parts else _NO_JUMPS, exits

    def completed(self, value: Value, improvement: Policy) -> Policy:
        """The policy with its thresholds between nodes."""
        assert isinstance(improvement, MovesPolicy)
        policy, decision, shape = improvement, improvement.decision, self.mesh.shape
        rates = {index: self._split(index, x, decision) for index, x in decision.rates.items()}
        open_steps, chances = self._open_steps(decision), dict[int, Array | Flags]()
        acts = decision.taken != -1
        if self._options:
            acts, waits, extra = place_thresholds(
                decision.taken,
                decision.gains.take(self._options, 0),
                decision.waiting.residual.ravel(),
                open_steps.reshape(len(open_steps), -1),
                decision.others,
                self.rho,
                *self._layout,
            )
            rates |= dict(zip(self._options, extra, strict=True))
            policy.waits = waits.reshape(shape)
        chances |= self._instant.acting(np.where(acts, decision.taken, -1))
        if len(self._options) > 1:
            chances |= self._rivals(decision, acts & (decision.taken >= 0))
        policy.made = self._made(decision, rates, chances, acts, self._toward_borders(decision))
        jumps, exits = self._jumps(policy.made, decision.waiting.cross_where(~acts))
        self._require_no_round(chances, jumps, exits, acts)
        is_instant = acts.reshape(shape) if chances else None

        def with_closed_edges(edges: list[Edge]) -> JumpGenerator:
            local = self.control.generator(without_steps_to(open_steps, edges))
            return JumpGenerator(local, jumps, exits, is_instant, *(self._entrants or ()))

        if edges := absorbing(decision.waiting.rates):
            is_left = ((decision.others > self._switching) | acts).reshape(shape)
            edges = [edge for edge in edges if not np.count_nonzero(is_left[edge.layer()])]
        policy.closed_edges = edges
        policy.generator, policy.with_closed_edges = with_closed_edges(policy.closed_edges), with_closed_edges
        return policy

    def _split(self, index: int, rate: Array, decision: Decision) -> Array:
        """An option with a rate and no taste is taken in that part of each cell in which it gains."""
        move = self.moves[index]
        if not move.formulas.is_option or move.taste is not None:
            return rate
        gain = decision.gains[index] - move.smoothing(decision.value)
        return move.rate * smooth_share_above(gain.reshape(self.mesh.shape), self.mesh.ends).ravel()

    def _rivals(self, decision: Decision, chooses: Flags) -> dict[int, Array]:
        """Where several options are allowed, each is taken in that part of a cell in which it is the best."""
        gains = decision.gains[self._options]
        if not (chooses & (np.isfinite(gains).sum(axis=0) > 1)).any():
            return {}
        second, best = np.sort(gains, axis=0)[-2:]
        leads = (gain - np.where(gain == best, second, best) for gain in gains)
        shares = np.array(
            [smooth_share_above(x.reshape(self.mesh.shape), self.mesh.ends).ravel() for x in leads]
        )
        total = shares.sum(axis=0)
        is_tied = total == 0
        shares[:, is_tied] = np.arange(len(gains))[:, None] == decision.taken[is_tied]
        return dict(zip(self._options, shares * chooses / (total + is_tied), strict=True))

    def _toward_borders(self, decision: Decision) -> Array | None:
        """The rates of steps, with those across a border raised for agents who jump to its far side."""
        if not decision.crossings:
            return None
        own = decision.waiting.rates.reshape(-1, len(self._nodes))
        steps = own.copy()
        for ways, sources, _, reach in (crossing.border for crossing in decision.crossings):
            jumping = rates_toward(own, decision.others, ways, sources) - own[ways, sources]
            steps[ways, sources] += (1 - reach) * jumping
        return steps
