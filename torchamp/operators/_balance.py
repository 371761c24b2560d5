"""Matrix equilibration: scaling the rows and the columns so that they have equal norms."""

import torch
from torch import Tensor

from torchamp._numerics.complex import abs2
from torchamp._numerics.tensors import probes
from torchamp.operators._algebra import Kronecker
from torchamp.operators._base import Operator, empty
from torchamp.operators._blocks import Blocks
from torchamp.operators._inspection import dense
from torchamp.operators._matrix import Matrix
from torchamp.operators._memory import cached
from torchamp.operators._sharded import Sharded

_WEAKEST_ROW = 1e-4  # the gain, relative to the typical one, that a row of zeros is given
_SWEEPS = 3  # Sinkhorn–Knopp iterations
_PROBES = 64  # random vectors from which unknown row norms are estimated


def energies(A: Operator) -> tuple[Tensor, Tensor] | None:
    """The squared norms of the rows (..., M) and of the columns (..., N), each scaled to mean 1.

    Returns None if the operator does not know its squared entries.
    """
    if isinstance(A, Matrix | Sharded):
        row, column = A.squared_sums(A.norm())
        return _relative(row), _relative(column)
    if (squared := A.squared()) is None:
        return None
    row, column = (side(empty(side).new_ones(side.shape[-1])) for side in (squared, squared.H))
    return _relative(row.relu()), _relative(column.relu())  # an FFT can round 0 to below 0


def row_energy(A: Operator) -> Tensor:
    """The squared row norms (..., M), scaled to mean 1. If they are unknown, they are estimated."""
    known = energies(A)
    return probed_row_energy(A, _PROBES).mean(0) if known is None else known[0]


def probed_row_energy(A: Operator, count: int) -> Tensor:
    """Estimates (count, ..., M) of `row_energy`, each from the product with one random vector."""
    vectors = probes(count, A.shape[-1], empty(A)).reshape(count, *(1 for _ in A.shape[:-2]), -1)
    images = A(vectors)
    squares = abs2(images / images.abs().amax((0, -1), keepdim=True))
    return squares / squares.mean((0, -1), keepdim=True)


def gains(squared: Operator) -> tuple[Tensor, Tensor]:
    """The row gains (..., M) and column gains (..., N) that equilibrate a matrix.

    They come from Sinkhorn–Knopp iterations on its `squared` entries, and have mean square 1.
    Dividing the matrix by them makes its row norms nearly equal, and its column norms too.
    """
    column = torch.ones(squared.shape[-1], dtype=squared.dtype, device=squared.device)
    weakest_column = torch.finfo(squared.dtype).eps ** 2  # too weak for any data to inform
    for _ in range(_SWEEPS):
        row = _relative(squared(1 / column)).clamp(min=_WEAKEST_ROW**2)
        column = _relative(squared.H(1 / row)).clamp(min=weakest_column**2)
    return row.sqrt(), column.sqrt()


def balance(A: Operator) -> tuple[Tensor, Operator, Tensor]:
    """Factor A as diag(row)·B·diag(column) with B equilibrated, and return (row, B, column).

    B and its SVD are cached on `A`.
    """
    if isinstance(A, Kronecker):  # factor by factor, so that the product is never formed
        (row, left, column), (inner_row, right, inner_column) = balance(A.left), balance(A.right)
        return _outer(row, inner_row), Kronecker(left, right), _outer(column, inner_column)

    def compute() -> tuple[Tensor, Operator, Tensor]:
        if isinstance(A, Blocks):
            row, column = gains(A.squared())
            return row, A.divided(row, column), column
        entries = dense(A)
        row, column = gains(Matrix(entries).squared())
        return row, Matrix(entries / row[..., :, None] / column[..., None, :]), column

    return cached(A, "balance", compute)


def _outer(left: Tensor, right: Tensor) -> Tensor:
    return (left[..., :, None] * right[..., None, :]).flatten(-2)


def _relative(energy: Tensor) -> Tensor:
    return energy / energy.mean(-1, keepdim=True)
