"""NumPy's archive format, with each distinct header written or read once.

A result is mostly scalars, on whose headers `np.savez` and `np.load` spend longer than a small solve takes.
"""

import io
import struct
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.lib import format as npy

_PREAMBLE = 10  # the magic string, the version and the header's length

# The records of a zip file without compression. `zipfile` is far slower to write the same bytes.
_MEMBER = struct.Struct("<5H3L2H")  # what a member's own header shares with its directory entry
_ENTRY_END = struct.Struct("<6x2L")
_DIRECTORY_END = struct.Struct("<4x2H2L2x")
_VERSION, _UTF8, _FIRST_DAY, _PERMISSIONS = 20, 0x800, 33, 0o600 << 16
# From these sizes on an archive needs the 64-bit records, which are left to NumPy.
_MAX_MEMBERS, _MAX_BYTES = 2**16 - 1, 2**30


@lru_cache(maxsize=256)
def header(dtype: np.dtype, shape: tuple[int, ...]) -> bytes:
    buffer = io.BytesIO()
    npy.write_array_header_1_0(buffer, {"descr": dtype.str, "fortran_order": False, "shape": shape})
    return buffer.getvalue()


@lru_cache(maxsize=256)
def _layout(head: bytes) -> tuple[tuple[int, ...], bool, np.dtype]:
    buffer = io.BytesIO(head)
    npy.read_magic(buffer)
    return npy.read_array_header_1_0(buffer)


def pack(arrays: Iterable[tuple[str, np.ndarray]]) -> bytes:
    named: dict[str, Any] = dict(arrays)
    if len(named) >= _MAX_MEMBERS or sum(array.nbytes for array in named.values()) >= _MAX_BYTES:
        buffer = io.BytesIO()
        named = {key: np.asarray(array, order="C") for key, array in named.items()}
        np.savez(buffer, **named)
        return buffer.getvalue()
    members: list[bytes] = []
    entries, offset = [], 0
    for key, array in named.items():
        name, data = f"{key}.npy".encode(), header(array.dtype, array.shape) + array.tobytes()
        flags, size = 0 if key.isascii() else _UTF8, len(data)
        shared = _MEMBER.pack(_VERSION, flags, 0, 0, _FIRST_DAY, zlib.crc32(data), size, size, len(name), 0)
        head = b"PK\3\4" + shared + name
        members += (head, data)
        entries.append(b"PK\1\2\x14\3" + shared + _ENTRY_END.pack(_PERMISSIONS, offset) + name)
        offset += len(head) + size
    directory = b"".join(entries)
    end = b"PK\5\6" + _DIRECTORY_END.pack(len(named), len(named), len(directory), offset)
    return b"".join([*members, directory, end])


def members(file: Any) -> Iterator[tuple[str, zipfile.ZipInfo, zipfile.ZipFile]]:
    archive = zipfile.ZipFile(file)
    return ((entry.filename.removesuffix(".npy"), entry, archive) for entry in archive.infolist())


def layout(member: bytes) -> tuple[int, tuple[int, ...], bool, np.dtype]:
    """From a member's first bytes: where its numbers start, their shape, whether it is by column, and their type."""
    start = _PREAMBLE + int.from_bytes(member[_PREAMBLE - 2 : _PREAMBLE], "little")
    return start, *_layout(member[:start])


def array_in(member: bytes) -> np.ndarray:
    """It is read-only. Pickled objects cannot be read."""
    start, shape, is_fortran, dtype = layout(member)
    return np.frombuffer(member, dtype, offset=start).reshape(shape, order="F" if is_fortran else "C")


def unpack(data: bytes) -> dict[str, np.ndarray]:
    """What `pack` wrote is read member by member, and any other archive by `zipfile`."""
    arrays, at = {}, 0
    while data[at : at + 4] == b"PK\3\4":
        _, flags, method, _, _, check, size, _, length, extra = _MEMBER.unpack_from(data, at + 4)
        name = at + 4 + _MEMBER.size
        member, at = data[name + length : name + length + size], name + length + size
        if flags & ~_UTF8 or method or extra or zlib.crc32(member) != check:
            break
        arrays[data[name : name + length].decode().removesuffix(".npy")] = array_in(member)
    else:
        if data[at : at + 4] == b"PK\1\2":
            return arrays
    return {key: array_in(archive.read(entry)) for key, entry, archive in members(io.BytesIO(data))}
