"""The SVD of any operator: from its structure if possible, and otherwise from its entries."""

from collections.abc import Callable

from torch import Tensor

from torchamp._numerics.complex import real_dtype
from torchamp._numerics.tensors import svd
from torchamp.operators._algebra import Composition, Kronecker, gain, row_gain
from torchamp.operators._base import SVD, Adjoint, Operator
from torchamp.operators._inspection import can_form, dense, tall
from torchamp.operators._matrix import Matrix
from torchamp.operators._memory import cached
from torchamp.operators._simple import Identity, Scaled


def can_decompose(A: Operator, may_form: Callable[[Operator], bool] = can_form) -> bool:
    """Whether `A.svd()` is possible, if only operators that `may_form` accepts are made dense."""
    if isinstance(A, Scaled | Adjoint):
        return can_decompose(A.inner, may_form)
    if type(A).svd is not Operator.svd:
        return True
    if isinstance(A, Kronecker):
        return can_decompose(A.left, may_form) and can_decompose(A.right, may_form)
    if isinstance(A, Composition) and gain(A) is None:
        if _inner_gain(A) is not None:
            return can_decompose(A.outer, may_form)
        if _outer_gain(A) is not None:
            return can_decompose(A.inner, may_form)
    return may_form(A) or gain(A) is not None


def decompose(A: Operator) -> SVD:
    """`A.svd()`, for an operator that has none of its own."""
    return cached(A, "svd", lambda: _compute(A))


def _compute(A: Operator) -> SVD:
    if (factor := gain(A)) is not None:  # A/factor itself holds the singular vectors
        k = min(A.shape[-2:])
        U: Operator = Scaled(tall(A), 1 / factor)
        V: Operator = Identity((k, k), real_dtype(A.dtype), A.device)
        U, V = (U, V) if tall(A) is A else (V, U)
        return SVD(U, factor.expand(*factor.shape[:-1], k), V)
    if isinstance(A, Adjoint):
        U, values, V = A.inner.svd()
        return SVD(V, values, U)
    if isinstance(A, Kronecker):
        left, right = A.left.svd(), A.right.svd()
        values = (left.values[..., :, None] * right.values[..., None, :]).flatten(-2)
        return SVD(Kronecker(left.U, right.U), values, Kronecker(left.V, right.V))
    if isinstance(A, Composition) and (factor := _inner_gain(A)) is not None:
        U, values, V = A.outer.svd()
        return SVD(U, values * factor, Scaled(A.inner.H, 1 / factor) @ V)
    if isinstance(A, Composition) and (factor := _outer_gain(A)) is not None:
        U, values, V = A.inner.svd()
        return SVD(Scaled(A.outer, 1 / factor) @ U, values * factor, V)
    return by_entries(A)


def by_entries(A: Operator) -> SVD:
    """The SVD of A as a dense matrix, whose factors are dense matrices too."""
    left_vectors, values, Vh = svd(dense(A))
    return SVD(Matrix(left_vectors), values, Matrix(Vh.mH.resolve_conj()))


def _inner_gain(A: Composition) -> Tensor | None:
    """The inner factor's gain, if its rows are orthonormal up to that and the outer has an SVD."""
    factor = row_gain(A.inner)
    return factor if factor is not None and can_decompose(A.outer) else None


def _outer_gain(A: Composition) -> Tensor | None:
    """The outer factor's gain, if its columns are orthonormal up to it and the inner has an SVD."""
    factor = row_gain(A.outer.H)
    return factor if factor is not None and can_decompose(A.inner) else None
