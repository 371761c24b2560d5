"""The E and M steps for a spike-and-slab prior whose slab is a mixture of Gaussians.

The data are r = x + N(0, τr). In the paper's notation, κ is the non-zero fraction, and component i
has the weight ξᵢ, the mean μᵢ and the variance γxᵢ. ψᵢ is its responsibility for an entry, and ψ₀
that of the spike. A component's mass is κ·ξᵢ.

Tensors are (..., C, D, N): C candidate mixtures, fitted side by side, of D components each.
"""

import math
from collections.abc import Iterable
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from torchamp._numerics.complex import half_dimension, join, plus_abs2, split, sum_of_squares
from torchamp._numerics.tensors import constant, exp2_floored
from torchamp._numerics.trees import concatenate, exportable, lanes
from torchamp.priors._base import EntryMixtures

_PSEUDO_COUNT = 1e-6  # added to each component's count, so that an empty one divides safely
_MOST_MISSING_INFORMATION = 0.95  # caps the acceleration at 1/(1 − 0.95) = 20 EM steps


@exportable
class Mixture(NamedTuple):
    """An estimated spike-and-slab prior, as `Solution.prior` shows it.

    Attributes:
        nonzero_fraction: κ, the probability `(...)` that an entry is not zero.
        weights: ξ, the weights `(..., components)` of the Gaussians, which sum to 1.
        means: μ, their means `(..., components)`.
        variances: γx, their variances `(..., components)`.
    """

    nonzero_fraction: Tensor
    weights: Tensor
    means: Tensor
    variances: Tensor


class Components(NamedTuple):
    """The paper's κ·ξ, μ and γx, each (..., C, D, 1). The spike has the remaining mass."""

    mass: Tensor
    means: Tensor
    variances: Tensor

    def slab(self) -> Tensor:
        """The mean square (..., C, 1, 1) of an entry that is not zero."""
        total = (self.mass * plus_abs2(self.variances, self.means)).sum(-2, keepdim=True)
        return total / self.mass.sum(-2, keepdim=True)


class Statistics(NamedTuple):
    """The sufficient statistics (..., C, D, 1): sums and means over the entries, weighted by ψᵢ."""

    members: Tensor  # Σψᵢ, the expected number of entries in component i
    overlap: Tensor  # Σψᵢ·ψ₀, which is large if the component is hard to tell from the spike
    shift: Tensor  # the mean of r − μᵢ
    growth: Tensor  # the mean of |r − μᵢ|² − γxᵢ − τr
    # (..., C, 1, 1): the log marginal likelihood of r, minus that under the first candidate
    log_likelihood: Tensor


class _Fit(NamedTuple):
    """Some of the components, and how well each of them explains each entry of r."""

    components: Components
    deviation: list[Tensor]  # r − μᵢ, split into real and imaginary parts if it is complex
    distance: Tensor  # |r − μᵢ|²
    marginal_var: Tensor  # γxᵢ + τr
    weight: Tensor  # ψᵢ before it is normalised over the spike and the components


def _expect(r: Tensor, r_var: Tensor, slab: Components) -> tuple[list[_Fit], Tensor, Tensor]:
    """The E step, with the responsibilities left unnormalised. The spike is the first component,
    with no mean and no variance.

    Returns:
        The components' fits, the total weight that normalises them, and the binary logarithm
        of the factor by which all weights were divided to keep them from overflowing.
    """
    rest = (1 - _sum_lanes(-2, lanes([slab.mass], -2))).clamp(min=1e-12)
    spike = Components(rest, *(constant(0, like).expand(rest.shape) for like in slab[1:]))
    parts, half, fits = split(r), half_dimension(r), []
    for some in lanes([spike, slab], -2):
        deviation = [part - mean for part, mean in zip(parts, split(some.means), strict=True)]
        distance, marginal_var = sum_of_squares(deviation), some.variances + r_var
        peak = torch.sub(some.mass.log2(), marginal_var.log2(), alpha=half)
        logit = torch.addcmul(peak, distance, marginal_var.reciprocal(), value=-half / math.log(2))
        fits.append(_Fit(some, deviation, distance, marginal_var, logit))
    top = reduce(torch.maximum, [fit.weight.detach().amax(-2, keepdim=True) for fit in fits])
    fits = [fit._replace(weight=exp2_floored(fit.weight - top)) for fit in fits]
    return fits, _sum_lanes(-2, [fit.weight for fit in fits]), top


def posterior(
    r: Tensor, r_var: Tensor, components: Components, belief: Tensor
) -> tuple[Tensor, Tensor]:
    """The posterior mean and variance (..., N) of x, averaged over the candidates.

    `belief` (..., C, 1, 1) is the probability of each candidate.
    """
    r, r_var = r[..., None, None, :], r_var[..., None, None, :]
    responsibilities, means, variances = [], [], []
    for candidates, weight_of_candidate in lanes([(components, belief)], -3):
        fits, total, _ = _expect(r, r_var, candidates)
        share = weight_of_candidate / total
        for some, deviation, _, marginal_var, weight in fits:
            gain, parts = (
                some.variances / marginal_var,
                zip(split(some.means), deviation, strict=True),
            )
            responsibilities.append(weight * share)
            means.append([torch.addcmul(mean, gain, part) for mean, part in parts])
            variances.append(gain * r_var)

    def average(values: Iterable[Tensor]) -> Tensor:
        return _sum_lanes(
            (-3, -2), [c * value for c, value in zip(responsibilities, values, strict=True)]
        )

    x = [average(part) for part in zip(*means, strict=True)]
    # The law of total variance, since E|x|² − |E x|² would lose precision by cancellation.
    for place, mean in enumerate(means):
        for own, overall in zip(mean, x, strict=True):
            variances[place] = plus_abs2(variances[place], own - overall)
    return join(x).squeeze((-3, -2)), average(variances).squeeze((-3, -2))


def mixtures(r: Tensor, r_var: Tensor, components: Components, belief: Tensor) -> EntryMixtures:
    """The components of that posterior, with one spike for all the candidates."""
    r, r_var = r[..., None, None, :], r_var[..., None, None, :]
    ((some, deviation, _, marginal_var, weight),), total, _ = _expect(r, r_var, components)
    weights, gain = weight * (belief / total), some.variances / marginal_var
    slabs = weights, some.means + gain * join(deviation), gain * r_var
    own, means, variances = (each[..., 1:, :].flatten(-3, -2) for each in slabs)
    return EntryMixtures.of(torch.cat([weights[..., :1, :].sum(-3), own], -2), means, variances)


def summarise(r: Tensor, r_var: Tensor, components: Components) -> Statistics:
    """The E step: the sufficient statistics of `r` (..., N), from one pass over it."""
    r, r_var = r[..., None, None, :], r_var[..., None, None, :]
    sums, densities = [], []
    for candidates in lanes([components], -3):
        fits, total, top = _expect(r, r_var, candidates)
        shares = [fit.weight / total for fit in fits]
        zero = shares[0][..., :1, :]
        sums += [_sums(fit, share, zero) for fit, share in zip(fits, shares, strict=True)]
        densities.append(torch.add(total.log(), top, alpha=math.log(2)))
    # Only the differences between candidates matter. They are taken entry by entry, because
    # rounding in a long float32 sum would swamp them.
    first = densities[0][..., :1, :, :].detach()
    likelihoods = [(density - first).sum(-1, keepdim=True) for density in densities]
    shape = *r.shape[:-3], components.mass.shape[-3], components.mass.shape[-2] + 1, 1
    members, overlap, shift, growth = (
        values.reshape(shape)[..., 1:, :] for values in concatenate(sums, -3)
    )
    return Statistics(members, overlap, shift, growth, concatenate(likelihoods, -3))


def _sums(fit: _Fit, responsibility: Tensor, zero: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    _, deviation, distance, marginal_var, _ = fit
    count = responsibility.sum(-1, True) + _PSEUDO_COUNT
    overlap = (responsibility * zero).sum(-1, True)
    if marginal_var.shape[-1] == 1:
        shift = join([(responsibility * part).sum(-1, True) / count for part in deviation])
        growth = (responsibility * distance).sum(-1, True) / count - marginal_var
        return count, overlap, shift, growth
    # With a variance for each entry, maximum likelihood weights the entries by their precision for
    # the mean, and by its square for the variance. It is scaled to be at most 1.
    precision = marginal_var.amin(-1, keepdim=True).detach() / marginal_var
    shift = join([_average(part, responsibility * precision) for part in deviation])
    growth = _average(distance - marginal_var, responsibility * precision.square())
    return count, overlap, shift, growth


def maximise(
    sums: Statistics, n: int, old: Components, r_var: Tensor, free_means: Tensor
) -> Components:
    """The M step for `n` entries: EM for the masses and means, and a Newton step for the variances.

    The Newton step replaces the second derivative by its expectation, −Σψ/2(γx + τr)², which is
    always negative (Fisher scoring). If all entries share one τr, the step lands on the maximiser.
    `free_means` is 1 where a mean is estimated, and 0 where it is fixed.
    """
    shift = sums.shift * free_means
    # A component cannot shrink below the uncertainty of its own mean. Without this bound, exact
    # recovery of a discrete signal would drive every variance to zero.
    floor = old.variances.minimum(r_var / (sums.members + 1))
    variances = plus_abs2(old.variances + sums.growth, shift, -1).maximum(floor)
    return Components(sums.members / (n + 4 * _PSEUDO_COUNT), old.means + shift, variances)


def acceleration(sums: Statistics, n: int, old: Components, new: Components) -> Tensor:
    """The factor (..., C, D, 1) on each mass that enlarges its EM step to a Newton step.

    EM converges at a rate that is set by the fraction of missing information. For a component that
    is hard to tell from the spike, a step covers only a few percent of the distance to the optimum,
    and the signal would converge long before κ did. So the step in each component's log odds
    against the spike is divided by one minus that fraction. What this adds to it is limited to ±1.
    """
    before, after = ((1 - c.mass.sum(-2, keepdim=True)).clamp(min=1e-4) for c in (old, new))
    step = (new.mass * before / (old.mass * after)).log()
    missing = (sums.overlap / (new.mass * after * n)).clamp(max=1)
    odds = (step * missing / (1 / _MOST_MISSING_INFORMATION - missing)).clamp(-1, 1).exp()
    total = (new.mass * odds).sum(-2, keepdim=True)
    # κ is kept large enough for the signal to have half a non-zero entry.
    return odds / (total + after).minimum(2 * n * total)


def _sum_lanes(axes: int | tuple[int, ...], parts: list[Tensor]) -> Tensor:
    """The sum along `axes` of a tensor that `lanes` has split into `parts`."""
    first, *rest = (part.sum(axes, keepdim=True) for part in parts)
    return sum(rest, first)


def _average(values: Tensor, weights: Tensor) -> Tensor:
    return (weights * values).sum(-1, keepdim=True) / (weights.sum(-1, keepdim=True) + 1e-12)
