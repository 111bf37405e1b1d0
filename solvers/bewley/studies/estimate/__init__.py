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
from bewley.runtime.progress import Monitor
from bewley.specs import Request
from bewley.specs.data import Estimate
from bewley.specs.paths import replaced
from bewley.studies.estimate.likelihood import Likelihood
from bewley.studies.estimate.precision import Precision
from bewley.studies.estimate.structural_model import Baseline, StructuralModel
from bewley.system.system import System
from bewley_client.results.tree import Tree, nest, warning

# Of a standard error: the span of a finite difference, where the likelihood is smooth and where it has noise.
_FINE, _ROUGH = 0.05, 0.25
# Another peak is named if its log likelihood is within this of the highest.
_RIVAL = 2.0
# Peaks are one if their log likelihoods are within the first, or if they are within so many spans in every unknown.
_SAME_HEIGHT, _SAME_PLACE = 0.02, 20
# Latin hypercubes are drawn while most of the box has no likelihood. The search starts from the best of their points.
_MOST_HYPERCUBES, _MOST_CLIMBS = 8, 6
# A series of so many values is judged a poor fit if its mean is so many deviations from zero, or if its surprises are
# off by this factor: one in percent is off by 100.
_LEAST_VALUES, _FAR_FROM_ZERO, _OUT_OF_SCALE = 10, 3, 10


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


def _starts(likelihood: Likelihood, given: Array) -> tuple[Array, Array]:
    """The `given` point and seeded others (point, unknown), with their log likelihoods. Raises if none has any."""
    size, random = len(given), np.random.default_rng(0)
    points, heights = given[None], likelihood.terms(given[None]).sum(axis=1)
    obstacle, count = likelihood.obstacle, (3 if likelihood.structural else 1) * size + 3
    for _ in range(_MOST_HYPERCUBES if size else 0):
        more = (random.random((count, size)).argsort(axis=0) + 0.5) / count
        points, heights = np.vstack([points, more]), np.r_[heights, likelihood.terms(more).sum(axis=1)]
        if np.isfinite(heights).sum() > count / 2:
            break
    if np.isfinite(heights).any():
        return points, heights
    assert obstacle is not None
    where = (
        "At every value that was tried for the unknowns, there is no likelihood. At the first, "
        if size
        else ""
    )
    kind = NoUniquePathError if isinstance(obstacle, NoUniquePathError) else SolveError
    raise kind(obstacle.code, where + obstacle.detail, obstacle.errors)


def _peaks(likelihood: Likelihood, given: Array) -> list[LocalMaximum]:
    """The peaks that are reached from the spec's values and from the best of other points, the highest first."""
    points, heights = _starts(likelihood, given)
    if not len(given):
        return [LocalMaximum(given, float(heights[0]), given)]
    share, peaks = _ROUGH if likelihood.model.is_noisy else _FINE, list[LocalMaximum]()
    # The search ends once it has come to known peaks often enough. Shocks alone seldom give several.
    repeats = 3 if likelihood.structural else 1
    for index in dict.fromkeys([0, *np.argsort(-heights)[:_MOST_CLIMBS]]):
        if repeats and math.isfinite(heights[index]):
            peak = maximise_likelihood(likelihood.terms, points[index], share, peaks)
            if any(abs(peak.height - other.height) < _SAME_HEIGHT for other in peaks):
                repeats -= 1
            else:
                peaks.append(peak)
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
        if (
            best.height - other.height < _RIVAL
            and (np.abs(other.point - best.point) > _SAME_PLACE * best.spans).any()
        ):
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
        if np.isfinite(values).sum() < _LEAST_VALUES:
            continue
        size = math.sqrt(np.nanmean(surprises**2))
        if abs(mean := np.nanmean(values)) > _FAR_FROM_ZERO * np.nanstd(values):
            message = f"The series {name} stays near {mean:.4g}. It should be a deviation from rest: subtract its mean."
            warnings.append(warning("poor_fit", message))
        elif not 1 / _OUT_OF_SCALE < size < _OUT_OF_SCALE:
            message = (
                f"The surprises in {name} are {size:.2g} times as large as the model expects. Is it in the model's "
                "units, and not in percent?"
            )
            warnings.append(warning("poor_fit", message))
    return warnings
