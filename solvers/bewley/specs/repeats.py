"""The tasks that repeat another: `sweep`, `optimize` and `minimum_distance`."""

import math
from itertools import product
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import AfterValidator, Field, model_validator

from bewley.errors import Place
from bewley.numerics.formulas.entries import parse_inequality, parse_with_entries
from bewley.numerics.formulas.parser import FormulaError
from bewley.specs.base import Listed, Number, Part, fault, fresh
from bewley.specs.data import Estimate, Panel
from bewley.specs.dynamics import Level, Numbers, Transition
from bewley.specs.linear import AggregateShocks, Jacobians
from bewley.specs.tasks import Calibrate, Stationary, require_ranges

MAX_SWEEP = 2000
MAX_SWEPT, MAX_SEARCHED = 6, 20
MAX_TARGETS = 2000
# A search that has not ended after so many solves is refused.
MAX_TRIALS = 10_000

SingleTask = Stationary | Calibrate | Transition | AggregateShocks | Jacobians | Estimate | Panel
Values = Annotated[Listed[Number], Field(min_length=1)]


class Repeat(Part):
    """A task that solves another at many values of some parameters."""

    of: Annotated[SingleTask, Field(discriminator="type")] | None = None
    """The task to repeat, by default `stationary`. Paths may point into it, as `task.of.reversion` does."""
    recalibrate: bool = False
    """Whether the `calibration` is met again at each value. Otherwise it is met once, at the spec's own."""

    @model_validator(mode="before")
    @classmethod
    def _is_not_nested(cls, data: object) -> object:
        inner = data.get("of") if isinstance(data, dict) else None
        if isinstance(inner, dict) and inner.get("type") in ("sweep", "optimize", "minimum_distance"):
            raise fault("must be a task that does not itself repeat another.", "of", "type")
        return data

    @property
    def inner(self) -> SingleTask:
        return self.of or Stationary()

    @property
    def ranges(self) -> dict[str, list[float]]:
        """For each parameter's path, the least and the greatest value that it takes."""
        raise NotImplementedError

    def place_of(self, path: str) -> Place:
        """Where the task names that parameter."""
        raise NotImplementedError


class Sweep(Repeat):
    """A task at each of many values of one parameter, or at every combination of several."""

    type: Literal["sweep"]
    parameter: str | None = None
    """A dotted path, such as `firm.tfp` or `income.levels.0`."""
    values: Values | None = None
    parameters: Annotated[dict[str, Values], Field(min_length=1, max_length=MAX_SWEPT)] | None = None
    """In place of those two: the values of each of several paths."""

    @model_validator(mode="after")
    def _has_one_form(self) -> Self:
        for name in ("parameter", "values"):
            if self.parameters and getattr(self, name) is not None:
                raise fault("give either 'parameter' and 'values', or 'parameters'.", name)
            if not self.parameters and getattr(self, name) is None:
                raise fault("is required, unless there are several 'parameters'.", name)
        if self.count > MAX_SWEEP:
            kind, field = ("combinations", "parameters") if self.parameters else ("values", "values")
            raise fault(f"a sweep may have at most {MAX_SWEEP:,} {kind}.", field, code="too_large")
        return self

    @property
    def axes(self) -> dict[str, list[float]]:
        return self.parameters or {self.parameter or "": self.values or []}

    @property
    def count(self) -> int:
        return math.prod(map(len, self.axes.values()))

    @property
    def is_continued(self) -> bool:
        """Whether its points are steady states alone, each of which starts from the one before."""
        return isinstance(self.inner, Stationary) and not self.recalibrate

    def points(self) -> list[dict[str, float]]:
        """Every combination, with the last parameter changing fastest."""
        return [dict(zip(self.axes, each, strict=True)) for each in product(*self.axes.values())]

    @property
    def ranges(self) -> dict[str, list[float]]:
        return {path: [min(values), max(values)] for path, values in self.axes.items()}

    def place_of(self, path: str) -> Place:
        return ("parameters", path) if self.parameters else ("parameter",)


class Searching(Repeat):
    """A search for the best values of some parameters."""

    unknowns: Annotated[dict[str, Listed[Number]], Field(min_length=1, max_length=MAX_SEARCHED)]
    """For each parameter's dotted path, the range [low, high] in which to look."""

    @model_validator(mode="after")
    def _has_ranges(self) -> Self:
        require_ranges(self.unknowns)
        return self

    @property
    def ranges(self) -> dict[str, list[float]]:
        return self.unknowns

    def place_of(self, path: str) -> Place:
        return "unknowns", path


def _readable(source: str) -> str:
    try:
        parse_with_entries(source)
    except FormulaError as error:
        raise fault(str(error)) from None
    return source


def _an_inequality(source: str) -> str:
    try:
        parse_inequality(source)
    except FormulaError as error:
        raise fault(str(error)) from None
    return source


class Optimize(Searching):
    """The values of some parameters at which a formula in the results of a task is greatest, or least."""

    type: Literal["optimize"]
    maximize: Annotated[str, AfterValidator(_readable)] | None = None
    """A formula in the result's dotted paths, such as `welfare.utilitarian_gain` or `responses.Y[0]`."""
    minimize: Annotated[str, AfterValidator(_readable)] | None = None
    subject_to: Annotated[Listed[Annotated[str, AfterValidator(_an_inequality)]], Field(max_length=50)] = (
        fresh([])
    )
    """Conditions of the form `left >= right` or `left <= right`, in the same paths."""

    @model_validator(mode="after")
    def _has_one_aim(self) -> Self:
        if self.maximize is None and self.minimize is None:
            raise fault("is required, or else 'minimize'.", "maximize")
        if self.maximize is not None and self.minimize is not None:
            raise fault("give either 'maximize' or 'minimize', not both.", "minimize")
        return self


def _as_a_row(numbers: Level) -> Level:
    """R writes each number of a list as a list of one, and MATLAB a column likewise."""
    rows: list[Any] = numbers if isinstance(numbers, list) else []
    return (
        [row[0] for row in rows]
        if rows and all(isinstance(x, list) and len(x) == 1 for x in rows)
        else numbers
    )


Figures = Annotated[Numbers, AfterValidator(_as_a_row)]


class MinimumDistance(Searching):
    """The values of some parameters at which the results of a task are nearest to their targets."""

    type: Literal["minimum_distance"]
    recalibrate: bool = True
    """Whether the `calibration` is met again at each value. Otherwise it is met once, at the spec's own."""
    targets: Annotated[dict[str, Figures], Field(min_length=1, max_length=MAX_TARGETS)]
    """For each result field, such as `moments.std.Y` or `responses.pi`, a number or an array of its shape."""
    errors: dict[str, Figures] = fresh({})
    """The standard errors of a target: one, or an array like it. They are 1 by default."""
    covariance: Annotated[Listed[Listed[Number]], Field(max_length=MAX_TARGETS)] | None = None
    """In place of `errors`: that of all the targets' numbers, in order."""

    @model_validator(mode="after")
    def _fits_its_targets(self) -> Self:
        shapes = {path: _shape(target, "targets", path) for path, target in self.targets.items()}
        count = sum(map(math.prod, shapes.values()))
        if count > MAX_TARGETS:
            raise fault(f"has {count:,} numbers; the limit is {MAX_TARGETS:,}.", "targets", code="too_large")
        if count < len(self.unknowns):
            raise fault(
                f"{len(self.unknowns)} unknowns need as many numbers or more, not {count}.", "targets"
            )
        for path, errors in self.errors.items():
            if path not in shapes:
                raise fault("is not among the 'targets'.", "errors", path)
            if _shape(errors, "errors", path) not in ((), (1,), shapes[path]):
                raise fault("should be one number, or one for each of its target's.", "errors", path)
            if np.min(errors) <= 0:
                raise fault("must be above 0.", "errors", path)
        if self.covariance is not None:
            if self.errors:
                raise fault("give either 'errors' or 'covariance', not both.", "covariance")
            _require_covariance(self.covariance, count)
        return self


def _shape(numbers: object, *place: str) -> tuple[int, ...]:
    try:
        shape = np.array(numbers, float).shape
    except ValueError:
        raise fault("has rows of different lengths.", *place) from None
    if 0 in shape:
        raise fault("has no numbers.", *place)
    return shape


def _require_covariance(rows: list[list[float]], count: int) -> None:
    if _shape(rows, "covariance") != (count, count):
        raise fault(f"should be {count} by {count}, a row and a column for each target number.", "covariance")
    matrix = np.array(rows)
    # Figures that were rounded for a file still agree to this share of a correlation of 1.
    if (np.abs(matrix - matrix.T) > 1e-6 * np.sqrt(np.abs(np.outer(*[matrix.diagonal()] * 2)))).any():
        raise fault("must be symmetric.", "covariance")
    try:
        np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        raise fault("must be positive definite. Drop a target that the others fix.", "covariance") from None
