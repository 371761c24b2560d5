"""From the bytes of a text file to lines, cells and numbers."""

import codecs
import csv
import re
from typing import NamedTuple

from torchamp._files.base import FileError

_MARKS = {  # UTF-32's mark starts with UTF-16's
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_SEPARATORS = (";", "\t", ",", " ")  # the first wins a tie
_SAMPLE_CELLS = 1000

_UNSIGNED = r"(?:\d+(?:[.,]\d+|\.)?|[.,]\d+)(?:e[+-]?\d+)?"
_REAL = re.compile(rf"[+-]?(?:{_UNSIGNED}|nan|inf|infinity)")
_COMPLEX = re.compile(rf"[+-]?(?:{_UNSIGNED}[+-](?:{_UNSIGNED})?|{_UNSIGNED})[ij]")
_SPACED_IMAGINARY_PART = re.compile(rf"(?<=[\d.]) ([+-]) +(?={_UNSIGNED}[ij]\b)", re.IGNORECASE)
_TRUTH_VALUES = {"true": 1.0, "false": 0.0}

_MISSING = r"n/?a|null|none|#(?:n/a|[a-z/0]+[!?])"  # the last are a spreadsheet's errors
_COMMENT = re.compile(rf"(?!{_MISSING})(?:#|%|//|```)", re.IGNORECASE)
_OTHER_FORMATS = re.compile(r"^(?:%%MatrixMarket|# type: \w)", re.MULTILINE)


class Line(NamedTuple):
    number: int
    text: str


def content_lines(data: bytes) -> list[Line]:
    """The lines that are neither blank nor comments."""
    text = _decode(data).replace("\r\n", "\n").replace("\r", "\n").replace("\N{MINUS SIGN}", "-")
    if "\0" in text:
        raise FileError("It is not text. Give it the extension of its real format.")
    if _OTHER_FORMATS.search(text, endpos=1000):
        raise FileError(
            "It is in Octave's or Matrix Market's own text format, not a plain table. "
            "Save it as .npz, or as .mat with the option -v7."
        )
    return [
        Line(number, line)
        for number, line in enumerate(text.split("\n"), start=1)
        if line.strip().strip(' \t,;"\x1a') and not _COMMENT.match(line.lstrip())
    ]


def _decode(data: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return data.decode(encoding)
    if data[:4].count(0) == 2 and len(data) % 2 == 0:
        return data.decode("utf-16-le" if data[0] else "utf-16-be", errors="replace")
    data = data.removeprefix(codecs.BOM_UTF8)
    try:
        return data.decode()
    except UnicodeDecodeError:
        return data.decode("latin-1")  # code pages differ in headings only, not in numbers


def find_separator(sample: list[Line]) -> str:
    """The separator that finds the most numbers, and the least else, in `sample`."""

    def score(line: Line, separator: str) -> int:
        cells = filter(None, split(line, separator)[:_SAMPLE_CELLS])
        return max(0, sum(-1 if parse_number(cell) is None else 2 for cell in cells))

    best = max(_SEPARATORS, key=lambda key: sum(score(line, key) for line in sample))
    number, text = sample[-1]
    spaces_do_as_well = all(score(line, " ") >= score(line, ",") for line in sample)
    if best == "," and spaces_do_as_well and re.search(r"\d,\d", text):
        raise FileError(
            f"Line {number}, {text[:40]!r}, could be split at commas or at spaces. "
            "Add the first line 'sep=,' for commas, or save the file with decimal points."
        )
    return best


def split(line: Line, separator: str) -> list[str]:
    """The cells of a line, without quotes, padding, or empty cells at its end."""
    text = line.text
    if any(unit in text for unit in "ijIJ"):
        text = _SPACED_IMAGINARY_PART.sub(r"\1", text)
    if separator == " ":
        text = " ".join(text.split())
    if '"' in text:
        try:
            cells = next(csv.reader([text], delimiter=separator, skipinitialspace=True))
        except csv.Error:  # an overlong cell, as when this is not the separator
            cells = [text]
    else:
        cells = text.split(separator)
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
        return complex(cell.replace(",", ".").replace("i", "j"))
    return _TRUTH_VALUES.get(cell)


def is_label(cell: str) -> bool:
    """Whether `cell` is a word, a date or a time, as opposed to a number or a failed one."""
    if parse_number(cell) is not None or re.fullmatch(_MISSING, cell, re.IGNORECASE):
        return False
    if re.search(r"\d[-/:]\d+[-/:]\d|\d:\d", cell):
        return True
    return any(map(str.isalpha, cell)) and not re.fullmatch(r"[-+(]*[.,]?\d[-+().,\deEij]*", cell)
