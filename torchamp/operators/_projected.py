"""An operator whose columns have lost their components along a few given vectors."""

import torch
from torch import Tensor

from torchamp._numerics.complex import abs2
from torchamp.operators._base import Operator
from torchamp.operators._inspection import dense, is_held, resolution
from torchamp.operators._matrix import Matrix, MatrixWithSums

_ROUNDING = 64  # times the resolution: the share of a column that a projection cannot remove


def projected(A: Operator, basis: Tensor, transfer: Tensor) -> Operator:
    """A − basis·transfer, for a `basis` (..., M, K) and the coefficients (..., K, N) that A's
    columns have in it."""
    if not is_held(A):
        return _Projected(A, basis, transfer)
    entries = dense(A)
    left = entries - basis @ transfer
    # What rounding leaves of a column within the basis would pass for a column in tiny units.
    peak = entries.detach().abs().amax(-2, keepdim=True).clamp(min=torch.finfo(A.dtype).tiny)
    kept, had = (abs2(each.detach() / peak).sum(-2, keepdim=True) for each in (left, entries))
    is_lost = kept < (_ROUNDING * resolution(A)) ** 2 * had
    return MatrixWithSums.of(Matrix(left.masked_fill(is_lost, 0)))


class _Projected(Operator):
    """The form for a large operator, the sizes of whose entries hardly change."""

    def __init__(self, inner: Operator, basis: Tensor, transfer: Tensor) -> None:
        batch = torch.broadcast_shapes(inner.shape[:-2], transfer.shape[:-2])
        super().__init__((*batch, *inner.shape[-2:]), basis.dtype, inner.device)
        self.inner, self.basis, self.transfer = inner, Matrix(basis), Matrix(transfer)

    def forward(self, x: Tensor) -> Tensor:
        return self.inner(x) - self.basis(self.transfer(x))

    def adjoint(self, z: Tensor) -> Tensor:
        return self.inner.H(z) - self.transfer.H(self.basis.H(z))

    def squared(self) -> Operator | None:
        return self.inner.squared()
