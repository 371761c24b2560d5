"""Find the table of numbers in a text file, by one rule for every instrument and program.

The last lines show which columns hold the numbers. The table starts under the last heading that
comes before a row like theirs. What stands above it, or as names and values beside it, is skipped.
"""

import re
from statistics import mode
from typing import NamedTuple

from torchamp._files.base import FileError
from torchamp._files.text import (
    COMMENT,
    REAL,
    Line,
    content_lines,
    every_line,
    find_separator,
    kind_of,
    last_lines,
    parse_number,
    split,
)

INDEX_NAME = re.compile(r"(?i)|index|idx|id|row|unnamed: 0|time(stamp)?( ?[(\[].*)?")
_UNIT = re.compile(r"[(\[]?(|1|-+|%|°)[)\]]?")  # those that have no letter
_LABELS = ("word", "time")
_SAMPLE_LINES = 9
_SAMPLE_CELLS = 1000  # any later column is taken to hold numbers
_HEADINGS = 3  # the most lines that speak of the columns: their names, their units, and a comment


class Table(NamedTuple):
    """The text of a table without its comments, and what is known of its columns."""

    body: str
    first: Line
    separator: str
    width: int
    labels: list[int]  # the columns of words, times or a named index
    margins: list[int]  # those that are empty, but for settings beside the table
    is_complex: bool
    headings: list[list[str]]  # the nearest comes first


def find_table(text: str, integers: bool) -> Table:
    declared = re.search(r'(?m)^"?sep=([^\w".+\n-])"?(?:[^\S\n]|[,;])*$', text[:1000])
    start = declared.end() if declared else 0
    if not (tail := last_lines(text, start, _SAMPLE_LINES)):
        raise FileError("It holds no numbers.")
    separator = declared[1] if declared else find_separator(tail)
    width, kinds, is_complex = _columns(tail, separator)
    first, heading = _first_row(text, start, separator, width, kinds, is_complex)
    body, header = text[first.start :], split(heading, separator)
    if any(mark in body for mark in "#%/`"):
        body = COMMENT.sub("", body)
    may_be_one_column = separator == "," and not (declared or integers or len(header) == 2)
    if may_be_one_column and _has_decimal_commas(body, first.number):
        separator, width, kinds = ";", 1, ["number"]

    name = header[0] if len(header) == width > 1 else None
    ends = rf'[ "]*+[{re.escape(separator)}]' if separator != " " else r'"?\s'
    if name is not None and INDEX_NAME.fullmatch(name):  # or a column of data that lost its name
        kinds[0] = "word" if name or every_line(body, rf'[ "]*+\d++{ends}') else kinds[0]
    elif kinds[0] == "word" and not every_line(body, rf'(?![ "]*+[+-]?(?i:{REAL}){ends})'):
        kinds[0] = "number"  # with words among them, which will be refused
    labels = [k for k, kind in enumerate(kinds) if kind == "time" or (kind, k) == ("word", 0)]
    margins = [k for k, kind in enumerate(kinds) if kind == "empty"]

    cells, is_open = split(first.text, separator), first.text.rstrip(' "').endswith(separator)
    for k in [*margins, *[width] * is_open] if len(header) >= width else ():
        named = "".join(header[k : k + 1])
        if k and kind_of(named) == "word" and not any(cells[k : k + 1]):
            raise FileError(f"The column {named!r} has no values. Fill it in or delete it.")
    above = filter(str.strip, reversed(text[start : first.start].split("\n")[-2 * _HEADINGS :]))
    headings = [split(COMMENT.sub(r"\1", line), separator) for line in above][:_HEADINGS]
    return Table(body, first, separator, width, labels, margins, is_complex, headings)


def _columns(tail: list[Line], separator: str) -> tuple[int, list[str], bool]:
    """The number of cells in a row, the kinds of the first ones, and whether any is complex."""
    lines = (split(line.text, separator) for line in reversed(tail))
    sample = [(len(cells), cells[:_SAMPLE_CELLS]) for cells in lines]
    numbers = (parse_number(cell) for _, cells in sample for cell in cells if len(cell) > 1)
    is_complex = any(isinstance(number, complex) for number in numbers)
    rows = [(count, _kinds(cells, is_complex)) for count, cells in sample]
    if not (rows := [(count, kinds) for count, kinds in rows if "number" in kinds]):
        number, text, _ = tail[-1]
        raise FileError(f"It does not end in a table of numbers: line {number} is {text[:40]!r}.")
    width = mode(count for count, _ in rows)
    usual = (kinds for count, kinds in rows if count == width)
    return width, max(usual, key=lambda kinds: kinds[1:].count("number")), is_complex


def _kinds(cells: list[str], is_complex: bool) -> list[str]:
    """What each cell is. A lone i is the imaginary unit among complex numbers, and else a name."""
    kinds = list(map(kind_of, cells := cells[:_SAMPLE_CELLS] or [""]))
    names = "IJ" if is_complex and "word" not in kinds else "IJij"
    return ["word" if len(c) == 1 and c in names else kinds[k] for k, c in enumerate(cells)]


def _first_row(
    text: str, start: int, separator: str, width: int, kinds: list[str], is_complex: bool
) -> tuple[Line, str]:
    """The table's first row, and the last heading above it."""
    labelled, first, heading = kinds[0] in _LABELS, None, ""
    for line in content_lines(text, start=start):
        cells = split(line.text, separator)
        own = _kinds(cells, is_complex)
        under = [kind for kind, usual in zip(own, kinds, strict=False) if usual == "number"]
        if "number" not in under:
            is_heading = any(kind in _LABELS for kind in own)
        elif INDEX_NAME.fullmatch(cells[0]) and cells[1:] == list(map(str, range(width - 1))):
            is_heading = True  # pandas numbers its columns: ",0,1,2"
        else:  # a setting, such as "Sample rate,1000"
            is_heading = own[0] in _LABELS and not labelled and (len(cells) != width or width == 2)
        if heading and not labelled and any(cell not in ("", "1") for cell in cells):
            units = zip(cells, own, strict=False)  # such as "[-],[%]" or "ms,1"
            is_heading |= all(kind in _LABELS or _UNIT.fullmatch(cell) for cell, kind in units)
        first, heading = (None, line.text) if is_heading else (first or line, heading)
        if first and (own == kinds or own[0] == "number"):
            break
    if first is None:
        raise FileError(f"It does not end in a table of numbers, but in {heading[:40]!r}.")
    return first, heading


def _has_decimal_commas(body: str, number: int) -> bool:
    """Whether lines such as "1,25" are single numbers."""
    if not every_line(body, r"[^\S\n]*+[+-]?\d++(,\d++([eE][+-]?\d++)?)?[^\S\n]*+$"):
        return False
    if re.search(r"-0,|,0\d", body):
        return True
    if match := re.search(r"(?m),(?![01][^\S\n]*+$)(?<=\d,)", body):
        line = next(content_lines(body, number, body.rfind("\n", 0, match.start()) + 1))
        raise FileError(
            f"Line {line.number}, {line.text.strip()[:40]!r}, could be two numbers or one with a "
            "decimal comma. Add the first line 'sep=,' for two, or 'sep=;' for one."
        )
    return False
