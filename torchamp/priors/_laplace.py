"""A prior for compressible signals, whose entries come in all sizes and are never exactly zero."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchamp._numerics.complex import join, split
from torchamp._numerics.normal import tail
from torchamp._numerics.tensors import constant
from torchamp.priors._base import Prior
from torchamp.priors._em import Mixture


class Spread(NamedTuple):
    """The logarithm (..., 1) of the deviation of x, and its mean, which is zero in x's type."""

    log_std: Tensor
    mean: Tensor


class Laplace(Prior):
    """p(x) ∝ exp(−|x|/b), for I and Q separately, with b estimated.

    No log-concave prior has heavier tails. Under a sparser one, expectation propagation credits
    one of several aliased entries with what they did together, and is sure of it. And with no
    spike at zero, fine detail is not put down to noise.
    """

    scale_free = True

    def start(self, x: Tensor, power: Tensor) -> Spread:
        return Spread(power.log() / 2, torch.zeros_like(x[..., :1]))

    def posterior(self, r: Tensor, r_var: Tensor, estimates: Spread) -> tuple[Tensor, Tensor]:
        mean, var, _ = _moments(r, r_var, estimates)
        std = estimates.log_std.exp()
        return join((mean * std).unbind()), var.sum(0) * std.square()

    def update(self, r: Tensor, r_var: Tensor, estimates: Spread) -> Spread:
        """The EM step b ← E|x|, lengthened by the share of the entries that r says nothing of."""
        _, var, size = _moments(r, r_var, estimates)
        seen = (1 - var * len(var)).clamp(min=0).sum((0, -1))[..., None] + 1
        growth = 1 + (size - 1).sum((0, -1))[..., None] / seen
        return estimates._replace(log_std=estimates.log_std + growth.clamp(0.25, 4).log())

    def rescale(self, estimates: Spread, factor: Tensor) -> Spread:
        return estimates._replace(log_std=estimates.log_std + factor.log())

    def report(self, estimates: Spread) -> Mixture:
        """Three Gaussians with the same first five even moments, as the default prior reports."""
        power = (2 * estimates.log_std).exp()
        # The variance is exponentially distributed, so these are the Gauss–Laguerre rule.
        variances = power * constant((0.41577456, 2.29428036, 6.28994508), power)
        weights = constant((0.71109301, 0.27851773, 0.01038926), power).expand(variances.shape)
        means = estimates.mean.expand(variances.shape)
        return Mixture(torch.ones_like(power[..., 0]), weights, means, variances)


def _moments(r: Tensor, r_var: Tensor, estimates: Spread) -> tuple[Tensor, Tensor, Tensor]:
    """E[x], Var[x] and E|x|/b for each real part (parts, ..., N), in deviations of the prior.

    The posterior is a Gaussian cut off at zero on each side.
    """
    parts = torch.stack(split(r)) * (-estimates.log_std).exp()
    std, rate = (r_var / len(parts)).sqrt() * (-estimates.log_std).exp(), (2 * len(parts)) ** 0.5
    ratio, excess, curvature = tail(torch.stack([parts, -parts]) / std - rate * std)
    chance = ratio.flip(0) / ratio.sum(0)
    up, down = excess * std
    within = (chance * (1 - curvature).clamp(min=0)).sum(0) * std.square()
    var = within + chance[0] * chance[1] * (up + down).square()
    return chance[0] * up - chance[1] * down, var, (chance[0] * up + chance[1] * down) * rate
