"""Fields' descriptions in JSON Schemas, from the text under each field.

Pydantic can read that text too, but does so on import, which would be a seventh of the time of a whole command.
"""

import ast
import inspect
from functools import cache
from itertools import pairwise
from pathlib import Path
from typing import Any


@cache
def _classes_in(file: str) -> dict[str, dict[str, str | None]]:
    """Each class's own fields, with the text under each."""
    found: dict[str, dict[str, str | None]] = {}
    for node in ast.parse(Path(file).read_bytes()).body:
        for line, following in pairwise([*node.body, None]) if isinstance(node, ast.ClassDef) else ():
            if isinstance(line, ast.AnnAssign) and isinstance(node, ast.ClassDef):
                text = ast.literal_eval(following.value) if isinstance(following, ast.Expr) else None
                found.setdefault(node.name, {})[ast.unparse(line.target)] = text and inspect.cleandoc(text)
    return found


def describe_fields(schema: dict[str, Any], model: type) -> None:
    """A field has the text of the first class that declares it."""
    texts: dict[str, str | None] = {}
    for each in reversed(model.__mro__):
        if each.__module__.startswith(__package__):
            texts |= _classes_in(inspect.getfile(each)).get(each.__name__, {})
    for name, field in schema["properties"].items():
        if text := texts.get(name):
            field["description"] = text
