"""The errors that a layer's variance leaves out, because it takes its own estimates to be right.

docs/method.md derives each term. Two are in files of their own: `saturation` and `scale_error`.
"""

import math
from itertools import product

import torch
from torch import Tensor

from torchamp._calibration import saturation, support
from torchamp._calibration.nearby import nearby
from torchamp._calibration.residual import (
    FEW,
    MOST_COMPARED,
    Entries,
    Prediction,
    Residual,
    in_range,
)
from torchamp._numerics.complex import half_dimension
from torchamp._numerics.iterative import inner
from torchamp._posing.problem import Problem
from torchamp._posing.survey import FEW_ROWS, Survey
from torchamp._solution import Outcome
from torchamp.channels import Channel
from torchamp.channels._base import FINE_LEVELS

_TRUSTED_COUNT = 16  # found entries, from which the fitted prior describes the small ones too
_EXPONENTS = (-0.45, 0.75, 7)  # a grid of power laws, from a Gaussian's tail to a picture's
_EVEN_SHARE = 0.5  # of the weights of least squares, which is spread evenly over the measurements
_MOST_HIDING = 4.0  # the most by which coherent or weak columns raise the detection threshold
_MOST_SENSITIVE = 8.0  # the cap on the noise sensitivity, which is infinite at the phase transition
_WEAK = 0.1  # the squared norm of a weak column, relative to the mean
_DEVIATIONS = (4, -4, 12, -12, 36, -36)  # by which an entry is moved to see if it crosses an edge
_NEARLY_NOISELESS = 0.01  # times the estimated noise variance, for that test
_LONGEST = 2**13  # rows, beyond which the largest entries are too few to show what saturation hides


def with_sparse_terms(
    x_var: Tensor,
    solution: Outcome,
    entries: Entries,
    residual: Residual,
    left_out: Prediction,
    problem: Problem,
    survey: Survey,
    channel: Channel,
) -> tuple[Tensor, Tensor]:
    """Add the terms for an answer that consists of separate non-zeros to `x_var`.

    The second result is the error (...) that coherent columns must cause, beyond what the layer
    allowed for.
    """
    count, is_quantised = entries.number.to(x_var), channel.levels < math.inf
    weight, shared = 1 / (1 + (count / _TRUSTED_COUNT) ** 2), x_var.new_zeros(())
    if (most := _most_compared(survey)) and (compared := count <= most).any():
        regression = residual.regression(survey.energies, _EVEN_SHARE)
        fit = support.fit(regression, *entries.largest(int(count[compared].max())))
        alone, mistaken = 1 / regression.energy, support.mistaken(regression, fit)
        joint = fit.spread(fit.variances, survey.n).minimum(entries.energy.amax(-1, keepdim=True))
        shared = ((joint - alone).relu() * ((joint > x_var) & compared)).sum(-1)
        more = x_var.maximum(joint) + mistaken
        # Through a random matrix, signs bound an answer from all sides.
        if is_quantised and (channel.carries_scale or not survey.is_random):
            more = more.maximum(one_sided(fit, solution, residual.at, problem, channel))
        x_var = more.where(compared, x_var)
        if not survey.is_random:  # what inflates the found entries' variance hides others
            inflation = (joint / alone).sum(-1, keepdim=True) / count.clamp(min=1)
            inflation = inflation.clamp(1, _MOST_HIDING).maximum(_noise_sensitivity(count, survey))
            weight = inflation.where(compared, weight)
    is_fine = channel.levels >= FINE_LEVELS
    if is_fine and survey.is_coherent and (survey.band or survey.energies.is_small):
        values = entries.values if survey.band else entries.values * (count <= FEW)
        regression = residual.regression(survey.energies, 0.0)
        x_var = x_var.maximum(nearby(regression, values, survey.band).error)
    is_even = survey.is_random and not survey.has_uneven_columns
    if is_quantised and channel.levels > 2 and not is_even and survey.m <= _LONGEST:
        inside = in_range(residual.at, problem, channel)
        x_var = x_var + saturation.hidden_peaks(
            entries, residual, left_out, inside, problem, survey.energies
        )
        if is_fine:
            x_var = x_var + saturation.hidden_band(entries, residual, inside, problem)
    # More rows than columns reveal faint entries, but a weak column hides even large ones.
    reach = torch.full_like(columns := survey.energies.columns, min(survey.n / survey.m, 1))
    reach = reach.masked_fill(columns < _WEAK, _MOST_HIDING)
    return x_var + weight * undetected(entries, x_var, problem.power, reach), shared


def _most_compared(survey: Survey) -> int:
    """For up to how many entries to ask whether another column may be the true one.

    That costs two products for each entry, and a large random matrix leaves no such doubt.
    """
    if survey.is_coherent or (not survey.is_random and survey.energies.is_small):
        return MOST_COMPARED
    return FEW * (not survey.is_random or survey.m <= FEW_ROWS or survey.is_wide)


def _noise_sensitivity(count: Tensor, survey: Survey) -> Tensor:
    """The factor by which the search for `count` (..., 1) entries among N amplifies a model error.

    The search uses up about K·(1 + log(N/K)) of the M measurements.
    """
    used = count * (1 + (survey.n / count.clamp(min=1)).log()) / survey.m
    return 1 / (1 - used).clamp(min=1 / _MOST_SENSITIVE)


def undetected(entries: Entries, x_var: Tensor, power: Tensor, reach: Tensor) -> Tensor:
    """The energy (..., N) to expect of entries below the threshold of detection, beyond `x_var`.

    A prior that was fitted to a few large entries denies that there are small ones. So the number
    of entries above a size t is taken to be ∝ t⁻ᵃ, and those that were found weigh each exponent a.
    An entry goes unseen up to `reach` times its threshold.
    """
    count, unseen, energy = entries.number.to(x_var), (~entries.found).to(x_var), entries.energy
    height, some = entries.excess.clamp(min=1).log(), count.clamp(min=1)
    top = height.amax(-1, keepdim=True) * (1 + 1 / some) + 0.5
    a = torch.linspace(*_EXPONENTS, dtype=top.dtype, device=top.device)
    density = a / -(-a * top).expm1()  # of the heights, at the threshold
    belief = (count * density.log() - a * height.sum(-1, keepdim=True)).softmax(-1)
    share = (belief * density / (1 - a)).sum(-1, keepdim=True)
    # Where the threshold is above all that was found, an entry of any size would go unseen.
    n = energy.shape[-1]
    largest = torch.where(count > 0, energy.amax(-1, keepdim=True), power * n)
    size = (entries.threshold * reach).minimum(largest)
    hidden = size * (share * some / n) * unseen
    # A prior that was fitted to these entries cannot give them more precisely than the data do.
    overfit = support.shortfall(x_var, energy.minimum(entries.alone))
    return support.shortfall(entries.var * unseen, hidden) + overfit


def one_sided(
    fit: support.Support, solution: Outcome, at: Prediction, problem: Problem, channel: Channel
) -> Tensor:
    """The variance (..., N) of the entries in `fit`, from how far each can move before the
    likelihood falls.

    The curvature treats a quantiser's edge as a bound from both sides, but it is one only from one
    side. And if A·x takes few distinct values, as through a 0/1 mask, the data hardly bound the
    noise from below. Too high an estimate of it would seem to pin each value to the middle of its
    bin.
    """
    x, x_var = (part.gather(-1, fit.places) for part in solution[:2])
    ways = [x.sgn()]
    if x.is_complex() and not problem.A.dtype.is_complex:  # then I and Q are bounded separately
        ways = [x.real.sign(), 1j * x.imag.sign()]
    size, std, reach = x.abs().movedim(-1, 0), x_var.sqrt().movedim(-1, 0), x_var.new_zeros(())
    k = 1 if channel.fixed else _NEARLY_NOISELESS
    rest = k * at.z_var, at.estimates._replace(noise_var=k * at.estimates.noise_var)
    rest, problem = problem.map(lambda t: t.expand(len(size), *t.shape), rest)
    for way, deviations in product(ways, _DEVIATIONS):
        directions = (fit.atoms * way[..., None]).movedim(-2, 0)  # (K, ..., M)
        step = (deviations * std).clamp(-size, 2 * size)
        s = problem.measure(channel, at.total + step[..., None] * directions, *rest)[0]
        # For a Gaussian likelihood, this is (step/std)².
        loss = -2 * half_dimension(s) * inner(directions, s)[..., 0] * step
        reach = reach.maximum(step.square() * (loss < 4))
    return fit.spread(reach.movedim(0, -1) / 2, solution.x.shape[-1])
