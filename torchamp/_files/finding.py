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
    NUMBER,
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
_REMARKS_NAME = re.compile(r"(?i)(remark|comment|note|annotation|description)s?")
_SETTING = re.compile(r"[^=:]+[=:] *[-+.]?\d.*")  # within one cell, as in "tInc = 1e-09s"
_WITH_A_UNIT = re.compile(r"[-+]?[.,]?\d")  # the start of a number that only looks like a word
_LABELS = ("word", "time")
_NUMERIC = b"0123456789.,;+-eE \t\n"  # a table with no other character has no words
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
    footer: Line | None
    remarks: int  # the rows whose last column of words was cut off


def find_table(text: str, integers: bool, axes: bool = True) -> Table:
    """The table in `text`. If its values must be `integers`, a comma is never a decimal mark.

    Without `axes`, a first column of numbers that is named as a time or an index is data.
    """
    top = next(content_lines(text), Line(1, "", 0))
    declared = re.fullmatch(r'"?sep=([^\w".+-])"?[\s,;]*', top.text)
    start = top.start + len(top.text) if declared else 0
    if not (tail := last_lines(text, start, _SAMPLE_LINES)):
        raise FileError("It holds no numbers.")
    separator = declared[1] if declared else find_separator(tail)
    width, kinds, is_complex = _columns(tail, separator)
    first, heading = _first_row(text, start, separator, width, kinds, is_complex)
    # Under a table without labels, a last line of one cell of words, such as "END", is no row.
    is_footer = kinds[0] != "word" and _kinds(split(tail[-1].text, separator), False) == ["word"]
    footer = tail[-1] if is_footer and width > 1 else None
    body, header = text[first.start : footer and footer.start], _names(heading, separator, width)
    if any(mark in body for mark in "#%/`"):
        body = COMMENT.sub("", body)
    is_titled = _ends_in_remarks(header, width)
    body, remarks = _without_remarks(body, separator, width, is_titled)
    named = width if remarks or is_titled else None
    header, first = (
        header[:named],
        first._replace(text=re.findall(".*", body[: len(first.text)])[0]),
    )
    may_be_one_column = separator == "," and not (declared or integers or len(header) == 2)
    if may_be_one_column and _has_decimal_commas(body, first.number):
        separator, width, kinds = ";", 1, ["number"]

    may_be_index = len(header) == width > 1 and (axes or not header[0])
    kinds[0] = _first_kind(kinds[0], header if may_be_index else [], body, separator)
    labels = [k for k, kind in enumerate(kinds) if kind == "time" or (kind, k) == ("word", 0)]
    margins = [k for k, kind in enumerate(kinds) if kind == "empty"]
    is_open = first.text.rstrip(' "').endswith(separator)
    if len(header) >= width:
        _check_unnamed([*margins, *[width] * is_open], header, split(first.text, separator))
    above = filter(str.strip, reversed(text[start : first.start].split("\n")[-2 * _HEADINGS :]))
    headings = [_names(COMMENT.sub(r"\1", line), separator, width)[:named] for line in above][
        :_HEADINGS
    ]
    return Table(
        body, first, separator, width, labels, margins, is_complex, headings, footer, remarks
    )


def _names(heading: str, separator: str, width: int) -> list[str]:
    """The cells of a heading, without any settings behind the table's own."""
    cells = split(heading, separator)
    while len(cells) > width and _SETTING.fullmatch(cells[-1]):
        cells.pop()
    return cells


def _ends_in_remarks(header: list[str], width: int) -> bool:
    return len(header) == width + 1 and bool(_REMARKS_NAME.fullmatch(header[-1]))


def _are_remarks(cells: list[str]) -> bool:
    kinds = _kinds(cells, False)
    return kinds[0] == "word" and "number" not in kinds and not _WITH_A_UNIT.match(cells[0])


def _without_remarks(body: str, separator: str, width: int, is_titled: bool) -> tuple[str, int]:
    """`body` without the words behind its rows, and their count. Under a title such as "Remarks",
    anything may stand."""
    if not (is_titled or body.encode().translate(None, _NUMERIC)):
        return body, 0
    mark, count = r"[^\S\n]" if separator == " " else re.escape(separator), 0
    cell = rf'[^\S\n{separator.strip(" ")}]*+(?:"[^"\n]*+"|(?!{mark}).)*+'

    def cut(row: re.Match[str]) -> str:
        nonlocal count
        is_remark = is_titled or _are_remarks(split(row[2], separator))
        count += is_remark
        return row[1] if is_remark else row[0]

    return re.sub(rf"(?m)^((?:{cell}{mark}){{{width}}}+)(.+)", cut, body), count


def _columns(tail: list[Line], separator: str) -> tuple[int, list[str], bool]:
    """The number of cells in a row, the kinds of the first ones, and whether any is complex."""
    lines = (split(line.text, separator) for line in reversed(tail))
    sample = [(len(cells), cells[:_SAMPLE_CELLS]) for cells in lines]
    numbers = (parse_number(cell) for _, cells in sample for cell in cells if len(cell) > 1)
    is_complex = any(isinstance(number, complex) for number in numbers)
    rows = [_before_remarks(count, cells, is_complex) for count, cells in sample]
    if not (rows := [(count, kinds) for count, kinds in rows if "number" in kinds]):
        number, text, _ = tail[-1]
        raise FileError(f"It does not end in a table of numbers: line {number} is {text[:40]!r}.")
    width = mode(count for count, _ in rows)
    usual = (kinds for count, kinds in rows if count == width)
    return width, max(usual, key=lambda kinds: kinds[1:].count("number")), is_complex


def _before_remarks(count: int, cells: list[str], is_complex: bool) -> tuple[int, list[str]]:
    """The number and the kinds of a row's cells, up to any words behind its numbers."""
    kinds = _kinds(cells, is_complex)
    end = max((k for k, kind in enumerate(kinds, 1) if kind == "number"), default=count)
    has_remarks = count == len(cells) and _are_remarks(cells[end:])
    return (end, kinds[:end]) if has_remarks else (count, kinds)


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
        cells = cells[:width] if _ends_in_remarks(split(heading, separator), width) else cells
        own = _kinds(cells, is_complex)
        under = [kind for kind, usual in zip(own, kinds, strict=False) if usual == "number"]
        if "number" not in under:
            is_heading = any(kind in _LABELS for kind in own)
        elif INDEX_NAME.fullmatch(cells[0]):  # over numbered columns: "Time,1,3", or pandas' ",0,1"
            counts = cells[1:] == list(map(str, range(width - 1)))
            is_heading = counts or (own[0] == "word" and not labelled)
        else:  # a setting, such as "Sample rate,1000"
            is_heading = own[0] in _LABELS and not labelled and (len(cells) != width or width == 2)
        may_be_units = heading and not (labelled and own[0] in _LABELS)
        if may_be_units and any(cell not in ("", "1") for cell in cells):
            units = zip(cells, own, strict=False)  # such as "[-],[%]" or "ms,1"
            is_heading |= all(kind in _LABELS or _UNIT.fullmatch(cell) for cell, kind in units)
        first, heading = (None, line.text) if is_heading else (first or line, heading)
        if first and (own == kinds or own[0] == "number"):
            break
    if first is None:
        raise FileError(f"It does not end in a table of numbers, but in {heading[:40]!r}.")
    return first, heading


def _first_kind(usual: str, header: list[str], body: str, separator: str) -> str:
    """What the first column holds, by its name and by all of its cells. An index is a "word"."""
    end = rf'[ "]*+[{re.escape(separator)}]' if separator != " " else r'"?\s'
    is_setting = len(header) == 2 and header[1] != "0" and _kinds(header, False)[1] != "word"
    if header and INDEX_NAME.fullmatch(header[0]) and not is_setting:
        # Without a name it may be data that lost theirs, so it has to hold whole numbers.
        return "word" if header[0] or every_line(body, rf'[ "]*+\d++{end}') else usual
    if usual == "word" and not every_line(body, rf'(?![ "]*+{NUMBER}{end})'):
        return "number"  # so that the words among them are refused
    return usual


def _check_unnamed(empty: list[int], header: list[str], first_row: list[str]) -> None:
    """Refuse an `empty` column that has a name, unless it is the margin or starts a setting."""
    for k in empty:
        if k and _kinds(header[k : k + 1], False) == ["word"] and not any(first_row[k : k + 1]):
            raise FileError(f"The column {header[k]!r} has no values. Fill it in or delete it.")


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
