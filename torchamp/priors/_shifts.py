"""Denoising in a wavelet basis, averaged over shifts of the signal (Coifman and Donoho, 1995)."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchamp._numerics.iterative import inner
from torchamp._numerics.tensors import TINY

_SHIFTS = 3  # beside none


def spun(
    posterior: Callable[[Tensor], tuple[Tensor, Tensor]], r: Tensor, basis: Any
) -> tuple[Tensor, Tensor]:
    """The mean and variance of x, from a `posterior` for coefficients `r` with white noise.

    A picture is as likely in any place, and the basis is not, so each shift errs differently. But
    a signal may be sparse in this very basis. So the shifted answers get the weight that minimises
    Stein's unbiased estimate of the error. The sum of a variance is τr times the divergence.
    """
    axes = tuple(range(-len(basis.sides), 0))
    # These differ on the finest grid, and on the next ones too.
    shifts = [[5 * k + axis * (k // 2) for axis in range(len(axes))] for k in range(1, _SHIFTS + 1)]

    def rolled(signal: Tensor, shift: list[int]) -> Tensor:
        return signal.unflatten(-1, basis.sides).roll(shift, axes).flatten(axes[0])

    signal, (x, x_var) = basis(r), posterior(r)
    total, total_var = torch.zeros_like(signal), torch.zeros_like(x_var[..., :1])
    for shift in shifts:
        mean, var = posterior(basis.H(rolled(signal, shift)))
        total = total + rolled(basis(mean), [-step for step in shift])
        total_var = total_var + var.sum(-1, keepdim=True)
    change, own_var = basis.H(total) / _SHIFTS - x, x_var.sum(-1, keepdim=True) + TINY
    more_var = total_var / _SHIFTS - own_var
    weight = (inner(change, r - x) - more_var) / (inner(change, change) + 1e-6 * own_var)
    weight = weight.clamp(0, _SHIFTS / (_SHIFTS + 1))
    return x + weight * change, x_var * (1 + weight * more_var / own_var)
