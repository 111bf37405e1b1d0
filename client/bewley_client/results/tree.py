"""The contents of a result: nested dicts whose leaves are numbers, arrays and text, named by dotted paths."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from bewley_client.text import blanked, suggest

Tree = dict[str, Any]

_MISSING = object()
# Where a group's errors stand in `time_error`. A steady state has none, so a deviation from it has its level's.
_IN_TIME = {"paths": (), "responses": (), "deviations": (), "average_deviations": ("averages",)}


def leaves(tree: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Each leaf with its dotted path. The spec, which may have dots in its keys, is one leaf."""
    for key, value in tree.items():
        if isinstance(value, dict) and value and prefix + key != "spec":
            yield from leaves(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


def nest(flat: Iterable[tuple[str, Any]]) -> Tree:
    """The tree that has these dotted paths."""
    tree: Tree = {}
    for path, value in flat:
        *groups, name = path.split(".")
        node = tree
        for group in groups:
            node = node.setdefault(group, {})
        node[name] = value
    return tree


def scalars(tree: Mapping[str, Any]) -> dict[str, float | None]:
    """The leaves that are one number, defined or not, by dotted path."""
    return {path: value for path, value in leaves(tree) if value is None or isinstance(value, int | float)}


def numeric_leaves(tree: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """The numbers, defined or not, and the arrays, by dotted path."""
    for path, value in leaves(tree, prefix):
        if value is None or isinstance(value, int | float | np.ndarray):
            yield path, value


def warning(code: str, message: str) -> dict[str, str]:
    """An entry of a result's `warnings`."""
    return {"code": code, "message": message}


class DottedTree(Mapping[str, Any]):
    """A tree that is indexed by dotted path: `tree["prices.r"]` is `tree["prices"]["r"]`."""

    def __init__(self, tree: Tree) -> None:
        self._tree = tree

    def __getitem__(self, path: str) -> Any:
        node: Any = self._tree
        for key in path.split("."):
            if not isinstance(node, dict):
                raise KeyError(
                    f"the result has no field '{path}'. A path ends at a number, a list or an array."
                )
            if key not in node:
                raise KeyError(f"the result has no field '{path}'. {suggest(key, node)}")
            node = node[key]
        return node

    def get(self, path: str, default: Any = None) -> Any:
        """Mapping's own would search for a near name at every miss, which is slow."""
        node: Any = self._tree
        for key in path.split("."):
            if not isinstance(node, dict) or key not in node:
                return default
            node = node[key]
        return node

    def __contains__(self, path: object) -> bool:
        return isinstance(path, str) and self.get(path, _MISSING) is not _MISSING

    def __iter__(self) -> Iterator[str]:
        return iter(self._tree)

    def __len__(self) -> int:
        return len(self._tree)

    # By identity: a mapping's own comparison fails on arrays.
    __eq__, __hash__ = object.__eq__, object.__hash__


def scalars_in(result: DottedTree, group: str) -> dict[str, float | None]:
    """The single numbers in a group, by their paths from the result."""
    return scalars({group: result.get(group, {})})


def companion(result: DottedTree, kind: str, path: str) -> Any:
    """What the nearest group of that `kind`, such as `grid_error`, has for the figure at `path`; or None."""
    names = path.split(".")
    for depth, name in enumerate(names):
        home = [*names[:depth], kind]
        found = result.get(".".join([*home, *names[depth:]]))
        if found is None and kind == "time_error" and name in _IN_TIME:
            found = result.get(".".join([*home, *_IN_TIME[name], *names[depth + 1 :]]))
        if found is not None:
            return found
    return None


def name_of(result: DottedTree) -> str:
    """The first line of the spec's description, or else its model."""
    line = str(result.get("spec.description") or "").strip().partition("\n")[0]
    return blanked(line).strip() or str(result.get("spec.model", ""))
