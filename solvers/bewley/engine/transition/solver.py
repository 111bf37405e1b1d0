"""An economy's equilibrium path on one set of dates.

Each round sweeps the agents, and then solves the equations exactly with agents' means taken to first order around
that sweep. So kinks in formulas, such as a lower bound, cost no sweeps. Anderson's mixing speeds the rounds.
"""

import math
from collections.abc import Iterable, Mapping

import numpy as np

from bewley.engine.planner.sqp import PlannerSQP
from bewley.engine.transition.block_path import BlockPath
from bewley.engine.transition.given import Given
from bewley.engine.transition.jacobians import LinearModel, SequenceJacobian
from bewley.engine.transition.newton import Newton
from bewley.engine.transition.probe import Probe
from bewley.engine.transition.problem import TransitionProblem
from bewley.engine.transition.spot_prices import SpotMarket
from bewley.engine.transition.stacked import Stacked
from bewley.engine.transition.timeline import Timeline
from bewley.errors import SolveError
from bewley.numerics.arrays import Array
from bewley.numerics.roots.anderson import Anderson
from bewley.numerics.roots.continuation import furthest_share
from bewley.specs.spec import Expense

# Means answer one date's price weakly, so the variables must settle too: to this multiple of the tolerance.
_SLACK = 2000
# The rounds in which agents' Jacobians are revised. Most paths need under six, and each revision restarts the mixing.
_REVISIONS = (0, 5, 14)
# Of the equations with agents taken to first order, in units of the variables' sizes: a little above rounding.
_EXACT = 1e-11
# The tolerance of what is only a guess, such as the path for a share of the shock.
_GUESS = 1e-5
# A path that is only compared with is found once no series would move by this share of its movement, times the
# accuracy. That is a tenth or less of the errors that it measures.
_COMPARED = 0.1
# A guess that bends this many times as much as the path that it comes from is made of interpolation's errors.
_ROUGHER = 3


class PathSolver:
    """The path for that `share` of the `transition`'s shock on one `timeline`, once `settle` has found it.

    The `point` (variable, date) solves the stacked equations, in which agents' means are their first order plus a
    `correction` of the same shape. A round sweeps the agents at the point, sets the correction so that those means are
    the true ones, and solves again. That is the quasi-Newton method of Auclert, Bardóczy, Rognlie and Straub (2021),
    with the equations kept exact. `residual` is the largest gap in a mean, as a share of its size.
    """

    point: Array

    def __init__(
        self, transition: TransitionProblem, linear: LinearModel, timeline: Timeline, share: float = 1.0
    ) -> None:
        self.transition, self.timeline, self.dates = transition, timeline, timeline.dates
        self.stacked = Stacked(transition, linear, timeline, Given.of(transition, timeline, share))
        commitment = transition.commitment
        self.newton = PlannerSQP(self.stacked, commitment) if commitment else Newton(self.stacked)
        if linear.surplus:
            self.newton.border = Probe(self.stacked).border(share)
        agents = transition.after.states
        self.block_paths = {name: BlockPath(transition, name, self.dates, share) for name in agents}
        self.residual, self.furthest = math.inf, "the equations"
        self.rounds, self.spot = 0, SpotMarket.of(transition)
        self.correction = 0 * self.stacked.at_rest
        """What agents' means are beyond their first order."""
        self._monitor, self._share = transition.monitor, share

    def sweep(self, point: Array, agents: Iterable[str], tolerance: float = 0.0) -> bool:
        by_step, by_date = self.stacked.values(point)
        news = {name: np.ravel(x)[0] for name, x in by_date.items()}
        inputs = self.transition.dynamics.inputs
        return all(
            self.block_paths[name].sweep(by_step, by_date, inputs[name], news, tolerance) for name in agents
        )

    def first_guess(self, moments: Mapping[str, Array]) -> Array | None:
        """The path with agents taken to first order, whose distributions start with those `moments`."""
        stacked, correction = self.stacked, self._share * self.stacked.unforced(moments)
        # With an asset price, the equations taken exactly would not suit agents' budgets taken at rest.
        if self.transition.dynamics.prices and stacked.linear.agents:
            return self.newton.first_order(correction)
        point = self.newton.solve(stacked.at_rest, correction, _EXACT)
        return self.newton.marched() if point is None and self.transition.dynamics.looks_only_back else point

    def guess_from(self, near: "PathSolver") -> Array | None:
        """A first guess, in which agents depart from their first order as they do on a `near` path."""
        stacked = self.stacked
        departures, correction = (
            np.reshape([np.interp(self.dates, near.dates, row) for row in rows], stacked.at_rest.shape)
            for rows in (near.point - near.stacked.at_rest, near.correction)
        )
        steps = near.dates[1:-1].searchsorted((self.dates[1:] + self.dates[:-1]) / 2)
        for name, response in near._revisable.items():
            if response.incomes is not None:
                self._revisable[name].revise(response.incomes[..., steps])
        plain = stacked.at_rest + departures
        better = self.newton.solve(plain, correction, _GUESS if stacked.responses else _EXACT)
        if better is None or not stacked.responses:
            return better
        # A bond market's rate is a derivative of the correction, which can show each corner of the interpolation.
        bends = [np.abs(np.diff(x / stacked.sizes, 2)).sum() for x in (better, plain)]
        return better if bends[0] <= _ROUGHER * bends[1] else plain

    @property
    def _revisable(self) -> dict[str, SequenceJacobian]:
        """None of a planner's, who keeps all slopes at rest."""
        responses = {} if self.transition.commitment else self.stacked.responses
        return {name: x for name, x in responses.items() if isinstance(x, SequenceJacobian)}

    def _revise(self, point: Array, *, is_first: bool) -> None:
        """Update agents' responses for the incomes along the path.

        That costs part of a sweep for each input, so in the first round it is done only where there is an asset price
        or nodes move.
        """
        dynamics = self.transition.dynamics
        by_step, by_date = self.stacked.values(point)
        for name, response in self._revisable.items():
            block_path = self.block_paths[name]
            is_cheap = self.transition.system.agents[name].expense is Expense.LOW
            is_urgent = is_cheap and (dynamics.prices or block_path.has_moving_nodes)
            if block_path.is_steered and (is_urgent or not is_first):
                response.revise(np.nan_to_num(block_path.incomes(by_step, by_date, dynamics.inputs[name])))

    def _with_true_means(self, point: Array) -> Array:
        """The point, with the means of the agents as they were last swept."""
        stacked, found, paths = self.stacked, point.copy(), self.block_paths
        spot = self.spot if self.spot and self.spot.has_stairs else None
        for term, (agent, name) in self.transition.dynamics.means.items():
            if not (spot and term in spot.flows):
                found[stacked.rows[term]] = paths[agent].means(name)
        if spot:
            agents = {name: path.flowing for name, path in paths.items()}
            for term, x in spot.straightened(stacked.leaves(found, by_date=False), agents).items():
                found[stacked.rows[term]] = np.append(x, self.transition.final[term])
        return found

    def gaps(self, point: Array, looseness: float = 0.0) -> Array | None:
        """How far agents' true means at a point are above the point's own, if they have any."""
        if not self.sweep(point, self.stacked.linear.agents, looseness):
            return None
        gaps: Array = self.stacked.lags(point) + self._with_true_means(point) - point
        return gaps if np.isfinite(gaps).all() else None

    def _round(self, point: Array, looseness: float, round_: int, *, revises: bool) -> Array | None:
        """The step, in units of the variables' sizes, that one sweep calls for."""
        stacked, self.rounds = self.stacked, round_ + 1
        if (gaps := self.gaps(point, looseness)) is None:
            return None
        misses = np.abs(gaps / stacked.sizes).max(axis=1, initial=0)
        self.residual = float(misses.max(initial=0))
        self.furthest = list(stacked.rows)[misses.argmax()].lstrip(".") if self.residual else self.furthest
        if revises:
            self._revise(point, is_first=not round_)
        rows = [stacked.rows[term] for term in self.transition.dynamics.means]
        self.correction[rows] = (stacked.residual(point, 0 * point) + gaps)[rows]
        better = self.newton.solve(point, self.correction, 1e-3 * max(self._monitor.tolerance, 1e-9))
        return None if better is None else (better - point) / stacked.sizes

    def _is_near_enough(self, point: Array, step: Array) -> bool:
        movements = np.abs((point - self.stacked.at_rest) / self.stacked.sizes).max(axis=1)
        allowed = _COMPARED * self.transition.system.spec.accuracy * movements + self._monitor.tolerance
        return bool((np.abs(step).max(axis=1) <= allowed).all())

    def settle(self, point: Array | None, *, is_compared: bool = False) -> bool:
        """Whether the path was found from that guess."""
        stacked, tolerance = self.stacked, self._monitor.tolerance
        if point is not None and not stacked.linear.agents:
            point, self.residual = self.newton.solve(point, 0 * point, _EXACT), 0.0
        if point is None or not stacked.linear.agents:
            return point is not None and self._finish(point)
        mixer, gaps = Anderson((point / stacked.sizes).ravel()), list[float]()
        for round_ in range(self._monitor.max_iterations):
            # The mixing remembers this sweep's error, so it must stay below the residuals of the next two.
            looseness = min(self.residual, 1e-3) * 1e-5 if self.residual > 1e3 * tolerance else 0.0
            # A revision costs about two rounds, which at the latest rate of progress may be enough.
            is_nearly_done = len(gaps) > 1 and gaps[-1] ** 3 < tolerance * gaps[-2] ** 2
            revises = round_ in _REVISIONS and self.transition.backward is None and not is_nearly_done
            revises = revises and bool(self._revisable)
            step = self._round(point, looseness, round_, revises=revises)
            if revises:
                mixer.forget()
            if step is not None:
                self._monitor.step("path", self.residual)
                is_rounding, length = mixer.idle > 2, self.newton.length(step)
                is_still = is_rounding or length <= _SLACK * tolerance
                gaps.append(min(max(self.residual, length / _SLACK), 1.0))
                is_found = self.residual <= tolerance and looseness <= tolerance and is_still
                if is_found or (is_compared and self._is_near_enough(point, step)):
                    if not self._lower_floors(stacked.linear.agents):
                        return self._finish(point if is_rounding else point + step * stacked.sizes)
                    mixer = Anderson((point / stacked.sizes).ravel())
                    continue
            proposed = mixer.propose((point / stacked.sizes).ravel(), None if step is None else step.ravel())
            if proposed is None or mixer.is_stuck:
                break
            point = proposed.reshape(point.shape) * stacked.sizes
        return False

    def _lower_floors(self, agents: Iterable[str]) -> bool:
        """Whether any of those agents' floors under income had to be lowered."""
        return sum(self.block_paths[name].lower_floor() for name in agents) > 0

    def _finish(self, point: Array) -> bool:
        """Sweep the agents whose means no equation reads."""
        self.point = point
        others = [name for name in self.block_paths if name not in self.stacked.linear.agents]
        while (is_swept := self.sweep(point, others)) and self._lower_floors(others):
            pass
        return is_swept


def solve_path(
    transition: TransitionProblem,
    linear: LinearModel,
    timeline: Timeline,
    near: PathSolver | None,
    moments: Mapping[str, Array] | None,
    *,
    is_compared: bool = False,
) -> PathSolver:
    """Solve from a `near` path.

    Given the `moments` at t = 0, also try from the first order, and then by growing the shock.
    """
    transition = transition.on(timeline)
    solver, monitor = PathSolver(transition, linear, timeline), transition.monitor
    if transition.commitment:
        transition.commitment.refusal = None
    if near and solver.settle(solver.guess_from(near), is_compared=is_compared):
        return solver
    last = at_full_size = solver

    def solves(share: float, done: float) -> bool:
        nonlocal solver, last
        assert moments is not None
        is_fresh = share == 1 and not near and not done
        trial = solver if is_fresh else PathSolver(transition, linear, timeline, share)
        rest = trial.stacked.at_rest
        with monitor.roughly(0 if share == 1 else _GUESS):
            guess = rest + (last.point - rest) * share / done if done else trial.first_guess(moments)
            is_found = trial.settle(guess, is_compared=is_compared)
        # A planner who fails for a known reason at two sizes of the shock is not given more.
        if not is_found and share < 1 and transition.commitment and transition.commitment.refusal:
            raise transition.commitment.refusal
        last = trial if is_found else last
        solver = trial if math.isfinite(trial.residual) and not is_found else solver
        return is_found

    if (done := 0.0 if moments is None else furthest_share(solves)) == 1:
        return last
    miss, advice = "the equations had no solution", "Not even a small share of the shock had one."
    if 0 < solver.residual < math.inf:
        miss = f"{solver.furthest} was still off by {solver.residual:.2g} of its size"
    if done:
        advice = f"A path was found for {done:.0%} of the shock. The shock may be too large for one to exist."
    refusals = [each.refusal for each in at_full_size.block_paths.values() if each.refusal]
    cause = f" At some of the prices that were tried: {refusals[0].detail}" if refusals else ""
    raise SolveError("not_converged", f"no path was found: {miss}. {advice}{cause}")
