"""What every format shares: its error, its size limit and its description of a variable."""

import logging
import math
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

note = logging.getLogger("torchamp").info  # for whatever is left out of a file or assumed of it


class FileError(ValueError):
    """A file cannot be used. The message says why, and what to do about it."""


class Variable(NamedTuple):
    """A numeric array in a file, not read yet. `load` returns it dense or SciPy sparse."""

    shape: tuple[int, ...]
    load: Callable[[], Any]


class Group(NamedTuple):
    """A struct or an HDF5 group, not opened yet. A `mark` joins its name to its members'."""

    mark: str
    members: Callable[[], "Entries"]


class Unusable(NamedTuple):
    """Something that has a name and is no numeric array. The `reason` follows that name."""

    reason: str


Entries = Mapping[str, Variable | Group | Unusable]

NOT_NUMBERS = Unusable("is text, a cell or an object. Save plain numbers.")
WORKBOOK = "It is a workbook. Save the sheet with the numbers as CSV."


def damaged(reason: object) -> FileError:
    return FileError(f"The file is damaged or in another format ({reason}). Save or copy it again.")


@contextmanager
def naming(name: object) -> Iterator[None]:
    """Put the file's name, if there is one, on a `FileError`."""
    try:
        yield
    except FileError as error:
        raise FileError(f"{name}: {error}" if name else error) from error.__cause__


@contextmanager
def reading(name: object) -> Iterator[None]:
    """Make such an error of whatever goes wrong with a file's content."""
    with naming(name):
        try:
            yield
        except MemoryError:
            raise FileError("There is not enough free memory to read it.") from None
        except NotImplementedError as error:
            raise FileError(f"It cannot be read here ({error}). Save it as .npy.") from None
        except Exception as error:  # the libraries raise a dozen types for a damaged file
            if isinstance(error, FileError) or (isinstance(error, OSError) and error.filename):
                raise
            raise damaged(str(error).partition("\n")[0][:200] or type(error).__name__) from error


def as_complex(real: np.ndarray, imag: np.ndarray) -> np.ndarray:
    values = real.astype(np.result_type(real, np.complex64))
    values.imag = imag.reshape(real.shape)
    return values


def format_shape(shape: Sequence[int]) -> str:
    return " x ".join(map(str, shape)) or "scalar"


def memory_limit() -> int:
    """The most bytes that one array may take: half the memory of the machine or container."""
    try:
        memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError):  # Windows
        memory = 32 << 30
    with suppress(OSError, ValueError):
        memory = min(memory, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return memory // 2


def check_size(shape: Sequence[int], itemsize: int = 1) -> None:
    """Refuse an array that would not fit, before anything is allocated for it."""
    if any(length < 0 for length in shape):
        raise damaged(f"it declares the shape {format_shape(shape)}")
    check_memory(math.prod(shape) * itemsize, "Reading it", "Split it up, or make it smaller.")


def check_memory(size: float, task: str, remedy: str) -> None:
    """Refuse a `task` that would take `size` bytes, if that is over the limit."""
    if size > (limit := memory_limit()):
        raise FileError(
            f"{task} would take {size / 2**30:.3g} GiB, and the limit is {limit / 2**30:.3g} GiB, "
            f"half of this machine's memory. {remedy}"
        )
