"""Where signals come from: a simulation, a stack in a file, or patches of pictures."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Generator, Tensor
from torch.nn import functional

from torchamp._files import naming
from torchamp._files.pictures import SUFFIXES, is_picture, read_pictures
from torchamp._simulation import Values, draw_signals, seeded

from ._augment import occluded, warped
from ._sources import Span, sample

_HELD_OUT = 256
_FLAT = 1e-5  # a patch is flat if its standard deviation is below this fraction of its peak
_LARGEST_CROP = 3.0  # in sides of a patch; `augment` shrinks such a crop to the patch's size
_ATTEMPTS = 100  # draws for each patch, before the pictures are declared blank


class Drawn(NamedTuple):
    """Signals (count, N), and their measurements if those were recorded."""

    x: Tensor
    y: Tensor | None = None


class Signals(ABC):
    """A source of signals of one `shape`, with `held_out` each for validation and for the test."""

    def __init__(self, shape: Sequence[int], held_out: int | None) -> None:
        self.shape, self.held_out = tuple(shape), held_out or _HELD_OUT

    @abstractmethod
    def draw(self, generator: Generator, split: str, first: int, count: int) -> Drawn:
        """Return `count` signals of `split`.

        Training signals are drawn at random. For other splits, a source with a fixed list of
        signals starts at the index `first`.
        """


class Simulated(Signals):
    """Sparse signals with independent entries."""

    def __init__(
        self, shape: Sequence[int], held_out: int | None, values: Values, fraction: Span
    ) -> None:
        super().__init__(shape, held_out)
        self.values, self.fraction = values, fraction

    def draw(self, generator: Generator, split: str, first: int, count: int) -> Drawn:
        fraction = sample(generator, self.fraction, count)
        return Drawn(draw_signals(generator, count, math.prod(self.shape), fraction, self.values))


class Stack(Signals):
    """The signals `x` (count, *shape) of the file `name`, and perhaps their measurements `y`."""

    def __init__(
        self, name: str, x: Tensor, y: Tensor | None, held_out: int | None, seed: int, warp: bool
    ) -> None:
        super().__init__(x.shape[1:], held_out or _held_out_of(len(x)))
        if warp and (x.ndim != 4 or x.is_complex() or y is not None):
            raise ValueError(
                "augment needs real images, with a shape (channels, height, width), and no "
                "recorded measurements. Leave it out."
            )
        self.name, self.x, self.y, self.seed, self.warp = name, x, y, seed, warp

    def draw(self, generator: Generator, split: str, first: int, count: int) -> Drawn:
        rows = _chosen(self._rows[split], generator, split, first, count)
        x = warped(generator, self.x[rows]) if self.warp and split == "train" else self.x[rows]
        return Drawn(x.flatten(1), None if self.y is None else self.y[rows])

    @cached_property
    def _rows(self) -> dict[str, Tensor]:
        """The rows that belong to each split."""
        x, held_out = self.x.flatten(1), self.held_out
        if self.y is not None and len(self.y) != len(x):
            raise ValueError(
                f"There are {len(x)} signals but measurements of {len(self.y)}. Give them in "
                f"pairs, or leave out measurements to have them simulated."
            )
        _check_enough(self.name, len(x), held_out)
        if len(empty := (~x.any(-1)).nonzero()):
            raise ValueError(
                f"Signal {int(empty[0]) + 1} of {self.name}, counting from 1, is all zeros, so "
                f"it has no SNR. Remove it."
            )
        return _split(len(x), held_out, self.seed)


class Recorded(Signals):
    """Measurements `y` (count, M) whose signals are not known. Those are drawn with no entries."""

    def __init__(self, shape: Sequence[int], held_out: int | None, y: Tensor, seed: int) -> None:
        super().__init__(shape, held_out or _held_out_of(len(y)))
        self.y, self.seed = y, seed

    def draw(self, generator: Generator, split: str, first: int, count: int) -> Drawn:
        rows = _chosen(self._rows[split], generator, split, first, count)
        return Drawn(self.y[rows, :0], self.y[rows])

    @cached_property
    def _rows(self) -> dict[str, Tensor]:
        _check_enough("The file of measurements", len(self.y), self.held_out)
        return _split(len(self.y), self.held_out, self.seed)


class Patches(Signals):
    """Patches (1 or 3, height, width) of the `pictures` of each split."""

    def __init__(
        self,
        shape: Sequence[int],
        held_out: int | None,
        pictures: dict[str, list[Tensor]],
        augment: bool,
    ) -> None:
        super().__init__(shape, held_out)
        self.pictures, self.augment = pictures, augment

    def draw(self, generator: Generator, split: str, first: int, count: int) -> Drawn:
        return Drawn(self.cut(generator, split, count, self.shape[0]).flatten(1))

    def cut(self, generator: Generator, split: str, count: int, channels: int) -> Tensor:
        """Cut random patches (count, channels, height, width), skipping flat ones."""
        pictures, patches, augment = self.pictures[split], [], self.augment and split == "train"
        for _ in range(_ATTEMPTS * count):
            picture = pictures[int(torch.randint(len(pictures), (), generator=generator))]
            patch = _patch(generator, picture, self.shape[1:], augment)
            patch = patch.mean(0, keepdim=True) if channels == 1 else patch.expand(3, -1, -1)
            if patch.std((1, 2)).max() > _FLAT * patch.abs().max():
                patches.append(patch)
            if len(patches) == count:
                return (
                    occluded(generator, torch.stack(patches)) if augment else torch.stack(patches)
                )
        raise ValueError(f"The pictures that {split} are blank, or nearly. Remove blank ones.")


def read_folder(folder: Path, shape: Sequence[int], seed: int) -> dict[str, list[Tensor]]:
    """The pictures in `folder` and below, by split. Validation and the test get a tenth each."""
    paths = sorted(filter(is_picture, folder.rglob("*")))
    if len(paths) < 3:
        raise ValueError(
            f"{folder} holds {len(paths)} pictures ({', '.join(SUFFIXES)}). Training, validation "
            f"and the test need one each at least."
        )
    with naming(folder):
        pictures = [torch.from_numpy(picture) for picture in read_pictures(paths)]
    for path, picture in zip(paths, pictures, strict=True):
        if any(a < b for a, b in zip(picture.shape[1:], shape[1:], strict=True)):
            raise ValueError(
                f"{path} has the sides {tuple(picture.shape[1:])}, too small for a patch of "
                f"{tuple(shape[1:])}. Remove it, or set a smaller data.shape."
            )
    splits = _split(len(paths), max(1, len(paths) // 10), seed)
    return {split: [pictures[i] for i in numbers] for split, numbers in splits.items()}


def _held_out_of(count: int) -> int:
    return min(_HELD_OUT, max(1, count // 10))


def _check_enough(name: str, count: int, held_out: int) -> None:
    if count <= 2 * held_out:
        raise ValueError(
            f"{name} holds {count} signals, and validation and the test take {held_out} each, "
            f"which leaves none to train on. Lower held_out or add signals."
        )


def _chosen(rows: Tensor, generator: Generator, split: str, first: int, count: int) -> Tensor:
    if split == "train":
        return rows[torch.randint(len(rows), (count,), generator=generator)]
    return rows[first : first + count]


def _split(count: int, held_out: int, seed: int) -> dict[str, Tensor]:
    order = torch.randperm(count, generator=seeded(seed, "split"))
    parts = order.tensor_split([held_out, 2 * held_out])
    return dict(zip(("validate", "test", "train"), parts, strict=True))


def _patch(generator: Generator, picture: Tensor, sides: Sequence[int], augment: bool) -> Tensor:
    """Cut one random patch. With `augment`, it is also shrunk, mirrored and recoloured."""
    top, left, zoom, *coins = torch.rand(7, generator=generator).tolist()
    if augment and coins[0] < 0.5 and min(picture.shape[1:]) >= max(sides):
        picture = picture.mT
    room = min(picture.shape[1] / sides[0], picture.shape[2] / sides[1], _LARGEST_CROP)
    height, width = (int(side * room ** (zoom * augment)) for side in sides)
    top, left = (
        int(top * (picture.shape[1] - height + 1)),
        int(left * (picture.shape[2] - width + 1)),
    )
    patch = picture[:, top : top + height, left : left + width]
    if not augment:
        return patch
    patch = functional.interpolate(patch[None], tuple(sides), mode="bicubic", antialias=True)[0]
    patch = patch[torch.randperm(len(patch), generator=generator)]
    patch = patch.flip([axis for axis in (1, 2) if coins[axis] < 0.5])
    return patch.max() + patch.min() - patch if coins[3] < 0.5 else patch
