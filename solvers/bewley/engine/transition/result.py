"""An economy's transition as a result: its paths, their errors, and its warnings."""

import math
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from bewley.blocks.report import Warnings
from bewley.engine.dynamics.ends import Ends
from bewley.engine.linear.result import errors_of
from bewley.engine.steady_state.residuals import SteadyState
from bewley.engine.steady_state.result import allowed_gap, described, failed_check, filled, of_agent
from bewley.engine.transition.groups import (
    DEVIATIONS,
    missed_shocks,
    nearest,
    snapshots,
    tail_warnings,
    top_warnings,
    with_ends,
)
from bewley.engine.transition.levels import COMPARISON, SETTLED, PathLevels
from bewley.engine.transition.readout import Extrapolation, Run, Series
from bewley.engine.transition.series import OWN, PathSeries, Reported
from bewley.engine.transition.solver import solve_path
from bewley.numerics.arrays import Array
from bewley.numerics.formulas.derivatives import FIXED, dual
from bewley.specs.dynamics import MAX_STEPS
from bewley_client.results.tree import Tree, nest, warning

# The error of the steps, as a share of a path's movement, that is warned of.
_COARSE = 0.05
# Before the name of a series that is taken less its value at rest.
_LESS_REST = "-"


class PathReport:
    """The result of a path that is `solved`. One with another timing is `shown` in its place, at its own dates."""

    def __init__(self, solved: PathLevels, ends: Ends, shown: PathSeries | None = None) -> None:
        self._solved, self._ends, self._transition = solved, ends, solved.transition
        self._task, self._system = solved.transition.task, solved.transition.dynamics.system
        self._dates, self._has_errors = solved.solver.timeline.shown, self._system.spec.solver.estimate_error
        stride = 1 if self._task.step_count else math.ceil(len(self._dates) / MAX_STEPS)
        self._times = np.array(self._task.times) if self._task.times else self._dates[:-1:stride]
        # On the task's own steps, the paths are that scheme's.
        self._is_raw = bool((self._task.step_count or shown) and not self._task.times)
        self._shown = shown if shown and self._is_raw else solved.records[0]
        self._runs = [record.whole for record in solved.records[: 3 if self._has_errors else 2]]
        self._limit = Extrapolation(self._runs)

    def tree(self) -> Tree:
        solved, task, ends = self._solved, self._task, self._ends
        before = described(ends.before)
        after = self._final_rest() if ends.reform else before
        tree = with_ends(
            *({name: x for name, x in each.items() if name != "agents"} for each in (before, after))
        )
        series = (
            self._shown.whole.series if self._is_raw else self._with_identities(self._limit.at(self._times))
        )
        averages, resting = (
            self._limit.over(np.array(task.averages)) if task.averages else {},
            solved.records[0].resting,
        )
        figures = self._sorted(*(each | _deviations(each, resting) for each in (series, averages)))
        tree |= {name: group for name, group in figures.items() if name != "agents"}
        tree["paths"] = {"t": self._times} | tree.get("paths", {})
        tree["deviations"] = {"t": self._times} | tree.get("deviations", {})
        if levels := self._transition.levels(self._dates[-1], self._times):
            tree["paths"].setdefault("parameters", nest(levels.items()))
        errors = self._errors(series) if self._has_errors else {}
        _merge(
            tree,
            {name: {key: x for key, x in group.items() if key != "agents"} for name, group in errors.items()},
        )
        for name, own in figures.get("agents", {}).items():
            agent = (
                with_ends(before["agents"][name], after["agents"][name])
                | own
                | self._arrays(name, own, before["agents"][name])
            )
            _merge(agent, {kind: group["agents"][name] for kind, group in errors.items()})
            tree.setdefault("agents", {})[name] = {key: x for key, x in agent.items() if key != "warnings"}
        self._require_possible()
        residuals, warnings = self._checks(tree["warnings"])
        tree["diagnostics"]["residuals"] = (
            tree["diagnostics"]["residuals"] | {"path": self._shown.solver.residual} | residuals
        )
        spec = filled(ends.before).model_copy(
            update={"task": task.model_copy(update={"horizon": solved.plan.horizon})}
        )
        return tree | {"spec": spec, "warnings": tree["warnings"] + warnings + self._warnings()}

    def _require_possible(self) -> None:
        """A condition that a built-in model's equations leave out must hold at every date."""
        shown, rest = self._shown, self._transition.final
        moving = {name: x for name, x in shown.by_date.items() if isinstance(x, np.ndarray) and x.ndim}
        for n in range(len(shown.solver.timeline.steps)) if shown.solver.spot else ():
            self._system.check(rest | {name: x[n] for name, x in moving.items()})

    def _final_rest(self) -> Tree:
        """Where it depends on the path, it has the path's errors too."""
        after, solved = described(self._ends.after, scans=not self._solved.time_grid.lasting), self._solved
        if not solved.time_grid.lasting:
            return after
        after["warnings"] = [note for note in after["warnings"] if note["code"] != "unit_root"]
        if self._has_errors:
            late, errors = np.array([solved.settled_date]), after["grid_error"]["aggregates"]
            for found in (self._limit.errors_at(late), self._grid_errors.at(late)):
                errors |= {name: x + float(found[OWN + name][0]) for name, x in errors.items()}
        return after

    def _with_identities(self, series: Series) -> Series:
        """The series, with what follows from the extrapolated ones computed again, so that markets clear."""
        transition, dynamics = self._transition, self._transition.dynamics
        leaves = {name[1:]: x for name, x in series.items() if name[0] == OWN}
        leaves |= transition.parameters_at(self._dates[-1], self._times)
        scope = dynamics.scope(
            {name: (x, FIXED) for name, x in dynamics.anchored(leaves).items()}, is_whole=True
        )
        return series | {
            OWN + name: np.full(len(self._times), scope[name][0]) for name in self._system.reported
        }

    def _sorted(self, series: Series, averages: Series) -> Tree:
        """The series and their averages, nested as a result has them."""
        reported, flat = {OWN + name for name in self._system.reported}, list[tuple[str, Any]]()
        for group, found in (("paths", series), ("averages", averages)):
            for name, x in found.items():
                x = np.where(np.isfinite(x), x, np.nan)
                home, name = (DEVIATIONS[group], name[1:]) if name[0] == _LESS_REST else (group, name)
                if name in reported:
                    flat.append((f"{home}.{name[1:]}", x))
                elif name.startswith("decomposition."):
                    flat.append((name if group == "paths" else f"averages.{name}", x))
                elif name.startswith("agents."):
                    _, agent, kind, rest = name.split(".", 3)
                    if kind == "paths":
                        flat.append((f"agents.{agent}.{home}.{rest}", x))
                    elif group == "paths":
                        flat.append((name, float(x[0].clip(0, 1) if rest == "share_gaining" else x[0])))
        return nest(flat)

    def _arrays(self, name: str, own: Tree, rest: Tree) -> Tree:
        """An agent's dates, its gains, and its snapshots."""
        tree = {
            "paths": {"t": self._times} | own["paths"],
            "deviations": {"t": self._times} | own["deviations"],
            "welfare": self._gains(name) | own["welfare"],
        }
        if self._task.snapshots:
            solver = self._shown.solver
            chosen = np.flatnonzero(solver.timeline.is_shown)[nearest(self._dates[:-1], self._task.snapshots)]
            state_at = self._shown.states(name)
            tree["snapshots"] = {
                "t": solver.dates[chosen],
                **snapshots([state_at(n) for n in chosen], rest["grids"]),
            }
        return tree

    def _gains(self, name: str) -> Tree:
        """By cohort, if the agent has any, and else by node."""
        if name in self._shown.by_birth:
            return {"by_cohort": self._shown.welfare[name][0]["by_cohort"]}
        records = [self._shown] if self._is_raw else self._solved.records[:2]
        gains = [record.welfare[name][0]["gain"] for record in records]
        return {"gain": 2 * gains[0] - gains[-1]}

    def _cohort_errors(self, name: str) -> Array:
        """Those of the gains by cohort, from the steps and the grids together."""
        runs = [record.by_birth[name] for record in self._solved.records]
        limit, births = Extrapolation(runs), runs[0].dates[:-1]
        by_step = np.abs(runs[0].series["gain"] - limit.at(births)["gain"]) + limit.errors_at(births)["gain"]
        others = [
            [(factor, x.by_birth[name].series) for factor, x in source] for source in self._on_other_grids
        ]
        on_grid = replace(runs[-1], series=errors_of(runs[-1].series, others), holds_errors=True)
        return np.asarray(by_step + on_grid.at(births)["gain"])

    def _errors(self, series: Series) -> dict[str, Tree]:
        """The groups `time_error`, in which paths are keyed by name alone, and `grid_error`."""
        spans = np.array(self._task.averages) if self._task.averages else None
        limit = self._limit
        by_step = limit.errors_at(
            self._times, self._solved.first_dates[::4] if self._solved.plan.dates else None
        )
        if self._is_raw:
            ends = limit.at(self._times)
            by_step = {name: np.abs(x - ends[name]) + by_step[name] for name, x in series.items()}
        for name, x in series.items() if self._solved.time_grid.miss else ():
            by_step[name] = np.maximum(
                by_step[name],
                min(self._solved.time_grid.miss, 1) * np.ptp(self._runs[0].series[name]) / 2 + 0 * x,
            )
        by_span = limit.errors_over(spans) if spans is not None else {}
        if defect := self._solved.defect:
            shown = defect.errors({OWN + name: name for name in self._system.reported})
            by_step |= {name: np.maximum(by_step[name], x) for name, x in shown.at(self._times).items()}
            if spans is not None:
                by_span |= {name: np.maximum(by_span[name], x) for name, x in shown.over(spans).items()}
        left = replace(self._solved.records[0].second_order, holds_errors=True, impulses={})
        for errors, lacks in (
            (by_step, left.at(self._times)),
            (by_span, left.over(spans) if spans is not None else {}),
        ):
            errors |= {name: errors[name] + x for name, x in lacks.items()}
        in_time = self._sorted(by_step, by_span)
        on_grid = self._grid_errors
        in_cells = self._sorted(on_grid.at(self._times), on_grid.over(spans) if spans is not None else {})
        for name, own in in_time.get("agents", {}).items():
            welfare = in_cells["agents"][name]["welfare"]
            welfare |= {key: welfare[key] + x for key, x in own.pop("welfare").items()}
            if name in self._shown.by_birth:
                welfare["by_cohort"] = {"gain": self._cohort_errors(name)}
            own |= own.pop("paths")
        return {"time_error": in_time.pop("paths", {}) | in_time, "grid_error": in_cells}

    @cached_property
    def _on_other_grids(self) -> list[list[tuple[float, Reported]]]:
        """For each source of error, the path with the longest steps on other grids. See `by_source`."""
        own, monitor = self._solved.records[-1], self._transition.after.problem.monitor

        def solved(before: SteadyState, after: SteadyState) -> Reported:
            transition = self._transition.between(before, after)
            with monitor.roughly(COMPARISON[self._solved.time_grid.expense]):
                solver = solve_path(
                    transition, self._solved.time_grid.linear, own.solver.timeline, own.solver, None
                )
            return PathSeries(solver, own).reported

        return list(self._ends.on_other_grids(solved))

    @cached_property
    def _grid_errors(self) -> Run:
        own = self._solved.records[-1]

        def numbered(record: Reported) -> Series:
            """Under their numbers, since the names have dots in them."""
            found = record.whole.series | _deviations(record.whole.series, record.resting)
            return {str(k): found[name] for k, name in enumerate(names) if name in found}

        names = [*own.whole.series, *_deviations(own.whole.series, own.resting)]
        others = [[(factor, numbered(x)) for factor, x in source] for source in self._on_other_grids]
        errors = errors_of(numbered(own.reported), others)
        series_errors = dict(zip(names, errors.values(), strict=True))
        return replace(own.whole, series=series_errors, holds_errors=True, impulses={})

    def _checks(self, known: Warnings) -> tuple[dict[str, float], Warnings]:
        """Each check's largest residual, once the error of the steps is extrapolated away."""
        names, dates, dynamics = self._system.names, self._dates[:-1], self._transition.dynamics
        if not names.checks:
            return {}, []
        runs = [
            replace(run, series={name: run.series[f"residuals.{name}"] for name in names.checks})
            for run in self._runs
        ]
        gaps = Extrapolation(runs).at(dates)
        errors = Extrapolation(runs).errors_at(dates)
        residuals = {}
        warnings = []
        moved, rest = self._solved.records[0].by_step, dynamics.steady.values
        for name, formula in names.checks.items():
            residuals[name] = gap = float(np.abs(gaps[name]).max())
            terms = sum(
                abs(slope) * np.abs(moved[each] - rest[each]).max()
                for each, slope in dual(formula, dynamics.first_order)[1].items()
            )
            in_time = 3 * errors[name].max() + 3e-3 * terms if len(runs) == 3 else 0.1 * terms
            allowed = (
                max(
                    allowed_gap(end, name)
                    for end in (self._ends.before, self._ends.after)
                    if name in end.steady.problem.system.names.checks
                )
                + in_time
            )
            if not gap <= allowed and not any(f"check '{name}'" in note["message"] for note in known):
                when = dates[np.abs(gaps[name]).argmax()]
                message = (
                    f"The check '{name}' fails by {gap:.3g} at t = {when:.3g}. Errors explain {allowed:.2g}."
                )
                warnings.append(failed_check(message))
        return residuals, warnings

    def _warnings(self) -> Warnings:
        solved = self._solved
        warnings = solved.time_grid.warnings + missed_shocks(
            self._task, self._transition.resting[1], self._dates
        )
        for name, block_path in solved.solver.block_paths.items():
            tops = top_warnings(
                self._ends.before.specs[name], block_path.path.blocks[0], block_path.path.fullest
            )
            warnings += of_agent(name, tops + solved.records[0].welfare[name][1])
        for name in solved.solver.block_paths:
            warnings += of_agent(
                name,
                tail_warnings([end.steady.states[name] for end in (self._ends.before, self._ends.after)]),
            )
        name, left = solved.unsettled
        if left > SETTLED:
            message = (
                f"Near the horizon, t = {solved.plan.horizon:g}, {name.lstrip('.')} is still {left:.0%} of its "
                "largest departure away from rest, and the whole path is distorted by ending there. "
                "Lengthen task.horizon."
            )
            warnings.append(warning("horizon_too_short", message))
        name, share = solved.time_error if len(solved.records) > 1 else ("", 0.0)
        more = (
            "Give a horizon and more task.steps."
            if self._transition.is_on_calendar
            else "Use more, or leave them out."
        )
        if solved.time_grid.miss:
            message = (
                f"No steps that the solver can take follow this economy: they miss {solved.time_grid.miss:.0%} of its "
                "first order. 'aggregate_shocks' has that exactly."
            )
            warnings.append(warning("coarse_steps", message))
        elif solved.spike:
            message = f"{solved.spike.lstrip('.')} has a spike that is over within a step. {more}"
            warnings.append(warning("coarse_steps", message))
        elif self._has_errors and len(solved.records) == 1:
            message = f"The steps are too few for their error to be measured. {more}"
            warnings.append(warning("coarse_steps", message))
        elif share > _COARSE:
            advice = more if self._task.step_count else "That is the most that the solver takes."
            warnings.append(
                warning(
                    "coarse_steps",
                    f"The steps put {name.lstrip('.')} off by about {share:.0%} of its movement. {advice}",
                )
            )
        if null := [
            name
            for name, x in self._runs[0].series.items()
            if name[0] in (OWN, "d") and not np.isfinite(x).all()
        ]:
            listed = ", ".join(name.removeprefix(OWN).lstrip(".") for name in null[:8])
            message = f"Null at some dates for {listed}: a formula or an agent has no value there."
            warnings.append(warning("undefined_statistic", message))
        return warnings


def _deviations(series: Series, resting: dict[str, float]) -> Series:
    return {_LESS_REST + name: x - resting[name] for name, x in series.items() if name in resting}


def _merge(tree: Tree, groups: Tree) -> None:
    for name, group in groups.items():
        tree[name] = tree.get(name, {}) | group
