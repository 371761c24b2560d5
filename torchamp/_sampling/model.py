"""The posterior that the Gibbs sampler draws from, and the EM steps that fit it to its chains."""

from collections.abc import Callable
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchamp._numerics.complex import abs2, half_dimension
from torchamp._numerics.iterative import inner
from torchamp.priors._base import EntryMixtures

_MOST_CHANGE = 2.0  # the factor on the noise variance in one step
_DENSEST = 0.9  # the largest share of non-zeros, so that a zero stays possible


class Exact(NamedTuple):
    """A quantiser's own likelihood.

    Attributes:
        atoms: The columns (B, N, M) of A.
        rest: What the other columns add (B, 1, M) to A·x.
        noise_var: The variance (B,) of the noise.
        log_likelihood: Returns that (B, S, 1) of each chain, given its A·x and that variance.
    """

    atoms: Tensor
    rest: Tensor
    noise_var: Tensor
    log_likelihood: Callable[[Tensor, Tensor], Tensor]


class Model(NamedTuple):
    """The log-likelihood −c·(xᴴ·gram·x − 2·Re xᴴ·pull + total), and the prior.

    Attributes:
        exact: The true likelihood, if that only approximates it.
        prior: A mixture (B, K, 1) whose first component is the spike.
        constrain: The prior's map to the nearest signal that it allows.
        fits_prior: Whether (B,) to replace its slab by one Gaussian that is fitted to the chains.
        rows: The number of measurements, if their noise is fitted too.
    """

    gram: Tensor
    pull: Tensor
    total: Tensor
    exact: Exact | None
    prior: EntryMixtures
    constrain: Callable[[Tensor], Tensor]
    fits_prior: Tensor
    rows: int | None

    def slab(self) -> tuple[Tensor, Tensor, Tensor]:
        """The log odds of a non-zero entry, and its mean and its variance, each (B, 1, 1)."""
        weights, means, variances = (each[:, 1:] for each in self.prior)
        fraction = weights.sum(-2, keepdim=True)
        mean = (weights * means).sum(-2, keepdim=True) / fraction
        var = (weights * (variances + abs2(means - mean))).sum(-2, keepdim=True) / fraction
        return (fraction / (1 - fraction).clamp(min=1e-9)).log(), mean, var

    def correction(self, old: Tensor, new: Tensor) -> Tensor:
        """The log of the prior's ratio (B, S, 1) for these values (B, S, K), over that of a prior
        whose slab is one Gaussian."""
        barred = (self.constrain(new) == new).all(-1, keepdim=True).to(new.real).log()
        weights, means, variances = (each[:, 1:, None] for each in self.prior)
        if weights.shape[1] == 1 or self.fits_prior.all():
            return barred
        (_, mean, var), both = self.slab(), torch.stack([old, new])
        true = (weights.log() + _log_normal(both[:, :, None], means, variances)).logsumexp(2)
        excess = true - weights.sum(1).log() - _log_normal(both, mean, var)
        before, after = excess.where(both != 0, 0).sum(-1, keepdim=True)
        return barred + after - before

    def with_fitted_prior(self, x: Tensor) -> Self:
        """The chains `x` are (B, S, N). Half an entry of the old size keeps an empty slab wide."""
        count, energy = (
            each.sum(-1).mean(-1)[:, None, None] for each in ((x != 0).to(x.real), abs2(x))
        )
        fraction = ((count + 1) / (x.shape[-1] + 2)).clamp(max=_DENSEST)
        is_slab = torch.arange(size := self.prior.weights.shape[1], device=x.device)[:, None] > 0
        weights = (fraction / (size - 1)).where(is_slab, 1 - fraction)
        new = weights, 0 * self.prior.means, is_slab * (energy + self.slab()[2] / 2) / (count + 0.5)
        chosen = (
            a.where(self.fits_prior[:, None, None], b) for a, b in zip(new, self.prior, strict=True)
        )
        return self._replace(prior=EntryMixtures(*chosen))

    def with_fitted_noise(self, x: Tensor) -> Self:
        if self.rows is None:
            return self
        if exact := self.exact:
            z = exact.rest + x.to(exact.atoms) @ exact.atoms
            options = torch.stack([exact.noise_var * _MOST_CHANGE ** (k / 2) for k in range(-2, 3)])
            heights = torch.stack([exact.log_likelihood(z, each).mean((1, 2)) for each in options])
            return self._replace(
                exact=exact._replace(noise_var=options.gather(0, heights.argmax(0)[None])[0])
            )
        misfit = self.total + inner(x, x @ self.gram.mT - 2 * self.pull[:, None]).mean(1)
        k = (self.rows / misfit).clamp(1 / _MOST_CHANGE, _MOST_CHANGE)
        return self._replace(
            gram=self.gram * k[..., None], pull=self.pull * k, total=self.total * k
        )


def _log_normal(x: Tensor, mean: Tensor, var: Tensor) -> Tensor:
    return -half_dimension(x) * (abs2(x - mean) / var + var.log())
