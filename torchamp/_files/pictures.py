"""Picture files, through Pillow."""

import os
from pathlib import Path

import numpy as np

from torchamp._files.base import FileError, check_size

SUFFIXES = (".png", ".jpg", ".jpeg", ".tif", ".tiff", ".bmp", ".pgm", ".ppm", ".webp")


def read_picture(path: str | os.PathLike[str]) -> np.ndarray:
    """An upright picture (1 or 3, height, width), in which white is 1 unless it holds floats."""
    from PIL import Image, ImageOps

    with Path(path).open("rb") as file:
        try:
            with Image.open(file) as opened:
                check_size((3, *opened.size), 4)
                frames = 1 if opened.format == "MPO" else getattr(opened, "n_frames", 1)
                image = ImageOps.exif_transpose(opened)
        except Exception as error:  # Pillow raises many types for a damaged file
            raise FileError(f"{path} is damaged or no picture ({error}). Save it again.") from None
    if frames > 1:
        raise FileError(f"{path} holds {frames} pictures. Save each in a file of its own.")
    if image.mode.startswith(("I", "F")):
        values = np.array(image, np.float32)[None] / (1 if image.mode == "F" else 65535)
    else:
        grey = Image.getmodebase(image.mode) == "L"
        values = np.atleast_3d(np.array(image.convert("L" if grey else "RGB"), np.float32) / 255)
        values = values.transpose(2, 0, 1)
    if not np.isfinite(values).all():
        raise FileError(f"{path} holds NaN or infinity. Replace those values.")
    return np.ascontiguousarray(values)
