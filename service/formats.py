"""YAML and TOML, read into what JSON would have given."""

import re
import tomllib
from typing import Any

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
    pass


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
            raise FormatError(f"has more than {_MOST_VALUES:,} values once its aliases are expanded.")
        if isinstance(node, yaml.MappingNode):
            return Pairs((str(key.value), plain(value)) for key, value in node.value)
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
        place = f" at line {mark.line + 1}, column {mark.column + 1}" if mark else ""
        raise FormatError(f"is not valid YAML{place}: {cause}.") from None


READERS = {".yaml": from_yaml, ".yml": from_yaml, ".toml": from_toml}
