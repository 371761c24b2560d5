"""Plain questions about any operator: its rounding, its entries, whether its products are right."""

import torch
from torch import Tensor

from torchamp._numerics.complex import real_dtype
from torchamp._numerics.tensors import norm, readable
from torchamp.operators._base import Operator, empty, probe_vectors
from torchamp.operators._checks import check_adjoint
from torchamp.operators._functions import Functions
from torchamp.operators._matrix import Matrix
from torchamp.operators._simple import Scaled

_LARGEST_DENSE = 2**26  # entries of the largest matrix that is formed from an operator


def resolution(A: Operator) -> float:
    """The relative rounding error of a product."""
    dtypes = [A.dtype, A.native_dtype] if isinstance(A, Functions) else [A.dtype]
    if isinstance(A, Matrix) and A.entries.dtype == torch.bfloat16:
        dtypes = [torch.bfloat16]
    own = [torch.finfo(real_dtype(dtype)).eps for dtype in dtypes]
    return max(own + [resolution(part) for part in _parts(A)])


def check_products(A: Operator) -> None:
    """Raise a ValueError if products that a user wrote are not adjoint. Ours cost nothing."""
    if not readable(empty(A)):
        return
    for part in _parts(A):
        check_products(part)
    products = A.forward, A.adjoint
    if not all(str(getattr(f, "__module__", "")).startswith("torchamp.") for f in products):
        check_adjoint(A, type(A).__name__, resolution(A))


def can_form(A: Operator) -> bool:
    """Whether `dense` is within reach."""
    if isinstance(A, Scaled):
        return can_form(A.inner)
    return isinstance(A, Matrix) or A.shape[-2] * A.shape[-1] <= _LARGEST_DENSE


def dense(A: Operator) -> Tensor:
    """The entries (..., M, N)."""
    if isinstance(A, Matrix):
        return A.entries.to(A.dtype)
    m, n = A.shape[-2:]
    if not can_form(A):
        raise ValueError(
            f"GVAMP needs an SVD, and this {m} × {n} operator is too large to form as a "
            f'matrix. Use algorithm="gamp", or give the operator an `svd` method.'
        )
    if m < n:
        return dense(A.H).mH.resolve_conj()
    return A(probe_vectors(A, n)).movedim(0, -1)


def measured_gain(A: Operator) -> Tensor | None:
    """The factor (..., 1) up to which the shorter side is orthonormal on a few probes, or None."""
    A = tall(A)
    x = probe_vectors(A, 2)
    if not readable(x) or (z := A(x)).requires_grad:
        return None
    factor = (norm(z.movedim(0, -2)) / norm(x.movedim(0, -2)))[..., None]
    error = torch.linalg.vector_norm(A.H(z / factor) / factor - x, dim=-1)
    allowed = resolution(A) ** 0.5 * torch.linalg.vector_norm(x, dim=-1)
    return factor if (error <= allowed).all() else None


def tall(A: Operator) -> Operator:
    """A or its adjoint, whichever has no more columns than rows."""
    return A if A.shape[-2] >= A.shape[-1] else A.H


def columns(A: Operator, places: Tensor) -> Tensor:
    """The columns (..., M) at `places` (..., 1), whose batch axes broadcast with A's."""
    if isinstance(A, Scaled):
        return columns(A.inner, places) * A.factor
    if isinstance(A, Matrix) and A.entries.ndim == 2:
        return A.entries.T[places[..., 0]].to(A.dtype)
    return A((places == torch.arange(A.shape[-1], device=A.device)).to(A.dtype))


def _parts(A: Operator) -> list[Operator]:
    """The operators that A is built from."""
    return [value for value in A.__dict__.values() if isinstance(value, Operator)]
