"""Greedy and thresholding methods for the linear model, which are given the sparsity."""

import torch
from torch import Tensor

from torchamp._numerics.inputs import as_count
from torchamp._numerics.iterative import inner
from torchamp._numerics.products import multiply
from torchamp._numerics.tensors import in_full_precision, linalg
from torchamp.baselines._common import (
    check_sparsity,
    checked,
    divide,
    largest,
)
from torchamp.baselines._least_squares import LeastSquares

_IHT_TOLERANCE = 1e-10  # the squared relative change in x at which `iht` stops
_PIVOT_EPSILONS = 100  # a pivot below this many epsilons is rounding error: the column is dependent
_COSAMP_PATIENCE = 3  # the iterations without a smaller residual after which `cosamp` stops


@torch.no_grad()
@in_full_precision
def back_projection(y: Tensor, A: Tensor, sparsity: int | None = None) -> Tensor:
    """Estimate a signal as `Aᴴy`, the matched filter, with optional hard thresholding.

    Args:
        y: The measurements `(..., M)`.
        A: The matrix `(M, N)` or `(..., M, N)`.
        sparsity: The number of largest entries to keep. By default all are kept.

    Returns:
        The estimate `(..., N)`.
    """
    y, A = checked(y, A)
    x = multiply(y, A.mH)
    if sparsity is None:
        return x
    check_sparsity(sparsity, x.shape[-1])
    return x * largest(x, sparsity)


@torch.no_grad()
@in_full_precision
def iht(y: Tensor, A: Tensor, sparsity: int, *, max_iterations: int = 300) -> Tensor:
    """Recover a signal by normalised iterative hard thresholding (Blumensath and Davies, 2010).

    Each iteration sets `x ← H(x + μAᴴ(y − Ax))`, where H keeps the `sparsity` largest entries. The
    step size μ comes from an exact line search on the current support, and is halved until the
    residual falls.

    Args:
        y: The measurements `(..., M)`.
        A: The matrix `(M, N)` or `(..., M, N)`.
        sparsity: The number of non-zero entries to keep.
        max_iterations: The largest number of iterations, including those whose step is rejected.

    Returns:
        The estimate `(..., N)`.
    """
    max_iterations = as_count(max_iterations, "max_iterations")
    problem = LeastSquares(y, A)
    check_sparsity(sparsity, problem.n)
    if sparsity == problem.n:
        return problem.unscale(problem.solve_dense())

    x, gradient = torch.zeros_like(problem.b), problem.b
    support = largest(gradient, sparsity)
    backtracking = torch.ones_like(problem.y_norm)
    active = torch.ones_like(backtracking, dtype=torch.bool)
    for _ in range(max_iterations):
        along = gradient * support
        step = backtracking * divide(inner(along, along), inner(along, problem.gram(along)))
        target = x + step * gradient
        proposed = largest(target, sparsity)
        change = target * proposed - x
        image = problem.gram(change)
        accepted = active & (inner(change, image) < 2 * inner(change, gradient))
        x, gradient = x + accepted * change, gradient - accepted * image
        support = torch.where(accepted, proposed, support)
        backtracking = torch.where(accepted, 1, backtracking / 2)
        active &= inner(change, change) > _IHT_TOLERANCE * inner(x, x)
        if not active.any():
            break
    return problem.unscale(x)


@torch.no_grad()
@in_full_precision
def omp(y: Tensor, A: Tensor, sparsity: int) -> Tensor:
    """Recover a signal by orthogonal matching pursuit (Tropp and Gilbert, 2007).

    Each step adds the column that is most correlated with the residual to the support, and refits
    by least squares. The fit is updated by adding one row to a Cholesky factor, so each signal
    needs memory for `sparsity` × N numbers.

    Args:
        y: The measurements `(..., M)`.
        A: The matrix `(M, N)` or `(..., M, N)`.
        sparsity: The number of columns to select. At most M are selected.

    Returns:
        The estimate `(..., N)`.
    """
    problem = LeastSquares(y, A)
    check_sparsity(sparsity, problem.n)
    if sparsity == problem.n <= problem.m:
        return problem.unscale(problem.solve_dense())

    steps, batch = min(sparsity, problem.m), problem.b.shape[:-1]
    correlation = problem.b
    unused = torch.ones_like(correlation, dtype=torch.bool)
    factor = correlation.new_empty(*batch, steps, problem.n)
    picks, gains, independent = [], [], []
    for k in range(steps):
        pick = torch.where(unused, correlation.abs(), -1).argmax(-1, keepdim=True)
        unused.scatter_(-1, pick, False)
        earlier = factor[..., :k, :]
        overlap = earlier.take_along_dim(pick.unsqueeze(-1), -1)
        row = problem.gram(torch.zeros_like(correlation).scatter_(-1, pick, 1))
        row -= (overlap.mH @ earlier).squeeze(-2)
        pivot = row.gather(-1, pick).real  # the column's squared distance from the earlier ones
        independent.append(pivot > _PIVOT_EPSILONS * torch.finfo(pivot.dtype).eps)
        scale = torch.where(independent[-1], pivot.rsqrt(), 0)
        factor[..., k, :] = row * scale
        picks.append(pick)
        gains.append(correlation.gather(-1, pick) * scale)
        correlation = correlation - gains[-1] * factor[..., k, :]

    support = torch.cat(picks, -1)
    upper = factor.take_along_dim(support.unsqueeze(-2), -1).conj_physical()
    upper.diagonal(0, -2, -1).masked_fill_(~torch.cat(independent, -1), 1)
    values = linalg(torch.linalg.solve_triangular, upper, torch.stack(gains, -2), upper=True)
    return problem.unscale(torch.zeros_like(correlation).scatter_(-1, support, values.squeeze(-1)))


@torch.no_grad()
@in_full_precision
def cosamp(y: Tensor, A: Tensor, sparsity: int, *, max_iterations: int = 50) -> Tensor:
    """Recover a signal by compressive sampling matching pursuit (Needell and Tropp, 2009).

    Each iteration adds the 2·`sparsity` columns that are most correlated with the residual to the
    support, refits with three steps of conjugate gradients as the authors suggest, and keeps the
    `sparsity` largest entries. With noise the iterates cycle, so the one with the smallest residual
    is kept, and is refitted by least squares on its support.

    Args:
        y: The measurements `(..., M)`.
        A: The matrix `(M, N)` or `(..., M, N)`.
        sparsity: The number of non-zero entries to keep.
        max_iterations: The largest number of iterations.

    Returns:
        The estimate `(..., N)`.
    """
    max_iterations = as_count(max_iterations, "max_iterations")
    problem = LeastSquares(y, A)
    check_sparsity(sparsity, problem.n)
    if sparsity == problem.n:
        return problem.unscale(problem.solve_dense())

    best = x = torch.zeros_like(problem.b)
    best_fit = stalled = torch.zeros_like(problem.y_norm)
    gradient = problem.b
    for _ in range(max_iterations):
        x = problem.solve((x != 0) | largest(gradient, 2 * sparsity), x, max_iterations=3)
        x = x * largest(x, sparsity)
        gradient = problem.b - problem.gram(x)
        fit = inner(x, problem.b + gradient)  # ‖y‖² − ‖y − Ax‖²
        improved = (fit > best_fit) & (stalled < _COSAMP_PATIENCE)
        best, best_fit = torch.where(improved, x, best), torch.where(improved, fit, best_fit)
        stalled = torch.where(improved, 0, stalled + 1)
        if (stalled >= _COSAMP_PATIENCE).all():
            break
    return problem.unscale(problem.solve(best != 0, best))
