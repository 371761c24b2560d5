"""Find and load the compiled kernels that suit this processor, and call them."""

import ctypes
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache, partial
from importlib.machinery import EXTENSION_SUFFIXES
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchamp._kernels import recipe

SWITCH = "TORCHAMP_KERNELS"  # the environment variable that turns the kernels off
_PARALLEL_FROM = 2**12  # values in a call, below which a second thread costs more than it saves
_FIELD_TYPES = {"int64_t": ctypes.c_int64, "double": ctypes.c_double}


class Kernels(NamedTuple):
    """The loaded libraries, keyed by the bytes in a real number (4 or 8), and their description.

    If there are no libraries, the description says why.
    """

    libraries: dict[int, ctypes.CDLL]
    description: str


def kernel_info() -> str:
    """Report whether torchamp's native CPU kernels are available, and if not, why.

    This describes the installation. A particular call may still run in plain PyTorch, for example
    because a module has a hook. To see why, set the logger `"torchamp"` to the level `DEBUG`.

    Returns:
        A sentence that starts with "native" if the kernels are available, and with "torch" if they
        are not.

    Example:
        >>> kernel_info().startswith(("native: ", "torch: "))
        True
    """
    reason = unavailable()
    return f"torch: {reason}." if reason else f"native: {installed().description}."


def unavailable() -> str | None:
    """The reason why no kernel can run in this process, or None if they can."""
    if os.environ.get(SWITCH, "").lower() in ("0", "off", "false", "no"):
        return f"the kernels are switched off by {SWITCH}={os.environ[SWITCH]}"
    kernels = installed()
    return None if kernels.libraries else kernels.description


@contextmanager
def switched_off() -> Iterator[None]:
    """A context in which the whole process takes the torch path, for benchmarks and tests."""
    before, os.environ[SWITCH] = os.environ.get(SWITCH), "0"
    try:
        yield
    finally:
        del os.environ[SWITCH]
        os.environ.update({} if before is None else {SWITCH: before})


@cache
def installed() -> Kernels:
    """The kernels for the widest SIMD instruction set that torch detects on this processor."""
    names, capability = list(recipe.INSTRUCTION_SETS), torch.backends.cpu.get_cpu_capability()
    first = names.index(capability.lower()) if capability.lower() in names else -1
    for instructions in names[first:]:
        if (kernels := load(Path(__file__).parent, instructions)) is not None:
            return kernels
    return Kernels(
        {},
        "the kernels were not built, most likely because the install found no C compiler; install "
        "GCC or Clang, and then torchamp again with pip's --no-cache-dir",
    )


def load(folder: Path, instructions: str) -> Kernels | None:
    """The kernels for one instruction set, or None if they are not in `folder`."""
    libraries = {}
    for precision in recipe.PRECISIONS:
        name = recipe.library_name(instructions, precision)
        paths = (folder / (name + suffix) for suffix in EXTENSION_SUFFIXES)
        if (path := next(filter(Path.is_file, paths), None)) is None:
            return None
        try:
            library = libraries[precision // 8] = ctypes.CDLL(str(path))
        except OSError as error:
            return Kernels({}, f"the kernels do not load ({error}); install torchamp again")
        library.source_checksum.restype = ctypes.c_int64
        if library.source_checksum() != recipe.checksum():
            return Kernels({}, "the kernels were built from other sources; install torchamp again")
    threads = "torch's threads" if _parallel() else "one thread, as torch has no OpenMP to share"
    return Kernels(libraries, f"{instructions} kernels on {threads}")


class Call:
    """The arguments for a kernel, held in one of the C structures that interface.h declares.

    It keeps alive the tensors that the structure points to. They must be contiguous, and have the
    sizes that the structure states.
    """

    def __init__(self, structure: str, like: Tensor, **fields: Any) -> None:
        self.library = installed().libraries[like.element_size() // (1 + like.is_complex())]
        self.fields: Any = _structures()[structure]()
        self._alive: list[Tensor] = []
        self.set(**fields)

    def set(self, **fields: Any) -> None:
        """Set fields of the structure to numbers, tensors, or dicts for nested structures."""
        self._set(self.fields, fields)

    def run(self, kernel: str, length: int) -> None:
        """Run a kernel, with the GIL released.

        `length` is the approximate work for one signal, in values. It decides whether to use
        threads.
        """
        batch = self.fields.batch
        if batch.signals * length >= _PARALLEL_FROM and not _forked:
            batch.threads, batch.parallel = torch.get_num_threads(), _parallel()
        else:
            batch.threads = 1
        if getattr(self.library, kernel)(ctypes.byref(self.fields)):
            raise MemoryError(f"There is no memory left for a signal of {length} values.")

    def _set(self, structure: Any, fields: dict[str, Any]) -> None:
        for name, value in fields.items():
            if type(value) is dict:
                self._set(getattr(structure, name), value)
            elif hasattr(value, "data_ptr"):
                self._alive.append(value)
                setattr(structure, name, value.data_ptr())
            else:
                setattr(structure, name, value)


@cache
def _structures() -> dict[str, type[ctypes.Structure]]:
    """A ctypes class for each structure in interface.h, by name, parsed from the header itself."""
    types: dict[str, Any] = dict(_FIELD_TYPES)
    header = (recipe.SOURCES / "interface.h").read_text(encoding="utf-8")
    for body, name in re.findall(r"typedef struct \{(.*?)\} (\w+);", header, re.DOTALL):
        lines = re.findall(r"^    (\w+) (\*?)(\w+);", body, re.MULTILINE)
        fields = [(field, ctypes.c_void_p if star else types[kind]) for kind, star, field in lines]
        types[name] = type(name, (ctypes.Structure,), {"_fields_": fields, "__slots__": ()})
    return types


@cache
def _parallel() -> int:
    """The address of `GOMP_parallel` in torch's OpenMP runtime, or 0 if there is none."""
    try:
        function = ctypes.CDLL(torch._C.__file__).GOMP_parallel
    except (AttributeError, OSError):
        return 0
    return ctypes.cast(function, ctypes.c_void_p).value or 0


_forked = False


def _note_fork() -> None:
    """OpenMP's threads do not survive a fork, and a child that waited for them would hang."""
    global _forked
    _forked = True


@cache
def expect_forks() -> None:
    """From now on torch's threads may have started. So a forked child uses one thread, as the
    workers of a `DataLoader` do."""
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=partial(torch.set_num_threads, 1))


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)
