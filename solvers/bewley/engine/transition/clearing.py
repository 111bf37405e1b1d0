"""The prices that clear the market at every date."""

import math

import numpy as np
from scipy.linalg import lu_factor, lu_solve

from bewley.engine.transition.jacobian import excess_jacobians, income_effects, linear_shocks
from bewley.engine.transition.schedule import Schedule
from bewley.engine.transition.sweeps import Path, coordinates
from bewley.errors import SolveError
from bewley.numerics.arrays import Array
from bewley.numerics.hjb.solver import Problem
from bewley.numerics.roots.anderson import Guarded
from bewley.numerics.roots.continuation import furthest_share
from bewley.runtime.progress import Monitor

# Supply answers one date's price weakly, so prices must settle too: to this multiple of the tolerance.
_PRICE_SLACK = 2000
# With the semi-implicit timing it can answer far more weakly than the Jacobian at rest says.
_SEMI_IMPLICIT_SLACK = 100
# The iterations at which the Jacobian is revised, where it depends on who is constrained.
_REVISIONS = (0, 2, 5, 12)
_FLOOR = 0.05


class Clearing:
    """Quasi-Newton on the Jacobian at rest, with Anderson mixing, and continuation where that fails."""

    def __init__(self, schedule: Schedule, monitor: Monitor, roughness: float = 0.0) -> None:
        """A path that only measures another's error is clear enough at this `roughness` of its first residual."""
        self._schedule, self._monitor, self._roughness = schedule, monitor, roughness
        rest = schedule.terminal
        self._at_rest = coordinates(rest).repeat(len(schedule.dates) - 1)
        self._has_market = bool(rest.unknowns)
        self.residual = math.inf

    def solve(self, guess: Array | None = None, *, persist: bool = True) -> Path:
        """The equilibrium path. One on which the poorest could not consume is an error.

        Without `persist` there is no continuation, for a path that can be done without.
        """
        rest, failure = self._schedule.terminal, None
        first_order = self._linearise(guess is None and not self._roughness) if self._has_market else None
        problem = rest.model.problem(rest.unknowns)
        floor = first_floor(problem)
        # The floor is lowered until it does not bind, or until it is plain that income really is negative.
        for _ in range(3):
            path = self._with_continuation(
                self._at_rest if guess is None else guess, first_order, floor, persist
            )
            first_order = None
            if path is None:
                break
            if self._has_market:
                path.mark_to_market()
            least, guess = path.margins.min(), path.unknowns
            if least >= (0 if problem.stand_in else floor):
                return path
            failure = starved(path) if least <= 0 else None
            if failure and (least < -floor / _FLOOR or not self._has_market):
                break
            floor = least / 2 if least > 0 else _FLOOR * floor
        cause = (
            f"no path of prices was found that clears the market; excess supply was still {self.residual:.2g} of demand"
            if self._has_market
            else "the HJB equation did not converge at some date of the path"
        )
        advice = "The shock may be too large for a solution to exist, or need shorter steps."
        raise failure or SolveError("not_converged", f"{cause}. {advice}")

    def _linearise(self, needs_start: bool) -> Array | None:
        """Find the Jacobian; and if it `needs_start` and they are cheap, the prices to first order in the shocks."""
        shocks = linear_shocks(self._schedule) if needs_start else {}
        self._jacobian, *by_shock = excess_jacobians(self._schedule, self._monitor, list(shocks))
        self._lu = lu_factor(self._jacobian, check_finite=False)
        excess = np.sum([each @ x for each, x in zip(by_shock, shocks.values(), strict=True)], axis=0)
        is_found = shocks and np.isfinite(excess).all()
        return self._at_rest - lu_solve(self._lu, excess, check_finite=False) if is_found else None

    def _with_continuation(
        self, guess: Array, first_order: Array | None, floor: float, persist: bool
    ) -> Path | None:
        """Try the whole shock; failing that, grow it from nothing, each share starting from the last."""
        solved = list[Path]()

        def solves(share: float, done: float) -> bool:
            start = guess if share == 1 else self._at_rest
            if solved:
                start = self._at_rest + (solved[0].unknowns - self._at_rest) * (share / done)
            path = Path(self._schedule if share == 1 else self._schedule.scaled(share), self._monitor, floor)
            if first_order is not None and not solved:
                start = self._at_rest + share * (first_order - self._at_rest) - path.shifts
            with self._monitor.roughly(0 if share == 1 else 1e-5):
                if is_clear := self._iterate(path, start):
                    solved[:] = [path]
            return is_clear

        is_found = furthest_share(solves) == 1 if persist and self._has_market else solves(1.0, 0.0)
        return solved[0] if is_found else None

    def _iterate(self, path: Path, point: Array) -> bool:
        if not self._has_market:
            self.residual = 0.0
            # No market magnifies the HJB equation's error.
            return path.sweep(point, max(self._monitor.tolerance, 1e-3 * self._roughness)) is not None
        tolerance, mixer, self.residual = self._monitor.tolerance, Guarded(point), math.inf
        lu = self._lu
        slack = _PRICE_SLACK if path.schedule.is_implicit else _SEMI_IMPLICIT_SLACK
        for iteration in range(self._monitor.max_iterations):
            # The mixing remembers this sweep's error, so it must stay below the residuals of the next two.
            looseness = min(self.residual, 1e-2) * 1e-5 if self.residual > 1e3 * tolerance else 0.0
            step = None
            if (excess := path.sweep(point, looseness)) is not None:
                if path.schedule.is_implicit and not path.schedule.has_spot_price and iteration in _REVISIONS:
                    lu = lu_factor(self._jacobian + income_effects(path), check_finite=False)
                    mixer.forget(with_best=True)
                count = len(path.models)
                step = -np.append(lu_solve(lu, excess[:count], check_finite=False), excess[count:])
                self.residual = float(np.abs(excess).max())
                self._monitor.step("path", self.residual)
                if self._roughness and not iteration:
                    tolerance = max(tolerance, self._roughness * min(self.residual, 1e-2))
                # Prices that no longer improve are at the limit of rounding.
                is_still = np.abs(step).max() <= slack * tolerance or mixer.idle > 2
                if self.residual <= tolerance and not looseness and is_still:
                    path.unknowns, path.residual = point, self.residual
                    return True
            if (proposed := mixer.propose(point, step)) is None or mixer.is_stuck:
                break
            point = proposed
        return False


def first_floor(problem: Problem) -> float:
    """The first floor under income at the borrowing limit, while prices are being sought."""
    return problem.stand_in or min(_FLOOR * problem.margin(), 1e300)


def starved(path: Path) -> SolveError:
    dates = path.schedule.dates[:-1][path.margins <= 0]
    when = f"t = {dates[0]:.6g}" + (f" to t = {dates[-1]:.6g} ({len(dates)} dates)" if len(dates) > 1 else "")
    message = (
        f"at {when}, the lowest income does not cover the interest at this limit: what is left to consume falls "
        f"to {path.margins.min():.3g}. Tighten the limit, or make the shock smaller."
    )
    if "borrowing_limit" in path.schedule.levels:
        message = (
            f"at {when}, those at the limit cannot repay as fast as it tightens: what is left to consume falls to "
            f"{path.margins.min():.3g}. Tighten it more slowly."
        )
    return SolveError.at("borrowing_limit", message, "no_solution")
