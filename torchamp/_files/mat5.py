"""The numeric variables and the structs of a MAT-file of version 5, 6 or 7.

`scipy.io.loadmat` trusts the sizes and type codes in a file, so that one wrong byte can crash the
interpreter. Numeric arrays are a small part of the format: a file is a series of tagged elements,
one per variable and optionally compressed, each of which is again a series of tagged elements.
"""

import math
import os
import struct
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice
from typing import IO, Any, NamedTuple

import numpy as np

from torchamp._files.base import (
    NOT_NUMBERS,
    Entries,
    Group,
    Unusable,
    Variable,
    as_complex,
    check_size,
    damaged,
)

_MATRIX, _COMPRESSED = 14, 15
_STORAGE = {
    1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8",
    _MATRIX: "u1", 16: "u1",
}  # fmt: skip
_STRUCT, _SPARSE, _OPAQUE = 2, 5, 17
_CLASSES = {
    _SPARSE: "f8", 6: "f8", 7: "f4", 8: "i1", 9: "u1", 10: "i2", 11: "u2", 12: "i4", 13: "u4",
    14: "i8", 15: "u8",
}  # fmt: skip
_LOGICAL_FLAG, _COMPLEX_FLAG = 0x200, 0x800
_HEADER_BYTES = 4096  # ample for the flags, shape and name of a variable


class _Element(NamedTuple):
    """Where a variable lies in its file."""

    file: IO[bytes]
    order: str
    start: int
    size: int
    compressed: bool

    def head(self) -> memoryview:
        """The start of the variable's content, enough to describe it."""
        self.file.seek(self.start)
        data = self.file.read(min(self.size, 2 * _HEADER_BYTES))
        if self.compressed:
            data = zlib.decompressobj().decompress(data, _HEADER_BYTES)[8:]
        return memoryview(data)

    def content(self) -> memoryview:
        check_size([self.size])
        self.file.seek(self.start)
        data = self.file.read(self.size)
        if not self.compressed:
            return memoryview(data)
        _, size = struct.unpack(f"{self.order}II", zlib.decompressobj().decompress(data, 8))
        check_size([size])
        stream, flushed = zlib.decompressobj(), data.endswith(b"\0\0\xff\xff")
        data = stream.decompress(data, size + 16)  # room for the tag and padding
        # MATLAB sometimes flushes a stream and leaves out its end, with the checksum.
        if not (stream.eof or (flushed and len(data) >= size + 8)):
            raise damaged("compressed data do not end where they should")
        return memoryview(data)[8:]


def variables(file: IO[bytes], order: str) -> Entries:
    """The variables that follow the file's header, whose byte order is `order`."""
    found = {}
    start, end = 128, file.seek(0, os.SEEK_END)
    while start < end:
        file.seek(start)
        kind, size = struct.unpack(f"{order}II", file.read(8))
        element = _Element(file, order, start + 8, size, compressed=kind == _COMPRESSED)
        start += 8 + size
        if kind not in (_MATRIX, _COMPRESSED) or start > end:
            raise damaged("a variable is cut short or has an unknown tag")
        name, entry = _describe(element.head(), element.content, order)
        if name:  # MATLAB keeps its objects in a nameless array of bytes
            found[name] = entry
    return found


def _describe(
    head: memoryview, content: Callable[[], memoryview], order: str
) -> tuple[str, Variable | Group | Unusable]:
    fields = _fields(head, order)
    kind = int(next(fields)[0]) & 0xFF
    if kind == _OPAQUE:  # which has no shape
        return next(fields).tobytes().decode(), NOT_NUMBERS
    shape, name = tuple(next(fields).tolist()), next(fields).tobytes().decode()
    if kind == _STRUCT:
        count = math.prod(shape)
        return name, Group("." if count == 1 else "", partial(_members, content, order, count))
    return name, Variable(
        shape, partial(_load, content, order)
    ) if kind in _CLASSES else NOT_NUMBERS


def _members(content: Callable[[], memoryview], order: str, count: int) -> Entries:
    """The fields of `count` structs. Those of several are named as in MATLAB: "(2).field"."""
    _, _, _, (width,), table = islice(fields := _fields(content(), order), 5)
    names = [row.tobytes().split(b"\0")[0].decode() for row in table.reshape(-1, max(width, 1))]
    found = {}
    for number in range(count if names else 0):
        for name in names:
            data = next(fields).data
            entry = _describe(data, data.toreadonly, order)[1] if len(data) else NOT_NUMBERS
            found[name if count == 1 else f"({number + 1}).{name}"] = entry
    return found


def _fields(data: memoryview, order: str) -> Iterator[np.ndarray]:
    """The vectors that make up a variable. Asking for more than there are is an error."""
    while len(data) >= 8:
        kind, size = struct.unpack_from(f"{order}II", data)
        if kind >> 16:  # up to four bytes share the tag's eight
            kind, size, body, data = kind & 0xFFFF, kind >> 16, data[4:8], data[8:]
        else:
            body, data = data[8:], data[8 + size + -size % 8 :]
        if kind not in _STORAGE or size > len(body):
            break
        dtype = np.dtype(order + _STORAGE[kind])
        yield np.frombuffer(body[:size], np.uint8 if size % dtype.itemsize else dtype)
    raise damaged("part of a variable is missing or has an unknown type")


def _load(content: Callable[[], memoryview], order: str) -> Any:
    fields = _fields(content(), order)
    flags, shape, _ = int(next(fields)[0]), tuple(next(fields).tolist()), next(fields)
    dtype = np.dtype(bool if flags & _LOGICAL_FLAG else _CLASSES[flags & 0xFF])

    def values() -> np.ndarray:
        real = next(fields)  # whole numbers are stored in the smallest type that holds them
        check_size(real.shape, dtype.itemsize * (2 if flags & _COMPLEX_FLAG else 1))
        if flags & _COMPLEX_FLAG:
            return as_complex(real.astype(dtype), next(fields))
        return real.astype(dtype)

    if flags & 0xFF != _SPARSE:
        check_size(shape)
        return values().reshape(shape, order="F")
    rows, starts = next(fields), next(fields)
    if flags & _LOGICAL_FLAG:  # MATLAB tags these as doubles, and writes bytes
        stored = next(fields)
        stored = stored if stored.size >= starts[-1] else stored.view(np.uint8)
        return as_sparse(stored.astype(bool), rows, starts, shape)
    return as_sparse(values(), rows, starts, shape)


def as_sparse(
    values: np.ndarray, rows: np.ndarray, starts: np.ndarray, shape: tuple[int, ...]
) -> Any:
    """MATLAB's compressed columns, whose vectors may have room to spare, as a SciPy array."""
    import scipy.sparse

    count = int(starts[-1])
    indices = rows[:count].astype(np.int64), starts.astype(np.int64)
    return scipy.sparse.csc_array((values[:count], *indices), shape=shape)
