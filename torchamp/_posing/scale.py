"""The signal's overall scale: what fixes it, where it starts, and how each iteration corrects it.

Message passing alone finds the scale slowly, or lets it drift, so it gets a step of its own.
"""

from enum import Enum, auto
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchamp._numerics.complex import abs2
from torchamp.channels import Channel
from torchamp.priors import Prior

_SUPPOSED_SNR = 3.0  # where a known noise variance is all that sets the scale


class Anchor(Enum):
    """What fixes the scale."""

    NOTHING = auto()  # (x, γw) and (kx, k²γw) explain the same signs, so x is given unit norm
    MEASUREMENTS = auto()  # by their levels, or by a held noise variance
    WIDTHS = auto()  # only the prior's held variances, while its non-zero fraction moves
    PRIOR = auto()  # firmly, so that no correction is needed

    @classmethod
    def of(cls, prior: Prior, channel: Channel) -> "Anchor":
        measured = channel.carries_scale or (channel.fixed and channel.noise_var)
        if prior.scale_free:
            return cls.MEASUREMENTS if measured else cls.NOTHING
        return cls.WIDTHS if prior.holds_widths_only and not measured else cls.PRIOR


class Belief(NamedTuple):
    """The posterior of x, and the estimates of the prior and the channel."""

    x: Tensor
    x_var: Tensor
    prior: Any
    channel: Any

    def power(self) -> Tensor:
        """The posterior mean (..., 1) of |x|²."""
        return (abs2(self.x) + self.x_var).mean(-1, keepdim=True)

    def times(self, k: Tensor, prior: Prior, channel: Channel) -> "Belief":
        """The belief about the signal times `k` (..., 1). What the parts hold stays."""
        return Belief(
            self.x * k,
            self.x_var * k.square(),
            prior.rescale(self.prior, k) if prior.scale_free else self.prior,
            rescaled(channel, self.channel, k),
        )


def rescaled(channel: Channel, estimates: Any, k: Tensor) -> Any:
    """The channel's estimates for z times `k` (..., 1), but for those that it holds."""
    held = {name: getattr(estimates, name) for name in channel.holds()}
    return channel.rescale(estimates, k)._replace(**held)


def starting_power(
    prior: Prior, channel: Channel, measured: Tensor | None, unit: Tensor, n: int
) -> Tensor:
    """The signal's power (..., 1), from the prior, the `measured` power or the noise."""
    given = None if prior.power is None else torch.full_like(unit, prior.power)
    if measured is not None and (given is None or prior.scale_free):
        # A mere start that is far from what was measured is in the wrong units.
        return measured if given is None else given.clamp(measured / 100, measured * 100)
    if given is not None:
        return given
    if channel.fixed and channel.noise_var:
        return _SUPPOSED_SNR * (channel.noise_var**0.5 / unit).square()
    return torch.full_like(unit, 1 / n)


def hold(power: Tensor, wanted: Tensor) -> Tensor:
    """The factor (..., 1) that takes `power` to `wanted`, bounded so that a blow-up still shows."""
    return (wanted / power).sqrt().clamp(0.25, 2.0)


def scale_slope(q: Tensor, var: Tensor, s: Tensor, s_var: Tensor) -> Tensor:
    """The slope (..., 1) of the log-likelihood in the logarithm of a factor on q and √var.

    For complex values it is half of that.
    """
    return ((s.conj() * q).real + var * (abs2(s) - s_var)).sum(-1, keepdim=True)


def stretch(q: Tensor, var: Tensor, usual_var: Tensor, s: Tensor, s_var: Tensor) -> Tensor:
    """The logarithm (..., 1) of the factor on q and √var under which y is most likely.

    Only the edges away from zero reveal the scale. If they are small beside the signal, as in a
    saturated quantiser, message passing alone would take hundreds of iterations to find it. The
    step leaves out the share that message passing does take, and it vanishes at the fixed points.
    `usual_var` is what `var` would be if all measurements had the same noise.
    """
    energy, gradient = abs2(q), scale_slope(q, var, s, s_var)
    curvature = (s_var * (energy + var)).sum(-1, keepdim=True) + 1
    power = (energy + usual_var).mean(-1, keepdim=True)
    taken = curvature / (s_var.sum(-1, keepdim=True) * power + 1)
    return (gradient / curvature * (1 - taken).clamp(min=0)).clamp(-0.5, 0.5)


def shrink(r: Tensor, r_var: Tensor, x: Tensor, x_var: Tensor) -> Tensor:
    """The logarithm (..., 1) of the factor on r under which a zero-mean prior suits it best.

    It is for signs, and a prior whose held variances alone fix the scale while its non-zero
    fraction is still moving. The curvature is about twice the number of non-zero entries.
    """
    freedom = (x_var / r_var).sum(-1, keepdim=True)
    gradient = freedom - ((x.conj() * (r - x)).real / r_var).sum(-1, keepdim=True)
    return (gradient / (2 * freedom + 1)).clamp(-0.5, 0.5)
