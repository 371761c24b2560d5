"""`torch.func.vmap` over a solver that branches on values: the mapped axis becomes a batch axis."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_map

from torchamp._numerics.inputs import as_tensor
from torchamp._solution import Solution
from torchamp.operators import Matrix, Operator
from torchamp.operators._base import empty

Solve = Callable[..., Solution]


def mapped(solve: Solve, y: Any, A: Operator, start: Solution | None, **arrays: Any) -> Solution:
    """`solve(y, A, start, mask, sigma, covariates)`, for arguments that `vmap` may have wrapped."""
    y, rest = as_tensor(y, "y"), [v if v is None else as_tensor(v, k) for k, v in arrays.items()]
    if not torch._C._functorch.is_batchedtensor(A(empty(A).new_zeros(A.shape[-1]))):
        return _Mapped.apply(solve, y, A, start, *rest)[0]
    if not isinstance(A, Matrix):
        raise ValueError(
            "Under vmap, `recover` maps only a dense A. Give the operator batch axes and leave "
            "out vmap, or use UnrolledAMP."
        )
    return _Mapped.apply(solve, y, A.entries, start, *rest)[0]


class _Mapped(torch.autograd.Function):
    """Its result is in a list, which `apply` passes on as it is."""

    @staticmethod
    def forward(solve: Solve, y: Tensor, A: Any, *others: Any) -> list[Solution]:
        return [solve(y, A, *others)]

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        pass

    @staticmethod
    def vmap(
        info: Any, axes: Any, solve: Solve, y: Tensor, A: Any, start: Any, *rest: Any
    ) -> tuple[list[Solution], int]:
        _, y_axis, A_axis, start_axes, *others = axes
        rank = max(y.ndim - 1 - (y_axis is not None), len(A.shape) - 2 - (A_axis is not None))

        def lead(tensor: Tensor, axis: int | None, core: int) -> Tensor:
            """The mapped axis first, then `rank` batch axes, then the `core` ones."""
            tensor = tensor[None] if axis is None else tensor.movedim(axis, 0)
            shape = (1,) * (1 + rank + core - tensor.ndim) + tensor.shape[1:]
            return tensor.reshape(len(tensor), *shape).expand(info.batch_size, *shape)

        if start is not None:
            own = start.x.ndim - 1 - (start_axes.x is not None)
            start = tree_map(
                lambda t, axis: lead(t, axis, t.ndim - own - (axis is not None)), start, start_axes
            )
        A = A if A_axis is None else lead(A, A_axis, 2)
        if others[-1] is not None and rest[-1].ndim == 2:  # one covariate, as a vector
            rest = *rest[:-1], rest[-1][..., None]
        arrays = zip(rest, others, (1, 1, 2), strict=True)
        own = [each if axis is None else lead(each, axis, core) for each, axis, core in arrays]
        return [solve(lead(y, y_axis, 1), A, start, *own)], 0
