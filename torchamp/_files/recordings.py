"""Streams of samples: WAV, SigMF, and raw values without a header."""

import hashlib
import json
import re
from pathlib import Path
from typing import Any

import numpy as np

from torchamp._files.base import FileError, as_complex, check_size, damaged, note
from torchamp._files.wav import read_wav

RAW_TYPES = "int8", "uint8", "int16", "uint16", "int16be", "uint16be", "int32", "float32", "float64"
_SIGMF_TYPE = re.compile(r"([rc])([fiu])(8|16|32|64)(?:_([lb])e)?")


def is_recording(path: Path) -> bool:
    """Whether `path` is a stream that states its own type, in its header or in a file beside it."""
    if path.suffix.lower() in (".sigmf-data", ".sigmf-meta"):
        return path.with_suffix(".sigmf-meta").is_file()
    return path.suffix.lower() == ".wav"


def read_recording(path: Path, raw: str | None, length: int | None, finite: bool) -> np.ndarray:
    """The values (samples,) or (samples, channels), in the units in which they are stored.

    Samples that were dropped within a signal of this `length` are NaN, unless all must be `finite`.
    """
    if path.suffix.lower() == ".wav":
        return read_wav(path)
    dtype = np.dtype(raw and raw.removesuffix("be")).newbyteorder(">" if "be" in f"{raw}" else "<")
    if not is_recording(path):
        return _read_raw(path, dtype, 1).ravel()

    meta = json.loads(path.with_suffix(".sigmf-meta").read_bytes())
    about, kind, captures = (
        meta["global"],
        meta["global"]["core:datatype"],
        meta.get("captures", ()),
    )
    extras = [capture.get("core:header_bytes") for capture in captures]
    match = _SIGMF_TYPE.fullmatch(kind)
    if not match or any([*extras, about.get("core:trailing_bytes"), about.get("core:dataset")]):
        raise FileError(
            f"Its metadata describe no plain SigMF dataset: the type {kind!r} is unknown, or other "
            "bytes lie among the samples. Save the samples alone, as .npy."
        )
    stated = np.dtype(f"{'>' if match[4] == 'b' else '<'}{match[2]}{int(match[3]) // 8}")
    if raw and dtype != stated:
        raise FileError(f"Its metadata give the type {kind}, so it is not read as raw values.")
    parts, channels = 1 + (match[1] == "c"), about.get("core:num_channels", 1)
    values = _read_raw(path.with_suffix(".sigmf-data"), stated, parts * channels)
    checksum = about.get("core:sha512")
    if checksum and checksum.lower() != hashlib.sha512(values.data).hexdigest():
        raise FileError(
            "Its samples do not match their checksum, so they were cut short or changed. Copy the "
            "file again, or if you changed it yourself, delete core:sha512 from its metadata."
        )
    values = as_complex(values[:, ::2], values[:, 1::2]) if parts == 2 else values
    if gaps := _gaps(captures, about.get("core:offset", 0), len(values)):
        values = _with_gaps(values, gaps, length, finite, path)
    return values.ravel() if channels == 1 else values


def _gaps(captures: list[dict[str, Any]], first: int, count: int) -> dict[int, int]:
    """How many samples of the original stream were dropped before each place in the file."""
    gaps, lead = dict[int, int](), None
    for capture in captures:
        start = capture.get("core:sample_start", first)
        if start - first > count:
            raise damaged(f"a capture starts at sample {start}, which is beyond its end")
        # The specification takes a missing index to be the start. After a stated one, that would be
        # a step back, which drops nothing.
        before, lead = lead, capture.get("core:global_index", start) - start
        if before is not None and lead > before and first < start < first + count:
            gaps[start - first] = lead - before
    return gaps


def _with_gaps(
    values: np.ndarray, gaps: dict[int, int], length: int | None, finite: bool, path: Path
) -> np.ndarray:
    if length and not any(place % length for place in gaps):
        note("%s: took its dropped samples to lie between the signals", path)
        return values
    if finite:
        place, count = next(iter(gaps.items()))
        raise FileError(
            f"Its metadata say that {count} samples were dropped after the first {place}. Give a "
            f"mask that is 0 for every dropped sample, or if the matrix has no rows for them, "
            f"delete core:global_index from the metadata."
        )
    check_size([len(values) + sum(gaps.values()), values.shape[1]], 16)
    note("%s: put NaN in place of %d dropped samples", path, sum(gaps.values()))
    places = np.repeat(list(gaps), list(gaps.values()))
    return np.insert(values.astype(np.result_type(values, np.float32)), places, np.nan, 0)


def _read_raw(path: Path, dtype: np.dtype, width: int) -> np.ndarray:
    if (size := path.stat().st_size) % (dtype.itemsize * width):
        raise FileError(f"Its {size} bytes are no whole number of samples. Check the type.")
    check_size([size], 8 // dtype.itemsize)
    return np.fromfile(path, dtype).reshape(-1, width)
