"""What to do with an economy."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from bewley.specs.base import Listed, Number, Part, fault

MAX_UNKNOWNS = 8


class Stationary(Part):
    """The stationary equilibrium."""

    type: Literal["stationary"] = "stationary"


def require_ranges(unknowns: dict[str, list[float]]) -> None:
    for path, ends in unknowns.items():
        if len(ends) != 2:
            raise fault("should be the range in which to look, as [low, high].", "unknowns", path)
        if ends[0] >= ends[1]:
            raise fault(
                f"the range is [low, high], but {ends[0]:g} is not below {ends[1]:g}.", "unknowns", path
            )


class Calibration(Part):
    """The values of some parameters at which as many scalar results hit their targets."""

    unknowns: Annotated[
        dict[str, Listed[Number]],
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
        require_ranges(self.unknowns)
        return self


class Calibrate(Calibration):
    """A calibration, and the stationary equilibrium that meets it."""

    type: Literal["calibrate"]
