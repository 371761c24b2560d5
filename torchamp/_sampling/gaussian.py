"""Draws from a linear model whose prior is Gaussian, or is so once each entry has a component."""

import torch
from torch import Tensor

from torchamp._calibration.support import Regression
from torchamp._numerics.iterative import conjugate_gradients
from torchamp._numerics.tensors import TINY, linalg, widest_dtype
from torchamp._sampling.draws import Random
from torchamp.operators._inspection import can_factorise, dense
from torchamp.priors._base import EntryMixtures

_MOST_STEPS = 300  # of conjugate gradients
_ENOUGH = 0.02  # the squared error, over the posterior's variance, at which they stop
_WIDEST = 1e4  # a prior variance, over that of the cavity, beyond which it makes no difference
_MOST_FACTORISED = 2048  # columns


def site_variance(var: Tensor, r_var: Tensor) -> Tensor:
    """The variance of a Gaussian prior under which r would leave the variance `var`."""
    return var / (1 - var / r_var).clamp(min=1 / _WIDEST)


def deviations(regression: Regression, var: Tensor, count: int, random: Random) -> Tensor:
    """Draws (count, B, N) about the posterior mean, under the prior variances `var` (B, N)."""
    A, target, weights, _ = regression
    if A.shape[-1] > _MOST_FACTORISED or not can_factorise(A):
        zeros = target.new_zeros(count, *var.shape)
        return _perturbed(regression._replace(target=0 * target), zeros, var, zeros, random)
    entries, found = dense(A).expand(len(var), -1, -1), []
    for own, row, column in zip(entries, weights.sqrt(), var.sqrt(), strict=True):
        B = own.to(widest_dtype(own)) * row[:, None] * column
        factor = linalg(torch.linalg.cholesky_ex, B.mH @ B + torch.eye(len(column)).to(B)).L
        white = random.normal(target, len(column), count)
        factor = factor.mH.to(widest_dtype(white))
        found.append(
            column * linalg(torch.linalg.solve_triangular, factor, white.to(factor), upper=True).mT
        )
    return torch.stack(found, 1).to(target.dtype)


def from_marginals(
    regression: Regression,
    mixtures: EntryMixtures,
    r: Tensor,
    r_var: Tensor,
    count: int,
    random: Random,
) -> Tensor:
    """Draws (count, B, N) in which each entry picks its own component. Their values are then drawn
    together, so that they fit the measurements. That suits columns which are nearly orthogonal."""
    labels = random.choice(mixtures.weights.mT, count, *r.shape)[..., None, :]
    r, r_var, (_, means, variances) = r[..., None, :], r_var[..., None, :], mixtures
    sites = site_variance(variances, r_var)
    centres = means + (means - r) * (sites / r_var)
    mean, var, start = (
        each.expand(count, *mixtures.weights.shape).gather(-2, labels)[..., 0, :]
        for each in (centres, sites, means)
    )
    return _perturbed(regression, mean, var, start, random)


def _perturbed(
    regression: Regression, mean: Tensor, var: Tensor, start: Tensor, random: Random
) -> Tensor:
    """The posterior mean after noise was added to both the measurements and the prior's `mean`,
    which is an exact draw (Papandreou and Yuille, 2010). The solution is sought from `start`."""
    (A, target, weights, energy), std = regression, var.sqrt()
    pull = weights * (target - A(start)) + weights.sqrt() * random.normal(
        target, len(start), *target.shape
    )
    pull = std * A.H(pull) + random.normal(start, *start.shape) + (mean - start) / (std + TINY)
    pull, diagonal = pull * (var > 0), 1 + var * energy
    enough = _ENOUGH * (var > 0).sum(-1, keepdim=True)

    def product(u: Tensor) -> Tensor:
        return u + std * A.H(weights * A(std * u))

    step = conjugate_gradients(
        product, pull, pull / diagonal, diagonal.reciprocal().mul, _MOST_STEPS, enough
    )
    return start + std * step
