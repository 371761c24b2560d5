"""The cost ½‖y − Ax‖², which the linear baselines minimise under different constraints."""

import torch
from torch import Tensor

from torchamp._numerics.iterative import inner
from torchamp._numerics.products import multiply
from torchamp.baselines._common import checked, divide

# Conjugate gradients stop at a relative residual of this many epsilons, which is rounding error.
_RESIDUAL_EPSILONS = 30


class LeastSquares:
    """The normal equations Gx = b, where G = AᴴA and b = Aᴴy.

    `y` and the columns of `A` are first given unit norm, which the greedy methods assume and which
    keeps every product in range. `unscale` takes a solution back to the caller's units.
    """

    def __init__(self, y: Tensor, A: Tensor) -> None:
        y, A = checked(y, A)
        self.m, self.n = A.shape[-2:]
        self.y_norm = torch.linalg.vector_norm(y, dim=-1, keepdim=True)
        self.column_norms = torch.linalg.vecdot(A, A, dim=-2).real.sqrt()
        adjoint = (
            A * divide(self.y_norm.new_ones(()), self.column_norms).unsqueeze(-2)
        ).mH.contiguous()
        self.b = multiply(divide(y, self.y_norm), adjoint)
        if self.n > 2 * self.m:  # two products with A are cheaper than one with G
            self._factors = [adjoint.mH.contiguous(), adjoint]
        else:
            self._factors = [
                multiply(adjoint, adjoint.conj()) if A.ndim == 2 else adjoint @ adjoint.mH
            ]

    def unscale(self, x: Tensor) -> Tensor:
        return divide(x * self.y_norm, self.column_norms)

    def gram(self, x: Tensor) -> Tensor:
        """The product Gx with the Gram matrix."""
        for factor in self._factors:
            x = multiply(x, factor)
        return x

    def solve(self, support: Tensor, start: Tensor, max_iterations: int | None = None) -> Tensor:
        """The minimiser over the mask `support`, by conjugate gradients from `start`."""
        x = start * support
        direction = residual = (self.b - self.gram(x)) * support
        error = inner(residual, residual)
        goal = (_RESIDUAL_EPSILONS * torch.finfo(x.dtype).eps) ** 2 * inner(self.b, self.b)
        for _ in range(max_iterations or 2 * self.n):
            if not (active := error > goal).any():
                break
            image = self.gram(direction) * support
            step = divide(error, inner(direction, image)) * active
            x, residual = x + step * direction, residual - step * image
            previous, error = error, inner(residual, residual)
            direction = residual + divide(error, previous) * active * direction
        return x

    def solve_dense(self) -> Tensor:
        """The minimiser without constraints."""
        return self.solve(torch.ones_like(self.b, dtype=torch.bool), torch.zeros_like(self.b))
