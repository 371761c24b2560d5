"""Operators that are built from two others."""

from typing import Any

import torch
from torch import Tensor

from torchamp._numerics.complex import real_dtype
from torchamp._numerics.inputs import broadcast
from torchamp._numerics.tensors import has_values
from torchamp.operators._base import Adjoint, Operator, empty
from torchamp.operators._convert import as_operator
from torchamp.operators._inspection import measured_gain
from torchamp.operators._simple import Orthonormal


class Composition(Operator):
    """The product `outer @ inner` of two operators.

    If one factor is an isometry, the product's norm and SVD follow from those of the other.
    """

    def __init__(self, outer: Any, inner: Any) -> None:
        if any(getattr(factor, "ndim", 2) < 2 for factor in (outer, inner)):
            raise ValueError("A @ B composes operators. For the product with vectors, call A(x).")
        outer, inner, batch, dtype = _as_factors(outer, inner)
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
        """The Frobenius norm.

        It is that of the other factor if the inner one has orthonormal rows, or the outer one has
        orthonormal columns. Otherwise it is estimated.
        """
        pairs = (self.outer.H, self.inner), (self.inner, self.outer)
        wide = [
            (candidate, other)
            for candidate, other in pairs
            if candidate.shape[-2] <= candidate.shape[-1]
        ]
        for candidate, other in wide:
            if _is_orthonormal(candidate):
                return other.norm().expand(self.shape[:-2])
        size = super().norm()
        for candidate, other in wide:  # `where` avoids synchronising with the device
            factor, holds = measured_gain(candidate)
            size = torch.where(holds, other.norm() * factor[..., 0].nan_to_num(), size)
        return size


class Kronecker(Operator):
    """The Kronecker product `torch.kron(left, right)`, applied without being formed.

    It maps a matrix X to `left·X·rightᵀ`, where both are flattened row by row, so its shape is
    `(..., M₁·M₂, N₁·N₂)`. Its norm, squared entries and SVD come from those of the factors.

    Args:
        left: The left factor `(..., M₁, N₁)`, in any form that `as_operator` accepts.
        right: The right factor `(..., M₂, N₂)`, in any such form.

    Example:
        >>> left, X, right = torch.randn(4, 2), torch.randn(2, 3), torch.randn(5, 3)
        >>> Z = Kronecker(left, right)(X.flatten()).reshape(4, 5)
        >>> torch.allclose(Z, left @ X @ right.T, atol=1e-5)
        True
    """

    def __init__(self, left: Any, right: Any) -> None:
        left, right, batch, dtype = _as_factors(left, right)
        m, n = left.shape[-2] * right.shape[-2], left.shape[-1] * right.shape[-1]
        super().__init__((*batch, m, n), dtype, left.device)
        self.left, self.right = left, right

    def forward(self, x: Tensor) -> Tensor:
        """Compute `A·x`, of shape `(..., M)`, by applying one factor at a time.

        Args:
            x: Vectors `(..., N)` of the operator's dtype.
        """
        return self._apply(self.left, self.right, x)

    def adjoint(self, z: Tensor) -> Tensor:
        """Compute `Aᴴ·z`, of shape `(..., N)`, by applying one factor's adjoint at a time.

        Args:
            z: Vectors `(..., M)` of the operator's dtype.
        """
        return self._apply(self.left.H, self.right.H, z)

    def norm(self) -> Tensor:
        """Return the Frobenius norm, which is the product of the factors' norms."""
        return self.left.norm() * self.right.norm()

    def squared(self) -> Operator | None:
        """Return the operator whose entries are `|Aₘₙ|²/‖A‖²`, if both factors provide theirs."""
        left, right = self.left.squared(), self.right.squared()
        return None if left is None or right is None else Kronecker(left, right)

    def _apply(self, left: Operator, right: Operator, x: Tensor) -> Tensor:
        batch = torch.broadcast_shapes(x.shape[:-1], self.shape[:-2])
        X = x.expand(*batch, x.shape[-1]).reshape(*batch, left.shape[-1], right.shape[-1])
        return _on_rows(left, _on_rows(right, X).mT).mT.flatten(-2)


def gain(A: Operator) -> Tensor | None:
    """The factor c (..., 1) for which A/c is orthonormal, or None if none is found.

    "Orthonormal" refers to the rows of a wide operator, and to the columns of a tall one.
    """
    if _is_orthonormal(A):
        return torch.ones(1, dtype=real_dtype(A.dtype), device=A.device)
    if isinstance(A, Adjoint):
        return gain(A.inner)
    factors = _factors_of_same_aspect(A)
    first = gain(factors[0]) if factors else None
    if first is not None and (second := gain(factors[1])) is not None:
        return first * second
    if isinstance(A, Kronecker) or not has_values(empty(A)):
        return None
    factor, holds = measured_gain(A)
    return factor if holds else None


def row_gain(A: Operator) -> Tensor | None:
    """The factor c for which A/c has orthonormal rows, or None if none is found."""
    return gain(A) if A.shape[-2] <= A.shape[-1] else None


def _on_rows(A: Operator, X: Tensor) -> Tensor:
    """Apply A to each row of X (..., K, N). The axis K is moved in front of A's batch axes."""
    return A(X.movedim(-2, 0)).movedim(0, -2)


def _as_factors(A: Any, B: Any) -> tuple[Operator, Operator, tuple[int, ...], torch.dtype]:
    """Convert two factors to operators in the higher of their precisions.

    Also returns the batch shape and the dtype of their product.
    """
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
    """Whether A's rows or columns, whichever are fewer, are orthonormal by construction."""
    if isinstance(A, Adjoint):
        return _is_orthonormal(A.inner)
    if factors := _factors_of_same_aspect(A):
        return _is_orthonormal(factors[0]) and _is_orthonormal(factors[1])
    return isinstance(A, Orthonormal)


def _factors_of_same_aspect(A: Operator) -> tuple[Operator, ...]:
    """A's two factors, if it has them and they are both wide or both tall."""
    if not isinstance(A, Composition | Kronecker):
        return ()
    B, C = (A.left, A.right) if isinstance(A, Kronecker) else (A.outer, A.inner)
    return (B, C) if (B.shape[-2] - B.shape[-1]) * (C.shape[-2] - C.shape[-1]) >= 0 else ()
