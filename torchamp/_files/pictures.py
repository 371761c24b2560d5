"""Picture files, through Pillow."""

import math
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from torchamp._files.atomic import atomic_file
from torchamp._files.base import FileError, check_size, format_shape

SUFFIXES = (".png", ".jpg", ".jpeg", ".tif", ".tiff", ".bmp", ".pgm", ".ppm", ".webp")
OUTPUTS = (".png", ".tif", ".tiff")


def read_picture(path: str | os.PathLike[str]) -> np.ndarray:
    """An upright picture (1 or 3, height, width), in which white is 1 unless it holds floats."""
    (values, white), *others = _pages(Path(path))
    if others:
        raise FileError(f"{path} holds {1 + len(others)} pictures. Save each in a file of its own.")
    if not np.isfinite(values).all():
        raise FileError(f"{path} holds NaN or infinity. Replace those values.")
    return values.astype(np.float32, order="C") / white


def read_pictures(paths: list[Path]) -> list[np.ndarray]:
    """`read_picture` for each path, if all of them fit in memory together."""
    count = 0
    for path in paths:
        with _opened(path) as opened:
            count += len(opened.getbands()) * opened.width * opened.height
    check_size([count], 4)
    return [read_picture(path) for path in paths]


def read_stack(path: Path, integers: bool) -> np.ndarray:
    """The pictures ([count,] [3,] height, width) in a file, or in a folder by their names' numbers.

    White is 1, unless `integers` are wanted and there are more shades than black and white.
    """
    paths = sorted(filter(is_picture, path.iterdir()), key=_numbered) if path.is_dir() else [path]
    if not paths:
        raise FileError("It is a folder without pictures. Name a file.")
    pages: list[tuple[np.ndarray, int]] = []
    for each in paths:
        pages += _pages(each)
        check_size([len(pages), *(shape := pages[0][0].shape)], 8)
        if other := next((v.shape for v, _ in pages[-1:] if v.shape != shape), None):
            raise FileError(
                f"{each.name} is {format_shape(other)}, and the first {format_shape(shape)}. "
                f"Give all the same size and colours."
            )
    stack = np.stack([values for values, _ in pages])
    white = np.array([white for _, white in pages], np.float32).reshape(-1, 1, 1, 1)
    stack = stack[:, 0, None] if (stack == stack[:, :1]).all() else stack  # grey, saved as colour
    if not integers or ((stack == 0) | (stack == white)).all():
        stack = stack / white
    return stack.squeeze(tuple(axis for axis in (0, 1) if stack.shape[axis] == 1))


def is_picture(path: Path) -> bool:
    return path.suffix.lower() in SUFFIXES and not path.name.startswith(".")


def write_pictures(path: Path, pictures: np.ndarray) -> None:
    """Pictures (count, [3,] height, width). Grey TIFF keeps the values; else they span 0 to 255."""
    from PIL import Image

    if pictures.ndim == 4 or path.suffix.lower() == ".png":
        pictures = (255 * spanned(pictures)).round().astype(np.uint8)
    else:
        pictures = pictures.astype(np.float32)
    first, *rest = (Image.fromarray(np.moveaxis(p, 0, -1) if p.ndim == 3 else p) for p in pictures)
    with atomic_file(path) as file:
        first.save(
            file,
            Image.registered_extensions()[path.suffix.lower()],
            save_all=bool(rest),
            append_images=rest,
        )


def spanned(values: np.ndarray) -> np.ndarray:
    """`values`, shifted and scaled to run from 0 to 1."""
    return (values - values.min()) / (np.ptp(values) or 1)


def _numbered(path: Path) -> list[Any]:
    """A key by which 2.png comes before 10.png."""
    return [int(part) if k % 2 else part for k, part in enumerate(re.split(r"(\d+)", path.name))]


def _pages(path: Path) -> list[tuple[np.ndarray, int]]:
    """Each picture (1 or 3, height, width) in the file as it is stored, and its value for white."""
    from PIL import ImageOps, ImageSequence

    with _opened(path) as opened:
        count = 1 if opened.format == "MPO" else getattr(opened, "n_frames", 1)
        check_size((count, 3, *opened.size), 4)
        frames = ImageSequence.Iterator(opened)
        return [_values(ImageOps.exif_transpose(frames[number])) for number in range(count)]


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    from PIL import Image

    with path.open("rb") as file:
        try:
            with Image.open(file) as opened:
                yield opened
        except FileError:
            raise
        except Exception as error:  # Pillow raises many types for a damaged file
            raise FileError(f"{path} is damaged or no picture ({error}). Save it again.") from None


def _values(image: Any) -> tuple[np.ndarray, int]:
    from PIL import Image

    if image.mode.startswith(("I", "F")):
        return np.array(image)[None], 1 if image.mode == "F" else 65535
    grey = Image.getmodebase(image.mode) == "L"
    return np.atleast_3d(image.convert("L" if grey else "RGB")).transpose(2, 0, 1), 255


def colours_and_sides(shape: tuple[int, ...]) -> tuple[int, tuple[int, ...]]:
    """A signal's number of colours, and the shape of each."""
    return (shape[0], shape[1:]) if len(shape) == 3 and shape[0] in (1, 3) else (1, shape)


def flat_signals(stack: np.ndarray, shape: tuple[int, ...]) -> np.ndarray | None:
    """The rows (count, N) for a stack of signals of this `shape`, or None if it holds others.

    Each may be flat already, or a picture with its colours first or last.
    """
    colours, sides = colours_and_sides(shape)
    shapes = stack.shape[1:], shape, (*sides, colours)
    own, first, last = ([side for side in each if side > 1] for each in shapes)
    flat = stack.reshape(len(stack), -1)
    if flat.shape[1] == math.prod(shape) and (min(len(own), len(first)) < 2 or own == first):
        return flat
    if own == last:
        return flat.reshape(len(flat), -1, colours).swapaxes(1, 2).reshape(flat.shape)
    return None
