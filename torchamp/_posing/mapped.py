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


def mapped(
    solve: Solve, y: Any, A: Operator, mask: Any, sigma: Any, start: Solution | None
) -> Solution:
    """`solve(y, A, mask, sigma, start)`, for arguments that `vmap` may have wrapped."""
    y, mask = as_tensor(y, "y"), None if mask is None else as_tensor(mask, "mask")
    sigma = None if sigma is None else as_tensor(sigma, "sigma")
    if not torch._C._functorch.is_batchedtensor(A(empty(A).new_zeros(A.shape[-1]))):
        return _Mapped.apply(solve, y, A, mask, sigma, start)[0]
    if not isinstance(A, Matrix):
        raise ValueError(
            "Under vmap, `recover` maps only a dense A. Give the operator batch axes and leave "
            "out vmap, or use UnrolledAMP."
        )
    return _Mapped.apply(solve, y, A.entries, mask, sigma, start)[0]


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
        info: Any, axes: Any, solve: Solve, y: Tensor, A: Any, mask: Any, sigma: Any, start: Any
    ) -> tuple[list[Solution], int]:
        _, y_axis, A_axis, mask_axis, sigma_axis, start_axes = axes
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
        mask = mask if mask_axis is None else lead(mask, mask_axis, 1)
        sigma = sigma if sigma_axis is None else lead(sigma, sigma_axis, 1)
        return [solve(lead(y, y_axis, 1), A, mask, sigma, start)], 0
