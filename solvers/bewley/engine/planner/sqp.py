"""A planner's path on one set of dates, by sequential quadratic programming in the space of the instruments.

The stacked equations, with the instruments held, give the response of the whole path to each instrument at each step:
the general-equilibrium sequence-space Jacobian. On it the loss is taken to second order and the constraints to first.
That quadratic program gives the step (Nocedal and Wright 2006, chapter 18). Its matrices are kept for as long as the
steps shrink fast. The gradient is always exact, from the transposed equations, so they do not affect the solution.

Agents' Jacobians are known only at rest. So with agents all the equations' slopes are taken there, the program has the
loss's curvature alone, and each sweep is followed by one step (Gauss-Newton). Anything between would keep the r*B of a
budget and lose the r*a of the households who hold B, which cancels it. `optimality.py` makes up for the difference.
"""

from typing import NamedTuple

import numpy as np
import scipy
import scipy.sparse as sp

from bewley.engine.planner.commitment import HANDOVER, Commitment, handover
from bewley.engine.planner.lagrangian import Lagrangian, step_weights, worth_slopes
from bewley.engine.planner.verdicts import infeasible, no_effect, not_convex, not_unique
from bewley.engine.transition.newton import Newton
from bewley.engine.transition.stacked import Stacked
from bewley.errors import SolveError
from bewley.numerics.arrays import Array
from bewley.numerics.linalg.quadratic_program import InfeasibleError, QuadraticProgram
from bewley.specs.planner import MAX_CHOICES

# An instrument is often a derivative of what the loss reads, so its rounding is larger than a path's: steps below the
# first of these are done, and so are steps that no longer shrink, below the second share of the path's movement.
_DONE, _ROUNDING = 1e-9, 1e-5
# The most steps; and of those, the most in a row on a program that is not convex.
_MOST_STEPS, _MOST_DAMPED = 40, 12
# With agents, so many programs are tried at one point, each knowing better which bounds bind.
_PROGRAMS = 6
# A program serves while each step is below this share of the last.
_CONTRACTION = 0.3
# A step is halved, up to so many times, until the next is less than this multiple of it.
_HALVINGS, _GROWTH = 10, 1.5
# At a guess, a constraint is taken to bind where its slack is below this share of the largest.
_TOUCHING = 1e-6
# A program no longer vouches for convexity once the curvatures have changed by this share.
_CHANGED = 0.2
# A spline rings for so many steps on either side of a jump.
_RINGING = 3
# The responses may have so many entries, which take 400 MB.
_MOST_ENTRIES = 50_000_000
# A curvature below this share of the terms that make it up is rounding. So is a negative one below the second.
_FLAT, _NEGATIVE = 1e-12, 1e-9


class _Step(NamedTuple):
    """From a point, in units of the variables' sizes, with the multipliers at its end."""

    move: Array
    of_equations: Array
    of_constraints: Array
    is_fresh: bool
    """Whether its program was made at that point."""


class PlannerSQP(Newton):
    """In place of Newton's method: `solve` gives the best of the points that solve the equations.

    Vectors are flattened points in units of the variables' sizes.

    Attributes:
        hessian: that of the Lagrangian, at the latest point.
        multipliers: those of the equations there, laid out like a point.
    """

    hessian: sp.csr_array

    def __init__(self, stacked: Stacked, commitment: Commitment) -> None:
        super().__init__(stacked)
        objective, width = stacked.transition.system.objective, len(stacked.dates)
        assert objective
        self._objective, self._commitment = objective, commitment
        self.weights = step_weights(stacked.timeline.steps, objective.discount)
        self._handover = handover(stacked.dates)
        self._count = count = len(self._handover)
        rows = np.array([stacked.rows[name] for name in objective.instruments])
        self._chosen = (rows[:, None] * width + np.arange(count)).ravel()
        self._units = stacked.sizes[rows, 0]
        self._metric = np.tile(self.weights[:count], len(rows))
        if len(self._chosen) > MAX_CHOICES or len(self._chosen) * self._rest.size > _MOST_ENTRIES:
            message = (
                f"a planner cannot follow {len(stacked.rows)} variables over {width - 1:,} steps. Give fewer."
            )
            raise SolveError.at("task.steps", message, "too_large")
        worth = commitment.worth
        self._worth = worth_slopes(stacked, worth, self.weights, objective.discount) if worth else 0.0
        self._shift = np.zeros(self._rest.shape)
        if shifts := commitment.shifts:
            for name, amounts in shifts.amounts.items():
                self._shift[stacked.rows[name]] = shifts.splines(stacked.dates) @ amounts
        self.multipliers: Array | None = None
        self._of_constraints = np.zeros(len(objective.constraints) * count)
        self._program: QuadraticProgram | None = None

    @property
    def binding(self) -> np.ndarray:
        """By constraint and step."""
        found = (self._of_constraints > 0).reshape(-1, self._count)
        return np.pad(found, ((0, 0), (0, len(self.weights) - self._count)))

    def near_junctions(self, steps: int) -> np.ndarray:
        """By date, whether a bound starts or stops binding within so many steps."""
        is_junction = np.pad(np.diff(self.binding).any(axis=0), 1)
        return np.asarray(scipy.ndimage.maximum_filter1d(is_junction, 2 * steps + 1))

    def solve(self, point: Array, correction: Array, tolerance: float) -> Array | None:
        self.multipliers = self.multipliers if self._program else None
        try:
            if self.stacked.responses:
                found = self._one_step(point, correction)
            else:
                found = self._search(point, correction, max(tolerance, _DONE))
        except InfeasibleError as error:
            weights = error.weights.reshape(-1, self._count)
            texts = [text for text, x in zip(self._objective.constraints, weights, strict=True) if x.any()]
            found, self._commitment.refusal = (
                None,
                infeasible(texts, self.stacked.dates[weights.sum(0).argmax()]),
            )
        except np.linalg.LinAlgError:
            found = None
        if found is None:
            self._program, self._of_constraints = None, 0 * self._of_constraints
        return found

    def _one_step(self, point: Array, correction: Array) -> Array | None:
        for _ in range(_PROGRAMS):
            step = self._step(point, correction, is_fresh=not (self._program and self._vouches()))
            if step is None:
                return None
            self.multipliers, self._of_constraints = step.of_equations, step.of_constraints
            if self._vouches():
                return np.asarray(point + step.move * self._sizes)
        self._commitment.refusal = self._fault()
        return None

    def _search(self, point: Array, correction: Array, tolerance: float) -> Array | None:
        step, damped = self._step(point, correction, is_fresh=self._program is None), 0
        for _ in range(min(self._monitor.max_iterations, _MOST_STEPS)):
            if step is None or self._program is None or damped > _MOST_DAMPED:
                break
            self._monitor.count("equations")
            self.multipliers, self._of_constraints = step.of_equations, step.of_constraints
            damped = 0 if self._program.is_convex else damped + step.is_fresh
            if self.length(step.move) > tolerance:
                point, step = self._advanced(point, step, correction)
            elif self._vouches():
                return np.asarray(point + step.move * self._sizes)
            elif step.is_fresh and damped > 1:
                break
            else:
                step = self._step(point, correction, is_fresh=True)
        if self._program and not self._program.is_convex:
            self._commitment.refusal = self._fault()
        return None

    def _advanced(self, point: Array, step: _Step, correction: Array) -> tuple[Array, _Step | None]:
        """As much of the `step` as leads to a next one that is not much longer, and that next one."""
        assert self._program
        may_grow = not (step.is_fresh and self._program.is_convex)
        for share in 0.5 ** np.arange(_HALVINGS):
            trial = point + share * step.move * self._sizes
            after = self._step(trial, correction, is_fresh=not self._program.is_convex)
            if after and not after.is_fresh and not self._norm(after) < _CONTRACTION * self._norm(step):
                after = self._step(trial, correction, is_fresh=True)
                least = _ROUNDING * self._norm(step._replace(move=(trial - self._rest) / self._sizes))
                if (
                    after
                    and _CONTRACTION * self._norm(step) <= self._norm(after) < least + _DONE * self.weights[0]
                ):
                    return trial, after._replace(move=0 * after.move)
            if after and (may_grow or self._norm(after) < _GROWTH * self._norm(step)):
                return trial, after
        return point, None

    def _vouches(self) -> bool:
        """Whether the program shows that the latest point is a minimum."""
        assert self._program
        has_changed = abs(self.hessian - self._curvatures).sum() > _CHANGED * abs(self._curvatures).sum()
        is_released = self._program.raised & (self._of_constraints == 0)
        return self._program.is_convex and not has_changed and not is_released.any()

    def _norm(self, step: _Step) -> float:
        """Unlike its `length`, it makes little of an instrument's spike in one short step."""
        return float((np.abs(step.move[:, :-1]) @ self.weights).sum())

    def _step(self, point: Array, correction: Array, *, is_fresh: bool) -> _Step | None:
        """None where a formula has no value."""
        chosen, gaps = self._chosen, ((point - self._rest) / self._sizes).ravel()
        residual = self.stacked.residual(point, correction)
        residual.ravel()[chosen] = 0
        here = Lagrangian(self.stacked, point, self.weights, self._count)
        here.gradient += self._worth
        if not (here.is_finite and np.isfinite(residual).all()):
            return None
        if not (self._solve and self.stacked.responses):
            self._solve = self._factorise(self._rest if self.stacked.responses else point)
        self._normals = here.normals
        held, bounds = self._solve(residual, point).ravel(), self._of_constraints
        multipliers = self.multipliers
        if multipliers is None:
            multipliers = self._multipliers(here.gradient)
        self.hessian = hessian = here.hessian(None if self.stacked.responses else multipliers, bounds)
        if not np.isfinite(held.sum() + hessian.sum()):
            return None
        binding = (
            bounds > 0
            if self.multipliers is not None
            else here.slacks <= _TOUCHING * here.slacks.max(initial=0)
        )
        if self._program is None or is_fresh:
            self._program = self._programmed(here, binding)
        gradient = here.gradient + hessian @ (held + self._shift.ravel())
        reduced = self._inverse(gradient - bounds @ here.normals, True)[chosen] + self._costs * gaps[chosen]
        choice, bounds = self._program.solve(reduced, here.slacks + here.normals @ held, bounds, binding)
        move = self._responses(choice)
        multipliers = self._multipliers(gradient + hessian @ move - bounds @ here.normals)
        if not np.isfinite(multipliers.sum() + held.sum()):
            return None
        return _Step((held + move).reshape(point.shape), multipliers, bounds, is_fresh)

    def _inverse(self, right: Array, is_transposed: bool) -> Array:
        """Of the latest factors, with their border's conditions at zero."""
        padded = np.concatenate([right, np.zeros((self.pinned, *right.shape[1:]))])
        return self.factors(padded, is_transposed)[: len(right)]

    def _multipliers(self, gradient: Array) -> Array:
        return np.asarray(-self.scales * self._inverse(gradient, True).reshape(self.scales.shape))

    def _responses(self, choices: Array) -> Array:
        pushes = np.zeros((self._rest.size, *choices.shape[1:]))
        pushes[self._chosen] = choices
        return self._inverse(pushes, False)

    def _programmed(self, here: Lagrangian, binding: np.ndarray) -> QuadraticProgram:
        responses, commitment = self._responses(np.eye(len(self._chosen))), self._commitment
        # Arithmetic on subnormal numbers is slow.
        responses[np.abs(responses) < 1e-100] = 0
        self._curvatures = self.hessian
        curved = np.flatnonzero(np.diff(self.hessian.indptr))
        reduced = responses[curved].T @ (self.hessian[curved] @ responses)
        slopes = np.abs(here.gradient @ responses / self._metric).reshape(-1, self._count)
        if commitment.costs is None:
            commitment.costs = self._unit_costs(reduced, slopes) / self._units**2
        self._costs = np.outer(commitment.costs * self._units**2, self._handover).ravel() * self._metric
        self._reduced, self._slopes = reduced, slopes
        reduced = reduced + np.diag(self._costs)
        least = float(slopes[:, self._handover == 0].max()) + 1e-300
        return QuadraticProgram(reduced, here.normals @ responses, self._metric, binding, least)

    def _unit_costs(self, reduced: Array, slopes: Array) -> Array:
        """By instrument, the curvature of the loss in a lasting change around the handover; or else its slope."""
        late = (self.stacked.dates[: self._count] > HANDOVER * self.stacked.dates[-1] / 2) * 1.0
        changes, total = np.kron(np.eye(len(slopes)), late), late @ self.weights[: self._count]
        curvatures = np.abs(((changes @ reduced) * changes).sum(axis=1)) / total
        return np.asarray(np.where(curvatures > _FLAT * slopes.max(axis=1), curvatures, slopes.max(axis=1)))

    def _fault(self) -> SolveError:
        """Why the latest program is not convex."""
        paths, units = list(self._objective.instruments.values()), np.sqrt(self._metric)
        curvatures, slopes = self._reduced / np.outer(units, units), self._slopes.max(axis=1)
        effects = np.abs(curvatures.diagonal()).reshape(len(paths), -1).max(axis=1) + slopes
        if effects.min() <= _FLAT * effects.max() and not self._dynamics.has_kink:
            return no_effect(paths[effects.argmin()])
        roots = np.linalg.eigvalsh(curvatures)
        if roots[0] < -_NEGATIVE * roots[-1] or roots[-1] < _FLAT * slopes.max():
            return not_convex(paths)
        hint = "Under a max() or a min() it may have no effect: put such a bound in 'subject_to'. "
        return not_unique(paths, hint * self._dynamics.has_kink)

    def changes(self, gradients: Array, held: Array | None = None) -> Array:
        """In the solved point, for changes in the gradient, and for moves that the equations make by themselves."""
        assert self._program
        held = 0 * gradients if held is None else held
        reduced = self._inverse(gradients + self.hessian @ held, True)[self._chosen]
        choices = self._program.changes(reduced, self._normals @ held, self._of_constraints > 0)
        return held + self._responses(choices)

    def correction_for(self, residual: Array, point: Array) -> Array:
        """The planner answers it too.

        Holding agents' means amplifies every ripple. So with agents the instruments' part is left out, and so is the
        residual where a bound starts or stops binding.
        """
        if self.stacked.responses:
            residual = residual * ~self.near_junctions(_RINGING)
        held = (super().correction_for(residual, point) / self._sizes).reshape(-1, 1)
        change = self.changes(0 * held, held)
        if self.stacked.responses:
            change[self._chosen] = 0
        return np.asarray(change.reshape(point.shape) * self._sizes)
