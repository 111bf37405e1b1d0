"""An economy's transition as a result: its paths, their errors, and its warnings."""

import math
from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np

from bewley.blocks.block import AGE
from bewley.blocks.report import Warnings
from bewley.engine.dynamics.ends import Ends
from bewley.engine.linear.result import errors_of
from bewley.engine.steady_state.residuals import SteadyState
from bewley.engine.steady_state.result import allowed_gap, described, failed_check, filled, of_agent
from bewley.engine.transition.by_age import AtAges, ByAge, limit_of, on_ages
from bewley.engine.transition.groups import (
    DEVIATIONS,
    missed_shocks,
    nearest,
    snapshots,
    tail_warnings,
    top_warnings,
    with_ends,
)
from bewley.engine.transition.levels import COARSE, COMPARISON, SETTLED, PathLevels
from bewley.engine.transition.lumps import where_infinite
from bewley.engine.transition.readout import Extrapolation, Run, Series
from bewley.engine.transition.series import OWN, PathSeries, Reported
from bewley.engine.transition.solver import solve_path
from bewley.numerics.arrays import Array
from bewley.numerics.formulas.derivatives import dual
from bewley.specs.dynamics import MAX_STEPS
from bewley_client.results.tree import Tree, leaves, nest, warning

# Before the name of a series that is taken less its value at rest.
_LESS_REST = "-"
# A check may fail by this multiple of its time error, and this share of the movement of its terms, which is about the
# steps' goal. Where that error is not measured, it may fail by the last share of them.
_CHECK_ERRORS, _CHECK_SHARE, _UNMEASURED_SHARE = 3, 3e-3, 0.1


class PathReport:
    """The result of a path that is `solved`. One with another timing is `shown` in its place, at its own dates."""

    def __init__(self, solved: PathLevels, ends: Ends, shown: PathSeries | None = None) -> None:
        self._solved, self._ends, self._transition = solved, ends, solved.transition
        self._task, self._system = solved.transition.task, solved.transition.system
        self._dates, self._has_errors = solved.solver.timeline.shown, self._system.spec.solver.estimate_error
        stride = 1 if self._task.step_count else math.ceil(len(self._dates) / MAX_STEPS)
        self._times = np.array(self._task.times) if self._task.times else self._dates[:-1:stride]
        # On the task's own steps, the paths are that scheme's.
        self._is_raw = bool((self._task.step_count or shown) and not self._task.times)
        self._shown = shown if shown and self._is_raw else solved.records[0]
        self._runs = [record.whole for record in solved.records[: 3 if self._has_errors else 2]]
        # Extrapolation leaves a share of what it adds that is about the longest step over the length of life.
        lives = [spec.age_grid.length for spec in self._system.agents.values() if spec.age_grid]
        least = float(solved.records[-1].solver.timeline.steps[0]) / max(lives) if lives else 0.0
        self._limit, self._both_ends = Extrapolation(self._runs, least), (ends.before, ends.after)
        self._spans = np.reshape(self._task.averages or [], (-1, 2))
        instruments = self._transition.dynamics.instruments
        self._own = {name: name for name in self._system.reported}
        """The economy's own series, each with its name among the paths."""
        self._own |= {name: f"parameters.{path}" for name, path in instruments.items()}

    def at(self, times: Array) -> Self:
        """The same at other dates."""
        self._is_raw = self._is_raw and np.array_equal(times, self._times)
        self._times = times
        return self

    def tree(self) -> Tree:
        solved, task, ends = self._solved, self._task, self._ends
        before = described(ends.before)
        after = self._final_rest() if ends.reform else before
        tree = with_ends(_without(before, "agents"), _without(after, "agents"))
        series = (
            self._shown.whole.series if self._is_raw else self._with_identities(self._limit.at(self._times))
        )
        of_rates = [OWN + name for name in self._system.moved_by(self._system.names.rates)]
        infinite = {} if self._is_raw else where_infinite(self._runs, self._times, of_rates)
        series |= {name: np.where(where, np.nan, series[name]) for name, where in infinite.items()}
        averages, resting = self._limit.over(self._spans), solved.records[0].resting
        figures = self._sorted(*(each | _deviations(each, resting) for each in (series, averages)))
        tree |= _without(figures, "agents")
        tree["paths"] = {"t": self._times} | tree.get("paths", {})
        tree["deviations"] = {"t": self._times} | tree.get("deviations", {})
        levels = self._transition.shocks.at(self._dates[-1], self._times)
        if levels and isinstance(chosen := tree["paths"].get("parameters", {}), dict):
            tree["paths"]["parameters"] = nest([*levels.items(), *leaves(chosen)])
        errors = self._errors(series) if self._has_errors else {}
        _merge(tree, {name: _without(group, "agents") for name, group in errors.items()})
        for name, own in figures.get("agents", {}).items():
            rest = before["agents"][name]
            agent = with_ends(rest, after["agents"][name]) | own | self._arrays(name, own, rest)
            _merge(agent, {kind: group["agents"][name] for kind, group in errors.items()})
            tree.setdefault("agents", {})[name] = _without(agent, "warnings")
        self._require_possible()
        residuals, warnings = self._checks(tree["warnings"])
        residuals = {"path": self._shown.solver.residual} | residuals
        tree["diagnostics"]["residuals"] = tree["diagnostics"]["residuals"] | residuals
        task = task.model_copy(update={"horizon": solved.plan.horizon})
        spec = filled(ends.before).model_copy(update={"task": task})
        return tree | {"spec": spec, "warnings": tree["warnings"] + warnings + self._warnings()}

    def _require_possible(self) -> None:
        """A condition that a built-in model's equations leave out must hold at every date."""
        shown, rest = self._shown, self._transition.final
        moving = {name: x for name, x in shown.by_date.items() if isinstance(x, np.ndarray) and x.ndim}
        for n in range(len(shown.solver.timeline.steps)) if shown.solver.spot else ():
            self._system.check(rest | {name: x[n] for name, x in moving.items()})

    @property
    def _ends_by_path(self) -> bool:
        return bool(self._solved.time_grid.lasting)

    def _final_rest(self) -> Tree:
        """Where it depends on the path, it has the path's errors too."""
        after, solved = described(self._ends.after, scans=not self._ends_by_path), self._solved
        if not self._ends_by_path:
            return after
        after["warnings"] = [note for note in after["warnings"] if note["code"] != "unit_root"]
        if self._has_errors:
            late, errors = np.array([solved.settled_date]), dict(leaves(after["grid_error"]))
            for found in self._doubts_at(late):
                for name, path in self._system.reported.items():
                    errors |= {path: errors[path] + float(found[OWN + name][0])} if path in errors else {}
            after["grid_error"] = nest(errors.items())
        return after

    def _doubts_at(self, times: Array) -> list[Series]:
        further = [run.at(times) for run in self._further_errors()]
        whole = [{name: x.get(name, 0 * times) for name in self._runs[0].series} for x in further]
        return [self._limit.errors_at(times), self._grid_errors.at(times), *whole]

    def _with_identities(self, series: Series) -> Series:
        """The series, with what follows from the extrapolated ones computed again, so that markets clear."""
        transition, dynamics = self._transition, self._transition.dynamics
        known = {name[1:]: x for name, x in series.items() if name[0] == OWN}
        known |= transition.parameters_at(self._dates[-1], self._times)
        values = dynamics.values(dynamics.anchored(known), is_whole=True)
        return series | {
            OWN + name: np.full(len(self._times), values[name]) for name in self._system.reported
        }

    def _sorted(self, series: Series, averages: Series) -> Tree:
        """The series and their averages, nested as a result has them."""
        reported, flat = (
            {OWN + name: shown for name, shown in self._own.items()},
            list[tuple[str, Array | float]](),
        )
        for group, found in (("paths", series), ("averages", averages)):
            for name, x in found.items():
                x = np.where(np.isfinite(x), x, np.nan)
                home, name = (DEVIATIONS[group], name[1:]) if name[0] == _LESS_REST else (group, name)
                if name in reported:
                    flat.append((f"{home}.{reported[name]}", x))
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
        if name in self._by_age:
            tree["by_age"] = self._paths_by_age(name)
        if self._task.snapshots:
            solver = self._shown.solver
            chosen = np.flatnonzero(solver.timeline.is_shown)[nearest(self._dates[:-1], self._task.snapshots)]
            state_at = self._shown.states(name)
            states = [state_at(n) for n in chosen]
            frames = snapshots(states, rest["grids"])
            if name in self._shown.by_birth and solver.transition.stands_for:
                frames = on_ages(frames, states[0].block.report.grids()[AGE], rest["grids"][AGE])
            tree["snapshots"] = {"t": solver.dates[chosen], **frames}
        return tree

    @cached_property
    def _by_age(self) -> dict[str, ByAge]:
        records = self._solved.records[: len(self._runs)]
        return {
            name: ByAge([record.by_age[name] for record in records], self._times, is_raw=self._is_raw)
            for name in records[0].by_age
        }

    def _paths_by_age(self, name: str) -> Tree:
        found, rest = self._by_age[name], self._transition.before.states[name].by_age
        tree = nest(found.tables.items())
        paths = {
            key: x + np.interp(found.ages, rest[AGE], rest[key]) for key, x in tree["deviations"].items()
        }
        return {"t": self._times, AGE: found.ages, "paths": paths} | tree

    def _gains(self, name: str) -> Tree:
        """By node; and by cohort, if the agent has any."""
        records = [self._shown] if self._is_raw else self._solved.records[:2]
        if name not in self._shown.by_birth:
            gains = [record.welfare[name][0]["gain"] for record in records]
            return {"gain": 2 * gains[0] - gains[-1]}
        tree = {"by_cohort": {"birth": self._births(name), "gain": self._cohort_gains(name)}}
        if "gain" not in self._shown.welfare[name][0]:
            return tree
        own, *ages = (
            each.before.blocks[name].report.grids()[AGE]
            for each in (self._transition, *(record.solver.transition for record in records))
        )
        levels = [AtAges(x, record.welfare[name][0]["gain"]) for x, record in zip(ages, records, strict=True)]
        return {"gain": limit_of(levels).at(own)} | tree

    def _cohort_gains(self, name: str) -> Array:
        runs = [record.by_birth[name] for record in self._solved.records[:2]]
        is_raw = self._task.step_count and not self._task.cohorts
        found = runs[0].series if is_raw else Extrapolation(runs).at(self._births(name))
        return found["gain"] + self._unless_gone(name)

    def _births(self, name: str) -> Array:
        return np.array(self._task.cohorts) if self._task.cohorts else self._shown.by_birth[name].dates[:-1]

    def _unless_gone(self, name: str) -> Array:
        """By date of birth, NaN for the cohorts whose lives were over before the news, and else 0."""
        life = self._transition.after.blocks[name].spec.age_grid
        assert life
        return np.where(self._births(name) > -life.length, 0.0, np.nan)

    def _cohort_errors(self, name: str) -> Array:
        """Those of the gains by cohort, from the steps and the grids together."""
        runs = [record.by_birth[name] for record in self._solved.records]
        limit, births = Extrapolation(runs), self._births(name)
        by_step = np.abs(self._cohort_gains(name) - limit.at(births)["gain"])
        by_step += limit.errors_at(births)["gain"]
        others = [
            [(factor, x.by_birth[name].series) for factor, x in source] for source in self._on_other_grids
        ]
        on_grid = replace(runs[-1], series=errors_of(runs[-1].series, others), holds_errors=True)
        return np.asarray(by_step + on_grid.at(births)["gain"])

    def _errors(self, series: Series) -> dict[str, Tree]:
        """The groups `time_error`, in which paths are keyed by name alone, and `grid_error`."""
        solved, limit, times, spans = self._solved, self._limit, self._times, self._spans
        by_step = limit.errors_at(times, solved.first_dates[::4] if solved.plan.dates else None)
        # Where cohorts overlap, identities hold at the steady states that are shown, and so bring in their error.
        if self._is_raw or self._transition.is_on_calendar:
            ends = limit.at(times)
            by_step = {name: np.abs(x - ends[name]) + by_step[name] for name, x in series.items()}
        for name, x in series.items() if solved.time_grid.miss else ():
            missed = min(solved.time_grid.miss, 1) * np.ptp(self._runs[0].series[name]) / 2
            by_step[name] = np.maximum(by_step[name], missed + 0 * x)
        by_span = limit.errors_over(spans)
        if solved.defect:
            defect = solved.defect.errors(self._own, OWN)
            by_step |= {name: np.maximum(by_step[name], x) for name, x in defect.at(times).items()}
            by_span |= {name: np.maximum(by_span[name], x) for name, x in defect.over(spans).items()}
        for left in self._further_errors():
            by_step |= {name: by_step[name] + x for name, x in left.at(times).items()}
            by_span |= {name: by_span[name] + x for name, x in left.over(spans).items()}
        in_time = self._sorted(by_step, by_span)
        in_cells = self._sorted(self._grid_errors.at(times), self._grid_errors.over(spans))
        for name, own in in_time.get("agents", {}).items():
            welfare = in_cells["agents"][name]["welfare"]
            welfare |= {key: welfare[key] + x for key, x in own.pop("welfare").items()}
            if name in self._shown.by_birth:
                welfare["by_cohort"] = {"gain": self._cohort_errors(name)}
            if name in self._by_age:
                others = [[(k, x.by_age[name]) for k, x in source] for source in self._on_other_grids]
                in_cells["agents"][name]["by_age"] = nest(self._by_age[name].errors(others).items())
            own |= own.pop("paths")
        return {"time_error": in_time.pop("paths", {}) | in_time, "grid_error": in_cells}

    def _further_errors(self) -> list[Run]:
        """Those that are added to the steps' own."""
        return [replace(self._solved.records[0].second_order, holds_errors=True, impulses={})]

    @cached_property
    def _on_other_grids(self) -> list[list[tuple[float, Reported]]]:
        """For each source of error, the path with the longest steps on other grids. See `by_source`."""
        own, grid = self._solved.records[-1], self._solved.time_grid

        def solved(before: SteadyState, after: SteadyState) -> Reported:
            transition = self._transition.between(before, after)
            with self._transition.monitor.roughly(COMPARISON[grid.expense]):
                solver = solve_path(
                    transition, grid.linear, own.solver.timeline, own.solver, None, is_compared=True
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
        limit = Extrapolation(runs)
        # A residual is all error, so beside its own range the gain of shorter steps can look like a jump.
        plain, errors = limit.plainly_at(dates), limit.errors_at(dates)
        gaps = {name: np.minimum(np.abs(x), np.abs(plain[name])) for name, x in limit.at(dates).items()}
        residuals, warnings = {}, []
        moved, rest = self._solved.records[0].by_step, dynamics.steady.values
        for name, formula in names.checks.items():
            residuals[name] = gap = float(np.abs(gaps[name]).max())
            terms = sum(
                abs(slope) * np.abs(moved[each] - rest[each]).max()
                for each, slope in dual(formula, dynamics.first_order)[1].items()
            )
            allowed = _UNMEASURED_SHARE * terms
            if len(runs) == 3:
                allowed = _CHECK_ERRORS * errors[name].max() + _CHECK_SHARE * terms
            ends = [end for end in self._both_ends if name in end.steady.problem.system.names.checks]
            allowed += max(allowed_gap(end, name) for end in ends)
            if not gap <= allowed and not any(f"check '{name}'" in note["message"] for note in known):
                when = dates[np.abs(gaps[name]).argmax()]
                message = (
                    f"The check '{name}' fails by {gap:.3g} at t = {when:.3g}. Errors explain {allowed:.2g}."
                )
                warnings.append(failed_check(message))
        return residuals, warnings

    def _warnings(self) -> Warnings:
        solved = self._solved
        warnings = solved.time_grid.warnings + missed_shocks(self._transition.shocks, self._dates)
        for name, block_path in solved.solver.block_paths.items():
            path = block_path.path
            tops = top_warnings(self._ends.before.specs[name], path.blocks[0], path.fullest)
            tails = tail_warnings([end.steady.states[name] for end in self._both_ends])
            warnings += of_agent(name, tops + solved.records[0].welfare[name][1] + tails)
        name, left = solved.unsettled
        if left > SETTLED:
            message = (
                f"Near the horizon, t = {solved.plan.horizon:g}, {name.lstrip('.')} is still {left:.0%} of its "
                "largest departure away from rest, and the whole path is distorted by ending there. "
                "Lengthen task.horizon."
            )
            warnings.append(warning("horizon_too_short", message))
        if message := self._coarse_steps():
            warnings.append(warning("coarse_steps", message))
        series = self._runs[0].series.items()
        if null := [name for name, x in series if name[0] in (OWN, "d") and not np.isfinite(x).all()]:
            listed = ", ".join(name.removeprefix(OWN).lstrip(".") for name in null[:8])
            message = f"Null at some dates for {listed}: a formula or an agent has no value there."
            warnings.append(warning("undefined_statistic", message))
        return warnings

    def _coarse_steps(self) -> str:
        """Why the steps are too long, if they are."""
        solved, more = self._solved, "Use more, or leave them out."
        if self._transition.is_on_calendar and self._system.is_flat:
            more = "Give a horizon and more task.steps."
        if solved.time_grid.miss:
            return (
                f"No steps that the solver can take follow this economy: they miss {solved.time_grid.miss:.0%} of its "
                "first order. 'aggregate_shocks' has that exactly."
            )
        if solved.spike:
            return f"{solved.spike.lstrip('.')} has a spike that is over within a step. {more}"
        if len(solved.records) == 1:
            return f"The steps are too few for their error to be measured. {more}" if self._has_errors else ""
        name, share = solved.time_error
        if not share > COARSE:
            return ""
        advice = more if self._task.step_count else "That is the most that the solver takes."
        if self._transition.is_on_calendar and not self._task.step_count:
            advice = f"Give a horizon, and more task.steps than these {solved.plan.steps}."
        return f"The steps put {name.lstrip('.')} off by about {share:.0%} of its movement. {advice}"


def _without(tree: Tree, key: str) -> Tree:
    return {name: x for name, x in tree.items() if name != key}


def _deviations(series: Series, resting: dict[str, float]) -> Series:
    return {_LESS_REST + name: x - resting[name] for name, x in series.items() if name in resting}


def _merge(tree: Tree, groups: Tree) -> None:
    for name, group in groups.items():
        tree[name] = tree.get(name, {}) | group
