"""TIFF, through tifffile, which keeps every type of value that a scientific camera writes."""

import logging
from logging.handlers import BufferingHandler
from pathlib import Path
from typing import Any

import numpy as np

from torchamp._files.base import FileError, check_size, damaged, note
from torchamp._files.frames import Frame, by_pillow

_WHITE_IS_ZERO, _BLACK_IS_ZERO, _RGB, _PALETTE = 0, 1, 2, 3
_ORIENTATION = 274  # the tag, whose value 1 means upright
_WHOLE_BITS = 1, 8, 16, 32, 64, 128  # those that tifffile unpacks without imagecodecs
# ImageJ stores signed values plus 32768, with a linear calibration that takes it off again.
_IMAGEJ_SIGNED = {"cf": 0, "c0": -32768, "c1": 1}


def read_tiff(path: Path, exact: bool) -> list[Frame]:
    """Pillow takes palettes, turned pictures and the codecs that tifffile lacks, such as LZW."""
    import tifffile

    # tifffile only logs that a file is cut short, and returns the pages before the cut.
    logger, log = logging.getLogger("tifffile"), BufferingHandler(capacity=2**31)
    logger.addHandler(log)
    try:
        with path.open("rb") as file, tifffile.TiffFile(file, is_ome=False) as tiff:
            pages = _without_thumbnails(list(tiff.pages))
            # Of a large stack, ImageJ describes only the first frame.
            parts = tiff.series[:1] if len(tiff.pages) == 1 and pages[0] is tiff.pages[0] else pages
            for record in log.buffer:
                if record.levelno >= logging.ERROR and "TiffTag" not in record.getMessage():
                    raise damaged(record.getMessage().rpartition("> ")[2])
            check_size([sum(part.size for part in parts)], 8)
            if all(_is_plain(page, tifffile.TIFF) for page in pages):
                both = zip(pages, parts, strict=True)
                frames = [frame for each in both for frame in _frames(*each, tiff.is_shaped, path)]
            elif parts[0].size == pages[0].size and all(_suits_pillow(p, exact) for p in pages):
                frames = list(map(_as_stored, by_pillow(path, [p.index for p in pages]), pages))
            else:
                raise FileError(
                    "Values of its type are read only from a plain TIFF: upright, grey or RGB, and "
                    "uncompressed or with ZIP. Save it so, or for LZW, install imagecodecs."
                )
            return _calibrated(frames, tiff.imagej_metadata or {}, path)
    finally:
        logger.removeHandler(log)


def _without_thumbnails(pages: list[Any]) -> list[Any]:
    """A thumbnail may follow its picture, come before it, or hold it in a SubIFD."""
    found = (each for page in pages for each in ((page.pages or ()) if page.is_reduced else [page]))
    return [page for page in found if not page.is_reduced] or pages[:1]


def _calibrated(frames: list[Frame], about: dict[str, Any], path: Path) -> list[Frame]:
    if _IMAGEJ_SIGNED.items() <= about.items() and frames[0].values.dtype.name == "uint16":
        return [Frame.of((values ^ 0x8000).view(np.int16)) for values, _ in frames]
    if "c0" in about:
        note("%s: took its values as stored, without ImageJ's calibration", path)
    return frames


def _is_plain(page: Any, codecs: Any) -> bool:
    is_packed_simply = (page.sampleformat, page.predictor, page.fillorder) == (1, 1, 1)
    return (
        page.photometric in (_WHITE_IS_ZERO, _BLACK_IS_ZERO, _RGB)
        and page.tags.valueof(_ORIENTATION, 1) == 1
        and (page.bitspersample in _WHOLE_BITS or (_is_packed(page) and is_packed_simply))
        and not (_is_packed(page) and page.is_tiled)
        and page.compression in codecs.DECOMPRESSORS
        and page.predictor in codecs.UNPREDICTORS
    )


def _is_packed(page: Any) -> bool:
    """Whether its values share bytes, as those of 4, 10 or 12 bits do."""
    return page.bitspersample in range(2, 16) and page.bitspersample != 8


def _unpacked(page: Any) -> np.ndarray:
    """The packed values of a page in strips. Each row starts at a whole byte."""
    from tifffile import TIFF

    (planes, _, height, width, samples), bits = page.shaped, page.bitspersample
    strips = page.parent.filehandle.read_segments(page.dataoffsets, page.databytecounts, sort=False)
    content = b"".join(TIFF.DECOMPRESSORS[page.compression](strip) for strip, _ in strips)
    rows = np.frombuffer(content, np.uint8).reshape(
        planes * height, -(-width * samples * bits // 8)
    )
    digits = np.unpackbits(rows, 1, width * samples * bits).reshape(-1, bits)
    return digits @ 2 ** np.arange(bits, dtype=page.dtype)[::-1]


def _as_stored(frame: Frame, page: Any) -> Frame:
    """Pillow stretches codes of under 8 bits, and leaves those of 12 as they are."""
    if not _is_packed(page) or page.photometric == _PALETTE:
        return frame
    white = 2**page.bitspersample - 1
    return frame.unstretched(white) if white < 255 else frame._replace(white=white)


def _suits_pillow(page: Any, exact: bool) -> bool:
    """Pillow loses the sign of a byte, the low byte of a colour, and white as 0 beyond 8 bits.
    It sees no SubIFD, and of the packed depths it knows 2, 4 and 12."""
    if page.is_subifd or (_is_packed(page) and page.bitspersample not in (2, 4, 12)):
        return False
    if page.dtype.itemsize == 1:
        return page.dtype.kind in "bu"
    is_grey = page.photometric == _BLACK_IS_ZERO and page.samplesperpixel == 1
    return page.dtype.itemsize <= 4 and (is_grey or (page.photometric == _RGB and not exact))


def _frames(page: Any, part: Any, by_tifffile: bool, path: Path) -> list[Frame]:
    planes, _, height, width, samples = page.shaped
    # Unless it is told otherwise, tifffile marks four frames as the planes of colour and opacity.
    planes = 1 if by_tifffile and planes > 3 else planes
    if planes * samples > (4 if page.photometric == _RGB else 1 + any(page.extrasamples)):
        raise FileError(f"It has {planes * samples} values for each pixel. Save each as a page.")
    values = _unpacked(page) if _is_packed(page) else part.asarray()
    values = np.moveaxis(values.reshape(-1, planes, height, width, samples), 1, -1)
    values = values.reshape(-1, height, width, planes * samples)
    white = 2**page.bitspersample - 1 if _is_packed(page) else Frame.of(values).white
    is_inverted = page.photometric == _WHITE_IS_ZERO and values.dtype.kind in "bu"
    if is_inverted and by_tifffile and values.dtype == bool:  # it marks all booleans so
        note("%s: took its values as tifffile stored them, though viewers show 1 as black", path)
    elif is_inverted:
        note("%s: inverted its values, because it is marked as storing white as 0", path)
        values = white - values if _is_packed(page) else ~values
    return [Frame(each, white) for each in values]
