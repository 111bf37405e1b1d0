"""A planner's transition as a result: the loss, paths that keep to the constraints, and the rule alone beside them."""

import math
from collections.abc import Mapping

import numpy as np
import scipy

from bewley.blocks.report import Warnings
from bewley.engine.dynamics.equations import Dynamics
from bewley.engine.planner.sqp import PlannerSQP
from bewley.engine.planner.transition import PlannerLevels
from bewley.engine.transition.defect import moved_by
from bewley.engine.transition.readout import Run, Series
from bewley.engine.transition.result import PathReport
from bewley.engine.transition.series import LOSS, OWN
from bewley.errors import SolveError
from bewley.numerics.arrays import Array
from bewley.numerics.formulas.derivatives import FIXED, dual
from bewley_client.results.tree import Tree, warning

# Newton's steps onto the constraints. Each aims so many roundings of the terms inside.
_PROJECTIONS, _INSIDE = 6, 4
# An instrument is moved so many times more readily than another variable, since its value is the less exact.
_READIER = 1e4
# Two lengths of step put a jump within so many of the shorter steps of each other.
_ASTRIDE = 4
# The rule alone breaks a constraint if it misses it by this share of the range of its slack.
_BROKEN = 1e-3


class LossReport(PathReport):
    """Of a path with instruments, whether they move or are held."""

    def loss(self) -> tuple[float, float]:
        """With its error from the steps and the grids together, or NaN."""
        start = np.zeros(1)
        if not self._has_errors:
            return float(self._limit.at(start)[LOSS][0]), math.nan
        found = self._limit.at(start), self._limit.errors_at(start), self._grid_errors.at(start)
        value, *errors = (float(each[LOSS][0]) for each in found)
        return value, sum(errors)

    def broken(self) -> Warnings:
        """For each constraint that the path does not keep to."""
        objective, values, notes = self._system.objective, self._solved.records[0].by_step, Warnings()
        assert objective
        for text, formula in objective.constraints.items():
            slack = np.full(len(self._solved.solver.timeline.steps), formula.fold(values))
            if slack.min() < -_BROKEN * np.ptp(slack):
                message = f"The rule alone, whose loss is loss.without, breaks '{text}' by up to {-slack.min():.2g}."
                notes.append(warning("rule_breaks_constraint", message))
        return notes


class PlanReport(LossReport):
    _solved: PlannerLevels

    def beside(self, rule: LossReport | SolveError) -> Tree:
        """The result, with that of the `rule` alone at the same dates, or with why it has none."""
        tree, losses = self.tree(), {"optimal": self.loss(), "without": (math.nan, math.nan)}
        tree["diagnostics"]["residuals"]["optimality"] = self._solved.suboptimality
        if isinstance(rule, SolveError):
            notes = [warning("undefined_statistic", f"Null for loss.without: under the rule alone, {rule}")]
        else:
            alone, losses["without"], notes = rule.at(self._times).tree(), rule.loss(), rule.broken()
            tree["without"] = _own_series(alone.get("agents", {}).get("", {}))
            tree["without"] = _joined(tree["without"], _own_series(alone))
        tree["loss"] = {name: value for name, (value, _) in losses.items()}
        if self._has_errors:
            tree["grid_error"] = tree["grid_error"] | {"loss": {name: x for name, (_, x) in losses.items()}}
        return tree | {"warnings": tree["warnings"] + notes}

    @property
    def _ends_by_path(self) -> bool:
        assert self._transition.commitment
        return super()._ends_by_path or bool(self._transition.commitment.long_runs)

    def _with_identities(self, series: Series) -> Series:
        """Extrapolation overshoots where a bound starts or stops binding, so each date is put back within them."""
        solver, dynamics = self._solved.solver, self._transition.dynamics
        assert isinstance(solver.newton, PlannerSQP)
        leaves = {name: series[OWN + name] for name in dynamics.leaves - {*dynamics.shocked}}
        leaves |= self._transition.parameters_at(self._dates[-1], self._times)
        # A bound binds at a date if it does over that date's step and both its neighbours.
        steps = solver.dates[:-1].searchsorted(self._times, "right") - 1
        near = (steps + np.array([[-1], [0], [1]])).clip(0, len(solver.dates) - 2)
        # Where an instrument jumps, the runs do so at different dates, and their limit would have a blip.
        around = self._runs[0].at(solver.dates[near].ravel())
        for name in dynamics.instruments:
            own = around[OWN + name].reshape(near.shape)
            within = leaves[name].clip(own.min(axis=0), own.max(axis=0))
            leaves[name] = np.where(solver.newton.near_junctions(_ASTRIDE)[steps], within, leaves[name])
        moved = _projected(dynamics, leaves, np.asarray(solver.newton.binding[:, near].all(axis=1)))
        return super()._with_identities(series | {OWN + name: moved[name] for name in dynamics.variables})

    def _further_errors(self) -> list[Run]:
        """The change that the first-order conditions still call for, and what their check cannot see."""
        solver, found = self._solved.checked.solver, self._solved.optimality
        changes = [x for x in (found.remaining, *found.doubts) if x.any()]
        errors = [*super()._further_errors(), *(moved_by(solver, x, self._own, OWN) for x in changes)]
        assert isinstance(solver.newton, PlannerSQP)
        errors.append(self._handover_errors())
        if solver.newton.binding.any():
            # Where in its step a bound stops binding is chance, so two extrapolations can agree too well.
            dates = self._runs[-1].dates
            errors += [
                Run(dates, self._limit.errors_at(dates[:-1]), holds_errors=True),
                self._junction_errors(),
            ]
        return errors

    def _junction_errors(self) -> Run:
        """An instrument may jump where a bound starts or stops binding, at a date that is known to a step or two."""
        solver, run = self._solved.solver, self._runs[0]
        assert isinstance(solver.newton, PlannerSQP)
        is_near = solver.newton.near_junctions(_ASTRIDE)[:-1][solver.timeline.is_shown[:-1]]
        # Its second difference is about as large as a jump, and far smaller where there is none.
        bends = {name: np.abs(np.diff(np.pad(x, 1, "edge"), 2)) for name, x in run.series.items()}
        series = {
            name: is_near * scipy.ndimage.maximum_filter1d(np.nan_to_num(x), _ASTRIDE + 1)
            for name, x in bends.items()
        }
        return Run(run.dates, series, holds_errors=True)

    def _handover_errors(self) -> Run:
        """From the date at which the plan should be at rest, all that still moves is an error."""
        dates, settled = self._runs[-1].dates, self._solved.settled_date
        late = np.append(settled, dates[:-1][dates[:-1] > settled])
        errors, is_late = self._limit.errors_at(late[:1]), dates[1:] > settled
        series = {name: np.ptp(x) + errors[name][0] for name, x in self._limit.at(late).items()}
        return Run(dates, {name: np.where(is_late, x, 0.0) for name, x in series.items()}, holds_errors=True)


def _own_series(tree: Tree) -> Tree:
    """The paths and the averages of a result, with their errors."""
    kept: Tree = {name: tree[name] for name in ("paths", "averages") if name in tree}
    if "paths" in kept:
        kept["paths"] = {name: x for name, x in kept["paths"].items() if name != "t"}
    if "time_error" in tree and "paths" in tree:
        kept["time_error"] = {
            name: x for name, x in tree["time_error"].items() if name in {*kept, *tree["paths"]}
        }
        kept["grid_error"] = {
            name: x for name, x in tree["grid_error"].items() if name in ("paths", "averages")
        }
    return kept


def _joined(under: Tree, over: Tree) -> Tree:
    shared = {name for name in under.keys() & over.keys() if isinstance(under[name], dict)}
    return under | over | {name: _joined(under[name], over[name]) for name in shared}


def _projected(dynamics: Dynamics, leaves: Mapping[str, Array], is_binding: np.ndarray) -> dict[str, Array]:
    """The `leaves` by date, moved least so that each constraint holds, and with equality where it `is_binding`."""
    assert dynamics.system.objective
    found, constraints = dict(leaves), dynamics.system.objective.constraints.values()
    free = [name for name in dynamics.variables if name not in dynamics.anchors]
    ease = {
        name: (dynamics.sizes[name] * (_READIER if name in dynamics.instruments else 1)) ** 2 for name in free
    }
    for round_ in range(_PROJECTIONS):
        for formula, binds in zip(constraints, is_binding, strict=True):
            found = dynamics.anchored(found)
            seeds = {name: (x, {name: 1.0} if name in ease else FIXED) for name, x in found.items()}
            slack, slopes = dual(formula, dynamics.scope(seeds))
            if not slopes:
                continue
            is_late = 2 * round_ >= _PROJECTIONS
            rounding = np.finfo(float).eps * sum(
                np.abs(slope * found[name]) for name, slope in slopes.items()
            )
            gap = np.where((slack < 0) | (binds & (not is_late)), _INSIDE * is_late * rounding - slack, 0.0)
            share = np.nan_to_num(
                gap / sum(ease[name] * x**2 for name, x in slopes.items()), posinf=0, neginf=0
            )
            found |= {name: found[name] + share * ease[name] * slope for name, slope in slopes.items()}
    return found
