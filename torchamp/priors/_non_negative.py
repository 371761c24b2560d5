"""A prior for signals that are never below zero."""

import copy
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchamp._numerics.normal import positive_part
from torchamp._numerics.tensors import constant
from torchamp.priors._base import EntryMixtures, Prior
from torchamp.priors._em import Mixture
from torchamp.priors._scales import softmax

_STARTING_FRACTION = 0.3
# The three components at the start, for non-zero values of mean square 1. The first two keep their
# mean of zero, and give the heavy tail. The third finds values that gather around one size.
_WEIGHTS, _MEANS, _VARIANCES = (0.5, 0.25, 0.25), (0.0, 0.0, 0.9), (0.4, 2.2, 0.15)
_HAS_MEAN = (0.0, 0.0, 1.0)
# The third's mean stays this many standard deviations above zero, so that its M step can ignore the
# truncation.
_LEAST_MEAN = 2.5
# The most entries that the third may hold for each entry that is zero. If nearly all entries could
# cluster around one value, they would imitate a constant offset in the measurements.
_MOST_CLUSTERED = 2.0
_WEIGHT_STEPS = 4  # EM steps on the weights in each iteration, which reuse the same likelihoods
_PSEUDO_COUNT = 0.3  # entries added to each component's count, so that none collapses


class TruncatedMixture(NamedTuple):
    """A spike at zero and three Gaussians that are truncated to positive values.

    Attributes:
        weights: The weights (..., 4, 1), with the spike's first.
        means: The Gaussians' means (..., 3, 1) before truncation.
        variances: Their variances (..., 3, 1) before truncation.
    """

    weights: Tensor
    means: Tensor
    variances: Tensor


class NonNegative(Prior):
    """A prior for real signals without negative entries, whether they are sparse or not.

    Each entry is zero, or comes from one of three Gaussians that are truncated at zero. Two of them
    have their peak at zero. The third has a free mean, and finds values that cluster around one
    size. It may hold at most two entries for each entry that is zero, or it would imitate a
    constant in the measurements. EM estimates the weights, the variances and that mean from the
    measurements.

    `Solution.prior` has the same fields as for the default prior, and its `means` and `variances`
    are those before truncation. Since x is real, a complex matrix implies `real=True`.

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
    unit_free = True

    def __init__(self) -> None:
        super().__init__()
        self.starting_fraction = _STARTING_FRACTION

    def start(self, x: Tensor, power: Tensor) -> TruncatedMixture:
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
        return TruncatedMixture(
            weights * torch.ones_like(slab), means * slab.sqrt(), variances * slab
        )

    def posterior(
        self, r: Tensor, r_var: Tensor, estimates: TruncatedMixture
    ) -> tuple[Tensor, Tensor]:
        log_density, means, variances = _components(r, r_var, estimates)
        zero, responsibilities = softmax(estimates.weights.log() + log_density).split([1, 3], -2)
        x = (responsibilities * means).sum(-2, keepdim=True)
        scatter = (responsibilities * (variances + (means - x).square())).sum(-2)
        return x[..., 0, :], scatter + (zero * x.square())[..., 0, :]

    def mixtures(self, r: Tensor, r_var: Tensor, estimates: TruncatedMixture) -> EntryMixtures:
        """Return each entry's posterior, with a Gaussian in place of each truncated one."""
        log_density, means, variances = _components(r, r_var, estimates)
        return EntryMixtures.of(softmax(estimates.weights.log() + log_density), means, variances)

    def update(self, r: Tensor, r_var: Tensor, estimates: TruncatedMixture) -> TruncatedMixture:
        """Take several EM steps on the weights, then one on the means and the variances.

        Args:
            r: The noisy signals `(..., N)`.
            r_var: The variance of their noise, `(..., 1)` or `(..., N)`.
            estimates: The prior's current estimates.
        """
        log_density, means, variances = _components(r, r_var, estimates)
        density, (weights, old_means, old_variances) = softmax(log_density), estimates
        for _ in range(_WEIGHT_STEPS):
            joint = weights * density
            responsibilities = joint / joint.sum(-2, keepdim=True)
            members = responsibilities.sum(-1, keepdim=True) + _PSEUDO_COUNT
            clustered = members[..., 3:, :].minimum(_MOST_CLUSTERED * members[..., :1, :])
            weights = torch.cat([members[..., :3, :], clustered], -2)
            weights = weights / weights.sum(-2, keepdim=True)
        responsibilities, members = responsibilities[..., 1:, :], members[..., 1:, :]

        def total(values: Tensor) -> Tensor:
            return (responsibilities * values).sum(-1, keepdim=True)

        has_mean = constant(_HAS_MEAN, r)[:, None]
        new_means = has_mean * (total(means) + _PSEUDO_COUNT * old_means) / members
        # The pseudo-counts have the starting variances, scaled to the non-zeros' mean square.
        slab = total(means.square() + variances).sum(-2, True) + _PSEUDO_COUNT * old_variances.mean(
            -2, True
        )
        pseudo_variances = slab / members.sum(-2, True) * constant(_VARIANCES, r)[:, None]
        scatter = total((means - new_means).square() + variances) + _PSEUDO_COUNT * pseudo_variances
        new_variances = scatter / members
        return TruncatedMixture(
            weights, new_means.maximum(has_mean * _LEAST_MEAN * new_variances.sqrt()), new_variances
        )

    def constrain(self, x: Tensor) -> Tensor:
        return x.clamp(min=0)

    def rescale(self, estimates: TruncatedMixture, factor: Tensor) -> TruncatedMixture:
        weights, means, variances = estimates
        return TruncatedMixture(
            weights, means * factor[..., None], variances * factor[..., None].square()
        )

    def report(self, estimates: TruncatedMixture) -> Mixture:
        weights, means, variances = (part[..., 0] for part in estimates)
        fraction = weights[..., 1:].sum(-1)
        return Mixture(fraction, weights[..., 1:] / fraction[..., None], means, variances)

    def saved_arguments(self) -> dict[str, Any]:
        """Return the constructor's arguments for a checkpoint. There are none."""
        return {}

    def expecting(self, fraction: float) -> Prior:
        if fraction >= self.starting_fraction:
            return self
        sparser = copy.copy(self)
        sparser.starting_fraction = fraction
        return sparser


def _components(
    r: Tensor, r_var: Tensor, estimates: TruncatedMixture
) -> tuple[Tensor, Tensor, Tensor]:
    """Evaluate each component on each entry of r.

    Returns:
        The log-likelihood (..., 4, N) of r under the spike and under each truncated Gaussian, up to
        a common constant, and the posterior means and variances (..., 3, N) of x under the
        Gaussians.
    """
    (_, mean, var), r, r_var = estimates, r[..., None, :], r_var[..., None, :]
    marginal_var = var + r_var
    std = (var / marginal_var * r_var).sqrt()
    log_mass, above, scatter = positive_part((mean + var / marginal_var * (r - mean)) / std)
    untruncated = -((r - mean).square() / marginal_var + (marginal_var / r_var).log()) / 2
    slabs = untruncated + log_mass - positive_part(mean / var.sqrt())[0]
    return torch.cat([-r.square() / r_var / 2, slabs], -2), above * std, scatter * std.square()
