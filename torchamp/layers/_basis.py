"""A prior's orthonormal basis, for the layers that give each unknown a variance of its own."""

from typing import Any

from torch import Tensor

from torchamp.operators import Matrix, Operator
from torchamp.operators._inspection import can_form, dense
from torchamp.operators._simple import Scaled


def in_basis(A: Scaled, prior: Any) -> Scaled:
    """The operator that takes the coefficients of x to A·x."""
    if can_form(A):
        return Scaled(Matrix(prior.to_basis(dense(A.inner).conj()).conj().resolve_conj()), A.factor)
    return Scaled(_OnCoefficients(A.inner, prior), A.factor)


class _OnCoefficients(Operator):
    def __init__(self, inner: Operator, prior: Any) -> None:
        super().__init__(inner.shape, inner.dtype, inner.device)
        self.inner, self.prior = inner, prior

    def forward(self, x: Tensor) -> Tensor:
        return self.inner(self.prior.from_basis(x))

    def adjoint(self, z: Tensor) -> Tensor:
        return self.prior.to_basis(self.inner.H(z))

    def norm(self) -> Tensor:
        return self.inner.norm()
