"""Operators that are built from two others."""

from typing import Any

import torch
from torch import Tensor

from torchamp._numerics.complex import real_dtype
from torchamp._numerics.inputs import broadcast
from torchamp._numerics.tensors import readable
from torchamp.operators._base import Adjoint, Operator, empty
from torchamp.operators._convert import as_operator
from torchamp.operators._inspection import measured_gain
from torchamp.operators._simple import Orthonormal


class Composition(Operator):
    """`outer @ inner`. A factor that preserves lengths hands on the other one's norm and SVD."""

    def __init__(self, outer: Any, inner: Any) -> None:
        if any(getattr(factor, "ndim", 2) < 2 for factor in (outer, inner)):
            raise ValueError("A @ B composes operators. For the product with vectors, call A(x).")
        outer, inner, batch, dtype = _matched(outer, inner)
        if outer.shape[-1] != inner.shape[-2]:
            raise ValueError(
                f"A @ B needs as many columns in A as rows in B, but they are {outer.shape} and "
                f"{inner.shape}. Check their order; for the product with vectors, call A(x)."
            )
        super().__init__((*batch, outer.shape[-2], inner.shape[-1]), dtype, outer.device)
        self.outer, self.inner = outer, inner

    def forward(self, x: Tensor) -> Tensor:
        return self.outer(self.inner(x))

    def adjoint(self, z: Tensor) -> Tensor:
        return self.inner.H(self.outer.H(z))

    def norm(self) -> Tensor:
        """Exact if the inner factor has orthonormal rows, or the outer one such columns."""
        pairs = (self.outer.H, self.inner), (self.inner, self.outer)
        wide = [(even, other) for even, other in pairs if even.shape[-2] <= even.shape[-1]]
        for even, other in wide:
            if _is_orthonormal(even):
                return other.norm().expand(self.shape[:-2])
        size = super().norm()
        for even, other in wide:  # chosen on the device, which is not waited for
            factor, holds = measured_gain(even)
            size = torch.where(holds, other.norm() * factor[..., 0].nan_to_num(), size)
        return size


class Kronecker(Operator):
    """`torch.kron(left, right)`, never formed: it takes X to left·X·rightᵀ, flattened by rows.

    Its norm, squared entries and SVD come from those of the factors.

    Args:
        left: (..., M₁, N₁), as anything that `as_operator` takes.
        right: (..., M₂, N₂), likewise. The product is (..., M₁·M₂, N₁·N₂).

    Example:
        >>> left, X, right = torch.randn(4, 2), torch.randn(2, 3), torch.randn(5, 3)
        >>> Z = Kronecker(left, right)(X.flatten()).reshape(4, 5)
        >>> torch.allclose(Z, left @ X @ right.T, atol=1e-5)
        True
    """

    def __init__(self, left: Any, right: Any) -> None:
        left, right, batch, dtype = _matched(left, right)
        m, n = left.shape[-2] * right.shape[-2], left.shape[-1] * right.shape[-1]
        super().__init__((*batch, m, n), dtype, left.device)
        self.left, self.right = left, right

    def forward(self, x: Tensor) -> Tensor:
        return self._apply(self.left, self.right, x)

    def adjoint(self, z: Tensor) -> Tensor:
        return self._apply(self.left.H, self.right.H, z)

    def norm(self) -> Tensor:
        return self.left.norm() * self.right.norm()

    def squared(self) -> Operator | None:
        left, right = self.left.squared(), self.right.squared()
        return None if left is None or right is None else Kronecker(left, right)

    def _apply(self, left: Operator, right: Operator, x: Tensor) -> Tensor:
        batch = torch.broadcast_shapes(x.shape[:-1], self.shape[:-2])
        X = x.expand(*batch, x.shape[-1]).reshape(*batch, left.shape[-1], right.shape[-1])
        return _on_rows(left, _on_rows(right, X).mT).mT.flatten(-2)


def gain(A: Operator) -> Tensor | None:
    """The factor (..., 1) up to which A's shorter side is orthonormal; None if it is not."""
    if _is_orthonormal(A):
        return torch.ones(1, dtype=real_dtype(A.dtype), device=A.device)
    if isinstance(A, Adjoint):
        return gain(A.inner)
    factors = _alike_factors(A)
    first = gain(factors[0]) if factors else None
    if first is not None and (second := gain(factors[1])) is not None:
        return first * second
    if isinstance(A, Kronecker) or not readable(empty(A)):
        return None
    factor, holds = measured_gain(A)
    return factor if holds else None


def row_gain(A: Operator) -> Tensor | None:
    """`gain`, if it is the rows that are orthonormal."""
    return gain(A) if A.shape[-2] <= A.shape[-1] else None


def _on_rows(A: Operator, X: Tensor) -> Tensor:
    """A times each row of X (..., K, N). K goes first, where it cannot meet A's batch axes."""
    return A(X.movedim(-2, 0)).movedim(0, -2)


def _matched(A: Any, B: Any) -> tuple[Operator, Operator, tuple[int, ...], torch.dtype]:
    """Both as operators in the higher precision, and the batch shape and type of their product."""
    A, B = as_operator(A), as_operator(B)
    if empty(A).device != empty(B).device:
        raise ValueError(
            f"The factors are on {A.device} and {B.device}. Move one of them with .to(device)."
        )
    if (batch := broadcast(A.shape[:-2], B.shape[:-2])) is None:
        raise ValueError(
            f"The batch axes of the factors {A.shape} and {B.shape} do not broadcast. Give them "
            f"the same batch shape, or give one of them none."
        )
    dtype = torch.promote_types(A.dtype, B.dtype)
    A, B = (f if real_dtype(f.dtype) == real_dtype(dtype) else f.to(dtype) for f in (A, B))
    return A, B, batch, dtype


def _is_orthonormal(A: Operator) -> bool:
    """Whether A's shorter side is so by construction."""
    if isinstance(A, Adjoint):
        return _is_orthonormal(A.inner)
    if factors := _alike_factors(A):
        return _is_orthonormal(factors[0]) and _is_orthonormal(factors[1])
    return isinstance(A, Orthonormal)


def _alike_factors(A: Operator) -> tuple[Operator, ...]:
    """A's two factors, if it has them and they are both wide or both tall."""
    if not isinstance(A, Composition | Kronecker):
        return ()
    B, C = (A.left, A.right) if isinstance(A, Kronecker) else (A.outer, A.inner)
    return (B, C) if (B.shape[-2] - B.shape[-1]) * (C.shape[-2] - C.shape[-1]) >= 0 else ()
