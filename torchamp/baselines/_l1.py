"""ℓ1-penalised least squares, and the choice of its penalty."""

import math
import warnings

import torch
from torch import Tensor

from torchamp._numerics.inputs import as_tensor
from torchamp._numerics.iterative import inner
from torchamp._simulation import seeded, snr_db
from torchamp._solution import ConvergenceWarning
from torchamp.baselines._common import check_iterations, divide
from torchamp.baselines._least_squares import LeastSquares

_MAX_ITERATIONS = 5000


@torch.no_grad()
def l1(y: Tensor, A: Tensor, penalty: float, *, max_iterations: int = _MAX_ITERATIONS) -> Tensor:
    """The minimiser of ½‖y − Ax‖² + penalty·‖x‖₁. `tune_l1` chooses the penalty.

    scikit-learn's `Lasso` solves the same problem with `alpha = penalty / M`.
    """
    check_iterations(max_iterations)
    if not 0 <= penalty < math.inf:
        raise ValueError(f"penalty must be finite and 0 or more, not {penalty}.")
    problem = LeastSquares(y, A)
    start = torch.zeros_like(problem.b)
    x, converged = _fista(problem, penalty, start, _step(problem), 1e-6, max_iterations)
    if not converged:
        message = f"l1 did not converge in {max_iterations} iterations. Raise max_iterations."
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    return problem.unscale(x)


@torch.no_grad()
def tune_l1(y: Tensor, A: Tensor, x: Tensor) -> float:
    """The penalty with which `l1` best recovers the directions of known signals `x`, (..., N).

    Tune on other signals than those you will score. The search descends from the penalty that
    zeroes every estimate, by factors of 0.8, until the mean SNR is past its peak.
    """
    problem = LeastSquares(y, A)
    x = as_tensor(x, "x").to(problem.b)
    if x.shape != problem.b.shape:
        raise ValueError(
            f"x must be {tuple(problem.b.shape)} to match y and A, not {tuple(x.shape)}."
        )
    if not (x.isfinite().all() and x.any(-1).all()):
        raise ValueError("Every signal in x must be finite and have a non-zero entry.")

    ceiling = (problem.b * problem.y_norm * problem.column_norms).abs().max().item()
    estimate, step = torch.zeros_like(x), _step(problem)
    scores: dict[float, float] = {}
    for k in range(1, 42):
        penalty = ceiling * 0.8**k
        estimate, _ = _fista(problem, penalty, estimate, step, 1e-4, _MAX_ITERATIONS)
        snr = snr_db(problem.unscale(estimate), x)
        scores[penalty] = snr.where(estimate.any(-1), -3).mean().item()  # zero is a blind guess
        best = max(scores, key=scores.__getitem__)
        if scores[penalty] < scores[best] - 0.5:
            break
    return best


def _step(problem: LeastSquares) -> Tensor:
    """One over the largest eigenvalue of G, by power iteration."""
    v = torch.randn(problem.n, generator=seeded("power iteration")).to(problem.b)
    for _ in range(20):
        v = problem.gram(torch.nn.functional.normalize(v, dim=-1))
    return 1 / (1.05 * inner(v, v).sqrt()).clamp(min=1)


def _fista(
    problem: LeastSquares, penalty: float, x: Tensor, step: Tensor, tol: float, max_iterations: int
) -> tuple[Tensor, bool]:
    """Beck and Teboulle's FISTA from `x`, restarted whenever its momentum points uphill."""
    threshold = divide(step * penalty, problem.y_norm * problem.column_norms)
    ahead, age = x, torch.zeros_like(problem.y_norm)
    active = torch.ones_like(age, dtype=torch.bool)
    for _ in range(max_iterations):
        target = ahead + step * (problem.b - problem.gram(ahead))
        shrunk = target.sgn() * (target.abs() - threshold).relu()
        descent, change = shrunk - ahead, shrunk - x
        x = torch.where(active, shrunk, x)
        active &= inner(descent, descent) > tol**2 * inner(x, x)
        if not active.any():
            return x, True
        age = torch.where(inner(descent, change) < 0, 0, age + 1)
        ahead = x + active * age / (age + 3) * change
    return x, False
