"""The result of a search: the inner task's at the optimum, with the optimum's errors, and what casts doubt on it."""

import math
from functools import cached_property

import numpy as np

from bewley.blocks.report import Warnings
from bewley.errors import SolveError
from bewley.numerics.arrays import Array
from bewley.numerics.roots.box import UnitBox
from bewley.numerics.roots.differences import neighbours
from bewley.specs.repeats import Searching
from bewley.studies.search.course import Ending
from bewley.studies.search.goals import Distance, Objective, Reading
from bewley.studies.sweep_table import listed
from bewley_client.results.tree import Tree, leaves, nest, warning

# An optimum whose error is more than this share of its range is not pinned down.
_VAGUE = 0.25
# Two peaks are in one place within this share of the box.
_SAME_PLACE = 0.02
# Another peak is named if it is within so many errors of the best, and this share of the best's lead on the median.
_RIVAL_ERRORS, _RIVAL_SHARE = 3.0, 0.02
# Or, for a distance, within this: 2 in the log likelihood, as for `estimate`.
_RIVAL_DISTANCE = 4.0


class SearchReport:
    """The `ending` of a search, and the inner result `tree` at its best `point`."""

    def __init__(self, task: Searching, box: UnitBox, ending: Ending, point: Array, tree: Tree) -> None:
        self._task, self._box, self._ending, self._point, self._tree = task, box, ending, point, tree
        self._around, self._values = ending.peaks[0].around, box.values(point)
        self._surface, self._goal = self._around.surface, self._around.surface.goal
        self._reading = Reading(tree, self._values)
        self.figures, self.errors = self._goal.figures(self._reading), self._goal.errors(self._reading)

    def tree(self) -> Tree:
        self._require_answer()
        goal, around, value = self._goal, self._around, float(self._goal.value(self.figures))
        widths = np.ptp(list(self._task.unknowns.values()), axis=1)
        errors = np.minimum(self._shares * self._box.stretch(self._point), widths)
        errors = np.where(around.is_barred, math.nan, np.where(self._shares >= 1, widths, errors))
        where, what = ("optimal", "objective") if isinstance(goal, Objective) else ("estimated", "distance")
        found: Tree = {where: nest(self._values.items()), what: float(goal.shown(np.array(value)))}
        if isinstance(goal, Distance):
            deviations = np.sqrt(2 * around.inverse.diagonal()) * self._box.stretch(self._point)
            deviations[around.is_held | around.is_flat] = math.nan
            found |= {"standard_errors": self._by_path(deviations), "fit": goal.fit(self._reading)}
        tree = (
            self._tree
            | found
            | {"trials": self._trials(), "warnings": self._warnings() + self._tree["warnings"]}
        )
        # An estimate inside a search has estimates of its own.
        for group in {"estimated", "standard_errors"} & found.keys() & self._tree.keys():
            tree[group] = nest([*leaves(self._tree[group]), *leaves(found[group])])
        if "grid_error" in tree:
            own = nest([*leaves(tree["grid_error"].get(where, {})), *leaves(self._by_path(errors))])
            tree["grid_error"] = tree["grid_error"] | {where: own, what: self._value_error}
        return tree

    def _by_path(self, numbers: Array) -> Tree:
        return nest(zip(self._box.paths, numbers.tolist(), strict=True))

    def _require_answer(self) -> None:
        slacks, tolerance = (
            self._surface.slacks(self._around.predicted(self._ending.peaks[0].point)),
            self._surface.smoothness.tolerance,
        )
        if isinstance(self._goal, Objective) and slacks.min(initial=0) < -tolerance:
            worst = int(slacks.argmin())
            message = (
                "no values were found that meet this together with any other conditions. The nearest, "
                f"{listed(self._values)}, miss it by {-self._goal.slacks(self._around.figures)[worst]:.3g}."
            )
            place = "task", "subject_to", self._goal.constraint_of(self._reading, worst)
            raise SolveError.at(place, message, "no_solution")
        if not (
            self._ending.peaks[0].is_reached or self._around.is_barred.any() or self._around.is_flat.any()
        ):
            message = (
                "the search for the best values did not settle. Narrow the ranges, or fix some unknowns."
            )
            raise SolveError.at("task.unknowns", message, "not_converged")

    @cached_property
    def _shares(self) -> Array:
        """The optimum's errors, as shares of the box: how far the results' own errors could move it, and its doubt."""
        around, errors = self._around, self.errors
        doubt = self._ending.peaks[0].doubt + np.abs(self._point - self._ending.peaks[0].point)
        if isinstance(self._goal, Distance):
            moves = np.abs(2 * around.inverse @ around.slopes @ errors.T).sum(axis=1)
            # The slopes are taken to be off by the same share as the model's numbers.
            size = np.linalg.norm(self.figures + self._goal.scaled_targets) + 1e-300
            share = np.linalg.norm(np.abs(errors).sum(axis=0)) / size
            moves += around.moved_by(share * np.abs(around.slopes) @ np.abs(around.weights), np.zeros(0))
        else:
            slopes = np.zeros(len(doubt))
            for k, gap, other in self._ending.beside:
                slopes[k] = max(slopes[k], np.abs((other - errors) @ around.weights).sum() / gap)
            # An error has no sign, so a part of its slope can hide. That is taken to be as much again across the box.
            slopes += np.abs(errors @ around.weights).sum()
            moves = around.moved_by(slopes, np.abs(errors[:, around.binding]).sum(axis=0))
        return np.where(around.is_flat, 1.0, doubt + moves)

    @cached_property
    def _value_error(self) -> float:
        """That of the value itself, and what it would gain or lose were the optimum elsewhere."""
        around = self._around
        if around.is_barred.any():
            return math.nan
        shares = np.where(around.is_flat, 0, np.minimum(self._shares, 1))
        binding = np.abs(self.errors[:, around.binding] * around.weights[around.binding]).sum()
        binding += abs(self.figures[around.binding] @ around.weights[around.binding])
        elsewhere = (
            0.0 if isinstance(self._goal, Distance) else shares @ np.abs(around.curvature) @ shares / 2
        )
        return self._goal.value_error(self.figures, self.errors) + float(binding + elsewhere)

    def _trials(self) -> Tree:
        """In the order in which they were asked for. One that has no answer has a null value."""
        solved = {x.point: each for x, each in self._surface.record.solved.items() if not x.with_errors}
        none = np.full(len(self.figures), math.nan)
        rows = [each.get("figures", ()) for each in solved.values()]
        figures = np.array([row if len(row) == len(none) else none for row in rows])
        values = np.transpose([list(self._box.values(np.array(point)).values()) for point in solved])
        found: Tree = {"values": nest(zip(self._box.paths, np.ascontiguousarray(values), strict=True))}
        if not isinstance(self._goal, Objective):
            return found | {"distance": self._goal.value(figures)}
        found |= {
            "objective": self._goal.shown(self._goal.value(figures)),
            self._goal.field: self._goal.source,
        }
        if self._goal.slacks(none).size:
            found["least_slack"] = self._goal.slacks(figures).min(axis=1)
        return found

    def _warnings(self) -> Warnings:
        around, is_fit, warnings = self._around, isinstance(self._goal, Distance), Warnings()
        what = "distance" if is_fit else "objective"

        def name(code: str, is_named: np.ndarray, cause: str) -> None:
            if named := {
                path: x for (path, x), has in zip(self._values.items(), is_named, strict=True) if has
            }:
                warnings.append(warning(code, f"{listed(named)}: {cause}"))

        lost = " There is no standard error." * is_fit
        cause = f"on the edge of the range, beyond which the {what} may go on improving.{lost}"
        name("estimate_at_edge", around.is_at_wall & ~around.is_barred, cause)
        if around.is_barred.any():
            beyond = neighbours(around.point, np.full(len(around.point), around.span))[around.failed]
            why = self._surface.record.outcomes(beyond, self._surface.anchor)[0].get("detail", "")
            name(
                "estimate_at_edge",
                around.is_barred,
                f"on the edge of the values that have an answer. Just beyond, {why}{lost}",
            )
        is_vague = (self._shares > _VAGUE) & ~around.is_barred
        cause = f"the {what} is so flat along {'a mix of these' if is_vague.sum() > 1 else 'this'}"
        name(
            "flat_objective",
            is_vague,
            f"{cause} that other values may do as well.{lost * bool(around.is_flat.any())}",
        )
        return warnings + self._rivals(is_vague, what)

    def _rivals(self, is_vague: np.ndarray, what: str) -> Warnings:
        near = _RIVAL_ERRORS * np.nan_to_num(self._value_error)
        share = _RIVAL_SHARE * abs(self._ending.spread)
        near += min(_RIVAL_DISTANCE, share) if isinstance(self._goal, Distance) else share
        places, messages = [self._point], []
        for other in self._ending.peaks[1:]:
            apart = np.maximum(_SAME_PLACE, np.nan_to_num(self._shares))
            is_elsewhere = all(((np.abs(other.point - x) > apart) & ~is_vague).any() for x in places)
            violation, value = other.rank()
            gap = value - self._ending.peaks[0].rank()[1]
            if is_elsewhere and gap < near and not violation:
                places.append(other.point)
                messages.append(f"{listed(self._box.values(other.point), 4)} (worse by {max(gap, 0):.2g})")
        if not messages:
            return []
        message = (
            f"The {what} is nearly as good at {'; and at '.join(messages)}. The errors do not count that."
        )
        return [warning("several_maxima", message)]
