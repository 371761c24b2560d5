"""The library's own solver, either given the true parameters or made to ignore the quantiser."""

from typing import Any

from torch import Tensor

from torchamp._recover import recover
from torchamp.baselines._common import checked
from torchamp.channels import Gaussian, OneBit
from torchamp.priors import BernoulliGaussianMixture


def amp_oracle(
    y: Tensor, A: Tensor, nonzero_fraction: float, noise_var: float, **options: Any
) -> Tensor:
    """Recover a signal from signs by AMP that is given the true parameters.

    The prior is Bernoulli–Gaussian, with non-zero entries drawn from N(0, 1). For another prior,
    call `torchamp.recover` with a prior and a channel that have `fixed=True`.

    Args:
        y: The signs `(..., M)`.
        A: The matrix `(M, N)` or `(..., M, N)`.
        nonzero_fraction: The true fraction of the signal's entries that are non-zero.
        noise_var: The true variance of the noise that is added before quantisation.
        **options: Further arguments for `torchamp.recover`.

    Returns:
        The estimate `(..., N)`.
    """
    prior, channel = oracle_model(nonzero_fraction, noise_var)
    return recover(y, A, prior=prior, channel=channel, **options).x


def amp_awgn(y: Tensor, A: Tensor, **options: Any) -> Tensor:
    """Recover a signal by AMP that treats quantisation as additive white Gaussian noise.

    The parameters of the prior and the noise variance are estimated from the measurements.

    Args:
        y: The measurements `(..., M)`.
        A: The matrix `(M, N)` or `(..., M, N)`.
        **options: Further arguments for `torchamp.recover`.

    Returns:
        The estimate `(..., N)`.
    """
    return recover(*checked(y, A), channel=Gaussian(ideal=True), **options).x


def oracle_model(
    nonzero_fraction: float, noise_var: float
) -> tuple[BernoulliGaussianMixture, OneBit]:
    """The fixed prior and channel that `amp_oracle` uses."""
    prior = BernoulliGaussianMixture(
        nonzero_fraction=nonzero_fraction, means=[0.0], variances=[1.0], fixed=True
    )
    return prior, OneBit(noise_var=noise_var, fixed=True, ideal=True)
