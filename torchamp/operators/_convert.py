"""Conversion of every supported kind of matrix to an `Operator`."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchamp._numerics.inputs import is_dtensor
from torchamp.operators._adapters import from_linear_operator, from_physics
from torchamp.operators._base import Operator
from torchamp.operators._matrix import Matrix
from torchamp.operators._sharded import from_dtensor
from torchamp.operators._sparse import Sparse


def as_operator(A: Any, *, signal_shape: Sequence[int] | None = None) -> Operator:
    """Convert a matrix, or another library's operator, to an `Operator`.

    `recover` does this itself. Convert `A` beforehand to reuse its SVD across several calls.

    Args:
        A: An `Operator`, which is returned unchanged; a dense tensor or array `(..., M, N)`; a
            sparse tensor or SciPy sparse matrix `(M, N)`, which is copied; a `DTensor` whose rows
            are sharded; a SciPy `LinearOperator`; or an object with deepinv's methods `A` and
            `A_adjoint`, whose images and measurements become flat vectors.
        signal_shape: The shape `(C, H, W)` of one signal, for a deepinv object that does not state
            it.

    Returns:
        An operator from `(..., N)` to `(..., M)`.

    Example:
        >>> as_operator(torch.eye(3).to_sparse())(torch.arange(3.0))
        tensor([0., 1., 2.])
    """
    if not isinstance(A, Tensor | Operator) and hasattr(A, "A_adjoint"):
        return from_physics(A, signal_shape)
    if signal_shape is not None:
        raise ValueError("signal_shape is only for objects with `A` and `A_adjoint`. Leave it out.")
    if isinstance(A, Operator):
        return A
    if isinstance(A, Tensor) and is_dtensor(A):
        return from_dtensor(A)
    if isinstance(A, Tensor):
        return Matrix(A) if A.layout == torch.strided else Sparse(A)
    if hasattr(A, "tocoo"):
        return Sparse(A)
    if hasattr(A, "rmatvec"):
        return from_linear_operator(A)
    if callable(A) or (isinstance(A, tuple | list) and any(callable(item) for item in A)):
        raise TypeError(
            "A must be a matrix or an operator. For products that are given as functions, pass "
            "operators.from_functions(forward, adjoint, (M, N))."
        )
    return Matrix(A)
