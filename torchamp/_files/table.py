"""Find the table of numbers in a text file, among its titles, headers and index columns.

What is left out is logged. What could be read in two ways is refused.
"""

import logging
import re
from collections.abc import Iterator
from pathlib import Path
from statistics import mode

import numpy as np

from torchamp._files.base import FileError, check_size
from torchamp._files.lookalikes import as_digits, is_index, later_indices
from torchamp._files.text import Line, content_lines, find_separator, is_label, parse_number, split

logger = logging.getLogger(__name__)

_INDEX_NAME = re.compile(r"|index|idx|id|row|unnamed: 0|time(stamp)?( ?[(\[].*)?", re.IGNORECASE)
_Q_THEN_I = re.compile(r"(.*)(?:q|im|imag|imaginary)(.*)\n\1(?:i|re|real)\2", re.IGNORECASE)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_UNIT = re.compile(r"[(\[]?(|1|-+|%|°)[)\]]?")  # those that have no letter
_SAMPLE_LINES = 9
_MEND = (
    "Correct it, or start the line with # if it is not data. For a measurement that is missing, "
    "write NaN and mask it."
)


def read_table(path: Path, length: int | None, integers: bool) -> np.ndarray:
    """The numbers in a text file, always 2-D. `read_array` explains the arguments."""
    check_size([path.stat().st_size], 8)
    lines = content_lines(path.read_bytes())
    declared = re.fullmatch(r'"?sep=([^\w".+-])"?[\s,;]*', lines[0].text) if lines else None
    if declared:
        del lines[0]
    if not lines:
        raise FileError("It holds no numbers.")
    separator = declared[1] if declared else find_separator(lines[-_SAMPLE_LINES:])

    start, width = _find_table(lines, separator)
    header, body = split(lines[start - 1], separator) if start else [], lines[start:]
    if separator == "," and not (declared or integers or len(header) == 2) and _is_one_column(body):
        separator, width = ";", 1
    if start:
        logger.info("%s: took everything above line %d as a heading", path, body[0].number)
    if len(header) > width and header[width] and _has_empty_last_column(body, separator):
        raise FileError(f"The column {header[width]!r} has no values. Fill it in or delete it.")
    _check_decimal_marks(body, separator)

    names = header if len(header) == width else []
    labelled = width > 1 and _has_row_labels(body, separator, names)
    if (digits := _digits(body, separator, labelled, length)) is not None:
        logger.info("%s: took each digit as a value", path)
        return digits
    table = np.stack([_parse_row(line, separator, width, skip=labelled) for line in body])
    table = _without_index_rows(table, body, length, path)
    table, kept = _without_index_columns(table, names, int(labelled), length, path)
    return _i_before_q(table, [names[k] for k in kept], path) if names else table


def _without_index_rows(
    table: np.ndarray, body: list[Line], length: int | None, path: Path
) -> np.ndarray:
    first = [0] if len(table) > 1 and is_index(table.T, "row", length) else []
    rows = (first + later_indices(table.T, length))[: len(table) - 1]  # one always stays
    for row in rows:
        logger.info("%s: took line %d as column numbers or times", path, body[row].number)
    return np.delete(table, rows, 0) if rows else table


def _without_index_columns(
    table: np.ndarray, names: list[str], skipped: int, length: int | None, path: Path
) -> tuple[np.ndarray, list[int]]:
    """The columns of data and their places in the file, where `skipped` precede the table."""
    # An index may have a time beside it. After it, a matrix's own columns start.
    while table.shape[1] > 1 and (length or not skipped) and is_index(table, "column", length):
        skipped, table = skipped + 1, table[:, 1:]
    if skipped:
        columns = "column" if skipped == 1 else f"{skipped} columns"
        logger.info("%s: took the first %s as an index or a time", path, columns)
    named = {k for k, name in enumerate(names[skipped:]) if name and _INDEX_NAME.fullmatch(name)}
    later = later_indices(table, length, named)
    for column in later:
        logger.info("%s: took column %d as an index or a time", path, skipped + column + 1)
    kept = [skipped + column for column in range(table.shape[1]) if column not in later]
    return np.delete(table, later, 1) if later else table, kept


def _i_before_q(table: np.ndarray, names: list[str], path: Path) -> np.ndarray:
    """The table, with its pairs of columns swapped if they are all headed as in "Q,I"."""
    pairs = zip(names[::2], names[1::2], strict=False)
    if len(names) % 2 or not all(_Q_THEN_I.fullmatch("\n".join(pair)) for pair in pairs):
        return table
    logger.info("%s: put the column %r before %r", path, names[1], names[0])
    return table[:, np.arange(len(names)) ^ 1]


def _digits(body: list[Line], separator: str, skip: int, length: int | None) -> np.ndarray | None:
    """The values of lines whose digits run together, maybe after an index or a time."""
    if not re.search(r"\d\d[\s\",;]*$", body[0].text):
        return None
    rows = [split(line, separator)[skip:] for line in body]
    if all(len(row) == 2 and len(row[0]) < len(row[1]) for row in rows):
        places = [parse_number(row[0]) for row in rows]
        if None not in places and len(rows[0][1]) == length != len(rows):
            rows = [row[1:] for row in rows]
    return as_digits(rows, length)


def _find_table(lines: list[Line], separator: str) -> tuple[int, int]:
    """The position in `lines` of the table's first row, and the number of cells in a row."""
    last_rows = (split(line, separator) for line in reversed(lines[-_SAMPLE_LINES:]))
    sample = [cells for cells in last_rows if _has_numbers(cells)]
    if not sample:
        number, text = lines[-1]
        raise FileError(f"It does not end in a table of numbers: line {number} is {text[:40]!r}.")
    width = mode(map(len, sample))

    def is_heading(position: int) -> bool:
        cells = split(lines[position], separator)
        if position and _are_units(cells) and not is_label(sample[0][0]):
            return True
        if not _has_numbers(cells):
            return any(map(is_label, cells))
        if len(cells) != width:  # such as "Sample rate,1000"
            return is_label(cells[0]) and not is_label(sample[0][0])
        # pandas numbers its columns: ",0,1,2"
        numbered = cells[1:] == [str(column) for column in range(width - 1)]
        return numbered and bool(_INDEX_NAME.fullmatch(cells[0])) and position + 1 < len(lines)

    start = next((position for position in range(len(lines)) if not is_heading(position)), 0)
    return start, width


def _are_units(cells: list[str]) -> bool:
    """Whether a line under a header is like "s,V", "[-],[%]" or "ms,1"."""
    named = all(is_label(cell) or _UNIT.fullmatch(cell) for cell in cells)
    return named and any(cell not in ("", "1") for cell in cells)


def _has_numbers(cells: list[str]) -> bool:
    return any(parse_number(cell) is not None for cell in cells)


def _has_empty_last_column(body: list[Line], separator: str) -> bool:
    return separator != " " and all(line.text.rstrip(' "').endswith(separator) for line in body)


def _is_one_column(body: list[Line]) -> bool:
    """Whether lines such as "1,25" are single numbers with a decimal comma."""
    if not all(re.fullmatch(r"\s*[+-]?\d+(,\d+([eE][+-]?\d+)?)?\s*", line.text) for line in body):
        return False
    if any(re.search(r"-0,|,0\d", line.text) for line in body):
        return True
    for number, text in body:
        if re.search(r",(?![01]\s*$)", text):
            raise FileError(
                f"Line {number}, {text.strip()[:40]!r}, could be two numbers or one with a decimal "
                "comma. Add the first line 'sep=,' for two, or 'sep=;' for one."
            )
    return False


def _check_decimal_marks(body: list[Line], separator: str) -> None:
    """Where numbers hold commas, refuse a comma or point that may only ever group thousands."""

    def numbers_with(mark: str) -> Iterator[tuple[int, str]]:
        for line in body:
            if ('"' if mark == separator else mark) in line.text:
                cells = (cell for cell in split(line, separator) if mark in cell)
                yield from ((line.number, c) for c in cells if parse_number(c) is not None)

    for mark in ",." if any(numbers_with(",")) else "":
        if all(_GROUPED.fullmatch(cell) for _, cell in numbers_with(mark)):
            for number, cell in numbers_with(mark):
                raise FileError(
                    f"Line {number}: the {mark!r} in {cell!r} could mark decimals or thousands. "
                    "Save the file with decimal points and no thousands separators."
                )


def _has_row_labels(body: list[Line], separator: str, header: list[str]) -> bool:
    """Whether the first column is words, a margin, or an index according to its header."""
    named_index = bool(header and _INDEX_NAME.fullmatch(header[0]))
    if not named_index and _has_numbers(split(body[0], separator)[:1]):
        return False
    column = ["".join(split(line, separator)[:1]) for line in body]
    if not any(column):
        return named_index or not header
    if all(map(is_label, column)):
        return True
    if named_index and not header[0]:  # a first column of data may have lost its name
        return all(map(str.isdecimal, column))
    return named_index


def _parse_row(line: Line, separator: str, width: int, skip: int) -> np.ndarray:
    cells = split(line, separator)
    if len(cells) == width and "_" not in line.text:  # float() would take "1_0"
        try:
            return np.array(list(map(float, cells[skip:])))
        except ValueError:
            pass
    values = list(map(parse_number, cells[skip:]))
    if None in values:
        column = skip + values.index(None)
        problem = (
            f"{cells[column][:40]!r} is not a number" if cells[column] else "the cell is empty"
        )
        raise FileError(f"Line {line.number}, column {column + 1}: {problem}. {_MEND}")
    if len(cells) != width:
        raise FileError(
            f"Line {line.number} has {len(cells)} cell{'s' * (len(cells) != 1)} where others have "
            f"{width}. {_MEND}"
        )
    return np.array(values)
