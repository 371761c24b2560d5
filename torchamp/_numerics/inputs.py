"""Conversion of the user's arguments to tensors, numbers and shapes, with validation."""

import math
import reprlib
import sys
from collections.abc import Sequence
from numbers import Integral, Number, Real
from typing import Any

import numpy as np
import torch
from torch import Tensor


def as_tensor(values: Any, name: str) -> Tensor:
    """A tensor from a tensor, a nested list, or a NumPy array in any layout or byte order.

    Sparse values are made dense, and extended precision becomes double.
    """
    if isinstance(values, Tensor):
        return values if values.layout == torch.strided else values.to_dense()
    if np.ma.is_masked(values):
        raise ValueError(f"{name} has masked entries. Fill them; for gaps in y, pass a mask too.")
    array = np.asarray(values.toarray() if hasattr(values, "tocoo") else values)
    if array.dtype == object and array.ndim:
        array = _from_objects(array, name)
    if array.dtype.kind not in "biufc":
        raise TypeError(f"{name} must be a tensor or an array of numbers, not {type(values)}.")
    if array.dtype.char in "gG":
        array = array.astype(complex if array.dtype.kind == "c" else float)
    if not array.dtype.isnative or not array.flags.writeable or min(array.strides, default=0) < 0:
        array = array.astype(array.dtype.newbyteorder("="), order="C")
    return torch.from_numpy(array)


def _from_objects(array: np.ndarray, name: str) -> np.ndarray:
    """Convert an object array, as pandas gives for mixed columns, to one numeric dtype."""
    kinds = set(map(type, array.flat))
    if others := [kind for kind in kinds if not issubclass(kind, Number | np.bool_)]:
        first = next(k for k, value in enumerate(array.flat) if type(value) in others)
        raise TypeError(
            f"{name} must be a tensor or an array of numbers, but it holds {array.flat[first]!r} "
            f"at {tuple(map(int, np.unravel_index(first, array.shape)))}. Convert or drop that."
        )
    if all(issubclass(kind, bool | np.bool_) for kind in kinds):
        return array.astype(bool)
    if all(issubclass(kind, Integral | np.bool_) for kind in kinds):
        return array.astype(np.int64)
    is_complex = any(issubclass(kind, complex | np.complexfloating) for kind in kinds)
    return array.astype(complex if is_complex else float)


def is_dtensor(value: Any) -> bool:
    """Whether `value` is a `DTensor`. None exists before its module is loaded, which is slow."""
    if type(value) is Tensor:
        return False
    module = sys.modules.get("torch.distributed.tensor")
    return module is not None and isinstance(value, module.DTensor)


def as_analogue(values: Any) -> Tensor:
    """Values to be quantised, in at least float32, so that the edges are not rounded to match."""
    values = as_tensor(values, "u")
    return values.to(torch.promote_types(values.dtype, torch.float32))


def as_number(value: Any, name: str) -> float:
    """A setting that must be one real number for the whole batch, as a float."""
    if isinstance(value, Real):
        return float(value)
    if isinstance(value, str) or value is None:
        raise TypeError(f"{name} must be a number, such as 0.001 without quotes, not {value!r}.")
    if (tensor := as_tensor(value, name)).numel() != 1 or tensor.is_complex():
        raise ValueError(
            f"{name} must be one real number, which all signals share, not {reprlib.repr(value)}."
        )
    return float(tensor.item())


def as_count(value: Any, name: str, least: int = 1, most: float = math.inf) -> int:
    """A whole number within these bounds, which may be written as 1e3."""
    is_whole = isinstance(value, Integral) or (isinstance(value, Real) and float(value) % 1 == 0)
    if not (is_whole and least <= value <= most):
        bounds = f"from {least}" + f" to {most}" * (most < math.inf)
        raise ValueError(f"{name} must be a whole number {bounds}, not {reprlib.repr(value)}.")
    return int(value)


def as_shape(shape: int | Sequence[int]) -> tuple[int, ...]:
    """The shape of a signal, an image or a volume, as a tuple of positive integers."""
    sides = np.atleast_1d(shape).tolist()
    if not sides or not all(isinstance(side, int) and side > 0 for side in sides):
        raise ValueError(f"shape must be a length or a tuple of lengths, not {shape}.")
    return tuple(sides)


def broadcast(a: Sequence[int], b: Sequence[int]) -> tuple[int, ...] | None:
    """The shape to which both broadcast, or None if there is none."""
    if not a or not b:
        return (*a, *b)
    if any(i != j and 1 not in (i, j) for i, j in zip(a[::-1], b[::-1], strict=False)):
        return None
    return tuple(torch.broadcast_shapes(tuple(a), tuple(b)))


def as_device(name: str) -> torch.device:
    """The device that `--device` names, if it works."""
    try:
        torch.zeros(1, device=name).cpu()
    except Exception:  # the type depends on the backend that is missing
        accelerator = torch.accelerator.is_available() and torch.accelerator.current_accelerator()
        choices = f"cpu or {accelerator.type}" if accelerator else "cpu"
        raise ValueError(f"--device {name} is not available here. Use {choices}.") from None
    return torch.device(name)
