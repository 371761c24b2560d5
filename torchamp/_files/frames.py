"""The frames of a picture file with the codes that it stores, which Pillow stretches or cuts."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torchamp._files.base import FileError, check_size

_NETPBM_WHITE = re.compile(rb"P[2356](?:(?:\s|#.*+)++(\d+)){3}")
_PALETTE = 3  # the colour type of a PNG whose values are indices
# For each of Pillow's layouts of a 16-bit PNG, which keep the high bytes, one that keeps the low
# bytes, and the places of the colours in it.
_LOW_BYTES = {
    "RGB;16B": ("RGB;16L", [0, 1, 2]),
    "RGBA;16B": ("RGBA;16L", [0, 1, 2]),
    "LA;16B": ("RGBA", [1, 1, 1]),
}


class Frame(NamedTuple):
    """Upright values (height, width, colours and any opacity), and the value of white."""

    values: np.ndarray
    white: int

    @classmethod
    def of(cls, values: np.ndarray) -> "Frame":
        """The frame whose white is the usual one for its type."""
        white = 1 if values.dtype.kind in "bfc" else 255 if values.itemsize == 1 else 65535
        return cls(values, white)

    def unstretched(self, white: int) -> "Frame":
        """The codes that ran up to this `white`, before Pillow stretched them to its own."""
        if not 0 < white < self.white:
            return self
        return Frame((self.values * (white / self.white)).round().astype(self.values.dtype), white)


def read_frames(path: Path, header: bytes, exact: bool) -> list[Frame]:
    """Those of any file but a TIFF. Unless they must be `exact`, deep colours come as 8 bits."""
    frames, netpbm, is_png = by_pillow(path), _NETPBM_WHITE.match(header), header[1:4] == b"PNG"
    white = int(netpbm[1]) if netpbm else 0
    if is_png and header[25] != _PALETTE:
        white = 2 ** header[24] - 1
    if exact and white > frames[0].white and is_png and len(frames) == 1:
        frames = [_with_low_bytes(path, frames[0].values)]
    for values, own in frames:
        if exact and white > own and np.unique(values[..., :3]).tolist() != [0, own]:
            raise FileError(
                "Its colours have over 8 bits, which PNG and TIFF keep. Save it as one."
            )
    return [frame.unstretched(white) for frame in frames]


def by_pillow(path: Path, numbers: Iterable[int] | None = None) -> list[Frame]:
    """The frames of these `numbers`, or all."""
    from PIL import Image

    def frame(number: int) -> Frame:
        opened.seek(number)
        image = _upright(opened)
        if not image.mode.startswith(("I", "F")):
            mode = "L" if Image.getmodebase(image.mode) == "L" else "RGB"
            image = image.convert(mode + "A" * image.has_transparency_data)
        return Frame.of(np.atleast_3d(np.asarray(image)))

    try:
        with Image.open(path) as opened:
            count = 1 if opened.format == "MPO" else getattr(opened, "n_frames", 1)
            check_size((count, 3, *opened.size), 4)
            return list(map(frame, range(count) if numbers is None else numbers))
    except Image.DecompressionBombError as error:
        raise FileError(f"{str(error).partition(',')[0]}. Split it up, or save a TIFF.") from None


def _with_low_bytes(path: Path, high: np.ndarray) -> Frame:
    from PIL import Image

    opened: Any
    with Image.open(path) as opened:
        *where, layout = opened.tile[0]
        layout, colours = _LOW_BYTES[layout]
        opened.tile = [(*where, layout)]
        values = high.astype(np.uint16) << 8
        values[..., :3] |= np.asarray(_upright(opened))[..., colours]
    return Frame.of(values)


def _upright(image: Any) -> Any:
    from PIL import ImageOps

    return ImageOps.exif_transpose(image) or image
