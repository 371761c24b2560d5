"""A dense matrix as an operator."""

from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from torchamp._kernels.passes import matrix_sums
from torchamp._numerics.complex import abs2
from torchamp._numerics.inputs import as_tensor, is_dtensor
from torchamp._numerics.products import multiply
from torchamp._numerics.tensors import has_values, norm, row_blocks, working_dtype
from torchamp.operators._base import KEPT, Operator

# `Sums` squares the entries without scaling them. Outside this range of Frobenius norms, the
# squares of weak columns could underflow in float32, or the sums overflow.
_SMALLEST_NORM, _LARGEST_NORM = 1e-4, 1e15


class Matrix(Operator):
    """A dense matrix, or a batch of them, as an operator.

    Wrap a tensor in this class to reuse its SVD across calls.

    A bfloat16 matrix is multiplied in bfloat16, while the rest of the computation stays in float32.
    Integer and float16 matrices are converted to float32, because the range of float16 is too small
    for the messages.

    Args:
        entries: A dense tensor or array of shape `(M, N)` or `(..., M, N)`, real or complex.

    Example:
        >>> A = Matrix(torch.randn(30, 10))
        >>> A(torch.ones(4, 10)).shape, A.svd() is A.svd()
        (torch.Size([4, 30]), True)
    """

    def __init__(self, entries: Any) -> None:
        entries = as_tensor(entries, "A")
        if entries.layout != torch.strided or is_dtensor(entries):
            raise TypeError(
                "Matrix takes dense entries. Use as_operator(A) for sparse or sharded ones."
            )
        if entries.ndim < 2:
            raise ValueError(
                f"A must be (M, N) or (..., M, N), not {tuple(entries.shape)}. The solvers take "
                f"the measurements first, then the matrix."
            )
        super().__init__(entries.shape, working_dtype(entries.dtype), entries.device)
        self.entries = entries

    def forward(self, x: Tensor) -> Tensor:
        """Compute `A·x`, of shape `(..., M)`.

        Args:
            x: Vectors `(..., N)` of the operator's dtype.
        """
        return multiply(x, self._factor)

    def adjoint(self, z: Tensor) -> Tensor:
        """Compute `Aᴴ·z`, of shape `(..., N)`.

        Args:
            z: Vectors `(..., M)` of the operator's dtype.
        """
        return multiply(z.conj(), self._factor.mT).conj().resolve_conj()

    def norm(self) -> Tensor:
        """Return the exact Frobenius norm of each matrix in the batch."""
        return norm(self.entries)

    def squared(self) -> Operator:
        """Return the operator whose entries are `|Aₘₙ|²/‖A‖²`, as a new dense matrix."""
        return Matrix(abs2(self.entries.to(self.dtype) / self.norm()[..., None, None]))

    def to(self, *targets: torch.dtype | torch.device | str) -> Self:
        """Return a copy on another device or in another precision.

        Args:
            *targets: A device, a dtype, or both. With float16 or bfloat16, real floating-point
                entries are stored in that dtype, while the vectors stay in float32.
        """
        moved = super().to(*targets)
        asked = [target for target in targets if isinstance(target, torch.dtype)]
        if asked and asked[-1].itemsize == 2 and moved.entries.is_floating_point():
            moved.entries = moved.entries.to(asked[-1])
        return moved

    def squared_sums(self, unit: Tensor) -> tuple[Tensor, Tensor]:
        """Sum `|Aₘₙ/unit|²` over each row and over each column, without copying the matrix.

        Args:
            unit: The number by which the entries are divided, with one value for each matrix in the
                batch. The Frobenius norm keeps the squares from overflowing.

        Returns:
            The row sums `(..., M)` and the column sums `(..., N)`.
        """
        rows, columns = unit.new_empty(self.shape[:-1]), unit.new_zeros(())
        first, inverse = 0, unit.reciprocal()[..., None, None]
        for block in row_blocks(self.entries):
            squares = abs2(block * inverse)
            rows.narrow(-1, first, block.shape[-2]).copy_(squares.sum(-1))
            first, columns = first + block.shape[-2], columns + squares.sum(-2)
        return rows, columns

    @property
    def _factor(self) -> Tensor:
        """The entries in the type in which they are multiplied."""
        return self.entries if self.entries.dtype == torch.bfloat16 else self.entries.to(self.dtype)


class Sums(NamedTuple):
    """The sums of |Aₘₙ|² over each row and each column, and those of Aₘₙ itself."""

    row_squares: Tensor
    column_squares: Tensor
    rows: Tensor
    columns: Tensor


class MatrixWithSums(Matrix):
    """A matrix with its norm and its row and column sums, from which its checks need no more.

    They would go stale if the entries changed, so an instance is used for one solver call only.
    """

    sums: Sums
    size: Tensor
    has_faint_rows: bool  # whose squares sum to zero, so that they may be rows of zeros

    @classmethod
    def of(cls, A: Operator, inspects: bool = False) -> Operator:
        """A with its sums, or A itself if it is not one plain matrix or its norm is extreme.

        A native kernel takes the sums in one pass. Where none applies, torch takes them only if the
        caller `inspects` A, since the host must then wait for the device.
        """
        if type(A) is not Matrix or torch.compiler.is_compiling():
            return A
        if not vars(A).keys().isdisjoint(vars(Matrix)):
            return A
        if (sums := matrix_sums(A.entries) or (_sums(A) if inspects else None)) is None:
            return A
        size = sums[0].sum().sqrt()
        seen_size, faintest = torch.stack([size, sums[0].amin()]).tolist()
        if not _SMALLEST_NORM < seen_size < _LARGEST_NORM:
            return A
        vars(A).setdefault(KEPT, {})
        summed = cls.__new__(cls)
        vars(summed).update(vars(A), sums=Sums(*sums), size=size, has_faint_rows=faintest == 0)
        return summed

    def norm(self) -> Tensor:
        return self.size

    def squared_sums(self, unit: Tensor) -> tuple[Tensor, Tensor]:
        return self.sums.row_squares / (square := unit.square()), self.sums.column_squares / square

    def __repr__(self) -> str:
        return repr(Matrix(self.entries))


def _sums(A: Matrix) -> Sums | None:
    entries = A.entries
    is_plain = entries.ndim == 2 and entries.dtype == A.dtype and entries.numel() > 0
    if not (is_plain and has_values(entries)):
        return None
    return Sums(*A.squared_sums(entries.real.new_ones(())), entries.sum(1), entries.sum(0))
