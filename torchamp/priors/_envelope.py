"""Two Gaussian priors that `recover` tries on an answer that is not sparse. Both report their
estimates in the terms of the prior that it was given."""

from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from torchamp._numerics.complex import abs2
from torchamp._numerics.tensors import TINY, moving_mean
from torchamp.priors._base import Prior
from torchamp.priors._smooth import Smooth, Spectrum

_WIDTH = 7  # of a window that is applied twice
SHARING = 1.5 * _WIDTH  # the number of entries that in effect share a variance
_MOST_GROWTH = 4.0  # the largest factor on a variance in one step
_LEAST = 1e-10  # of a variance, over their mean


class Sizes(NamedTuple):
    """The `compressible` prior's estimates at unit power, and each entry's log variance."""

    at_unit_power: Any
    log_var: Tensor


class Envelope(Prior):
    """Each entry is Gaussian, with a variance that changes slowly from one entry to the next.

    A sparse prior fills a gap in a record with whatever sets the most coefficients to zero, and is
    then sure of it. This one fills it from the record's own spectrum, as a Wiener filter would.

    Args:
        compressible: The scale-free prior in whose terms the estimates are reported.
    """

    scale_free = True

    def __init__(self, compressible: Prior) -> None:
        super().__init__()
        self.compressible = compressible

    def start(self, x: Tensor, power: Tensor) -> Sizes:
        own = self.compressible.start(x, torch.ones_like(power))
        return Sizes(own, power.log().expand(x.shape).contiguous())

    def posterior(self, r: Tensor, r_var: Tensor, estimates: Sizes) -> tuple[Tensor, Tensor]:
        gain = (estimates.log_var - r_var.log()).sigmoid()
        return gain * r, gain * r_var

    def update(self, r: Tensor, r_var: Tensor, estimates: Sizes) -> Sizes:
        """MacKay's step, which divides the energy nearby by the number of entries that r
        determines there."""
        old, gain = estimates.log_var.exp(), (estimates.log_var - r_var.log()).sigmoid()
        var = _around(abs2(gain * r) + _LEAST * old) / _around(gain + _LEAST)
        var = var.clamp(old / _MOST_GROWTH, old * _MOST_GROWTH)
        return estimates._replace(log_var=(var + _LEAST * var.mean(-1, keepdim=True) + TINY).log())

    def constrain(self, x: Tensor) -> Tensor:
        return self.compressible.constrain(x)

    def rescale(self, estimates: Sizes, factor: Tensor) -> Sizes:
        return estimates._replace(log_var=estimates.log_var + 2 * factor.log())

    def report(self, estimates: Sizes) -> Any:
        std = estimates.log_var.exp().mean(-1, keepdim=True).sqrt()
        return self.compressible.report(self.compressible.rescale(estimates.at_unit_power, std))


class Stationary(Smooth):
    """`Smooth` along the entries of signals like `x`, whose values themselves change slowly."""

    def __init__(self, compressible: Prior, x: Tensor) -> None:
        super().__init__(x.shape[-1])
        self.compressible, self._dtype = compressible, x.dtype

    def report(self, estimates: Spectrum) -> Any:
        power = cast(Any, self.coefficients).variances(estimates).mean(-1, keepdim=True)
        return self.compressible.report(self.compressible.start(power.to(self._dtype), power))


def _around(values: Tensor) -> Tensor:
    return moving_mean(moving_mean(values, _WIDTH), _WIDTH)
