"""What a search reads of each trial's result: an objective and its constraints, or the gaps to some targets."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from functools import cached_property

import numpy as np
import scipy

from bewley.errors import Place, SolveError
from bewley.numerics.arrays import Array
from bewley.numerics.formulas.entries import (
    dotted,
    parse_inequality,
    parse_with_entries,
    spelt_out,
    split_entry,
)
from bewley.specs.dynamics import Transition
from bewley.specs.repeats import MinimumDistance, Optimize, Searching
from bewley_client.results.tree import DottedTree, Tree, companion, nest, numeric_leaves
from bewley_client.text import suggest

_ERRORS = ("grid_error", "time_error")
# A result has no entry in these groups for a series that does not move.
_OF_MOVING = {"correlation", "correlation_with_economy", "autocorrelation", "variance_share"}
_DATED = {"paths", "deviations", "responses", "decomposition"}


class Reading:
    """The numbers of one trial, by dotted path: its result's, its unknowns' `values`, and its spec's."""

    def __init__(self, tree: Tree, values: Mapping[str, float]) -> None:
        self._tree, self._result, self._values = tree, DottedTree(tree), values

    @cached_property
    def _spec(self) -> DottedTree:
        return DottedTree(self._tree["spec"].to_dict())

    def number(self, name: str, place: Place) -> Array:
        path, index = split_entry(name)
        if (value := self._values.get(dotted(name))) is not None:
            return np.array(value)
        found = self._result.get(path)
        for given in (path.removeprefix("spec."), f"parameters.{path}") if found is None else ():
            found = self._spec.get(given) if found is None else found
        owner, _, moment = path.partition("moments.")
        kind, *series = moment.split(".")
        if (
            found is None
            and kind in _OF_MOVING
            and any(f"{owner}moments.std.{x}" in self._result for x in series)
        ):
            return np.array(math.nan)
        try:
            numbers = np.array(found) + 0.0
        except (TypeError, ValueError):
            known = [each for each, _ in numeric_leaves(self._tree)]
            nearly = next((each for each in known if each.endswith(f".{path}")), path)
            raise SolveError.at(
                place, f"the result has no number '{path}'. {suggest(nearly, known)}"
            ) from None
        try:
            return np.asarray(numbers[index])
        except IndexError:
            message = f"'{path}' has the shape {numbers.shape}, and so no entry {list(index)}."
            raise SolveError.at(place, message) from None

    def error(self, name: str, kind: str) -> Array | float:
        path, index = split_entry(name)
        found = companion(self._result, kind, path)
        is_own = found is not None and np.shape(found) == np.shape(self._result.get(path))
        return np.abs(np.asarray(found)[index]) if is_own else 0.0


class Goal(ABC):
    """A trial's `figures` are a vector. They give the `value` to make least, and the `slacks` to keep above 0."""

    def __init__(self, task: Searching, places: Mapping[str, Place]) -> None:
        self._places = places
        self.paths = frozenset(split_entry(name)[0] for name in places)
        for name, place in places.items():
            _require_dates(task, name, place)

    @abstractmethod
    def figures(self, reading: Reading) -> Array: ...

    @abstractmethod
    def errors(self, reading: Reading) -> Array:
        """(source, figure): what each source of error would change in the figures. Its sign is not known."""

    @abstractmethod
    def value(self, figures: Array) -> Array: ...

    @abstractmethod
    def weights(self, figures: Array) -> Array:
        """The slopes of the value in the figures."""

    def slacks(self, figures: Array) -> Array:
        return figures[..., :0]

    def value_error(self, figures: Array, errors: Array) -> float:
        return float(np.abs(errors @ self.weights(figures)).sum())

    def shown(self, value: Array) -> Array:
        """The value as the user stated it."""
        return value


def _require_dates(task: Searching, name: str, place: Place) -> None:
    """The solver's own dates differ from trial to trial, but for the first."""
    (path, index), inner = split_entry(name), task.inner
    keys = set(path.split(".")[:-1])
    if "by_cohort" in keys and isinstance(inner, Transition) and not inner.cohorts:
        raise SolveError.at(place, f"to read '{path}', give the dates of birth in task.of.cohorts.")
    has_steps = isinstance(inner, Transition) and inner.horizon and inner.step_count
    is_dated = keys & _DATED and "averages" not in keys and index != (0,)
    if is_dated and "times" in vars(inner) and not (vars(inner)["times"] or has_steps):
        raise SolveError.at(place, f"to read '{path}' after t = 0, give its dates in task.of.times.")


class Objective(Goal):
    """The figures of `optimize`: the objective, signed so that less is better, and then each constraint's slacks."""

    def __init__(self, task: Optimize) -> None:
        self.field, self.source = (
            ("maximize", task.maximize) if task.maximize else ("minimize", task.minimize or "")
        )
        self._sign = -1.0 if task.maximize else 1.0
        self._formulas = [parse_with_entries(self.source), *map(parse_inequality, task.subject_to)]
        fields = [("task", self.field), *(("task", "subject_to", k) for k in range(len(task.subject_to)))]
        pairs = reversed(list(zip(self._formulas, fields, strict=True)))
        super().__init__(task, {name: place for each, place in pairs for name in sorted(each.names)})

    def _scope(self, reading: Reading) -> dict[str, Array]:
        return {name: reading.number(name, place) for name, place in self._places.items()}

    def _parts(self, scope: dict[str, Array]) -> Iterator[Array]:
        for index, formula in enumerate(self._formulas):
            try:
                with np.errstate(all="ignore"):
                    found = np.ravel(formula.fold(scope))
            except ValueError:
                place = ("subject_to", index - 1) if index else (self.field,)
                raise SolveError.at(("task", *place), "mixes arrays of different shapes.") from None
            if not index and found.size != 1:
                message = "must be one number, but reads a whole array. Name an entry, as in responses.Y[0]."
                raise SolveError.at(("task", self.field), message)
            yield found if index else self._sign * found

    def figures(self, reading: Reading) -> Array:
        return np.concatenate(list(self._parts(self._scope(reading))))

    def constraint_of(self, reading: Reading, slack: int) -> int:
        """The index in `subject_to` of the condition that has that slack."""
        sizes = [part.size for part in self._parts(self._scope(reading))][1:]
        return int(np.searchsorted(np.cumsum(sizes), slack, "right"))

    def errors(self, reading: Reading) -> Array:
        scope, own = self._scope(reading), self.figures(reading)
        moved = (
            scope | {name: x + reading.error(name, kind)} for name, x in scope.items() for kind in _ERRORS
        )
        return np.reshape([np.concatenate(list(self._parts(each))) - own for each in moved], (-1, own.size))

    def value(self, figures: Array) -> Array:
        return figures[..., 0]

    def weights(self, figures: Array) -> Array:
        return np.eye(1, len(figures)).ravel()

    def slacks(self, figures: Array) -> Array:
        return figures[..., 1:]

    def shown(self, value: Array) -> Array:
        return self._sign * value


class Distance(Goal):
    """The figures of `minimum_distance`: the gaps to the targets, scaled so that their covariance is the identity."""

    def __init__(self, task: MinimumDistance) -> None:
        self._targets = {path: np.array(x, float) for path, x in task.targets.items()}
        # A path may end in an entry, as in a formula.
        self._names = {path: spelt_out(path) for path in task.targets}
        super().__init__(task, {name: ("task", "targets", path) for path, name in self._names.items()})
        errors = [
            np.broadcast_to(np.ravel(task.errors.get(path, 1.0)), x.size) for path, x in self._targets.items()
        ]
        self._root = None if task.covariance is None else np.linalg.cholesky(task.covariance)
        self._errors = np.concatenate(errors) if self._root is None else np.linalg.norm(self._root, axis=1)
        self._flat = np.concatenate([x.ravel() for x in self._targets.values()])
        self.scaled_targets = self._scaled(self._flat)

    def _scaled(self, gaps: Array) -> Array:
        """Along the first axis."""
        if self._root is None:
            return np.asarray((gaps.T / self._errors).T)
        return np.asarray(scipy.linalg.solve_triangular(self._root, gaps, lower=True, check_finite=False))

    def _model(self, reading: Reading) -> dict[str, Array]:
        found = {path: reading.number(name, self._places[name]) for path, name in self._names.items()}
        for path, x in found.items():
            if (
                x.squeeze().shape != (shape := self._targets[path].shape) != x.shape
                and x.size * math.prod(shape) > 1
            ):
                message = f"has the shape {shape}, but the result's has {x.shape}."
                raise SolveError.at(("task", "targets", path), message)
        return found

    def figures(self, reading: Reading) -> Array:
        return self._scaled(np.concatenate([x.ravel() for x in self._model(reading).values()]) - self._flat)

    def errors(self, reading: Reading) -> Array:
        errors = [
            np.full(self._targets[path].size, np.ravel(sum(reading.error(name, kind) for kind in _ERRORS)))
            for path, name in self._names.items()
        ]
        return self._scaled(np.diag(np.concatenate(errors))).T

    def value(self, figures: Array) -> Array:
        return np.asarray((figures**2).sum(axis=-1))

    def weights(self, figures: Array) -> Array:
        return 2 * figures

    def value_error(self, figures: Array, errors: Array) -> float:
        return super().value_error(figures, errors) + float((np.abs(errors).sum(axis=0) ** 2).sum())

    def fit(self, reading: Reading) -> Tree:
        """Each target beside the model's number and its standard error."""
        model, ends = self._model(reading), np.cumsum([x.size for x in self._targets.values()])
        groups = {"target": self._targets, "model": model}
        groups["error"] = dict(zip(model, np.split(self._errors, ends[:-1]), strict=True))
        return nest(
            (f"{group}.{path}", x.reshape(model[path].shape) if model[path].ndim else float(x.item()))
            for group, numbers in groups.items()
            for path, x in numbers.items()
        )
