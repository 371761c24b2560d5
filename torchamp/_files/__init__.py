"""Arrays in the files that people bring. SciPy and h5py load only when a file needs them."""

from torchamp._files.atomic import atomic_file
from torchamp._files.base import FileError
from torchamp._files.reading import (
    RAW_TYPES,
    Layout,
    has_format,
    naming,
    read_array,
    read_matrix,
    signal_layout,
    split_variable,
)
from torchamp._files.writing import check_not_an_input, check_output, write_arrays, write_figure

__all__ = [
    "RAW_TYPES",
    "FileError",
    "Layout",
    "atomic_file",
    "check_not_an_input",
    "check_output",
    "has_format",
    "naming",
    "read_array",
    "read_matrix",
    "signal_layout",
    "split_variable",
    "write_arrays",
    "write_figure",
]
