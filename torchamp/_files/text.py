"""From the bytes of a text file to lines, cells and numbers."""

import codecs
import csv
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

from torchamp._files.base import WORKBOOK, FileError

_SEPARATORS = (";", "\t", ",", " ")  # the first wins a tie
_SAMPLE_CHARACTERS = 5000  # of a line: enough to tell its separator
NOT_TEXT = (
    "It is not text. Give it the extension of its real format: .npy, .npz, .mat, .h5, .pt, "
    ".safetensors, .wav, .sigmf-data beside its .sigmf-meta, or a picture's."
)

_UNSIGNED = r"(?:\d++(?:[.,]\d++|\.)?|[.,]\d++)(?:e[+-]?\d++)?"
_PART = rf"(?:{_UNSIGNED}|nan|inf|infinity)"
_REAL = re.compile(rf"[+-]?{_PART}")
_COMPLEX = re.compile(rf"[+-]?(?:{_PART}[+-]{_PART}?|{_UNSIGNED})?[ij]")
NUMBER = rf"(?i:{_REAL.pattern}|true|false|\(?(?![ij]){_COMPLEX.pattern}\)?)"
_SPACED_PART = re.compile(rf"(?<=[\d.]) ([+-]) +(?={_UNSIGNED}[ij]\b)", re.IGNORECASE)
_TIME = re.compile(r"\d[-/:]\d++[-/:]\d|\d:\d|^\d\d?\.\d\d?\.\d{4}\b")
_MISSING = r"(?i:n/?a|null|none|#(?:n/a|[a-z/0]+[!?]))"  # the last are a spreadsheet's errors
# In other languages, such an error is # and capitals, with the rest of its row behind it.
_FAILED_ROW = r"#[^\s\d,;.a-z+-]++(?:[,;\t] ?[-+.\d#][^\s,;]*+){2}"
COMMENT = re.compile(rf"^[^\S\n]*+(?!{_MISSING}|{_FAILED_ROW})(?:#|%|//|```)(.*)", re.MULTILINE)
BLANK = r'(?:[^\S\n]|[,;"\x1a])*+'
_FILLED_LINE = re.compile(rf"^(?!{BLANK}$).+", re.MULTILINE)


class Line(NamedTuple):
    number: int
    text: str
    start: int


def decode(data: bytes) -> str:
    """The text of a file in any usual encoding, with plain line ends and minus signs."""
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        text = data.decode("utf-32")
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        text = data.decode("utf-16")
    elif data[:4].count(0) == 2 and len(data) % 2 == 0:
        text = data.decode("utf-16-le" if data[0] else "utf-16-be", errors="replace")
    else:
        try:
            text = data.decode("utf-8-sig")
        except UnicodeDecodeError:  # code pages differ in headings only, not in numbers
            text = data.removeprefix(codecs.BOM_UTF8).decode("latin-1")
    if "\0" in text:
        raise FileError(WORKBOOK if b"xl/" in data[:4096] or data[:2] == b"\xd0\xcf" else NOT_TEXT)
    if re.search(r"(?m)^(?:%%MatrixMarket|# type: \w)", text[:1000]):
        raise FileError(
            "It is in Octave's or Matrix Market's own text format, not a plain table. "
            "Save it as .npz, or as .mat with the option -v7."
        )
    text = text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text
    return text.replace("\N{MINUS SIGN}", "-")


def content_lines(text: str, number: int = 1, start: int = 0) -> Iterator[Line]:
    """The lines from `start` on that are neither blank nor comments, counted from `number`."""
    counted = 0
    for match in _FILLED_LINE.finditer(text, start):
        number, counted = number + text.count("\n", counted, match.start()), match.start()
        if not COMMENT.match(match[0]):
            yield Line(number, match[0], counted)


def last_lines(text: str, start: int, count: int) -> list[Line]:
    """The last `count` of the `content_lines`, without a walk through all of them."""
    begin, found = len(text), 0
    while begin > start and found < count:
        end, begin = begin, text.rfind("\n", 0, begin - 1) + 1
        found += any(content_lines(text[begin:end]))
    return list(content_lines(text, start=max(begin, start)))


def every_line(text: str, pattern: str) -> bool:
    """Whether each line of `text` that is not blank starts with `pattern`."""
    return not re.search(rf"(?m)^(?!{pattern}|{BLANK}$)", text)


def find_separator(sample: list[Line]) -> str:
    """The separator that finds the most numbers, and the least else, in `sample`."""

    def score(line: Line, separator: str) -> int:
        cells = filter(None, split(line.text[:_SAMPLE_CHARACTERS], separator))
        return max(0, sum({"number": 2, "time": 0}.get(kind_of(cell), -1) for cell in cells))

    best = max(_SEPARATORS, key=lambda key: sum(score(line, key) for line in sample))
    number, text, _ = sample[-1]
    spaces_do_as_well = all(score(line, " ") >= score(line, ",") for line in sample)
    if best == "," and spaces_do_as_well and re.search(r"\d,\d", text):
        raise FileError(
            f"Line {number}, {text[:40]!r}, could be split at commas or at spaces. "
            "Add the first line 'sep=,' for commas, or save the file with decimal points."
        )
    return best


def closed_up(text: str) -> str:
    """`text`, with "1 + 2i" written as one number."""
    return _SPACED_PART.sub(r"\1", text) if any(unit in text for unit in "ijIJ") else text


def split(line: str, separator: str) -> list[str]:
    """The cells of a line, without quotes, padding, or empty cells at its end."""
    line = " ".join(closed_up(line).split()) if separator == " " else closed_up(line)
    cells = [line] if '"' in line else line.split(separator)
    if '"' in line:
        with suppress(csv.Error):  # an overlong cell, as when this is not the separator
            cells = next(csv.reader(cells, delimiter=separator, skipinitialspace=True))
    cells = list(map(str.strip, cells))
    while cells and not cells[-1]:
        cells.pop()
    return cells


def parse_number(cell: str) -> float | complex | None:
    """The value of "-1.5e3", "1,5", "1+2i", "(1+2j)" or "TRUE"; None for anything else."""
    cell = cell.lower()
    if _REAL.fullmatch(cell):
        return float(cell.replace(",", "."))
    if cell.startswith("(") and cell.endswith(")"):  # not for reals: accountants mean a minus
        cell = cell[1:-1]
    if _COMPLEX.fullmatch(cell := cell.replace("+-", "-")):
        return complex(cell.replace(",", ".")[:-1] + "j")
    return {"true": 1.0, "false": 0.0}.get(cell)


def kind_of(cell: str) -> str:
    """One of "empty", "number", "time" (or date), "word", and "failed" for a spoiled number."""
    if not cell or parse_number(cell) is not None:
        return "number" if cell else "empty"
    if _TIME.search(cell):
        return "time"
    spoiled = re.fullmatch(rf"{_MISSING}|[-+(]*[.,]?\d[-+().,\deEij]*", cell)
    return "word" if any(map(str.isalpha, cell)) and not spoiled else "failed"
