"""Loads the packages that were installed beside this one, though the user's folder has a file of the same name."""

import sys
from importlib.machinery import PathFinder
from importlib.util import module_from_spec
from pathlib import Path


def load(name: str) -> None:
    spec = PathFinder.find_spec(name, [str(Path(__file__).parents[1])])
    if name not in sys.modules and spec and spec.loader:
        sys.modules[name] = module_from_spec(spec)
        spec.loader.exec_module(sys.modules[name])
    elif name in sys.modules and not hasattr(sys.modules[name], "__path__"):
        raise ImportError(
            f"Bewley has a package '{name}', and {sys.modules[name].__file__} took that name. Rename it."
        )


load("solvers")
load("service")
