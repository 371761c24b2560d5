"""Write results in the format that a file's extension names."""

import errno
import os
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np

from torchamp._files.atomic import atomic_file
from torchamp._files.base import FileError, memory_limit
from torchamp._files.pictures import is_picture
from torchamp._files.reading import split_variable

_MAX_MAT_BYTES = 2**31 - 1024  # per variable, in version 5 of the format


def _write_npy(file: IO[bytes], arrays: Mapping[str, Any]) -> None:
    np.save(file, next(iter(arrays.values())), allow_pickle=False)


def _write_npz(file: IO[bytes], arrays: Mapping[str, Any]) -> None:
    np.savez(file, **arrays)


def _write_mat(file: IO[bytes], arrays: Mapping[str, Any]) -> None:
    import scipy.io

    scipy.io.savemat(file, dict(arrays), oned_as="column")


def _write_csv(file: IO[bytes], arrays: Mapping[str, Any]) -> None:
    table = next(iter(arrays.values()))
    for row in table.reshape(len(table), -1):
        file.write(",".join(map(_format_number, row)).encode() + b"\n")


def _format_number(value: np.number) -> str:
    """The shortest text that reads back as `value`, in MATLAB too."""
    if isinstance(value, np.complexfloating):
        return f"{value.real!s}{'-' if np.signbit(value.imag) else '+'}{abs(value.imag)!s}j"
    return str(value)


_WRITERS = {".npy": _write_npy, ".npz": _write_npz, ".mat": _write_mat, ".csv": _write_csv}
ARRAY_OUTPUTS = tuple(_WRITERS)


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


def write_arrays(path: str | os.PathLike[str], arrays: Mapping[str, np.ndarray]) -> None:
    """Write atomically: all of `arrays` to .npz or .mat, or just the first to .npy or .csv."""
    check_output(path, size=max(array.nbytes for array in arrays.values()))
    with atomic_file(path) as file:
        _WRITERS[Path(path).suffix.lower()](file, arrays)


def write_figure(path: Path, figure: Any, dpi: int) -> None:
    with atomic_file(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=dpi)
