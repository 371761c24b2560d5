"""Hard thresholding on the disagreement between signs."""

import math
from numbers import Integral

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchamp._numerics.complex import join, split
from torchamp._numerics.iterative import inner
from torchamp._numerics.products import multiply
from torchamp._simulation import quantize
from torchamp.baselines._common import (
    check_iterations,
    check_sparsity,
    checked,
    divide,
    largest,
)


@torch.no_grad()
def biht(y: Tensor, A: Tensor, sparsity: int, *, max_iterations: int = 100) -> Tensor:
    """Normalised binary iterative hard thresholding (Jacques et al., 2013), of unit norm.

    Repeats x ← H(x + μAᴴ(y − sign(Ax))) and normalises, where H keeps the `sparsity` largest
    entries. The step μ starts at the one that is right on average for a Gaussian matrix, and
    decays, since a constant one oscillates. Returns the iterate with the fewest wrong signs.
    """
    return aop(y, A, sparsity, 0, max_iterations=max_iterations)


@torch.no_grad()
def aop(y: Tensor, A: Tensor, sparsity: int, flips: int, *, max_iterations: int = 100) -> Tensor:
    """Adaptive outlier pursuit (Yan, Yang and Osher, 2012): `biht`, told the number of flips.

    Whenever an iterate has no more wrong signs than the best so far, the `flips` signs that it gets
    most wrong are left out of the following steps. I and Q count separately.
    """
    check_iterations(max_iterations)
    y, A = checked(y, A)
    m, n = A.shape[-2:]
    check_sparsity(sparsity, n)
    if not torch.equal(quantize(y), y):
        raise ValueError(
            "This method needs signs: -1/+1, 0/1 or bool, or ±1±1j if y or A is complex."
        )
    if not (isinstance(flips, Integral) and 0 <= flips < m):
        raise ValueError(f"flips counts signs: give an integer from 0 to {m - 1}, not {flips}.")
    deviation = torch.linalg.matrix_norm(A).unsqueeze(-1) / math.sqrt(m * n)
    step = divide(torch.tensor(math.sqrt(math.pi / 2) / m), deviation)
    adjoint = A.mH.contiguous()

    best = x = y.new_zeros(*y.shape[:-1], n)
    mismatch, trusted = y, torch.ones_like(torch.cat(split(y), -1))
    fewest = torch.full_like(inner(y, y), math.inf)
    for k in range(max_iterations):
        x = x + step / (1 + k / 10) * multiply(mismatch, adjoint)
        x = normalize(x * largest(x, sparsity), dim=-1)
        z = multiply(x, A)
        mismatch = y - quantize(z)
        errors = inner(mismatch, mismatch)
        best, fewest = torch.where(errors < fewest, x, best), errors.minimum(fewest)
        if not fewest.any():
            break
        if flips:
            loss = -(torch.cat(split(y), -1) * torch.cat(split(z), -1)).clamp(max=0)
            trusted = torch.where(errors <= fewest, ~(largest(loss, flips) & (loss > 0)), trusted)
            mismatch = join((torch.cat(split(mismatch), -1) * trusted).split(m, -1))
    return best
