"""NumPy's .npy and .npz, including the sparse matrices of `scipy.sparse.save_npz`."""

import math
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from torchamp._files.base import Entries, FileError, Unusable, Variable, check_size, damaged

_OBJECTS = (
    "is an object array, as NumPy makes of rows that differ in length or of a sparse matrix. "
    "Python objects are never unpickled, so save plain numbers, or use scipy.sparse.save_npz."
)


@contextmanager
def open_npy(path: Path) -> Iterator[dict[str, Variable]]:
    with path.open("rb") as file:
        shape, _ = _header(file)
        yield {"": Variable(shape, partial(_load, file, path.stat().st_size))}


@contextmanager
def open_npz(path: Path) -> Iterator[Entries]:
    with zipfile.ZipFile(path) as archive:

        def load(name: str) -> np.ndarray:
            member = archive.getinfo(f"{name}.npy")
            with archive.open(member) as file:
                return _load(file, member.file_size)

        headers = {}
        for member in (name for name in archive.namelist() if name.endswith(".npy")):
            with archive.open(member) as file:
                headers[member.removesuffix(".npy")] = _header(file)

        if {"format", "shape", "data"} <= headers.keys() and headers["format"][1].kind in "SU":
            check_size(
                [sum(math.prod(shape) * dtype.itemsize for shape, dtype in headers.values())]
            )
            yield {"": Variable(tuple(load("shape").tolist()), partial(_load_sparse, path))}
        else:
            yield {
                name: Variable(shape, partial(load, name))
                if dtype.kind in "biufc"
                else Unusable(
                    _OBJECTS if dtype.hasobject else f"holds {dtype}. Save plain numbers."
                )
                for name, (shape, dtype) in headers.items()
            }


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    read = (
        npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
    )
    shape, _, dtype = read(file)
    return shape, dtype


def _load(file: IO[bytes], size: int) -> np.ndarray:
    file.seek(0)
    shape, dtype = _header(file)
    if dtype.hasobject:
        raise FileError(f"It {_OBJECTS}")
    check_size(shape, dtype.itemsize)
    declared, present = math.prod(shape) * dtype.itemsize, size - file.tell()
    if declared < present:
        raise FileError("More follows its first array. Save one array to a .npy, or use .npz.")
    if declared > present:
        raise damaged(f"it declares {declared} bytes of data and holds {present}")
    file.seek(0)
    return npy.read_array(file, allow_pickle=False)


def _load_sparse(path: Path) -> Any:
    import scipy.sparse

    return scipy.sparse.load_npz(path)
