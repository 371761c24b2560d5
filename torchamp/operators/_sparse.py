"""A sparse matrix as an operator."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from torchamp._numerics.complex import abs2, interleave, real_dtype
from torchamp._numerics.inputs import as_tensor
from torchamp._numerics.tensors import norm, working_dtype
from torchamp.operators._base import Operator


class Rows(NamedTuple):
    """A CSR matrix in dense tensors, which unlike sparse ones can be compiled and copied."""

    starts: Tensor
    columns: Tensor
    values: Tensor

    @classmethod
    def compress(cls, rows: Tensor, columns: Tensor, values: Tensor, count: int) -> "Rows":
        rows, order = rows.sort(stable=True)
        starts = torch.searchsorted(rows, torch.arange(count, device=rows.device))
        return cls(starts, columns[order], values[order])

    def multiply(self, x: Tensor) -> Tensor:
        shape = *x.shape[:-1], len(self.starts)
        if x.numel() == 0:
            return x.new_zeros(shape)
        table = x.reshape(-1, x.shape[-1]).T.contiguous()
        if not x.is_complex():
            return self._sum(table, self.values).T.reshape(shape)
        a, b = (self._sum(interleave(table), v) for v in (self.values.real, self.values.imag))
        return torch.complex(a[:, ::2] - b[:, 1::2], a[:, 1::2] + b[:, ::2]).T.reshape(shape)

    def _sum(self, table: Tensor, weights: Tensor) -> Tensor:
        """For each row of the matrix, the weighted sum of the rows of `table` that it picks."""
        return embedding_bag(
            self.columns, table, self.starts, mode="sum", per_sample_weights=weights.contiguous()
        )


class Sparse(Operator):
    """A copy of a sparse tensor or a SciPy sparse matrix (M, N), in any layout."""

    def __init__(self, entries: Any) -> None:
        if entries.ndim != 2:
            raise ValueError(
                f"A sparse A must be one matrix (M, N), not {tuple(entries.shape)}. Make a batch "
                f"dense, or pass its matrices one at a time."
            )
        (m, n), (rows, columns, values) = entries.shape, _triplets(entries)
        values = values.to(working_dtype(values.dtype))
        super().__init__((m, n), values.dtype, values.device)
        self.rows = Rows.compress(rows, columns, values, m)
        self.adjoint_rows = Rows.compress(columns, rows, values.conj().resolve_conj(), n)

    def forward(self, x: Tensor) -> Tensor:
        return self.rows.multiply(x)

    def adjoint(self, z: Tensor) -> Tensor:
        return self.adjoint_rows.multiply(z)

    def norm(self) -> Tensor:
        values = self.rows.values
        return norm(values[None]) if len(values) else values.abs().sum()

    def squared(self) -> Operator:
        squared, size = self.to(), self.norm()
        Operator.__init__(squared, self.shape, real_dtype(self.dtype), self.device)
        squared.rows, squared.adjoint_rows = (
            rows._replace(values=abs2(rows.values / size))
            for rows in (self.rows, self.adjoint_rows)
        )
        return squared


def _triplets(entries: Any) -> tuple[Tensor, Tensor, Tensor]:
    """The row, column and value of each stored entry, with repeated ones added up."""
    if not isinstance(entries, Tensor):
        coo = entries.tocoo(copy=True)
        coo.sum_duplicates()
        rows, columns = torch.from_numpy(np.array(coo.coords, dtype=np.int64))
        return rows, columns, as_tensor(coo.data, "A")
    coo = entries if entries.is_sparse else entries.to_sparse_coo()
    coo = (coo.to_dense().to_sparse() if coo.dense_dim() else coo).coalesce()
    return coo.indices()[0], coo.indices()[1], coo.values()
