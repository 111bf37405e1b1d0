"""The likelihood of the task's data, as a function of its unknowns."""

import math
from collections.abc import Mapping
from functools import lru_cache

import numpy as np

from bewley.errors import SolveError
from bewley.numerics.arrays import Array
from bewley.numerics.linalg.kalman_filter import Filtered, filtered, sampled
from bewley.numerics.linalg.linear_system import LinearSystem
from bewley.numerics.overflow import out_of_range
from bewley.studies.estimate.structural_model import StructuralModel

Values = Mapping[str, float]


class Likelihood:
    """The Gaussian likelihood, by the Kalman filter. A point has each unknown's place in the box, from 0 to 1."""

    def __init__(self, model: StructuralModel) -> None:
        self.model, self._monitor = model, model.rest.problem.monitor
        self._task = task = model.task
        self.box, self.priors = model.unknowns.box, model.unknowns.priors
        self._given, self.structural = task.own_values, task.structural
        self.data, self._is_mean = task.data.table(), task.data.are_means()
        # A step in a volatility or a noise leaves the motion as it is, so those of a central difference stay at hand.
        self._motion = lru_cache(2 * len(self.box.paths) + 2)(self._checked_motion)
        self.obstacle: SolveError | None = None
        """Why the latest point without a likelihood has none."""

    def _checked_motion(self, structure: tuple[float, ...], reversions: tuple[float, ...]) -> LinearSystem:
        motion = self.model.motion(structure, reversions)
        if not (is_defined := np.isfinite(motion.reads).all(axis=1)).all():
            raise self._blame(int(is_defined.argmin()), "has no first-order response.")
        if motion.constants and (is_lasting := motion.lasting.any(axis=1)).any():
            message = (
                "has a unit root, so it has no ergodic distribution to start from. Give its changes instead: "
                "define its d(), and observe that as a 'mean'."
            )
            raise self._blame(int(is_lasting.argmax()), message)
        return motion.passing

    def _blame(self, series: int, message: str) -> SolveError:
        return SolveError.at(("task", "data", "series", list(self._task.data.series)[series]), message)

    def parts(self, unknowns: Values) -> tuple[tuple[float, ...], tuple[float, ...], Array, Array]:
        """The structural unknowns, the shocks' reversions and volatilities, and the series' noise."""
        values, shocks = {**self._given, **unknowns}, self._task.shocks
        return (
            tuple(values[path] for path in self.structural),
            tuple(values[f"task.shocks.{name}.reversion"] for name in shocks),
            np.array([values[f"task.shocks.{name}.volatility"] for name in shocks]),
            np.array([values[f"task.data.noise.{name}"] for name in self._task.data.series]),
        )

    def filtered(self, values: Values) -> Filtered:
        """Raises SolveError where there is no likelihood."""
        structure, reversions, volatilities, noise = self.parts(values)
        try:
            motion = self._motion(structure, reversions).scaled(volatilities)
            found = filtered(sampled(motion, self._task.data.period, self._is_mean), noise, self.data)
        except (ArithmeticError, ValueError) as error:  # SciPy's refusal of an infinite entry is a ValueError
            raise out_of_range() from error
        if found.tied >= 0:
            cause = (
                "the other series fix it exactly" if found.deviations[0, found.tied] else "no shock moves it"
            )
            raise self._blame(found.tied, f"in the model, {cause}. Give it 'noise', or drop it.")
        return found

    def by_date(self, values: Values) -> Array:
        """The log density of each row of data given the earlier ones; -inf where there is none."""
        self._monitor.step("likelihood")
        try:
            terms = self.filtered(values).terms
        except SolveError as error:
            self._monitor.tolerate(error)
            self.obstacle = error
            return np.full(len(self.data), -math.inf)
        return np.where(np.isfinite(terms), terms, -math.inf)

    def terms(self, points: Array) -> Array:
        """What the search maximises the sum of, as (point, term): those `by_date`, and then any priors' log density."""
        values = [self.box.values(point) for point in points]
        found = np.reshape([self.by_date(each) for each in values], (len(points), len(self.data)))
        if self.priors:
            return np.column_stack(
                [found, self.priors.log_density(np.array([[*x.values()] for x in values]))]
            )
        return found
