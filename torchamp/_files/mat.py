"""MATLAB's .mat: the header that tells the versions apart, and version 7.3, which is HDF5."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from torchamp._files import mat5
from torchamp._files.base import FileError, Variable, check_size

_NUMERIC_CLASSES = {"double", "single", "logical"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}


@contextmanager
def open_mat(path: Path) -> Iterator[dict[str, Variable]]:
    with path.open("rb") as file:
        match file.read(128)[124:]:
            case b"\x00\x01IM":
                yield mat5.variables(file, "<")
            case b"\x01\x00MI":
                yield mat5.variables(file, ">")
            case b"\x00\x02IM" | b"\x02\x00MI":
                import h5py

                with h5py.File(file) as root:
                    yield dict(_hdf5_variables(root))
            case _:
                raise FileError(
                    "It is not a MAT-file of version 5 to 7.3. "
                    "In MATLAB or Octave, save it again with the option -v7."
                )


def _hdf5_variables(root: Any) -> Iterator[tuple[str, Variable]]:
    import h5py

    for name in root:
        if not isinstance(root.get(name, getlink=True), h5py.HardLink):
            continue
        node = root[name]
        matlab_class = np.asarray(node.attrs.get("MATLAB_class", ""), dtype=str).item()
        if matlab_class not in _NUMERIC_CLASSES or node.attrs.get("MATLAB_empty"):
            continue
        if "MATLAB_sparse" in node.attrs:
            shape = (int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1)
            yield name, Variable(shape, partial(_load_sparse, node, shape))
        else:
            yield name, Variable(node.shape[::-1], partial(_load_dense, node))


def _load_dense(dataset: Any) -> np.ndarray:
    if dataset.external or dataset.is_virtual:
        raise FileError("Its data lie in other files. Save it again from MATLAB.")
    check_size(dataset.shape, dataset.dtype.itemsize)
    values = np.asarray(dataset[()]).T  # MATLAB stores columns first
    return mat5.as_complex(values["real"], values["imag"]) if values.dtype.names else values


def _load_sparse(group: Any, shape: tuple[int, int]) -> Any:
    import scipy.sparse

    if "data" not in group:  # all zeros
        return scipy.sparse.csc_array(shape)
    values, rows, starts = (_load_dense(group[part]) for part in ("data", "ir", "jc"))
    return mat5.as_sparse(values, rows, starts, shape)
