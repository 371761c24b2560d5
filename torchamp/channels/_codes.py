"""The numbers by which a converter names its bins."""

from typing import Any

import torch
from torch import Tensor

from torchamp._numerics.inputs import as_tensor

NAMES = ("odd", "signed", "twos-complement")


def as_codes(codes: Any, levels: int) -> tuple[float, ...]:
    """One code for each bin, from the lowest."""
    if isinstance(codes, str):
        bins, middle = range(levels), levels // 2
        named = (
            [2 * k + 1 - levels for k in bins],
            [k - middle for k in bins],
            [(k - middle) % levels for k in bins],
        )
        if codes not in NAMES:
            raise ValueError(f"codes must be a list or one of {', '.join(NAMES)}, not {codes!r}.")
        return tuple(map(float, named[NAMES.index(codes)]))
    given = as_tensor(codes, "codes")
    if given.shape != (levels,) or given.is_complex() or not given.isfinite().all():
        raise ValueError(
            f"codes must hold one real number for each of the {levels} bins, from the lowest, "
            f"but its shape is {tuple(given.shape)}."
        )
    if len(given.unique()) < levels:
        raise ValueError("Two bins have the same code. Merge them, by dropping the edge between.")
    return tuple(map(float, given.tolist()))


def decode(y: Tensor, codes: Tensor) -> tuple[Tensor, Tensor]:
    """The bin of the nearest code, and whether `y` is that code but for its printed digits."""
    values, order = codes.to(y).sort()
    place = torch.bucketize(y.contiguous(), (values[1:] + values[:-1]) / 2)
    return order[place], (y - values[place]).abs() <= values.diff().min() / 50
