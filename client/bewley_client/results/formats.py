"""The two stored forms of a result, JSON and npz. docs/api.md describes them.

An npz file is a zip archive with one .npy member for each leaf. `numpy.savez` and `numpy.load` work out each member's
header afresh, and a result is mostly scalars, so they take longer than a small solve. Here each header is made once.
"""

import io
from functools import lru_cache
from typing import Any
from zipfile import ZipFile, ZipInfo

import numpy as np
import orjson
from numpy.lib import format as npy

from bewley_client.errors import NewerResultError
from bewley_client.results.tree import Tree, leaves, nest

FORMAT = 1

# An .npy member starts with a magic string, and then two bytes that give the length of the rest of its header.
_PREAMBLE_BYTES = npy.MAGIC_LEN + 2


def write_json(value: object) -> bytes:
    """An undefined number is null."""
    return orjson.dumps(value, default=np.ascontiguousarray, option=orjson.OPT_SERIALIZE_NUMPY)


def read_json(data: bytes) -> Tree:
    """Lists of numbers become arrays, and null becomes NaN."""
    tree = orjson.loads(data)
    _require_known(tree["format"])
    return {name: group if name == "spec" else _with_arrays(group) for name, group in tree.items()}


def plain(value: Any) -> Any:
    """What a JSON parser would make of `write_json(value)`."""
    if isinstance(value, dict):
        return {name: plain(each) for name, each in value.items()}
    if not isinstance(value, np.ndarray):
        return orjson.loads(write_json(value))
    is_defined = np.isfinite(value)
    return (value if is_defined.all() else np.where(is_defined, value, np.array(None))).tolist()


def write_npz(tree: Tree) -> bytes:
    file = io.BytesIO()
    with ZipFile(file, "w") as archive:
        for path, leaf in npz_leaves(tree).items():
            write_leaf(archive, path, leaf)
    return file.getvalue()


def read_npz(data: bytes) -> Tree:
    with ZipFile(io.BytesIO(data)) as archive:
        entries = entries_by_path(archive)
        _require_known(read_leaf(archive, entries["format"]))
        return nest((path, read_leaf(archive, entry)) for path, entry in entries.items())


def npz_leaves(tree: Tree) -> dict[str, Any]:
    """What an archive holds, by dotted path. Even a selection of fields says its format."""
    return {"format": FORMAT} | dict(leaves(tree))


def entries_by_path(archive: ZipFile) -> dict[str, ZipInfo]:
    return {entry.filename.removesuffix(".npy"): entry for entry in archive.infolist()}


def write_leaf(archive: ZipFile, path: str, leaf: Any) -> None:
    """Store a number or an array as it is, and anything else as a string of JSON, which needs no pickle."""
    is_numeric = isinstance(leaf, np.ndarray | int | float)
    array = np.asarray(leaf if is_numeric else write_json(leaf).decode())
    # A ZipInfo has a fixed date, so the same result gives the same bytes.
    archive.writestr(ZipInfo(f"{path}.npy"), _header(array.dtype, array.shape) + array.tobytes())


def read_leaf(archive: ZipFile, entry: ZipInfo) -> Any:
    """The number, array or other value that `write_leaf` stored. Pickled objects are refused."""
    member = archive.read(entry)
    start = _PREAMBLE_BYTES + int.from_bytes(member[npy.MAGIC_LEN : _PREAMBLE_BYTES], "little")
    shape, is_fortran, dtype = _layout(member[:start])
    array = np.frombuffer(member, dtype, offset=start)
    if shape:
        return array.reshape(shape, order="F" if is_fortran else "C").copy()  # which the user may write to
    return orjson.loads(array.item()) if dtype.kind == "U" else array.item()


@lru_cache(maxsize=256)
def _header(dtype: np.dtype, shape: tuple[int, ...]) -> bytes:
    file = io.BytesIO()
    npy.write_array_header_1_0(file, {"descr": dtype.str, "fortran_order": False, "shape": shape})
    return file.getvalue()


@lru_cache(maxsize=256)
def _layout(header: bytes) -> tuple[tuple[int, ...], bool, np.dtype]:
    file = io.BytesIO(header)
    npy.read_magic(file)
    return npy.read_array_header_1_0(file)


def _require_known(found: int) -> None:
    if found > FORMAT:
        detail = (
            f"the result has format {found}; this release reads up to {FORMAT}. Upgrade Bewley or its client."
        )
        raise NewerResultError("newer_format", detail)


def _with_arrays(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _with_arrays(each) for name, each in value.items()}
    if not isinstance(value, list):
        return np.nan if value is None else value
    return np.array(value, float) if value and not isinstance(value[0], str | dict) else value
