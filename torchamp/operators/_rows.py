"""Leaving out the rows of an operator that measure nothing."""

import torch
from torch import Tensor

from torchamp.operators._algebra import Composition
from torchamp.operators._base import Operator, empty
from torchamp.operators._matrix import Matrix
from torchamp.operators._sampling import Samples


def live_rows(A: Operator) -> Tensor:
    """Whether each row (..., M) holds anything but zeros, from products with random numbers."""
    x = torch.rand(2, A.shape[-1], generator=torch.Generator().manual_seed(0), device="cpu")
    x = x.to(empty(A)).reshape(2, *(1 for _ in A.shape[:-2]), -1)
    live = A(x[:1])[0] != 0
    return live if live.all() else live | (A(x[1:])[0] != 0)  # one sum may cancel by chance


def rows_of(A: Operator, kept: Tensor) -> Operator:
    """A with only the rows at the places `kept`."""
    if isinstance(A, Matrix):
        return Matrix(A.entries[..., kept, :])
    return _Rows(Samples(A.shape[-2], kept, dtype=A.dtype, device=A.device), A)


class _Rows(Composition):
    """Samples of an operator's result. Unlike any composition, it knows its squared entries."""

    def squared(self) -> Operator | None:
        squared = self.inner.squared()
        return None if squared is None else _Rows(self.outer, squared)
