"""The E and M steps for a spike at zero plus Gaussians, seen through Gaussian noise.

Tensors are (..., C, D, N): C candidate mixtures, fitted side by side, of D components each.
"""

from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from torchamp._numerics.complex import abs2, half, join, split, sum_of_squares
from torchamp._numerics.tensors import exp_floored
from torchamp._numerics.trees import concatenate, exportable, lanes

_EMPTY = 1e-6  # members that even an abandoned component is counted to have
_MOST_MISSING = 0.95  # caps the acceleration at twenty EM steps


@exportable
class Mixture(NamedTuple):
    """The estimated κ (...), and ξ, μ and γx (..., components)."""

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
        total = (self.mass * (self.variances + abs2(self.means))).sum(-2, keepdim=True)
        return total / self.mass.sum(-2, keepdim=True)


class Statistics(NamedTuple):
    """Sums over the entries (..., C, D, 1), weighed by their chance ψᵢ of being in component i."""

    members: Tensor
    overlap: Tensor  # of ψ₀, the chance of being zero
    shift: Tensor  # the mean of r − μᵢ
    growth: Tensor  # the mean of |r − μᵢ|² − γxᵢ − τr
    log_likelihood: Tensor  # (..., C, 1, 1): the paper's objective, less the first candidate's


class _Fit(NamedTuple):
    """Some components, and how each entry of r lies to them."""

    components: Components
    offset: list[Tensor]  # r − μᵢ, as its real parts
    distance: Tensor  # |r − μᵢ|²
    spread: Tensor  # γxᵢ + τr
    weight: Tensor  # ψᵢ times a factor that a candidate's components share


def _expect(
    r: Tensor, r_var: Tensor, candidates: Components
) -> tuple[list[_Fit], Tensor, Tensor, Tensor]:
    """The E step: the components, the spike's and the total weight, and their unit's log."""
    parts, rate = split(r), -half(r)
    empty = (1 - candidates.mass.sum(-2, keepdim=True)).clamp(min=1e-12)
    top = spike = torch.addcmul(empty.log(), sum_of_squares(parts), rate / r_var)
    fits = []
    for some in lanes(candidates, -2):
        offset = [part - mean for part, mean in zip(parts, split(some.means), strict=True)]
        distance, spread = sum_of_squares(offset), some.variances + r_var
        peak = torch.sub(some.mass.log(), (spread / r_var).log(), alpha=half(r))
        logit = torch.addcmul(peak, distance, rate / spread)
        fits.append(_Fit(some, offset, distance, spread, logit))
        top = top.maximum(logit.amax(-2, keepdim=True)).detach()
    fits = [fit._replace(weight=exp_floored(fit.weight - top)) for fit in fits]
    spike = exp_floored(spike - top)
    return fits, spike, _over(-2, [fit.weight for fit in fits]) + spike, top


def posterior(
    r: Tensor, r_var: Tensor, components: Components, belief: Tensor
) -> tuple[Tensor, Tensor]:
    """The mean and the variance (..., N) of x, with this `belief` in each candidate."""
    r, r_var = r[..., None, None, :], r_var[..., None, None, :]
    zero, chances, means, variances = [], [], [], []
    for candidates, trust in lanes((components, belief), -3):
        fits, spike, total, _ = _expect(r, r_var, candidates)
        share = trust / total
        zero.append(spike * share)
        for some, offset, _, spread, weight in fits:
            gain, parts = some.variances / spread, zip(split(some.means), offset, strict=True)
            chances.append(weight * share)
            means.append([torch.addcmul(mean, gain, part) for mean, part in parts])
            variances.append(gain * r_var)

    def average(values: Iterable[Tensor]) -> Tensor:
        return _over((-3, -2), [c * value for c, value in zip(chances, values, strict=True)])

    x = [average(part) for part in zip(*means, strict=True)]
    # The law of total variance, since E|x|² − |E x|² would cancel.
    for place, mean in enumerate(means):
        for ours, overall in zip(mean, x, strict=True):
            variances[place] = torch.addcmul(variances[place], gap := ours - overall, gap)
    x_var = torch.addcmul(average(variances), _over(-3, zero), sum_of_squares(x))
    return join(x).squeeze((-3, -2)), x_var.squeeze((-3, -2))


def summarise(r: Tensor, r_var: Tensor, components: Components) -> Statistics:
    """All that the M step needs of `r` (..., N), from one pass over it."""
    r, r_var = r[..., None, None, :], r_var[..., None, None, :]
    sums, densities = [], []
    for candidates in lanes(components, -3):
        fits, spike, total, top = _expect(r, r_var, candidates)
        share = total.reciprocal()
        sums.append(concatenate([_sums(fit, share, spike * share) for fit in fits], -2))
        densities.append(total.log() + top)
    # Only differences matter, and they survive a long float32 sum only if taken first.
    first = densities[0][..., :1, :, :].detach()
    likelihoods = [(density - first).sum(-1, keepdim=True) for density in densities]
    return Statistics(*concatenate(sums, -3), torch.cat(likelihoods, -3))


def _sums(fit: _Fit, share: Tensor, zero: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    _, offset, distance, spread, weight = fit
    chance = weight * share
    count, overlap = chance.sum(-1, True) + _EMPTY, (chance * zero).sum(-1, True)
    if spread.shape[-1] == 1:
        shift = join([(chance * part).sum(-1, True) / count for part in offset])
        return count, overlap, shift, (chance * distance).sum(-1, True) / count - spread
    trust = spread.amin(-1, keepdim=True).detach() / spread
    shift = join([_average(part, chance * trust) for part in offset])
    return count, overlap, shift, _average(distance - spread, chance * trust.square())


def maximise(
    sums: Statistics, n: int, old: Components, r_var: Tensor, free_means: Tensor | float
) -> Components:
    """The M step for `n` entries: EM for the masses and means, and a Newton step for the variances.

    The Newton step is safeguarded by taking f″ at its expectation, −Σψ/2(γx + τr)², which is
    always negative. With one τr it lands on the maximiser. `free_means` is 0 where a mean is held.
    """
    shift = sums.shift * free_means
    # A component cannot shrink below the uncertainty of its own mean. Without this bound, exact
    # recovery of a discrete signal would drive every variance to zero.
    floor = old.variances.minimum(r_var / (sums.members + 1))
    variances = (old.variances + sums.growth - abs2(shift)).maximum(floor)
    return Components(sums.members / (n + 4 * _EMPTY), old.means + shift, variances)


def acceleration(sums: Statistics, n: int, old: Components, new: Components) -> Tensor:
    """The factor (..., C, D, 1) on each mass that turns its EM step into a Newton step.

    EM closes only the share of the gap that r determines. For a component that is hard to tell
    from the spike that is a few percent, and the signal would settle long before κ did.
    """
    before, after = ((1 - c.mass.sum(-2, keepdim=True)).clamp(min=1e-4) for c in (old, new))
    missing = sums.overlap / (new.mass * after * n)
    extra = (1 - _MOST_MISSING * missing.clamp(max=1)).reciprocal() - 1
    odds = ((new.mass * before / (old.mass * after)).log() * extra).clamp(-1, 1).exp()
    total = (new.mass * odds).sum(-2, keepdim=True)
    return odds * ((total / (total + after)).clamp(min=0.5 / n) / total)  # half an entry at least


def _over(axes: int | tuple[int, ...], parts: list[Tensor]) -> Tensor:
    """The sum along `axes` of a tensor that is in `lanes`."""
    first, *rest = (part.sum(axes, keepdim=True) for part in parts)
    return sum(rest, first)


def _average(values: Tensor, weights: Tensor) -> Tensor:
    return (weights * values).sum(-1, keepdim=True) / (weights.sum(-1, keepdim=True) + 1e-12)
