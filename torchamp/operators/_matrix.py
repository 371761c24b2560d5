"""A dense matrix as an operator."""

from typing import Any

import torch
from torch import Tensor

from torchamp._numerics.complex import abs2
from torchamp._numerics.inputs import as_tensor
from torchamp._numerics.products import multiply
from torchamp._numerics.tensors import norm, working_dtype
from torchamp.operators._base import Operator


class Matrix(Operator):
    """A dense matrix (M, N), or a batch (..., M, N). Wrap one to keep its SVD across calls.

    A bfloat16 matrix is multiplied in bfloat16, and everything else stays in float32. Integer and
    float16 matrices are converted to float32, as float16 lacks the range for the messages.

    Example:
        >>> A = Matrix(torch.randn(30, 10))
        >>> A(torch.ones(4, 10)).shape, A.svd() is A.svd()
        (torch.Size([4, 30]), True)
    """

    def __init__(self, entries: Any) -> None:
        entries = as_tensor(entries, "A")
        if entries.layout != torch.strided:
            raise TypeError("Matrix takes dense entries. Use as_operator(A) for sparse ones.")
        if entries.ndim < 2:
            raise ValueError(
                f"A must be (M, N) or (..., M, N), not {tuple(entries.shape)}. The solvers take "
                f"the measurements first, then the matrix."
            )
        super().__init__(entries.shape, working_dtype(entries.dtype), entries.device)
        self.entries = entries

    def forward(self, x: Tensor) -> Tensor:
        return multiply(x, self._factor)

    def adjoint(self, z: Tensor) -> Tensor:
        return multiply(z.conj(), self._factor.mT).conj().resolve_conj()

    def norm(self) -> Tensor:
        return norm(self.entries)

    def squared(self) -> Operator:
        return Matrix(abs2(self.entries.to(self.dtype) / self.norm()[..., None, None]))

    @property
    def _factor(self) -> Tensor:
        """The entries in the type in which they are multiplied."""
        return self.entries if self.entries.dtype == torch.bfloat16 else self.entries.to(self.dtype)
