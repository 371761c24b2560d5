"""The data in a text file. What is left out is logged, and what has two readings is refused."""

import re
from itertools import islice
from pathlib import Path

import numpy as np

from torchamp._files.base import FileError, check_size, note
from torchamp._files.finding import find_table
from torchamp._files.lookalikes import as_digits, index_columns
from torchamp._files.parsing import parse_table
from torchamp._files.text import content_lines, decode, split

_Q_THEN_I = re.compile(r"(?i)(.*)(?:q|im|imag|imaginary)(.*)\n\1(?:i|re|real)\2")
_LONGEST_NAME = 100


def read_table(
    path: Path, length: int | None, integers: bool, pairs: bool, axes: bool = True
) -> np.ndarray:
    """The numbers in a text file, always 2-D. `read_array` explains the arguments."""
    check_size([path.stat().st_size], 8)
    table = find_table(decode(path.read_bytes()), integers, axes)
    if table.headings:
        note("%s: took everything above line %d as a heading", path, table.first.number)
    if table.footer:
        note("%s: took line %d as a footer", path, table.footer.number)
    if (digits := as_digits(table, length)) is not None:
        note("%s: took each digit as a value", path)
        return digits

    values, skipped = parse_table(table), table.labels + table.margins
    if rows := index_columns(values.T, "row", length) if axes else []:
        lines = islice(content_lines(table.body, table.first.number), rows[-1] + 1)
        for number in (line.number for row, line in enumerate(lines) if row in rows):
            note("%s: took line %d as column numbers or times", path, number)
        values = np.delete(values, rows, 0)
    places = np.delete(np.arange(table.width), skipped)
    headings = [names for names in table.headings if len(names) >= table.width]
    titles = [[names[k] for names in headings if names[k]] for k in places] if headings else []
    if axes and (columns := index_columns(values, "column", length, titles, skipped)):
        skipped += places[columns].tolist()
        values, places = np.delete(values, columns, 1), np.delete(places, columns)
    if table.remarks:
        if table.remarks == len(values) > 2 and (np.diff(values.real, axis=0) >= 0).all():
            raise FileError(
                "Its numbers only rise, as times do, and its last column holds words. If those are "
                "the data, write them as numbers. If not, delete them."
            )
        note("%s: took the last column as remarks", path)
    for k in sorted(skipped):
        what = "empty or settings" if k in table.margins else "an index or a time"
        note("%s: took %s as %s", path, f"column {k + 1}" if k else "the first column", what)

    for names in (names for names in headings if len(names) == table.width):
        if order := _i_before_q([names[k] for k in places], pairs, path):
            return values[:, order]
    if pairs and table.labels == [0] and len(values) < values.shape[1] and not rows:
        labels = [split(line.text, table.separator)[0] for line in content_lines(table.body)]
        return values[_i_before_q(labels, pairs, path) or slice(None)]
    return values


def _i_before_q(names: list[str], gather: bool, path: Path) -> list[int]:
    """The order that puts each Q after its I, if the `names` are all such pairs and need one.

    Unless told to `gather` them, as from "I1,I2,Q1,Q2", it only ever swaps neighbours.
    """
    if len(names) % 2 or max(map(len, names)) > _LONGEST_NAME:
        return []
    signals: dict[str, list[int]] = {}
    for k, name in enumerate(names):
        signal = re.sub("imaginary|imag|im|real|re|q|i", "", name.lower()) if gather else ""
        signals.setdefault(signal, []).append(k)
    order = [k for places in signals.values() for k in places]
    for k in range(0, len(order), 2):
        first, second = order[k : k + 2]
        if _Q_THEN_I.fullmatch(f"{names[first]}\n{names[second]}"):
            order[k : k + 2] = second, first
        elif not _Q_THEN_I.fullmatch(f"{names[second]}\n{names[first]}"):
            return []
    if order == sorted(order):
        return []
    note("%s: went by its headings, and put each Q directly after its I", path)
    return order
