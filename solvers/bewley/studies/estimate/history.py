"""What the data say of every name at the estimates: smoothed series, each shock's part in them, and forecasts."""

from collections.abc import Mapping

import numpy as np

from bewley.blocks.report import Warnings
from bewley.errors import SolveError
from bewley.numerics.arrays import Array
from bewley.numerics.linalg.kalman_smoother import Smoothed, smoothed
from bewley.specs.data import Estimate
from bewley.specs.moving import NO_SLOPE
from bewley.studies.estimate.likelihood import Likelihood
from bewley_client.results.tree import Tree, nest, warning

# `history` has at most so many numbers (32 MB), or else only those of the data's own series.
_MOST_NUMBERS = 4_000_000
# An impulse below this share of what flows in a period is rounding.
_ROUNDING = 1e-6


def histories(likelihood: Likelihood, values: Mapping[str, float]) -> tuple[Tree, Warnings]:
    """Names are read at each date. `period_means` has the same groups for the series that are observed as means."""
    model, data, task = likelihood.model, likelihood.data, likelihood.model.task
    names, notes = list(dict.fromkeys([*task.data.series, *model.rest.problem.system.reported])), []
    if len(names) * len(task.shocks) * len(data) > _MOST_NUMBERS:
        names = list(task.data.series)
        notes.append(f"With so many rows and shocks, all names would take over {_MOST_NUMBERS:,} numbers.")
    structure, reversions, volatilities, noise = likelihood.parts(values)
    try:
        motion = model.whole_motion(structure, reversions, names)
    except SolveError as error:
        model.rest.problem.monitor.tolerate(error)
        names, motion = list(task.data.series), model.motion(structure, reversions)
        notes.append(f"For the other names, {error}")
    notes = [f"Only the data's own series are smoothed and forecast. {note}" for note in notes]
    motion = motion.scaled(volatilities)
    found = smoothed(motion, task.data.period, task.data.are_means(), noise, data, task.forecast)
    if undefined := [
        name for name, row in zip(names, motion.reads, strict=True) if not np.isfinite(row).all()
    ]:
        notes.append(f"Null for the smoothed {', '.join(undefined)}: {NO_SLOPE}")
    if lasting := [name for name, effects in zip(names, motion.lasting, strict=True) if effects.any()]:
        notes.append(
            f"The data cannot tell the level of {', '.join(lasting)}, which shocks move for ever. Smoothed values and "
            "forecasts count only the lasting effects of shocks since one period before the first row."
        )

    count = len(task.data.series)
    means = {name: row for row, name in enumerate(task.data.series) if task.data.observed.get(name) == "mean"}
    # The rate of change of what jumps has no value at a date, so its mean stands in.
    impulses = np.abs(motion.impulses + np.zeros((len(names), 1))).max(axis=1)
    has_impulse = impulses > _ROUNDING * task.data.period * np.abs(found.parts).max(axis=(0, 2))[: len(names)]
    points = {
        name: row if name in means and has_impulse[row] else count + row for row, name in enumerate(names)
    }
    tree = _groups(found, points, task)
    if means:
        tree["period_means"] = _groups(found, means, task)
    return tree, [warning("undefined_statistic", note) for note in notes]


def _groups(found: Smoothed, rows: dict[str, int], task: Estimate) -> Tree:
    def by_name(values: Array) -> Tree:
        return nest((name, values[row].copy()) for name, row in rows.items())

    past, ahead = np.split(found.parts, [found.parts.shape[2] - task.forecast], axis=2)
    tree = {
        "smoothed": by_name(past.sum(axis=0)),
        "history": dict(zip(task.shocks, map(by_name, past), strict=True)),
    }
    if task.forecast:
        tree["forecast"] = {"mean": by_name(ahead.sum(axis=0)), "deviation": by_name(found.deviations)}
    return tree
