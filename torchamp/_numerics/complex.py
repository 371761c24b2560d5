"""One code path for real and complex tensors."""

from collections.abc import Sequence

import torch
from torch import Tensor


def abs2(x: Tensor) -> Tensor:
    """The squared magnitude |x|², as a real tensor whose gradient is defined at zero too."""
    return sum_of_squares(split(x))


def half_dimension(like: Tensor) -> float:
    """Half the real dimension of an entry: the c in the Gaussian exponent −c·|x|²/variance."""
    return 1.0 if like.is_complex() else 0.5


def split(z: Tensor) -> tuple[Tensor, ...]:
    """The real and imaginary parts of `z`, or just `(z,)` if it is real.

    Working on the parts is faster, as torch vectorises and fuses real arithmetic but not complex.
    """
    return (z.real.contiguous(), z.imag.contiguous()) if z.is_complex() else (z,)


def join(parts: Sequence[Tensor]) -> Tensor:
    """The inverse of `split`."""
    return torch.complex(*parts) if len(parts) == 2 else parts[0]


def sum_of_squares(parts: Sequence[Tensor]) -> Tensor:
    """`abs2` of the tensor that has these parts."""
    first = parts[0].square()
    return torch.addcmul(first, parts[1], parts[1]) if len(parts) == 2 else first


def plus_abs2(base: Tensor, x: Tensor, times: float = 1.0) -> Tensor:
    """base + times·|x|², in one operation if x is real."""
    for part in split(x):
        base = torch.addcmul(base, part, part, value=times)
    return base


def interleave(z: Tensor) -> Tensor:
    """A complex tensor (..., M) as a real one (..., 2M), with real and imaginary parts in turn."""
    return torch.view_as_real(z.resolve_conj()).flatten(-2)


def deinterleave(values: Tensor) -> Tensor:
    """The inverse of `interleave`."""
    return torch.complex(values[..., ::2], values[..., 1::2])


def blend(old: Tensor, new: Tensor, step: Tensor | float) -> Tensor:
    """old + step·(new − old), for real or complex tensors."""
    if not isinstance(step, Tensor):
        return new if step == 1 else torch.lerp(old, new, step)
    if not new.is_complex():
        return torch.lerp(old, new, step)
    old, new = (torch.view_as_real(z.resolve_conj()) for z in (old, new))
    return torch.view_as_complex(torch.lerp(old, new, step[..., None]))


def as_json(number: complex) -> float | list[float]:
    """A number as a JSON value for a checkpoint. A complex one becomes [real, imaginary]."""
    return [number.real, number.imag] if isinstance(number, complex) else number


def from_json(value: float | list[float]) -> complex:
    """The inverse of `as_json`."""
    return complex(*value) if isinstance(value, list) else value


def real_dtype(dtype: torch.dtype) -> torch.dtype:
    """The real type of the same precision. Unlike `dtype.to_real`, this can be compiled."""
    return {torch.complex64: torch.float32, torch.complex128: torch.float64}.get(dtype, dtype)


def median(values: Tensor) -> Tensor:
    """The median (..., 1) of the values that are not NaN. I and Q each have their own."""
    return join([_lower_median(part) for part in split(values)])


def _lower_median(values: Tensor) -> Tensor:
    """This sorts, because CUDA refuses `nanmedian` in deterministic mode."""
    count = (~values.isnan()).sum(-1, keepdim=True)
    return values.sort().values.gather(-1, (count - 1).clamp(min=0) // 2)  # NaN sorts last
