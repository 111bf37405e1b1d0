"""Pydantic's validation errors, retold with a pointer to the field and a plain cause."""

from collections.abc import Sized
from typing import Any

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from bewley.errors import ErrorCode, SolveError, pointer
from bewley_client.text import suggest

MAX_FAULTS = 20

_SIZES = ("too_long", "string_too_long", "int_parsing_size")
_MESSAGES = {
    "missing": "is required.",
    "finite_number": "must be a finite number.",
    "greater_than": "must be above {gt:g}, but is {found}.",
    "greater_than_equal": "must be at least {ge:g}, but is {found}.",
    "less_than": "must be below {lt:g}, but is {found}.",
    "less_than_equal": "must be at most {le:g}, but is {found}.",
    "float_parsing": "should be a number such as 0.05, but is {found}.",
    "float_type": "should be a number, but is {found}.",
    "int_parsing": "should be a whole number, but is {found}.",
    "int_from_float": "should be a whole number, but is {found}.",
    "int_type": "should be a whole number, but is {found}.",
    "int_parsing_size": "is {found}, which is far beyond any limit.",
    "bool_parsing": "should be true or false, but is {found}.",
    "bool_type": "should be true or false, but is {found}.",
    "string_type": "should be text, but is {found}.",
    "string_too_long": "has {length:,} characters; the limit is {max_length:,}.",
    "too_long": "has {length:,} entries; the limit is {max_length:,}.",
    "too_short": "has too few entries: {length:,}, where the least is {min_length:,}.",
    "dict_type": "should be an object with named fields, but is {found}.",
    "list_type": "should be a list, but is {found}.",
    "literal_error": "should be {expected}, but is {found}.",
    "model_type": "should be an object with named fields, but is {found}.",
    "model_attributes_type": "should be an object with a 'type' and its fields, but is {found}.",
    "union_tag_not_found": "is required.",
}


def explain(error: ValidationError, data: object) -> SolveError:
    faults = [_retell(details, data) for details in error.errors(include_url=False)[:MAX_FAULTS]]
    detail = " ".join(f"{'.'.join(map(str, path)) or 'spec'}: {message}" for path, message, _ in faults)
    errors = [{"pointer": pointer(path), "message": message} for path, message, _ in faults]
    is_too_large = all(code == "too_large" for *_, code in faults)
    return SolveError("too_large" if is_too_large else "invalid_spec", detail, errors)


def shown(value: object) -> str:
    """A short, printable form of whatever a user sent."""
    if isinstance(value, int) and abs(value) > 1e30:
        return "a huge number"
    if isinstance(value, str | int | float):
        return repr(value[:40] if isinstance(value, str) else value)
    return {dict: "an object", list: "a list", type(None): "null"}.get(type(value), type(value).__name__)


def _retell(details: ErrorDetails, data: object) -> tuple[list[str | int], str, ErrorCode]:
    kind, context = details["type"], details.get("ctx", {})
    path = _without_tags(details["loc"], data)
    if kind == "fault":
        return [*path, *context["path"]], context["message"], context["code"]
    if kind.startswith("union_tag"):
        path.append("type")
    if kind == "union_tag_invalid":
        known = context["expected_tags"].replace("'", "").split(", ")
        message = f"unknown type {shown(context['tag'])}. {suggest(context['tag'], known)}"
    elif kind in _MESSAGES:
        given = details["input"]
        length = len(given) if isinstance(given, Sized) else context.get("actual_length") or 0
        message = _MESSAGES[kind].format(found=shown(given), length=length, **context)
    else:
        message = details["msg"].removeprefix("Input ") + "."
    return path, message, "too_large" if _is_a_size(kind, context) else "invalid_spec"


def _is_a_size(kind: str, context: dict[str, Any]) -> bool:
    """Whether a limit on a length or on a count was passed. A bound on a real number is part of its meaning."""
    return kind in _SIZES or (kind == "less_than_equal" and isinstance(context["le"], int))


def _without_tags(location: tuple[str | int, ...], data: Any) -> list[str | int]:
    """Pydantic puts the chosen member of a union into the path; the user's document has no such level."""
    path: list[str | int] = []
    tag = None
    for key in location:
        if key in (tag, "[key]"):
            tag = None
            continue
        path.append(key)
        try:
            data = data[key]
        except (LookupError, TypeError):
            data = None
        tag = data.get("type") if isinstance(data, dict) else None
    return path
