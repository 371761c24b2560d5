"""A picture keeps its values, its frames and its polarity, or is refused."""

import struct
import zlib

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

from torchamp._files import FileError, base, read_array
from torchamp._files.pictures import flat_signals, read_pictures

RANDOM = np.random.default_rng(0)
BITS, CODES = RANDOM.integers(2, size=(5, 6, 7)), RANDOM.integers(4096, size=(5, 6, 7))


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch, caplog):
    monkeypatch.chdir(tmp_path)
    caplog.set_level("INFO", "torchamp")


@pytest.mark.parametrize("dtype", ["i1", "i2", ">i4", "f2", "f8", "c8"])
@pytest.mark.parametrize("compression", [None, "zlib"])
def test_signs_of_any_type_stay_signs(dtype, compression):
    tifffile.imwrite("A.tif", (2 * BITS - 1).astype(dtype), compression=compression)
    assert_array_equal(read_array("A.tif"), 2 * BITS - 1)


@pytest.mark.parametrize("dtype", ["u1", "u2"])
def test_white_is_1_however_it_is_stored(dtype, caplog):
    values = (BITS * np.iinfo(dtype).max).astype(dtype)
    tifffile.imwrite("A.tif", values, photometric="miniswhite")
    assert_array_equal(read_array("A.tif"), 1 - BITS)
    assert "inverted" in caplog.text


def test_booleans_come_back_as_they_were_saved():
    tifffile.imwrite("A.tif", BITS > 0)
    first, *rest = (Image.fromarray(bits > 0) for bits in BITS)
    first.save("fax.tif", compression="group4", save_all=True, append_images=rest)
    for name in "A.tif", "fax.tif":
        assert_array_equal(read_array(name), BITS)


@pytest.mark.parametrize(
    "options",
    [
        {"photometric": "rgb", "planarconfig": "separate"},
        {"imagej": True, "truncate": True},
        {"photometric": "minisblack", "bigtiff": True, "byteorder": ">"},
    ],
)
@pytest.mark.parametrize("count", [3, 4])
def test_every_frame_is_read_and_a_cut_is_noticed(tmp_path, options, count):
    tifffile.imwrite(path := tmp_path / "y.tif", CODES[:count].astype("u2"), **options)
    assert_array_equal(read_array(path, integers=True), CODES[:count])
    data = path.read_bytes()
    for size in range(9, len(data), 23):
        path.write_bytes(data[:size])
        try:
            assert_array_equal(read_array(path, integers=True), CODES[:count])
        except FileError:
            continue


def test_what_tifffile_cannot_decode_alone():
    image = Image.fromarray(CODES[0].astype("u2"))
    image.save("lzw.tif", compression="tiff_lzw")
    assert_array_equal(read_array("lzw.tif", integers=True), CODES[0])
    Image.fromarray(BITS[0] > 0).convert("P").save("palette.tif")
    assert_array_equal(read_array("palette.tif"), BITS[0])
    upside_down = [(274, "H", 1, 3)]
    tifffile.imwrite("turned.tif", CODES[0].astype("u2"), extratags=upside_down)
    assert_array_equal(read_array("turned.tif", integers=True), CODES[0, ::-1, ::-1])
    tifffile.imwrite("turned.tif", -BITS[0].astype("i1"), extratags=upside_down)
    with pytest.raises(FileError, match="plain TIFF"):
        read_array("turned.tif")


def packed(codes, bits):
    """The rows of bytes that hold these codes (height, ...), most significant bit first."""
    digits = codes.astype(int)[..., None] >> np.arange(bits)[::-1] & 1
    return np.packbits(digits.reshape(len(codes), -1), 1)


def png(codes, bits=16, kind=2):
    """A PNG of a depth that Pillow does not write. Each byte is stored less the one above it."""

    def chunk(body):
        return struct.pack(">I", len(body) - 4) + body + struct.pack(">I", zlib.crc32(body))

    header = b"IHDR" + struct.pack(">IIBBBBB", 7, 6, bits, kind, 0, 0, 0)
    rows = np.diff(packed(codes, bits), axis=0, prepend=np.uint8(0))
    data = b"IDAT" + zlib.compress(b"".join(b"\2" + row.tobytes() for row in rows))
    return b"\x89PNG\r\n\x1a\n" + b"".join(map(chunk, (header, data, b"IEND")))


def test_deep_colours_are_kept_or_refused_but_will_do_for_training(tmp_path):
    colours = np.moveaxis(CODES[:3], 0, -1).astype(">u2")
    tifffile.imwrite("y.tif", colours, photometric="rgb")
    assert_array_equal(read_array("y.tif", integers=True), CODES[:3])
    (path := tmp_path / "y.ppm").write_bytes(b"P6 7 6 65535\n" + colours.tobytes())
    with pytest.raises(FileError, match="over 8 bits"):
        read_array(path)
    assert_allclose(next(read_pictures([path])), CODES[:3] / 65535, atol=1 / 255)
    path.write_bytes(b"P6 7 6 65535\n" + (65535 * (colours % 2)).astype(">u2").tobytes())
    assert_array_equal(read_array(path), CODES[:3] % 2)  # black and white lose nothing


@pytest.mark.parametrize(
    ("bits", "kind", "samples"),
    [(2, 0, 1), (4, 0, 1), (16, 0, 1), (16, 4, 2), (16, 2, 3), (16, 6, 4)],
)
def test_a_png_keeps_its_codes(tmp_path, bits, kind, samples):
    codes = CODES[:samples] * 16 // 2 ** (16 - bits) | BITS[:samples]
    (tmp_path / "y.png").write_bytes(png(np.moveaxis(codes, 0, -1), bits, kind))
    wanted = codes[:3] if samples > 2 else codes[0]
    assert_array_equal(read_array("y.png", integers=True), wanted)
    assert_allclose(read_array("y.png"), wanted / (2**bits - 1), atol=1e-6)


def packed_tiff(codes, bits, compression=None, **options):
    """tifffile needs imagecodecs for these, so the rows are written as bytes and then
    relabelled."""
    tifffile.imwrite(
        "y.tif",
        packed(codes, bits),
        metadata=None,
        rowsperstrip=4,
        compression=compression,
        **options,
    )
    with tifffile.TiffFile("y.tif", mode="r+") as tiff:
        tiff.pages[0].tags["BitsPerSample"].overwrite(bits)
        tiff.pages[0].tags["ImageWidth"].overwrite(codes.shape[1])
    return "y.tif"


@pytest.mark.parametrize("bits", [2, 4, 10, 12, 14])
@pytest.mark.parametrize("compression", [None, "zlib"])
def test_a_tiff_of_packed_bits_keeps_its_codes_and_its_white(bits, compression):
    codes, white = CODES[0] * 2**bits // 4096, 2**bits - 1
    assert_array_equal(read_array(packed_tiff(codes, bits, compression), integers=True), codes)
    assert_allclose(read_array("y.tif"), codes / white, atol=1e-6)
    packed_tiff(codes, bits, compression, photometric="miniswhite", byteorder=">")
    assert_array_equal(read_array("y.tif", integers=True), white - codes)


def test_a_turned_tiff_of_packed_bits_is_right_or_refused_for_its_cause():
    upside_down = [(274, "H", 1, 3)]
    for bits in 4, 12:
        packed_tiff(codes := CODES[0] % 2**bits, bits, extratags=upside_down)
        assert_allclose(read_array("y.tif"), codes[::-1, ::-1] / (2**bits - 1), atol=1e-6)
    with pytest.raises(FileError, match="plain TIFF"):
        read_array(packed_tiff(CODES[0] % 1024, 10, extratags=upside_down))


@pytest.mark.parametrize("subifds", [0, 1])
def test_a_thumbnail_is_not_read_in_place_of_its_picture(subifds):
    with tifffile.TiffWriter("y.tif") as tiff:
        tiff.write(CODES[0, ::2, ::2].astype("u1"), subfiletype=1, subifds=subifds, metadata=None)
        tiff.write(CODES[0].astype("u2"), metadata=None)
    assert_array_equal(read_array("y.tif", integers=True), CODES[0])


@pytest.mark.parametrize("order", "<>")
def test_imagejs_signed_values_get_their_signs_back(order, caplog):
    stored, options = (CODES - 2048 + 32768).astype("u2"), {"imagej": True, "byteorder": order}
    tifffile.imwrite("y.tif", stored, metadata={"cf": 0, "c0": -32768.0, "c1": 1.0}, **options)
    assert_array_equal(read_array("y.tif", integers=True), CODES - 2048)
    assert "calibration" not in caplog.text
    tifffile.imwrite("y.tif", stored, metadata={"cf": 0, "c0": 3.0, "c1": 0.5}, **options)
    assert_array_equal(read_array("y.tif", integers=True), stored)
    assert "without ImageJ's calibration" in caplog.text


@pytest.mark.parametrize(("stored", "shape"), [((3, 24), (3, 4, 6)), ((3, 4, 6), (1, 12, 6))])
def test_a_stack_may_have_some_of_its_axes_joined(stored, shape):
    rows = np.arange(144).reshape(2, -1)
    assert_array_equal(flat_signals(rows.reshape(2, *stored), shape), rows)
    assert flat_signals(rows.reshape(2, 8, 9), shape) is None


@pytest.mark.parametrize(("white", "dtype"), [(3, "u1"), (255, "u1"), (4095, ">u2")])
def test_a_pgm_keeps_its_codes(tmp_path, white, dtype):
    codes = CODES[0] % (white + 1)
    header = f"P5\n# 1 2 3\n7 6\n{white}\n".encode()
    (tmp_path / "y.pgm").write_bytes(header + codes.astype(dtype).tobytes())
    assert_array_equal(read_array("y.pgm", integers=True), codes)
    assert_allclose(read_array("y.pgm"), codes / white, atol=1e-6)


@pytest.mark.parametrize("name", ["y.png", "y.tif"])
@pytest.mark.parametrize("mode", ["RGBA", "LA"])
def test_transparency_is_not_dropped_silently(name, mode, caplog):
    picture = np.zeros((6, 7, len(mode)), np.uint8)
    picture[..., -1] = 255 * BITS[0]
    Image.fromarray(picture).save(name)
    with pytest.raises(FileError, match="in its transparency"):
        read_array(name)
    picture[..., :-1] = 255 * BITS[1, ..., None]
    Image.fromarray(picture).save(name)
    assert_array_equal(read_array(name), BITS[1])
    assert "left out its transparency" in caplog.text


def test_too_many_pixels_are_a_limit_and_no_damage(tmp_path, monkeypatch):
    for number in range(5):
        Image.new("L", (20, 20)).save(f"{number}.png")
    monkeypatch.setattr(base, "memory_limit", lambda: 8 * 4 * 400)
    monkeypatch.delattr(Image.Image, "convert")  # so nothing may be decoded
    with pytest.raises(FileError, match="the limit is"):
        read_array(tmp_path)
    monkeypatch.setattr(Image, "MAX_IMAGE_PIXELS", 100)
    with pytest.raises(FileError, match=r"limit of 200 pixels\. Split it up"):
        read_array("0.png")
