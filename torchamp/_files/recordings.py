"""Streams of samples: WAV, SigMF, and raw values without a header."""

import json
import re
import warnings
from pathlib import Path

import numpy as np

from torchamp._files.base import FileError, as_complex, check_size, note

RAW_TYPES = "int8", "uint8", "int16", "uint16", "int16be", "uint16be", "int32", "float32", "float64"
_SIGMF_TYPE = re.compile(r"([rc])([fiu])(8|16|32|64)(?:_([lb])e)?")


def is_recording(path: Path) -> bool:
    """Whether `path` is a stream that states its own type, in its header or in a file beside it."""
    if path.suffix.lower() in (".sigmf-data", ".sigmf-meta"):
        return path.with_suffix(".sigmf-meta").is_file()
    return path.suffix.lower() == ".wav"


def read_recording(path: Path, raw: str | None) -> np.ndarray:
    """The values (samples,) or (samples, channels), in the units in which they are stored."""
    if path.suffix.lower() == ".wav":
        return _read_wav(path)
    dtype = np.dtype(raw and raw.removesuffix("be")).newbyteorder(">" if "be" in f"{raw}" else "<")
    if not is_recording(path):
        return _read_raw(path, dtype, 1).ravel()

    meta = json.loads(path.with_suffix(".sigmf-meta").read_bytes())
    about, kind = meta["global"], meta["global"]["core:datatype"]
    extras = [capture.get("core:header_bytes") for capture in meta.get("captures", ())]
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
    values = as_complex(values[:, ::2], values[:, 1::2]) if parts == 2 else values
    return values.ravel() if channels == 1 else values


def _read_raw(path: Path, dtype: np.dtype, width: int) -> np.ndarray:
    if (size := path.stat().st_size) % (dtype.itemsize * width):
        raise FileError(f"Its {size} bytes are no whole number of samples. Check the type.")
    check_size([size], 8 // dtype.itemsize)
    return np.fromfile(path, dtype).reshape(-1, width)


def _read_wav(path: Path) -> np.ndarray:
    """Signed codes of the file's own number of bits, or floats."""
    from scipy.io import wavfile

    check_size([path.stat().st_size], 8)
    with warnings.catch_warnings(), path.open("rb") as file:
        warnings.simplefilter("ignore", wavfile.WavFileWarning)  # of chunks that hold no samples
        warnings.filterwarnings("error", "Reached EOF")
        try:
            values = wavfile.read(file)[1]
        except ValueError as error:
            if "Unknown wave file format" in str(error):
                raise FileError("Its samples are compressed. Save it as PCM or floats.") from None
            raise
        file.seek(0)
        header = file.read(1 << 16)
    if values.dtype == np.uint8:
        note("%s: subtracted 128, which is the zero of an 8-bit WAV file", path)
        return values.astype(np.int16) - 128
    # SciPy leaves 24 bits at the top of 32, and does not say how many there were.
    at, order = header.index(b"fmt ") + 22, "big" if header[:4] == b"RIFX" else "little"
    spare = 8 * values.itemsize - int.from_bytes(header[at : at + 2], order)  # type: ignore[arg-type]
    return values >> spare if values.dtype.kind == "i" and spare > 0 else values
