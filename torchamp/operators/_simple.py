"""Small building blocks: the identity, scalings and Householder reflections."""

import torch
from torch import Tensor

from torchamp._numerics.complex import real_dtype
from torchamp._numerics.products import Product, multiplier
from torchamp.operators._base import SVD, Operator
from torchamp.operators._matrix import MatrixWithSums


class Orthonormal(Operator):
    """An operator whose rows or columns, whichever are fewer, are orthonormal by construction."""

    def norm(self) -> Tensor:
        """Return the Frobenius norm, which is the square root of the smaller of M and N."""
        return torch.full(
            (), min(self.shape) ** 0.5, dtype=real_dtype(self.dtype), device=self.device
        )


class Identity(Orthonormal):
    """The square operator that changes nothing."""

    def forward(self, x: Tensor) -> Tensor:
        return x

    def adjoint(self, z: Tensor) -> Tensor:
        return z

    def squared(self) -> Operator:
        return Scaled(self, self.norm()[None] ** -2)

    def __call__(self, x: Tensor) -> Tensor:
        return x


class Reflections(Orthonormal):
    """A real orthogonal matrix, stored as a product of Householder reflections.

    Its first columns are, up to sign, the given orthonormal `columns`.
    """

    def __init__(self, columns: Tensor) -> None:
        super().__init__((len(columns), len(columns)), columns.dtype, columns.device)
        packed, weights = torch.geqrf(columns)
        normals = packed.tril(-1) + torch.eye(*columns.shape).to(columns)
        self.normals = (normals * weights.sqrt()).mT.unbind()

    def forward(self, x: Tensor) -> Tensor:
        return self._reflect(x, self.normals[::-1])

    def adjoint(self, z: Tensor) -> Tensor:
        return self._reflect(z, self.normals)

    def _reflect(self, x: Tensor, normals: tuple[Tensor, ...]) -> Tensor:
        for normal in normals:
            x = x - (x * normal).sum(-1, keepdim=True) * normal
        return x


class Scaled(Operator):
    """An operator times a real factor (..., 1), without a copy of its entries."""

    def __init__(self, inner: Operator, factor: Tensor) -> None:
        super().__init__(inner.shape, inner.dtype, inner.device)
        self.inner, self.factor = inner, factor

    def forward(self, x: Tensor) -> Tensor:
        return self.inner.forward(x * self.factor)

    def adjoint(self, z: Tensor) -> Tensor:
        return self.inner.adjoint(z) * self.factor

    def norm(self) -> Tensor:
        return self.inner.norm() * self.factor[..., 0].abs()

    def squared(self) -> Operator | None:
        return self.inner.squared()

    def svd(self) -> SVD:
        U, values, V = self.inner.svd()
        return SVD(U, values * self.factor, V)

    def unwrapped(self, dtype: torch.dtype) -> tuple[Product, Product, float] | None:
        """For a `MatrixWithSums` of this dtype, its two raw products and the factor still to apply.

        Returns None for any other operator. This bypasses the operator's Python calls, which for a
        small matrix would cost as much as the product itself.
        """
        A = self.inner
        if not (isinstance(A, MatrixWithSums) and A.entries.dtype == dtype):
            return None
        forward, back = multiplier(A.entries), multiplier(A.entries.mT)
        if dtype.is_complex:
            return forward, lambda z: back(z.conj_physical()).conj_physical_(), float(self.factor)
        return forward, back, float(self.factor)


class Diagonal(Operator):
    """A diagonal matrix with the real entries `gains` (N,)."""

    def __init__(self, gains: Tensor) -> None:
        super().__init__((len(gains), len(gains)), gains.dtype, gains.device)
        self.gains = gains

    def forward(self, x: Tensor) -> Tensor:
        return x * self.gains

    def adjoint(self, z: Tensor) -> Tensor:
        return z * self.gains
