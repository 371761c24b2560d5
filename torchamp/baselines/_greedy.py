"""Linear methods that are told how many entries are non-zero."""

import torch
from torch import Tensor

from torchamp._numerics.iterative import inner
from torchamp._numerics.products import multiply
from torchamp.baselines._common import (
    check_iterations,
    check_sparsity,
    checked,
    divide,
    largest,
)
from torchamp.baselines._least_squares import LeastSquares


@torch.no_grad()
def back_projection(y: Tensor, A: Tensor, sparsity: int | None = None) -> Tensor:
    """Aᴴy, or only its `sparsity` largest entries."""
    y, A = checked(y, A)
    x = multiply(y, A.mH)
    if sparsity is None:
        return x
    check_sparsity(sparsity, x.shape[-1])
    return x * largest(x, sparsity)


@torch.no_grad()
def iht(y: Tensor, A: Tensor, sparsity: int, *, max_iterations: int = 300) -> Tensor:
    """Normalised iterative hard thresholding (Blumensath and Davies, 2010).

    Repeats x ← H(x + μAᴴ(y − Ax)), where H keeps the `sparsity` largest entries. The step μ is the
    best one on the current support, halved until the residual falls.
    """
    check_iterations(max_iterations)
    problem = LeastSquares(y, A)
    check_sparsity(sparsity, problem.n)
    if sparsity == problem.n:
        return problem.unscale(problem.solve_dense())

    x, gradient = torch.zeros_like(problem.b), problem.b
    support = largest(gradient, sparsity)
    caution = torch.ones_like(problem.y_norm)
    active = torch.ones_like(caution, dtype=torch.bool)
    for _ in range(max_iterations):
        along = gradient * support
        step = caution * divide(inner(along, along), inner(along, problem.gram(along)))
        target = x + step * gradient
        proposed = largest(target, sparsity)
        change = target * proposed - x
        image = problem.gram(change)
        accepted = active & (inner(change, image) < 2 * inner(change, gradient))
        x, gradient = x + accepted * change, gradient - accepted * image
        support = torch.where(accepted, proposed, support)
        caution = torch.where(accepted, 1, caution / 2)
        active &= inner(change, change) > 1e-10 * inner(x, x)
        if not active.any():
            break
    return problem.unscale(x)


@torch.no_grad()
def omp(y: Tensor, A: Tensor, sparsity: int) -> Tensor:
    """Orthogonal matching pursuit (Tropp and Gilbert, 2007).

    Adds the column that best matches the residual, `sparsity` times, and refits after each. The
    fit grows by one row of a Cholesky factor, so each signal takes `sparsity` × N of memory.
    """
    problem = LeastSquares(y, A)
    check_sparsity(sparsity, problem.n)
    if sparsity == problem.n <= problem.m:
        return problem.unscale(problem.solve_dense())

    steps, batch = min(sparsity, problem.m), problem.b.shape[:-1]
    match = problem.b
    unused = torch.ones_like(match, dtype=torch.bool)
    factor = match.new_empty(*batch, steps, problem.n)
    picks, gains, independent = [], [], []
    for k in range(steps):
        pick = torch.where(unused, match.abs(), -1).argmax(-1, keepdim=True)
        unused.scatter_(-1, pick, False)
        earlier = factor[..., :k, :]
        overlap = earlier.take_along_dim(pick.unsqueeze(-1), -1)
        row = problem.gram(torch.zeros_like(match).scatter_(-1, pick, 1))
        row -= (overlap.mH @ earlier).squeeze(-2)
        pivot = row.gather(-1, pick).real  # the column's squared distance from the earlier ones
        independent.append(pivot > 100 * torch.finfo(pivot.dtype).eps)
        scale = torch.where(independent[-1], pivot.rsqrt(), 0)
        factor[..., k, :] = row * scale
        picks.append(pick)
        gains.append(match.gather(-1, pick) * scale)
        match = match - gains[-1] * factor[..., k, :]

    support = torch.cat(picks, -1)
    upper = factor.take_along_dim(support.unsqueeze(-2), -1).conj_physical()
    upper.diagonal(0, -2, -1).masked_fill_(~torch.cat(independent, -1), 1)
    values = torch.linalg.solve_triangular(upper, torch.stack(gains, -2), upper=True)
    return problem.unscale(torch.zeros_like(match).scatter_(-1, support, values.squeeze(-1)))


@torch.no_grad()
def cosamp(y: Tensor, A: Tensor, sparsity: int, *, max_iterations: int = 50) -> Tensor:
    """Compressive sampling matching pursuit (Needell and Tropp, 2009).

    Adds the 2·`sparsity` columns that best match the residual, refits with the authors' three
    steps of conjugate gradients, and prunes. Under noise the iterates cycle, so the one with the
    least residual is kept, and refitted exactly on its support.
    """
    check_iterations(max_iterations)
    problem = LeastSquares(y, A)
    check_sparsity(sparsity, problem.n)
    if sparsity == problem.n:
        return problem.unscale(problem.solve_dense())

    patience = 3
    best = x = torch.zeros_like(problem.b)
    best_fit = stalled = torch.zeros_like(problem.y_norm)
    gradient = problem.b
    for _ in range(max_iterations):
        x = problem.solve((x != 0) | largest(gradient, 2 * sparsity), x, max_iterations=3)
        x = x * largest(x, sparsity)
        gradient = problem.b - problem.gram(x)
        fit = inner(x, problem.b + gradient)  # ‖y‖² − ‖y − Ax‖²
        improved = (fit > best_fit) & (stalled < patience)
        best, best_fit = torch.where(improved, x, best), torch.where(improved, fit, best_fit)
        stalled = torch.where(improved, 0, stalled + 1)
        if (stalled >= patience).all():
            break
    return problem.unscale(problem.solve(best != 0, best))
