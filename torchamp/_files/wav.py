"""WAV files. SciPy decodes the samples, but tells nothing of how many of their bits are valid."""

import io
import struct
import warnings
from pathlib import Path

import numpy as np

from torchamp._files.base import FileError, check_size, damaged, note

_EXTENSIBLE = 0xFFFE  # the format whose chunk also states the valid bits
# A program that writes to a pipe cannot know the length. It states 0, or one this near to the most.
_NEARLY = 2**16


def read_wav(path: Path) -> np.ndarray:
    """Signed codes of the file's own number of bits, or floats."""
    from scipy.io import wavfile

    check_size([path.stat().st_size], 8)
    content = bytearray(path.read_bytes())
    order = ">" if content[:4] == b"RIFX" else "<"
    form, start, size = _chunks(content, order)
    kind, block, bits = struct.unpack_from(f"{order}H10xHH", form)
    if _has_no_length(content, order, start, size):
        note("%s: read it to its end, because its header does not give its length", path)
        size = (len(content) - start) // block * block
        del content[start + size :]
        struct.pack_into(f"{order}I", content, 4, len(content) - 8)
        struct.pack_into(f"{order}I", content, start - 4, size)
    elif start + size > len(content) and content[:4] != b"RF64":
        raise damaged("it ends before its samples do")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", wavfile.WavFileWarning)  # of chunks that hold no samples
        warnings.filterwarnings("error", "Reached EOF")
        try:
            values = wavfile.read(io.BytesIO(content))[1]
        except ValueError as error:
            if "Unknown wave file format" in str(error):
                raise FileError("Its samples are compressed. Save it as PCM or floats.") from None
            raise
    if values.dtype.kind == "f":
        return values
    width = 8 * values.itemsize
    if values.dtype == np.uint8:
        note("%s: subtracted 128, which is the zero of an 8-bit WAV file", path)
        values = values.astype(np.int16) - 128
    # The valid bits are the highest. Some programs state fewer than they use.
    valid = struct.unpack_from(f"{order}H", form, 18)[0] if kind == _EXTENSIBLE else 0
    if 0 < valid < bits and not (values & (1 << width - valid) - 1).any():
        note("%s: kept the %d of its %d bits that are valid", path, valid, bits)
        bits = valid
    return values >> max(width - bits, 0)


def _chunks(content: bytearray, order: str) -> tuple[bytes, int, int]:
    """The format's chunk, and the start and the stated size of the samples."""
    form, start = None, 12
    while start + 8 <= len(content):
        name, size = struct.unpack_from(f"{order}4sI", content, start)
        start += 8
        if name == b"data" and form:
            return form, start, size
        form = bytes(content[start : start + size]) if name == b"fmt " else form
        start += size + size % 2
    raise damaged("it has no format followed by samples")


def _has_no_length(content: bytearray, order: str, start: int, size: int) -> bool:
    """Whether the size of the samples is a placeholder, or is wrong in a file that is whole."""
    whole = 8 + struct.unpack_from(f"{order}I", content, 4)[0]
    if content[:4] == b"RF64":  # whose sizes stand in a chunk of their own
        return False
    if size == 0:
        return whole != len(content)
    is_unstated = whole == len(content) or any(abs(size - 2**k) <= _NEARLY for k in (31, 32))
    return start + size > len(content) and is_unstated
