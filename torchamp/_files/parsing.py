"""The numbers of a table. NumPy reads them, and only what it declines is read cell by cell."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from torchamp._files.base import FileError
from torchamp._files.finding import Table
from torchamp._files.text import Line, closed_up, content_lines, kind_of, parse_number, split

_BLOCK = 1 << 15  # characters at a time, so that no list of all lines is ever held
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_MEND = (
    "Correct it, or if it is not data, delete its column or start the line with # and a space. For "
    "a measurement that is missing, write NaN and mask it."
)


def parse_table(table: Table) -> np.ndarray:
    """The values (rows, columns), without the table's labels and margins."""
    _check_decimal_marks(table)
    blocks, start, number = [], 0, table.first.number
    while start < len(table.body):
        end = table.body.find("\n", start + _BLOCK) + 1 or len(table.body)
        block = table.body[start:end]
        if any(content_lines(block)):
            try:
                blocks.append(_parse_block(block, table))
            except ValueError:
                blocks.append(
                    np.array([_parse_row(n, table) for n in content_lines(block, number)])
                )
        start, number = end, number + block.count("\n")
    return np.concatenate(blocks)


def _parse_block(block: str, table: Table) -> np.ndarray:
    """What `_parse_row` gives for each line, or a `ValueError` if that is in any doubt."""
    separator, skipped = table.separator, table.labels + table.margins
    if "u" in (block := block.lower()) or "l" in block:  # far quicker to find than the words
        block = block.replace("true", "+1 ").replace("false", "+0 ")
    block = (
        (closed_up(block) if " " in block else block).replace("i", "j")
        if table.is_complex
        else block
    )
    if table.is_complex and block.count("(") not in (0, block.count("j)")):
        raise ValueError  # NumPy would take an accountant's "(1)" for 1
    if separator != "," and "," in block and not re.search(r",(?!\d)", block):
        block = block.replace(",", ".")
    lines = block.split("\n")
    if table.first.text.rstrip(" ").endswith(separator):
        lines = [line.rstrip(separator + " ") for line in lines]
    filled: Any = (lambda cell: len(cell.strip())) if " " in block else len
    values = np.loadtxt(
        lines,
        complex if table.is_complex else float,
        comments=None,
        delimiter=None if separator == " " else separator,
        converters=dict.fromkeys(skipped, filled) or None,
        ndmin=2,
        encoding=None,
        quotechar='"',
    )
    if (
        values.shape != (len(lines) - lines.count(""), table.width)
        or values[:, table.margins].any()
    ):
        raise ValueError
    return np.delete(values, skipped, 1) if skipped else values


def _parse_row(line: Line, table: Table) -> list[float | complex | None]:
    cells, values, skipped = split(line.text, table.separator), [], {*table.labels, *table.margins}
    for column, cell in enumerate(cells[: table.width]):
        if column not in skipped:
            values.append(parse_number(cell))
            if values[-1] is None:
                problem = f"{cell[:40]!r} is not a number" if cell else "the cell is empty"
                raise FileError(f"Line {line.number}, column {column + 1}: {problem}. {_MEND}")
    # A setting beside the table starts with its name, and on the right it keeps its distance.
    beside = [cell for k, cell in enumerate(cells) if k in table.margins or k > table.width]
    is_named = kind_of(next(filter(None, beside), "name")) == "word"
    if len(cells) < table.width or any(cells[table.width :][:1]) or not is_named:
        count, usual = sum(map(bool, cells)), table.width - len(table.margins)
        raise FileError(
            f"Line {line.number} has {count} cell{'s' * (count != 1)} where others have {usual}. "
            f"{_MEND}"
        )
    return values


def _check_decimal_marks(table: Table) -> None:
    """Where numbers hold commas, refuse a comma or point that may only ever group thousands."""

    def numbers_with(mark: str) -> Iterator[tuple[int, str]]:
        for number, text, _ in content_lines(table.body, table.first.number):
            cells = (cell for cell in split(text, table.separator) if mark in cell)
            yield from ((number, cell) for cell in cells if parse_number(cell) is not None)

    start, rest = ('"', r'[^",\n]*+(?<=\d),\d') if table.separator == "," else (",", r"\d")
    if start not in table.body or not re.search(start + rest, table.body):
        return
    marks = [mark for mark in ",." if re.search(rf"\{mark}\d\d\d\b", table.body)]
    for mark in marks if marks and any(numbers_with(",")) else ():
        if all(_GROUPED.fullmatch(cell) for _, cell in numbers_with(mark)):
            for number, cell in numbers_with(mark):
                raise FileError(
                    f"Line {number}: the {mark!r} in {cell!r} could mark decimals or thousands. "
                    "Save the file with decimal points and no thousands separators."
                )
