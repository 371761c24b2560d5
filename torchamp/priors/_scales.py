"""A Gaussian scale mixture on a fixed geometric grid of variances.

`Clustered` and `Groups` share these zero-mean components, and differ in how they set the mixture
weights of each entry. Component 0 is the spike at zero. Tensors are (..., K, N), for K components.
"""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchamp._numerics.complex import abs2, half_dimension
from torchamp._numerics.tensors import exp_floored
from torchamp.priors._base import EntryMixtures
from torchamp.priors._em import Mixture

SCALES = 16
_VARIANCE_RATIO = 3.0  # of neighbouring components
_POWER_INDEX = 7  # the component whose variance is the signal's power


def exponents(like: Tensor) -> Tensor:
    """The exponent k (K, 1) of each component, whose variance is the signal's power times 3ᵏ."""
    return torch.arange(SCALES, dtype=like.dtype, device=like.device)[:, None] - _POWER_INDEX


def variances(power: Tensor) -> Tensor:
    """The components' variances (..., K, 1) for signals of `power` (..., 1). The first is 0."""
    exponent = exponents(power)
    return power[..., None] * _VARIANCE_RATIO**exponent * (exponent > -_POWER_INDEX)


def starting_logits(like: Tensor) -> Tensor:
    """Log weights (K, 1) for a signal with some zeros, many small entries and a few large ones."""
    # The spike has the log weight 0. The others peak at 0 for a ninth of the signal's power, and
    # fall linearly on either side, more steeply towards the large variances.
    above = exponents(like) + 2
    logits = -0.7 * above.relu() - 0.3 * (-above).relu()
    return logits.where(above > above[0], 0)


class ScaleLikelihoods(NamedTuple):
    """Each entry's Wiener gain and log-likelihood under each component, for r = x + N(0, r_var)."""

    r: Tensor
    r_var: Tensor
    gain: Tensor
    log_density: Tensor

    @classmethod
    def of(cls, r: Tensor, r_var: Tensor, power: Tensor) -> Self:
        var = variances(power)
        marginal_var = var + r_var[..., None, :]
        log_density = -half_dimension(r) * (
            abs2(r)[..., None, :] / marginal_var + marginal_var.log()
        )
        return cls(r, r_var, var / marginal_var, log_density - log_density.amax(-2, True).detach())

    def responsibilities(self, logits: Tensor) -> Tensor:
        """The posterior probability of each component at each entry, given its prior log weight."""
        return softmax(logits + self.log_density)

    def posterior(self, responsibilities: Tensor) -> tuple[Tensor, Tensor]:
        """The posterior mean and variance (..., N) of x."""
        gain = (responsibilities * self.gain).sum(-2)
        gain_var = (responsibilities * (self.gain - gain[..., None, :]).square()).sum(-2)
        return gain * self.r, gain * self.r_var + gain_var * abs2(self.r)

    def mixtures(self, responsibilities: Tensor) -> EntryMixtures:
        means, var = self.gain * self.r[..., None, :], self.gain * self.r_var[..., None, :]
        return EntryMixtures(responsibilities, means, var.expand(means.shape))


def softmax(logits: Tensor) -> Tensor:
    """The softmax over the components, floored so that it yields no slow denormal numbers."""
    weights = exp_floored(logits - logits.amax(-2, keepdim=True).detach())
    return weights / weights.sum(-2, keepdim=True)


def as_mixture(weights: Tensor, power: Tensor) -> Mixture:
    """The components with their mean `weights` (..., K, 1), in the default prior's format."""
    slab, var = weights[..., 1:, 0], variances(power)[..., 1:, 0]
    return Mixture(slab.sum(-1), slab / slab.sum(-1, keepdim=True), torch.zeros_like(var), var)
