"""The numbers that an estimate looks for: the box in which it searches, and their priors if they have any."""

from typing import TYPE_CHECKING

import numpy as np

from bewley.numerics.arrays import Array
from bewley.numerics.roots.box import UnitBox
from bewley.specs.data import Estimate

if TYPE_CHECKING:
    from bewley.studies.estimate.priors import Priors


class Unknowns:
    """The `likely` range of each is the one that is given, or all but the tails of its prior."""

    def __init__(self, task: Estimate) -> None:
        self.priors: Priors | None = None
        self.likely = ranges = task.unknowns
        if task.priors:
            from bewley.studies.estimate import priors  # scipy.stats is slow to load

            self.priors = priors.Priors(task.priors, task.own_values)
            self.likely, ranges = self.priors.likely_ranges(), self.priors.wide_ranges()
        self.box = UnitBox(ranges, lambda low, _: low >= 0)

    def hypercube(self, count: int, random: np.random.Generator) -> Array:
        """So many points of the box (point, unknown), which are a Latin hypercube of the ranges or of the priors."""
        shares = (random.random((count, len(self.box.paths))).argsort(axis=0) + 0.5) / count
        if not self.priors:
            return shares
        values = self.priors.quantiles(shares)
        return np.array([self.box.point(dict(zip(self.box.paths, row, strict=True))) for row in values])
