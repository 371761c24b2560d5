"""Arrays in the files that people bring. A format's library loads only when a file needs it."""

from torchamp._files.atomic import atomic_file
from torchamp._files.base import FileError, naming
from torchamp._files.reading import Layout, read_array, read_matrix, signal_layout, split_variable
from torchamp._files.writing import check_not_an_input, check_output, write_arrays, write_figure

__all__ = [
    "FileError",
    "Layout",
    "atomic_file",
    "check_not_an_input",
    "check_output",
    "naming",
    "read_array",
    "read_matrix",
    "signal_layout",
    "split_variable",
    "write_arrays",
    "write_figure",
]
