"""The two readings of columns that differ in norm.

Either x has one distribution, and weak columns measure their entries poorly. Or each column is in
units of its own, and it is the entries times their columns' norms that have one distribution.
"""

import torch
from torch import Tensor

from torchamp._numerics.complex import abs2, half
from torchamp._solution import Solution
from torchamp.operators import Matrix
from torchamp.operators._simple import Diagonal, Scaled


def evened(A: Scaled, norms: Tensor) -> Scaled:
    """A with its columns divided by `norms` (N,)."""
    if isinstance(A.inner, Matrix):
        return Scaled(Matrix(A.inner.entries.to(A.dtype) / norms), A.factor)
    return Scaled(A.inner @ Diagonal(1 / norms), A.factor)


def restored(solution: Solution, found: Tensor, norms: Tensor, unit_norm: bool) -> Solution:
    """The solution for A itself, from that for `evened(A, norms)`."""
    x, x_var = solution.x, solution.x_var
    # A weak column would magnify the faint mean of an entry that is almost surely zero.
    faint = (4 * abs2(x) < x_var) & found.any(-1, keepdim=True)
    x, x_var = x * ~faint, x_var + abs2(x) * faint
    usual = (x_var * found).sum(-1, keepdim=True) / found.sum(-1, keepdim=True)
    chance = (x_var / (2 * usual)).nan_to_num(1).clamp(1e-12, 1)  # that the entry is not zero
    x, x_var = x / norms, x_var / norms / norms
    if unit_norm:  # however large a missed entry is, it cannot make the direction more than wrong
        x_var = x_var / (1 + x_var / (chance * abs2(x).sum(-1, keepdim=True) + 1e-30))
    return solution._replace(x=x, x_var=x_var)


def evidence(x: Tensor, found: Tensor, norms: Tensor) -> Tensor:
    """The log odds (...) of the second reading, from the sizes of the entries that were `found`."""
    plain, even = ((abs2(v) * found).sum(-1).log() for v in (x, x * norms))
    volume = 2 * torch.where(found, norms.log(), 0).sum(-1)
    return (half(x) * (found.sum(-1) * (plain - even) + volume)).nan_to_num(0)
