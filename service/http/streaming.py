"""A result's JSON in pieces. Written whole, a large one would hold the interpreter's lock for seconds."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import orjson

from solvers import Result

_PIECE_NUMBERS = 2**15
_CHUNK_BYTES = 2**19


class StreamedResult(Result):
    def json_chunks(self) -> Iterator[bytes]:
        """The bytes of `to_json`."""
        chunk = bytearray()
        for piece in _pieces(self._tree):
            chunk += piece
            if len(chunk) >= _CHUNK_BYTES:
                yield bytes(chunk)
                chunk.clear()
        yield bytes(chunk)


def _pieces(value: Any) -> Iterator[bytes]:
    if isinstance(value, dict) and value:
        for index, (key, item) in enumerate(value.items()):
            yield (b"," if index else b"{") + orjson.dumps(key) + b":"
            yield from _pieces(item)
        yield b"}"
    elif isinstance(value, np.ndarray) and value.size > _PIECE_NUMBERS:
        rows = _PIECE_NUMBERS // value[0].size
        for start in range(0, len(value), rows or 1):
            yield b"," if start else b"["
            yield from [_whole(value[start : start + rows])[1:-1]] if rows else _pieces(value[start])
        yield b"]"
    else:
        yield _whole(value)


def _whole(value: Any) -> bytes:
    return Result(value).to_json()
