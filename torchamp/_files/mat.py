"""MATLAB's .mat: the header that tells the versions apart, and version 4."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import IO, Any

from torchamp._files import mat5
from torchamp._files.base import NOT_NUMBERS, Entries, FileError, Variable, check_size
from torchamp._files.hdf5 import open_hdf5


@contextmanager
def open_mat(path: Path) -> Iterator[Entries]:
    with path.open("rb") as file:
        header = file.read(128)
        if 0 in header[:4]:  # later versions start with text
            yield _version_4(file)
        elif header[124:] in (b"\x00\x01IM", b"\x01\x00MI"):
            yield mat5.variables(file, "<" if header.endswith(b"IM") else ">")
        elif header[124:] in (b"\x00\x02IM", b"\x02\x00MI"):
            with open_hdf5(path) as entries:
                yield entries
        else:
            raise FileError(
                "It is not a MAT-file of version 4 to 7.3. "
                "In MATLAB or Octave, save it again with the option -v7."
            )


def _version_4(file: IO[bytes]) -> Entries:
    """SciPy reads this version in Python, so damage cannot crash it."""
    import scipy.io

    def load(name: str, shape: tuple[int, ...], is_sparse: bool) -> Any:
        check_size([file.seek(0, 2)] if is_sparse else shape, 8)
        file.seek(0)
        return scipy.io.loadmat(file, variable_names=[name])[name]

    file.seek(0)
    return {
        name: NOT_NUMBERS
        if kind == "char"
        else Variable(shape, partial(load, name, shape, kind == "sparse"))
        for name, shape, kind in scipy.io.whosmat(file)
    }
