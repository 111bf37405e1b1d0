"""A planner in `aggregate_shocks`: the linear-quadratic problem, exactly in time.

The economy first passes the determinacy test with its instruments held still, which also gives the rule alone. The
equations that hold them are then taken away, and `solve_commitment` finds the best path of the same state. A plan
stands only if no change of an instrument, fading at any of several rates, improves on it.
"""

import math
from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from bewley.engine.linear.economy import Forms, holding
from bewley.engine.linear.perturbation import Perturbation
from bewley.engine.linear.responses import Responses
from bewley.engine.linear.result import errors_of, reported
from bewley.engine.linear.state_space import LinearForm, LinearSolution
from bewley.engine.planner.loss import QuadraticLoss
from bewley.engine.planner.verdicts import impulses_blamed, no_effect, not_unique, with_drift, with_impulse
from bewley.errors import SolveError
from bewley.numerics.arrays import Array
from bewley.numerics.linalg.blanchard_kahn import SIGNIFICANT
from bewley.numerics.linalg.linear_quadratic import (
    FlatError,
    LinearQuadratic,
    UnattainedError,
    discounted_squares,
    solve_commitment,
)
from bewley.specs.linear import AggregateShocks
from bewley.system.mandate import Mandate
from bewley_client.results.tree import Tree, warning

# As multiples of the typical rate, those at which trial changes of an instrument fade. None is round, as a root may be.
_TRIED = (0.0731, 0.377, 1.913, 9.41, 47.3)
# A trial may gain this multiple of the coefficients' noise, as a share of the loss.
_GAIN = 10


@dataclass(frozen=True)
class PlannedResponses(Responses):
    without: Responses | None = None
    """Those of the rule alone."""
    losses: Tree | None = None


class PlannedPerturbation(Perturbation):
    @cached_property
    def _objective(self) -> Mandate:
        assert self._dynamics.system.objective
        return self._dynamics.system.objective

    @cached_property
    def _loss(self) -> QuadraticLoss:
        return QuadraticLoss.of(self._dynamics)

    def _responses(self, path: LinearSolution, forms: Forms, share: float) -> Responses:
        """The `path` is that of the rule alone."""
        read = np.stack([forms[name] for name in self._loss.names], axis=1)
        # Statistics such as a Gini need the whole distribution followed, which is done for the plan alone.
        alone = copy(self)
        alone._statistics = {}
        without = Perturbation._responses(alone, path, forms, share)
        plan = self._best(path, self._loss.roots @ read)
        with impulses_blamed(self._objective):
            self._economy.require_no_spike(plan, path)
        own = super()._responses(plan, forms, share)
        if share == 1:
            self._path = plan
        losses = {"optimal": self._total(plan, read), "without": self._total(path, read)}
        fields: dict[str, Any] = {name: getattr(own, name) for name in own.__dataclass_fields__}
        fields["switched_off"] = without.switched_off
        return PlannedResponses(**fields, without=without, losses=losses)

    def _total(self, path: LinearSolution, read: LinearForm) -> float:
        """The discounted loss along the response to each shock, added up."""
        loss, discount, motion = self._loss, self._objective.discount, path.motion(read)
        if not discount and motion.lasting.any():
            return math.nan
        motion = motion if discount else motion.passing
        damped = replace(motion, matrix=motion.matrix - discount / 2 * np.eye(len(motion.matrix)))
        total = float(np.vdot(loss.hessian, damped.covariances().sum(axis=0))) / 2
        return total + (loss.level / discount if discount else 0.0)

    def _best(self, held: LinearSolution, costs: LinearForm) -> LinearSolution:
        objective, space = self._objective, held.space
        names, (equations, conditions, values) = space.equation_names, space.stacked()
        holds = [names.index(holding(symbol)) for symbol in objective.instruments]
        sizes = np.array([self._dynamics.sizes[symbol] for symbol in objective.instruments])
        instruments, free = equations[:, holds] / sizes[:, None], np.delete(equations, holds, axis=1)
        problem = LinearQuadratic(free, conditions, costs, instruments, values, objective.discount)
        rates = space.rates.typical * np.array(_TRIED)
        # With each instrument in turn at exp(-rate t), by rate: the part of z that fades at that rate too.
        pushes = np.eye(len(names))[:, holds] * sizes
        trials = [np.linalg.solve(equations[0] - rate * equations[1], pushes) for rate in rates]
        self._require_effects(costs, rates, trials, space.noise)
        try:
            saddle, growth = solve_commitment(problem, space.rates, space.noise)
        except UnattainedError as error:
            raise self._unattained(error.root) from None
        except FlatError as error:
            moved = np.abs(instruments[0] @ error.start)
            raise not_unique([[*objective.instruments.values()][moved.argmax()]]) from None
        except np.linalg.LinAlgError:
            message = "the planner's problem is too nearly singular. Give each instrument a cost in the loss."
            raise SolveError("not_converged", message) from None
        plan = LinearSolution(space, saddle)
        if not _gain(problem, held, plan, rates, trials) <= _GAIN * space.noise:
            raise self._unattained(growth)
        return plan

    def _unattained(self, root: float) -> SolveError:
        return with_impulse(self._objective) if math.isnan(root) else with_drift(root)

    def _require_effects(self, costs: LinearForm, rates: Array, trials: list[Array], noise: float) -> None:
        """Refuse an instrument that leaves the loss alone at every rate, or does only what the others can."""
        paths, effects, terms = [*self._objective.instruments.values()], [], []
        for rate, trial in zip(rates, trials, strict=True):
            reads = costs[0] - rate * costs[1]
            effects.append(reads @ trial)
            own = np.abs(trial[: len(self._dynamics.variables)]).max(axis=0)
            terms.append(np.linalg.norm(reads, axis=1)[:, None] * own)
        shares = np.array(effects) / (np.array(terms) + 1e-300)
        if (strengths := np.abs(shares).max(axis=(0, 1))).min() <= noise:
            raise no_effect(paths[strengths.argmin()])
        shares /= np.linalg.norm(shares, axis=1, keepdims=True) + 1e-300
        _, sizes, mixes = np.linalg.svd(np.pad(shares, ((0, 0), (0, len(paths)), (0, 0))))
        if sizes[:, -1].max() <= SIGNIFICANT * noise:
            raise not_unique([path for path, x in zip(paths, mixes[0, -1], strict=True) if abs(x) > 0.1])


def _gain(
    problem: LinearQuadratic, held: LinearSolution, plan: LinearSolution, rates: Array, trials: list[Array]
) -> float:
    """The most that the `plan` gains from any one of the `trials`, as a share of its loss and the rule's.

    To each trial is added the motion of the `held` economy that puts the conditions at t = 0 right.
    """
    fading, speeds = np.hstack(trials), rates.repeat(trials[0].shape[1])
    if not problem.discount:
        lasting = held.saddle.lasting
        damping = np.arange(len(held.saddle.matrix)) >= len(held.saddle.matrix) - lasting
        held = replace(
            held, saddle=replace(held.saddle, matrix=held.saddle.matrix - rates[0] * np.diag(damping))
        )

    def read(form: LinearForm) -> Array:
        return np.asarray(form[0] @ fading - speeds * (form[1] @ fading))

    lengths = np.linalg.norm(problem.conditions, axis=(0, 2))[:, None] + 1e-300
    mends = np.linalg.lstsq(held.rows(problem.conditions) / lengths, -read(problem.conditions) / lengths)[0]
    matrix = block_diag(plan.saddle.matrix, held.saddle.matrix, -np.diag(speeds))
    reads = np.hstack([plan.rows(problem.costs), held.rows(problem.costs), read(problem.costs)])
    starts = block_diag(plan.saddle.starts, np.vstack([mends, np.eye(len(speeds))]))
    count, squares = plan.saddle.starts.shape[1], discounted_squares(reads, matrix, problem.discount)
    ruled = np.pad(held.saddle.starts, ((len(plan.saddle.matrix), len(speeds)), (0, 0)))
    products = starts.T @ squares @ starts
    losses = products.diagonal()[:count] + (ruled * (squares @ ruled)).sum(axis=0)
    # A shock that does not move the loss at all is judged by the others.
    losses = np.abs(losses) + held.space.noise * np.abs(losses).max() + 1e-300
    gains = products[:count, count:] ** 2 / np.outer(losses, np.abs(products.diagonal()[count:]) + 1e-300)
    return float(gains.max())


def with_rule_alone(
    tree: Tree,
    task: AggregateShocks,
    responses: Responses,
    rougher: list[Responses] | None,
    others: Sequence[Sequence[tuple[float, Responses]]],
) -> Tree:
    """The result `tree`, with the losses and with the economy's own series under the rule alone. See `reported`."""

    def planned(each: Responses) -> tuple[Responses, Tree]:
        assert isinstance(each, PlannedResponses)
        assert each.without and each.losses
        return each.without, each.losses

    (without, losses), rough = planned(responses), [(1.0, planned(each)) for each in rougher or ()]
    grids = [[(factor, planned(each)) for factor, each in source] for source in others]
    same_dates = task.model_copy(update={"times": tree["responses"]["t"].tolist(), "simulate": None})
    blank = {"grid_error": Tree(), "warnings": []}
    alone = reported(
        blank | {"agents": dict.fromkeys(tree.get("agents", ()), blank)},
        same_dates,
        without.of_economy(),
        None if rougher is None else [each for _, (each, _) in rough],
        [[(factor, each) for factor, (each, _) in source] for source in grids],
    )
    del alone["responses"]["t"]
    kept = ("responses", "averages", "moments", *(() if rougher is None else ("time_error", "grid_error")))
    tree = tree | {"loss": losses, "without": {name: alone[name] for name in kept if name in alone}}
    if rougher is not None:
        errors = errors_of(losses, [[(k, x) for k, (_, x) in source] for source in (*grids, rough)])
        tree["grid_error"] = tree["grid_error"] | {"loss": errors}
    if math.isnan(losses["without"]):
        message = "Null for loss.without: the rule alone never returns to rest, and nothing is discounted."
        tree["warnings"] = [*tree["warnings"], warning("undefined_statistic", message)]
    return tree
