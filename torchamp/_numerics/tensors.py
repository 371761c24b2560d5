"""Arithmetic that stays within floating point, whatever the type, the units or the mode."""

import math
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor

from torchamp._numerics.complex import interleave

TINY = 1e-36  # keeps a quotient finite, and is still a normal number in float32


def working_dtype(dtype: torch.dtype) -> torch.dtype:
    """The type in which to compute with data of type `dtype`: single precision or more."""
    return torch.promote_types(dtype, torch.float32)


def widest_dtype(like: Tensor) -> torch.dtype:
    """The type of `like` in the highest precision that its device has."""
    return like.dtype if like.is_mps else torch.promote_types(like.dtype, torch.float64)


def readable(tensor: Tensor) -> bool:
    """Whether `tensor` has values to branch on: it has none while traced, or on `meta`."""
    return not (torch.compiler.is_compiling() or torch.jit.is_tracing() or tensor.is_meta)


def full_precision(device: torch.device) -> AbstractContextManager[Any]:
    """A context without autocast, which would round the messages and underflow the variances."""
    if device.type != "meta" and torch.is_autocast_enabled(device.type):
        return torch.autocast(device.type, enabled=False)
    return nullcontext()


def exp_floored(exponent: Tensor) -> Tensor:
    """`exp`, kept so far above zero that the result's square is no denormal: those are slow."""
    floor = 0.4 * math.log(torch.finfo(exponent.dtype).tiny)
    return (exponent.clamp(min=floor) * math.log2(math.e)).exp2()


def norm(x: Tensor) -> Tensor:
    """The Frobenius norm over the last two axes, even where the squares would overflow."""
    x = interleave(x) if x.is_complex() else x.to(working_dtype(x.dtype))
    if x.is_cpu and readable(x):  # here a look at the result is free, and a copy is not
        plain = torch.linalg.vector_norm(torch.linalg.vector_norm(x, dim=-1), dim=-1)
        if ((plain > 1e-9) & (plain < 1e15)).all():
            return plain
    peak = x.detach().amax((-2, -1)).maximum(-x.detach().amin((-2, -1)))
    peak = peak.clamp(min=torch.finfo(x.dtype).tiny)
    rows = torch.linalg.vector_norm(x / peak[..., None, None], dim=-1)  # short sums round less
    return torch.linalg.vector_norm(rows, dim=-1) * peak


def probes(count: int, n: int, like: Tensor, *, circular: bool = False) -> Tensor:
    """Fixed vectors (count, n) of pseudo-random signs. They use no generator's state.

    If `circular` and `like` is complex, each sign lies on the real or the imaginary axis.
    """
    bits = torch.arange(1, count * n + 1, device=like.device)
    for _ in range(3):
        bits = ((bits ^ (bits >> 15)) * 0x2C1B3C6D) & 0xFFFFFFFF
    signs = (2 * (bits >> 31) - 1).reshape(count, n).to(like.dtype)
    if circular and like.is_complex():
        return signs * torch.where(probes(2 * count, n, bits)[count:] > 0, 1j, 1.0)
    return signs
