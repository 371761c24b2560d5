"""Cycle spinning: wavelet denoising averaged over shifts (Coifman and Donoho, 1995)."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchamp._numerics.iterative import inner
from torchamp._numerics.tensors import TINY

_SHIFTS = 3  # in addition to the unshifted signal


def cycle_spin(
    posterior: Callable[[Tensor], tuple[Tensor, Tensor]], r: Tensor, basis: Any
) -> tuple[Tensor, Tensor]:
    """The mean and variance of the coefficients x, with `posterior` averaged over shifts.

    `r` holds the wavelet coefficients with white noise. The statistics of pictures do not change
    under a shift, but a wavelet basis does, so each shift gives different errors and averaging
    reduces them. It would harm a signal that is sparse in this very basis, however. So the mean of
    the shifted estimates is mixed in with the weight that minimises Stein's unbiased risk estimate
    (SURE). The divergence that SURE needs comes free: the posterior variances sum to r_var times
    it.
    """
    axes = tuple(range(-len(basis.sides), 0))
    # The shifts are chosen to align differently with the finest wavelet level and the next ones.
    shifts = [[5 * k + axis * (k // 2) for axis in range(len(axes))] for k in range(1, _SHIFTS + 1)]

    def rolled(signal: Tensor, shift: list[int]) -> Tensor:
        return signal.unflatten(-1, basis.sides).roll(shift, axes).flatten(axes[0])

    signal, (x, x_var) = basis(r), posterior(r)
    total, total_var = torch.zeros_like(signal), torch.zeros_like(x_var[..., :1])
    for shift in shifts:
        mean, var = posterior(basis.H(rolled(signal, shift)))
        total = total + rolled(basis(mean), [-step for step in shift])
        total_var = total_var + var.sum(-1, keepdim=True)
    change, unshifted_var = basis.H(total) / _SHIFTS - x, x_var.sum(-1, keepdim=True) + TINY
    extra_var = total_var / _SHIFTS - unshifted_var
    weight = (inner(change, r - x) - extra_var) / (inner(change, change) + 1e-6 * unshifted_var)
    weight = weight.clamp(0, _SHIFTS / (_SHIFTS + 1))  # the upper end is the plain average
    return x + weight * change, x_var * (1 + weight * extra_var / unshifted_var)
