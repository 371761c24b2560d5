"""TIFF, through tifffile, which keeps every type of value that a scientific camera writes."""

import logging
from logging.handlers import BufferingHandler
from pathlib import Path
from typing import Any

import numpy as np

from torchamp._files.base import FileError, check_size, damaged, note

_WHITE_IS_ZERO, _BLACK_IS_ZERO, _RGB = 0, 1, 2
_ORIENTATION = 274  # the tag, whose value 1 means upright


def read_tiff(path: Path, exact: bool) -> list[np.ndarray] | None:
    """The frames (height, width, colours and any opacity), or None if they are Pillow's to read.

    Pillow takes palettes, turned pictures and the codecs that tifffile lacks, such as LZW.
    """
    import tifffile

    # tifffile only logs that a file is cut short, and returns the pages before the cut.
    logger, log = logging.getLogger("tifffile"), BufferingHandler(capacity=2**31)
    logger.addHandler(log)
    try:
        with path.open("rb") as file, tifffile.TiffFile(file, is_ome=False) as tiff:
            pages: list[Any] = list(tiff.pages)
            pages[1:] = [page for page in pages[1:] if not page.is_reduced]  # a thumbnail
            # Of a large stack, ImageJ describes only the first frame.
            parts = tiff.series[:1] if len(tiff.pages) == 1 else pages
            for record in log.buffer:
                if record.levelno >= logging.ERROR and "TiffTag" not in record.getMessage():
                    raise damaged(record.getMessage().rpartition("> ")[2])
            check_size([sum(part.size for part in parts)], 8)
            if all(_is_plain(page, tifffile.TIFF) for page in pages):
                both = zip(pages, parts, strict=True)
                return [frame for each in both for frame in _frames(*each, tiff.is_shaped, path)]
            if parts[0].size > pages[0].size or not all(_suits_pillow(p, exact) for p in pages):
                raise FileError(
                    "Values of its type are read only from a plain TIFF: upright, grey or RGB, and "
                    "uncompressed or with ZIP. Save it so, or for LZW, install imagecodecs."
                )
            return None
    finally:
        logger.removeHandler(log)


def _is_plain(page: Any, codecs: Any) -> bool:
    return (
        page.photometric in (_WHITE_IS_ZERO, _BLACK_IS_ZERO, _RGB)
        and page.tags.valueof(_ORIENTATION, 1) == 1
        and page.bitspersample in (1, 8, 16, 32, 64, 128)
        and page.compression in codecs.DECOMPRESSORS
        and page.predictor in codecs.UNPREDICTORS
    )


def _suits_pillow(page: Any, exact: bool) -> bool:
    """Pillow loses the sign of a byte, the low byte of a colour, and white as 0 beyond 8 bits."""
    if page.dtype.itemsize == 1:
        return page.dtype.kind in "bu"
    is_grey = page.photometric == _BLACK_IS_ZERO and page.samplesperpixel == 1
    return page.dtype.itemsize <= 4 and (is_grey or (page.photometric == _RGB and not exact))


def _frames(page: Any, part: Any, by_tifffile: bool, path: Path) -> np.ndarray:
    planes, _, height, width, samples = page.shaped
    # Unless it is told otherwise, tifffile marks four frames as the planes of colour and opacity.
    planes = 1 if by_tifffile and planes > 3 else planes
    if planes * samples > (4 if page.photometric == _RGB else 1 + any(page.extrasamples)):
        raise FileError(f"It has {planes * samples} values for each pixel. Save each as a page.")
    values = np.moveaxis(part.asarray().reshape(-1, planes, height, width, samples), 1, -1)
    values = values.reshape(-1, height, width, planes * samples)
    if page.photometric != _WHITE_IS_ZERO or values.dtype.kind not in "bu":
        return values
    if by_tifffile and values.dtype == bool:  # it marks all booleans so, and reads them unchanged
        note("%s: took its values as tifffile stored them, though viewers show 1 as black", path)
        return values
    note("%s: inverted its values, because it is marked as storing white as 0", path)
    return ~values
