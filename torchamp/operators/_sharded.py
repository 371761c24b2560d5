"""A matrix whose rows are spread over the ranks of `torch.distributed`.

Every rank runs the same solver on the same vectors, and multiplies by its own rows alone.
"""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchamp._numerics.complex import abs2, interleave
from torchamp._numerics.tensors import norm, probes
from torchamp.operators._base import Operator
from torchamp.operators._matrix import Matrix


def from_dtensor(A: Any) -> Operator:
    mesh = A.device_mesh
    if A.ndim != 2 or mesh.ndim != 1 or not A.placements[0].is_shard(0):
        raise ValueError(
            f"A distributed A must be (M, N), with its rows sharded over a mesh of one axis, but "
            f"it is {tuple(A.shape)} with {A.placements}. Use the placements [Shard(0)]."
        )
    (m, _), local, count = A.shape, A.to_local(), mesh.size()
    sizes = [len(rows) for rows in torch.empty(m, 0).chunk(count)]
    if len(sizes) < count:
        raise ValueError(f"{m} rows leave one of {count} ranks with none. Use fewer ranks.")
    if len(local) != sizes[rank := mesh.get_local_rank()]:
        raise ValueError(
            f"Of A's {m} rows, rank {rank} should hold {sizes[rank]}, but it has {len(local)}. "
            f"Divide them as torch.chunk does, and give DTensor.from_local the shape and stride."
        )
    return Sharded(Matrix(local), sum(sizes[:rank]), m, mesh.get_group())


class Sharded(Operator):
    """A matrix of `m` rows, of which this rank of `group` holds `local`, from row `first` on."""

    def __init__(self, local: Matrix, first: int, m: int, group: Any) -> None:
        super().__init__((m, local.shape[-1]), local.dtype, local.device)
        self.local, self.first, self.group = local, first, group

    def forward(self, x: Tensor) -> Tensor:
        return self._joined(self.local.forward(_Replicated.apply(x, self.group)))

    def adjoint(self, z: Tensor) -> Tensor:
        own = _Replicated.apply(z, self.group).narrow(-1, self.first, self.local.shape[-2])
        return _SumOverRanks.apply(self.local.adjoint(own), self.group)

    def norm(self) -> Tensor:
        return norm(self._joined(self.local.norm()[None])[None])

    def squared(self) -> Operator:
        unit = _Replicated.apply(self.norm(), self.group)
        return Sharded(
            Matrix(abs2(self.local.entries / unit[None, None])),
            self.first,
            self.shape[0],
            self.group,
        )

    def squared_sums(self, unit: Tensor) -> tuple[Tensor, Tensor]:
        """The row and column sums of |Aₘₙ/unit|² over all ranks. See `Matrix.squared_sums`."""
        rows, columns = self.local.squared_sums(_Replicated.apply(unit, self.group))
        return self._joined(rows), _SumOverRanks.apply(columns, self.group)

    def check_shared(self, y: Tensor) -> None:
        """Raise a ValueError on every rank unless all have the same `y`.

        Otherwise the ranks would take different branches, and their collective calls would not
        match.
        """
        values = y.detach().flatten().nan_to_num(0, 0, 0)
        values = interleave(values) if values.is_complex() else values
        checksum = (values * probes(1, len(values), values)[0]).sum()
        ends = torch.stack([checksum, values.new_full((), len(values))])
        torch.distributed.all_reduce(
            both := torch.cat([ends, -ends]), torch.distributed.ReduceOp.MAX, self.group
        )
        if not torch.allclose(both[:2], -both[2:], atol=0):  # y may be in any units
            raise ValueError(
                "With a sharded A, every rank must pass the same y, and all of it. Send it with "
                "torch.distributed.broadcast, or pass it as a DTensor."
            )

    def _joined(self, own: Tensor) -> Tensor:
        """Gather the values (..., M) of all rows, as the sum of each rank's zero-padded values."""
        after = self.shape[-2] - self.first - own.shape[-1]
        return _SumOverRanks.apply(pad(own, (self.first, after)), self.group)


def _total(part: Tensor, group: Any) -> Tensor:
    total = part.resolve_conj().clone(memory_format=torch.contiguous_format)
    torch.distributed.all_reduce(total, group=group)
    return total


class _SumOverRanks(torch.autograd.Function):
    """An all-reduce. Every rank computes the same loss from it, so its gradient is not reduced."""

    @staticmethod
    def forward(ctx: Any, part: Tensor, group: Any) -> Tensor:
        return _total(part, group)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return gradient, None


class _Replicated(torch.autograd.Function):
    """The identity on a tensor that all ranks hold. Its backward pass sums their gradients."""

    @staticmethod
    def forward(ctx: Any, whole: Tensor, group: Any) -> Tensor:
        ctx.group = group
        return whole.view_as(whole)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return _total(gradient, ctx.group), None
