"""An agent who takes its claims as given, and the claims that its policy gives: a Markov equilibrium.

The map from the claims that the agent reads to those of its best response has its fixed point found by Anderson's
method. There may be several, such as a price of 0 with default at once. The one that is wanted is the limit of long
horizons (Hatchondo, Martinez and Sapriza, 2010). So the equations are first marched back in time, from claims on which
no option is taken, until they come near a fixed point. A `Value` has the claims as further rows.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from bewley.errors import SolveError
from bewley.numerics.arrays import Array, Numeric
from bewley.numerics.grids.mesh import Mesh
from bewley.numerics.grids.values import Value, shifted
from bewley.numerics.hjb.claims import ClaimEquation, ClaimFormulas, JointScheme, Valuation
from bewley.numerics.hjb.claims_newton import newton_step
from bewley.numerics.hjb.moves_policy import MovesPolicy
from bewley.numerics.hjb.policy_iteration import hjb_tolerance, implicit_step, solve_hjb
from bewley.numerics.hjb.problem import Equilibrium, Policy
from bewley.numerics.hjb.variational_inequality import MovesProblem
from bewley.numerics.roots.anderson import Anderson
from bewley.runtime.progress import Monitor

# Claims have one word of precision, so changes below this share of them are rounding.
_ROUNDING = 1e-13
# Anderson's method gets so many trials.
_TRIALS = 60
# The march is on a coarser mesh if this one has more nodes. On fewer, a step costs hardly less.
_MARCHED_NODES = 1000
# Newton's step factorises a sparse matrix, which is quick on up to so many nodes.
_JOINT_NODES = 20_000
# The tolerance of each step of the march, which only selects the equilibrium.
_ROUGH = 1e-5
# The first and the shortest step, as shares of the time 1/rho.
_FIRST_STEP, _SHORTEST_STEP = 0.02, 0.002
# A step is made shorter by the first factor if it partly undid the one before, which is how a cycle begins. It is made
# longer by the second if it changed claims by less than that share, and with that correlation to the one before.
_SHORTER, _LONGER, _SMALL, _SMOOTH = 0.7, 1.15, 0.02, 0.9
# The march cycles if, over a stretch of so many steps, claims end up less than this share of their way from where they
# began. No later step is then longer than the last over this factor. It has at most so many stretches.
_STRETCH, _ONWARD, _CUT, _STRETCHES = 40, 0.4, 3, 30
# After so many times 1/rho the policy is near enough to its limit to say whether claims have one.
_LONG = 3
# The march has reached a fixed point within this share. One from a start on other nodes, or at other prices, is that
# start's own within the second.
_REACHED, _SAME = 0.01, 0.05


class Solved(NamedTuple):
    value: Value
    policy: Policy


# The agent's own value and policy, in a problem with the claims given, from a start.
_Respond = Callable[[MovesProblem, Value], tuple[Value, Policy] | None]


class ClaimsProblem(Equilibrium):
    """A problem with moves, whose formulas `read` some of its `claims`.

    Args:
        known: the parameters.
        given: the agent's own problem on a mesh at given claims, with or without its options.
    """

    has_memory = True

    def __init__(
        self,
        rho: float,
        mesh: Mesh,
        claims: Sequence[ClaimFormulas],
        read: frozenset[str],
        known: Mapping[str, Numeric],
        given: Callable[[Mapping[str, Array], Mesh, bool], MovesProblem],
    ) -> None:
        self.rho, self.mesh, self._claims, self._read, self._given = rho, mesh, claims, read, given
        self._parameters, self._known = known, {**known, **mesh.variables()}
        self._names = [each.name for each in claims]
        self._may_join = bool(read) and math.prod(mesh.shape) <= _JOINT_NODES
        self._latest: MovesProblem | None = None

    @property
    def latest(self) -> MovesProblem:
        """The agent's own problem, at the claims that were tried last."""
        return self._latest or self.taking(self.first_guess()[2:])

    def taking(self, worth: Iterable[Array]) -> MovesProblem:
        """The agent's own problem, where the claims have that `worth`."""
        if self._latest and not self._read:
            return self._latest
        problem = self._given(self._only_read(worth), self.mesh, True)
        if self._latest:
            problem.control.take_hints(self._latest.control)
        self._latest = problem
        return problem

    def _only_read(self, worth: Iterable[Array]) -> dict[str, Array]:
        return {name: x for name, x in zip(self._names, worth, strict=True) if name in self._read}

    def _valuation(self, policy: Policy) -> Valuation:
        assert isinstance(policy, MovesPolicy)
        return Valuation(self._claims, policy, self.mesh, self._known)

    def _priced(self, policy: Policy, worth: Array) -> MovesPolicy:
        """The `policy` with each claim among its controls, and among what its moves' totals read."""
        assert isinstance(policy, MovesPolicy)
        named, outcomes = dict(zip(self._names, worth, strict=True)), policy.decision.outcomes
        policy.controls = policy.controls | named
        valuation = self._valuation(policy)
        outcomes[:] = [each._replace(scope=valuation.scope_of(k, named)) for k, each in enumerate(outcomes)]
        return policy

    def first_guess(self) -> Value:
        """Each claim is worth 1, at which a price can be divided by."""
        worth = np.ones((len(self._claims), *self.mesh.shape))
        return np.concatenate([self.taking(worth).first_guess(), worth])

    def best_response(self, value: Value) -> Policy:
        policy = self.taking(value[2:]).best_response(value[:2])
        return self._priced(policy, value[2:]) if policy.is_sound else policy

    def response_near(self, value: Value, solved: Policy) -> Policy:
        """Its residual and scale have a row for the value, and one for each claim.

        Where the agent acts at once, a claim is no unknown of its own, so it is first read off its `on`.
        """
        policy = self.taking(value[2:]).response_near(value[:2], solved)
        worth = self._valuation(policy).passed_on(value[2:])
        if self._read and (worth != value[2:]).any():
            policy = self.taking(worth).response_near(value[:2], solved)
        valuation = self._valuation(policy)
        equations = [valuation.equation(index, worth) for index in range(len(worth))]
        policy.residual = np.array(
            [policy.residual, *(each.residual * valuation.waits for each in equations)]
        )
        policy.scale = np.concatenate([policy.scale[None], np.full(worth.shape, np.inf)])
        assert isinstance(policy, MovesPolicy)
        policy.scheme = JointScheme(self.rho, policy.on_nodes, equations)
        return self._priced(policy, worth)

    def coarsened(self) -> "ClaimsProblem | None":
        mesh = self.mesh.coarsened()
        if mesh is None:
            return None
        return ClaimsProblem(self.rho, mesh, self._claims, self._read, self._parameters, self._given)

    def step_back(
        self, later: Value, step: float, starts: Iterable[Value], tolerance: float, max_iterations: int
    ) -> Solved | None:
        respond = _stepping(later, step, tolerance, max_iterations)
        found = (self._fixed_point(respond, start, later, step, tolerance) for start in starts)
        return next(filter(None, found), None)

    def at_rest(self, start: Value | None, monitor: Monitor) -> Solved:
        found = self._selected(start, monitor)
        self._valuation(found.policy).require_finite(found.value[2:])
        return found

    def _selected(self, start: Value | None, monitor: Monitor) -> Solved:
        """The limit of long horizons. A `start` must be near it, as that on other nodes is."""
        if not self._read:
            start = self.first_guess() if start is None else start
            return self._settled(start, monitor) or self._limit(start, monitor)
        if start is None and self.mesh.first_by_node.size > _MARCHED_NODES and (coarse := self.coarsened()):
            with monitor.unless_unconverged(), monitor.roughly(_ROUGH):
                start = self.adopt(coarse.at_rest(None, monitor).value, coarse.mesh)
        if start is None:
            return self._limit(self._without_options(monitor), monitor)
        with monitor.optional():
            if (found := self._settled(start, monitor)) and _length(_change(start, found.value)) < _SAME:
                return found
        return self._limit(start, monitor)

    def _settled(self, start: Value, monitor: Monitor) -> Solved | None:
        """Whichever fixed point at rest is found from the `start`."""

        def respond(problem: MovesProblem, value: Value) -> tuple[Value, Policy]:
            monitor.count("claims")
            return solve_hjb(problem, value, monitor)

        return self._fixed_point(respond, start, start, math.inf, hjb_tolerance(monitor))

    def _round(
        self, respond: _Respond, trial: Value, later: Value, step: float, is_joint: bool
    ) -> Solved | None:
        """The best response to the `trial`'s claims, and what they are worth under it. None if either is not found.

        A joint round also foresees how the controls would respond to that worth.
        """
        problem, worth = self.taking(trial[2:]), trial[2:]
        if (response := respond(problem, trial[:2])) is None:
            return None
        (value, policy), valuation = response, self._valuation(response[1])
        if is_joint:
            assert isinstance(policy, MovesPolicy)
            equations = [ClaimEquation(np.zeros(self.mesh.shape), policy.on_nodes, self.rho)]
            equations += [
                valuation.equation(k, worth).before(x) for k, x in enumerate((later[2:] - worth) / step)
            ]
            value, waiting = np.concatenate([value, worth]), partial(self._waiting, problem, worth)
            value = shifted(value, newton_step(equations, waiting, value, _sizes(worth), step))
        else:
            value = np.concatenate([value, valuation.stepped(worth, later[2:], step)])
        return Solved(value, policy) if np.isfinite(value).all() else None

    def _waiting(self, problem: MovesProblem, worth: Array, value: Value) -> Array:
        """The terms of each equation that the controls decide, at a `value` near that of a `problem` and its claims."""
        if (value[2:] != worth).any():
            problem = self.taking(value[2:])
        if (waiting := problem.waiting(value[:2])) is None:
            return np.full(value[1:].shape, np.nan)
        motion = problem.control.generator(waiting.rates)
        known = self._known | waiting.controls | dict(zip(self._names, value[2:], strict=True))
        terms = [
            each.flow.fold(known) - each.discount.fold(known) * own + motion.expected_change(own)
            for each, own in zip(self._claims, worth, strict=True)
        ]
        return np.array([waiting.residual, *terms])

    def _fixed_point(
        self, respond: _Respond, start: Value, later: Value, step: float, tolerance: float
    ) -> Solved | None:
        """The value and claims that solve their equations a `step` before the `later` ones."""
        played = partial(self._round, respond, later=later, step=step)
        found = self._searched(partial(played, is_joint=False), start, tolerance)
        if found or not self._may_join:
            return found
        return self._searched(partial(played, is_joint=True), start, tolerance)

    def _searched(
        self, played: Callable[[Value], Solved | None], start: Value, tolerance: float
    ) -> Solved | None:
        """A fixed point of rounds that are `played` so, by Anderson's method."""
        if (found := played(start)) is None:
            return None
        value, sizes = found.value, _sizes(found.value[2:])
        point = (start[2:] / sizes).ravel()
        search = Anderson(point)
        for _ in range(_TRIALS):
            change = None
            if found:
                value, change = found.value, (found.value[2:] / sizes).ravel() - point
                if np.abs(change).max() <= max(tolerance, _ROUNDING):
                    return Solved(value, self._priced(found.policy, value[2:]))
            if (proposed := search.propose(point, change)) is None or search.is_stuck:
                break
            point, found = proposed, None
            trial = np.concatenate([value[:2], point.reshape(sizes.shape) * sizes])
            try:
                found = played(trial)
            except SolveError as error:  # a trial may leave the formulas' domain
                Monitor.tolerate(error)
        return None

    def _without_options(self, monitor: Monitor) -> Value:
        """The claims on an agent who never takes an option, and the value of one who may, at those claims."""
        start = self.first_guess()
        value, worth = start[:2], start[2:]
        with monitor.roughly(_ROUGH):
            with monitor.optional():  # there may be no such agent
                for _ in range(2):
                    bound = self._given(self._only_read(worth), self.mesh, False)
                    value, policy = solve_hjb(bound, value, monitor)
                    valuation = self._valuation(policy)
                    found = valuation.stepped(worth, worth, math.inf)
                    worth = np.array(
                        [x if valuation.is_finite(k, found) else worth[k] for k, x in enumerate(found)]
                    )
            return np.concatenate([solve_hjb(self.taking(worth), value, monitor)[0], worth])

    def _limit(self, last: Value, monitor: Monitor) -> Solved:
        """The fixed point that is reached by marching back from the `last` value and claims."""
        found, due, is_checked = None, 0.0, False
        for time, value, pace in self._march(last, monitor):
            if not is_checked and time > _LONG / self.rho:
                valuation, is_checked = self._valuation(self.best_response(value)), True
                valuation.require_finite(valuation.stepped(value[2:], value[2:], math.inf))
            if time >= due and pace < _SAME * self.rho:
                with monitor.optional():
                    found = self._settled(value, monitor)
                due = time + 1 / self.rho
            if found and _length(_change(value, found.value)) < _REACHED:
                return found
        message = (
            "the claims and the policy do not settle as the horizon grows, but cycle even at the shortest step. More "
            "volatility in the state that they price may give them a limit."
        )
        raise SolveError.at("claims", message, "not_converged")

    def _march(self, value: Value, monitor: Monitor) -> Iterator[tuple[float, Value, float]]:
        """Each time before the end, its value, and how fast claims change. It ends if they cycle at the shortest step.

        The agent reads the next date's claims. After a first cycle, Newton's step corrects for that lag.
        """
        time, step, shortest, longest = 0.0, _FIRST_STEP / self.rho, _SHORTEST_STEP / self.rho, math.inf
        is_joint, last = False, np.zeros(value[2:].shape)
        for _ in range(_STRETCHES):
            first, way = value, 0.0
            for _ in range(_STRETCH):
                if (earlier := self._earlier(value, step, is_joint, monitor)) is None:
                    step = max(step * _SHORTER, shortest)
                    continue
                change = _change(value, earlier)
                size, time, value = _length(change), time + step, earlier
                monitor.count("claims", size)
                yield time, value, size / step
                if (overlap := np.mean(change * last)) < 0:
                    step = max(step * _SHORTER, shortest)
                elif size < _SMALL and overlap > _SMOOTH * size * _length(last):
                    step = min(step * _LONGER, longest)
                last, way = change, way + size
            if _length(_change(first, value)) <= _ONWARD * way:
                if self._may_join and not is_joint:
                    is_joint, step = True, _FIRST_STEP / self.rho
                elif step <= shortest:
                    return
                else:
                    step = longest = max(step / _CUT, shortest)

    def _earlier(self, value: Value, step: float, is_joint: bool, monitor: Monitor) -> Value | None:
        """One step of the march. Newton's has overshot if it moves a claim by half, and a plain one is then taken."""
        respond = _stepping(value, step, _ROUGH, monitor.max_iterations)
        try:
            found = self._round(respond, value, value, step, is_joint)
        except SolveError as error:
            raise self._explained(error, value[2:]) from None
        if not is_joint:
            return found.value if found else None
        worth = value[2:]
        if found and (np.abs(found.value[2:] - worth) <= np.abs(worth) / 2 + _SMALL * _sizes(worth)).all():
            return found.value
        return self._earlier(value, step, False, monitor)

    def _explained(self, error: SolveError, worth: Array) -> SolveError:
        """An error of the agent's own problem, with the likely cause if a claim that it reads is worthless."""
        for name, x in self._only_read(worth).items() if error.code == "no_solution" else ():
            if not x.all():
                advice = f"The claim '{name}' is 0 in places. To divide by it, give it some worth in 'on'."
                return SolveError(error.code, f"{error.detail} {advice}", error.errors)
        return error


def _stepping(later: Value, step: float, tolerance: float, max_iterations: int) -> _Respond:
    return lambda problem, start: implicit_step(problem, later[:2], step, [start], tolerance, max_iterations)


def _sizes(worth: Array) -> Array:
    """By claim and node, its own size plus a typical one."""
    sizes = np.abs(worth)
    for own in sizes:
        own += np.median(own[own > 0]) if own.any() else 1.0
    return sizes


def _change(old: Value, new: Value) -> Array:
    """That of the claims, in proportion to their size."""
    return (new[2:] - old[2:]) / _sizes((np.abs(old[2:]) + np.abs(new[2:])) / 2)


def _length(change: Array) -> float:
    return math.sqrt(np.mean(change * change))
