"""Streams of samples give the right rows of measurements, or name the option that would."""

import json
import wave
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.io import wavfile

from torchamp.cli import _parser, _recover

M = 24
CODES = np.random.default_rng(0).integers(-100, 100, (4, M))
PAIRS = CODES[::2] + 1j * CODES[1::2]


@pytest.fixture
def rows(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def rows(options, matrix=float):
        np.save("A.npy", np.ones((M, 3), matrix))
        words = f"recover --matrix A.npy --output x.npy --unquantized --measurements {options}"
        return _recover._inputs(_parser().parse_args(words.split()))[1].rows

    return rows


def in_turn(pairs):
    return np.stack([pairs.real, pairs.imag], -1)


@pytest.mark.parametrize(
    ("stored", "options", "matrix", "expected"),
    [
        (CODES, "", float, CODES),
        (CODES, "--layout rows", float, CODES),
        (CODES.T, "--layout columns", float, CODES),
        (in_turn(PAIRS), "", complex, PAIRS),
        (in_turn(PAIRS[0]), "--layout columns", complex, PAIRS[:1]),
        (in_turn(PAIRS.T), "--layout columns", complex, PAIRS),
        (in_turn(PAIRS.T), "--layout columns --iq columns", float, PAIRS),
        (CODES, "--layout rows --iq columns", complex, PAIRS),
    ],
)
def test_raw_layouts(rows, stored, options, matrix, expected):
    stored.astype("<i2").tofile("y.bin")
    assert_array_equal(rows(f"y.bin --raw int16 {options}", matrix), expected)


@pytest.mark.parametrize(
    ("options", "advice"),
    [
        ("--raw int16 --iq columns", "--iq interleaved.*--layout rows"),
        ("--raw int16 --iq interleaved --layout columns", "use --iq columns"),
        ("--packed msb --layout columns", "by bits or by bytes"),
    ],
)
def test_a_stream_with_two_readings_is_refused(rows, options, advice):
    CODES.astype("<i2").tofile("y.bin")
    with pytest.raises(ValueError, match=advice):
        rows(f"y.bin {options}")


@pytest.mark.parametrize("width", [1, 2, 3, 4])
def test_wav_gives_signed_codes(rows, width):
    def save(channels, values):
        codes = (values + 128 * (width == 1)).astype("<i4").reshape(-1, 1).view("u1")
        with wave.open("y.wav", "wb") as file:
            file.setparams((channels, width, 8000, 0, "NONE", ""))
            file.writeframes(codes[:, :width].tobytes())

    save(1, CODES)
    assert_array_equal(rows("y.wav"), CODES)
    save(2, CODES[:2].T.ravel())
    assert_array_equal(rows("y.wav"), CODES[:2])
    assert_array_equal(rows("y.wav", complex), PAIRS[:1])


def test_a_wav_that_is_not_all_samples(rows):
    wavfile.write("y.wav", 8000, CODES.ravel().astype("f4"))
    assert_array_equal(rows("y.wav"), CODES)
    with pytest.raises(ValueError, match="states its own type"):
        rows("y.wav --raw float32")
    data = Path("y.wav").read_bytes()
    Path("y.wav").write_bytes(data[: -4 * M])
    with pytest.raises(ValueError, match="damaged"):
        rows("y.wav")
    Path("y.wav").write_bytes(data[:20] + b"\7" + data[21:])  # the mark of mu-law
    with pytest.raises(ValueError, match="compressed"):
        rows("y.wav")


def sigmf(values, kind, **more):
    values.tofile("y.sigmf-data")
    about = {f"core:{key}": value for key, value in ({"datatype": kind} | more).items()}
    Path("y.sigmf-meta").write_text(json.dumps({"global": about}))


def test_sigmf_takes_its_type_from_its_metadata(rows):
    sigmf(in_turn(PAIRS).astype(">i2"), "ci16_be")
    for options in "y.sigmf-meta", "y.sigmf-data", "y.sigmf-data --raw int16be --iq interleaved":
        for matrix in float, complex:
            assert_array_equal(rows(options, matrix), PAIRS)
    with pytest.raises(ValueError, match="give the type ci16_be"):
        rows("y.sigmf-data --raw int16")
    sigmf(PAIRS.T.astype("<c8"), "cf32_le", num_channels=2)
    assert_array_equal(rows("y.sigmf-data"), PAIRS)
    sigmf(CODES.astype("i1"), "ri8")
    assert_array_equal(rows("y.sigmf-data"), CODES)
    sigmf(CODES.astype("i1"), "ri8", trailing_bytes=M)
    with pytest.raises(ValueError, match="other bytes"):
        rows("y.sigmf-data")
    Path("y.sigmf-meta").unlink()
    assert_array_equal(rows("y.sigmf-data --raw int8"), CODES)
