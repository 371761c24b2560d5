"""Tensor helpers that avoid overflow and underflow, on any device and under any tracing mode."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor
from torch._subclasses import FakeTensor
from torch.utils._pytree import tree_leaves, tree_map

from torchamp._numerics.complex import interleave

P = ParamSpec("P")
T = TypeVar("T")

TINY = 1e-36  # keeps a quotient finite, and is still a normal number in float32
_CPU_BLOCK, _DEVICE_BLOCK = 2**16, 2**22  # entries in a block of `row_blocks`
_DEVICE_BLOCKS = 16  # off the CPU, blocks are enlarged so that there are at most this many
# A norm in this range can be computed without scaling: no square that matters leaves float32.
_SMALLEST_NORM, _LARGEST_NORM = 1e-9, 1e15
_MOST_CONSTANTS = 1024  # that are kept, in case a program makes ever new priors
_CONSTANTS: dict[tuple[Any, torch.dtype, torch.device], Tensor] = {}
_TRACERS = torch._C._TorchDispatchModeKey.PROXY, torch._C._TorchDispatchModeKey.FAKE

is_exporting = getattr(torch.compiler, "is_exporting", lambda: False)  # new in torch 2.7


def working_dtype(dtype: torch.dtype) -> torch.dtype:
    """The type in which to compute with data of type `dtype`: single precision or more."""
    return torch.promote_types(dtype, torch.float32)


def widest_dtype(like: Tensor) -> torch.dtype:
    """The type of `like` in the highest precision that its device has."""
    return like.dtype if like.is_mps else torch.promote_types(like.dtype, torch.float64)


def has_values(tensor: Tensor) -> bool:
    """Whether Python code can read the values of `tensor`, and so branch on them.

    It cannot on the `meta` device, for fake tensors, during compilation, tracing, `make_fx` or the
    capture of a CUDA graph, or under `vmap`.
    """
    if torch.compiler.is_compiling() or torch.jit.is_tracing():
        return False
    is_empty = tensor.is_meta or isinstance(tensor, FakeTensor)
    return not (is_empty or _is_recorded() or capturing(tensor) or under_vmap())


def _is_recorded() -> bool:
    """Whether `make_fx` or a mode of fake tensors is active."""
    has_modes = torch._C._len_torch_dispatch_stack()
    return bool(has_modes) and any(map(torch._C._get_dispatch_mode, _TRACERS))


def capturing(tensor: Tensor) -> bool:
    """Whether work on `tensor` is being recorded as a CUDA graph."""
    return tensor.is_cuda and torch.cuda.is_current_stream_capturing()


def under_vmap() -> bool:
    transforms = torch._C._functorch.get_interpreter_stack() or ()
    return any(each.key() == torch._C._functorch.TransformType.Vmap for each in transforms)


def full_precision(device: torch.device) -> AbstractContextManager[Any]:
    """A context without autocast, which would round the messages and underflow the variances."""
    if device.type != "meta" and torch.is_autocast_enabled(device.type):
        return torch.autocast(device.type, enabled=False)
    return nullcontext()


def in_full_precision(function: Callable[P, T]) -> Callable[P, T]:
    """Decorate a function so that it runs in `full_precision`, on the device of its tensors."""

    @wraps(function)
    def guarded(*args: P.args, **kwargs: P.kwargs) -> T:
        devices = [leaf.device for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, Tensor)]
        with full_precision(devices[-1] if devices else torch.device("cpu")):
            return function(*args, **kwargs)

    return guarded


def constant(values: Any, like: Tensor) -> Tensor:
    """A small tensor from nested tuples of numbers, with the dtype and device of `like`.

    It is made once and then shared, so it must not be changed in place.
    """
    is_traced = torch.compiler.is_compiling() or torch.jit.is_tracing() or _is_recorded()
    if is_traced or type(like) is not Tensor or torch._C._are_functorch_transforms_active():
        return _filled(values, like)
    if (kept := _CONSTANTS.get(key := (values, like.dtype, like.device))) is None:
        with torch.inference_mode(False):  # or else it could not be saved for a gradient
            kept = _filled(values, like)
        if type(kept) is Tensor and not capturing(like) and len(_CONSTANTS) < _MOST_CONSTANTS:
            _CONSTANTS[key] = kept
    return kept


def _filled(values: Any, like: Tensor) -> Tensor:
    """Off the CPU the numbers are filled in, because a copy from the host would synchronise."""
    if not isinstance(values, tuple):
        return torch.full((), values, dtype=like.dtype, device=like.device)
    if like.is_cpu:
        return torch.tensor(values, dtype=like.dtype, device=like.device)
    return torch.stack([_filled(value, like) for value in values])


def finite(values: Tensor) -> Tensor:
    """`values` with NaN and infinity set to zero. (`nan_to_num` has no complex gradient.)"""
    return values.where(values.isfinite(), 0) if values.is_complex() else values.nan_to_num(0, 0, 0)


def exp_floored(exponent: Tensor) -> Tensor:
    """`exp` with a floor, so that even the result's square is not a denormal. Those are slow."""
    return exponent.clamp(min=-largest_exponent(exponent)).exp()


def exp2_floored(exponent: Tensor, top: float = 0) -> Tensor:
    """The same in base 2, which is faster on a CPU, for exponents up to `top`."""
    exponent = exponent.clamp(min=top - largest_exponent(exponent) / math.log(2))
    if torch.compiler.is_compiling():  # which would compute `exp2` again for each use
        return (exponent * math.log(2)).exp()
    return exponent.exp2_()


def largest_exponent(like: Tensor) -> float:
    """The largest x for which exp(x) and exp(−x) can both be squared in the type of `like`."""
    return -0.4 * math.log(torch.finfo(like.dtype).tiny)


def row_blocks(A: Tensor) -> tuple[Tensor, ...]:
    """Split A (..., M, N) into blocks of rows, so that no temporary need be as large as A.

    On a CPU each block fits in the cache. On other devices the blocks are few and large, since each
    costs several kernel launches. Callers should write the blocks' results into one tensor: small
    results kept in a list stop glibc from reusing the temporaries' memory, and the process then
    grows by the size of A.
    """
    if torch.compiler.is_compiling():
        return (A,)
    entries = _CPU_BLOCK if A.is_cpu else max(_DEVICE_BLOCK, A.numel() // _DEVICE_BLOCKS)
    return A.split(entries * A.shape[-2] // max(A.numel(), 1) + 1, -2)


def norm(x: Tensor) -> Tensor:
    """The Frobenius norm over the last two axes, even where the squares would overflow."""
    # On the CPU, checking a result costs no synchronisation, so try the unscaled norm first.
    if x.is_cpu and x.dtype == working_dtype(x.dtype) and has_values(x):
        plain = _length(_length(interleave(x) if x.is_complex() else x))  # short sums round less
        if ((plain > _SMALLEST_NORM) & (plain < _LARGEST_NORM)).all():
            return plain
    first, *others = row_blocks(x)
    if not others:
        return _guarded_norm(x)
    sizes = torch.stack([_guarded_norm(first)] * (1 + len(others)), -1)
    for index, block in enumerate(others, 1):
        sizes[..., index] = _guarded_norm(block)
    return _guarded_norm(sizes[..., None])


def _guarded_norm(x: Tensor) -> Tensor:
    """The Frobenius norm, computed after dividing by the largest entry to avoid overflow."""
    x = interleave(x) if x.is_complex() else x.to(working_dtype(x.dtype))
    peak = x.detach().amax((-2, -1)).maximum(-x.detach().amin((-2, -1)))
    peak = peak.clamp(min=torch.finfo(x.dtype).tiny)
    return _length(_length(x / peak[..., None, None])) * peak


def _length(x: Tensor) -> Tensor:
    return torch.linalg.vector_norm(x, dim=-1)


def linalg(function: Callable[..., Any], A: Tensor, *others: Tensor, **options: Any) -> Any:
    """Call a factorisation or a solver of `torch.linalg`.

    MPS has no SVD, and none of the others for complex matrices, so there they run on the CPU.
    """
    if not A.is_mps:
        return function(A, *others, **options)
    result = function(A.cpu(), *(other.cpu() for other in others), **options)
    return tree_map(lambda part: part.to(A.device), result)


def svd(A: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The thin SVD."""
    return linalg(torch.linalg.svd, A, full_matrices=False)


def storable(dtype: torch.dtype, device: torch.device | str) -> torch.dtype:
    """`dtype`, or single precision if the device has no double."""
    single = {torch.float64: torch.float32, torch.complex128: torch.complex64}
    return (
        single.get(dtype, dtype)
        if torch.empty(0, dtype=torch.uint8, device=device).is_mps
        else dtype
    )


def placed(tensor: Tensor, device: torch.device) -> Tensor:
    """The tensor on `device`, in its own precision if the device has that."""
    return tensor.to(device, storable(tensor.dtype, device))


def probes(
    count: int, n: int, like: Tensor, *, circular: bool = False, seed: Tensor | None = None
) -> Tensor:
    """Fixed Rademacher vectors (count, n), from an integer hash instead of a random generator.

    If `circular` is set and `like` is complex, the entries are ±1 or ±i. Each integer `seed` gives
    other vectors.
    """
    bits = torch.arange(1, count * n + 1, device=like.device)
    bits = _hashed(bits if seed is None else bits + _hashed(seed & 0xFFFFFFFF))
    signs = (2 * (bits >> 31) - 1).reshape(count, n).to(like.dtype)
    if circular and like.is_complex():
        return signs * torch.where(probes(2 * count, n, bits, seed=seed)[count:] > 0, 1j, 1.0)
    return signs


def _hashed(bits: Tensor) -> Tensor:
    for _ in range(3):
        bits = ((bits ^ (bits >> 15)) * 0x2C1B3C6D) & 0xFFFFFFFF
    return bits


def moving_mean(values: Tensor, width: int) -> Tensor:
    """The mean of the `width` values around each one on the last axis, or of fewer at its ends."""
    rows = values.reshape(-1, 1, values.shape[-1])
    means = torch.nn.functional.avg_pool1d(rows, width, 1, width // 2, count_include_pad=False)
    return means.view(values.shape)
