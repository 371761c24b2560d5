"""The distribution on a few known points that has a given mean and variance."""

import torch
from torch import Tensor

from torchamp._numerics.complex import abs2, split
from torchamp._numerics.tensors import linalg

_STEPS = 24  # each makes a rare point about e times rarer, so these reach odds of about 10⁻⁷
_RIDGE = 1e-7
_MISSED = 1e-3  # the error in the mean, in halves of the spacing, of a variance that is impossible


def matched(logs: Tensor, points: Tensor, x: Tensor, x_var: Tensor) -> Tensor:
    """The log-probabilities (..., N, K) nearest to `logs` in relative entropy, among those that
    give the `points` (K,) the mean `x` and, if that is possible, the variance `x_var`.

    They differ from `logs` by a quadratic in the point, as a posterior in Gaussian noise differs
    from its prior. Its coefficients minimise a convex function. They are found by Newton's method,
    with the norm of the gradient as a ridge that bounds each step (Mishchenko, 2023).
    """
    if len(points) == 1:
        return logs.log_softmax(-1)
    spacing = abs2(points - points[:, None]).detach().sort().values[:, 1].amin()
    unit = (x_var.detach().relu() + spacing / 4)[..., None]
    miss = (points - x[..., None]) * unit.rsqrt()
    spread = abs2(miss) - x_var[..., None] / unit
    moments = torch.stack([torch.stack([*split(miss), k * spread], -1) for k in (1, 0)])
    logs, weights = logs - abs2(miss), torch.zeros_like(moments[..., :1, :])
    for _ in range(_STEPS):
        weights = weights.detach()  # the last Newton step alone has the right gradient
        chances = (logs + (moments * weights).sum(-1)).softmax(-1)[..., None]
        slope = (chances * moments).sum(-2, keepdim=True)
        curvature = (moments - slope).mT @ (chances * (moments - slope))
        ridge = slope.detach().norm(dim=-1) + _RIDGE + 1e-5 * curvature.diagonal(0, -2, -1)
        change = linalg(torch.linalg.solve_ex, curvature + ridge.diag_embed(), slope.mT).result
        weights = weights - change.mT
    both, mean_alone = (logs + (moments * weights).sum(-1)).log_softmax(-1)
    return both.where(slope[0, ..., :-1].norm(dim=-1) < _MISSED, mean_alone)
