"""What a `control` agent may do besides drifting: jumps, options and entry, and the claims that price them."""

from operator import not_
from typing import Annotated, ClassVar, NamedTuple, Self

from pydantic import Field, model_validator

from bewley.errors import Place
from bewley.specs.base import FormulaSource, Name, NumberOrFormula, Part, fault, fresh

# The key of `to` and `at` whose value is a regime's name.
REGIME = "regime"
# Each move and each claim is a few arrays by node at every step of a solve. Papers use a tenth of these.
MAX_REGIMES, MAX_JUMPS, MAX_OPTIONS, MAX_CLAIMS, MAX_DEFINITIONS = 32, 50, 50, 16, 200
# Different names of totals, in one move or in all.
MAX_TOTALS = 50
# An agent's definitions, and its parameters that are formulas, are worked out again in each field that reads them.
MAX_SHARED_STEPS = 20_000
# A filled spec leaves out such a field where it is empty.
IF_ANY = Field(exclude_if=not_)


class MoveSpec(Part):
    """A change of place. Its formulas read the place before it."""

    when: FormulaSource | None = None
    """Where it can happen. By default, everywhere."""
    rate: FormulaSource | None = None
    """It, or the chance to take it, comes at this Poisson rate. Without a rate the move is instant."""
    to: Annotated[dict[Name, FormulaSource], IF_ANY] = fresh({})
    """Where states land, and the name of the new `regime`. What is left out stays."""
    exit: Annotated[bool, IF_ANY] = False
    """In place of `to`: the agent leaves, and its value is 0 from then on."""
    payoff: FormulaSource | None = None
    """Received at the move, in the units of the value. It may read `after(x)`. By default 0."""
    totals: Annotated[dict[Name, FormulaSource], Field(max_length=MAX_TOTALS), IF_ANY] = fresh({})
    """Named formulas, summed over these moves per unit of time. Moves that use one name add to it."""

    @model_validator(mode="after")
    def _goes_one_way(self) -> Self:
        if self.to and self.exit:
            raise fault("give either 'to' or 'exit', not both: an agent who exits lands nowhere.", "exit")
        if isinstance(self.rate, float) and self.rate < 0:
            raise fault(f"cannot be negative, but is {self.rate:g}.", "rate")
        may_stay = self.rate is not None and (self.payoff is not None or self.totals)
        if not (self.to or self.exit or may_stay):
            raise fault('is required, or else "exit": true. Say where the move leads.', "to")
        return self


class StateJump(MoveSpec):
    """A move that befalls the agent: at a `rate`, or else as soon as `when` holds. It stops at a bound."""

    misplaced: ClassVar = dict.fromkeys(
        ["choose", "taste"], "A jump is not chosen. Put this move among the 'options'."
    )

    name: Name | None = None
    """With one, its rate is among the `aggregates`, and a claim's `on` can name it."""

    @model_validator(mode="after")
    def _has_a_cause(self) -> Self:
        if self.rate is None and self.when is None:
            raise fault(
                "is required, or else 'when', for a jump that is forced as soon as that holds.", "rate"
            )
        return self

    @property
    def choose(self) -> dict[str, "ChosenValue"]:
        return {}

    @property
    def taste(self) -> None:
        return None


class ChosenValue(Part):
    """A value picked as an option is taken. Its bounds are formulas in the place before the move."""

    min: FormulaSource
    max: FormulaSource

    @model_validator(mode="after")
    def _has_room(self) -> Self:
        if isinstance(self.min, float) and isinstance(self.max, float) and self.max < self.min:
            raise fault(f"must be at least min, which is {self.min:g}.", "max")
        return self


class Option(MoveSpec):
    """A move that the agent may take: at any time, or at chances that come at a `rate`. It must land within bounds."""

    misplaced: ClassVar = {"name": "An option's name is its key in 'options'."}

    choose: Annotated[dict[Name, ChosenValue], Field(max_length=2), IF_ANY] = fresh({})
    """One or two values picked on exercise, which `to`, `payoff` and `totals` may read."""
    taste: FormulaSource | None = None
    """The scale of a logistic shock to the payoff, drawn at each chance. It needs a `rate`."""

    @model_validator(mode="after")
    def _taste_is_drawn(self) -> Self:
        if self.taste is not None and self.rate is None:
            raise fault("is drawn at each chance to take the option, so it needs a 'rate'.", "taste")
        if isinstance(self.taste, float) and self.taste <= 0:
            raise fault(f"must be above 0, but is {self.taste:g}. For no shock, leave it out.", "taste")
        return self


class NamedMove(NamedTuple):
    """A jump or an option, with its `place` in the spec. A jump may have no `name`."""

    name: str | None
    place: Place
    move: StateJump | Option

    @property
    def is_option(self) -> bool:
        return isinstance(self.move, Option)

    @property
    def label(self) -> str:
        """For a message."""
        return self.name or f"jumps.{self.place[1]}"


class Entry(Part):
    """Where entrants start, and how many they are."""

    at: Annotated[dict[Name, NumberOrFormula], IF_ANY] = fresh({})
    """Values of states, of `z`, or the name of a `regime`. By default z is stationary and the regime is the first."""
    density: FormulaSource | None = None
    """Of the states that `at` leaves out, in any scale."""
    rate: NumberOrFormula | None = None
    """The flow of entrants. Without it each leaver is replaced at once, and the mass is 1."""


class ClaimSpec(Part):
    """A present value under the agent's own policy, such as the price of its debt."""

    flow: FormulaSource = 0.0
    """What it pays per unit of time."""
    discount: FormulaSource | None = None
    """By default, rho."""
    on: Annotated[dict[Name, FormulaSource], IF_ANY] = fresh({})
    """What it is worth as each named move is made. By default `after(claim)`, which is 0 after an exit."""
