"""ℓ1-penalised least squares, and the choice of its penalty."""

import math
import warnings

import torch
from torch import Tensor

from torchamp._numerics.inputs import as_count, as_tensor
from torchamp._numerics.iterative import inner
from torchamp._numerics.tensors import in_full_precision
from torchamp._simulation import seeded, snr_db
from torchamp._solution import ConvergenceWarning
from torchamp.baselines._common import divide
from torchamp.baselines._least_squares import LeastSquares

_MAX_ITERATIONS = 5000
_TOLERANCE = 1e-6  # the size of a proximal gradient step, relative to x, at which FISTA stops

_TUNING_TOLERANCE = 1e-4  # looser, since tuning only has to rank the penalties
_PENALTY_RATIO, _PENALTIES = 0.8, 41  # a geometric grid that spans four decades
_PAST_PEAK_DB = 0.5  # the search stops when the SNR has fallen this far below its best
_BLIND_GUESS_DB = -3  # the SNR of a random direction, which is given to an estimate of zero

_POWER_ITERATIONS = 20
_EIGENVALUE_MARGIN = 1.05  # power iteration underestimates, and too long a step would diverge


@torch.no_grad()
@in_full_precision
def l1(y: Tensor, A: Tensor, penalty: float, *, max_iterations: int = _MAX_ITERATIONS) -> Tensor:
    """Recover a signal by the lasso, which minimises `½‖y − Ax‖² + penalty·‖x‖₁`.

    The solver is FISTA with adaptive restarts. scikit-learn's `Lasso` solves the same problem with
    `alpha = penalty / M`.

    Args:
        y: The measurements `(..., M)`.
        A: The matrix `(M, N)` or `(..., M, N)`.
        penalty: The weight of the ℓ1 norm, 0 or more. `tune_l1` chooses it from known signals.
        max_iterations: The largest number of iterations. If they do not suffice, a
            `ConvergenceWarning` is issued.

    Returns:
        The estimate `(..., N)`.
    """
    max_iterations = as_count(max_iterations, "max_iterations")
    if not 0 <= penalty < math.inf:
        raise ValueError(f"penalty must be finite and 0 or more, not {penalty}.")
    problem = LeastSquares(y, A)
    start = torch.zeros_like(problem.b)
    x, converged = _fista(problem, penalty, start, _step(problem), _TOLERANCE, max_iterations)
    if not converged:
        message = f"l1 did not converge in {max_iterations} iterations. Raise max_iterations."
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    return problem.unscale(x)


@torch.no_grad()
@in_full_precision
def tune_l1(y: Tensor, A: Tensor, x: Tensor) -> float:
    """Find the penalty with which `l1` best recovers some known signals, up to their scale.

    The search starts from the penalty that makes every estimate zero, and lowers it by factors of
    0.8 until the mean SNR is past its peak. Tune on different signals from those you will score.

    Args:
        y: The measurements `(..., M)` of the known signals.
        A: The matrix `(M, N)` or `(..., M, N)`.
        x: The true signals `(..., N)`.

    Returns:
        The penalty with the highest mean SNR, measured between vectors scaled to unit norm.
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
    for k in range(1, _PENALTIES + 1):
        penalty = ceiling * _PENALTY_RATIO**k
        estimate, _ = _fista(problem, penalty, estimate, step, _TUNING_TOLERANCE, _MAX_ITERATIONS)
        snr = snr_db(problem.unscale(estimate), x)
        scores[penalty] = snr.where(estimate.any(-1), _BLIND_GUESS_DB).mean().item()
        best = max(scores, key=scores.__getitem__)
        if scores[penalty] < scores[best] - _PAST_PEAK_DB:
            break
    return best


def _step(problem: LeastSquares) -> Tensor:
    """FISTA's step size: one over the largest eigenvalue of the Gram matrix, by power iteration."""
    v = torch.randn(problem.n, generator=seeded("power iteration"), device="cpu").to(problem.b)
    for _ in range(_POWER_ITERATIONS):
        v = problem.gram(torch.nn.functional.normalize(v, dim=-1))
    return 1 / (_EIGENVALUE_MARGIN * inner(v, v).sqrt()).clamp(min=1)


def _fista(
    problem: LeastSquares, penalty: float, x: Tensor, step: Tensor, tol: float, max_iterations: int
) -> tuple[Tensor, bool]:
    """Beck and Teboulle's FISTA from `x`, restarted whenever its momentum points uphill."""
    threshold = divide(step * penalty, problem.y_norm * problem.column_norms)
    extrapolated, since_restart = x, torch.zeros_like(problem.y_norm)
    active = torch.ones_like(since_restart, dtype=torch.bool)
    for _ in range(max_iterations):
        target = extrapolated + step * (problem.b - problem.gram(extrapolated))
        shrunk = target.sgn() * (target.abs() - threshold).relu()
        descent, change = shrunk - extrapolated, shrunk - x
        x = torch.where(active, shrunk, x)
        active &= inner(descent, descent) > tol**2 * inner(x, x)
        if not active.any():
            return x, True
        since_restart = torch.where(inner(descent, change) < 0, 0, since_restart + 1)
        extrapolated = x + active * since_restart / (since_restart + 3) * change
    return x, False
