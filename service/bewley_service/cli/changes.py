"""`--set PATH=VALUE`: another value in a spec as it was written."""

from typing import Any

from bewley import SolveError
from bewley.documents.reading import read_document
from bewley.specs.lenient import BY_PATH, field_name
from bewley.specs.priors import Prior
from bewley_client.text import suggest
from bewley_service.errors import CommandError

# A new name in one of these would be valid, and so a slip would change nothing in silence.
_USERS_OWN = ("parameters", "definitions", "states", "controls", "agents", "shocks")
_SWEPT = ["task", "parameters"]


def change(spec: Any, setting: str) -> None:
    path, has_value, text = setting.partition("=")
    if not has_value or not path:
        raise CommandError(f"--set: write PATH=VALUE, as in firm.tfp=0.11, not {setting!r}.")
    node, keys = spec, path.strip().split(".")
    # These groups' own keys are dotted paths.
    last = next(
        (k + 1 for k, name in enumerate(keys[:-1]) if name in BY_PATH or keys[: k + 1] == _SWEPT),
        len(keys) - 1,
    )
    is_in_prior = (
        "priors" in keys[last - 1 : last] and len(keys) > last + 1 and keys[-1] in Prior.model_fields
    )
    end = len(keys) - is_in_prior
    keys[last:end] = [".".join(keys[last:end])]
    for depth, name in enumerate(keys):
        key = _key(node, name, ".".join(keys[:depth]))
        if depth < len(keys) - 1:
            node = node.setdefault(key, {}) if isinstance(node, dict) else node[key]
    node[key] = _value(text)


def _key(node: Any, name: str, group: str) -> Any:
    if isinstance(node, list) and name.isdecimal() and int(name) < len(node):
        return int(name)
    where = group or "the spec"
    if isinstance(node, list):
        raise CommandError(f"--set: {where} is a list, whose entries count from 0 to {len(node) - 1}.")
    if not isinstance(node, dict):
        raise CommandError(f"--set: {where} is not a group.")
    if name in node:
        return name
    if group.rpartition(".")[2] in _USERS_OWN:
        raise CommandError(f"--set: {group} has no {name!r}. {suggest(name, node)}")
    return next((key for key in node if field_name(key) == field_name(name)), name)


def _value(text: str) -> Any:
    """JSON, or else a formula or a word."""
    try:
        return read_document(text.encode(errors="replace"))
    except SolveError as error:
        if text.lstrip().startswith(("[", "{")):
            raise CommandError(f"--set: the value {error.errors[0]['message']}") from None
        return text
