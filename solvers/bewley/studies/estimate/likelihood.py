"""The likelihood of the task's data, as a function of its unknowns."""

import math
from collections.abc import Mapping

import numpy as np

from bewley.errors import SolveError
from bewley.numerics.arrays import Array
from bewley.numerics.linalg.kalman_filter import Filtered, Sampled, filtered, sampled
from bewley.numerics.roots.box import UnitBox
from bewley.studies.estimate.structural_model import StructuralModel

Values = Mapping[str, float]
# A shock's index and reversion, after the values of the structural unknowns.
_Key = tuple[tuple[float, ...], int, float]

# So many sampled shocks are kept, since a step in one unknown leaves most of them as they are.
_REMEMBERED = 2000


class Likelihood:
    """The Gaussian likelihood, by the Kalman filter. A point has each unknown's place in its range, from 0 to 1."""

    def __init__(self, model: StructuralModel) -> None:
        self.model, self._monitor = model, model.rest.problem.monitor
        self._task = task = model.task
        self.box = UnitBox(task.unknowns, lambda low, _: low >= 0)
        self._given, self.structural = task.own_values, task.structural
        self.data = np.ascontiguousarray(np.array(list(task.data.series.values()), float).T)
        self._is_mean = np.array([task.data.observed.get(name) == "mean" for name in task.data.series])
        self._known: dict[_Key, Sampled | SolveError] = {}
        self.obstacle: SolveError | None = None
        """Why the latest point without a likelihood has none."""

    def _keys(self, values: Values) -> list[_Key]:
        structure = tuple(values[path] for path in self.structural)
        return [
            (structure, k, values[f"task.shocks.{name}.reversion"])
            for k, name in enumerate(self._task.shocks)
        ]

    def _prepare(self, batch: list[Values]) -> None:
        """Shocks are independent, so one solve of the economy serves another rate for each of them."""
        if len(self._known) > _REMEMBERED:
            self._known.clear()
        wanted = [key for values in batch for key in self._keys(values)]
        while wanted := [key for key in wanted if key not in self._known]:
            structure, own = wanted[0][0], [key for key in wanted if key[0] == wanted[0][0]]
            chosen = {key[1]: key for key in reversed(own)}
            rates = [chosen.get(k, own[0])[2] for k in range(len(self._task.shocks))]
            self._monitor.count("linear solves")
            try:
                motion = self.model.motion(structure, rates)
                if not (is_defined := np.isfinite(motion.reads).all(axis=1)).all():
                    raise self._blame(int(is_defined.argmin()), "has no first-order response.")
                if (is_lasting := motion.lasting.any(axis=1)).any():
                    message = (
                        "has a unit root, so it has no ergodic distribution to start from. Give its changes instead: "
                        "define its d(), and observe that as a 'mean'."
                    )
                    raise self._blame(int(is_lasting.argmax()), message)
                found = sampled(motion.passing, chosen, self._task.data.period, self._is_mean)
                self._known |= dict(zip(chosen.values(), found, strict=True))
            except SolveError as error:
                self._monitor.tolerate(error)
                self._known |= dict.fromkeys(chosen.values(), error.with_traceback(None))

    def _blame(self, series: int, message: str) -> SolveError:
        return SolveError.at(("task", "data", "series", list(self._task.data.series)[series]), message)

    def filtered(self, point: Array) -> Filtered:
        """Raises SolveError where there is no likelihood."""
        values = self._given | self.box.values(point)
        self._prepare([values])
        shocks = []
        for key in self._keys(values):
            if isinstance(known := self._known[key], SolveError):
                raise known
            shocks.append(known)
        volatilities = [values[f"task.shocks.{name}.volatility"] for name in self._task.shocks]
        noise = np.array([values[f"task.data.noise.{name}"] for name in self._task.data.series])
        found = filtered(shocks, volatilities, noise, self.data)
        if found.tied >= 0:
            cause = (
                "the other series fix it exactly" if found.deviations[0, found.tied] else "no shock moves it"
            )
            raise self._blame(found.tied, f"in the model, {cause}. Give it 'noise', or drop it.")
        return found

    def terms(self, points: Array) -> Array:
        """The log density (point, date) of each row of data given the earlier ones; -inf where there is none."""
        self._prepare([self._given | self.box.values(point) for point in points])
        found = np.full((len(points), len(self.data)), -math.inf)
        for row, point in zip(found, points, strict=True):
            self._monitor.step("likelihood")
            try:
                row[:] = np.nan_to_num(self.filtered(point).terms, nan=-math.inf, neginf=-math.inf)
            except SolveError as error:
                self._monitor.tolerate(error)
                self.obstacle = error
        return found
