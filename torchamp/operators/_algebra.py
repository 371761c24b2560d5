"""Operators that are built from two others."""

from typing import Any

import torch
from torch import Tensor

from torchamp._numerics.complex import real_dtype
from torchamp._numerics.inputs import broadcast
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
        if (factor := row_gain(self.inner)) is not None:
            return (self.outer.norm() * factor[..., 0]).expand(self.shape[:-2])
        if (factor := row_gain(self.outer.H)) is not None:
            return (self.inner.norm() * factor[..., 0]).expand(self.shape[:-2])
        return super().norm()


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
    if isinstance(A, Orthonormal):
        return torch.ones(1, dtype=real_dtype(A.dtype), device=A.device)
    if isinstance(A, Adjoint):
        return gain(A.inner)
    if isinstance(A, Kronecker):
        return _joint_gain(A.left, A.right)
    joint = _joint_gain(A.outer, A.inner) if isinstance(A, Composition) else None
    return measured_gain(A) if joint is None else joint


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


def _joint_gain(A: Operator, B: Operator) -> Tensor | None:
    """The product of the gains, if both have orthonormal rows or both orthonormal columns."""
    if (A.shape[-2] - A.shape[-1]) * (B.shape[-2] - B.shape[-1]) < 0:
        return None
    if (first := gain(A)) is None or (second := gain(B)) is None:
        return None
    return first * second
