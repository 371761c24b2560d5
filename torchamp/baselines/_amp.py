"""The library's own solver, told more or assuming less than by default."""

from typing import Any

from torch import Tensor

from torchamp._recover import recover
from torchamp.baselines._common import checked
from torchamp.channels import Gaussian, OneBit
from torchamp.priors import BernoulliGaussianMixture


def amp_oracle(
    y: Tensor, A: Tensor, nonzero_fraction: float, noise_var: float, **options: Any
) -> Tensor:
    """AMP on signs, told the true parameters of a signal whose non-zero entries are N(0, 1).

    `options` go to `torchamp.recover`. For another prior, call that with `fixed=True` parts.
    """
    prior, channel = oracle_model(nonzero_fraction, noise_var)
    return recover(y, A, prior=prior, channel=channel, **options).x


def amp_awgn(y: Tensor, A: Tensor, **options: Any) -> Tensor:
    """AMP that treats quantisation as white Gaussian noise, and estimates every parameter.

    `options` go to `torchamp.recover`.
    """
    return recover(*checked(y, A), channel=Gaussian(ideal=True), **options).x


def oracle_model(
    nonzero_fraction: float, noise_var: float
) -> tuple[BernoulliGaussianMixture, OneBit]:
    """The prior and the channel that `amp_oracle` is told."""
    prior = BernoulliGaussianMixture(
        nonzero_fraction=nonzero_fraction, means=[0.0], variances=[1.0], fixed=True
    )
    return prior, OneBit(noise_var=noise_var, fixed=True, ideal=True)
