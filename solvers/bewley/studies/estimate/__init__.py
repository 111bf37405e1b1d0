"""The estimate task: the values at which the first-order model makes the data most likely, and their errors."""

import math

import numpy as np

from bewley.blocks.report import Warnings
from bewley.engine.dynamics.ends import Ends
from bewley.engine.linear.aggregate_shocks import baseline
from bewley.engine.linear.determinacy import refusal_confirmed
from bewley.engine.linear.result import errors_of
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
from bewley.studies.estimate.structural_model import StructuralModel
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
        ends, tree = baseline(system, monitor)
        likelihood = Likelihood(StructuralModel(ends.before.steady, task))
    structural = {path: system.parameters[system.symbol(path)] for path in task.structural}

    def baseline_at(peak: LocalMaximum) -> tuple[Ends, Tree]:
        found = likelihood.box.values(peak.point)
        return baseline(system.recompiled(_with(spec, {path: found[path] for path in structural})), monitor)

    with monitor.part(0.1, 0.7), np.errstate(invalid="ignore", over="ignore"):
        given = likelihood.box.point(task.own_values | structural)
        tests = ends.tests(lambda rest, _: Likelihood(StructuralModel(rest, task)).filtered(given))
        with refusal_confirmed(tests):
            best, *others = _peaks(likelihood, given)
        if structural:
            # The grids were chosen for the first values.
            ends, tree = baseline_at(best)
            if likelihood.model.is_noisy:
                likelihood = Likelihood(StructuralModel(ends.before.steady, task))
                best = maximise_likelihood(likelihood.terms, best.point, _ROUGH, [])
                ends, tree = baseline_at(best)
    with monitor.part(0.7, 0.85), np.errstate(invalid="ignore"):
        precision = Precision(likelihood, best)
    fitted, values = likelihood.filtered(best.point), likelihood.box.values(best.point)
    tree["spec"] = _with(tree["spec"], {path: x for path, x in values.items() if path in task.own_values})
    tree |= {"log_likelihood": float(fitted.terms.sum()), "fit": _fit(task, likelihood.data, fitted)}
    if values:
        tree |= {"estimated": nest(values.items()), "standard_errors": nest(precision.errors.items())}
    if spec.solver.estimate_error:
        with monitor.part(0.85, 1.0), np.errstate(invalid="ignore"):
            tree["grid_error"] |= _grid_errors(ends, task, precision)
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
    where = "At every value that was tried for the unknowns, there is no likelihood. At the first, "
    kind = NoUniquePathError if isinstance(obstacle, NoUniquePathError) else SolveError
    raise kind(obstacle.code, where + obstacle.detail if size else obstacle.detail, obstacle.errors)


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


def _grid_errors(ends: Ends, task: Estimate, precision: Precision) -> Tree:
    """How far the estimates move on other grids, where they are taken to lie one Newton step away."""
    peak = precision.peak

    def named(height: float, slope: Array) -> Tree:
        shifts = zip(task.unknowns, precision.shift(slope).tolist(), strict=True)
        return {"log_likelihood": height} | nest((f"estimated.{path}", shift) for path, shift in shifts)

    def figures(model: StructuralModel) -> Tree:
        terms = Likelihood(model).terms
        height = float(terms(peak.point[None]).sum())
        # What a difference from one side gets wrong is the same on every grid.
        return named(height, rough_slope(terms, peak.point, peak.spans, height, 0.0))

    sources = list(ends.on_other_grids(lambda rest, _: figures(StructuralModel(rest, task))))
    own = figures(precision.likelihood.model) if sources else named(0.0, 0 * peak.point)
    return errors_of(own, sources)


def _fit(task: Estimate, data: Array, fitted: Filtered) -> Tree:
    groups = {"data": data, "forecast": fitted.forecasts, "deviation": fitted.deviations}
    return {"t": task.data.period * np.arange(len(data))} | {
        group: dict(zip(task.data.series, columns.T, strict=True)) for group, columns in groups.items()
    }


def _rivals(likelihood: Likelihood, best: LocalMaximum, others: list[LocalMaximum]) -> Warnings:
    for other in others:
        is_elsewhere = (np.abs(other.point - best.point) > _SAME_PLACE * best.spans).any()
        if is_elsewhere and best.height - other.height < _RIVAL:
            place = ", ".join(f"{path} = {x:.4g}" for path, x in likelihood.box.values(other.point).items())
            message = (
                f"The likelihood has another peak, only {best.height - other.height:.2g} lower in logs, at {place}. "
                "The standard errors do not count it."
            )
            return [warning("several_maxima", message)]
    return []


def _misfits(task: Estimate, data: Array, fitted: Filtered) -> Warnings:
    warnings, standardised = [], (data - fitted.forecasts) / fitted.deviations
    for name, values, surprises in zip(task.data.series, data.T, standardised.T, strict=True):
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
