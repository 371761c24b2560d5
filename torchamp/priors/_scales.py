"""Zero-mean Gaussians on a fixed ladder of variances, whose weights a prior with structure sets.

The lowest rung is the spike at zero. Tensors are (..., K, N), for K rungs.
"""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchamp._numerics.complex import abs2, half
from torchamp._numerics.tensors import exp_floored
from torchamp.priors._em import Mixture

RUNGS = 16
_STEP = 3.0  # between the variances of neighbouring rungs
_POWER_RUNG = 7  # whose variance is the signal's power


def heights(like: Tensor) -> Tensor:
    """Each rung's number (K, 1), counted from that of the signal's power."""
    return torch.arange(RUNGS, dtype=like.dtype, device=like.device)[:, None] - _POWER_RUNG


def variances(power: Tensor) -> Tensor:
    """Each rung's variance (..., K, 1), for signals of this `power` (..., 1)."""
    height = heights(power)
    return power[..., None] * _STEP**height * (height > -_POWER_RUNG)


def starting_logits(like: Tensor) -> Tensor:
    """Log weights (K, 1) for a signal with some zeros, many small entries and a few large ones."""
    above = heights(like) + 2
    logits = -0.7 * above.relu() - 0.3 * (-above).relu()
    return logits.where(above > above[0], 0)


class Rungs(NamedTuple):
    """What r = x + N(0, τr) says of each entry under each rung."""

    r: Tensor
    r_var: Tensor
    gain: Tensor
    log_density: Tensor

    @classmethod
    def of(cls, r: Tensor, r_var: Tensor, power: Tensor) -> Self:
        var = variances(power)
        spread = var + r_var[..., None, :]
        log_density = -half(r) * (abs2(r)[..., None, :] / spread + spread.log())
        return cls(r, r_var, var / spread, log_density - log_density.amax(-2, True).detach())

    def chances(self, logits: Tensor) -> Tensor:
        """The posterior of each entry's rung."""
        return softmax(logits + self.log_density)

    def posterior(self, chances: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and the variance (..., N) of x."""
        gain = (chances * self.gain).sum(-2)
        scatter = (chances * (self.gain - gain[..., None, :]).square()).sum(-2)
        return gain * self.r, gain * self.r_var + scatter * abs2(self.r)


def softmax(logits: Tensor) -> Tensor:
    """Over the rungs, and free of denormals."""
    weights = exp_floored(logits - logits.amax(-2, keepdim=True).detach())
    return weights / weights.sum(-2, keepdim=True)


def as_mixture(weights: Tensor, power: Tensor) -> Mixture:
    """The rungs with their mean `weights` (..., K, 1), as the default prior reports itself."""
    slab, var = weights[..., 1:, 0], variances(power)[..., 1:, 0]
    return Mixture(slab.sum(-1), slab / slab.sum(-1, keepdim=True), torch.zeros_like(var), var)
