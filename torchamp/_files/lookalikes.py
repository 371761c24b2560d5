"""Text that reads as numbers and is something else: an index or a time, or digits run together."""

import re
from collections.abc import Container, Sequence
from operator import ge, le

import numpy as np

from torchamp._files.base import FileError, note
from torchamp._files.finding import INDEX_NAME, Table
from torchamp._files.text import every_line, split

_CERTAIN_COUNT = 8  # this many values that rise evenly are no accident
_TOO_MANY_DIGITS = r"\d{20}"  # for a 64-bit integer
# Among measurements, the names and units that mark a rising column as an axis, or as data.
_AXIS_NAME = re.compile(
    r"(?i)x.?(axis|value)|record|(freq|wavelength).*|[(\[]?(seconds?|[mµun]?s)[)\]]?"
)
_CHANNEL_NAME = re.compile(r"(?i)(ch|channel) ?\d.*|volts?|amperes?|(.*[(\[])?[mµ]?V[)\]]?")


def index_columns(
    table: np.ndarray,
    name: str,
    length: int | None,
    titles: Sequence[list[str]] = (),
    skipped: Container[int] = (),
) -> list[int]:
    """The columns of `table` that are an axis, such as an index or a time, and no data.

    The headings count first, and then the course of the values.

    Args:
        table: The numbers (rows, columns).
        name: What a column is to the user: "column", or "row" if the table was transposed.
        length: That of a signal, or None for a matrix, in which evenly rising data are ordinary.
        titles: The names and units above each column, if there are any.
        skipped: The file's columns that were left out already, such as a named index.
    """
    (count, width), first = table.shape, 0

    def is_titled(k: int, pattern: re.Pattern[str]) -> bool:
        return bool(titles) and any(map(pattern.fullmatch, titles[k]))

    def is_named_axis(k: int) -> bool:
        is_axis = is_titled(k, INDEX_NAME) or (count == length and is_titled(k, _AXIS_NAME))
        return (
            is_axis and rises[k] and table[-1, k] != table[0, k] and (count > 2 or count == length)
        )

    rises, falls = (np.all(test(table[1:].real, table[:-1].real), 0) for test in (ge, le))
    # An index may have a time beside it. After one, a matrix's own columns start.
    while first < width - 1 and (length or not (first or 0 in skipped)):
        is_channel = (first or 0 in skipped) and is_titled(first, _CHANNEL_NAME)
        if is_channel or not (is_named_axis(first) or _is_index(table[:, first:], name, length)):
            break
        first += 1
    if count != length:
        return list(range(first))
    # Any of thousands of columns could rise by accident, so it takes more values to be certain.
    certain = count >= 2 * _CERTAIN_COUNT
    later = [
        k
        for k in np.flatnonzero(rises | falls).tolist()
        if k > first and not is_titled(k, _CHANNEL_NAME)
        if is_named_axis(k) or (certain and _is_even(table[:, k]))
    ]
    is_alone = certain and rises[0] and not (first or 0 in skipped or rises.all())
    if is_alone and len(np.unique(table[:, 0])) > 2:  # with repeats, it may be a rounded time
        stems = [{re.sub(r"\d+", "#", title) for title in each[:1]} for each in titles[:2]]
        if not (is_titled(0, _CHANNEL_NAME) or (stems and stems[0] & stems[1] - {"#"})):
            raise _unclear(name, "rises all the way", table[:, 0])
        note("Took the column %r as data, by its heading, though it only rises.", titles[0][0])
    return [*range(first), *later]


def _is_index(table: np.ndarray, name: str, length: int | None) -> bool:
    """Whether the values of the first column, or the shape without it, show it to be an axis."""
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
        raise _unclear(name, "runs evenly", first)
    return False


def _unclear(name: str, course: str, values: np.ndarray) -> FileError:
    return FileError(
        f"The first {name} {course} from {values[0].real:g} to {values[-1].real:g}, so it could be "
        "a time, an index or data. Delete it; or if it is data, save as .npy or .mat."
    )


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


def as_digits(table: Table, length: int | None) -> np.ndarray | None:
    """The table with a value for each digit, if cells such as 0110 are no numbers; else None."""
    cells, text, mark = split(table.first.text, table.separator), table.body, table.separator
    timed = len(cells) == 2 and len(cells[0]) < len(cells[1]) == length
    cells = cells[(skip := timed or 0 in table.labels) :]
    line = "".join(cells)
    if not (line.isdecimal() and len(cells[-1]) > 1):
        return None
    if line.strip("01") and not re.search(_TOO_MANY_DIGITS, line):
        return None
    mark = r"\s" if mark == " " else re.escape(mark)
    text = re.sub(rf"(?m)^ *+[^{mark}\n]*+", "", text) if skip else text
    huge = re.search(_TOO_MANY_DIGITS, text)
    if re.search(rf'[^{"0-9" if huge else "01"}\s"\x1a{mark}]', text):
        return None
    lines = text.translate(dict.fromkeys(map(ord, f' \t"\x1a{table.separator}')))
    digits = np.frombuffer(lines.encode().translate(None, b"\n"), np.uint8) - ord("0")
    fit_as_numbers = length in (len(digits) / len(line), len(cells)) and not huge
    whole_lines = len(line) == length or (length is None and huge)
    if whole_lines and not fit_as_numbers and every_line(lines, rf"\d{{{len(line)}}}$"):
        return digits.reshape(-1, len(line)).astype(float)
    if len(digits) == length:  # one signal, wrapped
        return digits[None].astype(float)
    if (
        huge
        or re.search(r"\b0\d", text)
        or not re.search(rf"\b\d{{1,{_CERTAIN_COUNT - 1}}}\b", text)
    ):
        raise FileError(
            f"{max(cells, key=len)[:24]!r} could be a number, one in binary, or digits that are "
            "each a value. Put a space between values, and write each in decimal without leading "
            "zeros. Digits that run together are read only with a whole signal in each line."
        )
    return None
