"""A plan's first-order conditions, checked on the nonlinear path by sweeps of the agents.

With agents the search takes the slopes at rest, so its gradient errs with the shock's size. The true one is measured
here, by a finite difference of the sweep along each of a few directions. They are the plan's own responses to smooth
shifts in what the loss aims at, so they keep to the equations and to the bounds that bind. The shifts that make up for
the error in the gradient then join the search: modifier adaptation (Marchetti, Chachuat and Bonvin 2009).
"""

from copy import copy
from dataclasses import dataclass
from typing import Self

import numpy as np

from bewley.engine.planner.commitment import HANDOVER, Shifts
from bewley.engine.planner.sqp import PlannerSQP
from bewley.engine.transition.solver import PathSolver
from bewley.errors import SolveError
from bewley.numerics.arrays import Array

# The knots are where these shares of the path's squared movement have passed.
_KNOTS = np.array([0, 0.15, 0.35, 0.55, 0.72, 0.85, 0.94, 0.985, 0.998, 0.9999])
# A mix of shifts is left out if the plan can follow less than this share of it, in squares.
_FOLLOWED = 0.01
# A finite difference moves no variable by more than this share of the largest movement, or of the least one. It spans
# many of the small kinks that a grid has, and its own error is far below the correction's.
_NUDGE, _LEAST_MOVEMENT = 0.02, 1e-4
# Agents matter if the planner values their means at more than this share of the loss's own pull.
_VALUED = 1e-6


@dataclass(frozen=True)
class Optimality:
    """Of a solved path. Both changes are laid out like its point."""

    shifts: Shifts | None
    """Those with which the conditions would hold."""
    remaining: Array
    """The change that they would still make."""
    doubts: tuple[Array, ...] = ()
    """Further changes, of the size of what the directions cannot show."""

    @classmethod
    def of(cls, solver: PathSolver) -> Self:
        stacked, sqp, commitment = solver.stacked, solver.newton, solver.transition.commitment
        assert isinstance(sqp, PlannerSQP)
        assert commitment
        assert sqp.multipliers is not None
        means = [stacked.rows[term] for term in solver.transition.dynamics.means]
        gaps, multipliers = (solver.point - stacked.at_rest) / stacked.sizes, sqp.multipliers
        pull = np.abs(sqp.hessian @ gaps.ravel()).sum()
        if not (means and pull):
            return cls(commitment.shifts, 0 * gaps)
        shifts = commitment.shifts or _no_shifts(solver, gaps)
        splines = shifts.splines(solver.dates)
        columns = np.kron(np.eye(len(gaps))[:, [stacked.rows[name] for name in shifts.amounts]], splines)
        pushes = sqp.hessian @ columns
        responses = sqp.changes(pushes)
        # Each direction is a mix of the responses with a curvature of 1, and none has any in common with another.
        units = np.sqrt((np.abs(columns) * np.abs(pushes)).sum(axis=0))
        units[units == 0] = 1
        gram = -pushes.T @ responses
        followed, mixes = np.linalg.eigh((gram + gram.T) / 2 / np.outer(units, units))
        if not (is_kept := followed > _FOLLOWED * followed[-1]).any():
            message = (
                "the first-order conditions cannot be checked: the loss has no curvature. Give it squares."
            )
            raise SolveError.at("task.planner.loss", message, "not_converged")
        mixes = mixes[:, is_kept] / np.sqrt(followed[is_kept]) / units[:, None]
        directions = (responses @ mixes).T.reshape(-1, *gaps.shape)
        nudge = _NUDGE * max(np.abs(gaps).max(), _LEAST_MOVEMENT)
        is_valued = np.abs(multipliers * stacked.sizes)[means].sum() > _VALUED * pull
        errors = _residual_slopes(solver, directions, nudge, sweeps=bool(is_valued)) * multipliers
        amounts, old = -mixes @ errors.sum(axis=(1, 2)), np.concatenate([*shifts.amounts.values()])
        whole = responses @ amounts
        # The same with neighbouring splines joined, which shows how much their number matters.
        pairs = np.arange(len(splines.T)) // 2
        joined = np.kron(np.eye(len(shifts.amounts)), np.eye(pairs[-1] + 1)[pairs])
        fewer = joined @ np.linalg.lstsq(joined.T @ gram @ joined, joined.T @ gram @ amounts, rcond=1e-6)[0]
        # The multipliers are those of the equations at rest, so a correction is off by the share that it corrects.
        share = np.abs(sqp.hessian @ whole).sum() / pull
        changes = responses @ (amounts - old), whole - responses @ fewer, min(share, 1.0) * whole
        remaining, *doubts = (x.reshape(gaps.shape) * stacked.sizes for x in changes)
        parts = np.split(amounts, len(shifts.amounts))
        return cls(
            shifts._replace(amounts=dict(zip(shifts.amounts, parts, strict=True))), remaining, (*doubts,)
        )


def _no_shifts(solver: PathSolver, gaps: Array) -> Shifts:
    """With knots that are closest where the path moves most, for each variable that the loss reads."""
    dynamics, dates = solver.transition.dynamics, solver.dates
    assert dynamics.system.objective
    rates = dynamics.system.names.rates
    read = {rates.get(name, name) for name in dynamics.moving(*dynamics.system.objective.loss.names)}
    shares = gaps[:, :-1] / (np.abs(gaps).max(axis=1, keepdims=True) + _NUDGE * np.abs(gaps).max())
    # Early dates count for more, as they have shorter steps.
    passed = np.append(0, ((shares**2).sum(axis=0) * (dates[1:] < HANDOVER * dates[-1])).cumsum())
    knots = np.interp(_KNOTS * passed[-1], passed, dates)
    return Shifts(knots, {name: np.zeros(len(knots) - 1) for name in dynamics.variables if name in read})


def _residual_slopes(solver: PathSolver, directions: Array, nudge: float, *, sweeps: bool) -> Array:
    """Of the nonlinear equations along each direction, in which those at rest have none. Agents' take `sweeps`."""
    stacked, trial, own = solver.stacked, copy(solver), len(solver.transition.dynamics.equations)
    trial.block_paths = {name: path.apart() for name, path in solver.block_paths.items()}

    def residual(move: Array) -> Array:
        point = solver.point + move * stacked.sizes
        if (gaps := trial.gaps(point) if sweeps else 0 * point) is None:
            message = "the first-order conditions cannot be checked: agents have no solution beside the plan."
            raise SolveError("not_converged", message)
        return np.vstack([stacked.residual(point, solver.correction)[:own], -gaps[own:]])

    here, lengths = residual(0 * solver.point), nudge / np.abs(directions).max(axis=(1, 2))
    return np.array(
        [(residual(length * x) - here) / length for x, length in zip(directions, lengths, strict=True)]
    )
