"""The E and M steps for a spike at zero plus Gaussians, seen through Gaussian noise.

Tensors are (..., C, D, N): C candidate mixtures, fitted side by side, of D components each.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchamp._numerics.complex import abs2, half, join, split, sum_of_squares
from torchamp._numerics.tensors import exp_floored
from torchamp._numerics.trees import exportable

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


class Membership(NamedTuple):
    """The E step: how likely each entry of r is to come from each component."""

    slab: Tensor  # ψᵢ (..., C, D, N)
    spike: Tensor  # ψ₀ (..., C, 1, N)
    offset: list[Tensor]  # r − μᵢ, as its real parts
    distance: Tensor  # |r − μᵢ|²/(γxᵢ + τr)
    spread: Tensor  # γxᵢ + τr
    top: Tensor  # with `total`, Ψ(r) = total·exp(top), up to a factor that candidates share
    total: Tensor

    def log_likelihood(self) -> Tensor:
        """The paper's objective (..., C, 1, 1), up to a term that candidates share."""
        log_density = self.top + self.total.log()
        # Only differences matter, and they survive a long float32 sum only if taken first.
        return (log_density - log_density[..., :1, :, :].detach()).sum(-1, keepdim=True)


def expect(r: Tensor, r_var: Tensor, components: Components) -> Membership:
    """The E step, for `r` (..., 1, 1, N) and its variance."""
    mass, means, variances = components
    spread, parts = variances + r_var, split(r)
    offset = [part - mean for part, mean in zip(parts, split(means), strict=True)]
    distance = sum_of_squares(offset) / spread
    slab = torch.sub(mass.log(), (spread / r_var).log(), alpha=half(r)).sub(distance, alpha=half(r))
    empty = (1 - mass.sum(-2, keepdim=True)).clamp(min=1e-12)
    spike = empty.log().sub(sum_of_squares(parts) / r_var, alpha=half(r))
    top = slab.amax(-2, keepdim=True).maximum(spike).detach()
    slab, spike = exp_floored(slab - top), exp_floored(spike - top)
    total = slab.sum(-2, keepdim=True) + spike
    return Membership(slab / total, spike / total, offset, distance, spread, top, total)


def maximise(
    membership: Membership, old: Components, r_var: Tensor, free_means: Tensor | float
) -> Components:
    """The M step: EM for the masses and means, and a Newton step for the variances.

    The Newton step is safeguarded by taking f″ at its expectation, −Σψ/2(γx + τr)², which is
    always negative. With one τr it lands on the maximiser. `free_means` is 0 where a mean is held.
    """
    slab, _, offset, distance, spread, _, _ = membership
    count = slab.sum(-1, keepdim=True) + _EMPTY
    if spread.shape[-1] == 1:
        shift = join([(slab * part).sum(-1, keepdim=True) / count for part in offset])
        growth = spread * ((slab * distance).sum(-1, keepdim=True) / count - 1)
    else:
        trust = spread.amin(-1, keepdim=True).detach() / spread
        shift = join([_average(part, slab * trust) for part in offset])
        growth = _average(spread * (distance - 1), slab * trust.square())
    shift = shift * free_means
    # A component cannot shrink below the uncertainty of its own mean. Without this bound, exact
    # recovery of a discrete signal would drive every variance to zero.
    floor = old.variances.minimum(r_var / (count + 1))
    variances = (old.variances + growth - abs2(shift)).maximum(floor)
    return Components(count / (slab.shape[-1] + 4 * _EMPTY), old.means + shift, variances)


def acceleration(membership: Membership, old: Components, new: Components) -> Tensor:
    """The factor (..., C, D, 1) on each mass that turns its EM step into a Newton step.

    EM closes only the share of the gap that r determines. For a component that is hard to tell
    from the spike that is a few percent, and the signal would settle long before κ did.
    """
    slab, spike, n = membership.slab, membership.spike, membership.slab.shape[-1]
    before, after = ((1 - c.mass.sum(-2, keepdim=True)).clamp(min=1e-4) for c in (old, new))
    missing = (slab * spike).sum(-1, keepdim=True) / (new.mass * after * n)
    extra = (1 - _MOST_MISSING * missing.clamp(max=1)).reciprocal() - 1
    odds = ((new.mass * before / (old.mass * after)).log() * extra).clamp(-1, 1).exp()
    total = (new.mass * odds).sum(-2, keepdim=True)
    return odds * ((total / (total + after)).clamp(min=0.5 / n) / total)  # half an entry at least


def _average(values: Tensor, weights: Tensor) -> Tensor:
    return (weights * values).sum(-1, keepdim=True) / (weights.sum(-1, keepdim=True) + 1e-12)
