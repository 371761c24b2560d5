"""Picture files, and folders of them."""

import math
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from torchamp._files.atomic import atomic_file
from torchamp._files.base import FileError, check_size, format_shape, note, reading
from torchamp._files.frames import read_frames
from torchamp._files.tiff import read_tiff

SUFFIXES = (".png", ".jpg", ".jpeg", ".tif", ".tiff", ".bmp", ".pgm", ".ppm", ".webp")
OUTPUTS = (".png", ".tif", ".tiff")
_TIFF_MARKS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")

Page = tuple[np.ndarray, int]  # the values (1 or 3, height, width) as stored, and that of white


def read_pictures(paths: list[Path]) -> Iterator[np.ndarray]:
    """Upright pictures (1 or 3, height, width), in which white is 1 unless they hold floats."""
    check_size([sum(map(_declared_size, paths))], 4)
    for path in paths:
        with reading(path.name):
            (values, white), *others = _pages(path, exact=False)
            if others:
                raise FileError(f"It holds {1 + len(others)} pictures. Save each in its own file.")
            if not np.isfinite(values).all():
                raise FileError("It holds NaN or infinity. Replace those values.")
        yield values.astype(np.float32, order="C") / white


def read_stack(path: Path, integers: bool) -> np.ndarray:
    """The pictures ([count,] [3,] height, width) in a file, or in a folder by their names' numbers.

    White is 1, unless `integers` are wanted and there are more shades than black and white.
    """
    paths = sorted(filter(is_picture, path.iterdir()), key=_numbered) if path.is_dir() else [path]
    if not paths:
        raise FileError("It is a folder without pictures. Name a file.")
    check_size([sum(map(_declared_size, paths))], 8)
    pages: list[Page] = []
    for each in paths:
        with reading(each.name if path.is_dir() else None):
            pages += (new := _pages(each, exact=True))
        check_size([len(pages), *(shape := pages[0][0].shape)], 8)
        if other := next((values.shape for values, _ in new if values.shape != shape), None):
            raise FileError(
                f"{each.name} is {format_shape(other)}, and the first {format_shape(shape)}. "
                f"Give all the same size and colours."
            )
    stack = np.stack([values for values, _ in pages])
    white = np.array([white for _, white in pages], np.float32).reshape(-1, 1, 1, 1)
    stack = stack[:, 0, None] if (stack == stack[:, :1]).all() else stack  # grey, saved as colour
    are_signs = stack.min() == -1 and stack.max() <= 1
    if not are_signs and (not integers or ((stack == 0) | (stack == white)).all()):
        if white.max() > 1 and stack.max() < white.max():
            note("%s: divided its values by %d, so that white is 1", path, white.max())
        stack = stack / white
    return stack.squeeze(tuple(axis for axis in (0, 1) if stack.shape[axis] == 1))


def is_picture(path: Path) -> bool:
    return path.suffix.lower() in SUFFIXES and not path.name.startswith(".")


def write_pictures(path: Path, pictures: np.ndarray) -> None:
    """Pictures (count, [3,] height, width). Grey TIFF keeps the values; else they span 0 to 255."""
    from PIL import Image

    kind = "PNG" if path.suffix.lower() == ".png" else "TIFF"
    if pictures.ndim == 4 or kind == "PNG":
        pictures = (255 * spanned(pictures)).round().astype(np.uint8)
    else:
        pictures = pictures.astype(np.float32)
    first, *rest = (Image.fromarray(np.moveaxis(p, 0, -1) if p.ndim == 3 else p) for p in pictures)
    with atomic_file(path) as file:
        first.save(file, kind, save_all=bool(rest), append_images=rest)


def spanned(values: np.ndarray) -> np.ndarray:
    """`values`, shifted and scaled to run from 0 to 1."""
    return (values - values.min()) / (np.ptp(values) or 1)


def _numbered(path: Path) -> list[Any]:
    """A key by which 2.png comes before 10.png."""
    return [int(part) if k % 2 else part for k, part in enumerate(re.split(r"(\d+)", path.name))]


def _declared_size(path: Path) -> int:
    """About how many values the first picture in a file has, without reading them."""
    from PIL import Image

    try:
        with warnings.catch_warnings(action="ignore"), Image.open(path) as image:
            return image.width * image.height * (1 if Image.getmodebase(image.mode) == "L" else 3)
    except Exception:  # reading it will name the cause, unless it is a TIFF that Pillow lacks
        return path.stat().st_size // 8


def _pages(path: Path, exact: bool) -> list[Page]:
    """The pictures in a file. Unless they must be `exact`, deep colours may come as 8 bits."""
    with path.open("rb") as file:
        header = file.read(4096)
    is_tiff, pages = header[:4] in _TIFF_MARKS, []
    for frame, white in read_tiff(path, exact) if is_tiff else read_frames(path, header, exact):
        values = frame[..., : 3 if frame.shape[-1] > 2 else 1].transpose(2, 0, 1)
        if frame.shape[-1] in (2, 4) and (frame[..., -1] != frame[0, 0, -1]).any():
            if (values == values[:, :1, :1]).all():
                raise FileError("Its picture lies in its transparency. Save it on a background.")
            note("%s: left out its transparency", path)
        pages.append((values.astype(np.uint8) if values.dtype == bool else values, white))
    return pages


def colours_and_sides(shape: tuple[int, ...]) -> tuple[int, tuple[int, ...]]:
    """A signal's number of colours, and the shape of each."""
    return (shape[0], shape[1:]) if len(shape) == 3 and shape[0] in (1, 3) else (1, shape)


def flat_signals(stack: np.ndarray, shape: tuple[int, ...]) -> np.ndarray | None:
    """The rows (count, N) for a stack of signals of this `shape`, or None if it holds others.

    Each may be flat already, wholly or along some axes, or a picture with its colours first or
    last.
    """
    colours, sides = colours_and_sides(shape)
    shapes = stack.shape[1:], shape, (*sides, colours)
    own, first, last = ([side for side in each if side > 1] for each in shapes)
    flat = stack.reshape(len(stack), -1)
    if flat.shape[1] != math.prod(shape):
        return None
    if own == last != first and len(own) > 1 < len(first):
        return flat.reshape(len(flat), -1, colours).swapaxes(1, 2).reshape(flat.shape)
    # One shape only joins axes of the other if its cuts through the entries are among the other's.
    cuts = [set(np.cumprod(each).tolist()) for each in (own, first)]
    if not (cuts[0] <= cuts[1] or cuts[1] <= cuts[0]):
        return None
    if own != first and min(len(own), len(first)) > 1:
        note("Took signals of %s as %s, in the same order.", *map(format_shape, (own, shape)))
    return flat
