"""YAML and TOML, read into what JSON would have given."""

import re
import tomllib
from collections.abc import Sequence
from typing import Any

from bewley.errors import ErrorCode

_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)
_WORDS = {
    "true": True,
    "false": False,
    "null": None,
    "~": None,
    "": None,
    ".nan": float("nan"),
    ".inf": float("inf"),
}
# Aliases let a small file stand for a huge one.
_MOST_VALUES = 5_000_000


class Pairs(tuple[tuple[str, Any], ...]):
    """An object as it was written, repeated keys and all."""


class FormatError(ValueError):
    def __init__(self, message: str, code: ErrorCode = "invalid_spec") -> None:
        super().__init__(message)
        self.code = code


def from_toml(text: str) -> Any:
    def paired(value: Any) -> Any:
        if isinstance(value, dict):
            return Pairs((key, paired(item)) for key, item in value.items())
        return [paired(item) for item in value] if isinstance(value, list) else value

    try:
        return paired(tomllib.loads(text + "\n"))
    except tomllib.TOMLDecodeError as error:
        raise FormatError(f"is not valid TOML: {error}.") from None


def from_yaml(text: str) -> Any:
    """Only the document's structure is read: YAML's own types would make `010` eight and `no` false."""
    import yaml  # slow to import, and most specs are JSON

    budget = iter(range(_MOST_VALUES))

    def plain(node: yaml.Node | None) -> Any:
        if next(budget, None) is None:
            message = f"has more than {_MOST_VALUES:,} values once its aliases are expanded."
            raise FormatError(message, "too_large")
        if isinstance(node, yaml.MappingNode):
            own, inherited = [], None
            for key, value in node.value:
                if not isinstance(key, yaml.ScalarNode):
                    raise _refusal(key.start_mark, "a field's name should be text, not a list or an object")
                if key.value != "<<" or key.style:
                    own.append((key.value, plain(value)))
                elif inherited is None:
                    inherited = _merged(plain(value), key.start_mark)
                else:
                    raise _refusal(key.start_mark, "'<<' is given twice. Write '<<: [*first, *second]'")
            return _overridden(inherited or (), own)
        if isinstance(node, yaml.SequenceNode):
            return [plain(item) for item in node.value]
        if not isinstance(node, yaml.ScalarNode) or node.style:
            return node and node.value
        return (
            float(node.value) if _NUMBER.fullmatch(node.value) else _WORDS.get(node.value.lower(), node.value)
        )

    try:
        return plain(yaml.compose(text, yaml.BaseLoader))
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        cause = getattr(error, "problem", None) or error
        if context := getattr(error, "context", None):
            cause = f"{context}, {cause}"
        raise _refusal(mark, str(cause)) from None


def _refusal(mark: Any, cause: str) -> FormatError:
    place = f" at line {mark.line + 1}, column {mark.column + 1}" if mark else ""
    return FormatError(f"is not valid YAML{place}: {cause}.")


def _merged(given: Any, mark: Any) -> Pairs:
    """The fields that a merge key, `<<: *name`, brings in. Of a list of objects, the first to have a field gives it."""
    merged = list[tuple[str, Any]]()
    names = set[str]()
    for each in given if isinstance(given, list) else [given]:
        if not isinstance(each, Pairs):
            raise _refusal(mark, "'<<' takes an object or a list of them, as in '<<: *name'")
        merged += [pair for pair in each if pair[0] not in names]
        names.update(name for name, _ in each)
    return Pairs(merged)


def _overridden(inherited: Sequence[tuple[str, Any]], own: Sequence[tuple[str, Any]]) -> Pairs:
    """Inherited fields keep their order, which for states is that of the axes. Repeats stay, to be refused later."""
    if not inherited:
        return Pairs(own)
    names, order = dict(own), {name: place for place, (name, _) in enumerate(inherited)}
    kept = [pair for pair in inherited if pair[0] not in names]
    return Pairs(sorted([*kept, *own], key=lambda pair: order.get(pair[0], len(inherited))))


READERS = {".yaml": from_yaml, ".yml": from_yaml, ".toml": from_toml}
