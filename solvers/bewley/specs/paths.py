"""Parameters of a spec, named by dotted path: `firm.tfp`, `income.rates`, `income.levels.0`."""

from collections.abc import Iterator, Mapping
from typing import Any, TypeVar

from bewley.specs.base import Part
from bewley_client.text import suggest

_Node = TypeVar("_Node")

_NOT_PARAMETERS = ("model", "description", "type", "task", "solver", "calibration", "regimes", "name", "exit")
# Fields whose text is a choice among words. Any other text is a formula.
_WORDS = ("model", "description", "type", "differences", "scheme", "annuities", "name", "exit", "regime")
# Groups of formulas whose keys the user makes up.
_OF_FORMULAS = ("means", "parameters", "definitions", "totals", "to", "at", "on")


class PathError(ValueError):
    pass


def lookup(spec: Part, path: str) -> Any:
    """The parameter's value: a number, a list, a formula, or None where it is left to its default."""
    node: Any = spec
    for key in path.split("."):
        if isinstance(node, Part):
            children = {name: value for name, value in node if name not in _NOT_PARAMETERS}
        elif isinstance(node, list):
            children = {str(index): item for index, item in enumerate(node)}
        else:
            children = node if isinstance(node, dict) else {}
        if key not in children:
            is_listed = isinstance(node, list)
            hint = f"Its entries count from 0 to {len(node) - 1}." if is_listed else suggest(key, children)
            if node is None:
                hint = "Its group is not in the spec: add that first."
            if "[" in key:
                hint = "Name an entry after a dot, as in 'income.levels.0'."
            for group, part in spec:
                if (
                    isinstance(part, Part)
                    and group not in _NOT_PARAMETERS
                    and path in type(part).model_fields
                ):
                    hint = f"Did you mean '{group}.{path}'?"
            raise PathError(f"the spec has no parameter '{path[:100]}'. {hint}")
        node = children[key]
    if isinstance(node, Part | dict):
        raise PathError(f"'{path}' is a group of parameters. Name one of them, after a dot.")
    return node


def replaced(node: _Node, path: str, value: object) -> _Node:
    """A copy of a spec, or of its plain data, with another value at `path`. Nothing is validated."""
    key, _, rest = path.partition(".")
    copy: Any
    if isinstance(node, Part):
        copy = node.model_copy(update={key: replaced(getattr(node, key), rest, value) if rest else value})
    else:
        copy = node.copy()  # type: ignore[attr-defined]
        place = int(key) if isinstance(node, list) else key
        copy[place] = replaced(copy[place], rest, value) if rest else value
    result: _Node = copy
    return result


def entries(data: object, path: str = "") -> Iterator[tuple[str, Any]]:
    """Each number or text in plain data, with its dotted path."""
    if isinstance(data, dict | list):
        for key, item in data.items() if isinstance(data, dict) else enumerate(data):
            yield from entries(item, f"{path}.{key}" if path else str(key))
    else:
        yield path, data


def formulas_in(data: object) -> Iterator[tuple[str, str]]:
    for path, text in entries(data):
        group, _, field = path.rpartition(".")
        if not isinstance(text, str) or group == "regimes":
            continue
        if group.rpartition(".")[2] in ("to", "at") and field == "regime":
            is_formula = (
                isinstance(data, dict) and isinstance(data.get("states"), dict) and field in data["states"]
            )
        else:
            is_formula = field not in _WORDS or group.rpartition(".")[2] in _OF_FORMULAS
        if is_formula:
            yield path, text


def revalidated(node: _Node, changes: Mapping[str, object]) -> _Node:
    """A copy with other values at some paths. Only the parts on those paths are validated again."""
    groups: dict[str, dict[str, object]] = {}
    for path, value in changes.items():
        key, _, rest = path.partition(".")
        groups.setdefault(key, {})[rest] = value
    held: Any = node
    copy: Any = (
        {name: vars(held)[name] for name in held.__pydantic_fields__}
        if isinstance(node, Part)
        else held.copy()
    )
    for key, inner in groups.items():
        place = int(key) if isinstance(node, list) else key
        copy[place] = inner[""] if "" in inner else revalidated(copy[place], inner)
    result: _Node = type(node).model_validate(copy) if isinstance(node, Part) else copy
    return result
