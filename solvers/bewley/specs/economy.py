"""The fields of an `economy`."""

import re
from typing import Annotated, ClassVar, Literal, Self

from pydantic import AfterValidator, Field, JsonValue, model_validator

from bewley.numerics.formulas.parser import TERMS, Formula, FormulaError, parse_formula
from bewley.specs.base import FormulaSource, Listed, Name, Number, fault, fresh, one_of
from bewley.specs.control import ControlSpec
from bewley.specs.entrepreneurs import EntrepreneursAgentSpec
from bewley.specs.household import HouseholdSpec
from bewley.specs.housing import HousingAgentSpec
from bewley.specs.request import Request
from bewley.specs.spec import Spec
from bewley.specs.stopping import HopenhaynAgentSpec, MenuCostSpec, StoppingAgentSpec
from bewley.specs.two_asset import TwoAssetSpec
from bewley_client.text import suggest

AGENTS: dict[str, type[Spec]] = {
    "household": HouseholdSpec,
    "housing": HousingAgentSpec,
    "two_asset": TwoAssetSpec,
    "entrepreneurs": EntrepreneursAgentSpec,
    "stopping": StoppingAgentSpec,
    "hopenhayn": HopenhaynAgentSpec,
    "menu_cost": MenuCostSpec,
    "control": ControlSpec,
}
LIMITS = {"agents": 32, "variables": 400, "equations": 400, "definitions": 2000, "checks": 400}

_EQUALS = re.compile(r"(?<![<>=!])=(?!=)")


def sides(equation: str) -> tuple[Formula, Formula]:
    left, right = _EQUALS.split(equation)
    # Padded, so that a fault's place counts from the start of the equation.
    return parse_formula(left), parse_formula(" " * (len(left) + 1) + right)


def _readable(equation: str) -> str:
    count = len(_EQUALS.findall(equation))
    if count != 1:
        found = "'==', which compares" if not count and "==" in equation else count or "none"
        raise fault(f"should read 'left = right', with one '=', but has {found}.")
    try:
        sides(equation)
    except FormulaError as error:
        raise fault(str(error)) from None
    return equation


def _is_range(guess: float | list[float]) -> float | list[float]:
    if isinstance(guess, list) and (len(guess) != 2 or guess[0] >= guess[1]):
        raise fault("should be a guess, or a range [low, high] with low below high.")
    return guess


Equation = Annotated[str, AfterValidator(_readable)]
Guess = Annotated[
    Number | Listed[Number], one_of("a number, or a range [low, high]"), AfterValidator(_is_range)
]


class EconomySpec(Request):
    """Agents at given prices, and the equations that close the economy around them."""

    misplaced: ClassVar = dict.fromkeys(
        ["rho", "beta", "utility", "income", "grid", "means", "revaluation", "borrowing_limit"],
        "It belongs to an agent, under 'agents'. A number that formulas use goes under 'parameters'.",
    ) | {"shocks": "Shocks go in the 'task'."}
    nested: ClassVar = {"agents": AGENTS}

    follows_a_branch = True

    model: Literal["economy"]
    agents: dict[Name, dict[str, JsonValue]] = fresh({})
    """Specs of any model that has no market; or of `entrepreneurs` with `r` and `w`, or `hopenhayn` with `p`, in place
    of its market. Their numbers may be formulas. Each has mass 1, unless it has a rate of entry.
    """
    variables: dict[Name, Guess] = fresh({})
    """The unknowns, each with a rough guess or a range [low, high]."""
    definitions: dict[Name, FormulaSource] = fresh({})
    """Named formulas, in any order."""
    equations: dict[Name, Equation] = fresh({})
    """As many as the variables, each as "left = right". They hold at rest and at every date."""
    predetermined: Annotated[Listed[str], Field(max_length=LIMITS["variables"])] = fresh([])
    """The variables under d() that cannot jump, such as debt or capital."""
    derivatives: dict[Name, Literal["expected", "realized"]] = fresh({})
    """By equation or definition: whether d() there is the expected rate of change, or takes in jumps at surprises."""
    checks: dict[Name, Equation] = fresh({})
    """Equations that should follow from the others, such as the market that Walras's law drops."""

    @model_validator(mode="before")
    @classmethod
    def _is_within_limits(cls, data: object) -> object:
        for field, most in LIMITS.items():
            given = data.get(field) if isinstance(data, dict) else None
            if isinstance(given, dict) and len(given) > most:
                raise fault(f"there are {len(given):,}; the limit is {most:,}.", field, code="too_large")
        return data

    @model_validator(mode="after")
    def _names_are_distinct(self) -> Self:
        seen: dict[str, str] = {}
        for group in ("parameters", "variables", "definitions"):
            for name in getattr(self, group):
                if name in ("t", *TERMS):
                    raise fault(
                        "'t', 'd' and 'rest' have a meaning of their own. Choose another name.", group, name
                    )
                if seen.setdefault(name, group) != group:
                    raise fault(f"is among the {seen[name]} too. A name has one meaning.", group, name)
        formulas = [*self.equations, *self.definitions]
        for name in (name for name in self.derivatives if name not in formulas):
            raise fault(f"no such equation or definition. {suggest(name, formulas)}", "derivatives", name)
        if not (self.variables or self.definitions or self.agents):
            raise fault("is required: the unknowns, each with a guess, and as many 'equations'.", "variables")
        return self

    @property
    def default_accuracy(self) -> float:
        return 1e-4
