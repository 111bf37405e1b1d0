"""Ready specs, one or more for every model and task."""

import json
from importlib.resources import files
from typing import Any


def example_names() -> list[str]:
    names = (entry.name for entry in files(__name__).iterdir())
    return sorted(name.removesuffix(".json") for name in names if name.endswith(".json"))


def example_text(name: str) -> str:
    """Raises KeyError for an unknown name."""
    if name not in example_names():
        raise KeyError(name)
    return files(__name__).joinpath(f"{name}.json").read_text(encoding="utf-8")


def load_example(name: str) -> dict[str, Any]:
    spec: dict[str, Any] = json.loads(example_text(name))
    return spec
