"""A planner, who commits at t = 0 to the paths of some parameters."""

import re
from typing import Annotated, Self

from pydantic import AfterValidator, Field, model_validator

from bewley.numerics.formulas.parser import Formula, FormulaError, parse_formula
from bewley.specs.base import FormulaSource, Listed, NonNegative, Part, fault, fresh

MAX_INSTRUMENTS = 6
# The planner's second derivatives are dense in instruments times steps. So many take a few seconds to factorise.
MAX_CHOICES = 4000

_SIGN = re.compile(r">=|<=")


def slack_of(inequality: str) -> Formula:
    """What `left >= right` or `left <= right` requires not to be negative."""
    left, right = _SIGN.split(inequality)
    # Padded, so that a fault's place counts from the start of the inequality.
    first, second = parse_formula(left), parse_formula(" " * (len(left) + 2) + right)
    return first - second if ">=" in inequality else second - first


def _readable(inequality: str) -> str:
    if (count := len(_SIGN.findall(inequality))) != 1:
        advice = " Give each bound as an entry of its own." if count else ""
        raise fault(f"should read 'left >= right' or 'left <= right', with one such sign.{advice}")
    try:
        slack_of(inequality)
    except FormulaError as error:
        raise fault(str(error)) from None
    return inequality


Inequality = Annotated[str, AfterValidator(_readable)]


class PlannerSpec(Part):
    """Optimal policy under commitment: the instruments' paths minimise the integral of exp(-discount t) loss."""

    instruments: Annotated[Listed[str], Field(min_length=1, max_length=MAX_INSTRUMENTS)]
    """The parameters that the planner sets, by dotted path."""
    loss: FormulaSource
    """A formula in the economy's names."""
    discount: NonNegative
    """The rate at which the planner discounts the loss."""
    subject_to: Annotated[Listed[Inequality], Field(max_length=20)] = fresh([])
    """In a `transition`: inequalities such as `i >= 0`, which hold at every date."""

    @model_validator(mode="after")
    def _names_each_once(self) -> Self:
        for index, path in enumerate(self.instruments):
            if path in self.instruments[:index]:
                raise fault("is listed twice.", "instruments", index)
        return self

    def require_unshocked(self, shocked: list[str]) -> None:
        """For the validator of a task whose shocks move those paths."""
        for index, path in enumerate(self.instruments):
            if any(f"{path}.".startswith(f"{each}.") for each in shocked):
                message = "has a shock too, which the planner would simply undo. Shock another parameter."
                raise fault(message, "planner", "instruments", index)


def planner_of(task: object) -> PlannerSpec | None:
    planner: PlannerSpec | None = getattr(task, "planner", None)
    return planner
