"""Specs as people and their tools write them, turned into the form that they plainly mean.

Names may be in any letter case, or Greek letters. MATLAB writes a list of one as a scalar, and R a scalar as a list
of one; both write "nothing" as an empty list. What is ambiguous is left as it is, for validation to refuse.
"""

import unicodedata
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from functools import cache, partial
from types import UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

import numpy as np

from bewley.errors import Place, SolveError
from bewley.specs.base import Part

# Fields whose text or keys name parts of the spec or of a result; and fields whose keys the user makes up.
BY_PATH = ("changes", "unknowns", "priors", "targets", "errors")
_REFERENCES = ("parameter", *BY_PATH, "at", "grid", "inputs", "outputs", "revaluation")
_USER_NAMES = (
    "parameters",
    "states",
    "controls",
    "means",
    "variables",
    "definitions",
    "equations",
    "agents",
    "options",
    "claims",
)


def word(value: Any) -> Any:
    """A name, without its case, padding or a list around it."""
    value = value[0] if isinstance(value, list) and len(value) == 1 else value
    return value.strip().lower() if isinstance(value, str) else value


def field_name(key: Any) -> Any:
    """A `word`, with each Greek letter spelled out."""
    if not isinstance(key := word(key), str) or key.isascii():
        return key
    letters = ((each, unicodedata.name(each, "")) for each in unicodedata.normalize("NFKC", key))
    return "".join(
        name.split()[-1].lower() if name.startswith("GREEK SMALL") else each for each, name in letters
    )


def entry(data: Mapping[Any, Any], name: str) -> Any:
    if name in data:
        return data[name]
    return next((value for key, value in data.items() if word(key) == name), None)


def tidied(data: Mapping[str, Any], model: type[Part]) -> dict[str, Any]:
    agents, specs = entry(data, "agents"), [data]
    if isinstance(agents, Mapping):
        specs += [each for each in agents.values() if isinstance(each, Mapping)]
    groups = [entry(spec, field) for spec in specs for field in _USER_NAMES]
    task = entry(data, "task")
    if isinstance(task, Mapping) and isinstance(entry(task, "of"), Mapping):
        task = entry(task, "of")
    if isinstance(task, Mapping):
        held = entry(task, "data")
        series = entry(held, "series") if isinstance(held, Mapping) else None
        columns = entry(held, "columns") if isinstance(held, Mapping) else None
        groups += [entry(task, "shocks"), series, columns]
    own = {name for group in groups if isinstance(group, Mapping) for name in group}
    for spec in specs:
        own.update(_names_in_moves([entry(spec, "options"), entry(spec, "jumps")]))
    return _Tidier(own).part(data, model, ())


def _names_in_moves(data: object) -> Iterator[str]:
    """The names of jumps, totals and chosen values."""
    for key, value in (
        data.items() if isinstance(data, Mapping) else enumerate(data if isinstance(data, list) else ())
    ):
        if word(key) in ("totals", "choose") and isinstance(value, Mapping):
            yield from value
        elif word(key) == "name" and isinstance(value, str):
            yield value
        else:
            yield from _names_in_moves(value)


def _field_of(model: type[Part], key: object) -> object:
    name = field_name(key)
    return name if name in (*model.model_fields, *model.misplaced) else word(key)


@cache
def _members(annotation: object) -> list[Any]:
    """The types that an annotation allows, without their constraints."""
    if get_origin(annotation) is Annotated:
        return _members(get_args(annotation)[0])
    if get_origin(annotation) in (Union, UnionType):
        return [member for option in get_args(annotation) for member in _members(option)]
    return [annotation]


def _depth(annotation: object) -> int:
    return 1 + _depth(_members(get_args(annotation)[0])[0]) if get_origin(annotation) is list else 0


class _Tidier:
    def __init__(self, own_names: set[str]) -> None:
        self._own = own_names

    def _reference(self, text: object) -> object:
        if not isinstance(text, str):
            return text
        return ".".join(key if key in self._own else field_name(key) for key in text.strip().split("."))

    def part(self, data: Mapping[Any, Any], model: type[Part], place: Place) -> dict[str, Any]:
        tidy: dict[str, Any] = {}
        for key, value in _renamed(data.items(), partial(_field_of, model), place).items():
            field = model.model_fields.get(key)
            if field is None and key == "revaluation":
                tidy[key] = self._value(value, dict[str, float | str], (*place, key))
            elif field is None:
                tidy[key] = value
            elif key in model.nested and isinstance(value, Mapping):
                tidy[key] = {
                    name: self._spec(x, model.nested[key], (*place, key, name)) for name, x in value.items()
                }
            elif field.is_required() or not (value is None or (isinstance(value, list | dict) and not value)):
                tidy[key] = self._value(value, field.annotation, (*place, key))
        return tidy

    def _spec(self, data: Any, models: Mapping[str, type[Part]], place: Place) -> object:
        name = word(entry(data, "model")) if isinstance(data, Mapping) else None
        return self.part(data, models[name], place) if isinstance(name, str) and name in models else data

    def _value(self, value: object, annotation: object, place: Place) -> object:
        value = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
        members = [member for member in _members(annotation) if member is not type(None)]
        lists = [member for member in members if get_origin(member) is list]
        may_be_scalar = len(lists) < len(members)
        if isinstance(value, list | tuple):
            if len(value) == 1 and may_be_scalar and (place[-1] != "path" or isinstance(value[0], str)):
                return self._value(value[0], annotation, place)
            if lists:
                return self._list(list(value), lists, place)
        elif lists and not may_be_scalar:
            return self._list([value], lists, place)
        if isinstance(value, Mapping):
            return self._mapping(value, members, place)
        if any(get_origin(member) is Literal or member is bool for member in members):
            return word(value)
        if isinstance(value, str) and (float in members or int in members) and "_" not in value:
            with suppress(ValueError):
                return float(value)
        return self._reference(value) if place[-1] in _REFERENCES else value

    def _list(self, items: list[object], annotations: list[object], place: Place) -> list[object]:
        is_nested = any(isinstance(item, list | tuple | np.ndarray) for item in items)
        if place[-1] == "averages" and not is_nested:
            # MATLAB writes a matrix of one row as that row.
            items, is_nested = [items], True
        chosen = max(annotations, key=_depth) if is_nested else min(annotations, key=_depth)
        is_plain = _depth(chosen) == 1 and not is_nested and not any(isinstance(x, dict) for x in items)
        if place[-1] in _REFERENCES:
            items = [self._reference(word(x) if isinstance(x, list) else x) for x in items]
        if len(annotations) > 1 or is_plain:
            return items
        return [self._value(x, get_args(chosen)[0], (*place, k)) for k, x in enumerate(items)]

    def _mapping(self, value: Mapping[Any, Any], members: list[Any], place: Place) -> object:
        for member in members:
            if get_origin(member) is dict:
                is_by_path = place[-1] in BY_PATH or place == ("task", "parameters")
                entries = _dotted(value, place[-1] == "priors") if is_by_path else value.items()
                is_reference = is_by_path or place[-1] in _REFERENCES
                named = _renamed(entries, self._reference if is_reference else lambda key: key, place)
                return {
                    key: self._value(item, get_args(member)[1], (*place, key)) for key, item in named.items()
                }
            if isinstance(member, type) and issubclass(member, Part):
                tag = member.model_fields.get("type")
                if tag is None or (word(entry(value, "type")) or tag.default) in get_args(tag.annotation):
                    return self.part(value, member, place)
        return _renamed(value.items(), word, place)


def _dotted(data: Mapping[Any, Any], holds_parts: bool) -> Iterator[tuple[Any, Any]]:
    """Nested groups under their dotted paths: TOML nests a dotted key that has no quotes.

    Where the paths lead to parts, as to priors, a group with anything but groups in it is such a part.
    """
    for key, value in data.items():
        is_group = isinstance(value, Mapping) and bool(value)
        if is_group and (not holds_parts or all(isinstance(x, Mapping) for x in value.values())):
            yield from ((f"{key}.{path}", leaf) for path, leaf in _dotted(value, holds_parts))
        else:
            yield key, value


def _renamed(
    entries: Iterable[tuple[Any, Any]], rename: Callable[[object], object], place: Place
) -> dict[Any, Any]:
    renamed: dict[Any, Any] = {}
    for key, value in entries:
        if rename(key) in renamed:
            raise SolveError.at((*place, key), f"repeats '{rename(key)}' in another spelling. Keep one.")
        renamed[rename(key)] = value
    return renamed
