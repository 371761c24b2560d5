"""A prior for compressible signals, whose entries come in all sizes and are never exactly zero."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchamp._numerics.complex import join, split
from torchamp._numerics.normal import tail
from torchamp._numerics.tensors import constant
from torchamp.priors._base import Prior
from torchamp.priors._em import Mixture

_MOST_GROWTH = 4  # the largest factor on b in one step, since an accelerated step can overshoot


class LaplaceScale(NamedTuple):
    """The log standard deviation (..., 1) of x, and a zero mean that records x's dtype."""

    log_std: Tensor
    mean: Tensor


class Laplace(Prior):
    """p(x) ∝ exp(−|x|/b), for the real and imaginary parts separately, with b estimated.

    This has the heaviest tails that a log-concave prior can have. Under a sparser prior, when
    several columns of A are nearly indistinguishable, expectation propagation confidently
    attributes their joint effect to just one entry. And since there is no spike at zero, small
    entries are not mistaken for noise.
    """

    scale_free = True

    def start(self, x: Tensor, power: Tensor) -> LaplaceScale:
        return LaplaceScale(power.log() / 2, torch.zeros_like(x[..., :1]))

    def posterior(self, r: Tensor, r_var: Tensor, estimates: LaplaceScale) -> tuple[Tensor, Tensor]:
        mean, var, _ = _moments(r, r_var, estimates)
        std = estimates.log_std.exp()
        return join((mean * std).unbind()), var.sum(0) * std.square()

    def update(self, r: Tensor, r_var: Tensor, estimates: LaplaceScale) -> LaplaceScale:
        """An accelerated form of the EM step b ← E|x|.

        EM averages the change over all entries, including those of which r says nothing, and so
        moves slowly. Here the sum is divided by the effective number of entries that r determines.
        """
        _, var, size = _moments(r, r_var, estimates)
        determined = (1 - var * len(var)).clamp(min=0).sum((0, -1))[..., None] + 1
        growth = 1 + (size - 1).sum((0, -1))[..., None] / determined
        step = growth.clamp(1 / _MOST_GROWTH, _MOST_GROWTH).log()
        return estimates._replace(log_std=estimates.log_std + step)

    def rescale(self, estimates: LaplaceScale, factor: Tensor) -> LaplaceScale:
        return estimates._replace(log_std=estimates.log_std + factor.log())

    def report(self, estimates: LaplaceScale) -> Mixture:
        """The mixture of three Gaussians that matches the first five even moments."""
        power = (2 * estimates.log_std).exp()
        # A Laplace variable is a Gaussian whose variance is exponentially distributed, so these are
        # the nodes and weights of three-point Gauss–Laguerre quadrature.
        variances = power * constant((0.41577456, 2.29428036, 6.28994508), power)
        weights = constant((0.71109301, 0.27851773, 0.01038926), power).expand(variances.shape)
        means = estimates.mean.expand(variances.shape)
        return Mixture(torch.ones_like(power[..., 0]), weights, means, variances)


def _moments(r: Tensor, r_var: Tensor, estimates: LaplaceScale) -> tuple[Tensor, Tensor, Tensor]:
    """The posterior E[x], Var[x] and E|x|/b, in units of the prior's standard deviation.

    Each is (parts, ..., N), where the parts are the real and any imaginary one. The posterior is a
    mixture of two truncated Gaussians, one on each side of zero.
    """
    parts = torch.stack(split(r)) * (-estimates.log_std).exp()
    std, rate = (r_var / len(parts)).sqrt() * (-estimates.log_std).exp(), (2 * len(parts)) ** 0.5
    ratio, excess, curvature = tail(torch.stack([parts, -parts]) / std - rate * std)
    probability = ratio.flip(0) / ratio.sum(0)
    up, down = excess * std
    within = (probability * (1 - curvature).clamp(min=0)).sum(0) * std.square()
    var = within + probability[0] * probability[1] * (up + down).square()
    return (
        probability[0] * up - probability[1] * down,
        var,
        (probability[0] * up + probability[1] * down) * rate,
    )
