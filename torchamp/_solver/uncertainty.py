"""The errors that a solver's variance leaves out, as it takes its own estimates to be right.

They matter where few entries are found or few measurements lie near an edge, and fade otherwise.
"""

import math

import torch
from torch import Tensor

from torchamp._numerics.complex import abs2, half
from torchamp._numerics.iterative import inner
from torchamp._numerics.trees import map_tensors
from torchamp._solution import Solution
from torchamp._solver.residual import Prediction, Residual, blurred
from torchamp._solver.support import Support
from torchamp._solver.survey import Survey
from torchamp.channels import Channel
from torchamp.layers import Problem

_BROAD = 0.2  # the share of the measurements that carry A·x; for Gaussian values it is a third
_FIRM = 500.0  # the information about the logarithm of the scale, above which it is trusted
_SHARE = 0.2  # of an entry's information, with less of which it counts as clipped
_BLUR = 0.05  # of the power of A·x
_SATURATED = 0.25  # the share of the values inside the range, below which the counts decide
_STEP = 0.1  # in that logarithm, over which the curvature is taken
_WEAK_PRIOR = 4.0  # and that which is always granted


def hidden(energy: Tensor, threshold: Tensor, excess: Tensor, power: Tensor) -> Tensor:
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
    largest = torch.where(count > 0, energy.amax(-1, keepdim=True), power * energy.shape[-1])
    size = threshold.minimum(largest)
    return (
        size
        * share.maximum((size / (largest + 1e-30)).sqrt() / 2)
        * (count.clamp(min=1) / energy.shape[-1])
        * ~found
    )


def slack(
    fit: Support, solution: Solution, at: Prediction, problem: Problem, channel: Channel
) -> Tensor:
    """The variance (..., N) of the entries in `fit`, from how far each can grow or shrink before
    the likelihood objects. Curvature takes an edge to hold from both sides, but it holds from one.
    """
    x, x_var = (part.gather(-1, fit.places) for part in solution[:2])
    directions = (fit.atoms * x.sgn()[..., None]).movedim(-2, 0)  # (K, ..., M)
    size, std, reach = x.abs().movedim(-1, 0), x_var.sqrt().movedim(-1, 0), x_var.new_zeros(())
    rest = map_tensors(lambda t: t.expand(len(size), *t.shape), (at.z_var, at.estimates))
    for deviations in 4, -4, 12, -12, 36, -36:
        step = (deviations * std).clamp(-size, 2 * size)
        s = channel(problem.observed, at.z + step[..., None] * directions, *rest)[0]
        loss = -2 * half(s) * inner(directions, s)[..., 0] * step  # for a Gaussian, (step/std)²
        reach = reach.maximum(step.square() * (loss < 4))
    return fit.spread(reach.movedim(0, -1) / 2, solution.x.shape[-1])


def clipped(
    x: Tensor, at: Prediction, problem: Problem, survey: Survey, channel: Channel
) -> Tensor:
    """The variance (..., N) of entries that show mostly in the very measurements that they saturate.
    Their neighbours could have done that as well."""
    residual = blurred(at, problem, channel, bins=0.75)
    inside = residual.weights() * residual.at.var
    share = (
        survey.weigh(inside)[1] / survey.weigh(inside.mean(-1, keepdim=True).expand_as(inside))[1]
    )
    return abs2(x) * (1 - share / _SHARE).relu().square()


def unit_norm(x: Tensor, x_var: Tensor, at: Prediction, survey: Survey) -> Tensor:
    """The variance (..., N) of x once it is divided by its own norm, as signs require."""
    energy = abs2(x)
    share = energy / (energy + x_var).sum(-1, keepdim=True)
    x_var = x_var * (1 - share / (2 * half(x)))  # an error along x itself is none
    # Signs do not weigh a part of A·x that stands alone against the rest, which passes for noise.
    signal = abs2(at.z) / survey.row_energy.clamp(min=1e-8)
    breadth = signal.mean(-1, keepdim=True).square() / (
        signal.square().mean(-1, keepdim=True) + 1e-30
    )
    unexplained = (at.var / (abs2(at.z) + at.var)).mean(-1, keepdim=True)
    x_var = x_var + energy * unexplained * (1 - breadth / _BROAD).relu()
    if (
        x.is_complex() and not survey.A.dtype.is_complex
    ):  # I and Q each lose their own norm, and the prior guesses
        return x_var + energy * share.square().sum(-1, keepdim=True) / 4
    return x_var


def scale(residual: Residual, problem: Problem, channel: Channel) -> tuple[Tensor, Tensor]:
    """The mean and the variance (..., 1) of the factor by which x is off.

    The solver takes the scale to be measured as well as any other direction, but only measurements
    near an edge away from zero tell it. With few of those the likelihood is integrated instead.
    """
    at, power = residual.at, problem.power
    further = _slope_at(at, torch.full_like(power, math.exp(_STEP)), problem, channel)
    information = (_slope(residual, channel) - further).relu()[..., None] / _STEP
    assumed = (
        residual.weights().mean(-1, keepdim=True)
        * abs2(at.z).sum(-1, keepdim=True)
        * (2 * half(at.z))
    )
    var = (1 / (information + _WEAK_PRIOR) - 1 / (assumed + _WEAK_PRIOR)).relu()
    mean = torch.ones_like(var)
    if (doubtful := (information < _FIRM)[..., 0]).any():
        at, problem = problem.select(doubtful, at)
        centre, scatter, loose = _scale_from_counts(at, problem, channel)
        mean[doubtful] = centre.where(loose, 1)
        var[doubtful] = torch.where(loose, scatter, var[doubtful])
    return mean, var


def _scale_from_counts(
    at: Prediction, problem: Problem, channel: Channel
) -> tuple[Tensor, Tensor, Tensor]:
    """The same from a blurred A·x, where it is how many values fall in each bin that counts; and
    whether that leaves the scale loose. A few entries can fit a few unsaturated values at any scale.

    If the counts bound the scale from below, the prior falls as 1/k², so x gets about the least
    scale that fits. If they do not, it is flat.
    """
    at = at._replace(z_var=at.z_var + _BLUR * abs2(at.z).mean(-1, keepdim=True))
    log_k = torch.linspace(-8, 6, 29, dtype=at.z_var.dtype, device=at.z_var.device)
    slopes = [_slope_at(at, k.expand_as(problem.power), problem, channel) for k in log_k.exp()]
    likelihood, log_k = torch.cumulative_trapezoid(torch.stack(slopes, -1), log_k), log_k[1:]
    likelihood, k = likelihood - likelihood.amax(-1, keepdim=True), log_k.exp()
    bounded = likelihood[..., :1] < -10
    chance = (likelihood + torch.where(bounded, -2, 1) * log_k).softmax(-1)
    mean = torch.where(bounded, (chance * k).sum(-1, keepdim=True).clamp(max=1), 1)
    scatter = (chance * (k - mean).square()).sum(-1, keepdim=True) + (mean / 4).square()
    inside = (Residual.of(at, problem, channel).s_var * at.var).mean(-1, keepdim=True)
    broad = (likelihood > -2).sum(-1, keepdim=True) >= 3
    return mean, scatter, broad | (inside < _SATURATED)


def _slope(residual: Residual, channel: Channel) -> Tensor:
    """The derivative (...) of the log-likelihood by the logarithm of the scale."""
    at, s, s_var, _ = residual
    var = at.z_var if channel.fixed else at.var
    return 2 * half(s) * ((s.conj() * at.z).real + var * (abs2(s) - s_var)).sum(-1)


def _slope_at(at: Prediction, k: Tensor, problem: Problem, channel: Channel) -> Tensor:
    estimates = at.estimates if channel.fixed else channel.rescale(at.estimates, k)
    scaled = Prediction(at.z * k, at.z_var * k.square(), estimates)
    return _slope(Residual.of(scaled, problem, channel), channel)
