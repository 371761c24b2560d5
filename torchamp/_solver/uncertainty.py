"""The errors that a solver's variance leaves out, as it takes its own estimates to be right.

They matter where few entries are found or few measurements lie near an edge, and fade otherwise.
"""

import torch
from torch import Tensor

from torchamp._numerics.complex import abs2, half
from torchamp._solver.residual import Prediction, Residual
from torchamp.channels import Channel
from torchamp.layers import Problem

_LOOSE = 16.0  # the information about the logarithm of the scale, below which it is not Gaussian
_WEAK_PRIOR = 4.0  # and that which is always granted


def hidden(energy: Tensor, threshold: Tensor, excess: Tensor) -> Tensor:
    """The energy (..., N) to expect of entries that lie below the `threshold` of detection.

    The number of entries above a size t is taken to be ∝ t⁻ᵃ, where a runs from −½ for a Gaussian
    to ¾ for a picture. The `excess` over their thresholds of those that were found weighs each a.
    """
    found = excess > 1
    height, count = excess.clamp(min=1).log(), found.sum(-1, keepdim=True)
    top = height.amax(-1, keepdim=True) * (1 + 1 / count.clamp(min=1)) + 0.5
    a = torch.linspace(-0.45, 0.75, 7, dtype=top.dtype, device=top.device)
    density = a / -(-a * top).expm1()  # of the heights, at the threshold
    belief = (count * density.log() - a * height.sum(-1, keepdim=True)).softmax(-1)
    share = (belief * density / (1 - a)).sum(-1, keepdim=True)
    # Where the threshold is above all that was found, an entry of any size would go unseen.
    largest = energy.amax(-1, keepdim=True)
    size = threshold.minimum(largest)
    return (
        size
        * share.maximum((size / (largest + 1e-30)).sqrt() / 2)
        * (count / energy.shape[-1])
        * ~found
    )


def unit_norm(x: Tensor, x_var: Tensor, real_matrix: bool) -> Tensor:
    """The variance (..., N) of x once it is divided by its own norm, as signs require."""
    energy = abs2(x)
    share = energy / (energy + x_var).sum(-1, keepdim=True)
    x_var = x_var * (1 - share / (2 * half(x)))  # an error along x itself is none
    if x.is_complex() and real_matrix:  # I and Q each lose their own norm, and the prior guesses
        return x_var + energy * share.square().sum(-1, keepdim=True) / 4
    return x_var


def scale(residual: Residual, problem: Problem, channel: Channel) -> tuple[Tensor, Tensor]:
    """The mean and the variance (..., 1) of the factor by which x is off.

    If nearly all measurements saturate, the likelihood is flat above some scale, and the solver may
    stop anywhere. Then a prior that falls off beyond the first guess decides.
    """
    size, spread = _slopes(residual, channel)
    both, noise = ((a * spread).sum(-1, keepdim=True) for a in (size, spread))
    information = size.square().sum(-1, keepdim=True) - both.square() / (noise + 1)
    mean, var = torch.ones_like(both), 1 / (information.relu() + _WEAK_PRIOR)
    growth = abs2(residual.at.z).mean(-1, keepdim=True) / problem.power
    if (loose := ((information < _LOOSE) & (growth > 2))[..., 0]).any():
        (at, growth), problem = problem.select(loose, (residual.at, growth))
        k = torch.linspace(-7, 1, 33, dtype=var.dtype, device=var.device).exp()
        slopes = [_slope_at(at, factor.expand_as(growth), problem, channel) for factor in k]
        log_chance = torch.cumulative_trapezoid(torch.stack(slopes, -1), k.log())
        chance = (log_chance - (growth * k[1:] ** 2).log1p()).softmax(-1)
        centre = (chance * k[1:]).sum(-1, keepdim=True).clamp(max=1)
        scatter = (chance * (k[1:] - centre).square()).sum(-1, keepdim=True)
        mean[loose], var[loose] = centre, scatter.maximum(var[loose] * centre.square())
    return mean, var


def _slopes(residual: Residual, channel: Channel) -> tuple[Tensor, Tensor]:
    """Each measurement's derivative by the logarithm of the size of z, and by that of its spread."""
    at, s, s_var = residual
    var = at.z_var if channel.fixed else at.var
    return 2 * half(s) * (s.conj() * at.z).real, 2 * half(s) * var * (abs2(s) - s_var)


def _slope_at(at: Prediction, k: Tensor, problem: Problem, channel: Channel) -> Tensor:
    estimates = at.estimates if channel.fixed else channel.rescale(at.estimates, k)
    scaled = Prediction(at.z * k, at.z_var * k.square(), estimates)
    size, spread = _slopes(Residual.of(scaled, problem, channel), channel)
    return (size + spread).sum(-1)
