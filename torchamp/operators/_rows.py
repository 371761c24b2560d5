"""Operators made of some rows of another, or of the real and imaginary parts of its rows."""

import torch
from torch import Tensor

from torchamp._numerics.complex import deinterleave, interleave, real_dtype
from torchamp._numerics.tensors import capturing, has_values
from torchamp.operators._algebra import Composition
from torchamp.operators._base import KEPT, Operator, empty
from torchamp.operators._functions import Functions
from torchamp.operators._matrix import Matrix
from torchamp.operators._memory import cached, kept
from torchamp.operators._sampling import Samples
from torchamp.operators._simple import Scaled


def nonzero_rows(A: Operator) -> Tensor:
    """A mask (..., M) of the non-zero rows, found from products with random vectors."""
    x = torch.empty(2, A.shape[-1], dtype=torch.float32, device="cpu").uniform_(
        generator=torch.Generator().manual_seed(0)
    )
    x = x.to(empty(A)).reshape(2, *(1 for _ in A.shape[:-2]), -1)
    live = A(x[:1])[0] != 0
    return live if live.all() else live | (A(x[1:])[0] != 0)  # one sum may cancel by chance


def without_padding(A: Operator) -> tuple[Tensor, Tensor, Operator] | None:
    """Drop the zero rows of an operator that is given by functions.

    deepinv's operators return zeros for what they do not measure. Returns the mask of the non-zero
    rows, their indices, and the operator with only those rows; or None if nothing can be dropped.
    """
    outer = A
    while isinstance(outer, Composition):
        outer = outer.outer
    if not isinstance(outer, Functions) or len(A.shape) > 2 or not has_values(empty(A)):
        return None

    def find() -> tuple[Tensor, Tensor, Operator] | None:
        rows = (live := nonzero_rows(A)).nonzero()[:, 0]
        return (live, rows, rows_of(A, rows)) if 0 < len(rows) < len(live) else None

    return cached(A, "live", find)


def rows_of(A: Operator, rows: Tensor) -> Operator:
    """A with only the rows at these indices."""
    if isinstance(A, Matrix):
        return Matrix(A.entries[..., rows, :])
    return _Rows(Samples(A.shape[-2], rows, dtype=A.dtype, device=A.device), A)


def real_parts(A: Operator) -> Operator:
    """The real operator (2M, N) that gives Re and Im of each entry of A·x in turn, for real x."""
    parts = Matrix(interleave(A.entries.mT).mT) if isinstance(A, Matrix) else _Parts(A)
    if has_values(empty(A)) or capturing(empty(A)):  # so that the next call finds its SVD
        vars(parts)[KEPT] = kept(A).setdefault("real parts", {})
    return parts


class _Rows(Composition):
    """Some rows of an operator. Unlike a general composition, it can give its squared entries."""

    def norm(self) -> Tensor:
        if (squared := self.inner.squared()) is None:
            return super().norm()
        return self.inner.norm() * self._share(squared)[..., 0].sqrt()

    def squared(self) -> Operator | None:
        if (squared := self.inner.squared()) is None:
            return None
        return Scaled(Composition(self.outer, squared), 1 / self._share(squared))

    def _share(self, squared: Operator) -> Tensor:
        """The fraction (..., 1) of the squared Frobenius norm that lies in these rows."""
        return self.outer(squared(empty(squared).new_ones(self.shape[-1]))).sum(-1, keepdim=True)


class _Parts(Operator):
    """A complex operator on real vectors, with each row split into its real and imaginary parts."""

    def __init__(self, inner: Operator) -> None:
        *batch, m, n = inner.shape
        super().__init__((*batch, 2 * m, n), real_dtype(inner.dtype), inner.device)
        self.inner = inner

    def forward(self, x: Tensor) -> Tensor:
        return interleave(self.inner(x))

    def adjoint(self, z: Tensor) -> Tensor:
        return self.inner.adjoint(deinterleave(z)).real

    def norm(self) -> Tensor:
        return self.inner.norm()
