"""One entry for every format: choose a variable, read it and check what came out."""

import os
import re
from collections.abc import Callable
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any, Literal

import numpy as np

from torchamp._files.base import (
    WORKBOOK,
    Entries,
    FileError,
    check_size,
    damaged,
    format_shape,
    reading,
)
from torchamp._files.choosing import choose
from torchamp._files.hdf5 import open_hdf5
from torchamp._files.mat import open_mat
from torchamp._files.npy import open_npy, open_npz
from torchamp._files.pictures import is_picture, read_stack
from torchamp._files.recordings import is_recording, read_recording
from torchamp._files.table import read_table
from torchamp._files.tensors import open_pt, open_safetensors
from torchamp._files.text import NOT_TEXT

Layout = Literal["rows", "columns"]

_BINARY_FORMATS: dict[str, Callable[[Path], AbstractContextManager[Entries]]] = {
    ".npy": open_npy,
    ".npz": open_npz,
    ".mat": open_mat,
    ".h5": open_hdf5,
    ".hdf5": open_hdf5,
    ".pt": open_pt,
    ".pth": open_pt,
    ".safetensors": open_safetensors,
}
_MAX_DENSIFIED_ENTRIES = 1 << 25


def read_array(
    path: str | os.PathLike[str],
    *,
    length: int | None = None,
    integers: bool = False,
    finite: bool = True,
    raw: str | None = None,
    pairs: bool = False,
    axes: bool = True,
) -> np.ndarray:
    """The array in a file: `finite`, not empty, C-contiguous, writable and in native byte order.

    Among several arrays, a path of the form "data.mat:y" chooses one. Three hints settle what a
    file leaves open: `length` is that of one signal, which tells an index from data; `integers`
    says that "1,5" is two numbers, and that shades are codes; and `pairs` puts each column headed
    Q after its I. A file without a header is a vector of the type `raw`, one of `RAW_TYPES`.
    Without `axes`, a table's numbers are all data, even if they look like an index or a time.

    Raises `FileError`, a `ValueError`, for a file's content, and `OSError` if it cannot be opened.
    """
    with reading(path):
        array = _checked(_read(path, length, integers, raw, pairs, axes, finite))
        if finite:
            _check_finite(array)
        return array if isinstance(array, np.ndarray) else _densify(array)


def read_matrix(path: str | os.PathLike[str]) -> Any:
    """Like `read_array` for two axes or more, but a large sparse one comes as a SciPy COO array."""
    with reading(path):
        _check_finite(matrix := _checked(_read(path)))
        if matrix.ndim < 2:
            raise FileError(f"A matrix has two axes, but its shape is {matrix.shape}. Save M x N.")
        if isinstance(matrix, np.ndarray):
            return matrix
        rows, columns = matrix.shape
        return matrix if rows * columns > _MAX_DENSIFIED_ENTRIES else _densify(matrix)


def signal_layout(
    shape: tuple[int, ...], length: int, layout: Layout | None = None, *, option: str
) -> Layout:
    """Whether the signals of `length` entries are the rows or the columns of an array.

    A vector is one row, and a stack's rows lie along its last axis. `layout` is the user's choice,
    if any, and `option` is what they made it with, for the message that a square array needs.
    """
    if not shape:
        raise FileError("Expected a vector or a table of signals, but it holds one number.")
    lengths: dict[Layout, int] = {"rows": shape[-1], "columns": shape[0]}
    if len(shape) == 1 or shape == (1, 1):
        layout = "rows"
    fitting = [key for key in lengths if lengths[key] == length and layout in (None, key)]
    if len(fitting) == 2:
        raise FileError(
            f"The array is {'square' if len(shape) == 2 else 'as long at both ends'} "
            f"({format_shape(shape)}), so the signals could be its rows or its columns. Set "
            f"{option} to rows or columns."
        )
    if not fitting:
        raise FileError(
            f"Expected {layout or 'rows or columns'} of {length} entries, but the shape is {shape}."
        )
    return fitting[0]


def split_variable(path: str | os.PathLike[str]) -> tuple[Path, str | None]:
    """The file and the variable of "data.mat:y". A file that really has such a name wins."""
    text = os.path.expanduser(path)
    match = re.fullmatch(r"(.+\.\w+):([^\\]+)", text)
    if match and not os.path.exists(text):
        return Path(match[1]), match[2]
    return Path(text), None


def has_format(path: str | os.PathLike[str]) -> bool:
    """Whether the name of a file tells how to read it. A .dat may be text or raw."""
    file, _ = split_variable(path)
    named = file.suffix.lower() in (*_BINARY_FORMATS, ".csv", ".tsv", ".txt")
    return named or file.is_dir() or is_picture(file) or is_recording(file)


def _read(
    source: str | os.PathLike[str],
    length: int | None = None,
    integers: bool = False,
    raw: str | None = None,
    pairs: bool = False,
    axes: bool = True,
    finite: bool = True,
) -> Any:
    path, variable = split_variable(source)
    suffix, size = path.suffix.lower(), path.stat().st_size
    if not (path.is_file() or path.is_dir()):
        raise FileError("It is a stream. Name a regular file.")
    if size == 0 and path.is_file():
        raise FileError("The file is empty. Save or copy it again.")
    if suffix in (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods", ".numbers"):
        raise FileError(WORKBOOK)
    if raw and (path.is_dir() or suffix in (*_BINARY_FORMATS, ".wav") or is_picture(path)):
        raise FileError("It states its own type, so it is not read as raw values.")
    if suffix in _BINARY_FORMATS and path.is_file():
        with _BINARY_FORMATS[suffix](path) as entries:
            return choose(entries, variable, path).load()
    if variable:
        raise FileError(f"Its one array has no name, so leave out {variable!r}.")
    if raw or is_recording(path):
        return read_recording(path, raw, length, finite)
    if path.is_dir() or is_picture(path):
        return read_stack(path, integers)
    if suffix in (".bin", ".raw", ".iq"):  # a capture, even if its bytes happen to be characters
        raise FileError(NOT_TEXT)
    return read_table(path, length, integers, pairs, axes)


def _checked(array: Any) -> Any:
    """`array` in a form that torch accepts, if it holds numbers."""
    if array.dtype.kind not in "biufc":
        raise FileError(f"It holds values of type {array.dtype}. Save plain numbers.")
    if 0 in array.shape:
        raise FileError(f"The array is empty ({format_shape(array.shape)}).")
    dtype = array.dtype.newbyteorder("=")
    if dtype.char in "gG":  # torch has no extended precision
        dtype = np.dtype(complex if dtype.kind == "c" else float)

    if isinstance(array, np.ndarray):
        return np.require(array, dtype, ["C", "W"])
    return _as_coo(array).astype(dtype, copy=False)


def _check_finite(array: Any) -> None:
    values = array if isinstance(array, np.ndarray) else array.data
    if not (finite := np.isfinite(values)).all():
        first = np.unravel_index(finite.argmin(), values.shape)
        index = ", ".join(str(i + 1) for i in first)
        where = f" at ({index}), counting from 1" if array is values and first else ""
        raise FileError(f"It holds {values[first]}{where}. Every value must be finite, or masked.")


def _as_coo(matrix: Any) -> Any:
    import scipy.sparse

    check_size([sum(matrix.shape)], 8)
    if matrix.format in ("csr", "csc", "bsr"):  # conversions trust the indices
        matrix.check_format(full_check=True)
        if (np.diff(matrix.indptr) < 0).any():  # SciPy skips this for a matrix without entries
            raise damaged("the offsets of a sparse matrix decrease")
    return scipy.sparse.coo_array(matrix)  # the one format that takes no memory for an empty row


def _densify(matrix: Any) -> np.ndarray:
    check_size(matrix.shape, matrix.dtype.itemsize)
    return matrix.toarray()
