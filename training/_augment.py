"""Random changes that make more training images of a few."""

import math

import torch
from torch import Generator, Tensor
from torch.nn import functional

from ._sources import sample

_WARP = 0.12  # the most by which an entry of an affine map leaves the identity's
_SHAPES = 8  # that may be laid over a patch


def warped(generator: Generator, images: Tensor) -> Tensor:
    """Each image under a small affine map of its own, and within its old range."""
    maps = torch.eye(2, 3) + sample(generator, (-_WARP, _WARP), len(images), 2, 3)
    grid = functional.affine_grid(maps.to(images), list(images.shape), align_corners=False)
    moved = functional.grid_sample(images, grid, "bicubic", "border", align_corners=False)
    return moved.clamp(images.amin((1, 2, 3), True), images.amax((1, 2, 3), True))


def occluded(generator: Generator, patches: Tensor) -> Tensor:
    """The patches (count, channels, height, width), most with shapes from the others laid on top.

    Scenes are objects in front of each other, so their statistics are much like those of such
    "dead leaves" (Lee, Mumford and Huang, 2001). A few pictures alone hold too few outlines.
    """
    count, _, height, width = patches.shape
    side, means = max(height, width), patches.mean((2, 3), keepdim=True)
    rows, columns = torch.arange(height)[:, None], torch.arange(width)
    share, result = sample(generator, (-0.5, 1), count, 1, 1, 1), patches
    for _ in range(_SHAPES):
        top, left, angle, size, thin, corners, blur, contrast, level, used = sample(
            generator, (0, 1), 10, count, 1, 1, 1
        ).to(patches)
        down, right, angle = rows - top * height, columns - left * width, math.pi * angle
        along = (down * angle.cos() + right * angle.sin()).abs()
        across = (right * angle.cos() - down * angle.sin()).abs()
        long = 1.5 * side * 30 ** -size.square()
        short = (long * 60 ** -thin.square()).clamp(min=0.5)
        inside = torch.where(
            corners < 0.5,
            (long - along).minimum(short - across),
            short - (along * short / long).hypot(across),
        )
        cover = (inside * 6 ** (1 - blur.square())).sigmoid() * (used < share)
        others = torch.randperm(count, generator=generator)
        fill = (patches - means)[others] * contrast + means[others] * (2 * level)
        result = result.lerp(fill, cover)
    return result
