"""The first stage for a denoiser: removing white noise of every level, outside the network."""

from typing import NamedTuple, Self

import torch
from torch import Generator, Tensor

from torchamp._numerics.complex import abs2
from torchamp._simulation import add_noise
from torchamp.priors import Denoiser

from ._sources import sample

# The noise's deviation over the signal's rms, as powers of ten. The top is that of the first
# iteration at a fifth of a bit for each entry.
_LEVELS = (-2.0, 0.6)


class Examples(NamedTuple):
    """Signals x (B, *shape) with an rms of 1, and r = x + N(0, σ²) with σ (B,)."""

    x: Tensor
    r: Tensor
    sigma: Tensor

    @classmethod
    def of(cls, generator: Generator, signals: Tensor) -> Self:
        """The levels are spread over the range, more densely where much is to be learned."""
        x, count = signals.flatten(1), len(signals)
        x = x * abs2(x).mean(-1, keepdim=True).rsqrt()
        place = ((torch.arange(count) + sample(generator, (0, 1), count)) / count).sqrt()
        sigma = (10 ** (_LEVELS[0] + place * (_LEVELS[1] - _LEVELS[0]))).to(x.real.dtype)
        r = add_noise(generator, x, sigma[:, None].square())
        return cls(x.view_as(signals), r.view_as(signals), sigma)


def denoising_loss(prior: Denoiser, examples: Examples) -> Tensor:
    """The squared error in dB. For real signals it grows about as σ, so it is taken over σ.

    The signals have the prior's `rms`, as they will in a network.
    """
    x, r, sigma = examples
    rms = prior.rms or 1.0
    errors = abs2(prior.denoise(r * rms, sigma * rms) / rms - x).flatten(1).mean(-1)
    return 10 * (errors / sigma).mean().log10()
