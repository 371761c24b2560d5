"""Text that reads as numbers and is something else: an index or a time, or digits run together."""

from collections.abc import Container

import numpy as np

from torchamp._files.base import FileError

_CERTAIN_COUNT = 8  # this many values that rise evenly are no accident
_MOST_DIGITS = 19  # of a 64-bit integer


def is_index(table: np.ndarray, name: str, length: int | None) -> bool:
    """Whether the first column of `table` only places its rows. Users know it as a `name`.

    `length` is that of a signal, or None where evenly rising data are ordinary, as in a matrix.
    """
    first, (count, width) = table[:, 0], table.shape
    counts = first[0] in (0, 1) and np.array_equal(first, first[0] + np.arange(count))
    if not (counts or (_is_even(first) and (name == "column" or count == length))):
        return False
    if count >= _CERTAIN_COUNT and (counts or length):
        return True
    if width == length:
        return False
    if width - 1 == length != count:
        return count > 2 or not np.isin(first, table[:, 1:]).all()
    if count > 2:
        raise FileError(
            f"The first {name} runs evenly from {first[0].real:g} to {first[-1].real:g}, so it "
            "could be a time, an index or data. Delete it; or if it is data, save as .npy or .mat."
        )
    return False


def later_indices(table: np.ndarray, length: int | None, named: Container[int] = ()) -> list[int]:
    """Which columns after the first are a time or an index, if each is as long as a signal.

    Those that are `named` as one need only rise.
    """
    if len(table) != length or len(table) < 3:
        return []
    # Any of thousands of columns could rise by accident, so it takes more values to be certain.
    certain = len(table) >= 2 * _CERTAIN_COUNT
    return [
        column
        for column, values in enumerate(table.T[1:], 1)
        if (certain and _is_even(values)) or (column in named and (np.diff(values.real) > 0).all())
    ]


def _is_even(values: np.ndarray) -> bool:
    """Whether `values` rise or fall in equal steps, but for rounding, jitter and a few gaps."""
    if len(values) < 3 or np.imag(values).any() or not np.isfinite(values).all():
        return False
    values, count = values.real, len(values)
    steps = np.diff(values) * np.sign(span := values[-1] - values[0])
    if not span or not (steps >= 0 if count >= 4 * _CERTAIN_COUNT else steps > 0).all():
        return False
    leeway = max(1 / (count - 1), 0.05) if count >= _CERTAIN_COUNT else 0.01
    return bool(abs(values - np.linspace(values[0], values[-1], count)).max() <= leeway * abs(span))


def as_digits(rows: list[list[str]], length: int | None) -> np.ndarray | None:
    """The table with a value for each digit, if cells such as 0110 are no numbers; else None."""
    lines, sizes = ["".join(row) for row in rows], {len(cell) for row in rows for cell in row}
    if max(sizes, default=0) < 2 or not all(line.isascii() and line.isdecimal() for line in lines):
        return None
    text, even = "".join(lines), len(set(map(len, lines))) == 1
    binary, huge = not text.strip("01"), max(sizes) > _MOST_DIGITS
    fit_as_numbers = length in (len(rows), len(rows[0])) and not huge
    if not (binary or huge):
        return None
    digits = np.frombuffer(text.encode(), np.uint8) - float(ord("0"))
    if even and not fit_as_numbers and (len(lines[0]) == length or (length is None and huge)):
        return digits.reshape(len(lines), -1)
    if len(text) == length:  # one signal, wrapped
        return digits[None]
    padded = any(len(cell) > 1 and cell[0] == "0" for row in rows for cell in row)
    if huge or padded or min(sizes) >= _CERTAIN_COUNT:
        raise FileError(
            f"{max(rows[0], key=len)[:24]!r} could be a number, one in binary, or digits that are "
            "each a value. Put a space between values, and write each in decimal without leading "
            "zeros. Digits that run together are read only with a whole signal in each line."
        )
    return None
