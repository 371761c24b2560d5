"""HDF5, plain or as MATLAB's version 7.3. Nothing that leads out of the file is followed."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from torchamp._files import mat5
from torchamp._files.base import (
    NOT_NUMBERS,
    Entries,
    FileError,
    Group,
    Unusable,
    Variable,
    as_complex,
    check_size,
)

_NUMERIC_CLASSES = {"double", "single", "logical"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}
_COMPLEX_FIELDS = [("real", "imag"), ("re", "im"), ("r", "i"), ("i", "q")]


@contextmanager
def open_hdf5(path: Path) -> Iterator[Entries]:
    import h5py

    with path.open("rb") as file:
        is_matlab = file.read(6) == b"MATLAB"
        with h5py.File(file) as root:
            yield _members(root, _matlab_entry if is_matlab else _plain_entry)


def _members(group: Any, describe: Callable[[Any], Variable | Group | Unusable]) -> Entries:
    import h5py

    return {
        name: describe(group[name])
        if isinstance(group.get(name, getlink=True), h5py.HardLink)
        else Unusable("is a link. Name the array that it leads to.")
        for name in group
        if name not in ("#refs#", "#subsystem#")  # MATLAB's own
    }


def _plain_entry(node: Any) -> Variable | Group | Unusable:
    if hasattr(node, "keys"):
        return Group("/", partial(_members, node, _plain_entry))
    if getattr(node, "shape", None) is None:
        return NOT_NUMBERS
    if node.dtype.kind in "biufc" or _is_complex(node.dtype):
        return Variable(node.shape, partial(_load, node))
    return Unusable("holds text, records or references. Save plain numbers.")


def _matlab_entry(node: Any) -> Variable | Group | Unusable:
    matlab_class = np.asarray(node.attrs.get("MATLAB_class", ""), dtype=str).item()
    if matlab_class == "struct" and hasattr(node, "keys"):
        return Group(".", partial(_members, node, _matlab_entry))
    if node.attrs.get("MATLAB_empty"):
        return Unusable("is empty.")
    if not matlab_class:
        return Unusable("lies in an array of structs. Save it on its own, or with the option -v7.")
    if matlab_class not in _NUMERIC_CLASSES:
        return NOT_NUMBERS
    if "MATLAB_sparse" in node.attrs:
        shape = (int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1)
        return Variable(shape, partial(_load_sparse, node, shape))
    return Variable(node.shape[::-1], lambda: _load(node).T)  # MATLAB stores columns first


def _is_complex(dtype: np.dtype) -> bool:
    return tuple(name.lower() for name in dtype.names or ()) in _COMPLEX_FIELDS


def _load(dataset: Any) -> np.ndarray:
    import h5py

    filters = dataset.id.get_create_plist()
    codes = [filters.get_filter(k)[0] for k in range(filters.get_nfilters())]
    if missing := [code for code in codes if not h5py.h5z.filter_avail(code)]:
        raise FileError(
            f"h5py lacks its compression filter, number {missing[0]}. Save it with gzip."
        )
    if dataset.external or dataset.is_virtual:
        raise FileError("Its data lie in other files. Save them in this one.")
    check_size(dataset.shape, max(dataset.dtype.itemsize, 8 * _is_complex(dataset.dtype)))
    values = np.asarray(dataset[()])
    if not _is_complex(dataset.dtype):
        return values
    return as_complex(*(values[name] for name in dataset.dtype.names))


def _load_sparse(group: Any, shape: tuple[int, int]) -> Any:
    import scipy.sparse

    if "data" not in group:  # all zeros
        return scipy.sparse.csc_array(shape)
    values, rows, starts = (_load(group[part]) for part in ("data", "ir", "jc"))
    return mat5.as_sparse(values, rows, starts, shape)
