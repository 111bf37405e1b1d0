"""The estimate task: the first-order model fitted to time series, and what it then says of history and the future.

| module                  | holds                                                             |
|-------------------------|-------------------------------------------------------------------|
| `unknowns`, `priors`    | What is estimated, and what is believed of it before the data     |
| `structural_model`      | The economy's motion, as a function of the unknowns               |
| `likelihood`, `density` | The data's density, and the posterior's                           |
| `peaks`, `precision`    | The maximum or the mode, and its standard errors                  |
| `posterior`, `draws`    | The study that runs the chains, and what a result says of them    |
| `history`               | Smoothed series, each shock's part in them, and forecasts         |
"""

import math
from collections.abc import Mapping

import numpy as np

from bewley.blocks.report import Warnings
from bewley.engine.dynamics.ends import Ends
from bewley.engine.linear.aggregate_shocks import baseline
from bewley.engine.linear.determinacy import refusal_confirmed
from bewley.engine.linear.result import errors_of
from bewley.engine.steady_state.residuals import SteadyState
from bewley.numerics.arrays import Array
from bewley.numerics.linalg.kalman_filter import Filtered
from bewley.numerics.roots.maximum_likelihood import LocalMaximum, maximise_likelihood, rough_slope
from bewley.runtime.progress import Monitor
from bewley.specs import Request
from bewley.specs.data import Estimate
from bewley.specs.paths import replaced
from bewley.studies.estimate.history import histories
from bewley.studies.estimate.likelihood import Likelihood
from bewley.studies.estimate.peaks import ROUGH, SAME_HEIGHT, highest_peaks, rivals
from bewley.studies.estimate.precision import Precision
from bewley.studies.estimate.structural_model import StructuralModel
from bewley.studies.estimate.unknowns import Unknowns
from bewley.studies.study import run_study
from bewley.system.system import System
from bewley_client.results.tree import Tree, leaves, nest, warning

# A series of so many values is judged a poor fit if its mean is so many deviations from zero, or if its surprises are
# off by this factor: one in percent is off by 100.
_LEAST_VALUES, _FAR_FROM_ZERO, _OUT_OF_SCALE = 10, 3, 10


class _Estimation:
    """The economy at rest, on the grids that suit some values of its unknowns, and the likelihood there."""

    def __init__(self, system: System, task: Estimate, monitor: Monitor) -> None:
        self._system, self.task, self._monitor, self.unknowns = system, task, monitor, Unknowns(task)
        self._baselines = {tuple[float, ...](): baseline(system, monitor)}
        self._kept: Likelihood | None = None
        structural = {path: system.parameters[system.symbol(path)] for path in task.structural}
        self.given = self.unknowns.box.point(task.own_values | structural)
        """The spec's own values."""

    def baseline(self, values: Mapping[str, float]) -> tuple[Ends, Tree]:
        """With no `values`, at the spec's own."""
        own = {path: x for path, x in values.items() if path in self.task.structural}
        if (key := tuple(own.values())) not in self._baselines:
            system = self._system.recompiled(_with(self._system.spec, own))
            for path in own:  # an agent's own field becomes a parameter only once it is asked for
                system.symbol(path)
            self._baselines[key] = baseline(system, self._monitor)
        return self._baselines[key]

    def likelihood_on(self, rest: SteadyState) -> Likelihood:
        return Likelihood(StructuralModel(rest, self.task, self.unknowns))

    def likelihood(self, values: Mapping[str, float]) -> Likelihood:
        return self.likelihood_on(self.baseline(values)[0].before.steady)

    def untouched(self, values: Mapping[str, float]) -> Likelihood:
        """A new `likelihood`, since the determinacy test may sharpen agents' fits; or the same, if it is taken once.

        The work of making it is not counted, as it depends on how many processes share the study.
        """
        counts = dict(self._monitor.iterations)
        found = self._kept or self.likelihood(values)
        if not self.task.structural and found.model.is_quick(()):
            self._kept = found
        self._monitor.iterations.clear()
        self._monitor.iterations.update(counts)
        return found

    def posterior(self) -> tuple[list[LocalMaximum], bool, Tree, Warnings]:
        """Its peaks, the highest first; whether the likelihood is noisy; and what is reported of its draws."""
        from bewley.studies.estimate.posterior import Posterior, peak_of  # its libraries are slow to load

        task, priors = self.task, self.unknowns.priors
        state = run_study(
            Posterior(task, self.unknowns, self.given, self.untouched, self._monitor), self._monitor
        )
        peaks = [peak_of(each) for each in state["peaks"]]
        if not (priors and task.draws):
            return peaks, state["is_noisy"], {}, []
        from bewley.studies.estimate.draws import described_draws

        return peaks, state["is_noisy"], *described_draws(state, priors, task.thinning)


def estimate(system: System, monitor: Monitor) -> Tree:
    spec, task = system.spec, system.spec.task
    assert isinstance(task, Estimate)
    first, last = (0.01, 0.97) if task.draws else (0.1, 0.7)
    with monitor.part(0.0, first):
        estimation = _Estimation(system, task, monitor)
    box, given, sampled, notes = estimation.unknowns.box, estimation.given, Tree(), Warnings()
    with monitor.part(first, last), np.errstate(invalid="ignore", over="ignore"):
        ends = estimation.baseline({})[0]
        tests = ends.tests(lambda rest, _: estimation.likelihood_on(rest).filtered(box.values(given)))
        with refusal_confirmed(tests):
            if task.priors:
                (best, *others), is_noisy, sampled, notes = estimation.posterior()
                likelihood = estimation.untouched({})
            else:
                likelihood = estimation.likelihood({})
                (best, *others), is_noisy = highest_peaks(likelihood, given), likelihood.model.is_noisy
    with monitor.part(last, (1 + last) / 2), np.errstate(invalid="ignore", over="ignore"):
        if task.structural and is_noisy:  # the grids were chosen for the first values
            likelihood = (estimation.untouched if task.priors else estimation.likelihood)(
                box.values(best.point)
            )
            best = maximise_likelihood(likelihood.terms, best.point, ROUGH, [])
        precision, values = Precision(likelihood, best), box.values(best.point)
        (ends, tree), fitted = estimation.baseline(values), likelihood.filtered(values)
        if any(note["code"] == "flat_likelihood" for note in precision.warnings):
            others = [
                each for each in others if best.height - each.height > SAME_HEIGHT
            ]  # not those on its ridge
        notes += precision.warnings + rivals(likelihood, best, others)
        notes += _misfits(task, likelihood.data, fitted)
        notes += likelihood.model.warnings()
        history, doubts = histories(likelihood, values)
    tree["spec"] = _with(tree["spec"], {path: x for path, x in values.items() if path in task.own_values})
    tree |= {"log_likelihood": float(fitted.terms.sum()), "fit": _fit(task, likelihood.data, fitted)}
    if values:
        tree |= {"estimated": nest(values.items()), "standard_errors": nest(precision.errors.items())}
    tree |= sampled | history
    if spec.solver.estimate_error:
        with monitor.part((1 + last) / 2, 1.0), np.errstate(invalid="ignore"):
            tree["grid_error"] |= _grid_errors(ends, estimation, precision, history)
    if task.forecast:
        dates = task.data.period * (len(likelihood.data) + np.arange(task.forecast))
        tree["forecast"] = {"t": dates} | tree["forecast"]
    return tree | {"warnings": tree["warnings"] + notes + doubts}


def _with(spec: Request, values: dict[str, float]) -> Request:
    for path, value in values.items():
        spec = replaced(spec, path, value)
    return spec


def _grid_errors(ends: Ends, estimation: _Estimation, precision: Precision, history: Tree) -> Tree:
    """How far the figures move on other grids, where the estimates are taken to lie one Newton step away.

    The posterior is taken to move with its mode, and the marginal likelihood with the likelihood there.
    """
    peak, task = precision.peak, estimation.task

    def named(height: float, slope: Array) -> Tree:
        shifts = nest(zip(task.estimated, precision.shift(slope).tolist(), strict=True))
        found = {"log_likelihood": height, "estimated": shifts}
        return found | (
            {"log_marginal_likelihood": height, "posterior": {"mean": shifts}} if task.draws else {}
        )

    def figures(likelihood: Likelihood) -> Tree:
        height = float(likelihood.terms(peak.point[None]).sum())
        # What a difference from one side gets wrong is the same on every grid.
        return named(height, rough_slope(likelihood.terms, peak.point, peak.spans, height, 0.0))

    def on_another_grid(rest: SteadyState, _: SteadyState) -> Tree:
        likelihood = estimation.likelihood_on(rest)
        found = figures(likelihood)
        if math.isfinite(found["log_likelihood"]):
            return found | histories(likelihood, likelihood.box.values(peak.point))[0]
        return found | nest((path, x * math.nan) for path, x in leaves(history))

    sources = list(ends.on_other_grids(on_another_grid))
    own = figures(precision.likelihood) if sources else named(0.0, 0 * peak.point)
    return errors_of(own | history, sources)


def _fit(task: Estimate, data: Array, fitted: Filtered) -> Tree:
    groups = {"data": data, "forecast": fitted.forecasts, "deviation": fitted.deviations}
    return {"t": task.data.period * np.arange(len(data))} | {
        group: dict(zip(task.data.series, columns.T, strict=True)) for group, columns in groups.items()
    }


def _misfits(task: Estimate, data: Array, fitted: Filtered) -> Warnings:
    warnings, standardised = [], (data - fitted.forecasts) / fitted.deviations
    for name, values, surprises in zip(task.data.series, data.T, standardised.T, strict=True):
        if np.isfinite(values).sum() < _LEAST_VALUES:
            continue
        size = math.sqrt(np.nanmean(surprises**2))
        if abs(mean := np.nanmean(values)) > _FAR_FROM_ZERO * np.nanstd(values):
            message = (
                f"The series {name} stays near {mean:.4g}. It should be a deviation: see data.transform."
            )
            warnings.append(warning("poor_fit", message))
        elif not 1 / _OUT_OF_SCALE < size < _OUT_OF_SCALE:
            message = (
                f"The surprises in {name} are {size:.2g} times as large as the model expects. Is it in the model's "
                "units, and not in percent?"
            )
            warnings.append(warning("poor_fit", message))
    return warnings
