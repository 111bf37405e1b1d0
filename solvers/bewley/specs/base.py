"""The building blocks of every spec: strict parts, numbers and formulas."""

import math
import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Annotated, Any, ClassVar, TypeVar

import numpy as np
from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    ValidatorFunctionWrapHandler,
    WrapValidator,
    model_validator,
)
from pydantic_core import PydanticCustomError

from bewley.errors import ErrorCode, SolveError
from bewley.numerics.arrays import Array
from bewley.numerics.formulas.parser import FormulaError, parse_formula
from bewley.specs.descriptions import describe_fields
from bewley_client.text import suggest

_BOOLEANS = (bool, np.bool_)
# A number must be below this, so that it is a float with room to spare.
_LARGEST = 1e300


def fault(message: str, *path: str | int, code: ErrorCode = "invalid_spec") -> PydanticCustomError:
    """A validator's complaint about the field at `path`, counted from the part that it validates."""
    return PydanticCustomError("fault", "{message}", {"path": path, "code": code, "message": message})


def _not_boolean(value: object) -> object:
    if type(value) in _BOOLEANS:
        raise fault(f"should be a number, not {str(value).lower()}.")
    return value


def _as_number(source: float | str) -> str:
    looks_like_one = re.fullmatch(r"[\d\s.,%-]{1,30}", str(source))
    return f" If '{source}' is meant as a number, write it like 0.05." if looks_like_one else ""


def _readable_formula(source: float | str) -> float | str:
    try:
        parse_formula(source)
    except FormulaError as error:
        raise fault(f"{error}{_as_number(source)}") from None
    return source


def _formula_source(value: object) -> object:
    _not_boolean(value)
    if isinstance(value, str) or (isinstance(value, int | float) and abs(value) < _LARGEST):
        return value
    given = ", but is a list" if isinstance(value, list) else ""
    raise fault(f"should be a finite number, or a formula as text{given}.")


def _identifier(name: str) -> str:
    if not re.fullmatch(r"[^\W\d]\w{0,63}", name):
        raise fault("a name is up to 64 letters, digits and underscores, and does not begin with a digit.")
    return name


Name = Annotated[str, AfterValidator(_identifier)]
NotBoolean = BeforeValidator(_not_boolean)
Number = Annotated[float, NotBoolean]
Positive = Annotated[float, Field(gt=0), NotBoolean]
NonNegative = Annotated[float, Field(ge=0), NotBoolean]
Share = Annotated[float, Field(gt=0, lt=1), NotBoolean]
_Item = TypeVar("_Item")
# A list that stops at its first fault: listing a million of them would take seconds.
Listed = Annotated[list[_Item], Field(fail_fast=True)]
FormulaSource = Annotated[float | str, BeforeValidator(_formula_source), AfterValidator(_readable_formula)]


def _number_if_plain(source: float | str) -> float | str:
    with suppress(ValueError):
        return float(source) if math.isfinite(float(source)) else source
    return source


# For a field that is nearly always a number, which tasks can move.
NumberOrFormula = Annotated[FormulaSource, AfterValidator(_number_if_plain)]


def one_of(description: str) -> WrapValidator:
    """A validator for a union without a `type`. It makes one complaint, instead of one for each member."""

    def validate(value: object, handler: ValidatorFunctionWrapHandler) -> object:
        try:
            return handler(value)
        except ValidationError as error:
            own = [details["msg"] for details in error.errors() if details["type"] == "fault"]
            raise fault(own[-1] if own and isinstance(value, str) else f"should be {description}.") from None

    return WrapValidator(validate)


def fresh(default: list[Any] | dict[str, Any]) -> Any:
    """A field whose default is a copy of that one. Pydantic would make a deep copy, which is slow."""
    return Field(default_factory=default.copy, json_schema_extra={"default": default})


class Part(BaseModel):
    """A part of a spec. It is immutable, and refuses unknown fields and numbers that are not finite."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, json_schema_extra=describe_fields, defer_build=True
    )

    # What to say about a field that users often put here by mistake.
    misplaced: ClassVar[dict[str, str]] = {}
    # For a field that holds whole specs by name, their classes by `model`.
    nested: ClassVar[Mapping[str, Mapping[str, type["Part"]]]] = {}

    @model_validator(mode="before")
    @classmethod
    def _known_fields(cls, data: object) -> object:
        fields = cls.__pydantic_fields__
        for name in data if isinstance(data, dict) else ():
            if name not in fields:
                hint = cls.misplaced.get(name) or suggest(str(name), fields)
                raise fault(f"unknown field. {hint}", str(name))
        return data


def evaluate(source: float | str, path: str, parameters: dict[str, float], /, **variables: Array) -> Array:
    """The formula at the spec's `path`, on a grid."""
    formula = parse_formula(source)
    try:
        formula.require_names([*variables, *parameters])
        return formula(parameters | variables)
    except FormulaError as error:
        raise SolveError.at(path, str(error)) from None
