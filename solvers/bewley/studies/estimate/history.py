"""What the data say of every name at the estimates: smoothed series, each shock's part in them, and forecasts."""

from collections.abc import Mapping

import numpy as np

from bewley.blocks.report import Warnings
from bewley.errors import SolveError
from bewley.numerics.arrays import Array
from bewley.numerics.linalg.kalman_smoother import smoothed
from bewley.specs.moving import NO_SLOPE
from bewley.studies.estimate.likelihood import Likelihood
from bewley_client.results.tree import Tree, nest, warning

# `history` has at most so many numbers (32 MB), or else only those of the data's own series.
_MOST_NUMBERS = 4_000_000


def histories(likelihood: Likelihood, values: Mapping[str, float]) -> tuple[Tree, Warnings]:
    """The data's series are as the likelihood has them, points or means. All other names are read at each date."""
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

    def by_name(rows: Array) -> Tree:
        return nest(zip(names, rows.copy(), strict=True))

    past, ahead = np.split(found.parts, [len(data)], axis=2)
    tree = {
        "smoothed": by_name(past.sum(axis=0)),
        "history": dict(zip(task.shocks, map(by_name, past), strict=True)),
    }
    if task.forecast:
        tree["forecast"] = {"mean": by_name(ahead.sum(axis=0)), "deviation": by_name(found.deviations)}
    return tree, [warning("undefined_statistic", note) for note in notes]
