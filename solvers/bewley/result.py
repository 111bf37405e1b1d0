"""A result: a tree of named numbers and arrays, and its JSON and npz forms."""

import gc
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, Self

import numpy as np
import orjson

import bewley.npz as npz
from bewley.errors import suggest

Tree = dict[str, Any]

FORMAT = 1
_NUMBERS = (int, float)
_HEADLINE_GROUPS = (
    "estimated",
    "standard_errors",
    "log_likelihood",
    "calibrated",
    "prices",
    "aggregates",
    "statistics",
)


def leaves(tree: Tree, prefix: str = "") -> Iterator[tuple[str, Any]]:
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


def scalars(tree: Tree) -> dict[str, float | None]:
    """The leaves that are one number, defined or not, by dotted path."""
    return {path: value for path, value in leaves(tree) if value is None or isinstance(value, _NUMBERS)}


def warning(code: str, message: str) -> dict[str, str]:
    return {"code": code, "message": message}


def _main_groups(tree: Tree) -> Tree:
    groups = {name: tree[name] for name in _HEADLINE_GROUPS if name in tree}
    groups["grid_error"] = {name: x for name, x in tree.get("grid_error", {}).items() if name in groups}
    return groups | {"agents": {name: _main_groups(each) for name, each in tree.get("agents", {}).items()}}


def _json(value: object) -> bytes:
    return orjson.dumps(value, default=np.ascontiguousarray, option=orjson.OPT_SERIALIZE_NUMPY)


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _plain(each) for name, each in value.items()}
    if not isinstance(value, np.ndarray):
        return orjson.loads(_json(value))
    # Far faster than by way of text.
    return (value if np.isfinite(value).all() else np.where(np.isfinite(value), value, None)).tolist()  # type: ignore[call-overload]


class Result(Mapping[str, Any]):
    """The answer to a spec. Index it by dotted path: `result["prices.r"]`, `result["policies.saving"]`."""

    def __init__(self, tree: Tree) -> None:
        self._tree = tree

    def __getitem__(self, path: str) -> Any:
        node: Any = self._tree
        for key in path.split("."):
            if not isinstance(node, dict) or key not in node:
                hint = (
                    suggest(key, node)
                    if isinstance(node, dict)
                    else "A path ends at a number, a list or an array."
                )
                raise KeyError(f"the result has no field '{path}'. {hint}")
            node = node[key]
        return node

    def __iter__(self) -> Iterator[str]:
        return iter(self._tree)

    def __len__(self) -> int:
        return len(self._tree)

    # By identity: a mapping's own comparison fails on arrays.
    __eq__, __hash__ = object.__eq__, object.__hash__

    def __repr__(self) -> str:
        return f"<Result with {', '.join(self._tree)}>"

    def select(self, fields: Iterable[str]) -> Self:
        """A result with only the named groups or leaves."""
        chosen = {path: self[path] for path in fields}
        outermost = [path for path in chosen if not any(path.startswith(f"{other}.") for other in chosen)]
        return type(self)(nest((path, chosen[path]) for path in outermost))

    def headline(self) -> Tree:
        """The main scalars, without the arrays."""
        return type(self)(nest(scalars(_main_groups(self._tree)).items())).to_dict()

    def to_dict(self) -> Tree:
        """Nested dicts, lists and numbers, as in the JSON form. An undefined number is None."""
        # The collector would search each of perhaps a million new lists, again and again.
        was_collecting = gc.isenabled()
        gc.disable()
        try:
            tree: Tree = _plain(self._tree)
        finally:
            # This moves them among the old objects, unsearched.
            if not gc.get_freeze_count():
                gc.freeze()
                gc.unfreeze()
            if was_collecting:
                gc.enable()
        return tree

    def to_json(self) -> bytes:
        return _json(self._tree)

    def to_npz(self) -> bytes:
        """Numbers and arrays under dotted keys, the rest as JSON text. It opens without pickle."""
        return npz.pack(self._members())

    def _members(self) -> Iterator[tuple[str, Any]]:
        for path, value in ({"format": FORMAT} | dict(leaves(self._tree))).items():
            if not getattr(value, "shape", None):
                value = np.asarray(
                    value if isinstance(value, np.ndarray | int | float) else _json(value).decode()
                )
            yield path, value

    @classmethod
    def from_npz(cls, data: bytes) -> Self:
        stored = npz.unpack(data)
        if stored["format"] > FORMAT:
            raise ValueError(f"the result has format {stored['format']}; this release reads up to {FORMAT}")
        return cls(nest((path, decode(array)) for path, array in stored.items()))


def decode(array: np.ndarray) -> Any:
    if array.dtype.kind == "U":
        return orjson.loads(array.item())
    return array if array.ndim else array.item()
