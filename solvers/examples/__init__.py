"""Ready specs, one or more for every model and task."""

import json
from importlib.resources import files
from typing import Any


def example_names() -> list[str]:
    names = (entry.name for entry in files(__name__).iterdir())
    return sorted(name.removesuffix(".json") for name in names if name.endswith(".json"))


def load_example(name: str) -> dict[str, Any]:
    """The example's spec. Raises KeyError for an unknown name."""
    if name not in example_names():
        raise KeyError(name)
    spec: dict[str, Any] = json.loads(files(__name__).joinpath(f"{name}.json").read_text())
    return spec
