"""Pre-training of a denoiser: it learns to remove white noise by itself, outside the network."""

from typing import NamedTuple, Self

import torch
from torch import Generator, Tensor

from torchamp._numerics.complex import abs2
from torchamp._simulation import add_noise
from torchamp.priors import Denoiser

from ._sources import sample

# The range of log10(σ), where σ is the noise's standard deviation over the signal's rms. The upper
# end is about the noise that the first iteration meets with one sign for every five entries.
_LOG10_SIGMAS = (-2.0, 0.6)


class Examples(NamedTuple):
    """Signals x (B, *shape) with an rms of 1, and r = x + N(0, σ²) with σ (B,)."""

    x: Tensor
    r: Tensor
    sigma: Tensor

    @classmethod
    def of(cls, generator: Generator, signals: Tensor) -> Self:
        """Normalise the signals and add noise. Log σ is stratified, and denser at the high end."""
        x, count = signals.flatten(1), len(signals)
        x = x * abs2(x).mean(-1, keepdim=True).rsqrt()
        place = ((torch.arange(count) + sample(generator, (0, 1), count)) / count).sqrt()
        sigma = (10 ** (_LOG10_SIGMAS[0] + place * (_LOG10_SIGMAS[1] - _LOG10_SIGMAS[0]))).to(
            x.real.dtype
        )
        r = add_noise(generator, x, sigma[:, None].square())
        return cls(x.view_as(signals), r.view_as(signals), sigma)


def denoising_loss(prior: Denoiser, examples: Examples) -> Tensor:
    """The mean of the squared error divided by σ, in dB.

    For natural signals the squared error grows roughly in proportion to σ, so the division gives
    all noise levels a similar weight. The signals are scaled to the prior's `rms`, as they will be
    in a network.
    """
    x, r, sigma = examples
    rms = prior.rms or 1.0
    errors = abs2(prior.denoise(r * rms, sigma * rms) / rms - x).flatten(1).mean(-1)
    return 10 * (errors / sigma).mean().log10()
