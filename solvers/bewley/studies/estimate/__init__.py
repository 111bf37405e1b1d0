"""The estimate task: the values at which the first-order model makes the data most likely, and their errors."""

import math

import numpy as np

from bewley.blocks.report import Warnings
from bewley.engine.linear.determinacy import refusal_confirmed
from bewley.engine.linear.verdicts import NoUniquePathError
from bewley.errors import SolveError
from bewley.numerics.arrays import Array
from bewley.numerics.linalg.kalman_filter import Filtered
from bewley.numerics.roots.maximum_likelihood import LocalMaximum, maximise_likelihood, rough_slope
from bewley.result import Tree, nest, warning
from bewley.runtime.progress import Monitor
from bewley.specs import Request
from bewley.specs.data import Estimate
from bewley.specs.paths import replaced
from bewley.studies.estimate.economies import Baseline, StructuralModel
from bewley.studies.estimate.likelihood import Likelihood
from bewley.studies.estimate.precision import Precision
from bewley.system.system import System

# Of a standard error: the span of a finite difference, where the likelihood is smooth and where it has noise.
_FINE, _ROUGH = 0.05, 0.25
# Another peak is named if its log likelihood is within this of the highest.
_RIVAL = 2.0


def estimate(system: System, monitor: Monitor) -> Tree:
    spec, task = system.spec, system.spec.task
    assert isinstance(task, Estimate)
    with monitor.part(0.0, 0.1):
        baseline = Baseline(system, monitor)
    likelihood = Likelihood(baseline.model, task, monitor)

    def baseline_at(peak: LocalMaximum) -> Baseline:
        found = likelihood.box.values(peak.point)
        return Baseline(
            system.recompiled(_with(spec, {path: found[path] for path in task.structural})), monitor
        )

    with monitor.part(0.1, 0.7), np.errstate(invalid="ignore", over="ignore"):
        given = likelihood.box.point(task.own_values | baseline.values)
        with refusal_confirmed(
            baseline.tests(lambda model: Likelihood(model, task, monitor).filtered(given))
        ):
            best, *others = _peaks(likelihood, given)
        if task.structural:
            # The grids were chosen for the first values.
            baseline = baseline_at(best)
            if likelihood.model.is_noisy:
                likelihood = Likelihood(baseline.model, task, monitor)
                baseline = baseline_at(best := maximise_likelihood(likelihood.terms, best.point, _ROUGH, []))
    with monitor.part(0.7, 0.85), np.errstate(invalid="ignore"):
        precision = Precision(likelihood, best)
    fitted, values = likelihood.filtered(best.point), likelihood.box.values(best.point)
    tree: Tree = baseline.tree | {
        "spec": _with(
            baseline.tree["spec"], {path: x for path, x in values.items() if path in task.own_values}
        ),
        "log_likelihood": float(fitted.terms.sum()),
        "fit": _fit(task, likelihood.data, fitted),
    }
    if values:
        tree |= {"estimated": nest(values.items()), "standard_errors": nest(precision.errors.items())}
    if spec.solver.estimate_error:
        with monitor.part(0.85, 1.0), np.errstate(invalid="ignore"):
            tree["grid_error"] = tree["grid_error"] | _grid_errors(baseline, task, precision, monitor)
    notes = precision.warnings + _rivals(likelihood, best, others) + _misfits(task, likelihood.data, fitted)
    return tree | {"warnings": tree["warnings"] + notes + likelihood.model.warnings()}


def _with(spec: Request, values: dict[str, float]) -> Request:
    for path, value in values.items():
        spec = replaced(spec, path, value)
    return spec


def _peaks(likelihood: Likelihood, given: Array) -> list[LocalMaximum]:
    """The peaks that are reached from the spec's values and from the best of other points, the highest first."""
    size, terms, is_structural = len(given), likelihood.terms, bool(likelihood.structural)
    # Latin hypercubes, of which more are tried while most of the box has no likelihood.
    random = np.random.default_rng(0)
    points = given[None]
    heights = terms(given[None]).sum(axis=1)
    first_obstacle, count = likelihood.obstacle, (3 if is_structural else 1) * size + 3
    for _ in range(8 * bool(size)):
        more = (random.random((count, size)).argsort(axis=0) + 0.5) / count
        points, heights = np.vstack([points, more]), np.r_[heights, terms(more).sum(axis=1)]
        if np.isfinite(heights).sum() > count / 2:
            break
    if not np.isfinite(heights).any():
        assert first_obstacle is not None
        where = (
            "At every value that was tried for the unknowns, there is no likelihood. At the first, "
            * bool(size)
        )
        kind = NoUniquePathError if isinstance(first_obstacle, NoUniquePathError) else SolveError
        raise kind(first_obstacle.code, where + first_obstacle.detail, first_obstacle.errors)
    if not size:
        return [LocalMaximum(given, float(heights[0]), given)]
    share, peaks, repeats = _ROUGH if likelihood.model.is_noisy else _FINE, list[LocalMaximum](), 0
    # The search ends once it has come to known peaks often enough. Shocks alone seldom give several.
    for index in dict.fromkeys([0, *np.argsort(-heights)[:6]]):
        if math.isfinite(heights[index]) and repeats < (3 if is_structural else 1):
            peak = maximise_likelihood(terms, points[index], share, peaks)
            is_known = any(abs(peak.height - other.height) < 0.02 for other in peaks)
            repeats, peaks = repeats + is_known, peaks + [peak] * (not is_known)
    return sorted(peaks, key=lambda peak: -peak.height)


def _grid_errors(baseline: Baseline, task: Estimate, precision: Precision, monitor: Monitor) -> Tree:
    """How far the estimates move on other grids, where they are taken to lie one Newton step away."""
    peak = precision.peak

    def figures(model: StructuralModel) -> Array:
        terms = Likelihood(model, task, monitor).terms
        height = float(terms(peak.point[None]).sum())
        # What a difference from one side gets wrong is the same on every grid.
        return np.append(height, precision.shift(rough_slope(terms, peak.point, peak.spans, height, 0.0)))

    sources = list(baseline.on_other_grids(figures))
    own = figures(precision.likelihood.model) if sources else np.r_[0, precision.shift(0 * peak.point)]
    gaps = [
        np.max([abs(factor * (x - own)) for factor, x in each] or [own * math.nan], axis=0)
        for each in sources
    ]
    height, *shifts = sum(gaps, 0 * own).tolist()
    return {"log_likelihood": height} | nest(
        zip((f"estimated.{path}" for path in task.unknowns), shifts, strict=True)
    )


def _fit(task: Estimate, data: Array, fitted: Filtered) -> Tree:
    groups = {"data": data, "forecast": fitted.forecasts, "deviation": fitted.deviations}
    return {"t": task.data.period * np.arange(len(data))} | {
        group: dict(zip(task.data.series, columns.T, strict=True)) for group, columns in groups.items()
    }


def _rivals(likelihood: Likelihood, best: LocalMaximum, others: list[LocalMaximum]) -> Warnings:
    for other in others:
        if best.height - other.height < _RIVAL and (np.abs(other.point - best.point) > 20 * best.spans).any():
            place = ", ".join(f"{path} = {x:.4g}" for path, x in likelihood.box.values(other.point).items())
            message = (
                f"The likelihood has another peak, only {best.height - other.height:.2g} lower in logs, at {place}. "
                "The standard errors do not count it."
            )
            return [warning("several_maxima", message)]
    return []


def _misfits(task: Estimate, data: Array, fitted: Filtered) -> Warnings:
    warnings = []
    for name, values, surprises in zip(
        task.data.series, data.T, ((data - fitted.forecasts) / fitted.deviations).T, strict=True
    ):
        if np.isfinite(values).sum() < 10:
            continue
        size = math.sqrt(np.nanmean(surprises**2))
        if abs(mean := np.nanmean(values)) > 3 * np.nanstd(values):
            message = f"The series {name} stays near {mean:.4g}. It should be a deviation from rest: subtract its mean."
            warnings.append(warning("poor_fit", message))
        elif not 0.1 < size < 10:
            message = (
                f"The surprises in {name} are {size:.2g} times as large as the model expects. Is it in the model's "
                "units, and not in percent?"
            )
            warnings.append(warning("poor_fit", message))
    return warnings
