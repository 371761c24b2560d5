"""The errors that a solver's variance leaves out, as it takes its own estimates to be right.

They matter where few entries are found, and fade as more are.
"""

from itertools import product

import torch
from torch import Tensor

from torchamp._numerics.complex import abs2, half, split
from torchamp._numerics.iterative import inner
from torchamp._numerics.tensors import TINY
from torchamp._numerics.trees import map_tensors
from torchamp._solution import Solution
from torchamp._solver.residual import Prediction, Residual, blurred, in_range
from torchamp._solver.support import Support
from torchamp._solver.survey import Survey
from torchamp.channels import Channel
from torchamp.layers import Problem

_SHORT = 11  # entries, among which there is room to hide only half as much
_CLIPPED = 0.2  # of an entry's information, with less of which it counts as clipped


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
    share = share.maximum((size / (largest + TINY)).sqrt() / 2)
    n = energy.shape[-1]
    return size * (share * count.clamp(min=1) / (n + _SHORT**2 / n)) * ~found


def slack(
    fit: Support, solution: Solution, at: Prediction, problem: Problem, channel: Channel
) -> Tensor:
    """The variance (..., N) of the entries in `fit`, from how far each can grow or shrink before
    the likelihood objects. Curvature takes an edge to hold from both sides, but it holds from one.
    """
    x, x_var = (part.gather(-1, fit.places) for part in solution[:2])
    ways = [x.sgn()]
    if x.is_complex() and not problem.A.dtype.is_complex:  # then I and Q are bounded separately
        ways = [x.real.sign(), 1j * x.imag.sign()]
    size, std, reach = x.abs().movedim(-1, 0), x_var.sqrt().movedim(-1, 0), x_var.new_zeros(())
    rest = map_tensors(lambda t: t.expand(len(size), *t.shape), (at.z_var, at.estimates))
    for way, deviations in product(ways, (4, -4, 12, -12, 36, -36)):
        directions = (fit.atoms * way[..., None]).movedim(-2, 0)  # (K, ..., M)
        step = (deviations * std).clamp(-size, 2 * size)
        s = channel(problem.observed, at.z + step[..., None] * directions, *rest)[0]
        loss = -2 * half(s) * inner(directions, s)[..., 0] * step  # for a Gaussian, (step/std)²
        reach = reach.maximum(step.square() * (loss < 4))
    return fit.spread(reach.movedim(0, -1) / 2, solution.x.shape[-1])


def confounded(fit: Support, residual: Residual) -> Tensor:
    """The variance (..., K) that the entries in `fit` inherit from the estimate of the noise.

    A value near an edge tells only its distance over the noise. So the measurements' scores for
    the noise are regressed on those for the entries; what is left is the noise's own information.
    """
    at, s, s_var, _ = residual
    by_noise = 2 * half(s) * (abs2(s) - s_var) * at.estimates.noise_var[..., None]
    by_entry = torch.cat(split(2 * half(s) * fit.atoms.conj() * s[..., None, :]), -2)
    gram = by_entry @ by_entry.mT
    ridge = 1e-4 * gram.diagonal(dim1=-2, dim2=-1) + TINY
    shift = torch.linalg.solve_ex(gram + ridge.diag_embed(), by_entry @ by_noise[..., None]).result
    left = (by_noise - (shift * by_entry).sum(-2)).square().sum(-1, keepdim=True)
    var = shift[..., 0].square().unflatten(-1, (-1, fit.places.shape[-1])).sum(-2)
    return (var / (left + 1)).nan_to_num(0, 0, 0).minimum(abs2(fit.values))


def overflow(at: Prediction, problem: Problem, survey: Survey, channel: Channel) -> Tensor:
    """The variance (..., N) if one of the saturated measurements is four times what it seems. The
    mean of a picture is often that far beyond the range, and nothing else measures it."""
    beyond = ~in_range(at, problem, channel)
    missed = problem.A.H(3 * at.z * beyond / survey.row_energy.clamp(min=1e-8))
    return abs2(missed) / beyond.sum(-1, keepdim=True).clamp(min=1)


def clipped(
    x: Tensor, at: Prediction, problem: Problem, survey: Survey, channel: Channel
) -> Tensor:
    """The variance (..., N) of entries that show mostly in measurements that they saturate. Their
    neighbours could have done that as well."""
    residual = blurred(at, problem, channel, bins=0.75)
    inside = residual.weights() * residual.at.var
    usual = survey.weigh(inside.mean(-1, keepdim=True).expand_as(inside))[1]
    return abs2(x / 2) * (1 - survey.weigh(inside)[1] / (_CLIPPED * usual)).relu().square()
