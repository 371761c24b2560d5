"""Binary iterative hard thresholding, and its variant that is robust to sign flips."""

import math
from numbers import Integral

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchamp._numerics.complex import join, split
from torchamp._numerics.inputs import as_count
from torchamp._numerics.iterative import inner
from torchamp._numerics.products import multiply
from torchamp._numerics.tensors import in_full_precision
from torchamp._simulation import quantize
from torchamp.baselines._common import (
    check_sparsity,
    checked,
    divide,
    largest,
)

_STEP_DECAY = 10  # the iterations after which the step size has fallen to half of its first value


@torch.no_grad()
@in_full_precision
def biht(y: Tensor, A: Tensor, sparsity: int, *, max_iterations: int = 100) -> Tensor:
    """Recover a signal by normalised binary iterative hard thresholding (Jacques et al., 2013).

    Each iteration sets `x ← H(x + μAᴴ(y − sign(Ax)))` and normalises x, where H keeps the
    `sparsity` largest entries. The step size μ starts at the value that is right on average for a
    Gaussian matrix. It then decays, because the iterates oscillate with a constant step.

    Args:
        y: The signs `(..., M)`.
        A: The matrix `(M, N)` or `(..., M, N)`.
        sparsity: The number of non-zero entries to keep.
        max_iterations: The largest number of iterations.

    Returns:
        The iterate `(..., N)` that disagrees with the fewest signs. It has unit norm.
    """
    return aop(y, A, sparsity, 0, max_iterations=max_iterations)


@torch.no_grad()
@in_full_precision
def aop(y: Tensor, A: Tensor, sparsity: int, flips: int, *, max_iterations: int = 100) -> Tensor:
    """Recover a signal by adaptive outlier pursuit (Yan, Yang and Osher, 2012).

    This is `biht` for a known number of sign flips. Whenever an iterate disagrees with no more
    signs than the best one so far, the `flips` signs that it violates most are treated as outliers,
    and are left out of the following steps.

    Args:
        y: The signs `(..., M)`.
        A: The matrix `(M, N)` or `(..., M, N)`.
        sparsity: The number of non-zero entries to keep.
        flips: The number of signs that the noise has flipped. The real and imaginary parts of a
            complex measurement count separately.
        max_iterations: The largest number of iterations.

    Returns:
        The iterate `(..., N)` that disagrees with the fewest signs. It has unit norm.
    """
    max_iterations = as_count(max_iterations, "max_iterations")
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
        x = x + step / (1 + k / _STEP_DECAY) * multiply(mismatch, adjoint)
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
