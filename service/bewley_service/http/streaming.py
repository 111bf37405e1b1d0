"""A stored result, sent in pieces. Held whole, a large one would fill the API's memory and stall other callers."""

import io
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import IO, Any, Self
from zipfile import ZipFile, ZipInfo

import numpy as np
from numpy.lib import format as npy

from bewley_client.results import Result
from bewley_client.results.formats import entries_by_path, npz_leaves, read_leaf, write_json, write_leaf
from bewley_client.results.tree import leaves, nest
from bewley_worker.results import Reader

# A file up to this size is read whole, and a larger one is sent in chunks of about this size.
_CHUNK_BYTES = 2**19
# In a larger file, an array of more than this stays there until it is sent.
_LOADED_BYTES = 2**14
# So many numbers come to about one chunk of JSON.
_PIECE_NUMBERS = 2**15


@dataclass(frozen=True)
class _UnreadArray:
    """An array that is still in its archive."""

    archive: ZipFile
    entry: ZipInfo

    def open(self) -> IO[bytes]:
        return self.archive.open(self.entry)


class StreamedResult(Result):
    """A result whose large arrays are read from the store only as they are sent."""

    @classmethod
    def open(cls, file: Reader) -> Self:
        if file.size <= _CHUNK_BYTES:
            return cls.from_npz(file.read())
        archive = ZipFile(file)
        return cls(nest((path, _leaf(archive, entry)) for path, entry in entries_by_path(archive).items()))

    @property
    def is_loaded(self) -> bool:
        """Whether it is all in memory, so that `to_json` and `to_npz` work."""
        return not any(isinstance(leaf, _UnreadArray) for _, leaf in leaves(self._tree))

    def json_chunks(self) -> Iterator[bytes]:
        """The bytes of `to_json`."""
        chunk = bytearray()
        for piece in _json_pieces(self._tree):
            chunk += piece
            if len(chunk) >= _CHUNK_BYTES:
                yield bytes(chunk)
                chunk.clear()
        yield bytes(chunk)

    def npz_chunks(self) -> Iterator[bytes]:
        """An archive with the members of `to_npz`."""
        sink = _Sink()
        with ZipFile(sink, "w") as archive:
            for path, leaf in npz_leaves(self._tree).items():
                if not isinstance(leaf, _UnreadArray):
                    write_leaf(archive, path, leaf)
                    continue
                with leaf.open() as source, archive.open(leaf.entry.filename, "w", force_zip64=True) as copy:
                    for chunk in iter(partial(source.read, _CHUNK_BYTES), b""):
                        copy.write(chunk)
                        yield sink.take()
        yield sink.take()


class _Sink(io.RawIOBase):
    """A file that keeps what is written until it is taken."""

    def __init__(self) -> None:
        self._held = bytearray()

    def write(self, data: Any) -> int:
        self._held += data
        return len(data)

    def take(self) -> bytes:
        held, self._held = self._held, bytearray()
        return bytes(held)


def _leaf(archive: ZipFile, entry: ZipInfo) -> Any:
    if entry.file_size > _LOADED_BYTES:
        with archive.open(entry) as member:
            shape, _ = _read_header(member)
        if shape:  # a long text, such as the spec, has none
            return _UnreadArray(archive, entry)
    return read_leaf(archive, entry)


def _read_header(member: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    """The shape and the type of the numbers that follow. Workers store them row by row."""
    npy.read_magic(member)
    shape, _, dtype = npy.read_array_header_1_0(member)
    return shape, dtype


def _json_pieces(value: Any) -> Iterator[bytes]:
    if isinstance(value, dict) and value:
        for index, (key, item) in enumerate(value.items()):
            yield (b"," if index else b"{") + write_json(key) + b":"
            yield from _json_pieces(item)
        yield b"}"
    elif isinstance(value, _UnreadArray):
        with value.open() as member:
            yield from _array_pieces(member, *_read_header(member))
    else:
        yield write_json(value)


def _array_pieces(member: IO[bytes], shape: tuple[int, ...], dtype: np.dtype) -> Iterator[bytes]:
    """The JSON of the array that comes next in `member`: some rows at a time, or each row in pieces of its own."""
    row_size = math.prod(shape[1:])
    rows_at_once = _PIECE_NUMBERS // row_size
    for row in range(0, shape[0], rows_at_once or 1):
        yield b"," if row else b"["
        if rows_at_once:
            rows = min(rows_at_once, shape[0] - row)
            block = np.frombuffer(member.read(rows * row_size * dtype.itemsize), dtype)
            yield write_json(block.reshape(rows, *shape[1:]))[1:-1]  # without the outer brackets
        else:
            yield from _array_pieces(member, shape[1:], dtype)
    yield b"]"
