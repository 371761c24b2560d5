"""Data augmentation: random changes that turn a few training images into many."""

import math

import torch
from torch import Generator, Tensor
from torch.nn import functional

from ._sources import sample

_WARP = 0.12  # the most by which an entry of a random affine map differs from the identity's
_SHAPES = 8  # the most shapes that are laid over one patch


def warped(generator: Generator, images: Tensor) -> Tensor:
    """Apply a small random affine map to each image, and clamp it to its old range of values."""
    maps = torch.eye(2, 3) + sample(generator, (-_WARP, _WARP), len(images), 2, 3)
    grid = functional.affine_grid(maps.to(images), list(images.shape), align_corners=False)
    moved = functional.grid_sample(images, grid, "bicubic", "border", align_corners=False)
    return moved.clamp(images.amin((1, 2, 3), True), images.amax((1, 2, 3), True))


def occluded(generator: Generator, patches: Tensor) -> Tensor:
    """Lay random rectangles and ellipses over most of the patches (count, channels, height, width).

    Each shape is filled from another patch. Natural scenes consist of objects that hide each other,
    so their statistics are much like those of this "dead leaves" model (Lee, Mumford and Huang,
    2001). A few pictures alone hold too few edges to learn from.
    """
    count, _, height, width = patches.shape
    side, means = max(height, width), patches.mean((2, 3), keepdim=True)
    rows, columns = torch.arange(height)[:, None], torch.arange(width)
    # `share` is the probability that each shape is used. It is negative for a third of the patches,
    # which stay as they are.
    share, result = sample(generator, (-0.5, 1), count, 1, 1, 1), patches
    for _ in range(_SHAPES):
        top, left, angle, size, thin, corners, blur, contrast, level, used = sample(
            generator, (0, 1), 10, count, 1, 1, 1
        ).to(patches)
        down, right, angle = rows - top * height, columns - left * width, math.pi * angle
        along = (down * angle.cos() + right * angle.sin()).abs()
        across = (right * angle.cos() - down * angle.sin()).abs()
        # The half-length runs from 1.5 sides down to a thirtieth of that, and the aspect ratio from
        # 1 to 60. Squaring the uniform draws favours large, broad shapes.
        long = 1.5 * side * 30 ** -size.square()
        short = (long * 60 ** -thin.square()).clamp(min=0.5)
        inside = torch.where(
            corners < 0.5,
            (long - along).minimum(short - across),
            short - (along * short / long).hypot(across),
        )
        # `inside` is roughly the depth into the shape in pixels, so the edge is blurred over a
        # sixth of a pixel to one pixel.
        cover = (inside * 6 ** (1 - blur.square())).sigmoid() * (used < share)
        others = torch.randperm(count, generator=generator)
        fill = (patches - means)[others] * contrast + means[others] * (2 * level)
        result = result.lerp(fill, cover)
    return result
