"""Small tensor helpers that every part shares."""

import math
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import _register_namedtuple, tree_flatten, tree_unflatten

Tree = TypeVar("Tree")

_CACHED_BYTES = 2**18  # of one temporary, for each thread


def as_tensor(values: Any, name: str) -> Tensor:
    """A tensor from a tensor, a nested list, or a NumPy array in any layout or byte order."""
    if isinstance(values, Tensor):
        return values
    if np.ma.is_masked(values):
        raise ValueError(f"{name} has masked entries. Fill or remove them.")
    array = np.asarray(values)
    if array.dtype.kind not in "biufc":
        raise TypeError(f"{name} must be a tensor or an array of numbers, not {type(values)}.")
    if not array.dtype.isnative or not array.flags.writeable or min(array.strides, default=0) < 0:
        array = array.astype(array.dtype.newbyteorder("="), order="C")
    return torch.from_numpy(array)


def as_number(value: Any, name: str) -> float:
    """A real setting, which all signals share."""
    if (tensor := as_tensor(value, name)).numel() != 1 or tensor.is_complex():
        raise ValueError(f"{name} must be one real number, which all signals share, not {value}.")
    return float(tensor.item())


def working_dtype(dtype: torch.dtype) -> torch.dtype:
    """The type in which to compute with data of type `dtype`: single precision or more."""
    return torch.promote_types(dtype, torch.float32)


def real_dtype(dtype: torch.dtype) -> torch.dtype:
    """The real type of the same precision. Unlike `dtype.to_real`, this can be compiled."""
    return {torch.complex64: torch.float32, torch.complex128: torch.float64}.get(dtype, dtype)


def readable(tensor: Tensor) -> bool:
    """Whether `tensor` has values to branch on: it has none while traced, or on `meta`."""
    return not (torch.compiler.is_compiling() or torch.jit.is_tracing() or tensor.is_meta)


def full_precision(device: torch.device) -> AbstractContextManager[Any]:
    """A context without autocast, which would round the messages and underflow the variances."""
    if device.type != "meta" and torch.is_autocast_enabled(device.type):
        return torch.autocast(device.type, enabled=False)
    return nullcontext()


def abs2(x: Tensor) -> Tensor:
    """|x|², real, with a gradient at zero."""
    return sum_of_squares(split(x))


def exp_floored(exponent: Tensor) -> Tensor:
    """`exp`, kept so far above zero that the result's square is no denormal: those are slow."""
    floor = 0.4 * math.log(torch.finfo(exponent.dtype).tiny)
    return (exponent.clamp(min=floor) * math.log2(math.e)).exp2()  # exp2 is thrice as fast


def blend(old: Tensor, new: Tensor, step: Tensor | float) -> Tensor:
    """old + step·(new − old), for real or complex tensors."""
    if not isinstance(step, Tensor):
        return new if step == 1 else torch.lerp(old, new, step)
    if not new.is_complex():
        return torch.lerp(old, new, step)
    old, new = (torch.view_as_real(z.resolve_conj()) for z in (old, new))
    return torch.view_as_complex(torch.lerp(old, new, step[..., None]))


def leading(value: Tensor, like: Tensor) -> Tensor:
    """`value` (..., 1), shaped to broadcast over whatever follows the batch axes of `like`."""
    return value.view(value.shape[:-1] + (1,) * (like.ndim - value.ndim + 1))


def split(z: Tensor) -> tuple[Tensor, ...]:
    """The one or two real parts of `z`. Real arithmetic is vectorised and fused; complex is not."""
    return (z.real.contiguous(), z.imag.contiguous()) if z.is_complex() else (z,)


def join(parts: Sequence[Tensor]) -> Tensor:
    """The inverse of `split`."""
    return torch.complex(*parts) if len(parts) == 2 else parts[0]


def sum_of_squares(parts: Sequence[Tensor]) -> Tensor:
    """`abs2` of the tensor that has these parts."""
    first = parts[0].square()
    return torch.addcmul(first, parts[1], parts[1]) if len(parts) == 2 else first


def interleave(z: Tensor) -> Tensor:
    """Complex (..., M) as real (..., 2M): I and Q of each entry in turn."""
    return torch.view_as_real(z.resolve_conj()).flatten(-2)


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


def probes(count: int, n: int, like: Tensor) -> Tensor:
    """Fixed vectors (count, n) of pseudo-random signs. They use no generator's state."""
    bits = torch.arange(1, count * n + 1, device=like.device)
    for _ in range(3):
        bits = ((bits ^ (bits >> 15)) * 0x2C1B3C6D) & 0xFFFFFFFF
    return (2 * (bits >> 31) - 1).reshape(count, n).to(like.dtype)


def in_cache(function: Callable[..., Tree], *arguments: Any, like: Tensor) -> Tree:
    """`function`, which treats each signal alone, applied to a few rows of `like` at a time.

    Eager arithmetic on a CPU is bound by memory unless its temporaries fit in the cache.
    """
    if like.ndim != 2 or not (like.is_cpu and readable(like)):
        return function(*arguments)
    rows = max(_CACHED_BYTES * torch.get_num_threads() // (like.shape[-1] * like.element_size()), 1)
    if len(like) < 2 * rows:
        return function(*arguments)
    tensors, structure = tree_flatten(arguments)
    blocks = [
        function(*tree_unflatten(block, structure))
        for block in zip(*(tensor.split(rows) for tensor in tensors), strict=True)
    ]
    return map_tensors(lambda *pieces: torch.cat(pieces), *blocks)


def exportable(cls: type[Tree]) -> type[Tree]:
    """Let `torch.export.save` write this named tuple. Saved programs hold its name: keep it."""
    _register_namedtuple(cls, serialized_type_name=f"torchamp.{cls.__name__}")
    return cls


def map_tensors(function: Callable[..., Any], tree: Tree, *others: Tree) -> Tree:
    """Apply `function` to the tensors in nested tuples of one structure; keep everything else."""
    if isinstance(tree, Tensor):
        return function(tree, *others)
    if not isinstance(tree, tuple):
        return tree
    items = [map_tensors(function, *item) for item in zip(tree, *others, strict=True)]
    return type(tree)(*items) if hasattr(tree, "_fields") else type(tree)(items)
