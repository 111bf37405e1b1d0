"""NumPy's archive format, with each distinct header written or read once.

A result is mostly scalars, on whose headers `np.savez` and `np.load` spend longer than a small solve takes.
"""

import io
import zipfile
from collections.abc import Iterable
from functools import lru_cache

import numpy as np
from numpy.lib import format as npy

_PREAMBLE = 10  # the magic string, the version and the header's length


@lru_cache(maxsize=256)
def _header(dtype: np.dtype, shape: tuple[int, ...]) -> bytes:
    buffer = io.BytesIO()
    npy.write_array_header_1_0(buffer, {"descr": dtype.str, "fortran_order": False, "shape": shape})
    return buffer.getvalue()


@lru_cache(maxsize=256)
def _layout(header: bytes) -> tuple[tuple[int, ...], bool, np.dtype]:
    buffer = io.BytesIO(header)
    npy.read_magic(buffer)
    return npy.read_array_header_1_0(buffer)


def pack(arrays: Iterable[tuple[str, np.ndarray]]) -> bytes:
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, array in arrays:
            archive.writestr(
                zipfile.ZipInfo(f"{name}.npy"), _header(array.dtype, array.shape) + array.tobytes()
            )
    return buffer.getvalue()


def unpack(data: bytes) -> dict[str, np.ndarray]:
    """The arrays, read-only. Pickled objects cannot be read."""
    arrays = {}
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        for name in archive.namelist():
            member = archive.read(name)
            start = _PREAMBLE + int.from_bytes(member[_PREAMBLE - 2 : _PREAMBLE], "little")
            shape, is_fortran, dtype = _layout(member[:start])
            array = np.frombuffer(member, dtype, offset=start)
            arrays[name.removesuffix(".npy")] = array.reshape(shape, order="F" if is_fortran else "C")
    return arrays
