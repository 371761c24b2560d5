"""Text files as people save them give the right numbers, or an error that names the cause."""

import logging
import random

import numpy as np
import pytest

from torchamp._files import FileError, read_array

TABLE = [[0.5, -1.25, 3.0], [-2.0, 0.002, 4.5]]
CLEAN = "0.5,-1.25,3\n-2,2e-3,4.5\n"


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8", **hints):
        path = tmp_path / "table.CSV"
        path.write_bytes(text.encode(encoding))
        return read_array(path, **hints).tolist()

    return read


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_encodings(read, encoding):
    assert read("Größe,µV,c\n" + CLEAN, encoding) == TABLE


@pytest.mark.parametrize(
    "text",
    [
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", ", "),
        CLEAN.replace(",", ",\t"),
        CLEAN.replace(",", "   "),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", "\t").replace(".", ","),
        CLEAN.replace(",", " ").replace(".", ","),
        CLEAN.replace("-", "\N{MINUS SIGN}"),
        CLEAN.replace("\n", ",\n\n  \n,,,\n"),
        "sep=|\n" + CLEAN.replace(",", "|"),
        "# comment\n% comment\n" + CLEAN,
        "Run 3 of 5\n\nSample rate,1000,\na,b,c\nV,V,V\n" + CLEAN,
        '"0,5","-1,25","3"\n"-2","0,002","4,5"',
        ",0,1,2\n0,0.5,-1.25,3\n1,-2,2e-3,4.5",
        ",a,b,c\n17,0.5,-1.25,3\n4,-2,2e-3,4.5",
        '"","V1","V2","V3"\n"1",0.5,-1.25,3\n"2",-2,2e-3,4.5',
        "Time (s),a,b,c\n0.1,0.5,-1.25,3\n0.2,-2,2e-3,4.5",
        "first,0.5,-1.25,3\nsecond,-2,2e-3,4.5",
        "12:00:01,0.5,-1.25,3\n12:00:02,-2,2e-3,4.5",
        ",0.5,-1.25,3\n,-2,2e-3,4.5",
    ],
)
def test_dialects(read, text):
    assert read(text) == TABLE


@pytest.mark.parametrize(
    "text",
    [
        "1+2i,-1-1i,3",
        "1+2j;-1-j;3",
        "1,0+2,0i;-1-i;3",
        " (1.0e+00+2.0e+00j)  (-1+-1j) (3+0j)",
        "   1.0000 + 2.0000i  -1.0000 - 1.0000i   3.0000 + 0.0000i",
    ],
)
def test_complex_numbers(read, text):
    assert read(text) == [[1 + 2j, -1 - 1j, 3]]


def test_one_labelled_row_under_a_long_header(read):
    assert read("name,a,b,c,d\nfirst,1,-1,1,1") == [[1, -1, 1, 1]]


def test_truth_values(read):
    assert read("TRUE,FALSE\nfalse,True") == [[1, 0], [0, 1]]


def test_a_long_count_is_an_index_and_is_reported(read, caplog):
    rows = [[i % 3 - 0.5, -1] for i in range(8)]
    with caplog.at_level(logging.INFO, "torchamp"):
        assert read("\n".join(f"{i + 1},{a},{b}" for i, (a, b) in enumerate(rows))) == rows
    assert "first column as an index" in caplog.text


def test_the_signal_length_tells_a_short_index_from_bin_numbers(read):
    text = "0,3,1,2,2\n1,0,0,1,3\n2,2,1,3,0"
    assert read(text, length=5) == [[0, 3, 1, 2, 2], [1, 0, 0, 1, 3], [2, 2, 1, 3, 0]]
    assert read(text, length=4) == [[3, 1, 2, 2], [0, 0, 1, 3], [2, 1, 3, 0]]
    with pytest.raises(FileError, match="index or data"):
        read(text)


def test_a_column_that_pandas_named_zero(read):
    assert read("0\n1\n-1\n1", length=3) == [[1], [-1], [1]]
    assert read("0\n1\n0\n1", length=3) == [[0], [1], [0], [1]]  # may be a sign: keep it


def test_one_column_with_decimal_commas_or_two_columns(read):
    assert read("1,5\n-0,25\n3") == [[1.5], [-0.25], [3]]
    assert read("1,1\n-1,1") == [[1, 1], [-1, 1]]
    assert read("sep=;\n3,5\n2,25") == [[3.5], [2.25]]
    assert read("sep=,\n3,5\n2,25") == read("3,5\n2,25", integers=True) == [[3, 5], [2, 25]]
    with pytest.raises(FileError, match=r"Line 1.*decimal comma.*sep=,"):
        read("3,5\n2,25")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        ("a,b,c\n", "does not end in a table"),
        ("n/a,1,2\n" + CLEAN, "Line 1, column 1: 'n/a'"),
        ("about 5,1,2\n" + CLEAN, "Line 1, column 1: 'about 5'"),
        ("#DIV/0!,1,2\n" + CLEAN, "Line 1, column 1: '#DIV/0!'"),
        ("NA\n1\n-1", "Line 1, column 1: 'NA'"),
        (",5,2\n" + CLEAN, "Line 1, column 1: the cell is empty"),
        ("(1),(2),(3)\n" + CLEAN, r"'\(1\)' is not a number"),
        (CLEAN + "1_0,2,3", "'1_0' is not a number"),
        (CLEAN + "\n1,2", "Line 4 has 2 cells where others have 3"),
        (CLEAN + "total,,\n" + CLEAN, "Line 3, column 1: 'total'"),
        (CLEAN + "OVER,OVER,OVER\n", "Line 3, column 1: 'OVER'"),
        (CLEAN + "n/a\n", "Line 3, column 1: 'n/a'"),
        ("1\n-1\nOVER\n", "Line 3, column 1: 'OVER'"),
        ("s0,1,2\ns1,3,4\ns2\n", "Line 3 has 1 cell"),
        (CLEAN + "1,nan,3", r"nan at \(3, 2\)"),
        ("a,b,c\n5,2.5,\n3,4,", "'c' has no values"),
        ("s0 1,25\ns1 0,5", "commas or at spaces"),
        ("1,234;5\n12,500;7", "decimals or thousands"),
        ("1.234;0,5\n12.500;7", "decimals or thousands"),
        ("1.234,5;2\n2.345,5;7", "'1.234,5' is not a number"),
        ("# name: A\n# type: matrix\n1 2\n3 4", "Octave"),
        ("%%MatrixMarket matrix coordinate real general\n2 2 1\n1 1 5", "Matrix Market"),
        ("PK\3\4\0\0\0", "not text"),
    ],
)
def test_refusals_name_the_file_and_the_cause(read, text, message):
    with pytest.raises(FileError, match=rf"table\.CSV: .*{message}"):
        read(text)


def random_file(seed):
    """A table of signals, the text of a random way to save it, and the hints that suit it."""
    pick, rng = random.Random(seed).choice, np.random.default_rng(seed)
    length = pick([9, 12, 30])
    shape = (length, pick([1, 2, 3, 4, 10]))[:: pick([1, -1])]
    kind = pick(["signs", "bits", "bins", "real", "complex"])
    table = {
        "signs": rng.choice([-1, 1], shape),
        "bits": rng.integers(2, size=shape),
        "bins": rng.integers(16, size=shape),
        "real": rng.normal(size=shape).round(pick([2, 4, 17])),
        "complex": rng.choice([-1.0, 1.0], shape) + 1j * rng.choice([-1.0, 1.0], shape),
    }[kind]
    separator = pick([",", ", ", ";", "\t", " "])
    point, unit = "." if "," in separator else pick(".,"), pick("ij")
    rows = [[str(v).replace(".", point).replace("j", unit) for v in row] for row in table.tolist()]
    header = pick([None, [f"c{i}" for i in range(shape[1])], [str(i) for i in range(shape[1])]])
    if index := pick([None, None, "{}", "s{}"]):
        rows = [[index.format(i), *row] for i, row in enumerate(rows)]
        header = header and [pick(["index", '""']), *header]
    quote, end = pick(["", "", '"']), pick(["", separator])
    lines = [separator.join(f"{quote}{cell}{quote}" for cell in row) + end for row in rows]
    lines = (
        pick([[], ["My measurements", ""]]) + ([separator.join(header)] if header else []) + lines
    )
    return table, pick(["\n", "\r\n"]).join(lines), {"length": length, "integers": kind != "real"}


def test_random_dialects_are_read_right(read):
    right = 0
    for seed in range(400):
        table, text, hints = random_file(seed)
        try:
            values = np.array(read(text, **hints))
        except FileError:
            continue
        if hints["length"] in values.shape:  # otherwise the caller refuses it
            assert values.tolist() == table.tolist(), text
            right += 1
    assert right > 380
