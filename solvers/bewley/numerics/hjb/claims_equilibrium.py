"""An agent who takes its claims as given, and the claims that its policy gives: a Markov equilibrium.

The map from the claims that the agent reads to those of its best response has its fixed point found by Anderson's
method. There may be several, such as a price of 0 with default at once. The one that is wanted is the limit of long
horizons (Hatchondo, Martinez and Sapriza, 2010). So the equations are first marched back in time, from claims on which
no option is taken, until they come near a fixed point. A `Value` has the claims as further rows.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from bewley.errors import SolveError
from bewley.numerics.arrays import Array, Numeric
from bewley.numerics.formulas.parser import after
from bewley.numerics.grids.mesh import Mesh
from bewley.numerics.grids.values import Value
from bewley.numerics.hjb.claims import ClaimFormulas, Valuation
from bewley.numerics.hjb.policy_iteration import hjb_tolerance, implicit_step, solve_hjb
from bewley.numerics.hjb.problem import Equilibrium, Policy
from bewley.numerics.hjb.variational_inequality import MovesPolicy, MovesProblem
from bewley.numerics.roots.anderson import Anderson
from bewley.runtime.progress import Monitor

# Claims have one word of precision, so changes below this share of them are rounding.
_ROUNDING = 1e-13
# Anderson's method gets so many trials.
_TRIALS = 60
# The march is on a coarser mesh if this one has more nodes. On fewer, a step costs hardly less.
_MARCHED_NODES = 1000
# The tolerance of each step of the march, which only selects the equilibrium.
_ROUGH = 1e-5
# The first and the shortest step, as shares of the time 1/rho; and how many steps there may be.
_FIRST_STEP, _SHORTEST_STEP, _MOST_STEPS = 0.02, 0.002, 1500
# A step that changes claims by more than this share is too long, and so is one whose change has less than this
# correlation with the last, which is how a cycle begins. The next is then shorter by the first factor, and else longer.
_MOST_CHANGE, _SMOOTH, _SHORTER, _LONGER = 0.02, 0.9, 0.7, 1.15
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
        own = {*self._names, *map(after, self._names)}
        self._is_direct = not read and all(own.isdisjoint(each.names) for each in claims)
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
        if not self._read:
            if found := self._settled(self.first_guess() if start is None else start, monitor):
                return found
            message = "they have no finite value. A claim needs a 'discount' above 0, unless it surely ends."
            raise SolveError.at("claims", message, "no_solution")
        if start is not None and (found := self._beside(start, monitor)):
            return found
        if self.mesh.first_by_node.size > _MARCHED_NODES and (coarse := self.coarsened()):
            with monitor.unless_unconverged():
                with monitor.roughly(_ROUGH):
                    start = self.adopt(coarse.at_rest(None, monitor).value, coarse.mesh)
                return self._beside(start, monitor) or self._limit(start, monitor)
        return self._limit(self._without_options(monitor), monitor)

    def _settled(self, start: Value, monitor: Monitor) -> Solved | None:
        """Whichever fixed point at rest is found from the `start`."""

        def respond(problem: MovesProblem, value: Value) -> tuple[Value, Policy]:
            monitor.count("claims")
            return solve_hjb(problem, value, monitor)

        return self._fixed_point(respond, start, start, math.inf, hjb_tolerance(monitor))

    def _beside(self, start: Value, monitor: Monitor) -> Solved | None:
        """That fixed point, unless it is far from the `start`."""
        with monitor.optional():
            found = self._settled(start, monitor)
            return found if found and _length(_change(start, found.value)) < _SAME else None
        return None

    def _round(self, respond: _Respond, trial: Value, later: Value, step: float) -> Solved | None:
        """The best response to the `trial`'s claims, and what they are worth under it. None if either is not found."""
        if (response := respond(self.taking(trial[2:]), trial[:2])) is None:
            return None
        value, policy = response
        worth = self._valuation(policy).stepped(trial[2:], later[2:], step)
        return Solved(np.concatenate([value, worth]), policy) if np.isfinite(worth).all() else None

    def _fixed_point(
        self, respond: _Respond, start: Value, later: Value, step: float, tolerance: float
    ) -> Solved | None:
        """The value and claims that solve their equations a `step` before the `later` ones."""
        if (found := self._round(respond, start, later, step)) is None:
            return None
        value, sizes = found.value, _sizes(found.value[2:])
        point = (start[2:] / sizes).ravel()
        search = Anderson(point)
        for _ in range(_TRIALS):
            change = None
            if found:
                value, change = found.value, (found.value[2:] / sizes).ravel() - point
                if self._is_direct or np.abs(change).max() <= max(tolerance, _ROUNDING):
                    return Solved(value, self._priced(found.policy, value[2:]))
            if (proposed := search.propose(point, change)) is None or search.is_stuck:
                break
            point, found = proposed, None
            trial = np.concatenate([value[:2], point.reshape(sizes.shape) * sizes])
            try:
                found = self._round(respond, trial, later, step)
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
                    found = self._valuation(policy).stepped(worth, worth, math.inf)
                    worth = found if np.isfinite(found).all() else worth
            return np.concatenate([solve_hjb(self.taking(worth), None, monitor)[0], worth])

    def _limit(self, last: Value, monitor: Monitor) -> Solved:
        """The fixed point that is reached by marching back from the `last` value and claims."""
        found, due = None, 0.0
        for time, value, pace in self._march(last, monitor):
            if time >= due and pace < _SAME * self.rho:
                with monitor.optional():
                    found = self._settled(value, monitor)
                due = time + 1 / self.rho
            if found and _length(_change(value, found.value)) < _REACHED:
                return found
        raise _unsettled()

    def _march(self, value: Value, monitor: Monitor) -> Iterator[tuple[float, Value, float]]:
        """Each time before the end, its value, and how fast claims change. The agent reads the next date's claims."""
        time, step, shortest = 0.0, _FIRST_STEP / self.rho, _SHORTEST_STEP / self.rho
        last: Array | None = None
        for _ in range(_MOST_STEPS):
            earlier = self._round(_stepping(value, step, _ROUGH, monitor.max_iterations), value, value, step)
            if earlier is None:
                if step <= shortest:
                    return
                step = max(step * _SHORTER, shortest)
                continue
            change = _change(value, earlier.value)
            size, time, value = _length(change), time + step, earlier.value
            monitor.count("claims", size)
            yield time, value, size / step
            is_smooth = last is None or np.mean(change * last) >= _SMOOTH * size * _length(last)
            step = max(step * (_LONGER if is_smooth and size < _MOST_CHANGE else _SHORTER), shortest)
            last = change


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


def _unsettled() -> SolveError:
    message = (
        "the claims and the policy do not settle as the horizon grows, but cycle even at the shortest step. More noise "
        "in the states, a shorter maturity, or a 'rate' and a 'taste' for an option may give them a limit."
    )
    return SolveError.at("claims", message, "not_converged")
