"""Write results in the format that a file's extension names."""

import csv
import errno
import io
import os
from collections.abc import Collection, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from torchamp._files.atomic import atomic_file
from torchamp._files.base import FileError, memory_limit
from torchamp._files.pictures import is_picture
from torchamp._files.reading import split_variable

ARRAY_OUTPUTS = (".npy", ".npz", ".mat", ".csv")
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_MAX_MAT_BYTES = 2**31 - 1024  # per variable, in version 5 of the format


def check_output(
    path: str | os.PathLike[str], *, size: int = 0, suffixes: Collection[str] = ARRAY_OUTPUTS
) -> None:
    """Raise now what writing an array of `size` bytes would raise after a long computation."""
    path = Path(path)
    if path.is_dir():
        raise IsADirectoryError(errno.EISDIR, "Is a directory; name a file", str(path))
    if path.suffix.lower() not in suffixes:
        raise FileError(
            f"{path}: The extension gives the format, and must be one of {', '.join(suffixes)}."
        )
    if not path.parent.is_dir():
        raise FileNotFoundError(errno.ENOENT, "Its folder does not exist; create it", str(path))
    if not all(os.access(place, os.W_OK) for place in (path.parent, path) if place.exists()):
        raise PermissionError(errno.EACCES, "The file or its folder is read-only", str(path))
    if size > memory_limit() // 2:  # x comes with its variance
        raise FileError(
            f"{path}: The result would take {size / 2**30:.3g} GiB, more than a quarter of this "
            "machine's memory. Recover fewer signals at a time."
        )
    if path.suffix.lower() == ".mat" and size > _MAX_MAT_BYTES:
        raise FileError(
            f"{path}: A .mat output holds up to 2 GiB per variable. Write .npz instead."
        )


def check_not_an_input(output: Path, option: str, settings: Iterable[object]) -> None:
    """Refuse an `output` that any text among a command's other `settings` names, by any path."""
    for setting in settings:
        if isinstance(setting, list | tuple):
            check_not_an_input(output, option, setting)
        elif isinstance(setting, str) and setting:
            path, _ = split_variable(setting)
            place = output.parent if os.path.isdir(path) and is_picture(output) else output
            if os.path.exists(path) and place.exists() and path.samefile(place):
                raise FileError(f"{option} would overwrite the input {path}. Name another file.")


def write_arrays(path: str | os.PathLike[str], arrays: Mapping[str, Any]) -> None:
    """Write atomically: all of `arrays` to .npz or .mat, or just the first to .npy or .csv."""
    check_output(path, size=max(array.nbytes for array in arrays.values()))
    suffix, first = Path(path).suffix.lower(), next(iter(arrays.values()))
    with atomic_file(path) as file:
        if suffix == ".npy":
            np.save(file, first, allow_pickle=False)
        elif suffix == ".npz":
            np.savez(file, **arrays)
        elif suffix == ".mat":
            import scipy.io

            scipy.io.savemat(file, dict(arrays), oned_as="column")
        else:  # NumPy prints the shortest text that reads back, but MATLAB takes no parentheses
            for row in first.reshape(len(first), -1):
                file.write(",".join(str(value).strip("()") for value in row).encode() + b"\n")


def write_figure(path: Path, figure: Any, dpi: int) -> None:
    with atomic_file(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=dpi)


def write_rows(path: Path, rows: Sequence[Mapping[str, Any]]) -> None:
    """Write a CSV with a column for every key in `rows`. Text that a spreadsheet would run as a
    formula gets an apostrophe before it."""

    def safe(value: Any) -> Any:
        return (
            f"'{value}" if isinstance(value, str) and value.startswith(_FORMULA_STARTS) else value
        )

    columns = list(dict.fromkeys(column for row in rows for column in row))
    writer = csv.DictWriter(cells := io.StringIO(), columns, lineterminator="\n")
    writer.writeheader()
    writer.writerows({column: safe(value) for column, value in row.items()} for row in rows)
    with atomic_file(path) as file:
        file.write(cells.getvalue().encode())
