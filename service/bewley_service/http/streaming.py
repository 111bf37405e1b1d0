"""A stored result, sent in pieces. Held whole, a large one would fill the API's memory and stall other callers."""

import io
import math
import struct
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import orjson

from bewley import npz
from bewley.result import Result, decode, leaves, nest
from bewley_worker.results import Reader

_PIECE_NUMBERS = 2**15
_CHUNK_BYTES = 2**19
_MEMBER_HEAD = struct.Struct("<26x2H")  # the lengths of a zip member's name and of its extra field


@dataclass(frozen=True)
class _Stored:
    """An array that is still in its file."""

    file: Reader
    start: int
    shape: tuple[int, ...]
    dtype: np.dtype

    def numbers(self, first: int, count: int) -> np.ndarray:
        self.file.seek(self.start + first * self.dtype.itemsize)
        return np.frombuffer(self.file.read(count * self.dtype.itemsize), self.dtype)

    def json(self, first: int, shape: tuple[int, ...]) -> Iterator[bytes]:
        size = math.prod(shape[1:])
        rows = _PIECE_NUMBERS // size
        for row in range(0, shape[0], rows or 1):
            yield b"," if row else b"["
            if rows:
                block = self.numbers(first + row * size, min(rows, shape[0] - row) * size)
                yield _whole(block.reshape(-1, *shape[1:]))[1:-1]
            else:
                yield from self.json(first + row * size, shape[1:])
        yield b"]"


class StreamedResult(Result):
    @classmethod
    def open(cls, file: Reader) -> Self:
        if file.size <= _CHUNK_BYTES:
            return cls.from_npz(file.read())
        return cls(nest((path, _leaf(file, entry, archive)) for path, entry, archive in npz.members(file)))

    @property
    def is_loaded(self) -> bool:
        return not any(isinstance(leaf, _Stored) for _, leaf in leaves(self._tree))

    def json_chunks(self) -> Iterator[bytes]:
        """The bytes of `to_json`."""
        chunk = bytearray()
        for piece in _pieces(self._tree):
            chunk += piece
            if len(chunk) >= _CHUNK_BYTES:
                yield bytes(chunk)
                chunk.clear()
        yield bytes(chunk)

    def npz_chunks(self) -> Iterator[bytes]:
        """An archive with the members of `to_npz`."""
        sink = _Sink()
        with zipfile.ZipFile(sink, "w") as archive:
            for path, leaf in self._members():
                with archive.open(f"{path}.npy", "w", force_zip64=True) as member:
                    member.write(npz.header(leaf.dtype, leaf.shape))
                    if not isinstance(leaf, _Stored):
                        member.write(leaf.tobytes())
                        continue
                    for first in range(0, size := math.prod(leaf.shape), _CHUNK_BYTES // 8):
                        member.write(leaf.numbers(first, min(_CHUNK_BYTES // 8, size - first)).data)
                        yield sink.taken()
        yield sink.taken()


class _Sink(io.RawIOBase):
    def __init__(self) -> None:
        self._held = bytearray()

    def write(self, data: Any) -> int:
        self._held += data
        return memoryview(data).nbytes

    def taken(self) -> bytes:
        held, self._held = self._held, bytearray()
        return bytes(held)


def _leaf(file: Reader, entry: zipfile.ZipInfo, archive: zipfile.ZipFile) -> Any:
    if entry.file_size > 2**14:
        file.seek(entry.header_offset)
        at = file.seek(sum(_MEMBER_HEAD.unpack(file.read(_MEMBER_HEAD.size))), io.SEEK_CUR)
        start, shape, _, dtype = npz.layout(file.read(2**12))
        if shape:
            return _Stored(file, at + start, shape, dtype)
    return decode(npz.array_in(archive.read(entry)))


def _pieces(value: Any) -> Iterator[bytes]:
    if isinstance(value, dict) and value:
        for index, (key, item) in enumerate(value.items()):
            yield (b"," if index else b"{") + orjson.dumps(key) + b":"
            yield from _pieces(item)
        yield b"}"
    elif isinstance(value, _Stored):
        yield from value.json(0, value.shape)
    else:
        yield _whole(value)


def _whole(value: Any) -> bytes:
    return Result(value).to_json()
