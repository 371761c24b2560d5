"""Input checks and batched vector arithmetic for the baselines."""

from numbers import Integral

import torch
from torch import Tensor

from torchamp._numerics.inputs import as_tensor, broadcast


def checked(y: Tensor, A: Tensor) -> tuple[Tensor, Tensor]:
    """Validate `y` and `A`, and return them as dense tensors of one dtype on `A`'s device.

    `y` is expanded to the whole batch shape, and bits (0/1) are converted to signs (-1/+1).
    """
    y, A = as_tensor(y, "y"), as_tensor(A, "A").to_dense()
    if A.ndim < 2 or 0 in A.shape[-2:] or y.shape[-1:] != A.shape[-2:-1]:
        raise ValueError(
            f"y must be (..., M) and A (..., M, N), with M and N at least 1, "
            f"but they are {tuple(y.shape)} and {tuple(A.shape)}."
        )
    if (batch := broadcast(y.shape[:-1], A.shape[:-2])) is None:
        raise ValueError(
            f"The batch axes of y {tuple(y.shape[:-1])} and A {tuple(A.shape[:-2])} do not "
            "broadcast. Give one matrix for all signals, or one for each."
        )
    A = A.to(torch.promote_types(A.dtype, torch.complex64 if y.is_complex() else torch.float32))
    y = y.to(A)
    for name, tensor in ("y", y), ("A", A):
        if not tensor.isfinite().all():
            raise ValueError(f"{name} holds a NaN or an infinity. Drop those measurements.")
    is_bit = (y == 0) | (y == 1)
    # The whole batch is tested, so that a zero row among analogue values is not taken for bits.
    are_signs = (is_bit | (y == -1)).all()
    is_bits = are_signs & is_bit.all(-1, keepdim=True)
    return torch.where(is_bits, 2 * y - 1, y).expand(*batch, -1), A


def check_sparsity(sparsity: int, n: int) -> None:
    if not isinstance(sparsity, Integral) or not 1 <= sparsity <= n:
        raise ValueError(
            f"sparsity counts the non-zero entries: give an integer from 1 to {n}, not {sparsity}."
        )


def divide(numerator: Tensor, denominator: Tensor) -> Tensor:
    """The quotient, or zero where `denominator` is not positive."""
    return torch.where(denominator > 0, numerator / denominator, 0)


def largest(x: Tensor, count: int) -> Tensor:
    """A mask of the `count` entries of largest magnitude."""
    if count >= x.shape[-1]:
        return torch.ones_like(x, dtype=torch.bool)
    indices = x.abs().topk(count, sorted=False).indices
    return torch.zeros_like(x, dtype=torch.bool).scatter_(-1, indices, True)
