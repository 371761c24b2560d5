"""A prior for signals that are never below zero."""

import copy
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchamp._numerics.normal import positive_part
from torchamp._numerics.tensors import constant
from torchamp.priors._base import Prior
from torchamp.priors._em import Mixture
from torchamp.priors._scales import softmax

_STARTING_FRACTION = 0.3
# The three components at the start, for non-zero values of mean square 1. The first two keep their
# mean of zero, and give the heavy tail. The third finds values that gather around one size.
_WEIGHTS, _MEANS, _VARIANCES = (0.5, 0.25, 0.25), (0.0, 0.0, 0.9), (0.4, 2.2, 0.15)
_HAS_MEAN = (0.0, 0.0, 1.0)
_CLEAR = 2.5  # deviations by which the third stays above zero, so that its cut hardly matters
# Entries in the third, for each one that is zero. If nearly all entries could gather around one
# size, they would stand in for a baseline under y.
_MOST_GATHERED = 2.0
_WEIGHT_STEPS = 4  # EM steps on the weights in each iteration, since they share the densities
_IMAGINED = 0.3  # entries that each component is counted to have besides, so that none collapses


class Cut(NamedTuple):
    """The weights (..., 4, 1) of the spike and of three Gaussians that are cut off at zero, and the
    means and variances (..., 3, 1) of those before the cut."""

    weights: Tensor
    means: Tensor
    variances: Tensor


class NonNegative(Prior):
    """x is real and never below zero. It may be sparse or not.

    Each entry is zero, or comes from one of three Gaussians that are cut off at zero. EM estimates
    their weights and sizes. `Solution.prior` has the fields of the default prior, in which `means`
    and `variances` are those before the cut. A complex matrix implies `real=True`.

    Example:
        >>> from torchamp import recover
        >>> _ = torch.manual_seed(0)
        >>> A, x = torch.randn(400, 100), torch.randn(100).relu()
        >>> bool(recover(A @ x > 0, A, prior=NonNegative()).x.min() >= 0)
        True
    """

    scale_free = True
    is_real = True
    is_exchangeable = True

    def __init__(self) -> None:
        super().__init__()
        self.starting_fraction = _STARTING_FRACTION

    def start(self, x: Tensor, power: Tensor) -> Cut:
        if x.is_complex():
            raise ValueError(
                "A non-negative x is real, and so is A, so Q holds only noise. Pass y.real."
            )
        slab = power[..., None] / self.starting_fraction
        shares = (
            1 - self.starting_fraction,
            *(self.starting_fraction * weight for weight in _WEIGHTS),
        )
        weights, means, variances = (
            constant(values, power)[:, None] for values in (shares, _MEANS, _VARIANCES)
        )
        return Cut(weights * torch.ones_like(slab), means * slab.sqrt(), variances * slab)

    def posterior(self, r: Tensor, r_var: Tensor, estimates: Cut) -> tuple[Tensor, Tensor]:
        log_density, means, variances = _components(r, r_var, estimates)
        zero, chances = softmax(estimates.weights.log() + log_density).split([1, 3], -2)
        x = (chances * means).sum(-2, keepdim=True)
        scatter = (chances * (variances + (means - x).square())).sum(-2)
        return x[..., 0, :], scatter + (zero * x.square())[..., 0, :]

    def update(self, r: Tensor, r_var: Tensor, estimates: Cut) -> Cut:
        """EM, with the step on the sizes lengthened by the share that r leaves open."""
        log_density, means, variances = _components(r, r_var, estimates)
        density, (weights, old_means, old_variances) = softmax(log_density), estimates
        for _ in range(_WEIGHT_STEPS):
            joint = weights * density
            chances = joint / joint.sum(-2, keepdim=True)
            members = chances.sum(-1, keepdim=True) + _IMAGINED
            gathered = members[..., 3:, :].minimum(_MOST_GATHERED * members[..., :1, :])
            weights = torch.cat([members[..., :3, :], gathered], -2)
            weights = weights / weights.sum(-2, keepdim=True)
        chances, members = chances[..., 1:, :], members[..., 1:, :]

        def total(values: Tensor) -> Tensor:
            return (chances * values).sum(-1, keepdim=True)

        has_mean = constant(_HAS_MEAN, r)[:, None]
        new_means = has_mean * (total(means) + _IMAGINED * old_means) / members
        # The imagined entries are as large as the non-zeros are on the whole.
        slab = total(means.square() + variances).sum(-2, True) + _IMAGINED * old_variances.mean(
            -2, True
        )
        imagined = slab / members.sum(-2, True) * constant(_VARIANCES, r)[:, None]
        scatter = total((means - new_means).square() + variances) + _IMAGINED * imagined
        new_variances = scatter / members
        return Cut(
            weights, new_means.maximum(has_mean * _CLEAR * new_variances.sqrt()), new_variances
        )

    def constrain(self, x: Tensor) -> Tensor:
        return x.clamp(min=0)

    def rescale(self, estimates: Cut, factor: Tensor) -> Cut:
        weights, means, variances = estimates
        return Cut(weights, means * factor[..., None], variances * factor[..., None].square())

    def report(self, estimates: Cut) -> Mixture:
        weights, means, variances = (part[..., 0] for part in estimates)
        fraction = weights[..., 1:].sum(-1)
        return Mixture(fraction, weights[..., 1:] / fraction[..., None], means, variances)

    def saved_arguments(self) -> dict[str, Any]:
        return {}

    def expecting(self, fraction: float) -> Prior:
        if fraction >= self.starting_fraction:
            return self
        sparser = copy.copy(self)
        sparser.starting_fraction = fraction
        return sparser


def _components(r: Tensor, r_var: Tensor, estimates: Cut) -> tuple[Tensor, Tensor, Tensor]:
    """The log density (..., 4, N) of r under the spike and under each cut Gaussian, up to a common
    constant, and the posterior means and variances (..., 3, N) of x under the Gaussians."""
    (_, mean, var), r, r_var = estimates, r[..., None, :], r_var[..., None, :]
    spread = var + r_var
    std = (var / spread * r_var).sqrt()
    log_mass, above, scatter = positive_part((mean + var / spread * (r - mean)) / std)
    uncut = -((r - mean).square() / spread + (spread / r_var).log()) / 2
    slabs = uncut + log_mass - positive_part(mean / var.sqrt())[0]
    return torch.cat([-r.square() / r_var / 2, slabs], -2), above * std, scatter * std.square()
