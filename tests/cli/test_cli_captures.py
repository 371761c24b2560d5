"""Streams of samples give the right rows of measurements, or name the option that would."""

import hashlib
import json
import struct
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


def wav(samples, form, before=b"", size=None):
    chunks = b"fmt " + struct.pack("<I", len(form)) + form + b"data"
    chunks += struct.pack("<I", samples.nbytes if size is None else size) + samples.tobytes()
    body = b"WAVE" + before + chunks
    whole = len(body) if size is None else min(size + 36, 2**32 - 1)
    Path("y.wav").write_bytes(b"RIFF" + struct.pack("<I", whole) + body)
    return "y.wav"


PCM = struct.pack("<HHIIHH", 1, 1, 8000, 16000, 2, 16)


def test_a_wav_gives_only_its_valid_bits_if_the_rest_are_empty(rows):
    pcm = bytes.fromhex("0100000000001000800000aa00389b71")
    form = b"\xfe\xff" + PCM[2:] + struct.pack("<HHI", 22, 12, 4) + pcm
    assert_array_equal(rows(wav(16 * CODES.astype("<i2"), form)), CODES)
    assert_array_equal(rows(wav(CODES.astype("<i2"), form)), CODES)


@pytest.mark.parametrize("text", [b"fmt data!", b"x" * 70_000], ids=["names", "long"])
def test_a_wavs_other_chunks_are_stepped_over(rows, text):
    before = b"bext" + struct.pack("<I", len(text)) + text + bytes(len(text) % 2)
    assert_array_equal(rows(wav(CODES.astype("<i2"), PCM, before)), CODES)


@pytest.mark.parametrize("size", [0, 0x7FFFF000, 2**31, 2**32 - 1])
def test_a_wav_from_a_pipe_is_read_to_its_end(rows, size):
    assert_array_equal(rows(wav(CODES.astype("<i2"), PCM, size=size)), CODES)
    with pytest.raises(ValueError, match="ends before its samples do"):
        rows(wav(CODES.astype("<i2"), PCM, size=2**30))


def sigmf(values, kind, captures=(), **more):
    values.tofile("y.sigmf-data")
    about = {f"core:{key}": value for key, value in ({"datatype": kind} | more).items()}
    Path("y.sigmf-meta").write_text(json.dumps({"global": about, "captures": captures}))


def test_sigmf_is_held_to_its_checksum(rows):
    checksum = hashlib.sha512((codes := CODES.astype("<i2")).tobytes()).hexdigest()
    sigmf(codes, "ri16_le", sha512=checksum.upper())
    assert_array_equal(rows("y.sigmf-data"), CODES)
    sigmf(codes[:2], "ri16_le", sha512=checksum)
    with pytest.raises(ValueError, match="do not match their checksum"):
        rows("y.sigmf-data")


def test_sigmfs_dropped_samples_need_a_mask_unless_they_lie_between_signals(rows):
    def resumed(start, index):
        return [
            {"core:sample_start": a, "core:global_index": b} for a, b in ((0, 7), (start, index))
        ]

    sigmf(CODES.astype("i1"), "ri8", resumed(M, 1000))
    assert_array_equal(rows("y.sigmf-data"), CODES)
    sigmf(np.delete(CODES, range(3, 3 + M)).astype("i1"), "ri8", resumed(3, 10 + M))
    with pytest.raises(ValueError, match=f"{M} samples were dropped after the first 3"):
        rows("y.sigmf-data")
    wanted = CODES.astype(float)
    wanted.flat[3 : 3 + M] = np.nan
    assert_array_equal(rows("y.sigmf-data --mask mask.npy"), wanted)
    sigmf(CODES[0].astype("i1"), "ri8", resumed(2 * M, 7 + 2 * M))
    with pytest.raises(ValueError, match="beyond its end"):
        rows("y.sigmf-data")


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
