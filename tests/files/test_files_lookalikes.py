"""Text that would read as the wrong numbers is read rightly, or refused."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from torchamp._files import FileError, read_array

BITS = np.random.default_rng(0).integers(0, 2, (3, 40))
VALUES = np.random.default_rng(0).normal(size=(40, 2)).round(3)


@pytest.fixture
def read(tmp_path):
    def read(lines, **options):
        (path := tmp_path / "table.csv").write_text("\n".join(lines), encoding="utf-8")
        return read_array(path, **options)

    return read


def run_together(rows):
    return ["".join(map(str, row)) for row in rows]


@pytest.mark.parametrize("length", [40, None])
@pytest.mark.parametrize("form", ["{1}", '"{1}"', "shot{0},{1}"])
def test_rows_of_bits(read, form, length):
    lines = [form.format(*pair) for pair in enumerate(run_together(BITS))]
    assert_array_equal(read(["bits", *lines], length=length), BITS)


def test_bits_in_groups_or_wrapped_or_after_a_time(read):
    groups = [" ".join(run_together(row.reshape(5, 8))) for row in BITS]
    timed = [f"{k / 4},{bits}" for k, bits in enumerate(run_together(BITS))]
    for lines in groups, timed:
        assert_array_equal(read(lines, length=40, integers=True), BITS)
    assert_array_equal(read(run_together(np.split(BITS[0], [16, 32])), length=40), BITS[:1])
    assert_array_equal(read(run_together(3 * BITS + 1), length=40), 3 * BITS + 1)
    assert_array_equal(read(["1101", "1001"], length=4), [[1, 1, 0, 1], [1, 0, 0, 1]])


@pytest.mark.parametrize("length", [3, 41])
@pytest.mark.parametrize("width", [3, 8, 40])
def test_digits_that_could_be_several_things_are_refused(read, width, length):
    if width != length:
        with pytest.raises(FileError, match="could be a number"):
            read(run_together(np.c_[[0, 1, 0], BITS[:, 1:width]]), length=length)


def test_small_numbers_of_ones_and_zeros_stay_numbers(read):
    assert read(["10", "1", "101", "0"], length=4).ravel().tolist() == [10, 1, 101, 0]


TIMES = {
    "seconds": np.arange(40) * 1e-3,
    "before the trigger": np.arange(-20, 20) * 2.5,
    "rounded": (np.arange(40) / 300).round(2),
    "jittered": 1.7e9 + np.arange(40) + np.random.default_rng(0).uniform(-0.2, 0.2, 40),
    "with a gap": np.delete(np.arange(41), 17) * 10,
    "falling": np.linspace(800, 400, 40),
}


@pytest.mark.parametrize("header", [["t,a,b"], ["Zeit,K1,K2", "[s],[-],1"], ["t,a,b", "-,-,-"], []])
@pytest.mark.parametrize("name", TIMES)
def test_an_evenly_rising_first_column_is_no_signal(read, name, header, caplog):
    lines = header + [f"{t},{a},{b}" for t, (a, b) in zip(TIMES[name], VALUES, strict=True)]
    with caplog.at_level("INFO"):
        assert_array_equal(read(lines, length=40), VALUES)
    assert "first column as an index or a time" in caplog.text
    with pytest.raises(FileError, match="first column runs evenly"):
        read(lines)  # in a matrix it may be data


def test_a_time_after_an_index_or_along_a_row(read):
    table = np.c_[np.arange(40), TIMES["seconds"], VALUES]
    assert_array_equal(read([",".join(map(str, row)) for row in table], length=40), VALUES)
    assert_array_equal(read([",".join(map(str, row)) for row in table.T[1:]], length=40), VALUES.T)


@pytest.mark.parametrize("place", [1, 2])
@pytest.mark.parametrize("name", TIMES)
def test_a_time_is_no_signal_wherever_it_stands(read, name, place, caplog):
    table = np.insert(VALUES, place, TIMES[name], 1)
    with caplog.at_level("INFO"):
        for values, expected in (table, VALUES), (table.T, VALUES.T):
            assert_array_equal(read([",".join(map(str, r)) for r in values], length=40), expected)
    assert f"column {place + 1} as an index" in caplog.text
    assert f"line {place + 1} as column numbers" in caplog.text
    assert_array_equal(read([",".join(map(str, row)) for row in table]), table)  # a matrix


def test_a_row_of_times_under_a_row_of_indices(read):
    lines = [",".join(map(str, row)) for row in (range(40), TIMES["seconds"], *VALUES.T)]
    assert_array_equal(read(lines, length=40), VALUES.T)
    assert_array_equal(read(lines[:2], length=40), [TIMES["seconds"]])  # one row always stays


@pytest.mark.parametrize("count", [6, 40])
def test_a_later_column_headed_as_a_time_need_only_rise(read, count):
    values, times = VALUES[:count], np.arange(count) ** 2
    lines = [f"{a},{t},{b}" for t, (a, b) in zip(times, values, strict=True)]
    assert_array_equal(read(["Iq,Time (s),Id", *lines], length=count), values)


def test_q_and_i_are_swapped_around_a_time(read):
    lines = [f"{k},{q},{k / 4},{i}" for k, (i, q) in enumerate(VALUES)]
    assert_array_equal(read(["n,Q,t,I", *lines], length=40), VALUES)


def test_one_of_many_short_signals_may_rise_evenly(read):
    table = np.c_[VALUES[:8], np.arange(8) / 2]
    assert_array_equal(read([",".join(map(str, row)) for row in table], length=8), table)


def test_signs_that_rise_once_are_data(read):
    table = np.c_[np.arange(40) >= 20, BITS[0]].astype(int)
    assert_array_equal(read([f"{a} {b}" for a, b in table], length=40), table)


@pytest.mark.parametrize(
    ("heading", "order"),
    [
        ("Q,I", [1, 0]),
        ("ch1_imag (V),ch1_real (V)", [1, 0]),
        ("I,Q", [0, 1]),
        ("Q1,I2", [0, 1]),
    ],
)
def test_i_comes_before_q(read, heading, order):
    lines = [f"{place},{a},{b}" for place, (a, b) in enumerate(VALUES)]
    assert_array_equal(read([f"t,{heading}", *lines], length=40), VALUES[:, order])
