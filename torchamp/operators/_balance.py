"""Splitting the gains of the rows and columns off a matrix."""

import torch
from torch import Tensor

from torchamp.operators._base import Operator
from torchamp.operators._matrix import Matrix

_WEAKEST_GAIN = 1e-4  # relative to the typical one; a row or column of zeros gets it
_SWEEPS = 3


def gains(squared: Operator) -> tuple[Tensor, Tensor]:
    """Gains (..., M) and (..., N), of mean square 1, without which rows and columns are even."""
    column = torch.ones(squared.shape[-1], dtype=squared.dtype, device=squared.device)
    for _ in range(_SWEEPS):
        row = _relative(squared(1 / column))
        column = _relative(squared.H(1 / row))
    return row.sqrt(), column.sqrt()


def balance(A: Operator) -> tuple[Tensor, Matrix, Tensor]:
    """A = diag(row)·B·diag(column), as (row, B, column). B and its SVD are kept with `A`."""

    def compute() -> tuple[Tensor, Matrix, Tensor]:
        entries = A._dense()
        row, column = gains(Matrix(entries).squared())
        return row, Matrix(entries / row[..., :, None] / column[..., None, :]), column

    return A._cached("balance", compute)


def _relative(energy: Tensor) -> Tensor:
    return (energy / energy.mean(-1, keepdim=True)).clamp(min=_WEAKEST_GAIN**2)
