"""What to do with an economy."""

from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import Field, model_validator

from solvers.errors import SolveError
from solvers.specs.base import Number, Part, fault
from solvers.specs.paths import PathError, lookup

MAX_SWEEP = 2000
MAX_UNKNOWNS = 8


class Task(Part):
    # False where the task replaces some of the spec's values, so that they need not describe a sound economy.
    solves_spec_as_given: ClassVar[bool] = True

    def check(self, spec: Part) -> None:
        """Raise SolveError unless the task's parameters are the spec's."""


def parameter_value(spec: Part, path: str, *place: str | int, may_be_list: bool = False) -> Any:
    """The value of the parameter that the task's field at `place` names."""
    try:
        value = lookup(spec, path)
        if isinstance(value, list) and not may_be_list:
            entry = ".0.1" if isinstance(value[0], list) else ".0"
            raise PathError(f"'{path}' is a list. Name one entry, as in '{path}{entry}'.")
    except PathError as error:
        raise SolveError.at(("task", *place), str(error)) from None
    return value


class Stationary(Task):
    """The stationary equilibrium."""

    type: Literal["stationary"] = "stationary"


class Sweep(Task):
    """The stationary equilibrium at each of many values of one parameter."""

    solves_spec_as_given: ClassVar = False

    type: Literal["sweep"]
    parameter: str
    """A dotted path, such as `firm.tfp` or `income.levels.0`."""
    values: Annotated[list[Number], Field(min_length=1)]

    @model_validator(mode="after")
    def _is_short(self) -> Self:
        if len(self.values) > MAX_SWEEP:
            raise fault(f"a sweep may have at most {MAX_SWEEP:,} values.", "values", code="too_large")
        return self

    def check(self, spec: Part) -> None:
        parameter_value(spec, self.parameter, "parameter")


class Calibrate(Task):
    """The values of some parameters at which as many scalar results hit their targets."""

    solves_spec_as_given: ClassVar = False

    type: Literal["calibrate"]
    unknowns: Annotated[
        dict[str, Annotated[list[Number], Field(min_length=2, max_length=2)]],
        Field(min_length=1, max_length=MAX_UNKNOWNS),
    ]
    """For each parameter's dotted path, the range [low, high] in which to look."""
    targets: dict[str, Number]
    """For each result field, such as `statistics.wealth_gini` or `extrapolated.prices.r`, its value."""

    @model_validator(mode="after")
    def _is_square(self) -> Self:
        if len(self.targets) != len(self.unknowns):
            raise fault(
                f"{len(self.unknowns)} unknown(s) need as many targets, not {len(self.targets)}.", "targets"
            )
        for path, (low, high) in self.unknowns.items():
            if low >= high:
                raise fault(f"the range is [low, high], but {low:g} is not below {high:g}.", "unknowns", path)
        return self

    def check(self, spec: Part) -> None:
        for path in self.unknowns:
            parameter_value(spec, path, "unknowns", path)


TaskSpec = Annotated[Stationary | Sweep | Calibrate, Field(discriminator="type")]
